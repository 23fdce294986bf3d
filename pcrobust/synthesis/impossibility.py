"""Two arguments that no gain exists, checked in rational arithmetic on exact members.

Both are about u = Ky with K zero outside `free`, on the loop that a wiring makes. So they hold for
those sensors, controller states and schedule, and say nothing of any other.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize

from pcrobust._checks import Array
from pcrobust.formulas.enclosure import value_at
from pcrobust.numerics.rational import rational_matrix, rationals
from pcrobust.numerics.scaling import equilibration
from pcrobust.systems.family import Family, Members
from pcrobust.systems.timebase import TimeBase
from pcrobust.verifier.poles import has_roots_within, on_half_plane

_MOST_PATTERNS = 6
"""Every subset of the gain's distinct rows is tried, if they are no more than this."""
_LARGEST_RANK_TEST = 400
_MOST_STATES_FOR_A_POLYNOMIAL = 12


class Cover(NamedTuple):
    """Masks of inputs and of measurements, such that each free entry of K belongs to one."""

    inputs: Array
    measurements: Array


def covers(free: Array) -> Iterator[Cover]:
    """All the inputs, all the measurements, and then the mixtures that a structure allows."""
    patterns, kind = np.unique(free, axis=0, return_inverse=True)
    choices = [(True,) * len(patterns), (False,) * len(patterns)]
    if len(patterns) <= _MOST_PATTERNS:
        choices += list(itertools.product([True, False], repeat=len(patterns)))[1:-1]
    for chosen in map(np.array, choices):
        inputs = chosen[kind.ravel()] & free.any(axis=1)
        yield Cover(inputs, np.asarray(free[~inputs].any(axis=0)))


def bordered(member: Members, cover: Cover) -> Array:
    """[A B; C D], with only the cover's inputs and measurements."""
    A, B, C, D = member
    inputs, rows = cover
    return np.block([[A, B[:, inputs]], [C[rows], D[rows][:, inputs]]])


def exact_member(family: Family, x: Array) -> Members | None:
    """The matrices at one point as rationals, if the grounds are exact."""
    known = value_at(family.matrix, family.box, x) if family.grounds == "exact" else None
    if known is None or known[1].any():
        return None
    return Members.split(rationals(known[0]), len(family.states))


def fixed_poles(time: TimeBase, member: Members, cover: Cover, bound: float) -> Array:
    """Poles of the exact member that no gain moves, one of which is not within the bound; or none.

    If [A − λI, B; C, D] on a cover has a rank below n, then so has the closed loop's A − λI
    (Anderson and Clements, 1981, Automatica 17). A root λ of an irreducible factor is represented
    by its companion matrix, which multiplies every rank by the factor's degree.
    """
    n = len(member.A)
    M = bordered(member, cover)
    diagonal = np.pad(np.eye(n, dtype=int), [(0, len(M) - n), (0, M.shape[1] - n)])
    for factor, _ in rational_matrix(member.A).charpoly().factor()[1]:
        degree = factor.degree()
        monic = np.array(factor.coeffs()) / factor.coeffs()[-1]
        if n * degree > _LARGEST_RANK_TEST or has_roots_within(list(monic), time.dt, bound):
            continue
        companion = np.eye(degree, k=1, dtype=object)
        companion[-1] = -monic[:-1]
        pencil: Array = np.kron(M, np.eye(degree, dtype=object)) - np.kron(diagonal, companion)
        if rational_matrix(pencil).rank() < n * degree:
            return np.array([complex(root) for root, _ in factor.complex_roots()])
    return np.zeros(0)


def conflict(
    time: TimeBase, members: Sequence[Members], free: Array, bound: float
) -> tuple[list[int], bool]:
    """Which rational members seem to admit no common gain, and whether that is proved of them.

    Each has necessary conditions G (1, K) > 0. By Farkas's lemma those contradict each other if
    y ≥ 0, y ≠ 0 cancels K from yᵀG and leaves nothing positive. A linear program picks the rows,
    and y is then found and checked exactly.
    """
    if any((free @ (member.D != 0) @ free).any() for member in members):
        return [], False  # The loop is not affine in K.
    G = np.vstack([_conditions(time, member, free, bound) for member in members])
    rounded = _equilibrated(G)
    equalities = np.vstack([rounded[:, 1:].T, np.ones(len(G))])
    total = np.eye(len(equalities))[-1]
    answer = scipy.optimize.linprog(rounded[:, 0], A_eq=equalities, b_eq=total)
    if not answer.success or answer.fun > 1e-12:
        return [], False
    rows = np.flatnonzero(answer.x > 1e-12)
    basis, count = rational_matrix(G[rows, 1:].T).numer_denom()[0].nullspace()
    vectors = np.array(basis.tolist(), dtype=object).T[:count]
    is_proved = any((y >= 0).all() and y @ G[rows, 0] <= 0 for y in [*vectors, *-vectors])
    return sorted(set((rows // (len(G) // len(members))).tolist())), is_proved


def _conditions(time: TimeBase, member: Members, free: Array, bound: float) -> Array:
    """Rows G such that G (1, K) > 0 for every gain that keeps the member within the bound.

    Mapped to the half-plane, a stable polynomial has positive coefficients. If K has one row or one
    column, the characteristic polynomial is affine in K. Otherwise the mean pole is.
    """
    A, B, C, _ = member
    has_rank_one = min(free.any(axis=0).sum(), free.any(axis=1).sum()) <= 1
    if has_rank_one and len(A) <= _MOST_STATES_FOR_A_POLYNOMIAL:
        loops = [A, *(A + np.outer(B[:, i], C[j]) for i, j in np.argwhere(free))]
        polynomials = [rational_matrix(loop).charpoly().coeffs() for loop in loops]
    else:
        changes = np.array((rational_matrix(C) * rational_matrix(B)).tolist(), dtype=object).T[free]
        polynomials = [[-np.trace(A) - change, len(A)] for change in [0, *changes]]
    G = np.column_stack([on_half_plane(p, time.dt, bound) for p in polynomials])
    G[:, 1:] -= G[:, :1]
    return G


def _equilibrated(G: Array) -> Array:
    """G in floats, with the units of its rows and columns taken out."""
    for axis in (0, 1):
        # This is exact, and brings the entries within the range of floats.
        largest = np.abs(G).max(axis, keepdims=True)
        G = G / np.where(largest != 0, largest, 1)
    rounded = G.astype(float)
    return np.asarray(rounded * equilibration(rounded))
