import re

import numpy as np
import pytest
import sympy

import pcrobust as pr

import cases
from support import closed, scalar

METHODS = ["optimal", "galerkin", "lmi", "nominal"]


def diagonal(first, B, dt=1):
    A = [[first, 0], [0, "z/4 - 0.5"]]
    return pr.Plant.from_sympy(A, B, {"z": (-1, 1)}, dt=dt, states=["drift", "rest"])


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (lambda: scalar("1.2", "b", b=(-1, 1)), r"at b = 0, the mode with pole 1\.2"),
        (lambda: scalar("1.2", "b", b=(-1, 2)), r"none serves \(b = .*\) and \(b = "),
        (lambda: scalar("a", 1, a=(-1.5, 1.5)), r"none serves \(a = -?1\.5\) and \(a = -?1\.5\)"),
        (lambda: scalar("1", "b", dt=0, b=(-1, 2)), "none serves"),
        (
            lambda: pr.Plant.from_sympy([[0, 1], ["a", 0]], [0, 1], {"a": (-2, 2)}, dt=1),
            "none serves",
        ),
    ],
)
def test_it_is_proved_that_no_gain_exists(plant, message):
    with pytest.raises(pr.DesignError, match=f"that is proved: {message}"):
        pr.lqr(plant(), 1, 1)


def test_a_search_that_only_failed_says_so():
    plant = pr.Plant.from_sympy([["a", 0], [0, "-a"]], np.eye(2), {"a": (-1.5, 1.5)}, dt=1)
    with pytest.raises(pr.DesignError, match=r"not found; it is not proved.*a = "):
        pr.lqr(plant, 1, 1)


def test_a_decay_out_of_reach_is_named():
    with pytest.raises(pr.DesignError, match=r"spectral radius of every member below 0\.9"):
        pr.lqr(cases.two_mass(), 1, 1, decay=0.9)


def test_a_gain_is_found_in_a_narrow_window():
    assert pr.lqr(scalar("5 + 0.999*z", 1), 1, 1e3).K.item() == pytest.approx(-5, abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("pole", "dt"), [(1.5, 1), (1, 1), (0, 0), (2, 0)])
