"""A gain below a number or a curve, on all frequencies or on a band."""

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from pcrobust._checks import Array
from pcrobust.errors import InputError, located
from pcrobust.goals.curves import Curve
from pcrobust.goals.goal import (
    Criterion,
    Goal,
    Reading,
    assign,
    limit,
    listed,
    names_in,
    number_text,
)
from pcrobust.goals.norms import NormCriterion
from pcrobust.models.arguments import Connection
from pcrobust.numerics.norms import largest_singular_value
from pcrobust.numerics.stacks import inverse
from pcrobust.proving.finding import Attempt
from pcrobust.proving.measures import GainMeasure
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


@dataclass(frozen=True, repr=False)
class Gain(Goal):
    """The gain from `source` to `target` stays below a limit: σ̄(G(jω)) ≤ |below(jω)| on the band.

    Parameters
    ----------
    source, target
        A signal's name, or a list of names, as in `worst_gain`.
    below
        A number, or a scalar transfer function in s, also for a sampled loop. It may be improper,
        or zero at ω = 0.
    band
        The lowest and the highest frequency, in rad/s. By default all count, up to Nyquist's.

    Examples
    --------
    >>> Gain("reference[y]", "error[y]", "2*s/(s + 3)", band=(0, 10))
    gain from reference[y] to error[y] below 2*s/(s + 3), from 0 to 10 rad/s
    """

    source: str | Sequence[str]
    target: str | Sequence[str]
    below: object
    _: KW_ONLY
    band: Sequence[float] | None = None

    def __post_init__(self) -> None:
        assign(self, source=names_in(self.source, "source"), target=names_in(self.target, "target"))
        assign(self, below=_limit(self.below), band=_band(self.band))
        low, high = self.band or (0, math.inf)
        for zero in self.curve.zeros:
            if zero.imag > 0 and abs(zero.real) < 1e-14 * zero.imag and low <= zero.imag <= high:
                raise InputError(f"below must be positive, but it is zero at {zero.imag:g} rad/s")

    @property
    def curve(self) -> Curve:
        """`below`, even if it is a number."""
        if isinstance(self.below, float):
            return Curve((Fraction(self.below),), (Fraction(1),))
        return Curve.of(self.below)

    def __str__(self) -> str:
        below = number_text(self.below) if isinstance(self.below, float) else self.below
        band = ""
        if self.band and self.band != (0, math.inf):
            low, high = map(number_text, self.band)
            band = f", from {low} rad/s on" if high == "inf" else f", from {low} to {high} rad/s"
        return f"gain from {listed(self.source)} to {listed(self.target)} below {below}{band}"

    def criteria(self, loop: Connection) -> list[Criterion]:
        closed = loop.transfer(self.source, self.target).closed(loop.gain)
        low, high = self.band or (0.0, math.inf)
        nyquist = math.pi / closed.time.dt if closed.time.dt else math.inf
        if low >= nyquist:
            raise InputError(f"the band is empty: the Nyquist frequency is {nyquist:g} rad/s")
        if isinstance(self.below, float) and low == 0 and high >= nyquist:
            return [NormCriterion(GainMeasure.of(closed), Fraction(self.below))]
        return [CurveCriterion(closed, self.curve, (low, high))]

    def in_words(self, reading: Reading, part: int, digits: int) -> str:
        if reading.value == math.inf:
            return "infinitely above the limit"
        if isinstance(self.below, float):
            return f"{reading.value * self.below:.{digits}g}"
        frequency = reading.place.real
        if not 0 < frequency < math.inf:
            return f"{reading.value:.{digits}g} times the limit"
        below = float(self.curve.size(np.array(frequency)))
        return f"{reading.value * below:.{digits}g} against {below:.{digits}g}"


def _limit(given: Any) -> float | Curve:
    if isinstance(given, int | float | np.number):
        return limit(given, "below")
    with located("below"):
        curve = Curve.of(given)
    return (
        limit(float(curve.numerator[0] / curve.denominator[0]), "below")
        if curve.is_constant
        else curve
    )


