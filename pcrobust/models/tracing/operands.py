"""The types that a trace computes with. Any other may give arithmetic a meaning of its own.

A masked array skips entries, a table aligns its labels, and a `numpy.matrix` multiplies otherwise.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pcrobust.models.tracing.tape import Tape

_NUMBERS = (float, int, bool, np.float64, np.bool_, range)
_SETTINGS = (str, slice, type, np.dtype, type(None), type(...))
"""What only chooses among a function's forms, such as an axis or a dtype."""


class Opaque:
    """A stand-in for something that depends on the parameters, and has no boxed form."""


def leaves(boxed: Any) -> Iterator[Any]:
    """What plain lists, tuples and dictionaries hold, at any depth."""
    if type(boxed) in (list, tuple, dict):
        for part in boxed.values() if type(boxed) is dict else boxed:
            yield from leaves(part)
    else:
        yield boxed


def require_listed(tape: Tape, boxed: Any) -> None:
    """Stop unless all is doubles, integers and truth values, alone or in plain arrays."""
    for leaf in leaves(boxed):
        if type(leaf) is np.ndarray:
            if leaf.dtype != float and leaf.dtype.kind not in "biu":
                tape.stop(f"an array of {leaf.dtype} beside a parameter")
        elif type(leaf) not in _NUMBERS and not isinstance(leaf, (np.integer, Opaque, *_SETTINGS)):
            tape.stop(f"a {type(leaf).__name__} beside a parameter")


def may_be_integer(tape: Tape, boxed: Any) -> bool:
    """Whether any scalar in it varies, and is an int for some members, as max(0, x) is."""
    floats = (leaf for leaf in leaves(boxed) if isinstance(leaf, float))
    return bool(tape.integers) and any(tape.key(leaf) in tape.integers for leaf in floats)


def has_float(tape: Tape, boxed: Any) -> bool:
    """Whether any part of it makes floats of the numbers beside it, for every member."""
    return any(_is_float(tape, leaf) for leaf in leaves(boxed))


def _is_float(tape: Tape, leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.dtype):
        return bool(getattr(leaf, "dtype", leaf) == np.float64)
    is_named = leaf is float or leaf is np.float64
    return is_named or (isinstance(leaf, float) and not may_be_integer(tape, leaf))
