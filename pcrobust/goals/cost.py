"""A limit on each member's quadratic cost."""

import copy
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from fractions import Fraction
from typing import Any

from pcrobust import _checks
from pcrobust._types import Matrix, Weight
from pcrobust.goals.goal import Criterion, Goal, Reading, assign, limit, number_text
from pcrobust.goals.norms import CostCriterion
from pcrobust.models.arguments import Connection
from pcrobust.proving.measures import CostMeasure
from pcrobust.systems.coordinates import for_a_cost
from pcrobust.systems.labels import axes_of

_WEIGHTS = "Q", "R", "W", "V", "x0"


class _FrozenMap(dict[str, float]):
    """A weight by name, which cannot change once a goal holds it."""

    def _refuse(self, *_: object, **__: object) -> Any:
        raise TypeError("a goal cannot be changed")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict[str, float]]]:
        return _FrozenMap, (dict(self),)


@dataclass(frozen=True, repr=False, eq=False)
class Cost(Goal):
    """Each member's cost, as `worst_cost` defines it, is at most `below`.

    Examples
    --------
    >>> Cost(1, 0.1, 25)
    quadratic cost below 25
    """

    Q: Weight
    R: Weight | None
    below: float
    _: KW_ONLY
    W: Weight | None = None
    V: Weight | None = None
    x0: Matrix | None = None

    def __post_init__(self) -> None:
        assign(self, **{name: _kept(getattr(self, name), name) for name in _WEIGHTS})
        assign(self, below=limit(self.below, "below"))

    def _key(self) -> str:
        """Arrays and tables have no plain equality."""

        def plain(x: Any) -> object:
            if x is None or isinstance(x, Mapping):
                return x and sorted(x.items())
            return axes_of(x), _checks.real_array(x, "a weight").tolist()

        return repr([self.below, *(plain(getattr(self, name)) for name in _WEIGHTS)])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Cost) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __str__(self) -> str:
        return f"quadratic cost below {number_text(self.below)}"

    def criteria(self, loop: Connection) -> list[Criterion]:
        opened, weight, noise = loop.cost(
            loop.weights(self.Q, self.R, None, self.x0, self.W, self.V)
        )
        closed = for_a_cost(opened.closed(loop.gain), weight, noise)
        return [CostCriterion(CostMeasure.of(closed, weight, noise), Fraction(self.below))]

    def in_words(self, reading: Reading, part: int, digits: int) -> str:
        if reading.value == math.inf:
            return "infinite: white noise reaches a weighted signal"
        return f"{reading.value * self.below:.{digits}g}"


def _kept(value: Any, name: str) -> Any:
    """A copy that later changes to the user's own object do not reach."""
    if value is None or axes_of(value):
        return copy.deepcopy(value)
    if isinstance(value, Mapping):
        return _FrozenMap({key: _checks.number(x, f"{name}[{key!r}]") for key, x in value.items()})
    array = _checks.frozen(_checks.real_array(value, name))
    return array if array.ndim else array.item()
