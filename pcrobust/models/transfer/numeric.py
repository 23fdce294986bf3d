"""From a transfer matrix of floats to a state-space system.

Each entry is put in controller form, and the states that the entries share are then merged in
rational arithmetic, by the Kalman decomposition (Kailath, Linear Systems, 1980, section 6.2).
So no coefficient is judged by its size, and the result does not depend on any units.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from flint import fmpq_mat

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import pole_text
from pcrobust.errors import AccuracyWarning, InputError, warn
from pcrobust.numerics.scaling import equilibration
from pcrobust.numerics.stacks import EPS, solve
from pcrobust.systems.timebase import TimeBase
from pcrobust.verifier.numbers import exact_matrix, fraction_of, fractions

_SAME_RESPONSE = 1e-9
"""A mode is hidden if leaving it out changes no entry's response by more than this fraction."""
_SPLIT = 1e-7
"""Relative to its size, how far rounding moves a double pole off the boundary or the real axis."""


class Siso(NamedTuple):
    """One entry of a transfer matrix, by its coefficients, with the highest power first."""

    numerator: Array
    denominator: Array

    def is_known_at(self, points: Array) -> Array:
        """Where the rounding of the denominator leaves the response a correct digit."""
        size = np.abs(np.polyval(self.denominator, points))
        return np.asarray(_rounding(self.denominator, points) < 0.1 * size)

    def agrees(self, points: Array, found: Array) -> bool:
        """Whether `found` is its response at the points, as far as its rounding can tell."""
        top, bottom = (np.polyval(p, points) for p in self)
        relative = _SAME_RESPONSE + _rounding(self.denominator, points) / np.abs(bottom)
        allowed = relative * np.abs(top) + _rounding(self.numerator, points)
        return bool((np.abs(found * bottom - top) <= allowed)[self.is_known_at(points)].all())


class Realisation(NamedTuple):
    """A, B, C and D, of floats or of Fractions."""

    A: Array
    B: Array
    C: Array
    D: Array

    @property
    def dual(self) -> "Realisation":
        return Realisation(self.A.T, self.C.T, self.B.T, self.D.T)

    def rounded(self) -> "Realisation":
        return Realisation(*(_checks.real_array(M, "the realisation") for M in self))


