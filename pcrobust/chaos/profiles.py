"""A function of one parameter, approximated by polynomial pieces that shrink where it is rough.

Each piece interpolates at Chebyshev points, its ends included, so no step hides between two pieces
or beside an edge. Its error is the largest miss anywhere on it, not that of its mean: misses of
either sign cannot cancel by luck. See Pachón, Platte and Trefethen, "Piecewise-smooth chebfuns",
IMA Journal of Numerical Analysis, 2010.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from pcrobust._checks import Array
from pcrobust.chaos.laws import Law

INSIDE = 1 - 2.0**-46
"""The outermost z at which a function is called: it may be infinite on the edge and have a mean."""

_DEGREE = 16
"""Of each piece. Higher suits smooth functions, and lower closes in on a step with fewer points."""
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE)).T
_NARROWEST = 2.0**-42
"""On a narrower piece the nodes would differ by little more than their rounding."""
_NOISE = 1e-6
"""Below this relative error, one that splitting does not lower is the function's own noise."""


@dataclass(frozen=True, eq=False)
class Profile:
    """Chebyshev series on the pieces between `edges`, in the distribution's standard coordinate."""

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


def follow(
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
    edges = np.array([-INSIDE, INSIDE])
    z = np.concatenate([INSIDE * _NODES, scouts])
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
