"""Descent on a gain, inside the set of stabilising gains."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from pcrobust._checks import Array
from pcrobust.linalg.stacks import unit_diagonal, whitener
from pcrobust.synthesis.objective import Evaluation, Objective

_MOST_STEPS = 80
_NOISE = 1e-11


class Descent:
    """Newton's method where the Hessian is known, and otherwise L-BFGS on top of its model.

    SciPy's minimisers take no such model, and need many times the evaluations. What is learnt of
    the Hessian carries over from one call to the next, for objectives that are alike.
    """

    def __init__(self) -> None:
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=12)
        self._last: tuple[Objective, Array, Evaluation, float] | None = None

    def minimise(
        self, objective: Objective, K: Array, tolerance: float, steps: int = _MOST_STEPS
    ) -> tuple[Array, float] | None:
        """A gain within a relative `tolerance` of a minimum, and its value; None if K has none."""
        if self._last and self._last[0] is objective and self._last[1] is K:
            here, previous = self._last[2:]
        elif start := objective(K):
            here, previous = start, 0.0
        else:
            return None
        for _ in range(steps):
            direction = _direction(here, self._pairs).reshape(K.shape)
            scales = np.sqrt(here.metric.diagonal()).reshape(K.shape)
            size = np.linalg.norm(scales * K) + 1e-3 * np.sqrt(abs(here.value)) + 1e-300
            length = float(np.linalg.norm(scales * direction) / size)
            if length <= tolerance:
                break
            # If the steps shrink so fast that this one must be the last, it needs no evaluation.
            gain = -here.gradient @ direction.ravel() / 2
            if length**2 <= tolerance * previous and gain <= 1e-7 * here.value:
                return K + direction, here.value - gain
            found = _line_search(objective, K, here, direction)
            if found is None and (here.is_exact or not self._pairs):
                break
            if found is None:
                self._pairs.clear()
                continue
            step, change = (found[0] - K).ravel(), found[1].gradient - here.gradient
            if step @ change > 1e-6 * step @ here.metric @ step:
                self._pairs.append((step, change))
            (K, here), previous = found, length
        self._last = objective, K, here, previous
        return K, here.value


def _direction(here: Evaluation, pairs: Iterable[tuple[Array, Array]]) -> Array:
    """The two-loop recursion. Negative curvature counts by its size, so the step goes downhill."""
    pairs, vector, factors = [] if here.is_exact else list(pairs), -here.gradient, []
    for step, change in reversed(pairs):
        factors.append(step @ vector / (step @ change))
        vector = vector - factors[-1] * change
    if here.correction.any():
        W = whitener(here.metric)
        values, vectors = np.linalg.eigh(np.eye(len(W)) + W.T @ here.correction @ W)
        vector = W @ vectors @ (vector @ W @ vectors / np.maximum(np.abs(values), 1e-3))
    else:
        metric, scales = unit_diagonal(here.metric)
        vector = np.linalg.solve(metric + 1e-13 * np.eye(len(scales)), vector / scales) / scales
    for step, change in pairs:
        vector = vector + (factors.pop() - change @ vector / (step @ change)) * step
    return vector


def _line_search(
    objective: Objective, K: Array, here: Evaluation, direction: Array
) -> tuple[Array, Evaluation] | None:
    slope = here.gradient @ direction.ravel()
    for length in 0.3 ** np.arange(16):
        there = objective(K + length * direction)
        if there is None:
            continue
        # Near the optimum the value changes by less than its rounding, and only slopes can tell.
        if -length * slope < _NOISE * abs(here.value):
            flatter = abs(there.gradient @ direction.ravel()) < -0.9 * slope
            if flatter or length < 0.1:
                return (K + length * direction, there) if flatter else None
        elif there.value <= here.value + 1e-4 * length * slope:
            return K + length * direction, there
    return None
