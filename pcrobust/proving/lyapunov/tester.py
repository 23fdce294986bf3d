"""Which Lyapunov matrices to try on some boxes, and where to cut those that fail.

For each box, `attempt` does three things.

1. It refines the enclosure until its radius takes only a small part of the decrease at the centre.
2. It tries polynomial matrices of rising degree, until one passes the test of `decrease`.
3. If none does, it scores each axis by how much it stands in the way.

A box's *load* is the fraction of the decrease at its centre that the enclosure's radius takes. From
a load of 1 on, no matrix can pass.
"""

import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array, frozen
from pcrobust.chaos import indices as multi
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.stacks import EPS
from pcrobust.proving.lyapunov.batch import Batch
from pcrobust.proving.lyapunov.candidates import Candidates
from pcrobust.proving.lyapunov.decrease import decrease, inertia, judge, loads
from pcrobust.proving.lyapunov.enclosures import Enclosures
from pcrobust.proving.supply import Supply
from pcrobust.verifier.proofs import Piece

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TesterSettings:
    most_floats: int = 2**23
    """In the decrease on one box. A degree that needs more is not tried."""
    batch_floats: int = 2**19
    most_boxes: int = 1024
    """These two size a batch."""
    few_states: int = 8
    """With more, a gain's solutions cost far more than their test. In several parameters it is
    cheaper to cut a box than to try a second degree on it, and one box fills a batch."""
    fair_load: float = 0.12
    """Above it an enclosure is refined. Less needs more enclosures, and more needs more boxes."""
    heavy_load: float = 0.4
    """Above it the radius chooses the weights, and the axis to cut."""
    negligible: float = 0.08
    """Terms that would add no more to the load than this are moved to the radius."""
    boxes_to_tune_on: int = 6
    grace: float = 0.5
    """The work by which a step may be expected to pass the time limit."""


SETTINGS = TesterSettings()


class Attempt(NamedTuple):
    """Arrays have a row for each box."""

    signs: Array
    """1 if all its members seem within its bound, −1 if none does, and 0 if it is open."""
    pieces: dict[int, Piece]
    """For the boxes that are not open."""
    scores: Array
    """How much cutting across each axis is worth."""
    fit_error_too_large: Array
    """Where a measured allowance defeats the test at the box's centre. Splitting cannot help."""


class _Prepared(NamedTuple):
    """Boxes with enclosures as good as they need or can get. Arrays have a row for each."""

    batch: Batch
    centres: Array
    radii: Array
    bounds: Array
    enclosures: Array
    """Their numbers."""
    weights: Array
    """The right-hand side Q of the Lyapunov equations; with a supply, its `reserve`."""
    loads: Array
    sensitivity: Array
    """The load that a unit in each entry of the radius adds."""

    def select(self, boxes: Array) -> "_Prepared":
        return _Prepared(self.batch.select(boxes), *(part[boxes] for part in self[1:]))


