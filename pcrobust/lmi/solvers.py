"""The solvers. This module alone talks to PICOS, which is slow to import and waits for its use."""

import functools
import importlib.util
import warnings
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.errors import SolverError
from pcrobust.numerics import self_dual
from pcrobust.numerics.cones import Cones, Matrices, Pencils
from pcrobust.numerics.self_dual import Answer, PathSettings
from pcrobust.numerics.stacks import symmetric_part, unit_diagonal

MAX_ITERATIONS = 100


GAP = PathSettings.gap
"""The relative duality gap that a solver is asked for, unless a larger one will do."""
SOLVERS = ("builtin", "cvxopt", "qics", "mosek")


def choose(solver: str | None) -> str:
    """The name of a solver that is ready to run. PICOS's own choice could be unlicensed."""
    name = "builtin" if solver is None else solver.lower() if isinstance(solver, str) else solver
    _checks.one_of(name, "solver", SOLVERS)
    if name != "builtin" and importlib.util.find_spec(name) is None:
        licence = ", and a MOSEK licence" if name == "mosek" else ""
        raise SolverError(
            f"the solver {name!r} is not installed. It needs pcrobust's extra [{name}]{licence}; "
            "the default, 'builtin', needs nothing, and nor does 'cvxopt'"
        )
    if name == "mosek":
        _require_licence()
    return name


@functools.cache
def _require_licence() -> None:
    """Only a success is remembered, so a licence that is installed later takes effect."""
    trial = Cones(
        [Pencils(np.array([[-np.eye(2), np.eye(2)]]), np.arange(2))], np.array([0.0, 1.0])
    )
    try:
        fault = "" if solve(trial, "mosek", MAX_ITERATIONS).status == "optimal" else "no optimum"
    except SolverError as error:
        fault = repr(error.__cause__)
    if fault:
        raise SolverError(
            f"MOSEK is installed but failed a trial solve, most likely for want of a licence "
            f"({fault}). Install a MOSEK license file, or use 'builtin', 'cvxopt' or 'qics'"
        )


def to_picos(cones: Cones, direction: str = "min") -> Any:
    """The program in one vector variable y, with each matrix handed over whole."""
    import cvxopt
    import picos
    from picos.expressions import AffineExpression

    problem = picos.Problem(solver="cvxopt", max_iterations=MAX_ITERATIONS)
    y = picos.RealVariable("y", max(len(cones.objective) - 1, 1))

    def affine(name: str, coefficients: Array, unknowns: Array) -> Any:
        flat = coefficients.reshape(len(coefficients), -1)
        terms: dict[Any, Any] = {(): cvxopt.matrix(np.ascontiguousarray(flat[0]))}
        if len(flat) > 1:
            slopes = np.zeros((len(y), flat.shape[1]))
            slopes[unknowns[1:] - 1] = flat[1:]
            terms[(y,)] = cvxopt.sparse(cvxopt.matrix(slopes.T))
        return AffineExpression(name, coefficients.shape[1:], terms)

    for k, (stack, unknowns) in enumerate(cones.stacks):
        if stack.shape[-1] == 1:
            problem.add_constraint(affine(f"F{k}(y)", stack[..., 0].swapaxes(0, 1), unknowns) >= 0)
        else:
            for i, matrix in enumerate(stack):
                problem.add_constraint(affine(f"F{k}.{i}(y)", matrix, unknowns) >> 0)
    if (c := cones.objective).any():
        problem.set_objective(direction, affine("c(y)", c[:, None, None], np.arange(len(c))))
    return problem


def solve(cones: Cones, solver: str, max_iterations: int, gap: float = GAP) -> Answer:
    if solver == "builtin":
        return self_dual.minimise(cones, max_iterations, PathSettings(gap=gap))
    import cvxopt.solvers

    gradient = np.append(0.0, cones.objective[1:])
    size = np.linalg.norm(gradient) or 1
    problem = to_picos(Cones(cones.stacks, gradient / size))
    users_options = dict(cvxopt.solvers.options)
    try:
        for options in _options(solver, gap):
            try:
                status, point, duals = _attempt(
                    problem, solver=solver, max_iterations=max_iterations, **options
                )
            except Exception as error:
                fault = error
            else:
                return Answer(
                    status, point, None if duals is None else _factors(cones, size * duals)
                )
    finally:
        # PICOS wipes them.
        cvxopt.solvers.options.clear()
        cvxopt.solvers.options.update(users_options)
    raise SolverError(
        f"the solver {solver!r} broke down ({type(fault).__name__}: {fault}). Add a margin to the "
        "inequalities, or try another solver"
    ) from fault


def _options(solver: str, gap: float) -> list[dict[str, Any]]:
    """The second are for a breakdown. Asked for more than rounding allows, CVXOPT drifts."""
    if solver != "cvxopt":
        return [{}]
    residuals = dict.fromkeys(["rel_prim_fsb_tol", "rel_dual_fsb_tol"], 1e-7)
    both = {"rel_ipm_opt_tol": max(gap, 1e-7), **residuals}
    return [
        {"cvxopt_kktsolver": "chol", "abs_ipm_opt_tol": 1e-14, **both},
        {"cvxopt_kktsolver": "qr", **both},
    ]


def _attempt(problem: Any, **options: Any) -> tuple[str, Array | None, Array | None]:
    """The status, the point, and all the duals' entries."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        answer = problem.solve(primals=None, duals=None, apply_solution=False, **options)

    def flat(parts: list[Any]) -> Array | None:
        if not parts or any(part is None for part in parts):
            return None
        numbers = np.concatenate([np.array(part, dtype=float).ravel() for part in parts])
        return numbers if np.isfinite(numbers).all() else None

    duals = flat([answer.duals.get(each) for each in problem.constraints.values()])
    if answer.problemStatus in ("infeasible", "unbounded"):
        return answer.problemStatus, None, duals
    point = flat(list(answer.primals.values()))
    is_optimal = answer.claimedStatus == "optimal" and point is not None
    return "optimal" if is_optimal else "unknown", point, duals


def _factors(cones: Cones, duals: Array) -> Matrices:
    """A regular L with Z = LLᵀ, to rounding, for each of a solver's duals."""
    ends, factors = np.cumsum([F[:, 0].size for F, _ in cones.stacks])[:-1], []
    for (F, _), flat in zip(cones.stacks, np.split(duals, ends), strict=True):
        S, d = unit_diagonal(symmetric_part(flat.reshape(F[:, 0].shape)))
        values, vectors = np.linalg.eigh(S)
        factors.append(
            d[:, :, None] * vectors * np.sqrt(np.maximum(np.abs(values), 1e-17))[:, None]
        )
    return factors
