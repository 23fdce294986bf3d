"""SciPy's interpolators in one variable, as a choice among polynomials."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from pcrobust._checks import Array
from pcrobust.models.tracing import algebra
from pcrobust.models.tracing.tape import Tape
from pcrobust.models.tracing.values import unwrap, wrap
from pcrobust.verifier.formula import Formula, apply, constant

_POLYNOMIALS = {"CubicSpline", "CubicHermiteSpline", "PchipInterpolator", "Akima1DInterpolator"}
_FITTED = {"UnivariateSpline", "InterpolatedUnivariateSpline", "LSQUnivariateSpline"}
_SAME = 1e-9
"""How near a value beyond the table must be to that of the last piece, to count as it."""


def is_interpolator(function: Any) -> bool:
    """A user's subclass is not one, since it may compute anything."""
    name, library = type(function).__name__, sys.modules.get("scipy.interpolate")
    is_known = name in (*_POLYNOMIALS, *_FITTED, "BSpline", "interp1d")
    return is_known and type(function) is getattr(library, name, None)


def interpolated(tape: Tape, function: Any, x: Any) -> Any:
    """The interpolator's value. Its table is constant, and may hold vectors or matrices."""
    points = np.asarray(unwrap(x), dtype=float)
    knots, pieces = _pieces(tape, function)
    if points.ndim and pieces.ndim > 2:
        tape.stop("an interpolator of arrays, at several points")
    ends = [_beyond(function, knots, pieces, side) for side in (0, -1)]

    def rule(entry: tuple[int, ...]) -> Callable[[Formula], Formula]:
        def value(x: Formula) -> Formula:
            result = _chosen(x, knots, np.moveaxis(pieces, (0, 1), (-2, -1))[entry])
            for excess, end in zip((knots[0] - x, x - knots[-1]), ends, strict=True):
                if end is not True and tape.outcomes.is_positive(tape.shared(excess)) is not False:
                    if end is False:
                        tape.stop("an interpolator that may be asked beyond its table")
                    result = apply("select", excess, np.asarray(end)[entry], result)
            return result

        return value

    found = [algebra.each(tape, rule(i), [points.ravel()]) for i in np.ndindex(pieces.shape[2:])]
    return wrap(tape, np.reshape(found, points.shape + pieces.shape[2:]))


def _pieces(tape: Tape, function: Any) -> tuple[Array, Array]:
    """The knots, and each piece's Taylor coefficients at its start, shaped (pieces, powers, …)."""
    name = type(function).__name__
    if name == "interp1d" and vars(function).get("_kind") == "linear":
        knots = function.x
        heights = np.array([function(knot) for knot in knots])
        slopes = (np.diff(heights, axis=0).T / np.diff(knots)).T
        pieces = np.stack([heights[:-1], slopes], axis=1)
    else:
        spline = vars(function).get("_spline") if name == "interp1d" else function
        if name in _POLYNOMIALS:
            knots, degree = spline.x, len(spline.c) - 1
        elif name in _FITTED:
            knots = spline.get_knots()
            degree = len(spline.get_coeffs()) - len(knots) + 1
        elif degree := getattr(spline, "k", 0):
            knots = np.unique(spline.t[degree:-degree])
        else:
            tape.stop("an interpolator by steps")
        powers = range(degree + 1)
        slopes = [[spline(knot, k) / math.factorial(k) for k in powers] for knot in knots[:-1]]
        pieces = np.array(slopes)
        # interp1d keeps its values in a column.
        pieces = pieces.reshape(*pieces.shape[:2], *np.shape(function(knots[0])))
    if pieces.dtype != float or not (np.diff(knots) > 0).all():
        tape.stop("an interpolator whose values are not real, or whose knots do not increase")
    return np.asarray(knots, dtype=float), pieces


def _beyond(function: Any, knots: Array, pieces: Array, side: int) -> bool | Array:
    """True if the last piece goes on beyond that end, or a constant that does; else False."""
    x = knots[side] + (knots[side] - knots[-1 - side]) * np.array([0.13, 0.71, 2.3])
    try:
        values = np.array([function(point) for point in x])
    except ValueError:
        return False
    offsets = x - knots[-2 if side else 0]
    continued = np.moveaxis(np.polynomial.polynomial.polyval(offsets, pieces[side]), -1, 0)
    if np.allclose(values, continued, rtol=_SAME, atol=_SAME * np.abs(pieces[:, 0]).max()):
        return True
    return values[0] if (values == values[0]).all() else False


def _chosen(x: Formula, knots: Array, pieces: Array) -> Formula:
    if len(pieces) > 1:
        k = len(pieces) // 2
        below, above = _chosen(x, knots, pieces[:k]), _chosen(x, knots[k:], pieces[k:])
        return apply("select", knots[k] - x, below, above)
    offset, total = x - knots[0], constant(0.0)
    for coefficient in pieces[0, ::-1]:
        total = total * offset + coefficient
    return total
