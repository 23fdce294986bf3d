"""A semidefinite program as arrays: scaled for a solver, and rechecked after it."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.errors import InputError
from pcrobust.lmi.affine import TOO_LARGE
from pcrobust.lmi.relaxations import MAX_BLOCKS, Conditions
from pcrobust.numerics.stacks import unit_diagonal, whitener

TOLERANCE = 1e-6
"""The error that the recheck allows a constraint, relative to the size of its terms."""
_LEAST_ENTRIES = (0.0, 0.01)
"""Once units are out, the entries that stay small are weak couplings, and get no further say."""
_RIDGE = 1e-6
"""Beside counts of entries, just enough to settle the scales that no entry decides."""

_ROUNDING = 1e-14
"""The error that is allowed in the equations of a certificate of infeasibility, when Σ tr Z = 1."""
_LEAST_GAP = 1e-10
"""The least value of −Σ tr(Z F[0]) that counts, when Σ tr Z = 1."""
_MOST_STEPS = 60
"""Of the Gauss–Newton refinement of such a certificate."""


class Cones(NamedTuple):
    """Minimise objective · (1, y) while each F[0] + Σₖ yₖ F[k] of `stacks` is semidefinite."""

    stacks: list[Array]
    objective: Array


class Program:
    """Constraints on the vector (1, x), brought to the form that solvers need.

    That form, `cones`, has rows and columns of one size, no equalities and no unknown that the
    others can stand in for.
    """

    def __init__(self, constraints: Sequence[Conditions], objective: Array) -> None:
        _require_solvable(constraints, len(objective))
        stacks = [_on_all_unknowns(blocks, len(objective)) for blocks in constraints]
        self._scales = _equilibrate(stacks, len(objective))
        pairs = list(zip(stacks, constraints, strict=True))
        self._inequalities = [stack for stack, blocks in pairs if not blocks.are_zero]
        rows = [stack[:, :, 0, 0] for stack, blocks in pairs if blocks.are_zero]
        self._equalities = np.vstack([np.zeros((0, len(objective))), *rows])

        stacks, objective = self._inequalities, objective * self._scales
        self._solutions = _solution_space(self._equalities) if len(self._equalities) else None
        if self._solutions is not None:
            stacks = [_substituted(stack, self._solutions) for stack in stacks]
            objective = objective @ self._solutions
        self._width = len(objective)
        self._kept, self.has_free_descent = _independent(stacks, objective)
        origin = self._scaled(np.zeros(len(self._kept) - 1))
        self.is_contradictory = self._equality_error(origin) > 1e-9
        varying = []
        for stack in stacks:
            fixed = ~stack[:, 1:].any(axis=(1, 2, 3))
            self.is_contradictory |= _shortfall(stack[fixed, :1], np.ones(1)) > TOLERANCE
            if not fixed.all():
                varying.append(stack[np.ix_(~fixed, self._kept)])
        self.cones = Cones(varying, objective[self._kept])

    def unknowns(self, y: Array) -> Array:
        """(1, x) for a point y of `cones`."""
        return np.asarray(self._scaled(y) * self._scales)

    def violation(self, y: Array) -> float:
        """The worst error in any constraint, relative to the size of its terms."""
        point = self._scaled(y)
        shortfalls = (_shortfall(stack, point) for stack in self._inequalities)
        return max([0.0, self._equality_error(point), *shortfalls])

    def _scaled(self, y: Array) -> Array:
        point = np.zeros(self._width)
        point[self._kept] = np.append(1.0, y)
        return point if self._solutions is None else self._solutions @ point

    def _equality_error(self, point: Array) -> float:
        errors = np.abs(self._equalities @ point) / np.abs(point).max()
        return float(errors.max(initial=0))


def _require_solvable(constraints: Sequence[Conditions], width: int) -> None:
    matrices = [c.coefficients for c in constraints if c.coefficients.shape[-1] > 1]
    count = sum(map(len, matrices))
    entries = sum(blocks.coefficients[:, 0].size for blocks in constraints)
    what = f"the model, with {width - 1:,} unknowns and {entries:,} entries in {count:,} blocks,"
    if count > 2 * MAX_BLOCKS:
        raise InputError(f"{what} is too large to solve. {TOO_LARGE}")
    _checks.require_memory(12.0 * width * entries, what, TOO_LARGE)


def _on_all_unknowns(blocks: Conditions, width: int) -> Array:
    count, _, *sides = blocks.coefficients.shape
    stack = np.zeros((count, width, *sides))
    stack[:, blocks.unknowns] = blocks.coefficients
    return stack


def _equilibrate(stacks: list[Array], width: int) -> Array:
    """Scale the stacks in place, by diagonal congruences and by the unknowns' scales, returned."""
    units = np.prod([_remove_units(stacks, width, least) for least in _LEAST_ENTRIES], axis=0)
    squares = [stack**2 for stack in stacks]
    rows = [np.ones((len(stack), stack.shape[-1])) for stack in stacks]
    columns = np.ones(width)
    # An unknown gets a share for each matrix that holds it. With equal shares, one that is in a
    # single matrix of many would crowd out its neighbours there, more so in every round.
    shares = sum((stack.any(axis=(2, 3)).sum(axis=0) for stack in stacks), np.zeros(width))
    for _ in range(8):
        total = np.zeros(width)
        for square, d in zip(squares, rows, strict=True):
            flat = square.reshape(len(d), width, d.shape[1] ** 2)
            entries = (columns @ flat).reshape(*d.shape, d.shape[1])
            for _ in range(3):
                sums = d * (entries @ d[:, :, None])[:, :, 0]
                d /= np.sqrt(np.where(sums > 0, sums, 1))
            weights = (d[:, :, None] * d[:, None, :]).reshape(len(d), d.shape[1] ** 2, 1)
            total += (flat @ weights).sum(axis=(0, 2))
        columns = np.maximum(shares, 1) / np.where(total > 0, total, 1)
    columns /= np.maximum(shares, 1)
    for stack, d in zip(stacks, rows, strict=True):
        stack *= np.sqrt(d[:, None, :, None] * d[:, None, None, :])
        stack *= np.sqrt(columns)[:, None, None]
    return np.asarray(np.sqrt(columns / columns[0]) * units / units[0])


