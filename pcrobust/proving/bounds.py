"""Two-sided bounds on a family's worst gain or cost: one attained by a member, and one proved."""

import logging
import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.budget import Budget
from pcrobust.proving.counterexample import confirmed_pole, unstable_suspect
from pcrobust.proving.extremes import THOROUGH, Extreme
from pcrobust.proving.finding import OUT_OF_TIME, TOO_NEAR, Finding
from pcrobust.proving.measures import CostMeasure, GainMeasure, Measure
from pcrobust.proving.search import Search, decide_limit
from pcrobust.proving.standing import Standing
from pcrobust.proving.verification import is_proved
from pcrobust.systems.coordinates import for_floats
from pcrobust.systems.family import Family, Members
from pcrobust.verifier.proofs import AnyProof

_log = logging.getLogger(__name__)

_TOO_FINE = "floating point cannot resolve so small a gap"


@dataclass(frozen=True)
class BoundSettings:
    """A *gap* is by how much a limit exceeds the worst value that was found, relative to that."""

    of_tolerance: float = 0.9
    """The gap that is tried first. It stays within the tolerance also in rounded figures."""
    first_fallback: float = 0.25
    """The gap that is tried if that fails."""
    widest: float = 1e6
    close_enough: float = 1.5
    """The ratio of a proved gap to one that failed, below which a further proof is not worth it."""
    work_for_a_gap: float = 0.5
    """The fraction of the work that is left which one gap may take."""
    work_on_return: float = 0.85
    """The same for the first gap, when it goes on after a looser one is proved."""
    rounded_zero: float = 1e-5
    """Below this fraction of what can be proved, a value has no relative bound."""


SETTINGS = BoundSettings()


class Bracketed(NamedTuple):
    """The worst member found, and a limit that no member exceeds, with its proof."""

    found: Extreme
    limit: float = math.inf
    proof: AnyProof | None = None
    shortfall: str = ""
    """Why the limit is not within the tolerance, if it is not."""


def enclose_worst(measure: Measure, tolerance: float, budget: Budget) -> Bracketed:
    """Prove a limit just above the worst member found, or failing that, the lowest one in reach."""
    family, edge = measure.family, measure.family.time.edge
    if (point := unstable_suspect(for_floats(family), edge, budget)) is not None and _is_infinite(
        measure, point
    ):
        return Bracketed(Extreme(point, math.inf))
    found = measure.highest(THOROUGH, budget)
    if found.value == math.inf:
        return _infinite(measure, found)
    if _may_be_infinite(measure):
        return Bracketed(found, shortfall="noise may feed straight through to a weighted signal")
    search = Search(family, edge)
    finding = search.decide(budget) if measure.is_zero else None
    # The search may have seen a measured entry differ from zero.
    if finding is None or not measure.is_zero:
        return _tightened(search, measure, found, tolerance, budget)
    if finding.verdict == "refuted" and finding.point is not None:
        return Bracketed(Extreme(finding.point, math.inf))
    if is_limit(measure, Fraction(0), finding.proof):
        return Bracketed(found, 0.0, finding.proof)
    return Bracketed(found, shortfall=finding.reason or _TOO_FINE)


def _infinite(measure: Measure, found: Extreme) -> Bracketed:
    """Floating point can take a stable member for an unstable one, and then nothing is known."""
    if _is_infinite(measure, found.point):
        return Bracketed(found)
    return Bracketed(Extreme(found.point, 0.0), shortfall=TOO_NEAR)


