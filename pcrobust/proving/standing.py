"""Whether what was proved may still be claimed, and in which words.

A proof about a user's function can lapse. If the function is measured, a later value may widen the
allowance that the proof rests on. If it was read, a call may contradict its formulas. Each result
keeps a `Standing`, and its proved attributes follow that. So does all that is printed or saved.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from pcrobust._checks import Array
from pcrobust._display import at_least, at_most, inwards
from pcrobust.formulas.parts import patches_of
from pcrobust.numerics.budget import Budget
from pcrobust.proving.counterexample import Refuter
from pcrobust.proving.extremes import gain_and_phase
from pcrobust.systems.family import Family

Result = TypeVar("Result")

_LAPSED = "NO LONGER PROVED: "
_WIDENED = "a later value of the function has widened the allowance. Certify it again"
_MOST_NAMED = 4
"""Parameters whose ranges fit on a verdict's line."""


class Standing:
    """Whether a proof still stands. `recheck` verifies it under today's allowances.

    It `is_fresh` if the user's function has not been called since it was proved.
    """

    def __init__(self, family: Family, recheck: Callable[[], bool], is_fresh: bool = True) -> None:
        self._family = family
        self._recheck = recheck
        self._patches = patches_of(family.matrix)
        self._is_checked = is_fresh
        self._is_widened = False
        self._disagreement = ""

    def confronted(self, bound: float, members: Iterable[Array] = ()) -> "Standing":
        """The same, after calls of a function that was read: where its formulas switch, at the
        least stable member that is found, and at `members`."""
        if (source := self._family.source) is not None:
            worst, _ = Refuter(self._family, bound).worst(Budget(), is_thorough=False)
            self._disagreement = source.confront(self._family.box, np.array([worst, *members]))
        return self

    @property
    def is_widened(self) -> bool:
        """Whether an allowance has grown beyond what the proof bears. None ever shrinks."""
        if self._is_widened or not self._patches:
            return self._is_widened
        if not (self._is_checked and self._patches <= patches_of(self._family.matrix)):
            self._is_widened, self._is_checked = not self._recheck(), True
            self._patches = patches_of(self._family.matrix)
        return self._is_widened

    @property
    def lapse(self) -> str:
        """Why the claim no longer holds. It is empty while it does."""
        if cause := self._disagreement or self._family.disagreement:
            return _LAPSED + cause
        # This runs the verifier again, if the function has contradicted a fit since the last time.
        return _LAPSED + _WIDENED if self.is_widened else ""


def lapse_of(result: Any) -> str:
    """Why a result of a `lapsing` class no longer holds. It is empty while it does."""
    standing: Standing | None = vars(result).get("_standing")
    return standing.lapse if standing else ""


def lapsing(**fallbacks: Callable[[Any, Any], Any]) -> Callable[[type[Result]], type[Result]]:
    """Make the named fields of a dataclass follow its `_standing`.

    Once that has lapsed, a field reads as fallback(result, its stored value).
    """

    def field(name: str, fallback: Callable[[Any, Any], Any]) -> property:
        def read(result: Any) -> Any:
            stored = vars(result)[name]
            return fallback(result, stored) if lapse_of(result) else stored

        return property(read, lambda result, value: vars(result).update({name: value}))

    def decorate(kind: type[Result]) -> type[Result]:
        for name, fallback in fallbacks.items():
            setattr(kind, name, field(name, fallback))
        return kind

    return decorate


def becomes(value: Any) -> Callable[[Any, Any], Any]:
    """A fallback that needs no proof."""
    return lambda *_: value


def ranges(family: Family) -> list[str]:
    """Each parameter's range, rounded into the box."""
    pairs = zip(family.box.names, family.box.laws, strict=True)
    return ["{} in [{}, {}]".format(name, *inwards(law.lower, law.upper)) for name, law in pairs]


def members_text(family: Family) -> str:
    if len(family.box) > _MOST_NAMED:
        return f"the whole range of all {len(family.box)} parameters"
    return "every " + ", ".join(ranges(family)) if family.box else "the one member"


def unnamed_ranges(family: Family) -> list[str]:
    """Those that `members_text` leaves out."""
    return ranges(family) if len(family.box) > _MOST_NAMED else []


def disk_text(margin: float, digits: int) -> tuple[str, str, str]:
    """The least and the most gain, and the phase in degrees, that a disk margin guarantees."""
    (least, most), phase = gain_and_phase(margin)
    return at_most(least, digits), at_least(most, digits), at_least(phase, digits)
