"""The floating-point test of Lyapunov matrices on many boxes at once.

It mirrors `verifier.dissipation` and `verifier.definite`, so as to foretell what they will accept.
Polynomials are in each box's own coordinates, with coefficients shaped (terms, boxes, ·, ·).
"""

from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.chaos.quadrature import corners
from pcrobust.numerics.stacks import chunks, finite, symmetric_part, unit_diagonal, whitener
from pcrobust.proving.lyapunov.batch import Batch
from pcrobust.proving.supply import Supply
from pcrobust.systems.timebase import TimeBase

_UNDERFLOW = 1e-300
_SPARE = 1.02
"""The remainder bound is widened so much, since the verifier rounds its multipliers up."""
_SLACK = 1e-3
"""The least decrease on a box, relative to the centre's. Less would need more bits to verify."""
_LEFT_OUT = 0.3
"""The fraction of the slack that terms beyond the Bernstein degrees may take."""


class Dissipation(NamedTuple):
    """M = d²(Θ₁₁ + Θ₁₂G + GᵀΘ₁₂ᵀ − GᵀΘ₂₂G) at E = 0, and what the error E can take from it."""

    M: Polynomial
    remainder: Array
    """A matrix above the effect of E."""
    sensitivity: Array
    """About the fraction of M that a unit in each entry of the radius takes."""


class Outcome(NamedTuple):
    """Arrays have a row for each box."""

    slack: Array
    """The least fraction of the centre's decrease that is left. Above zero, the box passes."""
    degrees: Array
    """Of the Bernstein test."""
    obstacles: Array
    """How much each parameter stands in the way."""


@np.errstate(all="ignore")
def decrease(
    time: TimeBase, batch: Batch, bounds: Array, P: Polynomial, supply: Supply | None
) -> Dissipation:
    """The decrease of P against each box's own bound, less the supply.

    A cost's two conditions are the blocks of one diagonal.
    """
    a, b, c = time.form(bounds[:, None, None])
    n, (rows, columns) = P.coefficients.shape[-1], batch.N.coefficients.shape[2:]
    state, ports, everything = slice(n), slice(n, None), slice(None)

    def placed(
        factor: Array | int, shape: tuple[int, int], corner: Array | None
    ) -> Polynomial | None:
        if corner is None and not np.any(factor):
            return None
        used = slice(None if np.any(factor) else 1)
        stack = np.zeros((len(P.exponents[used]), len(batch), *shape))
        stack[..., :n, :n] = factor * P.coefficients[used]
        stack[0, :, n:, n:] = 0 if corner is None else corner
        return Polynomial(P.exponents[used], stack)

    if supply is None:
        Theta11, Theta12, Theta22 = (placed(factor, (n, n), None) for factor in (a, b, -c))
        return dissipation(batch, Theta11, Theta12, Theta22)
    Theta22 = placed(-c, (rows, rows), supply.weight)
    if supply.noise is None:
        Theta11 = placed(a, (columns, columns), supply.level * np.eye(columns - n))
        return dissipation(batch, Theta11, placed(b, (columns, rows), None), Theta22)
    first = dissipation(
        batch.block(everything, state), placed(a, (n, n), None), placed(b, (n, rows), None), Theta22
    )
    X, stored = supply.noise, placed(1, (rows, rows), supply.weight)
    second = dissipation(batch.block(everything, ports), None, None, stored, X)
    limit = batch.d.product(batch.d, np.multiply).map(lambda x: supply.level * x)
    slack = limit + second.M.map(lambda x: _trace(X, x))
    return Dissipation(
        first.M.map(lambda x: _joined(x, 0)) + slack.map(lambda x: _joined(0 * first.remainder, x)),
        _joined(first.remainder, _trace(X, second.remainder)),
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
    batch: Batch,
    Theta11: Polynomial | None,
    Theta12: Polynomial | None,
    Theta22: Polynomial | None,
    spread: Array | None = None,
) -> Dissipation:
    """The form of `dissipates`, where None is zero. The remainder bound is least for vectors of
    covariance `spread`, which is the inverse of M by default."""
    N, d = batch.N, batch.d
    has_radius = batch.R.any()
    parts = []
    slopes = []
    if Theta11 is not None:
        parts.append(d.product(d, np.multiply).product(Theta11, np.multiply))
    if Theta12 is not None:
        parts.append(d.map(lambda x: 2 * x).product(Theta12.product(N, np.matmul), np.multiply))
        slopes += [d.product(Theta12.map(lambda x: x.mT), np.multiply)] if has_radius else []
    if Theta22 is not None:
        slopes.append(Theta22.map(np.negative).product(N, np.matmul))
        parts.append(N.map(lambda x: x.mT).product(slopes[-1], np.matmul))
    M = sum(parts[1:], parts[0]).map(symmetric_part)
    shape = M.coefficients.shape[1:]
    if not has_radius:
        return Dissipation(M, np.zeros(shape), np.zeros(batch.R.shape))
    if spread is None:
        W = whitener(M.coefficients[0])
        spread = W @ W.mT
    H = sum(slopes[1:], slopes[0])
    return Dissipation(M, *_remainder_bound(batch, H, Theta22, np.broadcast_to(spread, shape)))


