"""A rational formula as one ratio of polynomials, in exact arithmetic.

Each entry is kept in lowest terms, so the result does not depend on how the formula was written.
A matrix is a dictionary of its non-zero entries.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import NamedTuple, TypeAlias, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_mpoly, fmpq_mpoly_ctx

from pcrobust.verifier.definite import Terms, is_definite_on_box
from pcrobust.verifier.formula import Formula, nodes
from pcrobust.verifier.numbers import Monomials, Numbers, fraction_of, integers, rational
from pcrobust.verifier.system import Box

# Beyond these sizes, a series with a remainder is proved faster than the ratio is.
_MOST_DENOMINATOR_TERMS = 256
_MOST_TERMS = 5000
_MOST_DEGREE = 400
_MOST_BITS = 2**15
_MOST_TERM_PAIRS = 10**6
_MOST_ENTRY_PAIRS = 3 * 10**5
_MOST_COEFFICIENTS = 2 * 10**7
_MOST_WORK = 4 * 10**6
"""In machine words of all the entries that are formed: about half a second."""
MOST_ROOM = 8
"""A matrix inequality is exact only as a ratio, so it may have so many times the terms and work."""
_CANCELLING_WORK = 30
"""How much more expensive an entry with a denominator is, for its greatest common divisors."""


class _NoRatio(Exception):
    """The formula is not rational, is undefined everywhere, or is too large."""


class _Entry(NamedTuple):
    """A ratio in lowest terms, whose denominator is monic."""

    top: fmpq_mpoly
    bottom: fmpq_mpoly

    def plus(self, other: "_Entry") -> "_Entry":
        if self.bottom == other.bottom:
            return _checked(*_cancelled(self.top + other.top, self.bottom))
        mine, theirs = _cancelled(self.bottom, other.bottom)
        top = _product(self.top, theirs) + _product(other.top, mine)
        top, shared = _cancelled(top, self.bottom / mine)
        return _checked(top, shared * mine * theirs)

    def times(self, other: "_Entry") -> "_Entry":
        (a, d), (c, b) = _cancelled(self.top, other.bottom), _cancelled(other.top, self.bottom)
        return _checked(_product(a, c), b * d)

    def negated(self) -> "_Entry":
        return _Entry(-self.top, self.bottom)

    def to_the(self, exponent: int) -> "_Entry":
        if exponent < 0:
            if not (scale := self.top.leading_coefficient()):
                raise _NoRatio
            return _checked(self.bottom / scale, self.top / scale).to_the(-exponent)
        if exponent < 2:
            return self if exponent else _Entry(self.bottom**0, self.bottom**0)
        half = self.to_the(exponent // 2)
        return half.times(half).times(self) if exponent % 2 else half.times(half)

    @property
    def is_constant(self) -> bool:
        return bool(self.top.is_constant() and self.bottom.is_one())

    @property
    def work(self) -> int:
        words = len(self.top) * (1 + self.top.leading_coefficient().height_bits() // 64)
        return int(words if self.bottom.is_one() else _CANCELLING_WORK * words)

    def number(self) -> fmpq:
        if not self.is_constant:
            raise _NoRatio
        return self.top.leading_coefficient()


Place = TypeVar("Place", bound=tuple[int, ...])
_Matrix: TypeAlias = dict[tuple[int, int], _Entry]


def _product(left: fmpq_mpoly, right: fmpq_mpoly) -> fmpq_mpoly:
    if len(left) * len(right) > _MOST_TERM_PAIRS:
        raise _NoRatio
    return left * right


def _cancelled(top: fmpq_mpoly, bottom: fmpq_mpoly) -> tuple[fmpq_mpoly, fmpq_mpoly]:
    if bottom.is_one():
        return top, bottom
    common = top.gcd(bottom)
    return top / common, bottom / common


def _checked(top: fmpq_mpoly, bottom: fmpq_mpoly) -> _Entry:
    if (
        len(top) > MOST_ROOM * _MOST_TERMS
        or len(bottom) > _MOST_DENOMINATOR_TERMS
        or max(top.total_degree(), bottom.total_degree()) > _MOST_DEGREE
        or top.leading_coefficient().height_bits() > _MOST_BITS
    ):
        raise _NoRatio
    return _Entry(top, bottom)


def _summed(parts: Iterable[tuple[tuple[int, int], _Entry]]) -> _Matrix:
    total: _Matrix = {}
    for place, entry in parts:
        total[place] = total[place].plus(entry) if place in total else entry
    return {place: entry for place, entry in total.items() if not entry.top.is_zero()}


def _work(M: _Matrix) -> int:
    return sum(entry.work for entry in M.values())


class _Value(NamedTuple):
    """A node's entries, the polynomial by which this very node divides, and what it cost."""

    entries: _Matrix
    divisor: fmpq_mpoly | None = None
    work: int = 0


