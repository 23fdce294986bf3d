"""The decision on a closed family: a proof, a counterexample, or neither."""

import math
import time
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array, frozen
from pcrobust._display import point_text, progress
from pcrobust.formulas.blame import blame, unbearable_jump
from pcrobust.proving import cases, recheck
from pcrobust.proving.ascent import survey
from pcrobust.proving.atlas import Atlas
from pcrobust.proving.bands.search import BandSearch
from pcrobust.proving.boxes import Boxes
from pcrobust.proving.counterexample import Refuter, confirmed_pole, is_unread
from pcrobust.proving.proof import AnyProof, CaseProof, Piece, Proof, Switch
from pcrobust.proving.prover import Prover
from pcrobust.proving.supply import Supply
from pcrobust.systems.family import Family, Members

_MOST_PROOF_BYTES = 2**28
_BAR = "{l_bar}{bar}| {elapsed}"
_SPECK = 2.0**-40
"""The radius of a box that stands for a point."""
_MOST_STATES_OF_A_SMALL_LOOP = 16
_PATIENCE = 1.0
"""The seconds without a proof after which a thorough search for a counterexample is worth it."""
_HEAD_START = 1.0
"""The seconds that Lyapunov matrices have to themselves on a small loop. They settle most."""
_TURN_IF_SMALL, _TURN_IF_LARGE, _TURN_AFTER_A_MISS = 3.0, 0.25, 1.0
"""The seconds that they then get for each that multipliers take."""
_OUT_OF_TIME = "the time ran out"
_TOO_NEAR = "a pole is too near the boundary for floating point"
_TOO_ROUGH = "somewhere the formulas are undefined, or cannot be enclosed tightly enough"


class Finding(NamedTuple):
    verdict: str
    """With a supply, "stable" says that its bound is proved too, and "unstable" that it fails."""
    point: Array | None = None
    """In the user's units: a counterexample, or with "unknown" one that was not confirmed."""
    proof: AnyProof | None = None
    proved: float = 0.0
    """The share of the box's probability that is proved."""
    reason: str = ""
    pole: complex | None = None
    """The offending pole, if the counterexample is confirmed."""


def refute(family: Family, bound: float, deadline: float, supply: Supply | None = None) -> Finding:
    """Look for a counterexample in floating point, without confirming it or trying to prove."""
    x, value = Refuter(family, bound, supply).worst(deadline)
    return Finding("unstable", x) if value >= 0 else Finding("unknown", reason=_OUT_OF_TIME)


def decide(family: Family, bound: float, deadline: float, supply: Supply | None = None) -> Finding:
    """Prove that every member's poles are within the bound, or find a member whose are not."""
    return Search(family, bound).decide(deadline, supply)


