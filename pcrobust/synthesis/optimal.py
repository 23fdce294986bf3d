"""The gain with the lowest expected cost, kept stable by the prover's counterexamples."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import progress
from pcrobust.errors import DesignError, ImpossibleError
from pcrobust.numerics.objective import Clock
from pcrobust.proving.bounds import prove_margin
from pcrobust.proving.search import Finding, decide, refute
from pcrobust.synthesis import obstacles
from pcrobust.synthesis.cost import Estimate
from pcrobust.synthesis.margin import MarginError, MarginMinimiser
from pcrobust.synthesis.minimiser import Minimiser, StuckError
from pcrobust.synthesis.refinement import settle
from pcrobust.synthesis.setting import Setting
from pcrobust.synthesis.starts import further_starts, usual_starts
from pcrobust.synthesis.task import Task

_HESSIANS_IN_MEMORY = 12.0
_GLANCE = 0.2
"""Without a proof, the search for unstable members may add this share to a large design's time."""
_SAME = 2e-3
"""Two starts have met if their members' costs differ by this share, whatever their coordinates."""
_HOPELESS = 1.03
"""A draft is a little dearer than its minimum, and more guards can only add to that."""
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
            minimiser, allowance = _best_start(setting), _Allowance(seconds, setting.clock)
            if prove and task.margin and isinstance(minimiser, MarginMinimiser):
                return _with_proved_margin(minimiser, task.margin, allowance)
            return _stable(minimiser, allowance if prove else None)
        except MarginError as miss:
            raise DesignError(str(miss)) from None
        except StuckError as stuck:
            if setting.clock.has_interrupted:
                raise DesignError(
                    "a stabilising controller was not found before the search's time ran out; it "
                    "is not proved that none exists. Raise search_limit"
                ) from None
            raise obstacles.no_gain(task, stuck.points) from None


def _best_start(setting: Setting) -> Minimiser:
    """The lowest minimum on the coarse rule that a search for unstable members does not refute."""
    task, clock = setting.task, setting.clock
    results: dict[Minimiser, float] = {}
    visited: list[Array] = []
    stuck: list[StuckError] = []
    missed: list[MarginError] = []
    is_dear_start = task.cost.loop.A.shape[0] * task.free.size**2 > _DEAR_START
    further = takewhile(lambda _: not (results or missed), further_starts(setting))
    for starts in usual_starts(setting), further:
        for start in starts:
            minimiser = (MarginMinimiser if task.margin else Minimiser)(setting, start)
            best = min(results.values(), default=math.inf)
            known = list(visited) if results or missed else []
            try:
                if (value := _descend(minimiser, best, known, visited)) is not None:
                    results[minimiser] = value
            except MarginError as error:
                missed.append(error)
            except StuckError as error:
                if not (stuck or results or missed or clock.has_interrupted):
                    _raise_if_impossible(task, error.points)
                stuck.append(error)
            if (is_dear_start and (results or missed)) or clock.is_over():
                break
        if results:
            return min(results, key=results.__getitem__)
        if missed:
            raise max(missed, key=lambda error: error.reached)
        if clock.has_interrupted:
            break
    raise stuck[0] if stuck else StuckError(task.plant.box.mean)


def _raise_if_impossible(task: Task, points: Array) -> None:
    if isinstance(error := obstacles.no_gain(task, points), ImpossibleError):
        raise error from None


def _descend(
    minimiser: Minimiser, best: float, known: list[Array], visited: list[Array]
) -> float | None:
    """The cost that one start leads to. None if it cannot beat the `best`, or if it joins a `known`
    path. Its own path is added to `visited`, as the costs of the coarse nodes."""
    setting = minimiser.setting
    task, nodes, is_draft = setting.task, setting.coarse_nodes, True
    while True:
        value = minimiser.minimise(is_draft)
        costs = nodes.shares * nodes.costs(minimiser.K)
        has_joined = any(np.abs(costs - other).sum() <= _SAME * value for other in known)
        if has_joined or value > _HOPELESS * best:
            return None
        visited.append(costs)
        # Until a guard is needed a glance will do, since the proof is still to come.
        deadline = setting.clock.deadline if minimiser.is_guarded else time.monotonic()
        finding = refute(task.closed(minimiser.K), task.bound, deadline)
        if finding.point is not None:
            minimiser.guard(finding.point)
        elif is_draft and minimiser.is_guarded:
            is_draft = False
        elif isinstance(minimiser, MarginMinimiser):
            return minimiser.demand()
        else:
            return minimiser.minimise() if is_draft else value


@dataclass
class _Allowance:
    """The seconds that are left for proofs. The search's clock stands still during one."""

    seconds: float
    clock: Clock

    def spend(self, proof: Callable[[float], Finding], keep_half: bool) -> Finding:
        start = time.monotonic()
        finding = proof(start + self.seconds / (2 if keep_half else 1))
        spent = time.monotonic() - start
        self.seconds = max(self.seconds - spent, 0)
        self.clock.deadline += spent
        return finding


def _stable(minimiser: Minimiser, allowance: _Allowance | None) -> Optimum:
    """Feed each unstable member back as a guard until there is none; with an allowance, proved."""
    setting, may_relax = minimiser.setting, allowance is not None
    task, clock = setting.task, setting.clock
    while True:
        cost, K = settle(minimiser), setting.balanced(minimiser.K)
        # A gain that is held close to the edge may be too hard to prove, so keep time for another.
        has_fallback = may_relax and minimiser.is_held_back
        if allowance:
            proof = partial(decide, task.closed(K), task.bound)
            finding = allowance.spend(proof, keep_half=has_fallback or bool(task.margin))
        else:
            now, is_safe = time.monotonic(), setting.is_large and not minimiser.is_guarded
            glance = now + _GLANCE * (now - clock.start) if is_safe else math.inf
            finding = refute(task.closed(K), task.bound, min(glance, clock.deadline))
        if finding.point is not None:
            minimiser.guard(finding.point)
        elif finding.verdict == "unknown" and has_fallback:
            may_relax = False
            minimiser.relax()
        else:
            return Optimum(K, cost, finding if allowance else None, None, clock.has_interrupted)
        minimiser.minimise()


def _with_proved_margin(
    minimiser: MarginMinimiser, margin: float, allowance: _Allowance
) -> Optimum:
    """Feed each member that lacks the margin back, and once give the prover more room."""
    task, unproved = minimiser.setting.task, None
    while True:
        optimum = _stable(minimiser, allowance)
        proof = partial(prove_margin, task.disk.closed(optimum.K), margin)
        finding = allowance.spend(proof, keep_half=unproved is None)
        if finding.verdict == "stable":
            return optimum._replace(margin=finding)
        if finding.point is not None and minimiser.watch(finding.point):
            continue
        if unproved:
            return unproved
        unproved = optimum._replace(margin=finding)
        if not allowance.seconds or optimum.is_cut_short:
            return unproved
        minimiser.widen()
