"""What a descent needs to know of a function."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from pcrobust._checks import Array


class Curvature(NamedTuple):
    metric: Array
    """A semidefinite model of the Hessian. Steps are measured in it, so they have no units."""
    correction: Array
    """What the model lacks, as far as that was worked out."""


class Evaluation(NamedTuple):
    value: float
    gradient: Array
    curvature: Callable[[], Curvature]
    """It is expensive, so it is worked out only where a step is to start."""


Objective = Callable[[Array], Evaluation | None]
"""Maps a point to its evaluation, or to None outside the function's domain."""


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
            metric = one.metric + weight * other.metric
            return Curvature(metric, one.correction + weight * other.correction)

        return Evaluation(a.value + weight * b.value, a.gradient + weight * b.gradient, curvature)

    return total
