"""Polynomial fits of matrix-valued functions and samples, with a measure of their error.

A fit to samples is checked by leave-one-out cross-validation. That needs no second fit: the miss at
a sample that is left out is its residual over 1 − its leverage (Allen, Technometrics, 1974).
"""

import itertools
import logging
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.chaos.basis import orthonormal_values
from pcrobust.chaos.blind_spots import mirror_errors
from pcrobust.chaos.expansion import Expansion, combine
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial, powers
from pcrobust.chaos.quadrature import chebyshev_points, corners
from pcrobust.errors import InputError

_log = logging.getLogger(__name__)

MAX_DEGREE = 24
"""Of a fit whose degree is chosen here."""
_AUTOMATIC_TERMS = 600
"""The most terms of such a fit."""
MAX_TERMS = 5000
"""The most terms of a fit whose degree the user gives."""
_ROUNDING = 2e-13
"""A relative error of this order is rounding, and is reported as zero."""
_ERRATIC = 0.2
"""An entry that a fit misses by more than this fraction of its size may be mere round-off."""
_MOST_SENSITIVITY = 2.5
"""A fit that amplifies errors in the samples more than this is taken to extrapolate."""
_WIDEST_GAP = 0.2
"""So is one whose samples stop this far short of the box's ends, in half-widths."""
_UNSEEN_CURVATURE = 0.1
"""Between a parameter's only two values, this fraction of its effect is taken for the error."""


class Fit(NamedTuple):
    """A polynomial, and the size of its error in each entry: zero if it is all rounding."""

    expansion: Expansion
    errors: Array


class _SampleSet(NamedTuple):
    """Matrices at the points x of a box, to be fitted on sets of multi-indices."""

    box: Parameters
    x: Array
    values: Array

    def fit(self, indices: Array) -> tuple[Expansion, Array]:
        """Least squares, and each sample's leverage. A constant entry is fitted exactly."""
        orthogonal, triangle = np.linalg.qr(orthonormal_values(self.box, indices, self.x).T)
        to_terms = scipy.linalg.solve_triangular(triangle, orthogonal.T)
        coefficients = combine(to_terms, self.values - self.values[0])
        coefficients[0] += self.values[0]
        return Expansion(self.box, indices, coefficients), np.sum(orthogonal**2, axis=1)

    def condition(self, indices: Array) -> float:
        """The condition number of that least-squares problem."""
        if len(indices) > len(self.x):
            return np.inf
        return float(np.linalg.cond(orthonormal_values(self.box, indices, self.x)))

    def level_misses(self, axis: int, inner: slice, choices: list[Array]) -> Iterator[Array]:
        """On a grid, the misses at each of the `inner` levels of an axis when it is left out.

        Leaving out one sample of a grid shows little, since the others of its level stand in for
        it. The fit is on the first of the `choices` that the remaining samples determine.
        """
        column = self.x[:, axis]
        steps = np.unique(column)
        for level in steps[inner] if len(steps) <= min(len(column) / 2, MAX_DEGREE + 2) else ():
            out = column == level
            rest = _SampleSet(self.box, self.x[~out], self.values[~out])
            if (indices := next((c for c in choices if rest.condition(c) < 1e8), None)) is not None:
                yield rest.fit(indices)[0](self.x[out]) - self.values[out]


def relative_error(errors: Array, sizes: Array, state_count: int) -> float:
    """The largest error in A, B, C or D, relative to that matrix's largest entry."""
    halves = slice(state_count), slice(state_count, None)
    blocks = [(rows, columns) for rows in halves for columns in halves]
    sizes = np.maximum(sizes, errors)
    ratios = [errors[b].max() / sizes[b].max() for b in blocks if errors[b].any()]
    return float(max(ratios, default=0))


def fit_error(fit: Fit, state_count: int) -> float:
    """`relative_error` for a fit of [A B] or of [A B; C D]."""
    box = fit.expansion.parameters
    z = np.vstack([corners(len(box), 32), chebyshev_points(len(box), 32)])
    sizes = np.abs(fit.expansion(box.physical(z))).max(axis=0)
    return relative_error(fit.errors, sizes, state_count)


