"""Lyapunov matrices to try on a box. Nothing here needs to be right: `decrease` tests each one."""

import functools
import time

import numpy as np

from pcrobust import lmi
from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.chaos.polynomial import Polynomial, powers
from pcrobust.chaos.quadrature import chebyshev_points, corners, grid
from pcrobust.errors import SolverError
from pcrobust.linalg.stacks import finite, inverse, symmetric_part, whitener
from pcrobust.stability.loop import Loop


@np.errstate(all="ignore")
def interpolated(
    loop: Loop, centres: Array, radii: Array, bounds: Array, degree: int, noise: Array
) -> Polynomial:
    """A polynomial through the solutions of the Lyapunov equation at points of each box.

    The equation's weight is the inverse of the covariance that `noise` gives the state. With it
    the solutions vary far less than with the identity, and boxes can be many times wider.
    """
    exponents, points, fit = _design(tuple(loop.active), degree)
    A = _members(loop, centres, radii, bounds, points)
    W = whitener(_solutions(loop, A[0].mT, noise))
    P = _solutions(loop, A, W @ W.mT)
    # Divided by its size, P stays smooth right up to the loss of stability.
    P /= np.abs(np.einsum("pkij,kji->pk", P, inverse(P[0])))[:, :, None, None]
    return Polynomial(exponents, symmetric_part(np.tensordot(fit, P, axes=1)))


@np.errstate(all="ignore")
def tuned_noise(
    loop: Loop, centres: Array, radii: Array, degree: int, noise: Array, deadline: float
) -> Array:
    """Climb towards the `noise` with which `interpolated` does best on some hard, stable boxes.

    The steps shift weight to the slow modes, to the fast ones, or to where the parameters act.
    """
    bounds = np.full(len(centres), loop.bound)
    points = np.vstack([np.zeros(loop.dimension), corners(loop.dimension, 8)])
    A = _members(loop, centres, radii, bounds, points)

    def unevenness(noise: Array) -> float:
        P = interpolated(loop, centres, radii, bounds, degree, noise)(points)
        M = loop.time.decrease(A, P)
        W = whitener(M[0])
        values = np.linalg.eigvalsh(np.nan_to_num(W.mT @ M @ W, nan=0, posinf=0, neginf=0))
        spread = np.ptp(values, axis=2).max(axis=0)
        return float(np.log(np.where(spread > 0, spread, 1e30)).mean())

    best = unevenness(noise)
    for _ in range(12):
        Y, change = _solutions(loop, A.mT, noise), A - A[0]
        slow = Y.mean(axis=(0, 1))
        fast = inverse(_solutions(loop, A, inverse(noise)).mean(axis=(0, 1)))
        driven = (change @ Y @ change.mT).mean(axis=(0, 1))
        driven += 1e-6 * np.trace(driven @ inverse(noise)) * noise
        steps = [_towards(noise, X, t) for X in (slow, fast, driven) for t in (0.5, 1)]
        scores = [unevenness(X) if time.monotonic() < deadline else np.inf for X in steps]
        if not min(scores) < best - 0.05:
            break
        best, noise = min(scores), steps[int(np.argmin(scores))]
    return noise


def _towards(start: Array, end: Array, fraction: float) -> Array:
    """A point on the geodesic between two positive definite matrices."""
    W = whitener(start)
    values, vectors = np.linalg.eigh(np.nan_to_num(W.T @ end @ W, posinf=0, neginf=0))
    root = inverse(W).T @ vectors
    return (root * np.maximum(values / values.max(), 1e-9) ** fraction) @ root.T


def _members(loop: Loop, centres: Array, radii: Array, bounds: Array, points: Array) -> Array:
    """The loop at points of each box, (points, boxes, n, n), with its bound moved to the edge."""
    z = (centres + radii * points[:, None]).reshape(len(points) * len(centres), loop.dimension)
    A = loop(z).reshape(len(points), len(centres), loop.n, loop.n)
    return loop.time.shifted(A, A, bounds[:, None, None])[0]


def _solutions(loop: Loop, A: Array, Q: Array) -> Array:
    flat, Q = A.reshape(-1, loop.n, loop.n), np.broadcast_to(Q, A.shape).reshape(-1, loop.n, loop.n)
    P = loop.time.lyapunov(flat, Q)[0]
    if (unstable := ~finite(P)).any():
        P[unstable] = loop.time.indefinite_lyapunov(flat[unstable], Q[unstable])
    return P.reshape(A.shape)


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


def common(loop: Loop, centre: Array, radius: Array, deadline: float) -> Array | None:
    """One P for all the corners of a box, from an LMI on the few corners that violate it."""
    A = loop(centre + radius * np.vstack([0 * centre, corners(loop.dimension, 8192)]))
    A, _ = loop.time.shifted(A, A, loop.bound)
    identity = np.eye(loop.n)
    nominal = loop.time.lyapunov(A[:1], identity)[0][0]
    if not (finite(A).all() and finite(nominal)):
        return None
    W = whitener(nominal)
    back = inverse(W)
    A, rate = back @ A @ W, W.T @ W
    unit = whitener(rate)
    model = lmi.Model()
    P, margin = model.symmetric("P", loop.n), model.scalar("margin")
    model.for_all(P >> 0)
    model.for_all(lmi.trace(P) == loop.n)
    model.maximize(margin)
    value, reached = identity, np.inf
    while time.monotonic() < deadline:
        least = np.linalg.eigvalsh(unit.T @ loop.time.decrease(A, value) @ unit)[:, 0]
        if least.min() > 0.9 * reached:
            return symmetric_part(back.T @ value @ back)
        for corner in A[np.argsort(least)[:8]]:
            model.for_all(lmi.lyapunov_decrease(corner, P, dt=loop.time.dt) >> margin * rate)
        try:
            solution = model.solve()
        except SolverError:
            return None
        if solution.status != "optimal" or not solution[margin].at() > 1e-6:
            return None
        value, reached = solution[P].at(), solution[margin].at()
    return None
