"""The exponential and the inverse of a series.

Every bound is taken entry by entry, so none depends on the states' units.
"""

import math

import numpy as np

from pcrobust.verifier.numbers import Floats
from pcrobust.verifier.series import ROUNDING, TINY, Series, above, weighted_sum

_MOST_SQUARINGS = 60
_MOST_POWERS = 20
_SCALED_RADIUS = 1.0
"""The spectral radius of |M| after scaling. Less trades powers for squarings."""
_TAIL_FRACTION = 0.05
"""Powers are added until the next is this fraction of the radius, so more would tighten little."""
_NEWTON_STEPS = 3


def geometric_sum(S: Floats) -> Floats | None:
    """A bound on I + S + S² + … for S ≥ 0. None unless it plainly converges."""
    total, power = np.eye(len(S)), above(S)
    for _ in range(max(10, len(S).bit_length())):
        total, power = above(total + total @ power), above(power @ power)
    # What is left is total · (P + P² + …) for the last power P, and it reaches no new entry.
    norm = power.sum(axis=1).max()
    if not (norm <= 0.25 and np.isfinite(total).all()):
        return None
    return above(total + 2 * norm * total.sum(axis=1, keepdims=True) * (total > 0))


def exponential(M: Series) -> Series | None:
    """exp(M), by scaling and squaring (Moler and Van Loan, SIAM Review, 1978): the Taylor series
    of M / 2ˢ, and s squarings."""
    spread = np.abs(np.linalg.eigvals(M.size)).max()
    squarings = max(0, math.ceil(math.log2(max(spread, TINY) / _SCALED_RADIUS)))
    if squarings > _MOST_SQUARINGS:
        return None
    Y = weighted_sum([2.0**-squarings], [M])
    term, total, size = Y, Y + Y.constant(np.eye(len(M.radius))), Y.size
    for k in range(2, _MOST_POWERS + 1):
        term = term @ Y * Y.constant(1 / k, ROUNDING / k)
        total = total + term
        step = above(size / (k + 1))
        following = above(term.size @ step)
        if (following <= _TAIL_FRACTION * total.radius).all():
            break
    if (tail := geometric_sum(step)) is None:
        return None
    total = total.widened(following @ tail)
    for _ in range(squarings):
        total = total @ total
    return total


def inverse(M: Series) -> Series | None:
    """M⁻¹ = X + RX + (I − R)⁻¹R²X, for any X with R = I − XM small. Newton's method finds one."""
    n = len(M.radius)
    try:
        guess = np.linalg.inv(M.coefficients[0])
    except np.linalg.LinAlgError:
        return None
    # An inverse is a polynomial in the matrix, so any other entry is round-off.
    reached = np.linalg.matrix_power((M.size > 0) | np.eye(n, dtype=bool), n)
    X, identity = M.constant(guess * reached), M.constant(np.eye(n))
    for _ in range(_NEWTON_STEPS):
        X = (X + (identity - X @ M) @ X).without_radius()
    R = identity - X @ M
    if (tail := geometric_sum(R.size)) is None:
        return None
    correction = R @ X
    return (X + correction).widened(tail @ above(R.size @ correction.size))
