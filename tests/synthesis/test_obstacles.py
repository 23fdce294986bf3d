import numpy as np
import pytest

import pcrobust as pr

import cases
from support import scalar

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
