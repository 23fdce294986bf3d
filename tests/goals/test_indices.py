"""Each goal's index against independent answers, and the proved bound just above it."""

import math
from functools import partial

import control
import numpy as np
import pytest
from hypothesis import given, settings

import pcrobust as pr
from pcrobust.goals import Cost, Gain, Margins, Overshoot, Peak, Poles, Settling

from support import rngs

S = "reference[y]", "error[y]"
NAMES = {"inputs": ["u"], "outputs": ["y"]}


def result_of(plant, K, goal, tolerance=1e-4):
    report = pr.check(plant, K, [goal], tolerance=tolerance)
    assert report.verify()
    return report.results[0]


def assert_encloses(result, expected, accuracy=1e-6):
    assert result.lower == pytest.approx(expected, rel=accuracy)
    assert expected * (1 - 1e-9) <= result.upper <= result.lower * (1 + 1e-4)
    assert result.verdict == ("met" if expected < 1 else "violated")


@pytest.fixture(scope="module", params=[0, 0.05], ids=["continuous", "sampled"])
def loop(request):
    """Without uncertainty: pcrobust's plant and controller, and python-control's."""
    dt, P, C = request.param, control.tf([3], [1, 1.2, 2]), control.tf([2, 3, 2], [0.1, 1, 0])
    plant = pr.Plant.from_transfer(P, {}, dt=0, **NAMES)
    controller = pr.Controller.from_transfer(C, sign=-1)
    if not dt:
        return plant, controller, P, C
    return plant.discretize(dt), controller.discretize(dt), P.sample(dt), C.sample(dt, "tustin")


def test_responses_agree_with_python_control(loop):
    plant, controller, P, C = loop
    t = np.arange(0, 30, P.dt or 5e-4)
    y = control.step_response(control.feedback(P * C), t).outputs
    overshoot = result_of(plant, controller, Overshoot("y", 0.1))
    assert_encloses(overshoot, (y.max() - 1) / 0.1, 1e-5)
    assert overshoot.time == pytest.approx(t[y.argmax()], abs=1e-3)
    settling = result_of(plant, controller, Settling("y", 1.5, within=0.2))
    assert_encloses(settling, np.abs(1 - y[t > 1.4999]).max() / 0.2, 1e-5)
    u = control.step_response(control.feedback(C, P), t).outputs
    effort = result_of(plant, controller, Peak("reference[y]", "u", 3, size=-0.1))
    assert_encloses(effort, 0.1 * np.abs(u).max() / 3)
    kicked = control.impulse_response(control.feedback(P, C), t).outputs
    late = result_of(plant, controller, Peak("u", "y", 1, after=0.9, size=2, shape="impulse"))
    assert_encloses(late, 2 * np.abs(kicked[t > 0.8999]).max(), 1e-5)


def test_norms_and_poles_agree_with_python_control(loop):
    plant, controller, P, C = loop
    sensitivity = control.feedback(1, P * C)
    norm = partial(control.norm, p="inf", tol=1e-9, method="scipy")
    result = result_of(plant, controller, Gain(*S, 2))
    assert_encloses(result, norm(sensitivity) / 2)
    assert sensitivity.frequency_response(result.frequency).magnitude == pytest.approx(
        2 * result.lower
    )
    disk = norm(sensitivity - 0.5)
    assert_encloses(
        result_of(plant, controller, Margins(gain_db=6, phase_deg=30)), 0.66456 * disk, 1e-5
    )

    w = np.geomspace(1e-4, 9, 200_001)
    ratios = np.abs(sensitivity.frequency_response(w).complex * (1j * w + 2) / (3j * w))
    assert_encloses(
        result_of(plant, controller, Gain(*S, "3*s/(s + 2)", band=(0, 9))), ratios.max()
    )

    p = np.log(sensitivity.poles()) / P.dt if P.dt else sensitivity.poles()
    assert_encloses(result_of(plant, controller, Poles(decay=1)), 1 / -p.real.max())
    assert_encloses(
        result_of(plant, controller, Poles(damping=0.3)), 0.3 / (-p.real / abs(p)).min()
    )
    assert_encloses(result_of(plant, controller, Poles(frequency=5)), abs(p).max() / 5)


