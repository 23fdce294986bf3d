"""All that differs between discrete and continuous time. Every algorithm is written against this.

A *bound* limits the poles' *growth*: their size in discrete time, their real part in continuous
time. At `edge` the bound means plain stability.
"""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.errors import InputError
from pcrobust.numerics import equations, norms, stacks
from pcrobust.verifier import system


@dataclass(frozen=True)
class TimeBase:
    """A sampling period, or 0 for continuous time.

    Matrices come in stacks; a member without an answer gives NaN.
    """

    dt: float

    @classmethod
    def of(cls, dt: Any) -> "TimeBase":
        """From a user's dt. True is discrete with no stated period, taken as 1."""
        if dt is None or (period := _checks.number(dt, "dt")) < 0:
            raise InputError(f"dt must be the sampling period, or 0 if continuous; found {dt!r}")
        return cls(abs(period))

    @property
    def edge(self) -> float:
        """The growth of a pole on the stability boundary, and the pole of an integrator."""
        return float(system.edge(self.dt))

    @property
    def measure(self) -> str:
        """What the largest growth of a matrix's poles is called."""
        return "spectral radius" if self.dt else "largest real part"

    def growth(self, poles: Array) -> Array:
        return np.abs(poles) if self.dt else np.real(poles)

    def bound(self, decay: float | None) -> float:
        """The bound that a user's `decay=` asks for."""
        bound = self.edge if decay is None else _checks.number(decay, "decay")
        if self.dt and not 0 < bound <= 1:
            raise InputError(f"decay bounds the spectral radius, so lies in (0, 1]; found {decay}")
        # A rate of 2 and a real part of −2 are two ways to say one thing.
        return bound if self.dt else 0 - abs(bound)

    def form(self, bound: Any) -> tuple[Any, int, int]:
        """As `system.form`, also for an array of bounds."""
        return system.form(self.dt, bound)

    def half_plane_map(self, bound: Any) -> tuple[Any, Any, Any, Any]:
        return system.half_plane_map(self.dt, bound)

    def shifted(self, A: Array, B: Array, bound: Any) -> tuple[Array, Array]:
        """A plant that a gain stabilises just if it keeps the poles of (A, B) within the bound."""
        return (A / bound, B / bound) if self.dt else (A - bound * np.eye(A.shape[-1]), B)

    def transition(self, A: Array, period: float) -> Array:
        """The matrix that advances the state by one step of `period`."""
        return A if self.dt else scipy.linalg.expm(period * A)

    def boundary(self, reach: float) -> Array:
        """Points on the stability boundary, as far as `reach` from the origin."""
        if self.dt:
            return np.exp(1j * np.linspace(-np.pi, np.pi, 4001))
        return 1j * np.array([-reach, reach])

    def as_rates(self, poles: Array) -> Array:
        """The poles in continuous time that move as these do."""
        if self.dt:
            return np.log(np.where(poles == 0, np.finfo(float).tiny, poles) + 0j) / self.dt
        return poles

    def rates(self, A: Array) -> Array:
        """Each member's poles, as rates. Those of a fast sampled loop crowd near 1, and floating
        point tells them apart only in A − I."""
        poles = stacks.eigenvalues(A - self.edge * np.eye(A.shape[-1]))
        return self.as_rates(poles + self.edge)

    def worst_growth(self, A: Array) -> Array:
        """The spectral radius or abscissa of each member."""
        return np.asarray(self.growth(stacks.eigenvalues(A)).max(axis=-1))

    def decrease(self, A: Array, P: Array) -> Array:
        """By how much xᵀPx falls in a step, or in a unit of time."""
        a, b, c = self.form(self.edge)
        PA = P @ A
        return np.asarray(a * P + b * (PA + PA.mT) + c * A.mT @ PA)

    def lyapunov(self, A: Array, Q: Array, X: Array | None = None) -> tuple[Array, Array]:
        """The cost matrix P of weight Q, and the state's summed covariance Y from X."""
        return equations.stein(A, Q, X) if self.dt else equations.stein(*equations.cayley(A, Q, X))

    def indefinite_lyapunov(self, A: Array, Q: Array) -> Array:
        """The P whose decrease is Q, also where A is unstable."""
        if not self.dt:
            A, Q, _ = equations.cayley(A, Q, None)
        return equations.indefinite_stein(A, Q)

    @np.errstate(all="ignore")
    def response(self, A: Array, B: Array, C: Array, D: Array, frequencies: Array) -> Array:
        """The transfer functions, shaped (members, frequencies, outputs, inputs).

        The frequencies are in rad/s: one row for all the members, or a row for each.
        """
        points = np.exp(1j * self.dt * frequencies) if self.dt else 1j * frequencies
        return norms.response(A, B, C, D, points)

    @np.errstate(all="ignore")
    def peak_gain(
        self, A: Array, B: Array, C: Array, D: Array, *, rough: bool = False
    ) -> tuple[Array, Array]:
        """Each member's H∞ norm and its frequency in rad/s; infinity and NaN if it is unstable.

        A `rough` peak is cheaper. It is attained too, but may be below the norm.
        """
        a, b, c, d = self.half_plane_map(self.edge)
        gains, peaks = norms.peak_gain(*norms.substituted(A, B, C, D, a, b, c, d), rough)
        s = 1j * np.minimum(peaks, 1 / stacks.EPS**4)
        return gains, np.abs(self.as_rates((a * s + b) / (c * s + d)).imag) if c else peaks

    def gain_terms(self, A: Any, B: Any, P: Any, R: Array, N: Array) -> tuple[Any, Any]:
        """S and T such that u = −S⁻¹Tx is the best input under the cost-to-go P."""
        _, b, c = self.form(self.edge)
        BP = B.mT @ P
        return R - c * BP @ B, N.mT - b * BP - c * BP @ A

    @np.errstate(all="ignore")
    def riccati(self, A: Array, B: Array, Q: Array, R: Array, N: Array) -> tuple[Array, Array]:
        """The stabilising Riccati solution P and its gain K, with u = Kx. Stacks broadcast.

        Doubling gives a start. Newton's steps check it, since each needs a stable loop and must
        end up changing nothing. SciPy's solver starts again the members that fail.
        """
        free = stacks.solve(R, N.mT)
        closed, G, H = A - B @ free, B @ stacks.solve(R, B.mT), stacks.symmetric_part(Q - N @ free)
        pencil = np.broadcast_arrays(closed, G, H)
        start = equations.riccati(*(pencil if self.dt else equations.cayley_pencil(*pencil)))
        P = self._newton(A, B, Q, R, N, start)
        by_scipy = scipy.linalg.solve_discrete_are if self.dt else scipy.linalg.solve_continuous_are
        for i in np.flatnonzero(~stacks.finite(P)):
            a, b, q, r, n = (stacks.repeated(M, len(P))[i] for M in (A, B, Q, R, N))
            with contextlib.suppress(np.linalg.LinAlgError, ValueError):
                P[i] = self._newton(a, b, q, r, n, by_scipy(a, b, q, r, s=n)[None])[0]
        return P, -stacks.solve(*self.gain_terms(A, B, P, R, N))

    def _newton(self, A: Array, B: Array, Q: Array, R: Array, N: Array, P: Array) -> Array:
        for _ in range(8):
            K = -stacks.solve(*self.gain_terms(A, B, P, R, N))
            previous, P = P, self.lyapunov(A + B @ K, Q + K.mT @ R @ K + N @ K + K.mT @ N.mT)[0]
            change = np.abs(P - previous).max(axis=(1, 2)) / np.abs(P).max(axis=(1, 2))
            if not (change > 1e-8).any():
                break
        return np.where((change > 1e-4)[:, None, None], np.nan, P)
