"""The result of a solve, and the proof that its numbers satisfy the inequalities."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable
from pcrobust.chaos.quadrature import corners
from pcrobust.errors import InputError, SolverError
from pcrobust.formulas.enclosure import Grounds
from pcrobust.formulas.parts import patches_of
from pcrobust.formulas.values import evaluate
from pcrobust.lmi.context import Context, pickled
from pcrobust.lmi.determinant import root_of_determinant
from pcrobust.lmi.expression import Expression, Operand, as_expression, context_of, formula_of
from pcrobust.lmi.relaxations import Kind, Relaxation
from pcrobust.lmi.variables import numbers
from pcrobust.systems.family import Family
from pcrobust.verifier import formula
from pcrobust.verifier.enclosure import Encloser
from pcrobust.verifier.formula import Formula, rewritten
from pcrobust.verifier.proofs import BernsteinPiece
from pcrobust.verifier.scalars import DEGREE

_ENTRIES_AT_ONCE = 8
"""Entries that must not be negative are proved as diagonal matrices of this size."""


@dataclass(frozen=True, eq=False)
class Imposed:
    """A constraint of a model: the difference of its sides, and what that became."""

    label: str
    difference: Formula
    context: Context
    kind: Kind
    relaxation: Relaxation

    def __getstate__(self) -> dict[str, object]:
        return pickled(self, "difference")

    @property
    def can_be_proved(self) -> bool:
        """Whether it is an inequality for all members."""
        return bool(self.relaxation.boxes)

    def is_proved(self, x: Array) -> bool:
        """Whether the verifier accepts that it holds on the whole domain, with these unknowns."""
        domain = self.context.domain.around(self.difference)
        whole = with_values(self.difference, x)
        matrices = [whole]
        if self.kind == "entrywise":
            count = whole.shape[0] * whole.shape[1]
            column = formula.block([[formula.zeros(1, 1)], [whole.take(np.arange(count)[:, None])]])
            groups = np.array_split(np.arange(count) + 1, -(-count // _ENTRIES_AT_ONCE))
            matrices = [column.take(np.diag(group)) for group in groups]
        for matrix in matrices:
            sizes = self.relaxation.sizes(x, matrix.shape[0])
            boxes = self.relaxation.boxes
            first = [BernsteinPiece(c, r, DEGREE, k, sizes) for c, r, k in boxes]
            if not domain.proves(matrix, first):
                return False
        return True


def with_values(whole: Formula, x: Array) -> Formula:
    """With numbers in place of the unknowns."""

    def rule(node: Formula, operands: list[Formula]) -> Formula | None:
        if node.operation == "root_det":
            return formula.constant(root_of_determinant(evaluate(operands, {})[0][0]))
        if node.operation != "unknowns":
            return None
        if numbers(node).max() >= len(x):
            raise InputError("the expression holds a variable that was added after this solve")
        return formula.constant(x[numbers(node)])

    return rewritten([whole], rule)[0]


def holds(constraints: Sequence[Imposed], x: Array) -> bool:
    """Whether each inequality for all members is proved, of plants that are as they were read."""
    for plant in _plants(constraints):
        # The model's ranges may be wider than those on which the plant was read.
        own, model = plant.box, constraints[0].context.domain.box
        laws = dict(zip(model.names, model.laws, strict=True))
        box = own.with_laws(map(laws.get, own.names, own.laws))
        if plant.source and plant.source.confront(box, box.physical(corners(len(box), 32))):
            return False
    is_finite = bool(np.isfinite(x).all())
    return is_finite and all(each.is_proved(x) for each in constraints if each.can_be_proved)


def _plants(constraints: Sequence[Imposed]) -> list[Family]:
    proved = (each for each in constraints if each.can_be_proved)
    return list(dict.fromkeys(plant for each in proved for plant in each.context.plants))


def fits_of(constraints: Sequence[Imposed]) -> frozenset[object]:
    """The local fits of the users' functions, on which a proof on measured grounds rests."""
    return frozenset().union(*(patches_of(plant.matrix) for plant in _plants(constraints)))


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Readable):
    """The result of `Model.solve`. `solution[X]` is X, an expression or a name, with values put in.

    Attributes
    ----------
    status
        "optimal" if the point and the duality gap passed the recheck, and with `prove=True` the
        verifier; "inaccurate" if the solver claimed an optimum that did not; "infeasible" if a
        certificate of that passed its own recheck; "unbounded" on a solver's word, once a feasible
        point is found; and else "unknown". All are about the conditions that `for_all` and
        `projected` impose.
    value
        The objective at the point (0 without an objective), or None without a point.
    claimed
        The solver's own status.
    violation
        The worst error in a constraint, relative to the size of its terms. "optimal" allows 1e-12.
    gap
        How far the optimum can be from the value, relative to the value. "optimal" allows 1e-4.
        If the optimum is zero, it is relative to the size of the objective's terms.
    """

    status: str
    value: float | None
    claimed: str
    violation: float | None
    solver: str
    gap: float | None
    _unknowns: Array | None
    _variables: Mapping[str, Expression]
    _context: Context
    _constraints: Sequence[Imposed]
    _wants_proof: bool
    _proved_with: frozenset[object] | None
    """If it was proved: the local fits of that time."""

    def __getitem__(self, key: "Operand | str") -> Expression:
        if isinstance(key, str):
            key = self._variables[_checks.one_of(key, "variable", self._variables)]
        context = replace(context_of(key, within=self._context), owner=None)
        if self._unknowns is None:
            raise SolverError(f"the solution has no values, since its status is {self.status!r}")
        values = with_values(formula_of(key), self._unknowns)
        return Expression(values, context, not as_expression(key).shape)

    def verify(self) -> bool:
        """Whether the verifier accepts, in exact arithmetic, that these numbers satisfy every
        `for_all` inequality on the whole domain. `projected` and `==` are outside the proof."""
        return self._unknowns is not None and holds(self._constraints, self._unknowns)

    @property
    def grounds(self) -> Grounds | None:
        """What the proof rests on: "exact", "enclosed" or "measured". None without a proof.

        A proof about a user's function lapses if a later value of it undoes the proof.
        """
        if self._proved_with is None or self._unknowns is None:
            return None
        plants = _plants(self._constraints)
        is_unchanged = self._proved_with <= fits_of(self._constraints)
        if any(plant.disagreement for plant in plants) or not (is_unchanged or self.verify()):
            return None
        if any(plant.grounds == "measured" for plant in plants):
            return "measured"
        for each in (each for each in self._constraints if each.can_be_proved):
            box = each.context.domain.around(each.difference).box.ranges
            if not Encloser(has_room=True).ratio(with_values(each.difference, self._unknowns), box):
                return "enclosed"
        return "exact"

    def __str__(self) -> str:
        rows = [(f"{self.solver} claimed", self.claimed)]
        if self.value is not None:
            rows += [("value", f"{self.value:.8g}"), ("violation", f"{self.violation:.1g}")]
            rows += [("gap", f"{self.gap:.1g}")]
        if (error := max((each.relaxation.error for each in self._constraints), default=0)) > 1e-4:
            rows += [("remainder", f"up to {error:.1g} of an entry's variation, which is covered")]
        rows += self._proof_rows() if self._wants_proof and self.value is not None else []
        width = max(len(name) for name, _ in rows)
        lines = (f"  {name:{width}}  {words}" for name, words in rows)
        return "\n".join([f"LMI solution: {self.status}", *lines])

    def _proof_rows(self) -> list[tuple[str, str]]:
        if not (grounds := self.grounds):
            lapsed = "NO LONGER PROVED: a later value of the plant's function undoes the proof"
            refused = "nothing: the verifier accepted no point near the optimum"
            return [("proved", refused if self._proved_with is None else lapsed)]
        inside = [each for each in self._constraints if each.can_be_proved]
        words = f"every for_all inequality on the whole domain, on {grounds} grounds"
        lines = [words if inside else "nothing, since there is no for_all inequality"]
        lines += [line for plant in _plants(inside) for line in plant.scope()]
        lines += self._context.domain.scope()
        if any(each.context.has_expectation for each in inside):
            lines.append("with the moments of each expectation as they were computed, in floats")
        rows = [("" if i else "proved", line) for i, line in enumerate(dict.fromkeys(lines))]
        outside = [each.label for each in self._constraints if not each.can_be_proved]
        return rows + [("outside the proof", "; ".join(outside))] * bool(outside)
