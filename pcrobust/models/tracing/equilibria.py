"""The linearisation of nonlinear equations as a formula, where their equilibrium is one too.

A few numerical trims suggest which entries of the guess stay, and the others are solved for. Those
steps need no trust: the result counts only if the equations then vanish identically.
"""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.parameters import Parameters
from pcrobust.formulas.calculus import names_in
from pcrobust.formulas.values import evaluate
from pcrobust.models.elementary import exact, raised
from pcrobust.models.tracing.derivatives import ANY_DIRECTION, KINK, Differentiator, Jet
from pcrobust.models.tracing.reading import SLOPES, Traced, agrees_on, is_round, tracing
from pcrobust.models.tracing.sandbox import Sandbox
from pcrobust.models.tracing.tape import Tape
from pcrobust.models.tracing.terms import Expander, Terms, grouped
from pcrobust.models.tracing.values import Scalar, Tensor, unwrap, variable, wrap
from pcrobust.models.trim import RECORDS, Linearizer, TrimRecord
from pcrobust.verifier.formula import Formula, block, nodes, zeros

_SAME = 1e-6
"""How near two trims must be to count as one equilibrium. It only chooses among true ones."""
_MOST_CALLS = 256
"""How many calls of each trim the formulas are compared with. More would take much memory."""
_MOST_UNKNOWNS = 16
"""Entries to solve for. Each costs a pass over the equations, and lengthens the formulas."""
_NO_FORMULA = "an equilibrium that could not be written as a formula of the parameters"


def read_linearization(model: Linearizer, box: Parameters, x: Array, values: Array) -> Traced | str:
    """The trace, if it is near `values`, the stack of [A B] by differences at the points x."""
    if not len(x):
        model.recent.clear()  # This is a second reading, of equations that may have changed.
    found = trace_linearization(model, box)
    if isinstance(found, str) or not len(x):
        return found
    (own,) = evaluate([found.system], box.columns(x))
    # A slope that is zero has no scale of its own, by which to judge the round-off of a trim.
    is_near = ~own.any(axis=0) | (np.abs(own - values) <= SLOPES * np.abs(values).max(axis=0))
    if any(node.operation == "select" for node in nodes([found.system])):
        # A trim at a round number may lie on a knot, where differences give a mean of two slopes.
        is_near[is_round(box, x)] = True
    return found if is_near.all() else "its derivatives disagree with differences of it"


def trace_linearization(model: Linearizer, box: Parameters) -> Traced | str:
    """A and B at each member's equilibrium, checked against plain calls, or why there are none."""
    sandbox = Sandbox(box, is_for_slopes=True)
    with tracing(sandbox.tape) as tape:
        values = {name: variable(tape, name) for name in box.names}
        given = (sandbox.copy(g)(**values) if callable(g) else g for g in (model.x, model.u))
        x, u = (_flat([part]) for part in given)
        n, guess = len(x), wrap(tape, [*x, *u])
        names = [f"unknown {i}" for i in range(len(guess))]
        point = Tensor(tape, _flat([variable(tape, name) for name in names]))
        results = _flat(_results(model, sandbox, point[:n], point[n:], values))
        formula = tape.formula(results[:, None])
        tape.require_no_doubt()

        records = _records(model, box)
        _require_agreement(tape, formula, names, records)
        solver = _Solver(tape, box, formula, names, n if model.dt else 0)
        found = np.array([[*trim.x, *trim.u] for _, trim, _ in records])
        equilibrium = solver.solve(guess, [record.values for record in records], found)
        labels = records[0].trim.states + records[0].trim.inputs
        for name, (lower, upper) in model.limits.items():
            entry = tape.scalar(unwrap(equilibrium[labels.index(name)]))
            excesses = [lower - entry] * (lower > -math.inf) + [entry - upper] * (upper < math.inf)
            if any(tape.outcomes.is_positive(excess) is not False for excess in excesses):
                tape.stop(f"the limits of {name}, which may bind for some member")
        AB = solver.jacobian(equilibrium, n)
        A, B = tape.formula(AB[:, :n]), tape.formula(AB[:, n:])
        if KINK in names_in(block([[A, B]])):
            tape.stop("a kink at the equilibrium, where there is no derivative")
        limits = tape.outcomes.limits(solver.assumed)
    return tape.reason or Traced(A, B, zeros(0, n), zeros(0, len(u)), limits)


