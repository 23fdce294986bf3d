"""Figures of a plant's members: poles, controllability, sensitivity, and where they are stable."""

import textwrap
import warnings
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._display import outwards, point_text
from pcrobust._types import Names
from pcrobust.analysis import sweeps
from pcrobust.analysis.certificate import certify
from pcrobust.analysis.probability import stability_probability
from pcrobust.errors import AccuracyWarning, InputError
from pcrobust.models.arguments import connect
from pcrobust.models.controller import Gain
from pcrobust.models.plant import Plant, family_of
from pcrobust.numerics.norms import largest_singular_value
from pcrobust.numerics.stacks import eigenvalues, inverse
from pcrobust.plot._axes import (
    COLOURS,
    Axes,
    Target,
    Units,
    colour_scale,
    label,
    legend_below,
    one_axes,
    swept,
)
from pcrobust.proving.extremes import THOROUGH, highest_gain
from pcrobust.systems.coordinates import for_floats

_MOST_CURVES = 40
_WIDTH = 56
"""The characters of a line that fits a figure."""
_SHADES = {"proved stable": "#9ecae1", "proved unstable": "#e6550d", "undecided": "0.3"}
_BANNER: dict[str, Any] = {
    "ha": "center",
    "va": "center",
    "fontsize": "x-large",
    "bbox": {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "boxstyle": "round,pad=0.6"},
}


def poles(
    plant: Plant,
    K: Gain | None = None,
    *,
    order: int | None = None,
    parameter: str | None = None,
    units: Units = None,
    ax: Target = None,
) -> Axes:
    """The members' poles, coloured by a parameter, and those of the surrogate of `order`."""
    closed = connect(plant, K).closed()
    line, time = sweeps.scatter(closed.box, parameter), closed.time
    found = eigenvalues(for_floats(closed).at(line.points).A)
    reduced = None if order is None else sweeps.surrogate_poles(closed, order)
    ax = one_axes(ax)
    colours = np.repeat(line.values, found.shape[1])
    dots = ax.scatter(found.real, found.imag, s=14, c=colours, cmap=COLOURS, label="plant")
    if reduced is not None:
        ax.plot(reduced.real, reduced.imag, "x", color="C3", label=f"surrogate, order {order}")
    # Poles on one line must not be magnified until their rounding errors fill the axes.
    padding = (max(np.ptp(found.real), np.ptp(found.imag)) or 1) / 20
    ax.update_datalim([[time.edge - padding, -padding], [time.edge + padding, padding]])
    ax.margins(0.08)
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    edge = time.boundary(np.abs(limits["ylim"]).max())
    ax.plot(edge.real, edge.imag, color="0.4", linewidth=1, label="stability boundary")
    title = "Open-loop poles" if K is None else "Closed-loop poles"
    ax.set(**limits, xlabel="real part", ylabel="imaginary part", title=title)
    ax.locator_params(axis="x", nbins=6)
    legend_below(ax, ncols=3)
    if line.name:
        ax.figure.colorbar(dots, ax=ax, label=label(line.name, units))
    return ax


def controllability(
    plant: Plant, *, parameter: str | None = None, units: Units = None, ax: Target = None
) -> Axes:
    """det(Wc⁻¹), a measure of the energy that control takes, where the open loop is stable."""
    line = sweeps.sweep(family_of(plant).box, parameter, 60)
    energy = sweeps.log_control_energy(family_of(plant), line.points)
    if np.isnan(energy).all():
        raise InputError("no member has a regular Gramian: each is unstable or uncontrollable")
    ax = one_axes(ax)
    ax.plot(line.values, energy)
    ax.set(xlabel=swept(line, units), ylabel=r"$\log_{10}\ \det(W_c^{-1})$")
    ax.set_title("Energy needed to move the state")
    return ax


