"""Bounds on the probability of stability, from boxes proved stable and boxes proved unstable."""

import contextlib
import time
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array, frozen
from pcrobust._display import Readable, outwards, progress
from pcrobust.analysis.certificate import TIME_LIMIT
from pcrobust.chaos.quadrature import corners
from pcrobust.errors import AccuracyWarning, InputError, warn
from pcrobust.formulas.enclosure import Grounds
from pcrobust.models.arguments import Connection, connect
from pcrobust.models.controller import Gain
from pcrobust.models.plant import Plant
from pcrobust.proving import recheck
from pcrobust.proving.atlas import Atlas
from pcrobust.proving.boxes import Boxes
from pcrobust.proving.claims import Claim, becomes, lapse_of, lapsing
from pcrobust.proving.counterexample import Refuter, clear_bounds, confirmed_pole, excess
from pcrobust.proving.proof import Piece, Proof
from pcrobust.proving.prover import Prover
from pcrobust.systems.family import Family

_MOST_BYTES = 2**29
_ROUNDING = 1e-12
"""By how much two sums of the same boxes' probabilities may differ."""


class Regions(NamedTuple):
    """Settled boxes in the user's units: their corners, and whether each is stable."""

    lower: Array
    upper: Array
    stable: Array


class _Evidence(NamedTuple):
    """Pieces with all poles within the edge, and pieces with a pole beyond their own bounds."""

    family: Family
    stable: Proof
    unstable: Proof
    bounds: tuple[float, ...]

    def mass(self, proof: Proof) -> float:
        return float(self.family.box.mass(*self.boxes(proof.pieces)).sum())

    def boxes(self, pieces: tuple[Piece, ...]) -> tuple[Array, Array]:
        shape = len(pieces), len(self.family.box)
        centres, radii = [p.centre for p in pieces], [p.radius for p in pieces]
        return np.reshape(centres, shape), np.reshape(radii, shape)

    def limits(self) -> tuple[float, float]:
        """The bounds on the probability that the pieces give."""
        stable, unstable = self.mass(self.stable), self.mass(self.unstable)
        if not (stable or unstable) and _is_unstable_throughout(self.family):
            unstable = 1.0
        lower = self.family.coverage * min(stable, 1.0)
        return lower, max(1 - self.family.coverage * unstable, lower)


