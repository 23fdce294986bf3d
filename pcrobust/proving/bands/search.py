"""The search for a proof by multipliers: on the whole box, and failing that on its halves."""

import contextlib
import math
import time
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array, frozen
from pcrobust.formulas.enclosure import enclose
from pcrobust.proving.bands import exact
from pcrobust.proving.bands.channels import NEGLIGIBLE_GAIN, Channels, channels_of
from pcrobust.proving.bands.clock import Clock, OutOfTime
from pcrobust.proving.bands.proof import Band, BandPiece, BandProof
from pcrobust.proving.bands.sweep import Sweep
from pcrobust.systems.family import Family

_ORDERS = (1, 2, 3, 5, 8)
_MOST_COEFFICIENTS = 5 * 10**6
"""In one enclosure. Each takes about a microsecond, and a hundred bytes."""
_MOST_TERMS = 2000
"""Of a series. Products of series cost far more than the terms that survive them."""
_SMALL_GAIN = 0.02
"""A higher order is not expected to help once the residual's gain is below this."""
_HOPELESS_GAIN = 3.0
"""A gain of 1 through the residual alone is fatal, and its estimate may be some times too high."""
_WORTHWHILE = 0.75
"""A higher order must bring the residual's gain below this share of what it was."""
_MOST_CUTS = 8
"""Of one box. Splitting is exponential in the parameters, so it only mends a near miss."""


class _Model(NamedTuple):
    order: int
    channels: Channels
    is_final: bool
    """Whether a higher order has nothing left to gain."""
    pace: float
    """The seconds that the enclosure took, for each pair of terms in a product of series."""


class BandSearch:
    """A proof in the making. Each piece has passed the recheck."""

    def __init__(
        self, family: Family, bound: float, deadline: float, show: Callable[[float], object]
    ) -> None:
        """`show` is told, again and again, what share of the work seems done."""
        self._family, self._bound, self._n = family, bound, family.A.shape[0]
        self._clock = Clock(deadline, lambda: show(self._share()))
        self._sweep: tuple[Sweep, float] | None = None
        self._entries = 0
        """Of the largest enclosure so far."""
        self._pieces: list[BandPiece] = []
        self.proved = 0.0
        """The share of the box's probability that is proved."""
        self.has_missed = False
        """Whether the attempt on the whole box has failed."""
        self.proof: BandProof | None = None

    def steps(self) -> Iterator[float]:
        """Search, and before each step yield its cost in seconds on a typical machine.

        That lets a caller share the time with another search. The steps end with `proof` set, at
        the deadline, or at a box that is not worth cutting.
        """
        box = self._family.box
        pending = [(np.zeros(len(box)), np.ones(len(box)))]
        with contextlib.suppress(OutOfTime, OverflowError, np.linalg.LinAlgError):
            while pending:
                centre, radius = pending.pop()
                outcome = yield from self._attempt(centre, radius)
                self._sweep = None
                if isinstance(outcome, BandPiece):
                    self._pieces.append(outcome)
                    self.proved += float(box.mass(centre[None], radius[None])[0])
                    continue
                self.has_missed = True
                if not outcome.any() or radius.prod() <= 2.0**-_MOST_CUTS:
                    return
                step = radius / 2 * (np.arange(len(box)) == outcome.argmax())
                halves = centre + np.outer([-1, 1], step)
                # The less stable half goes first, so that a hopeless search ends early.
                growth = self._family.time.worst_growth(self._family.at(box.physical(halves)).A)
                pending += [(half, radius - step) for half in halves[growth.argsort()]]
            # A value of the user's function can widen the allowance under an earlier piece.
            earlier = self._pieces[:-1] if self._family.grounds == "measured" else []
            if all(map(self._holds, earlier)):
                self.proof = BandProof(tuple(self._pieces))

    def _share(self) -> float:
        if self._sweep is None:
            return self.proved
        sweep, volume = self._sweep
        return self.proved + volume * (0.1 + 0.7 * sweep.share)

    def _attempt(self, centre: Array, radius: Array) -> Generator[float, None, BandPiece | Array]:
        """A piece, or else how much a cut across each axis is worth."""
        yield self._recheck_cost(0)
        scores, model = radius, (yield from self._next_model(centre, radius, None))
        while model:
            channels, finer = model.channels, (yield from self._next_model(centre, radius, model))
            scores = channels.strengths() if channels.L.size else scores
            # A smaller residual for about as many channels is both sharper and quicker.
            is_outdone = finer and len(finer.channels.N) <= len(channels.N) + self._n / 4
            if not is_outdone and channels.residual_gain < _HOPELESS_GAIN:
                self._clock.require(self._recheck_cost(len(channels.N)))
                self._sweep = Sweep(channels, self._clock), float(radius.prod())
                if bands := (yield from self._sweep[0].bands()):
                    piece = piece_of(centre, radius, model.order, channels, bands)
                    if self._holds(piece):
                        return piece
                if channels.residual_gain < _SMALL_GAIN:
                    break
            model = finer
        return scores

    def _next_model(
        self, centre: Array, radius: Array, last: _Model | None
    ) -> Generator[float, None, _Model | None]:
        """The enclosure of the next order, if it is affordable and its residual is smaller."""
        family, n, d = self._family, self._n, len(centre)
        if last and last.is_final:
            return None
        order = _ORDERS[_ORDERS.index(last.order) + 1 if last else 0]
        most, pairs = math.comb(d + order, order), math.comb(2 * d + order, order)
        if last:
            cost = last.pace * pairs
            if most > _MOST_TERMS or most * n**2 > _MOST_COEFFICIENTS:
                return None
            yield cost
            # The model in hand may do, so a finer one must leave time for it.
            if not self._clock.allows(4 * cost):
                return None
        self._clock.require(0)
        start = time.thread_time()
        enclosure = enclose(family.A, family.box, centre, radius, order, divide=True)
        pace = (time.thread_time() - start) / pairs
        if enclosure is None or enclosure.numerator.coefficients.size > _MOST_COEFFICIENTS:
            return None
        terms = len(enclosure.numerator.exponents)
        self._entries = max(self._entries, terms * n**2)
        with self._clock.step(terms * (1e-6 * n**2 + 3e-9 * n**3) + 1e-7 * n**3):
            channels = channels_of(enclosure, family.time, self._bound)
        worth = _WORTHWHILE * last.channels.residual_gain if last else math.inf
        if channels is None or not channels.residual_gain < worth:
            return None
        is_tight = channels.residual_gain < NEGLIGIBLE_GAIN or not enclosure.radius.any()
        return _Model(order, channels, is_tight or order == _ORDERS[-1], pace)

    def _holds(self, piece: BandPiece) -> bool:
        cost = len(piece.bands) * self._recheck_cost(len(piece.N))
        with self._clock.step(cost + 1e-6 * self._entries):
            return exact.holds(self._family, self._bound, piece)

    def _recheck_cost(self, channels: int) -> float:
        """For one band."""
        size = 2 * self._n + channels
        return 4e-8 * size**3 + 6e-6 * size**2 + 0.01


def piece_of(
    centre: Array, radius: Array, order: int, channels: Channels, bands: list[Band]
) -> BandPiece:
    """The record of some bands, in the plant's own units."""
    sizes = channels.sizes
    own = tuple(
        Band(band.end, *map(frozen, (band.Y, band.V / sizes**2, band.slack / sizes**2)))
        for band in bands
    )
    arrays = channels.exponents, channels.shares, sizes[:, None] * channels.L, channels.N / sizes
    return BandPiece(frozen(centre), frozen(radius), order, own, *map(frozen, (*arrays, sizes)))
