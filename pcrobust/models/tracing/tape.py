"""The record of one trace, and how its formulas hide in arrays of floats.

An entry that depends on the parameters is stored as a NaN, whose spare bits give the address of an
entry of a recorded formula. Such *boxed* arrays are ordinary arrays. So NumPy itself does all that
only moves entries, with its own rules for shapes, views and types, and all arithmetic on constants.
No other code may compute with a boxed array, or see one.
"""

import bisect
import functools
import inspect
import os
import struct
from collections.abc import Callable, Hashable, Iterator
from types import FrameType
from typing import Any, NoReturn

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.parameters import Parameters
from pcrobust.models.tracing.outcomes import Outcomes
from pcrobust.verifier.formula import Formula, block, constant

_TAG = 0x7FFD
"""The top 16 bits of a boxed entry: a quiet NaN that no arithmetic makes."""
_ADDRESS_BITS = 48
_FIRST = _TAG << _ADDRESS_BITS
_MOST_NODES = 20_000
"""More would read longer loops, such as a simulation, which are far quicker to measure."""
_MOST_ENTRIES = 4_000_000
"""Of all the nodes together."""


class Opaque:
    """A stand-in for something that depends on the parameters, and has no boxed form."""


_NUMBERS = (float, int, bool, np.float64, np.bool_, range)
"""The operands that a trace computes with, beside plain arrays. Their subclasses do not count."""
_OTHERS = (np.integer, Opaque, str, slice, type, np.dtype, type(None), type(...))
"""The other arguments that it takes. Most only choose a function's form, as an axis does."""


def leaves(boxed: Any) -> Iterator[Any]:
    """What plain lists, tuples and dictionaries hold, at any depth."""
    if type(boxed) in (list, tuple, dict):
        for part in boxed.values() if type(boxed) is dict else boxed:
            yield from leaves(part)
    else:
        yield boxed


class Stopped(BaseException):
    """Unwinds the user's function. Catching it is of no use, since the tape keeps the reason."""


def varying(boxed: Any) -> Array:
    """Which entries depend on the parameters."""
    array = np.asarray(boxed)
    if array.dtype != float:
        return np.zeros(array.shape, dtype=bool)
    return np.asarray(array.view(np.int64) >> _ADDRESS_BITS == _TAG)


def is_copy(frame: FrameType) -> bool:
    """Whether a frame runs a copy of the user's code, whose globals are a subclass of dict."""
    return type(frame.f_globals) is not dict


def place(filename: str, line: int | None) -> str:
    return f" ({os.path.basename(filename)}, line {line})"


