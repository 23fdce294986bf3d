"""Expected costs, by quadrature rules that are refined until the value settles."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.quadrature import Rule, refinements
from pcrobust.errors import AccuracyWarning, warn
from pcrobust.linalg.stacks import chunks
from pcrobust.models.plant import Plant, require_plant
from pcrobust.stability.certificate import examine
from pcrobust.systems.weights import Weights

SECONDS_TO_REFUTE = 1.0


class Estimate(NamedTuple):
    """A value, and by how much it differed from that of the rule before."""

    value: float
    error: float


def rules(plant: Plant) -> Iterator[Rule]:
    """Ever finer rules, as far as the plant's size and the price of its model allow."""
    most, source = int(np.clip(2**30 // len(plant.states) ** 3, 256, 2**14)), plant._source
    if source.has_function:
        # More points do little for a model that is too rough to fit.
        is_dear = source.fit_error > 1e-3 or source.seconds_per_point > 5e-3
        most = min(most, 512 if is_dear else 4096)
    return refinements(plant._box, most)


def has_settled(estimate: Estimate, rule: Rule, plant: Plant) -> bool:
    """Small rules are cheap, so they are held to more digits.

    The change measures the error of the coarser rule. That of the finer one is far smaller.
    """
    work = len(rule.points) * len(plant.states) ** 3
    is_dear = work >= 2**20 and len(rule.points) > 200
    tolerance = 1e-4 if is_dear else 1e-6 if work >= 2**14 else 1e-8
    return estimate.error <= tolerance * abs(estimate.value)


def member_costs(plant: Plant, K: Array, weights: Weights, x: Array) -> Array:
    """tr(P X0) at each point; infinite where the loop is unstable."""

    def matrices(x: Array) -> Array:
        return plant._time.lyapunov(plant._closed_loop(K, x), weights.closed(K))[0]

    return _traces(matrices, weights, x, failed=np.inf)


def member_floors(plant: Plant, weights: Weights, x: Array) -> Array:
    """Each member's own optimal cost. Zero, which is still a floor, where there is no optimum."""

    def matrices(x: Array) -> Array:
        return plant._time.riccati(*plant._matrices(x), weights.Q, weights.R, weights.N)[0]

    return _traces(matrices, weights, x, failed=0.0)


def _traces(matrices: Callable[[Array], Array], weights: Weights, x: Array, failed: float) -> Array:
    parts = chunks(len(x), 4 * weights.joint.size)
    values = np.concatenate([np.einsum("kij,ij->k", matrices(x[p]), weights.X0) for p in parts])
    return np.where(np.isfinite(values), values, failed)


def expectation(plant: Plant, function: Callable[[Array], Array]) -> Estimate:
    """The mean of a function of points over the plant's box."""
    estimate = Estimate(math.inf, math.inf)
    for rule in rules(plant):
        values = function(rule.points)
        if np.isinf(values).any():
            return Estimate(math.inf, 0.0)
        value = float(rule.weights @ values)
        estimate = Estimate(value, abs(value - estimate.value))
        if has_settled(estimate, rule, plant):
            break
    return estimate


def cost_of(plant: Plant, K: Array, weights: Weights, searched: bool = False) -> Estimate:
    """The expected cost. Unless the loop was `searched` already, look for an unstable member first,
    since a rule can miss one."""
    if not searched and examine(plant, K, None, SECONDS_TO_REFUTE)[0].verdict == "unstable":
        return Estimate(math.inf, 0.0)
    return expectation(plant, lambda x: member_costs(plant, K, weights, x))


def expected_cost(plant: Plant, K: Any, Q: Any, R: Any, *, N: Any = None, x0: Any = None) -> float:
    """E[Σ xᵀQx + uᵀRu + 2xᵀNu] under u = Kx; an integral in continuous time.

    It is infinite if an unstable member is found. A finite cost is no proof that there is none:
    `certify` gives that. `x0` is the initial state, or the matrix E[x0 x0ᵀ], by default I.

    Examples
    --------
    >>> plant = Plant.from_sympy([["a"]], [1], {"a": (0, 0.5)}, dt=1)
    >>> round(expected_cost(plant, 0, Q=1, R=1), 6)  # the mean of 1 / (1 − a²) is ln 3
    1.098612
    """
    K = require_plant(plant)._gain(K)
    value, error = cost_of(plant, K, plant._weights(Q, R, N, x0))
    if error > 0.01 * value:
        warn(
            f"the expected cost has settled only to {error / value:.0%}: some member is nearly "
            "unstable, or the model is rough",
            AccuracyWarning,
        )
    return value
