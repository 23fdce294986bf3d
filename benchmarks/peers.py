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
WeightedMembers = list[tuple[float, Array, Array]]
"""Each member's quadrature weight, A and B."""


def first_program(model: pr.Surrogate) -> Array:
    """The paper's first program, typed directly into PICOS and solved by QICS."""
    A, B, Q, R = map(picos.Constant, (model.A_pc, model.B_pc, model.Q_pc, model.R_pc))
    problem = picos.Problem()
    P = picos.SymmetricVariable("P", len(model.A_pc))
    blocks = [[A.T * P * A + Q - P, A.T * P * B], [B.T * P * A, R + B.T * P * B]]
    problem.add_constraint(picos.block(blocks) >> 0)
    problem.set_objective("max", picos.trace(P))
    problem.solve(solver="qics", max_iterations=200)
    return np.array(P.value)


def gauss_members(plant: pr.Plant, count: int, scale: float = 1.0) -> WeightedMembers:
    """A tensor Gauss rule, for uniform distributions on the box scaled about its centre."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return [
        (np.prod(weights[list(index)] / 2), *_member(plant, scale * nodes[list(index)]))
        for index in np.ndindex(*[count] * len(plant.box))
    ]


def random_members(plant: pr.Plant, count: int, seed: int = 0) -> WeightedMembers:
    points = np.random.default_rng(seed).uniform(-1, 1, (count, len(plant.box)))
    return [(1 / count, *_member(plant, z)) for z in points]


def _member(plant: pr.Plant, z: Array) -> tuple[Array, Array]:
    pairs = zip(plant.box.items(), z, strict=True)
    return plant.at(**{name: (a + b + (b - a) * x) / 2 for (name, (a, b)), x in pairs})


def worst_radius(members: WeightedMembers, K: Array) -> float:
    """The largest spectral radius of the members' closed loops."""
    return np.abs(np.linalg.eigvals(np.array([A + B @ K for _, A, B in members]))).max()


def bfgs(members: WeightedMembers, Q: Array, R: Array, start: Array) -> tuple[Array, float]:
    """SciPy's BFGS with exact gradients, over a loop of Lyapunov solves."""

    def cost(flat: Array) -> tuple[float, Array]:
        K = flat.reshape(start.shape)
        total = 0.0
        gradient = np.zeros(start.shape)
        if worst_radius(members, K) >= 1:
            return 1e30, gradient.ravel()
        for weight, A, B in members:
            closed = A + B @ K
            P = scipy.linalg.solve_discrete_lyapunov(closed.T, Q + K.T @ R @ K)
            Y = scipy.linalg.solve_discrete_lyapunov(closed, np.eye(len(A)))
            total += weight * np.trace(P)
            gradient += 2 * weight * (R @ K + B.T @ P @ closed) @ Y
        return total, gradient.ravel()

    result = _minimised(cost, start.ravel())
    return result.x.reshape(start.shape), result.fun


def _minimised(cost: Callable[[Array], tuple[float, Array]], start: Array) -> Any:
    """SciPy's result of BFGS, which stops once a step gains less than 1e-9 of the cost."""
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


def guaranteed_cost_model(
    problem: pr.Problem, members: list[dict[str, float]] | None = None
) -> lmi.Model:
    """The least bound on the cost from one Lyapunov matrix, for all members or for some.

    See Boyd, El Ghaoui, Feron and Balakrishnan, "Linear Matrix Inequalities in System and Control
    Theory", SIAM, 1994.
    """
    plant = problem.plant
    n = len(plant.states)
    identity = np.eye(n)
    model = lmi.Model(plant.parameters)
    Y, X = model.symmetric("Y", n), model.symmetric("X", n)
    L = model.matrix("L", len(problem.R), n)
    block = lmi.guaranteed_cost(*model.matrices(plant), Y, L, problem.Q, problem.R, dt=plant.dt)
    for matrix in [block] if members is None else (block.at(**values) for values in members):
        model.for_all(matrix >> 0)
    model.for_all(lmi.block([[X, identity], [identity, Y]]) >> 0)
    model.minimize(lmi.trace(X))
    return model


