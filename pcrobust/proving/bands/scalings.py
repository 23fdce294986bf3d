"""The D-G scalings with the widest margin at some frequencies.

At each frequency, the signals that the nominal loop allows have an orthonormal basis. On it,

    F = He (z + w)*Y(w − z) + τ(|e|² − |x|²) ⪰ tI

is linear in the multipliers Y and τ, and the margin t is raised with their trace held fixed.
A general solver would spend p³ on each pair of unknowns. Here each unknown is one entry of Y, so
the whole Newton matrix takes a few products for each frequency.
"""

from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.budget import Budget, OverBudget
from pcrobust.numerics.semidefinite import Deepest, deepest


class LoopSignals(NamedTuple):
    """For each frequency, on the basis: z + w, w − z, and the form |e|² − |x|²."""

    left: Array
    right: Array
    residual: Array


class Pattern:
    """The Y with diagonal blocks of these sizes. A vector y holds their entries, and then τ."""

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


class Inequality(NamedTuple):
    """F at each frequency, as an `Operator`."""

    pattern: Pattern
    signals: LoopSignals

    def __call__(self, y: Array) -> Array:
        left, right, residual = self.signals
        half = left.conj().mT @ (self.pattern.matrix(y) @ right)
        return np.asarray(half + half.conj().mT + y[-1] * residual)

    def adjoint(self, M: Array) -> Array:
        left, right, residual = self.signals
        return np.append(self.pattern.slopes(left, right @ M), np.vdot(residual, M).real)

    def gram(self) -> Array:
        left, right, residual = self.signals
        gram = np.pad(self.pattern.curvature(left, right), (0, 1))
        if residual.any():
            gram[-1] = gram[:, -1] = self.adjoint(residual)
        return gram

    def congruent(self, R: Array) -> "Inequality":
        left, right, residual = self.signals
        residual = R.conj().mT @ residual @ R if residual.any() else residual
        return Inequality(self.pattern, LoopSignals(left @ R, right @ R, residual))


def widest_margin(pattern: Pattern, signals: LoopSignals, y: Array, budget: Budget) -> Deepest:
    """Climb from y until the margin is a third of the best, or plainly cannot be positive."""
    count, size, _ = signals.residual.shape
    work = 1e-3 + 2e-8 * count * size**3 + 4e-11 * len(y) ** 3 + 3e-8 * len(y) ** 2
    if budget.is_over(next_step=2 * work):
        raise OverBudget
    normal = np.append(pattern.trace[:-1], signals.residual.any())
    return deepest(Inequality(pattern, signals), y, normal, 0.5, budget, work)
