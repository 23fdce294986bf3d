"""A semidefinite program whose matrices depend on random parameters."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._types import Distribution
from pcrobust.errors import InputError, located
from pcrobust.formulas.enclosure import as_polynomial
from pcrobust.lmi import relaxations, solvers, variables
from pcrobust.lmi.affine import without_noise
from pcrobust.lmi.context import Context, reaches_further, require_within
from pcrobust.lmi.determinant import hypograph
from pcrobust.lmi.domain import Domain, Simplex
from pcrobust.lmi.expression import (
    Constraint,
    Expression,
    Operand,
    context_of,
    formula_of,
    relation_of,
)
from pcrobust.lmi.optimum import optimise
from pcrobust.lmi.program import Program
from pcrobust.lmi.relaxations import MAX_BLOCKS, Kind
from pcrobust.lmi.solution import Imposed, Solution, fits_of, holds
from pcrobust.lmi.structure import ONLY_CONCAVE, Structure
from pcrobust.lmi.variables import Degree
from pcrobust.models.plant import Plant, family_of
from pcrobust.numerics.cones import Cones, Pencils
from pcrobust.verifier import formula
from pcrobust.verifier.formula import Formula, rewritten

if TYPE_CHECKING:
    import picos

Shape = tuple[int, int]


class Model:
    """Variables, constraints and an objective.

    Parameters
    ----------
    parameters
        Maps each name to its distribution, as for a `Plant`, or to a `Simplex`. Without any, the
        LMIs are plain.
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

    def __init__(
        self,
        parameters: Mapping[str, Distribution | Simplex] | None = None,
        *,
        coverage: float | None = None,
    ) -> None:
        self._domain = Domain.of({} if parameters is None else parameters, coverage)
        self._context = Context(self._domain, self)
        self._variables: dict[str, Expression] = {}
        self._width = 1
        self._constraints: list[Imposed] = []
        self._count = 0
        """Of the constraints that the user imposed. A `root_det` brings others."""
        self._objective = np.zeros(1)
        """Its slope in each of the unknowns that there were when it was set."""
        self._sign = 1
        self._for_objective: list[Imposed] = []
        """The constraints that only a `root_det` in the objective needs."""

    def __repr__(self) -> str:
        return (
            f"Model(parameters={list(self._domain.names)}, variables={list(self._variables)}, "
            f"unknowns={self._width - 1}, constraints={self._count})"
        )

    def parameter(self, name: str) -> Any:
        """One parameter as an expression, in its own units. A simplex is a list of weights."""
        names = [self._domain.names[axis] for axis in self._domain.axes(name)]
        scalars = [Expression(formula.parameter(each), self._context, True) for each in names]
        return scalars if str(name) in self._domain.simplices else scalars[0]

    def matrices(self, plant: Plant) -> tuple[Expression, Expression]:
        """A and B of the plant itself, as in `system`."""
        A, B = self._plant(plant, "AB")
        return A, B

    def system(self, plant: Plant) -> tuple[Expression, Expression, Expression, Expression]:
        """A, B, C and D of the plant itself. The model needs its parameters, by name.

        A ratio of polynomials stays exact. For anything else, `for_all` covers the remainder of a
        polynomial, and for a measured plant its allowance. B and D have a column for each of
        `plant.inputs`, the disturbances too.
        """
        A, B, C, D = self._plant(plant, "ABCD")
        return A, B, C, D

    def _plant(self, plant: Plant, letters: str) -> list[Expression]:
        family, parameters = family_of(plant).whole, self._domain.parameters
        parts: list[Formula] = [getattr(family, letter) for letter in letters]
        for name, lower, upper in family.box.ranges:
            is_bounded = parameters.laws[parameters.axis(name)].bounded
            if not (is_bounded or all(as_polynomial(part, family.box) for part in parts)):
                raise reaches_further(name, lower, upper)
        require_within(family, self._domain, set(family.box.names))
        return [Expression(part, replace(self._context, plants=(family,))) for part in parts]

    def symmetric(self, name: str, size: int, *, degree: Degree = 0) -> Expression:
        """A symmetric variable. `degree` is its total degree, or maps parameters to their own."""
        size = _checks.integer(size, "size", least=1)
        variables.require_room(name, self._width - 1 + size * (size + 1) // 2)
        i, j = np.triu_indices(size)
        pattern = np.zeros((size, size), dtype=int)
        pattern[i, j] = pattern[j, i] = np.arange(len(i))
        return self._variable(name, pattern, degree)

    def matrix(
        self, name: str, rows: int | Shape, columns: int | None = None, *, degree: Degree = 0
    ) -> Expression:
        """A full variable, of `rows` × `columns` or of the shape given as a pair."""
        shape = rows if isinstance(rows, tuple) and columns is None else (rows, columns)
        if len(shape) != 2:
            raise InputError(f"a matrix needs a number of rows and of columns; found {shape}")
        m, n = (_checks.integer(side, "each side of the matrix", least=1) for side in shape)
        variables.require_room(name, self._width - 1 + m * n)
        return self._variable(name, np.arange(m * n).reshape(m, n), degree)

    def scalar(self, name: str, *, degree: Degree = 0) -> Expression:
        """A scalar variable."""
        return self._variable(name, np.zeros((1, 1), dtype=int), degree, is_scalar=True)

    def _variable(
        self, name: str, pattern: Array, degree: Degree, is_scalar: bool = False
    ) -> Expression:
        if not isinstance(name, str) or name in self._variables:
            raise InputError(f"a variable needs a name of its own; found {name!r}")
        matrix = variables.variable(name, pattern, degree, self._domain, self._width)
        self._width += variables.count_in(matrix)
        self._variables[name] = Expression(matrix, self._context, is_scalar)
        return self._variables[name]

    def for_all(self, constraint: Constraint, *, elevation: int = 0, splits: int = 0) -> None:
        """Impose a constraint on the whole domain, through its Bernstein coefficients.

        Denominators are cleared first, and a remainder is covered. The condition is sufficient.
        It gets nearer to necessary with `elevation`, which is added to the degree in each
        parameter, and with `splits`, the times that each range is halved.
        """
        elevation = _checks.integer(elevation, "elevation")
        splits = _checks.integer(splits, "splits")
        difference, kind = relation_of(constraint)
        context = context_of(difference, within=self._context)
        label = self._label("for_all", difference, kind)
        matrix, roots, implied = self._without_root_det(formula_of(difference))
        imposed = self._for_all(label, matrix, context, kind, elevation, splits)
        for F, unknowns in imposed.relaxation.stacks:
            slopes = F[:, np.isin(unknowns, roots)]
            if (slopes < 0).any() or (kind == "zero" and slopes.any()):
                raise InputError(ONLY_CONCAVE)
        self._constraints += [imposed, *implied]
        self._count += 1

    def _for_all(
        self,
        label: str,
        matrix: Formula,
        context: Context,
        kind: Kind,
        elevation: int = 0,
        splits: int = 0,
    ) -> Imposed:
        structure = Structure(matrix, self._domain)
        with located(label):
            if kind == "zero":
                relaxation = relaxations.identity(structure)
            else:
                relaxation = relaxations.bernstein(structure, kind, elevation, splits, self._width)
        self._width = max(self._width, *(int(own[-1]) + 1 for _, own in relaxation.stacks))
        return Imposed(label, matrix, context, kind, relaxation)

    def projected(self, constraint: Constraint, order: int) -> None:
        """Impose F ⪰ 0 as E[ΦΦᵀ ⊗ F] ⪰ 0, and F = 0 as E[Φ ⊗ F] = 0, with Φ the basis of `order`.

        The condition is necessary for the constraint to hold everywhere, but not sufficient.
        """
        order = _checks.integer(order, "order")
        difference, kind = relation_of(constraint)
        context, matrix = context_of(difference, within=self._context), formula_of(difference)
        with located(label := self._label("projected", difference, kind)):
            relaxation = relaxations.galerkin(Structure(matrix, self._domain), kind, order)
        self._constraints.append(Imposed(label, matrix, context, kind, relaxation))
        self._count += 1

    def _label(self, how: str, difference: Expression, kind: Kind) -> str:
        """Constraints count from 1, in the order in which they were imposed."""
        sign = {"semidefinite": ">>", "entrywise": ">=", "zero": "=="}[kind]
        shape = " x ".join(map(str, difference.shape)) or "scalar"
        return f"constraint {self._count + 1} ({how}, {sign}, {shape})"

    def _without_root_det(self, whole: Formula) -> tuple[Formula, list[int], list[Imposed]]:
        """With a new unknown for each root_det; those unknowns; and the LMIs that bound them."""
        roots: list[int] = []
        implied: list[Imposed] = []

        def new(count: int) -> Formula:
            self._width += count
            return variables.unknowns(self._width - count, 1, count)

        def rule(node: Formula, operands: list[Formula]) -> Formula | None:
            if node.operation != "root_det":
                return None
            if any(part.operation == "root_det" for part in formula.nodes(node.operands)):
                raise InputError(ONLY_CONCAVE)
            root, matrices = hypograph(operands[0], new)
            roots.append(variables.numbers(root).item())
            for matrix in matrices:
                implied.append(self._for_all("root_det", matrix, self._context, "semidefinite"))
            return root

        return rewritten([whole], rule)[0], roots, implied

    def minimize(self, objective: Operand) -> None:
        """Set the objective: a scalar that does not depend on the parameters."""
        self._set_objective(objective, 1)

    def maximize(self, objective: Operand) -> None:
        """As `minimize`."""
        self._set_objective(objective, -1)

    def _set_objective(self, objective: Operand, sign: int) -> None:
        context_of(objective, within=self._context)
        if (shape := formula_of(objective).shape) != (1, 1):
            raise InputError(f"the objective must be a scalar; found shape {shape}. Use lmi.trace")
        scalar, roots, implied = self._without_root_det(formula_of(objective))
        structure = Structure(scalar, self._domain)
        if structure.varies():
            raise InputError(
                "the objective depends on the parameters. Take its lmi.expectation, or bound it "
                "by a scalar variable with for_all"
            )
        slopes, probed = np.zeros(self._width), structure.at(structure.domain.probes(1))
        slopes[probed.unknowns] = without_noise(probed.coefficients[0], probed.sizes)[:, 0, 0]
        if (sign * slopes[roots] > 0).any():
            raise InputError(ONLY_CONCAVE)
        self._objective, self._sign, self._for_objective = slopes, sign, implied

    def solve(
        self,
        solver: str | None = None,
        *,
        max_iterations: int = solvers.MAX_ITERATIONS,
        prove: bool = False,
    ) -> Solution:
        """Solve, and recheck the answer. One that fails the recheck is solved again, rescaled.

        Parameters
        ----------
        solver
            "builtin" (the default), or through PICOS "cvxopt", "qics" or "mosek".
        max_iterations
            Of each solve.
        prove
            Whether the verifier must accept that the returned numbers satisfy every `for_all`
            inequality on the whole domain. If it does not, the status is not "optimal".
        """
        solver = solvers.choose(solver)
        max_iterations = _checks.integer(max_iterations, "max_iterations", least=1)
        constraints = tuple(self._constraints)
        proves = functools.partial(holds, constraints) if prove else None
        judgement = optimise(self._program(self._sign), solver, max_iterations, proves)
        point = judgement.point
        return Solution(
            status=judgement.status,
            value=point and self._sign * point.value + 0.0,
            claimed=judgement.claimed,
            violation=point and point.violation,
            solver=solver,
            gap=judgement.gap,
            _unknowns=point and point.x,
            _variables=dict(self._variables),
            _context=self._context,
            _constraints=constraints,
            _wants_proof=bool(prove),
            _proved_with=fits_of(constraints) if judgement.is_proved else None,
        )

    def to_picos(self) -> "picos.Problem":
        """The assembled `picos.Problem`. It has this optimal value, in one scaled vector y."""
        program = self._program(1)
        if program.is_contradictory or program.has_free_descent:
            fault = "is infeasible" if program.is_contradictory else "has no finite optimum"
            raise InputError(f"the model plainly {fault}, so nothing is left for PICOS")
        # The objective must keep its size. CVXOPT breaks down if the dual variables take all of it.
        objective = program.cones.objective
        factor = math.sqrt(np.linalg.norm(objective[1:]) or 1)
        stacks = [Pencils(factor * F, unknowns) for F, unknowns in program.cones.stacks]
        return solvers.to_picos(Cones(stacks, objective), "min" if self._sign > 0 else "max")

    def _program(self, sign: int) -> Program:
        constraints = [*self._constraints, *self._for_objective]
        _require_solvable(constraints, self._width)
        inequalities, equalities = list[Pencils](), list[Pencils]()
        for each in constraints:
            (equalities if each.kind == "zero" else inequalities).extend(each.relaxation.stacks)
        slopes = np.append(self._objective, np.zeros(self._width - len(self._objective)))
        magnitudes = {t: x for each in constraints for t, x in each.relaxation.magnitudes.items()}
        return Program(inequalities, equalities, sign * slopes, magnitudes)


def _require_solvable(constraints: list[Imposed], width: int) -> None:
    stacks = [[F for F, _ in each.relaxation.stacks] for each in constraints]
    counts = [sum(len(F) for F in own if F.shape[-1] > 1) for own in stacks]
    sizes = [sum(F.size for F in own) for own in stacks]
    if not constraints:
        return
    is_too_many = sum(counts) > 2 * MAX_BLOCKS
    largest = constraints[int(np.argmax(counts if is_too_many else sizes))]
    what = f"the model, with {width - 1:,} unknowns in {sum(counts):,} matrices,"
    advice = f"The largest part is {largest.label}. {largest.relaxation.advice}"
    if is_too_many:
        raise InputError(f"{what} is too large to solve; the limit is {2 * MAX_BLOCKS:,}. {advice}")
    _checks.require_memory(8.0 * sum(sizes), what, advice)
