"""The one module that talks to PICOS, which is slow to import and so waits for its first use."""

import contextlib
import functools
import importlib.util
import warnings
from typing import Any, NamedTuple

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.errors import SolverError
from pcrobust.lmi.program import Cones

MAX_ITERATIONS = 100


def _cvxopt(step: str, feasibility: float, gap: float) -> dict[str, Any]:
    tolerances = {"rel_prim_fsb_tol": feasibility, "rel_dual_fsb_tol": feasibility}
    return {"cvxopt_kktsolver": step, "rel_ipm_opt_tol": gap, **tolerances}


# Settings to try in turn. Asked for more than rounding allows, CVXOPT drifts from the optimum.
_SETTINGS: dict[str, list[dict[str, Any]]] = {
    "cvxopt": [_cvxopt("chol", 1e-8, 1e-8), _cvxopt("qr", 1e-7, 1e-7), _cvxopt("qr", 1e-6, 1e-5)],
    "qics": [{}],
    "mosek": [{}],
}
SOLVERS = tuple(_SETTINGS)


class Answer(NamedTuple):
    """What a solver says: "optimal", "infeasible", "unbounded" or "unknown", and its last point."""

    status: str
    point: Array | None = None
    duals: Array | None = None
    """The certificate of infeasibility: a matrix for each one in the stacks, flattened."""


def choose(solver: str | None) -> str:
    """The name of a solver that is ready to run. PICOS's own choice could be unlicensed."""
    name = "cvxopt" if solver is None else solver.lower() if isinstance(solver, str) else solver
    _checks.one_of(name, "solver", SOLVERS)
    if importlib.util.find_spec(name) is None:
        licence = ", and a MOSEK licence" if name == "mosek" else ""
        raise SolverError(
            f"the solver {name!r} is not installed. It needs pcrobust's extra [{name}]{licence}; "
            "the default, 'cvxopt', needs nothing"
        )
    if name == "mosek":
        _require_licence()
    return name


@functools.cache
def _require_licence() -> None:
    """Only a success is remembered, so a licence that is installed later takes effect."""
    trial = Cones([np.array([[-np.eye(2), np.eye(2)]])], np.array([0.0, 1.0]))
    try:
        fault = "" if solve(trial, "mosek", MAX_ITERATIONS).status == "optimal" else "no optimum"
    except SolverError as error:
        fault = repr(error.__cause__)
    if fault:
        raise SolverError(
            f"MOSEK is installed but failed a trial solve, most likely for want of a licence "
            f"({fault}). Install a MOSEK license file, or use 'cvxopt' or 'qics'"
        )


def to_picos(cones: Cones, direction: str = "min") -> Any:
    """The program in one vector variable y, with each matrix handed over whole."""
    import cvxopt
    import picos
    from picos.expressions import AffineExpression

    problem = picos.Problem(solver="cvxopt", max_iterations=MAX_ITERATIONS)
    y = picos.RealVariable("y", max(len(cones.objective) - 1, 1))

    def affine(name: str, coefficients: Array) -> Any:
        flat = coefficients.reshape(len(coefficients), -1).T
        terms: dict[Any, Any] = {(): cvxopt.matrix(np.ascontiguousarray(flat[:, :1]))}
        if flat.shape[1] > 1:
            terms[(y,)] = cvxopt.sparse(cvxopt.matrix(np.asfortranarray(flat[:, 1:])))
        return AffineExpression(name, coefficients.shape[1:], terms)

    for k, stack in enumerate(cones.stacks):
        if stack.shape[-1] == 1:
            problem.add_constraint(affine(f"F{k}(y)", stack[..., 0].swapaxes(0, 1)) >= 0)
        else:
            for i, matrix in enumerate(stack):
                problem.add_constraint(affine(f"F{k}.{i}(y)", matrix) >> 0)
    if cones.objective.any():
        problem.set_objective(direction, affine("c(y)", cones.objective[:, None, None]))
    return problem


def solve(cones: Cones, solver: str, max_iterations: int) -> Answer:
    if len(cones.objective) == 1:
        return Answer("optimal", np.zeros(0))
    gradient = np.append(0.0, cones.objective[1:])
    problem = to_picos(Cones(cones.stacks, gradient / (np.linalg.norm(gradient) or 1)))
    claim, fault = None, None
    for settings in _SETTINGS[solver]:
        try:
            claim = _attempt(problem, solver=solver, max_iterations=max_iterations, **settings)
        except Exception as error:
            fault = error
        if claim and claim.status != "unknown":
            break
    if claim is None:
        raise SolverError(
            f"the solver {solver!r} broke down ({type(fault).__name__}: {fault}). Rescale the "
            "states, add a margin to the inequalities, or try another solver"
        ) from fault
    if claim.status == "infeasible" and solver != "cvxopt":
        # What PICOS hands over from QICS is no certificate, so CVXOPT is asked for one.
        with contextlib.suppress(SolverError):
            feasibility = Cones(cones.stacks, 0 * gradient)
            return claim._replace(duals=solve(feasibility, "cvxopt", max_iterations).duals)
    return claim


def _attempt(problem: Any, **options: Any) -> Answer:
    has_duals = options["solver"] == "cvxopt"
    options["duals"] = None if has_duals else False
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        answer = problem.solve(primals=None, apply_solution=False, **options)
    if answer.problemStatus == "infeasible" and has_duals:
        duals = [np.ravel(answer.duals[constraint]) for constraint in problem.constraints.values()]
        return Answer("infeasible", duals=np.concatenate(duals))
    if answer.problemStatus in ("infeasible", "unbounded"):
        return Answer(answer.problemStatus)
    values = next(iter(answer.primals.values()), None)
    point = None if values is None else np.array(values, dtype=float).ravel()
    if point is None or not np.isfinite(point).all():
        return Answer("unknown")
    return Answer("optimal" if answer.claimedStatus == "optimal" else "unknown", point)
