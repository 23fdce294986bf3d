"""Limits on a response in time: its peak, its overshoot and its settling."""

import math
from dataclasses import KW_ONLY, dataclass
from fractions import Fraction

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.errors import InputError
from pcrobust.goals.goal import Criterion, Goal, Reading, assign, limit, name_of, number_text
from pcrobust.models.arguments import Connection
from pcrobust.proving.finding import Attempt
from pcrobust.proving.transient import in_time
from pcrobust.systems.family import Family, Members
from pcrobust.systems.transients import highest_values
from pcrobust.verifier.claims import ResponseWithin
from pcrobust.verifier.formula import support

_SAME_INSTANT = Fraction(1, 10**9)
"""In periods. As floats, 0.9 is above three times 0.3, and that sample must count too."""


class TransientCriterion(Criterion):
    """The index is the highest |y|/`below` from the time `after` on.

    y is the response to a step of this `size`, or to an impulse of this area. If it `is_signed`,
    y itself counts, and not its size.
    """

    place_kind = "time"
    negligible = 0.05

    def __init__(
        self,
        family: Family,
        below: float,
        after: float = 0.0,
        size: float = 1.0,
        is_impulse: bool = False,
        is_signed: bool = False,
    ) -> None:
        self.family, self.is_impulse, self.is_signed = family, is_impulse, is_signed
        self.least = -math.inf if is_signed else 0.0
        self.start, dt = Fraction(after), Fraction(family.time.dt)
        self.scale = Fraction(size) / (dt if dt and is_impulse else 1)
        """The factor on the response that the claim is about."""
        self._limit = Fraction(below) / abs(self.scale)
        if dt:
            self.start = dt * math.ceil(self.start / dt - _SAME_INSTANT)

    @property
    def work(self) -> float:
        return 1e-4 + 3 * super().work

    def of_stable(self, members: Members) -> tuple[Array, Array]:
        time, start = self.family.time, float(self.start)
        values, times = highest_values(time, members, self.is_impulse, start, self.is_signed)
        return values / float(self._limit), times

    def claim_at(self, level: Fraction) -> ResponseWithin:
        upper = level * self._limit
        lower = None if self.is_signed else -upper
        return ResponseWithin(self.family.system, self.is_impulse, self.start, lower, upper)

    def prover(self, level: float, found: float) -> Attempt:
        gap = (level - found) / max(abs(level), abs(found))
        return in_time(
            self.family, self.claim_at(Fraction(level)), gap, lambda x: self.at(x).value > level
        )


@dataclass(frozen=True, repr=False)
class Peak(Goal):
    """|target| stays below a limit, for all time from `after` on. This is an actuator's limit.

    The loop is at rest until time 0, when the source gets a step or an impulse.

    Parameters
    ----------
    source, target
        A signal's name, as in `worst_gain`.
    below
        In the target's units.
    after
        In seconds.
    size
        The step's height, or the impulse's area. A sampled impulse is size/dt for one period.
    shape
        "step" or "impulse".

    Examples
    --------
    >>> Peak("reference[level]", "valve", 0.8, size=0.5)
    |valve| below 0.8 after a step of 0.5 in reference[level]
    """

    source: str
    target: str
    below: float
    _: KW_ONLY
    after: float = 0
    size: float = 1
    shape: str = "step"

    def __post_init__(self) -> None:
        assign(self, source=name_of(self.source, "source"), target=name_of(self.target, "target"))
        assign(self, below=limit(self.below, "below"), after=_time(self.after, "after"))
        assign(self, size=_checks.number(self.size, "size"))
        assign(self, shape=_checks.one_of(self.shape, "shape", ("step", "impulse")))
        if not self.size:
            raise InputError("size must not be zero")
        limit(abs(self.size), "size")

    def __str__(self) -> str:
        after = f" from {number_text(self.after)} s" * bool(self.after)
        shape = "a step" if self.shape == "step" else "an impulse"
        cause = f"{shape} of {number_text(self.size)} in {self.source}"
        return f"|{self.target}| below {number_text(self.below)}{after} after {cause}"

    def criteria(self, loop: Connection) -> list[Criterion]:
        closed = loop.transfer(self.source, self.target).closed(loop.gain)
        is_impulse = self.shape == "impulse"
        if is_impulse and not closed.time.dt and support(closed.D).any():
            raise InputError(
                f"an impulse in {self.source} reaches {self.target} directly, so its peak is "
                "infinite. Take a step, or a target behind a lag"
            )
        return [TransientCriterion(closed, self.below, self.after, self.size, is_impulse)]

    def in_words(self, reading: Reading, part: int, digits: int) -> str:
        return f"{reading.value * self.below:.{digits}g}"


@dataclass(frozen=True, repr=False)
class Overshoot(Goal):
    """After a unit step of its reference, a measured output never exceeds 1 + `below`.

    Examples
    --------
    >>> Overshoot("level", 0.15)
    overshoot of level below 15%
    """

    output: str
    below: float

    def __post_init__(self) -> None:
        assign(self, output=name_of(self.output, "output"), below=limit(self.below, "below"))

    def __str__(self) -> str:
        return f"overshoot of {self.output} below {_percent(self.below)}"

    def criteria(self, loop: Connection) -> list[Criterion]:
        return [TransientCriterion(_deviation(loop, self.output), self.below, is_signed=True)]

    def in_words(self, reading: Reading, part: int, digits: int) -> str:
        overshoot = round(100 * reading.value * self.below, 6)
        return f"{overshoot:.{digits}g}%" if overshoot > 0 else _none(-overshoot)


@dataclass(frozen=True, repr=False)
class Settling(Goal):
    """After a unit step of its reference, a measured output has |y − 1| ≤ `within` from `time` on.

    The time is in seconds. A lasting error counts too.

    Examples
    --------
    >>> Settling("level", 22, within=0.05)
    level settled within 5% by 22 s
    """

    output: str
    time: float
    _: KW_ONLY
    within: float = 0.02

    def __post_init__(self) -> None:
        assign(self, output=name_of(self.output, "output"), time=limit(self.time, "time"))
        assign(self, within=limit(self.within, "within"))

    def __str__(self) -> str:
        return f"{self.output} settled within {_percent(self.within)} by {number_text(self.time)} s"

    def criteria(self, loop: Connection) -> list[Criterion]:
        return [TransientCriterion(_deviation(loop, self.output), self.within, self.time)]

    def in_words(self, reading: Reading, part: int, digits: int) -> str:
        return f"{100 * reading.value * self.within:.{digits}g}% off"


def _deviation(loop: Connection, output: str) -> Family:
    """The closed loop from r to y − r."""
    into = loop.ports.columns([f"reference[{output}]"], "output")
    return loop.loop(into, loop.ports.seen(output)[None]).closed(loop.gain)


def _time(value: object, name: str) -> float:
    is_late = isinstance(value, int | float) and value > 0
    return limit(value, name) if is_late else _checks.number(_checks.seconds(value, name), name)


def _none(shortfall: float) -> str:
    return f"none, {shortfall:.4g}% short" if shortfall else "none"


def _percent(fraction: float) -> str:
    return f"{100 * fraction:.14g}%"
