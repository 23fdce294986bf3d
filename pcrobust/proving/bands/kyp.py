"""The matrices that the verifier needs of a proof by multipliers, and a file does not hold.

Each follows from the multipliers by an equation: Lyapunov's for the nominal loop, and for each band
the Riccati equation of its KYP lemma.
"""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pcrobust._checks import Array
from pcrobust.formulas.enclosure import ENCLOSER
from pcrobust.systems.timebase import TimeBase
from pcrobust.verifier import cases
from pcrobust.verifier.enclosure import Enclosure
from pcrobust.verifier.proofs import AnyProof, BandPiece, BandProof, CaseProof
from pcrobust.verifier.system import System

Point = tuple[complex, complex]
"""(α, β) for the point λ = α/β, which may be infinite."""


def completed(system: System, bound: float, proof: AnyProof) -> AnyProof:
    """The proof with those matrices. Where an equation fails, the verifier will refuse it."""

    def filled(piece: BandPiece) -> BandPiece:
        known = ENCLOSER.enclose(
            system.A, system.box, piece.centre, piece.radius, piece.order, True
        )
        return with_matrices(known, TimeBase.of(system.dt), bound, piece) if known else piece

    with contextlib.suppress(ArithmeticError, LookupError, TypeError, ValueError):
        if isinstance(proof, BandProof):
            return BandProof(tuple(map(filled, proof.pieces)))
        if isinstance(proof, CaseProof):
            below, above = cases.sides(system, proof.switch, ENCLOSER)
            sides = completed(below, bound, proof.sides[0]), completed(above, bound, proof.sides[1])
            return CaseProof(proof.switch, sides)
    return proof


@np.errstate(all="ignore")
def with_matrices(
    enclosure: Enclosure, time: TimeBase, bound: float, piece: BandPiece
) -> BandPiece:
    """The piece with its P, and each band with its Z."""
    A, exponents, terms = convex_terms(enclosure)
    carried = dict(zip(map(tuple, piece.exponents), piece.shares, strict=True))
    r = enclosure.radius.copy()
    for exponent, term in zip(exponents, terms, strict=True):
        r += np.abs(term - (piece.L * carried.get(tuple(exponent), 0)) @ piece.N)
    bands = []
    for start, band in zip([0.0, *(band.end for band in piece.bands)], piece.bands, strict=False):
        W = (band.V * (r @ piece.sizes)) @ r / piece.sizes + band.slack
        ends = [boundary_point(time, bound, frequency) for frequency in (start, band.end)]
        equation = Riccati.of(A, piece.L, piece.N, band.Y, band.V, W, *ends)
        bands.append(replace(band, Z=equation.solution()))
    return replace(piece, bands=tuple(bands), P=lyapunov_matrix(time, bound, A, piece.sizes))


def convex_terms(enclosure: Enclosure) -> tuple[Array, Array, Array]:
    """A polynomial enclosure as A₀ + Σ θₖAₖ with |θₖ| ≤ 1: A₀, the exponents and the Aₖ."""
    [divisor] = enclosure.denominator.coefficients
    exponents = enclosure.numerator.exponents[1:]
    whole = enclosure.numerator.coefficients.astype(float) / float(divisor)
    is_square = (exponents % 2).sum(axis=1) == 0
    terms = whole[1:] / (1 + is_square[:, None, None])
    return whole[0] + terms[is_square].sum(axis=0), exponents, terms


def boundary_point(time: TimeBase, bound: float, frequency: float) -> Point:
    """The point of the boundary that the half-plane map gives to s = j · frequency."""
    a, b, c, d = time.half_plane_map(bound)
    top, bottom = (1j, 0) if frequency == math.inf else (1j * frequency, 1)
    return a * top + b * bottom, c * top + d * bottom


def lyapunov_matrix(time: TimeBase, bound: float, A: Array, sizes: Array) -> Array:
    """The P whose decrease is a multiple of diag(sizes)⁻², for one A within the bound."""
    scaled = A * sizes / sizes[:, None]
    shifted = time.shifted(scaled, scaled, bound)[0]
    P = time.lyapunov(shifted[None], np.eye(len(A)))[0][0]
    return np.asarray((P + P.T) / 2 / np.outer(sizes, sizes))


class Riccati(NamedTuple):
    """ZF + F*Z* = Q + ZRZ*, for a Z with Z + Z* ≻ 0: a band's inequality, at its worst input.

    There is such a Z just if H = [F R; Q F*] has no eigenvalue on the negative real axis. An
    eigenvalue −t there is a frequency at which the multipliers are on the point of failing: the
    one at the band's first point plus t times its last.
    """

    T: Array
    U: Array
    """The Schur form H = UTU*, with the states scaled by `units`."""
    Q: Array
    units: Array

    @staticmethod
    def of(
        A: Array, L: Array, N: Array, Y: Array, V: Array, W: Array, first: Point, last: Point
    ) -> "Riccati":
        """That of the verifier's inequality. LinAlgError if that fails at the last point."""
        units = (W + (N * ((Y + Y.conj().T).real @ N)).sum(axis=0)) ** -0.5
        A, L, N = A * units / units[:, None], L / units[:, None], N * units
        (n, p), identity = L.shape, np.eye(len(A))
        B = np.hstack([L, np.diag(V**-0.5 / units)])
        # Every signal, as a function of v and the inputs (w, e).
        inputs = np.eye(p + n, 2 * n + p, k=n)
        x = np.linalg.solve(last[0] * identity - last[1] * A, np.hstack([identity, last[1] * B]))
        u = first[0] * x - first[1] * (A @ x + B @ inputs)
        z, w, e = N @ x, inputs[:p], inputs[p:]
        supply = (z + w).conj().T @ Y @ (z - w)
        supply += supply.conj().T + (x.conj().T * W * units**2) @ x - e.T @ e
        factor = np.linalg.cholesky(-supply[n:, n:])
        both = np.hstack([supply[n:, :n], u[:, n:].conj().T])
        cross, drive = np.hsplit(scipy.linalg.solve_triangular(factor, both, lower=True), 2)
        F = u[:, :n] + drive.conj().T @ cross
        Q, R = supply[:n, :n] + cross.conj().T @ cross, drive.conj().T @ drive
        even = np.sqrt(np.diag(R).real.sum() / np.diag(Q).real.sum())
        H = np.block([[F, R / even], [Q * even, F.conj().T]])
        T, U = scipy.linalg.schur(H, output="complex")
        return Riccati(T, U, Q * even, units * np.sqrt(even))

    def solution(self) -> Array:
        """Z = S₂₁S₁₁⁻¹, where S is the square root of H."""
        n = len(self.units)
        S = self.U @ scipy.linalg.sqrtm(self.T) @ self.U[:n].conj().T
        inverse = np.linalg.inv(S[:n])
        Z = S[n:] @ inverse
        # Z + Z* can be far smaller than Z. Its own formula keeps it definite despite rounding.
        Z = (Z - Z.conj().T + inverse.conj().T @ self.Q @ inverse) / 2
        return np.asarray(Z / np.outer(self.units, self.units))
