"""No result depends on the clock, as long as no limit is reached."""

import logging
import time

import numpy as np
import pytest

import pcrobust as pr
from pcrobust.numerics.budget import Budget

LONG = {"time_limit": 1e4}


def chain(pause):
    problem = pr.plants.load("spring-chain", masses=9, groups=3)
    return pr.lqr(problem.plant, problem.Q, problem.R, **LONG)


def unread(pause):
    def model(k):
        pause()
        return [[1, 0.1], [-0.1 * abs(k - 0.3), 1.02]], [0, 0.1]

    return pr.Plant.from_function(model, {"k": (0, 2)}, dt=0.1, trace=False)


def springs():
    problem = pr.plants.load("two-mass-spring")
    return problem.plant, pr.lqr(problem.plant, 1, 1, certify=False).K


CALLS = {
    "two searches in turns": chain,
    "an unread function": lambda pause: pr.lqr(unread(pause), 1, 1, **LONG),
    "a margin": lambda _: pr.lqr(springs()[0], 1, 1, margin=0.6, **LONG),
    "a worst gain": lambda _: pr.worst_gain(*springs(), **LONG),
    "a stability margin": lambda _: pr.stability_margin(*springs(), tolerance=0.01, **LONG),
    "motion": lambda _: pr.certify(*springs(), rates={"k": 0.1}, **LONG),
}


def warp(patch, reading):
    for name in "monotonic", "perf_counter", "process_time", "thread_time":
        clock = getattr(time, name)
        patch.setattr(time, name, lambda clock=clock: reading(clock()))


def outcome(name, pause=lambda: None):
    result = CALLS[name](pause)
    return str(result), np.asarray(getattr(result, "K", 0)).tolist()


@pytest.mark.filterwarnings("ignore::pcrobust.AccuracyWarning")
@pytest.mark.parametrize("name", CALLS)
def test_the_speed_of_the_clocks_changes_nothing(name):
    expected = outcome(name)
    for factor in 20, 1 / 20:
        with pytest.MonkeyPatch.context() as patch:
            warp(patch, lambda seconds, factor=factor: factor * seconds)
            assert outcome(name) == expected


@pytest.mark.filterwarnings("ignore::pcrobust.AccuracyWarning")
def test_nor_does_a_pause_in_the_model(monkeypatch):
    """Each call moves the clocks on by 20 ms."""
    expected, pauses = outcome("an unread function"), []
    warp(monkeypatch, lambda seconds: seconds + 0.02 * len(pauses))
    assert outcome("an unread function", lambda: pauses.append(1)) == expected


def test_a_slow_model_that_uses_up_the_time_is_pointed_to_the_cap(monkeypatch):
    pauses = []
    plant = unread(lambda: pauses.append(1))
    warp(monkeypatch, lambda seconds: seconds + 0.1 * len(pauses))
    certificate = pr.certify(plant, [[-1, -2]])
    assert certificate.verdict == "unknown"
    assert "max_evaluations" in certificate.reason


def test_work_that_is_overestimated_does_not_end_a_search_while_time_is_left(monkeypatch):
    monkeypatch.setattr(
        Budget, "share", lambda self, fraction: self if fraction >= 1 else self.at_most(0)
    )
    plant = pr.Plant.from_sympy([["0.5 + 0.4*z"]], [1], {"z": (-1, 1)}, dt=1)
    assert 10 <= pr.worst_gain(plant).upper <= 10.01
    assert pr.stability_margin(plant).lower == pytest.approx(1.25, abs=2e-4)


def test_the_searches_log_what_they_decide(caplog):
    with caplog.at_level(logging.DEBUG, "pcrobust"):
        pr.certify(*springs())
    for words in "boxes pass", "the verifier accepts a Proof of Stable", "proved, by a Proof":
        assert words in caplog.text
