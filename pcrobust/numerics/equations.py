"""Lyapunov and Riccati equations by doubling, for a whole stack at once."""

import numpy as np
import scipy.linalg

from pcrobust._checks import Array
from pcrobust.numerics.stacks import chunks, eigenvalues, finite, inverse, solve, symmetric_part

# 2⁴⁸ steps of the recursion: a spectral radius within 1e-13 of one counts as unstable.
_DOUBLINGS = 48
_SMALL, _LARGE = 1e-2, 1e4
"""Squared norms of a power of F: one that shows stability, and one that threatens cancellation."""
_CACHE = 2**15
_NEGLIGIBLE = 1e-7
"""A doubling that adds less than this fraction leaves about its square to the next."""


@np.errstate(all="ignore")
def stein(F: Array, Q: Array, X: Array | None = None) -> tuple[Array, Array]:
    """Solve P = FᵀPF + Q and Y = FYFᵀ + X by doubling. NaN where F is not stable.

    The method is Smith's (1968, SIAM Journal on Applied Mathematics 16). The two equations use the
    same powers of F. Without X, Y is empty.
    """
    Q = np.broadcast_to(Q, F.shape)
    X = np.empty((len(F), 0, 0)) if X is None else np.broadcast_to(X, F.shape)
    P, Y, spoilt = _doubling(F, Q, X)
    # Squaring a companion matrix, or any that is far from normal, cancels all its digits away.
    # Squaring its triangular Schur form does not.
    again = np.flatnonzero(spoilt)
    again = again[np.abs(eigenvalues(F[again])).max(axis=1, initial=0) < 1]
    for i in again:
        balanced, (scales, _) = scipy.linalg.matrix_balance(F[i], permute=False, separate=True)
        T, U = scipy.linalg.schur(balanced)
        S, back = scales[:, None] * U, U.T / scales
        covariance = back @ X[i] @ back.T if X.size else X[i]
        [p], [y], _ = _doubling(T[None], (S.T @ Q[i] @ S)[None], covariance[None])
        P[i], Y[i] = back.T @ p @ back, S @ y @ S.T if X.size else y
    return symmetric_part(P), symmetric_part(Y)


def _doubling(F: Array, Q: Array, X: Array) -> tuple[Array, Array, Array]:
    """P, Y, and for which members the powers of F grew large in a way that no units explain."""
    P, Y, spoilt = np.array(Q), np.array(X), np.zeros(len(F), dtype=bool)
    # Pieces that fit the processor's cache are about twice as fast as the whole stack.
    for part in chunks(len(F), F[:1].size, budget=_CACHE):
        power, p, y = F[part], P[part], Y[part]
        for _ in range(_DOUBLINGS):
            transposed = power.mT
            p += (more_p := transposed @ (p @ power))
            y += (more_y := power @ (y @ transposed) if y.size else y)
            size = np.einsum("kij,kij->k", power, power)
            is_small = not ((size > _SMALL) & (size < np.inf)).any()
            if is_small and _is_negligible(more_p, p) and _is_negligible(more_y, y):
                break
            if (size > _LARGE).any():
                spoilt[part] |= np.abs(power * transposed).sum(axis=(1, 2)) > _LARGE
            power = power @ power
        unstable = ~((size <= _SMALL) & finite(p) & finite(y))
        p[unstable] = y[unstable] = np.nan
    return P, Y, spoilt


def _is_negligible(step: Array, total: Array) -> bool:
    """On every diagonal entry, since a small norm may hide a state that has small units."""
    steps, totals = (np.abs(np.einsum("kii->ki", M)) for M in (step, total))
    return not (steps > _NEGLIGIBLE * totals).any()


def _typical_rate(A: Array) -> Array:
    """About the geometric mean of the eigenvalues' sizes, shaped (members, 1, 1)."""
    rate = np.exp(np.linalg.slogdet(A).logabsdet / A.shape[-1])
    # The odd factor keeps the rate off the eigenvalue of a scalar plant.
    return 1.0137 * np.where((rate > 0) & (rate < np.inf), rate, 1.0)[:, None, None]


@np.errstate(all="ignore")
def cayley(A: Array, Q: Array, X: Array | None) -> tuple[Array, Array, Array | None]:
    """Arguments for `stein` whose solutions are those of AᵀP + PA + Q = 0 and AY + YAᵀ + X = 0."""
    identity = np.eye(A.shape[-1])
    rate = _typical_rate(A)
    resolvent = inverse(rate * identity - A)
    G = np.sqrt(2 * rate) * resolvent
    return 2 * rate * resolvent - identity, G.mT @ Q @ G, None if X is None else G @ X @ G.mT


@np.errstate(all="ignore")
def indefinite_stein(F: Array, Q: Array) -> Array:
    """Solve P = FᵀPF + Q where F may be unstable. P then has negative eigenvalues."""
    n = F.shape[-1]
    Q = np.broadcast_to(Q, F.shape)
    P = np.full(F.shape, np.nan)
    if n <= 10:
        for part in chunks(len(F), n**4):
            operator = np.einsum("kai,kbj->kijab", F[part], F[part]).reshape(-1, n * n, n * n)
            flat = solve(np.eye(n * n) - operator, Q[part].reshape(-1, n * n, 1))
            P[part] = flat.reshape(-1, n, n)
    else:
        G = inverse(F + np.eye(n))
        for i in np.flatnonzero(finite(G) & finite(Q)):
            A = np.eye(n) - 2 * G[i]
            P[i] = scipy.linalg.solve_sylvester(A.T, A, -2 * G[i].T @ Q[i] @ G[i])
    return symmetric_part(P)


@np.errstate(all="ignore")
def riccati(A: Array, G: Array, H: Array) -> Array:
    """Solve P = H + AᵀP(I + GP)⁻¹A, the discrete Riccati equation with G = BR⁻¹Bᵀ and H = Q.

    Step k gives the cost of a horizon of 2ᵏ. The caller checks that the limit stabilises. This is
    structure-preserving doubling (Chu, Fan, Lin and Wang, 2004, International Journal of Control
    77; for continuous time Chu, Fan and Lin, 2005, Linear Algebra and its Applications 396).
    """
    n = A.shape[-1]
    for _ in range(_DOUBLINGS):
        solved = solve(np.eye(n) + G @ H, np.concatenate([A, G], axis=-1))
        step = symmetric_part(A.mT @ H @ solved[..., :n])
        G = G + symmetric_part(A @ solved[..., n:] @ A.mT)
        A = A @ solved[..., :n]
        H = H + step
        if not (np.einsum("kii->ki", step) > 1e-10 * np.einsum("kii->ki", H)).any():
            break
    return H


@np.errstate(all="ignore")
def cayley_pencil(A: Array, G: Array, H: Array) -> tuple[Array, Array, Array]:
    """Arguments for `riccati` whose solution is that of AᵀP + PA − PGP + H = 0."""
    identity = np.eye(A.shape[-1])
    rate = _typical_rate(np.block([[A, -G], [-H, -A.mT]]))
    shifted = A - rate * identity
    resolvent = inverse(shifted)
    W = 2 * rate * inverse(shifted.mT + H @ resolvent @ G)
    return identity + W.mT, symmetric_part(resolvent @ G @ W), symmetric_part(W @ H @ resolvent)
