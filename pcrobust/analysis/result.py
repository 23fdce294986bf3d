"""What is known of one goal on one loop."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, get_args

import numpy as np

from pcrobust._display import Readable, at_most, point_text, pole_text
from pcrobust.analysis.certificate import Certificate
from pcrobust.chaos.quadrature import sobol
from pcrobust.formulas.enclosure import Grounds
from pcrobust.goals.goal import Criterion, Goal, Reading
from pcrobust.proving.standing import Standing, lapse_of
from pcrobust.proving.verification import is_proved
from pcrobust.verifier.proofs import AnyProof

CLEARLY = 1 + 1e-9
"""An index in floating point must exceed this, for a goal to be violated."""
NOT_STABLE = "stability is not proved"
_SAMPLES = 1024
_WORK_TO_SAMPLE = 1.0


class ProvedLevel(NamedTuple):
    """A level that no member's index exceeds, by one criterion."""

    level: float
    proof: AnyProof
    standing: Standing

    @classmethod
    def of(cls, criterion: Criterion, level: float, proof: AnyProof) -> "ProvedLevel":
        """For a proof that the verifier has just accepted."""
        recheck = partial(is_proved, criterion.claim(level), proof)
        return cls(level, proof, Standing(criterion.family, recheck))


class GoalRecord(NamedTuple):
    """For each of a goal's criteria: the worst member found, and what is proved."""

    criteria: Sequence[Criterion]
    readings: Sequence[Reading]
    levels: Sequence[ProvedLevel | None]
    reason: str = ""

    @property
    def part(self) -> int:
        """The criterion with the highest index."""
        return int(np.argmax([reading.value for reading in self.readings]))

    @property
    def reading(self) -> Reading:
        return self.readings[self.part]


@dataclass(frozen=True, eq=False, repr=False)
class Result(Readable):
    """One goal's verdict. No member's index exceeds `upper`, and that of `worst` is `lower`."""

    goal: Goal
    _record: GoalRecord
    _certificate: Certificate
    _disagreement: str = ""
    """Where the user's function contradicts its formulas, at the worst member."""

    @property
    def verdict(self) -> str:
        """ "met" if that is proved, "violated" if `worst` shows it, and else "unknown"."""
        if self.upper <= 1:
            return "met"
        return "violated" if self.lower > CLEARLY and not self._disagreement else "unknown"

    @property
    def lower(self) -> float:
        """The index of the member `worst`, in floating point. It is infinite if unstable."""
        return self._record.reading.value

    @property
    def upper(self) -> float:
        """A proved bound on every member's index, or infinity."""
        levels = self._record.levels
        if self._certificate.verdict != "stable" or self._lapse:
            return math.inf
        return max(each.level if each else math.inf for each in levels)

    @property
    def worst(self) -> dict[str, float]:
        """The worst member found: each parameter's value, in the user's units."""
        return self._record.criteria[0].family.box.named(self._record.reading.point)

    @property
    def frequency(self) -> float | None:
        """Where that member's gain or margin is worst, in rad/s."""
        return None if (place := self._place("frequency")) is None else place.real

    @property
    def time(self) -> float | None:
        """When its response is worst, in seconds. Infinity is the steady state."""
        return None if (place := self._place("time")) is None else place.real

    @property
    def pole(self) -> complex | None:
        """Its worst pole, for `Poles`. For a sampled loop that is ln(z)/dt."""
        return self._place("pole")

    def _place(self, kind: str) -> complex | None:
        reading = self._record.reading
        has_one = self._record.criteria[0].place_kind == kind and reading.is_stable
        return reading.place if has_one else None

    @property
    def grounds(self) -> Grounds:
        """What `upper` rests on: "exact", "enclosed" or "measured"."""
        own = [criterion.family.grounds for criterion in self._record.criteria]
        return max([*own, self._certificate.grounds], key=get_args(Grounds).index)

    @property
    def probability(self) -> float:
        """An estimate of the chance that a member meets the goal, from up to 1,024 of them.

        It is no proof, and a rare violation leaves it at 1.
        """
        return self._certificate.coverage * (1.0 if self.verdict == "met" else self._sampled)

    @cached_property
    def _sampled(self) -> float:
        criteria = self._record.criteria
        family, work = criteria[0].family, sum(criterion.work for criterion in criteria)
        count = np.clip(min(_WORK_TO_SAMPLE / work, family.most_points / 2), 32, _SAMPLES)
        x = sobol(family.box, 2 ** int(np.log2(count))).points
        indices = [criterion.indices(criterion.floats.at(x))[0] for criterion in criteria]
        return float(np.mean(np.max(indices, axis=0) <= CLEARLY))

    @property
    def reason(self) -> str:
        """Why the verdict is "unknown". Otherwise it is empty."""
        if self.verdict != "unknown":
            return ""
        own = self._lapse or self._record.reason
        is_stable = self._certificate.verdict == "stable"
        return own if is_stable else lapse_of(self._certificate) or NOT_STABLE

    @property
    def _lapse(self) -> str:
        lapses = (each.standing.lapse for each in self._record.levels if each)
        return self._disagreement or next(filter(None, lapses), "")

    def verify(self) -> bool:
        """Whether `worst` has the index `lower`, and the verifier accepts each proof of `upper`.

        That rests on the report's proof of stability too.
        """
        criteria, readings, levels, _ = self._record
        for criterion, reading, proved in zip(criteria, readings, levels, strict=True):
            if proved and not is_proved(criterion.claim(proved.level), proved.proof):
                return False
            if not _is_attained(criterion, reading):
                return False
        return not self._lapse and self.lower <= self.upper * CLEARLY

    def __str__(self) -> str:
        value, place, _ = in_words(self)
        found = ", ".join(filter(None, [value, place and f"at {place}"]))
        lines = [
            f"{self.verdict}: {self.goal}",
            f"worst found: {found}, for {point_text(self.worst)}",
        ]
        return "\n  ".join(filter(None, [*lines, self.reason]))


