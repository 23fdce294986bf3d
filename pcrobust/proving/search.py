"""The main loop: guess a proof or find a counterexample, and have the verifier check it.

    certify                                                analysis/certificate.py
      decide
        guess
          look for a counterexample                        counterexample.py
          for a gain, each axis by itself if they part   axes.py
          three searches, in turns:
            Lyapunov matrices, by branch and bound         lyapunov/search.py
            the transfer function, by branch and bound     frequency.py
            multipliers on bands of frequency              bands/search.py
        verify the guess; if it is refused, guess again or give up

The claim is that every member's poles are within a bound. With a `Measure`, it is that every member
is stable and has a gain or a cost within a limit.
"""

import logging
import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcrobust._display import NO_COUNT, progress
from pcrobust.formulas.enclosure import ENCLOSER
from pcrobust.numerics.budget import Budget
from pcrobust.proving import cases
from pcrobust.proving.axes import separate
from pcrobust.proving.bands.search import BandSearch
from pcrobust.proving.counterexample import Refuter, is_black_box
from pcrobust.proving.finding import OUT_OF_TIME, TOO_NEAR, TOO_ROUGH, Finding
from pcrobust.proving.frequency import Expansions, FrequencySearch, is_within_reach
from pcrobust.proving.lyapunov.enclosures import Enclosures
from pcrobust.proving.lyapunov.search import LyapunovSearch
from pcrobust.proving.measures import GainMeasure, Measure
from pcrobust.proving.supply import Supply
from pcrobust.proving.verification import is_proved, is_proved_on_pieces, verification_work
from pcrobust.systems.coordinates import for_floats
from pcrobust.systems.family import Family
from pcrobust.verifier import axes
from pcrobust.verifier.check import boxes_of
from pcrobust.verifier.claims import Stable
from pcrobust.verifier.frequency import AxisTest
from pcrobust.verifier.proofs import (
    Axes,
    AxisProof,
    BandPiece,
    CaseProof,
    FrequencyPiece,
    Proof,
    Switch,
)

_log = logging.getLogger(__name__)
_SLOW_MODEL = ". If the model is slow, cap its calls with max_evaluations="


@dataclass(frozen=True)
class SearchSettings:
    """Work is in the units of `Budget`."""

    most_guesses: int = 4
    """The verifier may refuse so many before the verdict is "unknown"."""
    small_loop: int = 16
    """A loop with up to so many states is small. Lyapunov matrices settle most of those."""
    head_start: float = 1.0
    """On a small loop, Lyapunov matrices get this much work before multipliers begin."""
    turn_if_small: float = 3.0
    """On a small loop, they then get this much for each unit of work that multipliers take."""
    turn_if_large: float = 0.25
    """On a large loop, they get this much for each unit."""
    turn_after_a_miss: float = 1.0
    """On a large loop, they get this much once multipliers have failed on the whole box."""
    head_start_for_poles: float = 0.3
    """For stability, Lyapunov matrices get this much before the transfer function is tried."""
    head_start_for_a_gain: float = 2.0
    """For a gain, the transfer function gets this much before Lyapunov matrices begin."""
    turn_beside_frequency: float = 0.5
    """They then get this much for each unit of work that the transfer function takes."""
    work_on_a_part: float = 0.25
    """This much is spent on verifying the pieces of a proof that was not finished."""


SETTINGS = SearchSettings()


def decide(family: Family, bound: float, budget: Budget) -> Finding:
    """Prove that every member's poles are within the bound, or find a member whose are not."""
    return Search(family, bound).decide(budget)


def decide_limit(measure: Measure, budget: Budget) -> Finding:
    """Prove that every member is stable and within the measure's limit, or find one that is not."""
    return Search(measure.family, measure.family.time.edge).decide(budget, measure)


