"""The ready blocks and root_det, against norms, poles and determinants found directly."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import pcrobust as pr
from pcrobust import lmi

from support import periods, rngs


def stable_system(rng, dt):
    A, B, C, D = (rng.normal(size=shape) for shape in [(3, 3), (3, 2), (1, 3), (1, 2)])
    poles = np.linalg.eigvals(A)
    return A * 0.7 / np.abs(poles).max() if dt else A - (poles.real.max() + 1) * np.eye(3), B, C, D


def peak_gain(A, B, C, D, dt):
    points = np.exp(1j * np.linspace(0, np.pi, 4000)) if dt else 1j * np.logspace(-4, 5, 9000)
    G = C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B + 0j) + D
    return np.linalg.norm(G, 2, axis=(1, 2)).max()


def riccati_feedback(rng, dt):
    """A plant whose output is its state and its input, and its least squared H2 norm."""
    A, E, Bu = rng.normal(size=(3, 3)) / 2, rng.normal(size=(3, 2)), rng.normal(size=(3, 2))
    riccati = scipy.linalg.solve_discrete_are if dt else scipy.linalg.solve_continuous_are
    least = np.trace(E.T @ riccati(A, Bu, np.eye(3), np.eye(2)) @ E)
    return A, E, np.eye(5, 3), Bu, np.eye(5, 2, -3), least


def least(model, matrix, objective):
    model.for_all(matrix >> 0)
    model.minimize(objective)
    solution = model.solve(prove=True)
    assert solution.status == "optimal"
    return solution


@settings(max_examples=6)
@given(rngs, periods)
def test_the_bounded_real_lemma_gives_the_norm(rng, dt):
    system, model = stable_system(rng, dt), lmi.Model()
    P, gamma = model.symmetric("P", 3), model.scalar("gamma")
    solution = least(model, lmi.bounded_real(*system, P, gamma, dt=dt), gamma)
    assert solution.value == pytest.approx(peak_gain(*system, dt), rel=1e-4)


@settings(max_examples=6)
@given(rngs, periods)
def test_the_h2_block_gives_the_norm(rng, dt):
    (A, B, C, D), model = stable_system(rng, dt), lmi.Model()
    P, W, D = model.symmetric("P", 3), model.symmetric("W", 2), D * dt
    solution = least(model, lmi.h2_bound(A, B, C, D, P, W, dt=dt), lmi.trace(W))
    lyapunov = (
        scipy.linalg.solve_discrete_lyapunov if dt else scipy.linalg.solve_continuous_lyapunov
    )
    covariance = lyapunov(A, B @ B.T if dt else -B @ B.T)
    assert solution.value == pytest.approx((C @ covariance @ C.T + D @ D.T).item(), rel=1e-6)


@settings(max_examples=6)
@given(rngs, periods)
def test_h2_feedback_is_the_lqr(rng, dt):
    (A, E, C, Bu, Du, optimum), model = riccati_feedback(rng, dt), lmi.Model()
    Y, L, W = model.symmetric("Y", 3), model.matrix("L", 2, 3), model.symmetric("W", 5)
    matrix = lmi.h2_bound(A, E, C, 0, Y, W, dt=dt, L=L, Bu=Bu, Du=Du)
    assert least(model, matrix, lmi.trace(W)).value == pytest.approx(optimum, rel=1e-5)


@settings(max_examples=6)
@given(rngs, periods)
def test_hinf_feedback_keeps_its_bound(rng, dt):
    (A, E, C, Bu, Du, _), model = riccati_feedback(rng, dt), lmi.Model()
    Y, L, gamma = model.symmetric("Y", 3), model.matrix("L", 2, 3), model.scalar("gamma")
    solution = least(model, lmi.bounded_real(A, E, C, 0, Y, gamma, dt=dt, L=L, Bu=Bu, Du=Du), gamma)
    K = solution[L].at() @ np.linalg.inv(solution[Y].at())
    assert peak_gain(A + Bu @ K, E, C + Du @ K, 0, dt) == pytest.approx(solution.value, rel=1e-3)


def is_accepted(pole, dt, **limits):
    A = [[pole.real, pole.imag], [-pole.imag, pole.real]]
    return np.linalg.eigvalsh(lmi.pole_region(A, np.eye(2), dt=dt, **limits).at())[0] > 0


@pytest.mark.parametrize("damping", [0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
def test_a_sampled_region_lies_inside_the_true_one_and_meets_it_at_slow_poles(damping):
    ray = -damping + 1j * np.sqrt(1 - damping**2)
    edge = np.exp(ray * np.linspace(0.01, np.pi, 40) / ray.imag)
    assert not any(is_accepted(z * (1 + 1e-9), 0.1, damping=damping) for z in edge)
    assert is_accepted(np.exp(1e-4 * (ray - 0.02)), 0.1, damping=damping)
    assert not is_accepted(np.exp(0.1 * 2.001 * ray), 0.1, frequency=2)
    assert is_accepted(np.exp(1e-3 * 1.99 * ray), 1e-3, frequency=2)


@given(st.floats(-6, 1), st.floats(0, 6))
def test_the_region_is_exact_in_continuous_time(real, imaginary):
    pole = complex(real, imaginary)
    room = min(-real - 1, -real - 0.6 * abs(pole), 5 - abs(pole))
    assert is_accepted(pole, 0, decay=1, damping=0.6, frequency=5) == (room > 0) or abs(room) < 1e-9


@pytest.mark.parametrize("dt", [0, 0.01])
def test_feedback_puts_every_members_poles_in_the_region(dt):
    plant = pr.Plant.from_sympy([[0, 1], ["k", 0]], [0, "1/m"], {"k": (1, 4), "m": (1, 1.3)}, dt=0)
    plant = plant.discretize(dt) if dt else plant
    model = lmi.Model(plant.parameters)
    (A, B), Y, L = model.matrices(plant), model.symmetric("Y", 2), model.matrix("L", 1, 2)
    limits = {"decay": np.exp(-dt) if dt else 1, "damping": 0.7, "frequency": 20}
    matrix = lmi.pole_region(A, Y, dt=dt, L=L, Bu=B, **limits)
    model.for_all(matrix >> np.eye(matrix.shape[0]))
    solution = model.solve(prove=True)
    assert solution.status == "optimal"
    K = solution[L].at() @ np.linalg.inv(solution[Y].at())
    for k, m in [(1, 1), (1, 1.3), (4, 1), (4, 1.3), (2, 1.1)]:
        poles = np.linalg.eigvals(np.hstack(plant.at(k=k, m=m)) @ np.vstack([np.eye(2), K])) + 0j
        poles = np.log(poles) / dt if dt else poles
        assert (-poles.real > np.maximum(1, 0.7 * abs(poles))).all() and abs(poles).max() < 20


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda P: lmi.h2_bound(-1, 1, 1, 1, P, P, dt=0), "infinite unless D is 0"),
        (lambda P: lmi.h2_bound(-1, 1, 1, 0, P, np.eye(2), dt=0), "for each input: 1"),
        (
            lambda P: lmi.bounded_real(-1, 1, 1, np.eye(2), P, 1, dt=0),
            r"D must have shape \(1, 1\)",
        ),
        (lambda P: lmi.bounded_real(-1, 1, 1, 0, P, 1, dt=0, L=P), "needs both L and Bu"),
        (lambda P: lmi.pole_region(-1, P, dt=0, damping=1.2), "damping is a ratio"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(pr.InputError, match=message):
        mistake(lmi.Model().symmetric("P", 1))


@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_the_largest_determinant_under_a_trace(solver, n):
    """By the inequality of the means, tr(WY) ≤ n gives det Y ≤ 1/det W."""
    root = np.random.default_rng(n).normal(size=(n, n)) + 2 * np.eye(n)
    model, W = lmi.Model(), root @ root.T
    Y = model.symmetric("Y", n)
    model.for_all(lmi.trace(W @ Y) <= n)
    model.maximize(lmi.root_det(Y))
    solution, expected = model.solve(solver), np.linalg.det(W) ** (-1 / n)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(expected, rel=1e-5))
    assert float(solution[lmi.root_det(Y)]) == pytest.approx(expected, rel=1e-5)


def test_a_determinant_can_be_bounded_from_below():
    model = lmi.Model()
    Y = model.symmetric("Y", 3)
    model.maximize(lmi.root_det(-Y))
    model.for_all(lmi.root_det(Y) >= 2)
    model.minimize(lmi.trace(Y))
    solution = model.solve(prove=True)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(6))


def test_the_largest_invariant_ellipsoid():
    """The figure is that of CVXPY's log_det."""
    model = lmi.Model({"k": (0.5, 1.5)})
    A, B = lmi.block([[0, 1], [model.parameter("k"), -0.1]]), np.array([[0], [1]])
    Y, L = model.symmetric("Y", 2), model.matrix("L", 1, 2)
    model.for_all(lmi.pole_region(A, Y, dt=0, decay=0.1, L=L, Bu=B) >> 0)
    model.for_all(lmi.block([[1, L], [L.T, Y]]) >> 0)
    model.for_all(Y[[0, 1], [0, 1]] <= 25)
    model.maximize(lmi.root_det(Y))
    assert model.solve(prove=True).value == pytest.approx(1.114965, rel=1e-6)
