"""Static output feedback, LQG, schedules, margins and the limits on the search."""

import re

import control
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import pcrobust as pr
from benchmarks.cases import KNOWN, compleib, plant_of
from pcrobust.design import lqr

import cases
from support import assert_close, periods, random_plant, rngs, skip_if_missing

TWO_MASS = {"Q": 1, "R": 1, "W": [0, 0, 0.1, 0.1], "V": 0.1, "measured": [[0, 1, 0, 0]]}


def two_mass():
    A = [[0, 0, 1, 0], [0, 0, 0, 1], ["-k", "k", 0, 0], ["k", "-k", 0, 0]]
    return pr.Plant.from_sympy(A, [0, 0, 1, 0], {"k": (0.5, 2)}, dt=0).discretize(0.1)


def scipy_lqg_cost(A, B, C, Q, R, W, V, dt):
    """With the current sample in discrete time."""
    if not dt:
        P = scipy.linalg.solve_continuous_are(A, B, Q, R)
        errors = scipy.linalg.solve_continuous_are(A.T, C.T, W, V)
        return np.trace(P @ W + P @ B @ np.linalg.solve(R, B.T @ P) @ errors)
    P = scipy.linalg.solve_discrete_are(A, B, Q, R)
    prior = scipy.linalg.solve_discrete_are(A.T, C.T, W, V)
    errors = prior - prior @ C.T @ np.linalg.solve(V + C @ prior @ C.T, C @ prior)
    return np.trace(P @ W + (Q + A.T @ P @ A - P) @ errors)


def margin_by_control(plant, design, **values):
    (A, B), C = plant.at(**values), np.array(TWO_MASS["measured"])
    loop = -control.ss(*design.controller.at(), plant.dt) * control.ss(A, B, C, 0, plant.dt)
    response = loop(np.exp(1j * np.linspace(1e-4, np.pi, 3000)))
    return 1 / np.abs(1 / (1 + response) - 0.5).max()


@pytest.mark.parametrize("name", [*KNOWN["compleib"], *KNOWN["static"]])
def test_known_static_optima(name):
    case = KNOWN["static"].get(name) or skip_if_missing(compleib, name)
    options = {"measured": case.get("C"), "structure": case.get("structure")}
    design = pr.lqr(plant_of(case), case.get("Q", 1), case.get("R", 1), **options)
    assert design.cost <= case["best_cost"] * (1 + 1e-5)
    assert design.certificate.verdict == "stable"
    assert not design.K[np.array(case.get("structure", np.ones(design.K.shape))) == 0].any()


@pytest.mark.parametrize("name", ["doyle", "two_mass", "cart_pole"])
def test_known_lqg_optima(name):
    case = KNOWN["lqg"][name]
    arguments = plant_of(case), case.get("Q", 1), case.get("R", 1), case["W"], case["V"]
    design = pr.lqg(*arguments, measured=case["C"])
    assert design.cost <= case["best_cost"] * (1 + 1e-4)
    assert design.lower_bound == pytest.approx(case["floor"], rel=1e-6)
    assert design.certificate.verify()


def test_damping_from_the_speed_alone_has_a_closed_form():
    # With u = −k·v the cost is 2/k + 3k/2.
    plant = pr.Plant.from_sympy([[0, 1], [-1, 0]], [0, 1], {}, dt=0)
    design = pr.lqr(plant, 1, 1, measured=[[0, 1]])
    assert design.K.item() == pytest.approx(-np.sqrt(4 / 3), rel=1e-5)
    assert design.cost == pytest.approx(2 * np.sqrt(3))


@settings(max_examples=8)
@given(rngs, periods, st.sampled_from(["optimal", "nominal"]))
def test_no_uncertainty_gives_the_textbooks_cost(rng, dt, method):
    plant, C, root = (
        random_plant(rng, dt=dt, spread=0),
        rng.normal(size=(2, 3)),
        rng.normal(size=(3, 2)),
    )
    matrices = np.eye(3), np.eye(2), root @ root.T, np.diag([0.1, 2])
    design = pr.lqg(plant, *matrices, measured=C, method=method)
    expected = scipy_lqg_cost(*plant.at(p0=0), C, *matrices, dt)
    assert (design.cost, design.lower_bound) == pytest.approx((expected, expected), rel=1e-6)


