import itertools

import chaospy
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import pcrobust as pr
from pcrobust.chaos.quadrature import gauss
from pcrobust.models.plant import family_of
from pcrobust.systems.costs import MemberCosts
from pcrobust.systems.loop import cost_loop, whole_state
from pcrobust.systems.weights import Weights

import cases
from support import (
    assert_close,
    growth,
    periods,
    random_plant,
    random_weights,
    rngs,
    scalar,
    scipy_cost,
    scipy_gain,
)


@pytest.mark.parametrize("name", cases.DESIGNS)
def test_known_optima(name):
    case = cases.DESIGNS[name]
    design = pr.lqr(case.plant(), case.Q, 1)
    assert design.cost == pytest.approx(case.cost, rel=case.tolerance)
    assert_close(design.K, np.atleast_2d(case.K), 1e-6 if case.tolerance == 1e-5 else 1e-4)
    assert design.certificate.verify()
    assert case.floor is None or design.lower_bound == pytest.approx(case.floor, rel=1e-6)


def test_the_scalable_benchmark():
    problem = pr.plants.load("spring-chain", masses=10, groups=3)
    design = pr.lqr(problem.plant, problem.Q, problem.R)
    assert design.cost == pytest.approx(2550.9993, rel=1e-7)
    assert design.certificate.verdict == "stable"


@given(rngs, periods)
def test_the_cost_matches_scipy_and_its_gradient_finite_differences(rng, dt):
    plant, (Q, R, N) = random_plant(rng, dt=dt, spread=0.02), random_weights(rng, 3, 2)
    K, X0 = pr.lqr(plant, 1, 1, method="nominal").K, random_weights(rng, 3, 1)[0]
    expected = scipy_cost(plant, K, Q, R, N, X0)
    assert pr.expected_cost(plant, K, Q, R, N=N, x0=X0) == pytest.approx(expected, rel=1e-8)
    family, step = family_of(plant), rng.normal(size=K.shape)
    cost = cost_loop(family, whole_state(family), Weights.of(3, 2, Q, R, N, X0))
    gradient = MemberCosts.of(cost, *gauss(family.box, 24)).evaluate(K).gradient
    ahead, behind = (scipy_cost(plant, K + h * step, Q, R, N, X0) for h in (1e-6, -1e-6))
    assert gradient @ step.ravel() == pytest.approx((ahead - behind) / 2e-6, rel=1e-5, abs=1e-6)


@given(rngs, st.integers(1, 2), periods)
def test_optimal_lies_between_the_floor_and_every_other_method(rng, d, dt):
    plant, (Q, R, N) = random_plant(rng, d=d, dt=dt), random_weights(rng, 3, 2)
    best = pr.lqr(plant, Q, R, N=N)
    assert best.lower_bound <= best.cost
    for method in ("nominal", "galerkin", "lmi"):
        other = pr.lqr(plant, Q, R, N=N, method=method, order=1, certify=False)
        assert best.cost <= other.cost * (1 + 1e-9)


@given(rngs, periods, st.sampled_from(["optimal", "galerkin", "lmi", "nominal"]), st.integers(0, 1))
def test_no_uncertainty_gives_scipys_gain(rng, dt, method, d):
    plant, (Q, R, N) = random_plant(rng, d=d, dt=dt, spread=0), random_weights(rng, 3, 2)
    design = pr.lqr(plant, Q, R, N=N, method=method, order=2)
    expected = scipy_gain(*plant.at(**dict.fromkeys(plant.box, 0)), Q, R, N, dt)
    assert_close(design.K, expected, 1e-5 if method == "lmi" else 1e-8)
    assert design.cost == pytest.approx(design.lower_bound)


@given(rngs, periods)
def test_a_change_of_units_gives_the_matching_gain(rng, dt):
    plant, (Q, R, N) = random_plant(rng, dt=dt), random_weights(rng, 3, 2)
    X, U = np.diag(10 ** rng.uniform(-4, 4, 3)), np.diag(10 ** rng.uniform(-4, 4, 2))
    back = np.linalg.inv(X)

    def rescaled(p0):
        A, B = plant.at(p0=p0 / 50 - 7)
        return back @ A @ X, back @ B @ U

    twin = pr.Plant.from_function(rescaled, {"p0": (300, 400)}, dt=dt)
    design = pr.lqr(twin, X @ Q @ X, U @ R @ U, N=X @ N @ U, x0=back @ back)
    assert_close(U @ design.K @ back, pr.lqr(plant, Q, R, N=N).K, 1e-5)