class Search:
    """Decisions on one family, which share its enclosures. `cut_at` parts its box into cases."""

    def __init__(
        self, family: Family, bound: float, cut_at: cases.Cutter = cases.middle_jump
    ) -> None:
        self._cut_at = cut_at
        self.family = family
        self.bound = bound
        self._enclosures: Enclosures | None = None
        self._expansions: dict[bool, Expansions] = {}
        self._begun: dict[Supply | None, LyapunovSearch] = {}
        """Asked about the same supply object again, a branch and bound goes on where it was."""
        self._begun_in_frequency: dict[Supply | None, FrequencySearch] = {}

    def decide(self, budget: Budget, measure: Measure | None = None) -> Finding:
        """A measure's claim is about plain stability, so with one the bound must be the edge."""
        assert measure is None or self.bound == self.family.time.edge
        claim = measure.claim() if measure else Stable(self.family.system, self.bound)
        rivals: set[type] = {FrequencyPiece, Axes if measure else BandPiece}
        for _ in range(SETTINGS.most_guesses):
            finding = self.guess(budget, measure, rivals)
            if finding.verdict != "guessed":
                _log.info("%s %s", finding.verdict, finding.reason)
                if finding.reason == OUT_OF_TIME and is_black_box(self.family) and not measure:
                    finding = finding._replace(reason=OUT_OF_TIME + _SLOW_MODEL)
                proved = 0.0 if measure else self._proved_part(finding)
                return finding._replace(proved=proved, guess=None)
            if is_proved(claim, finding.guess):
                _log.info("proved, by a %s", type(finding.guess).__name__)
                return Finding("proved", proof=finding.guess, proved=1.0)
            used = set(map(type, finding.guess.pieces if finding.guess else ()))
            if used := rivals & ({Axes} if isinstance(finding.guess, AxisProof) else used):
                _log.info("the guess is refused; going on without its search")
                rivals -= used
            elif is_black_box(self.family):
                _log.info("the guess is refused; a new value may have widened an allowance")
                self._forget()
            else:
                break
        _log.info("unknown, since the verifier refuses the guess")
        cause = TOO_NEAR if self.family.grounds == "exact" else TOO_ROUGH
        return Finding("unknown", reason=f"the verifier refused the proof. Most likely {cause}")

    def guess(
        self, budget: Budget, supply: Supply | None = None, rivals: Collection[type] = ()
    ) -> Finding:
        """A counterexample, or pieces that pass in floating point, or why there is neither.

        `rivals` are the kinds of piece that are sought beside Lyapunov matrices, and `Axes`.
        """
        if self._cases:
            return self._by_cases(*self._cases, budget, supply, rivals)
        refuter = Refuter(self.family, self.bound, supply, for_floats(self.family))
        # A proof would make a thorough search needless, except on a black box.
        x, excess = refuter.worst(budget, is_thorough=bool(supply) or is_black_box(self.family))
        is_suspect = refuter.is_suspect(x, excess)
        if is_suspect and (refuted := refuter.confirmed(x)):
            return refuted
        gain = supply if isinstance(supply, GainMeasure) and Axes in rivals else None
        if gain and (finding := self._by_axes(gain, refuter, budget, {*rivals} - {Axes})):
            return finding
        if supply not in self._begun:
            self._enclosures = self._enclosures or Enclosures(self.family)
            self._begun[supply] = LyapunovSearch(self._enclosures, refuter)
        lyapunov = self._begun[supply]
        given_up = lyapunov.unless_stable_at(x, excess, budget) if is_suspect else None
        frequency = self._in_frequency(supply) if FrequencyPiece in rivals else None
        bands = BandSearch(self.family, self.bound, budget) if BandPiece in rivals else None
        finding = self._in_turns(lyapunov, given_up, frequency, None if given_up else bands, budget)
        if finding.verdict == "unknown" and is_black_box(self.family):
            # Fitting box by box has called the function at new points.
            x, excess = refuter.worst_observed()
            return (excess >= 0 and refuter.confirmed(x)) or finding
        return finding

    def _by_axes(
        self, gain: GainMeasure, refuter: Refuter, budget: Budget, rivals: Collection[type]
    ) -> Finding | None:
        """Guess each axis by itself. None if the loop has only one, or if that settles nothing."""
        if (found := separate(self.family, math.sqrt(gain.level))) is None:
            return None
        level, guesses = axes.SHRINKING * gain.limit**2, []
        for part in map(Family.of, axes.parts(self.family.system, found, level, ENCLOSER)):
            _log.info("by axes, on one of %d states", len(part.states))
            own = GainMeasure.of(part).at_most(axes.SHRINKING * gain.limit)
            finding = Search(part, self.bound).guess(budget, own, rivals)
            if finding.verdict != "guessed" or finding.guess is None:
                x = finding.point
                is_worse = x is not None and refuter.excess(self.family.at(x[None]))[0] >= 0
                return Finding("refuted", x) if is_worse else None
            guesses.append(finding.guess)
        return Finding("guessed", guess=AxisProof(found, tuple(guesses)))

    def _in_frequency(self, supply: Supply | None) -> FrequencySearch | None:
        """The search for stability or for a gain. A cost has none."""
        is_gain = isinstance(supply, GainMeasure)
        if (supply and not is_gain) or not is_within_reach(self.family):
            return None
        if is_gain not in self._expansions:
            self._expansions[is_gain] = Expansions(self.family, self.bound, has_ports=is_gain)
        if supply not in self._begun_in_frequency:
            test = AxisTest(math.sqrt(supply.level) if supply else 1.0)
            self._begun_in_frequency[supply] = FrequencySearch(self._expansions[is_gain], test)
        return self._begun_in_frequency[supply]

    def _in_turns(
        self,
        lyapunov: LyapunovSearch,
        given_up: Finding | None,
        frequency: FrequencySearch | None,
        bands: BandSearch | None,
        budget: Budget,
    ) -> Finding:
        """Step the searches by turns of counted work, since no rule tells which will end first.

        It ends when one fills the box or finds a counterexample, or when all have given up. On a
        small loop multipliers stop with Lyapunov matrices, which are the sharper.
        """
        is_small = len(self.family.states) <= SETTINGS.small_loop
        start, frequency_start = lyapunov.work, frequency.work if frequency else 0.0
        with progress("proving stability", 1.0, bar_format=NO_COUNT, miniters=0) as bar:
            while not (bands and bands.is_complete):
                searches = (each for each in (lyapunov, frequency, bands) if each)
                bar.update(max(0.0, *(each.progress - bar.n for each in searches)))
                had = math.inf if given_up or lyapunov.is_oversized else lyapunov.work - start
                is_bands_turn = bands and bands.is_running and had >= _turn(is_small, bands)
                # Multipliers end at once or take long, so they get a head start too.
                is_early = bands and bands.work < SETTINGS.head_start_for_poles
                is_due = frequency and had >= _turn_beside(frequency, frequency_start, lyapunov)
                if frequency and is_due and not (is_bands_turn and is_early):
                    if (finding := frequency.step(budget)) and finding.verdict != "unknown":
                        return finding
                    frequency = None if finding else frequency
                elif bands and is_bands_turn:
                    bands.step()
                elif given_up:
                    return given_up
                elif finding := lyapunov.step(budget):
                    if finding.verdict != "unknown":
                        return finding
                    given_up, bands = finding, None if is_small else bands
        return Finding("guessed", guess=bands.guess)

    @cached_property
    def _cases(self) -> tuple[Switch, list["Search"]] | None:
        if (switch := self._cut_at(self.family)) is None:
            return None
        _log.info("by cases, on each side of %s = %g", switch.name, switch.value)
        return switch, [
            Search(side, self.bound, self._cut_at) for side in cases.sides(self.family, switch)
        ]

    def _by_cases(
        self,
        switch: Switch,
        sides: list["Search"],
        budget: Budget,
        supply: Supply | None,
        rivals: Collection[type],
    ) -> Finding:
        """Guess each side of a jump by itself.

        The first gets half of the work, so that a counterexample on the second is not missed. If
        that is too little, it goes on afterwards.
        """
        refuter = Refuter(self.family, self.bound, supply, for_floats(self.family))
        findings = [Finding("unknown", reason=OUT_OF_TIME)] * 2
        for i, part in (0, budget.share(1 / 2)), (1, budget), (0, budget):
            if findings[i].reason != OUT_OF_TIME:
                continue
            findings[i] = finding = sides[i].guess(part, supply, rivals)
            if finding.verdict == "refuted" and finding.point is not None:
                # A side's box ends one float past the switch, where its formulas are no member's.
                inside = finding.point + 2.0**-40 * (sides[i].family.box.mean[0] - finding.point)
                for x in [inside] if supply else [finding.point, inside]:
                    if refuted := refuter.confirmed(x):
                        return refuted
        below, above = findings
        if below.verdict == above.verdict == "guessed" and below.guess and above.guess:
            return Finding("guessed", guess=CaseProof(switch, (below.guess, above.guess)))
        proved = sum(
            cases.probability(self.family, side.family)
            for side, finding in zip(sides, findings, strict=True)
            if finding.verdict == "guessed" and not supply
            if is_proved(Stable(side.family.system, self.bound), finding.guess)
        )
        return Finding("unknown", proved=proved, reason=below.reason or above.reason or TOO_NEAR)

    def _proved_part(self, finding: Finding) -> float:
        """The probability of the heaviest pieces of an unfinished proof, once they are verified."""
        if not isinstance(guess := finding.guess, Proof):
            return finding.proved
        masses = self.family.box.mass(*boxes_of(guess.pieces, len(self.family.box)))
        order = np.argsort(-masses, kind="stable")
        work = np.cumsum([verification_work(guess.pieces[k]) for k in order])
        chosen = order[work <= SETTINGS.work_on_a_part]
        part = Proof(guess.coordinates, tuple(guess.pieces[k] for k in chosen))
        is_verified = len(chosen) and is_proved_on_pieces(self.family.system, self.bound, part)
        return min(float(masses[chosen].sum()), 1.0) if is_verified else 0.0

    def _forget(self) -> None:
        self._begun.clear()
        self._enclosures = None
        for side in self._cases[1] if self._cases else ():
            side._forget()


def _turn(is_small: bool, bands: BandSearch) -> float:
    """The work that Lyapunov matrices get in all, before multipliers take their next step."""
    work = bands.work + bands.next_step
    if is_small:
        return SETTINGS.head_start + SETTINGS.turn_if_small * work
    return work * (SETTINGS.turn_after_a_miss if bands.has_missed else SETTINGS.turn_if_large)


def _turn_beside(frequency: FrequencySearch, start: float, lyapunov: LyapunovSearch) -> float:
    """The same before the next step of the search in frequency, whose work was `start` at first."""
    work = frequency.work - start
    if lyapunov.supply:
        return SETTINGS.turn_beside_frequency * (work - SETTINGS.head_start_for_a_gain)
    work += frequency.next_step
    return SETTINGS.head_start_for_poles + SETTINGS.turn_beside_frequency * work
