"""The true verdict for published jobs, and never "met" for a goal that some member misses."""

import math

import numpy as np
import pytest
import scipy.special

import pcrobust as pr
from benchmarks.jobs import JOBS, controller_of, goals_of, plant_of
from pcrobust.goals import Cost, Gain, Margins, Overshoot, Peak, Poles, Settling
from pcrobust.goals.goal import Criterion
from pcrobust.goals.transients import TransientCriterion
from pcrobust.models.arguments import connect
from pcrobust.models.controller import feedback_of
from pcrobust.numerics.budget import Budget
from pcrobust.proving.extremes import THOROUGH
from pcrobust.proving.finding import OUT_OF_TIME, Finding
from pcrobust.proving.measures import CostMeasure
from pcrobust.proving.verification import is_proved

NAMES = {"inputs": ["u"], "outputs": ["y"]}
EVERY_KIND = [
    Gain("reference[y]", "error[y]", "2*s/(s + 0.5)"),
    Gain("reference[y]", "y", "3/s"),
    Gain("u", "y", 1, band=(1, 5)),
    Margins(disk=0.5),
    Poles(decay=0.1),
    Poles(damping=0.5),
    Poles(frequency=20),
    Peak("reference[y]", "u", 2),
    Peak("u", "y", 1, shape="impulse"),
    Overshoot("y", 0.1),
    Settling("y", 8, within=0.05),
    Cost(1, 1, 2),
]


def pid_loop(dt):
    plant = pr.Plant.from_transfer(
        "k/((T*s + 1)*(0.3*s + 1))", {"k": (2, 3), "T": (2, 3)}, dt=0, **NAMES
    )
    pid = pr.Controller.from_transfer("0.8 + 0.4/s + 0.1*s/(0.1*s + 1)", sign=-1)
    return (plant.discretize(dt), pid.discretize(dt)) if dt else (plant, pid)


@pytest.mark.parametrize("name", JOBS)
def test_a_published_job_gets_its_verdicts(name):
    job = JOBS[name]
    report = pr.check(plant_of(job), controller_of(job), goals_of(job), time_limit=300)
    found = [result.lower for result in report.results]
    if "given" in job:
        assert found == pytest.approx(job["given"]["indices"], rel=0.005)
    else:
        assert max(found) == pytest.approx(job["structure"]["best_index"], rel=0.005)
    assert [r.verdict for r in report.results] == ["met" if x < 1 else "violated" for x in found]
    assert report.verdict == ("met" if max(found) < 1 else "violated")


@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize("goal", EVERY_KIND, ids=str)
def test_nothing_is_proved_a_ten_thousandth_inside_the_worst_case(goal, dt):
    """Neither by a search that does not know the worst member, nor by a proof for a true limit."""
    [criterion] = goal.criteria(connect(*pid_loop(dt)))
    worst = criterion.worst(THOROUGH, Budget()).value
    inside, outside = worst * (1 - 1e-4), worst * (1 + 1e-4)
    proof = criterion.prover(outside, worst)(Budget()).proof
    assert is_proved(criterion.claim(outside), proof)
    assert not is_proved(criterion.claim(inside), proof)
    finding = criterion.prover(inside, 0.99 * worst)(Budget())
    assert finding.verdict == "refuted" and criterion.at(finding.point).value > inside


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(
    "goal",
    [Peak("u", "y", 1.2), Peak("u", "y", 1.2, shape="impulse"), Gain("u", "y", "2.4/(s + 2)")],
    ids=str,
)
def test_a_violation_on_a_sliver_of_the_box_is_found(goal, dt):
    G = "(1 + 0.5/(1 + 1e10*(a - 0.61803)**2))/(s + b)"
    plant = pr.Plant.from_transfer(G, {"a": (0, 1), "b": (1, 1.1)}, dt=0, **NAMES)
    [result] = pr.check(plant.discretize(dt) if dt else plant, None, goal, time_limit=300).results
    assert result.verdict == "violated"
    assert result.worst["a"] == pytest.approx(0.61803, abs=2e-5)


def test_a_sampled_cost_that_floating_point_loses_is_no_violation(monkeypatch):
    # Sampled noise has a finite variance, even where it reaches the command directly.
    lost = lambda self, members: np.full(len(members.A), np.inf)  # noqa: E731
    monkeypatch.setattr(CostMeasure, "values", lost)
    report = pr.check(*pid_loop(0.1), [Cost(1, 1, 1e3, V=1)], time_limit=1)
    assert report.results[0].lower == 0


@pytest.fixture
def blind(monkeypatch):
    """Floating point sees no violation, so all rests on the proof."""
    nothing = lambda self, members: (np.zeros(len(members.A)),) * 2  # noqa: E731
    monkeypatch.setattr(TransientCriterion, "of_stable", nothing)


PLANTED = {
    "between two instants": ("1/(s + 1) + k*3e4*s/(s**2 + 600*s + 1e9)", Peak("u", "y", 1.2)),
    "a ripple on the peak": ("1/(s**2 + s + 1) + k*20*s/(s**2 + 0.8*s + 1e4)", Peak("u", "y", 1.2)),
    "late in a slow tail": ("1/(s + 1) + k*1e-5*s/(s + 1e-5)**2", Peak("u", "y", 1.5)),
    "in the steady state": ("1/(s + 1) + k*1e-7/(s + 1e-7)", Peak("u", "y", 2.4999)),
}


