"""A proof by multipliers on one piece, checked in ball arithmetic.

It is the upper bound on μ with D-G scalings (Fan, Tits and Doyle, IEEE Trans. Autom. Control,
1991), on whole bands of frequency by the generalised KYP lemma (Iwasaki and Hara, ibid., 2005).

**The set.** Each monomial of the enclosure is some θ in [−1, 1], or (1 + θ)/2 if it is a square.
So every member lies in the convex set of matrices A = A₀ + LΔN + E. Here Δ is diagonal, with
Δᵢᵢ = Σₖ θₖ shares[k, i] in [−1, 1], and |E| ≤ r entry by entry, where r is the enclosure's radius
plus all that LΔN misses. A₀ is within the bound on the poles, by a Lyapunov matrix. Poles
move continuously, so the whole set is within it if no A has a pole on the boundary. A is real,
so the upper half of the boundary is enough: s = jω for ω from 0 to ∞, under the half-plane map.

**A band.** The map is λ = (as + b)/(cs + d), so x is an eigenvector at ω just if F(ω)x = 0, where
F(ω) = (b − dA) + jω(a − cA) and F(∞) = j(a − cA). Let u and v be Fx at the band's two ends. At a
pole in the band, a sum of u and v with weights ≥ 0, not both 0, vanishes. Let z = Nx, w = Δz and
e = Ex. With He M = M + M*,

    He v*Zu ≤ 0               if He Z ≻ 0,
    He (z + w)*Y(z − w) ≥ 0   if He Y ≻ 0 and Y couples only channels with equal shares,
    x*Wx − e*Ve ≥ 0           if V ≥ 0, c > 0 and Wⱼ = Σᵢ Vᵢ (rc)ᵢ rᵢⱼ / cⱼ, both diagonal.

The second is a sum of terms (1 − Δᵢᵢ²) z*(He Y)z, and the third is Cauchy's inequality on each row.
So there is no such pole if the first form less the other two is positive definite in (x, w, e),
where Ax = A₀x + Lw + e. That is one matrix inequality for the whole band.

Every number that decides is a ball that holds its true value. Floating point only suggests
Cholesky factors.
"""

import math
from fractions import Fraction

import numpy as np
from flint import acb, acb_mat, arb, arb_mat, ctx
from numpy.typing import NDArray

from pcrobust.verifier.enclosure import Encloser, Enclosure
from pcrobust.verifier.numbers import Numbers, rational
from pcrobust.verifier.proofs import Band, BandPiece
from pcrobust.verifier.system import System, half_plane_map

_BITS = 80
"""Any precision is sound. This one keeps the balls well below the rounding of the suggestions."""


def holds(system: System, bound: float, piece: BandPiece, encloser: Encloser) -> bool:
    """Whether every member in the piece has its poles within the bound."""
    known = encloser.enclose(system.A, system.box, piece.centre, piece.radius, piece.order, True)
    return known is not None and holds_for(known, system.dt, bound, piece)


def holds_for(enclosure: Enclosure, dt: float, bound: float, piece: BandPiece) -> bool:
    """Whether every matrix in the enclosure has its poles within the bound."""
    ends = [0.0, *(band.end for band in piece.bands)]
    if not (
        ends[-1] == math.inf
        and all(np.diff(ends) > 0)
        and all(piece.sizes > 0)
        and all(sum(map(Fraction, np.abs(shares))) <= 1 for shares in piece.shares.T)
        and piece.P is not None
    ):
        return False
    with ctx.workprec(_BITS):
        A, r = _convex_set(enclosure, piece)
        to_plane = half_plane_map(dt, bound)
        return _is_within(A, to_plane, _balls(piece.P)) and all(
            _is_clear(A, r, to_plane, piece, start, band)
            for start, band in zip(ends, piece.bands, strict=False)
        )


