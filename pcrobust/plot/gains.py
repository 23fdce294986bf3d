"""Figures that compare gains, and what they cost."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._types import Matrix, Weight
from pcrobust.analysis.sweeps import sweep
from pcrobust.chaos.parameters import Parameters
from pcrobust.design.lqr import lqg, lqr
from pcrobust.design.request import disk
from pcrobust.errors import AccuracyWarning, DesignError, InputError
from pcrobust.models.arguments import Connection, connect
from pcrobust.models.controller import Controller, Gain, feedback_of
from pcrobust.models.layout import feeds_through
from pcrobust.models.plant import Plant, family_of
from pcrobust.plot._axes import Axes, Target, Units, label, one_axes, swept
from pcrobust.proving.extremes import THOROUGH, lowest_margin
from pcrobust.synthesis.cost import member_costs, member_floors
from pcrobust.synthesis.task import Task
from pcrobust.systems.weights import Weights
from pcrobust.verifier.loop import Wiring


def gain_norm(
    plant: Plant,
    Q: Weight,
    R: Weight,
    *,
    N: Matrix | None = None,
    orders: Iterable[int] = range(1, 8),
    ax: Target = None,
) -> Axes:
    """‖K‖₂ of the paper's gain against the order of its surrogate."""
    if not isinstance(orders, Iterable):
        raise InputError(f"orders must be several integers, such as range(1, 8); found {orders!r}")
    orders = list(orders)
    designs = [lqr(plant, Q, R, N=N, method="galerkin", order=k, certify=False) for k in orders]
    ax = one_axes(ax)
    ax.plot(orders, [np.linalg.norm(design.K, 2) for design in designs], "o-")
    ax.set(xticks=orders, xlabel="order", ylabel=r"$\|K\|_2$", title="Size of the Galerkin gain")
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def costs(
    plant: Plant,
    gains: Mapping[str, Gain | None],
    Q: Weight,
    R: Weight,
    *,
    N: Matrix | None = None,
    x0: Matrix | None = None,
    W: Weight | None = None,
    V: Weight | None = None,
    parameter: str | None = None,
    units: Units = None,
    ax: Target = None,
) -> Axes:
    """Each member's cost under each of the named `gains`, and the floor. A gap is instability."""
    line = sweep(family_of(plant).box, parameter, 120)
    if not isinstance(gains, Mapping):
        raise InputError("gains must map a name to each gain, such as {'optimal': design.K}")
    loops, curves = {name: connect(plant, K) for name, K in gains.items()}, {}
    for name, loop in loops.items():
        cost = loop.cost(loop.weights(Q, R, N, x0, W, V))
        curves[name] = member_costs(cost, loop.gain, line.points)
    first = next(iter(loops.values()), None) or connect(plant, None)
    floor = member_floors(_best_case(first, first.weights(Q, R, N, x0, W, V)), line.points)
    ax = one_axes(ax)
    for name, values in curves.items():
        remark = " (unstable in part)" if np.isinf(values).any() else ""
        ax.plot(line.values, np.where(np.isinf(values), np.nan, values), label=f"{name}{remark}")
    ax.plot(line.values, floor, "k--", linewidth=1, label="floor: parameters known")
    # A curve that runs off to instability must not flatten the others.
    top = max([floor.max(), *(v.max() for v in curves.values() if np.isfinite(v).all())])
    if ax.get_ylim()[1] > 2 * top > 0:
        ax.set_ylim(0, 2 * top)
    ax.set(xlabel=swept(line, units), ylabel="cost", title="Cost of each member")
    ax.legend()
    return ax


def _best_case(loop: Connection, weights: Weights) -> Task:
    """The task whose floor no controller with these sensors can beat."""
    plant, (k, p) = loop.plant, loop.wiring.integrators.shape
    wiring = Wiring(loop.wiring.sensors, loop.wiring.integrators, len(plant.states))
    free = np.ones((len(plant.inputs) + wiring.states, p + k + wiring.states), dtype=bool)
    free[: len(plant.inputs), :p] = plant.time.dt and not feeds_through(plant, wiring.sensors).any()
    return Task(plant, wiring, weights, free, plant.time.edge)


def schedule(
    controller: Controller, *, parameter: str | None = None, units: Units = None, ax: Target = None
) -> Axes:
    """A scheduled controller's gains against one of its parameters, each relative to its largest.

    Other scheduling parameters are at the middle of their ranges.
    """
    if not isinstance(controller, Controller) or not controller.schedule:
        raise InputError("schedule needs design.controller of a design with schedule=")
    feedback, (m, p) = feedback_of(controller), feedback_of(controller).sizes
    line = sweep(Parameters(controller.schedule), parameter, 120)
    members = [controller.at(**dict(zip(controller.schedule, x, strict=True))) for x in line.points]
    gains = np.array([np.hstack([D, C]) for _, _, C, D in members])
    columns = [*_checks.labels(feedback.sensor_names, "measured", p, "y"), *feedback.state_names]
    rows, largest = _checks.labels(feedback.input_names, "inputs", m, "u"), abs(gains).max(axis=0)
    ax = one_axes(ax)
    for count, (i, j) in enumerate(np.argwhere(largest)):
        name = label(f"{columns[j]} to {rows[i]}, {largest[i, j]:.3g}", None)
        style = ("-", "--", ":")[count // 10 % 3]
        ax.plot(line.values, gains[:, i, j] / largest[i, j], style, label=name)
    ax.set(xlabel=swept(line, units), ylabel="gain / its largest size", title="Scheduled gains")
    ax.margins(x=0)
    ax.legend(title="gain, largest size", loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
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
