"""The search for a closed family's worst member, in floating point. What it finds is attained, and
nothing here proves that no member is worse."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.norms import largest_singular_value
from pcrobust.numerics.stacks import chunks, eigenvalues
from pcrobust.proving.ascent import survey, worst_point
from pcrobust.systems.family import Family, Members
from pcrobust.systems.timebase import TimeBase

Score = Callable[[Members], Array]
"""How bad each member is: below zero, unless it is unstable."""


class Effort(NamedTuple):
    """How much a search may do: the points of its survey, its climbs, and the seconds that large
    matrices or a slow model may take."""

    points: int
    climbs: int
    seconds: float


GLANCE = Effort(32, 1, 0.1)
"""For a printout, which must not keep the user waiting."""
THOROUGH = Effort(256, 3, 1.0)
"""Before a proof, which is wasted if a worse member exists."""

_OTHER_HILL = 0.25
"""How far apart two climbs start, at least, where the box is [−1, 1]ᵈ."""
_FLOATS_AT_ONCE = 2**15
"""Of the members scored between two looks at the clock. Fewer would slow small plants."""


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
    deadline: float = math.inf,
    hints: Array | None = None,
) -> Extreme:
    """The member with the highest H∞ norm found, which is infinite if it is unstable.

    `hints` are points, in the user's units, that the search must not miss.
    """

    def at_one_frequency(members: Members) -> Array:
        # A peak has the slope of the gain at its frequency, so its neighbours need no peaks.
        [peak], frequency = family.time.peak_gain(*(M[:1] for M in members), rough=is_large)
        if peak == np.inf:
            return np.zeros(len(members.A))
        return _falling(largest_singular_value(family.time.response(*members, frequency))[:, 0])

    def score(members: Members) -> Array:
        return _falling(family.time.peak_gain(*members, rough=is_large)[0])

    is_large = effort.points * _seconds_each(family) > effort.seconds
    point, member = _worst(family, score, effort, deadline, hints, at_one_frequency)
    [gain], [frequency] = family.time.peak_gain(*member)
    return Extreme(point, float(gain), float(frequency))


def highest_cost(
    family: Family,
    weight: Array,
    noise: Array,
    effort: Effort = THOROUGH,
    deadline: float = math.inf,
    hints: Array | None = None,
) -> Extreme:
    """The member with the highest cost found, as `loop.Cost` defines it."""

    def score(members: Members) -> Array:
        return _falling(costs(family.time, members, weight, noise))

    point, member = _worst(family, score, effort, deadline, hints)
    return Extreme(point, float(costs(family.time, member, weight, noise)[0]))


def lowest_margin(disk: Family, effort: Effort = GLANCE, deadline: float = math.inf) -> Extreme:
    """The lowest disk margin found, for a closed `disk_loop`. It is zero for an unstable member."""
    found = highest_gain(disk, effort, deadline)
    return found._replace(value=1 / found.value)


def gain_and_phase(margin: float) -> tuple[tuple[float, float], float]:
    """The range of factors on the loop's gain, and the phase in degrees, of a disk margin α.

    The disk holds the factors (2 + δ)/(2 − δ) with |δ| < α.
    """
    least = max(2 - margin, 0.0) / (2 + margin)
    return (least, 1 / least if least else math.inf), math.degrees(2 * math.atan(margin / 2))


def least_damped(family: Family, effort: Effort = GLANCE, deadline: float = math.inf) -> Damping:
    """The pole with the lowest damping ratio found, or the slowest if no member oscillates."""

    def ratios(poles: Array) -> Array:
        rates = family.time.as_rates(poles)
        return np.asarray(-rates.real / np.where(rates == 0, 1, np.abs(rates)))

    def slowness(poles: Array) -> Array:
        return family.time.growth(poles) - family.time.edge

    def search(badness: Callable[[Array], Array]) -> Damping:
        def score(members: Members) -> Array:
            return np.asarray(badness(eigenvalues(members.A)).max(axis=1))

        point, member = _worst(family, score, effort, deadline)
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
    through_state = np.einsum("kij,ji->k", B.mT @ P @ B, noise)
    direct = np.einsum("kij,ji->k", D.mT @ weight @ D, noise)
    total = through_state + (direct if time_base.dt else np.where(direct > 0, np.inf, 0))
    return np.where(np.isnan(total), np.inf, np.maximum(total, 0))


def _falling(values: Array) -> Array:
    """A score for values in [0, ∞]. It stays smooth up to the loss of stability."""
    return -1 / np.maximum(values, 1e-150)


def _seconds_each(family: Family) -> float:
    """About what the eigenvalues and responses of one member take."""
    size = family.A.shape[0] + min(family.D.shape)
    return 1e-6 * size**2 + 1e-8 * size**3


def _worst(
    family: Family,
    score: Score,
    effort: Effort,
    deadline: float,
    hints: Array | None = None,
    nearby: Score | None = None,
) -> tuple[Array, Members]:
    """The worst point found and its member, from what is at hand, a survey and climbs.

    `nearby` may stand in for `score` on members that are all but the same as the first of them.
    """
    box, dimension = family.box, len(family.box)
    start = time.monotonic()
    seconds = min(effort.seconds, deadline - start)
    known_x, known = family.observed()
    count = int(np.clip(seconds / max(_seconds_each(family), 2 / family.most_points), 0, 2**14))
    # A model too slow for a survey has been called at many points already.
    is_affordable = count > 2 * dimension or not len(known_x)
    z = survey(dimension, min(max(count, 4), effort.points, 32 * 4**dimension))
    x = np.unique(box.physical(z), axis=0) if is_affordable else known_x[:0]
    x = x if hints is None else np.vstack([x, hints])
    most = max(int(seconds / _seconds_each(family)), 8)
    kept = _outermost(box.standard(known_x), most)
    members = Members(
        *(np.concatenate([M[kept], N]) for M, N in zip(known, family.at(x), strict=True))
    )
    x = np.vstack([known_x[kept], x])
    values = np.full(len(x), -np.inf)
    for part in chunks(len(x), family.system.shape[0] * family.system.shape[1], _FLOATS_AT_ONCE):
        values[part] = score(Members(*(M[part] for M in members)))
        if hints is None and time.monotonic() > deadline:
            break
    i = int(values.argmax())
    point, member, highest = x[i], Members(*(M[i : i + 1] for M in members)), values[i]

    def around(z: Array) -> Array:
        return (nearby or score)(family.at(box.physical(z)))

    z, whole = np.clip(box.standard(x), -1, 1), (np.zeros(dimension), np.ones(dimension))
    deadline = min(deadline, start + 2 * effort.seconds)
    for _ in range(effort.climbs if dimension and is_affordable else 0):
        i = int(values.argmax())
        if highest >= 0 or values[i] == -np.inf or time.monotonic() > deadline:
            break
        top, value = worst_point(around, z[i : i + 1], *whole, deadline, climbs=1)
        if value > highest:
            [point], highest = box.physical(top[None]), value
            member = family.at(point[None])
        values[np.abs(z - z[i]).max(axis=1) < _OTHER_HILL] = -np.inf
    return point, member


def _outermost(z: Array, count: int) -> Array:
    """The indices of at most `count` points of the box, the farthest from its centre first."""
    inside = np.flatnonzero((np.abs(z) <= 1 + 1e-12).all(axis=1))
    return inside[np.argsort(-np.square(z[inside]).sum(axis=1), kind="stable")[:count]]
