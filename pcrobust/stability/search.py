"""The decision on one box of parameter values: a proof, a counterexample, or neither."""

import time
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array, frozen
from pcrobust._display import progress
from pcrobust.chaos import distributions
from pcrobust.chaos.quadrature import corners
from pcrobust.errors import InputError
from pcrobust.linalg.stacks import chunks, eigenvalues
from pcrobust.stability.ascent import survey, worst_point
from pcrobust.stability.boxes import Boxes, Weigh
from pcrobust.stability.loop import Loop, excess
from pcrobust.stability.prover import Piece, Proof, Prover
from pcrobust.systems.sources import FunctionSource, Source, closed_loop
from pcrobust.systems.timebase import TimeBase

_MOST_PROOF_BYTES = 2**28
_OUT_OF_TIME = "the time ran out"
_TOO_WIDE = "the plant's polynomials lose all their digits on so wide a box. Prove it in parts"


class Finding(NamedTuple):
    verdict: str
    point: Array | None = None
    """In the user's units: where the plant is unstable, or with "unknown" where only its fit is."""
    proof: Proof | None = None
    proved: float = 0.0
    reason: str = ""


class Search:
    """The loop of a source and a gain. Boxes and points z are in the source's own coordinates."""

    def __init__(self, source: Source, K: Array, time_base: TimeBase, bound: float) -> None:
        self.source, self.K = source, K
        self.loop = Loop(source.rational, K, time_base, bound)
        self.prover = Prover(self.loop)

    def reaching(self, centre: Array, radius: Array) -> tuple["Search", Array, Array] | None:
        """A search that is valid on a box which may exceed the source's, and the box in it.

        A function is fitted anew. None if there are only samples, or the new fit is much worse.
        """
        box = self.source.box
        if self.source.exact or (np.abs(centre) + radius <= 1).all():
            return self, centre, radius
        if self.source.is_fit:
            return None
        ends = box.physical(np.array([centre - radius, centre + radius])).T.tolist()
        wider = FunctionSource(box.with_laws(distributions.uniform(*e) for e in ends), self.source)
        try:
            if wider.fit_error > refit_limit(self.source):
                return None
        except InputError:
            return None
        return Search(wider, self.K, self.loop.time, self.loop.bound), 0 * centre, 1 + 0 * radius

    def excess(self, x: Array) -> Array:
        """How far the true plant's poles pass the bound, at points in the user's units."""
        parts = (self._members(x[part]) for part in chunks(len(x), self.loop.n**2))
        return np.concatenate([excess(self.loop.time, self.loop.bound, A) for A in parts])

    def pole(self, x: Array) -> complex:
        """The least stable pole at one point; of a sample there, if that is worse than the fit."""
        members = [self._members(x[None])]
        if known := self.source.samples():
            members.append(closed_loop(known[1][(known[0] == x).all(axis=1)], self.K))
        poles = eigenvalues(np.concatenate(members)).ravel()
        pole = poles[self.loop.time.growth(poles).argmax()]
        return complex(pole.real, abs(pole.imag))

    def witnesses(self, centre: Array, radius: Array, deadline: float) -> tuple[Array, Array]:
        """Points of a box at which more is known than the fit tells, and the true excess there."""
        if not self.source.has_function:
            return self._known(centre, radius)
        x = self.source.box.physical(self._survey(centre, radius, _share(deadline)))
        found = self._refute_function(centre, centre, radius, deadline)
        x = x if found is None or found.point is None else np.vstack([x, found.point])
        return x, self.excess(x)

    def refute(self, centre: Array, radius: Array, deadline: float) -> Finding:
        """Look for an unstable point of the plant and of its fit, without trying to prove."""
        count = int(np.clip(2**20 // self.loop.n**3, 16, 64 * 2 ** min(self.loop.dimension, 4)))
        starts = centre + radius * survey(self.loop.dimension, count)
        z, value = worst_point(self.loop.excess, starts, centre, radius, deadline)
        x, values = self._known(centre, radius)
        if values.max(initial=-1) >= 0:
            return Finding("unstable", x[values.argmax()])
        if self.source.has_function and (
            found := self._refute_function(z, centre, radius, deadline)
        ):
            return found
        return self._refuted_at(z) if value >= 0 else Finding("unknown", reason=_OUT_OF_TIME)

    def decide(
        self, centre: Array, radius: Array, deadline: float, weigh: Weigh | None = None
    ) -> Finding:
        """Refute, or else split the box until each part has a Lyapunov matrix."""
        finding = self.refute(centre, radius, deadline)
        if finding.reason != _OUT_OF_TIME:
            return finding
        boxes, probes = Boxes(centre, radius, weigh), survey(self.loop.dimension, 4)
        pieces: list[Piece] = []
        size = rounds = 0
        with progress("proving stability", 1.0, bar_format="{l_bar}{bar}| {elapsed}") as bar:
            while len(boxes) and time.monotonic() < deadline and size < _MOST_PROOF_BYTES:
                centres, radii, _ = boxes.take(self.prover.batch)
                bounds = np.full(len(centres), self.loop.bound)
                attempt = self.prover.attempt(centres, radii, bounds, deadline, keep=True)
                pieces += attempt.pieces
                size += sum(piece.P.nbytes + 1000 for piece in attempt.pieces)
                open_ = attempt.signs <= 0
                if open_.any():
                    rounds += 1
                    starts = np.vstack(centres[open_] + radii[open_] * probes[:, None])
                    climbs = int(rounds % 8 == 0)
                    z, value = worst_point(
                        self.loop.excess, starts, centre, radius, deadline, climbs
                    )
                    if value >= 0:
                        found = self._refuted_at(z)
                        if found.verdict == "unknown" and self.source.has_function:
                            return self._refute_function(z, centre, radius, deadline) or found
                        return found
                    boxes.split(centres[open_], radii[open_], attempt.scores[open_])
                bar.update(1 - boxes.unsettled - bar.n)
        if not len(boxes) and boxes.is_whole:
            return Finding("stable", None, Proof(frozen(self.loop.coordinates), tuple(pieces)), 1.0)
        if size >= _MOST_PROOF_BYTES:
            finding = Finding("unknown", reason="the proof outgrew its memory")
        elif not len(boxes):
            finding = Finding(
                "unknown", reason="a pole is too near the boundary for floating point"
            )
        return finding._replace(proved=max(1 - boxes.unsettled, 0.0))

    def _known(self, centre: Array, radius: Array) -> tuple[Array, Array]:
        """The samples in a box, or the points that a function was called at; and their excess."""
        samples = self.source.samples()
        x = samples[0] if samples else self.source.evaluated()[: 2**24 // self.loop.n**3 + 64]
        inside = (np.abs(self.source.box.standard(x) - centre) <= radius + 1e-12).all(axis=1)
        if not inside.any():
            return x[inside], np.zeros(0)
        AB = samples[1][inside] if samples else self.source(x[inside])
        return x[inside], excess(self.loop.time, self.loop.bound, closed_loop(AB, self.K))

    def _refuted_at(self, z: Array) -> Finding:
        """The finding for a point at which the loop's polynomials are unstable."""
        x = self.source.box.physical(z[None])
        if self.excess(x)[0] >= 0:
            return Finding("unstable", x[0])
        if self.source.has_function:
            return Finding("unknown", x[0], reason="the fit is unstable where the model is not")
        return Finding("unknown", reason=_TOO_WIDE)

    def _refute_function(
        self, hint: Array, centre: Array, radius: Array, deadline: float
    ) -> Finding | None:
        """Search the user's own function, which may have features that its fit lacks."""
        box, seconds = self.source.box, _share(deadline)
        starts = np.vstack([hint, self._survey(centre, radius, seconds)])
        z, value = worst_point(
            lambda z: self.excess(box.physical(z)),
            starts,
            centre,
            radius,
            time.monotonic() + seconds,
        )
        return Finding("unstable", box.physical(z[None])[0]) if value >= 0 else None

    def _survey(self, centre: Array, radius: Array, seconds: float) -> Array:
        each = self.source.seconds_per_point + 1e-5 + 1e-8 * self.loop.n**3
        count = 2 ** int(np.log2(np.clip(seconds / each, 8, 2048)))
        # These are the points of the fit, and its checks, so a slow model is not called for most.
        return centre + radius * np.vstack([survey(len(centre), count), corners(len(centre), 32)])

    def _members(self, x: Array) -> Array:
        # The plant's own values round less than its polynomials, unless its coordinates are bad.
        if self.loop.is_turned and not self.source.has_function:
            return self.loop(self.source.box.standard(x))
        return closed_loop(self.source(x), self.K)


def refit_limit(source: Source) -> float:
    """The largest error that a new fit on a wider box may have."""
    return max(1e-6, 2 * source.fit_error)


def _share(deadline: float) -> float:
    """The seconds that one look at the user's function may take."""
    return min(1.0, (deadline - time.monotonic()) / 4)
