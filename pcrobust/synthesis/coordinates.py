"""A controller's states are free to be mixed: ξ = Tζ changes its matrices and nothing else."""

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.stacks import finite, unit_diagonal
from pcrobust.systems.costs import CostSolution, MemberCosts
from pcrobust.verifier.loop import Wiring

_HIDDEN = 1e-12
"""A state with less variance or effect than this, relative to the others, is scaled no further."""


def can_mix(free: Array, wiring: Wiring) -> bool:
    """Whether there are states, and the fixed entries treat them all alike."""
    if not (count := wiring.states):
        return False
    free = _by_monomial(free, wiring)
    rows, columns = free[-count:], free[..., -count:]
    return bool((rows == rows[0]).all() and (columns == columns[..., :1]).all())


def transformed(K: Array, wiring: Wiring, left: Array, right: Array) -> Array:
    """The controller with the states ζ = left · ξ, where ξ = right · ζ. They may be fewer."""
    count = len(right)
    blocks = _by_monomial(K, wiring)
    blocks = np.concatenate([blocks[..., :-count], blocks[..., -count:] @ right], axis=-1)
    rows = blocks.reshape(len(K), -1)
    return np.vstack([rows[:-count], left @ rows[-count:]])


def mixings(K: Array, wiring: Wiring) -> Array:
    """How the entries of K change with each entry of T, at T = I: a column for each."""
    count = wiring.states
    each = np.arange(count)
    blocks = _by_monomial(K, wiring)
    changes = np.zeros((count, count, *blocks.shape))
    changes[:, each, :, :, each - count] = blocks[..., -count:].transpose(2, 0, 1)
    changes[each, :, each - count] -= blocks[-count:]
    return changes.reshape(count**2, K.size).T


def balanced(members: MemberCosts, K: Array, wiring: Wiring, kept: int) -> Array:
    """The controller in balanced states, of which the most effective are `kept`.

    In the members' closed loops, the states' covariance and their cost matrix become diagonal and
    proportional, as in Moore (1981, IEEE Transactions on Automatic Control 26). The first state has
    a variance of one, so none has units.
    """
    count = wiring.states
    solution = CostSolution(members, K)
    weights = members.weights / members.weights.sum()
    P, Y = (np.tensordot(weights, M[:, -count:, -count:], 1) for M in (solution.P, solution.Y))
    if not finite(P + Y):
        return transformed(K, wiring, np.eye(kept, count), np.eye(count, kept))
    correlation, deviations = unit_diagonal(Y)
    variances, axes = np.linalg.eigh(correlation)
    spread = np.sqrt(np.maximum(variances, _HIDDEN))
    right, left = deviations[:, None] * axes * spread, (axes / spread).T / deviations
    effects, turn = (M[..., ::-1][..., :kept] for M in np.linalg.eigh(right.T @ P @ right))
    sizes = np.maximum(effects / (effects[0] or 1), _HIDDEN) ** 0.25
    K = transformed(K, wiring, (turn * sizes).T @ left, right @ turn / sizes)
    # Only the signs are still free. Each state is to raise the first input.
    signs = np.diag(np.where(_by_monomial(K, wiring)[0, 0, -kept:] < 0, -1.0, 1.0))
    return transformed(K, wiring, signs, signs)


def _by_monomial(K: Array, wiring: Wiring) -> Array:
    return K.reshape(len(K), len(wiring.schedule.exponents), -1)
