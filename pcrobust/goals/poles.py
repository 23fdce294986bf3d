"""A region for the poles: their least decay, their least damping and their highest frequency."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from flint import arb, ctx

from pcrobust._checks import Array
from pcrobust.errors import InputError
from pcrobust.goals.goal import Criterion, Goal, Reading, limit, number_text
from pcrobust.models.arguments import Connection
from pcrobust.numerics.stacks import eigenvalues
from pcrobust.proving.cases import middle_corner
from pcrobust.proving.finding import Attempt
from pcrobust.proving.paths import along_path
from pcrobust.proving.search import Search
from pcrobust.systems.family import Family, Members
from pcrobust.systems.timebase import TimeBase
from pcrobust.verifier.claims import Claim, DampedAtLeast, NoFasterThan, Stable
from pcrobust.verifier.formula import block, zeros
from pcrobust.verifier.numbers import rational
from pcrobust.verifier.scalars import BITS, hull


class PoleCriterion(Criterion):
    """The index is that of the worst pole p, which for a sampled loop is ln(z)/dt."""

    place = "pole"

    def __init__(self, family: Family, limit: float) -> None:
        self.family, self.limit = family, limit

    @abstractmethod
    def of_poles(self, poles: Array) -> Array: ...

    @abstractmethod
    def _as_stability(self, level: Fraction) -> tuple[Family, float] | None:
        """A family and a bound on its poles that say the same, if there are any."""

    def _on_contour(self, level: Fraction) -> Claim:
        raise NotImplementedError

    def of_stable(self, members: Members) -> tuple[Array, Array]:
        found = eigenvalues(members.A)
        poles = self.family.time.as_rates(found)
        if self.family.time.dt:
            poles[found == 0] = -np.inf
        indices = self.of_poles(poles)
        worst = np.arange(len(poles)), indices.argmax(axis=1)
        return indices[worst], np.where(poles[worst].imag < 0, poles[worst].conj(), poles[worst])

    def claim(self, level: float) -> Claim:
        if found := self._as_stability(Fraction(level)):
            return Stable(found[0].system, found[1])
        return self._on_contour(Fraction(level))

    def prover(self, level: float, found: float) -> Attempt:
        if stability := self._as_stability(Fraction(level)):
            return Search(*stability, middle_corner).decide
        return along_path(self.family, self._on_contour(Fraction(level)))


class DecayCriterion(PoleCriterion):
    def of_poles(self, poles: Array) -> Array:
        return np.asarray(self.limit / -poles.real)

    def _as_stability(self, level: Fraction) -> tuple[Family, float]:
        dt = self.family.time.dt
        with ctx.workprec(BITS):
            rate = arb(rational(Fraction(self.limit) / level))
            return self.family, hull((-rate * dt).exp() if dt else -rate)[0]


class DampingCriterion(PoleCriterion):
    def of_poles(self, poles: Array) -> Array:
        return np.asarray(self.limit * np.hypot(1, poles.imag / poles.real))

    def _as_stability(self, level: Fraction) -> tuple[Family, float] | None:
        """[A kA; −kA A] has the poles p(1 ± jk), which are stable just if |Re p| > k|Im p|."""
        if self.family.time.dt:
            return None
        ratio, A = Fraction(self.limit) / level, self.family.A
        with ctx.workprec(BITS):
            k = hull(arb(rational(ratio**2 / (1 - ratio**2))).sqrt())[1]
        n, states = 2 * A.shape[0], self.family.states
        turned = block([[A, A * k], [A * -k, A]])
        return replace(self.family, A=turned, B=zeros(n, 0), C=zeros(0, n), states=2 * states), 0.0

    def _on_contour(self, level: Fraction) -> Claim:
        return DampedAtLeast(self.family.system, Fraction(self.limit) / level)


class SpeedCriterion(PoleCriterion):
    def of_poles(self, poles: Array) -> Array:
        return np.asarray(np.abs(poles) / self.limit)

    def _as_stability(self, level: Fraction) -> tuple[Family, float] | None:
        """A over the frequency is stable in discrete time."""
        if self.family.time.dt:
            return None
        scaled = self.family.A * (1 / (Fraction(self.limit) * level))
        return replace(self.family, A=scaled, time=TimeBase(1.0)), 1.0

    def _on_contour(self, level: Fraction) -> Claim:
        return NoFasterThan(self.family.system, Fraction(self.limit) * level)


_PARTS = {
    "decay": (DecayCriterion, "decay of at least {}/s"),
    "damping": (DampingCriterion, "damping of at least {}"),
    "frequency": (SpeedCriterion, "frequency of at most {} rad/s"),
}


@dataclass(frozen=True, repr=False, kw_only=True)
class Poles(Goal):
    """Every pole p of the closed loop lies in a region. For a sampled loop, p is ln(z)/dt.

    Parameters
    ----------
    decay
        The least −Re p, in 1/s. It is a rate in both time bases.
    damping
        The least damping ratio −Re p/|p|, below 1.
    frequency
        The highest |p|, in rad/s. A pole at z = 0 exceeds any.

    Examples
    --------
    >>> Poles(decay=0.5, damping=0.7)
    poles with decay of at least 0.5/s, damping of at least 0.7
    """

    decay: float | None = None
    damping: float | None = None
    frequency: float | None = None

    def __post_init__(self) -> None:
        if not self._given:
            raise InputError("Poles needs at least one of decay, damping and frequency")
        self._set(**{name: limit(value, name) for name, value in self._given.items()})
        if self.damping and self.damping >= 1:
            raise InputError(f"damping is a ratio, and must be below 1; found {self.damping:g}")

    @property
    def _given(self) -> dict[str, float]:
        return {name: x for name in _PARTS if (x := getattr(self, name)) is not None}

    def __str__(self) -> str:
        parts = (_PARTS[name][1].format(number_text(x)) for name, x in self._given.items())
        return f"poles with {', '.join(parts)}"

    def criteria(self, loop: Connection) -> list[Criterion]:
        if loop.plant.has_idle_state:
            raise InputError(
                "this transfer function has no pole, and the state that stands in for one would "
                "decide the result. Give it its lag"
            )
        closed = loop.closed()
        return [_PARTS[name][0](closed, x) for name, x in self._given.items()]

    def in_words(self, reading: Reading, part: int, digits: int) -> str:
        name, value = list(self._given.items())[part]
        if name == "frequency":
            return f"frequency {reading.value * value:.{digits}g} rad/s"
        found = value / reading.value if reading.value else math.inf
        return f"{name} {found:.{digits}g}" + "/s" * (name == "decay")
