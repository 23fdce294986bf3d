"""The search for a proof in time: a branch and bound on the parameters.

`verifier.transient` has the test. This chooses its states, its step and its order on each box, and
the axis across which to cut a box that fails.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pcrobust._checks import Array, frozen
from pcrobust.formulas.enclosure import ENCLOSER, enclosure_work, radius_by_axis
from pcrobust.numerics.boxes import Boxes
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.stacks import EPS, finite
from pcrobust.proving.cases import prover
from pcrobust.proving.finding import OUT_OF_TIME, TOO_NEAR, TOO_ROUGH, Attempt, Finding
from pcrobust.proving.states import tight_states
from pcrobust.proving.worst import survey
from pcrobust.systems.coordinates import states_for_floats
from pcrobust.systems.family import Family, Members
from pcrobust.verifier.claims import ResponseWithin
from pcrobust.verifier.proofs import TimePiece, TimeProof
from pcrobust.verifier.series import Series
from pcrobust.verifier.states import in_states
from pcrobust.verifier.transient import TooCoarse, TooWide, Transient

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TransientSettings:
    most_terms: int = 260
    """The order is the highest at which a series has no more terms."""
    orders: tuple[int, int] = (2, 12)
    members: int = 8
    """Of a box, on which its states are chosen."""
    coarsest_step: float = 0.25
    """As a fraction of the fastest time constant."""
    refinement: float = 64.0
    """By which a step that is too long is divided."""
    most_cuts: int = 40
    """Of one box."""


SETTINGS = TransientSettings()


def in_time(
    family: Family, claim: ResponseWithin, gap: float, is_beyond: Callable[[Array], bool]
) -> Attempt:
    """A prover of a claim about this family. `gap` is about the room that the claim leaves, over
    its limit. `is_beyond` tells whether the member at a point breaks it."""

    def guesser(side: Family) -> Attempt:
        return TransientSearch(side, replace(claim, system=side.system), gap, is_beyond).guess

    return prover(family, claim, guesser)


class TransientSearch:
    """A proof in the making."""

    def __init__(
        self, family: Family, claim: ResponseWithin, gap: float, is_beyond: Callable[[Array], bool]
    ) -> None:
        self._family, self._claim, self._is_beyond = family, claim, is_beyond
        self._floats, self._states = states_for_floats(family)
        dimension, (least, most) = len(family.box), SETTINGS.orders
        orders = range(least, most + 1)
        fitting = [k for k in orders if math.comb(dimension + k, k) <= SETTINGS.most_terms]
        self._order = max(fitting, default=least)
        self._fineness = min(SETTINGS.coarsest_step, math.sqrt(max(gap, EPS)) / 4)
        # The smallest boxes go first, to meet any trouble early.
        self._boxes = Boxes(dimension, lambda _, radii: -np.log2(radii).sum(axis=1))
        self._pieces: list[TimePiece] = []

    @np.errstate(all="ignore")
    def guess(self, budget: Budget) -> Finding:
        """Asked again, it goes on where it was."""
        while len(self._boxes):
            if budget.is_over():
                return Finding("unknown", reason=OUT_OF_TIME)
            [centre], [radius] = self._boxes.take(1)
            if finding := self._test(centre, radius, budget):
                return finding
        _log.debug("%d boxes of order %d", len(self._pieces), self._order)
        return Finding("guessed", guess=TimeProof(tuple(self._pieces)))

    def _test(self, centre: Array, radius: Array, budget: Budget) -> Finding | None:
        box = self._family.box
        z = centre + radius * survey(len(box), SETTINGS.members)
        members = self._floats.at(box.physical(z))
        if not all(finite(M).all() for M in members):
            return Finding("unknown", reason=TOO_ROUGH)
        growth = self._family.time.rates(members.A).real.max(axis=1)
        if growth.max() >= 0:
            return Finding("refuted", box.physical(z)[growth.argmax()])
        T = tight_states(self._family.time, members, self._claim.is_impulse)
        for fineness in self._fineness, self._fineness / SETTINGS.refinement:
            step, states = self._step(members, T, fineness), frozen(self._states @ T)
            piece = TimePiece(frozen(centre), frozen(radius), self._order, step, states)
            if not isinstance(failure := self._failure(piece, budget), TooCoarse):
                break
        if failure is None:
            self._pieces.append(piece)
            return None
        series = failure.args[0] if failure.args else None
        x = box.physical((centre + radius * self._corner(series))[None])[0]
        if self._is_beyond(x):
            return Finding("refuted", x)
        if not len(box) or radius.prod() <= 2.0**-SETTINGS.most_cuts:
            return Finding("unknown", reason=TOO_NEAR)
        self._boxes.split(centre[None], radius[None], self._scores(piece, series, budget)[None])
        return None if self._boxes.is_whole else Finding("unknown", reason=TOO_NEAR)

    def _failure(self, piece: TimePiece, budget: Budget) -> TooWide | None:
        test = Transient(self._claim, piece, ENCLOSER)
        try:
            test.check()
        except TooWide as failure:
            budget.spend(self._work(test))
            return failure
        # The verifier will do the same again.
        budget.spend(2 * self._work(test))
        return None

    def _step(self, members: Members, T: Array, fineness: float) -> float:
        """One that divides the time before the claim starts, so that the grid starts there too."""
        if self._family.time.dt:
            return self._family.time.dt
        sizes = np.abs(np.linalg.solve(T, members.A @ T)).max(axis=0)
        step = fineness / (np.abs(np.linalg.eigvals(np.nan_to_num(sizes))).max() or 1.0)
        if (start := float(self._claim.start)) > step * 2.0**-10:
            return float(start / np.ceil(start / step) * (1 - 2.0**-50))
        return float(step)

    def _work(self, test: Transient) -> float:
        box, n = self._family.box, len(self._family.states)
        pairs = math.comb(2 * len(box) + self._order, self._order)
        enclosing = enclosure_work(self._family.matrix, box, self._order)
        products = 2e-4 + pairs * (6e-8 + 1e-9 * (8 + n) * np.array(test.sizes))
        return float(6e-3 + enclosing + products.sum())

    def _corner(self, series: Series | None) -> Array:
        """Of the box, towards which an output passes its limit. For other series, the centre."""
        if series is None or series.radius.size > 1:
            return np.zeros(len(self._family.box))
        degrees, c = series.terms.degrees, series.coefficients.ravel()
        is_linear, lower = degrees.sum(axis=1) == 1, self._claim.lower
        is_low = lower is not None and c[0] < (lower + self._claim.upper) / 2
        return np.asarray(np.sign(c[is_linear] @ degrees[is_linear]) * (-1 if is_low else 1))

    def _scores(self, piece: TimePiece, series: Series | None, budget: Budget) -> Array:
        """How much each axis stands in the way: by its part in the series' highest terms, or in
        the radius of the system itself, where a kink leaves no other trace."""
        system = self._claim.system
        formula = in_states(system, piece.coordinates)
        G = ENCLOSER.series(formula, system.box, piece.centre, piece.radius, piece.order)
        if G is None or series is None or _is_rough(G):
            return radius_by_axis(formula, self._family.box, piece.centre, piece.radius, budget)
        scores = np.zeros(len(system.box))
        for each in series, G:
            degrees = each.terms.degrees
            sizes = np.abs(each.coefficients).sum(axis=(1, 2)) * 3.0 ** degrees.sum(axis=1)
            own = np.nan_to_num(sizes * (degrees.sum(axis=1) > 1) @ degrees)
            scores += own / (own.max() or 1.0) * (1 if each is series else 0.1)
        return np.asarray(scores + 1e-3 * piece.radius / piece.radius.max())


def _is_rough(G: Series) -> bool:
    """Whether the radius is more than the rounding, and than the terms that were cut."""
    totals, sizes = G.terms.degrees.sum(axis=1), np.abs(G.coefficients)
    highest = sizes[totals >= G.terms.order - 1].sum()
    return bool(G.radius.sum() > 10 * highest + 1e-8 * sizes.sum())
