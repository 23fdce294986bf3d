"""The poles of a sampled system within a curved region: the test of `frequency`, along its edge.

No member's characteristic polynomial is zero on the edge, and one member has all its roots inside.
A piece is connected, so all its members have. On each box the edge is a chord with a radius. Its
lower half is the mirror image, and needs no test.
"""

import functools
import math
from abc import ABC, abstractmethod
from fractions import Fraction

import numpy as np
from flint import acb, acb_series, arb, arb_series, ctx, fmpq_poly

from pcrobust.verifier import frequency
from pcrobust.verifier.chords import chord
from pcrobust.verifier.claims import DampedAtLeast, NoFasterThan
from pcrobust.verifier.frequency import Balls, Complex
from pcrobust.verifier.numbers import Floats, rational
from pcrobust.verifier.scalars import BITS
from pcrobust.verifier.series import ROUNDING, TINY, above
from pcrobust.verifier.transfer import Quotient


class ContourTest(ABC):
    """For quotients in s = (z − 1)/(z + 1)/2^`scale`. The edge is z = exp(`logarithm`(t))."""

    def __init__(self, scale: int) -> None:
        self._unit = 2.0**scale
        self._tables = functools.cache(self._tables_on)

    @abstractmethod
    def logarithm(self, t: arb_series) -> acb_series:
        """For t from 0 to 1. Where its imaginary part exceeds π, it is no part of the edge."""

    @abstractmethod
    def is_inside(self, z: acb) -> bool: ...

    def is_wrapped(self, t0: float, t1: float) -> bool:
        """Whether that imaginary part exceeds π on the whole interval."""
        return False

    def chosen(self, quotients: list[Quotient]) -> list[Quotient]:
        return quotients

    def holds_at_centre(self, quotient: Quotient) -> bool:
        middle = frequency.at_centre(quotient)
        with ctx.workprec(BITS):
            roots = (self._unit * s for s, _ in fmpq_poly(middle).complex_roots())
            return bool(middle[-1]) and all(self.is_inside((1 + s) / (1 - s)) for s in roots)

    def balls(self, quotient: Quotient, centres: Floats, radii: Floats) -> Balls:
        t, powers = frequency.t_ranges(centres, radii).tolist(), quotient.radius.shape[1]
        tables, errors = map(
            np.array, zip(*(self._tables(powers, *each) for each in t), strict=True)
        )
        d, _, radius, _ = frequency.on_path(quotient, centres, radii, tables)
        sizes = (
            np.abs(quotient.coefficients[0]).reshape(powers, -1).sum(axis=1) + quotient.radius[0]
        )
        bend = np.nan_to_num(above(sizes) @ errors, nan=np.inf, posinf=np.inf)[:, None]
        with ctx.workprec(BITS):
            is_out = np.array([self.is_wrapped(*each) for each in t])[:, None, None]
        return Balls(
            np.where(is_out, 1, d),
            np.zeros(d.shape),
            np.where(is_out, TINY, radius),
            np.where(is_out, 0, bend),
        )

    def _tables_on(self, powers: int, t0: float, t1: float) -> tuple[Complex, Floats]:
        """Row k has the Bernstein coefficients of aᵏbⁿ⁻ᵏ, where s = a/b; and those of its error."""
        a = chord(lambda t: self.logarithm(t).exp() - 1, t0, t1)
        b = chord(lambda t: (self.logarithm(t).exp() + 1) * self._unit, t0, t1)
        ends, radii = np.array([a[:2], b[:2]], dtype=complex), np.array([[a.radius], [b.radius]])
        if not 1 / TINY > (largest := (np.abs(ends) + radii).max()) > TINY:
            return np.zeros((powers, powers), complex), np.full((powers, powers), np.inf)
        # A common factor moves no root.
        ends, radii = (x * 2.0 ** -math.frexp(largest)[1] for x in (ends, radii))
        size, most = _products(np.abs(ends), powers), _products(np.abs(ends) + radii, powers)
        return _products(ends, powers).astype(complex), above(
            most - size + 16 * (powers + 1) * ROUNDING * most + TINY
        )


def _products(ends: Complex | Floats, powers: int) -> Floats:
    """Row k has the Bernstein coefficients of aᵏbⁿ⁻ᵏ, for the lines a and b with these ends."""
    a, b = ([np.ones(1)] for _ in ends)
    for _ in range(powers - 1):
        a.append(np.convolve(a[-1], ends[0]))
        b.append(np.convolve(b[-1], ends[1]))
    binomials = np.array([float(math.comb(powers - 1, i)) for i in range(powers)])
    return np.asarray([np.convolve(*pair) for pair in zip(a, b[::-1], strict=True)] / binomials)


class DampingTest(ContourTest):
    """The edge is a logarithmic spiral, from 1 to the negative real axis."""

    def __init__(self, claim: DampedAtLeast, scale: int) -> None:
        super().__init__(scale)
        if not (claim.system.dt and 0 < claim.ratio < 1):
            raise ValueError("the claim is out of range")
        with ctx.workprec(BITS):
            self._slope = arb(rational(1 / (1 / Fraction(claim.ratio) ** 2 - 1))).sqrt()

    def logarithm(self, t: arb_series) -> acb_series:
        return acb_series(t) * (acb(-self._slope, 1) * arb.pi())

    def is_inside(self, z: acb) -> bool:
        angles = arb.pi(), abs(acb(z.real, abs(z.imag)).arg())
        return any(abs(z) < (-self._slope * angle).exp() for angle in angles)


class SpeedTest(ContourTest):
    """The edge is a circle in ln z. If its radius exceeds π, the region is a ring about z = 0, and
    the two arcs with an imaginary part up to π are its whole edge."""

    def __init__(self, claim: NoFasterThan, scale: int) -> None:
        super().__init__(scale)
        if not (claim.system.dt and claim.frequency > 0):
            raise ValueError("the claim is out of range")
        with ctx.workprec(BITS):
            self._radius = arb(rational(claim.frequency)) * claim.system.dt

    def logarithm(self, t: arb_series) -> acb_series:
        return (acb_series(t) * acb(0, arb.pi())).exp() * acb(self._radius)

    def is_inside(self, z: acb) -> bool:
        return bool(abs(z.log()) < self._radius)

    def is_wrapped(self, t0: float, t1: float) -> bool:
        # The sine is concave there.
        return all(self._radius * arb(t).sin_pi() > arb.pi() for t in (t0, t1))