@pytest.mark.parametrize("name", PLANTED)
def test_a_violation_in_time_is_found(name):
    G, goal = PLANTED[name]
    plant = pr.Plant.from_transfer(G, {"k": (0, 1.5)}, dt=0, **NAMES)
    [result] = pr.check(plant, None, goal).results
    assert (result.verdict, result.worst) == ("violated", {"k": 1.5})
    assert pr.check(plant, None, Peak("u", "y", 1.01 * result.lower * goal.below)).verdict == "met"


@pytest.mark.parametrize("name", PLANTED)
def test_the_proof_alone_misses_no_violation_in_time(name, blind):
    G, goal = PLANTED[name]
    plant = pr.Plant.from_transfer(G, {"k": (0, 1.5)}, dt=0, **NAMES)
    assert pr.check(plant, None, goal, time_limit=2).verdict == "unknown"


def test_an_unstable_member_violates_every_goal():
    plant, _ = pid_loop(0)
    report = pr.check(plant, pr.Controller.from_transfer("1.4/s", sign=-1), EVERY_KIND)
    member = report.certificate.counterexample
    assert report.verdict == "violated" and report.verify() and "is unstable" in str(report)
    found = {(r.verdict, r.lower, r.upper, str(r.worst)) for r in report.results}
    assert found == {("violated", math.inf, math.inf, str(member))}


def test_a_goal_on_its_limit_is_unknown():
    [result] = pr.check(*pid_loop(0), Peak("reference[y]", "u", 1.8)).results
    assert (result.verdict, result.upper) == (
        "unknown",
        math.inf,
    ) and "on the limit" in result.reason


def test_without_time_a_violation_is_still_found_and_nothing_is_met():
    report = pr.check(*pid_loop(0), [Overshoot("y", 0.01), Overshoot("y", 1)], time_limit=0)
    assert [result.verdict for result in report.results] == ["violated", "unknown"]
    assert report.verify()
    with pytest.warns(pr.AccuracyWarning, match="wider than the tolerance"):
        pr.check(*pid_loop(0), Overshoot("y", 0.01), time_limit=0, tolerance=0.01)


def test_a_hard_goal_does_not_starve_the_others():
    class Endless(TransientCriterion):
        def prover(self, level, found):
            def attempt(budget):
                while not budget.is_over() and budget.work < 100:
                    budget.spend(0.1)
                turns.append(budget.work)
                return Finding("unknown", reason=OUT_OF_TIME if budget.work < 100 else "given up")

            return attempt

    class Hard(Overshoot):
        def criteria(self, loop) -> list[Criterion]:
            return [Endless(super().criteria(loop)[0].family, 10)]

    turns = []
    report = pr.check(*pid_loop(0), [Hard("y", 1), *EVERY_KIND[:4]], time_limit=1000)
    assert [result.verdict for result in report.results] == ["unknown", *["met"] * 4]
    assert report.verdict == "unknown" and turns[0] < 1


def test_a_scheduled_controller_with_a_delay_across_samples():
    plant = pr.Plant.from_sympy(
        [["-1/T"]], ["k/T"], {"k": (1, 4), "T": (1, 1.2)}, dt=0, states=["y"]
    )
    plant = plant.discretize(0.1, delay=(0.03, 0.17))
    design = pr.lqr(
        plant, 1, 1, measured=["y"], integral_action=["y"], schedule=["k"], certify=False
    )
    [result] = pr.check(plant, design.controller, Overshoot("y", 1), tolerance=0.01).results

    A, B = plant.at(**result.worst)
    Ak, Bk, Ck, Dk = design.controller.at(k=result.worst["k"])
    x, state, highest = np.zeros(len(A)), np.zeros(len(Ak)), 0
    for _ in range(500):
        x, state = A @ x + B @ (Ck @ state + Dk @ (x[:1] - 1)), Ak @ state + Bk @ (x[:1] - 1)
        highest = max(highest, x[0] - 1)
    assert result.lower == pytest.approx(highest) and highest < result.upper < 1.01 * highest


def test_samples_give_measured_grounds():
    k = np.linspace(1, 2, 9)
    A, B = -np.exp(k / 4)[:, None, None], np.ones((9, 1, 1))
    plant = pr.Plant.from_samples({"k": k}, A, B, dt=0, states=["y"], inputs=["u"])
    report = pr.check(plant, -1, [Peak("u", "y", 0.45), Gain("u", "y", "1.1/(s + 2)")])
    assert {(result.verdict, result.grounds) for result in report.results} == {("met", "measured")}
    assert "allowance" in str(report)


def test_a_later_value_of_the_function_undoes_a_met_goal():
    narrow_peak = 1.23456789

    def model(k):
        return [[-float(scipy.special.gamma(k)) + 0.8 * (k == narrow_peak)]], [[1]]

    plant = pr.Plant.from_function(model, {"k": (1, 2)}, dt=0, states=["y"], inputs=["u"])
    report = pr.check(plant, -1, Peak("u", "y", 0.6))
    assert (report.verdict, report.results[0].grounds) == ("met", "measured")
    controller = report.controller
    plant.at(k=narrow_peak)
    assert (report.verdict, report.results[0].upper) == ("unknown", math.inf)
    assert "NO LONGER PROVED" in str(report) and not report.verify()
    assert "|y| below" not in str(feedback_of(controller).claims[0])
