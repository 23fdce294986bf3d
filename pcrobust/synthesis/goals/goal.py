"""A requirement on every member of a closed loop, as the design loop sees it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from pcrobust._checks import Array
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.descent import Objective
from pcrobust.proving.finding import Finding
from pcrobust.systems.loop import Blocks, Loop


@dataclass(frozen=True)
class WorstMember:
    point: Array
    """In the user's units."""
    index: float
    """Infinite if the member's poles are out of bounds, so that no penalty could mend it."""


class DesignGoal(ABC):
    """Each member has an *index*, which is at most 1 where the goal is met.

    A goal keeps no state. `members` are open loops: stacks of the matrices of `loop`, all of one
    length. K is the gain that closes them.
    """

    loop: Loop
    """The open loop, with the ports w and z that the goal is about."""

    @property
    def least_index(self) -> float:
        """No controller has a lower index, so the design leaves the prover no more room."""
        return 0.0

    @abstractmethod
    def __str__(self) -> str:
        """Words that can follow "a controller with"."""

    @abstractmethod
    def index(self, members: Blocks, K: Array) -> Array:
        """Each member's index."""

    @abstractmethod
    def penalty(self, members: Blocks, places: Array, level: float) -> Objective:
        """A smooth function of K that grows as the members' indices pass the `level`.

        It should be about Σ max(index/level − 1, 0)². Its derivatives are in all entries of K, row
        by row.
        """

    def places(self, members: Blocks, K: Array, earlier: Array) -> Array:
        """Where `penalty` is to look at each member from now on: a row of frequencies, say.

        `earlier` is the last answer, which has no rows for the members that were added since.
        """
        return earlier

    @abstractmethod
    def worst(
        self, K: Array, budget: Budget, hints: Array, is_thorough: bool
    ) -> WorstMember | None:
        """Search the box, and the points `hints`. None if no member is near missing the goal."""

    @abstractmethod
    def prove(self, K: Array, budget: Budget) -> Finding:
        """Its verdict is "proved" only if the verifier has accepted that every member meets it."""

    def reached(self, index: float) -> str:
        """A sentence on the best index that a failed design came to."""
        return f"The best index reached was {index:.3g}"