def regions(
    plant: Plant,
    K: Gain | None = None,
    *,
    time_limit: float = 10,
    units: Units = None,
    ax: Target = None,
) -> Axes:
    """The boxes proved stable and proved unstable, for one or two parameters."""
    from matplotlib.collections import PolyCollection
    from matplotlib.patches import Patch

    names = family_of(plant).box.names
    if len(names) not in (1, 2):
        raise InputError(f"regions needs one or two parameters; the plant has {len(names)}")
    with warnings.catch_warnings():
        # What stays undecided is there to be seen.
        warnings.simplefilter("ignore", AccuracyWarning)
        tolerance = 1e-3 if len(names) == 1 else 5e-3
        bounds = stability_probability(plant, K, tolerance=tolerance, time_limit=time_limit)
    # This comes first, since its calls of the user's function can undo the bounds.
    point = certify(plant, K, time_limit=0).counterexample
    ax = one_axes(ax)
    lower, upper, stable = bounds.regions
    if len(names) == 1:
        lower, upper = np.insert(lower, 1, 0, axis=1), np.insert(upper, 1, 1, axis=1)
    corners = list(np.where([[0, 0], [1, 0], [1, 1], [0, 1]], upper[:, None], lower[:, None]))
    shades = np.where(stable, _SHADES["proved stable"], _SHADES["proved unstable"])
    ax.add_collection(PolyCollection(corners, facecolors=shades, edgecolors=shades, linewidths=0.3))
    handles: list[Any] = [Patch(color=shade, label=name) for name, shade in _SHADES.items()]
    if point:
        x, y = [*point.values(), 0.5][:2]
        handles += ax.plot(x, y, "kx", label="counterexample", clip_on=False)
    if len(stable) and bounds.lower >= bounds.coverage * (1 - 1e-12) and stable.all():
        # One colour all over would look like an empty figure.
        ax.add_collection(PolyCollection(corners, facecolors="none", edgecolors="white"))
        words = "Every member is\nproved stable"
        words += "\nwithin the fit's allowance" * (bounds.grounds == "measured")
        ax.text(0.5, 0.5, words, transform=ax.transAxes, **_BANNER)
    ranges = [*plant.box.values(), (0, 1)]
    ax.set(xlim=ranges[0], ylim=ranges[1], xlabel=label(names[0], units))
    ax.set(facecolor=_SHADES["undecided"], ylabel=label(names[1], units) if names[1:] else "")
    ax.yaxis.set_visible(len(names) == 2)
    least, most = outwards(bounds.lower, bounds.upper, 4)
    ax.set_title(f"Probability of stability: {least} to {most}")
    legend_below(ax, handles=handles, ncols=4, fontsize="small")
    return ax


def sensitivity(
    plant: Plant,
    K: Gain,
    *,
    inputs: Names = None,
    loop_gain: bool = False,
    parameter: str | None = None,
    units: Units = None,
    ax: Target = None,
    outputs: Names = None,
) -> Axes:
    """The members' sensitivity S at the `inputs` against frequency; or their loop gain, S⁻¹ − I.

    The loop is broken as in `disk_margin`, and the member with the lowest margin found is marked.
    With `outputs`, or from a reference, it is the gain of `worst_gain` instead, with its highest
    peak marked. With several signals a curve is the largest singular value.
    """
    loop = connect(plant, K)
    sources = [] if inputs is None else list(_checks.signals(inputs, "inputs"))
    errors = {f"reference[{name}]": f"error[{name}]" for name in loop.sensor_names}
    if outputs is None and sources and all(str(name) in errors for name in sources):
        outputs = [errors[name] for name in sources]
    if loop_gain and outputs is not None:
        raise InputError("a loop gain is taken at inputs or measured signals, and has no outputs")
    ports = loop.disk(inputs) if outputs is None else loop.transfer(inputs, outputs)
    closed = for_floats(ports.closed(loop.gain))
    line = sweeps.scatter(closed.box, parameter)
    worst = highest_gain(closed, THOROUGH)
    where = label(point_text(closed.box.named(worst.point), digits=3), None)
    if worst.value == np.inf:
        raise InputError(f"the loop is unstable at {where}, so it has no sensitivity there")
    chosen = np.unique(np.linspace(0, len(line.points) - 1, _MOST_CURVES).astype(int))
    points = np.vstack([line.points[chosen], worst.point])
    rates, identity = sweeps.frequencies(closed, points), np.eye(len(closed.inputs))
    S = closed.time.response(*closed.at(points), rates) + (identity / 2 if outputs is None else 0)
    sizes = largest_singular_value(inverse(S) - identity if loop_gain else S)
    ax = one_axes(ax)
    scale = colour_scale(line)
    for curve, value in zip(sizes, line.values[chosen], strict=False):
        ax.loglog(rates, curve, color=scale.to_rgba(value), linewidth=0.7)
    if outputs is None:
        mark = f"lowest disk margin found, {1 / worst.value:.3g}"
        at = "the plant's input" if {*sources} <= {*loop.plant.inputs} else ", ".join(sources)
        title = f"{'Loop gain' if loop_gain else 'Sensitivity'} at {at}"
    else:
        mark, targets = f"highest peak found, {worst.value:.3g}", loop.rows(outputs)
        title = f"Gain from {', '.join(map(str, sources)) or 'the inputs'} to {', '.join(targets)}"
    mark += "\n" + textwrap.fill(f"at {where}", _WIDTH) if 0 < len(where) < 2 * _WIDTH else ""
    ax.loglog(rates, sizes[-1], color="C3", linewidth=1.8, label=mark)
    ax.axhline(1, color="0.4", linewidth=0.8)
    ax.set(
        xlabel="frequency (rad/s)", ylabel="size", title=textwrap.fill(label(title, None), _WIDTH)
    )
    ax.margins(x=0)
    legend_below(ax, fontsize="small")
    if line.name:
        ax.figure.colorbar(scale, ax=ax, label=label(line.name, units))
    return ax
