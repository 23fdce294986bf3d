"""Branch and bound: split the box until each piece has a Lyapunov matrix.

Boxes that stay open close in on whatever is wrong, however narrow it is. So each step also looks
for a counterexample among them.
"""

import logging
from dataclasses import dataclass

import numpy as np

from pcrobust._checks import Array, frozen
from pcrobust._display import point_text
from pcrobust.formulas.blame import blame, unbearable_jump
from pcrobust.numerics.boxes import Boxes
from pcrobust.numerics.budget import Budget
from pcrobust.proving.counterexample import Refuter
from pcrobust.proving.finding import OUT_OF_TIME, TOO_NEAR, TOO_ROUGH, Finding
from pcrobust.proving.lyapunov.enclosures import Enclosures
from pcrobust.proving.lyapunov.tester import Tester
from pcrobust.proving.verification import verification_work
from pcrobust.proving.worst import survey
from pcrobust.systems.family import Members
from pcrobust.verifier.proofs import Piece, Proof

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SplittingSettings:
    most_bytes: int = 2**28
    """A proof may take this much memory."""
    patience: float = 1.0
    """After this much work without a proof, the whole box is searched for a counterexample."""
    steps_between_climbs: int = 8
    """The open boxes are sampled in every step, but searched by a climb only so often."""
    speck: float = 2.0**-40
    """A box of this radius stands for a point."""
    grace: float = 1.0
    """Verifying the pieces may be expected to pass the time limit by this much work."""
    most_doubts: int = 4
    """So many suspects from the open boxes are followed up, and after that only the 8th, the 16th
    and so on. Where eigenvalues mislead they do so again and again, and confirming is expensive."""


SETTINGS = SplittingSettings()


class LyapunovSearch:
    """A proof in the making. Call `step` until it gives a finding."""

    def __init__(self, enclosures: Enclosures, refuter: Refuter) -> None:
        self.supply = refuter.supply
        self.work = 0.0
        """That its steps have counted."""
        self._family = refuter.family
        self._refuter = refuter
        self._tester = Tester(enclosures, refuter.bound, refuter.supply)
        self._boxes = Boxes(len(self._family.box), self._family.box.mass)
        self._pieces: list[Piece] = []
        self._bytes = 0
        self._work_to_verify = 0.0
        self._rounds = 0
        self._doubts = 0

    @property
    def progress(self) -> float:
        """The probability of the boxes that have passed."""
        return min(1 - self._boxes.unsettled, 1.0)

    @property
    def is_oversized(self) -> bool:
        return self._tester.is_oversized

    def step(self, budget: Budget) -> Finding | None:
        """Test some boxes, and split those that fail. None if the search is to go on."""
        if not len(self._boxes) and self._boxes.is_whole:
            return Finding("guessed", guess=self._proof(self._pieces))
        if not len(self._boxes):
            return self._unfinished(TOO_NEAR if self._family.grounds == "exact" else TOO_ROUGH)
        if self._bytes >= SETTINGS.most_bytes:
            return self._unfinished("the proof outgrew its memory")
        if budget.is_over(next_step=max(self._work_to_verify - SETTINGS.grace, 0)):
            return self._unfinished(OUT_OF_TIME)
        before = budget.work
        finding = self._test_some(budget)
        done = budget.work - before
        is_due = self.work < SETTINGS.patience <= self.work + done
        self.work += done
        if not len(self._boxes):
            return finding or self.step(budget)
        if is_due and not (finding or budget.is_over()):
            return self._followed_up(*self._refuter.worst(budget), budget)
        return finding

    def _test_some(self, budget: Budget) -> Finding | None:
        centres, radii = self._boxes.take(self._tester.batch_size)
        attempt = self._tester.attempt(centres, radii, budget)
        passed = [piece for k, piece in attempt.pieces.items() if attempt.signs[k] > 0]
        self._pieces += passed
        self._bytes += sum(piece.P.nbytes + 1000 for piece in passed)
        self._work_to_verify += sum(map(verification_work, passed))
        _log.debug("%d of %d boxes pass; %d wait", len(passed), len(centres), len(self._boxes))
        is_open = attempt.signs <= 0
        if not is_open.any():
            return None
        self._boxes.split(centres[is_open], radii[is_open], attempt.scores[is_open])
        if budget.is_over():
            return None

        self._rounds += 1
        is_hopeless = attempt.fit_error_too_large
        climbs = int(self._rounds % SETTINGS.steps_between_climbs == 0 or is_hopeless.any())
        starts = np.vstack(centres[is_open] + radii[is_open] * survey(radii.shape[1], 4)[:, None])
        x, excess = self._refuter.worst_near(starts, budget, climbs)
        self._doubts += self._refuter.is_suspect(x, excess)
        is_due = self._doubts <= SETTINGS.most_doubts or self._doubts.bit_count() == 1
        if is_due and (finding := self._followed_up(x, excess, budget)):
            return finding
        if is_hopeless.any():
            return self._blamed(centres[is_hopeless.argmax()], radii[is_hopeless.argmax()])
        if self._rounds == 1 and self.supply is None:
            words = unbearable_jump(self._family.matrix, self._family.box, self._excess)
            return self._unfinished(words) if words else None
        return None

    def _followed_up(self, x: Array, excess: float, budget: Budget) -> Finding | None:
        """None, unless the point is a suspect that ends the search."""
        if not self._refuter.is_suspect(x, excess):
            return None
        return self._refuter.confirmed(x) or self.unless_stable_at(x, excess, budget)

    def unless_stable_at(self, x: Array, excess: float, budget: Budget) -> Finding | None:
        """For a suspect that was not confirmed: None if a tiny box around it passes the test.

        Otherwise no splitting could settle that point, and the verdict is "unknown".
        """
        box, speck = self._family.box, SETTINGS.speck
        index = np.floor(np.clip(box.standard(x[None]), -1, 1 - speck) / (2 * speck))
        centre, radius = (2 * index + 1) * speck, np.full(index.shape, speck)
        if not budget.is_over() and self._tester.attempt(centre, radius, budget).signs[0] > 0:
            return None
        if budget.is_over():
            finding = self._unfinished(OUT_OF_TIME)
        elif self._family.grounds == "measured":
            finding = self._blamed(centre[0], radius[0])
        else:
            finding = self._unfinished(f"{TOO_NEAR}, at {point_text(box.named(x))}")
        return finding._replace(point=x if excess >= 0 else None)

    def _proof(self, pieces: list[Piece]) -> Proof:
        return Proof(frozen(self._tester.enclosures.coordinates), tuple(pieces))

    def _unfinished(self, reason: str) -> Finding:
        return Finding("unknown", reason=reason, guess=self._proof(self._pieces))

    def _blamed(self, centre: Array, radius: Array) -> Finding:
        """The end of the search at a box whose measured allowance is too large."""
        box = self._family.box
        where = point_text(box.named(box.physical(centre[None])[0]))
        words = blame(self._family.matrix, box, centre, radius / 256, self._excess)
        return self._unfinished(words or f"the loop cannot bear the allowance at {where}")

    def _excess(self, G: Array) -> Array:
        return self._refuter.excess(Members.split(G, len(self._family.states)))
