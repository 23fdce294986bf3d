"""Lyapunov matrices to try on a box. Nothing here needs to be right: `decrease` tests each one."""

import functools

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.chaos.polynomial import Polynomial, powers
from pcrobust.chaos.quadrature import chebyshev_points, corners, grid
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.stacks import finite, inverse, symmetric_part, whitener
from pcrobust.proving.lyapunov.batch import Batch
from pcrobust.proving.lyapunov.decrease import decrease, loads
from pcrobust.proving.supply import Supply
from pcrobust.systems.family import Members
from pcrobust.systems.timebase import TimeBase

_MOST_STEPS = 12
"""Of each of the two searches for better weights."""


class Candidates:
    """Polynomials through the solutions of Lyapunov equations at points of each box."""

    def __init__(self, time_base: TimeBase, n: int, active: Array, supply: Supply | None) -> None:
        self.time = time_base
        self.n = n
        self.supply = supply
        self._active = tuple(active)
        self._noise = np.eye(n)

    @np.errstate(all="ignore")
    def weights(self, batch: Batch, bounds: Array, noise: Array | None = None) -> Array:
        """For each box's Lyapunov equations: the inverse of the covariance that a noise gives.

        With it the solutions vary far less than with the identity, and boxes can be far wider.
        """
        A = self._members(batch, bounds, np.zeros((1, len(self._active))))[0]
        W = whitener(self.solutions(A.mT, self._noise if noise is None else noise))
        return np.asarray(W @ W.mT)

    @np.errstate(all="ignore")
    def robust(self, batch: Batch, bounds: Array, Q: Array) -> Array:
        """Weights that lower the radius's load. Each step adds its remainder bound to them."""
        best, least = Q, np.full(len(Q), np.inf)
        if self.supply is not None:
            # From what suits stability, a level that is high enough is proved whenever that is.
            plain = Candidates(self.time, self.n, np.array(self._active), None)
            states, ports = batch.block(slice(self.n), slice(self.n)), Q.shape[1] - self.n
            Q = plain.robust(states, bounds, plain.weights(states, bounds))
            Q = np.pad(Q, [(0, 0), (0, ports), (0, ports)])
        for _ in range(_MOST_STEPS):
            P = self.through(batch, bounds, 0, Q)
            found = decrease(self.time, batch, bounds, P, self.supply)
            load = loads(found)
            best = np.where((load < least)[:, None, None], Q, best)
            is_gaining, least = load < 0.92 * least, np.minimum(least, load)
            if not (is_gaining & (least > 0.25)).any():
                break
            Q = found.M.coefficients[0] + 2 * found.remainder / load[:, None, None]
        return best

    @np.errstate(all="ignore")
    def through(self, batch: Batch, bounds: Array, degree: int, Q: Array) -> Polynomial:
        """A polynomial through the solutions, for Q or for the supply, at points of each box."""
        exponents, points, fit = _design(self._active, degree)
        if self.supply is None:
            P = self.solutions(self._members(batch, bounds, points), Q)
            # Divided by its size, P stays smooth right up to the loss of stability.
            P /= np.abs(np.einsum("pkij,kji->pk", P, inverse(P[0])))[:, :, None, None]
        else:
            members = Members.split(np.nan_to_num(batch(points), posinf=0, neginf=0), self.n)
            P = self.supply.solutions(members, Q if Q.any() else None)
        return Polynomial(exponents, symmetric_part(np.tensordot(fit, P, axes=1)))

    @np.errstate(all="ignore")
    def tune(self, batch: Batch, bound: float, degree: int, budget: Budget, work: float) -> None:
        """Climb towards the noise with which `weights` does best on some hard, stable boxes.

        The steps shift weight to the slow modes, to the fast ones, or to where the parameters act.
        They are judged by how much the decrease varies over a box, which takes this `work`.
        """
        bounds = np.full(len(batch), bound)
        dimension = len(self._active)
        points = np.vstack([np.zeros(dimension), corners(dimension, 8)])
        A = self._members(batch, bounds, points)

        def unevenness(noise: Array) -> float:
            if budget.is_over(next_step=work):
                return np.inf
            budget.spend(work)
            P = self.through(batch, bounds, degree, self.weights(batch, bounds, noise))(points)
            M = self.time.decrease(A, P)
            W = whitener(M[0])
            values = np.linalg.eigvalsh(np.nan_to_num(W.mT @ M @ W, nan=0, posinf=0, neginf=0))
            spread = np.ptp(values, axis=2).max(axis=0)
            return float(np.log(np.where(spread > 0, spread, 1e30)).mean())

        best = unevenness(self._noise)
        for _ in range(_MOST_STEPS):
            noise = self._noise
            Y, change = self.solutions(A.mT, noise), A - A[0]
            slow = Y.mean(axis=(0, 1))
            fast = inverse(self.solutions(A, inverse(noise)).mean(axis=(0, 1)))
            driven = (change @ Y @ change.mT).mean(axis=(0, 1))
            driven += 1e-6 * np.trace(driven @ inverse(noise)) * noise
            steps = [_towards(noise, X, t) for X in (slow, fast, driven) for t in (0.5, 1)]
            scores = list(map(unevenness, steps))
            if not min(scores) < best - 0.05:
                break
            best, self._noise = min(scores), steps[int(np.argmin(scores))]

    def _members(self, batch: Batch, bounds: Array, points: Array) -> Array:
        """A at points of each box, (points, boxes, n, n), with its bound moved to the edge."""
        A = batch(points)[..., : self.n, : self.n]
        return self.time.shifted(A, A, bounds[:, None, None])[0]

    def solutions(self, A: Array, Q: Array) -> Array:
        """The P whose decrease is Q, stable or not."""
        flat, Q = (np.broadcast_to(M, A.shape).reshape(-1, self.n, self.n) for M in (A, Q))
        P = self.time.lyapunov(flat, Q)[0]
        if (unstable := ~finite(P)).any():
            P[unstable] = self.time.indefinite_lyapunov(flat[unstable], Q[unstable])
        return P.reshape(A.shape)


def _towards(start: Array, end: Array, fraction: float) -> Array:
    """A point on the geodesic between two positive definite matrices."""
    W = whitener(start)
    values, vectors = np.linalg.eigh(np.nan_to_num(W.T @ end @ W, posinf=0, neginf=0))
    root = inverse(W).T @ vectors
    return (root * np.maximum(values / values.max(), 1e-9) ** fraction) @ root.T


@functools.cache
def _design(active: tuple[bool, ...], degree: int) -> tuple[Array, Array, Array]:
    """Exponents, points with the centre first, and the map from values to coefficients."""
    dimension = sum(active)
    exponents = multi.total_degree(len(active), degree, degree * np.array(active, dtype=int))
    if degree == 0:
        inner = np.zeros((0, dimension))
    elif (degree + 1) ** dimension <= 3 * len(exponents):
        inner = grid([np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))] * dimension)
    else:
        inner = chebyshev_points(dimension, 3 * len(exponents))
    points = np.zeros((1 + len(inner), len(active)))
    points[1:, list(active)] = inner
    return exponents, points, np.linalg.pinv(powers(exponents, points))
