"""The mode that is nearest to being out of reach. This is floating point: a hint, never a proof."""

from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.linalg.stacks import EPS, state_scales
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


def _in_own_units(time: TimeBase, member: Members, like: Members, states: Array | None) -> Members:
    """The member in units where B and C of `like` are as large as its rates, A − edge · I.

    `states` are the units of the states. By default they balance `like`.
    """
    (n, m), p = like.B.shape, len(like.C)
    rates = like.A - time.edge * np.eye(n)
    if states is None:
        graph = np.zeros((n + m + p, n + m + p))
        graph[:n, :n], graph[:n, n : n + m], graph[n + m :, :n] = rates, like.B, like.C
        states = state_scales(graph)[:n]
    size = np.abs(rates * states / states[:, None]).max() or 1.0
    inputs, outputs = (
        size / np.where(M.any(axis=0), np.abs(M).max(axis=0), size)
        for M in (like.B / states[:, None], (like.C * states).T)
    )
    return Members(
        member.A * states / states[:, None],
        member.B * inputs / states[:, None],
        member.C * states * outputs[:, None],
        member.D * inputs * outputs[:, None] / size,
    )


def weakest_mode(
    time: TimeBase,
    member: Members,
    free: Array,
    bound: float,
    *,
    like: Members | None = None,
    states: Array | None = None,
) -> Mode:
    """Hautus's test on each cover, for the poles that are not surely within the bound."""
    member = _in_own_units(time, member, like or member, states)
    n, poles = len(member.A), np.linalg.eigvals(member.A)
    size = np.abs(member.A - time.edge * np.eye(n)).max() or 1.0
    is_outside = time.growth(poles) >= bound - _POLE_ERROR * np.abs(member.A).max()
    modes = [Mode(np.inf, 0, 0, next(covers(free)))]
    for cover in covers(free):
        M = bordered(member, cover).astype(complex)
        for pole in np.unique(poles[is_outside & (poles.imag >= 0)]):
            M[range(n), range(n)] = member.A.diagonal() - pole
            distance = np.linalg.svd(M, compute_uv=False)[n - 1] / size
            if distance < modes[-1].distance / 2:
                left, _, right = np.linalg.svd(M)
                shape = left[:n, n - 1] if cover.inputs.any() else right[n - 1, :n]
                modes.append(Mode(float(distance), pole, int(np.abs(shape).argmax()), cover))
    return modes[-1]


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
