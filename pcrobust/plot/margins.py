"""Figures of a loop's margin, and of what a margin costs."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._display import point_text
from pcrobust._types import Names, Weight
from pcrobust.analysis.sweeps import frequencies, scatter
from pcrobust.design.lqr import lqg, lqr
from pcrobust.design.request import disk
from pcrobust.errors import AccuracyWarning, DesignError, InputError
from pcrobust.models.arguments import connect
from pcrobust.models.controller import Gain
from pcrobust.models.plant import Plant
from pcrobust.numerics.norms import largest_singular_value
from pcrobust.numerics.stacks import inverse
from pcrobust.plot._axes import Axes, Target, Units, colour_scale, label, legend_below, one_axes
from pcrobust.proving.extremes import THOROUGH, lowest_margin

_MOST_CURVES = 40


def sensitivity(
    plant: Plant,
    K: Gain,
    *,
    inputs: Names = None,
    loop_gain: bool = False,
    parameter: str | None = None,
    units: Units = None,
    ax: Target = None,
) -> Axes:
    """The members' sensitivity S at the `inputs` against frequency; or their loop gain, S⁻¹ − I.

    With several inputs a curve is the largest singular value. The member with the lowest disk
    margin found is marked.
    """
    loop = connect(plant, K)
    closed, line = loop.disk(inputs).closed(loop.gain), scatter(loop.plant.box, parameter)
    worst = lowest_margin(closed, THOROUGH)
    where = label(point_text(closed.box.named(worst.point), digits=3), None)
    if worst.value == 0:
        raise InputError(f"the loop is unstable at {where}, so it has no sensitivity there")
    chosen = np.unique(np.linspace(0, len(line.points) - 1, _MOST_CURVES).astype(int))
    points = np.vstack([line.points[chosen], worst.point])
    rates, identity = frequencies(closed, points), np.eye(len(closed.inputs))
    S = closed.time.response(*closed.at(points), rates) + identity / 2
    sizes = largest_singular_value(inverse(S) - identity if loop_gain else S)
    ax = one_axes(ax)
    scale = colour_scale(line)
    for curve, value in zip(sizes, line.values[chosen], strict=False):
        ax.loglog(rates, curve, color=scale.to_rgba(value), linewidth=0.7)
    mark = f"lowest disk margin found, {worst.value:.3g}" + f", at {where}" * (len(where) < 60)
    ax.loglog(rates, sizes[-1], color="C3", linewidth=1.8, label=mark)
    ax.axhline(1, color="0.4", linewidth=0.8)
    name = "Loop gain" if loop_gain else "Sensitivity"
    ax.set(xlabel="frequency (rad/s)", ylabel="size", title=f"{name} at the plant's input")
    ax.margins(x=0)
    legend_below(ax, fontsize="small")
    if line.name:
        ax.figure.colorbar(scale, ax=ax, label=label(line.name, units))
    return ax


def cost_of_margin(
    plant: Plant,
    Q: Weight,
    R: Weight,
    W: Weight | None = None,
    V: Weight | None = None,
    *,
    margins: Iterable[float] = (0.1, 0.2, 0.3, 0.4, 0.5),
    ax: Target = None,
    **options: Any,
) -> Axes:
    """The lowest expected cost found against the disk margin that is required.

    Each point is a design by `lqr`, or with W and V by `lqg`, which get the further `options`. To
    save time they are not proved. A margin that was not reached is marked on the axis.
    """
    required = sorted(map(disk, _checks.vector(list(margins), "margins")))
    noises = () if W is None and V is None else (W, V)

    def design(margin: float | None) -> Any:
        method: Any = lqg if noises else lqr
        return method(plant, Q, R, *noises, margin=margin, **{"certify": False, **options})

    def cost(margin: float) -> float:
        try:
            return float(design(margin).cost)
        except DesignError:
            return np.nan

    with warnings.catch_warnings():
        # A cost that has not settled is still good to the width of a line.
        warnings.simplefilter("ignore", AccuracyWarning)
        plain = design(None)
        loop = connect(plant, plain.controller)
        own = lowest_margin(loop.disk().closed(loop.gain), THOROUGH).value
        costs = np.array([plain.cost if margin <= own else cost(margin) for margin in required])
    ax = one_axes(ax)
    # The cost is flat up to the margin that comes for free, so the line bends there.
    order = np.argsort([*required, own], kind="stable")
    line = np.append(required, own)[order], np.append(costs, plain.cost)[order]
    ax.plot(*line, "o-", label="with that margin")
    ax.plot(own, plain.cost, "ks", label=f"with none asked for, it has {own:.3g}")
    if missed := np.compress(np.isnan(costs), required).tolist():
        place: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(missed, [1] * len(missed), "x", color="C3", label="not reached", **place)
    ax.set(xlabel="required disk margin", ylabel="expected cost", title="What a margin costs")
    ax.set_xlim(left=0)
    ax.legend()
    return ax
