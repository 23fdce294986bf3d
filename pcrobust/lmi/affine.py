"""Matrices that are affine in some unknowns, as arrays: at some points, or as polynomials."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.errors import InputError

OVERFLOW = "the coefficients overflow; change the units"
_ROUNDING = 1e-14
"""A coefficient this small, beside the terms that were added to make it, is taken for zero."""
_TOO_LARGE = "Lower the degrees or the sizes of the variables."


@dataclass(frozen=True, eq=False)
class Affine:
    """Σₖ xₖ(Nₖ + Eₖ)/d, with |Eₖ| ≤ radius[k] entry by entry. The unknown x₀ is 1."""

    coefficients: Array
    """Of the Nₖ, shaped (terms, unknowns, rows, columns)."""
    exponents: Array | None
    """Of the standard coordinates, for each term. Without them, the terms are values at points."""
    unknowns: Array
    """The model's number for each unknown, in rising order from 0."""
    sizes: Array
    """(unknowns, rows, columns): how large each entry was before anything cancelled in it."""
    radius: Array
    denominator: Any = 1
    """A polynomial of FLINT's that is positive on the domain, or the number 1."""
    term_sizes: Array | None = None
    """Like `sizes`, but for each term by itself."""

    @classmethod
    def known(cls, stack: Array, exponents: Array | None, radius: Array | float = 0.0) -> "Affine":
        """Without unknowns."""
        sizes = np.abs(stack[:, None])
        sizes = sizes.max(axis=0) if exponents is None else sizes.sum(axis=0)
        return cls(
            stack[:, None], exponents, np.zeros(1, int), sizes, np.zeros(sizes.shape) + radius
        )

    def map(self, function: Callable[[Array], Array]) -> "Affine":
        """Rearrange or add up entries, by a linear function of the last two axes."""
        coefficients, sizes, radius = map(function, (self.coefficients, self.sizes, self.radius))
        return replace(self, coefficients=coefficients, sizes=sizes, radius=radius)

    def terms(self) -> tuple[Array, Array, Array]:
        """Of the constant and the terms that do not vanish: exponents, coefficients and sizes.

        Without `term_sizes`, the sizes are a stack of one.
        """
        if not np.isfinite(self.sizes).all():
            raise InputError(OVERFLOW)
        sizes = self.sizes[None] if self.term_sizes is None else self.term_sizes
        coefficients, exponents = (
            without_noise(self.coefficients, sizes),
            cast(Array, self.exponents),
        )
        is_kept = coefficients.any(axis=(1, 2, 3)) | ~exponents.any(axis=1)
        return (
            exponents[is_kept],
            coefficients[is_kept],
            sizes[is_kept] if len(sizes) > 1 else sizes,
        )


def without_noise(coefficients: Array, sizes: Array) -> Array:
    """Rounding errors become zeros. Scaled up, they would pass for a stability margin."""
    return np.where(np.abs(coefficients) > _ROUNDING * sizes, coefficients, 0.0)


def combined(parts: Sequence[Affine], join: Callable[[list[Array]], Array]) -> Affine:
    """Add or arrange: `join` gets the parts' arrays on common terms and unknowns."""
    unknowns = np.unique(np.concatenate([part.unknowns for part in parts]))
    exponents, count = None, max(len(part.coefficients) for part in parts)
    rows = [np.arange(count)] * len(parts)
    if parts[0].exponents is not None:
        own = [cast(Array, part.exponents) for part in parts]
        exponents, position = multi.distinct(np.vstack(own))
        rows, count = np.split(position, np.cumsum(list(map(len, own)))[:-1]), len(exponents)
    _require_memory(count, len(unknowns), sum(part.sizes[0].size for part in parts))
    coefficients, bounds = [], []
    for part, terms in zip(parts, rows, strict=True):
        places, shape = np.searchsorted(unknowns, part.unknowns), part.sizes.shape[1:]
        coefficients.append(np.zeros((count, len(unknowns), *shape)))
        coefficients[-1][np.ix_(terms, places)] = part.coefficients
        bounds.append(np.zeros((2, len(unknowns), *shape)))
        bounds[-1][:, places] = part.sizes, part.radius
    sizes, radius = join(bounds)
    return Affine(join(coefficients), exponents, unknowns, sizes, radius, parts[0].denominator)


def product(left: Affine, right: Affine, times: Callable[[Array, Array], Array]) -> Affine:
    """A bilinear product, where only one factor has unknowns."""
    a, b = left.coefficients, right.coefficients
    sizes = times(left.sizes, right.sizes)
    radius = np.zeros(sizes.shape)
    if left.radius.any() or right.radius.any():
        radius = times(left.radius, np.abs(b).sum(axis=0) + right.radius)
        radius += times(np.abs(a).sum(axis=0), right.radius)
    if left.exponents is None or right.exponents is None:
        _require_memory(max(len(a), len(b)), len(sizes), sizes[0].size)
        exponents, total = None, times(a, b)
    else:
        exponents, position = multi.sums(left.exponents, right.exponents)
        _require_memory(len(exponents), len(sizes), sizes[0].size)
        total = np.zeros((len(exponents), *sizes.shape))
        if len(a) <= len(b):
            for term, rows in zip(a, position, strict=True):
                total[rows] += times(term[None], b)
        else:
            for term, rows in zip(b, position.T, strict=True):
                total[rows] += times(a, term[None])
    unknowns = max(left.unknowns, right.unknowns, key=len)
    return Affine(total, exponents, unknowns, sizes, radius, left.denominator * right.denominator)


def times_matrices(a: Array, b: Array) -> Array:
    """a @ b. As one product where it can be, which is far faster than many small ones."""
    return np.asarray(np.einsum("...ij,...jk->...ik", a, b, optimize=True))


def _require_memory(terms: int, unknowns: int, entries: int) -> None:
    what = f"an expression with {terms:,} terms and {unknowns - 1:,} unknowns"
    _checks.require_memory(3.0 * terms * unknowns * entries, what, _TOO_LARGE)
