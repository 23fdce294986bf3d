"""The gain of Tadiparthi and Bhattacharya, from their two semidefinite programs."""

import numpy as np

from pcrobust import lmi
from pcrobust._checks import Array
from pcrobust.errors import SolverError
from pcrobust.numerics.stacks import whitener
from pcrobust.paper.galerkin import block_weights, unstabilisable_surrogate
from pcrobust.systems.family import Family
from pcrobust.systems.surrogate import project
from pcrobust.systems.weights import Weights

_MAGNIFIED = 1e-3
_RIDGE = 1e-9
"""What makes a singular cost matrix regular, relative to its diagonal."""


def lmi_gain(plant: Family, weights: Weights, bound: float, order: int, solver: str) -> Array:
    """Maximise tr P under the Riccati lower bound, and then minimise tr X under gain recovery.

    Both are posed in coordinates x = Xy, u = Uv in which the nominal P and R + BᵀPB are the
    identity. That changes neither optimum, and without it solvers fail on the F-16.
    """
    time = plant.time
    n, m = plant.B.shape
    X, U = _nominal_coordinates(plant, weights, bound)
    model = project(plant, weights, order)
    identity = np.eye(len(model.basis))
    X_pc, U_pc = np.kron(identity, X), np.kron(identity, U)
    A, B = time.shifted(model.A_pc, model.B_pc, bound)
    A, B = np.linalg.solve(X_pc, A @ X_pc), np.linalg.solve(X_pc, B @ U_pc)
    Q, R, N = X_pc.T @ model.Q_pc @ X_pc, U_pc.T @ model.R_pc @ U_pc, X_pc.T @ model.N_pc @ U_pc

    first = lmi.Model()
    P = first.symmetric(f"P of order {order}", len(A))
    first.for_all(lmi.riccati_lower_bound(A, B, P, Q, R, N=N, dt=time.dt) >> 0)
    first.maximize(lmi.trace(P))
    cost_to_go = _solved(first, solver, order)[P].at()

    second = lmi.Model()
    K, excess = second.matrix("K", m, n), second.symmetric("X", len(A))
    K_pc, H = lmi.kron(identity, K), np.diag(np.repeat(block_weights(model.basis), n))
    second.for_all(lmi.gain_recovery(A, B, cost_to_go, K_pc, excess, R, N=N, dt=time.dt) >> 0)
    second.minimize(lmi.trace(H @ excess))
    gain = _solved(second, solver, order)[K].at()
    gain = _recentred(gain, *time.gain_terms(A, B, cost_to_go, R, N), H, solver, order)
    return np.asarray(U @ gain @ np.linalg.inv(X))


def _nominal_coordinates(plant: Family, weights: Weights, bound: float) -> tuple[Array, Array]:
    """X and U that make P and R + BᵀPB of the mean member the identity."""
    time = plant.time
    A, B = time.shifted(*plant.at(plant.box.mean)[:2], bound)
    P, K = time.riccati(A, B, weights.Q, weights.R, weights.N)
    [S], _ = time.gain_terms(A, B, P, weights.R, weights.N)
    # A state that has no cost is scaled by its variance instead.
    [covariance], _ = time.lyapunov((A + B @ K).mT, weights.X0)
    variances = np.where(covariance.diagonal() > 0, covariance.diagonal(), 1)
    cost = np.trace(P[0] @ covariance) / len(variances) or 1.0
    added = np.where(P[0].diagonal() > 0, _RIDGE * P[0].diagonal(), cost / variances)
    return whitener(P[0] + np.diag(added)), whitener(S)


def _recentred(K: Array, S: Array, T: Array, H: Array, solver: str, order: int) -> Array:
    """The second program once more, in the deviation from its answer K.

    Its objective is quadratic in the gain, so a duality gap of 1e-8 leaves only four digits of K.
    With the constant part of X taken out and the rest magnified, the solver finds four more.
    """
    model, identity = lmi.Model(), np.eye(len(S) // len(K))
    step, excess = model.matrix("step", *K.shape), model.symmetric("X", len(H))
    step_pc = lmi.kron(identity, step)
    model.for_all(lmi.block([[excess, step_pc.T @ S], [S @ step_pc, S]]) >> 0)
    residual = (S @ np.kron(identity, K) + T) / _MAGNIFIED
    model.minimize(lmi.trace(H @ (excess + 2 * residual.T @ step_pc)))
    return np.asarray(K + _MAGNIFIED * _solved(model, solver, order)[step].at())


def _solved(model: lmi.Model, solver: str, order: int) -> lmi.Solution:
    solution = model.solve(solver)
    if solution.status == "unbounded":
        raise unstabilisable_surrogate(order)
    if solution.status != "optimal":
        raise SolverError(
            f"{solver} left one of the paper's programs {solution.status}. Try another solver, or "
            "method='galerkin', which gives the same gain without one"
        )
    return solution
