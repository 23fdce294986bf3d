"""A model's matrices, brought to the form that solvers need."""

import contextlib
import copy
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from pcrobust._checks import Array
from pcrobust.lmi.units import equilibrated
from pcrobust.numerics.cones import Cones, Pencils
from pcrobust.numerics.stacks import unit_diagonal, whitener

TOLERANCE = 1e-12
"""The error that the recheck allows a constraint, relative to the size of its terms."""
_SNAPS = (1e-13, 1e-10, 1e-7)
"""An unknown that must be zero comes near it. Those below these sizes are tried as zeros."""
_ROUNDING = 1e-14
_CONTRADICTION = 1e-9
"""An error above this, that no unknown can mend, is more than the data's rounding."""


class Program:
    """Constraints on the vector x, whose first entry is 1, with an objective to minimise.

    `cones` is the same in a vector y. It has no units, no equalities, no matrix that falls into
    parts or comes twice, and no unknown that the others can stand in for. `alike` is as in
    `equilibrated`.
    """

    def __init__(
        self,
        inequalities: Sequence[Pencils],
        equalities: Sequence[Pencils],
        objective: Array,
        alike: Mapping[int, int],
    ) -> None:
        width = len(objective)
        parts = [part for stack in inequalities for part in _parts(stack)]
        zeros = [*equalities, *(rows for part in parts for rows in _forced_zeros(part))]
        parts, zeros = ([s for s in map(_distinct, each) if len(s[0])] for each in (parts, zeros))
        scaled, self._scales = equilibrated([*parts, *zeros], width, alike)
        self._inequalities = _merged(scaled[: len(parts)])
        rows = [stack.on_all(width)[:, :, 0, 0] for stack in scaled[len(parts) :]]
        self._equalities = np.vstack([np.zeros((0, width)), *rows])

        self._objective = objective * self._scales
        stacks, objective = self._inequalities, self._objective
        self._solutions = _solution_space(self._equalities) if len(self._equalities) else None
        if self._solutions is not None:
            stacks = [_substituted(stack, self._solutions) for stack in stacks]
            objective = _without_cancelled(objective[None], self._solutions)[0]
        self._width = len(objective)
        self._kept, self.has_free_descent = _independent(stacks, objective)
        origin = self._whole(np.eye(len(self._kept))[0])
        self.is_contradictory = self._equality_error(origin) > _CONTRADICTION
        varying = []
        for F, unknowns in stacks:
            is_kept = np.isin(unknowns, self._kept)
            fixed = ~F[:, 1:].any(axis=(1, 2, 3))
            if fixed.any():
                constants = Pencils(F[fixed, :1], unknowns[:1])
                self.is_contradictory |= _shortfall(constants, np.ones(1)) > _CONTRADICTION
            if not fixed.all():
                F = F[np.ix_(~fixed, is_kept)] if fixed.any() or not is_kept.all() else F
                varying.append(Pencils(_padded(F), np.searchsorted(self._kept, unknowns[is_kept])))
        self.cones = Cones(varying, objective[self._kept])

    def without_objective(self) -> "Program":
        other = copy.copy(self)
        other._objective = 0 * self._objective
        other.cones = Cones(self.cones.stacks, 0 * self.cones.objective)
        return other

    def point(self, y: Array) -> tuple[Array, float, float]:
        """For a point of `cones`: x, its objective, and the worst error in any constraint.

        That error is relative to the terms of its own row at x, so no scaling can hide it.
        """
        point = self._whole(y)
        violation = self._violation(point)
        for least in _SNAPS if violation > _ROUNDING else ():
            snapped = np.where(np.abs(point) < least, 0.0, point)
            if (snapped != point).any() and (error := self._violation(snapped)) < violation / 10:
                point, violation = snapped, error
        return point * self._scales, float(self._objective @ point), violation

    def _whole(self, y: Array) -> Array:
        point = np.zeros(self._width)
        point[self._kept] = y
        return point if self._solutions is None else self._solutions @ point

    def _violation(self, point: Array) -> float:
        shortfalls = (_shortfall(stack, point) for stack in self._inequalities)
        return max([0.0, self._equality_error(point), *shortfalls])

    def _equality_error(self, point: Array) -> float:
        """Solving the equations leaves each with a rounding error of the largest unknown's size."""
        terms = np.abs(self._equalities) @ np.abs(point) + 0.1 * np.abs(point).max()
        return float((np.abs(self._equalities @ point) / terms).max(initial=0))


