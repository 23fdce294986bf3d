"""The check of a proof by multipliers on one box, in ball arithmetic.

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

Every number that decides is a ball that holds its true value. Floating point only suggests Z,
the Lyapunov matrix and Cholesky factors; a bad suggestion cannot pass an invalid proof.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from flint import acb, acb_mat, arb, arb_mat, ctx, fmpq

from pcrobust._checks import Array
from pcrobust.formulas.enclosure import Enclosure, enclose
from pcrobust.proving.bands.proof import Band, BandPiece
from pcrobust.proving.bands.separators import Riccati, boundary_point, lyapunov_matrix
from pcrobust.systems.family import Family
from pcrobust.systems.timebase import TimeBase

_BITS = 80
"""Any precision is sound. This one keeps the balls well below the rounding of the suggestions."""


def holds(family: Family, bound: float, piece: BandPiece) -> bool:
    """Whether every member of the family in the piece's box has its poles within the bound."""
    enclosure = enclose(family.A, family.box, piece.centre, piece.radius, piece.order, divide=True)
    return enclosure is not None and holds_for(enclosure, family.time, bound, piece)


def holds_for(enclosure: Enclosure, time: TimeBase, bound: float, piece: BandPiece) -> bool:
    """Whether every matrix in the enclosure has its poles within the bound."""
    ends = [0.0, *(band.end for band in piece.bands)]
    try:
        with ctx.workprec(_BITS), np.errstate(all="ignore"):
            if not (
                ends[-1] == math.inf
                and all(np.diff(ends) > 0)
                and all(piece.sizes > 0)
                and all(sum(map(Fraction, np.abs(shares))) <= 1 for shares in piece.shares.T)
            ):
                return False
            A, r = _convex_set(enclosure, piece)
            return _is_within(A, time, bound, piece.sizes) and all(
                _is_clear(A, r, time, bound, piece, start, band)
                for start, band in zip(ends, piece.bands, strict=False)
            )
    except (ArithmeticError, ValueError, IndexError, TypeError, np.linalg.LinAlgError):
        return False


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


def _is_within(A: arb_mat, time: TimeBase, bound: float, sizes: Array) -> bool:
    """Whether Re s < 0 at each pole, where u = (b − dA)x is −s times v = (a − cA)x."""
    a, b, c, d = time.half_plane_map(bound)
    identity = _balls(np.eye(len(sizes)))
    P = _balls(lyapunov_matrix(time, bound, _floats(A).real, sizes))
    P += P.transpose()
    u, v = identity * b - A * d, identity * a - A * c
    return _is_positive(P) and _is_positive(v.transpose() * P * u)


def _is_clear(
    A: arb_mat, r: arb_mat, time: TimeBase, bound: float, piece: BandPiece, start: float, band: Band
) -> bool:
    """Whether no matrix of the set has a pole in the band."""
    (n, p), sizes = piece.L.shape, piece.sizes
    is_apart = (piece.shares[:, None] != piece.shares[..., None]).any(axis=0)
    if band.Y[is_apart].any() or not all(band.V >= 0):
        return False
    rows = _balls(np.diag(band.V)) * r * _balls(sizes[:, None])
    W = [total / c for total, c in zip((r.transpose() * rows).entries(), sizes, strict=True)]
    ends = [boundary_point(time, bound, frequency) for frequency in (start, band.end)]
    strict = np.array(W, dtype=float) + band.slack
    Z = Riccati.of(_floats(A).real, piece.L, piece.N, band.Y, band.V, strict, *ends).solution()
    Z, Y = acb_mat(Z.tolist()), acb_mat(p, p, band.Y.ravel().tolist())

    # Each signal, as the matrix that gives it from (x, w, e).
    x, w = _balls(np.eye(n, 2 * n + p)), _balls(np.eye(p, 2 * n + p, k=n))
    z = _balls(piece.N) * x
    Ax = A * x + _balls(np.hstack([np.zeros((n, n)), piece.L, np.eye(n)]))
    a, b, c, d = time.half_plane_map(bound)
    real, imaginary = acb_mat(x * b - Ax * d), acb_mat(x * a - Ax * c) * acb(0, 1)
    u = real + imaginary * start
    v = imaginary if band.end == math.inf else real + imaginary * band.end
    half = _adjoint(v) * (Z * u) - _adjoint(z + w) * (Y * (z - w))
    for i in range(n):
        half[i, i] -= W[i] / 2
        half[n + p + i, n + p + i] += arb(band.V[i]) / 2
    return _is_positive(Z) and (not p or _is_positive(Y)) and _is_positive(half)


def _is_positive(M: Any) -> bool:
    """Whether He M is CC* plus a matrix that is diagonally dominant under positive weights."""
    H = acb_mat(M) + _adjoint(M)
    rounded = _floats(H)
    weights = np.diag(rounded).real ** -0.5
    if not all(weights > 0):
        return False
    rounded *= np.outer(weights, weights)
    spare = np.linalg.eigvalsh(rounded)[0] / 2 * np.eye(len(rounded))
    C = acb_mat((np.linalg.cholesky(rounded - spare) / weights[:, None]).tolist())
    rest = H - C * _adjoint(C)
    sums = _absolute(rest) * _balls(weights[:, None])
    return all(2 * rest[i, i].real * weight > sums[i, 0] for i, weight in enumerate(weights))


def _balls(matrix: Array) -> arb_mat:
    """Balls around floats or Fractions."""
    entries = matrix.ravel().tolist()
    if matrix.dtype == object:
        entries = [fmpq(*Fraction(x).as_integer_ratio()) if x else 0 for x in entries]
    return arb_mat(*matrix.shape, entries)


def _floats(M: Any) -> Array:
    return np.array([complex(x) for x in M.entries()]).reshape(M.nrows(), M.ncols())


def _absolute(M: Any) -> arb_mat:
    return arb_mat(M.nrows(), M.ncols(), [abs(x) for x in M.entries()])


def _adjoint(M: Any) -> acb_mat:
    return acb_mat(M).conjugate().transpose()
