"""A stabilising gain from any gain, by loosening the bounds and drawing them in again."""

from dataclasses import replace
from functools import partial

import numpy as np

from pcrobust._checks import Array
from pcrobust.synthesis.descent import Descent
from pcrobust.synthesis.objective import EFFORT_NEAR_THE_EDGE, Members
from pcrobust.systems.weights import Weights


def stabilise(members: Members, K: Array, weights: Weights, rate: float) -> tuple[Array, Array]:
    """A gain that keeps all members within their bounds, or the nearest found; and their excess.

    Loosened bounds are a discount in discrete time and a shift in continuous time. Minimising the
    cost pushes the poles away from them, which makes room to tighten them. `weights` must see
    every mode, and `rate` is a typical distance of a pole from the edge.
    """
    members = replace(members, shares=np.full(len(members.AB), 1 / len(members.AB)))
    excess = members.excess(K)
    gap, emphasis, history = abs(excess.max()) / 4 + 1e-3 * rate, 1.0, [excess.max()]
    while -1e-3 * rate <= (worst := history[-1]) < np.inf and len(history) < 100:
        loose = replace(members, bounds=members.bounds + worst + gap)
        pressing = replace(weights, Q=emphasis * weights.Q)
        objective = partial(loose.evaluate, weights=pressing, effort=EFFORT_NEAR_THE_EDGE)
        result = Descent().minimise(objective, K, 1e-4, steps=8)
        if result is None:
            break
        K = result[0]
        excess = members.excess(K)
        history.append(excess.max())
        gained = worst - history[-1]
        gap = (gap + gained) / 4
        is_stuck = len(history) > 12 and min(history[:-6]) - history[-1] < history[-1] / 50
        if history[-1] < -1e-9 * rate or is_stuck or gap < 1e-7 * (abs(worst) + 1e-3 * rate):
            break
        # With dear inputs the poles move little in each round, so cheapen them.
        if gained < worst / 4:
            emphasis = min(3 * emphasis, 1e6)
    return K, excess
