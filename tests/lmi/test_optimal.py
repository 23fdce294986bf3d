"""What "optimal" means: in any units, at short periods, and where there is no interior."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import pcrobust as pr
from pcrobust import lmi
from pcrobust.lmi import solvers

from support import rngs

I3 = np.eye(3)
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
STABLE = TURN @ np.array([[-1, 2, 0], [-2, -1, 1], [0, 0, -0.5]]) @ TURN.T


def he(X):
    return X + X.T


def guaranteed_cost(model, A, B, Q, R, dt, spread):
    """The least bound on the cost of the initial states that are the columns of `spread`."""
    n, m = B.shape
    Y, L, X = model.symmetric("Y", n), model.matrix("L", m, n), model.symmetric("X", n)
    model.for_all(lmi.guaranteed_cost(A, B, Y, L, Q, R, dt=dt) >> 0)
    model.for_all(lmi.block([[X, spread.T], [spread, Y]]) >> 0)
    model.minimize(lmi.trace(X))
    return model


def buck(states, time, units):
    """The converter's guaranteed cost, with its states, its time and its parameters rescaled."""
    ranges = {"L": (80e-6, 120e-6), "C": (160e-6, 240e-6), "R": (2, 50), "V": (18, 32)}
    units = dict(zip(ranges, units, strict=True))
    model = lmi.Model({name: np.multiply(ends, units[name]) for name, ends in ranges.items()})
    L, C, R, V = (model.parameter(name) / units[name] for name in ranges)
    T, back = np.diag(states), np.diag(1 / states)
    A = time * T @ lmi.block([[0, -1 / L, 0], [1 / C, -1 / (R * C), 0], [0, 1, 0]]) @ back
    B, sizes = time * T @ lmi.block([[V / L], [0], [0]]), states * [5, 0.5, 2e-4]
    return guaranteed_cost(model, A, B, time * np.diag(sizes**-2), time * 25, 0, np.diag(sizes))


@settings(max_examples=10)
@given(rng=rngs)
def test_no_units_change_the_optimum(solver, rng):
    """The figure is that of the 16 vertices, solved by CVXPY with Clarabel."""
    states, (time,), units = np.split(10 ** rng.uniform(-6, 6, 8), [3, 4])
    solution = buck(states, time, units).solve(solver, prove=solver == "builtin")
    assert (solution.status, solution.value) == ("optimal", pytest.approx(0.001533682, rel=1e-5))
    assert solution.gap < 1e-5


@settings(max_examples=25)
@given(rngs, st.sampled_from([0, 1e-2, 1e-4, 1e-6]), st.booleans())
def test_a_nominal_bound_is_riccatis_in_any_units_and_at_any_period(rng, dt, has_round_off):
    A, B = np.triu(rng.normal(size=(4, 4)), -1), np.eye(4, 2) * rng.uniform(1, 2)
    if dt:
        A, B = np.hsplit(scipy.linalg.expm(dt * np.block([[A, B], [np.zeros((2, 6))]]))[:4], [4])
    riccati = scipy.linalg.solve_discrete_are if dt else scipy.linalg.solve_continuous_are
    least = np.trace(riccati(A, B, np.eye(4), np.eye(2)))
    A = A + 1e-17 * has_round_off * rng.normal(size=(4, 4))
    x, u = np.split(10 ** rng.uniform(-6, 6, 6), [4])
    scaled = A * x[:, None] / x, B * x[:, None] / u, np.diag(x**-2), np.diag(u**-2)
    solution = guaranteed_cost(lmi.Model(), *scaled, dt, np.diag(x)).solve()
    assert (solution.status, solution.value) == ("optimal", pytest.approx(least, rel=1e-3))


def test_the_sampled_quadrotor_needs_no_scaling():
    problem = pr.plants.load("quadrotor")
    A, B = problem.plant.at(**{name: np.mean(ends) for name, ends in problem.plant.box.items()})
    model = guaranteed_cost(lmi.Model(), A, B, problem.Q, problem.R, problem.plant.dt, np.eye(12))
    least = np.trace(scipy.linalg.solve_discrete_are(A, B, problem.Q, problem.R))
    solution = model.solve()
    assert (solution.status, solution.value) == ("optimal", pytest.approx(least, rel=1e-5))


