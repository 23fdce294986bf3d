"""A transfer matrix and its realisation have one response, and the latter has no hidden mode."""

import sys

import control
import numpy as np
import pytest
import scipy.signal

import pcrobust as pr

s, z = control.tf("s"), control.tf([1, 0], 1, 0.1)


@pytest.fixture(autouse=True)
def without_slycot(monkeypatch):
    monkeypatch.setitem(sys.modules, "slycot", None)


def matrix(rows, dt=0):
    parts = ([[getattr(g, part)[0][0] for g in row] for row in rows] for part in ("num", "den"))
    return control.tf(*parts, dt)


def realised(G, points=(0.3 + 0.2j, 2j, -0.7 + 5j), rtol=1e-9):
    k = pr.Controller.from_control(G)
    for point in points:
        found = k.C @ np.linalg.solve(point * np.eye(len(k.A)) - k.A, k.B) + k.D
        np.testing.assert_allclose(found, G(point, squeeze=False), rtol=rtol)
    return k


@pytest.mark.parametrize("gain", [1e-30, 1, 1e30])
@pytest.mark.parametrize("second", [1e-7, 1, 1e7])
def test_no_coefficient_is_dropped_in_any_units(gain, second):
    p = s * second
    G = gain * 0.02 * (1 + 1 / (500 * p)) / (p + 1) ** 3
    k = realised(G, np.array([1e-4j, 0.01j, 1j, 30j]) / second)
    assert len(k.A) == 4


def test_a_slow_controller_keeps_its_proportional_term():
    k = 0.02 * (1 + 1 / (1e7 * s)) / (2e4 * s + 1) ** 3
    assert np.roots(control.feedback(k * 400 / (2e4 * s + 1)).den[0][0]).real.max() > 0
    plant = pr.Plant.from_sympy([[-5e-5]], ["5e-5*g"], {"g": (400, 480)}, dt=0)
    assert pr.certify(plant, pr.Controller.from_control(k, sign=-1)).verdict == "unstable"


@pytest.mark.parametrize(
    ("G", "states"),
    [
        (matrix([[1 / (s + 1), 2 / (s + 2)]]), 2),
        (matrix([[1 / (s + 1), 2 / (s + 1)]]), 1),
        (matrix([[1 + 1 / s], [2 + 3 / s]]), 1),
        (matrix([[1 / s, 2 / s], [3 / s, 6 / s]]), 1),
        (matrix([[1 / s, 2 / s], [3 / s, 6.000001 / s]]), 2),
        (matrix([[1 / s, 1e12 / s], [0 * s, 1e-12 / s]]), 2),
        (matrix([[0.1 / s, 0.3 / s], [0.7 / s, 2.1 / s]]), 1),
        (matrix([[1 / s**2, 1 / s], [1 / s, 1 + 0 * s]]), 2),
        (matrix([[1 / (s * (0.1 * s + 1)), 1 / (s * (0.3 * s + 1))]]), 3),
        (matrix([[1 / ((s**2 + 0.7) * (0.1 * s + 1)), s / ((s**2 + 0.7) * (0.3 * s + 1))]]), 4),
        (matrix([[1 / ((z - 1) * (z - 0.3))], [z / ((z - 1) * (z - 0.4))]], 0.1), 3),
        (matrix([[1 / ((z - 1) ** 2 * (z - 0.3)), z / ((z - 1) * (z - 0.7))]], 0.1), 4),
        (matrix([[2 + 0 * s, 0 * s]]), 0),
        ((s + 2) / ((s + 2) * (s + 1)), 1),
        (1 / z**30, 30),
    ],
)
def test_the_states_are_as_many_as_the_mcmillan_degree(G, states):
    assert len(realised(G).A) == states


@pytest.mark.parametrize("seed", [*range(12), 247, 335])
def test_a_converted_system_gets_each_unstable_mode_once(seed):
    """At the last two seeds, a real pole that occurs twice is computed as a complex pair."""
    generator = np.random.default_rng(seed)
    A, B, C = (generator.normal(size=shape) for shape in [(3, 3), (3, 2), (2, 3)])
    columns = [scipy.signal.ss2tf(A, B, C, np.zeros((2, 2)), j) for j in range(2)]
    G = control.tf([[top[i] for top, _ in columns] for i in range(2)], [[columns[0][1]] * 2] * 2)
    found, given = (np.linalg.eigvals(M) for M in (realised(G).A, A))
    assert np.sum(found.real > 0) == np.sum(given.real > 0)


def test_a_fast_sampled_pid_keeps_its_integrator():
    assert len(realised(control.c2d(1 + 0.1 / s + s / (0.1 * s + 1), 1e-5, "tustin")).A) == 2


@pytest.mark.parametrize(
    ("G", "pole"),
    [
        ((3 * s**2 + 4 * s) / (s * (0.02 * s + 1)), "0"),
        ((z - 1) * (z - 0.3) / ((z - 1) * (z - 0.4)), "1"),
        ((s - 0.1) * (s + 0.7) / ((s - 0.1) * (s + 0.3)), "0.1"),
    ],
)
def test_an_unstable_pole_that_cancels_is_named(G, pole):
    with pytest.warns(pr.AccuracyWarning, match=f"cancels its pole at {pole},"):
        assert len(realised(G).A) == 1


def test_the_systems_of_scipy_are_realised_too():
    static = pr.Controller.from_control(scipy.signal.lti([2], [1]), sign=-1)
    assert (static.A.shape, static.D.item(), static.dt) == ((0, 0), -2, 0)
    small = pr.Controller.from_control(scipy.signal.dlti([0.5], [0.25], 1e-20, dt=0.1))
    assert (small.D.item(), (small.C @ small.B).item(), small.dt) == (1e-20, -0.25e-20, 0.1)
    assert pr.Controller.from_control(scipy.signal.lti([[1], [2]], [1, 1])).C.shape == (2, 1)


def test_a_model_may_return_a_transfer_function():
    def model(w):
        return control.tf([w**2], [1, 0.2 * w, w**2], inputs="force", outputs="position")

    plant = pr.Plant.from_function(model, {"w": (5, 11)})
    assert (plant.dt, plant.inputs, plant.outputs) == (0, ("force",), ("position",))
    peak = 1 / (0.2 * np.sqrt(1 - 0.01))
    assert pr.worst_gain(plant, tolerance=0.1).lower == pytest.approx(peak)


def test_a_model_whose_entries_share_an_unstable_pole_is_refused():
    with pytest.raises(pr.InputError, match="share the pole at 0"):
        pr.Plant.from_function(lambda k: matrix([[k / s], [1 / s]]), {"k": (1, 2)})


def test_an_ill_conditioned_entry_does_not_cost_another_its_integrator():
    slow = np.poly([np.exp(-2e-4)] * 4)
    system = control.tf([[[slow.sum()], [1, -0.99999]]], [[slow, [1, -1]]], 1e-4)
    assert len(pr.Controller.from_control(system).A) == 5
