"""Stacks of small matrix inequalities: a point deep inside all of them, and the centre of each.

A general solver spends its time on the blocks one by one, and cannot be stopped. Here the blocks
are one stack, and each problem forms its Newton matrix in its own way, as an `Operator`.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.stacks import solve, symmetric_part, whitener

_MOST_STEPS = 40
_TO_THE_EDGE = 0.9
"""The fraction of the longest step that is taken: progress against staying well centred."""
_LEAST_GAP = 1e-9
"""Any depth that is left below this would be lost in a later check."""
_LENGTHS = np.append(0, 2.0 ** np.arange(-6, 5, 0.5))
_CENTRED = 0.01
"""A step that gains less leaves about this relative error, which would hinder interpolation."""


class Operator(Protocol):
    """A linear map F from a real vector y to a stack of Hermitian matrices."""

    def __call__(self, y: Array) -> Array: ...

    def adjoint(self, M: Array) -> Array:
        """The gradient of Σₖ tr(MₖFₖ(y))."""

    def gram(self) -> Array:
        """The matrix of the quadratic form Σₖ ‖Fₖ(y)‖²."""

    def congruent(self, R: Array) -> "Operator":
        """The map to Rₖ*Fₖ(y)Rₖ."""


class Deepest(NamedTuple):
    y: Array
    depth: float
    """The least eigenvalue of any block."""
    weights: Array
    """Each block's part in what limits the depth. They add up to one."""


def deepest(
    F: Operator, y: Array, normal: Array, enough: float, budget: Budget, step_work: float
) -> Deepest:
    """From y, raise the t in F(y) ⪰ tI, with normal · y held fixed.

    It ends once t is `enough` times the duality gap, or plainly cannot become positive. The steps
    are Mehrotra's predictor and corrector (SIAM J. Optim., 1992), in the scaling of Nesterov and
    Todd (ibid., 1998): with S = F − tI and its dual X, R*SR and R⁻¹XR⁻* are both diag(`levels`).
    """
    values, vectors = np.linalg.eigh(F(y))
    t = values.min() - 1
    levels = np.full(values.shape, (1 / (values - t)).sum() ** -0.5)
    R = vectors * np.sqrt(levels / (values - t))[:, None]
    infeasibility = 1.0
    for _ in range(_MOST_STEPS):
        # Once the dual is feasible, no depth exceeds t by more than the gap.
        gap = (levels**2).sum()
        is_settled = (t > enough * gap or t + 2 * gap < 0) and infeasibility < 0.01
        if is_settled or gap < _LEAST_GAP or budget.is_over(next_step=step_work):
            break
        budget.spend(step_work)
        try:
            step, dual_length, R, levels = _step(F.congruent(R), normal, R, levels)
        except np.linalg.LinAlgError:
            break
        y = y + step[:-1]
        t += step[-1]
        infeasibility *= 1 - dual_length
    weights = (np.abs(R) ** 2 * levels[:, None]).sum(axis=(1, 2))
    return Deepest(y, float(np.linalg.eigvalsh(F(y)).min()), weights / weights.sum())


def _step(G: Operator, normal: Array, R: Array, levels: Array) -> tuple[Array, float, Array, Array]:
    """The change of (y, t), the length of the dual's step, and the new scaling. G is R*FR."""
    of_t = -R.conj().mT @ R
    mixed = G.adjoint(of_t)
    H = np.block([[G.gram(), mixed[:, None]], [mixed, np.vdot(of_t, of_t).real]])
    scales = np.where(H.diagonal() > 0, H.diagonal(), 1) ** -0.5
    H = H * np.outer(scales, scales) + 1e-14 * np.eye(len(H))
    normal = np.append(normal, 0)

    def newton(target: Array) -> tuple[Array, Array]:
        """The step along the constraint for which target − ΔS is dual feasible; and that ΔS."""
        pull = np.append(G.adjoint(target), np.vdot(of_t, target).real + 1)
        step, across = np.linalg.solve(H, (np.array([pull, normal]) * scales).T).T * scales
        step -= across * (normal @ step) / (normal @ across)
        return step, G(step[:-1]) + step[-1] * of_t

    middle = diagonal(levels)
    dS = newton(0 * middle)[1]
    dX = -middle - dS
    primal, dual = (1 / max(1, shrinkage(levels, M)) for M in (dS, dX))
    gap = (levels**2).sum()
    kept = np.vdot(middle + primal * dS, middle + dual * dX).real / gap
    target = corrector(levels, kept**2 * gap / levels.size, dS, dX)

    step, dS = newton(target)
    dX = target - middle - dS
    primal, dual = (_TO_THE_EDGE / max(_TO_THE_EDGE, shrinkage(levels, M)) for M in (dS, dX))
    return primal * step, dual, *rescaled(R, middle + primal * dS, middle + dual * dX)


def diagonal(levels: Array) -> Array:
    return np.asarray(levels[:, None] * np.eye(levels.shape[1]))


def shrinkage(levels: Array, change: Array) -> float:
    """The reciprocal of the longest step from diag(levels), if positive, that stays in the cone."""
    M = change / np.sqrt(levels[:, None] * levels[..., None])
    # Gershgorin's discs rule out most blocks of a large stack.
    diagonals = M.diagonal(0, 1, 2).real
    bounds = (diagonals + np.abs(diagonals) - np.abs(M).sum(axis=2)).min(axis=1)
    least = np.linalg.eigvalsh(M[bounds.argmin()])[0]
    return float(-np.linalg.eigvalsh(M[~(bounds > least)]).min(initial=least))


