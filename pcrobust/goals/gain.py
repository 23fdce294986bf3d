"""A gain below a number or a curve, on all frequencies or on a band."""

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from fractions import Fraction
from typing import Any

import numpy as np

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
from pcrobust.goals.norms import GainCriterion
from pcrobust.goals.weighted_gain import CurveCriterion
from pcrobust.models.arguments import Connection
from pcrobust.proving.measures import GainMeasure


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
            return [GainCriterion(GainMeasure.of(closed), Fraction(self.below))]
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
    if curve.is_constant:
        return limit(float(curve.numerator[0] / curve.denominator[0]), "below")
    return curve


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