class Search:
    """Decisions on one family, which share its enclosures."""

    def __init__(self, family: Family, bound: float) -> None:
        self.family, self.bound = family, bound
        self._begun: dict[Supply, Splitting] = {}
        """A supply that is asked about again goes on where its time ended."""

    @cached_property
    def atlas(self) -> Atlas:
        return Atlas(self.family)

    @cached_property
    def _cases(self) -> tuple[Switch, list["Search"]] | None:
        if (switch := cases.middle_jump(self.family)) is None:
            return None
        return switch, [Search(side, self.bound) for side in cases.sides(self.family, switch)]

    def decide(self, deadline: float, supply: Supply | None = None) -> Finding:
        """Refute, or else prove: by Lyapunov matrices on parts of the box, or by multipliers."""
        if self._cases:
            return self._by_cases(*self._cases, deadline, supply)
        with progress("proving stability", 1.0, bar_format=_BAR, miniters=0) as bar:

            def show(share: float) -> None:
                bar.update(max(min(share, 1) - bar.n, 0))

            splitting = Splitting(self, supply, show)
            if supply is not None:
                splitting = self._begun.setdefault(supply, splitting)
            # A proof would make a thorough search needless, unless a function cannot be read.
            climbs = 4 if supply or is_unread(self.family) else 1
            finding = splitting.examined(*splitting.refuter.worst(deadline, climbs), deadline)
            if finding is None and supply is None:
                bands = BandSearch(self.family, self.bound, deadline, show)
                finding = self._in_turns(splitting, bands, deadline)
            finding = finding or splitting.run(deadline) or splitting.unfinished(_OUT_OF_TIME)
        if finding.verdict == "unknown" and self.family.grounds == "measured":
            # Fitting box by box has called the function at new points.
            x, values = splitting.refuter.observed()
            if values.max(initial=-1) >= 0:
                return splitting.refuted(x[values.argmax()]) or finding
        return finding

    def _by_cases(
        self, switch: Switch, sides: list["Search"], deadline: float, supply: Supply | None
    ) -> Finding:
        """Decide each side of a jump by itself."""
        box, findings = self.family.box, []
        for side, until in zip(sides, [(time.monotonic() + deadline) / 2, deadline], strict=True):
            findings.append(finding := side.decide(until, supply))
            if finding.verdict == "unstable" and finding.point is not None:
                # A side's formulas go an instant past the switch, where they are no member's.
                inside = finding.point + _SPECK * (side.family.box.mean[0] - finding.point)
                refuted = Splitting(self, supply, lambda _: None).refuted
                if confirmed := refuted(inside if supply else finding.point) or refuted(inside):
                    return confirmed
        first, second = findings
        if first.proof and second.proof:
            proof = CaseProof(switch, (first.proof, second.proof))
            # A value that the second side has seen may have widened a measured allowance.
            is_settled = not is_unread(self.family)
            if is_settled or recheck.verify(sides[0].family, self.bound, first.proof, supply):
                return Finding("stable", None, proof, 1.0)
            return Finding("unknown", reason=_TOO_ROUGH)
        ends = [box.standard(np.array([s.family.box.lower, s.family.box.upper])) for s in sides]
        masses = [box.mass(z.mean(axis=0)[None], np.diff(z, axis=0) / 2).item() for z in ends]
        proved = sum(mass for mass, finding in zip(masses, findings, strict=True) if finding.proof)
        return Finding("unknown", None, None, proved, first.reason or second.reason or _TOO_NEAR)

    def _in_turns(self, splitting: "Splitting", bands: BandSearch, deadline: float) -> Finding:
        """Run both searches, since no rule tells beforehand which will end first.

        The turns are measured in the processor's time, so a busy machine as a rule gives the same
        proof.
        """
        is_small = len(self.family.states) <= _MOST_STATES_OF_A_SMALL_LOOP
        start, finding = time.thread_time(), None
        for cost in bands.steps():
            taken = time.thread_time() - start - splitting.seconds
            turn = _TURN_AFTER_A_MISS if bands.has_missed else _TURN_IF_LARGE
            head_start, turn = (_HEAD_START, _TURN_IF_SMALL) if is_small else (0.0, turn)
            allowed = head_start + turn * (taken + cost)
            if not (finding or splitting.is_oversized):
                finding = splitting.run(deadline, allowed)
            if finding and (is_small or finding.verdict != "unknown"):
                break
        # A value that was seen since may have widened a measured allowance.
        is_settled = self.family.grounds != "measured"
        if bands.proof and (is_settled or recheck.verify(self.family, self.bound, bands.proof)):
            return Finding("stable", None, bands.proof, 1.0)
        finding = finding or splitting.run(deadline) or splitting.unfinished(_OUT_OF_TIME)
        if finding.verdict != "unknown":
            return finding
        return finding._replace(proved=max(finding.proved, min(bands.proved, 1.0)))