def guaranteed_cost_gain(problem: pr.Problem) -> Array | None:
    """From 200 random corners if there are many parameters, or from 200 random members if the plant
    is rough: its allowance would leave no gain."""
    box, rng, members = problem.plant.box, np.random.default_rng(0), None
    if len(box) > 6 or problem.plant.fit_error > 0.1:
        draw = rng.choice if len(box) > 6 else lambda ends: rng.uniform(*ends)
        members = [{name: draw(ends) for name, ends in box.items()} for _ in range(200)]
    solution = guaranteed_cost_model(problem, members).solve()
    if solution.status != "optimal":
        return None
    return solution["L"].at() @ np.linalg.inv(solution["Y"].at())


def moments(members: WeightedMembers, K: Array, x0: Array, steps: int) -> Array:
    """The states' mean and standard deviation, stepping all members at once."""
    weights = np.array([weight for weight, _, _ in members])
    closed = np.array([A + B @ K for _, A, B in members])
    x = np.tile(x0, (len(members), 1))
    result = np.empty((2, len(x0), steps + 1))
    for step in range(steps + 1):
        mean = weights @ x
        result[:, :, step] = mean, np.sqrt(weights @ (x - mean) ** 2)
        x = np.einsum("kij,kj->ki", closed, x)
    return result


def continued_bfgs(design: pr.Design, start: pr.Controller, C: Array) -> float:
    """The cost that BFGS reaches on an LQG design's problem, as the box is widened step by step."""
    plant = design.plant
    dt = plant.dt
    n, m = design.N.shape
    solve = scipy.linalg.solve_discrete_lyapunov if dt else scipy.linalg.solve_continuous_lyapunov
    sign = 1 if dt else -1
    # A controller of n states is a static gain on the plant with n states added.
    pad = scipy.linalg.block_diag
    zero = np.zeros((n, n))
    Q, R, W, V = (pad(M, zero) for M in (design.Q, design.R, design.W, design.V))
    K = np.block([[start.D, start.C], [start.B, start.A]])
    free = np.ones(K.shape)
    free[:m, : len(C)] = bool(dt)  # in continuous time, feedthrough of white noise costs infinitely
    C = pad(C, np.eye(n))

    def members_at(scale: float) -> WeightedMembers:
        nodes = gauss_members(plant, 24 if len(plant.box) == 1 else 8, scale)
        return [(weight, pad(A, zero), pad(B, np.eye(n))) for weight, A, B in nodes]

    def is_stable(K: Array, members: WeightedMembers) -> bool:
        poles = np.linalg.eigvals(np.array([A + B @ K @ C for _, A, B in members]))
        return np.abs(poles).max() < 1 if dt else poles.real.max() < 0

    def cost(flat: Array, members: WeightedMembers) -> tuple[float, Array]:
        K = flat.reshape(free.shape)
        total = 0.0
        gradient = np.zeros(free.shape)
        if not is_stable(K, members):
            return 1e30, gradient.ravel()
        for weight, A, B in members:
            closed = A + B @ K @ C
            noise = W + B @ K @ V @ K.T @ B.T
            P = solve(closed.T, sign * (Q + C.T @ K.T @ R @ K @ C))
            Y = solve(closed, sign * noise)
            total += weight * (np.trace(P @ noise) + np.trace(R @ K @ V @ K.T))
            by_state = R @ K @ C + (B.T @ P @ closed if dt else B.T @ P)
            gradient += 2 * weight * (by_state @ Y @ C.T + (R + B.T @ P @ B) @ K @ V)
        return total, (free * gradient).ravel()

    scale = 0.0
    for _ in range(40):
        scale = next(s for s in np.linspace(1, scale, 21) if is_stable(K, members_at(s)))
        result = _minimised(partial(cost, members=members_at(scale)), K.ravel())
        K = result.x.reshape(K.shape)
        if scale == 1:
            return result.fun
    return np.inf


def bounded_real_gain(plant: pr.Plant, C: Array, degree: int) -> float:
    """The bounded real lemma's bound on the H∞ norm, with P of `degree` in each parameter."""
    model = lmi.Model(plant.parameters)
    A, B = model.matrices(plant)
    square = model.scalar("square")
    P = model.symmetric("P", len(plant.states), degree=dict.fromkeys(plant.box, degree))
    model.for_all(P >> 0)
    model.for_all(lmi.block([[A.T @ P + P @ A + C.T @ C, P @ B], [B.T @ P, -square]]) << 0)
    model.minimize(square)
    return model.solve().value ** 0.5