def test_a_second_order_loop_has_its_closed_forms():
    plant = pr.Plant.from_transfer("k/(s*(s + 2))", {"k": (1.5, 4)}, dt=0, **NAMES)
    overshoot = result_of(plant, -1, Overshoot("y", 0.2))
    assert_encloses(overshoot, math.exp(-math.pi / math.sqrt(3)) / 0.2)
    assert (overshoot.worst, overshoot.time) == ({"k": 4}, pytest.approx(math.pi / 3**0.5, 1e-4))
    poles = result_of(plant, -1, Poles(decay=0.5, damping=0.6, frequency=3))
    assert_encloses(poles, 1.2)
    assert poles.pole == pytest.approx(-1 + 3**0.5 * 1j)
    # The damping ratio is 1/√k.
    assert poles.probability == pytest.approx((1 / 0.36 - 1.5) / 2.5, abs=0.005)
    # The H₂ norm from u to y is √(k/4), and the command is −y.
    assert_encloses(result_of(plant, -1, Cost(1, 1, 3)), 2 / 3)


def test_a_lasting_error_counts():
    plant = pr.Plant.from_transfer("k/(s + 1)", {"k": (9, 19)}, dt=0, **NAMES)
    assert_encloses(result_of(plant, -1, Settling("y", 50, within=0.09)), 0.1 / 0.09)
    overshoot = result_of(plant, -1, Overshoot("y", 0.1))
    assert (overshoot.lower, overshoot.time) == (pytest.approx(-0.5), math.inf)
    assert -0.5 <= overshoot.upper <= -0.4999


@pytest.mark.parametrize(
    ("goal", "frequency"),
    [(Gain(*S, "1e6*s"), 0), (Gain("reference[y]", "y", "1e9/s**2"), math.inf)],
)
def test_a_gain_that_falls_too_slowly_is_violated_at_the_end(goal, frequency):
    plant = pr.Plant.from_transfer("k/(s + 1)", {"k": (9, 19)}, dt=0, **NAMES)
    [result] = pr.check(plant, -1, goal).results
    assert (result.verdict, result.lower, result.frequency) == ("violated", math.inf, frequency)


@pytest.mark.parametrize(
    ("G", "C", "below"),
    [
        ("k/(T*s + 1)", "1 + 2/s + 0.1*s/(0.1*s + 1)", "3*s/(s + 1)"),
        ("k/(s*(T*s + 1))", "1", "3*s/(s + 1)"),
        ("k/(s*(T*s + 1))", "1 + 0.3/s", "4*s**2/(s + 0.5)**2"),
    ],
)
def test_an_integrator_gives_a_sampled_loop_an_exact_zero(G, C, below):
    plant = pr.Plant.from_transfer(G, {"k": (2, 3), "T": (0.2, 0.3)}, dt=0, **NAMES)
    controller = pr.Controller.from_transfer(C, sign=-1).discretize(0.02)
    assert pr.check(plant.discretize(0.02), controller, Gain(*S, below)).verdict == "met"


def test_a_leaky_integrator_has_no_zero():
    plant = pr.Plant.from_transfer("k/(s + 1)", {"k": (2, 3)}, dt=0, **NAMES).discretize(0.1)
    leaky = pr.Controller(1 - 2.0**-53, 0.1, -1, -1)
    [result] = pr.check(plant, leaky, Gain(*S, "5*s/(s + 1)")).results
    assert result.verdict == "unknown" and "band that stops short" in result.reason
    assert pr.check(plant, leaky, Gain(*S, "5*s/(s + 1)", band=(1e-3, 30))).verdict == "met"


def test_a_sample_on_the_instant_counts_and_none_between():
    plant = pr.Plant.from_sympy([["a"]], [1], {"a": (0.25, 0.5)}, dt=0.3, states=["x"])
    for after, sample in (0, 1), (0.9, 3), (0.91, 4):
        goal = Peak("u[0]", "x", 2, after=after, size=0.3, shape="impulse")
        assert_encloses(result_of(plant, None, goal, 1e-5), 0.5**sample)


