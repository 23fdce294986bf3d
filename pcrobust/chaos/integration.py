"""The mean of a function over a box, with an error that also covers steps, tables and poles.

Two Gauss rules can agree and both be wrong. So the function is also approximated along a line in
each parameter (a `Profile`), where its mean is known well enough to tell what a rule misses. Where
Gauss rules fail, or there are too many parameters for them, randomised quasi-Monte Carlo takes
over (Owen, Annals of Statistics, 1997), on Sobol points.

*Scouts* are extra points, spread evenly, that look for narrow features. The error is an estimate,
not a proof: a feature that falls between all the points goes unseen.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from pcrobust._checks import Array
from pcrobust.chaos.laws import Law
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.quadrature import Rule, corners, gauss, gauss_counts, unit_points

_POINTS_PER_SCOUT = 64
"""A rule's points for each scout. More scouts find narrower features, and cost more."""
_SCRAMBLINGS = 8
"""Independent copies of the Sobol points. More make the error surer, and the mean less accurate."""
_STANDARD_ERRORS = 4.5
"""Student's t with seven degrees of freedom is beyond this three times in a thousand."""
_SAMPLED_POINTS = 2**14
_SAMPLING_ERROR = 1e-4
"""About what `_SAMPLED_POINTS` Sobol points reach, so a Gauss rule that does better is kept."""
_PEAK = 10
"""Sobol points are drawn towards values that are this many times the median."""
_ROUNDING = 1e-14
"""The least relative error that is reported."""

_INSIDE = 1 - 2.0**-46
"""The outermost z at which a function is called: it may be infinite on the edge and have a mean."""

_DEGREE = 16
"""Of each piece of a profile. Higher suits smooth functions, and lower closes in on a step with
fewer points."""
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE)).T
_NARROWEST = 2.0**-42
"""On a narrower piece the nodes would differ by little more than their rounding."""
_NOISE = 1e-6
"""Below this relative error, one that splitting does not lower is the function's own noise."""


class Integral(NamedTuple):
    """A mean, its absolute error, a rule that gives it, and whether the tolerance was met."""

    value: float
    error: float
    rule: Rule
    has_settled: bool


