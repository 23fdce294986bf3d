"""Quasi-Newton descent on a gain, inside the set of stabilising gains."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from pcrobust._checks import Array
from pcrobust.linalg.stacks import unit_diagonal
from pcrobust.synthesis.objective import Evaluation, Objective

_MOST_STEPS = 150
_NOISE = 1e-11


class Descent:
    """L-BFGS whose first guess at the Hessian is the objective's own curvature at each step.

    SciPy's minimisers take no such guess, and need a hundred times the evaluations. What is learnt
    of the Hessian carries over from one call to the next, for objectives that are alike.
    """

    def __init__(self) -> None:
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=12)

    def minimise(
        self, objective: Objective, K: Array, tolerance: float, steps: int = _MOST_STEPS
    ) -> tuple[Array, Evaluation] | None:
        """A gain whose next step is below `tolerance`, relatively. None if K is not stabilising."""
        here = objective(K)
        if here is None:
            return None
        for _ in range(steps):
            direction = _direction(here, self._pairs)
            scales = np.sqrt(here.curvature.diagonal())
            size = np.linalg.norm(scales * K.ravel()) + 1e-3 * np.sqrt(abs(here.value))
            if np.linalg.norm(scales * direction) <= tolerance * size:
                break
            found = _line_search(objective, K, here, direction.reshape(K.shape))
            if found is None and not self._pairs:
                break
            if found is None:
                self._pairs.clear()
                continue
            step, change = (found[0] - K).ravel(), found[1].gradient - here.gradient
            if step @ change > 1e-6 * step @ here.curvature @ step:
                self._pairs.append((step, change))
            K, here = found
        return K, here


def _direction(here: Evaluation, pairs: Iterable[tuple[Array, Array]]) -> Array:
    """The two-loop recursion."""
    pairs, vector, factors = list(pairs), -here.gradient, []
    for step, change in reversed(pairs):
        factors.append(step @ vector / (step @ change))
        vector = vector - factors[-1] * change
    curvature, scales = unit_diagonal(here.curvature)
    vector = np.linalg.solve(curvature + 1e-13 * np.eye(len(scales)), vector / scales) / scales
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
