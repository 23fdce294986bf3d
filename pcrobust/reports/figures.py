"""One figure for each goal: some members, the worst one and the limit."""

import io
import math
import warnings
from dataclasses import astuple
from typing import Any

import numpy as np

from pcrobust._checks import Array
from pcrobust.analysis.result import Result, record_of
from pcrobust.analysis.sweeps import frequencies
from pcrobust.chaos.quadrature import corners, unit_points
from pcrobust.goals import Cost, Gain, Margins, Overshoot, Peak, Poles, Settling
from pcrobust.goals.goal import Criterion, listed
from pcrobust.goals.margins import disk_of
from pcrobust.goals.transients import TransientCriterion
from pcrobust.numerics.norms import largest_singular_value
from pcrobust.systems.transients import Transients

_CORNERS, _INNER = 16, 16
_FREQUENCIES, _MOST_INSTANTS = 240, 1500
_LONGEST_LABEL = 36
_ORIGIN = 1e-12
"""A sampled pole that is smaller is not drawn."""
_MEMBERS = {"color": "#9db4cc", "linewidth": 0.7, "zorder": 2}
_WORST = {"color": "#b3131b", "linewidth": 1.6, "zorder": 4, "label": "worst member found"}
_MARK = {"color": _WORST["color"], "marker": "o", "zorder": 5, "clip_on": False}
_LIMIT = {"color": "black", "linewidth": 1.2, "linestyle": "--", "zorder": 3}
_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "pcrobust", "text.parse_math": False}
"""Names stay text, and one report gives one page."""


def svg(result: Result) -> bytes:
    import matplotlib.style
    from matplotlib.figure import Figure

    criterion, image = record_of(result).criteria[0], io.BytesIO()
    x = np.vstack([record_of(result).reading.point, _some_points(criterion)])
    with (
        matplotlib.style.context(["default", _SETTINGS]),
        warnings.catch_warnings(),
        np.errstate(all="ignore"),
    ):
        # The browser draws the letters, with fonts that Matplotlib may lack.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure = Figure((7.6, 3.4), layout="constrained")
        ax = figure.subplots()
        _draw(ax, result, criterion, x)
        ax.grid(color="0.92", zorder=0)
        handles = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
        figure.legend(handles.values(), handles, loc="outside upper right", ncols=4, frameon=False)
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return image.getvalue()


def _some_points(criterion: Criterion) -> Array:
    box = criterion.family.box
    z = np.vstack([corners(len(box), _CORNERS), 2 * unit_points(len(box), _INNER) - 1])
    return box.physical(z) if box else box.mean[:0]


def _draw(ax: Any, result: Result, criterion: Criterion, x: Array) -> None:
    """The first of the points x is the worst member."""
    goal = result.goal
    if not record_of(result).reading.is_stable or isinstance(goal, Poles):
        _poles(ax, goal, criterion, x)
    elif isinstance(goal, Gain | Margins):
        _in_frequency(ax, result, criterion, x)
    elif isinstance(criterion, TransientCriterion):
        _in_time(ax, result, criterion, x)
    elif isinstance(goal, Cost):
        _costs(ax, goal.below, criterion, x)


def _curves(ax: Any, along: Array, rows: Array) -> None:
    ax.plot(along, rows[0], **_WORST)
    if len(rows) > 1:
        ax.plot(along, rows[1:].T, **_MEMBERS)[0].set_label(f"{len(rows) - 1} other members")


