"""What a descent needs to know of a function, and the time that it may take."""

import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from pcrobust._checks import Array


class Curvature(NamedTuple):
    metric: Array
    """A semidefinite model of the Hessian. Steps are measured in it, so they have no units."""
    correction: Array
    """What the model lacks, as far as that was worked out."""
    is_exact: bool


class Evaluation(NamedTuple):
    value: float
    gradient: Array
    curvature: Callable[[], Curvature]
    """It is dear, so it is worked out only where a step is to start."""


Objective = Callable[[Array], Evaluation | None]
"""Maps a vector to its evaluation, or to None outside the function's domain."""


class Minimum(NamedTuple):
    x: Array
    value: float


def remembering(objective: Objective) -> Objective:
    """The same, for free where it was last evaluated: one descent starts where another ended."""
    last: dict[bytes, Evaluation | None] = {}

    def evaluate(x: Array) -> Evaluation | None:
        if (key := x.tobytes()) not in last:
            last.clear()
            found = objective(x)
            last[key] = found and found._replace(curvature=functools.cache(found.curvature))
        return last[key]

    return evaluate


def weighted_sum(first: Objective, second: Objective, weight: float) -> Objective:
    """first + weight · second. The second is tried first: let it have the smaller domain."""

    def total(x: Array) -> Evaluation | None:
        if (b := second(x)) is None or (a := first(x)) is None:
            return None

        def curvature() -> Curvature:
            one, other = a.curvature(), b.curvature()
            return Curvature(
                one.metric + weight * other.metric,
                one.correction + weight * other.correction,
                one.is_exact and other.is_exact,
            )

        return Evaluation(a.value + weight * b.value, a.gradient + weight * b.gradient, curvature)

    return total


@dataclass
class Clock:
    """A deadline that several searches share. Once it has passed, each returns what it has."""

    deadline: float = math.inf
    on_step: Callable[[], object] = lambda: None
    has_interrupted: bool = False
    start: float = field(default_factory=time.monotonic)

    def is_over(self) -> bool:
        """Ask this only with work left to do, since the answer is remembered."""
        self.on_step()
        self.has_interrupted |= time.monotonic() >= self.deadline
        return self.has_interrupted
