"""A semidefinite program whose matrices depend on random parameters, and its solution."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable
from pcrobust._types import Laws
from pcrobust.chaos import indices as multi
from pcrobust.chaos.expansion import Expansion
from pcrobust.chaos.parameters import Parameters
from pcrobust.errors import InputError, SolverError
from pcrobust.formulas.enclosure import as_polynomial
from pcrobust.lmi import relaxations, solvers
from pcrobust.lmi.affine import Affine, Kind, adopted, leaf
from pcrobust.lmi.expression import Constraint, Expression, Operand, affine_of, relation_of
from pcrobust.lmi.program import TOLERANCE, Cones, Program, is_certificate
from pcrobust.models.plant import Plant, family_of
from pcrobust.verifier import formula

if TYPE_CHECKING:
    import picos

MAX_UNKNOWNS = 5000
Degree = int | Mapping[str, int]
Shape = tuple[int, int]


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Readable):
    """The result of `Model.solve`. `solution[X]` is X, an expression or a name, with values put in.

    Attributes
    ----------
    status
        "optimal" if the solver claimed it and every constraint passed the recheck; "inaccurate"
        if one failed it; "infeasible" if the solver's certificate of that passed its own recheck;
        "unbounded" on the solver's word, once a feasible point is found; and else "unknown".
    value
        The objective at the solver's point (0 without an objective), or None without a point.
    claimed
        The solver's own status.
    violation
        The worst error in a constraint, relative to the size of its terms. The recheck allows 1e-6.
    """

    status: str
    value: float | None
    claimed: str
    violation: float | None
    solver: str
    _unknowns: Array | None
    _variables: Mapping[str, Expression]
    _owner: object

    def __getitem__(self, key: "Operand | str") -> Expression:
        if isinstance(key, str):
            key = self._variables[_checks.one_of(key, "variable", self._variables)]
        affine = affine_of(key)
        expansion = adopted(affine, self._owner, affine.expansion.parameters).expansion
        if self._unknowns is None:
            raise SolverError(f"the solution has no values, since its status is {self.status!r}")
        if affine.unknowns[-1] >= len(self._unknowns):
            raise InputError("the expression holds a variable that was added after this solve")
        values = np.tensordot(self._unknowns[affine.unknowns], expansion.coefficients, axes=(0, 1))
        return Expression(leaf(expansion.with_coefficients(values), scalar=affine.is_scalar))

    def __str__(self) -> str:
        lines = [f"LMI solution: {self.status}", f"  {self.solver} claimed  {self.claimed}"]
        if self.value is not None:
            lines += [f"  value      {self.value:.8g}", f"  violation  {self.violation:.1g}"]
        return "\n".join(lines)


class Model:
    """Variables, constraints and an objective.

    Parameters
    ----------
    parameters
        Maps each name to its distribution, as for a `Plant`. Without any, the LMIs are plain.
    coverage
        If given, unbounded distributions are cut to the central box of this probability.

    Examples
    --------
    >>> model = Model({"z": (-1, 1)})
    >>> z, bound = model.parameter("z"), model.scalar("bound")
    >>> model.for_all(bound >= 1 + z)
    >>> model.minimize(bound)
    >>> round(model.solve().value, 6)
    2.0
    """

    def __init__(self, parameters: Laws | None = None, *, coverage: float | None = None) -> None:
        self._parameters = Parameters.of({} if parameters is None else parameters)
        if coverage is not None:
            self._parameters, _ = self._parameters.central_box(coverage)
        self._variables: dict[str, Expression] = {}
        self._width = 1
        self._constraints: list[relaxations.Conditions] = []
        self._objective, self._sign = affine_of(0), 1

    def __repr__(self) -> str:
        return (
            f"Model(parameters={list(self._parameters)}, variables={list(self._variables)}, "
            f"unknowns={self._width - 1}, constraints={len(self._constraints)})"
        )

    def parameter(self, name: str) -> Expression:
        """One parameter, in its own units."""
        axis = self._parameters.axis(name)
        law = self._parameters.laws[axis]
        exponents = np.outer([0, 1], np.arange(len(self._parameters)) == axis)
        coefficients = np.array([law.centre, law.scale]).reshape(2, 1, 1)
        expansion = Expansion.from_monomials(self._parameters, exponents, coefficients)
        return Expression(leaf(expansion, self, scalar=True))

    def matrices(self, plant: Plant) -> tuple[Expression, Expression]:
        """The plant's A and B. Unless the plant is a polynomial, they are those of its fit."""
        family = family_of(plant)
        expansion = as_polynomial(formula.block([[family.A, family.B]]), family.box)
        for name, own in zip(family.box.names, family.box.laws, strict=True):
            law, slack = self._parameters.laws[self._parameters.axis(name)], 2e-9 * own.scale
            reaches_further = law.lower < own.lower - slack or law.upper > own.upper + slack
            if expansion is None and reaches_further:
                raise InputError(
                    f"the plant's fit holds for {name} in [{own.lower:g}, {own.upper:g}], but the "
                    "model's distribution reaches further. Use Model(plant.parameters, "
                    "coverage=plant.coverage)"
                )
        AB = (expansion or family.fit.expansion).over(self._parameters)
        parts = np.split(AB.coefficients, [len(family.states)], axis=-1)
        A, B = (Expression(leaf(AB.with_coefficients(c).trimmed(), self)) for c in parts)
        return A, B

    def symmetric(self, name: str, size: int, *, degree: Degree = 0) -> Expression:
        """A symmetric variable. `degree` is its total degree, or maps parameters to their own."""
        size = _checks.integer(size, "size", least=1)
        indices = self._terms(name, degree, size * (size + 1) // 2, size * size)
        i, j = np.triu_indices(size)
        pattern = np.zeros((len(i), size, size))
        pattern[np.arange(len(i)), i, j] = pattern[np.arange(len(i)), j, i] = 1.0
        return self._variable(name, indices, pattern)

    def matrix(
        self, name: str, rows: int | Shape, columns: int | None = None, *, degree: Degree = 0
    ) -> Expression:
        """A full variable, of `rows` × `columns` or of the shape given as a pair."""
        shape = rows if isinstance(rows, tuple) and columns is None else (rows, columns)
        if len(shape) != 2:
            raise InputError(f"a matrix needs a number of rows and of columns; found {shape}")
        m, n = (_checks.integer(side, "each side of the matrix", least=1) for side in shape)
        indices = self._terms(name, degree, m * n, m * n)
        return self._variable(name, indices, np.eye(m * n).reshape(-1, m, n))

    def scalar(self, name: str, *, degree: Degree = 0) -> Expression:
        """A scalar variable."""
        return self._variable(name, self._terms(name, degree, 1, 1), np.ones((1, 1, 1)), True)

    def for_all(self, constraint: Constraint, *, elevation: int = 0, splits: int = 0) -> None:
        """Impose a constraint on the whole support, through its Bernstein coefficients.

        The condition is sufficient. It gets nearer to necessary with `elevation`, which is added
        to the degree in each parameter, and with `splits`, the times that each range is halved.
        """
        elevation = _checks.integer(elevation, "elevation")
        splits = _checks.integer(splits, "splits")
        self._constraints.append(relaxations.bernstein(*self._own(constraint), elevation, splits))

    def projected(self, constraint: Constraint, order: int) -> None:
        """Impose F ⪰ 0 as E[ΦΦᵀ ⊗ F] ⪰ 0, and F = 0 as E[Φ ⊗ F] = 0, with Φ the basis of `order`.

        The condition is necessary for the constraint to hold everywhere, but not sufficient.
        """
        order = _checks.integer(order, "order")
        self._constraints.append(relaxations.galerkin(*self._own(constraint), order))

    def minimize(self, objective: Operand) -> None:
        """Set the objective: a scalar that does not depend on the parameters."""
        scalar = adopted(affine_of(objective), self, self._parameters)
        if scalar.sides != (1, 1):
            raise InputError(
                f"the objective must be a scalar; found shape {scalar.shape}. Use lmi.trace"
            )
        if scalar.expansion.trimmed().indices.any():
            raise InputError(
                "the objective depends on the parameters. Take its lmi.expectation, or bound it "
                "by a scalar variable with for_all"
            )
        self._objective, self._sign = scalar, 1

    def maximize(self, objective: Operand) -> None:
        """As `minimize`."""
        self.minimize(objective)
        self._sign = -1

    def solve(
        self, solver: str | None = None, *, max_iterations: int = solvers.MAX_ITERATIONS
    ) -> Solution:
        """Solve with "cvxopt" (the default), "qics" or "mosek", and recheck the answer."""
        solver = solvers.choose(solver)
        max_iterations = _checks.integer(max_iterations, "max_iterations", least=1)
        objective = self._gradient()
        program = Program(self._constraints, self._sign * objective)
        claim, status = _judged(program, solver, max_iterations)
        value, violation, unknowns = None, None, None
        if claim.point is not None:
            unknowns, violation = program.unknowns(claim.point), program.violation(claim.point)
            value = float(objective @ unknowns)
        variables = dict(self._variables)
        return Solution(status, value, claim.status, violation, solver, unknowns, variables, self)

    def to_picos(self) -> "picos.Problem":
        """The assembled `picos.Problem`. It has this optimal value, in one scaled vector y."""
        program = Program(self._constraints, self._gradient())
        if program.is_contradictory or program.has_free_descent:
            fault = "is infeasible" if program.is_contradictory else "has no finite optimum"
            raise InputError(f"the model plainly {fault}, so nothing is left for PICOS")
        # The objective must keep its size. CVXOPT breaks down if the dual variables take all of it.
        stacks, objective = program.cones
        factor = math.sqrt(np.linalg.norm(objective[1:]) or 1)
        cones = Cones([factor * stack for stack in stacks], objective)
        return solvers.to_picos(cones, "min" if self._sign > 0 else "max")

    def _gradient(self) -> Array:
        gradient = np.zeros(self._width)
        gradient[self._objective.unknowns] = self._objective.expansion.mean[:, 0, 0]
        return gradient

    def _own(self, constraint: Constraint) -> tuple[Affine, Kind]:
        difference, kind = relation_of(constraint)
        return adopted(difference, self, self._parameters), kind

    def _terms(self, name: str, degree: Degree, free: int, entries: int) -> Array:
        """The indices of a new variable with `free` unknowns for each term, if it fits."""
        if not isinstance(name, str) or name in self._variables:
            raise InputError(f"a variable needs a name of its own; found {name!r}")
        dimension, caps = len(self._parameters), None
        if isinstance(degree, Mapping):
            caps = [0] * dimension
            for parameter, cap in degree.items():
                caps[self._parameters.axis(parameter)] = _checks.integer(cap, "degree")
            degree, terms = sum(caps), math.prod(cap + 1 for cap in caps)
        else:
            terms = multi.count(dimension, _checks.integer(degree, "degree"))
        total = self._width - 1 + terms * free
        advice = "Lower the variable's degree or size."
        if total > MAX_UNKNOWNS:
            raise InputError(
                f"with {name!r} the model has {total:,} unknowns and is too large to solve; the "
                f"limit is {MAX_UNKNOWNS:,}. {advice}"
            )
        _checks.require_memory(3.0 * terms**2 * free * entries, f"the variable {name!r}", advice)
        return multi.total_degree(dimension, degree, caps)

    def _variable(
        self, name: str, indices: Array, pattern: Array, scalar: bool = False
    ) -> Expression:
        terms, free = len(indices), len(pattern)
        coefficients = np.zeros((terms, 1 + terms * free, *pattern.shape[1:]))
        for term in range(terms):
            coefficients[term, 1 + term * free : 1 + (term + 1) * free] = pattern
        unknowns = np.append(0, self._width + np.arange(terms * free))
        self._width += terms * free
        expansion = Expansion(self._parameters, indices, coefficients)
        self._variables[name] = Expression(leaf(expansion, self, unknowns, scalar))
        return self._variables[name]


def _judged(program: Program, solver: str, max_iterations: int) -> tuple[solvers.Answer, str]:
    """The solver's claim, and the status that a recheck leaves of it."""
    if program.is_contradictory:
        return solvers.Answer("infeasible"), "infeasible"
    if program.has_free_descent:
        claim = solvers.Answer("unbounded")
    else:
        claim = solvers.solve(program.cones, solver, max_iterations)
    if claim.status != "unbounded":
        return claim, _rechecked(program, claim)
    # The claim is only that a direction of descent exists. There may be no point to start from.
    feasibility = Cones(program.cones.stacks, 0 * program.cones.objective)
    status = _rechecked(program, solvers.solve(feasibility, solver, max_iterations))
    return claim, {"optimal": "unbounded", "infeasible": "infeasible"}.get(status, "unknown")


def _rechecked(program: Program, claim: solvers.Answer) -> str:
    if claim.status == "infeasible":
        return "infeasible" if is_certificate(program.cones.stacks, claim.duals) else "unknown"
    if claim.status == "optimal" and claim.point is not None:
        return "optimal" if program.violation(claim.point) <= TOLERANCE else "inaccurate"
    return "unknown"