def corrector(levels: Array, mean: float, dS: Array, dX: Array) -> Array:
    """The sum of the next S and X whose product is mean·I, given the predictor's steps."""
    second = dS @ dX
    target = 2 * mean * np.eye(levels.shape[1]) - second - second.conj().mT
    return np.asarray(target / (levels[:, None] + levels[..., None]))


def rescaled(R: Array, S: Array, X: Array) -> tuple[Array, Array]:
    """Nesterov and Todd's scaling and its levels, for an S and an X that are in the scaling R."""
    C = np.linalg.cholesky(S)
    squares, U = np.linalg.eigh(C.conj().mT @ X @ C)
    if not squares.min() > 0:
        raise np.linalg.LinAlgError("rounding has left the cone")
    # X C U = C⁻* U · squares, which spares an inverse.
    return R @ (X @ C @ U * squares[:, None] ** -0.75), np.sqrt(squares)


@dataclass(frozen=True, eq=False)
class KroneckerSum:
    """The operator Fₖ(y) = Σ features[k, a, j] · y[j, i] · images[k, a, i], summed over a, j, i.

    `images` is shaped (blocks, parts, entries, n, n), with symmetric matrices. y comes flattened.
    """

    features: Array
    images: Array

    @property
    def _rows(self) -> Array:
        return self.images.reshape(len(self.images), -1, self.images.shape[-1] ** 2)

    def __call__(self, y: Array) -> Array:
        count, _, entries, n, _ = self.images.shape
        factors = (self.features @ y.reshape(-1, entries)).reshape(count, 1, -1)
        return (factors @ self._rows).reshape(count, n, n)

    def adjoint(self, M: Array) -> Array:
        traces = (self._rows @ M.reshape(len(M), -1, 1)).reshape(self.images.shape[:3])
        return np.tensordot(self.features, traces, axes=([0, 1], [0, 1])).ravel()

    def gram(self) -> Array:
        count, parts, entries, _, _ = self.images.shape
        pairs = (self._rows @ self._rows.mT).reshape(count, parts, entries, parts, entries)
        products = np.einsum("kaj,kbl->kabjl", self.features, self.features)
        total = np.tensordot(products, pairs, axes=([0, 1, 2], [0, 1, 3]))
        return total.transpose(0, 2, 1, 3).reshape(len(total) * entries, -1)

    def congruent(self, R: Array) -> "KroneckerSum":
        count, *_, n = self.images.shape
        right = (self.images.reshape(count, -1, n) @ R).reshape(self.images.shape)
        both = right.mT.reshape(count, -1, n) @ R
        return KroneckerSum(self.features, both.reshape(self.images.shape))


def symmetric_basis(n: int) -> Array:
    """The matrices whose coefficients are a symmetric one's upper triangle, row by row."""
    i, j = np.triu_indices(n)
    basis = np.zeros((len(i), n, n))
    basis[np.arange(len(i)), i, j] = basis[np.arange(len(i)), j, i] = 1
    return basis


@np.errstate(all="ignore")
def centre(start: Array, G: Array, form: Array, price: float) -> Array:
    """For each of a stack: the P that maximises log det(start + Gᵀ(form ⊗ P)G) − price · tr P.

    `start` must be definite, and G is shaped (stack, 2, n, ·). Newton's method takes the best of
    several lengths at each step. Its matrix is a sum of four Kronecker products.
    """
    n, M, k = G.shape[2], start.copy(), np.arange(len(start))
    P, (i, j) = np.zeros((len(start), n, n)), np.triu_indices(n)
    rows = (j * n**3 + i)[:, None]
    straight, crossed = rows + i * n**2 + j * n, rows + j * n**2 + i * n
    mixed = np.einsum("pq,kqia->kpia", form, G)
    for _ in range(_MOST_STEPS):
        W = whitener(M[k])[:, None]
        left, right = mixed[k] @ W, G[k] @ W
        T = left[:, :, None] @ right[:, None].mT
        slope = symmetric_part(T[:, 0, 0] + T[:, 1, 1]) - price * np.eye(n)
        products = T.reshape(len(k), 4, -1).mT @ T.swapaxes(1, 2).reshape(len(k), 4, -1)
        products = products.reshape(len(k), -1)
        H = products.take(straight, axis=1) + products.take(crossed, axis=1)
        step = np.zeros(slope.shape)
        step[:, i, j] = np.nan_to_num(solve(H, slope[:, i, j, None])[..., 0], posinf=0, neginf=0)
        step = step + step.mT
        changes = np.linalg.eigvalsh(np.nan_to_num((left.mT @ step[:, None] @ right).sum(axis=1)))
        factors = np.maximum(1 + _LENGTHS[:, None, None] * changes, 0)
        gains = np.log(factors).sum(axis=2) - price * _LENGTHS[:, None] * np.einsum("kii->k", step)
        step *= _LENGTHS[gains.argmax(axis=0), None, None]
        P[k] += step
        M[k] += (mixed[k].mT @ step[:, None] @ G[k]).sum(axis=1)
        if not len(k := k[gains.max(axis=0) > _CENTRED]):
            break
    return P
