"""A system on some boxes at once, in floating point."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.polynomial import Polynomial


@dataclass(frozen=True, eq=False)
class Batch:
    """[A B; C D] = left·(F + E)·right/d with |E| ≤ R, in each box's own coordinates w in [−1, 1]ᵈ.

    Coefficients are shaped (terms, boxes, ·, ·). `left` is None unless the coordinates mix states.
    """

    F: Polynomial
    d: Polynomial
    R: Array
    loses_digits: Array
    """On which boxes F or d is the small difference of large terms."""
    right: Array
    left: Array | None = None

    def __len__(self) -> int:
        return len(self.R)

    @cached_property
    def N(self) -> Polynomial:
        """left·F·right."""
        N = self.F.map(lambda c: c @ self.right)
        return _without_zeros(N if self.left is None else N.map(lambda c: self.left @ c))

    def select(self, boxes: Array) -> "Batch":
        F, d = (part.map(lambda c: c[:, boxes]) for part in (self.F, self.d))
        return replace(self, F=F, d=d, R=self.R[boxes], loses_digits=self.loses_digits[boxes])

    def block(self, rows: slice, columns: slice) -> "Batch":
        return replace(
            self,
            F=self.F.map(lambda c: c[:, :, rows]),
            R=self.R[:, rows],
            right=self.right[:, columns],
            left=None if self.left is None else self.left[rows, rows],
        )

    def centres(self) -> "Batch":
        """Each box's centre alone, with the radius of the whole box."""
        F, d = (Polynomial(M.exponents[:1], M.coefficients[:1]) for M in (self.F, self.d))
        return replace(self, F=F, d=d)

    def halved(self) -> "Batch":
        """The boxes of half the width about the same centres."""
        shrink = (0.5 ** M.exponents.sum(axis=1)[:, None, None, None] for M in (self.F, self.d))
        F, d = (Polynomial(M.exponents, M.coefficients * next(shrink)) for M in (self.F, self.d))
        return replace(self, F=F, d=d)

    def truncated(self, is_kept: Array) -> "Batch":
        """With the terms that each box does not keep, (terms, boxes), moved to its radius."""
        is_kept = is_kept[:, :, None, None]
        dropped = np.abs(self.F.coefficients * ~is_kept).sum(axis=0)
        return replace(
            self, F=_without_zeros(self.F.map(lambda c: c * is_kept)), R=self.R + dropped
        )

    @np.errstate(all="ignore")
    def __call__(self, w: Array) -> Array:
        """N/d at the same points of each box, shaped (points, boxes, ·, ·)."""
        return np.asarray(self.N(w) / self.d(w))


def _without_zeros(M: Polynomial) -> Polynomial:
    used = M.coefficients.any(axis=(1, 2, 3)) | ~M.exponents.any(axis=1)
    return Polynomial(M.exponents[used], M.coefficients[used])
