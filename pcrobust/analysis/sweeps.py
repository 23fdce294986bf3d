"""Poles and Gramians along one parameter."""

from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.quadrature import corners, unit_points
from pcrobust.errors import InputError
from pcrobust.linalg.stacks import eigenvalues, finite
from pcrobust.models.plant import Plant
from pcrobust.models.surrogate import surrogate


class Sweep(NamedTuple):
    name: str
    values: Array
    points: Array


def sweep(box: Parameters, parameter: str | None, count: int) -> Sweep:
    """Even steps along one parameter, by default the first, with the others at their mean."""
    if not box:
        raise InputError("the plant has no parameter to vary")
    axis = 0 if parameter is None else box.axis(parameter)
    points = np.repeat(box.mean, count, axis=0)
    points[:, axis] = np.linspace(box.lower[axis], box.upper[axis], count)
    return Sweep(box.names[axis], points[:, axis], points)


def scatter(box: Parameters, parameter: str | None) -> Sweep:
    """As `sweep`, but with the other parameters spread over their ranges too."""
    if not box and parameter is None:
        return Sweep("", np.zeros(1), box.mean)
    line = sweep(box, parameter, 60)
    if len(box) == 1:
        return line
    points = box.physical(np.vstack([corners(len(box), 16), 2 * unit_points(len(box), 256) - 1]))
    return Sweep(line.name, points[:, box.axis(line.name)], points)


def member_poles(plant: Plant, K: Array, x: Array) -> Array:
    """The loop's poles at each point, shaped (points, n)."""
    return eigenvalues(plant._closed_loop(K, x))


def surrogate_poles(plant: Plant, K: Array, order: int) -> Array:
    return np.linalg.eigvals(surrogate(plant, 1, 1, order=order).closed_loop(K))


def log_control_energy(plant: Plant, x: Array) -> Array:
    """log₁₀ det(Wc⁻¹), with Wc the controllability Gramian; NaN where the open loop is unstable."""
    A, B = plant._matrices(x)
    gramians = plant._time.lyapunov(A.mT, B @ B.mT)[0]
    logs = np.full(len(x), np.nan)
    logs[finite(gramians)] = np.linalg.slogdet(gramians[finite(gramians)]).logabsdet
    return np.where(np.isfinite(logs), -logs / np.log(10), np.nan)