def _is_attained(criterion: Criterion, reading: Reading) -> bool:
    """An unstable member is the certificate's to confirm."""
    found = criterion.at(reading.point).value if reading.is_stable else reading.value
    is_same = math.isclose(found, reading.value, rel_tol=1e-7, abs_tol=1e-12)
    return is_same and bool(criterion.family.box.holds(reading.point))


def result_of(goal: Goal, record: GoalRecord, certificate: Certificate) -> Result:
    """An unstable member is every goal's worst. A function that was read is called at the worst."""
    family = record.criteria[0].family
    if certificate.counterexample is not None:
        [x] = family.box.point(certificate.counterexample)
        criteria, unstable = record.criteria, Reading(x, math.inf, math.nan)
        count = len(criteria)
        return Result(goal, GoalRecord(criteria, [unstable] * count, [None] * count), certificate)
    # That a member is unstable counts only once it is confirmed.
    readings = [each if each.is_stable else each._replace(value=0.0) for each in record.readings]
    points = np.array([reading.point for reading in readings])
    disagreement = family.source.confront(family.box, points) if family.source else ""
    return Result(goal, record._replace(readings=readings), certificate, disagreement)


def record_of(result: Result) -> GoalRecord:
    return result._record


def in_words(result: Result) -> tuple[str, str, str]:
    """The worst value in the user's units, its place, and the bounds on the index."""
    record, lower, upper = result._record, result.lower, result.upper
    if not record.reading.is_stable:
        return ("unstable", "", "infinite") if lower else ("not found", "", "")
    # Enough digits to tell the value from the limit.
    digits = int(np.clip(2 - math.log10(abs(lower - 1) or 1.0), 4, 10))
    value = result.goal.in_words(record.reading, record.part, digits)
    place = ""
    if result.frequency is not None:
        place = f"{result.frequency:.4g} rad/s".replace("inf", "infinite")
    elif result.time is not None:
        place = "steady state" if result.time == math.inf else f"{result.time:.4g} s"
    elif result.pole is not None:
        place = "z = 0" if result.pole.real == -math.inf else f"pole {pole_text(result.pole, 4)}"
    index = f"{round(lower, 12) + 0:.{digits}g}".replace("inf", "infinite")
    return value, place, index if upper in (1, math.inf) else f"{index} to {at_most(upper, digits)}"