@dataclass(frozen=True)
class Transfer:
    """A proper transfer matrix, outputs by inputs."""

    rows: Sequence[Sequence[Siso]]
    time: TimeBase

    @classmethod
    def of(cls, system: Any) -> "Transfer | None":
        """That of a transfer function of python-control or scipy.signal; None for all else."""
        pairs = coefficients_of(system)
        return None if pairs is None else cls.from_coefficients(pairs, TimeBase.of(system.dt or 0))

    @classmethod
    def from_coefficients(cls, pairs: Sequence[Sequence[Any]], time: TimeBase) -> "Transfer":
        return cls([[_proper(*pair) for pair in row] for row in pairs], time)

    def response(self, points: Array) -> Array:
        """Shaped (outputs, inputs × points)."""
        rows = [[np.divide(*(np.polyval(p, points) for p in g)) for g in row] for row in self.rows]
        return np.reshape(rows, (len(rows), -1))

    def minimal(self) -> Realisation:
        """With the fewest states, well scaled. An unstable pole that cancels is named."""
        for pole in self._cancelled():
            warn(
                f"the transfer function cancels its pole at {pole_text(pole)}, which is not "
                "stable. That mode is left out, so build the system without it too",
                AccuracyWarning,
            )
        return _balanced(self._reduced()[0])

    def as_written(self) -> Realisation:
        """Each entry with states of its own, which vary smoothly with its coefficients."""
        return self._side_by_side().rounded()

    def require_unshared(self) -> None:
        """Refuse if `as_written` has an unstable mode twice, which no controller could move."""
        can_share = len(self._entries) > 1 and self._unstable(self.as_written().A)
        if can_share and len(hidden := self._reduced()[1]) > len(self._cancelled()):
            raise InputError(
                f"entries of the transfer matrix share the pole at {pole_text(hidden[0])}, which "
                "is not stable. Use Plant.from_transfer, or return a state-space system"
            )

    @property
    def _entries(self) -> list[Siso]:
        return [entry for row in self.rows for entry in row]

    def _cancelled(self) -> list[complex]:
        """The poles that are not stable, and that a zero of their own entry hides."""
        alone = (Transfer([[entry]], self.time) for entry in self._entries)
        return [pole for single in alone for pole in single._reduced()[1]]

    def _side_by_side(self) -> Realisation:
        outputs, inputs = np.eye(len(self.rows), dtype=int), np.eye(len(self.rows[0]), dtype=int)
        parts = [
            (A, B * inputs[j], outputs[:, [i]] * C, D)
            for i, row in enumerate(self.rows)
            for j, (A, B, C, D) in enumerate(map(_controller_form, row))
        ]
        As, Bs, Cs, Ds = zip(*parts, strict=True)
        D = np.reshape(Ds, (len(outputs), len(inputs)))
        return Realisation(scipy.linalg.block_diag(*As), np.vstack(Bs), np.hstack(Cs), D)

    def _reduced(self) -> tuple[Realisation, list[complex]]:
        """Without its hidden modes, and the poles among those that are not stable."""
        whole = self._side_by_side()
        system = _reachable(_reachable(whole).dual).dual.rounded()
        # In floats, (z - 1)(z - 0.3) and (z - 1)(z - 0.4) have no common factor. A stable mode that
        # is hidden but for such rounding does no harm, but any other would spoil every loop.
        while smaller := next(filter(self._is_realised_by, self._deflations(system)), None):
            system = smaller
        lost = self._unstable(whole.rounded().A)
        for pole in self._unstable(system.A)[: len(lost)]:
            lost.remove(min(lost, key=lambda other: abs(other - pole)))
        return system, lost

    def _unstable(self, A: Array) -> list[complex]:
        return unstable_poles(np.linalg.eigvals(A), self.time)

    def _deflations(self, system: Realisation) -> Iterator[Realisation]:
        for pole in self._unstable(system.A):
            # The integrator's own pole is known exactly, which a computed double pole is not.
            is_integrator = abs(pole - self.time.edge) <= _SPLIT * abs(pole)
            for guess in [complex(self.time.edge)] * is_integrator + [pole]:
                yield _without_mode(system, guess)
                yield _without_mode(system.dual, guess).dual

    @np.errstate(all="ignore")
    def _is_realised_by(self, system: Realisation) -> bool:
        points, (A, B, C, D) = self._telling_points, _balanced(system)
        # It may have no states left, which `numerics.norms.response` does not take.
        shifted = points[:, None, None] * np.eye(len(A)) - A
        found = (C @ solve(shifted, B + 0j) + D).reshape(len(points), -1).T
        return all(entry.agrees(points, g) for entry, g in zip(self._entries, found, strict=True))

    @cached_property
    def _telling_points(self) -> Array:
        """Complex frequencies near each pole, and near each entry's slowest zero."""

        def beside(offsets: list[complex]) -> Array:
            return np.asarray(self.time.edge + np.array(offsets) + (0.3 + 0.4j) * np.abs(offsets))

        points = []
        for entry in self._entries:
            zeros, poles = (np.roots(p) - self.time.edge for p in entry)
            own = beside([*poles[poles != 0], *sorted(zeros[zeros != 0], key=abs)[:1]])
            # The others lie among poles that only rounding has moved off the boundary.
            points += [*own[entry.is_known_at(own)]]
        return np.append(points, beside([1.0] if self.time.dt or not points else []))


def coefficients_of(system: Any) -> list[list[Any]] | None:
    """Each entry's numerator and denominator, if this is another library's transfer function."""
    kinds = {kind.__name__ for kind in type(system).__mro__}
    if "ZerosPolesGain" in kinds:
        return [[(system.gain * np.poly(system.zeros), np.poly(system.poles))]]
    if "TransferFunction" not in kinds or not hasattr(system, "dt"):
        return None
    if "LinearTimeInvariant" in kinds:
        return [[(top, system.den)] for top in np.atleast_2d(system.num)]
    return [[*zip(*row, strict=True)] for row in zip(system.num, system.den, strict=True)]