class Splitting:
    """A proof in the making. It can be run on after a deadline."""

    def __init__(
        self, search: Search, supply: Supply | None, show: Callable[[float], None]
    ) -> None:
        self._search, self._family, self._bound = search, search.family, search.bound
        self.refuter = Refuter(search.family, search.bound, supply)
        box = search.family.box
        self.boxes = Boxes(len(box), box.mass)
        self._pieces: list[Piece] = []
        self._bytes = self._rounds = self._doubts = 0
        self._show = show
        self.seconds = 0.0
        """Of the processor's time, that its steps have taken."""

    @cached_property
    def _prover(self) -> Prover:
        return Prover(self._search.atlas, self._bound, self.refuter.supply)

    @property
    def is_oversized(self) -> bool:
        return self._prover.is_oversized

    def run(self, deadline: float, seconds: float = math.inf) -> Finding | None:
        """The finding, or None at the deadline, or once the steps so far have taken `seconds`."""
        boxes = self.boxes
        while len(boxes):
            if time.monotonic() >= deadline or self.seconds >= seconds:
                return None
            if self._bytes >= _MOST_PROOF_BYTES:
                return self.unfinished("the proof outgrew its memory")
            start = time.thread_time()
            if finding := self._step(deadline):
                return finding
            before, self.seconds = self.seconds, self.seconds + time.thread_time() - start
            is_due = before < _PATIENCE <= self.seconds and time.monotonic() < deadline
            worst = self.refuter.worst(deadline) if is_due and len(boxes) else None
            if worst and (finding := self.examined(*worst, deadline)):
                return finding
            if not len(boxes):
                self._pieces = boxes.reopen(self._pieces, self._search.atlas.renew())
            self._show(1 - boxes.unsettled)
        if not boxes.is_whole:
            return self.unfinished(_TOO_NEAR if self._search.atlas.is_exact else _TOO_ROUGH)
        proof = Proof(frozen(self._search.atlas.coordinates), tuple(self._pieces))
        return Finding("stable", None, proof, 1.0)

    def unfinished(self, reason: str, point: Array | None = None) -> Finding:
        proved = 0.0
        if self._pieces:
            centres, radii = zip(*((p.centre, p.radius) for p in self._pieces), strict=True)
            proved = min(float(self._family.box.mass(np.array(centres), np.array(radii)).sum()), 1)
        return Finding("unknown", point, None, proved, reason)

    def _step(self, deadline: float) -> Finding | None:
        centres, radii, _ = self.boxes.take(self._prover.batch)
        attempt = self._prover.attempt(centres, radii, np.full(len(centres), self._bound), deadline)
        pieces = [piece for k, piece in attempt.pieces.items() if attempt.signs[k] > 0]
        self._pieces += pieces
        self._bytes += sum(piece.P.nbytes + 1000 for piece in pieces)
        open_ = attempt.signs <= 0
        if not open_.any():
            return None
        self.boxes.split(centres[open_], radii[open_], attempt.scores[open_])
        if time.monotonic() > deadline:
            return None
        # Boxes that stay open close in on whatever is wrong, however narrow it is.
        self._rounds += 1
        starts = np.vstack(centres[open_] + radii[open_] * survey(radii.shape[1], 4)[:, None])
        starts = starts[: int(min(len(starts), self._family.most_points / 4))]
        climbs = int(self._rounds % 8 == 0 or attempt.unbearable.any())
        if finding := self.examined(*self.refuter.climbed(starts, deadline, climbs), deadline):
            return finding
        if attempt.unbearable.any():
            k = attempt.unbearable.argmax()
            return self._unbearable(centres[k], radii[k])
        if self._rounds == 1 and self.refuter.supply is None:
            words = unbearable_jump(self._family.system, self._family.box, self._excess)
            return self.unfinished(words) if words else None
        return None

    def refuted(self, x: Array) -> Finding | None:
        """The finding for a point that seems to break the claim, if that is confirmed."""
        if self.refuter.supply is not None:
            return Finding("unstable", x)
        pole = confirmed_pole(self._family, self._bound, x)
        return None if pole is None else Finding("unstable", x, pole=pole)

    def examined(self, x: Array, value: float, deadline: float) -> Finding | None:
        """What follows from a point and its excess in floating point, if anything does."""
        if not self.refuter.is_suspect(x, value):
            return None
        # Where eigenvalues mislead they do so again and again, and confirming is costly.
        self._doubts += 1
        if self._doubts.bit_count() > 1 and self._doubts > 4:
            return None
        if finding := self.refuted(x):
            return finding
        box, point = self._family.box, x if value >= 0 else None
        if time.monotonic() > deadline:
            return self.unfinished(_OUT_OF_TIME, point)
        centre = np.floor(np.clip(box.standard(x[None]), -1, 1 - _SPECK) / (2 * _SPECK))
        centre, radius = (2 * centre + 1) * _SPECK, np.full(centre.shape, _SPECK)
        attempt = self._prover.attempt(centre, radius, np.array([self._bound]), deadline)
        if attempt.signs[0] > 0:
            return None
        if self._family.grounds == "measured":
            return self._unbearable(centre[0], radius[0])._replace(point=point)
        return self.unfinished(f"{_TOO_NEAR}, at {point_text(box.named(x))}", point)

    def _excess(self, G: Array) -> Array:
        n = len(self._family.states)
        members = Members(G[:, :n, :n], G[:, :n, n:], G[:, n:, :n], G[:, n:, n:])
        return self.refuter.of_members(members)

    def _unbearable(self, centre: Array, radius: Array) -> Finding:
        family = self._family
        where = point_text(family.box.named(family.box.physical(centre[None])[0]))
        words = blame(family.system, family.box, centre, radius / 256, self._excess)
        return self.unfinished(words or f"the loop cannot bear the allowance at {where}")
