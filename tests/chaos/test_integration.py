"""The stated error covers the true one, against closed forms and SciPy's adaptive quadrature."""

import numpy as np
import pytest
import scipy.stats
from scipy.integrate import quad
from scipy.linalg import solve_continuous_lyapunov
from scipy.special import erf

import pcrobust as pr
from pcrobust.chaos.integration import integrate
from pcrobust.chaos.parameters import Parameters


def cube(dimension):
    return Parameters({f"p{i}": (0, 1) for i in range(dimension)})


def step(rng):
    at, height = rng.uniform(0.001, 0.999), 10 ** rng.uniform(-3, 0)
    return lambda t: 1 + height * (t > at), 1 + height * (1 - at)


def table(rng):
    knots, heights = np.r_[0, np.sort(rng.uniform(size=4)), 1], rng.uniform(1, 2, 6)
    return lambda t: np.interp(t, knots, heights), np.trapezoid(heights, knots)


def bump(rng):
    at, width = rng.uniform(), rng.uniform(0.005, 0.03)
    area = width * np.sqrt(np.pi) / 2 * (erf(at / width) + erf((1 - at) / width))
    return lambda t: 1 + np.exp(-(((t - at) / width) ** 2)), 1 + area


def pole(rng):
    gap = 10 ** rng.uniform(-7, -2)
    return lambda t: (gap + 1 - t) ** -2, 1 / gap - 1 / (1 + gap)


@pytest.mark.parametrize("kind", [step, table, bump, pole])
@pytest.mark.parametrize("dimension", [1, 2, 3, 5, 12])
def test_a_rough_parameter_among_smooth_ones(kind, dimension):
    rng = np.random.default_rng(dimension)
    for _ in range(5):
        rough, mean = kind(rng)

        def function(x, rough=rough):
            return rough(x[:, -1]) * np.exp(x[:, :-1].sum(axis=1) / 8)

        true = mean * (8 * np.expm1(1 / 8)) ** (dimension - 1)
        value, error, (points, weights), _ = integrate(function, cube(dimension), 4096, 1e-6)
        assert abs(value - true) <= error <= (1e-6 if dimension == 1 else 1e-2) * true
        assert weights.min() > 0
        assert weights.sum() == pytest.approx(1, abs=1e-12)
        assert abs(weights @ function(points) - true) <= error + 1e-6 * true


@pytest.mark.parametrize("dimension", [2, 4, 9])
@pytest.mark.parametrize("size", [0.1, 0.3, 1.0])
def test_a_step_across_a_corner(dimension, size):
    found = integrate(lambda x: 1 + (x[:, 0] + x[:, 1] < size), cube(dimension), 4096, 1e-8)
    assert abs(found.value - 1 - size**2 / 2) <= found.error <= 1e-2
    assert not found.has_settled


@pytest.mark.parametrize("dimension", [1, 3, 20])
def test_too_few_points_give_a_large_error_and_not_a_wrong_one(dimension):
    found = integrate(lambda x: (1e-9 + x[:, 0]) ** -2, cube(dimension), 128, 1e-6)
    assert abs(found.value - 1e9) <= found.error
    assert not found.has_settled


@pytest.mark.parametrize(
    "law",
    [
        scipy.stats.beta(0.5, 3, 1, 1),
        scipy.stats.truncnorm(-6, 6, 1.5, 1 / 12),
        scipy.stats.triang(0.3, 1, 1),
    ],
)
@pytest.mark.parametrize("dimension", [1, 2])
def test_other_laws(law, dimension):
    def function(t):
        return 1 / t + (t > 1.47)

    box = Parameters({f"p{i}": law for i in range(dimension)})
    found = integrate(lambda x: function(x[:, 0]), box, 4096, 1e-7)
    true = 1 / 2 + quad(lambda t: law.cdf(t) / t**2, 1, 2, points=[1.3])[0] + law.sf(1.47)
    assert abs(found.value - true) <= found.error <= (1e-6 if dimension == 1 else 2e-3)
    reused = found.rule.weights @ function(found.rule.points[:, 0])
    assert abs(reused - true) <= found.error + 1e-7


@pytest.mark.parametrize(("dimension", "most_calls"), [(1, 40), (2, 200), (3, 450)])
def test_a_smooth_function_needs_few_points(dimension, most_calls):
    calls = []

    def function(x):
        calls.append(len(x))
        return 1 / (2 + x).prod(axis=1)

    found = integrate(function, cube(dimension), 1024, 1e-6)
    assert found.has_settled
    assert found.value == pytest.approx(np.log(1.5) ** dimension, rel=1e-10)
    assert sum(calls) <= most_calls


@pytest.mark.parametrize("dimension", [0, 1, 2, 8])
@pytest.mark.parametrize("value", [0.0, -3.0, np.inf])
def test_constants(dimension, value):
    found = integrate(lambda x: np.full(len(x), value), cube(dimension), 512, 1e-8)
    assert found.value == pytest.approx(value)
    assert found.has_settled


def test_a_sliver_of_infinite_values_gives_an_infinite_mean():
    found = integrate(lambda x: np.where(x.sum(axis=1) > 1.999, np.inf, 1), cube(2), 512, 1e-8)
    assert found.value == np.inf


def test_an_infinite_edge_can_have_a_finite_mean():
    found = integrate(lambda x: x[:, 0] ** -0.5, cube(1), 4096, 1e-5)
    assert abs(found.value - 2) <= found.error <= 1e-4


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_change_nothing(unit):
    box = Parameters({"p": (unit, 2 * unit)})
    found = integrate(lambda x: np.abs(x[:, 0] - 1.3 * unit), box, 4096, 1e-8)
    assert abs(found.value - 0.29 * unit) <= found.error <= 1e-8 * unit


@pytest.mark.parametrize(
    "damping",
    [
        lambda M: 0.2 if M < 1.06 else 0.05,
        lambda M: np.interp(M, [0.94, 1, 1.06], [0.2, 0.01, 0.2]),
    ],
)
def test_a_design_states_the_cost_of_a_step_or_a_table(damping):
    def oscillator(M):
        return np.array([[0, 1], [-25, -damping(M)]]), np.array([[0], [1]])

    design = pr.lqr(
        pr.Plant.from_function(oscillator, {"M": (0.4, 1.6)}, dt=0), 1, 1e3, certify=False
    )

    def cost(M):
        (A, B), K = oscillator(M), design.K
        return np.trace(solve_continuous_lyapunov((A + B @ K).T, -np.eye(2) - 1e3 * K.T @ K))

    true = quad(cost, 0.4, 1.6, points=[0.94, 1, 1.06], epsrel=1e-11)[0] / 1.2
    assert abs(design.cost - true) <= design.cost_error <= 1e-4 * true
    assert design.lower_bound <= true


def test_a_design_states_a_cost_that_sits_at_an_edge():
    design = pr.lqr(pr.Plant.from_sympy([[1]], ["b"], {"b": (1e-6, 1)}, dt=0), 1, 1)
    k = -design.K.item()
    true = (1 + k * k) / (2 * k * (1 - 1e-6)) * np.log((k - 1) / (1e-6 * k - 1))
    assert abs(design.cost - true) <= design.cost_error <= 1e-4 * true
    assert design.lower_bound == pytest.approx(2e6, rel=1e-3)
