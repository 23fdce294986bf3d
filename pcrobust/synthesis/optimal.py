"""The gain with the lowest expected cost, kept stable by the prover's counterexamples."""

import math
import time
from typing import NamedTuple

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import progress
from pcrobust.errors import DesignError, ImpossibleError
from pcrobust.optimize.objective import Clock
from pcrobust.stability.search import Finding, decide, refute
from pcrobust.synthesis import obstacles
from pcrobust.synthesis.cost import Estimate, expectation, is_dear, member_costs
from pcrobust.synthesis.minimiser import Minimiser, StuckError
from pcrobust.synthesis.setting import Setting
from pcrobust.synthesis.starts import further_starts, usual_starts
from pcrobust.synthesis.task import Task

_HESSIANS_IN_MEMORY = 12.0
_FINE, _FINE_IF_DEAR = 2e-6, 1e-3
"""Relative accuracies of the final gain. The cost is accurate to about their squares."""
_MOST_RULES = 5
_UNMOVED = 1e-5
"""A descent that saves less than this share of the cost leaves the rule as good as it was."""
_GOOD_RULE = 1e-3
"""A rule with this relative error loses about its square in cost, so a dear one is not needed."""
_SAME = 2e-3
"""Two starts have met if their members' costs differ by this share, whatever their coordinates."""
_DEAR_START = 2**20
"""States × entries². Above it, the first start that succeeds is the only one."""


class Optimum(NamedTuple):
    """A gain, and what was learnt about it on the way."""

    K: Array
    cost: Estimate | None = None
    finding: Finding | None = None
    """On its stability, if a proof was asked for."""
    margin: Finding | None = None
    """On the task's disk margin, likewise."""
    is_cut_short: bool = False


def optimal_gain(
    task: Task, prove: bool, seconds: float, search_seconds: float = math.inf
) -> Optimum:
    """Descend from several starts on a coarse rule, refine the best, and prove it.

    The proofs may take `seconds` in all, and everything else `search_seconds`.
    """
    _checks.require_memory(
        _HESSIANS_IN_MEMORY * task.free.size**2,
        f"a gain with {task.free.size:,} entries",
        "Use method='nominal', or a smaller controller.",
    )
    with progress("designing", math.inf, bar_format="{desc}: {n} steps, {elapsed}") as bar:
        setting = Setting.of(task, Clock(time.monotonic() + search_seconds, bar.update))
        try:
            return _proved(setting, _best_start(setting), prove, seconds)
        except StuckError as stuck:
            if setting.clock.has_interrupted:
                raise DesignError(
                    "a stabilising controller was not found before the search's time ran out; it "
                    "is not proved that none exists. Raise search_limit"
                ) from None
            raise obstacles.no_gain(task, stuck.points) from None


def _best_start(setting: Setting) -> Minimiser:
    """The lowest minimum on the coarse rule that a search for unstable members does not refute."""
    task, results, visited, failures = setting.task, {}, [], []
    is_dear_start = task.cost.loop.A.shape[0] * task.free.size**2 > _DEAR_START
    for is_usual, starts in [(True, usual_starts), (False, further_starts)]:
        for start in [] if results else starts(setting):
            minimiser = Minimiser(setting, start)
            try:
                if (value := _descend(setting, minimiser, visited, bool(results))) is not None:
                    results[minimiser] = value
            except StuckError as stuck:
                if not failures and not results and not setting.clock.has_interrupted:
                    _raise_if_impossible(task, stuck.points)
                failures.append(stuck)
            if (results and (is_dear_start or not is_usual)) or setting.clock.is_over():
                break
        if results or setting.clock.has_interrupted:
            break
    if not results:
        raise failures[0] if failures else StuckError(task.plant.box.mean)
    return min(results, key=results.__getitem__)


def _raise_if_impossible(task: Task, points: Array) -> None:
    if isinstance(error := obstacles.no_gain(task, points), ImpossibleError):
        raise error from None


def _descend(
    setting: Setting, minimiser: Minimiser, visited: list[Array], may_give_up: bool
) -> float | None:
    """The cost that one start leads to. None if it joins a path that `visited` records."""
    task, nodes = setting.task, setting.coarse_nodes
    known, is_draft = list(visited) if may_give_up else [], True
    while True:
        value = minimiser.minimise(is_draft)
        costs = nodes.shares * nodes.costs(minimiser.K)
        if is_draft and any(np.abs(costs - other).sum() <= _SAME * value for other in known):
            return None
        visited.append(costs)
        # Until a guard is needed a glance will do, since the proof is still to come.
        deadline = setting.clock.deadline if minimiser.is_guarded else time.monotonic()
        finding = refute(task.closed(minimiser.K), task.bound, deadline)
        if finding.verdict == "unstable" and finding.point is not None:
            minimiser.guard(finding.point)
        elif is_draft and minimiser.is_guarded:
            is_draft = False
        else:
            return minimiser.minimise() if is_draft else value


def _settle(setting: Setting, minimiser: Minimiser) -> Estimate | None:
    """Refine the rule and the gain in turn, until the gain stays where it is. Then its cost."""
    task, states = setting.task, setting.task.cost.loop.A.shape[0]
    is_large = is_dear(len(setting.coarse.points), states)
    tolerance, rules = _FINE_IF_DEAR if is_large else _FINE, 0
    value = minimiser.refine(tolerance)
    while not setting.clock.is_over():
        K, is_rough = minimiser.K, minimiser.is_held_back
        found = expectation(
            lambda x, K=K: member_costs(task.cost, K, x), task.plant, states, is_rough
        )
        if not math.isfinite(found.value):
            minimiser.guard(found.rule.points[0])
            minimiser.minimise()
            value = minimiser.refine(tolerance)
            continue
        enough = _GOOD_RULE * value if is_dear(len(found.rule.points), states) else 0
        if abs(value - found.value) <= max(enough, found.error) or rules == _MOST_RULES:
            return Estimate(found.value, found.error)
        before, rules = minimiser.use(found.rule), rules + 1
        value = minimiser.refine(tolerance)
        if abs(saved := before - value) <= _UNMOVED * value and not is_rough:
            return Estimate(found.value - saved, found.error + _GOOD_RULE * abs(saved))
    return None


def _proved(setting: Setting, minimiser: Minimiser, prove: bool, seconds: float) -> Optimum:
    """Feed each counterexample back as a guard, until there is none."""
    task, clock, may_relax = setting.task, setting.clock, prove
    while True:
        cost = _settle(setting, minimiser)
        K, start = setting.balanced(minimiser.K), time.monotonic()
        # A gain that is held close to the edge may be too hard to prove, so keep time for another.
        has_fallback = may_relax and minimiser.is_held_back
        if prove:
            finding = decide(task.closed(K), task.bound, start + seconds / (1 + has_fallback))
            spent = time.monotonic() - start
            seconds, clock.deadline = max(seconds - spent, 0), clock.deadline + spent
        else:
            finding = refute(task.closed(K), task.bound, clock.deadline)
        if finding.verdict == "unstable" and finding.point is not None:
            minimiser.guard(finding.point)
        elif finding.verdict == "unknown" and has_fallback:
            may_relax = False
            minimiser.relax()
        else:
            return Optimum(K, cost, finding if prove else None, None, clock.has_interrupted)
        minimiser.minimise()
