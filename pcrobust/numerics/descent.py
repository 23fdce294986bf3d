"""A trust-region Newton method inside a function's domain, with L-BFGS for what the Hessian lacks.

Both are in Nocedal and Wright, Numerical Optimization (2nd edition, 2006), chapters 4 and 7.
SciPy's minimisers take no model of the Hessian and know no domain, and need many times the
evaluations.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pcrobust._checks import Array
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.objective import Curvature, Evaluation, Minimum, Objective
from pcrobust.numerics.stacks import finite, unit_diagonal


@dataclass(frozen=True)
class DescentSettings:
    """Gains and changes are relative to the objective's value."""

    remembered_steps: int = 12
    """By L-BFGS."""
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


_SETTINGS = DescentSettings()
_RIDGE = 1e-13
"""What makes a singular metric regular, relative to its diagonal."""

Symmetries = Callable[[Array], Array]
"""Maps a point to columns: the directions in which no objective changes there."""


class _QuadraticModel(NamedTuple):
    """The Hessian, diagonal in the columns of `axes`, which are orthonormal in the metric.

    Negative curvature counts by its size, so that every step goes downhill.
    """

    axes: Array
    curvatures: Array
    metric: Array
    is_exact: bool

    @classmethod
    def of(cls, curvature: Curvature, flat: Array) -> "_QuadraticModel":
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
        curvatures = np.maximum(np.abs(1 + extra), _SETTINGS.least_curvature)
        return cls(axes, curvatures, curvature.metric, curvature.is_exact)

    def damping(self, gradient: Array, radius: float) -> float:
        """What to add to the curvatures so that the Newton step is about `radius` long, at most."""
        slopes = gradient @ self.axes
        damping = 0.0
        while True:
            damped = self.curvatures + damping
            length = np.linalg.norm(step := slopes / damped)
            if not length > 1.1 * radius:
                return damping
            # Newton's method on 1/length, which is nearly linear in the damping.
            damping += (length / radius - 1) / np.sum((step / length) ** 2 / damped)

    def length(self, step: Array) -> float:
        return float(np.sqrt(abs(step @ self.metric @ step)))


class Descent:
    """What is learnt of the Hessian carries over from one call to the next, for like objectives."""

    def __init__(self, budget: Budget, symmetries: Symmetries = lambda _: np.zeros(0)) -> None:
        self.budget = budget
        self._symmetries = symmetries
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=_SETTINGS.remembered_steps)

    def afresh(self) -> "Descent":
        """One that has learnt nothing, for an objective that is unlike the last."""
        return Descent(self.budget, self._symmetries)

    def minimise(
        self, objective: Objective, x: Array, tolerance: float, steps: int = 200, trusted: float = 0
    ) -> Minimum | None:
        """A point within a relative `tolerance` of a minimum; None if x is outside the domain.

        A step that promises less than the `trusted` fraction of the value is the last, and is taken
        without an evaluation. That is for an expensive objective, far from the edge of its domain.
        """
        if (here := objective(x)) is None:
            return None
        values = deque([np.inf, here.value], maxlen=_SETTINGS.patience + 1)
        radius = np.sqrt(2 * abs(here.value)) or np.inf
        for _ in range(steps):
            stalled = _SETTINGS.stall * tolerance * here.value
            if values[0] - here.value <= stalled or self.budget.is_over():
                break
            if (model := self._model(x, here)) is None:
                break
            direction = self._direction(model, here.gradient, 0.0)
            change = _relative_size(direction, x, model, here.value)
            gain = -here.gradient @ direction / 2
            # Beside the domain's edge a tiny step can still gain much.
            if change <= tolerance and gain <= stalled / _SETTINGS.patience:
                break
            if gain <= trusted * here.value:
                return Minimum(x + direction, here.value - gain)
            if found := self._search(objective, x, here, model, radius):
                step, there, radius = found
                self._remember(step, there.gradient - here.gradient, model)
                x = x + step
                here = there
                values.append(here.value)
            elif model.is_exact or not self._pairs:
                break
            else:
                self._pairs.clear()
        return Minimum(x, here.value)

    def _model(self, x: Array, here: Evaluation) -> _QuadraticModel | None:
        self.budget.spend(1e-3 + 1e-9 * x.size**3)
        curvature = here.curvature()
        if not x.size or not finite(curvature.metric + curvature.correction):
            return None
        return _QuadraticModel.of(curvature, self._symmetries(x))

    def _remember(self, step: Array, change: Array, model: _QuadraticModel) -> None:
        if step @ change > _SETTINGS.least_curvature * model.length(step) ** 2:
            self._pairs.append((step, change))

    def _direction(self, model: _QuadraticModel, gradient: Array, damping: float) -> Array:
        """The two-loop recursion of L-BFGS, around the model."""
        pairs = [] if model.is_exact or damping else self._pairs
        vector = -gradient
        factors = []
        for step, change in reversed(pairs):
            factors.append(step @ vector / (step @ change))
            vector = vector - factors[-1] * change
        vector = model.axes @ (vector @ model.axes / (model.curvatures + damping))
        for step, change in pairs:
            vector = vector + (factors.pop() - change @ vector / (step @ change)) * step
        return vector

    def _search(
        self,
        objective: Objective,
        x: Array,
        here: Evaluation,
        model: _QuadraticModel,
        radius: float,
    ) -> tuple[Array, Evaluation, float] | None:
        """A step that lowers the value, the evaluation there, and how long the next may be.

        Shorter steps are damped more, so they give up the flattest directions first.
        """
        whole = self._direction(model, here.gradient, 0.0)
        for trial in range(_SETTINGS.most_trials):
            step = whole
            if model.length(whole) > radius:
                step = self._direction(model, here.gradient, model.damping(here.gradient, radius))
                step = step * min(1, radius / model.length(step))
            slope = here.gradient @ step
            there = objective(x + step)
            if there and -slope < _SETTINGS.rounding * abs(here.value):
                if abs(there.gradient @ step) < -0.9 * slope:
                    return step, there, radius
                if trial > 1:
                    return None
            elif there and there.value <= here.value + _SETTINGS.sufficient_decrease * slope:
                # A quadratic at its minimum gains half of the slope, and a straight line all of it.
                gained = (there.value - here.value) / slope
                length = model.length(step)
                if gained < _SETTINGS.poor_step:
                    return step, there, length / 2
                is_good = gained > _SETTINGS.good_step
                return step, there, max(radius, _SETTINGS.growth * length) if is_good else radius
            radius = _SETTINGS.shrinkage * model.length(step)
            if not radius > 0 or self.budget.is_over():
                break
        return None


def _relative_size(step: Array, x: Array, model: _QuadraticModel, value: float) -> float:
    """|step| / |x|, each entry weighed by its effect. Near x = 0 the value sets the scale."""
    scales = np.sqrt(np.abs(model.metric.diagonal()))
    size = np.linalg.norm(scales * x) + 1e-3 * np.sqrt(abs(value))
    return float(np.linalg.norm(scales * step) / size) if size else 0.0
