"""Two continuations from a gain that leaves some guards unstable to one that leaves none."""

from dataclasses import replace

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.continuation import draw_in
from pcrobust.numerics.objective import Objective
from pcrobust.synthesis.objective import Members
from pcrobust.synthesis.setting import Setting

_HALVINGS = 12
"""Of the search for the widest box on which a gain is stable."""
_CLEARANCE = 0.01
"""A controller is balanced under a bound that is beyond its poles by this share of the rate."""


def by_loosening(setting: Setting, guards: Members, starts: list[Array]) -> Array:
    """From the best start, under a bound that is loosened and then drawn in again.

    That is a discount in discrete time, and a shift in continuous time.
    """

    def excess(x: Array) -> float:
        return float(guards.excess(setting.gain(x)).max())

    def barrier(slack: float, urgency: float) -> Objective:
        loose = replace(setting.guards(guards, urgency), bound=guards.bound + slack)
        return setting.objective(loose, is_barrier=True)

    start = min(starts, key=excess)
    if np.isfinite(slack := max(2 * excess(start), 0) + _CLEARANCE * setting.rate):
        loose = replace(guards, bound=guards.bound + slack)
        start = setting.balanced(setting.gain(start), loose)[setting.task.free]
    return draw_in(excess, barrier, start, setting.rate, setting.descent())


def by_widening(setting: Setting, points: Array, start: Array) -> Array:
    """From a start that suits the mean member, as the guards move out from it to their `points`.

    A loosened bound can lead a controller to give up a mode that it must hold. This path cannot.
    """
    mean = setting.task.plant.box.mean

    def guards(scale: float, urgency: float = 1.0) -> Members:
        return setting.guards(
            Members.of(setting.task.cost, mean + scale * (points - mean)), urgency
        )

    def shortfall(x: Array) -> float:
        """The share of the way that is still to go; negative at its end."""

        def is_stable(scale: float) -> bool:
            return bool(guards(scale).excess(setting.gain(x)).max() < 0)

        if is_stable(1):
            return -1.0
        scale = 0.0
        for step in 0.5 ** np.arange(1, _HALVINGS + 1):
            scale += step * is_stable(scale + step)
        return 1 - scale if scale else np.inf

    def barrier(slack: float, urgency: float) -> Objective:
        return setting.objective(guards(max(1 - slack, 0), urgency), is_barrier=True)

    return draw_in(shortfall, barrier, start, 1.0, setting.descent())
