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


SETTINGS = ContinuationSettings()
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
    gap = SETTINGS.gap * abs(history[0]) + SETTINGS.clear
    for _ in range(SETTINGS.most_rounds):
        before = history[-1]
        if not -SETTINGS.clear <= before < np.inf or descent.budget.is_over():
            break
        objective = barrier(before + gap, urgency)
        found = descent.minimise(objective, x, SETTINGS.tolerance, SETTINGS.steps)
        if found is None:
            break
        x = found.x
        history.append(now := excess(x))
        _log.debug("excess %.3g at urgency %g", now, urgency)
        gap = SETTINGS.gap * (gap + before - now)
        earlier = history[: -SETTINGS.patience]
        is_stuck = len(earlier) > SETTINGS.patience and min(earlier) - now < SETTINGS.stall * now
        # Where an input is weak the gain must grow by orders, and the first rounds remove little.
        if is_stuck and before - now > SETTINGS.speeding_up * (history[-3] - before) > 0:
            is_stuck = False
        is_closed = gap < SETTINGS.least_gap * (abs(before) + SETTINGS.clear)
        if now < -SETTINGS.barely or is_stuck or is_closed:
            break
        if before - now < SETTINGS.gap * before:
            urgency = min(SETTINGS.more_urgent * urgency, SETTINGS.most_urgent)
    return x
