"""What a proof can claim beyond stability."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from pcrobust._checks import Array
from pcrobust.systems.family import Members


@dataclass(frozen=True, eq=False)
class Supply(ABC):
    """A supply rate: a bound on z = Cx + Dw that a Lyapunov matrix P shows, besides stability.

    `verifier.lyapunov.SupplyRate` says what the fields mean. The methods guide the search.
    """

    weight: Array
    level: float
    noise: Array | None = None

    @abstractmethod
    def excess(self, members: Members) -> Array:
        """For each member, a smooth number that is zero or more if it breaks the claim."""

    @abstractmethod
    def solutions(self, members: Members, reserve: Array | None = None) -> Array:
        """P for stacks shaped (points, boxes, …), whose first point is each box's centre.

        They are interpolated, so they should be smooth over a box and meet the claim with room in
        every direction. NaN where there is none. Where a radius needs room, the decrease should
        leave over as large a multiple as it can of each box's `reserve`: a form in (x, w), or with
        `noise` in (x, 1).
        """
