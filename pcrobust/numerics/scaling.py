"""Diagonal scalings that take the user's units out of a matrix."""

import numpy as np
import scipy.sparse.csgraph

from pcrobust._checks import Array

_NEGLIGIBLE_CYCLE = 1e-9
"""Beside a state's strongest cycle. More takes real couplings for round-off, less the reverse."""
_SWEEPS = 100
"""Of scaling rows and columns in turn. Each takes a factor of two or so out of a poor scaling."""


def equilibration(M: Array) -> Array:
    """Factors rᵢ·cⱼ on the entries of M that give each row and each column a length of about one.

    This is the iteration of Sinkhorn and Knopp (1967, Pacific Journal of Mathematics 21), on the
    squares of the entries.
    """
    largest = np.abs(M).max() or 1
    squares = np.abs(M / largest) ** 2
    rows = np.ones(len(M))
    for _ in range(_SWEEPS):
        columns = 1 / np.where(squares.any(axis=0), rows @ squares, 1)
        rows = 1 / np.where(squares.any(axis=1), squares @ columns, 1)
    return np.asarray(np.outer(np.sqrt(rows), np.sqrt(columns)) / largest)


@np.errstate(all="ignore")
def state_scales(A: Array) -> Array:
    """Powers of two s that bring the entries A[i, j] s[j] / s[i] of one matrix near each other.

    This is least squares on the logarithms. Unlike the balancing of eigenvalue solvers, it also
    removes the units from a triangular matrix. No units change the product of entries round a
    cycle, so those tell structure from round-off: an entry that lies only on negligible cycles has
    almost no say.
    """
    n = len(A)
    logs = np.log2(np.abs(A))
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
    """The highest mean of the entries round a cycle, or 0 without a cycle.

    The formula is Karp's (1978, Discrete Mathematics 23).
    """
    n = len(logs)
    walks = np.zeros((n + 1, n))
    for k in range(n):
        walks[k + 1] = (logs + walks[k]).max(axis=1)
    ends = np.isfinite(walks[n])
    means = (walks[n, ends] - walks[:n, ends]) / np.arange(n, 0, -1)[:, None]
    return float(means.min(axis=0).max()) if ends.any() else 0.0
