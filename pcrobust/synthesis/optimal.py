"""The gain with the lowest expected cost, kept stable by the prover's counterexamples."""

import itertools
import math
import time
from typing import NamedTuple

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.errors import DesignError
from pcrobust.models.plant import Plant
from pcrobust.stability.certificate import Certificate, examine
from pcrobust.synthesis.barrier import ROUGH, Minimiser, Setting
from pcrobust.synthesis.cost import Estimate, has_settled, rules
from pcrobust.synthesis.nominal import nominal_solution
from pcrobust.synthesis.obstacles import ImpossibleError
from pcrobust.synthesis.starts import further_starts, usual_starts
from pcrobust.systems.weights import Weights

_FINE = 2e-6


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
    bound, remaining = plant._time.bound(decay), rules(plant)
    P, nominal = nominal_solution(plant, weights, bound)
    setting = Setting.of(plant, weights, bound, next(remaining), P, nominal)
    value, minimiser = _best_start(setting, nominal, decay)
    for rule in remaining:
        coarse, value = value, minimiser.refine(rule, ROUGH)
        estimate = Estimate(value, abs(value - coarse))
        # Beside the edge of stability rules converge slowly, and the barrier costs as much.
        is_enough = minimiser.is_held_back and estimate.error <= 1e-4 * value
        if has_settled(estimate, rule, plant) or (is_enough and len(rule.points) > 200):
            break
    seconds, may_relax = seconds if prove else math.inf, prove
    while True:
        value = minimiser.refine(rule, _FINE)
        # A gain that is held close to the edge may be too hard to prove, so keep time for another.
        has_fallback, start = may_relax and minimiser.is_held_back, time.monotonic()
        allowed = seconds / 2 if has_fallback else seconds
        certificate, finding = examine(plant, minimiser.K, decay, allowed, prove)
        seconds = max(seconds - (time.monotonic() - start), seconds / 2)
        if finding.point is not None:
            minimiser.guard(finding.point)
        elif finding.verdict == "unknown" and has_fallback:
            may_relax = False
            minimiser.relax()
        else:
            # With X0 widened, the descent's cost is not quite the user's.
            cost = estimate._replace(value=value) if setting.weights is weights else None
            return Optimum(minimiser.K, cost, certificate if prove else None)
        minimiser.minimise()


def _best_start(setting: Setting, nominal: Array, decay: float | None) -> tuple[float, Minimiser]:
    """The lowest minimum on the coarse rule that a search for unstable members does not refute."""
    results: list[tuple[float, Minimiser]] = []
    visited: list[Array] = []
    failures = []

    def descend(start: Array) -> None:
        minimiser, known = Minimiser(setting, start), list(visited) if results else []
        is_draft = True
        while True:
            value = minimiser.minimise(is_draft)
            if is_draft and any(_is_near(minimiser.K, other, setting.seeing) for other in known):
                return
            visited.append(minimiser.K)
            # Until a guard is needed a glance will do, since the proof is still to come.
            seconds = math.inf if minimiser.is_guarded else 0
            point = examine(setting.plant, minimiser.K, decay, seconds, prove=False)[1].point
            if point is not None:
                minimiser.guard(point)
            elif is_draft and minimiser.is_guarded:
                is_draft = False
            else:
                results.append((minimiser.minimise() if is_draft else value, minimiser))
                return

    arguments = setting.plant, setting.weights, setting.bound
    further = itertools.takewhile(lambda _: not results, further_starts(*arguments))
    for starts in (usual_starts(*arguments, nominal), further):
        for start in starts:
            try:
                descend(start)
            except ImpossibleError:
                raise
            except DesignError as error:
                failures.append(error)
        if results:
            return min(results, key=lambda result: result[0])
    raise failures[0]


def _is_near(K: Array, other: Array, seeing: Weights) -> bool:
    """Whether two gains differ by less than 2%, whatever the units of their entries."""
    scales = np.sqrt(np.outer(seeing.R.diagonal(), seeing.X0.diagonal()))
    return bool(np.linalg.norm(scales * (K - other)) <= 2e-2 * np.linalg.norm(scales * K))
