"""Worst costs, gains and disk margins, against python-control, SciPy and closed forms."""

import math
from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings

import pcrobust as pr
from benchmarks.cases import KNOWN, plant_of
from pcrobust.plants import engineering

from support import periods, random_plant, random_point, rngs, scalar

SPRING = [[0, 1], ["-k", -0.4]]


def spring():
    return pr.Plant.from_sympy(SPRING, [0, 1], {"k": (1, 3)}, dt=0, states=["x", "v"])


def assert_encloses(bounds, value, digits=1e-7):
    assert bounds.lower * (1 - digits) <= value <= bounds.upper * (1 + digits)
    assert bounds.upper <= 1.001 * bounds.lower
    assert bounds.verify()


def norm(A, B, C, D, dt):
    return control.linfnorm(control.ss(A, B, C, D, dt), 1e-11)[0]


def cost(A, weight, noise, dt):
    if dt:
        return np.trace(scipy.linalg.solve_discrete_lyapunov(A.T, weight) @ noise)
    return np.trace(scipy.linalg.solve_continuous_lyapunov(A.T, -weight) @ noise)


def test_the_published_mass_spring_bound():
    """ROLMIP's manual gives 1.0108."""
    A = [[0, 0, 1, 0], [0, 0, 0, 1], ["-2*a", "a", "-a*c", 0], ["b", "-b", 0, "-b*c"]]
    ranges = {"a": (2 / 3, 2), "b": (0.8, 4 / 3), "c": (1, 3)}
    bounds = pr.worst_gain(pr.Plant.from_sympy(A, [0, 0, "a", 0], ranges, dt=0), outputs="x[1]")
    assert_encloses(bounds, 1.0108, digits=5e-5)
    assert bounds.grounds == "exact"


@pytest.mark.parametrize("name", ["two_mass", "three_state"])
def test_known_figures(name):
    case = KNOWN["worst"][name]
    plant, K = plant_of(case), case["K"]
    assert_encloses(pr.worst_cost(plant, K, 1, 1), case["cost"])
    assert_encloses(pr.worst_gain(plant, K, outputs=case["C"]), case["gain"])
    assert_encloses(pr.disk_margin(plant, K), case["disk_margin"])


def test_a_disk_margin_is_python_controls():
    A, B, K = [[0, 1, 0], [0, 0, 1], [-10, -10, -10]], [[0], [0], [1]], np.array([[-25.0, 0, 0]])
    bounds = pr.disk_margin(pr.Plant.from_sympy(A, B, {}, dt=0), K)
    disk, decibels, phase = control.disk_margins(control.ss(A, B, -K, 0), np.linspace(1, 3, 4001))
    assert_encloses(bounds, disk, digits=1e-6)
    assert 20 * np.log10(bounds.gain_range) == pytest.approx([-decibels, decibels], rel=2e-3)
    assert bounds.phase == pytest.approx(phase, rel=2e-3)
    assert "0.6276 to 1.593 times its gain, or 25.77 degrees" in str(bounds)


@settings(max_examples=4)
@given(rngs, periods)
def test_no_member_is_outside_the_bounds(rng, dt):
    plant = random_plant(rng, d=rng.integers(1, 3), dt=dt, spread=0.03)
    K, C = pr.lqr(plant, 1, 1, method="nominal").K, rng.normal(size=(2, 3))

    def figures(values):
        A, B = plant.at(**values)
        A = A + B @ K
        total = cost(A, np.eye(3) + K.T @ K, np.eye(3), dt)
        return total, norm(A, B, C, 0, dt), 1 / norm(A, B, K, np.eye(2) / 2, dt)

    found = (
        pr.worst_cost(plant, K, 1, 1),
        pr.worst_gain(plant, K, outputs=C),
        pr.disk_margin(plant, K),
    )
    for i, bounds in enumerate(found):
        assert_encloses(bounds, figures(bounds.worst)[i], digits=1e-3)
    costs, gains, margins = np.transpose([figures(random_point(rng, plant)) for _ in range(30)])
    assert costs.max() <= found[0].upper
    assert gains.max() <= found[1].upper
    assert margins.min() >= found[2].lower


def test_a_narrow_peak_between_any_samples_is_found():
    plant = scalar("-1 + 0.9/(1 + 1e8*(z - 0.3137)**2)", 1, dt=0)
    bounds = pr.worst_gain(plant)
    assert_encloses(bounds, 10)
    assert bounds.worst["z"] == pytest.approx(0.3137, abs=1e-5)


