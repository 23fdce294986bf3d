"""Two-sided bounds on a family's worst gain or cost: one attained by a member, and one proved."""

import math
import time
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.stability import recheck
from pcrobust.stability.extremes import THOROUGH, Extreme
from pcrobust.stability.measures import Cost, Gain, Measure
from pcrobust.stability.proof import AnyProof
from pcrobust.stability.search import Finding, Search, decide, refute
from pcrobust.systems.family import Family

_SHARE_OF_TOLERANCE = 0.9
"""Leaves the gap within the tolerance also when a user compares with rounded figures."""
_SHARE_OF_TIME = 0.6
"""What one level may take of the time that is left. The rest is for looser levels."""
_FIRST_FALLBACK, _WIDEST_GAP = 0.25, 1e6
_CANCELLED = 1e-9
"""Below this share of its uncancelled size, a value is rounding: no relative bound is sought."""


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
    if (unstable := refute(family, edge, deadline)).verdict == "unstable":
        assert unstable.point is not None
        return Enclosed(Extreme(unstable.point, math.inf))
    found = measure.highest(THOROUGH, deadline)
    if found.value == math.inf:
        return Enclosed(found)
    if _may_be_infinite(measure):
        return Enclosed(found, shortfall="noise may feed straight through to a weighted signal")
    search = Search(family, edge)
    if measure.is_zero:
        finding = search.decide(deadline)
        if finding.verdict == "unstable" and finding.point is not None:
            return Enclosed(Extreme(finding.point, math.inf))
        return Enclosed(found, 0.0 if finding.proof else math.inf, finding.proof, finding.reason)

    floor = _CANCELLED * measure.uncancelled(found.point) or (0.0 if found.value else _CANCELLED)
    best = Enclosed(found, shortfall="the time ran out")
    gap = tightest = _SHARE_OF_TOLERANCE * tolerance if found.value > floor else 1e3
    failed, proved = 0.0, math.inf
    while time.monotonic() < deadline and gap < _WIDEST_GAP and proved > 1.5 * failed:
        limit = max(best.found.value, floor) * (1 + gap)
        share = time.monotonic() + _SHARE_OF_TIME * (deadline - time.monotonic())
        finding = search.decide(share, measure.at_most(Fraction(limit)))
        if finding.verdict == "stable":
            best, proved = best._replace(limit=limit, proof=finding.proof), gap
            if gap == tightest:
                return best._replace(shortfall="")
        elif worse := _worse(measure, finding.point, best.found, deadline):
            if worse.value == math.inf:
                return Enclosed(worse)
            best, proved = best._replace(found=worse), best.limit / worse.value - 1
            if proved <= tolerance:
                return best._replace(shortfall="")
            gap = tightest = _SHARE_OF_TOLERANCE * tolerance
            failed = 0.0
            continue
        else:
            best = best if failed else best._replace(shortfall=finding.reason or best.shortfall)
            failed = gap
        gap = math.sqrt(failed * proved) if best.proof else max(16 * gap, _FIRST_FALLBACK)
    return best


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
    """Whether the point is in the box, and the member there has this value, in floating point."""
    family = measure.family
    known_x, known = family.observed()
    is_here = (known_x == x).all(axis=1)
    members = type(known)(
        *(np.concatenate([M[is_here], N]) for M, N in zip(known, family.at(x[None]), strict=True))
    )
    is_inside = (np.abs(family.box.standard(x[None])) <= 1 + 1e-12).all()
    return bool(is_inside and np.isclose(measure.values(members), value, rtol=1e-7, atol=0).any())


def prove_margin(disk: Family, margin: float, deadline: float) -> Finding:
    """Whether each member of a closed `disk_loop` is stable with at least this disk margin.

    "stable" comes with the proof, and "unstable" with a point that has less.
    """
    return decide(disk, disk.time.edge, deadline, Gain.of(disk).at_most(1 / Fraction(margin)))