def _shortfall(stack: Pencils, point: Array) -> float:
    """How far the matrices are from semidefinite at a point."""
    values, terms = stack(point), stack.terms(point)
    # A row without terms on the diagonal must vanish. It is judged by its own terms beside it.
    is_bare = (terms == 0)[:, :, None] | (terms == 0)[:, None]
    beside = (
        Pencils(np.abs(stack.coefficients), stack.unknowns)(np.abs(point)) if is_bare.any() else 0
    )
    bare = (np.abs(values) / np.where(beside > 0, beside, 1))[is_bare].max(initial=0)
    roots = np.sqrt(np.where(terms > 0, terms, np.inf))
    worst = -np.linalg.eigvalsh(values / roots[:, :, None] / roots[:, None, :]).min()
    # A margin, as in P >> I, is what makes an inequality strict. However small it is beside the
    # other terms, half of it must be left.
    margins = -stack.coefficients[:, 0]
    strict = np.linalg.eigvalsh(unit_diagonal(margins)[0])[:, 0] > 1e-12
    W = whitener(margins[strict])
    sure = values[strict] - 1e-15 * terms[strict, None] * np.eye(terms.shape[1])
    lost = -np.linalg.eigvalsh(W.mT @ sure @ W).min(initial=0)
    return float(max(worst, bare, lost if lost > 0.5 else 0))


def _parts(stack: Pencils) -> Iterator[Pencils]:
    """A stack of block-diagonal matrices, as a stack for each block."""
    F, unknowns = stack
    count, labels = scipy.sparse.csgraph.connected_components(F.any(axis=(0, 1)), directed=False)
    for rows in (np.flatnonzero(labels == label) for label in range(count)):
        yield Pencils(F[:, :, rows[:, None], rows], unknowns) if count > 1 else stack


def _forced_zeros(stack: Pencils) -> Iterator[Pencils]:
    """A row whose diagonal entry is zero must vanish. Its entries are taken out, as equalities."""
    F, unknowns = stack
    is_zero = ~F.diagonal(0, 2, 3).any(axis=1)
    if is_zero.any() and (rows := F.swapaxes(1, 2)[is_zero]).any():
        yield Pencils(rows.mT.reshape(-1, len(unknowns), 1, 1), unknowns)


def _padded(F: Array) -> Array:
    """With the identity in place of the rows that must vanish, so that there is an interior."""
    is_zero = ~np.asarray(F.any(axis=(1, 3)))
    if is_zero.any():
        F = F.copy()
        F[:, 0] += is_zero[:, None] * np.eye(F.shape[-1])
    return F


def _distinct(stack: Pencils) -> Pencils:
    """Without the matrices that are zero or repeat another, and the unknowns that are in none."""
    F, unknowns = stack
    sizes = np.maximum(F.max(axis=0), -F.min(axis=0))
    is_used = sizes.any(axis=(1, 2)) | (unknowns == 0)
    first: dict[bytes, int] = {}
    for i, matrix in enumerate(F):
        fractions, powers = np.frexp(matrix[sizes > 0])
        if fractions.any():
            first.setdefault(np.ldexp(np.round(fractions * 2**46), powers).tobytes(), i)
    if len(first) == len(F) and is_used.all():
        return stack
    return Pencils(F[np.ix_(np.array([*first.values()], dtype=int), is_used)], unknowns[is_used])