def _remainder_bound(
    batch: Batch, H: Polynomial, Theta: Polynomial | None, Y: Array
) -> tuple[Array, Array]:
    """The bound of the same name in `verifier.dissipation`, and its sensitivity to the radius."""
    terms, R, right = H.coefficients, batch.R, batch.right
    curvature = None if Theta is None else Theta.coefficients
    if batch.left is not None:
        terms = batch.left.T @ terms
        curvature = None if curvature is None else batch.left.T @ curvature @ batch.left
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
    remainder = (X.mT @ X).sum(axis=0) + right.T @ (R.mT @ (h + second) / g * right)
    return _SPARE * remainder, 2 * h * g.mT


@np.errstate(all="ignore")
def loads(found: Dissipation) -> Array:
    """The largest fraction of the decrease at each centre that the remainder bound takes."""
    W = whitener(found.M.coefficients[0])
    remainder = W.mT @ found.remainder @ W
    good = finite(remainder) & finite(found.M.coefficients[0])
    return np.where(good, -_least(np.where(good[:, None, None], -remainder, 0.0)), np.inf)


@np.errstate(all="ignore")
def judge(found: Dissipation) -> Outcome:
    """Test that M, less its remainder bound, is positive definite on each box."""
    M, remainder, _ = found
    count, n, _ = remainder.shape
    dimension = M.exponents.shape[1]
    is_bearable = loads(found) < 1 if remainder.any() else np.full(count, True)
    M = M + Polynomial(M.exponents[:1], -remainder[None] * is_bearable[:, None, None])
    usable = np.asarray(finite(M.coefficients).all(axis=0))
    # In these coordinates the constant term is the identity, so all sizes are relative to it.
    W = whitener(np.where(usable[:, None, None], M.coefficients[0], np.nan))
    M = M.map(lambda c: np.where(usable[:, None, None], W.mT @ c @ W, 0.0))
    sizes = np.sqrt(np.einsum("tkij,tkij->tk", M.coefficients, M.coefficients))
    sizes[0] = 0
    usable &= sizes.sum(axis=0) < 1e9
    M = M.map(lambda c: np.where((usable & is_bearable)[:, None, None], c, 0.0))

    # A cheap test bounds every term by its size. Bernstein's is for what passes only at corners.
    slack = np.where(usable, _least(M.coefficients[0]) - sizes.sum(axis=0) - _SLACK, -1.0)
    degrees = np.zeros((count, dimension), dtype=int)
    rows = np.flatnonzero(usable & (slack <= 0))
    at_corners = _least(_select(M, rows)(corners(dimension, 8))).min(axis=0) - _SLACK
    rows, at_corners = rows[at_corners > 0], at_corners[at_corners > 0]
    if len(rows):
        degrees[rows] = head = _head_degrees(M.exponents, (sizes[:, rows] / at_corners).mean(1), n)
        for part in chunks(len(rows), np.prod(head + 1) * n**2):
            slack[rows[part]] = _lower_bound(_select(M, rows[part]), head) - _SLACK
    return Outcome(slack, degrees, np.nan_to_num(sizes.T @ M.exponents) * usable[:, None])


def inertia(P: Array) -> Array:
    """1 for a matrix that is clearly definite, −1 for one that is clearly not, and otherwise 0."""
    good = finite(P)
    least = _least(unit_diagonal(np.where(good[:, None, None], P, 0.0))[0])
    return np.asarray(np.sign(least) * (np.abs(least) > 1e-14 * P.shape[-1] ** 2))


def _select(M: Polynomial, boxes: Array) -> Polynomial:
    return M.map(lambda c: c[:, boxes])


def _least(stack: Array) -> Array:
    return np.asarray(np.linalg.eigvalsh(stack)[..., 0])


def _head_degrees(exponents: Array, sizes: Array, n: int) -> Array:
    """The lowest Bernstein degrees that leave out little of the sizes, which are relative to the
    slack at some corners; or lower ones, if those would be too much work."""
    degrees = exponents.max(axis=0)
    most = max(2**17 // n**2, 64)
    lost = 0.0
    while degrees.any():
        top = exponents == degrees
        losses = np.where(degrees > 0, sizes @ top, np.inf)
        axis = np.argmin(losses / np.log1p(1 / np.maximum(degrees, 1)))
        lost += losses[axis]
        if lost > _LEFT_OUT and np.prod(degrees + 1.0) <= most:
            break
        exponents, sizes = exponents[~top[:, axis]], sizes[~top[:, axis]]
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