def entry_error(fit: Fit) -> float:
    """A fit's largest error relative to its own entry's size, or to `_scales` for round-off."""
    box = fit.expansion.parameters
    return _worst(fit.errors, _scales(fit.expansion(check_points(box)), fit.errors))


def check_points(box: Parameters) -> Array:
    """Where a function is first called: the centre, corners, and points that no fit is made on."""
    dimension = len(box)
    z = [np.zeros((1, dimension)), corners(dimension, 32), chebyshev_points(dimension, 48, seed=1)]
    return box.physical(np.vstack(z))


def require_degree(dimension: int, degree: int | None, entries: int) -> None:
    """Refuse a degree whose fit would be too large."""
    if degree is not None:
        _require_size(multi.count(dimension, degree), entries)


def points_needed(terms: int) -> int:
    """On how many of the `chebyshev_points` a function is fitted with so many terms."""
    return 2 * terms + 6


def fit_function(
    function: Callable[[Array], Array],
    box: Parameters,
    degree: int | None,
    most_points: float = np.inf,
) -> Fit:
    """Least squares on points that each degree shares with the last, checked on other points.

    Without a degree, it rises until the error is negligible or has stopped falling, or until
    the next degree would need more than `most_points`.
    """
    box, dimension = box.uniform(), len(box)
    check = check_points(box)
    truth = function(check)
    coarse = _scales(truth)
    # Points in units with a large offset are coarse, and so is everything computed from them.
    coarseness = max([abs(law.centre) / law.scale for law in box.laws], default=0)
    rounding = _ROUNDING + 1e-15 * coarseness

    def attempt(indices: Array) -> Fit:
        _require_size(len(indices), truth[0].size)
        x = box.physical(chebyshev_points(dimension, points_needed(len(indices))))
        values = function(x)
        fitted = _SampleSet(box, x, values).fit(indices)[0]
        misses = np.abs(fitted(check) - truth).max(axis=0)
        scales = _scales(truth, misses)
        noise = max(rounding, _worst(misses, scales) / 1000)
        fitted = _pruned(fitted, noise * scales / 8)
        errors = np.abs(np.concatenate([fitted(check) - truth, fitted(x) - values])).max(axis=0)
        return Fit(fitted, errors * (_worst(errors, scales) > 8 * rounding))

    if degree is not None:
        require_degree(dimension, degree, truth[0].size)
        return attempt(multi.total_degree(dimension, degree))
    # Each further term slows the proof, which is felt most with many parameters.
    target = 1e-10 if dimension <= 2 else 1e-7 if dimension <= 4 else 1e-5
    fits: list[Fit] = []
    errors: list[float] = []  # With small entries measured against their neighbours.
    own: list[float] = []  # With each entry measured against its own size.
    indices = multi.total_degree(dimension, 1)
    for degree in range(2, MAX_DEGREE + 2):
        fits.append(attempt(indices))
        errors.append(_worst(fits[-1].errors, coarse))
        own.append(_worst(fits[-1].errors, _scales(truth, fits[-1].errors)))
        # One parameter is cheap enough to try every degree: a sharp feature needs a high one.
        stalled = dimension > 1 and len(errors) > 4 and min(errors[-4:]) > min(errors[:-4]) / 3
        # An entry may be small just for its units, so it is followed as long as it improves.
        improves = own[-1] > target and (len(own) < 3 or own[-1] < own[-3] / 2)
        if (errors[-1] <= target or stalled) and not improves:
            break
        if multi.count(dimension, degree) <= _AUTOMATIC_TERMS:
            indices = multi.total_degree(dimension, degree)
        else:
            indices = _grown(fits[-1].expansion, _scales(truth, fits[-1].errors))
            if len(errors) > 2 and errors[-1] > errors[-2] / 2:
                break
        if points_needed(len(indices)) > most_points:
            break
    good = [k for k, error in enumerate(errors) if error <= max(1.5 * min(errors), target)]
    return _chosen(fits[next(k for k in good if own[k] <= 1.5 * min(own[j] for j in good))])


def _chosen(fit: Fit) -> Fit:
    orders = fit.expansion.indices.sum(axis=1)
    _log.info("chose a fit of degree %d, with %d terms", orders.max(), len(orders))
    return fit