@settings(max_examples=5)
@given(rngs, periods)
def test_another_minimiser_finds_nothing_better_from_one_initial_state(rng, dt):
    plant, x0 = random_plant(rng, n=2, m=1, dt=dt, spread=0.03), rng.normal(size=2)
    design = pr.lqr(plant, 1, 1, x0=x0)

    def cost(K):
        if max(growth(plant, K, {"p0": z}) for z in (-1, 0, 1)) >= dt:
            return np.inf
        return scipy_cost(plant, K[None], design.Q, design.R, design.N, np.outer(x0, x0), 12)

    assert design.cost == pytest.approx(cost(design.K[0]), rel=1e-6)
    rival = scipy.optimize.minimize(cost, design.K[0], method="Nelder-Mead", options={"maxfev": 60})
    assert design.cost <= rival.fun * (1 + 2e-5)


def test_the_cost_is_that_of_the_function_and_not_of_its_fit():
    with pytest.warns(pr.AccuracyWarning):
        plant = pr.Plant.from_function(lambda z: (np.cos(2 * z), 1), {"z": (-1, 1)}, dt=1, degree=1)
    design = pr.lqr(plant, 1, 1)
    expected = scipy_cost(plant, design.K, design.Q, design.R, design.N, design.x0, 40)
    assert abs(design.cost - expected) <= design.cost_error + 1e-12


def test_a_plant_without_inputs_needs_no_r():
    assert pr.expected_cost(scalar("z", z=(0, 0.5)), None, 1, None) == pytest.approx(np.log(3))


def test_an_unstable_sliver_makes_the_cost_infinite():
    assert pr.expected_cost(scalar("1.00000001 - (z - 0.3137)**2", 1), 0, 1, 1) == np.inf


def test_an_unbounded_law_is_designed_on_its_box():
    design = pr.lqr(scalar("a", 1, a=chaospy.Normal(1, 0.2)), 1, 1)
    assert design.certificate.verify()
    assert "coverage is 0.9999" in str(design)


@pytest.mark.parametrize(
    ("plant", "decay"), [(cases.two_mass, 0.975), (cases.two_mass_continuous, 0.3)]
)
def test_decay_binds_and_is_proved(plant, decay):
    plant = plant()
    design, bound = pr.lqr(plant, 1, 1, decay=decay), decay if plant.dt else -decay
    grid = itertools.product(*(np.linspace(*ends, 30) for ends in plant.box.values()))
    worst = max(growth(plant, design.K, dict(zip(plant.box, x, strict=True))) for x in grid)
    assert bound - 1e-3 < worst < bound == design.certificate.decay
    assert design.certificate.verify()
    assert design.cost > pr.lqr(plant, 1, 1).cost


def test_a_decay_that_binds_gives_the_closed_form_gain():
    assert pr.lqr(scalar("1 + z/5", 1), 1, 10, decay=0.5).K.item() == pytest.approx(-0.7, abs=1e-4)


@pytest.mark.parametrize("method", ["galerkin", "lmi", "nominal"])
def test_the_other_methods_design_for_the_shifted_plant(method):
    design = pr.lqr(scalar("z/10", 1, dt=0), 1, 1, method=method, decay=2)
    assert design.K.item() == pytest.approx(-2 - np.sqrt(5), rel=0.01)
    assert design.certificate.verify()


def test_a_prover_out_of_time_leaves_the_gain_unknown():
    with pytest.warns(pr.StabilityWarning, match="unknown"):
        design = pr.lqr(cases.two_mass(), 1, 1, time_limit=0)
    assert design.certificate.verdict == "unknown"
    assert design.cost == pytest.approx(1058.6841)


def test_without_a_proof_counterexamples_still_feed_back():
    assert -0.11 < pr.lqr(cases.corner(), 1e-4, 1, certify=False).K.item() < -0.1
