"""A system on some boxes at once, in floating point."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.polynomial import Polynomial


@dataclass(frozen=True, eq=False)
class Local:
    """left·(F + E)·right/d with |E| ≤ R. Coefficients are shaped (terms, boxes, ·, ·).

    `rounding` times `F_far` and `d_far` bounds the rounding errors of F and d. `left` is None
    unless the coordinates mix the states.
    """

    F: Polynomial
    d: Polynomial
    R: Array
    F_far: Array
    d_far: Array
    rounding: float
    right: Array
    left: Array | None = None

    def __len__(self) -> int:
        return len(self.R)

    @cached_property
    def N(self) -> Polynomial:
        """left·F·right."""
        N = self.F.map(lambda c: c @ self.right)
        return _without_zeros(N if self.left is None else N.map(lambda c: self.left @ c))

    def reach(self, sizes: Array) -> Array:
        """A bound on the entries of left·X·right, from one on those of X."""
        sizes = sizes @ np.abs(self.right)
        return sizes if self.left is None else np.abs(self.left) @ sizes

    def select(self, boxes: Array) -> "Local":
        F, d = (part.map(lambda c: c[:, boxes]) for part in (self.F, self.d))
        R, F_far, d_far = self.R[boxes], self.F_far[boxes], self.d_far[boxes]
        return replace(self, F=F, d=d, R=R, F_far=F_far, d_far=d_far)

    def block(self, rows: slice, columns: slice) -> "Local":
        return replace(
            self,
            F=self.F.map(lambda c: c[:, :, rows]),
            R=self.R[:, rows],
            F_far=self.F_far[:, rows],
            right=self.right[:, columns],
            left=None if self.left is None else self.left[rows, rows],
        )

    def centres(self) -> "Local":
        """Each box's centre alone, with the radius of the whole box."""
        F, d = (Polynomial(M.exponents[:1], M.coefficients[:1]) for M in (self.F, self.d))
        return replace(self, F=F, d=d)

    def halved(self) -> "Local":
        """The boxes of half the width about the same centres."""
        shrink = (0.5 ** M.exponents.sum(axis=1)[:, None, None, None] for M in (self.F, self.d))
        F, d = (Polynomial(M.exponents, M.coefficients * next(shrink)) for M in (self.F, self.d))
        return replace(self, F=F, d=d)

    def truncated(self, is_kept: Array) -> "Local":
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
