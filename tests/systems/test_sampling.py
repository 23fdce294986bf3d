import itertools

import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import pcrobust as pr
from benchmarks.cases import textbook_servo

from support import assert_close, scalar

A, B = np.array([[0, 1], [-2, -0.5]]), np.array([[0], [1.0]])


def oscillator():
    return pr.Plant.from_sympy(A, B, {}, dt=0, C=[[1, 0]], D=[[1]])


@pytest.mark.parametrize("is_uncertain", [False, True])
@pytest.mark.parametrize("delay", [0.03, 0.1, 0.17, 0.3])
def test_a_delayed_hold_follows_the_differential_equation(delay, is_uncertain):
    plant = oscillator().discretize(0.1, delay=(0.02, 0.3) if is_uncertain else delay)
    values = {"delay": delay} if is_uncertain else {}
    assert len(plant.states) == 2 + (3 if is_uncertain else np.ceil(delay / 0.1 - 1e-9))
    response = pr.simulate(plant, [-3, -1], [1, 0], 8, outputs=["y[0]"], order=1)
    x, u = response.states.trajectory(**values)[:2], response.inputs.trajectory(**values)[0]

    def applied(t):
        return u[k] if (k := int(np.floor((t - delay) / 0.1 + 1e-9))) >= 0 else 0

    edges = np.unique(
        np.round(np.append(response.time, np.minimum(response.time + delay, 0.8)), 12)
    )
    states = {0: np.array([1.0, 0])}
    for start, end in itertools.pairwise(edges):
        force = applied((start + end) / 2)
        flow = scipy.integrate.solve_ivp(
            lambda _, x, f=force: A @ x + B[:, 0] * f,
            (start, end),
            states[start],
            rtol=1e-11,
            atol=1e-13,
        )
        states[end] = flow.y[:, -1]
    assert_close(x.T, [states[t] for t in response.time.round(12)], 1e-9)
    if delay in (0.03, 0.17) or not is_uncertain:
        seen = x[0] + [applied(t) for t in response.time]
        assert_close(response.outputs.trajectory(**values)[0], seen, 1e-12)


def test_a_delay_that_crosses_a_sample_is_that_of_the_textbook():
    plant = pr.Plant.from_sympy([[0, 1], [0, -1]], [0, "gain"], {"gain": (800, 1200)}, dt=0)
    plant = plant.discretize(6e-3, delay=(1e-3, 11e-3))
    for delay in (1e-3, 5e-3, 6e-3, 11e-3):
        expected = textbook_servo(delay, 900)
        assert_close(np.hstack(plant.at(gain=900, delay=delay)), np.hstack(expected), 1e-12)
    design = pr.lqr(plant, [100, 0.01], 1)
    assert (design.certificate.grounds, design.certificate.verify()) == ("enclosed", True)


def test_the_delay_that_an_integrator_bears_is_found():
    # With u = -1.6x and dt = 1, the poles' product is 1.6 times the delay.
    plant = scalar(0, 1, dt=0, k=(0, 1)).discretize(1, delay=(0.3, 0.5))
    assert pr.certify(plant, -1.6).verify()
    wider = scalar(0, 1, dt=0, k=(0, 1)).discretize(1, delay=(0.3, 0.7))
    assert pr.certify(wider, -1.6).counterexample["delay"] >= 0.625
    assert pr.stability_margin(plant, -1.6, tolerance=1e-2).upper == pytest.approx(2.25, abs=0.01)


def test_a_margin_stops_where_the_delay_would_need_another_state():
    plant = pr.Plant.from_sympy([[0]], [1], {}, dt=0).discretize(1, delay=(0.7, 0.9))
    assert pr.stability_margin(plant, -0.1).lower <= 2 + 1e-9


def test_what_is_sized_for_the_plants_own_states_is_padded():
    plant = oscillator().discretize(0.1, delay=0.15)
    assert plant.states == ("x[0]", "x[1]", "u[0][k-1]", "u[0][k-2]")
    whole = pr.lqr(plant, [1, 2, 0, 0], 1, x0=[1, 1, 0, 0], measured=np.eye(2, 4))
    own = pr.lqr(plant, np.diag([1, 2]), 1, x0=[1, 1], measured=np.eye(2))
    assert_close(own.K, whole.K, 1e-12)
    assert pr.expected_cost(plant, own.K, [1, 2], 1, x0=[1, 1]) == pytest.approx(whole.cost)


@pytest.mark.parametrize(
    ("delay", "message"),
    [
        (-0.1, "from 0 to"),
        ((-1, 1), "from 0 to"),
        (1e6, "in seconds"),
        ("late", "a number"),
        (scipy.stats.norm(0.1, 1), "from 0 to"),
        ((2, 1), "lower bound"),
    ],
)
def test_a_bad_delay_is_named(delay, message):
    with pytest.raises(pr.InputError, match=message):
        oscillator().discretize(0.1, delay=delay)
