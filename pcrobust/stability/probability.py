"""Bounds on the probability of stability, from boxes proved stable and boxes proved unstable."""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable, progress
from pcrobust.chaos.quadrature import corners
from pcrobust.errors import AccuracyWarning, warn
from pcrobust.linalg.stacks import eigenvalues
from pcrobust.models.plant import Plant, require_plant
from pcrobust.stability.boxes import Boxes
from pcrobust.stability.certificate import TIME_LIMIT, scope
from pcrobust.stability.loop import Loop
from pcrobust.stability.search import Search

_MOST_REGIONS = 2**18


class Regions(NamedTuple):
    """Settled boxes in the user's units: their corners, and whether each is stable."""

    lower: Array
    upper: Array
    stable: Array


@dataclass(frozen=True, eq=False, repr=False)
class Probability(Readable):
    """Bounds on the probability that the loop is stable. They hold with no confidence level.

    Attributes
    ----------
    lower, upper
        The probability that is proved stable, and one less the probability proved unstable.
    coverage
        The probability of the box that was searched. The rest counts as undecided.
    notes
        What the bounds leave out.
    """

    lower: float
    upper: float
    coverage: float
    notes: tuple[str, ...]
    _regions: Regions

    def __str__(self) -> str:
        bounds = f"probability of stability between {self.lower:.7g} and {self.upper:.7g}"
        return "\n  ".join([bounds, *self.notes])


def stability_probability(
    plant: Plant, K: Any = None, *, tolerance: float = 1e-4, time_limit: float = TIME_LIMIT
) -> Probability:
    """Enclose the probability that the loop of u = Kx is stable.

    If `time_limit` ends before the bounds are within `tolerance`, they still hold, with a warning.

    Examples
    --------
    >>> plant = Plant.from_sympy([["0.5 + 0.6*z"]], None, {"z": (-1, 1)}, dt=1)
    >>> bounds = stability_probability(plant)
    >>> bounds.lower <= 11 / 12 <= bounds.upper <= bounds.lower + 1e-4
    True
    """
    K, tolerance = require_plant(plant)._gain(K), _checks.positive(tolerance, "tolerance")
    deadline = time.monotonic() + _checks.seconds(time_limit, "time_limit")
    search = Search(plant._source, K, plant._time, plant._time.edge)
    box, coverage = plant._box, plant.coverage
    centre, radius = np.zeros(len(box)), np.ones(len(box))
    if 1 - coverage > tolerance / 4:
        # The tails would use up the tolerance, so search further out if the plant is known there.
        wider, more = plant._parameters.central_box(1 - max(tolerance / 4, 1e-11))
        low, high = box.standard(np.array([wider.lower, wider.upper]))
        if reach := search.reaching((low + high) / 2, (high - low) / 2):
            (search, centre, radius), box, coverage = reach, wider, more
    goal = tolerance - (1 - coverage) if 1 - coverage < tolerance / 2 else tolerance
    physical = search.source.box.physical

    def weigh(centres: Array, radii: Array) -> Array:
        low, high = (box.standard(physical(centres + side * radii)) for side in (-1, 1))
        return box.mass((low + high) / 2, (high - low) / 2)

    points, truth = search.witnesses(centre, radius, deadline)
    witnesses, belied = search.source.box.standard(points), False
    boxes, stable, unstable = Boxes(centre, radius, weigh), 0.0, 0.0
    regions, kept = [(np.zeros((0, len(box))), np.zeros((0, len(box))), np.zeros(0, dtype=bool))], 0
    with progress("bounding the probability", 1.0, bar_format="{l_bar}{bar}| {elapsed}") as bar:
        while len(boxes) and time.monotonic() < deadline:
            # If the abandoned boxes alone miss the goal, it is enough that the others meet it.
            if boxes.unsettled - (boxes.abandoned if boxes.abandoned > goal else 0) <= goal:
                break
            centres, radii, weights = boxes.take(2 * search.prover.batch)
            signs, scores = _settle(search, centres, radii, deadline)
            # A box is not settled, and is not worth cutting, if the true plant belies its fit.
            inside = (np.abs(witnesses[:, None] - centres) <= radii).all(axis=2)
            is_belied = (inside & (np.outer(np.sign(truth), signs) > 0)).any(axis=0)
            signs[is_belied], scores[is_belied] = 0, 0
            belied |= is_belied.any()
            stable += weights[signs > 0].sum()
            unstable += weights[signs < 0].sum()
            boxes.split(centres[signs == 0], radii[signs == 0], scores[signs == 0])
            if kept < _MOST_REGIONS and len(box) <= 2:
                c, r, kept = centres[signs != 0], radii[signs != 0], kept + len(signs)
                regions.append((physical(c - r), physical(c + r), signs[signs != 0] > 0))
            bar.update(1 - boxes.unsettled - bar.n)
    total = stable + unstable + boxes.unsettled
    lower, upper = float(coverage * stable / total), float(1 - coverage * unstable / total)
    notes = scope(plant, coverage)
    if boxes.unsettled > goal:
        advice = "the plant contradicts its fit" if belied else "raise the time limit or tolerance"
        notes.append(f"the probability is enclosed only in [{lower:.7g}, {upper:.7g}]: {advice}")
        warn(notes[-1], AccuracyWarning)
    settled = Regions(*map(np.concatenate, zip(*regions, strict=True)))
    return Probability(lower, max(upper, lower), coverage, tuple(notes), settled)


def _settle(search: Search, centres: Array, radii: Array, deadline: float) -> tuple[Array, Array]:
    """Each box's sign, as in `Attempt`, and its scores for splitting."""
    loop = search.loop
    axes = np.eye(loop.dimension)
    probes = np.vstack([np.zeros(loop.dimension), axes, -axes, corners(loop.dimension, 4)])
    values = loop.excess(np.vstack(centres + radii * probes[:, None])).reshape(len(probes), -1)
    faces = np.nan_to_num(values[: 2 * loop.dimension + 1], posinf=1e100)
    slopes = np.abs(faces[1:] - faces[0]).reshape(2, loop.dimension, len(centres)).sum(axis=0).T
    signs, scores = np.zeros(len(centres)), (slopes + 1e-12 * radii) * loop.active
    # A box with both stable and unstable points can only be cut.
    is_unstable = values.min(axis=0) >= 0
    pure = np.flatnonzero((values.max(axis=0) < 0) | is_unstable)
    if not loop.active.any() and is_unstable.all():
        return signs - 1, scores
    if len(pure):
        bounds = np.where(is_unstable[pure], _clear_bounds(loop, centres[pure]), loop.bound)
        attempt = search.prover.attempt(centres[pure], radii[pure], bounds, deadline, keep=False)
        # Staying within a bound beyond the edge says nothing of stability.
        signs[pure] = np.where((attempt.signs > 0) & (bounds > loop.bound), 0, attempt.signs)
        scores[pure] = attempt.scores
    return signs, scores


@np.errstate(all="ignore")
def _clear_bounds(loop: Loop, centres: Array) -> Array:
    """Bounds, at or past the edge, that the worst pole passes and that no pole is near."""
    growth = np.sort(np.nan_to_num(loop.time.growth(eigenvalues(loop(centres))), posinf=1e100))
    middles = np.column_stack(
        [np.full(len(growth), loop.bound), (growth[:, 1:] + growth[:, :-1]) / 2]
    )
    middles = np.maximum(middles, loop.bound)
    clearance = np.abs(middles[:, :, None] - growth[:, None, :]).min(axis=2)
    return np.asarray(middles[np.arange(len(growth)), clearance.argmax(axis=1)])