def unstable_poles(poles: Array, time: TimeBase) -> list[complex]:
    """Those that are not clearly stable, with one for each conjugate pair."""
    poles = np.where(np.abs(poles.imag) <= _SPLIT * np.abs(poles), poles.real, poles)
    is_near = time.growth(poles) + _SPLIT * np.abs(poles) >= time.edge
    return [complex(pole) for pole in poles[is_near & (poles.imag >= 0)]]


def _proper(numerator: Any, denominator: Any) -> Siso:
    given = {"a numerator": numerator, "a denominator": denominator}
    top, bottom = (np.trim_zeros(_checks.vector(p, name), "f") for name, p in given.items())
    if not len(bottom):
        raise InputError("a denominator of the transfer function is zero")
    if len(top) > len(bottom):
        raise InputError(
            "the transfer function has no state-space form, since it is not proper. Give a "
            "derivative its filter, as in s / (1 + T*s)"
        )
    return Siso(np.pad(top, (len(bottom) - len(top), 0)), bottom)


def _rounding(polynomial: Array, points: Array) -> Array:
    """How far the rounding of a polynomial's coefficients may have moved its values."""
    return np.asarray(16 * EPS * np.polyval(np.abs(polynomial), np.abs(points)))


def _controller_form(entry: Siso) -> Realisation:
    b, a = (fractions(p) / Fraction(entry.denominator[0]) for p in entry)
    n = len(a) - 1
    A, B = np.eye(n, k=-1, dtype=object), np.eye(n, 1, dtype=object)
    A[:1] = -a[1:]
    return Realisation(A, B, (b[1:] - b[0] * a[1:])[None], b[None, :1])


def _reachable(system: Realisation) -> Realisation:
    """The part that the inputs reach, exactly. Its states are some of the system's own."""
    A, B, C, D = system
    step, block = (exact_matrix(M.T) for M in (A, B))
    rows: list[Any] = []
    while True:
        echelon, rank = fmpq_mat(rows + block.tolist()).rref()
        if rank == len(A):
            return system
        if rank == len(rows):
            break
        rows = echelon.tolist()[:rank]
        block *= step
    basis = [list(map(fraction_of, row)) for row in rows]
    V = np.array(basis, dtype=object).reshape(rank, len(A)).T
    kept = (V != 0).argmax(axis=0)
    return Realisation(A[kept] @ V, B[kept], C @ V, D)


def _without_mode(system: Realisation, pole: complex) -> Realisation:
    """Without the mode at this pole that is least observable, by the PBH test (Hautus, 1969)."""
    A, B, C, D = system
    shift = (pole if pole.imag else pole.real) * np.eye(len(A))
    factors = equilibration(np.sqrt(np.vstack([np.abs(A) + np.abs(shift), np.abs(C)]))) ** 2
    rows, units = (2.0 ** np.round(np.log2(f)) for f in (factors[:, 0] / factors[0, 0], factors[0]))
    v = np.linalg.svd(rows[:, None] * np.vstack([A - shift, C]) * units)[2][-1].conj()
    A, B, C = A * units / units[:, None], B / units[:, None], C * units
    v[np.abs(v) < 1000 * EPS] = 0
    V = np.column_stack([v.real, v.imag][: 1 + bool(pole.imag)])
    gone, kept = np.split(scipy.linalg.qr(V.T, pivoting=True)[2], [V.shape[1]])
    W = V[kept] @ np.linalg.pinv(V[gone])
    return Realisation((A[kept] - W @ A[gone])[:, kept], B[kept] - W @ B[gone], C[:, kept], D)


def _balanced(system: Realisation) -> Realisation:
    """With each state scaled by a power of two, so that its row and its column are alike."""
    A, B, C, D = system
    into, out_of = np.abs(B).max(axis=1, keepdims=True), np.abs(C).max(axis=0, keepdims=True)
    M = np.block([[A - np.diag(A.diagonal()), into], [out_of, np.zeros((1, 1))]])
    scales = scipy.linalg.lapack.dgebal(M, scale=1)[3]
    scales = scales[:-1] / scales[-1]
    return Realisation(A * scales / scales[:, None], B / scales[:, None], C * scales, D)