def test_a_dynamic_controller_with_noise_on_a_sampled_plant():
    plant, noise = spring().discretize(0.1), np.diag([0.1, 0.2])
    controller = pr.Controller(0.5, 1, 0.4, -0.9, measured="x", dt=0.1)
    bounds = pr.worst_cost(plant, controller, [1, 0], 2, W=noise, V=0.3)
    A, B = plant.at(**bounds.worst)
    K, into = np.array([[-0.9, 0, 0.4]]), np.vstack([-0.9 * B, 1])
    closed = np.vstack([np.hstack([A, 0 * B]) + B @ K, [1, 0, 0.5]])
    excited = scipy.linalg.block_diag(noise, 0) + 0.3 * into @ into.T
    assert_encloses(bounds, cost(closed, np.diag([1, 0, 0]) + 2 * K.T @ K, excited, 1) + 0.6 * 0.81)
    assert bounds.grounds == "enclosed"


def test_a_scheduled_controller_is_bounded_with_its_schedule():
    plant = scalar("a", 1, dt=0, a=(1, 5))
    controller = pr.lqr(plant, 1, 1, schedule={"a": 1}).controller
    slowest = min(-(a + controller.at(a=a)[3].item()) for a in (1, 5))
    assert_encloses(pr.worst_gain(plant, controller), 1 / slowest)


def test_samples_give_measured_grounds_and_say_so():
    a = np.linspace(1, 2, 12)
    A, B = -np.exp(a)[:, None, None], np.ones((12, 1, 1))
    bounds = pr.worst_gain(pr.Plant.from_samples({"a": a}, A, B, dt=0))
    assert_encloses(bounds, np.exp(-1), digits=1e-5)
    assert bounds.grounds == "measured"
    assert "for every member" not in str(bounds)


@pytest.mark.parametrize("sheet", [engineering.BUCK, engineering.QUARTER_CAR])
def test_real_plants_in_si_units(sheet):
    problem = sheet.problem(sampled=False, sensors=False)
    K = pr.lqr(problem.plant, problem.Q, problem.R, method="nominal").K
    bounds = pr.worst_cost(problem.plant, K, problem.Q, problem.R)
    A, B = sheet.matrices(**bounds.worst)
    weight = problem.Q + K.T @ problem.R @ K
    assert_encloses(bounds, cost(A + B @ K, weight, np.eye(len(A)), 0), digits=1e-6)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_bounds_are_free_of_units(unit):
    A = [[0, unit * unit], ["-k", -0.4 * unit]]
    plant = pr.Plant.from_sympy(A, [0, unit], {"k": (1, 3)}, dt=0)
    assert_encloses(pr.worst_gain(plant, outputs="x[0]"), unit / (0.4 * np.sqrt(0.96)))


def test_tampered_bounds_fail_their_recheck():
    plant, K = spring(), [-1, -1]
    for bounds in pr.worst_cost(plant, K, 1, 1), pr.worst_gain(plant, K), pr.disk_margin(plant, K):
        attained = bounds.upper if bounds.quantity == "disk margin" else bounds.lower
        assert bounds.verify()
        assert not replace(bounds, lower=attained, upper=attained).verify()
        assert not replace(bounds, lower=bounds.lower / 2, upper=bounds.upper / 2).verify()
        assert not replace(bounds, lower=bounds.lower * 2, upper=bounds.upper * 2).verify()
        assert not replace(bounds, worst={"k": 2.0}).verify()
        assert not replace(bounds, proof=None).verify()
        assert not replace(bounds, proof=pr.certify(plant, K).proof).verify()


@pytest.mark.parametrize(("A", "dt"), [([[-0.5, 0], [0, "z"]], 0), ([[0.5, 0], [0, "z + 0.5"]], 1)])
def test_an_unstable_member_has_no_bounds_even_if_its_mode_is_hidden(A, dt):
    plant = pr.Plant.from_sympy(A, [1, 0], {"z": (-1, 0.6)}, dt=dt)
    for bounds, value in [
        (pr.worst_cost(plant, [0, 0], [1, 0], 1, x0=[1, 0]), math.inf),
        (pr.worst_gain(plant, outputs="x[0]"), math.inf),
        (pr.disk_margin(plant, [-0.1, 0]), 0),
    ]:
        assert bounds.lower == bounds.upper == value
        assert pr.certify(plant).counterexample == bounds.worst
        assert bounds.verify()
        assert not replace(bounds, worst={"z": -0.9}).verify()
        assert "unstable at z = 0.6" in str(bounds)


@pytest.mark.parametrize("dt", [None, 0.3])
def test_an_undamped_mode_has_an_infinite_gain(dt):
    plant = pr.Plant.from_sympy([[0, 1], ["-k", 0]], [0, 1], {"k": (1, 3)}, dt=0)
    bounds = pr.worst_gain(plant.discretize(dt) if dt else plant)
    assert bounds.lower == math.inf
    assert bounds.verify()


