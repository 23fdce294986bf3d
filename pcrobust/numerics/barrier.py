"""A barrier method: the minimisers of cost + strength · barrier, as the strength falls.

See Fiacco and McCormick, Nonlinear Programming: Sequential Unconstrained Minimization Techniques
(1968). The barrier's value is called its height.
"""

from dataclasses import dataclass
from typing import NamedTuple

from pcrobust._checks import Array
from pcrobust.numerics.descent import Descent, Minimum, Objective, weighted_sum


@dataclass(frozen=True)
class BarrierSettings:
    """A stage is the minimisation at one strength."""

    tolerance: float = 1e-4
    """Of each stage: enough to start the next."""
    weakening: float = 10
    most_stages: int = 40
    negligible: float = 1e-9
    """The fraction of the total that is left to a barrier which holds nothing back."""
    rising: float = 1.5
    """A barrier whose height grows by more than this in a stage is holding the minimiser back."""
    stale: float = 3
    """A stage is given up if a change to the barrier has raised its height this many times."""
    polishing_steps: int = 30


SETTINGS = BarrierSettings()


class _Stage(NamedTuple):
    strength: float
    minimum: Minimum
    """Its value is that of the cost alone."""
    height: float


class BarrierPath:
    """The barrier may gain terms between calls. The stages that this leaves valid are kept.

    `reserve` is the fraction of the total that is left to a barrier which holds the minimiser back.
    It bounds the loss in cost, and keeps the minimiser away from the edge.
    """

    def __init__(self, descent: Descent, reserve: float) -> None:
        self._descent = descent
        self._reserve = reserve
        self._stages: list[_Stage] = []

    @property
    def is_held_back(self) -> bool:
        """Whether the cost alone would lead to the edge of the barrier's domain."""
        stages = self._stages
        return len(stages) > 3 and stages[-1].height > 2 * stages[-3].height

    def follow(self, cost: Objective, barrier: Objective, x: Array) -> Minimum | None:
        """Weaken the barrier until it is negligible, or down to the reserve.

        None if no known point is within both domains.
        """
        if (start := self._resume(cost, barrier, x)) is None:
            return None
        strength, x = start
        while stage := self._stage(cost, barrier, strength, x, SETTINGS.tolerance):
            x, value = stage.minimum
            is_rising = self._stages and stage.height > SETTINGS.rising * self._stages[-1].height
            self._stages.append(stage)
            fraction = strength * stage.height / (value + strength * stage.height)
            enough = self._reserve if is_rising else SETTINGS.negligible
            if fraction <= enough or len(self._stages) > SETTINGS.most_stages:
                return stage.minimum
            strength /= SETTINGS.weakening
        return None

    def polish(
        self, cost: Objective, barrier: Objective, x: Array, tolerance: float
    ) -> Minimum | None:
        """Minimise again at the last strength, for a cost that has changed a little.

        If the new cost keeps away from the edge by itself, the barrier is weakened once more.
        """
        strength = self._stages[-1].strength
        steps = SETTINGS.polishing_steps
        stage = self._stage(cost, barrier, strength, x, tolerance, steps)
        if stage and self.is_held_back:
            strength /= SETTINGS.weakening
            weaker = self._stage(cost, barrier, strength, stage.minimum.x, tolerance, steps)
            if weaker and weaker.height <= SETTINGS.rising * stage.height:
                return weaker.minimum
        return stage and stage.minimum

    def retreat(self, factor: float) -> None:
        """Multiply the reserve, and go back to where the barrier was strong."""
        self._reserve *= factor
        del self._stages[2:]

    def forget(self) -> None:
        self._stages.clear()

    def _resume(self, cost: Objective, barrier: Objective, x: Array) -> tuple[float, Array] | None:
        """The last stage that still holds; or else the strength that makes both terms equal."""
        while self._stages:
            strength, (x, _), height = self._stages.pop()
            if (now := barrier(x)) and now.value < SETTINGS.stale * height:
                return strength, x
        if (now := barrier(x)) is None or (plain := cost(x)) is None:
            return None
        return (plain.value or now.value) / now.value, x

    def _stage(
        self,
        cost: Objective,
        barrier: Objective,
        strength: float,
        x: Array,
        tolerance: float,
        steps: int = 200,
    ) -> _Stage | None:
        total = weighted_sum(cost, barrier, strength)
        found = self._descent.minimise(total, x, tolerance, steps)
        if found is None or (there := barrier(found.x)) is None:
            return None
        return _Stage(strength, Minimum(found.x, found.value - strength * there.value), there.value)