@pytest.mark.parametrize("D", [0, 0.3])
@pytest.mark.parametrize("dt", [0, 1])
def test_descent_cannot_improve_on_the_textbook_with_integrators(dt, D):
    plant = pr.Plant.from_sympy([[1.1, 1], [0, 0.6]], [0.2, 1], {}, dt=dt, C=[[1, 0]], D=[[D]])
    arguments = plant, {"y[0]": 2, "x[1]": 1, "integral[0]": 1}, 1, [[1, 0.5], [0.5, 1]], 3
    options = {"measured": ["y[0]"], "integral_action": ["y[0]"]}
    nominal = pr.lqg(*arguments, **options, method="nominal")
    assert nominal.lower_bound == pytest.approx(nominal.cost, rel=1e-9)
    assert pr.lqg(*arguments, **options).cost == pytest.approx(nominal.cost, rel=1e-7)


def test_a_plant_that_textbook_lqg_leaves_unstable():
    with pytest.warns(pr.StabilityWarning):
        assert pr.lqg(two_mass(), **TWO_MASS, method="nominal").cost == np.inf
    design = pr.lqg(two_mass(), **TWO_MASS)
    assert design.cost < 39.33
    assert design.certificate.verify()
    assert np.abs(design.controller.A).max() < 2
    assert np.array_equal(pr.lqg(two_mass(), **TWO_MASS).controller.A, design.controller.A)


def test_more_states_cost_less():
    plant = pr.Plant.from_sympy([[1, 0.3], [0, "a"]], [0, 1], {"a": (0.3, 0.8)}, dt=1)
    designs = [pr.lqg(plant, 1, 1, 1, 1, measured=[[1, 0]], controller_states=k) for k in range(4)]
    assert [len(design.controller.A) for design in designs] == [0, 1, 2, 3]
    costs = np.array([design.cost for design in designs] + [designs[0].lower_bound])
    assert (np.diff(costs) <= 1e-5 * costs[1:]).all()
    assert costs[2] < 0.99 * costs[0]


@pytest.mark.parametrize("method", ["optimal", "nominal"])
@pytest.mark.parametrize(("dt", "decay"), [(1, 0.6), (0, 1.5)])
def test_decay_holds_for_the_filter_too(dt, decay, method):
    plant = pr.Plant.from_sympy([[0.9, 1], [0, "a"]], [0, 1], {"a": (0.7, 0.701)}, dt=dt)
    design = pr.lqg(plant, 1, 1, 1, 100, measured=[[1, 0]], decay=decay, method=method)
    assert design.certificate.verify()
    assert abs(design.certificate.decay) == decay


