"""Any formula on a box, as a series with a proved remainder."""

import itertools
import math
from collections.abc import Hashable
from fractions import Fraction
from typing import TypeAlias
from weakref import WeakKeyDictionary

import flint
import numpy as np

from pcrobust.verifier import matrices, overflow, scalars
from pcrobust.verifier.formula import FUNCTIONS, Formula, nodes
from pcrobust.verifier.measured import Measured, Patch
from pcrobust.verifier.numbers import Exact, Monomials, Numbers, fractions
from pcrobust.verifier.scalars import Ranged, ranged
from pcrobust.verifier.series import ROUNDING, TINY, Degrees, Series, above, assembled
from pcrobust.verifier.system import Box

_HIGHEST_DEGREE = 24
"""To which the monomials of a polynomial are formed whole."""
_MOST_TERMS = 1800
"""The order is lowered until a full series has no more terms. Products grow with their square."""
_CHEAP_TERMS = 260
_CHEAP_NUMBERS = 35_000
"""Within these sizes the work is done at a higher order and cut once, which is far tighter."""
_REMEMBERED = ("assemble", "expm", "inverse", "measured", "polynomial")
_REMEMBERED_BYTES = 2**27
"""For those nodes of a formula, so that another gain on the same plant reuses the plant's part."""
Memory: TypeAlias = WeakKeyDictionary[Formula, dict[Hashable, Ranged | None]]


