"""The design loop with a goal and a parametrisation that it has never seen."""

import logging
import time
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.optimize

import pcrobust as pr
from pcrobust.design.request import request_for
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.descent import Curvature, Evaluation
from pcrobust.proving.finding import Finding
from pcrobust.synthesis.goals.disk_margin import DiskMargin
from pcrobust.synthesis.goals.goal import DesignGoal, WorstMember
from pcrobust.synthesis.optimal import optimal_gain
from pcrobust.synthesis.parametrisation import Parametrisation
from pcrobust.systems.loop import Loop

import cases
from support import scalar


@dataclass(frozen=True, eq=False)
class Kick(DesignGoal):
    """‖BK‖ stays below a limit. B is affine in the one parameter, so its two ends prove that.

    The search sees only `seen`, so that a test can leave the worst member to the proof.
    """

    loop: Loop
    limit: float
    seen: tuple[float, ...] = (0.5, 2)

    def __str__(self):
        return f"a kick below {self.limit}"

    def index(self, members, K):
        return np.linalg.norm(members.B @ K, axis=(1, 2)) / self.limit

    def penalty(self, members, places, level):
        def evaluate(K):
            ratios = self.index(members, K) / level
            slopes = (members.B.mT @ members.B @ K).reshape(len(ratios), -1)
            slopes = slopes * ((ratios > 1) / ratios / (self.limit * level) ** 2)[:, None]
            excess, metric = np.maximum(ratios - 1, 0), 2 * slopes.T @ slopes
            curvature = Curvature(metric, 0 * metric)
            return Evaluation(excess @ excess, 2 * excess @ slopes, lambda: curvature)

        return evaluate

    def worst(self, K, budget, hints, is_thorough):
        x = np.vstack([np.array(self.seen)[:, None], hints])
        indices = self.index(self.loop.at(x), K)
        return WorstMember(x[indices.argmax()], indices.max())

    def prove(self, K, budget):
        worst = self.worst(K, budget, np.array([[0.5], [2]]), True)
        return Finding("proved") if worst.index <= 1 else Finding("refuted", worst.point)


class CriticallyDamped(Parametrisation):
    """K = −[ω², 2ω], tuned through log ω."""

    def gain(self, x):
        return -np.exp([[2 * x[0], x[0]]]) * [1, 2]

    def jacobian(self, x):
        return (self.gain(x) * [2, 1]).T

    def numbers(self, K):
        return np.log(np.abs(K[0, 1:]) / 2)


def task_for(plant):
    return request_for(plant, {"Q": 1, "R": 1}).task


def mass(spring=0):
    return pr.Plant.from_sympy([[0, 1], [spring, 0]], [0, "b"], {"b": (0.5, 2)}, dt=0)


def proofs():
    (budget := Budget(30)).pause()
    return budget


@pytest.mark.parametrize("seen", [(0.5, 1), (0.5, 2)])
def test_a_new_goal_binds_whether_the_search_or_the_proof_finds_its_worst_member(seen):
    task = task_for(scalar("-1", "b", dt=0, b=(0.5, 2)))
    found = optimal_gain(task, [Kick(task.loop, 0.5, seen)], Budget(), proofs())
    assert [finding.verdict for finding in found.findings] == ["proved", "proved"]
    assert -0.25 <= found.K.item() < -0.25 / 1.007


def test_two_goals_bind_at_once():
    task = task_for(mass())
    goals = [Kick(task.loop, 3), DiskMargin(task.disk, 1.1)]
    found = optimal_gain(task, goals, Budget(), proofs())
    assert [finding.verdict for finding in found.findings] == ["proved"] * 3
    assert 3 / 1.01 < 2 * np.linalg.norm(found.K) <= 3
    assert 1.1 <= pr.disk_margin(mass(), found.K).upper < 1.11


def test_a_goal_out_of_reach_is_named_with_its_best_index():
    # Stability needs k > 2, which is a kick of 4.
    task = task_for(scalar("1", "b", dt=0, b=(0.5, 2)))
    with pytest.raises(pr.DesignError, match=r"kick below 2 was not found.*index reached was 2\b"):
        optimal_gain(task, [Kick(task.loop, 2)], Budget())


@pytest.mark.parametrize("spring", [0, 4])
def test_a_nonlinear_parametrisation_reaches_its_own_minimum(spring):
    plant, damped = mass(spring), CriticallyDamped()
    found = optimal_gain(task_for(plant), [], Budget(), proofs(), damped)
    best = scipy.optimize.minimize_scalar(
        lambda x: pr.expected_cost(plant, damped.gain([x]), 1, 1),
        bounds=(1.05, 2) if spring else (-1, 1),
    )
    assert found.findings[0].verdict == "proved"
    assert pytest.approx(damped.gain([best.x]), rel=1e-4) == found.K


def test_a_goal_holds_a_parametrisation_back():
    task = task_for(mass())
    [[kp, kd]] = optimal_gain(task, [Kick(task.loop, 2)], Budget(), None, CriticallyDamped()).K
    assert kd**2 == pytest.approx(-4 * kp)
    assert 1 / 1.007 < np.hypot(kp, kd) <= 1


@pytest.mark.parametrize("rate", [20, 1 / 20])
def test_the_speed_of_the_clock_changes_no_design(rate, monkeypatch):
    def design():
        options = {"margin": 0.9, "schedule": ["k"], "search_limit": 1e4, "certify": False}
        return pr.lqr(cases.two_mass(), 1, 1, **options).controller.at(k=1)[3]

    plain, clock = design(), time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: rate * clock())
    assert np.array_equal(design(), plain)


def test_the_search_logs_its_decisions(caplog):
    with caplog.at_level(logging.DEBUG, "pcrobust.synthesis"):
        pr.lqr(cases.corner(), 1e-4, 1)
    for words in "a new scenario for", "start 0 reaches a cost", "ends as 'proved'":
        assert words in caplog.text
