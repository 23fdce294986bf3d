"""Two-sided bounds on a family's worst gain or cost: one attained by a member, and one proved."""

import math
import time
from fractions import Fraction
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.proving import recheck
from pcrobust.proving.claims import Claim
from pcrobust.proving.counterexample import confirmed_pole
from pcrobust.proving.extremes import THOROUGH, Extreme
from pcrobust.proving.measures import Cost, Gain, Measure
from pcrobust.proving.proof import AnyProof
from pcrobust.proving.search import Finding, Search, decide, refute
from pcrobust.systems.family import Family, Members

_SHARE_OF_TOLERANCE = 0.9
"""Leaves the gap within the tolerance also when a user compares with rounded figures."""
_SHARE_OF_TIME, _SHARE_ON_RETURN = 0.5, 0.85
"""What a level may take of the time that is left: at first, and once a looser one is proved."""
_FIRST_FALLBACK, _WIDEST_GAP = 0.25, 1e6
_CLOSE_ENOUGH = 1.5
"""The ratio of a proved gap to one that failed, below which a further proof is not worth it."""
_ROUNDING = 1e-5
"""Below this share of what can be proved, a value is a rounded zero, and has no relative bound."""
_OUT_OF_TIME = "the time ran out"
_TOO_NEAR = "a pole is too near the boundary for floating point"
_TOO_FINE = "floating point cannot resolve so small a gap"


class Enclosed(NamedTuple):
    """The worst member found, and a limit that no member exceeds, with its proof."""

    found: Extreme
    limit: float = math.inf
    proof: AnyProof | None = None
    shortfall: str = ""
    """Why the limit is not within the tolerance, if it is not."""


def enclose_worst(measure: Measure, tolerance: float, deadline: float) -> Enclosed:
    """Prove a limit just above the worst member found, or failing that, the lowest one in reach."""
    family, edge = measure.family, measure.family.time.edge
    if (point := refute(family, edge, deadline).point) is not None and _is_infinite(measure, point):
        return Enclosed(Extreme(point, math.inf))
    found = measure.highest(THOROUGH, deadline)
    if found.value == math.inf:
        return _infinite(measure, found)
    if _may_be_infinite(measure):
        return Enclosed(found, shortfall="noise may feed straight through to a weighted signal")
    search = Search(family, edge)
    finding = search.decide(deadline) if measure.is_zero else None
    # The search may have seen a measured entry differ from zero.
    if finding is None or not measure.is_zero:
        return _tightened(search, measure, found, tolerance, deadline)
    if finding.verdict == "unstable" and finding.point is not None:
        return Enclosed(Extreme(finding.point, math.inf))
    return Enclosed(found, 0.0 if finding.proof else math.inf, finding.proof, finding.reason)


def _infinite(measure: Measure, found: Extreme) -> Enclosed:
    """Floating point can take a stable member for an unstable one, and then nothing is known."""
    if _is_infinite(measure, found.point):
        return Enclosed(found)
    return Enclosed(Extreme(found.point, 0.0), shortfall=_TOO_NEAR)


def _tightened(
    search: Search, measure: Measure, found: Extreme, tolerance: float, deadline: float
) -> Enclosed:
    """Try the limit that the tolerance asks for. If that takes long, prove a loose one and go back
    to it. If it fails, bisect the logarithm of the gap."""
    best, floor, claim = (
        Enclosed(found),
        measure.least_provable(found.point),
        cache(measure.at_most),
    )
    tightest = _SHARE_OF_TOLERANCE * tolerance
    failed, is_paused, reason = 0.0, False, _OUT_OF_TIME
    standing: Claim | None = None
    while True:
        if standing and standing.is_widened:
            best, standing = Enclosed(best.found), None
        base = best.found.value if best.found.value > _ROUNDING * floor else floor
        proved, share = best.limit / base - 1, _SHARE_OF_TIME
        if proved <= tolerance:
            return best
        if not failed:
            gap = tightest
        elif best.proof is None:
            gap = max(16 * failed, _FIRST_FALLBACK)
        elif is_paused:
            gap, share, is_paused = tightest, _SHARE_ON_RETURN, False
        else:
            gap = math.sqrt(failed * proved)
        now, limit = time.monotonic(), base * (1 + gap)
        if now >= deadline or gap > _WIDEST_GAP or proved < _CLOSE_ENOUGH * failed:
            return best._replace(shortfall=reason)
        until = now + share * (deadline - now)
        finding = search.decide(until, supply := claim(Fraction(limit)))
        if finding.proof is not None:
            again = partial(recheck.verify, search.family, search.bound, finding.proof, supply)
            standing = Claim(search.family, again)
            best = best._replace(limit=limit, proof=finding.proof)
        elif worse := _worse(measure, finding.point, best.found, deadline):
            if worse.value == math.inf:
                return _infinite(measure, worse)
            best, failed = best._replace(found=worse), 0.0
        elif failed:
            failed = max(failed, gap)
        else:
            failed, reason = gap, finding.reason or _TOO_FINE
            is_paused = reason == _OUT_OF_TIME


def _worse(
    measure: Measure, point: Array | None, found: Extreme, deadline: float
) -> Extreme | None:
    """The top of the hill that a point lies on, if that is clearly above what was found."""
    if point is None:
        return None
    top = measure.highest(THOROUGH._replace(climbs=1), deadline, point[None])
    return top if top.value > found.value * (1 + 1e-9) else None


def _may_be_infinite(measure: Measure) -> bool:
    """White noise in continuous time has no finite variance."""
    return isinstance(measure, Cost) and not measure.family.time.dt and measure.feeds_through


def is_limit(measure: Measure, limit: Fraction, proof: AnyProof | None) -> bool:
    """Whether the proof passes its recheck: all members are stable, and within the limit."""
    family = measure.family
    if proof is None or limit < 0 or _may_be_infinite(measure):
        return False
    if measure.is_zero and recheck.verify(family, family.time.edge, proof):
        return True
    return recheck.verify(family, family.time.edge, proof, measure.at_most(limit))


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
    pairs = zip(family.observed_at(x), family.at(x[None]), strict=True)
    return Members(*map(np.concatenate, pairs))


def prove_margin(disk: Family, margin: float, deadline: float) -> Finding:
    """Whether each member of a closed `disk_loop` is stable with at least this disk margin.

    "stable" comes with the proof, and "unstable" with a point that has less.
    """
    return decide(disk, disk.time.edge, deadline, Gain.of(disk).at_most(1 / Fraction(margin)))