def test_a_mode_without_noise_on_the_edge():
    plant = pr.Plant.from_sympy([[0, 0], [1, -1]], ["b", 0], {"b": (0.9, 1.1)}, dt=0)
    with pytest.raises(pr.DesignError, match="noise"):
        pr.lqg(plant, 1, 1, [0, 1], 1, measured=[[0, 1]], method="nominal")
    with pytest.warns(pr.AccuracyWarning, match=r"does not excite the mode with pole 0 .*x\[0\]"):
        design = pr.lqg(plant, 1, 1, [0, 1], 1, measured=[[0, 1]])
    assert pr.certify(plant, design.controller, decay=1e-4).verdict == "stable"
    own = pr.expected_cost(plant, design.controller, 1, 1, W=[0, 1], V=1)
    assert design.cost == pytest.approx(own, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_noise_on_a_position_misses_its_speed(dt, unit):
    plant = pr.Plant.from_sympy([[0, unit], [0, 0]], [0, f"b/{unit}"], {"b": (0.9, 1.1)}, dt=0)
    plant = plant.discretize(dt) if dt else plant
    with pytest.warns(pr.AccuracyWarning, match="does not excite"):
        pr.lqg(plant, [1, 0], 1, [1, 0], 1, measured=[[1, 0]])
    assert pr.lqg(plant, [1, 0], 1, [0, unit**-2], 1, measured=[[1, 0]]).certificate.verify()


def test_the_bicycle_from_its_sensors():
    bicycle = pr.plants.load("bicycle", sensors=True)
    weights = bicycle.Q, bicycle.R, bicycle.W, bicycle.V
    design = pr.lqg(bicycle.plant, *weights, measured=bicycle.measured)
    assert design.cost < 0.047
    assert design.certificate.verdict == "stable"


@pytest.mark.parametrize(("degree", "cost"), [(1, 18810.8), (3, 18681.2)])
def test_the_f16_scheduled_on_its_speed(f16, degree, cost):
    design = pr.lqr(f16.plant, f16.Q, f16.R, schedule={"V": degree})
    assert design.cost == pytest.approx(cost, rel=1e-5)
    assert design.certificate.verdict == "stable"


def test_a_schedule_needs_no_fixed_gain():
    B = [["cos(t)", "-sin(t)"], ["sin(t)", "cos(t)"]]
    plant = pr.Plant.from_sympy([["a", 0], [0, "a"]], B, {"t": (0, 6), "a": (0.5, 1)}, dt=0)
    design = pr.lqr(plant, 1, 1, schedule={"t": 5})
    assert design.cost == pytest.approx(4.0531055)
    assert design.certificate.verdict == "stable"


def test_a_scheduled_lqg_nearly_reaches_the_floor():
    design = pr.lqg(two_mass(), **TWO_MASS, schedule={"k": 2})
    assert design.lower_bound == pytest.approx(22.239037)
    assert design.cost == pytest.approx(design.lower_bound, rel=1e-4)


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_the_parameter_most_worth_knowing(names):
    # The gain cannot undo `b`, although the cost depends on it most.
    laws = {"a": (-0.2, 1.4), "b": (0, 0.98)}
    plant = pr.Plant.from_sympy([["a", 0], [0, "b"]], [1, 0], {k: laws[k] for k in names}, dt=1)
    assert "most worth knowing is a" in str(pr.lqr(plant, [3, 1], 0.01))


def test_a_margin_is_bought_and_proved():
    design = pr.lqg(plant := two_mass(), **TWO_MASS, margin=0.3)
    assert design.cost < 48.43
    assert design.disk_margin.lower >= 0.3
    assert design.disk_margin.verify()
    assert 0.3 <= min(margin_by_control(plant, design, k=k) for k in np.linspace(0.5, 2, 7)) < 0.31


def test_a_margin_out_of_reach_names_the_best():

    plant = pr.Plant.from_sympy([[2]], [1], {}, dt=1)
    z, gains = np.exp(1j * np.linspace(0, np.pi, 200)), np.linspace(1.01, 2.99, 2000)[:, None]
    best = 1 / np.abs((z - 2) / (z - 2 + gains) - 0.5).max(axis=1).min()
    with pytest.raises(pr.DesignError, match="not proved that none exists") as caught:
        pr.lqr(plant, 1, 1, margin=1.5)
    [reached] = re.findall(r"reached was (\d\.\d+)", str(caught.value))
    assert float(reached) == pytest.approx(best, rel=1e-2)
    assert pr.lqr(plant, 1, 1, margin=0.97 * best).disk_margin.verify()


@pytest.mark.filterwarnings("ignore::pcrobust.StabilityWarning", "ignore::pcrobust.AccuracyWarning")
def test_samples_that_the_fit_misses_keep_the_margin():
    v = np.linspace(0, 1, 9)
    poles, z = 1.2 + 0.2 * v + 0.02 * (v == 1), np.exp(1j * np.linspace(0, np.pi, 400))[:, None]
    plant = pr.Plant.from_samples(
        {"v": v}, poles[:, None, None], np.ones((9, 1, 1)), dt=1, degree=1
    )
    K = pr.lqr(plant, 1, 100, margin=0.72, certify=False).K.item()
    assert 0.72 <= 1 / np.abs((z - poles) / (z - poles - K) - 0.5).max() < 0.73


def test_a_margin_that_is_there_costs_nothing():
    plant = cases.two_mass()
    assert_close(pr.lqr(plant, 1, 1, margin=0.2).K, pr.lqr(plant, 1, 1).K, 1e-5)


def test_no_time_for_a_search_gives_a_stable_start_or_an_error():
    with pytest.warns(pr.AccuracyWarning, match="search_limit"):
        design = pr.lqr(cases.two_mass(), 1, 1, search_limit=0)
    assert design.certificate.verdict == "stable"
    assert 1058.7 < design.cost < np.inf
    with pytest.raises(pr.DesignError, match="search_limit"):
        pr.lqg(two_mass(), **TWO_MASS, search_limit=0)


@pytest.mark.parametrize("steps", [5, 80, 140])
def test_a_search_that_is_cut_anywhere_returns_nothing_unstable(steps, monkeypatch):
    class Counting(lqr.Budget):
        """The search's clock runs out at a given step."""

        left = steps

        def is_over(self, next_step=0.0):
            self.left -= self._expected_work == np.inf
            if self.left < 0:
                self._timer.deadline = -np.inf
            return super().is_over(next_step)

    monkeypatch.setattr(lqr, "Budget", Counting)
    if steps < 10:
        with pytest.raises(pr.DesignError, match="search_limit"):
            pr.lqg(two_mass(), **TWO_MASS)
    else:
        with pytest.warns(pr.AccuracyWarning, match="search_limit"):
            assert pr.lqg(two_mass(), **TWO_MASS).certificate.verdict == "stable"


@pytest.mark.parametrize("kind", ["state", "static", "lqg", "margin"])
@settings(max_examples=4)
@given(rngs, periods)
def test_units_change_no_verdict_and_no_cost(kind, rng, dt):
    base, C = random_plant(rng, dt=dt, spread=0.03), np.eye(3) + 0.2 * rng.normal(size=(3, 3))
    C = C[:2] if kind == "lqg" else C

    def design_in(decades):
        X, U, Y, (T, J, size) = (10 ** rng.uniform(-decades, decades, k) for k in (3, 2, len(C), 3))
        # A margin at all inputs together compares them, so there they share one unit.
        T, U = 1 if dt else T, U[[0, 0]] if kind == "margin" else U

        def member(z):
            A, B = base.at(p0=z / size - 2)
            return T * A * X / X[:, None], T * B * U / X[:, None]

        A, B = zip(member(size), member(3 * size), strict=True)
        A, B = ([(M[0] + M[1]) / 2, (M[1] - M[0]) / 12**0.5] for M in (A, B))
        plant = pr.Plant.from_coefficients(A, B, {"z": (size, 3 * size)}, dt=dt * size)
        weights, measured = (J * X**2 * [1, 1, 0], J * U**2), C * X / Y[:, None]
        if kind == "lqg":
            design = pr.lqg(plant, *weights, T / X**2, 0.1 / Y**2 / T, measured=measured)
            gain = design.controller.C @ design.controller.B / T
        else:
            options = {"static": {"measured": measured}, "margin": {"margin": 1.3}}.get(kind, {})
            design = pr.lqr(plant, *weights, x0=np.diag(T / X**2), **options)
            gain, Y = design.K, Y if kind == "static" else X
        assert design.certificate.verdict == "stable"
        return design.cost / J, design.lower_bound / J, U[:, None] * gain / Y

    plain, scaled = design_in(0), design_in(9)
    assert scaled[:2] == pytest.approx(plain[:2], rel=1e-6)
    assert_close(scaled[2], plain[2], 1e-3 if kind == "lqg" else 1e-5)