def integrate(
    function: Callable[[Array], Array],
    box: Parameters,
    most_points: int,
    tolerance: float | Callable[[int], float],
) -> Integral:
    """The mean of `function`, from points (count, parameters) to (count,), over a bounded box.

    No rule has more than `most_points` ≥ 128 points; all of them together have at most about three
    times as many. `tolerance` is relative to the mean absolute value, and may depend on the number
    of points in a rule. If a value is not finite then it is the mean, and the rule is the point
    that has it.
    """
    by_points = tolerance if callable(tolerance) else lambda _: tolerance
    integrand = _Integrand(function, box, most_points, by_points, most_points // _POINTS_PER_SCOUT)
    try:
        if not len(box):
            return Integral(float(integrand(box.mean)[0]), 0.0, gauss(box, 1), True)
        if len(box) == 1:
            return _by_pieces(integrand)
        if counts := gauss_counts(len(box), most_points):
            return _by_gauss(integrand, counts)
        # Off the centre, where a symmetric function could hide its dependence on a parameter.
        anchor = box.ppf(0.25 + unit_points(len(box), 1) / 2)[0]
        return _by_sobol(integrand, integrand.profiles(anchor, _SAMPLING_ERROR), 8)
    except _NotFiniteError as stop:
        value, point = stop.args
        return Integral(value, 0.0, Rule(point[None], np.ones(1)), not math.isnan(value))


@dataclass(frozen=True, eq=False)
class Profile:
    """Chebyshev series on the pieces between `edges`, in the distribution's standard coordinate.

    The pieces shrink where the function is rough. Each interpolates at Chebyshev points, its ends
    included, so no step hides between two pieces or beside an edge. Its error is the largest miss
    anywhere on it, not that of its mean: misses of either sign cannot cancel by luck. See Pachón,
    Platte and Trefethen, "Piecewise-smooth chebfuns", IMA Journal of Numerical Analysis, 2010.
    """

    law: Law
    edges: Array
    coefficients: Array
    error: float
    """The mean distance from the function, estimated from above."""
    calls: int

    def __call__(self, z: Array) -> Array:
        return _values(self.edges, self.coefficients, z)

    @cached_property
    def table(self) -> tuple[Array, Array, Array]:
        """Ascending nodes and weights that integrate the pieces exactly, and the values there."""
        if len(self.coefficients) == 1:
            z, weights = self.law.gauss(_DEGREE)
        else:
            z, weights = self.law.discretised(0, self.edges[1:-1].tolist())
        return z, weights, self(z)

    @property
    def mean(self) -> float:
        _, weights, values = self.table
        return float(weights @ values)

    @property
    def size(self) -> float:
        """The mean of the absolute value, or the least positive float."""
        _, weights, values = self.table
        return max(float(weights @ np.abs(values)), sys.float_info.min)

    @cached_property
    def typical(self) -> float:
        """The median of the absolute value."""
        _, weights, values = self.table
        return float(np.quantile(np.abs(values), 0.5, weights=weights, method="inverted_cdf"))

    def relative(self, error: float) -> float:
        """The error divided by `size`, or by what a rule with that error could take for `size`."""
        return error / (max(self.size - error, self.typical) or self.size)

    def miss(self, count: int) -> float:
        """How far the distribution's Gauss rule with `count` nodes is from the mean."""
        z, weights = self.law.gauss(count)
        return abs(float(weights @ self(z)) - self.mean)

    def rule(self, allowed: float) -> tuple[Array, Array]:
        """Few nodes with positive weights, whose error is `allowed` or that of the pieces."""
        each = _DEGREE // 2 + 1
        if len(self.coefficients) == 1:
            return self.law.gauss(each)
        for count in (12, 16, 24, 32):
            if self.miss(count) <= allowed:
                return self.law.gauss(count)
        z, weights, _ = self.table
        pieces = np.where(weights > 0, _piece(self.edges, z), -1)
        masks = (pieces == i for i in np.unique(pieces[pieces >= 0]))
        z, weights = np.hstack([_condensed(z[mask], weights[mask], each) for mask in masks])
        return z[weights > 0], weights[weights > 0]


class _NotFiniteError(Exception):
    """Carries a value that settles the mean, and its point."""


@dataclass(frozen=True)
class _Integrand:
    function: Callable[[Array], Array]
    box: Parameters
    most_points: int
    tolerance: Callable[[int], float]
    scouts: int

    def __call__(self, x: Array) -> Array:
        values = np.asarray(self.function(x), dtype=float)
        for i in np.flatnonzero(~np.isfinite(values)):
            raise _NotFiniteError(float(values[i]), x[i])
        return values

    def profile(
        self, anchor: Array, axis: int, most_points: int, tolerance: Callable[[int], float]
    ) -> Profile:
        """The function on the line through `anchor`, in standard coordinates, along an axis."""

        def on_line(z: Array) -> Array:
            points = np.tile(anchor, (len(z), 1))
            points[:, axis] = z
            return self(self.box.physical(points))

        law, count = self.box.laws[axis], self.scouts // len(self.box)
        scouts = np.append(law.ppf((np.arange(count) + 0.5) / count), anchor[axis])
        return _follow(on_line, law, scouts.clip(-_INSIDE, _INSIDE), most_points, tolerance)

    def profiles(self, anchor: Array, tolerance: float) -> list[Profile]:
        """One for each axis. Few are rough, as a rule, so each may spend half of what is left."""
        profiles, left = [], self.most_points
        for axis in range(len(self.box)):
            most = left // min(2, len(self.box) - axis)
            profiles.append(self.profile(anchor, axis, most, lambda _: tolerance))
            left -= profiles[-1].calls
        return profiles

    def integral(self, value: float, error: float, size: float, rule: Rule) -> Integral:
        has_settled = error <= self.tolerance(len(rule.points)) * size
        return Integral(float(value), float(error + _ROUNDING * size), rule, bool(has_settled))


def _by_pieces(integrand: _Integrand) -> Integral:
    def tolerance(points: int) -> float:
        return integrand.tolerance(points - integrand.scouts)

    profile = integrand.profile(np.zeros(1), 0, integrand.most_points, tolerance)
    allowed, rounding = tolerance(profile.calls) * profile.size, _ROUNDING * profile.size
    z, weights = profile.rule(allowed)
    rule = Rule(integrand.box.physical(z[:, None]), weights)
    return Integral(profile.mean, profile.error + rounding, rule, bool(profile.error <= allowed))


def _by_gauss(integrand: _Integrand, counts: list[int]) -> Integral:
    """Ever finer tensor rules, until they agree with each other and with the profiles."""
    value = math.inf
    profiles: list[Profile] = []
    for count in counts:
        rule = gauss(integrand.box, count)
        values = integrand(rule.points)
        before, value = value, float(rule.weights @ values)
        size = float(rule.weights @ np.abs(values))
        change, tolerance = abs(value - before), integrand.tolerance(len(values))
        # The last rule is the most expensive, so ask the profiles first whether it is of any use.
        is_in_doubt = count == counts[-2] and change > _SAMPLING_ERROR * size
        if change > tolerance * size and count < counts[-1] and not is_in_doubt:
            continue
        if not profiles:
            # Profiles need be no more accurate than the rule that they check.
            needed = max(tolerance, min(change / size, _SAMPLING_ERROR) if change else 0)
            anchor = _most_surprising(integrand, count, values)
            profiles = integrand.profiles(anchor, needed / (2 * len(integrand.box)))
        found = integrand.integral(value, max(change, size * _miss(profiles, count)), size, rule)
        if found.has_settled:
            return found
        if _miss(profiles, counts[-1]) > max(change / size, _miss(profiles, count)) / 4:
            break
    sampling_error = _SAMPLING_ERROR * max(_SAMPLED_POINTS / integrand.most_points, 1)
    if found.error <= sampling_error * size or _miss(profiles, count) * size < change / 10:
        return found
    sampled = _by_sobol(integrand, profiles, 1)
    # Each error should cover the truth. If they cannot both, trust neither.
    gap = abs(sampled.value - found.value)
    if gap > sampled.error + found.error:
        return sampled._replace(error=gap + sampled.error, has_settled=False)
    return min(found, sampled, key=lambda integral: integral.error)


def _miss(profiles: list[Profile], count: int) -> float:
    """A Gauss rule's relative error on the profiles. The next rule counts too, against luck."""
    return sum(p.relative(3 * max(p.miss(count), p.miss(count + 1)) + p.error) for p in profiles)


def _most_surprising(integrand: _Integrand, count: int, values: Array) -> Array:
    """The scout or corner that is furthest from the polynomial through a Gauss rule's values."""
    box = integrand.box
    inner = box.ppf(unit_points(len(box), max(integrand.scouts, 1)))
    z = np.vstack([inner, _INSIDE * corners(len(box), max(integrand.scouts, 8))])
    predicted, leverage = values[None], np.ones(len(z))
    for law, column in zip(box.laws, z.T, strict=True):
        nodes, weights = law.gauss(count)
        at_scouts = law.polynomials(column, count - 1).T
        lagrange = at_scouts @ law.polynomials(nodes, count - 1) * weights
        predicted = (lagrange[:, None] @ predicted.reshape(len(predicted), count, -1))[:, 0]
        # A polynomial may well be far off where the distribution has next to no weight.
        leverage *= np.linalg.norm(at_scouts, axis=1)
    return np.asarray(z[np.argmax(np.abs(integrand(box.physical(z)) - predicted[:, 0]) / leverage)])


def _by_sobol(integrand: _Integrand, profiles: list[Profile], first_divisor: int) -> Integral:
    """Independent scramblings of ever more points, whose spread gives the error.

    The first rule has the most points that are allowed, divided by `first_divisor`.
    """
    box = integrand.box
    most = 1 << (integrand.most_points // _SCRAMBLINGS).bit_length() - 1
    units = np.stack([unit_points(len(box), most, seed) for seed in range(_SCRAMBLINGS)], axis=1)
    levels, stretch, unresolved = units.copy(), np.ones(units.shape[:2]), 0.0
    for axis, profile in enumerate(profiles):
        if np.abs(profile.table[2]).max() > _PEAK * profile.typical > 0:
            levels[..., axis], factor = _towards_peaks(profile, units[..., axis])
            stretch *= factor
            unresolved += profile.relative(profile.error)
    x, values, count = np.zeros((0, len(box))), np.zeros(0), max(most // first_divisor, 16)
    while True:
        more = box.physical(box.ppf(levels[:count].reshape(-1, len(box))[len(x) :]))
        x, values = np.vstack([x, more]), np.concatenate([values, integrand(more)])
        weights = (stretch[:count] / stretch[:count].sum(axis=0)).ravel() / _SCRAMBLINGS
        value, size = weights @ values, weights @ np.abs(values)
        terms = weights * (values - value)
        spread = terms.reshape(count, -1).sum(axis=0).std(ddof=1) * math.sqrt(_SCRAMBLINGS)
        error = _STANDARD_ERRORS * spread + _one_point(units[:count], terms) + unresolved * size
        found = integrand.integral(value, error, size, Rule(x, weights))
        if found.has_settled or count == most:
            return found
        count *= 2


def _one_point(units: Array, terms: Array) -> float:
    """The most that one point adds to the mean. All scramblings can miss a sliver of that size.

    An affine function of the points is taken off first, since it has no steps.
    """
    affine = np.column_stack([np.ones(len(terms)), units.reshape(len(terms), -1)])
    return 2 * float(np.abs(terms - affine @ np.linalg.lstsq(affine, terms)[0]).max())


def _towards_peaks(profile: Profile, units: Array) -> tuple[Array, Array]:
    """Importance sampling: levels whose density is half uniform and half |profile|, and weights."""
    _, weights, values = profile.table
    density = (1 + np.abs(values) / profile.size) / 2
    drawn, true = (np.append(0, np.cumsum(w)) for w in (weights * density, weights))
    return np.interp(units, drawn, true), 1 / density[np.searchsorted(drawn[1:-1], units)]


def _follow(
    function: Callable[[Array], Array],
    law: Law,
    scouts: Array,
    most_points: int,
    tolerance: Callable[[int], float],
) -> Profile:
    """Split pieces until the error is `tolerance(points so far)` of the mean absolute value.

    The pieces must also agree with the function at the `scouts`, and at every discarded node, so a
    narrow feature that was seen once is not lost again.
    """
    edges = np.array([-_INSIDE, _INSIDE])
    z = np.concatenate([_INSIDE * _NODES, scouts])
    seen = function(z)
    values, before = seen[None, : len(_NODES)], np.inf
    while True:
        coefficients = values @ _TO_COEFFICIENTS
        misses = 2 * np.abs(coefficients[:, -3:]).sum(axis=1)
        np.maximum.at(misses, _piece(edges, z), np.abs(seen - _values(edges, coefficients, z)))
        masses = np.diff(law.cdf(edges[1:-1]), prepend=0, append=1)
        errors, size = masses * misses, masses @ np.median(np.abs(values), axis=1)
        error = float(errors.sum())
        errors[np.diff(edges) < _NARROWEST] = 0
        worst = np.argsort(-errors)[: max(most_points - len(z), 0) // (2 * len(_NODES))]
        worst = np.sort(worst[errors[worst] > errors.max() / 8])
        is_noise = 0.8 * before < error < _NOISE * size
        if error <= tolerance(len(z)) * size or is_noise or not len(worst):
            return Profile(law, edges, coefficients, error, len(z))
        cuts = edges[worst] + np.diff(edges)[worst] * _cut(values[worst], coefficients[worst])
        edges, values = np.insert(edges, worst + 1, cuts), np.insert(values, worst, 0, axis=0)
        new = (worst + np.arange(len(worst)) + [[0], [1]]).ravel()
        nodes = (edges[new, None] + np.diff(edges)[new, None] * (1 + _NODES) / 2).ravel()
        found = function(nodes)
        values[new] = found.reshape(len(new), -1)
        z, seen, before = np.concatenate([z, nodes]), np.concatenate([seen, found]), error


def _cut(values: Array, coefficients: Array) -> Array:
    """Where to split each piece: near an end at which it is nearly singular, or else in half."""
    sizes = np.abs(coefficients[:, 1:])
    is_unresolved = sizes[:, -3:].sum(axis=1) > sizes.max(axis=1) / 100
    steepest = np.abs(np.diff(values, axis=1)).argmax(axis=1)
    at_an_end = np.select([steepest <= 1, steepest >= _DEGREE - 2], [1 / 8, 7 / 8], 1 / 2)
    return np.where(is_unresolved, at_an_end, 1 / 2)


def _piece(edges: Array, z: Array) -> Array:
    return np.asarray(np.searchsorted(edges[1:-1], z))


def _values(edges: Array, coefficients: Array, z: Array) -> Array:
    i = _piece(edges, z)
    local = 2 * (z - edges[i]) / np.diff(edges)[i] - 1
    return np.asarray(chebyshev.chebval(local, coefficients[i].T, tensor=False))


def _condensed(z: Array, weights: Array, count: int) -> Array:
    """The nodes and weights of a discrete distribution's Gauss rule (Golub and Welsch, 1969)."""
    if len(z) <= count or z[0] == z[-1]:
        return np.array([z, weights])
    local = 2 * (z - z[0]) / np.ptp(z) - 1
    basis = np.linalg.qr(np.sqrt(weights)[:, None] * chebyshev.chebvander(local, count - 1)).Q
    nodes, vectors = np.linalg.eigh(basis.T @ (local[:, None] * basis))
    return np.array([z[0] + np.ptp(z) * (1 + nodes) / 2, weights.sum() * vectors[0] ** 2])
