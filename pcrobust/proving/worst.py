"""The one search for a family's worst member: a survey of the box, and climbs from the worst.

What it finds is attained. Nothing here proves that no member is worse.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize

from pcrobust._checks import Array
from pcrobust.chaos.quadrature import chebyshev_points, corners
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.stacks import chunks
from pcrobust.systems.family import Family, Members


@dataclass(frozen=True)
class ClimbSettings:
    """Lengths are in standard coordinates, and work is in the units of `Budget`."""

    step: float = 1e-6
    """Of the central differences."""
    most_evaluations: int = 30
    """Of one climb."""
    other_hill: float = 0.25
    """How far apart two climbs start, at least."""
    work_at_once: float = 0.1
    """Between two looks at the budget."""
    overhead: float = 4e-4
    """The work of evaluating the formulas at all, at however few points."""


SETTINGS = ClimbSettings()


class Score(NamedTuple):
    """How bad members are. From zero on, one is so bad that the search may end."""

    of: Callable[[Members], Array]
    work: float
    """For each member."""
    nearby: Callable[[Members], Array] | None = None
    """A cheaper score for members that are all but the same as the first, to give its slope."""


class Worst(NamedTuple):
    point: Array
    """In the user's units."""
    score: float
    member: Members
    """A stack of one."""


def survey(dimension: int, count: int) -> Array:
    """About `count` points of [−1, 1]ᵈ: the centre, corners, and points in between."""
    inner = chebyshev_points(dimension, count * 3 // 4)
    return np.vstack([np.zeros(dimension), corners(dimension, max(count // 4, 4)), inner])


def worst_observed(family: Family, score: Score, most: int) -> Worst | None:
    """The worst of the true members that are at hand, such as samples; of many, the outermost."""
    x, members = family.observed()
    z = family.box.standard(x)
    inside = np.flatnonzero((np.abs(z) <= 1 + 1e-12).all(axis=1))
    chosen = inside[np.argsort(-np.square(z[inside]).sum(axis=1), kind="stable")[:most]]
    if not len(chosen):
        return None
    scores = score.of(members.select(chosen))
    i = chosen[scores.argmax()]
    return Worst(x[i], float(scores.max()), members.select([i]))


def worst_member(family: Family, score: Score, starts: Array, climbs: int, budget: Budget) -> Worst:
    """The worst member found at the points `starts`, in the user's units, or by climbs from them.

    If the budget ends, the last points are left out.
    """
    box = family.box
    each = max(score.work, 16 * SETTINGS.work_at_once / family.most_points)
    scores = np.full(len(starts), -np.inf)
    for part in chunks(len(starts), each * 2**30, SETTINGS.work_at_once * 2**30):
        if part.start and budget.is_over():
            break
        scores[part] = score.of(family.at(starts[part]))
        budget.spend(SETTINGS.overhead + score.work * len(scores[part]))
    point, highest = starts[scores.argmax()], float(scores.max())

    def slope_scores(z: Array) -> Array:
        budget.spend(2 * SETTINGS.overhead + score.work * (2 if score.nearby else len(z)))
        return (score.nearby or score.of)(family.at(box.physical(z)))

    z = np.clip(box.standard(starts), -1, 1)
    for _ in range(climbs if len(box) and np.isfinite(highest) else 0):
        i = int(scores.argmax())
        top, value = _climb(slope_scores, z[i], float(scores[i]), budget)
        if value > highest:
            point, highest = box.physical(top[None])[0], value
        scores[np.abs(z - z[i]).max(axis=1) < SETTINGS.other_hill] = -np.inf
        if highest >= 0 or scores.max() == -np.inf or budget.is_over():
            break
    return Worst(point, highest, family.at(point[None]))


def _climb(
    scores_at: Callable[[Array], Array], start: Array, value: float, budget: Budget
) -> tuple[Array, float]:
    """The highest point that L-BFGS-B visits (Byrd, Lu, Nocedal and Zhu, 1995), and its score."""
    dimension = len(start)
    steps = SETTINGS.step * np.vstack([np.zeros(dimension), np.eye(dimension), -np.eye(dimension)])
    unit = abs(value) or 1.0
    visited = [(start, value)]

    def descent(z: Array) -> tuple[float, Array]:
        stencil = np.clip(z + steps, -1, 1)
        scores = scores_at(stencil)
        visited.append((stencil[0], float(scores[0])))
        if not np.isfinite(scores).all() or budget.is_over():
            raise StopIteration
        ahead, behind = slice(1, dimension + 1), slice(dimension + 1, None)
        slope = (scores[ahead] - scores[behind]) / (stencil[ahead] - stencil[behind]).diagonal()
        return -scores[0] / unit, -slope / unit

    options = {"maxfun": SETTINGS.most_evaluations, "maxls": 10, "ftol": 1e-14, "gtol": 1e-10}
    with contextlib.suppress(StopIteration):
        bounds = [(-1, 1)] * dimension
        scipy.optimize.minimize(descent, start, jac=True, bounds=bounds, options=options)
    return max(visited, key=lambda pair: pair[1])
