"""What a method is asked to design."""

from dataclasses import dataclass
from functools import cached_property

from pcrobust._checks import Array
from pcrobust.systems.family import Family
from pcrobust.systems.loop import Cost, Loop, Wiring, cost_loop
from pcrobust.systems.weights import Weights


@dataclass(frozen=True, eq=False)
class Task:
    """A gain for `wiring` on `plant`, with the lowest expected cost under `weights`."""

    plant: Family
    wiring: Wiring
    weights: Weights
    free: Array
    """Which entries of the gain may differ from zero. It has the gain's shape."""
    bound: float
    """What the poles' growth must stay below: `plant.time.edge` for plain stability."""
    margin: float | None = None
    """The disk margin that every member must have, at all inputs together."""

    @cached_property
    def cost(self) -> Cost:
        return cost_loop(self.plant, self.wiring, self.weights)

    def closed(self, K: Array) -> Family:
        """The closed loop without ports: what a proof of stability is about."""
        return Loop.of(self.plant, self.wiring).closed(K)
