"""Figures that compare gains."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pcrobust.analysis.sweeps import sweep
from pcrobust.design.lqr import lqr
from pcrobust.errors import InputError
from pcrobust.models.plant import Plant, require_plant
from pcrobust.plot._axes import Units, stacked_axes, swept
from pcrobust.synthesis.cost import member_costs, member_floors


def gain_norm(
    plant: Plant,
    Q: Any,
    R: Any,
    *,
    N: Any = None,
    orders: Iterable[int] = range(1, 8),
    ax: Any = None,
) -> Any:
    """‖K‖₂ of the paper's gain against the order of its surrogate."""
    if not isinstance(orders, Iterable):
        raise InputError(f"orders must be several integers, such as range(1, 8); found {orders!r}")
    orders = list(orders)
    designs = [lqr(plant, Q, R, N=N, method="galerkin", order=k, certify=False) for k in orders]
    [ax] = stacked_axes(ax, 1)
    ax.plot(orders, [np.linalg.norm(design.K, 2) for design in designs], "o-")
    ax.set(xticks=orders, xlabel="order", ylabel=r"$\|K\|_2$", title="Size of the Galerkin gain")
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def costs(
    plant: Plant,
    gains: Mapping[str, Any],
    Q: Any,
    R: Any,
    *,
    N: Any = None,
    x0: Any = None,
    parameter: str | None = None,
    units: Units = None,
    ax: Any = None,
) -> Any:
    """Each member's cost under each of the named `gains`, and the floor. A gap is instability."""
    line = sweep(require_plant(plant)._box, parameter, 120)
    if not isinstance(gains, Mapping):
        raise InputError("gains must map a name to each gain, such as {'optimal': design.K}")
    weights = plant._weights(Q, R, N, x0)
    curves = {
        name: member_costs(plant, plant._gain(K), weights, line.points) for name, K in gains.items()
    }
    floor = member_floors(plant, weights, line.points)
    [ax] = stacked_axes(ax, 1)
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