def _merged(stacks: Sequence[Pencils]) -> list[Pencils]:
    """With the matrices of one size in one stack, unless that would be mostly zeros."""
    result = []
    for n in dict.fromkeys(F.shape[-1] for F, _ in stacks):
        alike = [stack for stack in stacks if stack.coefficients.shape[-1] == n]
        unknowns = np.unique(np.concatenate([own for _, own in alike]))
        size = sum(len(F) for F, _ in alike) * len(unknowns) * n * n
        if len(alike) > 1 and size <= max(1e6, 1.5 * sum(F.size for F, _ in alike)):
            placed = (Pencils(F, np.searchsorted(unknowns, own)) for F, own in alike)
            alike = [Pencils(np.concatenate([s.on_all(len(unknowns)) for s in placed]), unknowns)]
        result += alike
    return result


def _solution_space(equalities: Array) -> Array:
    """The matrix Z such that Z (1, y) runs through the least-squares solutions (1, x).

    Each y is one of the unknowns, so those that no equality holds stay as they are.
    """
    Q, triangle, order = scipy.linalg.qr(equalities[:, 1:], mode="economic", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > 1e-12)
    right = np.column_stack([Q[:, :rank].T @ equalities[:, 0], triangle[:rank, rank:]])
    space = np.eye(equalities.shape[1])[:, np.append(0, order[rank:] + 1)]
    tied = -scipy.linalg.solve_triangular(triangle[:rank, :rank], right)
    space[order[:rank] + 1] = tied * (np.abs(tied) > 1e-15 * np.abs(tied).max(axis=0, initial=0))
    return np.asarray(space)


def _without_cancelled(rows: Array, space: Array) -> Array:
    product = rows @ space
    return np.where(np.abs(product) > 1e-13 * (np.abs(rows) @ np.abs(space)), product, 0.0)


def _substituted(stack: Pencils, space: Array) -> Pencils:
    own = space[stack.unknowns]
    unknowns = np.flatnonzero(own.any(axis=0))
    result = _without_cancelled(np.moveaxis(stack.coefficients, 1, -1), own[:, unknowns])
    return Pencils(np.ascontiguousarray(np.moveaxis(result, -1, 1)), unknowns)


def _independent(stacks: list[Pencils], objective: Array) -> tuple[Array, bool]:
    """Independent unknowns, after 0; and whether the others lower the objective for nothing."""
    width = len(objective)
    gram, packed = np.zeros((width, width)), []
    for F, unknowns in stacks:
        i, j = np.triu_indices(F.shape[-1])
        rows = F[:, :, i, j].mT.reshape(-1, len(unknowns))
        gram[np.ix_(unknowns, unknowns)] += rows.T @ rows
        packed.append((rows, unknowns))
    used = np.flatnonzero(gram.diagonal()[1:]) + 1
    is_free = bool(np.delete(objective, used)[1:].any())
    # As a rule all are plainly independent, which Cholesky shows far sooner than a pivoted QR.
    S, sizes = unit_diagonal(gram[np.ix_(used, used)])
    with contextlib.suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(S - 1e-10 * np.eye(len(used)))
        return np.append(0, used), is_free
    triangles = (
        Pencils(np.asarray(np.linalg.qr(rows, mode="r"))[..., None, None], own)
        for rows, own in packed
    )
    matrix = np.vstack([each.on_all(width)[:, used, 0, 0] for each in triangles]) / sizes
    triangle, order = scipy.linalg.qr(matrix, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > 1e-12)
    gradient = (objective[used] / sizes)[order]
    ties = np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:])
    slope = np.abs(gradient[rank:] - gradient[:rank] @ ties).max(initial=0)
    is_free |= bool(slope > 1e-9 * np.abs(gradient).max())
    return np.append(0, np.sort(used[order[:rank]])), is_free
