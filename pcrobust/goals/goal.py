"""A goal as a user states it, and the criteria that it becomes on one closed loop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable
from pcrobust.errors import InputError, located
from pcrobust.models.arguments import Connection
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.stacks import EPS, finite
from pcrobust.proving.extremes import GLANCE, Effort, work_each, worst_of
from pcrobust.proving.finding import Attempt
from pcrobust.proving.worst import Score
from pcrobust.systems.coordinates import for_floats
from pcrobust.systems.family import Family, Members
from pcrobust.verifier.claims import Claim

_SHAKES, _MARGIN, _SLIGHT = 3, 20, 1e-7
"""How often a member's last digits are changed; the factor on what that does to its index; and the
fraction of the index below which that is let pass."""
_WIDEST = 1e100
"""Of a limit or its reciprocal, so that no product of a few overflows."""


class Reading(NamedTuple):
    """One member's index."""

    point: Array
    """In the user's units."""
    value: float
    place: complex
    """The frequency, the time or the pole at which it is reached. NaN if it is unstable."""

    @property
    def is_stable(self) -> bool:
        """In floating point."""
        return not math.isnan(self.place.real)


class Criterion(ABC):
    """An index of the members of a closed loop, and the claim that none exceeds a *level*."""

    family: Family
    place_kind = ""
    """What the place of a `Reading` is: "frequency", "time" or "pole"."""
    least = 0.0
    """No index is lower, and a level must be higher."""
    negligible = 0.0
    """An index below this is bounded to within the tolerance of 1, and not of itself."""

    @abstractmethod
    def of_stable(self, members: Members) -> tuple[Array, Array]:
        """Each member's index, and its place."""

    def claim(self, level: float) -> Claim:
        """If the loop is stable, this implies that no index exceeds the level."""
        if not self.least < level < math.inf:
            raise ValueError(f"no index can be held to the level {level}")
        return self.claim_at(Fraction(level))

    @abstractmethod
    def claim_at(self, level: Fraction) -> Claim:
        """`claim`, for a level that is in range."""

    @abstractmethod
    def prover(self, level: float, found: float) -> Attempt:
        """The search for a proof of that claim. `found` is the highest index that is known.

        Its verdict is "proved" only if the verifier has said so.
        """

    @property
    def floats(self) -> Family:
        """The same loop, in the states in which its members are evaluated."""
        return for_floats(self.family)

    @property
    def work(self) -> float:
        """Of one member's index, in the units of `Budget`."""
        return work_each(self.family)

    @np.errstate(all="ignore")
    def indices(self, members: Members) -> tuple[Array, Array]:
        """As `of_stable`. An unstable member has an infinite index, and no place."""
        time, count = self.family.time, len(members.A)
        is_finite = np.all([finite(M) for M in members], axis=0)
        is_stable = is_finite & (time.rates(members.A).real < 0).all(axis=1)
        indices, places = np.full(count, np.inf), np.full(count, np.nan, dtype=complex)
        if is_stable.any():
            indices[is_stable], places[is_stable] = self.of_stable(members.select(is_stable))
        # Where floating point has failed, nothing is claimed.
        is_lost = np.isnan(indices) | (np.isnan(places.real) & is_stable)
        return np.where(is_lost, 0, indices), np.where(is_lost, 0, places)

    def at(self, x: Array) -> Reading:
        """Of the member at a point. Where a sample was taken, that is the member.

        Rounding can move an index far, as it does repeated poles. So the member is also taken with
        its last digits changed, and an index that follows those is lowered by a wide margin.
        """
        observed = self.family.observed_at(x)
        member = observed.select([0]) if len(observed.A) else self.floats.at(x[None])
        indices, places = self.indices(Members(*map(_shaken, member)))
        (index, *others), place = indices.tolist(), complex(places[0])
        if index == math.inf:
            return Reading(x, index if math.isnan(place.real) else min(others), place)
        doubt = _MARGIN * max(abs(other - index) for other in others)
        if doubt > _SLIGHT * abs(index):
            index = max(index - doubt, min(max(self.least, 0), index))
        return Reading(x, index, place)

    def beyond(self, level: float, x: Array) -> Array | None:
        """A point at x, or uphill from it, whose index exceeds the level."""
        found = self.worst(GLANCE._replace(points=4), Budget(), x[None])
        return found.point if found.value > level else None

    def worst(self, effort: Effort, budget: Budget, hints: Array | None = None) -> Reading:
        """The highest index that a survey and some climbs find."""

        def score(members: Members) -> Array:
            # It rises to zero, and stays smooth up to the loss of stability.
            return np.asarray(-np.exp(-np.arcsinh(self.indices(members)[0])))

        return self.at(worst_of(self.floats, Score(score, self.work), effort, budget, hints).point)


def _shaken(M: Array) -> Array:
    """A stack of one, and then copies of it with their last digits changed."""
    changes = np.random.default_rng(0).uniform(-2, 2, (_SHAKES, *M.shape[1:]))
    return np.concatenate([M, M * (1 + EPS * changes)])


class Goal(Readable, ABC):
    """A requirement on every member of a closed loop. Its index is the highest of its criteria."""

    @abstractmethod
    def criteria(self, loop: Connection) -> list[Criterion]:
        """It raises an `InputError` if the goal does not fit the loop."""

    @abstractmethod
    def in_words(self, reading: Reading, part: int, digits: int) -> str:
        """What the index of that criterion means, in the user's units."""


def assign(goal: Goal, **fields: object) -> None:
    """Store the cleaned arguments. A frozen dataclass refuses plain assignment."""
    vars(goal).update(fields)


def criteria_of(goal: Goal, loop: Connection) -> list[Criterion]:
    """With the goal named in any error."""
    with located(f"the goal '{goal}'"):
        return goal.criteria(loop)


def goals_in(given: Any) -> tuple[Goal, ...]:
    """One goal or several, in their order."""
    is_list = isinstance(given, Iterable) and not isinstance(given, str | set | frozenset)
    goals = tuple(given) if is_list else (given,)
    for goal in goals:
        if not isinstance(goal, Goal):
            raise InputError(
                "goals must be a list of pcrobust.goals, such as [goals.Overshoot('y', 0.1)]; "
                f"found {goal!r:.80}"
            )
    return goals


def limit(value: Any, name: str) -> float:
    """A finite number above zero."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if isinstance(value, int | float) and (value > _WIDEST or 0 < value < 1 / _WIDEST):
        raise InputError(f"{name} must be finite, and from {1 / _WIDEST:g} to {_WIDEST:g}")
    return _checks.positive(value, name)


def name_of(value: Any, argument: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{argument} must be the name of one signal; found {value!r:.80}")
    return str(value)


def names_in(given: Any, argument: str) -> str | tuple[str, ...]:
    """One name, or a tuple of several."""
    if not _checks.are_names(given) or isinstance(given, Mapping):
        raise InputError(f"{argument} must be a name, or a list of names; found {given!r:.80}")
    names = tuple(_checks.signals(given, argument))
    return names[0] if len(names) == 1 else names


def listed(names: str | Sequence[str]) -> str:
    return names if isinstance(names, str) else f"({', '.join(names)})"


def number_text(value: float) -> str:
    """A limit as it was given: as short as it can be, and not rounded."""
    return next(text for k in range(6, 18) if float(text := f"{value:.{k}g}") == value)
