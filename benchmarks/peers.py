"""The other ways to get the same results, written as their users would write them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import picos
import scipy.linalg
import scipy.optimize
from numpy.typing import NDArray

import pcrobust as pr
from pcrobust import lmi

Array = NDArray[Any]
Members = list[tuple[float, Array, Array]]
"""Each member's share, A and B."""


def first_program(model: pr.Surrogate) -> Array:
    """The paper's first program, typed directly into PICOS and solved by QICS."""
    A, B, Q, R = map(picos.Constant, (model.A_pc, model.B_pc, model.Q_pc, model.R_pc))
    problem, P = picos.Problem(), picos.SymmetricVariable("P", len(model.A_pc))
    blocks = [[A.T * P * A + Q - P, A.T * P * B], [B.T * P * A, R + B.T * P * B]]
    problem.add_constraint(picos.block(blocks) >> 0)
    problem.set_objective("max", picos.trace(P))
    problem.solve(solver="qics", max_iterations=200)
    return np.array(P.value)


def gauss_members(plant: pr.Plant, count: int, scale: float = 1.0) -> Members:
    """A tensor Gauss rule, for uniform laws on the box scaled about its centre."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return [
        (np.prod(weights[list(index)] / 2), *_member(plant, scale * nodes[list(index)]))
        for index in np.ndindex(*[count] * len(plant.box))
    ]


def random_members(plant: pr.Plant, count: int, seed: int = 0) -> Members:
    points = np.random.default_rng(seed).uniform(-1, 1, (count, len(plant.box)))
    return [(1 / count, *_member(plant, z)) for z in points]


def _member(plant: pr.Plant, z: Array) -> tuple[Array, Array]:
    pairs = zip(plant.box.items(), z, strict=True)
    return plant.at(**{name: (a + b + (b - a) * x) / 2 for (name, (a, b)), x in pairs})


def worst_radius(members: Members, K: Array) -> float:
    return np.abs(np.linalg.eigvals(np.array([A + B @ K for _, A, B in members]))).max()


def bfgs(members: Members, Q: Array, R: Array, start: Array) -> tuple[Array, float]:
    """SciPy's BFGS with exact gradients, over a loop of Lyapunov solves."""

    def cost(flat: Array) -> tuple[float, Array]:
        K, total, gradient = flat.reshape(start.shape), 0.0, np.zeros(start.shape)
        if worst_radius(members, K) >= 1:
            return 1e30, gradient.ravel()
        for share, A, B in members:
            closed = A + B @ K
            P = scipy.linalg.solve_discrete_lyapunov(closed.T, Q + K.T @ R @ K)
            Y = scipy.linalg.solve_discrete_lyapunov(closed, np.eye(len(A)))
            total += share * np.trace(P)
            gradient += 2 * share * (R @ K + B.T @ P @ closed) @ Y
        return total, gradient.ravel()

    result = _settled(cost, start.ravel())
    return result.x.reshape(start.shape), result.fun


def _settled(cost: Callable[[Array], tuple[float, Array]], start: Array) -> Any:
    costs = [np.inf]

    def stop(intermediate_result: Any) -> None:
        """Left alone, BFGS would go on to search among rounding errors."""
        costs.append(intermediate_result.fun)
        if costs[-2] - costs[-1] < 1e-9 * costs[-1]:
            raise StopIteration

    return scipy.optimize.minimize(cost, start, jac=True, method="BFGS", callback=stop)


def sampled_gain(problem: pr.Problem, starts: list[Array], count: int) -> Array | None:
    """Descent on random samples, from the first start that is stable on them."""
    members = random_members(problem.plant, count)
    start = next((K for K in starts if worst_radius(members, K) < 1), None)
    return None if start is None else bfgs(members, problem.Q, problem.R, start)[0]