def _band(given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    ends = list(given) if isinstance(given, Iterable) else []
    if len(ends) != 2 or not all(isinstance(x, numbers.Real | None) for x in ends):
        raise InputError(f"band must be (lowest, highest) in rad/s; found {given!r:.80}")
    low, high = ends[0] or 0.0, math.inf if ends[1] is None else ends[1]
    if not 0 <= low < high:
        raise InputError(
            f"the band is empty or negative: it needs 0 <= lowest < highest; found {given!r:.80}"
        )
    return float(low and limit(low, "band")), math.inf if high == math.inf else limit(high, "band")


class CurveCriterion(Criterion):
    """The index is the highest σ̄(G(jω))/|curve(jω)| on the band."""

    place = "frequency"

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
        grid, rows = self._grid(members), np.arange(len(members.A))[:, None]
        gains = self._gains(members, grid)
        ratios = gains / self.curve.size(grid)
        padded = np.pad(ratios, [(0, 0), (1, 1)])
        is_top = (ratios > padded[:, :-2]) & (ratios >= padded[:, 2:])
        chosen = np.argsort(-ratios * is_top, axis=1)[:, :_CANDIDATES]
        low, high = (grid[rows, np.clip(chosen + k, 0, grid.shape[1] - 1)] for k in (-1, 1))
        values, places = [ratios], [grid]
        for _ in range(_ZOOMS):
            near = low[..., None] + (high - low)[..., None] * _ZOOM[1:-1]
            places.append(near.reshape(len(grid), -1))
            values.append(self._gains(members, places[-1]) / self.curve.size(places[-1]))
            best = values[-1].reshape(near.shape).argmax(axis=-1)
            low, high = (low + (high - low) * _ZOOM[best + k] for k in (0, 2))
        for end in [0.0] if self.family.time.dt else [0.0, math.inf]:
            if end in self.band:
                # Of two that are equal but for rounding, the end is the true place.
                values.append(
                    (1 + _CLEAR) * self._at_end(members, not end, gains.max(axis=1))[:, None]
                )
                places.append(np.full((len(grid), 1), end))
        found = np.nan_to_num(np.hstack(values), nan=0, posinf=np.inf)
        best = rows[:, 0], found.argmax(axis=1)
        return found[best], np.hstack(places)[best]

    def _gains(self, members: Members, frequencies: Array) -> Array:
        return largest_singular_value(self.family.time.response(*members, frequencies))

    def _grid(self, members: Members) -> Array:
        """A rising row for each member. It stops short of 0 and of infinity."""
        time, (at_zero, at_infinity) = self.family.time, self.curve.slopes
        own = np.append(self.curve.zeros, self.curve.poles)
        rates = time.rates(members.A)
        rates = np.hstack([rates, np.tile(own[own != 0], (len(rates), 1))])
        low, high = self.band[0], min(self.band[1], math.pi / time.dt if time.dt else math.inf)
        low = low or min(np.abs(rates).min(), high) / 10 ** (_DIGITS / (1 + max(at_zero, 1)))
        if high == math.inf:
            high = max(np.abs(rates).max(), low) * 10 ** (_DIGITS / (1 + max(-at_infinity, 1)))
        even = np.geomspace(low, high, 3 + math.ceil(_PER_DECADE * math.log10(high / low)))
        near = np.hstack([np.abs(rates.imag) + k * rates.real for k in (0, np.sign(rates.imag))])
        # Each pair of poles gives its frequency and one to each side. Other places are filled.
        is_new = (even[1] < near) & (near < even[-2]) & np.hstack([rates.imag > 0, rates.imag != 0])
        filling = np.geomspace(even[1], even[-2], near.shape[1] + 2)[1:-1] * 0.999
        near = np.where(is_new, near, np.clip(filling, even[1], None))
        return np.sort(np.hstack([np.tile(even, (len(near), 1)), near]), axis=1)

    def _at_end(self, members: Members, is_low: bool, peaks: Array) -> Array:
        """The ratio's limit at ω = 0, or at infinity, from the terms of G's series there.

        It is infinite if a term before the curve's first stands clear of its rounding.
        """
        (A, B, C, D), time = members, self.family.time
        order = self.curve.slopes[0] if is_low else -self.curve.slopes[1]
        speeds = np.abs(time.rates(A))
        if is_low:
            M = inverse(time.edge * np.eye(A.shape[-1]) - A)
            spread = np.abs(M) @ (np.abs(A) + np.eye(A.shape[-1]) * time.edge) @ np.abs(M)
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