class Tester:
    """Tests boxes of one family."""

    def __init__(self, enclosures: Enclosures, bound: float, supply: Supply | None = None) -> None:
        self.enclosures = enclosures
        self._bound = bound
        self._supply = supply
        self._time = enclosures.family.time
        self._is_measured = enclosures.family.grounds == "measured"
        self._dimension = dimension = int(enclosures.active.sum())
        self._candidates = Candidates(self._time, enclosures.n, enclosures.active, supply)

        is_gain = supply is not None and supply.noise is None
        is_expensive = is_gain and enclosures.n > SETTINGS.few_states and dimension >= 3
        degrees: tuple[int, ...]
        degrees = (1, 2, 4) if dimension <= 3 else (1, 2, 3) if dimension == 4 else (1, 2)
        degrees = (2,) if is_expensive else degrees if dimension else ()
        self._degrees = [k for k in degrees if self._floats(k) <= SETTINGS.most_floats] or [0]
        self.is_oversized = self._floats(0) > SETTINGS.most_floats
        """Whether even a constant matrix on one box takes more memory than is meant."""
        fitting = SETTINGS.batch_floats // self._floats(self._degrees[-1])
        self.batch_size = 1 if is_expensive else int(np.clip(fitting, 1, SETTINGS.most_boxes))
        _log.debug("trying the degrees %s, on %d boxes at once", self._degrees, self.batch_size)
        self._failures = 0
        self._failures_to_tune = 1 if dimension > 3 else 16 if enclosures.n < 12 else 3
        """Where a split is expensive, better weights are sought sooner."""

    def attempt(
        self, centres: Array, radii: Array, budget: Budget, bounds: Array | None = None
    ) -> Attempt:
        """Settle what can be settled of some boxes. Each may have a bound of its own."""
        bounds = np.full(len(centres), self._bound) if bounds is None else bounds
        boxes = self._prepared(centres, radii, bounds, budget)
        signs = np.zeros(len(centres))
        scores = np.zeros(radii.shape)
        pieces: dict[int, Piece] = {}
        for degree in self._degrees:
            rows = np.flatnonzero((signs == 0) & (boxes.loads < 1))
            work = self._work(degree, len(rows))
            if not len(rows) or budget.is_over(next_step=max(work - SETTINGS.grace, 0)):
                break
            budget.spend(work)
            some = boxes.select(rows)
            P = self._candidates.through(some.batch, some.bounds, degree, some.weights)
            batch, is_kept = self._shortened(some)
            outcome = judge(decrease(self._time, batch, some.bounds, P, self._supply))
            signs[rows] = (outcome.slack > 0) * inertia(P.coefficients[0])
            for k in np.flatnonzero(signs[rows]):
                pieces[int(rows[k])] = self._piece(some, k, P, outcome.degrees[k], is_kept)
            has_obstacles = outcome.obstacles.any(axis=1)
            scores[rows[has_obstacles]] = outcome.obstacles[has_obstacles]

        fit_error_too_large = np.zeros(len(centres), dtype=bool)
        for k in np.flatnonzero((signs == 0) & (boxes.loads > SETTINGS.heavy_load)):
            number, sensitivity = boxes.enclosures[k], boxes.sensitivity[k]
            if not boxes.batch.R[k].any() or budget.is_over():
                continue
            if self.enclosures.is_allowance(number, sensitivity):
                fit_error_too_large[k] = 1 <= boxes.loads[k] < np.inf
            elif boxes.loads[k] >= 1 or not self.enclosures[number].is_stalled:
                scores[k] = self.enclosures.blame(number, sensitivity)
        self.enclosures.charge(budget)
        if self._supply is None:
            is_hard = (signs == 0) & (bounds == self._bound) & (boxes.loads < 1)
            self._tune(boxes.batch, np.flatnonzero(is_hard), budget)
        scores /= np.maximum(scores.max(axis=1, keepdims=True, initial=0), 1e-300)
        # Without any other reason, the widest axis is cut.
        scores = (scores + 1e-9 * radii) * self.enclosures.active
        return Attempt(signs, pieces, scores, fit_error_too_large)

    def _prepared(self, centres: Array, radii: Array, bounds: Array, budget: Budget) -> _Prepared:
        """Refine the enclosures for as long as their radius, or their rounding, is in the way."""
        enclosures = self.enclosures
        is_exhausted = np.zeros(len(centres), dtype=bool)
        while True:
            boxes = self._at_centres(centres, radii, bounds)
            budget.spend(self._work(0, len(centres)) / 2)
            # Other weights are cheaper than new measurements, but not than a new enclosure.
            boxes = self._made_robust(boxes, SETTINGS.fair_load) if self._is_measured else boxes
            is_rough = (boxes.loads > SETTINGS.fair_load) & boxes.batch.R.any(axis=(1, 2))
            count = len(enclosures)
            for k in np.flatnonzero((is_rough | boxes.batch.loses_digits) & ~is_exhausted):
                [number] = enclosures.locate(centres[k : k + 1], radii[k : k + 1])
                if number == boxes.enclosures[k] and not budget.is_over():
                    box = centres[k], radii[k]
                    is_exhausted[k] = not enclosures.refine(number, *box, boxes.sensitivity[k])
                    enclosures.charge(budget)
            if len(enclosures) == count:
                return boxes if self._is_measured else self._made_robust(boxes, SETTINGS.heavy_load)

    def _at_centres(self, centres: Array, radii: Array, bounds: Array) -> _Prepared:
        numbers = self.enclosures.locate(centres, radii)
        batch = self.enclosures.batch(centres, radii, numbers)
        sensitivity = np.zeros(batch.R.shape)
        n = self.enclosures.n
        if self._supply is None:
            batch = batch.block(slice(n), slice(n))
            Q = self._candidates.weights(batch, bounds)
        else:
            size = batch.right.shape[1] if self._supply.noise is None else n + 1
            Q = np.zeros((len(centres), size, size))
        boxes = _Prepared(batch, centres, radii, bounds, numbers, Q, 0 * bounds, sensitivity)
        return self._with_loads(boxes) if batch.R.any() or self._may_shorten(batch) else boxes

    def _with_loads(self, boxes: _Prepared) -> _Prepared:
        """With the loads and the sensitivity that follow from its weights."""
        batch = boxes.batch
        # Without any radius there would be no sensitivity to it.
        radius = batch.R + 64 * EPS * np.abs(batch.F.coefficients).sum(axis=0)
        centres = replace(batch.centres(), R=radius)
        P = self._candidates.through(centres, boxes.bounds, 0, boxes.weights)
        found = decrease(self._time, centres, boxes.bounds, P, self._supply)
        is_known = np.isfinite(found.sensitivity).all(axis=(1, 2), keepdims=True)
        sensitivity = np.zeros(boxes.sensitivity.shape)
        sensitivity[:, : radius.shape[1]] = np.where(is_known, found.sensitivity, 1.0)
        return boxes._replace(loads=loads(found), sensitivity=sensitivity)

    def _made_robust(self, boxes: _Prepared, load: float) -> _Prepared:
        """With weights that suit the radius, for the boxes whose load is higher than this."""
        has_radius = boxes.batch.R.any(axis=(1, 2))
        tight = np.flatnonzero((boxes.loads > load) & (boxes.loads < np.inf) & has_radius)
        if not len(tight) or (self._supply and not self._is_measured):
            return boxes
        Q = boxes.weights.copy()
        centres = boxes.batch.centres().select(tight)
        Q[tight] = self._candidates.robust(centres, boxes.bounds[tight], Q[tight])
        return self._with_loads(boxes._replace(weights=Q))

    def _may_shorten(self, batch: Batch) -> bool:
        is_polynomial = len(batch.d.exponents) == 1 and self.enclosures.may_shorten
        return is_polynomial and batch.F.exponents.sum(axis=1).max() > 1

    @np.errstate(all="ignore")
    def _shortened(self, boxes: _Prepared) -> tuple[Batch, Array | None]:
        """The system with its negligible terms moved to its radius, which makes a proof several
        times quicker to verify; and which terms each box keeps, unless that is all."""
        batch = boxes.batch
        if not self._may_shorten(batch):
            return batch, None
        sensitivity = boxes.sensitivity[:, : batch.R.shape[1]]
        costs = np.einsum("tkij,kij->tk", np.abs(batch.F.coefficients), sensitivity)
        # The sensitivity adds up the loads of all directions, of which only the largest counts.
        summed = (batch.R * sensitivity).sum(axis=(1, 2))
        costs *= np.where(summed > 0, np.clip(boxes.loads / summed, 0, 1), 1)
        costs[batch.F.exponents.sum(axis=1) == 1] = np.inf
        order = np.argsort(costs, axis=0)
        totals = np.take_along_axis(costs, order, axis=0).cumsum(axis=0)
        is_kept = np.zeros(costs.shape, dtype=bool)
        is_dropped = totals <= SETTINGS.negligible * np.clip(1 - boxes.loads, 0, 1)
        np.put_along_axis(is_kept, order, ~is_dropped, axis=0)
        is_kept[0] = True
        # A radius has its own cost, which a few terms less do not repay.
        if is_kept.any(axis=1).mean() > 0.7 and not batch.R.any():
            return batch, None
        return batch.truncated(is_kept), is_kept

    def _piece(
        self, boxes: _Prepared, k: np.integer, P: Polynomial, degrees: Array, is_kept: Array | None
    ) -> Piece:
        return Piece(
            centre=frozen(boxes.centres[k]),
            radius=frozen(boxes.radii[k]),
            exponents=frozen(P.exponents),
            P=frozen(P.coefficients[:, k]),
            degrees=frozen(degrees),
            cell=self.enclosures[boxes.enclosures[k]].box,
            kept=None if is_kept is None else frozen(boxes.batch.F.exponents[is_kept[:, k]]),
            beyond=None if boxes.bounds[k] == self._bound else float(boxes.bounds[k]),
        )

    def _tune(self, batch: Batch, failed: Array, budget: Budget) -> None:
        """Each time that the failures have quadrupled, look for weights that suit such boxes."""
        self._failures += len(failed)
        if self._failures < self._failures_to_tune or not self._dimension:
            return
        self._failures_to_tune = 4 * self._failures
        count = min(self.batch_size, SETTINGS.boxes_to_tune_on)
        some = failed[np.unique(np.linspace(0, len(failed) - 1, count).astype(int))]
        _log.debug("tuning the weights after %d failures", self._failures)
        degree = min(self._degrees[-1], 2)
        work = self._work(degree, len(some)) / 8
        self._candidates.tune(batch.select(some).halved(), self._bound, degree, budget, work)

    def _floats(self, degree: int) -> int:
        """About the size of the decrease of a matrix of this degree, on one box."""
        root = self.enclosures[0]
        exponents = root.F.exponents
        if not self.enclosures.is_exact:
            exponents = multi.total_degree(self._dimension, min(root.box.order, 2))
        total = degree + 2 * int(exponents.sum(axis=1).max())
        by_pairs = multi.count(self._dimension, degree) * len(exponents) ** 2 // 2 + 1
        shape = self.enclosures.family.matrix.shape
        size = self.enclosures.n if self._supply is None else max(shape)
        return min(multi.count(self._dimension, total), by_pairs) * size**2

    def _work(self, degree: int, boxes: int) -> float:
        """Of trying one degree on so many boxes, in the units of `Budget`."""
        n = self.enclosures.n
        solutions = 3 * multi.count(self._dimension, degree) * (2e-6 + 2e-7 * n**2 + 2e-9 * n**3)
        equations = 1 if self._supply is None else 20 if self._supply.noise is None else 4
        each = equations * solutions + self._floats(degree) * (6e-7 + 2e-9 * n)
        return 5e-3 + boxes * each
