"""What can be proved of a system, as plain data.

Boxes are z = centre ± radius in the standard coordinates, one to a row.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

from pcrobust.verifier.numbers import Floats
from pcrobust.verifier.system import System


@dataclass(frozen=True, eq=False)
class Claim:
    system: System


@dataclass(frozen=True, eq=False)
class Stable(Claim):
    """Every pole of every member is within the bound."""

    bound: float


@dataclass(frozen=True, eq=False)
class StableInMotion(Claim):
    """The state decays as fast as the bound asks, along every motion of the parameters in which
    each changes by at most its rate in a second. One without a rate is constant."""

    bound: float
    rates: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class GainAtMost(Claim):
    """Every member is stable, and its H∞ norm is at most the limit."""

    limit: Fraction


@dataclass(frozen=True, eq=False)
class CostAtMost(Claim):
    """Every member is stable, and E[zᵀ·weight·z] is at most the limit in the steady state, for
    white w of covariance `noise`."""

    weight: Floats
    noise: Floats
    limit: Fraction


@dataclass(frozen=True, eq=False)
class Semidefinite(Claim):
    """D + Dᵀ is positive semidefinite for every member. The rest of the system plays no part.

    The parameters on the axes of each simplex are weights: none is negative, and their sum is one.
    The box gives them the range [−1, 1], so that each is its own standard coordinate.
    """

    simplices: tuple[tuple[int, ...], ...] = ()


@dataclass(frozen=True, eq=False)
class StableOn(Claim):
    """These boxes do not overlap, and every pole of every member in them is within the bound."""

    bound: float
    centres: Floats
    radii: Floats


@dataclass(frozen=True, eq=False)
class UnstableOn(Claim):
    """These boxes do not overlap, and every member in them has a pole beyond the bound."""

    bound: float
    centres: Floats
    radii: Floats


@dataclass(frozen=True, eq=False)
class UnstableAt(Claim):
    """At this point, A has a pole on the bound or beyond it.

    The point is in the user's units. It may lie outside the box.
    """

    bound: float
    point: Floats


@dataclass(frozen=True, eq=False)
class GainBelowCurve(Claim):
    """σ̄(G(jω)) ≤ |curve(jω)| on the band, for every member that is stable.

    The band is in rad/s. In discrete time G is taken at exp(jω·dt), up to the Nyquist frequency.
    """

    numerator: tuple[Fraction, ...]
    denominator: tuple[Fraction, ...]
    """The curve's coefficients, from the lowest power of s."""
    band: tuple[float, float]


@dataclass(frozen=True, eq=False)
class DampedAtLeast(Claim):
    """Every pole z of every member of a sampled system is 0, or ln z is damped at least so."""

    ratio: Fraction


@dataclass(frozen=True, eq=False)
class NoFasterThan(Claim):
    """|ln z|/dt is at most this frequency, for every pole z of every member of a sampled system."""

    frequency: Fraction


@dataclass(frozen=True, eq=False)
class ResponseWithin(Claim):
    """Every member's one output stays between the limits at all times from `start` on.

    The system is at rest until time 0, when its one input gets a unit step or a unit impulse. In
    discrete time, that impulse is one sample of height 1, and only the samples count.
    """

    is_impulse: bool
    start: Fraction
    lower: Fraction | None
    upper: Fraction
