"""Riccati equations by structure-preserving doubling, for a whole stack at once.

See Chu, Fan, Lin and Wang (2004, International Journal of Control 77), and for continuous time Chu,
Fan and Lin (2005, Linear Algebra and its Applications 396).
"""

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.lyapunov import typical_rate
from pcrobust.numerics.stacks import inverse, solve, symmetric_part

_DOUBLINGS = 48


@np.errstate(all="ignore")
def doubling(A: Array, G: Array, H: Array) -> Array:
    """Solve P = H + AᵀP(I + GP)⁻¹A, the discrete Riccati equation with G = BR⁻¹Bᵀ and H = Q.

    Step k gives the cost of a horizon of 2ᵏ. The caller checks that the limit stabilises.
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
    """Arguments for `doubling` whose solution is that of AᵀP + PA − PGP + H = 0."""
    identity = np.eye(A.shape[-1])
    rate = typical_rate(np.block([[A, -G], [-H, -A.mT]]))
    shifted = A - rate * identity
    resolvent = inverse(shifted)
    W = 2 * rate * inverse(shifted.mT + H @ resolvent @ G)
    return identity + W.mT, symmetric_part(resolvent @ G @ W), symmetric_part(W @ H @ resolvent)
