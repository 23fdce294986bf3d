"""From a continuous family to the one that a digital controller sees: held, and maybe delayed."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from pcrobust.systems.coordinates import mixed, unmixed
from pcrobust.systems.family import Family
from pcrobust.systems.timebase import TimeBase
from pcrobust.verifier.formula import (
    Formula,
    apply,
    assemble,
    block,
    block_diagonal,
    constant,
    parameter,
    support,
    zeros,
)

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

    @property
    def depth(self) -> int:
        """How many past values of an input it needs."""
        return math.ceil(self.most - _SAME_INSTANT)


def held(family: Family, period: float, delays: Mapping[str, float | str]) -> Family:
    """The zero-order hold, with some inputs late: by seconds, or by the parameter of that name.

    Past inputs follow the states, newest first. With Γ(t) = ∫₀ᵗ exp(As) B ds, the inputs u[k] to
    u[k − j] together act through Γ((j + 1)·period − delay), with the time kept within the period.
    """
    inner, T = unmixed(family)
    if T is None:
        return _held(family.whole, period, delays).disturbed_at(family.disturbance_names)
    sampled = held(inner, period, delays)
    return mixed(sampled, block_diagonal(T, np.eye(sampled.past)))


def _held(family: Family, period: float, delays: Mapping[str, float | str]) -> Family:
    n, m = family.B.shape
    own = [delays.get(name, 0.0) for name in family.inputs]
    lates = {delay: _in_periods(family, Fraction(period), delay) for delay in own}
    depth = max((late.depth for late in lates.values()), default=0)
    rates = block([[family.A, family.B], [zeros(m, n + m)]]) * period
    whole = apply("expm", rates)
    # The columns of [A B; C D] that are for u[k], u[k − 1] and so on: each input's, for each age.
    taps = {delay: _taps(family, rates, whole, late) for delay, late in lates.items()}
    values = [(j, i) for j in range(depth + 1) for i in range(m) if j <= lates[own[i]].depth]
    columns = []
    for (j, delay), run in itertools.groupby(values, lambda pair: (pair[0], own[pair[1]])):
        chosen = np.array([i for _, i in run])
        columns.append([M[:, chosen] for M in taps[delay][j]])
    driving, seen = (
        block([[M[k] for M in columns]]) if m else (family.B, family.D)[k] for k in (0, 1)
    )
    past = values[m:]
    shift = np.eye(len(values))[[values.index((j - 1, i)) for j, i in past]]
    B = block([[driving], [shift]])
    limits, notes = _remarks(family, period, dict(zip(family.inputs, own, strict=True)), lates)
    return replace(
        family,
        time=TimeBase.of(period),
        A=assemble((n + len(past),) * 2, [(0, 0, whole[:n, :n]), (0, n, B[:, m:])]),
        B=B[:, :m],
        C=block([[family.C, seen[:, m:]]]),
        D=seen[:, :m],
        states=(*family.states, *(f"{family.inputs[i]}[k-{j}]" for j, i in past)),
        degree=None,
        past=len(past),
        base=None,
        limits={**family.limits, **limits},
        notes=family.notes + notes,
    )


def _taps(
    family: Family, rates: Formula, whole: Formula, late: _Delay
) -> list[tuple[Formula, Formula]]:
    """B and D for u[k − j], for each j that it needs, if all the inputs had this delay."""
    n, m = family.B.shape
    so_far = []
    for j in range(late.depth + 1):
        if j == late.depth or late.most <= j:
            so_far.append(whole[:n, n:])
        elif late.least >= j + 1:
            so_far.append(zeros(n, m))
        else:
            fraction = j + 1 - late.value
            fraction = apply("maximum", fraction, 0) if late.most > j + 1 else fraction
            fraction = apply("minimum", fraction, 1) if late.least < j else fraction
            so_far.append(apply("expm", rates * fraction)[:n, n:])
    taps = [so_far[0], *(b - a for a, b in itertools.pairwise(so_far))]
    return [(B, family.D * _is_applied(late, j, late.depth)) for j, B in enumerate(taps)]


def _remarks(
    family: Family,
    period: float,
    delays: Mapping[str, float | str],
    lates: Mapping[float | str, _Delay],
) -> tuple[dict[str, tuple[float, float]], tuple[str, ...]]:
    """The range on which each uncertain delay's formulas hold, and what results should say."""
    limits, notes = {}, []
    for delay, late in lates.items():
        is_own = np.array([other == delay for other in delays.values()])
        if isinstance(delay, str):
            law = family.box.laws[family.box.axis(delay)]
            lower = min(math.floor(late.least) * period, law.lower)
            limits[delay] = lower, max(late.depth * period, law.upper)
            notes += [_NEVER_AT_ONCE] * bool(late.least == 0 and support(family.D)[:, is_own].any())
        elif late.depth:
            names = (
                "each input" if is_own.all() else " and ".join(itertools.compress(delays, is_own))
            )
            verb = "reach" if 1 < is_own.sum() < len(delays) else "reaches"
            notes.append(f"{names} {verb} the plant after a fixed delay of {delay!r} s")
    return limits, tuple(dict.fromkeys(notes))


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
