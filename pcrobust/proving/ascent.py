"""The search for the least stable member of a family."""

import time
from collections.abc import Callable

import numpy as np
import scipy.optimize

from pcrobust._checks import Array
from pcrobust.chaos.quadrature import chebyshev_points, corners

Excess = Callable[[Array], Array]
"""Maps points to how far the poles pass their bound: zero or more is unstable."""

_STEP = 1e-6


def survey(dimension: int, count: int) -> Array:
    """About `count` points of [−1, 1]ᵈ: the centre, corners, and points in between."""
    inner = chebyshev_points(dimension, count * 3 // 4)
    return np.vstack([np.zeros(dimension), corners(dimension, max(count // 4, 4)), inner])


def worst_point(
    excess: Excess,
    starts: Array,
    centre: Array,
    radius: Array,
    deadline: float,
    climbs: int = 4,
    nearby: Excess | None = None,
) -> tuple[Array, float]:
    """The point of a box with the largest excess found, by climbing from the worst `starts`.

    `nearby` is a cheaper excess, for points close to the first, which gives only their slopes.
    """
    values = excess(starts)
    best = starts[values.argmax()], float(values.max())
    w = (starts - centre) / radius
    for _ in range(climbs if len(centre) and np.isfinite(best[1]) else 0):
        i = int(values.argmax())
        found = _climb(nearby or excess, w[i], float(values[i]), centre, radius, deadline)
        best = max(best, found, key=lambda pair: pair[1])
        # The next climb starts away from this one, to reach another hill.
        values = np.where(np.abs(w - w[i]).max(axis=1) < 0.25, -np.inf, values)
        if best[1] >= 0 or values.max() == -np.inf or time.monotonic() > deadline:
            break
    return best


def _climb(
    excess: Excess, start: Array, value: float, centre: Array, radius: Array, deadline: float
) -> tuple[Array, float]:
    dimension, unit = len(start), abs(value) or 1.0
    steps = _STEP * np.vstack([np.zeros(dimension), np.eye(dimension), -np.eye(dimension)])
    best = [(centre + radius * start, value)]

    def descent(w: Array) -> tuple[float, Array]:
        stencil = np.clip(w + steps, -1, 1)
        values = excess(centre + radius * stencil)
        if values[0] > best[0][1]:
            best[0] = centre + radius * stencil[0], float(values[0])
        if not np.isfinite(values).all() or time.monotonic() > deadline:
            raise StopIteration
        ahead, behind = slice(1, dimension + 1), slice(dimension + 1, None)
        slope = (values[ahead] - values[behind]) / (stencil[ahead] - stencil[behind]).diagonal()
        return -values[0] / unit, -slope / unit

    options = {"maxfun": 30, "maxls": 10, "ftol": 1e-14, "gtol": 1e-10}
    try:
        bounds = [(-1, 1)] * dimension
        scipy.optimize.minimize(descent, start, jac=True, bounds=bounds, options=options)
    except StopIteration:
        pass
    return best[0]
