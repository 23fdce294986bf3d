"""The derivatives of the cost and of the margin's penalty, on a loop that has every part."""

from functools import partial

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings

import pcrobust as pr
from pcrobust.chaos.quadrature import gauss
from pcrobust.design.request import request_for
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.descent import Descent
from pcrobust.synthesis import coordinates
from pcrobust.synthesis.cost import member_costs
from pcrobust.synthesis.goals.disk_margin import DiskMargin
from pcrobust.synthesis.nominal import nominal_gain
from pcrobust.synthesis.parametrisation import FreeEntries
from pcrobust.systems.costs import MemberCosts
from pcrobust.systems.loop import Blocks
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
    Q = {"x[0]": 1, "x[1]": 2, "b": 3, "integral[0]": 0.5}
    weights = {"Q": Q, "R": 1, "W": [[1, 0.5], [0.5, 1]], "V": [1, 2]}
    request = request_for(plant, weights, ["a", "b"], integral_action=["a"], states=None)
    fixed, task = nominal_gain(request.task, Budget()), request.scheduled({"z": 1}).task
    K = np.hstack([fixed, 0 * fixed])
    return task, K + 1e-3 * task.free * rng.normal(size=K.shape)


def assert_derivatives(task, of_gain, K, rng):
    mask = FreeEntries(task.free, task.wiring)
    evaluate, x = mask.objective(of_gain), mask.numbers(K)
    step, here = rng.normal(size=K.shape)[task.free], evaluate(x)
    ahead, behind = evaluate(x + 1e-7 * step), evaluate(x - 1e-7 * step)
    metric, correction = here.curvature()
    slope = (ahead.value - behind.value) / 2e-7
    assert here.gradient @ step == pytest.approx(slope, rel=1e-4, abs=1e-5 * here.value)
    assert_close((metric + correction) @ step, (ahead.gradient - behind.gradient) / 2e-7, 1e-4)
    assert np.linalg.eigvalsh(metric)[0] > -1e-9 * metric.max()
    assert np.array_equal(of_gain(K).gradient @ mask.jacobian(x), here.gradient)


@pytest.mark.parametrize("direct", [0, -0.2])
@settings(max_examples=4)
@given(rngs, periods)
def test_the_costs_derivatives(direct, rng, dt):
    task, K = task_and_gain(rng, dt, direct)
    members = MemberCosts.of(task.cost, *gauss(task.plant.box, 3))
    assert_derivatives(task, partial(members.evaluate, needs_hessian=True), K, rng)


@pytest.mark.parametrize("direct", [0, -0.2])
@settings(max_examples=4)
@given(rngs, periods)
def test_the_penaltys_derivatives(direct, rng, dt):
    task, K = task_and_gain(rng, dt, direct)
    stacks, frequencies = task.disk.at(np.array([[-1.0], [0.5]])), rng.uniform(0, 3, (2, 5))
    members = Blocks(*(np.broadcast_to(M, (2, *M.shape[1:])) for M in stacks))
    assert_derivatives(task, DiskMargin(task.disk, 1).penalty(members, frequencies, 0.45), K, rng)


@settings(max_examples=4)
@given(rngs, periods)
def test_mixing_the_controllers_states_changes_nothing(rng, dt):
    task, K = task_and_gain(rng, dt, 0)
    members = MemberCosts.of(task.cost, *(rule := gauss(task.plant.box, 3)))
    gradient, mixings = members.evaluate(K).gradient, coordinates.mixings(K, task.wiring)
    assert np.abs(gradient @ mixings).max() < 1e-9 * np.abs(gradient[task.free.ravel()]).max()
    T = (np.eye(2) + 0.3 * rng.normal(size=(2, 2))) * [1e-6, 1e6]
    gains = K, coordinates.transformed(K, task.wiring, np.linalg.inv(T), T)
    assert_close(*(member_costs(task.cost, gain, rule.points) for gain in gains), 1e-9)
    assert_close(*(coordinates.balanced(members, gain, task.wiring, 2) for gain in gains), 1e-7)


def test_a_repeated_pole_leaves_a_model_of_the_hessian_that_still_leads_to_the_minimum():
    plant = pr.Plant.from_sympy([[0.5, 1], [0, 0.5]], [0, 1], {}, dt=1)
    task = request_for(plant, {"Q": 1, "R": 1}).task
    members = MemberCosts.of(task.cost, task.plant.box.mean)
    cost = FreeEntries(task.free, task.wiring).objective(members.evaluate)
    found = Descent(Budget()).minimise(cost, np.zeros(2), 1e-9)
    assert_close(found.x, nominal_gain(task, Budget())[0], 1e-8)
    assert cost(np.array([0.0, 0.6])) is None


def test_a_chain_of_delays_in_tiny_units_is_summed_to_its_end():
    A, Q = 1e-9 * np.eye(5, k=-1), np.diag([0, 0, 0, 0, 1.0])
    [P], _ = TimeBase.of(1).lyapunov(A[None], Q)
    np.testing.assert_allclose(P, scipy.linalg.solve_discrete_lyapunov(A.T, Q), rtol=1e-12)
