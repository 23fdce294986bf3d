"""A controller's states are free to be mixed: ξ = Tζ changes its matrices and nothing else."""

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.stacks import finite, unit_diagonal
from pcrobust.synthesis.objective import Members, Solution
from pcrobust.synthesis.task import Task

_HIDDEN = 1e-12
"""A state with less variance or effect than this, relative to the others, is scaled no further."""


def can_mix(task: Task) -> bool:
    """Whether there are states, and the fixed entries treat them all alike."""
    if not (count := task.wiring.states):
        return False
    free = _by_monomial(task.free, len(task.wiring.schedule.exponents))
    rows, columns = free[-count:], free[..., -count:]
    return bool((rows == rows[0]).all() and (columns == columns[..., :1]).all())


def transformed(K: Array, monomials: int, left: Array, right: Array) -> Array:
    """The controller with the states ζ = left · ξ, where ξ = right · ζ. They may be fewer."""
    count, blocks = len(right), _by_monomial(K, monomials)
    blocks = np.concatenate([blocks[..., :-count], blocks[..., -count:] @ right], axis=-1)
    rows = blocks.reshape(len(K), -1)
    return np.vstack([rows[:-count], left @ rows[-count:]])


def mixings(task: Task, K: Array) -> Array:
    """How K[free] changes with each entry of T, at T = I: a column for each."""
    count, blocks = task.wiring.states, _by_monomial(K, len(task.wiring.schedule.exponents))
    changes, each = np.zeros((count, count, *blocks.shape)), np.arange(count)
    changes[:, each, :, :, each - count] = blocks[..., -count:].transpose(2, 0, 1)
    changes[each, :, each - count] -= blocks[-count:]
    return changes.reshape(count**2, *K.shape)[:, task.free].T


def balanced(members: Members, K: Array, monomials: int, count: int, kept: int) -> Array:
    """The controller in balanced states. Of its `count` states, the most effective are `kept`.

    In the members' closed loops, the states' covariance and their cost matrix become diagonal and
    proportional. The first state has a variance of one, so none has units.
    """
    solution = Solution(members, K)
    shares = members.shares / members.shares.sum()
    P, Y = (np.tensordot(shares, M[:, -count:, -count:], 1) for M in (solution.P, solution.Y))
    if not finite(P + Y):
        return transformed(K, monomials, np.eye(kept, count), np.eye(count, kept))
    correlation, deviations = unit_diagonal(Y)
    variances, axes = np.linalg.eigh(correlation)
    spread = np.sqrt(np.maximum(variances, _HIDDEN))
    right, left = deviations[:, None] * axes * spread, (axes / spread).T / deviations
    effects, turn = (M[..., ::-1][..., :kept] for M in np.linalg.eigh(right.T @ P @ right))
    sizes = np.maximum(effects / (effects[0] or 1), _HIDDEN) ** 0.25
    K = transformed(K, monomials, (turn * sizes).T @ left, right @ turn / sizes)
    # Only the signs are still free. Each state is to raise the first input.
    signs = np.diag(np.where(_by_monomial(K, monomials)[0, 0, -kept:] < 0, -1.0, 1.0))
    return transformed(K, monomials, signs, signs)


def _by_monomial(K: Array, monomials: int) -> Array:
    return K.reshape(len(K), monomials, -1)