Memory: TypeAlias = WeakKeyDictionary[Formula, dict[Box, _Value]]


class _Field:
    """The rational functions of the standard coordinates of a box."""

    def __init__(self, ranges: Box, memory: Memory, room: int) -> None:
        self.ranges, self.room = ranges, room
        self._memory = memory
        self.ring = fmpq_mpoly_ctx.get(("z", len(ranges)), "lex")
        self.unit = self.ring.constant(1)
        self.zero, self.one = self.number(fmpq(0)), self.number(fmpq(1))
        self.divisors: list[fmpq_mpoly] = []

    def number(self, value: fmpq) -> _Entry:
        return _Entry(self.ring.constant(value), self.unit)

    def matrix(self, formula: Formula) -> _Matrix:
        """The formula's entries. What it divides by is added to `divisors`."""
        work = 0
        for node in nodes([formula]):
            known = self._memory.setdefault(node, {})
            if self.ranges not in known:
                operands = [self._memory[operand][self.ranges].entries for operand in node.operands]
                value = self._value(node, operands)
                if node.operation not in ("constant", "polynomial", "take", "assemble"):
                    value = value._replace(work=_work(value.entries))
                terms = max((len(entry.top) for entry in value.entries.values()), default=0)
                if terms > self.room * _MOST_TERMS:
                    raise _NoRatio
                known[self.ranges] = value
            _, divisor, spent = known[self.ranges]
            if (work := work + spent) > self.room * _MOST_WORK:
                raise _NoRatio
            if divisor is not None:
                self.divisors.append(divisor)
        return self._memory[formula][self.ranges].entries

    def _value(self, node: Formula, operands: list[_Matrix]) -> _Value:
        match node.operation:
            case "constant":
                return _Value(self._constant(node.array))
            case "add" | "multiply":
                left, right = (
                    dict.fromkeys(np.ndindex(node.shape), entries[0, 0])
                    if entries and operand.shape != node.shape
                    else entries
                    for operand, entries in zip(node.operands, operands, strict=True)
                )
                if node.operation == "add":
                    return _Value(_summed([*left.items(), *right.items()]))
                return _Value({p: entry.times(right[p]) for p, entry in left.items() if p in right})
            case "matmul":
                return _Value(self._matmul(*operands))
            case "take":
                width = node.operands[0].shape[1]
                flat = {i * width + j: entry for (i, j), entry in operands[0].items()}
                taken = np.argwhere(np.isin(node.positions, list(flat))).tolist()
                return _Value({(i, j): flat[node.positions[i, j]] for i, j in taken})
            case "assemble":
                parts = zip(node.corners, operands, strict=True)
                return _Value({(r + i, c + j): e for (r, c), M in parts for (i, j), e in M.items()})
            case "inverse":
                return self._inverse(operands[0], node.shape[0])
        scalars = [entries.get((0, 0), self.zero) for entries in operands]
        if node.operation == "polynomial":
            return _Value(self._polynomial(node.terms, scalars))
        divides = node.operation == "power" and node.exponent < 0
        entries = _summed([((0, 0), self._scalar(node, scalars))])
        return _Value(entries, scalars[0].top if divides else None)

    def _scalar(self, node: Formula, scalars: list[_Entry]) -> _Entry:
        """Pieces and functions are rational only where their argument is a fitting constant."""
        match node.operation:
            case "parameter":
                axis = [name for name, _, _ in self.ranges].index(node.name)
                lower, upper = rational(self.ranges[axis].lower), rational(self.ranges[axis].upper)
                x = (lower + upper + (upper - lower) * self.ring.gen(axis)) / 2
                return _Entry(x, self.unit)
            case "power" if node.exponent.denominator == 1:
                return scalars[0].to_the(int(node.exponent))
            case "select":
                return scalars[1] if scalars[0].number() > 0 else scalars[2]
            case "maximum" | "minimum":
                is_first = scalars[0].number() > scalars[1].number()
                return scalars[0] if is_first == (node.operation == "maximum") else scalars[1]
            case "abs":
                return self.number(abs(scalars[0].number()))
            case "exp" | "cos" | "erfc" if scalars[0].top.is_zero():
                return self.one
            case "log1p" | "sin" | "tan" | "asin" | "atan" | "tanh" | "asinh" | "erf":
                if scalars[0].top.is_zero():
                    return self.zero
        raise _NoRatio

    def _constant(self, array: Numbers) -> _Matrix:
        rows, columns = np.nonzero(array)
        places = zip(rows.tolist(), columns.tolist(), strict=True)
        numbers = (self.number(rational(value)) for value in array[rows, columns].tolist())
        return dict(zip(places, numbers, strict=True))

    def _polynomial(self, terms: Monomials, variables: list[_Entry]) -> _Matrix:
        parts = []
        for exponents, coefficient in zip(
            terms.exponents.tolist(), terms.coefficients, strict=True
        ):
            powers = (z.to_the(k) for z, k in zip(variables, exponents, strict=True) if k)
            monomial = functools.reduce(_Entry.times, powers, self.one)
            parts += [(p, c.times(monomial)) for p, c in self._constant(coefficient).items()]
        return _summed(parts)

    def _matmul(self, left: _Matrix, right: _Matrix) -> _Matrix:
        rows = defaultdict(list)
        for (k, j), entry in right.items():
            rows[k].append((j, entry))
        pairs = sum(len(rows[k]) for _, k in left)
        is_dense = pairs > 4 * (len(left) + len(right))
        if is_dense and all(e.is_constant for M in (left, right) for e in M.values()):
            size = 1 + max(map(max, [*left, *right]))
            return self._sparse(_dense(left, size) * _dense(right, size))
        if pairs > _MOST_ENTRY_PAIRS:
            raise _NoRatio
        return _summed(((i, j), a.times(b)) for (i, k), a in left.items() for j, b in rows[k])

    def _sparse(self, M: fmpq_mat) -> _Matrix:
        entries = zip(np.ndindex(M.nrows(), M.ncols()), M.entries(), strict=True)
        return {place: _checked(*self.number(value)) for place, value in entries if value}

    def _inverse(self, M: _Matrix, n: int) -> _Value:
        """Gauss-Jordan elimination on [M I]. The divisor is the determinant's numerator."""
        if all(entry.is_constant for entry in M.values()):
            try:
                return _Value(self._sparse(_dense(M, n).inv()))
            except ZeroDivisionError:
                raise _NoRatio from None
        M, determinant, work = M | {(i, n + i): self.one for i in range(n)}, self.one, 0
        column_of: dict[int, int] = {}
        for k in range(n):
            column = {i: M[i, k] for i in range(n) if (i, k) in M}
            sizes = {i: len(e.top) + len(e.bottom) for i, e in column.items() if i not in column_of}
            if not sizes:
                raise _NoRatio
            row = min(sizes, key=sizes.__getitem__)
            column_of[row], pivot = k, column.pop(row)
            determinant, reciprocal = determinant.times(pivot), pivot.to_the(-1)
            scaled = {(i, j): entry.times(reciprocal) for (i, j), entry in M.items() if i == row}
            if (work := work + len(column) * _work(scaled)) > _MOST_WORK:
                raise _NoRatio
            M |= scaled
            changes = (
                ((i, j), a.times(b).negated())
                for i, a in column.items()
                for (_, j), b in scaled.items()
            )
            M = _summed([*M.items(), *changes])
        inverse = {(column_of[i], j - n): entry for (i, j), entry in M.items() if j >= n}
        return _Value(inverse, determinant.top)


