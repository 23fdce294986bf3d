"""Dense linear algebra on stacks of matrices, with NaN for a member that fails."""

import contextlib
from collections.abc import Iterator

import numpy as np

from pcrobust._checks import Array

EPS = float(np.finfo(float).eps)


def chunks(count: int, floats_each: float, budget: float = 2**20) -> Iterator[slice]:
    """Slices of range(count) that hold about `budget` floats each."""
    size = max(1, int(budget // max(floats_each, 1)))
    return (slice(start, start + size) for start in range(0, count, size))


def finite(M: Array) -> Array:
    """Which members have only finite entries."""
    return np.asarray(np.isfinite(M).all(axis=(-2, -1)))


def repeated(M: Array, count: int) -> Array:
    """A read-only stack of `count` members, from that many or from one."""
    return np.broadcast_to(M, (count, *M.shape[-2:]))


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
        stack = np.broadcast_shapes(M.shape[:-2], right.shape[:-2])
        M, right = (np.broadcast_to(X, stack + X.shape[-2:]) for X in (M, right))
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