def test_a_deadbeat_loop_settles_and_has_no_frequency():
    plant = pr.Plant.from_sympy([[0, 1], [0, 0]], [0, "b"], {"b": (1, 2)}, dt=1, inputs=["u"])
    wanted = Peak("u", "x[0]", 2.01), Poles(decay=1, damping=0.9), Poles(frequency=100)
    results = pr.check(plant, None, wanted).results
    assert [result.verdict for result in results] == ["met", "met", "violated"]


def test_a_loop_of_very_high_gain_is_evaluated_correctly():
    """Plain powers of its matrix lose every digit."""
    plant = pr.Plant.from_transfer("1/(s**4 + 2*s**2)", {}, dt=0, **NAMES)
    C = control.tf([1, 1], [0.001, 1]) ** 3 * 100
    y = control.step_response(
        control.feedback(C * control.tf(1, [1, 0, 2, 0, 0])), np.arange(0, 3, 1e-4)
    )
    [result] = pr.check(
        plant, pr.Controller.from_transfer(C, sign=-1), Overshoot("y", 0.01)
    ).results
    assert result.lower == pytest.approx((y.outputs.max() - 1) / 0.01, rel=1e-5)


@settings(max_examples=3)
@given(rngs)
def test_no_result_depends_on_the_units_or_the_states(rng):
    def results(T, second, volt):
        def model(k, c):
            A, B = np.array([[0, 1], [-k, -c]]) / second, np.array([[0], [1]]) / second
            return np.linalg.inv(T) @ A @ T, np.linalg.inv(T) @ B, volt * T[:1], [[0]]

        plant = pr.Plant.from_function(model, {"k": (1, 2), "c": (1, 1.5)}, dt=0, **NAMES)
        pi = pr.Controller(0, 1 / second, -0.5 / volt, -1 / volt, measured=["y"])
        wanted = [
            Overshoot("y", 0.3),
            Peak("u", "y", 0.2 * volt, after=3 * second),
            Gain(*S, f"2*s/(s + {0.2 / second})", band=(0, 5 / second)),
            Poles(damping=0.2, frequency=2 / second),
        ]
        return pr.check(plant, pi, wanted).results

    T = rng.normal(size=(2, 2)) * 10.0 ** rng.uniform(-4, 4, 2)
    other = results(T, *(10.0 ** rng.uniform(-6, 6, 2)).tolist())
    for plain, changed in zip(results(np.eye(2), 1, 1), other, strict=True):
        assert plain.verdict == changed.verdict != "unknown"
        assert changed.lower == pytest.approx(plain.lower, rel=1e-6)


def test_a_pole_within_rounding_of_the_circle_has_no_decay():
    c, s = 0.9362486299041247, 0.35133816047029287
    plant = pr.Plant.from_sympy([[c, s], [-s, c]], None, {}, dt=1)
    [result] = pr.check(plant, None, Poles(decay=0.5), time_limit=1).results
    assert result.lower >= 0 and result.probability == 0 and result.verdict != "met"


def test_a_sampled_impulse_peaks_at_its_first_sample_however_slow_the_pole():
    plant = pr.Plant.from_transfer("1/(z - 0.99)", {}, dt=1, **NAMES)
    result = result_of(plant, None, Peak("u", "y", 0.95, shape="impulse"))
    assert (result.verdict, result.time, result.lower) == ("violated", 1, pytest.approx(1 / 0.95))


def integrators(n):
    return pr.Plant.from_sympy(np.eye(n) + np.eye(n, k=1), np.eye(n)[:, -1:], {}, dt=1)


def test_repeated_poles_are_not_taken_for_what_rounding_makes_of_them():
    wanted = Poles(damping=0.95), Poles(decay=10), Poles(frequency=20)
    results = pr.check(integrators(4), [[-1, -4, -6, -4]], wanted, time_limit=1).results
    assert [result.lower for result in results] == [0.95, 0, math.inf]
    eightfold = pr.Plant.from_transfer("1/((s + 1)**8 - 1)", {}, dt=0)
    assert pr.check(eightfold, -1, Poles(decay=0.99)).verdict == "met"
    # Here the matrices are only enclosed.
    rooted = pr.Plant.from_transfer("sqrt(2)/((s + 1)**8 - sqrt(2))", {}, dt=0)
    assert pr.check(rooted, -1, Poles(decay=0.995), time_limit=0).verdict == "unknown"


