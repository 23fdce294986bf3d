"""A penalty on a loop's gain at chosen members and frequencies, with its derivatives."""

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.norms import largest_singular_value
from pcrobust.numerics.objective import Curvature, Evaluation
from pcrobust.synthesis.objective import close
from pcrobust.systems.loop import Blocks
from pcrobust.systems.timebase import TimeBase

_TIED = 1e-9
"""Singular values that are relatively closer than this count as equal."""


def ports(loop: Blocks, count: int) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D from w to z, for `count` members."""
    return np.broadcast_to(loop.A, (count, *loop.A.shape[1:])), loop.Bw, loop.Cz, loop.Dzw


def overshoot(
    time: TimeBase, loop: Blocks, frequencies: Array, limit: float, K: Array, free: Array
) -> Evaluation | None:
    """Σ (σ/limit − 1)², over the singular values above the limit, as a function of K[free].

    They are those of the closed loop from w to z, which is square. `frequencies` has a row for each
    member. The sum is the squared distance of the responses from a convex set, so it is smooth
    where two peaks tie, and its curvature in the responses is a metric.
    """
    loop = close(loop, K)
    gains = largest_singular_value(time.response(*ports(loop, len(frequencies)), frequencies))
    if not np.isfinite(gains).all():
        return None
    members, columns = np.nonzero(gains > limit)
    if not len(members):
        nothing = np.zeros((free.sum(), free.sum()))
        return Evaluation(0.0, nothing[0], lambda: Curvature(nothing, nothing, True))
    A, B, C, D, Bw, Dyw, Cz, Dzu, Dzw = (M[members % len(M)] for M in loop)
    q = Dzw.shape[-1]
    B, C, D = np.block([Bw, B]), np.block([[Cz], [C]]), np.block([[Dzw, Dzu], [Dyw, D]])
    G = time.response(A, B, C, D, frequencies[members, columns, None])[:, 0]
    U, sizes, Vh = np.linalg.svd(G[:, :q, :q] / limit)
    # In the bases of singular vectors, a change d of the gain changes a response by left·d·right.
    left, right = U.conj().mT @ G[:, :q, q:] / limit, G[:, q:, :q] @ Vh.conj().mT
    excess = np.maximum(sizes - 1, 0)
    slopes = (2 * right * excess[:, None]) @ left

    def curvature() -> Curvature:
        changes = np.einsum("sia,sbj->sijab", left, right)[..., free]
        mirrored = changes.conj().swapaxes(1, 2)
        stretch, turn = _convex_terms(sizes, excess)
        rows = np.concatenate([stretch * (changes + mirrored), turn * (changes - mirrored)]) / 2
        rows = rows.reshape(-1, rows.shape[-1])
        twice = np.tensordot(slopes, G[:, q:, q:], (0, 0)).real.transpose(1, 2, 3, 0)[free][:, free]
        return Curvature((rows.conj().T @ rows).real, twice + twice.T, True)

    return Evaluation(float(np.square(excess).sum()), slopes.sum(axis=0).real.T[free], curvature)


def _convex_terms(sizes: Array, excess: Array) -> tuple[Array, Array]:
    """Roots of the second derivatives in a matrix's Hermitian and skew parts, entry by entry."""
    (s, t), (e, f) = ((x[:, :, None], x[:, None, :]) for x in (sizes, excess))
    is_tied = np.abs(s - t) <= _TIED * s
    stretch = np.where(is_tied, e > 0, (e - f) / np.where(is_tied, 1, s - t))
    return np.sqrt(2 * stretch)[..., None], np.sqrt(2 * (e + f) / np.maximum(s + t, 1))[..., None]