class Tape:
    """The formulas made so far, each only once, and what stopped the trace."""

    def __init__(self, rules: Callable[..., Any], box: Parameters, is_for_slopes: bool) -> None:
        self.call = functools.partial(rules, self)
        """Calls a library's function with stand-ins."""
        self.is_for_slopes = is_for_slopes
        """Whether the formulas will be differentiated."""
        self.outcomes = Outcomes(box)
        self.integers: set[bytes] = set()
        """The keys of the boxed scalars that are an int for some members."""
        self.is_open = True
        self.reason: str | None = None
        self.doubts: dict[Hashable, str] = {}
        """The comparisons not yet used or decided. One that is left fails the trace."""
        self._shared: dict[Hashable, Formula] = {}
        self._addresses: dict[Formula, int] = {}
        self._formulas: list[Formula] = []
        self._starts = [_FIRST]
        self._wholes: dict[tuple[tuple[int, ...], bytes], Formula] = {}

    def here(self, what: str) -> str:
        """`what`, with the line of the user's code that is running."""
        frame = inspect.currentframe()
        while frame and not is_copy(frame):
            frame = frame.f_back
        return what + (place(frame.f_code.co_filename, frame.f_lineno) if frame else "")

    def stop(self, what: str) -> NoReturn:
        if not self.is_open:
            raise TypeError(f"a traced value has outlived its trace: {what}")
        self.refuse(self.here(what))

    def refuse(self, reason: str) -> NoReturn:
        self.reason = self.reason or reason
        raise Stopped

    def require_no_doubt(self) -> None:
        if reason := self.reason or next(iter(self.doubts.values()), None):
            self.refuse(reason)

    def require_listed(self, boxed: Any) -> None:
        """Stop unless all is doubles, integers and truth values, alone or in plain arrays.

        Any other type may give arithmetic a meaning of its own: a masked array skips entries, a
        table aligns its labels, and a `numpy.matrix` multiplies otherwise.
        """
        for leaf in leaves(boxed):
            if type(leaf) is np.ndarray:
                if leaf.dtype != float and leaf.dtype.kind not in "biu":
                    self.stop(f"an array of {leaf.dtype} beside a parameter")
            elif type(leaf) not in _NUMBERS and not isinstance(leaf, _OTHERS):
                self.stop(f"a {type(leaf).__name__} beside a parameter")

    def may_be_integer(self, boxed: Any) -> bool:
        """Whether any scalar in it varies, and is an int for some members, as max(0, x) is."""
        floats = (leaf for leaf in leaves(boxed) if isinstance(leaf, float))
        return bool(self.integers) and any(self.key(leaf) in self.integers for leaf in floats)

    def has_float(self, boxed: Any) -> bool:
        """Whether any part of it makes floats of the numbers beside it, for every member."""
        return any(map(self._is_float, leaves(boxed)))

    def _is_float(self, leaf: Any) -> bool:
        if isinstance(leaf, np.ndarray | np.dtype):
            return bool(getattr(leaf, "dtype", leaf) == np.float64)
        is_named = leaf is float or leaf is np.float64
        return is_named or (isinstance(leaf, float) and not self.may_be_integer(leaf))

    def shared(self, formula: Formula) -> Formula:
        """The one node that stands for all that are built alike."""
        if formula in self._addresses:
            return formula
        operands, data = tuple(map(self.shared, formula.operands)), formula.data
        if isinstance(data, np.ndarray):
            data = tuple(data.flat) if data.dtype == object else data.tobytes()
        key = (formula.operation, formula.shape, operands, data)
        if key not in self._shared:
            if len(self._formulas) > _MOST_NODES or self._starts[-1] > _FIRST + _MOST_ENTRIES:
                self.stop("a computation too long to be a formula")
            node = Formula(formula.operation, formula.shape, operands, formula.data)
            self._shared[key], self._addresses[node] = node, self._starts[-1]
            self._formulas.append(node)
            self._starts.append(self._starts[-1] + node.shape[0] * node.shape[1])
        return self._shared[key]

    def address(self, formula: Formula) -> int:
        """The address of a formula's first entry. It is larger than those of its operands."""
        return self._addresses[self.shared(formula)]

    @staticmethod
    def key(boxed: float) -> bytes:
        """A NaN equals nothing, so a set must hold its bits."""
        return struct.pack("d", boxed)

    def box_scalar(self, formula: Formula) -> float:
        if formula.operation == "constant" and formula.array.dtype == float:
            return float(formula.array.item())
        if formula.operation == "take":
            address = self.address(formula.operands[0]) + formula.array.item()
        else:
            address = self.address(formula)
        return float(struct.unpack("d", struct.pack("q", address))[0])

    def box(self, formula: Formula, is_fixed: Any = False, fixed: Any = 0.0) -> Array:
        """A formula's entries. Those that `is_fixed` marks are known to be `fixed`."""
        node = self.shared(formula)
        addresses = self._addresses[node] + np.arange(np.prod(node.shape), dtype=np.int64)
        boxed = np.where(is_fixed, fixed, addresses.view(float).reshape(node.shape))
        self._wholes[boxed.shape, boxed.tobytes()] = node
        return boxed

    def scalar(self, boxed: float) -> Formula:
        (address,) = struct.unpack("q", self.key(boxed))
        if address >> _ADDRESS_BITS != _TAG:
            return self._constant(boxed)
        index = bisect.bisect(self._starts, address) - 1
        node = self._formulas[index]
        if node.shape == (1, 1):
            return node
        return node.take(np.array([[address - self._starts[index]]]))

    def formula(self, boxed: Array) -> Formula:
        """A matrix as one formula: a take from a row that holds each distinct entry once."""
        boxed = np.array(boxed, dtype=float, ndmin=2, order="C")
        if (boxed.shape, boxed.tobytes()) in self._wholes:
            return self._wholes[boxed.shape, boxed.tobytes()]
        if not varying(boxed).any():
            return self._constant(boxed)
        # Addresses sort after every finite float, and those of one formula are neighbours.
        distinct, positions = np.unique(boxed.view(np.int64), return_inverse=True)
        fixed, addresses = np.split(distinct, [np.searchsorted(distinct, _FIRST)])
        owners = np.searchsorted(self._starts, addresses, side="right") - 1
        parts = [self._constant(fixed.view(float))] if len(fixed) else []
        for owner in np.unique(owners):
            entries = addresses[owners == owner] - self._starts[owner]
            parts.append(self._formulas[owner].take(entries[None]))
        return self.shared(block([parts]).take(positions.reshape(boxed.shape)))

    def _constant(self, value: Any) -> Formula:
        if not np.isfinite(value).all():
            self.stop("an entry that is NaN, infinite or not set")
        return constant(value)
