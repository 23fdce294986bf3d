"""No verdict or bound depends on the choice of states."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pcrobust as pr

from support import rngs


def carts(k, m):
    A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k / m, -k / m, 0, 0]])
    return A, np.array([[0.0], [0], [1], [0]]), np.array([[0.0, 1, 0, 0]])


def motor(k, m):
    A = np.array([[-4 * k, -0.03], [0.75 / m, -10 / m]])
    return A, np.array([[2.0], [0]]), np.array([[0.0, 1]])


def spring(k, m):
    A = np.array([[0, 1, 0], [-k / m, -0.4 * np.sqrt(k / m), 1 / m], [0, 0, -5]])
    return A, np.array([[0.0], [0], [5]]), np.array([[1.0, 0, 0]])


LOOPS = {
    "high gain": (carts, "100*((s + 1)/(0.001*s + 1))**3", 0),
    "motor": (motor, "84*(0.233*s + 1)/(0.0357*s**2 + s)", 0),
    "unstable": (motor, "900*(0.233*s + 1)/(0.0357*s**2 + s)", 0),
    "enclosed": (spring, "0.1 + 0.1/s", 0),
    "sampled": (spring, "0.1 + 0.1/s", 0.1),
}


def loop(name, T=None):
    f, C, dt = LOOPS[name]
    back = None if T is None else np.linalg.inv(T)

    def changed(k, m):
        A, B, C = f(k, m)
        return T @ A @ back, T @ B, C @ back

    box = {"k": (0.8, 1.2), "m": (0.8, 1.2)}
    plant = pr.Plant.from_function(f if T is None else changed, box, dt=0, inputs="u", outputs="y")
    controller = pr.Controller.from_transfer(C, measured="y", sign=-1)
    return (
        (plant.discretize(dt, delay=dt / 2), controller.discretize(dt))
        if dt
        else (plant, controller)
    )


def results(name, T=None):
    plant, controller = loop(name, T)
    bounds = [
        pr.disk_margin(plant, controller),
        pr.worst_gain(plant, controller, inputs="reference[y]", outputs="error[y]"),
    ]
    if name in ("enclosed", "sampled"):
        bounds.append(pr.worst_cost(plant, controller, {"y": 1}, 1, W={"u": 1}))
    return pr.certify(plant, controller).verdict, [(each.lower, each.upper) for each in bounds]


original = functools.cache(results)


def similarity(rng, n, condition):
    U, V = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    return U * np.geomspace(1, condition, n) @ V


@pytest.mark.parametrize("name", LOOPS)
@settings(max_examples=3)
@given(rng=rngs, condition=st.sampled_from([1e6, 1e4, 1e2]))
def test_a_similarity_transform_changes_nothing(name, rng, condition):
    """A bound that is wider than its tolerance would warn, and so fail."""
    T = similarity(rng, len(LOOPS[name][0](1, 1)[0]), condition)
    (verdict, bounds), (expected, known) = results(name, T), original(name)
    assert verdict == expected == ("unstable" if name == "unstable" else "stable")
    np.testing.assert_allclose(bounds, known, rtol=1e-3)


def test_the_users_states_stay_the_users(tmp_path):
    T = similarity(np.random.default_rng(0), 3, 1e4)
    (plant, controller), (plain, _) = loop("sampled", T), loop("sampled")
    values = {"k": 0.9, "m": 1.1}
    whole = np.block([[T, np.zeros((3, 1))], [np.eye(1, 4, 3)]])
    np.testing.assert_allclose(plant.at(**values)[1], whole @ plain.at(**values)[1], rtol=1e-6)
    ours = pr.simulate(plant, controller, T[:, 0], 30, order=1).states.trajectory(**values)
    theirs = pr.simulate(plain, controller, [1, 0, 0], 30, order=1).states.trajectory(**values)
    np.testing.assert_allclose(np.linalg.solve(whole, ours), theirs, atol=1e-6)

    design = pr.lqr(plant, {"y": 1}, 1, method="nominal")
    (A, B), P = plant.at(**values), design.certificate.lyapunov(**values)
    closed, P = np.linalg.solve(whole, (A + B @ design.K) @ whole), whole.T @ P @ whole
    assert np.linalg.eigvalsh(P - closed.T @ P @ closed).min() > 0
    design.save(tmp_path / "design.json")
    assert pr.Design.load(tmp_path / "design.json").certificate.verify()


@pytest.mark.parametrize(
    "one",
    [
        lambda p: (q := 2 + np.sqrt((p - 0.3137) ** 2 - 1e-8)) / q,
        lambda p: (q := abs(p + 2) - 2.3137) / q,
        lambda p: 1 + (q := np.sqrt((p - 0.3137) ** 2 - 1e-8)) - q,
    ],
)
def test_no_change_of_states_hides_a_member_that_is_undefined(one):
    T = np.array([[1, 1], [1, 1.001]])
    A0, A1 = (T @ A @ np.linalg.inv(T) for A in ([[-1, 1], [-1, -2]], np.diag([-0.1, 0])))
    plant = pr.Plant.from_function(lambda p: (A0 + A1 * one(p), None), {"p": (-1, 1)}, dt=0)
    try:
        assert pr.certify(plant, time_limit=0.3).verdict == "unknown"
    except pr.InputError as error:
        assert "at p = 0.313" in str(error)
