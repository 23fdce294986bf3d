"""A stabilising gain from any gain, by loosening the bounds and drawing them in again."""

from dataclasses import replace
from functools import partial

import numpy as np

from pcrobust._checks import Array
from pcrobust.synthesis.descent import Descent
from pcrobust.synthesis.objective import Members
from pcrobust.systems.weights import Weights


def stabilise(members: Members, K: Array, weights: Weights, rate: float) -> tuple[Array, Array]:
    """A gain that keeps all members within their bounds, or the nearest found; and their excess.

    Loosened bounds are a discount in discrete time and a shift in continuous time. Minimising the
    cost pushes the poles away from them, which makes room to tighten them. `weights` must see
    every mode, and `rate` is a typical distance of a pole from the edge.
    """
    members = replace(members, shares=np.full(len(members.AB), 1 / len(members.AB)))
    excess = members.excess(K)
    gap, emphasis = abs(excess.max()) / 4 + 1e-3 * rate, 1.0
    for _ in range(100):
        worst = excess.max()
        if not np.isfinite(worst):
            break
        loose = replace(members, bounds=members.bounds + worst + gap)
        objective = partial(loose.evaluate, weights=replace(weights, Q=emphasis * weights.Q))
        result = Descent().minimise(objective, K, 1e-5, steps=12)
        if result is None:
            break
        K = result[0]
        excess = members.excess(K)
        gained = worst - excess.max()
        gap = (gap + gained) / 4
        if excess.max() < -1e-9 * rate or gap < 1e-7 * (abs(worst) + 1e-3 * rate):
            break
        # With dear inputs the poles move little in each round, so cheapen them.
        if gained < worst / 4:
            emphasis = min(4 * emphasis, 1e8)
    return K, excess
