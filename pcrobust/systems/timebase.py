"""All that differs between discrete and continuous time. Every algorithm is written against this.

A *bound* limits the poles' *growth*: their size in discrete time, their real part in continuous
time. At `edge` the bound means plain stability.
"""

import contextlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.linalg

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.errors import InputError
from pcrobust.numerics import lyapunov, norms, riccati, stacks
from pcrobust.verifier import system


@dataclass(frozen=True)
class TimeBase(ABC):
    """Matrices come in stacks; a member without an answer gives NaN."""

    dt: float
    edge: ClassVar[float]
    """The growth of a pole on the stability boundary, and the pole of an integrator."""
    measure: ClassVar[str]
    """What the largest growth of a matrix's poles is called."""

    @staticmethod
    def of(dt: Any) -> "TimeBase":
        """dt = 0 is continuous time. True is discrete with no stated period, taken as 1."""
        if dt is None or _checks.number(dt, "dt") < 0:
            raise InputError(f"dt must be the sampling period, or 0 if continuous; found {dt!r}")
        period = _checks.number(dt, "dt")
        return _Discrete(period) if period else _Continuous(0.0)

    @abstractmethod
    def growth(self, poles: Array) -> Array: ...

    @abstractmethod
    def bound(self, decay: float | None) -> float:
        """The bound that a user's `decay=` asks for."""

    def form(self, bound: Any) -> tuple[Any, int, int]:
        """As `system.form`, also for an array of bounds."""
        return system.form(self.dt, bound)

    def half_plane_map(self, bound: Any) -> tuple[Any, Any, Any, Any]:
        return system.half_plane_map(self.dt, bound)

    @abstractmethod
    def shifted(self, A: Array, B: Array, bound: Any) -> tuple[Array, Array]:
        """A plant that a gain stabilises just if it keeps the poles of (A, B) within the bound."""

    @abstractmethod
    def transition(self, A: Array, period: float) -> Array:
        """The matrix that advances the state by one step of `period`."""

    @abstractmethod
    def boundary(self, reach: float) -> Array:
        """Points on the stability boundary, as far as `reach` from the origin."""

    @abstractmethod
    def on_boundary(self, frequencies: Array) -> Array:
        """The points of the stability boundary with these frequencies, in rad/s."""

    @abstractmethod
    def as_rates(self, poles: Array) -> Array:
        """The poles in continuous time that move as these do."""

    @abstractmethod
    def _as_stein(self, A: Array, Q: Array, X: Array | None) -> tuple[Array, Array, Array | None]:
        """The discrete equations that have the solutions of this time base's."""

    @abstractmethod
    def _as_pencil(self, A: Array, G: Array, H: Array) -> tuple[Array, Array, Array]: ...

    @abstractmethod
    def _scipy_riccati(self, A: Array, B: Array, Q: Array, R: Array, N: Array) -> Array: ...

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
        with np.errstate(all="ignore"):
            return lyapunov.stein(*self._as_stein(A, Q, X))

    def indefinite_lyapunov(self, A: Array, Q: Array) -> Array:
        """The P whose decrease is Q, also where A is unstable."""
        with np.errstate(all="ignore"):
            return lyapunov.indefinite_stein(*self._as_stein(A, Q, None)[:2])

    def response(self, A: Array, B: Array, C: Array, D: Array, frequencies: Array) -> Array:
        """The transfer functions, shaped (members, frequencies, outputs, inputs).

        The frequencies are in rad/s: one row for all the members, or a row for each.
        """
        with np.errstate(all="ignore"):
            return norms.response(A, B, C, D, self.on_boundary(frequencies))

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
        P = riccati.doubling(*self._as_pencil(*np.broadcast_arrays(closed, G, H)))
        P = self._newton(A, B, Q, R, N, P)
        for i in np.flatnonzero(~stacks.finite(P)):
            member = [np.broadcast_to(M, (len(P), *M.shape[-2:]))[i] for M in (A, B, Q, R, N)]
            with contextlib.suppress(np.linalg.LinAlgError, ValueError):
                a, b, q, r, n = member
                P[i] = self._newton(a, b, q, r, n, self._scipy_riccati(a, b, q, r, n)[None])[0]
        return P, -stacks.solve(*self.gain_terms(A, B, P, R, N))

    def _newton(self, A: Array, B: Array, Q: Array, R: Array, N: Array, P: Array) -> Array:
        for _ in range(8):
            K = -stacks.solve(*self.gain_terms(A, B, P, R, N))
            previous, P = P, self.lyapunov(A + B @ K, Q + K.mT @ R @ K + N @ K + K.mT @ N.mT)[0]
            change = np.abs(P - previous).max(axis=(1, 2)) / np.abs(P).max(axis=(1, 2))
            if not (change > 1e-8).any():
                break
        return np.where((change > 1e-4)[:, None, None], np.nan, P)


