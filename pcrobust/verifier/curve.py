"""A gain below a curve W(s), on a band of frequencies: the test of `frequency`, with a weight.

On each box, a straight line in t lies above 1/|W|. Times that line, the bounds on ‖N‖ are again
Bernstein coefficients, one degree higher. So the curve adds no state, may be improper, and is taken
at the true frequency of a sampled loop.

Where W is zero at ω = 0 or at infinity, N must be so too. Both are then multiplied by (1 + v)/v or
by 1 + v, as often as that zero's order. Here v = jt/(1 − t) is the variable of the quotient, which
is s in other units, or for a sampled loop Tustin's variable.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np
from flint import arb, arb_series, ctx

from pcrobust.verifier import frequency
from pcrobust.verifier.chords import chord
from pcrobust.verifier.claims import GainBelowCurve
from pcrobust.verifier.enclosure import Encloser
from pcrobust.verifier.frequency import Balls, Complex
from pcrobust.verifier.integrators import has_zero
from pcrobust.verifier.numbers import Floats, rational
from pcrobust.verifier.scalars import BITS, hull
from pcrobust.verifier.series import ROUNDING, TINY, above
from pcrobust.verifier.transfer import Quotient

_GRID = 2**50
"""The band's ends are multiples of its reciprocal in t, so that 1 − t is exact."""
_SMALL_ANGLE = 1 / 32
"""Below this, a simple bound on ω·dt/2 is within 1e-7 of it."""


class NoZero(Exception):
    """The curve has a zero on the band that the gain is not known to have."""


