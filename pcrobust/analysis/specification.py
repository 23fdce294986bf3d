"""Decide every goal of a specification, within one time limit.

Violations are sought first, since they are cheap. Then the proofs take turns, which grow, so that a
hard goal cannot starve an easy one. Bounds are tightened last.
"""

import copy
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from pcrobust._checks import Array
from pcrobust._display import NO_COUNT, outwards, progress
from pcrobust.analysis.certificate import Certificate, certificate_of
from pcrobust.analysis.result import CLEARLY, NOT_STABLE, GoalRecord, ProvedLevel, Result, result_of
from pcrobust.errors import AccuracyWarning, warn
from pcrobust.goals.goal import Criterion, Goal, criteria_of
from pcrobust.models.arguments import Connection
from pcrobust.models.plant import Plant
from pcrobust.numerics.budget import Budget
from pcrobust.proving import bounds
from pcrobust.proving.counterexample import confirmed_pole, unstable_suspect
from pcrobust.proving.extremes import THOROUGH
from pcrobust.proving.finding import OUT_OF_TIME, TOO_NEAR, Attempt, Finding
from pcrobust.proving.search import Search
from pcrobust.proving.standing import Standing
from pcrobust.proving.verification import is_proved
from pcrobust.systems.coordinates import for_floats
from pcrobust.verifier.claims import Stable

_log = logging.getLogger(__name__)
_ON_THE_LIMIT = "the worst member found is on the limit, where no proof has any room"
_TOO_FINE = "the limit leaves too little room for the rounding and the remainders of a proof"
_TOO_WIDE = "the limit leaves too little room for the allowance of the fit"


@dataclass(frozen=True)
class SpecificationSettings:
    """Work is in the units of `Budget`. A *gap* is by how much a level exceeds the worst index."""

    share_for_violations: float = 0.5
    first_turn: float = 0.5
    growth: float = 3.0
    """Of the turns, from one round to the next."""
    most_rounds: int = 60
    widening: float = 8.0
    """Of the gap, after each failure."""
    widest: float = 0.5


SETTINGS = SpecificationSettings()


class _Question(Protocol):
    @property
    def is_open(self) -> bool: ...

    def take_turn(self, budget: Budget) -> None: ...


class _Stability:
    """Whether every member is stable, on which all the goals rest."""

    def __init__(self, loop: Connection) -> None:
        self._closed = loop.closed()
        self._search = Search(self._closed, self._closed.time.edge)
        self._standing: Standing | None = None
        self.finding = Finding("unknown", reason=OUT_OF_TIME)

    @property
    def is_open(self) -> bool:
        if self._standing and self._standing.is_widened:
            self.finding, self._standing = Finding("unknown", reason=OUT_OF_TIME), None
        return self.finding.reason.startswith(OUT_OF_TIME)

    @property
    def is_lost(self) -> bool:
        return not self.is_open and self.finding.verdict != "proved"

    def look(self, budget: Budget) -> None:
        edge = self._closed.time.edge
        if (x := unstable_suspect(for_floats(self._closed), edge, budget)) is not None:
            self.suspect(x)

    def suspect(self, x: Array) -> None:
        if (pole := confirmed_pole(self._closed, self._closed.time.edge, x)) is not None:
            self.finding, self._standing = Finding("refuted", x, pole=pole), None

    def take_turn(self, budget: Budget) -> None:
        self.finding = self._search.decide(budget)
        if proof := self.finding.proof:
            claim = Stable(self._closed.system, self._closed.time.edge)
            self._standing = Standing(self._closed, partial(is_proved, claim, proof))


