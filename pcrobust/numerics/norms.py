"""Frequency responses and H∞ norms for a whole stack of systems G(s) = D + C(sI − A)⁻¹B at once.

The norms are those of continuous time. `substituted` brings any other time base there.
"""

import numpy as np
import scipy.linalg.lapack

from pcrobust._checks import Array
from pcrobust.numerics.stacks import chunks, eigenvalues, finite, inverse, repeated, solve

_TOLERANCE = 1e-9
"""How far below the norm a peak may be, relatively. Less would make the Hamiltonian singular."""
_MOST_LEVELS = 30
_NEAR_THE_AXIS = 1e-4
"""An eigenvalue that is wrongly taken for imaginary costs a response. One that is missed can cost
the peak."""
_SWEEP = np.linspace(0.0, 1.0, 24)
_ZOOM = np.linspace(-1.0, 1.0, 9)


@np.errstate(all="ignore")
def response(A: Array, B: Array, C: Array, D: Array, s: Array) -> Array:
    """G at the points s, shaped (points,) or (members, points). Gives (members, points, p, m).

    An infinite s gives D, and a pole NaN.
    """
    A, B, C, D = _without_units(A, B, C, D)
    s = np.broadcast_to(s, (len(A), np.shape(s)[-1]))
    members = np.repeat(np.arange(len(A)), s.shape[1])
    return _response(A, B, C, D, members, s.ravel()).reshape(*s.shape, *D.shape[1:])


def largest_singular_value(G: Array) -> Array:
    """The 2-norm on the last two axes. It is infinite for a matrix that is not finite."""
    good = finite(G)
    G = np.where(good[..., None, None], G, 0)
    if min(G.shape[-2:]) <= 1:
        return np.where(good, np.hypot.reduce(np.abs(G), axis=(-2, -1)), np.inf)
    return np.where(good, np.linalg.svd(G, compute_uv=False)[..., 0], np.inf)


@np.errstate(all="ignore")
def substituted(
    A: Array, B: Array, C: Array, D: Array, a: float, b: float, c: float, d: float
) -> tuple[Array, Array, Array, Array]:
    """The matrices of s ↦ G((as + b)/(cs + d))."""
    if a == d and b == c == 0:
        return A, B, C, D
    A, B, C, D = _without_units(A, B, C, D)
    identity = np.eye(A.shape[-1])
    E = inverse(a * identity - c * A)
    return E @ (d * A - b * identity), E @ B, (a * d - b * c) * C @ E, D + c * C @ E @ B


@np.errstate(all="ignore")
def peak_gain(A: Array, B: Array, C: Array, D: Array, rough: bool = False) -> tuple[Array, Array]:
    """Each member's H∞ norm, and a frequency that attains it, which may be infinite.

    A member with an unstable mode, hidden or not, has an infinite norm and NaN for its frequency.

    The start is the best frequency that the modes suggest. Then, after Bruinsma and Steinbuch
    (1990, Systems & Control Letters 14), the Hamiltonian tells where the gain crosses that level,
    and the best frequency between those gives the next level. A `rough` peak is the start alone: as
    a rule near the norm, and never above it.
    """
    A, B, C, D = _without_units(A, B, C, D)
    gains, frequencies = np.full(len(A), np.inf), np.full(len(A), np.nan)
    good = np.flatnonzero(finite(A) & finite(B) & finite(C) & finite(D))
    for part in chunks(len(good), 8 * (A.shape[-1] + sum(D.shape[1:])) ** 2):
        members = good[part]
        poles, modes = np.linalg.eig(A[members])
        is_stable = poles.real.max(axis=1) < 0
        if is_stable.any():
            members, poles, modes = members[is_stable], poles[is_stable], modes[is_stable]
            system = A[members], B[members], C[members], D[members]
            peaks = _highest(*system, _suggested(poles, modes, *system[1:]))
            gains[members], frequencies[members] = peaks if rough else _raised(*system, *peaks)
    return gains, frequencies


def _without_units(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array, Array]:
    """Equally long stacks, with the states scaled by powers of two.

    Balancing only shrinks large entries. A scaling that also lifted the round-off between two
    parts of a system would mix them in each solve, and B and C would magnify the error.
    """
    scales = scipy.linalg.lapack.dgebal(np.abs(A[finite(A)]).max(axis=0, initial=0), scale=1)[3]
    stacks = A * scales / scales[:, None], B / scales[:, None], C * scales, D
    [count] = np.broadcast_shapes(*(M.shape[:1] for M in stacks))
    A, B, C, D = (repeated(M, count) for M in stacks)
    return A, B, C, D