def _results(
    model: Linearizer, sandbox: Sandbox, x: Any, u: Any, values: Mapping[str, Any]
) -> list[Any]:
    """The dynamics and the constraints, from their copies."""
    copy = sandbox.copy
    if hasattr(model.dynamics, "updfcn"):
        params = {**copy(dict(model.dynamics.params)), **values}
        rate = copy(model.dynamics.updfcn)(0, x.copy(), u.copy(), params)
    else:
        rate = copy(model.dynamics)(x.copy(), u.copy(), **values)
    if model.constraints is None:
        return [rate]
    return [rate, copy(model.constraints)(x.copy(), u.copy(), **values)]


def _flat(parts: Sequence[Any]) -> Array:
    arrays = [np.ravel(np.asarray(unwrap(part))) for part in parts]
    return np.concatenate([np.zeros(0), *arrays], dtype=float, casting="safe")


def _parameters(formulas: Sequence[Formula]) -> set[str]:
    return {node.name for node in nodes(formulas) if node.operation == "parameter"}


def _columns(members: Sequence[Mapping[str, float]]) -> dict[str, Array]:
    return {name: np.array([member[name] for member in members]) for name in members[0]}


def _records(model: Linearizer, box: Parameters) -> list[TrimRecord]:
    """The latest trims. New ones are needed only if those were made in other processes."""
    if not model.recent:
        for x in box.physical(np.random.default_rng(0).uniform(-1, 1, (RECORDS, len(box)))):
            model(**box.named(x))
    return list(model.recent)


def _require_agreement(
    tape: Tape, formula: Formula, names: list[str], records: list[TrimRecord]
) -> None:
    """Compare with plain calls: at each trim, and beside it, where the slopes show."""
    points, values = [], []
    for member, trim, calls in records:
        at, stride = np.concatenate([trim.x, trim.u]), 1 + len(calls) // _MOST_CALLS
        for i, (point, result) in enumerate(calls):
            if i % stride == 0 or np.array_equal(point, at):
                points.append(member | dict(zip(names, point, strict=True)))
                values.append(result[:, None])
    if not agrees_on(formula, _columns(points), np.array(values)):
        tape.stop("its formulas disagree with plain calls of it")


