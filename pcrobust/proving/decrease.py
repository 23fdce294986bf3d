"""The floating-point test of Lyapunov matrices on boxes. It leaves room for its own rounding.

It evaluates the conditions that `exact` checks, for many boxes at once. Polynomials are in each
box's own coordinates w in [−1, 1]ᵈ, with coefficients shaped (terms, boxes, ·, ·).
"""

from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.chaos.quadrature import corners
from pcrobust.numerics.stacks import chunks, finite, symmetric_part, unit_diagonal, whitener
from pcrobust.proving.local import Local
from pcrobust.proving.supply import Supply
from pcrobust.systems.timebase import TimeBase

_UNDERFLOW = 1e-300
_SPARE = 1.02
"""The room for a radius is widened so much, since the recheck rounds its multipliers up."""
_SLACK = 1e-3
"""The least decrease on a box, as a share of the centre's. Less would need more bits to recheck."""


class Dissipation(NamedTuple):
    """M = d²(Θ₁₁ + Θ₁₂G + GᵀΘ₁₂ᵀ − GᵀΘ₂₂G) at E = 0, and what E and rounding can take from it."""

    M: Polynomial
    room: Array
    """A matrix above the effect of E."""
    error: Array
    """A bound on the rounding error of each entry."""
    sensitivity: Array
    """About the share of M that a unit in each entry of the radius takes."""


class Outcome(NamedTuple):
    """For each box: the least share of the centre's decrease that is left, above zero if the test
    is passed; by which Bernstein degrees; and how much each parameter stands in the way."""

    slack: Array
    degrees: Array
    obstacles: Array


@np.errstate(all="ignore")
def decrease(
    time: TimeBase, local: Local, bounds: Array, P: Polynomial, supply: Supply | None
) -> Dissipation:
    """The decrease of P against each box's own bound, less the supply.

    A cost's two conditions are the blocks of one diagonal.
    """
    a, b, c = time.form(bounds[:, None, None])
    n, (rows, columns) = P.coefficients.shape[-1], local.N.coefficients.shape[2:]
    state, ports, everything = slice(n), slice(n, None), slice(None)

    def placed(
        factor: Array | int, shape: tuple[int, int], corner: Array | None
    ) -> Polynomial | None:
        if corner is None and not np.any(factor):
            return None
        used = slice(None if np.any(factor) else 1)
        stack = np.zeros((len(P.exponents[used]), len(local), *shape))
        stack[..., :n, :n] = factor * P.coefficients[used]
        stack[0, :, n:, n:] = 0 if corner is None else corner
        return Polynomial(P.exponents[used], stack)

    if supply is None:
        Theta11, Theta12, Theta22 = (placed(factor, (n, n), None) for factor in (a, b, -c))
        return dissipation(local, Theta11, Theta12, Theta22)
    Theta22 = placed(-c, (rows, rows), supply.weight)
    if supply.noise is None:
        Theta11 = placed(a, (columns, columns), supply.level * np.eye(columns - n))
        return dissipation(local, Theta11, placed(b, (columns, rows), None), Theta22)
    first = dissipation(
        local.block(everything, state), placed(a, (n, n), None), placed(b, (n, rows), None), Theta22
    )
    X, stored = supply.noise, placed(1, (rows, rows), supply.weight)
    second = dissipation(local.block(everything, ports), None, None, stored, X)
    limit = local.d.product(local.d, np.multiply).map(lambda x: supply.level * x)
    slack = limit + second.M.map(lambda x: _trace(X, x))
    error = _trace(np.abs(X), second.error) + local.rounding * abs(supply.level) * local.d_far**2
    return Dissipation(
        first.M.map(lambda x: _joined(x, 0)) + slack.map(lambda x: _joined(0 * first.room, x)),
        _joined(first.room, _trace(X, second.room)),
        _joined(first.error, error),
        first.sensitivity + second.sensitivity / np.abs(slack.coefficients[0]),
    )


def _trace(X: Array, M: Array) -> Array:
    return np.asarray(np.einsum("ij,...ji->...", X, M)[..., None, None])


def _joined(block: Array, number: Array | int) -> Array:
    n = block.shape[-1]
    joined = np.zeros((*np.broadcast_shapes(block.shape, np.shape(number))[:-2], n + 1, n + 1))
    joined[..., :n, :n], joined[..., n:, n:] = block, number
    return joined


@np.errstate(all="ignore")
def dissipation(
    local: Local,
    Theta11: Polynomial | None,
    Theta12: Polynomial | None,
    Theta22: Polynomial | None,
    spread: Array | None = None,
) -> Dissipation:
    """The form of `exact.dissipates`, where None is zero. The room is least for vectors of
    covariance `spread`, which is the inverse of M by default."""
    N, d, N_far, d_far = local.N, local.d, local.reach(local.F_far), local.d_far
    has_radius, R = local.R.any(), local.reach(local.R)
    N_near, d_near = _size(N) + local.rounding * N_far + R, _size(d) + local.rounding * d_far
    parts, slopes, errors = [], [], []
    if Theta11 is not None:
        parts.append(d.product(d, np.multiply).product(Theta11, np.multiply))
        errors.append(d_far * d_near * _size(Theta11))
    if Theta12 is not None:
        parts.append(d.map(lambda x: 2 * x).product(Theta12.product(N, np.matmul), np.multiply))
        errors.append(_size(Theta12) @ (d_far * N_near + d_near * N_far))
        slopes += [d.product(Theta12.map(lambda x: x.mT), np.multiply)] if has_radius else []
    if Theta22 is not None:
        slopes.append(Theta22.map(np.negative).product(N, np.matmul))
        parts.append(N.map(lambda x: x.mT).product(slopes[-1], np.matmul))
        errors.append((N_far + R).mT @ _size(Theta22) @ N_near)
    M, error = sum(parts[1:], parts[0]).map(symmetric_part), sum(errors[1:], errors[0])
    sizes = [N_far, d_far, *(_size(x) for x in (Theta11, Theta12, Theta22) if x is not None)]
    largest = 1 + sum(size.max(axis=(1, 2), keepdims=True) for size in sizes)
    error = local.rounding * (error + error.mT) + _UNDERFLOW * largest**2
    if spread is None:
        W = whitener(M.coefficients[0])
        spread = W @ W.mT
    H = sum(slopes[1:], slopes[0]) if has_radius else None
    if H is None:
        return Dissipation(M, np.zeros(error.shape), error, np.zeros(local.R.shape))
    room, sensitivity = _room(local, H, Theta22, np.broadcast_to(spread, error.shape))
    roots = np.sqrt(np.einsum("kii->ki", room) * local.rounding * len(H.exponents))[:, :, None]
    return Dissipation(M, room, error + roots * roots.mT, sensitivity)