def _in_frequency(ax: Any, result: Result, criterion: Criterion, x: Array) -> None:
    goal, family = result.goal, criterion.floats
    nyquist = math.pi / family.time.dt if family.time.dt else math.inf
    low, high = getattr(goal, "band", None) or (0, math.inf)
    grid = frequencies(family, x[:1], _FREQUENCIES)
    marks = [w for w in (low, high, result.frequency) if w and w < nyquist]
    lowest = min([grid[0], *(w / 3 for w in marks)])
    ends = lowest, min(max([grid[-1], *(3 * w for w in marks)]), nyquist)
    grid = np.unique(np.concatenate([grid, marks, np.geomspace(*ends, _FREQUENCIES // 4)]))
    gains = largest_singular_value(family.time.response(*family.at(x), grid))
    on_band = grid[(low <= grid) & (grid <= high)]
    if isinstance(goal, Gain):
        limits, label = goal.curve.size(on_band), f"gain to {listed(goal.target)}"
    elif isinstance(goal, Margins):
        gains, limits, label = 1 / gains, np.full(len(on_band), disk_of(goal)), "disk margin"
    _curves(ax, grid, np.where((gains > 0) & (gains < np.inf), gains, np.nan))
    ax.plot(on_band, np.where(limits < np.inf, limits, np.nan), **_LIMIT, label="limit")
    ax.set(xscale="log", yscale="log", xlabel="frequency (rad/s)", ylabel=_plain(label), xlim=ends)
    for axis in ax.xaxis, ax.yaxis:
        _plain_ticks(axis)
    if result.frequency in marks:
        ax.plot(result.frequency, gains[0, grid == result.frequency], **_MARK)


def _plain_ticks(axis: Any) -> None:
    """The usual labels of a logarithmic axis are formulas, which are not parsed here."""
    low, high = axis.get_view_interval()
    axis.set_major_formatter("{x:g}")
    digits = "23456789" if high < 5 * low else "25" if high < 30 * low else ""
    axis.set_minor_formatter(lambda x, _: f"{x:g}" * (f"{x:e}"[0] in digits))


def _in_time(ax: Any, result: Result, criterion: TransientCriterion, x: Array) -> None:
    goal, time = result.goal, criterion.family.time
    members = criterion.floats.at(x)
    members = members.select(time.rates(members.A).real.max(axis=1) < 0)
    times, y = Transients(time, members, criterion.is_impulse, 0.0).on_grid()
    y, start = float(criterion.scale) * y, float(criterion.start)
    if isinstance(goal, Peak):
        centre, limit, label = 0, goal.below, goal.target
    elif isinstance(goal, Overshoot | Settling):
        centre, label = 1, goal.output
        limit = goal.below if isinstance(goal, Overshoot) else goal.within
    moving = np.abs(y - y[:, -1:]).max(axis=0) > min(0.02 * np.ptp(y), 0.2 * limit)
    worst = result.time if result.time and result.time < math.inf else 0
    end = 1.25 * max(times[moving].max(initial=times[1]), start, worst)
    along = np.linspace(0, end, _MOST_INSTANTS)
    if len(shown := times[times <= end]) < _MOST_INSTANTS:
        along = shown if time.dt else np.union1d(shown, [end])
    rows = np.array([np.interp(along, times, each) for each in y])
    _curves(ax, along, centre + rows)
    for sign in (1,) if criterion.is_signed else (1, -1):
        ax.plot([start, end], [centre + sign * limit] * 2, **_LIMIT, label="limit")
    if result.time is not None and result.time < math.inf:
        size = math.copysign(result.lower * limit, np.interp(result.time, times, y[0]))
        ax.plot(result.time, centre + size, **_MARK)
    ax.set(xlabel="time (s)", ylabel=_plain(label), xlim=(0, end))


def _poles(ax: Any, goal: object, criterion: Criterion, x: Array) -> None:
    """Also for any other goal of an unstable loop, whose limit is then the imaginary axis."""
    time = criterion.family.time
    poles = time.rates(criterion.floats.at(x).A)
    poles = np.where(poles.real * time.dt > math.log(_ORIGIN), poles, np.nan)
    region = goal if isinstance(goal, Poles) else None
    if len(poles) > 1:
        label = f"{len(poles) - 1} other members"
        ax.plot(poles[1:].real.ravel(), poles[1:].imag.ravel(), ".", **_MEMBERS, label=label)
    ax.plot(poles[0].real, poles[0].imag, "x", **_WORST, markeredgewidth=2)
    decay, damping, frequency = astuple(region) if region else (None,) * 3
    if frequency:
        arc = frequency * np.exp(1j * np.linspace(math.pi / 2, 3 * math.pi / 2, 101))
        ax.plot(arc.real, arc.imag, **_LIMIT, label="limit")
    ax.axvline(-(decay or 0), **_LIMIT, label="limit")
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    if damping:
        ray = 2 * np.abs([*ax.get_xlim(), *ax.get_ylim()]).max() * np.exp(1j * math.acos(-damping))
        ax.plot([ray.real, 0, ray.real], [ray.imag, 0, -ray.imag], **_LIMIT)
    of = " of ln(z)/dt" * bool(time.dt)
    ax.set(xlabel=f"real part{of} (1/s)", ylabel="imaginary part (rad/s)")


def _costs(ax: Any, below: float, criterion: Criterion, x: Array) -> None:
    """Against the parameter that they follow most closely."""
    box = criterion.family.box
    costs = below * criterion.indices(criterion.floats.at(x))[0]
    costs = np.where(np.isfinite(costs), costs, np.nan)
    along, name = np.zeros(len(x)), ""
    if box:
        known = np.nan_to_num(costs)
        axis = int(np.abs((known - known.mean()) @ box.standard(x)).argmax())
        along, name = x[:, axis], box.names[axis]
        label = f"{len(x) - 1} other members"
        ax.plot(along[1:], costs[1:], "o", **_MEMBERS, markersize=4, label=label)
    else:
        ax.set_xticks([])
    ax.plot(along[:1], costs[:1], "o", **_WORST)
    ax.axhline(below, **_LIMIT, label="limit")
    ax.set(xlabel=_plain(name), ylabel="cost")


def _plain(name: str) -> str:
    """An axis's label: short enough to fit, and without the characters that XML cannot hold."""
    name = name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…"
    return "".join(c if c.isprintable() else "?" for c in name)
