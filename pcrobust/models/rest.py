"""The search for a point of rest, in units that are taken from the model alone."""

import contextlib
from collections.abc import Callable

import numpy as np
import scipy.optimize

from pcrobust._checks import Array
from pcrobust.models.differences import Jacobian
from pcrobust.numerics.stacks import EPS

_AT_REST = 1e-14
"""An equation whose error, relative to the size of its terms, is below this needs no search."""
FAILED = 1e-9
"""A search that ends with a larger relative error has failed."""


def find_rest(
    equations: Callable[[Array], Array],
    at_rest: Array,
    n: int,
    slopes: Jacobian,
    start: Array,
    free: Array,
    lower: Array,
    upper: Array,
) -> tuple[Array, Array, Array]:
    """A point where equations(point) = at_rest · point, each equation's error there, and its size.

    The first n equations and variables are the states'. `slopes` belong to `start`, which is
    returned itself if it is at rest. Only the `free` variables move, and within their limits.
    """
    offsets = equations(start) - at_rest @ start
    units, sizes = _scales(slopes, at_rest, n, start, np.abs(offsets))
    if (np.abs(offsets) <= _AT_REST * sizes).all() or not free.any():
        return start, np.abs(offsets), sizes
    units = 2.0 ** np.round(np.log2(units[free]))  # So that a limit is met exactly.

    def placed(unknowns: Array) -> Array:
        point = start.copy()
        point[free] = units * unknowns
        return point

    def residual(unknowns: Array) -> Array:
        with contextlib.suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
            return np.asarray((equations(point := placed(unknowns)) - at_rest @ point) / sizes)
        return np.full(len(sizes), np.nan)  # The solver then takes a shorter step.

    first, low, high = (values[free] / units for values in (start, lower, upper))
    J = (slopes.values - at_rest)[:, free] * units / sizes[:, None]
    unknowns, errors = _broyden(residual, first, offsets / sizes, J, low, high)
    if np.abs(errors).max() > _AT_REST:
        options = {"ftol": 1e-15, "xtol": 1e-13, "gtol": 1e-15, "max_nfev": 200}
        found = scipy.optimize.least_squares(
            residual, first, bounds=(low, high), method="dogbox", **options
        )
        unknowns, errors = found.x, found.fun
    # What a search leaves of a zero would give x|x| a slope.
    allowed = np.maximum(np.abs(errors), _AT_REST)
    for i in np.flatnonzero((np.abs(unknowns) < 1e-3) & (unknowns != 0) & (low <= 0) & (high >= 0)):
        trial = np.where(np.arange(len(unknowns)) == i, 0, unknowns)
        unknowns = trial if (np.abs(residual(trial)) <= allowed).all() else unknowns
    return placed(unknowns), np.abs(errors) * sizes, sizes


def _broyden(
    residual: Callable[[Array], Array], y: Array, errors: Array, J: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Broyden's method (Mathematics of Computation, 1965), while its steps halve the error.

    Each step takes one call, and most trims end here.
    """
    while errors @ errors > EPS**2:
        step = np.linalg.lstsq(J, -errors)[0]
        if not ((low <= y + step) & (y + step <= high)).all():
            break
        if not (following := residual(y + step)) @ following < errors @ errors / 4:
            break
        J = J + np.outer(following - errors - J @ step, step) / (step @ step)
        y, errors = y + step, following
    return y, errors


def _scales(
    slopes: Jacobian, at_rest: Array, n: int, point: Array, errors: Array
) -> tuple[Array, Array]:
    """A unit for each variable and a size for each equation, taken from the model alone.

    An equation is as large as its terms. Constant terms show only in its rounding. A variable's
    unit is its value, or else what changes one of its equations by that equation's size.
    """
    J, magnitudes = np.abs(slopes.values - at_rest), np.abs(slopes.values)
    is_rounded = (100 * EPS * magnitudes < slopes.errors) & (slopes.errors < 1e-3 * magnitudes)
    rounding = (slopes.errors * slopes.steps * is_rounded).max(axis=1)
    rest = errors + 1000 * rounding / FAILED + 1000 * EPS * at_rest @ np.abs(point) / FAILED
    units, speed = np.abs(point), np.abs(np.linalg.eigvals(J[:n, :n])).max()
    for _ in point:
        sizes = J @ units + rest
        # An equation without terms, such as that of a position, goes by the model's own speed.
        sizes[:n] = np.where(sizes[:n] > 0, sizes[:n], speed * units[:n])
        is_known = (J > 0) & (sizes[:, None] > 0)
        reach = np.divide(sizes[:, None], J, out=np.full(J.shape, np.inf), where=is_known).min(0)
        if not (found := (units == 0) & (reach < np.inf)).any():
            break
        units[found] = reach[found]
    units = np.where(reach < np.inf, np.maximum(units, reach), units)
    # What is left is at rest, and no other variable acts on it, so any unit serves.
    units[units == 0] = 1
    sizes = J @ units + rest
    return units, np.where(sizes > 0, sizes, 1)
