"""The search for a proof by multipliers: on the whole box, and failing that on its halves."""

import contextlib
import logging
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array, frozen
from pcrobust.formulas.enclosure import enclose, enclosure_work
from pcrobust.numerics.boxes import Boxes
from pcrobust.numerics.budget import Budget, OverBudget
from pcrobust.proving.bands.channels import NEGLIGIBLE_GAIN, Channels, channels_of
from pcrobust.proving.bands.sweep import Sweep
from pcrobust.systems.family import Family
from pcrobust.verifier.proofs import Band, BandPiece, BandProof

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class BandSettings:
    """A *gain* here is that of the loop through the residual E alone."""

    orders: tuple[int, ...] = (1, 2, 3, 5, 8)
    """Of the enclosures that are tried."""
    most_coefficients: int = 5 * 10**6
    """In one enclosure. Each takes about a microsecond, and a hundred bytes."""
    most_terms: int = 2000
    """Of a series. Products of series cost far more than the terms that survive them."""
    small_gain: float = 0.02
    """Below it, a higher order is not expected to help."""
    hopeless_gain: float = 3.0
    """A gain of 1 is fatal, but its estimate may be some times too high."""
    worthwhile: float = 0.75
    """A higher order must bring the gain below this fraction of what it was."""
    most_cuts: int = 8
    """Of one box. Splitting is exponential in the parameters, so it only mends a near miss."""


SETTINGS = BandSettings()


class _Enclosed(NamedTuple):
    order: int
    channels: Channels
    is_final: bool
    """Whether a higher order has nothing left to gain."""


class BandSearch:
    """Call `step` while it `is_running`, and then see if it `is_complete`."""

    def __init__(self, family: Family, bound: float, budget: Budget) -> None:
        self._family = family
        self._bound = bound
        self._n = family.A.shape[0]
        self._budget = budget.at_most(math.inf)
        self._pieces: list[BandPiece] = []
        self.progress = 0.0
        """The probability of the boxes that have passed."""
        self.has_missed = False
        """Whether the attempt on the whole box has failed."""
        self.is_complete = False
        self.is_running = True
        self._steps = self._search()
        self.next_step = 0.0
        """About the work of the next step."""

    @property
    def guess(self) -> BandProof:
        return BandProof(tuple(self._pieces))

    @property
    def work(self) -> float:
        return self._budget.work

    def step(self) -> None:
        """The search stops once it is complete, with the budget, or at a box not worth cutting."""
        work = next(self._steps, None)
        self.is_running = work is not None
        self.next_step = work or 0.0

    def _search(self) -> Iterator[float]:
        """The whole search. It pauses before each step, and yields that step's work."""
        box = self._family.box
        # The least stable box goes first, so that a hopeless search ends early.
        boxes = Boxes(len(box), lambda centres, _: self._growth(centres))
        with contextlib.suppress(OverBudget, OverflowError, np.linalg.LinAlgError):
            while len(boxes):
                centres, radii = boxes.take(1)
                outcome = yield from self._attempt(centres[0], radii[0])
                if isinstance(outcome, BandPiece):
                    _log.debug("%d bands cover %s ± %s", len(outcome.bands), centres[0], radii[0])
                    self._pieces.append(outcome)
                    self.progress += float(box.mass(centres, radii)[0])
                    continue
                _log.debug("no multipliers on %s ± %s", centres[0], radii[0])
                self.has_missed = True
                boxes.split(centres, radii, outcome[None])
                if not boxes.is_whole or radii.prod() <= 2.0**-SETTINGS.most_cuts:
                    return
            self.is_complete = True

    def _growth(self, z: Array) -> Array:
        if not z.any():
            return np.zeros(len(z))
        return self._family.time.worst_growth(self._family.at(self._family.box.physical(z)).A)

    def _attempt(self, centre: Array, radius: Array) -> Generator[float, None, BandPiece | Array]:
        """A piece, or else how much a cut across each axis is worth."""
        # Even an easy box takes a few times the work of verifying one band.
        yield 4 * band_work(self._n, 0)
        scores = radius
        current = yield from self._next_order(centre, radius, None)
        while current:
            channels = current.channels
            finer = yield from self._next_order(centre, radius, current)
            scores = channels.strengths() if channels.L.size else scores
            # A smaller residual for about as many channels is both sharper and quicker.
            is_outdone = finer and len(finer.channels.N) <= len(channels.N) + self._n / 4
            if not is_outdone and channels.residual_gain < SETTINGS.hopeless_gain:
                if self._budget.is_over(next_step=band_work(self._n, len(channels.N))):
                    raise OverBudget
                if bands := (yield from Sweep(channels, self._budget).bands()):
                    return piece_of(centre, radius, current.order, channels, bands)
                if channels.residual_gain < SETTINGS.small_gain:
                    break
            current = finer
        return scores

    def _next_order(
        self, centre: Array, radius: Array, last: _Enclosed | None
    ) -> Generator[float, None, _Enclosed | None]:
        """The enclosure of the next order, if it is affordable and its residual is smaller."""
        family, n = self._family, self._n
        if last and last.is_final:
            return None
        order = SETTINGS.orders[SETTINGS.orders.index(last.order) + 1 if last else 0]
        work = enclosure_work(family.A, family.box, order)
        if last:
            most = math.comb(len(centre) + order, order)
            if most > SETTINGS.most_terms or most * n**2 > SETTINGS.most_coefficients:
                return None
            yield work
        self._budget.require(work)
        enclosure = enclose(family.A, family.box, centre, radius, order, divide=True)
        if enclosure is None or enclosure.numerator.coefficients.size > SETTINGS.most_coefficients:
            return None
        terms = len(enclosure.numerator.exponents)
        self._budget.require(terms * (1e-6 * n**2 + 3e-9 * n**3) + 1e-7 * n**3)
        channels = channels_of(enclosure, family.time, self._bound)
        worth = SETTINGS.worthwhile * last.channels.residual_gain if last else math.inf
        if channels is None or not channels.residual_gain < worth:
            return None
        is_tight = channels.residual_gain < NEGLIGIBLE_GAIN or not enclosure.radius.any()
        return _Enclosed(order, channels, is_tight or order == SETTINGS.orders[-1])


def band_work(states: int, channels: int) -> float:
    """About the work of verifying one band."""
    size = 2 * states + channels
    return 0.01 + 6e-6 * size**2 + 4e-8 * size**3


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
