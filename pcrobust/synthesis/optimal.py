"""The design loop: the gain with the lowest expected cost that meets every goal.

1. From each start, descend on a coarse quadrature rule until a search finds no member that misses
   a goal (`_meet_goals`). Keep the best.
2. Do the same on finer rules.
3. Prove each goal (`_proved`). A counterexample leads back to 2, and so does a proof that fails for
   lack of room, once for each goal.
"""

import logging
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.errors import DesignError
from pcrobust.numerics.budget import Budget
from pcrobust.proving.finding import Finding
from pcrobust.synthesis import obstacles
from pcrobust.synthesis.constraints import GoalConstraint, Penalty, StuckError
from pcrobust.synthesis.context import SearchContext
from pcrobust.synthesis.goals.goal import DesignGoal
from pcrobust.synthesis.minimiser import Minimiser
from pcrobust.synthesis.parametrisation import FreeEntries, Parametrisation
from pcrobust.synthesis.starts import starts
from pcrobust.synthesis.task import Task

_HESSIANS_IN_MEMORY = 12.0
_EXPENSIVE_START = 2**20
"""States × (entries of the gain)². Above it, the first start that is stabilised is the last."""
_log = logging.getLogger(__name__)


class Optimum(NamedTuple):
    K: Array
    cost: float = math.nan
    """On the last quadrature rule, with no estimate of its error."""
    findings: Sequence[Finding] = ()
    """If proofs were asked for: on the bound on the poles, and then on each further goal."""


class MissedGoalError(DesignError):
    """A goal was not reached from one start. `index` is the best that was."""

    def __init__(self, penalty: Penalty, budget: Budget) -> None:
        advice = "raise search_limit" if budget.was_cut_short else "narrow the parameters"
        super().__init__(
            f"a controller with {penalty.goal} was not found; it is not proved that none exists. "
            f"{penalty.goal.reached(penalty.best)}. Ask for less, or {advice}"
        )
        self.index = penalty.best


def optimal_gain(
    task: Task,
    goals: Sequence[DesignGoal],
    search: Budget,
    proofs: Budget | None = None,
    parametrisation: Parametrisation | None = None,
) -> Optimum:
    """A local minimum that keeps the task's bound on the poles, and meets the further `goals`.

    Without a budget for `proofs` nothing is proved. Its clock must be paused: it runs only during a
    proof, while that of the `search` stands still. By default the numbers are K[task.free].
    """
    _checks.require_memory(
        _HESSIANS_IN_MEMORY * task.free.size**2,
        f"a gain with {task.free.size:,} entries",
        "Use method='nominal', or a smaller controller.",
    )
    context = SearchContext(task, parametrisation or FreeEntries(task.free, task.wiring), search)
    try:
        minimiser = _best_start(context, goals)
        return _proved(minimiser, proofs) if proofs else _refined(minimiser, minimiser.constraints)
    except MissedGoalError as miss:
        raise DesignError(str(miss)) from None
    except StuckError as stuck:
        if search.is_over():
            raise DesignError(
                "a stabilising controller was not found before the search's time ran out; it "
                "is not proved that none exists. Raise search_limit"
            ) from None
        raise obstacles.no_gain(task, stuck.points) from None


def _best_start(context: SearchContext, goals: Sequence[DesignGoal]) -> Minimiser:
    """The lowest minimum on the coarse rule at which a search finds every goal met."""
    task = context.task
    costs: dict[Minimiser, float] = {}
    missed: list[MissedGoalError] = []
    stuck: list[StuckError] = []
    is_expensive = task.states * task.free.size**2 > _EXPENSIVE_START
    for number, start in enumerate(starts(context)):
        if number and ((is_expensive and (costs or missed)) or context.budget.is_over()):
            break
        minimiser = Minimiser(context, goals, start, min(costs.values(), default=math.inf))
        try:
            costs[minimiser] = _meet_goals(minimiser, minimiser.minimise, minimiser.constraints)
            _log.info("start %d reaches a cost of %.9g", number, costs[minimiser])
        except MissedGoalError as error:
            _log.info("start %d fails: %s", number, error)
            missed.append(error)
        except StuckError as error:
            _log.info("start %d is not stabilised", number)
            stuck.append(error)
    if costs:
        return min(costs, key=costs.__getitem__)
    if missed:
        raise min(missed, key=lambda error: error.index)
    raise stuck[0] if stuck else StuckError(task.plant.box.mean)


def _meet_goals(
    minimiser: Minimiser,
    descend: Callable[[], float],
    searched: Sequence[GoalConstraint],
    is_thorough: bool = False,
) -> float:
    """Descend, search for each goal's worst member, and tighten, in turn. Return the cost.

    It ends once every goal is met with room for its proof. If the penalties give up before that, it
    goes back to the last gain that met the goals at all.
    """
    acceptable = None
    for penalty in minimiser.penalties:
        penalty.restart()
    while True:
        cost = descend()
        found = {c: worst for c in searched if (worst := c.worst(minimiser.K, is_thorough))}
        if unstable := [worst.point for worst in found.values() if worst.index == math.inf]:
            minimiser.barrier.add(unstable[0])
            continue
        if all(worst.index <= 1 for worst in found.values()):
            acceptable = minimiser.x, cost
        penalties = [penalty for penalty in minimiser.penalties if penalty in found]
        if not sum(penalty.tighten(found[penalty], minimiser.x, cost) for penalty in penalties):
            break
    if acceptable is None:
        furthest = max(penalties, key=lambda penalty: found[penalty].index)
        raise MissedGoalError(furthest, minimiser.context.budget)
    minimiser.x, cost = acceptable
    return cost


def _refined(minimiser: Minimiser, searched: Sequence[GoalConstraint]) -> Optimum:
    cost = _meet_goals(minimiser, minimiser.refine, searched, is_thorough=True)
    minimiser.rescale()
    return Optimum(minimiser.K, cost)


def _proved(minimiser: Minimiser, proofs: Budget) -> Optimum:
    """Refine and prove in turn. If no gain has all its proofs, the last with the most is kept."""
    search = minimiser.context.budget
    attempts: list[Optimum] = []
    while True:
        # Stability alone needs no search here, since its proof begins with one.
        optimum = _refined(minimiser, minimiser.constraints if minimiser.penalties else [])
        findings = [Finding("unknown")] * len(minimiser.constraints)
        for i, constraint in enumerate(minimiser.constraints):
            # Half is kept for the other goals, or for a second try with more room.
            is_last = constraint is minimiser.constraints[-1] and not constraint.can_relax
            search.pause()
            proofs.resume()
            finding = constraint.goal.prove(optimum.K, proofs if is_last else proofs.share(1 / 2))
            proofs.pause()
            search.resume()
            _log.info("the proof of %s ends as %r", constraint.goal, finding.verdict)
            findings[i] = finding
            if finding.point is not None and constraint.add(finding.point):
                break
            has_time = not (search.was_cut_short or proofs.is_over())
            if finding.verdict != "proved" and constraint.can_relax and has_time:
                attempts.append(optimum._replace(findings=findings))
                constraint.relax()
                break
        else:
            attempts.append(optimum._replace(findings=findings))
            return max(attempts[::-1], key=lambda a: sum(f.verdict == "proved" for f in a.findings))
