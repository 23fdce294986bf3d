"""Polynomial fits of matrix-valued functions and samples, with a measure of their error."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.chaos.expansion import Expansion, combine, orthonormal_values
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.quadrature import chebyshev_points, corners
from pcrobust.errors import InputError

MAX_DEGREE = 24
MAX_TERMS = 5000
_AUTOMATIC_TERMS = 600
_ROUNDING = 2e-13


class Fit(NamedTuple):
    """A polynomial, and the size of its error in each entry: zero if it is all rounding."""

    expansion: Expansion
    errors: Array


def fit_function(function: Callable[[Array], Array], box: Parameters, degree: int | None) -> Fit:
    """Least squares on points that each degree shares with the last, checked on other points.

    Without a degree, it rises until the error is negligible or has stopped falling.
    """
    box, dimension = box.uniform(), len(box)
    centre = np.zeros((1, dimension))
    check = np.vstack([centre, corners(dimension, 32), chebyshev_points(dimension, 48, seed=1)])
    check = box.physical(check)
    truth = function(check)
    scales = _entry_scales(truth)
    # Points in units with a large offset are coarse, and so is everything computed from them.
    coarseness = max([abs(law.centre) / law.scale for law in box.laws], default=0)
    rounding = _ROUNDING + 1e-15 * coarseness

    def attempt(indices: Array) -> Fit:
        _require_size(len(indices), truth[0].size)
        x = box.physical(chebyshev_points(dimension, 2 * len(indices) + 6))
        values = function(x)
        fitted = _least_squares(box, indices, x, values)[0]
        noise = max(rounding, _worst(fitted(check) - truth, scales) / 1000)
        fitted = _pruned(fitted, noise * scales / 8)
        errors = np.abs(np.concatenate([fitted(check) - truth, fitted(x) - values])).max(axis=0)
        return Fit(fitted, errors * (_worst(errors, scales) > 8 * rounding))

    if degree is not None:
        _require_size(multi.count(dimension, degree), truth[0].size)
        return attempt(multi.total_degree(dimension, degree))
    # Each further term slows the proof, which is felt most with many parameters.
    target = 1e-10 if dimension <= 2 else 1e-7 if dimension <= 4 else 1e-5
    fits = [attempt(multi.total_degree(dimension, 1))]
    errors = [_worst(fits[0].errors, scales)]
    for degree in range(2, MAX_DEGREE + 1):
        # One parameter is cheap enough to try every degree: a sharp feature needs a high one.
        stalled = dimension > 1 and len(errors) > 4 and min(errors[-4:]) > min(errors[:-4]) / 3
        if errors[-1] <= target or stalled:
            break
        if multi.count(dimension, degree) <= _AUTOMATIC_TERMS:
            indices = multi.total_degree(dimension, degree)
        else:
            indices = _grown(fits[-1].expansion, scales)
            if len(errors) > 2 and errors[-1] > errors[-2] / 2:
                break
        fits.append(attempt(indices))
        errors.append(_worst(fits[-1].errors, scales))
    return next(fit for fit, error in zip(fits, errors, strict=True) if error <= 1.5 * min(errors))


def fit_samples(x: Array, values: Array, box: Parameters, degree: int | None) -> Fit:
    """Least squares through samples. The error is that of leaving samples out in turn.

    Without a degree, it takes the lowest that passes through the samples, if that polynomial
    is well behaved between them, and otherwise the one with the least error.
    """
    box, dimension, scales = box.uniform(), len(box), _entry_scales(values)
    if degree is not None:
        terms = multi.count(dimension, degree)
        _require_size(terms, values[0].size)
        indices = multi.total_degree(dimension, degree)
        if terms > len(x) or _condition(box, indices, x) > 1e10:
            raise InputError(
                f"too few samples for degree {degree}: it has {terms} terms, and the {len(x)} "
                "samples do not determine them. Lower the degree, leave it out, or add samples "
                "at other parameter values"
            )
        return _cross_validated(box, indices, x, values, scales)
    fits = []
    for indices in _candidates(x):
        condition = _condition(box, indices, x)
        if condition > 1e6:
            break
        fit = _cross_validated(box, indices, x, values, scales)
        passes_through = _worst(fit.expansion(x) - values, scales) <= 1e-10
        if passes_through and (condition <= 8**dimension or not fit.errors.any()):
            return fit
        if len(indices) < len(x):
            fits.append(fit)
    if not fits:
        raise InputError(
            f"too few samples: {len(x)} do not determine even a linear fit in {dimension} "
            "parameters. Add samples, and vary each parameter independently of the others"
        )
    return min(fits, key=lambda fit: _worst(fit.errors, scales))


def _candidates(x: Array) -> Iterator[Array]:
    """Ever larger index sets, with fewer powers of each parameter than it has sampled values."""
    caps = [len(np.unique(column)) - 1 for column in x.T]
    for degree in range(1, min(sum(caps), MAX_DEGREE) + 1):
        indices = multi.total_degree(len(caps), degree, caps)
        if len(indices) > min(len(x), _AUTOMATIC_TERMS):
            return
        yield indices


def _condition(box: Parameters, indices: Array, x: Array) -> float:
    return float(np.linalg.cond(orthonormal_values(box, indices, x)))


def _cross_validated(
    box: Parameters, indices: Array, x: Array, values: Array, scales: Array
) -> Fit:
    fitted, leverage = _least_squares(box, indices, x, values)
    fitted = _pruned(fitted, _ROUNDING * scales / 8)
    spare = leverage < 1 - 1e-9
    misses = [(fitted(x) - values)[spare] / (1 - leverage[spare, None, None])]
    # Where nothing is left to check against, the last terms stand in for the error.
    orders = fitted.indices.sum(axis=1)
    last = (orders == indices.sum(axis=1).max()) & ~spare.any()
    for column, degrees in zip(x.T, fitted.indices.T, strict=True):
        levels = np.unique(column)
        last |= (degrees == len(levels) - 1) & (degrees > 1)
        # On a grid the other samples of its level give a sample away, so whole levels are left out.
        for out in (
            column == level for level in levels if len(levels) <= min(len(x) / 2, MAX_DEGREE + 2)
        ):
            if (
                len(fitted.indices) <= np.sum(~out)
                and _condition(box, fitted.indices, x[~out]) < 1e8
            ):
                rest, _ = _least_squares(box, fitted.indices, x[~out], values[~out])
                misses.append(rest(x[out]) - values[out])
    tail = fitted.coefficients * (last & (orders > 1))[:, None, None]
    errors = np.abs(np.concatenate([*misses, fitted.with_coefficients(tail)(x)])).max(axis=0)
    return Fit(fitted, errors * (_worst(errors, scales) > 50 * _ROUNDING))


def _least_squares(
    box: Parameters, indices: Array, x: Array, values: Array
) -> tuple[Expansion, Array]:
    """The fit, and each sample's leverage on it. A constant entry is fitted without rounding."""
    orthogonal, triangle = np.linalg.qr(orthonormal_values(box, indices, x).T)
    coefficients = combine(
        scipy.linalg.solve_triangular(triangle, orthogonal.T), values - values[0]
    )
    coefficients[0] += values[0]
    return Expansion(box, indices, coefficients), np.sum(orthogonal**2, axis=1)


