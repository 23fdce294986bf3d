"""A point that meets a limit, from any point: loosen the limit, and draw it in again."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.descent import Descent, Objective


@dataclass(frozen=True)
class ContinuationSettings:
    """The gap is the distance from the excess up to the loosened limit."""

    most_rounds: int = 100
    steps: int = 8
    tolerance: float = 1e-4
    """Of the descent in each round."""
    gap: float = 1 / 4
    """As a fraction of what there was to spare. Less pushes harder, but slows the descent."""
    least_gap: float = 1e-7
    """Relative to the excess. A smaller one leaves no room for a step."""
    clear: float = 1e-3
    """A start must meet the limit by this much to be left alone."""
    barely: float = 1e-9
    """A result must meet the limit by this much."""
    patience: int = 6
    stall: float = 0.02
    """The search is stuck once `patience` rounds remove less than this fraction of the excess."""
    speeding_up: float = 1.2
    """It is not stuck while a round removes this many times what the round before did."""
    more_urgent: float = 3
    """The urgency grows by this factor after a slow round."""
    most_urgent: float = 1e6


_SETTINGS = ContinuationSettings()
_log = logging.getLogger(__name__)


def draw_in(
    excess: Callable[[Array], float],
    barrier: Callable[[float, float], Objective],
    x: Array,
    descent: Descent,
) -> Array:
    """A point whose excess is negative, or else the last that was reached.

    `barrier(slack, urgency)` is finite where the excess is below the slack, so minimising it makes
    room to lower the slack. With more urgency it must care less for anything else. The excess must
    be of order one.
    """
    history = [excess(x)]
    urgency = 1.0
    gap = _SETTINGS.gap * abs(history[0]) + _SETTINGS.clear
    for _ in range(_SETTINGS.most_rounds):
        before = history[-1]
        if not -_SETTINGS.clear <= before < np.inf or descent.budget.is_over():
            break
        objective = barrier(before + gap, urgency)
        found = descent.minimise(objective, x, _SETTINGS.tolerance, _SETTINGS.steps)
        if found is None:
            break
        x = found.x
        history.append(now := excess(x))
        _log.debug("excess %.3g at urgency %g", now, urgency)
        gap = _SETTINGS.gap * (gap + before - now)
        earlier = history[: -_SETTINGS.patience]
        is_stuck = len(earlier) > _SETTINGS.patience and min(earlier) - now < _SETTINGS.stall * now
        # Where an input is weak the gain must grow by orders, and the first rounds remove little.
        if is_stuck and before - now > _SETTINGS.speeding_up * (history[-3] - before) > 0:
            is_stuck = False
        is_closed = gap < _SETTINGS.least_gap * (abs(before) + _SETTINGS.clear)
        if now < -_SETTINGS.barely or is_stuck or is_closed:
            break
        if before - now < _SETTINGS.gap * before:
            urgency = min(_SETTINGS.more_urgent * urgency, _SETTINGS.most_urgent)
    return x
