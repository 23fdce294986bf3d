"""The other ways to get the same results, written as their users would write them."""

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


def gauss_members(plant: pr.Plant, count: int) -> Members:
    """A tensor Gauss rule, for uniform laws."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return [
        (np.prod(weights[list(index)] / 2), *_member(plant, nodes[list(index)]))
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

    costs = [np.inf]

    def stop(intermediate_result: Any) -> None:
        """Left alone, BFGS would go on to search among rounding errors."""
        costs.append(intermediate_result.fun)
        if costs[-2] - costs[-1] < 1e-9 * costs[-1]:
            raise StopIteration

    result = scipy.optimize.minimize(cost, start.ravel(), jac=True, method="BFGS", callback=stop)
    return result.x.reshape(start.shape), result.fun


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
