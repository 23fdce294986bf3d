"""Dense linear algebra on stacks of matrices, with NaN for a member that fails."""

import contextlib
from collections.abc import Iterator

import numpy as np
import scipy.sparse.csgraph

from pcrobust._checks import Array

EPS = float(np.finfo(float).eps)
_NEGLIGIBLE_CYCLE = 1e-9
"""Beside a state's strongest cycle. More takes real couplings for round-off, less the reverse."""


def chunks(count: int, floats_each: float, budget: float = 2**20) -> Iterator[slice]:
    """Slices of range(count) that hold about `budget` floats each."""
    size = max(1, int(budget // max(floats_each, 1)))
    return (slice(start, start + size) for start in range(0, count, size))


def finite(M: Array) -> Array:
    """Which members have only finite entries."""
    return np.asarray(np.isfinite(M).all(axis=(-2, -1)))


def symmetric_part(M: Array) -> Array:
    return (M + M.mT) / 2


def stacked_kron(a: Array, b: Array) -> Array:
    """The Kronecker product on the last two axes. The others broadcast."""
    blocks = a[..., :, None, :, None] * b[..., None, :, None, :]
    return np.asarray(blocks.reshape(*blocks.shape[:-4], a.shape[-2] * b.shape[-2], -1))


def solve(M: Array, right: Array) -> Array:
    """M⁻¹ · right."""
    try:
        return np.linalg.solve(M, right)
    except np.linalg.LinAlgError:
        right = np.broadcast_to(right, M.shape[:-1] + right.shape[-1:])
        result = np.full(right.shape, np.nan, dtype=np.result_type(M, right, float))
        for i in np.ndindex(M.shape[:-2]):
            with contextlib.suppress(np.linalg.LinAlgError):
                result[i] = np.linalg.solve(M[i], right[i])
        return result


def inverse(M: Array) -> Array:
    return solve(M, np.eye(M.shape[-1]))


def eigenvalues(M: Array) -> Array:
    """Eigenvalues, shaped (members, n); infinite for a member that is not finite."""
    good = finite(M)
    result = np.full(M.shape[:-1], np.inf, dtype=complex)
    result[good] = np.linalg.eigvals(M[good])
    return result


def unit_diagonal(M: Array) -> tuple[Array, Array]:
    """S and d with M = diag(d) S diag(d) and |diag(S)| = 1 or 0. S is free of the units of M."""
    d = np.sqrt(np.abs(np.diagonal(M, axis1=-2, axis2=-1)))
    d = np.where(d > 0, d, 1.0)
    return M / d[..., :, None] / d[..., None, :], d


def whitener(M: Array) -> Array:
    """W such that WᵀMW is I for M ≻ 0, and a diagonal of ±1 for any regular, symmetric M."""
    S, d = unit_diagonal(np.where(finite(M)[..., None, None], M, np.eye(M.shape[-1])))
    values, vectors = np.linalg.eigh(S)
    return vectors / np.sqrt(np.maximum(np.abs(values), EPS))[..., None, :] / d[..., :, None]


def square_root(M: Array) -> Array:
    """C with CᵀC = M, for one M ⪰ 0. C has as many rows as M has rank."""
    S, d = unit_diagonal(M)
    values, vectors = np.linalg.eigh(S)
    keep = values > 8 * len(M) * EPS
    return (vectors[:, keep] * np.sqrt(values[keep])).T * d


@np.errstate(all="ignore")
def state_scales(A: Array) -> Array:
    """Powers of two s that bring the entries A[i, j] s[j] / s[i] of one matrix near each other.

    This is least squares on the logarithms. Unlike the balancing of eigenvalue solvers, it also
    removes the units from a triangular matrix. No units change the product of entries round a
    cycle, so those tell structure from round-off: an entry that lies only on negligible cycles has
    almost no say.
    """
    n, logs = len(A), np.log2(np.abs(A))
    logs -= _highest_cycle_mean(logs)
    paths = logs.copy()
    for k in range(n):
        np.maximum(paths, paths[:, k, None] + paths[k], out=paths)
    edges, cycles = np.isfinite(logs) & ~np.eye(n, dtype=bool), paths.diagonal()
    is_weak = ~(logs + paths.T > np.minimum.outer(cycles, cycles) + np.log2(_NEGLIGIBLE_CYCLE))
    known, say = np.where(edges, logs, 0.0), edges * np.where(is_weak, 1e-7, 1.0)
    weights = say
    for _ in range(4):
        both = weights + weights.T
        imbalance = (weights * known).sum(axis=1) - (weights * known).sum(axis=0)
        scales = np.linalg.lstsq(np.diag(both.sum(axis=1)) - both, imbalance, rcond=1e-14)[0]
        # Entries that stay tiny are weak couplings: they get little say too.
        weights = say / (1 + np.minimum(known + scales - scales[:, None], 0) ** 2)
    # Between groups that only weak entries join, the largest of those decides.
    groups = scipy.sparse.csgraph.connected_components(edges & ~is_weak, directed=False)[1]
    is_same = groups == groups[:, None]
    for _ in range(60):
        across = np.where(is_same, -np.inf, logs + scales - scales[:, None])
        into, out = (np.where(is_same, across.max(axis=k), -np.inf).max(axis=1) for k in (1, 0))
        step = (np.where(into > -np.inf, into, 0) - np.where(out > -np.inf, out, 0)) / 3
        if np.abs(step).max() < 0.1:
            break
        scales = scales + step
    return np.asarray(2.0 ** np.round(scales))


def _highest_cycle_mean(logs: Array) -> float:
    """The highest mean of the entries round a cycle, by Karp's formula; 0 without a cycle."""
    n = len(logs)
    walks = np.zeros((n + 1, n))
    for k in range(n):
        walks[k + 1] = (logs + walks[k]).max(axis=1)
    ends = np.isfinite(walks[n])
    means = (walks[n, ends] - walks[:n, ends]) / np.arange(n, 0, -1)[:, None]
    return float(means.min(axis=0).max()) if ends.any() else 0.0