def test_poles_that_crowd_near_one_are_seen_to_be_stable():
    K = -np.array([[math.comb(6, k) * 2.0 ** (-9 * (6 - k)) for k in range(6)]])
    assert pr.check(integrators(6), K, [Margins(disk=0.9), Poles(decay=2**-10)]).verdict == "met"


def test_a_violation_beyond_all_the_poles_is_found():
    plant = pr.Plant.from_transfer("1/(s + 1)**4", {}, dt=0, **NAMES)
    [high] = pr.check(plant, None, Gain("u", "y", "2e4/((s + 1)**4*(s + 1e3))")).results
    leaky = pr.Controller.from_transfer("0.1/(s + 1e-9)", sign=-1)
    [low] = pr.check(plant, leaky, Gain(*S, "40*s/(s + 1)")).results
    assert (high.lower, high.frequency, low.lower, low.frequency) == (math.inf,) * 3 + (0,)


def test_a_limit_far_below_the_response_is_bounded_tightly():
    plant = pr.Plant.from_transfer("1/(s*(s + 1.9))", {}, dt=0, **NAMES)
    overshoot = math.exp(-0.95 * math.pi / math.sqrt(1 - 0.95**2))
    assert_encloses(result_of(plant, -1, Overshoot("y", 1e-4)), overshoot / 1e-4)


def test_rounding_near_zero_frequency_is_no_violation():
    names = {"C": [[2, 1], [-3, -1]], "outputs": ["a", "b"]}
    A, B = [[-100, 99], [99, -100]], [["k", 0], [0, "k"]]
    plant = pr.Plant.from_sympy(A, B, {"k": (1, 1.5)}, dt=0, **names)
    gain = np.array([[-39.7, -29.8], [39.9, 29.9]])
    matrices = np.eye(4, k=-2), np.eye(4, 2), -np.hstack([gain, gain / 100]), np.zeros((2, 2))
    goal = Gain(["reference[a]", "reference[b]"], ["error[a]", "error[b]"], "5000*s**2")
    assert pr.check(plant, pr.Controller(*matrices, measured=["a", "b"]), goal).verdict == "met"

    plant = pr.Plant.from_transfer("k/(s + 1)", {"k": (1, 2)}, dt=0, **NAMES)
    twice = pr.Controller.from_transfer("1.36 + 0.79/s + 0.13/s**2", sign=-1)
    [result] = pr.check(plant, twice, Gain(*S, "20*s**2", band=(1e-9, 1))).results
    s = 1j * np.linspace(1e-3, 1, 10_000)
    highest = np.abs((s + 1) / np.polyval([1, 2.36, 0.79, 0.13], s)).max() / 20
    assert (result.verdict, result.lower) == ("met", pytest.approx(highest))


def test_a_long_chain_of_lags_peaks_late_and_then_dies_out():
    n = 32
    plant = pr.Plant.from_sympy(np.eye(n, k=1) - np.eye(n), np.eye(n)[:, -1:], {}, dt=0)
    wanted = [Peak("u[0]", "x[0]", 1, after=t, shape="impulse") for t in (0, 60)]
    results = pr.check(plant, None, wanted, time_limit=0).results
    erlang = [t ** (n - 1) * math.exp(-t) / math.factorial(n - 1) for t in (n - 1, 60)]
    assert [result.lower for result in results] == pytest.approx(erlang, rel=1e-6, abs=0)


@pytest.mark.parametrize("goal", [Poles(damping=0.5), Overshoot("y", 0.1)], ids=str)
def test_a_tolerance_below_rounding_ends_with_a_warning(goal):
    plant = pr.Plant.from_transfer("1/(s + 1)", {}, dt=0, **NAMES)
    with pytest.warns(pr.AccuracyWarning, match="wider than the tolerance"):
        assert pr.check(plant, -1, goal, tolerance=1e-17, time_limit=5).verdict == "met"
