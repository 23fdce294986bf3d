"""Goals as values: their words, and what they refuse."""

import copy
import dataclasses
import math
import pickle

import control
import numpy as np
import pytest
import scipy.signal
import sympy

import pcrobust as pr
from pcrobust.goals import Cost, Gain, Margins, Overshoot, Peak, Poles, Settling

PLANT = pr.Plant.from_transfer("k/(s + 1)", {"k": (1, 2)}, dt=0, inputs=["u"], outputs=["y"])
PI = pr.Controller.from_transfer("1 + 1/s", sign=-1)
WORDS = {
    Gain(["a", "b"], "c", 2): "gain from (a, b) to c below 2",
    Gain("a", "c", "s/40", band=(1, None)): "gain from a to c below 0.025*s, from 1 rad/s on",
    Gain("a", "c", "(s + 1)**2/(s*(s + 3))"): "gain from a to c below (s + 1)**2/(s*(s + 3))",
    Margins(disk=0.5, at="u"): "disk margin of 0.5 (4.43 dB, 28 deg) at u",
    Margins(gain_db=6): "margins of 6 dB (disk 0.6646)",
    Poles(frequency=25): "poles with frequency of at most 25 rad/s",
    Peak("a", "c", 0.1, after=15, shape="impulse"): (
        "|c| below 0.1 from 15 s after an impulse of 1 in a"
    ),
    Overshoot("y", 0.07): "overshoot of y below 7%",
    Settling("y", 2.0000001): "y settled within 2% by 2.0000001 s",
    Cost({"y": 2}, np.eye(1), 3): "quadratic cost below 3",
}


@pytest.mark.parametrize("goal", WORDS, ids=str)
def test_a_goal_is_a_frozen_value_that_prints_in_words(goal):
    assert str(goal) == repr(goal) == WORDS[goal]
    for same in pickle.loads(pickle.dumps(goal)), copy.deepcopy(goal), dataclasses.replace(goal):
        assert same == goal and hash(same) == hash(goal)
    assert [other for other in WORDS if other == goal] == [goal]
    with pytest.raises(dataclasses.FrozenInstanceError):
        goal.below = 1


def test_a_goal_keeps_its_own_copy():
    Q, R, names = {"y": 1.0}, np.ones((1, 1)), ["a", "b"]
    cost, gain = Cost(Q, R, 1), Gain(names, "c", 1)
    Q["y"], R[0, 0], names[0] = 5, 5, "z"
    assert (cost, gain) == (Cost({"y": 1}, [[1]], 1), Gain(("a", "b"), "c", 1))
    with pytest.raises(TypeError):
        cost.Q["y"] = 2


def test_a_limit_may_be_written_in_any_form():
    s = sympy.Symbol("s")
    forms = 2 * s / (s + 4), control.tf([1, 0], [0.5, 2]), scipy.signal.lti([2, 0], [1, 4])
    assert {Gain("u", "y", form) for form in forms} == {Gain("u", "y", "s/(s/2 + 2)")}
    assert Gain("u", "y", "4/2") == Gain("u", "y", np.float32(2)) == Gain("u", "y", 2)
    assert str(Gain("u", "y", "2*pi/s")).endswith(f"{2 * math.pi:.10g}/s")


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Gain("u", "y", 1, band=(2, 2)), "band is empty"),
        (lambda: Gain("u", "y", 1, band=(-1, 2)), "band is empty or negative"),
        (lambda: Gain("u", "y", 1, band=(0, math.nan)), "band is empty"),
        (lambda: Gain("u", "y", 1, band=3), "band must be"),
        (lambda: Gain("u", "y", 1, band=(1, "x", 2)), "band must be"),
        (lambda: Gain("u", "y", 1, band=(1e-300, 10**400)), "band must be finite, and from"),
        (lambda: Gain("u", "y", 10**400), "below must be finite, and from"),
        (lambda: Gain("u", "y", 0), "below must be a positive"),
        (lambda: Gain("u", "y", "-2"), "below must be a positive"),
        (lambda: Gain("u", "y", "s - s"), "must not be zero"),
        (lambda: Gain("u", "y", "s**2 + 4"), "zero at 2 rad/s"),
        (lambda: Gain("u", "y", "z/(z - 0.5)"), "in s, also for a sampled loop"),
        (lambda: Gain("u", "y", "k/s"), "unknown parameter 'k'"),
        (lambda: Gain("u", "y", ["s", "s"]), "no matrix"),
        (lambda: Gain([], "y", 1), "at least one signal"),
        (lambda: Gain(np.eye(2), "y", 1), "source must be a name"),
        (lambda: Margins(), "at least one of"),
        (lambda: Margins(gain_db=-6), "gain_db must be a positive"),
        (lambda: Margins(phase_deg=180), "below 180"),
        (lambda: Poles(), "at least one of"),
        (lambda: Poles(decay=-1), "decay must be a positive"),
        (lambda: Poles(damping=70), "must be below 1"),
        (lambda: Peak("u", "y", math.inf), "must be finite"),
        (lambda: Peak("u", ["y"], 1), "one signal"),
        (lambda: Peak("u", "y", 1, after=-1), "after must be a number of seconds"),
        (lambda: Peak("u", "y", 1, size=0), "size must not be zero"),
        (lambda: Peak("u", "y", 1, shape="ramp"), "unknown shape"),
        (lambda: Overshoot("y", 0), "below must be a positive"),
        (lambda: Settling("y", 1, within=math.nan), "within must be a positive"),
        (lambda: Cost(1, 1, True), "below must be a positive"),
        (lambda: pr.check(PLANT, PI, []), "no goals"),
        (lambda: pr.check(PLANT, PI, ["Overshoot"]), "list of pcrobust.goals"),
        (lambda: pr.check(PLANT, PI, Overshoot("y", 1), tolerance=0), "above 0"),
        (lambda: pr.check(PLANT, PI, Overshoot("u", 1)), "'u' is not measured"),
        (lambda: pr.check(PLANT, PI, Gain("reference[v]", "y", 1)), "'v' is not measured"),
        (lambda: pr.check(PLANT, PI, Peak("u", "Y", 1)), r"the goal '\|Y\| .*Did you mean 'y'"),
        (lambda: pr.check(PLANT, PI, Peak("u", "u", 1, shape="impulse")), "reaches u directly"),
        (
            lambda: pr.check(PLANT.discretize(1), -0.1, Gain("u", "y", 1, band=(4, 5))),
            "band is empty: the Nyquist frequency is 3.14",
        ),
        (lambda: pr.Problem(PLANT), "needs the weights Q and R, or goals"),
        (lambda: pr.Problem(PLANT, goals=[Settling("v", 1)], controller=PI), "not measured"),
    ],
)
def test_bad_input_gets_a_clear_error(make, words):
    with pytest.raises(pr.InputError, match=words):
        make()
