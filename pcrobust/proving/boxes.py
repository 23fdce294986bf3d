"""The boxes that a search has still to settle."""

from collections.abc import Callable, Iterable

import numpy as np

from pcrobust._checks import Array
from pcrobust.proving.proof import Cell, Piece

Weigh = Callable[[Array, Array], Array]

_MOST_FLOATS = 2**21
_SMALLEST_RADIUS = 2.0**-48


class Boxes:
    """A queue that gives the heaviest boxes first, and the lightest once it is long.

    `weigh(centres, radii)` gives each box's share of the whole, which is [−1, 1]ᵈ. Going
    for light boxes is a depth-first search, which keeps the queue's memory bounded.
    """

    def __init__(self, dimension: int, weigh: Weigh) -> None:
        self._weigh = weigh
        self.centres, self.radii = np.zeros((1, dimension)), np.ones((1, dimension))
        self._weights = self._weigh(self.centres, self.radii)
        self.abandoned = 0.0
        """The weight of the boxes that became too small to split."""
        self.is_whole = True
        """Whether no box was abandoned, not even one without weight."""

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def unsettled(self) -> float:
        return float(self._weights.sum()) + self.abandoned

    def take(self, count: int) -> tuple[Array, Array, Array]:
        """Remove boxes, and return their centres, radii and weights."""
        keys = self._weights if 2 * self.centres.size > _MOST_FLOATS else -self._weights
        taken = np.zeros(len(self), dtype=bool)
        taken[np.argpartition(keys, min(count, len(self)) - 1)[:count]] = True
        arrays = self.centres, self.radii, self._weights
        self.centres, self.radii, self._weights = (array[~taken] for array in arrays)
        return arrays[0][taken], arrays[1][taken], arrays[2][taken]

    def split(self, centres: Array, radii: Array, scores: Array) -> None:
        """Add both halves of each box, cut across the axis with the highest positive score.

        A box is abandoned if it has none, or cannot be cut there any more.
        """
        is_best = (scores > 0) & (scores == scores.max(axis=1, keepdims=True, initial=0))
        scores = is_best & (radii > _SMALLEST_RADIUS)
        stuck = ~scores.any(axis=1)
        if stuck.any():
            self.abandoned += float(self._weigh(centres[stuck], radii[stuck]).sum())
            self.is_whole = False
        if stuck.all():
            return
        centres, radii = centres[~stuck], radii[~stuck]
        step = np.eye(radii.shape[1])[scores[~stuck].argmax(axis=1)] * radii / 2
        self.add(np.vstack([centres - step, centres + step]), np.vstack([radii - step] * 2))

    def add(self, centres: Array, radii: Array) -> None:
        self.centres = np.vstack([self.centres, centres])
        self.radii = np.vstack([self.radii, radii])
        self._weights = np.append(self._weights, self._weigh(centres, radii))

    def reopen(self, pieces: Iterable[Piece], stale: set[Cell]) -> list[Piece]:
        """Take back the boxes of the pieces on stale cells, and return the other pieces."""
        kept = []
        for piece in pieces:
            if piece.cell in stale:
                self.add(piece.centre[None], piece.radius[None])
            else:
                kept.append(piece)
        return kept
