"""Bounds on a formula whose inner values are too large for a series, as in 1 / (1 + exp(1000)).

Such a value is followed as an interval, whose ends have no largest size, until it is small again.
"""

from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from flint import arb, fmpq

from pcrobust.verifier.formula import Formula, placed
from pcrobust.verifier.numbers import Exact, Numbers
from pcrobust.verifier.scalars import Ranged, hull
from pcrobust.verifier.series import Series

_MONOTONE = ("exp", "log", "log1p", "atan", "tanh", "asinh", "erf", "erfc")


class _Interval(NamedTuple):
    """Its ends are exact numbers. Where a value may be undefined, they are not finite."""

    lower: arb
    upper: arb

    @classmethod
    def around(cls, *balls: arb) -> "_Interval":
        if not all(ball.is_finite() for ball in balls):
            return cls(arb.nan(), arb.nan())
        return cls(min(ball.lower() for ball in balls), max(ball.upper() for ball in balls))


def recovered(
    node: Formula, values: Mapping[Formula, Ranged | None], huge: dict[Formula, Exact], one: Series
) -> Ranged | None:
    """For a node without a series: a constant with a radius, if its intervals are small enough.

    Otherwise they are added to `huge`, for the nodes that follow.
    """
    if not all(values[each] or each in huge for each in node.operands):
        return None
    operands = [_intervals(own) if (own := values[each]) else huge[each] for each in node.operands]
    intervals = _applied(node, operands)
    if intervals is None or not all(
        end.is_finite() for interval in intervals.ravel().tolist() for end in interval
    ):
        return None
    lower, upper = np.vectorize(lambda interval: hull(*interval))(intervals)
    middle = lower / 2 + upper / 2
    series = one.constant(middle, np.maximum(upper - middle, middle - lower))
    if series.is_finite:
        return Ranged(series, lower.min(), upper.max()) if lower.size == 1 else Ranged(series)
    huge[node] = intervals
    return None


def _applied(node: Formula, operands: list[Exact]) -> Exact | None:
    """The node's intervals from those of its operands."""
    match node.operation:
        case "take":
            return operands[0].ravel()[node.positions]
        case "assemble":
            return placed(node, operands, _each(lambda _: [arb(0)], np.zeros(node.shape)))
        case "add":
            return _each(lambda a: [a[0].lower + a[1].lower, a[0].upper + a[1].upper], *operands)
        case "multiply":
            return _each(lambda a: [x * y for x in a[0] for y in a[1]], *operands)
        case "maximum" | "minimum":
            return _each(lambda a: map(max if node.operation == "maximum" else min, *a), *operands)
        case "power":
            return _each(lambda a: _powers(a[0], node.exponent), *operands)
        case name if name in _MONOTONE:
            return _each(lambda a: map(getattr(arb, name), a[0]), *operands)
    return None


def _each(extremes: Callable[[tuple[_Interval, ...]], Iterable[arb]], *operands: Numbers) -> Exact:
    """Entry by entry, the interval around the balls that `extremes` gives."""
    rule = np.frompyfunc(lambda *given: _Interval.around(*extremes(given)), len(operands), 1)
    return np.asarray(rule(*operands))


def _powers(base: _Interval, exponent: Fraction) -> list[arb]:
    """A power is monotone on a range that does not hold zero."""
    if base.lower > 0 or (base.upper < 0 and exponent.denominator == 1):
        whole = exponent.denominator == 1
        return [
            end ** (int(exponent) if whole else fmpq(*exponent.as_integer_ratio())) for end in base
        ]
    return [arb.nan()]


def _intervals(value: Ranged) -> Exact:
    series = value.series
    if np.isfinite([value.lower, value.upper]).all():
        return _each(lambda _: [arb(value.lower), arb(value.upper)], series.radius)
    middle = series.coefficients[0]
    reach = (series - series.constant(middle)).size
    return _each(lambda a: [arb(a[0]) - arb(a[1]), arb(a[0]) + arb(a[1])], middle, reach)
