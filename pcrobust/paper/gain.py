"""The gain of Tadiparthi and Bhattacharya, in two ways.

`lmi_gain` solves their two semidefinite programs. `galerkin_gain` gives the same gain without a
solver: the optimum of the first program is the Riccati solution of the surrogate, and the second
program is a weighted least-squares problem.
"""

import numpy as np

from pcrobust import lmi
from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.chaos.basis import Basis
from pcrobust.errors import DesignError, SolverError
from pcrobust.numerics.stacks import finite, whitener
from pcrobust.systems.family import Family
from pcrobust.systems.surrogate import project
from pcrobust.systems.weights import Weights

_PAPERS_ORDER = 7

_MAGNIFIED = 1e-3
_RIDGE = 1e-9
"""What makes a singular cost matrix regular, relative to its diagonal."""


def default_order(plant: Family, most_states: int) -> int:
    """The paper's order, or the highest from 1 whose surrogate has at most `most_states`."""
    sizes = [multi.count(len(plant.box), k) * len(plant.states) for k in range(_PAPERS_ORDER + 1)]
    return max(sum(size <= most_states for size in sizes) - 1, 1)


def _block_weights(basis: Basis) -> Array:
    """The weight of each term in the second program, for an orthonormal basis.

    The gain depends on how the basis is scaled. The authors scale Legendre's polynomials to
    Pₖ(1) = 1, so that E[Pₖ²] = 1/(2k + 1). Other distributions keep the weight one.
    """
    is_uniform = np.array([law.family == "uniform" for law in basis.parameters.laws], dtype=bool)
    return np.asarray(1 / (2.0 * basis.indices[:, is_uniform] + 1).prod(axis=1))


def galerkin_gain(plant: Family, weights: Weights, bound: float, order: int) -> Array:
    """The gain on the whole state, for the plant shifted by the `bound` on its poles.

    K = −(Σᵢ hᵢSᵢᵢ)⁻¹ Σᵢ hᵢTᵢᵢ, with S = R + BᵀPB and T = Nᵀ + BᵀPA those of the surrogate, and h
    the `_block_weights`.
    """
    model = project(plant, weights, order)
    A, B = plant.time.shifted(model.A_pc[None], model.B_pc[None], bound)
    P, _ = plant.time.riccati(A, B, model.Q_pc, model.R_pc, model.N_pc)
    if not finite(P)[0]:
        raise _unstabilisable_surrogate(order)
    h = _block_weights(model.basis)
    S, T = (
        np.einsum("i,iaib->ab", h, M.reshape(len(h), len(plant.inputs), len(h), -1))
        for M in plant.time.gain_terms(A, B, P, model.R_pc, model.N_pc)
    )
    return np.asarray(-np.linalg.solve(S, T))


def _unstabilisable_surrogate(order: int) -> DesignError:
    return DesignError(
        f"no gain was found: the Galerkin surrogate of order {order} has a mode that cannot be "
        "stabilised. It is not proved that none exists. Try another order, or method='optimal'"
    )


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
    K_pc, H = lmi.kron(identity, K), np.diag(np.repeat(_block_weights(model.basis), n))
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
        raise _unstabilisable_surrogate(order)
    if solution.status != "optimal":
        raise SolverError(
            f"{solver} left one of the paper's programs {solution.status}. Try another solver, or "
            "method='galerkin', which gives the same gain without one"
        )
    return solution
