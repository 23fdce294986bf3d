"""Linearisations read from nonlinear equations, against those worked out by hand."""

from concurrent.futures import ProcessPoolExecutor

import control
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import pcrobust as pr
from pcrobust.chaos.parameters import Parameters
from pcrobust.formulas.enclosure import grounds_of
from pcrobust.formulas.values import evaluate
from pcrobust.models.plant import family_of
from pcrobust.models.tracing.equilibria import trace_linearization
from pcrobust.models.trim import Linearizer

BOX = Parameters.of({"m": (1, 2), "k": (3, 5)})
G = 9.81


def linearized(dynamics, x, u, dt=0, fixed=(), constraints=None, limits=None):
    model = Linearizer(dynamics, BOX, x, u, dt, fixed, constraints, limits, None, None)
    return trace_linearization(model, BOX)


def assert_is(traced, expected):
    assert not isinstance(traced, str), traced
    for m, k in [(1, 3), (1.37, 4.9), (2, 3.3)]:
        (AB,) = evaluate([traced.system], {"m": np.array([m]), "k": np.array([k])})
        np.testing.assert_allclose(AB[0], expected(m, k), rtol=1e-13, atol=0)


def cart_pole(t, x, u, params):
    (_, angle, speed, rate), mass, length = x, params["m"], params["k"]
    sin, cos = np.sin(angle), np.cos(angle)
    push = (u[0] + mass * sin * (length * rate**2 - G * cos)) / (1 + mass * sin**2)
    return [speed, rate, push, (G * sin - push * cos) / length]


def test_a_control_system_at_rest_is_exact():
    traced = linearized(control.nlsys(cart_pole, None, states=4, inputs=1), [0] * 4, [0])
    rows = [[0, 0, 1, 0, 0], [0, 0, 0, 1, 0]]
    assert_is(
        traced, lambda m, k: [*rows, [0, -m * G, 0, 0, 1], [0, G * (1 + m) / k, 0, 0, -1 / k]]
    )
    assert grounds_of(traced.system, BOX) == "exact"


def pendulum(x, u, m, k):
    return [x[1], -G / k * np.sin(x[0]) + u[0] / m]


def hover(x, u, m, k):
    return [x[1], 4 * k * u[0] ** 2 / (m + k) - G]


def levitation(x, u, m, k):
    return [x[1], G - k * (u[0] / x[0]) ** 2 / m]


def boost(x, u, m, k):
    return [k - (1 - u[0]) * x[1], (1 - u[0]) * x[0] - x[1] / m]


def arm(x, u, m, k):
    M = np.array([[m + k + np.cos(x[1]), 1], [1, m]])
    gravity = G * np.array([k * np.cos(x[0]), m * np.cos(x[0] + x[1])])
    return np.concatenate([x[2:], np.linalg.solve(M, u - gravity - x[2:])])


def arm_by_hand(m, k):
    W = np.linalg.inv([[m + k + np.cos(0.5), 1], [1, m]])
    K = G * np.array([[k * np.sin(0.25), 0], [m * np.sin(0.75)] * 2])
    return np.block([[np.zeros((2, 2)), np.eye(2), np.zeros((2, 2))], [W @ K, -W, W]])


