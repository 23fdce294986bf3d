"""Stacks of small matrix inequalities: a point deep inside all of them, and the centre of each.

A general solver spends its time on the blocks one by one, and cannot be stopped at a deadline.
Here the blocks are one stack, and the Newton matrix is a sum of Kronecker products.
"""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pcrobust._checks import Array
from pcrobust.numerics.stacks import solve, symmetric_part, whitener

_MOST_STEPS = 40
_TO_THE_EDGE = 0.9
_LEAST_DEPTH = 1e-7
"""A solution that is less deep than this would not survive the rounding of a later check."""
_DEEP_ENOUGH = 0.6
"""The share of the greatest depth at which to stop. Going on gives up room in all other blocks."""
_LENGTHS = np.append(0, 2.0 ** np.arange(-6, 5, 0.5))
_CENTRED = 0.01
"""A step that gains less leaves an error of about this share, which would hinder interpolation."""


@dataclass(frozen=True, eq=False)
class Blocks:
    """The linear map Lₖ(p) = Σ features[k, a, j] · p[j, i] · images[k, a, i], summed over a, j, i.

    `images` is shaped (blocks, parts, entries, n, n), with symmetric matrices.
    """

    features: Array
    images: Array

    def __call__(self, p: Array) -> Array:
        count, *_, n = self.images.shape
        return ((self.features @ p).reshape(count, 1, -1) @ self._rows).reshape(count, n, n)

    @property
    def _rows(self) -> Array:
        return self.images.reshape(len(self.images), -1, self.images.shape[-1] ** 2)

    def adjoint(self, X: Array) -> Array:
        """The gradient of Σₖ tr(XₖLₖ(p)), flattened."""
        traces = (self._rows @ X.reshape(len(X), -1, 1)).reshape(self.images.shape[:3])
        return np.tensordot(self.features, traces, axes=([0, 1], [0, 1])).ravel()

    def gram(self, X: Array, Y: Array) -> Array:
        """The matrix of the quadratic form Σₖ tr(XₖLₖ(p)YₖLₖ(p))."""
        (count, parts, entries, n, _), terms = self.images.shape, self.features.shape[-1]
        right = (self.images.reshape(count, -1, n) @ Y).reshape(count, -1, n, n)
        both = (right.mT.reshape(count, -1, n) @ X).reshape(self._rows.shape)
        pairs = (both @ self._rows.mT).reshape(count, parts, entries, parts, entries)
        products = np.einsum("kaj,kbl->kabjl", self.features, self.features)
        total = np.tensordot(products, pairs, axes=([0, 1, 2], [0, 1, 3]))
        return total.transpose(0, 2, 1, 3).reshape(terms * entries, -1)


class Solution(NamedTuple):
    p: Array
    depth: float
    """The least eigenvalue of any block, where their mean is one."""
    pressure: Array
    """Each block's share in what limits the depth."""


def deepest(blocks: Blocks, start: Array, deadline: float) -> Solution:
    """Raise the least eigenvalue of all Lₖ(p), with their mean eigenvalue held at one.

    The dual is Xₖ ⪰ 0 with traces that add up to one and an adjoint parallel to that of I. So it
    starts feasible, at a multiple of I, and Σ tr(XₖLₖ) is always a ceiling on the depth.
    """
    count, *_, n = blocks.images.shape
    X = np.broadcast_to(np.eye(n) / (count * n), (count, n, n))
    mean = blocks.adjoint(X)
    p = start / (mean @ start.ravel())
    L = blocks(p)
    floor = min(2 * np.linalg.eigvalsh(L).min(), 0.0) - 0.1
    for _ in range(_MOST_STEPS):
        depth, ceiling = np.linalg.eigvalsh(L).min(), np.vdot(X, L)
        if depth > _DEEP_ENOUGH * ceiling or ceiling < _LEAST_DEPTH or time.monotonic() > deadline:
            break
        try:
            change, rise, X = _step(blocks, mean, X, L - floor * np.eye(n))
        except np.linalg.LinAlgError:
            break
        p, floor = p + change.reshape(p.shape), floor + rise
        L = blocks(p)
    return Solution(p, float(np.linalg.eigvalsh(L).min()), np.einsum("kii->k", X))


def _step(blocks: Blocks, mean: Array, X: Array, S: Array) -> tuple[Array, float, Array]:
    """Mehrotra's predictor and corrector: the changes in p and in the floor, and the next X."""
    identity, roots = np.eye(S.shape[-1]), np.linalg.inv(np.linalg.cholesky(np.stack([X, S])))
    Y = roots[1].mT @ roots[1]
    mixed = -blocks.adjoint(X @ Y)
    H = np.block([[blocks.gram(X, Y), mixed[:, None]], [mixed, np.vdot(X, Y)]])
    scales = 1 / np.sqrt(H.diagonal())
    factor = scipy.linalg.cho_factor(
        H * scales * scales[:, None] + 1e-13 * np.eye(len(H)), check_finite=False
    )

    def newton(right: Array) -> Array:
        return np.asarray(scales * scipy.linalg.cho_solve(factor, scales * right))

    normal = np.append(mean, 0.0)
    across = newton(normal)

    def direction(target: Array) -> tuple[Array, Array, Array]:
        """Towards XS = target · S: the change in (p, floor), those in X and S, and their reach."""
        y = newton(np.append(blocks.adjoint(target), 1 - np.einsum("kii->", target)))
        y -= across * (normal @ y) / (normal @ across)
        dS = blocks(y[:-1].reshape(blocks.features.shape[-1], -1)) - y[-1] * identity
        changes = np.stack([symmetric_part(target - X - X @ dS @ Y), dS])
        falls = -np.linalg.eigvalsh(roots @ changes @ roots.mT).min(axis=(1, 2))
        return y, changes, _TO_THE_EDGE / np.maximum(falls, _TO_THE_EDGE)

    _, (dX, dS), (dual, primal) = direction(0 * X)
    gap, predicted = np.vdot(X, S), np.vdot(X + dual * dX, S + primal * dS)
    centring = max((predicted / gap) ** 2, 0.1) * gap / (len(X) * len(identity))
    y, (dX, dS), (dual, primal) = direction((centring * identity - dX @ dS) @ Y)
    return primal * y[:-1], float(primal * y[-1]), X + dual * dX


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