def _convex_set(enclosure: Enclosure, piece: BandPiece) -> tuple[arb_mat, arb_mat]:
    """A₀ and r."""
    if enclosure.denominator.exponents.any():
        raise ValueError("the enclosure is not a polynomial")
    [divisor] = _balls(enclosure.denominator.coefficients.reshape(1, 1)).entries()
    A, r = arb_mat(*enclosure.radius.shape), _balls(enclosure.radius)
    polynomial = enclosure.numerator
    carried = dict(zip(map(tuple, piece.exponents), piece.shares, strict=True))
    for exponent, coefficient in zip(polynomial.exponents, polynomial.coefficients, strict=True):
        term = _balls(coefficient) / divisor
        if not exponent.any():
            A += term
            continue
        if not (exponent % 2).any():
            term /= 2
            A += term
        if (shares := carried.pop(tuple(exponent), None)) is not None:
            used = shares != 0
            term -= _balls(piece.L[:, used]) * _balls(np.diag(shares[used])) * _balls(piece.N[used])
        r += _absolute(term)
    return A, r


def _is_within(A: arb_mat, to_plane: tuple[float, ...], P: arb_mat) -> bool:
    """Whether Re s < 0 at each pole, where u = (b − dA)x is −s times v = (a − cA)x."""
    a, b, c, d = to_plane
    identity = _balls(np.eye(A.nrows()))
    P += P.transpose()
    u, v = identity * b - A * d, identity * a - A * c
    return _is_positive(P) and _is_positive(v.transpose() * P * u)


def _is_clear(
    A: arb_mat, r: arb_mat, to_plane: tuple[float, ...], piece: BandPiece, start: float, band: Band
) -> bool:
    """Whether no matrix of the set has a pole in the band."""
    (n, p), sizes = piece.L.shape, piece.sizes
    is_apart = (piece.shares[:, None] != piece.shares[..., None]).any(axis=0)
    if band.Z is None or band.Y[is_apart].any() or not all(band.V >= 0):
        return False
    rows = _balls(np.diag(band.V)) * r * _balls(sizes[:, None])
    W = [total / c for total, c in zip((r.transpose() * rows).entries(), sizes, strict=True)]
    Z, Y = acb_mat(band.Z.tolist()), acb_mat(p, p, band.Y.ravel().tolist())

    # Each signal, as the matrix that gives it from (x, w, e).
    x, w = _balls(np.eye(n, 2 * n + p)), _balls(np.eye(p, 2 * n + p, k=n))
    z = _balls(piece.N) * x
    Ax = A * x + _balls(np.hstack([np.zeros((n, n)), piece.L, np.eye(n)]))
    a, b, c, d = to_plane
    real, imaginary = acb_mat(x * b - Ax * d), acb_mat(x * a - Ax * c) * acb(0, 1)
    u = real + imaginary * start
    v = imaginary if band.end == math.inf else real + imaginary * band.end
    half = _adjoint(v) * (Z * u) - _adjoint(z + w) * (Y * (z - w))
    for i in range(n):
        half[i, i] -= W[i] / 2
        half[n + p + i, n + p + i] += arb(band.V[i]) / 2
    return _is_positive(Z) and (not p or _is_positive(Y)) and _is_positive(half)


def _is_positive(M: arb_mat | acb_mat) -> bool:
    """Whether He M is CC* plus a matrix that is diagonally dominant under positive weights."""
    H = acb_mat(M) + _adjoint(M)
    rounded = _floats(H)
    weights = np.diag(rounded).real ** -0.5
    if not all(weights > 0):
        return False
    rounded *= np.outer(weights, weights)
    if not (least := np.linalg.eigvalsh(rounded)[0]) > 0:
        return False
    spare = least / 2 * np.eye(len(rounded))
    C = acb_mat((np.linalg.cholesky(rounded - spare) / weights[:, None]).tolist())
    rest = H - C * _adjoint(C)
    sums = _absolute(rest) * _balls(weights[:, None])
    return all(2 * rest[i, i].real * weight > sums[i, 0] for i, weight in enumerate(weights))


def _balls(matrix: Numbers) -> arb_mat:
    """Balls around floats or Fractions."""
    entries = matrix.ravel().tolist()
    if matrix.dtype == object:
        entries = [rational(x) if x else 0 for x in entries]
    return arb_mat(*matrix.shape, entries)


def _floats(M: acb_mat) -> NDArray[np.complex128]:
    return np.array([complex(x) for x in M.entries()]).reshape(M.nrows(), M.ncols())


def _absolute(M: arb_mat | acb_mat) -> arb_mat:
    return arb_mat(M.nrows(), M.ncols(), [abs(x) for x in M.entries()])


def _adjoint(M: arb_mat | acb_mat) -> acb_mat:
    return acb_mat(M).conjugate().transpose()