def test_hidden_modes_are_named(method, pole, dt):
    mode = rf"the mode with pole {pole} \(mostly drift\) is"
    with pytest.raises(pr.DesignError, match=f"{mode} unstabilisable"):
        pr.lqr(diagonal(pole, [0, 1], dt), 1, 1, method=method)
    with pytest.raises(pr.DesignError, match=f"{mode} undetectable"):
        pr.lqr(diagonal(pole, [1, 1], dt), [0, 1], 1, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_a_stable_hidden_mode_is_no_obstacle(method):
    assert pr.lqr(diagonal(0.5, [0, 1]), [0, 1], 1, method=method).certificate.verify()


def proved(message):
    return pytest.raises(pr.ImpossibleError, match=f"that is proved: {message}")


def failure(call, *arguments, **options):
    """The message of a failure that claims no proof."""
    with pytest.raises(pr.DesignError) as caught:
        call(*arguments, **options)
    assert not isinstance(caught.value, pr.ImpossibleError)
    assert "not proved" in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("dt", [0, 1])
def test_a_rank_in_floating_point_is_no_proof(dt):
    twins = pr.Plant.from_sympy([[2, 0], [0, "2 + z/10**18"]], [1, 1], {"z": (1, 2)}, dt=dt)
    assert "unstabilisable" in failure(pr.lqr, twins, 1, 1, method="nominal")
    sampled = diagonal(2, [0, 1], dt=0).discretize(0.1)
    assert "(mostly drift) is unstabilisable" in failure(pr.lqr, sampled, 1, 1)


@pytest.mark.parametrize(
    ("block", "dt", "pole"),
    [
        ([[0, 1], [-2, 0]], 0, r"0 \S+ 1.41421j"),
        ([[1, 1], [1, 0]], 1, "1.61803"),
        ([[1, -1], [1, 0]], 1, r"0.5 \S+ 0.866025j"),
        ([[3, 1], [0, 3]], 0, "3"),
    ],
)
def test_irrational_marginal_and_repeated_poles_are_proved_hidden(block, dt, pole):
    T = sympy.Matrix([[1, 2, 0], [0, 1, 3], [1, 0, 1]])
    A, B = T * sympy.diag(sympy.Matrix(block), sympy.Symbol("z")) * T.inv(), T[:, 2]
    with proved(f"at z = 0.25, the mode with pole {pole} "):
        pr.lqr(pr.Plant.from_sympy(A, B, {"z": (0, 0.5)}, dt=dt), 1, 1)


@pytest.mark.parametrize(
    ("A", "B"),
    [
        (np.diag([1, 1 + 1e-9]), [1, 1]),
        (np.diag([1, 1 + 3e-6]), [1, 1]),
        (np.diag(np.arange(1.0, 15)), np.ones(14)),
    ],
)
def test_a_nearly_uncontrollable_plant_is_not_told_to_rescale(A, B):
    message = failure(pr.lqr, pr.Plant.from_sympy(A, B, {}, dt=0), 1, 1, method="nominal")
    assert "unstabilisable" in message
    assert "Q and R" not in message


def test_a_slow_stable_pole_needs_no_weight():
    plant = pr.Plant.from_sympy([["-1e5*r", 0], [1, -1e-4]], [1e5, 0], {"r": (0.9, 1.1)}, dt=0)
    assert pr.lqr(plant, [1, 0], 1).certificate.verdict == "stable"


def test_a_mode_that_no_sensor_sees_is_named():
    message = r"at z = 0, the mode with pole 2 \(mostly drift\) is undetectable from the meas"
    with proved(message):
        pr.lqr(diagonal(2, [1, 1]), 1, 1, measured=["rest"])
    with proved(message):
        pr.lqg(diagonal(2, [1, 1]), 1, 1, 1, 1, measured=["rest"])


def test_a_sensor_that_is_blind_for_one_member_is_named():
    plant = pr.Plant.from_sympy([[1]], [1], {"c": (-0.3, 2)}, dt=0, C=[["c"]], outputs=["y"])
    with proved("at c = 0, the mode with pole 1 .* is undetectable"):
        pr.lqg(plant, 1, 1, 1, 1, measured=["y"])


def test_a_fixed_mode_of_the_structure_is_named():
    A, B = [[-1, 0, 0], [0, "a", 0], [0, 0, -2]], [[1, 0], [1, 0], [0, 1]]
    plant, C = pr.Plant.from_sympy(A, B, {"a": (1, 2)}, dt=0), [[1, 0, 0], [0, 1, 1]]
    with proved(r"at a = 1.5, .* 1.5 \(mostly x\[1\]\) is a fixed mode.*structure="):
        pr.lqr(plant, 1, 1, measured=C, structure=np.eye(2))
    assert pr.lqr(plant, 1, 1, measured=C).certificate.verdict == "stable"


def test_what_is_proved_of_a_static_gain_is_not_claimed_of_other_controllers():
    mass = pr.Plant.from_sympy([[0, 1], [0, 0]], [0, "b"], {"b": (1, 2)}, dt=0)
    with pytest.raises(pr.ImpossibleError, match=r"no gain on these measurements.*use lqg"):
        pr.lqr(mass, 1, 1, measured=["x[0]"])
    assert pr.lqg(mass, 1, 1, 1, 1, measured=["x[0]"]).certificate.verdict == "stable"

    wide = scalar("a", 1, a=(-1.5, 1.5))
    with proved(r"none serves .*schedule=.*\ba\b"):
        pr.lqr(wide, 1, 1)
    assert pr.lqr(wide, 1, 1, schedule={"a": 1}).certificate.verdict == "stable"
    with pytest.raises(pr.ImpossibleError, match=r"with this schedule.*raise the degree"):
        pr.lqr(scalar("3*a**2", 1, a=(-1, 1)), 1, 1, schedule={"a": 1})


def test_actuators_that_turn_ask_for_a_schedule():
    B = [["cos(t)", "-sin(t)"], ["sin(t)", "cos(t)"]]
    plant = pr.Plant.from_sympy([["a", 0], [0, "a"]], B, {"t": (0, 6), "a": (0.5, 1)}, dt=0)
    assert re.search(r"none serves .*schedule=.*\bt\b", failure(pr.lqr, plant, 1, 1))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("second", [1e-9, 1, 1e9])
def test_units_change_no_proof(unit, second):
    A = [[0, second * unit], [second / unit, 0]]
    with proved("none serves"):
        pr.lqr(pr.Plant.from_sympy(A, [0, "b"], {"b": (-unit, 2 * unit)}, dt=0), 1, 1)
    A = [[second, 0], [second * unit, f"-{second}*z"]]
    with proved(".* is unstabilisable"):
        pr.lqr(pr.Plant.from_sympy(A, [0, unit], {"z": (1, 2)}, dt=0), 1, 1)


def test_lopsided_weights_are_told_what_would_work():
    spring = pr.Plant.from_sympy([[0, 1], [-1, 0]], [0, 1], {}, dt=0)
    assert "solved with R times 1e-60" in failure(pr.lqr, spring, 1e-60, 1, method="nominal")


def test_a_short_period_hides_no_mode():
    A = [[0, 1, 0, 0], [0, -0.2, 2.7, 0], [0, 0, 0, 1], [0, -0.5, "g", 0]]
    cart = pr.Plant.from_sympy(A, [0, 1.8, 0, 4.5], {"g": (30, 32)}, dt=0)
    cart = cart.discretize(1e-7, delay=1e-7)
    design = pr.lqr(cart, [1, 0, 0, 0], 1, method="nominal", certify=False)
    assert np.abs(np.linalg.eigvals(closed(cart, design.K, {"g": 31}))).max() < 1
