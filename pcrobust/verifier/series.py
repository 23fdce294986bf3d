"""Chebyshev models: matrices as series on [−1, 1]ᵈ with a proved remainder, and their arithmetic.

Coefficients are floats. Each operation adds to the radius what it truncates and a bound on what
it rounds. An entry that is zero by structure stays exactly zero, with no radius.
See Brisebarre and Joldeş (ISSAC 2010), and for the rounding of sums Higham, Accuracy and Stability
of Numerical Algorithms (2002), chapter 3.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pcrobust.verifier.numbers import Floats, Indices, Monomials, distinct

ROUNDING = 2.0**-52
"""Twice the largest relative error of one operation."""
TINY = 2.0**-400
"""No bound lies between zero and this, so a product of two cannot underflow."""
_INFLATION = 1 + 2.0**-28
"""Covers the rounding of a bound itself, which has no cancellation and under 2²⁴ terms."""
_PRODUCT_WORK = 50_000
"""Up to this many numbers, terms beyond the order are formed, which is tighter than a bound."""
_MANY_ENTRIES = 8
"""From so many on, a scalar's product with them is several times faster as a dense one."""


def above(bound: Floats) -> Floats:
    """At least the true value of sums and products of non-negative numbers, computed in floats."""
    return np.asarray(bound * _INFLATION + TINY * (bound > 0))


@dataclass(frozen=True, eq=False)
class Degrees:
    """Distinct rows of degrees, zeros first, for a series that is cut at total degree `order`."""

    degrees: Indices
    order: int

    @staticmethod
    def of(degrees: Indices, order: int) -> "Degrees":
        """Equal sets are one object, so that the tables for their sums and products are reused."""
        return _interned(degrees.astype(np.int64).tobytes(), degrees.shape, order)


@functools.lru_cache(maxsize=4096)
def _interned(degrees: bytes, shape: tuple[int, int], order: int) -> Degrees:
    return Degrees(np.frombuffer(degrees, dtype=np.int64).reshape(shape), order)


@functools.lru_cache(maxsize=4096)
def _union(*sets: Degrees) -> tuple[Degrees, list[Indices]]:
    degrees, position = distinct(np.vstack([terms.degrees for terms in sets]))
    starts = np.cumsum([len(terms.degrees) for terms in sets])[:-1]
    return Degrees.of(degrees, sets[0].order), np.split(position, starts)


class _Sums:
    """A sparse matrix, from its entries. Each of its rows has one at least."""

    def __init__(self, rows: Indices, columns: Indices, weights: Floats) -> None:
        order = np.argsort(rows, kind="stable")
        lengths = np.bincount(rows)
        self._starts = lengths.cumsum() - lengths
        self._rows, self._columns, self._weights = rows[order], columns[order], weights[order]
        self.longest = int(lengths.max())
        self._dense = None
        if len(lengths) * (columns.max() + 1) <= min(40 * len(rows), 2**16):
            self._dense = np.zeros((len(lengths), columns.max() + 1))
            np.add.at(self._dense, (rows, columns), weights)

    def __call__(self, stack: Floats) -> Floats:
        """The matrix times a stack, along its first axis."""
        flat = stack.reshape(len(stack), -1)
        if self._dense is not None:
            sums = self._dense @ flat
        else:
            terms = np.ascontiguousarray(flat.T).take(self._columns, axis=1)
            terms *= self._weights
            sums = np.add.reduceat(terms, self._starts, axis=1).T
        return sums.reshape(len(sums), *stack.shape[1:])

    def of_multiples(self, factors: Floats, chosen: Indices, stack: Floats) -> Floats:
        """The matrix times factors · stack[chosen], as one dense product. It has the same terms."""
        places = self._rows * len(stack) + chosen[self._columns]
        size = len(self._starts) * len(stack)
        matrix = np.bincount(places, self._weights * factors[self._columns], size)
        return np.tensordot(matrix.reshape(-1, len(stack)), stack, axes=1)


class _Table(NamedTuple):
    """Term k of a product is Σₚ weights[k, p] · a[left[p]] · b[right[p]].

    The rows of `weights` beyond `terms` exceed the order. The pairs that are not formed at all are
    bounded by Σ_g (groups[g] · |a|)(partners[g] · |b|).
    """

    terms: Degrees
    left: Indices
    right: Indices
    weights: _Sums
    groups: Floats
    partners: Floats


