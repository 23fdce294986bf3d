"""The range of a series on its box, from Bernstein coefficients where those are affordable.

A polynomial lies between the least and the greatest of them (Cargo and Shisha, J. Res. Nat. Bur.
Standards, 1966). At a corner of the box, a coefficient is the polynomial's own value.
"""

import functools
import math

import numpy as np
from flint import fmpz_poly

from pcrobust.verifier.numbers import Floats, Mask
from pcrobust.verifier.series import ROUNDING, Degrees, Series, above

_MOST_NUMBERS = 2**21
"""In the matrix from a series' coefficients to Bernstein's."""
_HIGHEST_DEGREE = 128


def extent(row: Series, lower: float, upper: float) -> tuple[Floats, Floats]:
    """Bounds below and above each entry. They are tightened where they come near these limits."""
    c, radius = row.coefficients[:, 0], row.radius[0]
    reach = above(np.abs(c[1:]).sum(axis=0) + radius + ROUNDING * np.abs(c[0]))
    least, most = c[0] - reach, c[0] + reach
    curved = np.abs(c[row.terms.degrees.sum(axis=1) > 1]).sum(axis=0)
    [near] = np.nonzero((np.minimum(upper - most, least - lower) < curved) & (curved > 0))
    if len(near):
        table, is_kept, sizes = _to_bernstein(row.terms)
        kept, rest = c[is_kept][:, near], np.abs(c[~is_kept][:, near]).sum(axis=0)
        rounding = (len(kept) + 2 * row.terms.degrees.shape[1] + 2) * ROUNDING
        error = above(radius[near] + rest + rounding * (sizes @ np.abs(kept)))
        for i, own, off in zip(near, kept.T, error, strict=True):
            values = table @ own
            least[i], most[i] = max(least[i], values.min() - off), min(most[i], values.max() + off)
    return least, most


@functools.lru_cache(maxsize=16)
def _to_bernstein(terms: Degrees) -> tuple[Floats, Mask, Floats]:
    """The matrix, the terms that it takes, and the size of each of its columns."""
    used = terms.degrees.any(axis=0)
    affordable = (_MOST_NUMBERS / len(terms.degrees)) ** (1 / used.sum())
    degree = max(min(int(affordable) - 1, 8 * terms.order, _HIGHEST_DEGREE), 0)
    is_kept = np.asarray((terms.degrees <= degree).all(axis=1))
    table = np.ones((1, is_kept.sum()))
    for own in terms.degrees[is_kept].T[used]:
        factors = np.array([_chebyshev(k, degree) for k in own.tolist()]).T
        table = (table[:, None] * factors).reshape(-1, len(own))
    return table, is_kept, np.abs(table).max(axis=0)


@functools.cache
def _chebyshev(k: int, degree: int) -> list[float]:
    """The Bernstein coefficients of Tₖ on [−1, 1], each rounded once."""
    total = fmpz_poly([(-1) ** (k - i) * math.comb(2 * k, 2 * i) for i in range(k + 1)])
    total *= fmpz_poly([1, 1]) ** (degree - k)
    return [int(total[i]) / math.comb(degree, i) for i in range(degree + 1)]
