"""The criterion of a gain under a curve, or on a band of frequencies."""

import math
from fractions import Fraction
from functools import partial

import numpy as np

from pcrobust._checks import Array
from pcrobust.goals.curves import Curve
from pcrobust.goals.goal import Criterion
from pcrobust.numerics.norms import largest_singular_value
from pcrobust.numerics.stacks import EPS, inverse
from pcrobust.proving.finding import Attempt
from pcrobust.proving.paths import along_path
from pcrobust.systems.family import Family, Members
from pcrobust.verifier.claims import GainBelowCurve

_PER_DECADE = 8
_CANDIDATES, _ZOOMS = 3, 8
_ZOOM = np.linspace(0, 1, 7)
"""Each zoom leaves a third of the bracket about a peak."""
_CLEAR = 1e-12
"""A sum that is a smaller fraction of its terms may be zero but for rounding."""
_DIGITS = 6
"""The grid ends where the limit has fallen by about so many digits. Beyond lies rounding."""


class CurveCriterion(Criterion):
    """The index is the highest σ̄(G(jω))/|curve(jω)| on the band."""

    place_kind = "frequency"

    def __init__(self, family: Family, curve: Curve, band: tuple[float, float]) -> None:
        self.family, self.curve, self.band = family, curve, band

    @property
    def work(self) -> float:
        return 2e-4 + 10 * super().work

    def claim_at(self, level: Fraction) -> GainBelowCurve:
        numerator = tuple(level * c for c in self.curve.numerator)
        return GainBelowCurve(self.family.system, numerator, self.curve.denominator, self.band)

    def prover(self, level: float, found: float) -> Attempt:
        return along_path(self.family, self.claim(level), partial(self.beyond, level))

    def of_stable(self, members: Members) -> tuple[Array, Array]:
        """On a grid that has each pole's frequency, and then closer about its highest peaks."""
        time, own = self.family.time, np.append(self.curve.zeros, self.curve.poles)
        poles = time.rates(members.A)
        rates = np.hstack([poles, np.tile(own[own != 0], (len(members.A), 1))])
        lowest, highest = self._clear_of_rounding(rates)
        grid, rows = self._grid(rates, lowest, highest), np.arange(len(rates))[:, None]
        gains = self._gains(members, grid)
        at_zero, at_infinity = (
            self._at_end(members, end, np.abs(poles), gains.max(axis=1)) for end in (True, False)
        )

        def ratios_of(gains: Array, frequencies: Array) -> Array:
            """Where the curve has all but vanished, the ratio's limit caps what rounding does."""
            is_low = (frequencies < lowest) & (self.curve.slopes[0] > 0)
            is_high = (frequencies > highest) & (self.curve.slopes[1] < 0)
            caps = np.select([is_low, is_high], [at_zero[:, None], at_infinity[:, None]], np.inf)
            return np.asarray(np.minimum(gains / self.curve.size(frequencies), caps))

        ratios = ratios_of(gains, grid)
        padded = np.pad(ratios, [(0, 0), (1, 1)])
        is_top = (ratios > padded[:, :-2]) & (ratios >= padded[:, 2:])
        chosen = np.argsort(-ratios * is_top, axis=1)[:, :_CANDIDATES]
        low, high = (grid[rows, np.clip(chosen + k, 0, grid.shape[1] - 1)] for k in (-1, 1))
        values, places = [ratios], [grid]
        for _ in range(_ZOOMS):
            near = low[..., None] + (high - low)[..., None] * _ZOOM[1:-1]
            places.append(near.reshape(len(grid), -1))
            values.append(ratios_of(self._gains(members, places[-1]), places[-1]))
            best = values[-1].reshape(near.shape).argmax(axis=-1)
            low, high = (low + (high - low) * _ZOOM[best + k] for k in (0, 2))
        for end, limits in [(0.0, at_zero), (math.inf, at_infinity)][: 1 if time.dt else 2]:
            if end in self.band:
                # Of two that are equal but for rounding, the end is the true place.
                values.append((1 + _CLEAR) * limits[:, None])
                places.append(np.full((len(grid), 1), end))
        found = np.nan_to_num(np.hstack(values), nan=0, posinf=np.inf)
        best = rows[:, 0], found.argmax(axis=1)
        return found[best], np.hstack(places)[best]

    def _gains(self, members: Members, frequencies: Array) -> Array:
        return largest_singular_value(self.family.time.response(*members, frequencies))

    def _clear_of_rounding(self, rates: Array) -> tuple[float, float]:
        """Frequencies beyond all the poles, at which the curve has not yet fallen too far."""
        falls = self.curve.slopes[0], -self.curve.slopes[1]
        below, above = (10 ** (_DIGITS / (1 + max(fall, 1))) for fall in falls)
        highest = math.inf if self.family.time.dt else np.abs(rates).max() * above
        return min(np.abs(rates).min(), self._top) / below, highest

    @property
    def _top(self) -> float:
        dt = self.family.time.dt
        return min(self.band[1], math.pi / dt) if dt else self.band[1]

    def _grid(self, rates: Array, lowest: float, highest: float) -> Array:
        """A rising row for each member. It stops short of 0 and of infinity."""
        low = self.band[0] or lowest
        high = self._top if self._top < math.inf else max(highest, 10 * low)
        even = np.geomspace(low, high, 3 + math.ceil(_PER_DECADE * math.log10(high / low)))
        near = np.hstack([np.abs(rates.imag) + k * rates.real for k in (0, np.sign(rates.imag))])
        # Each pair of poles gives its frequency and one to each side. Other places are filled.
        is_new = (even[1] < near) & (near < even[-2]) & np.hstack([rates.imag > 0, rates.imag != 0])
        filling = np.geomspace(even[1], even[-2], near.shape[1] + 2)[1:-1] * 0.999
        near = np.where(is_new, near, np.clip(filling, even[1], None))
        return np.sort(np.hstack([np.tile(even, (len(near), 1)), near]), axis=1)

    def _at_end(self, members: Members, is_low: bool, speeds: Array, peaks: Array) -> Array:
        """The ratio's limit at ω = 0, or at infinity, from the terms of G's series there.

        It is infinite if a term before the curve's first stands clear of its rounding.
        `speeds` are the sizes of each member's poles, and `peaks` is its highest gain.
        """
        # Each term is C·x, and the next x is M·x. `size` and `sizes` scale the rounding of the two.
        (A, B, C, D), time = members, self.family.time
        order = self.curve.slopes[0] if is_low else -self.curve.slopes[1]
        if is_low:
            M, spread = _inverse_and_spread(time.edge * np.eye(A.shape[-1]), A)
            x, sizes, unit = M @ B, spread @ np.abs(B), 1 / speeds.max(axis=1)
            term, size = D + C @ x, np.abs(D) + np.abs(C) @ sizes
            M, spread = (each * (time.dt or 1) for each in (M, spread))
        else:
            M, spread, x, sizes, unit = A, np.abs(A), B, np.abs(B), speeds.min(axis=1)
            term, size = D, np.abs(D)
        is_unbounded = np.zeros(len(A), dtype=bool)
        for k in range(order):
            noise = np.maximum(size, (peaks * unit**k)[:, None, None])
            is_unbounded |= (np.abs(term) > _CLEAR * noise).any(axis=(1, 2))
            if is_low or k:
                x, sizes = M @ x, spread @ np.abs(x) + np.abs(M) @ sizes
            term, size = C @ x, np.abs(C) @ sizes
        polynomials = self.curve.numerator, self.curve.denominator
        top, bottom = (next(filter(None, p if is_low else p[::-1])) for p in polynomials)
        ratios = largest_singular_value(term) * abs(float(bottom / top)) * (order >= 0)
        return np.where(is_unbounded, np.inf, ratios)


def _inverse_and_spread(E: Array, A: Array) -> tuple[Array, Array]:
    """(E − A)⁻¹, and what scales its error entry by entry. Pivoting leaves noise where an entry
    should be zero, so the residual counts too."""
    F, identity = E - A, np.eye(len(E))
    M = inverse(F)
    M = M + M @ (identity - F @ M)
    residual = np.abs(identity - F @ M) / EPS
    return M, np.abs(M) @ ((np.abs(A) + E) @ np.abs(M) + residual)
