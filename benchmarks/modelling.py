"""The modelling layer: proved designs for the engineering plants, and its speed beside CVXPY's."""

import importlib.util
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

import pcrobust as pr
from benchmarks.harness import Table, require, timed
from benchmarks.peers import Array, guaranteed_cost_model
from pcrobust import lmi

CONTINUOUS = ["buck", "quarter-car", "car-lateral", "cart-pole", "lcl-inverter", "quadrotor"]
SAMPLED = ["bicycle", "buck", "quarter-car", "car-lateral", "cart-pole"]
SPRING = {"a": (2 / 3, 2), "b": (0.8, 4 / 3), "c": (1, 3)}
SPLITS = 2


def proved_designs(quick: bool) -> Table:
    cases = [(name, False) for name in CONTINUOUS] + [(name, True) for name in SAMPLED]
    rows = []
    for name, sampled in cases[:1] if quick else cases:
        problem = pr.plants.load(name, sampled=sampled)
        seconds, solution = timed(lambda p=problem: guaranteed_cost_model(p).solve(prove=True))
        verifying, is_valid = timed(solution.verify)
        require(solution.status == "optimal" and is_valid, f"the guaranteed cost of {name}")
        K = solution["L"].at() @ np.linalg.inv(solution["Y"].at())
        worst = max(_cost(problem, K, corner) for corner in _corners(problem.plant.box))
        require(0 < worst <= solution.value, f"the corners of {name} keep the bound")
        base = "sampled" if sampled else "continuous"
        figures = [solution.value, worst, solution.gap, seconds, verifying]
        rows.append([f"`{name}`", base, solution.grounds, *figures])
    return Table(
        "Proved LMIs for the engineering plants",
        """The [guaranteed-cost example](lmi.md#a-proved-design-in-si-units) with `prove=True`, in
        SI units and with no scaling. Each is "optimal" and verified. The cost is summed over unit
        initial states, and the worst corner's is SciPy's, for the gain that was found. The time
        includes assembly and proof.""",
        {
            "Plant": "",
            "Time base": "",
            "Grounds": "",
            "Bound": ".6g",
            "Worst corner": ".6g",
            "Gap": ".0e",
            "Time, s": ".2f",
            "`verify()`, s": ".2f",
        },
        rows,
    )


def _corners(box: dict[str, tuple[float, float]]) -> list[dict[str, float]]:
    return [dict(zip(box, ends, strict=True)) for ends in itertools.product(*box.values())]


def _cost(problem: pr.Problem, K: Array, values: dict[str, float]) -> float:
    A, B = problem.plant.at(**values)
    closed, weight = (A + B @ K).T, problem.Q + K.T @ problem.R @ K
    if problem.plant.dt:
        return float(np.trace(scipy.linalg.solve_discrete_lyapunov(closed, weight)))
    return float(np.trace(scipy.linalg.solve_continuous_lyapunov(closed, -weight)))


def beside_cvxpy(quick: bool) -> Table:
    problems = {
        f"ROLMIP's mass-spring, degree {k}": (partial(_spring, k), partial(_spring_by_hand, k))
        for k in (1, 2, 3)
    }
    problems["Synthesis with 16 states"] = _synthesis, _synthesis_by_hand
    problems["Two rate-bounded parameters"] = _rates, _rates_by_hand
    rows = []
    for name, (model, by_hand) in list(problems.items())[: 1 if quick else None]:
        ours, solution = timed(lambda model=model: model().solve(), 1 if quick else 3)
        require(solution.status == "optimal", f"{name} is solved")
        if quick and not importlib.util.find_spec("cvxpy"):
            continue
        theirs, (value, blocks) = timed(by_hand, 1 if quick else 3)
        through_picos, other = timed(lambda model=model: model().solve("cvxopt"))
        for found in (value, other.value):
            require(abs(found / solution.value - 1) < 1e-5, f"the optimum of {name}")
        rows.append([name, blocks, ours, theirs, theirs / ours, through_picos])
    return Table(
        "LMIs beside CVXPY",
        """Each problem is written in `pcrobust.lmi`, and again by hand in CVXPY with Clarabel, with
        its variables in the Bernstein basis. The optima agree to 1e-5. Times include assembly, and
        for pcrobust the recheck. The synthesis is the guaranteed cost of a random plant with four
        inputs and two parameters. The last problem bounds the L2 gain of two masses whose stiffness
        and damping move at bounded rates, with P of degree 2 in each and two splits.""",
        {
            "Problem": "",
            "Blocks": "d",
            "pcrobust, s": ".2f",
            "CVXPY, s": ".2f",
            "Ratio": ".1f",
            "With CVXOPT, s": ".2f",
        },
        rows,
    )