def _dense(M: _Matrix, size: int) -> fmpq_mat:
    dense = fmpq_mat(size, size)
    for place, entry in M.items():
        dense[place] = entry.number()
    return dense


class Ratio:
    """A matrix of polynomials over one denominator, in the standard coordinates z."""

    def __init__(self, formula: Formula, field: _Field) -> None:
        entries, common = field.matrix(formula), field.unit
        for entry in entries.values():
            if not entry.bottom.is_one():
                common *= entry.bottom / common.gcd(entry.bottom)
                if len(common) > _MOST_DENOMINATOR_TERMS:
                    raise _NoRatio
        self._tops = {p: _product(e.top, common / e.bottom) for p, e in entries.items()}
        terms = max(map(len, self._tops.values()), default=0)
        coefficients = terms * math.prod(formula.shape)
        if terms > field.room * _MOST_TERMS or coefficients > _MOST_COEFFICIENTS:
            raise _NoRatio
        self._bottom, self._shape, self._ring = common, formula.shape, field.ring
        divisors = {str(divisor): divisor for divisor in field.divisors}.values()
        factors = {str(f): f for divisor in divisors for f, _ in divisor.factor()[1]}.values()
        self.cancelled = [f for f in factors if common.gcd(f).is_constant()]

    @property
    def is_zero(self) -> bool:
        return not self._tops

    def on(self, centre: Numbers, reach: Numbers) -> tuple[Monomials, Monomials]:
        """The numerator and the denominator in w, where z = centre + reach · w.

        A divisor that cancelled is put back if it may vanish there, so that a proof cannot pass
        over a member that does not exist.
        """
        moves = zip(centre.tolist(), reach.tolist(), self._ring.gens(), strict=True)
        z = [rational(c) + rational(r) * w for c, r, w in moves]
        is_whole = not centre.any() and (reach == 1).all()

        def moved(polynomial: fmpq_mpoly) -> fmpq_mpoly:
            return polynomial if is_whole else polynomial.compose(*z)

        doubtful = (f for f in map(moved, self.cancelled) if not self._has_one_sign(f))
        factor = math.prod(doubtful, start=self._ring.constant(1))
        bottom = moved(self._bottom) * factor
        scale = bottom[(0,) * len(z)] or fmpq(1)
        factor /= scale
        tops = {place: moved(top) * factor for place, top in self._tops.items()}
        return self._stacked(tops, self._shape), self._stacked({(): bottom / scale}, ())

    def _has_one_sign(self, factor: fmpq_mpoly) -> bool:
        if factor.is_zero() or math.prod(int(k) + 1 for k in factor.degrees()) > _MOST_TERM_PAIRS:
            return False
        terms = self._stacked({(): factor}, (1, 1))
        whole = Terms.of(terms.exponents, integers(terms.coefficients)[0][:, None])
        degrees = terms.exponents.max(axis=0)
        return is_definite_on_box(whole, degrees) or is_definite_on_box(whole * -1, degrees)

    def _stacked(self, entries: Mapping[Place, fmpq_mpoly], shape: tuple[int, ...]) -> Monomials:
        dimension = self._ring.nvars()
        terms = [
            (tuple(map(int, exponents)), place, fraction_of(c))
            for place, polynomial in entries.items()
            for exponents, c in polynomial.terms()
        ]
        ordered = sorted({(0,) * dimension, *(exponents for exponents, _, _ in terms)})
        rows = {exponents: row for row, exponents in enumerate(ordered)}
        coefficients = np.full((len(rows), *shape), Fraction(0), dtype=object)
        for exponents, place, coefficient in terms:
            coefficients[rows[exponents], *place] = coefficient
        return Monomials(np.array(ordered, dtype=int).reshape(len(rows), dimension), coefficients)


def ratio_of(formula: Formula, box: Box, memory: Memory, room: int) -> Ratio | None:
    if any(node.operation in ("expm", "measured") for node in nodes([formula])):
        return None
    try:
        return Ratio(formula, _Field(box, memory, room))
    except _NoRatio:
        return None
