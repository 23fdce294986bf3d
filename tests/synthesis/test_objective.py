"""The derivatives of the cost and of the margin's penalty, on a loop that has every part."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings

import pcrobust as pr
from pcrobust.chaos.quadrature import gauss
from pcrobust.design.request import request_for
from pcrobust.synthesis import coordinates
from pcrobust.synthesis.nominal import nominal_gain
from pcrobust.synthesis.objective import HIGH_EFFORT, Members
from pcrobust.synthesis.peaks import overshoot
from pcrobust.systems.timebase import TimeBase

from support import assert_close, periods, rngs


def task_and_gain(rng, dt, direct):
    """A scheduled LQG with an integrator and a weighted output, and a gain near its textbook's."""
    shapes = (2, 2), (2, 2), (2, 2), (2, 2)
    A, B, C, D = (np.eye(2) + 0.2 * rng.normal(size=shape) for shape in shapes)
    moves = 0.01 * rng.normal(size=(4, 2, 2))

    def f(z):
        return A + z * moves[0], B + z * moves[1], C + z * moves[2], direct * (D + z * moves[3])

    plant = pr.Plant.from_function(f, {"z": (-1, 1)}, dt=dt, outputs=["a", "b"])
    Q, noises = {"x[0]": 1, "x[1]": 2, "b": 3, "integral[0]": 0.5}, ([[1, 0.5], [0.5, 1]], [1, 2])
    request = request_for(
        plant, Q, 1, None, None, noises, ["a", "b"], None, None, ["a"], None, None
    )
    fixed, task = nominal_gain(request.task), request.scheduled({"z": 1}).task
    K = np.hstack([fixed, 0 * fixed])
    return task, K + 1e-3 * task.free * rng.normal(size=K.shape)


def assert_derivatives(evaluate, K, free, rng):
    step, here = free * rng.normal(size=K.shape), evaluate(K)
    ahead, behind = evaluate(K + 1e-7 * step), evaluate(K - 1e-7 * step)
    metric, correction, is_exact = here.curvature()
    slope = (ahead.value - behind.value) / 2e-7
    assert here.gradient @ step[free] == pytest.approx(slope, rel=1e-4, abs=1e-5 * here.value)
    assert_close(
        (metric + correction) @ step[free], (ahead.gradient - behind.gradient) / 2e-7, 1e-4
    )
    assert is_exact
    assert np.linalg.eigvalsh(metric)[0] > -1e-9 * metric.max()


@pytest.mark.parametrize("direct", [0, -0.2])
@settings(max_examples=4)
@given(rngs, periods)
def test_the_costs_derivatives(direct, rng, dt):
    task, K = task_and_gain(rng, dt, direct)
    members = Members.of(task.cost, *gauss(task.plant.box, 3))
    assert_derivatives(lambda K: members.evaluate(K, task.free, HIGH_EFFORT), K, task.free, rng)


@pytest.mark.parametrize("direct", [0, -0.2])
@settings(max_examples=4)
@given(rngs, periods)
def test_the_penaltys_derivatives(direct, rng, dt):
    task, K = task_and_gain(rng, dt, direct)
    loop, frequencies = task.disk.at(np.array([[-1.0], [0.5]])), rng.uniform(0, 3, (2, 5))

    def penalty(K):
        return overshoot(task.plant.time, loop, frequencies, 0.45, K, task.free)

    assert_derivatives(penalty, K, task.free, rng)


@settings(max_examples=4)
@given(rngs, periods)
def test_mixing_the_controllers_states_changes_nothing(rng, dt):
    task, K = task_and_gain(rng, dt, 0)
    members = Members.of(task.cost, *gauss(task.plant.box, 3))
    gradient = members.evaluate(K, task.free).gradient
    assert np.abs(gradient @ coordinates.mixings(task, K)).max() < 1e-9 * np.abs(gradient).max()
    T = (np.eye(2) + 0.3 * rng.normal(size=(2, 2))) * [1e-6, 1e6]
    mixed = coordinates.transformed(K, 2, np.linalg.inv(T), T)
    assert_close(members.costs(mixed), members.costs(K), 1e-9)
    assert_close(*(coordinates.balanced(members, gain, 2, 2, 2) for gain in (K, mixed)), 1e-7)


def test_the_hessian_survives_a_repeated_pole():
    plant = pr.Plant.from_sympy([[0.5, 1], [0, 0.5]], [0, 1], {}, dt=1)
    task = request_for(plant, 1, 1, None, None, None, None, 0, None, None, None, None).task
    members, K = Members.of(task.cost, task.plant.box.mean), np.zeros((1, 2))
    metric, correction, _ = members.evaluate(K, task.free).curvature()
    slopes = [members.evaluate(K + 1e-7 * step, task.free).gradient for step in (*np.eye(2), 0)]
    assert_close(metric + correction, (slopes[:2] - slopes[2]) / 1e-7, 1e-3)
    assert replace(members, bound=0.4).evaluate(K, task.free) is None


def test_a_chain_of_delays_in_tiny_units_is_summed_to_its_end():
    A, Q = 1e-9 * np.eye(5, k=-1), np.diag([0, 0, 0, 0, 1.0])
    [P], _ = TimeBase.of(1).lyapunov(A[None], Q)
    np.testing.assert_allclose(P, scipy.linalg.solve_discrete_lyapunov(A.T, Q), rtol=1e-12)
