"""Expected costs and their floors, each with an estimate of its error."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.integration import Integral, integrate
from pcrobust.numerics.stacks import chunks
from pcrobust.proving.search import refute
from pcrobust.synthesis.objective import Members
from pcrobust.synthesis.task import Task
from pcrobust.synthesis.textbook import Textbook
from pcrobust.systems.family import Family
from pcrobust.systems.loop import Cost

SECONDS_TO_REFUTE = 1.0

_MOST_WORK, _FEWEST_POINTS, _MOST_POINTS = 2**28, 256, 2**14
"""A rule's work is its points times the cube of the loop's states."""
_DEAR_WORK, _MODERATE_WORK, _DEAR_POINTS = 2**20, 2**14, 200
_LOOSE, _MODERATE, _TIGHT = 1e-4, 1e-6, 1e-8
"""Relative tolerances. Cheap rules are held to more digits."""
_RICCATI = 16
"""A Riccati equation takes about as long as so many Lyapunov equations."""
_SETTLED = 1e-2


class Estimate(NamedTuple):
    """A value, and an estimate from above of its error."""

    value: float
    error: float

    @property
    def has_settled(self) -> bool:
        """Whether it is good to 1%. If not, a member is nearly unstable or the model is rough."""
        return not self.value or self.error <= _SETTLED * self.value


def is_dear(points: int, states: int) -> bool:
    """Whether a rule of this size, on a loop with so many states, is worth saving on."""
    return points * states**3 >= _DEAR_WORK * (1 if points > _DEAR_POINTS else 2)


def most_points(plant: Family, states: int, price: int = 1) -> int:
    """The largest rule that a loop of this size, and the price of the plant's model, allow."""
    most = int(np.clip(_MOST_WORK // (price * states**3), _FEWEST_POINTS, _MOST_POINTS))
    return int(min(most, plant.most_points))


def expectation(
    function: Callable[[Array], Array],
    plant: Family,
    states: int,
    is_rough: bool = False,
    price: int = 1,
) -> Integral:
    """The mean of a function of points, as accurately as a loop of this size can afford.

    `price` is a point's, in Lyapunov equations. Beside the edge of stability the mean `is_rough`.
    """

    def tolerance(points: int) -> float:
        if is_dear(points, states) or (is_rough and points > _DEAR_POINTS):
            return _LOOSE
        return _MODERATE if points * states**3 >= _MODERATE_WORK else _TIGHT

    return integrate(function, plant.box, most_points(plant, states, price), tolerance)


def member_costs(cost: Cost, K: Array, x: Array) -> Array:
    """The cost at each point; infinite where the loop is unstable."""
    parts = chunks(len(x), cost.loop.A.shape[0] ** 2)
    return np.concatenate([Members.of(cost, x[part]).costs(K) for part in parts])


def member_floors(task: Task, x: Array) -> Array:
    """The cost of each member's own LQR, or LQG. Where there is none, still a floor."""
    parts = chunks(len(x), 4 * task.weights.joint.size)
    return np.concatenate([Textbook(task, x[part], task.plant.time.edge).costs() for part in parts])


def cost_of(cost: Cost, K: Array, searched: bool = False) -> Estimate:
    """The expected cost. Unless the loop was `searched` already, look for an unstable member first,
    since a rule can miss one."""
    plant, deadline = cost.loop.plant, time.monotonic() + SECONDS_TO_REFUTE
    finding = None if searched else refute(cost.loop.closed(K), plant.time.edge, deadline)
    if finding and finding.verdict == "unstable":
        return Estimate(math.inf, 0.0)
    found = expectation(lambda x: member_costs(cost, K, x), plant, cost.loop.A.shape[0])
    return Estimate(found.value, found.error)


def floor_of(task: Task) -> Estimate:
    """The expected cost if the parameters were known, which no controller can beat.

    Unless the mean has settled, its error is taken off, so that it is still a floor.
    """
    states = task.bare_cost.loop.A.shape[0]
    found = expectation(lambda x: member_floors(task, x), task.plant, states, price=_RICCATI)
    value = found.value if found.error <= _LOOSE * found.value else found.value - found.error
    return Estimate(max(value, 0.0), found.error)
