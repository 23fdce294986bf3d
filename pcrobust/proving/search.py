"""The main loop: guess a proof or find a counterexample, and have the verifier check it.

    decide
      guess
        look for a counterexample                          counterexample.py
        Lyapunov matrices, by branch and bound             lyapunov/search.py
        multipliers on bands of frequency, in turns        bands/search.py
      verify the guess; if it is refused, guess again or give up

The claim is that every member's poles are within a bound. With a `Supply`, it is that a gain or a
cost is within a limit too. Where the formulas jump, each side is guessed by itself.
"""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from pcrobust._display import progress
from pcrobust.numerics.budget import Budget
from pcrobust.proving import cases
from pcrobust.proving.bands.search import BandSearch
from pcrobust.proving.counterexample import Refuter, is_unread
from pcrobust.proving.finding import OUT_OF_TIME, TOO_NEAR, TOO_ROUGH, Finding
from pcrobust.proving.lyapunov.enclosures import Enclosures
from pcrobust.proving.lyapunov.search import LyapunovSearch
from pcrobust.proving.measures import Measure
from pcrobust.proving.supply import Supply
from pcrobust.proving.verification import is_proved, is_proved_on_pieces, verification_work
from pcrobust.systems.family import Family
from pcrobust.verifier.check import boxes_of
from pcrobust.verifier.claims import Stable
from pcrobust.verifier.proofs import BandProof, CaseProof, Proof, Switch

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SearchSettings:
    """Work is in the units of `Budget`."""

    guesses: int = 4
    """How many the verifier may refuse before the verdict is "unknown"."""
    small_loop: int = 16
    """Up to so many states, Lyapunov matrices settle most loops."""
    head_start: float = 1.0
    """The work that they get to themselves on a small loop."""
    turn_if_small: float = 3.0
    """The work that they then get for each unit that multipliers take."""
    turn_if_large: float = 0.25
    turn_after_a_miss: float = 1.0
    """The same on a large loop, before and after multipliers have failed on the whole box."""
    work_on_a_part: float = 0.25
    """For verifying the pieces of a proof that was not finished."""


SETTINGS = SearchSettings()


def refute(family: Family, bound: float, budget: Budget) -> Finding:
    """Look for an unstable member in floating point, without confirming it or trying to prove."""
    x, excess = Refuter(family, bound).worst(budget)
    return Finding("refuted", x) if excess >= 0 else Finding("unknown", reason=OUT_OF_TIME)


def decide(family: Family, bound: float, budget: Budget, supply: Measure | None = None) -> Finding:
    """Prove the claim for every member, or find a member that breaks it."""
    return Search(family, bound).decide(budget, supply)


