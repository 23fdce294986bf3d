"""What the figures draw: points along one parameter, and poles, frequencies and Gramians there."""

from typing import NamedTuple

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.quadrature import corners, unit_points
from pcrobust.errors import InputError
from pcrobust.numerics.stacks import eigenvalues, finite
from pcrobust.systems.family import Family
from pcrobust.systems.surrogate import project
from pcrobust.systems.weights import Weights


class ParameterSweep(NamedTuple):
    name: str
    values: Array
    points: Array


def sweep(box: Parameters, parameter: str | None, count: int) -> ParameterSweep:
    """Even steps along one parameter, by default the first, with the others at their mean."""
    if not box:
        raise InputError("the plant has no parameter to vary")
    axis = 0 if parameter is None else box.axis(parameter)
    points = np.repeat(box.mean, count, axis=0)
    points[:, axis] = np.linspace(box.lower[axis], box.upper[axis], count)
    return ParameterSweep(box.names[axis], points[:, axis], points)


def scatter(box: Parameters, parameter: str | None) -> ParameterSweep:
    """As `sweep`, but with the other parameters spread over their ranges too."""
    if not box and parameter is None:
        return ParameterSweep("", np.zeros(1), box.mean)
    line = sweep(box, parameter, 60)
    if len(box) == 1:
        return line
    points = box.physical(np.vstack([corners(len(box), 64), 2 * unit_points(len(box), 256) - 1]))
    return ParameterSweep(line.name, points[:, box.axis(line.name)], points)


def surrogate_poles(closed: Family, order: int) -> Array:
    weights = Weights.of(len(closed.states), 0, 1, None)
    return np.linalg.eigvals(project(closed, weights, _checks.integer(order, "order")).A_pc)


def frequencies(closed: Family, x: Array, count: int = 400) -> Array:
    """In rad/s: from below the slowest pole to above the fastest, resonances included."""
    rates = closed.time.as_rates(eigenvalues(closed.at(x).A)).ravel()
    sizes = np.abs(rates[np.isfinite(rates) & (rates != 0)])
    top = np.pi / closed.time.dt if closed.time.dt else 30 * sizes.max(initial=0) or 1.0
    bottom = max(min(sizes.min(initial=top), top) / 30, top * 1e-8)
    peaks = np.abs(rates.imag[np.abs(rates.imag) > 10 * np.abs(rates.real)])
    peaks = np.unique(peaks[(bottom < peaks) & (peaks < top)])
    return np.union1d(np.geomspace(bottom, top, count), peaks[:: len(peaks) // count + 1])


def log_control_energy(family: Family, x: Array) -> Array:
    """log₁₀ det(Wc⁻¹), with Wc the controllability Gramian; NaN where the open loop is unstable."""
    A, B, _, _ = family.at(x)
    gramians = family.time.lyapunov(A.mT, B @ B.mT)[0]
    logs = np.full(len(x), np.nan)
    logs[finite(gramians)] = np.linalg.slogdet(gramians[finite(gramians)]).logabsdet
    return np.where(np.isfinite(logs), -logs / np.log(10), np.nan)
