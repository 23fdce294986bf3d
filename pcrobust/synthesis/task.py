"""What a method is asked to design."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcrobust._checks import Array
from pcrobust.formulas.values import values_at
from pcrobust.systems.family import Family
from pcrobust.systems.loop import CostLoop, Loop, cost_loop, disk_loop, integrated, whole_state
from pcrobust.systems.weights import Weights
from pcrobust.verifier.loop import Wiring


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
    delivered: Callable[[Array], Family] | None = None
    """Closes the loop with the controller that the user will get for a gain. Stability is proved of
    that very loop. By default it is `loop.closed`."""

    @cached_property
    def cost(self) -> CostLoop:
        return cost_loop(self.plant, self.wiring, self.weights)

    @property
    def states(self) -> int:
        """Of the closed loop."""
        return self.cost.loop.A.shape[0]

    @cached_property
    def loop(self) -> Loop:
        """The loop without ports."""
        return Loop.of(self.plant, self.wiring)

    @cached_property
    def open_loop(self) -> Family:
        """The family from all that the gain drives to all that it measures."""
        loop = self.cost.loop
        integrators = (f"integrator {i}" for i in range(len(self.wiring.integrators)))
        states = (*self.plant.states, *integrators, *["the controller"] * self.wiring.states)
        matrices = {name: getattr(loop, name) for name in "ABCD"}
        return replace(self.plant, **matrices, states=states, disturbances=None)

    @cached_property
    def disk(self) -> Loop:
        """The loop whose gain, once it is closed, is the inverse of the disk margin."""
        return disk_loop(self.plant, self.wiring)

    @cached_property
    def bare_cost(self) -> CostLoop:
        """The cost on the plant with its sensors and integrators, and no more of the controller."""
        if not self.wiring.states and not self.wiring.schedule.ranges:
            return self.cost
        wiring = Wiring(self.wiring.sensors, self.wiring.integrators)
        return cost_loop(self.plant, wiring, self.weights)

    @cached_property
    def mean_noise(self) -> Array:
        """The noise on the mean member's states and integrators, that of its inputs included."""
        weights, n = self.weights, len(self.plant.states)
        if not weights.inputs.any():
            return weights.X0
        formulas = [self.plant.B, self.plant.disturbance_matrices[0]]
        B = np.hstack([M[0] for M in values_at(formulas, self.plant.box, self.plant.box.mean)])
        return np.asarray(weights.X0 + np.pad(B * weights.inputs @ B.T, (0, len(weights.X0) - n)))

    @cached_property
    def is_state_feedback(self) -> bool:
        """Whether the gain is a full one on the whole state, measured without noise."""
        is_whole = np.array_equal(self.wiring.sensors, whole_state(self.plant).sensors)
        is_static = not self.wiring.states and self.weights.V is None
        return is_whole and is_static and bool(self.free.all())

    @cached_property
    def with_integrators(self) -> Family:
        """The plant, followed by the integrators as states."""
        names = tuple(f"integral[{i}]" for i in range(len(self.wiring.integrators)))
        return integrated(self.plant, self.wiring, names) if names else self.plant