@functools.lru_cache(maxsize=512)
def _table(a: Degrees, b: Degrees, most_pairs: int) -> _Table:
    of_a, of_b = a.degrees.sum(axis=1), b.degrees.sum(axis=1)
    totals = of_a[:, None] + of_b
    limit = max(a.order, int(np.sum(np.bincount(totals.ravel()).cumsum() <= most_pairs)) - 1)
    left, right = np.nonzero(totals <= limit)
    # On each axis, Tᵢ·Tⱼ = (Tᵢ₊ⱼ + T|ᵢ₋ⱼ|) / 2.
    pair, weight = np.arange(len(left)), np.ones(len(left))
    degrees = a.degrees[left] + b.degrees[right]
    for axis in range(degrees.shape[1]):
        shared = np.minimum(a.degrees[left[pair], axis], b.degrees[right[pair], axis])
        split = shared > 0
        weight[split] /= 2
        lower = degrees[split]
        lower[:, axis] -= 2 * shared[split]
        degrees = np.vstack([degrees, lower])
        pair, weight = np.append(pair, pair[split]), np.append(weight, weight[split])
    degrees, row = distinct(degrees)
    is_cut = degrees.sum(axis=1) > a.order
    row = np.argsort(np.argsort(is_cut, kind="stable"))[row]
    skipping = np.unique(of_a[of_a + of_b.max() > limit])[:, None]
    return _Table(
        Degrees.of(degrees[~is_cut], a.order),
        left,
        right,
        _Sums(row, pair, weight),
        (of_a == skipping).astype(float),
        (of_b + skipping > limit).astype(float),
    )