class _Trial:
    """One goal's worst members and proofs so far. Without a `tolerance`, it seeks the verdict."""

    def __init__(self, criteria: Sequence[Criterion], stability: _Stability) -> None:
        self.tolerance: float | None = None
        self._criteria, self._stability = criteria, stability
        # What a search keeps on a criterion ends with this copy.
        self._searched = list(map(copy.copy, criteria))
        self._readings = [criterion.at(criterion.family.box.mean[0]) for criterion in criteria]
        self._levels: list[ProvedLevel | None] = [None] * len(criteria)
        self._attempts: dict[tuple[int, float], Attempt] = {}
        self._failed: dict[float, str] = {}

    @property
    def record(self) -> GoalRecord:
        reason = next(iter(self._failed.values()), OUT_OF_TIME)
        reason = _ON_THE_LIMIT if 1 / CLEARLY <= self._lower <= CLEARLY else reason
        return GoalRecord(self._criteria, self._readings, self._levels, reason)

    @property
    def _lower(self) -> float:
        return max(each.value if each.is_stable else 0.0 for each in self._readings)

    def _uppers(self) -> list[float]:
        self._levels = [None if not x or x.standing.is_widened else x for x in self._levels]
        return [each.level if each else math.inf for each in self._levels]

    def _wanted(self) -> list[float]:
        """The levels that are worth a proof, from the lowest."""
        lower, upper = self._lower, max(self._uppers())
        levels = [1.0] * (lower < 1 / CLEARLY)
        if self.tolerance:
            gaps = [bounds.SETTINGS.of_tolerance * self.tolerance]
            while gaps[-1] * SETTINGS.widening < SETTINGS.widest:
                gaps.append(gaps[-1] * SETTINGS.widening)
            levels = [] if self._is_tight else [lower + gap * self._unit for gap in gaps]
        least = max(lower, *(criterion.least for criterion in self._criteria))
        return [level for level in levels if least < level < upper and level not in self._failed]

    @property
    def _unit(self) -> float:
        """Of a gap."""
        return self._lower if self._lower > self._criteria[0].negligible else 1.0

    @property
    def _is_tight(self) -> bool:
        return max(self._uppers()) <= self._lower + (self.tolerance or 0) * self._unit

    @property
    def is_open(self) -> bool:
        return not self._stability.is_lost and bool(self._wanted())

    @property
    def shortfall(self) -> str:
        """Why the bounds are not within the tolerance, if they are not."""
        if not self.tolerance or self._is_tight:
            return ""
        if self._stability.is_lost:
            return NOT_STABLE
        return OUT_OF_TIME if self._wanted() else next(reversed(self._failed.values()), _TOO_FINE)

    def look(self, part: int, budget: Budget, hint: Array | None = None) -> None:
        """Search for a worse member by one criterion."""
        effort = THOROUGH if hint is None else THOROUGH._replace(climbs=1)
        found = self._criteria[part].worst(effort, budget, None if hint is None else hint[None])
        if not found.is_stable:
            self._stability.suspect(found.point)
        known = self._readings[part]
        is_worse = found.value > known.value + 1e-12 * abs(known.value) or not known.is_stable
        if found.is_stable and is_worse:
            self._readings[part] = found

    def take_turn(self, budget: Budget) -> None:
        """If the lowest level is slow to prove, half of the turn goes to a higher one."""
        lowest, *higher = self._wanted()
        if higher and any(level == lowest for _, level in self._attempts):
            self._try(higher[-1], budget.share(1 / 2))
        if lowest in self._wanted():
            self._try(lowest, budget)

    def _try(self, level: float, budget: Budget) -> None:
        for part, criterion in enumerate(self._searched):
            if self._uppers()[part] <= level:
                continue
            if (part, level) not in self._attempts:
                self._attempts[part, level] = criterion.prover(level, self._readings[part].value)
            finding = self._attempts[part, level](budget)
            _log.info("the level %.6g is %s %s", level, finding.verdict, finding.reason)
            if finding.proof:
                self._levels[part] = ProvedLevel.of(criterion, level, finding.proof)
                del self._attempts[part, level]
            elif finding.reason.startswith(OUT_OF_TIME):
                return
            else:
                if finding.point is not None:
                    self.look(part, budget.within(math.inf), finding.point)
                is_near = not finding.reason or finding.reason.endswith(TOO_NEAR)
                near = _TOO_WIDE if criterion.family.grounds == "measured" else _TOO_FINE
                self._failed[level] = near if is_near else finding.reason
                return


def judge(
    plant: Plant, loop: Connection, goals: Sequence[Goal], tolerance: float | None, budget: Budget
) -> tuple[Certificate, tuple[Result, ...]]:
    """The verdict on stability, and the result of each goal."""
    criteria = [criteria_of(goal, loop) for goal in goals]
    stability = _Stability(loop)
    trials = [_Trial(each, stability) for each in criteria]
    share = SETTINGS.share_for_violations / (1 + sum(map(len, criteria)))
    stability.look(budget.share(share))
    for trial, own in zip(trials, criteria, strict=True):
        for part in range(len(own)):
            if not stability.is_lost:
                trial.look(part, budget.share(share))
    _in_turns("checking the goals", [stability, *trials], budget)
    if tolerance:
        for trial in trials:
            trial.tolerance = tolerance
        _in_turns("tightening the bounds", [stability, *trials], budget)

    certificate = certificate_of(plant, loop.given, None, stability.finding, is_fresh=True)
    results = [
        result_of(goal, t.record, certificate) for goal, t in zip(goals, trials, strict=True)
    ]
    for result, trial in zip(results, trials, strict=True):
        if result.lower < math.inf and (shortfall := trial.shortfall):
            lower, upper = outwards(result.lower, result.upper)
            warn(
                f"the index of '{result.goal}' lies between {lower} and {upper}, which is wider "
                f"than the tolerance of {tolerance:g}: {shortfall}",
                AccuracyWarning,
            )
    return certificate, tuple(results)


def _in_turns(description: str, questions: Sequence[_Question], budget: Budget) -> None:
    """No turn takes more than an equal share of the work that is left."""
    turn = SETTINGS.first_turn
    with progress(description, len(questions), bar_format=NO_COUNT, miniters=0) as bar:
        for _ in range(SETTINGS.most_rounds):
            for question in questions:
                count = sum(each.is_open for each in questions)
                bar.update(max(len(questions) - count - bar.n, 0))
                if not count or budget.is_over():
                    return
                if question.is_open:
                    part = budget.share(1 / count).at_most(turn)
                    question.take_turn(budget if count == 1 else part)
            turn *= SETTINGS.growth
