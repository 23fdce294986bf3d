"""The floating-point test of Lyapunov matrices on boxes. It leaves room for its own rounding.

It evaluates the conditions that `exact` checks, for many boxes at once. Polynomials are in each
box's own coordinates w in [−1, 1]ᵈ, with coefficients shaped (terms, boxes, n, n).
"""

from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.chaos.quadrature import corners
from pcrobust.linalg.stacks import chunks, finite, symmetric_part, unit_diagonal, whitener
from pcrobust.stability.loop import Loop

_UNDERFLOW = 1e-300


class Outcome(NamedTuple):
    """For each box: whether the decrease is definite, by which Bernstein degrees, and how much
    each parameter stands in the way."""

    definite: Array
    degrees: Array
    obstacles: Array


@np.errstate(all="ignore")
def decreases(loop: Loop, centres: Array, radii: Array, bounds: Array, P: Polynomial) -> Outcome:
    """Test that the decrease of P, against each box's own bound, is positive definite on it."""
    M, error = _decrease(loop, centres, radii, bounds, P)
    usable = finite(M.coefficients).all(axis=0) & finite(error)
    # In these coordinates the constant term is the identity, so all sizes are relative to it.
    W = whitener(np.where(usable[:, None, None], M.coefficients[0], np.nan))
    M = M.map(lambda c: np.where(usable[:, None, None], W.mT @ c @ W, 0.0))
    masses = np.sqrt(np.einsum("tkij,tkij->tk", M.coefficients, M.coefficients))
    masses[0] = 0
    total = masses.sum(axis=0)
    error = (np.abs(W.mT) @ error @ np.abs(W)).sum(axis=2).max(axis=1)
    room = (4 * error + 1e-9) * (1 + total)
    usable &= room < 1
    M = M.map(lambda c: np.where(usable[:, None, None], c, 0.0))

    definite = usable & (_least(M.coefficients[0]) - total > room)
    degrees = np.zeros(centres.shape, dtype=int)
    open_ = np.flatnonzero(usable & ~definite)
    slack = _least(_select(M, open_)(corners(loop.dimension, 8))).min(axis=0) - room[open_]
    open_, slack = open_[slack > 0], slack[slack > 0]
    if len(open_):
        head = _head_degrees(M.exponents, (masses[:, open_] / slack).mean(axis=1), loop.n)
        degrees[open_] = head
        for part in chunks(len(open_), np.prod(head + 1) * loop.n**2):
            boxes = open_[part]
            definite[boxes] = _lower_bound(_select(M, boxes), head) > room[boxes]
    return Outcome(definite, degrees, np.nan_to_num(masses.T @ M.exponents) * usable[:, None])


def inertia(P: Array) -> Array:
    """1 for a matrix that is clearly definite, −1 for one that is clearly not, and otherwise 0."""
    good = finite(P)
    least = _least(unit_diagonal(np.where(good[:, None, None], P, 0.0))[0])
    return np.asarray(np.sign(least) * (np.abs(least) > 1e-14 * P.shape[-1] ** 2))


def _decrease(
    loop: Loop, centres: Array, radii: Array, bounds: Array, P: Polynomial
) -> tuple[Polynomial, Array]:
    """M = a·d²P + b·d(NᵀP + PN) + c·NᵀPN, and a bound on the rounding error in its entries."""
    a, b, c = loop.time.form(bounds[:, None, None])
    N = loop.numerator.on_boxes(centres, radii)
    d = loop.denominator.on_boxes(centres, radii).map(lambda x: x[:, :, None, None])
    PN = P.product(N, np.matmul)
    M = d.product(d, np.multiply).product(P, np.multiply).map(lambda x: a * x)
    if b:
        M += d.product(PN, np.multiply).map(lambda x: 2 * b * x)
    if c:
        M += N.map(lambda x: c * x.mT).product(PN, np.matmul)

    reach = np.abs(centres) + radii
    N_far, d_far = loop.magnitude(reach), loop.denominator.map(np.abs)(reach)[:, None, None]
    N_near, d_near, size = (np.abs(part.coefficients).sum(axis=0) for part in (N, d, P))
    N_near, d_near = N_near + loop.rounding * N_far, d_near + loop.rounding * d_far
    error = np.abs(a) * d_far * d_near * size + abs(c) * N_far.mT @ size @ N_near
    error += abs(b) * size @ (d_far * N_near + d_near * N_far)
    largest = (1 + N_far + d_far + size).max(axis=(1, 2), keepdims=True)
    return M.map(symmetric_part), loop.rounding * (error + error.mT) + _UNDERFLOW * largest**2


def _select(M: Polynomial, boxes: Array) -> Polynomial:
    return M.map(lambda c: c[:, boxes])


def _least(stack: Array) -> Array:
    return np.asarray(np.linalg.eigvalsh(stack)[..., 0])


def _head_degrees(exponents: Array, masses: Array, n: int) -> Array:
    """The lowest Bernstein degrees that leave out little of the masses, which are relative to the
    slack at some corners; or lower ones, if those would be too much work."""
    degrees, lost, budget = exponents.max(axis=0), 0.0, max(2**17 // n**2, 64)
    while degrees.any():
        top = exponents == degrees
        losses = np.where(degrees > 0, masses @ top, np.inf)
        axis = np.argmin(losses / np.log1p(1 / np.maximum(degrees, 1)))
        lost += losses[axis]
        if lost > 0.3 and np.prod(degrees + 1.0) <= budget:
            break
        exponents, masses = exponents[~top[:, axis]], masses[~top[:, axis]]
        degrees = exponents.max(axis=0)
    return np.asarray(degrees)


def _lower_bound(M: Polynomial, degrees: Array) -> Array:
    """For each box, a number below all eigenvalues of M on it."""
    is_head = (M.exponents <= degrees).all(axis=1)
    values, vectors = np.linalg.eigh(M.coefficients[~is_head])
    # An even power is never negative, so only its coefficient's negative part can do harm.
    is_odd = np.reshape((M.exponents[~is_head] % 2).any(axis=1), (-1, 1, 1))
    sizes = np.where(is_odd, np.abs(values), np.maximum(-values, 0))
    tail = ((vectors * sizes[..., None, :]) @ vectors.mT).sum(axis=0)
    head = Polynomial(M.exponents[is_head], M.coefficients[is_head])
    return np.asarray(_least(head.bernstein(degrees) - tail).min(axis=0))
