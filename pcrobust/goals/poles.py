"""A region for the poles: their least decay, their least damping and their highest frequency."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np
from flint import acb, arb, ctx

from pcrobust._checks import Array
from pcrobust.errors import InputError
from pcrobust.formulas.enclosure import value_at
from pcrobust.goals.goal import Criterion, Goal, Reading, assign, limit, number_text
from pcrobust.models.arguments import Connection
from pcrobust.proving.cases import middle_jump_or_kink
from pcrobust.proving.finding import Attempt
from pcrobust.proving.paths import along_path
from pcrobust.proving.search import Search
from pcrobust.systems.family import Family, Members
from pcrobust.systems.timebase import TimeBase
from pcrobust.verifier.claims import Claim, DampedAtLeast, NoFasterThan, Stable
from pcrobust.verifier.formula import block, zeros
from pcrobust.verifier.numbers import exact_matrix, rational
from pcrobust.verifier.scalars import BITS, hull

_MOST_EXACT_STATES = 40
_AT_THE_ORIGIN = -700
"""A lower ln z stands for z = 0."""


def _rate(pole: acb, dt: float) -> complex:
    if dt and pole.is_zero():
        return -math.inf
    return complex(pole.log() / dt if dt else pole)


class PoleCriterion(Criterion):
    """The index is that of the worst pole p, which for a sampled loop is ln(z)/dt."""

    place_kind = "pole"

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
        return self._worst_of(self.family.time.rates(members.A))

    @np.errstate(all="ignore")
    def _worst_of(self, poles: Array) -> tuple[Array, Array]:
        poles = np.where(poles.real * self.family.time.dt < _AT_THE_ORIGIN, -np.inf, poles)
        indices = self.of_poles(poles)
        worst = np.arange(len(poles)), indices.argmax(axis=1)
        return indices[worst], np.where(poles[worst].imag < 0, poles[worst].conj(), poles[worst])

    def at(self, x: Array) -> Reading:
        """A member that is known exactly has its poles from its characteristic polynomial."""
        family = self.family
        is_small = family.grounds == "exact" and len(family.states) <= _MOST_EXACT_STATES
        if not is_small or (member := value_at(family.A, family.box, x)) is None:
            return super().at(x)
        with ctx.workprec(BITS):
            roots = (root for root, _ in exact_matrix(member[0]).charpoly().complex_roots())
            poles = np.array([_rate(root, family.time.dt) for root in roots])
        if not (poles.real < 0).all():
            return Reading(x, math.inf, math.nan)
        [index], [pole] = self._worst_of(poles[None])
        return Reading(x, float(index), complex(pole))

    def claim_at(self, level: Fraction) -> Claim:
        if found := self._as_stability(level):
            return Stable(found[0].system, found[1])
        return self._on_contour(level)

    def prover(self, level: float, found: float) -> Attempt:
        claim = self.claim(level)
        if stability := self._as_stability(Fraction(level)):
            return Search(*stability, middle_jump_or_kink).decide
        return along_path(self.family, claim, partial(self.beyond, level))


class DecayCriterion(PoleCriterion):
    def of_poles(self, poles: Array) -> Array:
        return np.asarray(self.limit / np.abs(poles.real))

    def _as_stability(self, level: Fraction) -> tuple[Family, float]:
        dt = self.family.time.dt
        with ctx.workprec(BITS):
            rate = arb(rational(Fraction(self.limit) / level))
            return self.family, hull((-rate * dt).exp() if dt else -rate)[0]


class DampingCriterion(PoleCriterion):
    def __init__(self, family: Family, limit: float) -> None:
        super().__init__(family, limit)
        self.least = limit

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
        assign(self, **{name: limit(value, name) for name, value in self._given.items()})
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