def _room(local: Local, H: Polynomial, Theta: Polynomial | None, Y: Array) -> tuple[Array, Array]:
    """The bound of `exact._room`, and its sensitivity to the radius."""
    terms, R, right = H.coefficients, local.R, local.right
    curvature = None if Theta is None else Theta.coefficients
    if local.left is not None:
        terms = local.left.T @ terms
        curvature = None if curvature is None else local.left.T @ curvature @ local.left
    g = np.abs(((right @ Y) * right).sum(axis=2))
    g = np.sqrt(np.maximum(g, 1e-100 * g.max(axis=1, keepdims=True)))[:, :, None]
    reach = R @ g
    second = 0 * reach if curvature is None else np.abs(curvature).sum(axis=0) @ reach
    squares = np.abs(((terms @ Y) * terms).sum(axis=3, keepdims=True))
    h = np.sqrt(squares).sum(axis=0) + second + _UNDERFLOW
    root = np.sqrt(np.minimum(reach / h, 1 / _UNDERFLOW))
    s = np.sqrt((root**2 * squares).sum(axis=2, keepdims=True))
    s = s / (s.max(axis=0) + _UNDERFLOW) + 2.0**-20
    X = root * terms * np.sqrt(s.sum(axis=0) / s)
    room = (X.mT @ X).sum(axis=0) + right.T @ (R.mT @ (h + second) / g * right)
    return _SPARE * room, 2 * h * g.mT


def _size(M: Polynomial) -> Array:
    return np.asarray(np.abs(M.coefficients).sum(axis=0))


@np.errstate(all="ignore")
def radius_shares(found: Dissipation) -> Array:
    """The largest share of the decrease at each centre that the room for the radius takes."""
    W = whitener(found.M.coefficients[0])
    room = W.mT @ found.room @ W
    good = finite(room) & finite(found.M.coefficients[0])
    return np.where(good, -_least(np.where(good[:, None, None], -room, 0.0)), np.inf)


@np.errstate(all="ignore")
def judge(found: Dissipation) -> Outcome:
    """Test that M, less its room and its errors, is positive definite on each box."""
    shares = radius_shares(found) if found.room.any() else np.zeros(len(found.room))
    M, error = found.M, found.error
    M = M + Polynomial(M.exponents[:1], -found.room[None] * (shares < 1)[:, None, None])
    usable = finite(M.coefficients).all(axis=0) & finite(error)
    # In these coordinates the constant term is the identity, so all sizes are relative to it.
    W = whitener(np.where(usable[:, None, None], M.coefficients[0], np.nan))
    M = M.map(lambda c: np.where(usable[:, None, None], W.mT @ c @ W, 0.0))
    masses = np.sqrt(np.einsum("tkij,tkij->tk", M.coefficients, M.coefficients))
    masses[0] = 0
    total, dimension, n = masses.sum(axis=0), M.exponents.shape[1], error.shape[-1]
    error = (np.abs(W.mT) @ error @ np.abs(W)).sum(axis=2).max(axis=1)
    room = (4 * error + 1e-9) * (1 + total) + _SLACK
    usable &= room < 1
    M = M.map(lambda c: np.where((usable & (shares < 1))[:, None, None], c, 0.0))

    left = np.where(usable, _least(M.coefficients[0]) - total - room, -1.0)
    degrees = np.zeros((len(room), dimension), dtype=int)
    open_ = np.flatnonzero(usable & (left <= 0))
    slack = _least(_select(M, open_)(corners(dimension, 8))).min(axis=0) - room[open_]
    open_, slack = open_[slack > 0], slack[slack > 0]
    if len(open_):
        head = _head_degrees(M.exponents, (masses[:, open_] / slack).mean(axis=1), n)
        degrees[open_] = head
        for part in chunks(len(open_), np.prod(head + 1) * n**2):
            boxes = open_[part]
            left[boxes] = _lower_bound(_select(M, boxes), head) - room[boxes]
    obstacles = np.nan_to_num(masses.T @ M.exponents) * usable[:, None]
    return Outcome(left, degrees, obstacles)


def inertia(P: Array) -> Array:
    """1 for a matrix that is clearly definite, −1 for one that is clearly not, and otherwise 0."""
    good = finite(P)
    least = _least(unit_diagonal(np.where(good[:, None, None], P, 0.0))[0])
    return np.asarray(np.sign(least) * (np.abs(least) > 1e-14 * P.shape[-1] ** 2))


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
