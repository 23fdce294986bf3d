"""The multipliers with the widest margin at some frequencies, by a primal-dual interior method.

At each frequency, the signals that the nominal loop allows have an orthonormal basis. On it,

    F = He (z + w)*Y(w − z) + τ(|e|² − |x|²) ⪰ tI

is linear in the multipliers Y and τ, and the margin t is raised with their trace held fixed.
A general solver would spend p³ on each pair of unknowns. Here each unknown is one entry of Y, so
the whole Newton matrix takes a few products for each frequency.
"""

from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.proving.bands.clock import Clock

_MOST_STEPS = 40
_TO_THE_EDGE = 0.9
"""The share of the longest step that is taken: progress against staying well centred."""
_NO_MARGIN = 1e-9
"""A gap so small ends the climb: any margin left would be lost in the recheck."""


class Samples(NamedTuple):
    """For each frequency: z and w on the basis, and the form |e|² − |x|² of the residual."""

    z: Array
    w: Array
    residual: Array


class Solution(NamedTuple):
    y: Array
    """The entries of Y that are free, and then τ."""
    margin: float
    weights: Array
    """How much each frequency holds the margin down."""


class Pattern:
    """The Y that are block diagonal, with blocks of these sizes."""

    def __init__(self, sizes: list[int]) -> None:
        starts = np.cumsum([0, *sizes])
        self.channels = int(starts[-1])
        self.groups = [
            starts[:-1][np.equal(sizes, size), None] + np.arange(size) for size in set(sizes)
        ]
        """For each size, the channels of its blocks, shaped (blocks, size)."""
        pairs = [np.broadcast_arrays(g[:, :, None], g[:, None, :]) for g in self.groups]
        entries = np.hstack([np.zeros((2, 0), dtype=int), *(np.reshape(x, (2, -1)) for x in pairs)])
        self.rows, self.columns = entries
        self.trace = np.concatenate([self.rows == self.columns, 0 * self.rows, [1.0]])

    def matrix(self, y: Array) -> Array:
        Y, count = np.zeros((self.channels,) * 2, dtype=complex), len(self.rows)
        Y[self.rows, self.columns] = y[:count] + 1j * y[count : 2 * count]
        return Y

    def form(self, samples: Samples, y: Array) -> Array:
        """F at each frequency."""
        z, w, residual = samples
        half = (z + w).conj().mT @ (self.matrix(y) @ (w - z))
        return np.asarray(half + half.conj().mT + y[-1] * residual)

    def slopes(self, left: Array, right: Array) -> Array:
        """The gradient in Y's free entries of Σ tr He left* Y right."""
        total = np.tensordot(left.conj(), right, axes=([0, 2], [0, 2]))[self.rows, self.columns]
        return 2 * np.concatenate([total.real, -total.imag])

    def curvature(self, left: Array, right: Array) -> Array:
        """The Hessian in Y's free entries of Σ ‖He left* Y right‖² / 2."""
        cross = right @ left.conj().mT
        plain = self._traces(cross, cross)
        mixed = self._traces(right @ right.conj().mT, left @ left.conj().mT, is_adjoint=True)
        total, gap = mixed + plain, mixed - plain
        return 2 * np.block([[total.real, gap.imag], [-total.imag, gap.real]])

    def _traces(self, X: Array, Z: Array, is_adjoint: bool = False) -> Array:
        """Σ tr(E X F Z) over the stack, for each two unit matrices E and F of the pattern.

        With `is_adjoint`, F is transposed. For the entries of two blocks it is one small product.
        """
        order = (0, 4, 2, 1, 5, 3) if is_adjoint else (0, 4, 2, 1, 3, 5)
        X, Z = np.moveaxis(X, 0, 2), Z.transpose(2, 1, 0)
        rows: list[list[Array]] = []
        for first in self.groups:
            rows.append([])
            for second in self.groups:
                (m, r), (n, s) = first.shape, second.shape
                i, j = first[:, None, :, None], second[None, :, None, :]
                products = X[i, j].reshape(m, n, r * s, -1) @ Z[i, j].reshape(m, n, r * s, -1).mT
                blocks = products.reshape(m, n, r, s, r, s).transpose(order)
                rows[-1].append(blocks.reshape(m * r * r, n * s * s))
        return np.block(rows) if rows else np.zeros((0, 0))