class _Discrete(TimeBase):
    edge = 1.0
    measure = "spectral radius"

    def growth(self, poles: Array) -> Array:
        return np.abs(poles)

    def bound(self, decay: float | None) -> float:
        bound = self.edge if decay is None else _checks.number(decay, "decay")
        if not 0 < bound <= 1:
            raise InputError(f"decay bounds the spectral radius, so lies in (0, 1]; found {decay}")
        return bound

    def shifted(self, A: Array, B: Array, bound: Any) -> tuple[Array, Array]:
        return A / bound, B / bound

    def transition(self, A: Array, period: float) -> Array:
        return A

    def boundary(self, reach: float) -> Array:
        return np.exp(1j * np.linspace(-np.pi, np.pi, 4001))

    def on_boundary(self, frequencies: Array) -> Array:
        return np.exp(1j * self.dt * frequencies)

    def as_rates(self, poles: Array) -> Array:
        return np.log(np.where(poles == 0, np.finfo(float).tiny, poles) + 0j) / self.dt

    def _as_stein(self, A: Array, Q: Array, X: Array | None) -> tuple[Array, Array, Array | None]:
        return A, Q, X

    def _as_pencil(self, A: Array, G: Array, H: Array) -> tuple[Array, Array, Array]:
        return A, G, H

    def _scipy_riccati(self, A: Array, B: Array, Q: Array, R: Array, N: Array) -> Array:
        return scipy.linalg.solve_discrete_are(A, B, Q, R, s=N)


class _Continuous(TimeBase):
    edge = 0.0
    measure = "largest real part"

    def growth(self, poles: Array) -> Array:
        return np.real(poles)

    def bound(self, decay: float | None) -> float:
        # A rate of 2 and a real part of −2 are two ways to say one thing.
        return self.edge if decay is None else 0 - abs(_checks.number(decay, "decay"))

    def shifted(self, A: Array, B: Array, bound: Any) -> tuple[Array, Array]:
        return A - bound * np.eye(A.shape[-1]), B

    def transition(self, A: Array, period: float) -> Array:
        return scipy.linalg.expm(period * A)

    def boundary(self, reach: float) -> Array:
        return 1j * np.array([-reach, reach])

    def on_boundary(self, frequencies: Array) -> Array:
        return 1j * frequencies

    def as_rates(self, poles: Array) -> Array:
        return poles

    def _as_stein(self, A: Array, Q: Array, X: Array | None) -> tuple[Array, Array, Array | None]:
        F, G = lyapunov.cayley(A)
        return F, G.mT @ Q @ G, None if X is None else G @ X @ G.mT

    def _as_pencil(self, A: Array, G: Array, H: Array) -> tuple[Array, Array, Array]:
        return riccati.cayley_pencil(A, G, H)

    def _scipy_riccati(self, A: Array, B: Array, Q: Array, R: Array, N: Array) -> Array:
        return scipy.linalg.solve_continuous_are(A, B, Q, R, s=N)
