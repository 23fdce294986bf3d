"""Expected costs and their floors, each with an estimate of its error."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.integration import integrate
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.stacks import chunks
from pcrobust.proving.counterexample import unstable_suspect
from pcrobust.synthesis.task import Task
from pcrobust.synthesis.textbook import Textbook
from pcrobust.systems.costs import CostSolution, MemberCosts
from pcrobust.systems.family import Family
from pcrobust.systems.loop import CostLoop

WORK_TO_REFUTE = 1.0
"""What the search for an unstable member may take before a cost is integrated."""


@dataclass(frozen=True)
class CostSettings:
    """A rule's size is its points times the cube of the loop's states. Tolerances are relative."""

    largest_size: int = 2**28
    fewest_points: int = 256
    """A rule may have so many points whatever its size."""
    most_points: int = 2**14
    expensive_size: int = 2**20
    """Or twice that, for a rule with at most 200 points."""
    expensive_tolerance: float = 1e-4
    moderate_size: int = 2**14
    moderate_tolerance: float = 1e-6
    cheap_tolerance: float = 1e-8
    riccati_price: int = 16
    """A Riccati equation takes about as long as so many Lyapunov equations."""


SETTINGS = CostSettings()


class Estimate(NamedTuple):
    """A value, and an estimate from above of its error."""

    value: float
    error: float

    @property
    def has_settled(self) -> bool:
        """Whether it is good to 1%. If not, a member is nearly unstable or the model is rough."""
        return not self.value or self.error <= 0.01 * self.value


def is_expensive(points: int, states: int) -> bool:
    """Whether a rule of so many points, on a loop with so many states, is worth saving on."""
    return points * states**3 >= SETTINGS.expensive_size * (1 if points > 200 else 2)


def most_points(plant: Family, states: int, price: int = 1) -> int:
    """The largest rule that a loop of this size, and the plant's model, allow."""
    most = max(SETTINGS.largest_size // (price * states**3), SETTINGS.fewest_points)
    return int(min(most, SETTINGS.most_points, plant.most_points))


def _expectation(
    function: Callable[[Array], Array], plant: Family, states: int, price: int = 1
) -> Estimate:
    """The mean of a function of points, as accurately as a loop of this size can afford.

    `price` is a point's, in Lyapunov equations.
    """

    def tolerance(points: int) -> float:
        if is_expensive(points, states):
            return SETTINGS.expensive_tolerance
        is_moderate = points * states**3 >= SETTINGS.moderate_size
        return SETTINGS.moderate_tolerance if is_moderate else SETTINGS.cheap_tolerance

    found = integrate(function, plant.box, most_points(plant, states, price), tolerance)
    return Estimate(found.value, found.error)


def member_costs(cost: CostLoop, K: Array, x: Array) -> Array:
    """The cost at each point; infinite where the loop is unstable."""
    parts = (
        MemberCosts.of(cost, x[part]) for part in chunks(len(x), 2 * cost.loop.A.shape[0] ** 2)
    )
    costs = np.concatenate([CostSolution(part, K, with_Y=False).costs for part in parts])
    return np.where(np.isnan(costs), np.inf, costs)


def member_floors(task: Task, x: Array) -> Array:
    """The cost of each member's own LQR, or LQG. Where there is none, still a floor."""
    parts = chunks(len(x), 4 * task.weights.joint.size)
    return np.concatenate([Textbook(task, x[part], task.plant.time.edge).costs() for part in parts])


def cost_of(cost: CostLoop, K: Array, searched: bool = False) -> Estimate:
    """The expected cost. Unless the loop was `searched` already, look for an unstable member first,
    since a rule can miss one."""
    plant = cost.loop.plant
    budget = Budget().at_most(WORK_TO_REFUTE)
    if not searched and unstable_suspect(cost.loop.closed(K), plant.time.edge, budget) is not None:
        return Estimate(math.inf, 0.0)
    return _expectation(lambda x: member_costs(cost, K, x), plant, cost.loop.A.shape[0])


def floor_of(task: Task) -> Estimate:
    """The expected cost if the parameters were known, which no controller can beat.

    Unless the mean has settled, its error is taken off, so that it is still a floor.
    """
    states = task.bare_cost.loop.A.shape[0]
    floors = partial(member_floors, task)
    value, error = _expectation(floors, task.plant, states, SETTINGS.riccati_price)
    value = value if error <= SETTINGS.expensive_tolerance * value else value - error
    return Estimate(max(value, 0.0), error)