def test_a_feasible_point_that_is_not_the_optimum_is_inaccurate(monkeypatch):
    model = lmi.Model()
    x = model.scalar("x")
    model.for_all(x >= 1)
    model.minimize(x)
    claim = solvers.Answer("optimal", np.array([3.0]), [np.ones((1, 1, 1))])
    monkeypatch.setattr(solvers, "solve", lambda *_: claim)
    solution = model.solve()
    assert (solution.status, solution.violation) == ("inaccurate", 0)
    assert solution.gap == pytest.approx(1 - 1 / solution.value)


def test_a_tiny_slope_over_a_huge_range_is_not_lost(solver):
    model = lmi.Model()
    x, w = model.scalar("x"), model.scalar("w")
    for constraint in (x >= 0, x <= 1e14, w >= 1, x + w >= 0, x + 2 * w >= 1):
        model.for_all(constraint)
    model.minimize(3 * w - 1e-14 * x)
    solution = model.solve(solver)
    assert solution.status != "optimal" or solution.value == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize(
    ("constraints", "objective", "optimum"),
    [
        (lambda x, y, P: [x >= 0], lambda x, P: x, 0),
        (lambda x, y, P: [x >= 1, x <= 1], lambda x, P: x, 1),
        (lambda x, y, P: [y >= 0, y <= 0, x >= y + 1], lambda x, P: x, 1),
        (lambda x, y, P: [x >= 1, y >= x], lambda x, P: x, 1),
        (lambda x, y, P: [lmi.block([[x - 1, 1], [1, y]]) >> 0], lambda x, P: x, 1),
        (lambda x, y, P: [lmi.block([[x, y - 1], [y - 1, 1]]) >> 0], lambda x, P: x, 0),
        (lambda x, y, P: [lmi.block([[x, x - y], [x - y, 0]]) >> 0, y >= 2], lambda x, P: x, 2),
        (lambda x, y, P: [TURN @ np.diag([0, 1, 2]) @ TURN.T >> x * I3], lambda x, P: -x, 0),
        (lambda x, y, P: [TURN @ np.diag([1e-9, 1, 2]) @ TURN.T >> x * I3], lambda x, P: -x, -1e-9),
        (lambda x, y, P: [P >> 0, he(P @ STABLE) << 0], lambda x, P: lmi.trace(P), 0),
    ],
)
def test_optima_that_are_zero_unattained_or_without_an_interior(
    solver, constraints, objective, optimum
):
    model = lmi.Model()
    x, y, P = model.scalar("x"), model.scalar("y"), model.symmetric("P", 3)
    for constraint in constraints(x, y, P):
        model.for_all(constraint)
    model.minimize(objective(x, P))
    solution = model.solve(solver)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(optimum, 1e-5, 1e-14))


@pytest.mark.parametrize("iterations", range(2, 30, 3))
def test_a_run_that_is_cut_short_does_not_take_a_far_optimum_for_none(iterations):
    model = lmi.Model()
    x, y = model.scalar("x"), model.scalar("y")
    for constraint in (x >= y, x + y >= 1, y >= 1, x + 2 * y <= 1e15, x <= 2 * y + 1):
        model.for_all(constraint)
    model.maximize(x + y)
    assert model.solve(max_iterations=iterations).status in ("unknown", "optimal")


def test_a_narrow_range_keeps_its_high_powers():
    model = lmi.Model({"f": (49.5, 50.5)})
    z, bound = (model.parameter("f") - 50) / 0.5, model.scalar("bound")
    model.for_all(bound >= z**8)
    model.minimize(bound)
    assert model.solve().value == pytest.approx(1)


@pytest.mark.parametrize("ends", [(1, 1e4), (-1e4, -1)])
def test_a_wide_range_keeps_its_small_end(ends):
    model = lmi.Model({"a": ends})
    a, x, y = model.parameter("a"), model.scalar("x"), model.scalar("y")
    model.for_all(x >= 2 / a**4)
    model.for_all(y <= a**4 - 4)
    model.minimize(x - y)
    solution = model.solve(prove=True)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(5))
