from dataclasses import replace

import chaospy
import numpy as np
import pytest
import scipy.stats

import pcrobust as pr

import cases
from support import growth, scalar


def assert_encloses(bounds, value, tolerance=1e-4, slack=0.0):
    assert bounds.lower - slack <= value <= bounds.upper + slack
    assert bounds.upper - bounds.lower <= tolerance


@pytest.mark.parametrize(
    ("plant", "margin"),
    [
        (lambda: cases.oliveira(1), 0.462),
        (lambda: scalar("0.5 + 0.6*z"), 5 / 6),
        (lambda: scalar("1.00000001 - (z - 0.3137)**2"), 0.3136),
        (cases.two_state_continuous, 5 / 3),
        (lambda: scalar("k/m", k=(0.9, 1.1), m=(1.9, 2.1)), 5),
        (
            lambda: pr.Plant.from_function(lambda z: (np.exp(z) / 9, None), {"z": (-1, 1)}, dt=1),
            np.log(9),
        ),
        (lambda: scalar("z - 2", dt=0).discretize(0.1), 2),
    ],
)
def test_margins_are_enclosed(plant, margin):
    plant = plant()
    bounds = pr.stability_margin(plant)
    assert_encloses(bounds, margin, slack=1e-12)
    assert growth(plant, None, bounds.counterexample) >= (plant.dt > 0) - 1e-12
    assert bounds.verify()


def test_the_two_carts_margin_is_within_the_published_bounds():
    bounds = pr.stability_margin(cases.two_carts(), tolerance=1e-3, time_limit=120)
    assert_encloses(bounds, 2.88636, 1e-3, slack=5e-6)
    assert 2.8826 <= bounds.lower <= bounds.upper <= 2.8864


def test_margins_at_the_extremes():
    assert pr.stability_margin(scalar("2 + z")).upper == 0
    endless = pr.stability_margin(scalar("-1 - z**2", dt=0))
    assert endless.lower > 1e6
    assert (endless.upper, endless.counterexample) == (np.inf, None)


def test_a_margin_does_not_extrapolate_samples(f16):
    bounds = pr.stability_margin(f16.plant, cases.PAPERS_GAIN)
    assert (bounds.lower, bounds.upper) == (1, np.inf)
    assert "known only on its box" in str(bounds)


def test_a_margin_stops_where_the_model_is_undefined():
    plant = pr.Plant.from_function(lambda z: (np.sqrt(z) / 9, None), {"z": (1, 3)}, dt=1)
    with pytest.warns(pr.AccuracyWarning, match="reaches no further"):
        bounds = pr.stability_margin(plant, tolerance=0.1)
    assert 1.5 <= bounds.lower <= 2


@pytest.mark.parametrize(
    ("plant", "probability"),
    [
        (lambda: cases.oliveira(1), 0.5291785),
        (lambda: scalar("0.5 + 0.6*z"), 11 / 12),
        (lambda: scalar("1.00000001 - (z - 0.3137)**2"), 0.9999),
        (lambda: scalar("z/2"), 1),
        (lambda: scalar("3 + z"), 0),
        (lambda: scalar("1"), 0),
        (lambda: scalar("z", dt=0, z=(-3, 1)), 0.75),
        (lambda: scalar("2*z", z=chaospy.Beta(2, 5)), scipy.stats.beta(2, 5).cdf(0.5)),
        (
            lambda: scalar("z", z=chaospy.Normal(0.5, 0.3)),
            np.ptp(scipy.stats.norm(0.5, 0.3).cdf([-1, 1])),
        ),
        (lambda: scalar("z/5", z=chaospy.Normal()), 1 - 2 * scipy.stats.norm.sf(5)),
    ],
)
def test_probabilities_are_enclosed(plant, probability):
    bounds = pr.stability_probability(plant())
    assert_encloses(bounds, probability, slack=1e-12)
    assert bounds.verify()


def test_the_area_of_a_disc():
    plant = pr.Plant.from_sympy([["p", "q"], ["-q", "p"]], None, dict.fromkeys("pq", (-1, 1)), dt=1)
    assert_encloses(pr.stability_probability(plant, tolerance=1e-3), np.pi / 4, 1e-3)


@pytest.mark.parametrize("function", [pr.stability_margin, pr.stability_probability])
def test_bounds_still_hold_when_the_time_ends(function):
    with pytest.warns(pr.AccuracyWarning, match="enclosed only"):
        bounds = function(scalar("0.5 + 0.6*z"), time_limit=0)
    assert bounds.lower <= 5 / 6 < 11 / 12 <= bounds.upper


@pytest.mark.filterwarnings("ignore::pcrobust.AccuracyWarning")
@pytest.mark.parametrize(("trace", "grounds"), [(True, "enclosed"), (False, "measured")])
def test_a_probability_sees_a_spike_that_a_fit_would_miss(trace, grounds):
    def spike(z):
        return 0.5 + np.exp(-(((z - 0.31) / 0.002) ** 2)), None

    plant = pr.Plant.from_function(spike, {"z": (-1, 1)}, dt=1, trace=trace)
    bounds = pr.stability_probability(plant)
    assert_encloses(bounds, 1 - 0.002 * np.sqrt(np.log(2)))
    assert (bounds.grounds, bounds.verify()) == (grounds, True)


@pytest.mark.parametrize("function", [pr.stability_margin, pr.stability_probability])
def test_a_bound_that_is_tightened_fails_its_recheck(function):
    bounds = function(scalar("0.5 + 0.6*z"))
    assert bounds.verify()
    assert not replace(bounds, lower=bounds.upper + 1e-6).verify()
    assert not replace(bounds, upper=bounds.lower - 1e-6).verify()


def test_the_regions_are_what_they_are_called():
    lower, upper, stable = pr.stability_probability(scalar("0.5 + 0.6*z")).regions
    assert upper[stable].max() <= 5 / 6 <= lower[~stable].min()
    assert (upper - lower).sum() == pytest.approx(2, abs=2e-4)


def test_samples_leave_a_band_of_doubt():
    v = np.linspace(0, 1, 9)
    plant = pr.Plant.from_samples({"v": v}, 0.8 + 0.3 * np.sin(2 * v), None, dt=1, degree=2)
    with pytest.warns(pr.AccuracyWarning, match="allowance"):
        bounds = pr.stability_probability(plant, time_limit=np.inf)
    assert_encloses(bounds, np.arcsin(2 / 3) / 2, 0.15)


def test_a_schedule_is_clamped_beyond_its_box():
    plant = scalar("a", 1, dt=0, a=(1, 3))
    controller = pr.lqr(plant, 1, 1, schedule={"a": 1}).controller
    last = -controller.at(a=3)[3].item()
    assert pr.stability_margin(plant, controller).upper <= last - 2 + 1e-4