def _response(A: Array, B: Array, C: Array, D: Array, members: Array, s: Array) -> Array:
    """G of members[i] at s[i]."""
    G, n = D[members].astype(complex), A.shape[-1]
    pairs = np.flatnonzero(np.isfinite(s))
    for part in chunks(len(pairs), n * (n + sum(D.shape[1:]))):
        i, k = pairs[part], members[pairs[part]]
        G[i] += C[k] @ solve(s[i, None, None] * np.eye(n) - A[k], B[k])
    return G


def _highest(A: Array, B: Array, C: Array, D: Array, frequencies: Array) -> tuple[Array, Array]:
    """Each member's highest gain on its row of frequencies, and where. NaN leaves a place empty."""
    gains, is_used = np.zeros(frequencies.shape), ~np.isnan(frequencies)
    G = _response(A, B, C, D, np.nonzero(is_used)[0], 1j * frequencies[is_used])
    gains[is_used] = largest_singular_value(G)
    best = np.arange(len(A)), gains.argmax(axis=1)
    return gains[best], frequencies[best]


def _suggested(poles: Array, modes: Array, B: Array, C: Array, D: Array) -> Array:
    """Zero, infinity, and the peak of the modal form, which is cheap but may be wrong."""
    left, right = (C @ modes)[:, None], solve(modes, B)[:, None]

    def best(frequencies: Array) -> Array:
        gains = np.empty(frequencies.shape)
        for part in chunks(frequencies.shape[1], left.size + D.size):
            terms = 1 / (1j * frequencies[:, part, None] - poles[:, None])
            gains[:, part] = largest_singular_value(D[:, None] + left * terms[:, :, None] @ right)
        return np.take_along_axis(frequencies, gains.argmax(axis=1)[:, None], axis=1)

    sizes = np.abs(poles)
    low, high = sizes.min(axis=1, keepdims=True) / 3, sizes.max(axis=1, keepdims=True) * 3
    peak = best(np.hstack([np.abs(poles.imag), low * (high / low) ** _SWEEP]))
    # The response changes little within the distance to the nearest pole.
    width = np.abs(1j * peak - poles).min(axis=1, keepdims=True)
    for _ in range(3):
        peak, width = best(np.abs(peak + width * _ZOOM)), width / 4
    return np.hstack([0 * peak, peak, np.full(peak.shape, np.inf), np.sqrt(low * high / np.e)])


def _raised(
    A: Array, B: Array, C: Array, D: Array, gains: Array, frequencies: Array
) -> tuple[Array, Array]:
    """The peaks, from gains that are attained at these frequencies and are at least ‖D‖."""
    i = np.flatnonzero((gains > 0) & (gains < np.inf))
    for _ in range(_MOST_LEVELS):
        if not len(i):
            break
        system, levels = (A[i], B[i], C[i], D[i]), gains[i] * (1 + _TOLERANCE)
        ends = _crossings(*system, levels)
        low, high = ends[:, :-1], ends[:, 1:]
        found, where = _highest(*system, np.hstack([(low + high) / 2, np.sqrt(low * high)[:, 1:]]))
        frequencies[i] = np.where(found > gains[i], where, frequencies[i])
        gains[i] = np.maximum(found, gains[i])
        i = i[(found > levels) & (found < np.inf)]
    return gains, frequencies


def _crossings(A: Array, B: Array, C: Array, D: Array, levels: Array) -> Array:
    """Rising rows from zero, padded with NaN, with all frequencies where G has a singular value of
    that level."""
    root = np.sqrt(levels)[:, None, None]
    B, C, D = B / root, C / root, D / root**2
    solved = solve(np.eye(D.shape[-1]) - D.mT @ D, np.concatenate([D.mT @ C, B.mT], axis=-1))
    from_state, from_costate = np.split(solved, 2, axis=-1)
    F = A + B @ from_state
    roots = eigenvalues(np.block([[F, B @ from_costate], [-C.mT @ (C + D @ from_state), -F.mT]]))
    sizes = np.abs(roots)
    rounding = _NEAR_THE_AXIS**3 * sizes.max(axis=1, keepdims=True)
    is_near = (np.abs(roots.real) <= _NEAR_THE_AXIS * sizes + rounding) & (roots.imag >= 0)
    return np.sort(np.hstack([0 * levels[:, None], np.where(is_near, sizes, np.nan)]), axis=1)
