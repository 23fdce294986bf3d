"""Whether a trace has changed its copy of the user's data.

A library's object holds the user's own arrays, dictionaries and functions, and not their copies. So
it may be used only while the two are alike.
"""

import collections
import operator
import types
from typing import Any

from pcrobust._checks import Array
from pcrobust.models.tracing.values import StandIn, is_varying


class Changes:
    """The copies, as each was when it was made."""

    def __init__(self) -> None:
        self.arrays: dict[int, list[tuple[Array, Array]]] = {}
        """Originals with their copies, by the id of the array that owns their memory."""
        self.lent: list[Array] = []
        """The trace's own arrays that a library's object was made from, and so may still hold."""
        self._held: dict[int, tuple[Any, list[Any]]] = {}

    def watch(self, copy: Any) -> None:
        self._held[id(copy)] = copy, _contents(copy)

    def watch_entry(self, copy: dict[str, Any], name: str) -> None:
        """An entry that was copied later than its dictionary is no change to that."""
        self._held[id(copy)][1].extend([name, copy[name]])

    def found(self) -> bool:
        pairs = (pair for views in self.arrays.values() for pair in views)
        if is_varying(self.lent) or any(a.tobytes() != b.tobytes() for a, b in pairs):
            return True
        states = ((then, _contents(copy)) for copy, then in self._held.values())
        return any(len(a) != len(b) or not all(map(operator.is_, a, b)) for a, b in states)


def _contents(thing: Any) -> list[Any]:
    """The objects that it holds directly."""
    if isinstance(thing, StandIn):
        return []
    if isinstance(thing, types.CellType):
        return [] if thing == types.CellType() else [thing.cell_contents]
    if isinstance(thing, dict):
        return [part for entry in dict.items(thing) for part in entry]
    items = list(thing) if isinstance(thing, list | set | collections.deque) else []
    # A module's attributes are its globals, which are watched as such.
    attributes = getattr(thing, "__dict__", {})
    is_own = type(attributes) in (dict, types.MappingProxyType)
    return [*items, *attributes.values()] if is_own else items
