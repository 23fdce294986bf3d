"""The mode that is nearest to being out of reach. This is floating point: a hint, never a proof."""

import itertools
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.scaling import equilibration, state_scales
from pcrobust.numerics.stacks import EPS
from pcrobust.synthesis.impossibility import Cover, bordered, covers
from pcrobust.systems.family import Family, Members
from pcrobust.systems.timebase import TimeBase

_POLE_ERROR = 1000 * EPS
"""Relative to the largest entry of A. More would take a slow, stable pole for a marginal one."""
_STEPS = 8
"""Newton's steps towards a member with a hidden mode. One that is there takes two or three."""


class Mode(NamedTuple):
    distance: float
    """From a plant in which no gain moves the mode, relative to the plant's rates."""
    pole: complex
    state: int
    """The state that has the largest part in it."""
    cover: Cover


def member_at(family: Family, x: Array) -> Members:
    return Members(*(stack[0] for stack in family.at(x[None])))


def is_clearly_within(time: TimeBase, A: Array, bound: float) -> bool:
    """Whether no pole needs moving, even if it is double and so computed poorly."""
    return bool(time.worst_growth(A[None])[0] < bound - np.sqrt(_POLE_ERROR) * np.abs(A).max())


def weakest_mode(
    time: TimeBase,
    member: Members,
    free: Array,
    bound: float,
    *,
    like: Members | None = None,
    units: Array | None = None,
    only_marginal: bool = False,
) -> Mode:
    """Hautus's test on each cover, for the poles that are not surely within the bound.

    The states are in `units`. By default those are chosen for the matrices `like`, or the member's.
    With `only_marginal`, only the poles that lie on the bound are tested.
    """
    best = Mode(np.inf, 0, 0, Cover(np.ones(len(free), bool), np.zeros(free.shape[1], bool)))
    if is_clearly_within(time, member.A, bound):
        return best
    n = len(member.A)
    edge = time.edge * np.eye(n)
    rates, like = (M._replace(A=M.A - edge) for M in (member, like or member))
    states = _balanced(like) if units is None else units
    A = rates.A * states / states[:, None]
    poles = np.linalg.eigvals(A)
    is_outside = time.growth(time.edge + poles) >= bound - _POLE_ERROR * np.abs(A + edge).max()
    if only_marginal:
        # A double pole, such as a free mass has, is computed to the root of the rounding only.
        slack = np.sqrt(_POLE_ERROR) * np.abs(A).max()
        is_outside &= time.growth(time.edge + poles) <= bound + slack
    poles = np.unique(poles[is_outside & (poles.imag >= 0)])
    rates, like = _rescaled(rates, like, states), _rescaled(like, like, states)
    size = np.abs(rates.A).max() or 1.0
    for cover, pole in itertools.product(covers(free), poles):
        M = bordered(rates._replace(A=rates.A - pole * np.eye(n)), cover)
        distance = np.linalg.svd(M, compute_uv=False)[n - 1] / size
        if distance < best.distance / 2 and units is None:
            # Beside a fast mode, or a short period's delay, every slow one would look hidden.
            terms = bordered(like._replace(A=np.abs(like.A) + abs(pole) * np.eye(n)), cover)
            scaled = M * equilibration(terms)
            distance = max(distance, np.linalg.svd(scaled, compute_uv=False)[n - 1])
        if distance < best.distance / 2:
            best = Mode(float(distance), time.edge + pole, _main_state(M, n), cover)
    return best


def _balanced(rates: Members) -> Array:
    (n, m), p = rates.B.shape, len(rates.C)
    graph = np.zeros((n + m + p, n + m + p))
    graph[:n, :n], graph[:n, n : n + m], graph[n + m :, :n] = rates.A, rates.B, rates.C
    return state_scales(graph)[:n]


def _rescaled(rates: Members, like: Members, states: Array) -> Members:
    """With the states in these units, and others that make B and C of `like` as large as its A."""
    size = np.abs(like.A * states / states[:, None]).max() or 1.0
    inputs, outputs = (
        size / np.where(M.any(axis=0), np.abs(M).max(axis=0), size)
        for M in (like.B / states[:, None], (like.C * states).T)
    )
    return Members(
        rates.A * states / states[:, None],
        rates.B * inputs / states[:, None],
        rates.C * states * outputs[:, None],
        rates.D * inputs * outputs[:, None] / size,
    )


def _main_state(M: Array, n: int) -> int:
    """From the null vector on the side where M has no border, or else from both of A − λI."""
    is_mixed = min(M.shape) > n
    left, _, right = np.linalg.svd(M[:n, :n] if is_mixed else M)
    moved, seen = np.abs(left[:n, n - 1]), np.abs(right[n - 1, :n])
    return int((moved * seen if is_mixed else moved if len(M) == n else seen).argmax())


def towards_hidden(family: Family, free: Array, bound: float, points: Array) -> Array:
    """From the weakest of the points, Newton's steps to a member with a mode that no gain moves.

    Such members lie on a surface, which no sample hits. The result is rounded to nine digits of the
    box, since an exact one, such as a gain of zero, tends to be a short number.
    """
    box, stacks = family.box, family.at(points)
    largest = Members(*(np.take_along_axis(M, np.abs(M).argmax(0)[None], 0)[0] for M in stacks))

    def distance(z: Array) -> float:
        member = member_at(family, box.physical(z[None])[0])
        return weakest_mode(family.time, member, free, bound, like=largest).distance

    z = min(box.standard(points), key=distance)
    for _ in range(_STEPS):
        if not EPS < (here := distance(z)) < np.inf:
            break
        steps = np.where(z > 0, -1, 1) * np.clip(here / 100, 1e-13, 1e-6)
        slope = np.array([distance(z + step) - here for step in np.diag(steps)]) / steps
        if not 0 < slope @ slope < np.inf:
            break
        following = np.clip(z - here * slope / (slope @ slope), -1, 1)
        if not distance(following) < here:
            break
        z = following
    digits = 9 - np.floor(np.log10(box.upper - box.lower)).astype(int)
    x = list(map(round, box.physical(z[None])[0].tolist(), digits.tolist()))
    return np.asarray(np.clip(x, box.lower, box.upper))
