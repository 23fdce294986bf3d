"""Settling boxes: which Lyapunov matrices to try on them, and where to cut them otherwise."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array, frozen
from pcrobust.chaos import indices as multi
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.proving.atlas import Atlas
from pcrobust.proving.candidates import Candidates, is_worth_keeping
from pcrobust.proving.decrease import Outcome, decrease, inertia, judge, radius_shares
from pcrobust.proving.local import Local
from pcrobust.proving.proof import Piece
from pcrobust.proving.supply import Supply

_MOST_FLOATS_FOR_A_BOX = 2**23
_MOST_STATES_FOR_AN_LMI = 16
_FEW_STATES = 8
"""With more, a gain's solutions cost far more than their test. In several parameters it is then
cheaper to cut a box than to try a second degree on it, and one box fills a batch."""
_FAIR_SHARE = 0.12
"""Of the decrease, for the radius. Less needs more enclosures, and more needs smaller boxes."""
_LARGE_SHARE = 0.4
"""Beyond this the radius chooses the weights, and the axis to cut."""
_NEGLIGIBLE = 0.04
"""Terms that would take no more of the decrease than this are moved to the radius."""
_FEW_PAIRS = 16
"""Of a term of P and one of the system. With fewer, a shorter proof is not worth a second test."""
_GRACE = 0.5
"""Seconds by which a step may be expected to pass the deadline."""


class Attempt(NamedTuple):
    signs: Array
    """For each box: 1 if all of it is within its bound, −1 if none of it is, and 0 if open."""
    pieces: dict[int, Piece]
    """For the boxes that were settled."""
    scores: Array
    """For each box, how much cutting across each axis is worth."""
    unbearable: Array
    """For each box, whether its centre cannot bear an allowance that no cut would reduce."""


class _Ready(NamedTuple):
    """Boxes with charts as good as they need or can get, and what their centres tell."""

    local: Local
    centres: Array
    radii: Array
    bounds: Array
    charts: Array
    weights: Array
    shares: Array
    sensitivity: Array

    def select(self, boxes: Array) -> "_Ready":
        return _Ready(self.local.select(boxes), *(part[boxes] for part in self[1:]))


class _Trial(NamedTuple):
    P: Polynomial
    is_kept: Array | None
    """For each term of the system and each box, unless all are kept."""
    outcome: Outcome


class Prover:
    """Tries ever richer Lyapunov matrices on boxes of one family, and learns from its failures."""

    def __init__(self, atlas: Atlas, bound: float, supply: Supply | None = None) -> None:
        self.atlas, self.bound, self.supply = atlas, bound, supply
        self._time, self._dimension = atlas.family.time, int(atlas.active.sum())
        self._candidates = Candidates(self._time, atlas.n, atlas.active, supply)
        ladder = (1, 2, 4) if self._dimension <= 3 else (1, 2, 3)[: 2 + (self._dimension == 4)]
        is_gain = supply is not None and supply.noise is None
        is_costly = is_gain and atlas.n > _FEW_STATES and self._dimension >= 3
        ladder = (2,) if is_costly else ladder
        affordable = [k for k in ladder if self._floats(k) <= _MOST_FLOATS_FOR_A_BOX]
        self._degrees = (affordable if self._dimension else []) or [0]
        self.is_oversized = self._floats(0) > _MOST_FLOATS_FOR_A_BOX
        """Whether even a constant matrix on one box takes more memory than is meant."""
        most = 1 if is_costly else 1024
        self.batch = int(np.clip(2**19 // self._floats(self._degrees[-1]), 1, most))
        self._common: Array | None = None
        self._failures, self._patience = 0, 1 if self._dimension > 3 else 16 if atlas.n < 12 else 3
        self._pace = 0.0
        self._record = {degree: np.zeros(2) for degree in (0, *self._degrees)}

    def attempt(self, centres: Array, radii: Array, bounds: Array, deadline: float) -> Attempt:
        """Settle what can be settled of some boxes."""
        ready = self._prepared(centres, radii, bounds, deadline)
        signs, scores = np.zeros(len(centres)), np.zeros(radii.shape)
        pieces: dict[int, Piece] = {}
        for degree in ([] if self._common is None else [0]) + self._degrees:
            boxes, start = np.flatnonzero((signs == 0) & (ready.shares < 1)), time.monotonic()
            work = len(boxes) * multi.count(self._dimension, degree)
            if not len(boxes) or start + self._pace * work > deadline + _GRACE:
                break
            if degree != self._degrees[-1] and self._is_futile(degree):
                continue
            some = ready.select(boxes)
            trial = self._tried(some, self._candidate(some, degree), np.zeros(len(boxes)))
            signs[boxes] = (trial.outcome.slack > 0) * inertia(trial.P.coefficients[0])
            settled = np.flatnonzero(signs[boxes])
            self._record[degree] += np.array([len(settled), len(boxes)])
            self._pace = (time.monotonic() - start) / work
            is_told = trial.outcome.obstacles.any(axis=1)
            scores[boxes[is_told]] = trial.outcome.obstacles[is_told]
            has_time = time.monotonic() + self._pace * work < deadline
            found = self._pieces(some, trial, settled, may_shorten=has_time)
            pieces.update(zip(boxes[settled].tolist(), found, strict=True))
        unbearable = np.zeros(len(centres), dtype=bool)
        for k in np.flatnonzero((signs == 0) & (ready.shares > _LARGE_SHARE)):
            number, share, R = ready.charts[k], ready.shares[k], ready.local.R[k]
            if time.monotonic() > deadline or not R.any():
                continue
            if self.atlas.is_final(number, ready.sensitivity[k]):
                unbearable[k] = 1 <= share < np.inf
            elif share >= 1 or not self.atlas.charts[number].is_stalled:
                scores[k] = self.atlas.blame(number, ready.sensitivity[k])
        if self.supply is None:
            is_hard = (signs == 0) & (bounds == self.bound) & (ready.shares < 1)
            self._learn(ready.local, np.flatnonzero(is_hard), deadline)
        scores /= np.maximum(scores.max(axis=1, keepdims=True, initial=0), 1e-300)
        return Attempt(signs, pieces, (scores + 1e-9 * radii) * self.atlas.active, unbearable)

    def _candidate(self, ready: _Ready, degree: int) -> Polynomial:
        if degree or self._common is None:
            return self._candidates.through(ready.local, ready.bounds, degree, ready.weights)
        constant = np.broadcast_to(self._common, (1, len(ready.local), *self._common.shape))
        return Polynomial(np.zeros((1, self.atlas.dimension), dtype=int), constant)

    def _tried(self, ready: _Ready, P: Polynomial, spare: Array) -> _Trial:
        """The test of P, with a `spare` share of the decrease spent on leaving terms out."""
        local, is_kept = self._shortened(ready, _NEGLIGIBLE + spare / 2)
        P = self._candidates.pruned(local, ready.bounds, P, spare / 2) if spare.any() else P
        return _Trial(P, is_kept, judge(decrease(self._time, local, ready.bounds, P, self.supply)))

    def _pieces(self, ready: _Ready, trial: _Trial, boxes: Array, may_shorten: bool) -> list[Piece]:
        """Those of the boxes that passed. A long proof is slow to recheck, so try a shorter one."""
        pieces = [self._piece(ready, trial, k) for k in boxes]
        pairs, slack = len(trial.P.exponents) * len(ready.local.F.exponents), trial.outcome.slack
        is_long = pairs >= _FEW_PAIRS and pairs * self.atlas.n**2 >= _FEW_PAIRS**3
        rich = np.flatnonzero(slack[boxes] > _NEGLIGIBLE)
        if may_shorten and is_long and len(rich):
            ready, P = ready.select(boxes[rich]), trial.P.map(lambda c: c[:, boxes[rich]])
            shorter = self._tried(ready, P, slack[boxes[rich]])
            for k in np.flatnonzero(shorter.outcome.slack > 0):
                pieces[rich[k]] = self._piece(ready, shorter, k)
        return pieces

    def _piece(self, ready: _Ready, trial: _Trial, k: int | np.integer) -> Piece:
        P, is_kept, outcome = trial
        used = P.coefficients[:, k].any(axis=(1, 2))
        return Piece(
            centre=frozen(ready.centres[k]),
            radius=frozen(ready.radii[k]),
            exponents=frozen(P.exponents[used]),
            P=frozen(P.coefficients[used, k]),
            degrees=frozen(outcome.degrees[k]),
            cell=self.atlas.charts[ready.charts[k]].cell,
            kept=None if is_kept is None else frozen(ready.local.F.exponents[is_kept[:, k]]),
        )

    def _is_futile(self, degree: int) -> bool:
        """Whether a degree has lately settled too few boxes to pay. It is forgiven in time."""
        settled, tried = self._record[degree]
        self._record[degree] *= 0.85
        return bool(tried > 12 + 8 * settled)

    def _prepared(self, centres: Array, radii: Array, bounds: Array, deadline: float) -> _Ready:
        """Refine the charts for as long as their radius, or their rounding, is in the way."""
        atlas, is_spent = self.atlas, np.zeros(len(centres), dtype=bool)
        is_measured = atlas.family.grounds == "measured"
        while True:
            ready = self._at_centres(centres, radii, bounds)
            # Other weights are cheaper than new measurements, but dearer than a new enclosure.
            ready = self._made_robust(ready, _FAIR_SHARE) if is_measured else ready
            is_rough = (ready.shares > _FAIR_SHARE) & ready.local.R.any(axis=(1, 2))
            is_rough |= atlas.loses_digits(ready.local)
            count = len(atlas.charts)
            for k in np.flatnonzero(is_rough & ~is_spent):
                box, sensitivity = (centres[k], radii[k]), ready.sensitivity[k]
                [number] = atlas.locate(centres[k : k + 1], radii[k : k + 1])
                if number == ready.charts[k] and time.monotonic() < deadline:
                    is_spent[k] = not atlas.refine(number, *box, sensitivity)
            if len(atlas.charts) == count:
                return ready if is_measured else self._made_robust(ready, _LARGE_SHARE)

    def _at_centres(self, centres: Array, radii: Array, bounds: Array) -> _Ready:
        charts = self.atlas.locate(centres, radii)
        local = self.atlas.local(centres, radii, charts)
        none, sensitivity = np.zeros(len(centres)), np.zeros(local.R.shape)
        if self.supply is None:
            local = local.block(slice(self.atlas.n), slice(self.atlas.n))
            Q = self._candidates.weights(local, bounds)
        else:
            size = (
                self.atlas.family.system.shape[1] if self.supply.noise is None else self.atlas.n + 1
            )
            Q = np.zeros((len(centres), size, size))
        ready = _Ready(local, centres, radii, bounds, charts, Q, none, sensitivity)
        return self._weighed(ready) if local.R.any() or self._may_shorten(local) else ready

    def _weighed(self, ready: _Ready) -> _Ready:
        """With the shares and the sensitivity that follow from its weights."""
        local, sensitivity = ready.local, np.zeros(ready.sensitivity.shape)
        # Without any radius there would be no sensitivity to it.
        centres = replace(local.centres(), R=local.R + local.rounding * local.F_far)
        P = self._candidates.through(centres, ready.bounds, 0, ready.weights)
        found = decrease(self._time, centres, ready.bounds, P, self.supply)
        is_known = np.isfinite(found.sensitivity).all(axis=(1, 2), keepdims=True)
        sensitivity[:, : local.R.shape[1]] = np.where(is_known, found.sensitivity, 1.0)
        return ready._replace(shares=radius_shares(found), sensitivity=sensitivity)

    def _made_robust(self, ready: _Ready, share: float) -> _Ready:
        """With weights that suit the radius, where it takes more than a share of the decrease."""
        is_tight = (ready.shares > share) & (ready.shares < np.inf)
        tight = np.flatnonzero(is_tight & ready.local.R.any(axis=(1, 2)))
        if not len(tight) or (self.supply and self.atlas.family.grounds != "measured"):
            return ready
        centres, Q = ready.local.centres().select(tight), ready.weights.copy()
        Q[tight] = self._candidates.robust(centres, ready.bounds[tight], Q[tight])
        return self._weighed(ready._replace(weights=Q))

    def _may_shorten(self, local: Local) -> bool:
        is_polynomial = len(local.d.exponents) == 1 and self.atlas.may_shorten
        return is_polynomial and local.F.exponents.sum(axis=1).max() > 1

    @np.errstate(all="ignore")
    def _shortened(self, ready: _Ready, budget: Array) -> tuple[Local, Array | None]:
        """The system without the terms that take no more than a share `budget` of the decrease, as
        part of its radius; and which terms each box keeps, unless that is all."""
        local = ready.local
        if not self._may_shorten(local):
            return local, None
        sensitivity = ready.sensitivity[:, : local.R.shape[1]]
        masses = np.einsum("tkij,kij->tk", np.abs(local.F.coefficients), sensitivity)
        # The masses add up the shares of all directions, of which only the largest counts.
        whole = (local.R * sensitivity).sum(axis=(1, 2))
        masses *= np.where(
            whole > 0, np.clip(ready.shares / np.where(whole > 0, whole, 1), 0, 1), 1
        )
        masses[local.F.exponents.sum(axis=1) == 1] = np.inf
        is_kept = is_worth_keeping(masses, budget * np.clip(1 - ready.shares, 0, 1))
        # A radius has its own cost, which a few terms less do not repay.
        if is_kept.any(axis=1).mean() > 0.7 and not local.R.any():
            return local, None
        return local.truncated(is_kept), is_kept

    def _learn(self, local: Local, hard: Array, deadline: float) -> None:
        """Each time that the failures have quadrupled, look for better matrices."""
        self._failures += len(hard)
        if self._failures < self._patience or not self._dimension:
            return
        is_first, self._patience = self._patience == 1, 4 * self._failures
        some = hard[np.unique(np.linspace(0, len(hard) - 1, min(self.batch, 6)).astype(int))]
        bounds = np.full(len(some), self.bound)
        if is_first and self.atlas.n <= _MOST_STATES_FOR_AN_LMI:
            # With many parameters splitting explodes, so one matrix for all is worth an LMI.
            self._common = self._candidates.common(local.select(some[:1]), bounds[:1], deadline)
        degree = min(self._degrees[-1], 2)
        seconds = self._pace * len(some) * multi.count(self._dimension, degree)
        self._candidates.tune(local.select(some).halved(), bounds, degree, deadline - seconds)

    def _floats(self, degree: int) -> int:
        """About the size of the decrease of a matrix of this degree, on one box."""
        root = self.atlas.charts[0]
        exponents = root.F.exponents
        if not self.atlas.is_exact:
            exponents = multi.total_degree(self._dimension, min(root.cell.order, 2))
        total = degree + 2 * int(exponents.sum(axis=1).max())
        by_pairs = multi.count(self._dimension, degree) * len(exponents) ** 2 // 2 + 1
        size = self.atlas.n if self.supply is None else max(self.atlas.family.system.shape)
        return min(multi.count(self._dimension, total), by_pairs) * size**2