@pytest.mark.parametrize(
    ("dynamics", "options", "expected"),
    [
        (pendulum, {"x": [np.pi, 0], "u": [0]}, lambda m, k: [[0, 1, 0], [G / k, 0, 1 / m]]),
        (
            pendulum,
            {"x": [3.1, 0.1], "u": [0], "fixed": ["u[0]"]},
            lambda m, k: [[0, 1, 0], [G / k, 0, 1 / m]],
        ),
        (
            pendulum,
            {"x": [1, 0], "u": [0], "fixed": ["x[0]"], "limits": {"u[0]": (0, 6)}},
            lambda m, k: [[0, 1, 0], [-G / k * np.cos(1), 0, 1 / m]],
        ),
        (
            pendulum,
            {"x": [0.9, 0], "u": [0], "constraints": lambda x, u, m, k: x[0] - 1 / m},
            lambda m, k: [[0, 1, 0], [-G / k * np.cos(1 / m), 0, 1 / m]],
        ),
        (
            hover,
            {"x": [0, 0], "u": lambda m, k: np.sqrt((m + k) * G / 4 / k)},
            lambda m, k: [[0, 1, 0], [0, 0, 4 * np.sqrt(G * k / (m + k))]],
        ),
        (
            levitation,
            {"x": [0.01, 0], "u": [-0.1], "fixed": ["x[0]"]},
            lambda m, k: [[0, 1, 0], [200 * G, 0, 200 * np.sqrt(G * k / m)]],
        ),
        (
            boost,
            {"x": [5, 10], "u": [0.5], "fixed": ["x[1]"]},
            lambda m, k: [[0, -k / 10, 10], [k / 10, -1 / m, -100 / (m * k)]],
        ),
        (
            lambda x, u, m, k: (u - k * np.sqrt(x)) / m,
            {"x": [1], "u": [2], "fixed": ["u[0]"]},
            lambda m, k: [[-(k**2) / (4 * m), 1 / m]],
        ),
        (
            lambda x, u, m, k: m * 1.5 * x * (1 - x) + u,
            {"x": [0.6], "u": [0], "fixed": ["u[0]"], "dt": 1},
            lambda m, k: [[2 - 1.5 * m, 1]],
        ),
        (
            lambda x, u, m, k: np.diff([-u[0], -m * np.sqrt(x[0] - x[1]), -k * np.sqrt(x[1])]),
            {"x": [2, 1], "u": [3], "fixed": ["x[1]"]},
            lambda m, k: np.array([[-m * m, m * m, 2 * k], [m * m, -m * m - k * k, 0]]) / (2 * k),
        ),
        (arm, {"x": [0.25, 0.5, 0, 0], "u": [0, 0], "fixed": ["x[0]", "x[1]"]}, arm_by_hand),
    ],
)
def test_an_equilibrium_that_is_a_formula(dynamics, options, expected):
    assert_is(linearized(dynamics, **options), expected)


@pytest.mark.parametrize(
    ("drag", "slope"),
    [
        (lambda v: v * abs(v), 0),
        (lambda v: v * np.hypot(v, 2 * v), 0),
        (lambda v: max(v, 0) ** 2, 0),
        (lambda v: abs(v) ** 1.5, 0),
        (lambda v: np.clip(v, -1, 1), 1),
        (lambda v: np.interp(v, [-1, 2, 3], [-2, 4, 0]), 2),
        (lambda v: np.where(v > -1, np.tanh(3 * v), 0), 3),
    ],
)
def test_a_kink_that_leaves_a_derivative(drag, slope):
    traced = linearized(lambda x, u, m, k: [u[0] - k * x[0] - m * drag(x[0])], [0], [0])
    assert_is(traced, lambda m, k: [[-k - m * slope, 1]])


@pytest.mark.parametrize(
    "term",
    [
        abs,
        lambda v: max(v, 0),
        lambda v: np.sqrt(v**2),
        lambda v: np.sqrt(abs(v)) * np.sqrt(abs(v)),
        lambda v: np.sqrt(abs(v) ** 1.5) * np.sqrt(abs(v) ** 1.5) ** (1 / 3),
        lambda v: abs(v) - abs(2 * v),
        lambda v: np.where(v > 0, v, 0),
        lambda v: np.interp(v, [-1, 0, 1], [-1, 0, 3]),
    ],
)
def test_a_kink_that_leaves_none(term):
    still = linearized(lambda x, u, m, k: [u[0] - m * term(x[0])], [0], [0])
    moving = linearized(lambda x, u, m, k: [u[0] - term(x[0] - k)], lambda m, k: [k], [0])
    assert "equilibrium" in still
    assert "equilibrium" in moving


