"""A point that meets a limit, from any point: loosen the limit, and draw it in again."""

from collections.abc import Callable

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.descent import Descent
from pcrobust.numerics.objective import Objective

_MOST_ROUNDS, _STEPS_A_ROUND, _TOLERANCE = 100, 8, 1e-4
_ROOM = 1 / 4
"""The gap between the excess and the loosened limit, as a share of what there was to spare. A
narrow gap pushes harder, but makes the descent slower."""
_CLEAR, _BARELY = 1e-3, 1e-9
"""Relative to the scale: a start must meet the limit clearly, and a result at least barely."""
_PATIENCE, _STALL = 6, 0.02
"""The search is stuck once so many rounds have removed less than this share of the excess."""
_CLOSED = 1e-7
"""A gap this small, relative to the excess, leaves no room for a step."""
_MORE_URGENT, _MOST_URGENT = 3, 1e6


def draw_in(
    excess: Callable[[Array], float],
    barrier: Callable[[float, float], Objective],
    x: Array,
    scale: float,
    descent: Descent,
) -> Array:
    """A point whose excess is negative, or else the last that was reached.

    `barrier(slack, urgency)` is finite where the excess is below the slack, so minimising it makes
    room to lower the slack. With more urgency it must care less for anything else. `scale` is a
    typical size of the excess.
    """
    if descent.clock.is_over():
        return x
    history, urgency = [excess(x)], 1.0
    gap = _ROOM * abs(history[0]) + _CLEAR * scale
    while -_CLEAR * scale <= (before := history[-1]) < np.inf and len(history) < _MOST_ROUNDS:
        found = descent.afresh().minimise(
            barrier(before + gap, urgency), x, _TOLERANCE, _STEPS_A_ROUND
        )
        if found is None or descent.clock.is_over():
            break
        x = found.x
        history.append(now := excess(x))
        gap = _ROOM * (gap + before - now)
        is_stuck = len(history) > 2 * _PATIENCE and min(history[:-_PATIENCE]) - now < _STALL * now
        if now < -_BARELY * scale or is_stuck or gap < _CLOSED * (abs(before) + _CLEAR * scale):
            break
        if before - now < _ROOM * before:
            urgency = min(_MORE_URGENT * urgency, _MOST_URGENT)
    return x
