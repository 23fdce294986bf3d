"""Scalar formulas multiplied out into sums of terms, which shows when one is zero for every member.

A term is a rational coefficient times powers of atoms. An atom is a parameter, a sum under a root
or a division, or any other node, whose meaning is then not used. So "zero" is always true, up to
the rounding of constants, while "not zero" may only mean that an identity was missed.
"""

import math
from collections.abc import Collection, Iterable
from fractions import Fraction
from typing import TypeAlias

from pcrobust.models.elementary import exact, raised
from pcrobust.models.tracing.tape import Tape
from pcrobust.verifier.formula import Formula, constant

Powers: TypeAlias = frozenset[tuple[Formula, Fraction]]
Terms: TypeAlias = dict[Powers, Fraction]

ROUNDING = Fraction(1, 2**49)
"""Like terms cancel if they agree this well: 8 roundings, as between m*g/4 and 0.25*g*m. More would
take a nearby point for an equilibrium; less would miss constants folded in another order."""
_MOST_TERMS = 400
"""A longer product stays an atom. More would find more identities, slowly."""
_ONE: Terms = {frozenset(): Fraction(1)}


def _total(terms: Iterable[tuple[Powers, Fraction]], rounding: Fraction = ROUNDING) -> Terms:
    sums: Terms = {}
    largest: Terms = {}
    for powers, c in terms:
        sums[powers] = sums.get(powers, 0) + c
        largest[powers] = max(largest.get(powers, c), abs(c))
    return {powers: c for powers, c in sums.items() if abs(c) > rounding * largest[powers]}


def _times(a: Powers, b: Powers) -> Powers:
    exponents = dict(a)
    for atom, exponent in b:
        exponents[atom] = exponents.get(atom, 0) + exponent
    return frozenset((atom, exponent) for atom, exponent in exponents.items() if exponent)


def _product(a: Terms, b: Terms, rounding: Fraction = ROUNDING) -> Terms:
    if len(a) * len(b) > _MOST_TERMS:
        raise OverflowError
    return _total(((_times(p, q), c * d) for p, c in a.items() for q, d in b.items()), rounding)


def _atom(node: Formula, exponent: Fraction = Fraction(1)) -> Terms:
    return {frozenset([(node, exponent)]): Fraction(1)}


def grouped(terms: Terms, atom: Formula) -> dict[Fraction, Terms]:
    """The coefficient of each power of the atom."""
    groups: dict[Fraction, Terms] = {}
    for powers, c in terms.items():
        rest = frozenset(factor for factor in powers if factor[0] is not atom)
        groups.setdefault(dict(powers).get(atom, Fraction(0)), {})[rest] = c
    return groups


class Expander:
    """Multiplies out the scalars of one tape. `positive` names the positive parameters."""

    def __init__(self, tape: Tape, positive: Collection[str]) -> None:
        self._tape, self._positive = tape, positive
        self.assumed: set[str] = set()
        """The parameters whose sign was used, as in √(k²) = k."""
        self._terms: dict[Formula, Terms] = {}
        self._atoms: dict[frozenset[tuple[Powers, Fraction]], Formula] = {}
        self._sums: dict[Formula, Terms] = {}

    def __call__(self, scalar: Formula) -> Terms:
        node = self._tape.shared(scalar)
        if node not in self._terms:
            try:
                self._terms[node] = self._expand(node)
            except OverflowError:
                self._terms[node] = _atom(node)
        return self._terms[node]

    def is_zero(self, scalar: Formula) -> bool:
        try:
            return not self.numerator(self(scalar))
        except OverflowError:
            return False

    def formula(self, terms: Terms) -> Formula:
        """The sum of the terms, in an order that does not vary from run to run."""
        order, total = self._tape.address, constant(0.0)
        rows = [(sorted(powers, key=lambda f: order(f[0])), c) for powers, c in terms.items()]
        for factors, c in sorted(rows, key=lambda row: [(order(a), e) for a, e in row[0]]):
            term = exact(c)
            for atom, exponent in factors:
                term = term * raised(atom, exact(exponent))
            total = self._tape.shared(total + term)
        return total

    def numerator(self, terms: Terms) -> Terms:
        """The terms, times the sums that divide them, with whole powers of sums multiplied out."""
        while atoms := {
            atom for powers in terms for atom, e in powers if atom in self._sums and not 0 < e < 1
        }:
            # The newest goes first, since it can hold the older ones but not the reverse.
            atom = max(atoms, key=self._tape.address)
            inner = self._sums[atom]
            # Near a pole, the rounding of a constant is no longer small.
            has_one_sign = len({c > 0 for c in inner.values()}) == 1
            is_safe = has_one_sign and all(map(self._is_positive, inner))
            rounding = ROUNDING if is_safe else Fraction(0)
            lowest = min(0, *(math.floor(dict(powers).get(atom, 0)) for powers in terms))
            parts: list[tuple[Powers, Fraction]] = []
            for powers, c in terms.items():
                whole = math.floor(dict(powers).get(atom, 0))
                part = {_times(powers, frozenset([(atom, Fraction(-whole))])): c}
                for _ in range(whole - lowest):
                    part = _product(part, inner, rounding)
                parts += part.items()
            terms = _total(parts, rounding)
        return terms

    def _is_positive(self, powers: Powers) -> bool:
        return all(a.operation == "parameter" and a.name in self._positive for a, _ in powers)

    def _expand(self, node: Formula) -> Terms:
        match node.operation:
            case "constant":
                return _total([(frozenset(), Fraction(node.array.item()))])
            case "add":
                return _total(term for operand in node.operands for term in self(operand).items())
            case "multiply":
                return _product(*map(self, node.operands))  # type: ignore[arg-type]
            case "power":
                return self._power(node.operands[0], node.exponent)
        return _atom(node)

    def _power(self, node: Formula, exponent: Fraction) -> Terms:
        base, is_whole = self(node), exponent.denominator == 1
        if len(base) == 1:
            ((powers, c),) = base.items()
            is_bare = c == 1 and [e for _, e in powers] == [1]
            if is_whole or is_bare or (c > 0 and self._is_positive(powers)):
                self.assumed.update(() if is_whole or is_bare else (a.name for a, _ in powers))
                scale = Fraction(c**exponent)
                return {frozenset((atom, e * exponent) for atom, e in powers): scale}
        if is_whole and 0 < exponent <= _MOST_TERMS:
            result = _ONE
            for _ in range(int(exponent)):
                result = _product(result, base)
            return result
        atom = self._atoms.setdefault(frozenset(base.items()), node)
        if base and not any(atom is inner for powers in base for inner, _ in powers):
            self._sums[atom] = base
        return _atom(atom, exponent)
