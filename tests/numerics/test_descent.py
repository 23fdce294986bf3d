"""The optimiser on functions whose minima are known."""

import numpy as np
import pytest
import scipy.optimize

from pcrobust.numerics.barrier import BarrierPath
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.continuation import draw_in
from pcrobust.numerics.descent import Curvature, Descent, Evaluation, remembering


def evaluation(value, gradient, metric, hessian=None):
    metric = np.atleast_2d(metric)
    correction = 0 * metric if hessian is None else hessian - metric
    curvature = Curvature(metric, correction)
    return Evaluation(float(value), np.atleast_1d(gradient), lambda: curvature)


def valley(units=1.0, with_hessian=True):
    """Rosenbrock's function plus one, with Gauss–Newton's metric."""

    def objective(x):
        z, square = x * units, np.outer(units, units)
        jacobian = np.array([[-20 * z[0], 10], [1, 0]])
        hessian = scipy.optimize.rosen_hess(z) * square if with_hessian else None
        value, gradient = 1 + scipy.optimize.rosen(z), scipy.optimize.rosen_der(z) * units
        return evaluation(value, gradient, 2 * jacobian.T @ jacobian * square, hessian)

    return objective


def bowl(x):
    return evaluation(1 + x @ x, 2 * x, 2, 2)


def wall(place):
    """A barrier that keeps a scalar above `place`."""

    def objective(x):
        gap = x[0] - place
        return evaluation(1 / gap, -(gap**-2), 2 / gap**3, 2 / gap**3) if gap > 0 else None

    return objective


@pytest.mark.parametrize("with_hessian", [True, False])
@pytest.mark.parametrize("units", [(1, 1), (1e-9, 1e9)])
def test_a_curved_valley_in_any_units(units, with_hessian):
    units = np.array(units)
    found = Descent(Budget()).minimise(
        valley(units, with_hessian), np.array([-1.2, 1]) / units, 1e-9
    )
    assert found.x * units == pytest.approx([1, 1], abs=1e-7)
    assert found.value == pytest.approx(1, abs=1e-12)


def test_steps_do_not_run_along_a_symmetry():
    def objective(x):
        miss, slope = x[0] * x[1] - 4, x[::-1]
        hessian = 2 * np.outer(slope, slope) + 2 * miss * (1 - np.eye(2))
        return evaluation(1 + miss**2, 2 * miss * slope, np.eye(2), hessian)

    descent = Descent(Budget(), symmetries=lambda x: (x * [1, -1])[:, None])
    assert descent.minimise(objective, np.ones(2), 1e-9).x == pytest.approx([2, 2])


def test_a_start_outside_the_domain_has_no_minimum():
    assert Descent(Budget()).minimise(wall(1), np.zeros(1), 1e-6) is None


def test_a_budget_that_is_over_leaves_the_start():
    budget = Budget(0)
    found = Descent(budget).minimise(bowl, np.array([3.0]), 1e-6)
    assert (found.x[0], found.value, budget.was_cut_short) == (3, 10, True)


def test_the_last_evaluation_is_free():
    calls = []
    objective = remembering(lambda x: calls.append(x[0]) or bowl(x))
    assert [objective(np.array([x])).value for x in (1.0, 1.0, 2.0)] == [2, 2, 5]
    assert calls == [1, 2]


def test_a_barrier_that_binds_keeps_its_reserve():
    path, start = BarrierPath(Descent(Budget()), reserve=1e-4), np.array([5.0])
    found = path.follow(bowl, wall(1), start)
    assert path.is_held_back
    assert 2 * (1 + 1e-5) < found.value < 2 * (1 + 1e-4)
    path.retreat(100)
    assert 2 * (1 + 1e-3) < path.follow(bowl, wall(1), start).value < 2 * (1 + 1e-2)


def test_an_idle_barrier_vanishes():
    path = BarrierPath(Descent(Budget()), reserve=1e-4)
    assert path.follow(bowl, wall(-1), np.array([5.0])).x == pytest.approx([0], abs=1e-4)
    assert not path.is_held_back


@pytest.mark.parametrize(("least", "is_met"), [(-0.1, True), (0.1, False)])
def test_a_limit_is_drawn_in_as_far_as_it_goes(least, is_met):
    def excess(x):
        return float(x @ x + least)

    def barrier(slack, urgency):
        def objective(x):
            gap = slack - excess(x)
            hessian = 2 / gap**2 + 8 * x @ x / gap**3
            return evaluation(1 / gap, 2 * x / gap**2, hessian, hessian) if gap > 0 else None

        return objective

    x = draw_in(excess, barrier, np.array([30.0]), Descent(Budget()))
    assert excess(x) < 0 if is_met else excess(x) == pytest.approx(least, rel=1e-3)