@pytest.mark.parametrize(
    "bias",
    [
        lambda k: np.exp(-1e12 * (k - 4.321) ** 2),
        lambda k: max(0, 1e-6 - abs(k - 4.321)),
        lambda k: (k - 4.321) ** 2 / ((k - 4.321) ** 2 + 1e-22) - 1,
    ],
)
def test_a_guess_that_fails_only_in_a_narrow_spot_is_no_equilibrium(bias):
    reason = linearized(lambda x, u, m, k: [x[0] ** 2 - m * x[0] + bias(k) + u[0]], [0], [0])
    assert "equilibrium that could not be written" in reason


def test_a_limit_that_binds_at_a_corner_only():
    reason = linearized(pendulum, [1, 0], [0], fixed=["x[0]"], limits={"u[0]": (0, 5.5)})
    assert "limits of u[0]" in reason


def test_a_branch_on_the_state_is_named():
    reason = linearized(lambda x, u, m, k: [-k * x[0] if x[0] < 1 else 0], [0], [])
    assert "comparison" in reason
    assert "test_equilibria.py, line" in reason


@pytest.mark.parametrize(("law", "grounds"), [(lambda u: u, "exact"), (np.sinh, "measured")])
def test_a_trace_costs_one_call_at_most(law, grounds):
    def count(trace):
        class Calls(Exception):  # The one kind of class that a trace does not copy.
            count = 0

        def model(x, u, m):
            Calls.count += 1
            return law(u) - m * x

        laws, options = {"m": (1, 1.1)}, {"fixed": ["x[0]"], "trace": trace}
        plant = pr.Plant.from_nonlinear(model, laws, x=[1], u=[1], **options)
        assert family_of(plant).grounds == (grounds if trace else "measured")
        return Calls.count

    assert count(True) <= count(False) + 1


def test_trims_made_in_another_process_leave_the_plant_readable():
    with ProcessPoolExecutor(1) as pool:
        plant = pr.Plant.from_nonlinear(pendulum, BOX, x=[0, 0], u=[0], executor=pool)
    certificate = pr.certify(plant, [[0, -1]])
    assert (certificate.verdict, certificate.grounds) == ("stable", "exact")


def test_an_equilibrium_that_is_unstable_in_a_narrow_spot_is_not_called_stable():
    def dynamics(x, u, m, k):
        return [(2 * np.exp(-1e10 * (k - 4.321) ** 2) - 1) * np.sin(x[0]) + u[0] / m]

    plant = pr.Plant.from_nonlinear(dynamics, BOX, x=[0], u=[0])
    assert pr.certify(plant, time_limit=3).verdict != "stable"


FORMS = ["({} + {})", "({} * {})", "({} / (2 + cos({})))", "(sin({}) - tanh({}))"]
FORMS += ["(exp(atan({})) * sqrt(1 + {}**2))", "(log(2 + erf({})) + tan(sin({})))"]
FORMS += ["(asin(sin({}) / 2) * acos(cos({}) / 3))", "(sinh(sin({})) + (3 + sin({}))**-1.5)"]


@settings(max_examples=25)
@given(
    st.recursive(
        st.sampled_from(["x", "x", "k", "m", "0.3"]),
        lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
        max_leaves=6,
    )
)
def test_the_derivative_of_a_random_formula_is_sympys(text):
    x, m, k = symbols = sympy.symbols("x m k")
    force = sympy.sympify(f"100 * x + {text}")
    function = sympy.lambdify(symbols, force, "math")
    traced = linearized(
        lambda x, u, m, k: u - function(x[0], m, k), lambda m, k: m / k, [0], fixed=["x[0]"]
    )
    slope = sympy.lambdify([m, k], force.diff(x).subs(x, m / k), "math")
    assert_is(traced, lambda m, k: [[-slope(m, k), 1]])