class _Solver:
    """Solves traced equations for `names`. The first `kept` are f(x) = x, the others f(x) = 0."""

    def __init__(
        self, tape: Tape, box: Parameters, formula: Formula, names: list[str], kept: int
    ) -> None:
        self._tape, self._names, self._results = tape, names, formula
        if kept:
            own = [variable(tape, name) for name in names[:kept]]
            column = _flat([own, np.zeros(formula.shape[0] - kept)])[:, None]
            formula = formula - tape.formula(column)
        self._residuals = formula
        positive = [name for name, lower in zip(box.names, box.lower, strict=True) if lower > 0]
        self._expand = Expander(tape, positive)
        self.assumed = self._expand.assumed
        self._jets = Differentiator(tape, self._expand).jets

    def jacobian(self, point: list[Any], rows: int) -> Array:
        """The first rows of the results' derivatives, boxed."""
        seeds = {name: Jet(point[i], {i: 1.0}) for i, name in enumerate(self._names)}
        boxed = np.zeros((rows, len(point)))
        for row, jet in enumerate(self._jets([self._results], seeds)[0][:rows, 0]):
            for column, slope in jet.slopes.items():
                boxed[row, column] = unwrap(slope)
            if ANY_DIRECTION in jet.slopes:
                boxed[row] = unwrap(jet.slopes[ANY_DIRECTION])
        return boxed

    def solve(self, guess: list[Any], members: list[dict[str, float]], found: Array) -> list[Any]:
        """An equilibrium of every member, which is `found` for those that were trimmed."""
        if not self._unmet(guess):
            return guess
        quarters = (np.round(found[0] / (math.pi / 2)) * (math.pi / 2)).tolist()
        stays, is_angle = (self._matches(point, members, found) for point in (guess, quarters))
        unknowns = {self._names[i]: i for i in np.flatnonzero(~stays & ~is_angle).tolist()}
        point = [guess[i] if stay else quarters[i] for i, stay in enumerate(stays)]
        for name, i in unknowns.items():
            point[i] = variable(self._tape, name)
        while 0 < len(unknowns) <= _MOST_UNKNOWNS:
            name, value = self._eliminate(self._unmet(point), unknowns, found[0])
            point = self._at([self._tape.scalar(unwrap(entry)) for entry in point], {name: value})
            del unknowns[name]
        if unknowns or self._unmet(point) or not self._matches(point, members, found).all():
            self._tape.stop(_NO_FORMULA)
        return point

    def _at(self, formulas: list[Formula], point: Mapping[str, Any]) -> list[Any]:
        arrays = self._jets(formulas, {name: Jet(value) for name, value in point.items()})
        return [jet.value for array in arrays for jet in array.flat]

    def _unmet(self, point: list[Any]) -> list[Formula]:
        """The residuals that are not identically zero."""
        values = self._at([self._residuals], dict(zip(self._names, point, strict=True)))
        return [self._tape.scalar(unwrap(v)) for v in values if isinstance(v, Scalar) or v != 0]

    def _matches(self, point: list[Any], members: list[dict[str, float]], found: Array) -> Array:
        own = evaluate([self._tape.formula(_flat(point))], _columns(members))[0][:, 0]
        size = np.where(own == 0, _SAME * max(np.abs(found).max(), 1), np.abs(own))
        return np.asarray((np.abs(own - found) <= _SAME * size).all(axis=0))

    def _eliminate(
        self, residuals: list[Formula], unknowns: Mapping[str, int], found: Array
    ) -> tuple[str, Any]:
        """One unknown and its value, from the simplest equation a wᵖ + b = 0 that holds it.

        If w is not an unknown but a sum under a root, its value gives one more equation.
        """
        options = []
        equations = [part for residual in residuals for part in self._parts(residual)]
        for terms in equations:
            atoms = {atom for powers in terms for atom, _ in powers}
            inside = {atom: _parameters([atom]) & unknowns.keys() for atom in atoms}
            count = len(set().union(*inside.values()))
            for w in sorted(atoms, key=self._tape.address):
                others = set().union(*(inside[atom] for atom in atoms - {w}))
                groups = grouped(terms, w)
                if len(groups) != 2 or not inside[w] - others:
                    continue
                (low, b), (high, a) = sorted(groups.items())
                p = high - low
                if w.operation == "parameter":
                    options.append(((count, p != 1, len(a)), w.name, (a, p, b)))
                elif p.denominator > 1 and len(equations) < _MOST_UNKNOWNS**2:
                    equations.append(self._expand(w - self._root(a, p, b, 1)))
        if not options:
            self._tape.stop(_NO_FORMULA)
        _, name, (a, p, b) = min(options, key=lambda option: option[0])
        sign = -1 if p.denominator == 1 and p != 1 and found[unknowns[name]] < 0 else 1
        return name, self._at([self._root(a, p, b, sign)], {})[0]

    def _root(self, a: Terms, p: Fraction, b: Terms, sign: int) -> Formula:
        """w with a wᵖ + b = 0. A negative one is −v, where a (−1)ᵖ vᵖ + b = 0."""
        ratio = -(sign**p.numerator) * self._expand.formula(b) / self._expand.formula(a)
        return self._expand.formula(self._expand(sign * raised(ratio, exact(1 / p))))

    def _parts(self, residual: Formula) -> list[Terms]:
        """M⁻¹f vanishes if f does, so each entry of an inverse has an equation of its own."""
        parts: dict[Any, Terms] = {}
        for powers, c in self._expand(residual).items():
            entries = frozenset(factor for factor in powers if factor[0].operation == "take")
            parts.setdefault(entries, {})[powers - entries] = c
        return list(parts.values())