@np.errstate(all="ignore")
def series_of(
    formula: Formula, box: Box, centre: Numbers, reach: Numbers, order: int, memory: Memory
) -> Series | None:
    """The formula in w, where z = centre + reach · w. None if it is undefined or too wide there."""
    lines = {
        each.name: (each.at(c), each.at(c + r) - each.at(c))
        for each, c, r in zip(box, fractions(centre), fractions(reach), strict=True)
    }
    order = _affordable(len(box), min(max(order, 1), scalars.DEGREE), _MOST_TERMS)
    expensive = (node for node in nodes([formula]) if node.operation in ("expm", "inverse"))
    entries = max((math.prod(node.shape) for node in expensive), default=1)
    working = _affordable(len(box), scalars.DEGREE, min(_CHEAP_TERMS, _CHEAP_NUMBERS // entries))
    with flint.ctx.workprec(scalars.BITS):
        series = _Region(lines, max(order, working)).series(formula, memory)
    return series and series.with_order(order)


def _affordable(dimension: int, order: int, most_terms: int) -> int:
    while order > 1 and math.comb(dimension + order, order) > most_terms:
        order -= 1
    return order


def _outward(lower: Fraction, upper: Fraction) -> tuple[float, float]:
    """The nearest floats around a range."""
    low, high = float(lower), float(upper)
    return (
        low if low <= lower else math.nextafter(low, -math.inf),
        high if high >= upper else math.nextafter(high, math.inf),
    )


class _Region:
    """The box x = middle + half · w, in the user's units. `lines` has both, for each name."""

    def __init__(self, lines: dict[str, tuple[Fraction, Fraction]], order: int) -> None:
        self.lines = lines
        self.ranges = {n: _outward(m - abs(h), m + abs(h)) for n, (m, h) in self.lines.items()}
        terms = Degrees.of(np.zeros((1, len(lines)), dtype=int), order)
        self.one = Series(terms, np.ones((1, 1, 1)), np.zeros((1, 1)))
        self.patches: dict[Measured, Patch | None] = {}

    def series(self, formula: Formula, memory: Memory) -> Series | None:
        ordered = nodes([formula])
        for part in (node.part for node in ordered if node.operation == "measured"):
            ends = np.reshape([self.ranges[name] for name in part.names], (-1, 2))
            self.patches[part] = part.patch(*ends.T)
        key = (*self.lines.items(), self.one.terms.order, *self.patches.values())
        values: dict[Formula, Ranged | None] = {}
        huge: dict[Formula, Exact] = {}
        needed, sharing = {formula}, sum(node.operation in _REMEMBERED for node in ordered)
        for node in reversed(ordered):
            if node in needed and node.operation in _REMEMBERED and key in memory.get(node, ()):
                values[node] = memory[node][key]
            elif node in needed:
                needed.update(node.operands)
        for node in (node for node in ordered if node in needed and node not in values):
            value = self._value(node, [values[operand] for operand in node.operands])
            if not (value and value.series.is_finite):
                value = overflow.recovered(node, values, huge, self.one)
            values[node] = value
            if node.operation in _REMEMBERED and node not in huge:
                known = memory.setdefault(node, {})
                size = 1000 + (value.series.coefficients.nbytes if value else 0)
                if sharing * len(known) * size < _REMEMBERED_BYTES:
                    known[key] = value
        result = values[formula]
        return result.series if result else None

    def _value(self, node: Formula, given: list[Ranged | None]) -> Ranged | None:
        if node.operation == "select":
            return scalars.select(*given)
        operands = [operand for operand in given if operand]
        if len(operands) < len(given):
            return None
        match node.operation:
            case "parameter":
                line = self._line(node.name, *self.lines[node.name])
                return ranged(line, *self.ranges[node.name])
            case "add":
                return scalars.add(*operands)
            case "multiply":
                return scalars.multiply(*operands)
            case "maximum":
                return scalars.maximum(*operands)
            case "minimum":
                return scalars.minimum(*operands)
            case "power":
                return scalars.power(operands[0], node.exponent)
            case "inverse" if node.shape == (1, 1):
                return scalars.power(operands[0], Fraction(-1))
            case name if name in FUNCTIONS:
                return scalars.function(name, operands[0])
        series = self._matrix(node, [operand.series for operand in operands])
        return ranged(series) if series and series.is_finite else None

    def _matrix(self, node: Formula, operands: list[Series]) -> Series | None:
        match node.operation:
            case "constant":
                return self._constant(node.array)
            case "measured":
                return self._measured(node.part)
            case "polynomial":
                return self._polynomial(node.terms, operands)
            case "matmul":
                return operands[0] @ operands[1]
            case "take":
                return operands[0].take(node.positions)
            case "assemble":
                return assembled(node.shape, node.corners, operands)
            case "inverse":
                return matrices.inverse(operands[0])
            case "expm":
                return matrices.exponential(operands[0])
        raise ValueError(f"unknown operation {node.operation!r}")

    def _constant(self, array: Numbers) -> Series:
        if array.dtype != object:
            return self.one.constant(array)
        try:
            rounded = array.astype(float)
        except OverflowError:
            return self.one.constant(np.full(array.shape, math.inf))
        return self.one.constant(rounded, (ROUNDING * np.abs(rounded) + TINY) * (array != rounded))

    def _line(self, name: str, middle: Fraction, half: Fraction) -> Series:
        """middle + half · w, along one parameter."""
        if not half:
            return self._constant(np.array([[middle]]))
        degrees = np.array([[0] * len(self.lines), [other == name for other in self.lines]])
        ends = self._constant(np.array([[middle], [half]]))
        terms = Degrees.of(degrees, self.one.terms.order)
        radius = above(ends.radius.sum(keepdims=True))
        return Series(terms, ends.coefficients.reshape(2, 1, 1), radius)

    def _measured(self, part: Measured) -> Series | None:
        if not (patch := self.patches[part]):
            return None
        variables = []
        for name, *ends in zip(part.names, patch.lower, patch.upper, strict=True):
            (lower, upper), (middle, half) = map(Fraction, ends), self.lines[name]
            scale = 2 / (upper - lower) if upper > lower else Fraction(0)
            variables.append(self._line(name, (middle - (lower + upper) / 2) * scale, half * scale))
        return self._polynomial(patch.polynomial, variables).widened(patch.allowance)

    def _polynomial(self, terms: Monomials, variables: list[Series]) -> Series:
        """Its monomials may cancel, so they are formed whole where that is affordable."""
        count, *shape = terms.coefficients.shape
        order = self.one.terms.order
        degree = min(int(terms.exponents.sum(axis=1).max()), _HIGHEST_DEGREE)
        working = max(order, _affordable(len(self.lines), degree, _MOST_TERMS))
        one = self.one.with_order(working)
        monomials = one.constant(np.ones((count, 1)))
        for variable, exponents in zip(variables, terms.exponents.T, strict=True):
            factors = [variable.with_order(working)] * int(exponents.max())
            powers = list(itertools.accumulate(factors, Series.__mul__, initial=one))
            column = assembled((len(powers), 1), [(k, 0) for k in range(len(powers))], powers)
            monomials *= column.take(exponents[:, None])
        coefficients = self._constant(terms.coefficients.reshape(count, -1).T)
        flat = coefficients.with_order(working) @ monomials
        return flat.with_order(order).take(np.arange(flat.radius.size).reshape(shape))