def _spring_matrices(a: Any, b: Any, c: Any) -> tuple[list[list[Any]], list[list[Any]]]:
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-2 * a, a, -a * c, 0], [b, -b, 0, -b * c]]
    return A, [[0], [0], [a], [0]]


def _moving_matrices(k: Any, c: Any) -> tuple[list[list[Any]], list[list[Any]]]:
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-3 - k, 1, -1 - c / 2, 0], [1, -1, 0, -1 - c / 2]]
    return A, [[0], [0], [1], [0]]


def _gain_bound(A: Any, B: Any, P: Any, dP: Any, square: Any) -> Any:
    """It is semidefinite if the square of the gain to the second state is at most `square`."""
    return -lmi.block([[A.T @ P + P @ A + dP + np.diag([0, 1, 0, 0]), P @ B], [B.T @ P, -square]])


def _spring(degree: int) -> lmi.Model:
    model = lmi.Model(SPRING)
    A, B = map(lmi.block, _spring_matrices(*map(model.parameter, SPRING)))
    P, square = (
        model.symmetric("P", 4, degree=dict.fromkeys(SPRING, degree)),
        model.scalar("square"),
    )
    model.for_all(P >> 0)
    model.for_all(_gain_bound(A, B, P, 0, square) >> 0)
    model.minimize(square)
    return model


def _rates() -> lmi.Model:
    model = lmi.Model(dict.fromkeys(["k", "c", "k rate", "c rate"], (-1, 1)))
    A, B = map(lmi.block, _moving_matrices(model.parameter("k"), model.parameter("c")))
    P, square = model.symmetric("P", 4, degree={"k": 2, "c": 2}), model.scalar("square")
    dP = sum(P.diff(name) * model.parameter(f"{name} rate") for name in "kc")
    model.for_all(P >> 0, splits=SPLITS)
    model.for_all(_gain_bound(A, B, P, dP, square) >> 0, splits=SPLITS)
    model.minimize(square)
    return model


def _random_problem(n: int = 16, m: int = 4) -> pr.Problem:
    """It is affine in two parameters, so the four corners decide."""
    rng, sizes = np.random.default_rng(0), np.array([0.8, 0.02, 0.02])[:, None, None]
    A, B = sizes * rng.normal(size=(3, n, n)) / np.sqrt(n), sizes * rng.normal(size=(3, n, m))
    plant = pr.Plant.from_coefficients(A, B, dict.fromkeys("pq", (-1, 1)), dt=1)
    return pr.Problem(plant, Q=np.eye(n), R=np.eye(m))


def _synthesis() -> lmi.Model:
    return guaranteed_cost_model(_random_problem())


def _solved(objective: Any, constraints: list[Any]) -> tuple[float, int]:
    import cvxpy

    return cvxpy.Problem(cvxpy.Minimize(objective), constraints).solve("CLARABEL"), len(constraints)


def _synthesis_by_hand() -> tuple[float, int]:
    import cvxpy

    problem = _random_problem()
    n, m = len(problem.Q), len(problem.R)
    Y, X = (cvxpy.Variable((n, n), symmetric=True) for _ in range(2))
    L, identity, zeros = cvxpy.Variable((m, n)), np.eye(n), np.zeros((n + m, n))
    Z = np.linalg.cholesky(scipy.linalg.block_diag(problem.Q, problem.R)).T @ cvxpy.vstack([Y, L])
    constraints = [cvxpy.bmat([[X, identity], [identity, Y]]) >> 0]
    for A, B in (problem.plant.at(**corner) for corner in _corners(problem.plant.box)):
        M = A @ Y + B @ L
        rows = [[Y, Z.T, M.T], [Z, np.eye(n + m), zeros], [M, zeros.T, Y]]
        constraints.append(cvxpy.bmat(rows) >> 0)
    return _solved(cvxpy.trace(X), constraints)


