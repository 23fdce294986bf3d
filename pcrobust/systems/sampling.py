"""From a continuous family to the one that a digital controller sees: held, and maybe delayed."""

import itertools
import math
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from pcrobust.systems.family import Family
from pcrobust.systems.timebase import TimeBase
from pcrobust.verifier.formula import Formula, apply, block, constant, parameter, support, zeros

_SAME_INSTANT = Fraction(1, 10**12)
"""In periods. As floats, 0.03 is not three times 0.01, and the difference must not add a state."""
_NEVER_AT_ONCE = (
    "a delay of 0 stands for one just above 0: the outputs are sampled before the new input arrives"
)


class _Delay(NamedTuple):
    """A delay in periods, and its range."""

    value: Formula
    least: Fraction
    most: Fraction


def held(family: Family, period: float, delay: float | str = 0.0) -> Family:
    """The zero-order hold, with the input late by `delay`: seconds, or the name of a parameter.

    Past inputs follow the states, newest first. With Γ(t) = ∫₀ᵗ exp(As) B ds, the inputs u[k] to
    u[k − j] together act through Γ((j + 1)·period − delay), with the time kept within the period.
    """
    n, m = family.B.shape
    late = _in_periods(family, Fraction(period), delay)
    count = math.ceil(late.most - _SAME_INSTANT)
    rates = block([[family.A, family.B], [zeros(m, n + m)]]) * period
    whole = apply("expm", rates)
    so_far = []
    for j in range(count + 1):
        if j == count or late.most <= j:
            so_far.append(whole[:n, n:])
        elif late.least >= j + 1:
            so_far.append(zeros(n, m))
        else:
            fraction = j + 1 - late.value
            fraction = apply("maximum", fraction, 0) if late.most > j + 1 else fraction
            fraction = apply("minimum", fraction, 1) if late.least < j else fraction
            so_far.append(apply("expm", rates * fraction)[:n, n:])
    taps = [so_far[0], *(b - a for a, b in itertools.pairwise(so_far))]
    seen = [family.D * _is_applied(late, j, count) for j in range(count + 1)]
    past = [f"{name}[k-{j}]" for j in range(1, count + 1) for name in family.inputs]
    memory, limits, notes = len(past), dict(family.limits), family.notes
    if isinstance(delay, str):
        law = family.box.laws[family.box.axis(delay)]
        ends = min(math.floor(late.least) * period, law.lower), max(count * period, law.upper)
        limits[delay] = ends
        notes += (_NEVER_AT_ONCE,) * bool(late.least == 0 and support(family.D).any())
    elif count:
        notes += (f"each input reaches the plant after a fixed delay of {delay!r} s",)
    return replace(
        family,
        time=TimeBase.of(period),
        A=block([[whole[:n, :n], *taps[1:]], [zeros(memory, n), np.eye(memory, k=-m)]]),
        B=block([[taps[0]], [np.eye(memory, m)]]),
        C=block([[family.C, *seen[1:]]]),
        D=seen[0],
        states=(*family.states, *past),
        degree=None,
        past=memory,
        base=None,
        limits=limits,
        notes=notes,
    )


def _in_periods(family: Family, period: Fraction, delay: float | str) -> _Delay:
    if isinstance(delay, str):
        law = family.box.laws[family.box.axis(delay)]
        ends = Fraction(law.lower) / period, Fraction(law.upper) / period
        return _Delay(parameter(delay) * (1 / period), *ends)
    periods = Fraction(delay) / period
    if abs(periods - round(periods)) <= _SAME_INSTANT:
        periods = Fraction(round(periods))
    return _Delay(constant(periods), periods, periods)


def _is_applied(late: _Delay, j: int, count: int) -> Formula:
    """1 where u[k − j] is the input at the instant of sample k, and else 0: j − 1 < delay ≤ j."""

    def is_later(i: int) -> Formula:
        if i >= count:
            return constant(0)
        return constant(1) if i <= 0 or late.least > i else apply("select", late.value - i, 1, 0)

    before, after = is_later(j - 1), is_later(j)
    return zeros(1, 1) if before.is_identity and after.is_identity else before - after
