"""A closed family's highest gain, highest cost and least damping, as found by `worst`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.norms import largest_singular_value
from pcrobust.numerics.stacks import eigenvalues
from pcrobust.proving.worst import Score, Worst, survey, worst_member, worst_observed
from pcrobust.systems.costs import total_costs
from pcrobust.systems.family import Family, Members
from pcrobust.systems.timebase import TimeBase


class Effort(NamedTuple):
    """How much a search may do."""

    points: int
    """Of its survey."""
    climbs: int
    work: float
    """Of its survey, in the units of `Budget`. Its climbs may take as much again."""


GLANCE = Effort(32, 1, 0.1)
"""For a printout, which must not keep the user waiting."""
THOROUGH = Effort(256, 3, 1.0)
"""Before a proof, which is wasted if a worse member exists."""


class Extreme(NamedTuple):
    """A point in the user's units and the value there; for a gain, also its frequency in rad/s."""

    point: Array
    value: float
    frequency: float = math.nan


class Damping(NamedTuple):
    """A point in the user's units, a pole there, and its damping ratio."""

    point: Array
    pole: complex
    ratio: float


def highest_gain(
    family: Family,
    effort: Effort = THOROUGH,
    budget: Budget | None = None,
    hints: Array | None = None,
) -> Extreme:
    """The member with the highest H∞ norm found, which is infinite if it is unstable.

    `hints` are points, in the user's units, that the search must not miss.
    """

    def at_one_frequency(members: Members) -> Array:
        # A peak has the slope of the gain at its frequency, so its neighbours need no peaks.
        [peak], frequency = family.time.peak_gain(*members.select([0]), rough=is_large)
        if peak == np.inf:
            return np.zeros(len(members.A))
        return _falling(largest_singular_value(family.time.response(*members, frequency))[:, 0])

    def score(members: Members) -> Array:
        return _falling(family.time.peak_gain(*members, rough=is_large)[0])

    work = work_each(family)
    is_large = effort.points * work > effort.work
    point, _, member = worst_of(family, Score(score, work, at_one_frequency), effort, budget, hints)
    [gain], [frequency] = family.time.peak_gain(*member)
    return Extreme(point, float(gain), float(frequency))


def highest_cost(
    family: Family,
    weight: Array,
    noise: Array,
    effort: Effort = THOROUGH,
    budget: Budget | None = None,
    hints: Array | None = None,
) -> Extreme:
    """The member with the highest cost found, as `loop.CostLoop` defines it."""

    def score(members: Members) -> Array:
        return _falling(costs(family.time, members, weight, noise))

    point, _, member = worst_of(family, Score(score, work_each(family)), effort, budget, hints)
    return Extreme(point, float(costs(family.time, member, weight, noise)[0]))


def lowest_margin(disk: Family, effort: Effort = GLANCE, budget: Budget | None = None) -> Extreme:
    """The lowest disk margin found, for a closed `disk_loop`. It is zero for an unstable member."""
    found = highest_gain(disk, effort, budget)
    return found._replace(value=1 / found.value)


def gain_and_phase(margin: float) -> tuple[tuple[float, float], float]:
    """The range of factors on the loop's gain, and the phase in degrees, of a disk margin α.

    The disk holds the factors (2 + δ)/(2 − δ) with |δ| < α.
    """
    least = max(2 - margin, 0.0) / (2 + margin)
    return (least, 1 / least if least else math.inf), math.degrees(2 * math.atan(margin / 2))


def least_damped(family: Family, effort: Effort = GLANCE, budget: Budget | None = None) -> Damping:
    """The pole with the lowest damping ratio found, or the slowest if no member oscillates."""

    def ratios(poles: Array) -> Array:
        rates = family.time.as_rates(poles)
        return np.asarray(-rates.real / np.where(rates == 0, 1, np.abs(rates)))

    def slowness(poles: Array) -> Array:
        return family.time.growth(poles) - family.time.edge

    def search(badness: Callable[[Array], Array]) -> Damping:
        def score(members: Members) -> Array:
            return np.asarray(badness(eigenvalues(members.A)).max(axis=1))

        point, _, member = worst_of(family, Score(score, work_each(family)), effort, budget)
        [poles] = eigenvalues(member.A)
        i = badness(poles).argmax()
        return Damping(point, complex(poles[i].real, abs(poles[i].imag)), float(ratios(poles)[i]))

    found = search(lambda poles: -ratios(poles))
    return found if found.ratio < 1 else search(slowness)


@np.errstate(all="ignore")
def costs(time_base: TimeBase, members: Members, weight: Array, noise: Array) -> Array:
    """Each member's cost. It is infinite if the member is unstable, or if white noise in continuous
    time reaches the weighted signals directly."""
    A, B, C, D = members
    P, _ = time_base.lyapunov(A, C.mT @ weight @ C)
    total = total_costs(time_base, P, B @ noise @ B.mT, D, weight, noise)
    return np.where(np.isnan(total), np.inf, np.maximum(total, 0))


def _falling(values: Array) -> Array:
    """A score for values in [0, ∞]. It stays smooth up to the loss of stability."""
    return -1 / np.maximum(values, 1e-150)


def work_each(family: Family) -> float:
    """About the work of one member's eigenvalues and responses."""
    size = family.A.shape[0] + min(family.D.shape)
    return 1e-6 * size**2 + 1e-8 * size**3


def worst_of(
    family: Family, score: Score, effort: Effort, budget: Budget | None, hints: Array | None = None
) -> Worst:
    """The worst of the members at hand, at the hints, in a survey, and uphill from those."""
    box = family.box
    affordable = int(effort.work / score.work)
    observed = worst_observed(family, score, max(affordable, 8))
    if observed and observed.score >= 0:
        return observed
    count = min(max(affordable, 4), effort.points, 32 * 4 ** len(box), family.most_points / 2)
    starts = [] if hints is None else [hints]
    starts += [observed.point[None]] if observed else []
    starts.append(np.unique(box.physical(survey(len(box), int(count))), axis=0))
    climbs = effort.climbs if affordable > 2 * len(box) or not observed else 0
    part = (budget or Budget()).at_most(2 * effort.work)
    found = worst_member(family, score, np.vstack(starts), climbs, part)
    return observed if observed and observed.score > found.score else found