class CurveTest:
    """For quotients whose unit of frequency is two to the power `scale`."""

    def __init__(self, claim: GainBelowCurve, scale: int, encloser: Encloser) -> None:
        low, high = claim.band
        self._dt, self._unit = claim.system.dt, 2.0**scale
        polynomials = claim.numerator, claim.denominator
        lowest = [next(i for i, c in enumerate(p) if c) for p in polynomials]
        self._top, self._bottom = claim.numerator[lowest[0] :], claim.denominator[lowest[1] :]
        self._rise_at_zero = lowest[0] - lowest[1]
        self._rise_at_infinity = len(claim.numerator) - len(claim.denominator)
        if not 0 <= low <= high:
            raise ValueError("the band is empty")
        self._band = self._t_at(low, 0), self._t_at(high, 1)
        self._at_zero = max(self._rise_at_zero, 0) * (self._band[0] == 0)
        is_unbounded = not self._dt and self._band[1] == 1
        self._at_infinity = max(-self._rise_at_infinity, 0) * is_unbounded
        self._has_zero = functools.cache(lambda: has_zero(claim.system, self._at_zero, encloser))
        self._line = functools.cache(self._line_above)

    def _t_at(self, omega: float, side: int) -> float:
        """The t of a frequency, rounded down for side 0 and up for side 1."""
        with ctx.workprec(BITS):
            angle = arb(omega) * self._dt / 2
            if omega == math.inf or not angle < arb.pi() / 2:
                if not side:
                    raise ValueError("the band is empty")
                return 1.0
            x = angle.tan() if self._dt else arb(omega)
            t = hull(x / (x + self._unit))[side] * _GRID
        return min(max((math.ceil(t) if side else math.floor(t)) / _GRID, 0.0), 1.0)

    def chosen(self, quotients: list[Quotient]) -> list[Quotient]:
        """The one with the ports, with the curve's zeros divided out of N."""
        quotient, low, high = quotients[-1], self._at_zero, self._at_infinity
        if not low + high:
            return [quotient]
        N, radius = quotient.coefficients[1:], quotient.radius[1:]
        count = radius.shape[1]
        is_used = np.asarray(radius.any(axis=0) | N.reshape(len(N), count, -1).any(axis=(0, 2)))
        falls_fast = not is_used[count - min(high, count) :].any()
        if not (falls_fast and (not is_used[:low].any() or self._has_zero())):
            raise NoZero
        # Row i has the coefficients of vⁱ⁻ˡᵒʷ(1 + v)ˡᵒʷ⁺ʰⁱᵍʰ.
        table = np.zeros((count, count))
        binomials = [math.comb(low + high, k) for k in range(low + high + 1)]
        for i in range(low, count - high):
            table[i, i - low : i + high + 1] = binomials
        rounding = (count + 2) * ROUNDING * np.abs(N).reshape(len(N), count, -1).sum(axis=2)
        divided = np.einsum("ei...,ij->ej...", N, table)
        coefficients = np.concatenate([quotient.coefficients[:1], divided])
        radius = np.vstack([quotient.radius[:1], above((radius + rounding) @ table)])
        return [replace(quotient, coefficients=coefficients, radius=radius)]

    def holds_at_centre(self, quotient: Quotient) -> bool:
        """No pole is counted, so nothing need be known of one member."""
        return True

    def balls(self, quotient: Quotient, centres: Floats, radii: Floats) -> Balls:
        """Each box is cut down to the band. One that lies outside it passes."""
        whole = frequency.t_ranges(centres, radii)
        t = np.clip(whole, *self._band)
        d, size, of_d, of_N = frequency.on_axis(quotient, centres, radii, t)
        lines = np.array([self._line(*ends) for ends in t.tolist()]).T[:, :, None, None]
        start, end, excess = lines
        gain = _times_line(size, start, end)
        radius = _times_line(of_d + ROUNDING * 4 * np.abs(d), 1, 1) + _times_line(of_N, start, end)
        bend = np.where(excess < np.inf, excess * _times_line(size + of_N, 1, 1), np.inf)
        is_in = ((whole[:, 1] >= self._band[0]) & (whole[:, 0] <= self._band[1]))[:, None, None]
        return Balls(
            np.where(is_in, _times_line(d, 1, 1), 1),
            np.where(is_in, gain, 0),
            np.where(is_in, radius, 0) + TINY,
            np.where(is_in, bend, 0),
        )

    def _line_above(self, t0: float, t1: float) -> tuple[float, float, float]:
        """The ends of a line that is not negative, and what must be added to it."""
        is_small = t0 == 0 or self._unit * t1 < _SMALL_ANGLE * (1 - t1)
        is_high = self._unit * (t0 + t1) > 2 - t0 - t1
        start, end, radius = chord(lambda t: self._squared(t, is_small, is_high), t0, t1)
        if radius == math.inf:
            return 0.0, 0.0, math.inf
        # For any m > 0, √x ≤ (x/m + m)/2.
        squares = np.maximum([start.real, end.real], 0)
        m = max(math.sqrt(squares.mean() + radius), TINY)
        upper = above((above(squares + radius) / m + m) / 2)
        lower = np.minimum(np.sqrt(np.maximum(squares - radius, 0)), upper)
        return lower[0], lower[1], float(above(upper - lower).max())

    def _squared(self, t: arb_series, is_small: bool, is_high: bool) -> arb_series:
        """At least 1/|W|², with the zeros divided out. The frequency is top/bottom."""
        unit, rest, one = arb(self._unit), 1 - t, 1 + 0 * t
        top, bottom, t_over_top = unit * t, rest, one / unit
        if self._dt:
            angle = arb.pi() / 2 - (rest / top).atan() if is_high else (top / rest).atan()
            if self._at_zero and is_small:
                # x/atan x ≤ 1 + x²/3, which has no 0/0.
                t_over_top = (1 + _power(top / rest, 2) / 3) * rest / unit * self._dt / 2
            elif self._at_zero:
                t_over_top = t / angle * self._dt / 2
            top, bottom = 2 * angle / self._dt, one
        factors = (
            _power(t_over_top, self._at_zero)
            * _power(top, self._at_zero - self._rise_at_zero)
            * _power(bottom, self._at_infinity + self._rise_at_infinity)
        )
        lifts = _power(t * t + rest * rest, self._at_zero + self._at_infinity)
        sizes = [_squared_size(p, top, bottom) for p in (self._bottom, self._top)]
        return factors * factors * sizes[0] / (sizes[1] * lifts)


def _squared_size(
    coefficients: Sequence[Fraction], top: arb_series, bottom: arb_series
) -> arb_series:
    """|bottomⁿ · p(j·top/bottom)|², by Horner's rule."""
    real, imaginary, power = 0 * top, 0 * top, 1 + 0 * top
    for c in reversed(coefficients):
        real, imaginary = arb(rational(c)) * power - imaginary * top, real * top
        power = power * bottom
    return real * real + imaginary * imaginary


def _power(x: arb_series, exponent: int) -> arb_series:
    product = math.prod([x] * abs(exponent), start=1 + 0 * x)
    return product if exponent >= 0 else 1 / product


def _times_line(values: Complex | Floats, start: Floats | int, end: Floats | int) -> Floats:
    """Bernstein coefficients on the last axis, times the line from `start` to `end`."""
    count = values.shape[-1]
    rising, none = np.arange(1, count + 1) / count, np.zeros((*values.shape[:-1], 1))
    early = np.concatenate([start * rising[::-1] * values, none], axis=-1)
    return np.asarray(early + np.concatenate([none, end * rising * values], axis=-1))
