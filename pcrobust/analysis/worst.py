"""The worst cost, gain and disk margin of any member: attained on one side, proved on the other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

from pcrobust import _checks
from pcrobust._display import Readable, outwards, point_text
from pcrobust._types import Matrix, Signals, Weight
from pcrobust.analysis.certificate import TIME_LIMIT, budget_of
from pcrobust.errors import AccuracyWarning, warn
from pcrobust.formulas.enclosure import Grounds
from pcrobust.models.arguments import Connection, connect
from pcrobust.models.controller import Gain
from pcrobust.models.plant import Plant
from pcrobust.numerics.budget import Budget
from pcrobust.proving import bounds, extremes, measures
from pcrobust.proving.bounds import Bracketed
from pcrobust.proving.standing import Standing, becomes, disk_text, lapse_of, lapsing
from pcrobust.systems.coordinates import for_a_cost
from pcrobust.systems.family import Family
from pcrobust.verifier.proofs import AnyProof

_COST, _GAIN, _MARGIN = "worst cost", "worst gain", "disk margin"


@lapsing(
    lower=lambda bounds, lower: 0.0 if bounds.quantity == _MARGIN else lower,
    upper=lambda bounds, upper: upper if bounds.quantity == _MARGIN else math.inf,
    proof=becomes(None),
)
@dataclass(frozen=True, eq=False, repr=False)
class Bounds(Readable):
    """An interval that holds the worst value of any member.

    Attributes
    ----------
    quantity
        "worst cost", "worst gain" or "disk margin".
    lower, upper
        For a cost or a gain, `lower` is attained at `worst` and `upper` is proved. For a margin,
        `lower` is proved and `upper` is attained.
    worst
        The worst member found: each parameter's value, in the user's units.
    frequency
        Where that member's gain peaks, in rad/s. None for a cost, or an unstable member.
    proof
        What `verify` rechecks. None if the proved side is infinity, or a margin of zero.
        It becomes that if a later value of your function undoes the proof.
    """

    quantity: str
    lower: float
    upper: float
    worst: dict[str, float]
    frequency: float | None
    proof: AnyProof | None
    _measure: measures.Measure = field(kw_only=True)
    _standing: Standing | None = field(default=None, kw_only=True)

    @property
    def grounds(self) -> Grounds:
        """What the proved side rests on: "exact", "enclosed" or "measured"."""
        return self._measure.family.grounds

    @property
    def gain_range(self) -> tuple[float, float]:
        """The factors on the loop's gain that the proved disk margin guarantees."""
        return self._disk()[0]

    @property
    def phase(self) -> float:
        """The change of phase, in degrees either way, that the proved disk margin guarantees."""
        return self._disk()[1]

    def _disk(self) -> tuple[tuple[float, float], float]:
        if (name := self.quantity) != _MARGIN:
            raise AttributeError(f"only a disk margin has a gain range and a phase, not a {name}")
        return extremes.gain_and_phase(self.lower)

    def verify(self) -> bool:
        """Whether `worst` attains its side, and the proof, rechecked exactly, gives the other."""
        if lapse_of(self) or not 0 <= self.lower <= self.upper:
            return False
        [x] = self._measure.family.box.point(self.worst)
        limit: Fraction | None
        if self.quantity == _MARGIN:
            value = 1 / self.upper if self.upper else math.inf
            limit = 1 / Fraction(self.lower) if 0 < self.lower < math.inf else None
        else:
            value, limit = self.lower, Fraction(self.upper) if self.upper < math.inf else None
        return bounds.is_attained(self._measure, value, x) and (
            limit is None or bounds.is_limit(self._measure, limit, self.proof)
        )

    def __str__(self) -> str:
        is_margin, family = self.quantity == _MARGIN, self._measure.family
        member = point_text(self.worst)
        if self.upper == 0 if is_margin else self.lower == math.inf:
            is_direct = bounds.is_noise_direct(self._measure, family.box.point(self.worst)[0])
            cause = "white noise reaches a weighted signal" if is_direct else "the loop is unstable"
            return f"{self.quantity} {self.lower:g}: {cause} at {member}"
        lower, upper = outwards(self.lower, self.upper)
        attained, proved = ("upper", "lower") if is_margin else ("lower", "upper")
        peak = "" if self.frequency is None else f", at {self.frequency:.4g} rad/s"
        lines = [f"{self.quantity} between {lower} and {upper}"]
        if is_margin and self.lower:
            least, most, phase = disk_text(self.lower, 4)
            lines.append(f"the loop bears {least} to {most} times its gain, or {phase} degrees")
        lines.append(f"the {attained} bound is attained at {member}{peak}")
        if self.proof is None:
            lines.append(lapse_of(self) or f"no {proved} bound is proved, nor is stability")
        elif (grounds := self.grounds) == "measured":
            lines.append(f"the {proved} bound is proved on measured grounds, under this condition")
        else:
            lines.append(f"the {proved} bound is proved for every member, on {grounds} grounds")
        return "\n  ".join(lines + family.scope())


