"""Branch and bound that sorts the box into regions that are proved stable, and proved unstable."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array, frozen
from pcrobust._display import NO_COUNT, progress
from pcrobust.chaos.quadrature import corners
from pcrobust.formulas.parts import patches_of
from pcrobust.numerics.boxes import Boxes
from pcrobust.numerics.budget import Budget
from pcrobust.proving.counterexample import Refuter, clear_bounds, confirmed_pole, pole_excess
from pcrobust.proving.lyapunov.enclosures import Enclosures
from pcrobust.proving.lyapunov.search import SETTINGS
from pcrobust.proving.lyapunov.tester import Tester
from pcrobust.proving.verification import is_proved_on_pieces
from pcrobust.systems.family import Family
from pcrobust.verifier.check import boxes_of, volume
from pcrobust.verifier.measured import Patch
from pcrobust.verifier.proofs import Piece, Proof

_log = logging.getLogger(__name__)

_MOST_BOXES = 2048
"""In one step. Its pieces are verified at once, and that cannot be interrupted."""


class Partition(NamedTuple):
    """Pieces in which every member is stable, and pieces in which none is."""

    family: Family
    stable: Proof
    unstable: Proof

    def verify(self) -> bool:
        system, edge = self.family.system, self.family.time.edge
        is_stable = is_proved_on_pieces(system, edge, self.stable)
        return is_stable and is_proved_on_pieces(system, edge, self.unstable, stable=False)

    def limits(self) -> tuple[float, float]:
        """The bounds on the probability of stability that the pieces give."""
        family = self.family
        boxes = (boxes_of(proof.pieces, len(family.box)) for proof in (self.stable, self.unstable))
        stable, unstable = (float(family.box.mass(*each).sum()) for each in boxes)
        # No piece shows a pole on the boundary, but it may be that all members are one matrix.
        if not (stable or unstable or Enclosures(family).active.any()):
            pole = confirmed_pole(family, family.time.edge, family.box.mean[0])
            unstable = float(pole is not None)
        lower = family.coverage * min(stable, 1.0)
        return lower, max(1 - family.coverage * unstable, lower)


def partitioned(family: Family, goal: float, budget: Budget) -> tuple[Partition, str]:
    """Settle boxes until no more than `goal` is open. Also say what stands in the way otherwise."""
    if family.grounds == "measured":
        # The values that this search sees count against the fit.
        Refuter(family, family.time.edge).worst(budget)
    for _ in range(4):
        patches = set(patches_of(family.matrix))
        partition, advice = _searched(family, goal, budget, patches)
        # Each step's pieces have been verified. That no two steps overlap is still to be shown.
        boxes = boxes_of(partition.stable.pieces + partition.unstable.pieces, len(family.box))
        is_current = patches <= patches_of(family.matrix)
        if (is_current and volume(*boxes) is not None) or partition.verify():
            return partition, advice
        _log.info("starting again, since a new value has widened an allowance")
    nothing = replace(partition.stable, pieces=())
    return Partition(family, nothing, nothing), "new values of the function keep undoing the proof"


def _searched(
    family: Family, goal: float, budget: Budget, patches: set[Patch]
) -> tuple[Partition, str]:
    """One pass. The patches that its pieces were verified under are added to `patches`."""
    tester = Tester(Enclosures(family), family.time.edge)
    coordinates = frozen(tester.enclosures.coordinates)
    boxes = Boxes(len(family.box), family.box.mass)
    pieces: dict[int, list[Piece]] = {1: [], -1: []}
    size = 0

    def accepted(guessed: dict[int, Piece], sign: int) -> dict[int, Piece]:
        """Those that the verifier accepts, by bisection."""
        proof = Proof(coordinates, tuple(guessed.values()))
        if not guessed or is_proved_on_pieces(family.system, family.time.edge, proof, sign > 0):
            return guessed
        if len(guessed) == 1 or budget.is_over():
            return {}
        items = list(guessed.items())
        return accepted(dict(items[::2]), sign) | accepted(dict(items[1::2]), sign)

    with progress("bounding the probability", 1.0, bar_format=NO_COUNT) as bar:
        while len(boxes) and size < SETTINGS.most_bytes:
            # If the abandoned boxes alone miss the goal, the others need only be small beside them.
            enough = goal if boxes.abandoned <= goal else boxes.abandoned * 1.125
            if boxes.unsettled <= enough or budget.is_over():
                break
            centres, radii = boxes.take(min(2 * tester.batch_size, _MOST_BOXES))
            signs, scores, guessed = _tested(tester, centres, radii, budget)
            patches |= patches_of(family.matrix)
            is_open = np.full(len(centres), True)
            for sign, kept in pieces.items():
                settled = accepted({k: p for k, p in guessed.items() if signs[k] == sign}, sign)
                kept += settled.values()
                size += sum(piece.P.nbytes + 1000 for piece in settled.values())
                is_open[list(settled)] = False
            boxes.split(centres[is_open], radii[is_open], scores[is_open])
            bar.update(max(1 - boxes.unsettled - bar.n, 0))
    is_full = size >= SETTINGS.most_bytes
    advice = "raise the tolerance" if is_full else "raise the time limit or tolerance"
    if boxes.abandoned > goal:
        cause = "the measured allowance" if family.grounds == "measured" else "floating point"
        advice = f"the rest is too near the boundary for {cause}"
    stable, unstable = (Proof(coordinates, tuple(kept)) for kept in pieces.values())
    return Partition(family, stable, unstable), advice


@np.errstate(all="ignore")
def _tested(
    tester: Tester, centres: Array, radii: Array, budget: Budget
) -> tuple[Array, Array, dict[int, Piece]]:
    """Each box's sign and scores, and the pieces, as in `Attempt`.

    A box with both stable and unstable points is not tested. It is cut where the poles move most.
    """
    enclosures = tester.enclosures
    time, dimension, n = enclosures.family.time, enclosures.dimension, enclosures.n
    axes = np.eye(dimension)
    probes = np.vstack([np.zeros(dimension), axes, -axes, corners(dimension, 4)])
    A = enclosures.members(centres, radii, probes)
    excess = pole_excess(time, time.edge, A.reshape(-1, n, n)).reshape(len(probes), -1)
    faces = np.nan_to_num(excess[: 2 * dimension + 1], posinf=1e100)
    slopes = np.abs(faces[1:] - faces[0]).reshape(2, dimension, len(centres)).sum(axis=0).T
    slopes /= slopes.max(axis=1, keepdims=True, initial=1e-300)
    scores = (slopes + 1e-12 * radii) * enclosures.active
    signs = np.zeros(len(centres))
    is_unstable = excess.min(axis=0) >= 0
    pure = np.flatnonzero((excess.max(axis=0) < 0) | is_unstable)
    if not len(pure):
        return signs, scores, {}
    bounds = np.where(is_unstable[pure], clear_bounds(time, time.edge, A[0, pure]), time.edge)
    attempt = tester.attempt(centres[pure], radii[pure], budget, bounds)
    # Staying within a bound beyond the edge says nothing of stability.
    signs[pure] = np.where((attempt.signs > 0) & (bounds > time.edge), 0, attempt.signs)
    # No part of a box can bear the allowance if its centre cannot, and all of it is alike.
    is_alike = np.ptp(excess[:, pure], axis=0) <= np.abs(excess[0, pure]) / 2
    scores[pure] = attempt.scores * ~(attempt.fit_error_too_large & is_alike)[:, None]
    return signs, scores, {int(pure[k]): piece for k, piece in attempt.pieces.items()}
