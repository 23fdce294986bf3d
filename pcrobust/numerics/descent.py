"""A trust-region Newton method inside a function's domain.

See Nocedal and Wright, Numerical Optimization (2nd edition, 2006), chapter 4. SciPy's minimisers
take no model of the Hessian and know no domain, and need many times the evaluations.
"""

import functools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pcrobust._checks import Array
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.stacks import finite, unit_diagonal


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


@dataclass(frozen=True)
class DescentSettings:
    """Gains and changes are relative to the objective's value."""

    sufficient_decrease: float = 1e-4
    """A step is taken if it gains this fraction of what its slope promised."""
    poor_step: float = 0.15
    """The trust region is halved after a step that gained less than this fraction."""
    good_step: float = 0.45
    """It may grow after a step that gained more than this fraction."""
    growth: float = 2.5
    shrinkage: float = 0.3
    """Of the trust region, after a step that is not taken."""
    most_trials: int = 16
    rounding: float = 1e-11
    """A smaller change of the value may be rounding. A step must then lessen the slope instead."""
    least_curvature: float = 1e-6
    """Relative to the metric. Less is faster along a flat valley, and overshoots more often."""
    patience: int = 8
    stall: float = 0.1
    """A descent ends once `patience` steps together gain only this fraction of the tolerance."""


SETTINGS = DescentSettings()
_RIDGE = 1e-13
"""What makes a singular metric regular, relative to its diagonal."""


class _Quadratic(NamedTuple):
    """The Hessian, diagonal in the columns of `axes`, which are orthonormal in the metric.

    Negative curvature counts by its size, so that every step goes downhill.
    """

    axes: Array
    curvatures: Array
    metric: Array

    @classmethod
    def of(cls, curvature: Curvature, flat: Array) -> "_Quadratic":
        """Steps are kept orthogonal to the columns of `flat`, in which the Hessian is singular."""
        metric, scales = unit_diagonal(curvature.metric)
        metric += _RIDGE * np.eye(len(scales))
        basis = np.eye(len(scales))
        if flat.size:
            normals = metric @ (scales[:, None] * flat)
            basis = scipy.linalg.null_space((normals / (np.abs(normals).max(axis=0) + 1e-300)).T)
            metric = basis.T @ metric @ basis
        sizes, vectors = np.linalg.eigh(metric)
        axes = basis @ vectors / np.sqrt(np.maximum(np.abs(sizes), _RIDGE)) / scales[:, None]
        extra = np.zeros(len(sizes))
        if curvature.correction.any():
            extra, vectors = np.linalg.eigh(axes.T @ curvature.correction @ axes)
            axes = axes @ vectors
        curvatures = np.maximum(np.abs(1 + extra), SETTINGS.least_curvature)
        return cls(axes, curvatures, curvature.metric)

    def step(self, gradient: Array, radius: float = np.inf) -> Array:
        """Newton's step, damped until it is within the radius of the trust region.

        Damping gives up the flattest directions first.
        """
        slopes = gradient @ self.axes
        damped = self.curvatures
        while (length := np.linalg.norm(step := slopes / damped)) > 1.1 * radius:
            # Newton's method on 1/length, which is nearly linear in the damping.
            damped = damped + (length / radius - 1) / np.sum((step / length) ** 2 / damped)
        return np.asarray(-self.axes @ step * (radius / length if length > radius else 1))

    def length(self, step: Array) -> float:
        return float(np.sqrt(abs(step @ self.metric @ step)))


@dataclass(frozen=True)
class Descent:
    """Its steps keep out of the directions of the `symmetries`."""

    budget: Budget
    symmetries: Callable[[Array], Array] = lambda _: np.zeros(0)
    """Maps a point to columns: the directions in which no objective changes there."""

    def minimise(
        self, objective: Objective, x: Array, tolerance: float, steps: int = 200, trusted: float = 0
    ) -> Minimum | None:
        """A point within a relative `tolerance` of a minimum; None if x is outside the domain.

        A step that promises less than the `trusted` fraction of the value is the last, and is taken
        without an evaluation. That is for an expensive objective, far from the edge of its domain.
        """
        if (here := objective(x)) is None:
            return None
        values = deque([np.inf, here.value], maxlen=SETTINGS.patience + 1)
        radius = np.sqrt(2 * abs(here.value)) or np.inf
        for _ in range(steps):
            stalled = SETTINGS.stall * tolerance * here.value
            if values[0] - here.value <= stalled or self.budget.is_over():
                break
            self.budget.spend(2e-3 + 2e-9 * x.size**3)
            curvature = here.curvature()
            if not x.size or not finite(curvature.metric + curvature.correction):
                break
            model = _Quadratic.of(curvature, self.symmetries(x))
            step = model.step(here.gradient)
            gain = -here.gradient @ step / 2
            # Beside the domain's edge a tiny step can still gain much.
            is_small = _relative_size(step, x, model, here.value) <= tolerance
            if is_small and gain <= stalled / SETTINGS.patience:
                break
            if gain <= trusted * here.value:
                return Minimum(x + step, here.value - gain)
            if (found := self._search(objective, x, here, model, radius)) is None:
                break
            x, here, radius = found
            values.append(here.value)
        return Minimum(x, here.value)

    def _search(
        self, objective: Objective, x: Array, here: Evaluation, model: _Quadratic, radius: float
    ) -> tuple[Array, Evaluation, float] | None:
        """A point with a lower value, the evaluation there, and the next trust region's radius."""
        for trial in range(SETTINGS.most_trials):
            step = model.step(here.gradient, radius)
            length = model.length(step)
            slope = here.gradient @ step
            there = objective(x + step)
            if there and -slope < SETTINGS.rounding * abs(here.value):
                if abs(there.gradient @ step) < -0.9 * slope:
                    return x + step, there, radius
                if trial > 1:
                    return None
            elif there and there.value <= here.value + SETTINGS.sufficient_decrease * slope:
                # A quadratic at its minimum gains half of the slope, and a straight line all of it.
                gained = (there.value - here.value) / slope
                if gained < SETTINGS.poor_step:
                    radius = length / 2
                elif gained > SETTINGS.good_step:
                    radius = max(radius, SETTINGS.growth * length)
                return x + step, there, radius
            radius = SETTINGS.shrinkage * length
            if not radius > 0 or self.budget.is_over():
                break
        return None


def _relative_size(step: Array, x: Array, model: _Quadratic, value: float) -> float:
    """|step| / |x|, each entry weighed by its effect. Near x = 0 the value sets the scale."""
    scales = np.sqrt(np.abs(model.metric.diagonal()))
    size = np.linalg.norm(scales * x) + 1e-3 * np.sqrt(abs(value))
    return float(np.linalg.norm(scales * step) / size) if size else 0.0
