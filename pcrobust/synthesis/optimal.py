"""The gain with the lowest expected cost, kept stable by the prover's counterexamples."""

import contextlib
import math
import time
from typing import NamedTuple

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.chaos.quadrature import Rule
from pcrobust.errors import DesignError
from pcrobust.stability.certificate import Certificate, examine
from pcrobust.synthesis.barrier import Minimiser
from pcrobust.synthesis.cost import Estimate, has_settled, rules
from pcrobust.synthesis.galerkin import default_order, galerkin_gain
from pcrobust.synthesis.nominal import nominal_solution
from pcrobust.synthesis.obstacles import ImpossibleError
from pcrobust.systems.plant import Plant
from pcrobust.systems.weights import Weights

_MOST_STATES_FOR_A_START = 120
_FIRST, _ROUGH, _FINE = 3e-3, 1e-4, 1e-6


class Optimum(NamedTuple):
    K: Array
    cost: Estimate | None
    certificate: Certificate | None


def optimal_gain(
    plant: Plant, weights: Weights, decay: float | None, prove: bool, seconds: float
) -> Optimum:
    """Descend from several starts on a coarse rule, refine the best, and prove it."""
    what = f"a gain with {weights.N.size:,} entries"
    _checks.require_memory(10.0 * weights.N.size**2, what, "Use method='nominal', or fewer inputs.")
    remaining = rules(plant)
    rule = coarsest = next(remaining)
    minimiser, K, value = _best_start(plant, weights, decay, rule)
    for rule in remaining:
        coarse, (K, value) = value, minimiser.minimise(rule, K, _ROUGH)
        estimate = Estimate(value, abs(value - coarse))
        if has_settled(estimate, rule, plant):
            break
    seconds, may_relax = seconds if prove else math.inf, prove
    while True:
        K, value = minimiser.minimise(rule, K, _FINE)
        # A gain that is held close to the edge may be too hard to prove, so keep time for another.
        allowed = seconds / 2 if may_relax and minimiser.is_held_back else seconds
        start = time.monotonic()
        certificate, finding = examine(plant, K, decay, allowed, prove)
        seconds = max(seconds - (time.monotonic() - start), seconds / 2)
        if finding.point is not None:
            minimiser.guard(finding.point, K)
        elif finding.verdict == "unknown" and may_relax and minimiser.is_held_back:
            may_relax = False
            minimiser.relax()
        else:
            # A singular X0 was widened for the descent, so its cost is not quite the user's.
            cost = estimate._replace(value=value) if minimiser.weights is weights else None
            return Optimum(K, cost, certificate if prove else None)
        K, _ = minimiser.minimise(coarsest, K, _ROUGH)


def _best_start(
    plant: Plant, weights: Weights, decay: float | None, rule: Rule
) -> tuple[Minimiser, Array, float]:
    """The lowest of the minima near the Galerkin and the nominal gains that a quick search for
    unstable members does not refute."""
    bound = plant._time.bound(decay)
    nominal = nominal_solution(plant, weights, bound)
    starts, order = [nominal[1]], default_order(plant, _MOST_STATES_FOR_A_START)
    if multi.count(len(plant.parameters), order) * len(plant.states) <= _MOST_STATES_FOR_A_START:
        with contextlib.suppress(DesignError):
            starts.insert(0, galerkin_gain(plant, weights, bound, order))
    results: list[tuple[Minimiser, Array, float]] = []
    visited: list[Array] = []
    while starts:
        K, earlier = starts.pop(0), list(visited)
        minimiser = Minimiser(plant, weights, bound, *nominal)
        try:
            while True:
                K, _ = minimiser.minimise(rule, K, _FIRST)
                if results and any(_is_near(K, other) for other in earlier):
                    break
                K, value = minimiser.minimise(rule, K, _ROUGH)
                visited.append(K)
                point = examine(plant, K, decay, 0, prove=False)[1].point
                if point is None:
                    results.append((minimiser, K, value))
                    break
                minimiser.guard(point, K)
        except DesignError as error:
            if isinstance(error, ImpossibleError) or not (results or starts):
                raise
    return min(results, key=lambda result: result[2])


def _is_near(K: Array, other: Array) -> bool:
    return bool(np.linalg.norm(K - other) <= 2e-2 * np.linalg.norm(K))