class Search:
    """Decisions on one family. They share its enclosures, and one that is asked again goes on."""

    def __init__(self, family: Family, bound: float) -> None:
        self.family = family
        self.bound = bound
        self._begun: dict[Supply | None, LyapunovSearch] = {}
        self._enclosures: Enclosures | None = None
        self._tries_multipliers = True

    def decide(self, budget: Budget, supply: Measure | None = None) -> Finding:
        claim = supply.claim() if supply else Stable(self.family.plain, self.bound)
        for _ in range(SETTINGS.guesses):
            finding = self.guess(budget, supply)
            if finding.verdict != "guessed":
                proved = 0.0 if supply else self._proved_part(finding)
                _log.info("%s %s", finding.verdict, finding.reason)
                return finding._replace(proved=proved, guess=None)
            if is_proved(claim, finding.guess):
                _log.info("proved, by a %s", type(finding.guess).__name__)
                return Finding("proved", proof=finding.guess, proved=1.0)
            if is_unread(self.family):
                _log.info("starting again, since a new value may have widened an allowance")
                self._forget()
            elif isinstance(finding.guess, BandProof):
                _log.info("going on without multipliers")
                self._tries_multipliers = False
            else:
                break
        return Finding("unknown", reason=TOO_NEAR if self.family.grounds == "exact" else TOO_ROUGH)

    def guess(self, budget: Budget, supply: Supply | None = None) -> Finding:
        """A counterexample, or pieces that pass in floating point, or why there is neither."""
        if self._cases:
            return self._by_cases(*self._cases, budget, supply)
        refuter = Refuter(self.family, self.bound, supply)
        # A proof would make a thorough search needless, unless a function cannot be read.
        worst = refuter.worst(budget, is_thorough=bool(supply) or is_unread(self.family))
        if refuter.is_suspect(*worst) and (finding := refuter.confirmed(worst[0])):
            return finding
        if supply not in self._begun:
            self._enclosures = self._enclosures or Enclosures(self.family)
            self._begun[supply] = LyapunovSearch(self._enclosures, refuter)
        lyapunov = self._begun[supply]
        finding = lyapunov.examined(*worst, budget) or self._in_turns(lyapunov, budget)
        if finding.verdict == "unknown" and is_unread(self.family):
            # Fitting box by box has called the function at new points.
            x, excess = refuter.worst_observed()
            return (excess >= 0 and refuter.confirmed(x)) or finding
        return finding

    def _in_turns(self, lyapunov: LyapunovSearch, budget: Budget) -> Finding:
        """Run both searches by turns of counted work, since no rule tells which will end first."""
        bands = BandSearch(self.family, self.bound, budget)
        steps = bands.steps() if self._tries_multipliers and not lyapunov.supply else iter(())
        is_small = len(self.family.states) <= SETTINGS.small_loop
        finding = None
        with progress(
            "proving stability", 1.0, bar_format="{l_bar}{bar}| {elapsed}", miniters=0
        ) as bar:

            def run_lyapunov(until: float) -> Finding | None:
                while lyapunov.work < until:
                    if found := lyapunov.step(budget):
                        return found
                    bar.update(max(lyapunov.progress - bar.n, 0))
                return None

            for next_step in steps:
                bar.update(max(bands.progress - bar.n, 0))
                if not (finding or lyapunov.is_oversized):
                    finding = run_lyapunov(_turn(is_small, bands, next_step))
                if finding and (is_small or finding.verdict != "unknown"):
                    return finding
            if bands.is_complete:
                return Finding("guessed", guess=bands.guess)
            finding = finding or run_lyapunov(np.inf)
        assert finding is not None
        is_behind = finding.verdict == "unknown" and bands.progress > lyapunov.progress
        return finding._replace(guess=bands.guess) if is_behind and bands.guess.pieces else finding

    @cached_property
    def _cases(self) -> tuple[Switch, list["Search"]] | None:
        if (switch := cases.middle_jump(self.family)) is None:
            return None
        _log.info("by cases, on each side of %s = %g", switch.name, switch.value)
        return switch, [Search(side, self.bound) for side in cases.sides(self.family, switch)]

    def _by_cases(
        self, switch: Switch, sides: list["Search"], budget: Budget, supply: Supply | None
    ) -> Finding:
        """Guess each side of a jump by itself."""
        refuter = Refuter(self.family, self.bound, supply)
        findings = []
        for side, part in zip(sides, (budget.share(1 / 2), budget), strict=True):
            findings.append(finding := side.guess(part, supply))
            if finding.verdict == "refuted" and finding.point is not None:
                # A side's formulas go an instant past the switch, where they are no member's.
                inside = finding.point + 2.0**-40 * (side.family.box.mean[0] - finding.point)
                for x in [inside] if supply else [finding.point, inside]:
                    if confirmed := refuter.confirmed(x):
                        return confirmed
        if findings[0].reason == OUT_OF_TIME:
            findings[0] = sides[0].guess(budget, supply)
        below, above = findings
        if below.verdict == above.verdict == "guessed" and below.guess and above.guess:
            return Finding("guessed", guess=CaseProof(switch, (below.guess, above.guess)))
        proved = sum(
            cases.probability(self.family, side.family)
            for side, finding in zip(sides, findings, strict=True)
            if finding.verdict == "guessed" and not supply
            if is_proved(Stable(side.family.plain, self.bound), finding.guess)
        )
        return Finding("unknown", proved=proved, reason=below.reason or above.reason or TOO_NEAR)

    def _proved_part(self, finding: Finding) -> float:
        """The probability of the heaviest pieces of an unfinished proof, once they are verified."""
        guess = finding.guess
        if not isinstance(guess, Proof | BandProof):
            return finding.proved
        masses = self.family.box.mass(*boxes_of(guess.pieces, len(self.family.box)))
        order = np.argsort(-masses, kind="stable")
        chosen = order[verification_work(guess)[order].cumsum() <= SETTINGS.work_on_a_part]
        part = replace(cast(Proof, guess), pieces=tuple(guess.pieces[k] for k in chosen))
        is_verified = len(chosen) and is_proved_on_pieces(self.family.plain, self.bound, part)
        return min(float(masses[chosen].sum()), 1.0) if is_verified else 0.0

    def _forget(self) -> None:
        self._begun.clear()
        self._enclosures = None
        for side in self._cases[1] if self._cases else ():
            side._forget()


def _turn(is_small: bool, bands: BandSearch, next_step: float) -> float:
    """The work that Lyapunov matrices may have done in all, before multipliers take a step."""
    if is_small:
        return SETTINGS.head_start + SETTINGS.turn_if_small * (bands.work + next_step)
    turn = SETTINGS.turn_after_a_miss if bands.has_missed else SETTINGS.turn_if_large
    return turn * (bands.work + next_step)