def _entry_scales(values: Array) -> Array:
    """What each entry's error is compared with: its own size, unless it is mere noise."""
    size = np.abs(values).max(axis=0)
    neighbours = np.minimum(size.max(axis=1, keepdims=True), size.max(axis=0, keepdims=True))
    return np.asarray(np.maximum(size, np.maximum(1e-3 * neighbours, 1e-9 * size.max() or 1.0)))


def _worst(errors: Array, scales: Array) -> float:
    return float((np.abs(errors) / scales).max())


def _pruned(fitted: Expansion, floor: Array) -> Expansion:
    """Without the coefficients that are noise: a sparse polynomial is much cheaper to prove."""
    keep = np.abs(fitted.coefficients) > floor
    keep[0] = True
    return fitted.with_coefficients(fitted.coefficients * keep).trimmed()


def _grown(fitted: Expansion, scales: Array) -> Array:
    """The terms of a fit and their successors, those of the largest terms first."""
    dimension = fitted.indices.shape[1]
    size = (np.abs(fitted.coefficients) / scales).max(axis=(1, 2))
    steps = np.vstack([np.zeros(dimension, dtype=int), np.eye(dimension, dtype=int)])
    indices, position = multi.sums(fitted.indices, steps)
    # A successor is worth about its parent's size times the linear term of its parameter.
    linear = multi.locate(steps, fitted.indices)
    rate = np.where(linear >= 0, size[linear], 0) + 1e-3
    rate[0] = 1
    worth = np.zeros(len(indices))
    np.maximum.at(worth, position, np.outer(size, np.minimum(rate, 1)))
    worth[0] = np.inf
    return indices[np.argsort(-worth, kind="stable")[:_AUTOMATIC_TERMS]]


def _require_size(terms: int, entries: int) -> None:
    if terms > MAX_TERMS:
        raise InputError(
            f"a fit with {terms:,} terms is too large; the limit is {MAX_TERMS}. Lower the degree"
        )
    _checks.require_memory(8.0 * terms * entries, f"a fit with {terms} terms", "Lower the degree.")
