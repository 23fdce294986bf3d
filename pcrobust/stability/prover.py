"""Settling boxes: which Lyapunov matrices to try on them, and where to cut them otherwise."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array, frozen
from pcrobust.chaos import indices as multi
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.stability import candidates
from pcrobust.stability.decrease import decreases, inertia
from pcrobust.stability.loop import Loop

_MOST_FLOATS_FOR_A_BOX = 2**23
_MOST_STATES_FOR_AN_LMI = 16


@dataclass(frozen=True, eq=False)
class Piece:
    """The box z = centre + radius · w, with w in [−1, 1]ᵈ, and its matrix Σᵢ P[i] w^exponents[i].

    z is each parameter, mapped from its range to [−1, 1]. The decrease is checked through its
    Bernstein coefficients of the given `degrees`, with its higher terms bounded one by one.
    """

    centre: Array
    radius: Array
    exponents: Array
    P: Array
    degrees: Array


@dataclass(frozen=True, eq=False)
class Proof:
    """On each piece, yᵀPy is a Lyapunov function of y = `coordinates` · x."""

    coordinates: Array
    pieces: tuple[Piece, ...]


class Attempt(NamedTuple):
    signs: Array
    """For each box: 1 if all of it is within its bound, −1 if none of it is, and 0 if open."""
    pieces: list[Piece]
    scores: Array
    """For each box, how much cutting across each axis is worth."""


class Prover:
    """Tries ever richer Lyapunov matrices on boxes of one loop, and learns from its failures."""

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self._dimension = int(loop.active.sum())
        ladder = (1, 4) if self._dimension <= 3 else (1, 3) if self._dimension == 4 else (1, 2)
        affordable = [k for k in ladder if self._floats(k) <= _MOST_FLOATS_FOR_A_BOX]
        self._degrees = affordable or [0]
        self.batch = int(np.clip(2**19 // self._floats(self._degrees[-1]), 1, 1024))
        self._noise = np.eye(loop.n)
        self._common: Array | None = None
        self._failures, self._patience = 0, 1 if self._dimension > 3 else 16

    def attempt(
        self, centres: Array, radii: Array, bounds: Array, deadline: float, keep: bool
    ) -> Attempt:
        """Settle what can be settled of some boxes. With `keep`, also return their pieces."""
        signs, scores, pieces = np.zeros(len(centres)), np.zeros(radii.shape), []
        for degree in ([] if self._common is None else [0]) + self._degrees:
            boxes = np.flatnonzero(signs == 0)
            if not len(boxes):
                break
            arguments = self.loop, centres[boxes], radii[boxes], bounds[boxes]
            if degree == 0 and self._common is not None:
                constant = np.broadcast_to(self._common, (1, len(boxes), *self._noise.shape))
                P = Polynomial(np.zeros((1, self.loop.dimension), dtype=int), constant)
            else:
                P = candidates.interpolated(*arguments, degree, self._noise)
            outcome = decreases(*arguments, P)
            signs[boxes] = outcome.definite * inertia(P.coefficients[0])
            scores[boxes] = outcome.obstacles
            for i in np.flatnonzero(keep & (signs[boxes] > 0)):
                parts = centres[boxes[i]], radii[boxes[i]], P.exponents, P.coefficients[:, i]
                pieces.append(Piece(*map(frozen, (*parts, outcome.degrees[i]))))
        hard = (signs == 0) & (bounds == self.loop.bound)
        self._learn(centres[hard], radii[hard], deadline)
        return Attempt(signs, pieces, (scores + 1e-9 * radii) * self.loop.active)

    def _learn(self, centres: Array, radii: Array, deadline: float) -> None:
        """Each time that the failures have quadrupled, look for better matrices."""
        self._failures += len(centres)
        if self._failures < self._patience or not self._dimension:
            return
        is_first, self._patience = self._patience == 1, 4 * self._failures
        if is_first and self.loop.n <= _MOST_STATES_FOR_AN_LMI:
            # With many parameters splitting explodes, so one matrix for all is worth an LMI.
            self._common = candidates.common(self.loop, centres[0], radii[0], deadline)
        some = np.unique(np.linspace(0, len(centres) - 1, min(self.batch, 6)).astype(int))
        self._noise = candidates.tuned_noise(
            self.loop,
            centres[some],
            radii[some] / 2,
            min(self._degrees[-1], 2),
            self._noise,
            deadline,
        )

    def _floats(self, degree: int) -> int:
        """About the size of the decrease of a matrix of this degree, on one box."""
        exponents = self.loop.numerator.exponents
        total = degree + 2 * int(exponents.sum(axis=1).max())
        by_pairs = multi.count(self._dimension, degree) * len(exponents) ** 2 // 2 + 1
        return min(multi.count(self._dimension, total), by_pairs) * self.loop.n**2
