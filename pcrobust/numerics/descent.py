"""Damped Newton steps inside a function's domain, with L-BFGS for what the Hessian lacks.

SciPy's minimisers take no model of the Hessian and know no domain, and need many times the
evaluations.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pcrobust._checks import Array
from pcrobust.numerics.objective import Clock, Curvature, Evaluation, Minimum, Objective
from pcrobust.numerics.stacks import finite, unit_diagonal

MOST_STEPS = 200
_REMEMBERED_STEPS = 12
_SUFFICIENT_DECREASE = 1e-4
_SHRINK, _MOST_TRIALS = 0.3, 16
"""Each trial of a line search is this much shorter than the last."""
_POOR, _GOOD, _GROW = 0.15, 0.45, 2.5
"""Steps may grow after one that gained a good share of what its slope promised."""
_ABOUT = 1.1
_ROUNDING, _FLATTER = 1e-11, 0.9
"""A relative change of the value below this may be rounding. A step must then lessen the slope."""
_NEAR_ZERO = 1e-3
"""A point counts as at least this long, relative to the root of its value."""
_RIDGE = 1e-13
"""What makes a singular metric regular, relative to its diagonal."""
_LEAST_CURVATURE = 1e-6
"""Relative to the metric. Less is faster along a flat valley, and overshoots more often."""
_PATIENCE, _STALL = 8, 0.1
"""A descent ends once so many steps together have gained only this share of the tolerance."""
_SAFE_GAIN = 1e-7
"""The most, relative to the value, that a last step may promise and be taken unseen."""

Symmetries = Callable[[Array], Array]
"""Maps a point to columns: the directions in which no objective changes there."""


class _Model(NamedTuple):
    """The Hessian, diagonal in the columns of `axes`, which are orthonormal in the metric.

    Negative curvature counts by its size, so that every step goes downhill.
    """

    axes: Array
    curvatures: Array
    metric: Array
    is_exact: bool

    @classmethod
    def of(cls, curvature: Curvature, flat: Array) -> "_Model":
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
        curvatures = np.maximum(np.abs(1 + extra), _LEAST_CURVATURE)
        return cls(axes, curvatures, curvature.metric, curvature.is_exact)

    def damping(self, gradient: Array, radius: float) -> float:
        """What to add to the curvatures so that the Newton step is about `radius` long, at most."""
        slopes, damping = gradient @ self.axes, 0.0
        while True:
            damped = self.curvatures + damping
            length = np.linalg.norm(step := slopes / damped)
            if not length > _ABOUT * radius:
                return damping
            # Newton's method on 1/length, which is nearly linear in the damping.
            damping += (length / radius - 1) / np.sum((step / length) ** 2 / damped)

    def length(self, step: Array) -> float:
        return float(np.sqrt(abs(step @ self.metric @ step)))


class Descent:
    """What is learnt of the Hessian carries over from one call to the next, for like objectives."""

    def __init__(self, clock: Clock | None = None, symmetries: Symmetries | None = None) -> None:
        self.clock, self._symmetries = clock or Clock(), symmetries
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=_REMEMBERED_STEPS)

    def afresh(self) -> "Descent":
        """One that has learnt nothing, for an objective that is unlike the last."""
        return Descent(self.clock, self._symmetries)

    def minimise(
        self,
        objective: Objective,
        x: Array,
        tolerance: float,
        steps: int = MOST_STEPS,
        trusted: float = 0.0,
    ) -> Minimum | None:
        """A point within a relative `tolerance` of a minimum; None if x is outside the domain.

        A step that promises less than the `trusted` share of the value is the last, and is taken
        unseen. That is for a dear objective, far from the edge of its domain.
        """
        if (here := objective(x)) is None:
            return None
        values, radius, previous = [here.value], np.sqrt(2 * abs(here.value)) or np.inf, 0.0
        for _ in range(steps):
            if self.clock.is_over() or (model := self._model(x, here)) is None:
                break
            direction = self._direction(model, here.gradient, 0.0)
            change = _relative_size(direction, x, model, here.value)
            gain = -here.gradient @ direction / 2
            # Beside the domain's edge a tiny step can still gain much.
            if change <= tolerance and gain <= _STALL / _PATIENCE * tolerance * here.value:
                break
            # If the steps shrink so fast that this one must be the last, it needs no evaluation.
            is_last = change**2 <= tolerance * previous and gain <= _SAFE_GAIN * here.value
            if is_last or gain <= trusted * here.value:
                return Minimum(x + direction, here.value - gain)
            found = self._search(objective, x, here, model, radius)
            if found is None:
                if model.is_exact or not self._pairs:
                    break
                self._pairs.clear()
                continue
            step, there, radius = found
            self._remember(step, there.gradient - here.gradient, model)
            x, here, previous = x + step, there, change
            values.append(here.value)
            lately = values[-_PATIENCE - 1] - here.value if len(values) > _PATIENCE else np.inf
            if lately <= _STALL * tolerance * here.value:
                break
        return Minimum(x, here.value)

    def _model(self, x: Array, here: Evaluation) -> _Model | None:
        curvature = here.curvature()
        if not x.size or not finite(curvature.metric + curvature.correction):
            return None
        return _Model.of(curvature, self._symmetries(x) if self._symmetries else np.zeros(0))

    def _remember(self, step: Array, change: Array, model: _Model) -> None:
        if step @ change > _LEAST_CURVATURE * model.length(step) ** 2:
            self._pairs.append((step, change))

    def _direction(self, model: _Model, gradient: Array, damping: float) -> Array:
        """The two-loop recursion of L-BFGS, around the model."""
        pairs, vector, factors = [] if model.is_exact or damping else self._pairs, -gradient, []
        for step, change in reversed(pairs):
            factors.append(step @ vector / (step @ change))
            vector = vector - factors[-1] * change
        vector = model.axes @ (vector @ model.axes / (model.curvatures + damping))
        for step, change in pairs:
            vector = vector + (factors.pop() - change @ vector / (step @ change)) * step
        return vector

    def _search(
        self, objective: Objective, x: Array, here: Evaluation, model: _Model, radius: float
    ) -> tuple[Array, Evaluation, float] | None:
        """A step that lowers the value, the evaluation there, and how long the next may be.

        Shorter steps are damped more, so they give up the flattest directions first.
        """
        whole = self._direction(model, here.gradient, 0.0)
        for trial in range(_MOST_TRIALS):
            step = whole
            if model.length(whole) > radius:
                step = self._direction(model, here.gradient, model.damping(here.gradient, radius))
                step = step * min(1, radius / model.length(step))
            slope, there = here.gradient @ step, objective(x + step)
            if there and -slope < _ROUNDING * abs(here.value):
                if abs(there.gradient @ step) < -_FLATTER * slope:
                    return step, there, radius
                if trial > 1:
                    return None
            elif there and there.value <= here.value + _SUFFICIENT_DECREASE * slope:
                # A quadratic at its minimum gains half of the slope, and a straight line all of it.
                gained = (there.value - here.value) / slope
                length = model.length(step)
                if gained < _POOR:
                    return step, there, length / 2
                return step, there, max(radius, _GROW * length) if gained > _GOOD else radius
            if self.clock.is_over():
                break
            radius = _SHRINK * model.length(step)
            if not radius > 0:
                break
        return None


def _relative_size(step: Array, x: Array, model: _Model, value: float) -> float:
    """|step| / |x|, each entry weighed by its effect. Near x = 0 the value sets the scale."""
    scales = np.sqrt(np.abs(model.metric.diagonal()))
    size = np.linalg.norm(scales * x) + _NEAR_ZERO * np.sqrt(abs(value))
    return float(np.linalg.norm(scales * step) / size) if size else 0.0