def widest_margin(pattern: Pattern, samples: Samples, y: Array, clock: Clock) -> Solution:
    """Climb from y until the margin is a good part of the best, or plainly cannot be positive.

    The steps are Mehrotra's, in the scaling of Nesterov and Todd: with S = F − tI and its dual X,
    R*SR and R⁻¹XR⁻* are the same diagonal matrix of `levels`.
    """
    count, size, _ = samples.residual.shape
    cost = 2e-8 * count * size**3 + 4e-11 * len(y) ** 3 + 3e-8 * len(y) ** 2
    clock.require(2 * cost)
    values, vectors = np.linalg.eigh(pattern.form(samples, y))
    t = values.min() - 1
    levels = np.full(values.shape, (1 / (values - t)).sum() ** -0.5)
    R = vectors * np.sqrt(levels / (values - t))[:, None]
    infeasibility = 1.0
    for _ in range(_MOST_STEPS):
        # Once the dual is feasible, no margin exceeds t by more than the gap.
        gap = (levels**2).sum()
        is_settled = t > gap / 2 or t + 2 * gap < 0
        if (is_settled and infeasibility < 0.01) or gap < _NO_MARGIN:
            break
        try:
            with clock.step(cost):
                step, share, R, levels = _step(_Newton(pattern, samples, R), R, levels)
        except np.linalg.LinAlgError:
            break
        y, t, infeasibility = y + step[:-1], t + step[-1], infeasibility * (1 - share)
    weights = (np.abs(R) ** 2 * levels[:, None]).sum(axis=(1, 2))
    return Solution(y, np.linalg.eigvalsh(pattern.form(samples, y)).min(), weights / weights.sum())


class _Newton:
    """The linear map from (y, t) to R*(F − tI)R, and least squares with it."""

    def __init__(self, pattern: Pattern, samples: Samples, R: Array) -> None:
        self.pattern = pattern
        self.left, self.right = (samples.z + samples.w) @ R, (samples.w - samples.z) @ R
        self.dense = {-1: -R.conj().mT @ R}
        """The matrices of t and, if there is a residual, of τ, by their place in a step."""
        if samples.residual.any():
            self.dense[-2] = R.conj().mT @ samples.residual @ R
        matrix = np.eye(len(pattern.trace) + 1)
        matrix[:-2, :-2] = pattern.curvature(self.left, self.right)
        for i, M in self.dense.items():
            matrix[i] = matrix[:, i] = self.adjoint(M)
        self.scales = np.diag(matrix) ** -0.5
        self.matrix = matrix * np.outer(self.scales, self.scales) + 1e-14 * np.eye(len(matrix))
        self.normal = np.append(pattern.trace[:-1], [-2 in self.dense, 0])

    def adjoint(self, M: Array) -> Array:
        slopes = np.append(self.pattern.slopes(self.left, self.right @ M), [0, 0])
        for i, other in self.dense.items():
            slopes[i] = np.vdot(other, M).real
        return slopes

    def solve(self, target: Array | None) -> tuple[Array, Array]:
        """The step, of zero trace, for which target − ΔS is dual feasible; and that ΔS."""
        pull = np.zeros(len(self.normal)) if target is None else self.adjoint(target)
        pull[-1] += 1
        right = np.array([pull, self.normal]) * self.scales
        step, back = np.linalg.solve(self.matrix, right.T).T * self.scales
        step -= back * (self.normal @ step) / (self.normal @ back)
        half = self.left.conj().mT @ (self.pattern.matrix(step) @ self.right)
        return step, half + half.conj().mT + sum(step[i] * M for i, M in self.dense.items())


def _step(newton: _Newton, R: Array, levels: Array) -> tuple[Array, float, Array, Array]:
    """The change of (y, t), the share of a whole step that the dual takes, and the new scaling."""
    identity = np.eye(levels.shape[1])
    middle = levels[:, None] * identity
    roots = np.sqrt(levels[:, None] * levels[..., None])

    dS = newton.solve(None)[1]
    dX = -middle - dS
    values = np.linalg.eigvalsh(dS / roots)
    primal, dual = 1 / max(1, -values.min()), 1 / max(1, 1 + values.max())
    gap = (levels**2).sum()
    kept = np.vdot(middle + primal * dS, middle + dual * dX).real / gap
    second = dS @ dX
    target = 2 * kept**2 * gap / levels.size * identity - second - second.conj().mT
    target /= levels[:, None] + levels[..., None]

    step, dS = newton.solve(target)
    dX = target - middle - dS
    primal, dual = (
        _TO_THE_EDGE / max(_TO_THE_EDGE, -np.linalg.eigvalsh(M / roots).min()) for M in (dS, dX)
    )
    C = np.linalg.cholesky(middle + primal * dS)
    X = middle + dual * dX
    squares, U = np.linalg.eigh(C.conj().mT @ X @ C)
    if not squares.min() > 0:
        raise np.linalg.LinAlgError("rounding has left the cone")
    # X C U = C⁻* U · squares, which spares an inverse.
    return primal * step, dual, R @ (X @ C @ U * squares[:, None] ** -0.75), np.sqrt(squares)
