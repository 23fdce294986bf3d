"""Takes the user's units out of a semidefinite program, by scaling its rows and its unknowns."""

from collections.abc import Mapping, Sequence

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.cones import Pencils

_LEAST_ENTRIES = (0.0, 0.01)
"""Once units are out, the entries that stay small are weak couplings, and get no further say."""
_SWEEPS = 10
_RIDGE = 1e-6
"""Beside counts of entries, just enough to settle the scales that no entry decides."""


def equilibrated(
    stacks: Sequence[Pencils], width: int, alike: Mapping[int, int]
) -> tuple[list[Pencils], Array]:
    """The stacks after diagonal congruences, in scaled unknowns; and those unknowns' scales.

    The matrices of one stack come from one constraint, and share their units. So their largest
    entries stand for them all. Scalars may be the entries of a matrix, and each has its own.
    `alike` maps some unknowns to others whose scale they take. Their own entries have no say.
    """
    sides = [stack.coefficients.shape[-1] for stack in stacks]
    summaries = [
        Pencils(np.abs(F) if n == 1 else np.abs(F).max(axis=0)[None], unknowns).on_all(width)
        for (F, unknowns), n in zip(stacks, sides, strict=True)
    ]
    groups = {n: [i for i, side in enumerate(sides) if side == n] for n in sides}
    merged = [np.concatenate([summaries[i] for i in group]) for group in groups.values()]
    for M in merged:
        M[:, list(alike)] = 0
    rows, columns = [np.ones(M[:, 0].shape[:2]) for M in merged], np.ones(width)
    for least in (*_LEAST_ENTRIES, None):
        factors, scales = (
            _by_norms(merged, width) if least is None else _by_logs(merged, width, least)
        )
        merged = [_scaled(M, d, scales) for M, d in zip(merged, factors, strict=True)]
        rows, columns = list(map(np.multiply, rows, factors)), columns * scales
    columns[list(alike)] = columns[list(alike.values())]
    result = list(stacks)
    for group, joint in zip(groups.values(), rows, strict=True):
        ends = np.cumsum([len(summaries[i]) for i in group])[:-1]
        for i, d in zip(group, np.split(joint, ends), strict=True):
            F, unknowns = stacks[i]
            F = _scaled(F, d, columns[unknowns])
            # A cleared denominator makes some matrices of a stack far smaller than others.
            sizes = np.abs(F).max(axis=(1, 2, 3), keepdims=True)
            result[i] = Pencils(F * (sizes.max() / sizes) if sides[i] > 1 else F, unknowns)
    return result, columns / columns[0]


def _scaled(stack: Array, rows: Array, columns: Array) -> Array:
    return np.asarray(
        stack * (rows[:, None, :, None] * rows[:, None, None]) * columns[:, None, None]
    )


def _by_logs(stacks: list[Array], width: int, least: float) -> tuple[list[Array], Array]:
    """Least squares on log |F[k, i, j]| + rᵢ + rⱼ + cₖ, over the entries above `least`.

    Scaling by norms never sees a small entry beside a large one, so its result depends on the units
    in which it starts. This one does not. Each matrix's r is eliminated first.
    """
    normal, right, eliminated = _RIDGE * np.eye(width), np.zeros(width), []
    for stack in stacks:
        present = stack > least
        logs = np.log2(stack, out=np.zeros(stack.shape), where=present).sum(axis=3)
        pairs, counts = present.sum(axis=1), present.sum(axis=3).mT.astype(float)
        own = pairs + np.eye(stack.shape[-1]) * (pairs.sum(axis=2) + _RIDGE)[:, None]
        r = -np.linalg.solve(own, np.concatenate([logs.sum(axis=1)[..., None], counts], axis=2))
        coupling = 2 * counts.reshape(-1, width).T @ r.reshape(-1, 1 + width)
        normal += np.diag(counts.sum(axis=(0, 1))) + coupling[:, 1:]
        right -= logs.sum(axis=(0, 2)) + coupling[:, 0]
        eliminated.append(r)
    c = np.linalg.solve(normal, right)
    return [2 ** (r @ np.append(1, c)) for r in eliminated], np.asarray(2**c)


def _by_norms(stacks: list[Array], width: int) -> tuple[list[Array], Array]:
    """Factors that make the largest entry of each row, and of each unknown, about one.

    This is the iteration of Ruiz (Rutherford Appleton Laboratory, report 2001-034). One on sums of
    squares has no fixed point where many unknowns share few rows, and drifts.
    """
    rows, columns = [np.ones(stack[:, 0].shape[:2]) for stack in stacks], np.ones(width)
    for _ in range(_SWEEPS):
        largest = np.zeros(width)
        for stack, d in zip(stacks, rows, strict=True):
            by_row = (stack * d[:, None, None]).max(axis=3) * d[:, None] * columns[:, None]
            largest = np.maximum(largest, by_row.max(axis=(0, 2)))
            d /= np.where(stack.any(axis=(1, 3)), by_row.max(axis=1), 1) ** (1 / 3)
        columns /= np.where(largest > 0, largest, 1) ** (1 / 3)
    return rows, columns
