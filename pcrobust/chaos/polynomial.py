"""Arrays that are polynomial on the box [−1, 1]ᵈ, in powers of z, and their Bernstein form.

A polynomial's values on the box are convex combinations of its Bernstein coefficients. So a
matrix polynomial is positive definite on the whole box if every one of those is.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.special

from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.chaos.expansion import combine
from pcrobust.verifier.numbers import Monomials


def powers(exponents: Array, z: Array) -> Array:
    """zᵉ for each exponent e, shaped (points, terms)."""
    values = np.ones((len(z), len(exponents)))
    for degrees, column in zip(exponents.T, z.T, strict=True):
        values *= (column[:, None] ** np.arange(degrees.max() + 1))[:, degrees]
    return values


@functools.cache
def _to_bernstein(degree: int) -> Array:
    """Column k holds the Bernstein coefficients of zᵏ on [−1, 1]. No entry exceeds 1 in size."""

    def entry(i: int, k: int) -> float:
        ways = (math.comb(i, k - j) * math.comb(degree - i, j) * (-1) ** j for j in range(k + 1))
        return sum(ways) / math.comb(degree, k)

    return np.array([[entry(i, k) for k in range(degree + 1)] for i in range(degree + 1)])


@dataclass(frozen=True, eq=False)
class Polynomial(Monomials):
    """M(z) = Σᵢ coefficients[i] · z^exponents[i], with the arithmetic that searches need."""

    exponents: Array
    coefficients: Array

    @classmethod
    def of(cls, terms: Monomials) -> "Polynomial":
        return cls(terms.exponents, terms.coefficients)

    @property
    def degrees(self) -> Array:
        return np.asarray(self.exponents.max(axis=0))

    def __call__(self, z: Array) -> Array:
        """Values at points, stacked on the first axis."""
        return combine(powers(self.exponents, z), self.coefficients)

    def map(self, function: Callable[[Array], Array]) -> "Polynomial":
        """Apply a linear function to the stacked coefficients."""
        return Polynomial(self.exponents, function(self.coefficients))

    def __add__(self, other: "Polynomial") -> "Polynomial":
        exponents, position = multi.distinct(np.vstack([self.exponents, other.exponents]))
        shape = np.broadcast_shapes(self.coefficients.shape[1:], other.coefficients.shape[1:])
        total = np.zeros((len(exponents), *shape), dtype=self.coefficients.dtype)
        total[position[: len(self.exponents)]] = self.coefficients
        total[position[len(self.exponents) :]] += other.coefficients
        return Polynomial(exponents, total)

    def product(
        self, other: "Polynomial", multiply: Callable[[Array, Array], Array]
    ) -> "Polynomial":
        """The polynomial multiply(self(z), other(z)), for a bilinear map that broadcasts."""
        exponents, position = multi.sums(self.exponents, other.exponents)
        shape = multiply(self.coefficients[0], other.coefficients[0]).shape
        total = np.zeros((len(exponents), *shape))
        for coefficient, rows in zip(self.coefficients, position, strict=True):
            total[rows] += multiply(coefficient, other.coefficients)
        return Polynomial(exponents, total)

    def on_boxes(self, centres: Array, radii: Array) -> "Polynomial":
        """M(centre + radius · w) as a polynomial in w. Boxes become the coefficients' axis 1."""
        source, lower = multi.below(self.exponents)
        upper = self.exponents[source]
        weights = powers(upper - lower, centres) * powers(lower, radii)
        weights *= scipy.special.binom(upper, lower).round().prod(axis=1)
        exponents, position = multi.distinct(lower)
        matrix = np.zeros((len(exponents), len(centres), len(self.exponents)))
        matrix[position, :, source] = weights.T
        return Polynomial(exponents, np.tensordot(matrix, self.coefficients, axes=1))

    def bernstein(self, degrees: Array) -> Array:
        """The Bernstein coefficients of at least the polynomial's degrees, stacked on axis 0."""
        shape = self.coefficients.shape[1:]
        sizes = (degrees + 1).tolist()
        dense = np.zeros((math.prod(sizes), math.prod(shape)))
        strides = np.array([math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))], dtype=int)
        dense[self.exponents @ strides] = self.coefficients.reshape(len(self.exponents), -1)
        for axis, size in enumerate(sizes):
            if size > 1:
                dense = _to_bernstein(size - 1) @ dense.reshape(math.prod(sizes[:axis]), size, -1)
        return dense.reshape(-1, *shape)