def fit_locally(function: Callable[[Array], Array], dimension: int) -> Polynomial:
    """A cheap fit of low degree on [−1, 1]ᵈ, on corners and well over twice its terms in points."""
    exponents = multi.total_degree(dimension, 3 if dimension == 1 else 2 if dimension <= 5 else 1)
    inner = chebyshev_points(dimension, points_needed(len(exponents)))
    w = np.vstack([np.zeros((1, dimension)), corners(dimension, 32), inner])
    values = function(w)
    coefficients = combine(np.linalg.pinv(powers(exponents, w)), values - values[0])
    coefficients[0] += values[0]
    return Polynomial(exponents, coefficients)


def fit_samples(x: Array, values: Array, box: Parameters, degree: int | None) -> Fit:
    """Least squares through samples. The error is that of leaving samples out in turn.

    Without a degree, it takes the lowest that passes through the samples, if that polynomial
    is well behaved between them, and otherwise the one with the least error.
    """
    samples, dimension = _SampleSet(box.uniform(), x, values), len(box)
    if degree is not None:
        require_degree(dimension, degree, values[0].size)
        indices = multi.total_degree(dimension, degree)
        if samples.condition(indices) > 1e10:
            raise InputError(
                f"too few samples for degree {degree}: it has {len(indices)} terms, and the "
                f"{len(x)} samples do not determine them. Lower the degree, leave it out, or add "
                "samples at other parameter values"
            )
        return _cross_validated(samples, indices)
    fits = []
    for indices in _candidates(x):
        condition = samples.condition(indices)
        if condition > 1e6:
            break
        fit = _cross_validated(samples, indices)
        misses = np.abs(fit.expansion(x) - values).max(axis=0)
        passes_through = _worst(misses, _scales(values, misses)) <= 1e-10
        if passes_through and (condition <= 8**dimension or not fit.errors.any()):
            return _chosen(fit)
        if len(indices) < len(x):
            fits.append(fit)
    if not fits:
        raise InputError(
            f"too few samples: {len(x)} do not determine even a linear fit in {dimension} "
            "parameters. Add samples, and vary each parameter independently of the others"
        )
    scales = _scales(values, np.min([fit.errors for fit in fits], axis=0))
    return _chosen(min(fits, key=lambda fit: _worst(fit.errors, scales)))


def levels(x: Array) -> Array:
    """How many different values each parameter has among the points."""
    return np.array([len(np.unique(column)) for column in x.T])


def interior_errors(fit: Fit, x: Array, values: Array) -> Array:
    """Each entry's error between samples: residuals, and the misses at interior samples left out.

    Leaving out an end sample would measure extrapolation, which counts only where the box needs it.
    """
    fitted, counts = fit.expansion, levels(x)
    samples, indices = _SampleSet(fitted.parameters, x, values), fitted.indices
    misses = [fitted(x) - values]
    scatter = np.abs(misses[0]).max(axis=0)
    between = (x.min(axis=0) < x) & (x < x.max(axis=0))
    interior = np.asarray(between[:, counts > 2].all(axis=1))
    waiting = (interior if interior.any() else ~interior) & (counts > 2).any()
    # A sample that the fit needs is left out of a fit of lower degree.
    for lower in _truncations(indices):
        if waiting.any():
            rest, leverage = samples.fit(lower)
            spare = waiting & (leverage < 1 - 1e-9)
            residuals, freedom = (rest(x) - values)[spare], 1 - leverage[spare, None, None]
            misses.append(residuals / freedom)
            scatter = np.maximum(scatter, np.abs(residuals / freedom**0.5).max(axis=0, initial=0))
            waiting &= ~spare
    for axis, count in enumerate(counts):
        choices = _truncations(indices[indices[:, axis] < count - 1])
        misses += samples.level_misses(axis, slice(1, -1), choices)
    unchecked = fitted.part(indices[:, counts < 3].sum(axis=1) > 0)
    misses.append(_UNSEEN_CURVATURE * np.ptp(unchecked(x), axis=0)[None])
    misses.append(_in_gaps(fitted, samples, scatter)[None])
    return np.asarray(np.abs(np.concatenate(misses)).max(axis=0))