def guaranteed_cost_gain(problem: pr.Problem) -> Array | None:
    """The gain with the least bound on the cost from one Lyapunov matrix."""
    plant, identity = problem.plant, np.eye(len(problem.Q))
    model, n = lmi.Model(plant.parameters), len(identity)
    Y, X = model.symmetric("Y", n), model.symmetric("X", n)
    L = model.matrix("L", len(problem.R), n)
    block = lmi.guaranteed_cost(*model.matrices(plant), Y, L, problem.Q, problem.R, dt=plant.dt)
    if len(plant.box) <= 6:
        model.for_all(block >> 0)
    else:
        rng = np.random.default_rng(0)
        for _ in range(200):
            model.for_all(
                block.at(**{name: rng.choice(ends) for name, ends in plant.box.items()}) >> 0
            )
    model.for_all(lmi.block([[X, identity], [identity, Y]]) >> 0)
    model.minimize(lmi.trace(X))
    try:
        solution = model.solve()
    except pr.SolverError:
        return None
    return (
        solution[L].at() @ np.linalg.inv(solution[Y].at()) if solution.status == "optimal" else None
    )


def moments(members: Members, K: Array, x0: Array, steps: int) -> Array:
    """The states' mean and standard deviation, stepping all members at once."""
    shares = np.array([share for share, _, _ in members])
    closed = np.array([A + B @ K for _, A, B in members])
    x, result = np.tile(x0, (len(members), 1)), np.empty((2, len(x0), steps + 1))
    for step in range(steps + 1):
        mean = shares @ x
        result[:, :, step] = mean, np.sqrt(shares @ (x - mean) ** 2)
        x = np.einsum("kij,kj->ki", closed, x)
    return result


def continued_bfgs(design: pr.Design, start: pr.Controller, C: Array) -> float:
    """The cost that BFGS reaches on an LQG design's problem, as the box is widened step by step."""
    plant, (n, m), p, dt = design.plant, design.N.shape, len(C), design.plant.dt
    solve = scipy.linalg.solve_discrete_lyapunov if dt else scipy.linalg.solve_continuous_lyapunov
    sign, pad, zero = 1 if dt else -1, scipy.linalg.block_diag, np.zeros((n, n))
    Q, R, W, V = (pad(M, zero) for M in (design.Q, design.R, design.W, design.V))
    C, K = pad(C, np.eye(n)), np.block([[start.D, start.C], [start.B, start.A]])
    free = np.ones(K.shape)
    free[:m, :p] = bool(dt)

    def members_at(scale: float) -> Members:
        nodes = gauss_members(plant, 24 if len(plant.box) == 1 else 8, scale)
        return [(share, pad(A, zero), pad(B, np.eye(n))) for share, A, B in nodes]

    def is_stable(K: Array, members: Members) -> bool:
        poles = np.linalg.eigvals(np.array([A + B @ K @ C for _, A, B in members]))
        return np.abs(poles).max() < 1 if dt else poles.real.max() < 0

    def cost(flat: Array, members: Members) -> tuple[float, Array]:
        K, total, gradient = flat.reshape(free.shape), 0.0, np.zeros(free.shape)
        if not is_stable(K, members):
            return 1e30, gradient.ravel()
        for share, A, B in members:
            closed, noise = A + B @ K @ C, W + B @ K @ V @ K.T @ B.T
            P = solve(closed.T, sign * (Q + C.T @ K.T @ R @ K @ C))
            Y = solve(closed, sign * noise)
            total += share * (np.trace(P @ noise) + np.trace(R @ K @ V @ K.T))
            pull = R @ K @ C + (B.T @ P @ closed if dt else B.T @ P)
            gradient += 2 * share * (pull @ Y @ C.T + (R + B.T @ P @ B) @ K @ V)
        return total, (free * gradient).ravel()

    scale = 0.0
    for _ in range(40):
        scale = next(s for s in np.linspace(1, scale, 21) if is_stable(K, members_at(s)))
        result = _settled(partial(cost, members=members_at(scale)), K.ravel())
        K = result.x.reshape(K.shape)
        if scale == 1:
            return result.fun
    return np.inf


def bounded_real_gain(plant: pr.Plant, C: Array, degree: int) -> float:
    """A bound on a continuous plant's H∞ norm, with P of `degree` in each parameter."""
    model = lmi.Model(plant.parameters)
    (A, B), square = model.matrices(plant), model.scalar("square")
    P = model.symmetric("P", len(plant.states), degree=dict.fromkeys(plant.box, degree))
    model.for_all(P >> 0)
    model.for_all(lmi.block([[A.T @ P + P @ A + C.T @ C, P @ B], [B.T @ P, -square]]) << 0)
    model.minimize(square)
    return model.solve().value ** 0.5