@pytest.mark.parametrize("dt", [None, 0.3])
def test_what_is_zero_by_structure_is_exactly_zero(dt):
    plant = pr.Plant.from_sympy([["-a", 1], [0, -2]], [1, 0], {"a": (1, 2)}, dt=0)
    plant = plant.discretize(dt) if dt else plant
    for bounds in pr.worst_gain(plant, outputs="x[1]"), pr.worst_cost(plant, None, 0, 1):
        assert bounds.lower == bounds.upper == 0
        assert bounds.verify()
    assert not replace(pr.worst_gain(plant), lower=0.0, upper=0.0).verify()


def test_a_gain_that_cancels_has_a_tiny_bound():
    plant = pr.Plant.from_sympy([["-a", 0], [0, "-a"]], [1, 1], {"a": (1, 2)}, dt=0)
    for bounds in (
        pr.worst_gain(plant, outputs=[[1, -1]]),
        pr.worst_cost(plant, None, [[1, -1], [-1, 1]], 1, x0=[1, 1]),
    ):
        assert bounds.lower < 1e-14 < bounds.upper < 1e-4
        assert bounds.verify()


def test_singular_weights_and_hidden_stable_modes():
    plant = pr.Plant.from_sympy(
        [["-a", 0, 0], [0, "-0.01*a", 0], [0, 0, -3]], [1, 0, 1], {"a": (1, 2)}, dt=0
    )
    assert_encloses(pr.worst_cost(plant, None, [1, 1, 0], 1, x0=[2, 0, 1]), 2)
    assert_encloses(pr.worst_gain(plant, outputs=[[1, 1, 0]]), 1)


def test_a_peak_at_infinite_frequency():
    plant = pr.Plant.from_sympy([["-a"]], [1], {"a": (1, 2)}, dt=0, C=[[-1]], D=[[2]])
    bounds = pr.worst_gain(plant)
    assert_encloses(bounds, 2)
    assert bounds.frequency == math.inf
    for K in 0, -3:
        assert_encloses(pr.disk_margin(plant, K), 2)


def test_white_noise_that_feeds_straight_through_costs_infinitely_much():
    controller = pr.Controller([], [], [], [[-1]], measured="v", dt=0)
    bounds = pr.worst_cost(spring(), controller, 1, 1, W=1, V=1)
    assert bounds.lower == math.inf
    assert bounds.verify()
    assert "white noise" in str(bounds)
    assert pr.worst_cost(spring(), controller, 1, 1, W=1, V=0).upper < math.inf


def test_bounds_still_hold_when_the_time_ends():
    with pytest.warns(pr.AccuracyWarning, match="the time ran out"):
        gain = pr.worst_gain(spring(), outputs="x", time_limit=0)
    with pytest.warns(pr.AccuracyWarning, match="the time ran out"):
        margin = pr.disk_margin(spring(), [-1, -1], time_limit=0)
    assert 0 < gain.lower <= 1 / (0.4 * np.sqrt(0.96)) + 1e-9 < gain.upper == math.inf
    assert margin.lower == 0 < margin.upper
    assert gain.verify() and margin.verify()
    assert "no lower bound is proved" in str(margin)


def test_a_tolerance_is_met():
    bounds = pr.worst_gain(spring(), tolerance=1e-6)
    assert bounds.upper <= bounds.lower * (1 + 1e-6)
    assert bounds.verify()


@pytest.mark.parametrize(
    "options",
    [{"tolerance": 0}, {"tolerance": math.nan}, {"time_limit": -1}, {"inputs": "thrust"}],
)
def test_bad_options_are_named(options):
    with pytest.raises(pr.InputError, match=next(iter(options))[:5]):
        pr.disk_margin(spring(), [-1, -1], **options)


def test_a_stable_loop_that_floating_point_cannot_resolve_is_not_called_infinite():
    plant = pr.Plant.from_sympy([["-1e-40*a", 0], [0, -1]], [1, 1], {"a": (1, 2)}, dt=0)
    with pytest.warns(pr.AccuracyWarning, match="too near the boundary"):
        bounds = pr.worst_cost(plant, None, 1, 1)
    assert bounds.lower <= 0.5e40 <= bounds.upper
    assert bounds.verify()


def test_an_allowance_widens_the_bounds_but_leaves_them_finite(f16):
    K = pr.lqr(f16.plant, f16.Q, f16.R).K
    with pytest.warns(pr.AccuracyWarning, match="allowance"):
        bounds = pr.worst_cost(f16.plant, K, f16.Q, f16.R)
    assert bounds.upper < 4 * bounds.lower
    assert bounds.verify()
