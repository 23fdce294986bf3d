"""The decision on a closed family: a proof, a counterexample, or neither."""

import time
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array, frozen
from pcrobust._display import point_text, progress
from pcrobust.formulas import enclosure
from pcrobust.stability.ascent import survey
from pcrobust.stability.atlas import Atlas
from pcrobust.stability.boxes import Boxes
from pcrobust.stability.counterexample import Refuter, confirmed_pole
from pcrobust.stability.proof import Piece, Proof
from pcrobust.stability.prover import Prover
from pcrobust.stability.supply import Supply
from pcrobust.systems.family import Family, Members

_MOST_PROOF_BYTES = 2**28
_SPECK = 2.0**-40
"""The radius of a box that stands for a point."""
_OUT_OF_TIME = "the time ran out"
_TOO_NEAR = "a pole is too near the boundary for floating point"
_TOO_ROUGH = "somewhere the formulas are undefined, or cannot be enclosed tightly enough"


class Finding(NamedTuple):
    verdict: str
    """With a supply, "stable" says that its bound is proved too, and "unstable" that it fails."""
    point: Array | None = None
    """In the user's units: a counterexample, or with "unknown" a point that could not be settled."""
    proof: Proof | None = None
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
    """Prove that all poles of all members are within the bound, or find a member where one is not."""
    return Search(family, bound).decide(deadline, supply)


class Search:
    """Decisions on one family, which share its enclosures."""

    def __init__(self, family: Family, bound: float) -> None:
        self.family, self.bound = family, bound

    @cached_property
    def atlas(self) -> Atlas:
        return Atlas(self.family)

    def decide(self, deadline: float, supply: Supply | None = None) -> Finding:
        """Refute, or else split the box until each part has a Lyapunov matrix."""
        splitting = Splitting(self, supply)
        finding = splitting.examined(*splitting.refuter.worst(deadline), deadline)
        return finding or splitting.run(deadline) or splitting.unfinished(_OUT_OF_TIME)


class Splitting:
    """A proof in the making. It can be run on after a deadline."""

    def __init__(self, search: Search, supply: Supply | None) -> None:
        self._search, self._family, self._bound = search, search.family, search.bound
        self.refuter = Refuter(search.family, search.bound, supply)
        box = search.family.box
        self.boxes = Boxes(np.zeros(len(box)), np.ones(len(box)), box.mass)
        self._pieces: list[Piece] = []
        self._bytes = self._rounds = self._doubts = 0

    @cached_property
    def _prover(self) -> Prover:
        return Prover(self._search.atlas, self._bound, self.refuter.supply)

    def run(self, deadline: float) -> Finding | None:
        """The finding, or None if the time ends first."""
        boxes = self.boxes
        with progress("proving stability", 1.0, bar_format="{l_bar}{bar}| {elapsed}") as bar:
            while len(boxes):
                if time.monotonic() >= deadline:
                    return None
                if self._bytes >= _MOST_PROOF_BYTES:
                    return self.unfinished("the proof outgrew its memory")
                if finding := self._step(deadline):
                    return finding
                bar.update(max(1 - boxes.unsettled - bar.n, 0))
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
        if each := self._family.seconds_per_point:
            starts = starts[: 1 + int(min(1.0, (deadline - time.monotonic()) / 4) / each)]
        climbs = int(self._rounds % 8 == 0 or attempt.unbearable.any())
        if finding := self.examined(*self.refuter.climbed(starts, deadline, climbs), deadline):
            return finding
        if attempt.unbearable.any():
            k = attempt.unbearable.argmax()
            return self._unbearable(centres[k], radii[k])
        return None

    def examined(self, x: Array, value: float, deadline: float) -> Finding | None:
        """What follows from a point and its excess in floating point, if anything does."""
        if not self.refuter.is_suspect(x, value):
            return None
        if self.refuter.supply is not None:
            return Finding("unstable", x)
        # Where eigenvalues mislead they do so again and again, and confirming is costly.
        self._doubts += 1
        if self._doubts.bit_count() > 1 and self._doubts > 4:
            return None
        if (pole := confirmed_pole(self._family, self._bound, x)) is not None:
            return Finding("unstable", x, pole=pole)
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

    def _unbearable(self, centre: Array, radius: Array) -> Finding:
        family, n = self._family, len(self._family.states)

        def excess(G: Array) -> Array:
            members = Members(G[:, :n, :n], G[:, :n, n:], G[:, n:, :n], G[:, n:, n:])
            return self.refuter.of_members(members)

        where = point_text(family.box.named(family.box.physical(centre[None])[0]))
        words = enclosure.blame(family.system, family.box, centre, radius / 256, excess)
        return self.unfinished(words or f"the loop cannot bear the allowance at {where}")