def _in_gaps(fitted: Expansion, samples: _SampleSet, scatter: Array) -> Array:
    """The error far from the samples: their scatter, times the fit's sensitivity to it.

    Where the fit extrapolates, its first omitted terms dominate, so the next two degrees are
    compared with it. Where the samples are too few for those, its own last terms stand in.
    """
    box, x, values = samples
    indices = fitted.indices
    points, z = check_points(box), box.standard(x)
    to_terms = np.linalg.pinv(orthonormal_values(box, indices, x))
    weights = to_terms @ orthonormal_values(box, indices, points)
    sensitivity = float(np.linalg.norm(weights, axis=0).max())
    gap = 1 + max(z.min(axis=0).max(), -z.max(axis=0).min())
    if sensitivity < _MOST_SENSITIVITY and gap < _WIDEST_GAP:
        return sensitivity * scatter
    degree = indices.sum(axis=1).max()
    higher = (more for more in _candidates(x) if more.sum(axis=1).max() > degree)
    others = [more for more in itertools.islice(higher, 2) if samples.condition(more) < 1e8]
    is_confirmed = bool(others) and _worst(scatter, _scales(values)) <= 50 * _ROUNDING
    if len(others) < 2 and not is_confirmed:
        others += _truncations(indices)[1:2]
    errors = [sensitivity * scatter]
    for other in others:
        errors += list(samples.fit(other)[0](points) - fitted(points))
    return np.asarray(np.abs(errors).max(axis=0))


def _truncations(indices: Array) -> list[Array]:
    """The index set, and then without its terms of the highest degree, down to the constant."""
    indices, _ = multi.distinct(np.pad(indices, [(1, 0), (0, 0)]))
    orders = indices.sum(axis=1)
    return [indices[orders <= degree] for degree in np.unique(orders)[::-1]]


def _candidates(x: Array) -> Iterator[Array]:
    """Ever larger index sets, with fewer powers of each parameter than it has sampled values."""
    caps = (levels(x) - 1).tolist()
    for degree in range(1, min(sum(caps), MAX_DEGREE) + 1):
        indices = multi.total_degree(len(caps), degree, caps)
        if len(indices) > min(len(x), _AUTOMATIC_TERMS):
            return
        yield indices


def _cross_validated(samples: _SampleSet, indices: Array) -> Fit:
    _, x, values = samples
    fitted, leverage = samples.fit(indices)
    scales = _scales(values, np.abs(fitted(x) - values).max(axis=0))
    fitted = _pruned(fitted, _ROUNDING * scales / 8)
    spare = leverage < 1 - 1e-9
    misses = [(fitted(x) - values)[spare] / (1 - leverage[spare, None, None])]
    # Where nothing is left to check against, the last terms stand in for the error.
    orders = fitted.indices.sum(axis=1)
    last = (orders == indices.sum(axis=1).max()) & ~spare.any()
    last |= ((fitted.indices == levels(x) - 1) & (fitted.indices > 1)).any(axis=1)
    for axis in range(x.shape[1]):
        misses += samples.level_misses(axis, slice(None), [fitted.indices])
    misses += [fitted.part(last & (orders > 1))(x), mirror_errors(fitted, x)[None]]
    errors = np.abs(np.concatenate(misses)).max(axis=0)
    return Fit(fitted, errors * (_worst(errors, _scales(values, errors)) > 50 * _ROUNDING))


def _scales(values: Array, misses: Array | float = np.inf) -> Array:
    """What each entry's error is compared with: its own size, unless it may be mere round-off.

    That is an entry which a fit misses by much of its size, and which is tiny beside others.
    """
    size = np.abs(values).max(axis=0)
    neighbours = np.minimum(size.max(axis=1, keepdims=True), size.max(axis=0, keepdims=True))
    least = np.maximum(1e-3 * neighbours, 1e-9 * size.max() or 1.0)
    return np.where(misses < _ERRATIC * size, size, np.maximum(size, least))


def _worst(errors: Array, scales: Array) -> float:
    return float((np.abs(errors) / scales).max())


def _pruned(fitted: Expansion, noise: Array) -> Expansion:
    """Without the coefficients that are noise: a sparse polynomial is much cheaper to prove."""
    keep = np.abs(fitted.coefficients) > noise
    keep[0] = True
    return fitted.with_coefficients(fitted.coefficients * keep).trimmed()


def _grown(fitted: Expansion, scales: Array) -> Array:
    """A sparse index set: the fit's terms and those one degree above, the most promising first."""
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
