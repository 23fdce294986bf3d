"""The queue of a branch and bound on [−1, 1]ᵈ: the boxes that are still to be settled.

A search takes some boxes, settles what it can, and splits the rest. It ends when none are left.
"""

from collections.abc import Callable

import numpy as np

from pcrobust._checks import Array

Weigh = Callable[[Array, Array], Array]
"""Maps centres and radii to each box's weight, such as its probability."""

_MOST_FLOATS = 2**21
"""A queue that holds more gives its lightest boxes first. That goes deep, and bounds its memory."""


class Boxes:
    """Gives the heaviest boxes first. An axis is not cut once its radius is `narrowest`."""

    def __init__(self, dimension: int, weigh: Weigh, narrowest: float = 2.0**-48) -> None:
        self._weigh = weigh
        self._narrowest = narrowest
        self._centres = np.zeros((1, dimension))
        self._radii = np.ones((1, dimension))
        self._weights = weigh(self._centres, self._radii)
        self.abandoned = 0.0
        """The weight of the boxes that could not be split."""
        self.is_whole = True
        """Whether no box was abandoned, not even one without weight."""

    def __len__(self) -> int:
        return len(self._centres)

    @property
    def unsettled(self) -> float:
        """The weight of the boxes that are waiting or abandoned."""
        return float(self._weights.sum()) + self.abandoned

    def take(self, count: int) -> tuple[Array, Array]:
        """Remove up to `count` boxes, and return their centres and radii."""
        keys = self._weights if 2 * self._centres.size > _MOST_FLOATS else -self._weights
        is_taken = np.zeros(len(self), dtype=bool)
        is_taken[np.argpartition(keys, min(count, len(self)) - 1)[:count]] = True
        taken = self._centres[is_taken], self._radii[is_taken]
        self._centres = self._centres[~is_taken]
        self._radii = self._radii[~is_taken]
        self._weights = self._weights[~is_taken]
        return taken

    def split(self, centres: Array, radii: Array, scores: Array) -> None:
        """Add both halves of each box, cut across the axis with the highest positive score.

        A box is abandoned if it has none, or cannot be cut there any more.
        """
        is_best = (scores > 0) & (scores == scores.max(axis=1, keepdims=True, initial=0))
        may_cut = is_best & (radii > self._narrowest)
        is_stuck = ~may_cut.any(axis=1)
        if is_stuck.any():
            self.abandoned += float(self._weigh(centres[is_stuck], radii[is_stuck]).sum())
            self.is_whole = False
        if is_stuck.all():
            return
        centres, radii = centres[~is_stuck], radii[~is_stuck]
        step = np.eye(radii.shape[1])[may_cut[~is_stuck].argmax(axis=1)] * radii / 2
        centres = np.vstack([centres - step, centres + step])
        radii = np.vstack([radii - step] * 2)
        self._centres = np.vstack([self._centres, centres])
        self._radii = np.vstack([self._radii, radii])
        self._weights = np.append(self._weights, self._weigh(centres, radii))