def _remove_units(stacks: list[Array], width: int, least: float) -> Array:
    """As `_equilibrate`, by least squares on log |F[k, i, j]| + rᵢ + rⱼ + cₖ, above `least`.

    Scaling by norms never sees a small entry beside a large one, so its result depends on the units
    in which it starts. This one does not. Each matrix's r is eliminated first.
    """
    normal, right, eliminated = _RIDGE * np.eye(width), np.zeros(width), []
    for stack in stacks:
        present = np.abs(stack) > least
        logs = np.log2(np.abs(stack), out=np.zeros(stack.shape), where=present).sum(axis=3)
        pairs, counts = present.sum(axis=1), present.sum(axis=3).mT.astype(float)
        own = pairs + np.eye(stack.shape[-1]) * (pairs.sum(axis=2) + _RIDGE)[:, None]
        r = -np.linalg.solve(own, np.concatenate([logs.sum(axis=1)[..., None], counts], axis=2))
        coupling = 2 * counts.reshape(-1, width).T @ r.reshape(-1, 1 + width)
        normal += np.diag(counts.sum(axis=(0, 1))) + coupling[:, 1:]
        right -= logs.sum(axis=(0, 2)) + coupling[:, 0]
        eliminated.append(r)
    c = np.linalg.solve(normal, right)
    for stack, r in zip(stacks, eliminated, strict=True):
        d = 2 ** (r @ np.append(1, c))
        stack *= d[:, None, :, None] * d[:, None, None, :]
        stack *= 2 ** c[:, None, None]
    return np.asarray(2**c)


def _solution_space(equalities: Array) -> Array:
    """The matrix Z such that Z (1, y) runs through the least-squares solutions (1, x)."""
    particular = np.linalg.lstsq(equalities[:, 1:], -equalities[:, 0], rcond=1e-12)[0]
    space = scipy.linalg.block_diag(1.0, scipy.linalg.null_space(equalities[:, 1:], rcond=1e-12))
    space[1:, 0] = particular
    return np.asarray(space)


