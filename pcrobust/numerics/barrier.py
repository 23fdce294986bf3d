"""The minimisers of cost + strength · barrier, as the strength falls."""

from typing import NamedTuple

from pcrobust._checks import Array
from pcrobust.numerics.descent import MOST_STEPS, Descent
from pcrobust.numerics.objective import Minimum, Objective, weighted_sum

_TOLERANCE = 1e-4
"""Of each stage: enough to start the next."""
_MOST_STAGES = 40
_RISING = 1.5
"""A barrier whose height grows by more than this in a stage is holding the minimiser back."""
_STALE = 3
"""A stage is given up if a change to the barrier has raised its height this many times."""
_CAUTIOUS, _BOLD, _SMALL_SHARE = 10, 100, 1e-3
"""A stage divides the strength boldly once the barrier is idle and has a small share."""


class _Stage(NamedTuple):
    strength: float
    x: Array
    height: float


class BarrierPath:
    """The barrier may gain terms between calls. The stages that this leaves valid are kept.

    `reserve` is the share of the total that is left to a barrier which holds the minimiser back.
    It bounds the loss in cost, and keeps the minimiser away from the edge.
    """

    def __init__(self, descent: Descent, reserve: float) -> None:
        self._descent, self._reserve = descent, reserve
        self._stages: list[_Stage] = []

    @property
    def is_held_back(self) -> bool:
        """Whether the cost alone would lead to the edge of the barrier's domain."""
        stages = self._stages
        return len(stages) > 3 and stages[-1].height > 2 * stages[-3].height

    def follow(
        self, cost: Objective, barrier: Objective, x: Array, negligible: float
    ) -> Minimum | None:
        """Weaken the barrier until its share of the total is `negligible`, or down to the reserve.

        The value is that of the cost alone. None if no known point is within both domains.
        """
        if (start := self._resume(cost, barrier, x)) is None:
            return None
        strength, x = start
        while found := self._minimise(cost, barrier, strength, x, _TOLERANCE, MOST_STEPS):
            (x, value), height = found
            share = strength * height / (value + strength * height)
            is_rising = bool(self._stages) and height > _RISING * self._stages[-1].height
            self._stages.append(_Stage(strength, x, height))
            enough = max(self._reserve, negligible) if is_rising else negligible
            if share <= enough or len(self._stages) > _MOST_STAGES:
                return Minimum(x, value)
            strength /= _CAUTIOUS if is_rising or share > _SMALL_SHARE else _BOLD
        return None

    def polish(
        self, cost: Objective, barrier: Objective, x: Array, tolerance: float, steps: int
    ) -> Minimum | None:
        """Minimise again at the last strength, for a cost that has changed a little."""
        found = self._minimise(cost, barrier, self._stages[-1].strength, x, tolerance, steps)
        return found and found[0]

    def retreat(self, factor: float) -> None:
        """Multiply the reserve, and go back to where the barrier was strong."""
        self._reserve *= factor
        del self._stages[2:]

    def forget(self) -> None:
        self._stages.clear()

    def _resume(self, cost: Objective, barrier: Objective, x: Array) -> tuple[float, Array] | None:
        """The last stage that still holds; or else the strength that makes both terms equal."""
        while self._stages:
            strength, x, height = self._stages.pop()
            if (now := barrier(x)) and now.value < _STALE * height:
                return strength, x
        if (now := barrier(x)) is None or (plain := cost(x)) is None:
            return None
        return (plain.value or now.value) / now.value, x

    def _minimise(
        self,
        cost: Objective,
        barrier: Objective,
        strength: float,
        x: Array,
        tolerance: float,
        steps: int,
    ) -> tuple[Minimum, float] | None:
        """The minimiser with its cost, and the barrier's height there."""
        total = weighted_sum(cost, barrier, strength)
        found = self._descent.afresh().minimise(total, x, tolerance, steps)
        if found is None or (there := barrier(found.x)) is None:
            return None
        return Minimum(found.x, found.value - strength * there.value), there.value
