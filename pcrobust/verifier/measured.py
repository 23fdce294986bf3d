"""Matrices that are known only from their values, as a proof takes them.

A proof covers every matrix within each patch's allowance of that patch's polynomial. That the true
matrices are among those is measured, and not proved.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pcrobust.verifier.numbers import Floats, Mask, Monomials


@dataclass(frozen=True, eq=False)
class Patch:
    """A local fit: |M(x) − polynomial(w)| ≤ allowance for lower ≤ x ≤ upper, with w in [−1, 1]ᵈ.

    It serves the boxes inside it that are at least `finest` times as wide.
    """

    lower: Floats
    upper: Floats
    polynomial: Monomials
    allowance: Floats
    finest: float = 0.0


class Measured(Protocol):
    """What an enclosure needs of a measured matrix. `verify` accepts only `Patches`."""

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that it depends on."""

    @property
    def support(self) -> Mask:
        """Which entries can differ from zero."""

    def patch(self, lower: Floats, upper: Floats) -> Patch | None:
        """A patch around a box in the user's units, if there is one."""


@dataclass(frozen=True, eq=False)
class Patches:
    """A measured matrix as plain data."""

    names: tuple[str, ...]
    patches: tuple[Patch, ...]

    @property
    def support(self) -> Mask:
        used = [p.polynomial.coefficients.any(axis=0) | (p.allowance > 0) for p in self.patches]
        return np.asarray(np.any(used, axis=0))

    def patch(self, lower: Floats, upper: Floats) -> Patch | None:
        index, _ = self.find(lower, upper)
        return None if index is None else self.patches[index]

    def find(self, lower: Floats, upper: Floats) -> tuple[int | None, bool]:
        """The first patch that serves a box, or else the smallest around it; and whether it serves.

        Any patch around the box would be sound. This rule finds the one that the search had.
        """
        lowers, uppers = np.hsplit(self._table[:, :-1], 2)
        around = np.flatnonzero(((lowers <= lower) & (upper <= uppers)).all(axis=1))
        if not len(around):
            return None, False
        widths = (uppers - lowers)[around]
        ratios = np.divide(upper - lower, widths, out=np.ones_like(widths), where=widths > 0)
        volumes = ratios.prod(axis=1)
        serves = volumes >= self._table[around, -1] ** len(lower)
        return int(around[serves.argmax() if serves.any() else volumes.argmax()]), serves.any()

    @cached_property
    def _table(self) -> Floats:
        return np.array([[*p.lower, *p.upper, p.finest] for p in self.patches])