def worst_cost(
    plant: Plant,
    K: Gain | None,
    Q: Weight,
    R: Weight | None,
    *,
    N: Matrix | None = None,
    x0: Matrix | None = None,
    W: Weight | None = None,
    V: Weight | None = None,
    tolerance: float = 1e-3,
    time_limit: float = TIME_LIMIT,
) -> Bounds:
    """Enclose the highest cost of any member. It is infinite if a member is unstable.

    Parameters
    ----------
    K, Q, R, N, x0, W, V
        The gain or controller, and the cost, as in `expected_cost`.
    tolerance
        The relative gap between the bounds that is enough.
    time_limit
        Seconds after which wider bounds are returned, with an `AccuracyWarning`.

    Examples
    --------
    >>> plant = Plant.from_sympy([["a"]], [1], {"a": (0.5, 1.1)}, dt=1)
    >>> found = worst_cost(plant, -0.5, Q=1, R=0.1)
    >>> round(found.lower, 4), found.worst
    (1.6016, {'a': 1.1})
    """
    budget = budget_of(time_limit)
    connection = connect(plant, K)
    loop, weight, noise = connection.cost(connection.weights(Q, R, N, x0, W, V))
    closed = for_a_cost(loop.closed(connection.gain), weight, noise)
    measure = measures.CostMeasure.of(closed, weight, noise)
    return _enclosed(_COST, measure, tolerance, budget)


def worst_gain(
    plant: Plant,
    K: Gain | None = None,
    *,
    inputs: Signals | None = None,
    outputs: Signals | None = None,
    tolerance: float = 1e-3,
    time_limit: float = TIME_LIMIT,
) -> Bounds:
    """Enclose the highest H∞ norm of any member. It is infinite if a member is unstable.

    Parameters
    ----------
    K
        The gain or controller. None is the open loop.
    inputs
        The sources: inputs, at which a disturbance adds, and "reference[y]" for a measured y. By
        default they are all the inputs. A matrix is the one through which they enter the state.
    outputs
        The targets: states, outputs, inputs, "command[u]" and "error[y]"; or a matrix on the state.
        By default they are the plant's outputs, or else its states. From "reference[y]", the gain
        to "error[y]" is the peak of S, and that to "y" the peak of T.
    tolerance, time_limit
        As in `worst_cost`.

    Examples
    --------
    >>> plant = Plant.from_sympy([["-a"]], [1], {"a": (2, 4)}, dt=0)
    >>> worst_gain(plant)
    worst gain between 0.5 and 0.50045
      the lower bound is attained at a = 2, at 0 rad/s
      the upper bound is proved for every member, on exact grounds
    """
    budget = budget_of(time_limit)
    connection = connect(plant, K)
    closed = connection.transfer(inputs, outputs).closed(connection.gain)
    return _enclosed(_GAIN, measures.GainMeasure.of(closed), tolerance, budget)


def disk_margin(
    plant: Plant,
    K: Gain | None,
    *,
    inputs: str | Sequence[str] | None = None,
    tolerance: float = 1e-3,
    time_limit: float = TIME_LIMIT,
) -> Bounds:
    """Enclose the lowest disk margin α = 1/‖S − I/2‖∞ of any member. It is 0 if one is unstable.

    S is the sensitivity at the plant's inputs. The loop stays stable if they are multiplied by
    (2 + δ)/(2 − δ) for any complex δ with |δ| < α: at several inputs at once, each with its own δ,
    and even if they are coupled. The result's `gain_range` and `phase` say what that allows.

    Parameters
    ----------
    K
        The gain or controller.
    inputs
        The inputs, or the measured signals, at which the loop is broken together. By default they
        are all the inputs that the controller drives. The others stay closed.
    tolerance, time_limit
        As in `worst_cost`.

    Examples
    --------
    >>> plant = Plant.from_sympy([["a"]], [1], {"a": (0.5, 1)}, dt=0)
    >>> margin = disk_margin(plant, -2)
    >>> round(margin.upper, 4), round(margin.phase)
    (0.6667, 37)
    """
    return disk_margin_within(budget_of(time_limit), connect(plant, K), inputs, tolerance)


def disk_margin_within(
    budget: Budget, connection: Connection, inputs: Signals | None = None, tolerance: float = 1e-3
) -> Bounds:
    """`disk_margin`, on a budget that other work may share."""
    closed = connection.disk(inputs).closed(connection.gain)
    return _enclosed(_MARGIN, measures.GainMeasure.of(closed), tolerance, budget)


def margin_bounds(disk: Family, margin: float, proof: AnyProof) -> Bounds:
    """The bounds of a closed `disk_loop` that `prove_margin` has proved to have this margin."""
    measure = measures.GainMeasure.of(disk)
    found = measure.highest(extremes.GLANCE, Budget())
    result = replace(_bounds(_MARGIN, measure, Bracketed(found, proof=proof)), lower=margin)
    return _claimed(result, is_fresh=False)


def _enclosed(quantity: str, measure: measures.Measure, tolerance: float, budget: Budget) -> Bounds:
    tolerance = _checks.relative_gap(tolerance, "tolerance")
    enclosed = bounds.enclose_worst(measure, tolerance, budget)
    result = _claimed(_bounds(quantity, measure, enclosed), is_fresh=True)
    if shortfall := lapse_of(result) or enclosed.shortfall:
        lower, upper = outwards(result.lower, result.upper)
        warn(
            f"the {quantity} lies between {lower} and {upper}, which is wider than the tolerance "
            f"of {tolerance:g}: {shortfall}",
            AccuracyWarning,
        )
    return result


def _claimed(result: Bounds, is_fresh: bool) -> Bounds:
    if result.proof is None:
        return result
    family = result._measure.family
    worst = family.box.point(result.worst)
    standing = Standing(family, result.verify, is_fresh).confronted(family.time.edge, worst)
    return replace(result, _standing=standing)


def _bounds(quantity: str, measure: measures.Measure, enclosed: Bracketed) -> Bounds:
    (point, lower, frequency), upper = enclosed.found, enclosed.limit
    if quantity == _MARGIN:
        lower, upper = math.nextafter(1 / upper, 0), 1 / lower if lower else math.inf
    worst, peak = measure.family.box.named(point), None if math.isnan(frequency) else frequency
    return Bounds(quantity, lower, upper, worst, peak, enclosed.proof, _measure=measure)