@lapsing(lower=becomes(0.0), upper=becomes(1.0), notes=lambda bounds, _: (lapse_of(bounds),))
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
        What the bounds assume or leave out.
    grounds
        What the bounds rest on, as for a `Certificate`.
    """

    lower: float
    upper: float
    coverage: float
    notes: tuple[str, ...]
    grounds: Grounds
    _evidence: _Evidence = field(kw_only=True)
    _claim: Claim | None = field(default=None, kw_only=True)

    @property
    def regions(self) -> Regions:
        """The boxes that were settled."""
        evidence = self._evidence
        pieces = () if lapse_of(self) else evidence.stable.pieces + evidence.unstable.pieces
        centres, radii = evidence.boxes(pieces)
        lower, upper = (evidence.family.box.physical(centres + side * radii) for side in (-1, 1))
        return Regions(lower, upper, np.arange(len(centres)) < len(evidence.stable.pieces))

    def verify(self) -> bool:
        """Whether the stable and the unstable boxes pass their rechecks, do not overlap, and have
        the probabilities that the bounds need."""
        family, stable, unstable, bounds = self._evidence
        (lower, upper), edge = self._evidence.limits(), family.time.edge
        return (
            not lapse_of(self)
            and self.lower <= lower + _ROUNDING
            and self.upper >= upper - _ROUNDING
            and all(bound >= edge for bound in bounds)
            and recheck.share(family, stable.pieces + unstable.pieces) is not None
            and recheck.holds(family, stable, [edge] * len(stable.pieces), is_stable=True)
            and recheck.holds(family, unstable, bounds, is_stable=False)
        )

    def __str__(self) -> str:
        lower, upper = outwards(self.lower, self.upper, 7)
        return "\n  ".join([f"probability of stability between {lower} and {upper}", *self.notes])


def stability_probability(
    plant: Plant, K: Gain | None = None, *, tolerance: float = 1e-4, time_limit: float = TIME_LIMIT
) -> Probability:
    """Enclose the probability that the loop of a gain or a controller is stable.

    If `time_limit` ends before the bounds are within `tolerance`, they still hold, with a warning.

    Examples
    --------
    >>> plant = Plant.from_sympy([["0.5 + 0.6*z"]], None, {"z": (-1, 1)}, dt=1)
    >>> bounds = stability_probability(plant)
    >>> bounds.lower <= 11 / 12 <= bounds.upper <= bounds.lower + 1e-4
    True
    """
    connection, tolerance = connect(plant, K), _checks.positive(tolerance, "tolerance")
    deadline = time.monotonic() + _checks.seconds(time_limit, "time_limit")
    family = _with_tails(connection, tolerance)
    tails = 1 - family.coverage
    goal = tolerance - tails if tails < tolerance / 2 else tolerance
    evidence, advice = _sorted(family, goal, deadline)
    (lower, upper), notes = evidence.limits(), family.scope()
    if upper - lower > tails + family.coverage * goal + _ROUNDING:
        ends = ", ".join(outwards(lower, upper, 7))
        notes.append(f"the probability is enclosed only in [{ends}]: {advice}")
        warn(notes[-1], AccuracyWarning)
    fields = lower, upper, family.coverage, tuple(notes), family.grounds
    result = Probability(*fields, _evidence=evidence)
    return replace(result, _claim=Claim(family, result.verify).confronted(family.time.edge))


def _with_tails(connection: Connection, tolerance: float) -> Family:
    """The loop; on a wider box if the tails would use up the tolerance and it is known there."""
    plant = connection.plant
    if 1 - plant.coverage > tolerance / 4:
        box, coverage = plant.parameters.central_box(1 - max(tolerance / 4, 1e-11))
        lower, upper = plant.domain()
        if (lower <= box.lower).all() and (box.upper <= upper).all():
            wider = replace(connection, plant=replace(plant, box=box, coverage=coverage)).closed()
            with contextlib.suppress(InputError):
                wider.at(box.physical(corners(len(box), 64)))
                return wider
    return connection.closed()


def _is_unstable_throughout(family: Family) -> bool:
    """Whether all members are one unstable matrix. No piece shows a pole on the boundary."""
    if Atlas(family).active.any():
        return False
    return confirmed_pole(family, family.time.edge, family.box.mean[0]) is not None


def _sorted(family: Family, goal: float, deadline: float) -> tuple[_Evidence, str]:
    """Settle boxes until no more than `goal` is open. Also say what stands in the way otherwise."""
    box, edge = family.box, family.time.edge
    if family.grounds == "measured":
        # The values that this search sees count against the fit.
        Refuter(family, edge).worst(deadline)
    prover, boxes = Prover(Atlas(family), edge), Boxes(len(box), box.mass)
    stable: list[Piece] = []
    unstable: dict[Piece, float] = {}
    size, advice = 0, "raise the time limit or tolerance"

    def is_over() -> bool:
        # If the abandoned boxes alone miss the goal, the others need only be small beside them.
        enough = goal if boxes.abandoned <= goal else boxes.abandoned * 1.125
        is_spent = time.monotonic() >= deadline or size >= _MOST_BYTES
        return not len(boxes) or boxes.unsettled <= enough or is_spent

    with progress("bounding the probability", 1.0, bar_format="{l_bar}{bar}| {elapsed}") as bar:
        while not is_over():
            centres, radii, _ = boxes.take(2 * prover.batch)
            signs, scores, pieces = _settle(prover, centres, radii, deadline)
            stable += [pieces[k][0] for k in np.flatnonzero(signs > 0).tolist()]
            unstable.update(pieces[k] for k in np.flatnonzero(signs < 0).tolist())
            size += sum(piece.P.nbytes + 1000 for piece, _ in pieces.values())
            boxes.split(centres[signs == 0], radii[signs == 0], scores[signs == 0])
            if is_over() and (stale := prover.atlas.renew()):
                stable = boxes.reopen(stable, stale)
                unstable = {piece: unstable[piece] for piece in boxes.reopen(unstable, stale)}
            bar.update(max(1 - boxes.unsettled - bar.n, 0))
    if boxes.abandoned > goal:
        is_measured = family.grounds == "measured"
        cause = "the measured allowance" if is_measured else "floating point"
        advice = f"the rest is too near the boundary for {cause}"
    U = frozen(prover.atlas.coordinates)
    proofs = Proof(U, tuple(stable)), Proof(U, tuple(unstable))
    return _Evidence(family, *proofs, tuple(unstable.values())), advice


@np.errstate(all="ignore")
def _settle(
    prover: Prover, centres: Array, radii: Array, deadline: float
) -> tuple[Array, Array, dict[int, tuple[Piece, float]]]:
    """Each box's sign and scores, as in `Attempt`; and the settled ones' pieces and bounds."""
    atlas, family, edge = prover.atlas, prover.atlas.family, prover.bound
    axes = np.eye(atlas.dimension)
    probes = np.vstack([np.zeros(atlas.dimension), axes, -axes, corners(atlas.dimension, 4)])
    A = atlas.members(centres, radii, probes)
    values = excess(family.time, edge, A.reshape(-1, atlas.n, atlas.n)).reshape(len(probes), -1)
    faces = np.nan_to_num(values[: 2 * atlas.dimension + 1], posinf=1e100)
    slopes = np.abs(faces[1:] - faces[0]).reshape(2, atlas.dimension, len(centres)).sum(axis=0).T
    slopes /= slopes.max(axis=1, keepdims=True, initial=1e-300)
    signs, scores, pieces = np.zeros(len(centres)), (slopes + 1e-12 * radii) * atlas.active, {}
    # A box with both stable and unstable points can only be cut.
    is_unstable = values.min(axis=0) >= 0
    pure = np.flatnonzero((values.max(axis=0) < 0) | is_unstable)
    if len(pure):
        bounds = np.where(is_unstable[pure], clear_bounds(family.time, edge, A[0, pure]), edge)
        attempt = prover.attempt(centres[pure], radii[pure], bounds, deadline)
        # Staying within a bound beyond the edge says nothing of stability.
        signs[pure] = np.where((attempt.signs > 0) & (bounds > edge), 0, attempt.signs)
        # No part of a box can bear the allowance if its centre cannot, and all of it is alike.
        is_alike = np.ptp(values[:, pure], axis=0) <= np.abs(values[0, pure]) / 2
        scores[pure] = attempt.scores * ~(attempt.unbearable & is_alike)[:, None]
        pieces = {int(pure[k]): (piece, float(bounds[k])) for k, piece in attempt.pieces.items()}
    return signs, scores, pieces