def _substituted(stack: Array, space: Array) -> Array:
    result = np.moveaxis(np.tensordot(space, stack, axes=(0, 1)), 0, 1)
    return np.where(np.abs(result) > 1e-13, result, 0.0)


def _independent(stacks: list[Array], objective: Array) -> tuple[Array, bool]:
    """Independent unknowns, after 0; and whether the others lower the objective for nothing."""
    width = len(objective)
    parts = [np.zeros((1, width))]
    for stack in stacks:
        i, j = np.triu_indices(stack.shape[-1])
        parts.append(stack[:, :, i, j].mT.reshape(-1, width))
    matrix = np.vstack(parts)[:, 1:]
    # As a rule all are plainly independent, which Cholesky shows far sooner than a pivoted QR.
    with contextlib.suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(matrix.T @ matrix - 1e-10 * np.eye(width - 1))
        return np.arange(width), False
    triangle, order = scipy.linalg.qr(np.linalg.qr(matrix, mode="r"), mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > 1e-12)
    gradient = objective[1:][order]
    ties = np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:])
    slope = np.abs(gradient[rank:] - gradient[:rank] @ ties).max(initial=0)
    return np.append(0, np.sort(order[:rank]) + 1), bool(slope > 1e-9 * np.abs(gradient).max())


def _shortfall(stack: Array, point: Array) -> float:
    """How far the matrices are from semidefinite at a point."""
    if not len(stack):
        return 0.0
    values = np.tensordot(point, stack, axes=(0, 1))
    terms = np.abs(np.einsum("kvii->kvi", stack)) * np.maximum(np.abs(point), 1)[:, None]
    roots = np.sqrt(np.where(terms.any(axis=1), terms.max(axis=1), 1.0))
    worst = -np.linalg.eigvalsh(values / roots[:, :, None] / roots[:, None, :]).min()
    # A margin, as in P >> I, is what makes an inequality strict. However small it is beside the
    # other terms, half of it must be left.
    margins = -stack[:, 0]
    strict = np.linalg.eigvalsh(unit_diagonal(margins)[0])[:, 0] > 1e-12
    W = whitener(margins[strict])
    lost = -np.linalg.eigvalsh(W.mT @ values[strict] @ W).min(initial=0)
    return float(max(worst, lost if lost > 0.5 else 0))


def is_certificate(stacks: Sequence[Array], duals: Array | None) -> bool:
    """Whether a claim's `duals` for the equilibrated `stacks` can be refined to a certificate.

    Matrices Z ⪰ 0 with Σ tr(Z F[k]) = 0 for k ≥ 1 and Σ tr(Z F[0]) < 0 exclude every point. A
    solver meets the equations to 1e-8, which excludes only points below 1e8: a hard problem has its
    solution there. So Z is refined, and believed only if the equations then hold to rounding.
    Gauss–Newton steps on the factors of Z = LLᵀ keep it semidefinite, also where it is singular.
    """
    if duals is None or not np.isfinite(duals).all():
        return False
    ends = np.cumsum([F[:, 0].size for F in stacks])[:-1]

    def split(flat: Array) -> list[Array]:
        parts = zip(stacks, np.split(flat, ends), strict=True)
        return [part.reshape(F[:, 0].shape) for F, part in parts]

    roots = (V * np.sqrt(np.abs(w))[:, None] for w, V in map(np.linalg.eigh, split(duals)))
    factors = np.concatenate([L.ravel() for L in roots])
    history = [np.inf] * 4
    while factors.any() and len(history) < _MOST_STEPS:
        factors /= np.linalg.norm(factors)
        products = (F @ L[:, None] for F, L in zip(stacks, split(factors), strict=True))
        slopes = np.hstack([FL.swapaxes(0, 1).reshape(FL.shape[1], -1) for FL in products])
        traces = slopes @ factors
        if -traces[0] < _LEAST_GAP:
            return False
        if (left := np.abs(traces[1:]).max()) <= _ROUNDING:
            return True
        if left > history[-4] / 2:
            return False
        history.append(left)
        # The gap is held, or else Z would simply shrink.
        traces[0] = 0
        factors -= scipy.linalg.lstsq(2 * slopes, traces, lapack_driver="gelsy")[0]
    return False