def _bernstein(degree: int, t: Array) -> Array:
    """The polynomials at the points t of [0, 1], a row for each point."""
    i = np.arange(degree + 1)
    return [math.comb(degree, k) for k in i] * t[:, None] ** i * (1 - t[:, None]) ** (degree - i)


def _blocks_by_hand(
    matrices: Callable[..., Any],
    degree: int,
    box: list[tuple[float, float]],
    pieces: int,
    rate: float,
) -> tuple[float, int]:
    """NumPy finds each block's coefficients, so CVXPY gets one sparse product for each block."""
    import cvxpy

    def coefficients(function: Callable[[Array], Array], order: int) -> Array:
        """The Bernstein coefficients of a function on the unit cube, piece by piece."""
        nodes = np.linspace(0, 1, order + 1)
        t = np.linspace(0, 1, order * pieces + 1)
        table = np.zeros((len(t), len(t)))
        for own in (slice(k * order, (k + 1) * order + 1) for k in range(pieces)):
            table[own, own] = np.linalg.inv(_bernstein(order, nodes))
        values = np.array([function(np.array(p)) for p in itertools.product(t, repeat=len(box))])
        values = values.reshape(*[len(t)] * len(box), *values.shape[1:])
        for axis in range(len(box)):
            values = np.moveaxis(np.tensordot(table, values, axes=(1, axis)), 0, axis)
        return np.where(np.abs(values) > 1e-11, values, 0).reshape(-1, *values.shape[len(box) :])

    i, j = np.triu_indices(4)
    units = np.zeros((10, 4, 4))
    units[np.arange(10), i, j] = units[np.arange(10), j, i] = 1
    lower, upper = np.array(box).T

    def lyapunov(t: Array, moving: int = -1) -> Array:
        """P, or its slope along an axis, for each unknown."""
        rows = list(_bernstein(degree, t))
        if moving >= 0:
            slopes = np.diff(_bernstein(degree - 1, t)[moving], prepend=0, append=0)
            rows[moving] = -degree * slopes / (upper - lower)[moving]
        basis = np.prod(list(itertools.product(*rows)), axis=1)
        return (basis[:, None, None, None] * units).reshape(-1, 4, 4)

    def decrease(rates: tuple[float, ...], t: Array) -> Array:
        A, B = (np.array(M, float) for M in matrices(*(lower + (upper - lower) * t)))
        P = lyapunov(t)
        dP = sum(each * lyapunov(t, axis) for axis, each in enumerate(rates) if each)
        return np.block([[A.T @ P + P @ A + dP, P @ B], [B.T @ P, np.zeros((len(P), 1, 1))]])

    x, square = cvxpy.Variable(10 * (degree + 1) ** len(box)), cvxpy.Variable()

    def matrix(F: Array) -> Any:
        flat = scipy.sparse.csr_array(F.reshape(len(F), -1).T)
        return cvxpy.reshape(flat @ x, F.shape[1:], "C")

    constraints = [matrix(F) >> 0 for F in coefficients(lyapunov, degree)]
    rest = square * np.diag([0, 0, 0, 0, 1]) - np.diag([0, 1, 0, 0, 0])
    for rates in itertools.product({-rate, rate}, repeat=len(box)):
        constraints += [
            rest >> matrix(F) for F in coefficients(partial(decrease, rates), degree + 1)
        ]
    return _solved(square, constraints)


def _spring_by_hand(degree: int) -> tuple[float, int]:
    return _blocks_by_hand(_spring_matrices, degree, list(SPRING.values()), 1, 0)


def _rates_by_hand() -> tuple[float, int]:
    return _blocks_by_hand(_moving_matrices, 2, [(-1, 1)] * 2, 2**SPLITS, 1)
