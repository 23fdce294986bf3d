"""Transfer functions as exact ratios of polynomials, in their variable and in atoms.

An atom is a parameter, or a scalar that is not rational in the parameters, such as a square root.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from flint import fmpq_mpoly, fmpq_mpoly_ctx

from pcrobust.errors import InputError
from pcrobust.models.elementary import exact
from pcrobust.models.transfer.written import VARIABLE
from pcrobust.verifier.formula import Formula, constant, polynomial, power
from pcrobust.verifier.numbers import Monomials, fraction_of, rational

_MOST_TERM_PAIRS = 10**6
"""In one product. It only bounds the work."""


@dataclass(frozen=True)
class Rational:
    """A ratio in lowest terms. The first variable of its ring is s or z."""

    top: fmpq_mpoly
    bottom: fmpq_mpoly

    @classmethod
    def of(cls, top: fmpq_mpoly, bottom: fmpq_mpoly | None = None) -> "Rational":
        if bottom is None:
            return cls(top, top.context().constant(1))
        if bottom.is_zero():
            raise InputError("a denominator of the transfer function is zero")
        common = top.gcd(bottom)
        common *= (bottom / common).leading_coefficient()
        return cls(top / common, bottom / common)

    def __bool__(self) -> bool:
        return not self.top.is_zero()

    def __neg__(self) -> "Rational":
        return Rational(-self.top, self.bottom)

    def __add__(self, other: "Rational") -> "Rational":
        top = _product(self.top, other.bottom) + _product(other.top, self.bottom)
        return Rational.of(top, _product(self.bottom, other.bottom))

    def __sub__(self, other: "Rational") -> "Rational":
        return self + -other

    def __mul__(self, other: "Rational") -> "Rational":
        return Rational.of(_product(self.top, other.top), _product(self.bottom, other.bottom))

    def __truediv__(self, other: "Rational") -> "Rational":
        return self * Rational.of(other.bottom, other.top)


def _product(left: fmpq_mpoly, right: fmpq_mpoly) -> fmpq_mpoly:
    if len(left) * len(right) > _MOST_TERM_PAIRS:
        raise InputError("the transfer function is too large to multiply out; give state equations")
    return left * right


def common_denominator(ratios: Iterable[Rational]) -> fmpq_mpoly:
    return functools.reduce(lambda a, b: a * (b / a.gcd(b)), (each.bottom for each in ratios))


def order(p: fmpq_mpoly) -> int:
    """Its degree in s or z."""
    return int(p.degrees()[0])


def coefficients(p: fmpq_mpoly) -> list[fmpq_mpoly]:
    """Of the powers of s or z, from the lowest."""
    found, variable = [], p.context().gen(0)
    while not p.is_zero():
        p, rest = divmod(p, variable)
        found.append(rest)
    return found


def factors(p: fmpq_mpoly) -> list[fmpq_mpoly]:
    """The irreducible ones, each as often as it occurs, in an order that does not vary."""
    return sorted((f for f, count in p.factor()[1] for _ in range(count)), key=str)


class Algebra:
    """Turns the entries of one transfer matrix into ratios, and polynomials back into formulas."""

    def __init__(self, rows: Sequence[Sequence[Formula]]) -> None:
        ordered = _arithmetic([entry for row in rows for entry in row])
        leaves = (node for node in ordered if node is not VARIABLE and _is_atom(node))
        atoms = {_key(node): node for node in leaves}
        self._atoms = list(atoms.values())
        self.ring = fmpq_mpoly_ctx.get(("x", 1 + len(atoms)), "lex")
        self.zero, self.one = self.number(0), self.number(1)
        self._symbols = dict(zip([VARIABLE, *atoms], self.ring.gens(), strict=True))
        self._cancelled: list[fmpq_mpoly] = []
        self._in_loops: list[fmpq_mpoly] = []
        self.divisors: list[fmpq_mpoly] = []
        """All that the entries divide by as they are written."""
        values: dict[Formula, Rational] = {}
        for node in ordered:
            operands = [] if _is_atom(node) else [values[operand] for operand in node.operands]
            values[node] = self._value(node, operands)
        self.rows = [[values[entry] for entry in row] for row in rows]

    def number(self, value: float | Fraction) -> Rational:
        return Rational.of(self.ring.constant(rational(value)))

    def _value(self, node: Formula, operands: list[Rational]) -> Rational:
        if _is_atom(node):
            return Rational.of(self._symbols[_key(node)])
        match node.operation, operands:
            case "add", [a, b]:
                total = a + b
                self._cancelled.append(common_denominator([a, b]) / total.bottom)
                return total
            case "multiply", [a, b]:
                if a and b:
                    self._cancelled += [a.top.gcd(b.bottom), b.top.gcd(a.bottom)]
                return a * b
            case "power", [base]:
                if node.exponent < 0:
                    self._in_loops += [base.bottom] * (node.operands[0].operation == "add")
                    self.divisors.append(base.top)
                    base = self.one / base
                return math.prod([base] * abs(int(node.exponent)), start=self.one)
        return self.number(node.array.item())

    @property
    def cancelled(self) -> list[fmpq_mpoly]:
        """The factors that a product or a sum takes from a denominator, each once.

        In L/(1 + L) the poles of L cancel too, but no mode is lost there.
        """
        found = {str(f): f for product in self._cancelled for f in factors(product) if order(f)}
        return [f for f in found.values() if all(p.gcd(f).is_constant() for p in self._in_loops)]

    def formula(self, value: Rational) -> Formula:
        """Of a ratio without s or z. It is kept in factors, so that no digits cancel."""
        if not value:
            return constant(0.0)
        (above, upper), (below, lower) = value.top.factor(), value.bottom.factor()
        powers = [*upper, *((f, -count) for f, count in lower)]
        parts = [self._factor(f, count) for f, count in sorted(powers, key=str)]
        return functools.reduce(Formula.__mul__, parts, exact(fraction_of(above / below)))

    def _factor(self, p: fmpq_mpoly, count: int) -> Formula:
        exponents = np.array(p.monoms(), dtype=int)[:, 1:]
        used = np.flatnonzero(exponents.any(axis=0))
        numbers = np.array(list(map(fraction_of, p.coeffs())), dtype=object)
        base = self._atoms[used[0]]
        if len(numbers) > 1:
            terms = Monomials(exponents[:, used], numbers[:, None, None])
            base = polynomial(terms, [self._atoms[i] for i in used])
        return base if count == 1 else power(base, Fraction(int(count)))


def _is_atom(node: Formula) -> bool:
    is_whole_power = node.operation == "power" and node.exponent.denominator == 1
    return not (is_whole_power or node.operation in ("constant", "add", "multiply"))


def _key(atom: Formula) -> object:
    """Atoms that are built alike are one."""
    if atom is VARIABLE:
        return atom
    data = atom.data
    if isinstance(data, np.ndarray):
        data = tuple(data.flat)
    operands = (node if node.shape != (1, 1) else _key(node) for node in atom.operands)
    return atom.operation, data, *operands


def _arithmetic(entries: list[Formula]) -> list[Formula]:
    """The nodes down to the atoms, each after its operands."""
    ordered: dict[Formula, None] = {}
    pending = [(entry, False) for entry in entries[::-1]]
    while pending:
        node, is_ready = pending.pop()
        if is_ready or _is_atom(node):
            ordered[node] = None
        elif node not in ordered:
            pending += [(node, True), *((operand, False) for operand in node.operands[::-1])]
    return list(ordered)
