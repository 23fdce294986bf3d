"""The matrices that a recheck needs and a proof does not hold, suggested in floating point.

Each follows from the multipliers by an equation, so a file need not carry it. Nothing here is
trusted: a bad suggestion can fail a valid proof, but cannot pass an invalid one.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pcrobust._checks import Array
from pcrobust.systems.timebase import TimeBase

Point = tuple[complex, complex]
"""(α, β) for the point λ = α/β, which may be infinite."""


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
        """The equation of the inequality in `exact`. LinAlgError if it fails at the last point."""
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