class Series:
    """|M(w) − Σᵢ coefficients[i] · Tᵢ(w)| ≤ radius for w in [−1, 1]ᵈ, entry by entry.

    Tᵢ is the product of the Chebyshev polynomials of degrees terms.degrees[i], so |Tᵢ| ≤ 1.
    """

    __slots__ = ("coefficients", "norm", "radius", "terms")

    def __init__(self, terms: Degrees, coefficients: Floats, radius: Floats) -> None:
        self.terms, self.coefficients, self.radius = terms, coefficients, radius
        self.norm = above(np.abs(coefficients).sum(axis=0))

    @property
    def size(self) -> Floats:
        """A bound on |M|."""
        return above(self.norm + self.radius)

    @property
    def is_finite(self) -> bool:
        """Whether it is small enough that no product of two such can overflow."""
        return bool((self.norm + self.radius).sum() < 1 / TINY)

    def constant(self, number: ArrayLike, radius: Floats | float = 0.0) -> "Series":
        """A constant on the same box."""
        value = np.array(number, dtype=float, ndmin=2)
        return Series(
            _constant_term(self.terms), value[None], above(radius + np.zeros(value.shape))
        )

    def widened(self, radius: Floats | float) -> "Series":
        return Series(self.terms, self.coefficients, above(self.radius + radius))

    def without_radius(self) -> "Series":
        return Series(self.terms, self.coefficients, np.zeros(self.radius.shape))

    def __neg__(self) -> "Series":
        return Series(self.terms, -self.coefficients, self.radius)

    def __add__(self, other: "Series") -> "Series":
        return weighted_sum([1.0, 1.0], [self, other])

    def __sub__(self, other: "Series") -> "Series":
        return weighted_sum([1.0, -1.0], [self, other])

    def __mul__(self, other: "Series") -> "Series":
        return self._product(other, np.multiply, 1)

    def __matmul__(self, other: "Series") -> "Series":
        return self._product(other, np.matmul, self.radius.shape[1])

    def _product(
        self, other: "Series", times: Callable[[Floats, Floats], Floats], inner: int
    ) -> "Series":
        a, b = self.coefficients, other.coefficients
        magnitude = times(self.norm, other.norm)
        radius = times(self.norm + self.radius, other.radius) + times(self.radius, other.norm)
        if len(a) == 1 or len(b) == 1:
            radius += (inner + 1) * ROUNDING * magnitude
            return Series(other.terms if len(a) == 1 else self.terms, times(a, b), above(radius))
        entries = max(magnitude.size, self.radius.size, other.radius.size)
        table = _table(self.terms, other.terms, _PRODUCT_WORK // entries)
        if times is np.multiply and a[0].size == 1 and b[0].size >= _MANY_ENTRIES:
            product = table.weights.of_multiples(a.ravel()[table.left], table.right, b)
        else:
            product = table.weights(times(a[table.left], b[table.right]))
        kept = len(table.terms.degrees)
        radius += np.abs(product[kept:]).sum(axis=0)
        if len(table.groups):
            skipped = np.tensordot(table.groups, np.abs(a), axes=1)
            radius += times(skipped, np.tensordot(table.partners, np.abs(b), axes=1)).sum(axis=0)
        radius += (inner + table.weights.longest + 1) * ROUNDING * magnitude
        return Series(table.terms, product[:kept], above(radius))

    def take(self, positions: Indices) -> "Series":
        """The entries at `positions`, which count row by row."""
        coefficients = self.coefficients.reshape(len(self.coefficients), -1)[:, positions]
        used = np.asarray(coefficients.any(axis=(1, 2)))
        used[0] = True
        terms = Degrees.of(self.terms.degrees[used], self.terms.order)
        return Series(terms, coefficients[used], self.radius.ravel()[positions])

    def with_order(self, order: int) -> "Series":
        """The same matrices, as a series that is cut at another order."""
        kept = self.terms.degrees.sum(axis=1) <= order
        radius = above(self.radius + np.abs(self.coefficients[~kept]).sum(axis=0))
        return Series(Degrees.of(self.terms.degrees[kept], order), self.coefficients[kept], radius)

    def in_powers(self) -> tuple[Monomials, Floats]:
        """The polynomial in powers of w, and the radius about it."""
        used = self.take(np.arange(self.radius.size).reshape(self.radius.shape))
        exponents, weights, growth = _to_powers(used.terms)
        magnitude = np.tensordot(growth, np.abs(used.coefficients), axes=1)
        radius = self.radius + (len(growth) + 1) * ROUNDING * above(magnitude)
        return Monomials(exponents, weights(used.coefficients)), above(radius)


@functools.lru_cache(maxsize=256)
def _constant_term(terms: Degrees) -> Degrees:
    return Degrees.of(terms.degrees[:1], terms.order)


@functools.lru_cache(maxsize=64)
def _to_powers(terms: Degrees) -> tuple[Indices, _Sums, Floats]:
    """Exponents, the integers that expand each term in them, and each term's sum of their sizes."""
    rows = np.eye(terms.order + 1)
    for k in range(2, terms.order + 1):
        rows[k] = 2 * np.roll(rows[k - 1], 1) - rows[k - 2]
    source, exponents = np.arange(len(terms.degrees)), terms.degrees
    weights = np.ones(len(source))
    for axis in range(exponents.shape[1]):
        expansions = rows[exponents[:, axis]]
        term, power = np.nonzero(expansions)
        source, exponents = source[term], exponents[term]
        exponents[:, axis] = power
        weights = weights[term] * expansions[term, power]
    exponents, row = distinct(exponents)
    return (
        exponents,
        _Sums(row, source, weights),
        np.bincount(source, np.abs(weights)).astype(float),
    )


def weighted_sum(weights: Sequence[float], parts: Sequence[Series]) -> Series:
    """Σₖ weights[k] · parts[k], where a scalar is added to every entry."""
    terms, positions = _union(*(part.terms for part in parts))
    shape = max((part.radius.shape for part in parts), key=lambda shape: shape != (1, 1))
    total, radius = np.zeros((len(terms.degrees), *shape)), np.zeros(shape)
    rounding = len(parts) * ROUNDING
    for weight, part, rows in zip(weights, parts, positions, strict=True):
        total[rows] += weight * part.coefficients
        radius += max(abs(weight), TINY) * (part.radius + rounding * part.norm)
    return Series(terms, total, above(radius))


def assembled(
    shape: tuple[int, int], corners: Sequence[tuple[int, int]], parts: Sequence[Series]
) -> Series:
    """Zeros, but for the parts, each with its top left corner at one of `corners`."""
    terms, positions = _union(*(part.terms for part in parts))
    total, radius = np.zeros((len(terms.degrees), *shape)), np.zeros(shape)
    for (top, left), part, rows in zip(corners, parts, positions, strict=True):
        height, width = part.radius.shape
        total[rows, top : top + height, left : left + width] = part.coefficients
        radius[top : top + height, left : left + width] = part.radius
    return Series(terms, total, radius)