def _tightened(
    search: Search, measure: Measure, found: Extreme, tolerance: float, budget: Budget
) -> Bracketed:
    """Try the gap that the tolerance asks for. If that takes long, prove a loose one and go back
    to it. If it fails, bisect the logarithm of the gap."""
    best = Bracketed(found)
    least = measure.least_provable(found.point)
    # The search knows a limit that it has begun by its object.
    at_most = cache(measure.at_most)
    tightest = SETTINGS.of_tolerance * tolerance
    failed_gap = 0.0
    may_return = is_last_try = False
    reason = OUT_OF_TIME
    standing: Standing | None = None
    while True:
        if standing and standing.is_widened:
            best, standing = Bracketed(best.found), None
        base = best.found.value if best.found.value > SETTINGS.rounded_zero * least else least
        proved_gap = best.limit / base - 1
        if proved_gap <= tolerance:
            return best
        fraction = SETTINGS.work_for_a_gap
        if not failed_gap:
            gap = tightest
        elif best.proof is None:
            gap = max(16 * failed_gap, SETTINGS.first_fallback)
        elif may_return:
            gap, fraction, may_return = tightest, SETTINGS.work_on_return, False
        else:
            gap = math.sqrt(failed_gap * proved_gap)
        is_close = proved_gap < SETTINGS.close_enough * failed_gap
        is_done = is_close or gap > SETTINGS.widest
        if budget.is_over() or (is_done and (reason != OUT_OF_TIME or is_last_try)):
            return best._replace(shortfall=reason)
        if is_done:
            # The shares of work are spent, but the time is not.
            gap, fraction, is_last_try = tightest, math.inf, True

        limit = base * (1 + gap)
        supply = at_most(Fraction(limit))
        finding = search.decide(budget.share(fraction), supply)
        _log.info("the limit %.6g is %s", limit, finding.verdict)
        if finding.proof is not None:
            standing = Standing(search.family, partial(is_proved, supply.claim(), finding.proof))
            best = best._replace(limit=limit, proof=finding.proof)
        elif worse := _worse(measure, finding.point, best.found, budget):
            if worse.value == math.inf:
                return _infinite(measure, worse)
            best, failed_gap = best._replace(found=worse), 0.0
        elif failed_gap:
            failed_gap = max(failed_gap, gap)
        else:
            failed_gap, reason = gap, finding.reason or _TOO_FINE
            may_return = reason == OUT_OF_TIME


def _worse(measure: Measure, point: Array | None, found: Extreme, budget: Budget) -> Extreme | None:
    """The top of the hill that a point lies on, if that is clearly above what was found."""
    if point is None:
        return None
    top = measure.highest(THOROUGH._replace(climbs=1), budget, point[None])
    return top if top.value > found.value * (1 + 1e-9) else None


def _may_be_infinite(measure: Measure) -> bool:
    """White noise in continuous time has no finite variance."""
    return isinstance(measure, CostMeasure) and not measure.family.time.dt and measure.feeds_through


def is_limit(measure: Measure, limit: Fraction, proof: AnyProof | None) -> bool:
    """Whether the verifier accepts that all members are stable, and within the limit."""
    return is_proved(measure.at_most(limit).claim(), proof)


def is_attained(measure: Measure, value: float, x: Array) -> bool:
    """Whether the point is in the box and its member has this value, which in floating point is
    computed anew. An infinite value is confirmed."""
    if (np.abs(measure.family.box.standard(x[None])) > 1 + 1e-12).any():
        return False
    if value == math.inf:
        return _is_infinite(measure, x)
    values = measure.values(_members_at(measure.family, x))
    return bool(np.isclose(np.where(values < np.inf, values, 0), value, rtol=1e-7, atol=0).any())


def _is_infinite(measure: Measure, x: Array) -> bool:
    family = measure.family
    return is_noise_direct(measure, x) or confirmed_pole(family, family.time.edge, x) is not None


def is_noise_direct(measure: Measure, x: Array) -> bool:
    """Whether white noise in continuous time reaches a weighted signal of the member at x."""
    D = _members_at(measure.family, x).D
    return _may_be_infinite(measure) and bool((measure.weight @ D @ measure.noise).any())


def _members_at(family: Family, x: Array) -> Members:
    """The member at x, and any sample that was taken there."""
    pairs = zip(family.observed_at(x), for_floats(family).at(x[None]), strict=True)
    return Members(*map(np.concatenate, pairs))


def prove_margin(disk: Family, margin: float, budget: Budget) -> Finding:
    """Whether each member of a closed `disk_loop` is stable with at least this disk margin."""
    return decide_limit(GainMeasure.of(disk).at_most(1 / Fraction(margin)), budget)
