"""Bounds on a formula whose inner values are too large for a series, as in 1 / (1 + exp(1000)).

Such a value is followed as an interval, whose ends have no largest size, until it is small again.
"""

from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from flint import arb, fmpq

from pcrobust._checks import Array
from pcrobust.formulas.formula import Formula, placed
from pcrobust.formulas.scalars import Ranged, hull
from pcrobust.formulas.series import Series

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
    node: Formula, values: Mapping[Formula, Ranged | None], huge: dict[Formula, Array], one: Series
) -> Ranged | None:
    """For a node without a series: a constant with a radius, if its intervals are small enough.

    Otherwise they are added to `huge`, for the nodes that follow.
    """
    rule = _rule(node)
    if rule is None or not all(values[each] or each in huge for each in node.operands):
        return None
    operands = [_intervals(own) if (own := values[each]) else huge[each] for each in node.operands]
    intervals = rule(*operands)
    if not all(end.is_finite() for interval in intervals.flat for end in interval):
        return None
    lower, upper = np.vectorize(lambda interval: hull(*interval))(intervals)
    middle = lower / 2 + upper / 2
    series = one.constant(middle, np.maximum(upper - middle, middle - lower))
    if series.is_finite:
        return Ranged(series, lower.min(), upper.max()) if lower.size == 1 else Ranged(series)
    huge[node] = intervals
    return None


def _rule(node: Formula) -> Callable[..., Any] | None:
    """The node's intervals from those of its operands."""
    match node.operation:
        case "take":
            return lambda M: M.ravel()[node.data]
        case "assemble":
            zeros = _each(lambda _: [arb(0)], 1)(np.zeros(node.shape))
            return lambda *parts: placed(node, parts, zeros)
        case "add":
            return _each(lambda a, b: [a.lower + b.lower, a.upper + b.upper], 2)
        case "multiply":
            return _each(lambda a, b: [x * y for x in a for y in b], 2)
        case "maximum" | "minimum":
            extreme = max if node.operation == "maximum" else min
            return _each(lambda a, b: map(extreme, a, b), 2)
        case "power":
            return _each(lambda a: _powers(a, node.data), 1)
        case name if name in _MONOTONE:
            return _each(lambda a: map(getattr(arb, name), a), 1)
    return None


def _each(extremes: Callable[..., Any], operands: int) -> Any:
    """Entry by entry, the interval around the balls that `extremes` gives."""
    return np.frompyfunc(lambda *given: _Interval.around(*extremes(*given)), operands, 1)


def _powers(base: _Interval, exponent: Fraction) -> list[arb]:
    """A power is monotone on a range that does not hold zero."""
    if base.lower > 0 or (base.upper < 0 and exponent.denominator == 1):
        whole = exponent.denominator == 1
        return [
            end ** (int(exponent) if whole else fmpq(*exponent.as_integer_ratio())) for end in base
        ]
    return [arb.nan()]


def _intervals(value: Ranged) -> Array:
    series = value.series
    if np.isfinite([value.lower, value.upper]).all():
        return np.asarray(_each(lambda _: [arb(value.lower), arb(value.upper)], 1)(series.radius))
    middle = series.coefficients[0]
    reach = (series - series.constant(middle)).size
    return np.asarray(_each(lambda m, r: [arb(m) - arb(r), arb(m) + arb(r)], 2)(middle, reach))
