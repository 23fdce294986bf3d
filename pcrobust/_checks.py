"""The one place where a user's numbers, arrays and names are cleaned or refused."""

import difflib
import importlib
import math
import numbers
from collections.abc import Collection, Iterable
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pcrobust.errors import InputError

Array: TypeAlias = NDArray[Any]

MEMORY_LIMIT = 4 * 2**30
"""Bytes that one step may ask for."""


def real_array(value: Any, name: str) -> Array:
    """A finite, real, floating-point copy of `value`."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    if _is_masked(value):
        raise InputError(f"{name} has masked entries. Fill them with the values that are meant")
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufcO" or value is None:
            raise TypeError
        if array.dtype.kind == "O":
            array = array.astype(complex)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must be a number or a rectangular array of numbers; found {value!r:.80}"
        ) from None
    if not np.isfinite(array).all():
        index = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        fault = "NaN" if np.isnan(array[index]) else "infinity"
        raise InputError(f"{name} must be finite; found {fault}{_entry(index)}")
    if array.dtype.kind == "c" and array.imag.any():
        index = tuple(np.argwhere(array.imag)[0].tolist())
        raise InputError(f"{name} must be real; found complex {array[index]:g}{_entry(index)}")
    return np.array(array.real, dtype=float, order="C")


def _is_masked(value: Any) -> bool:
    """NumPy would read what lies under the mask."""
    if isinstance(value, list | tuple):
        return any(map(_is_masked, (part for part in value if type(part) not in (float, int))))
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def _entry(index: tuple[int, ...]) -> str:
    return f" in entry {list(index)}" if index else ""


def matrix(value: Any, name: str, rows: int | None, columns: int | None) -> Array:
    """A matrix of the given shape (None leaves a side free). A vector is a row or a column."""
    array = real_array(value, name)
    found = array.shape
    if array.ndim < 2:
        is_column = columns == 1 or (columns is None and rows == array.size)
        array = array.reshape((-1, 1) if is_column else (1, -1))
    height, width = array.shape[:2]
    if array.ndim != 2 or rows not in (None, height) or columns not in (None, width):
        expected = ", ".join("any" if side is None else str(side) for side in (rows, columns))
        raise InputError(f"{name} must have shape ({expected}); found shape {found}")
    return array


def vector(value: Any, name: str, size: int | None = None) -> Array:
    """A vector, from a list, a row or a column."""
    array = real_array(value, name)
    if sum(side != 1 for side in array.shape) > 1 or size not in (None, array.size):
        length = "" if size is None else f" of length {size}"
        raise InputError(f"{name} must be a vector{length}; found shape {array.shape}")
    return array.ravel()


def number(value: Any, name: str) -> float:
    """One finite real number."""
    array = real_array(value, name)
    if array.size != 1:
        raise InputError(f"{name} must be one number; found shape {array.shape}")
    return float(array.item())


def relative_gap(value: Any, name: str) -> float:
    """A finite number above zero."""
    if not (gap := number(value, name)) > 0:
        raise InputError(f"{name} is a relative gap, so it must be above 0; found {value!r}")
    return gap


def positive(value: Any, name: str) -> float:
    """A number above zero. Infinity is allowed, for limits that are switched off."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
        raise InputError(f"{name} must be a positive number; found {value!r}")
    return float(value)


def seconds(value: Any, name: str) -> float:
    """A time limit: zero or more, and possibly infinite."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise InputError(f"{name} must be a number of seconds, zero or more; found {value!r}")
    return float(value)


def integer(value: Any, name: str, least: int = 0) -> int:
    """A whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}; found {value!r}")
    return int(value)


def one_of(value: Any, name: str, known: Collection[str]) -> str:
    """`value` if it is among `known`; otherwise an error with the nearest spelling."""
    if isinstance(value, str) and value in known:
        return value
    spellings = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(value).lower(), spellings, n=1)
    hint = f". Did you mean {spellings[close[0]]!r}?" if close else ""
    options = ", ".join(map(repr, known)) or "none"
    raise InputError(f"unknown {name} {value!r}; expected one of: {options}{hint}")


def labels(value: Iterable[str] | None, name: str, count: int, letter: str) -> tuple[str, ...]:
    """`count` distinct names; by default python-control's, such as x[0]."""
    if value is None:
        return tuple(f"{letter}[{i}]" for i in range(count))
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(n, str) for n in names) or not len(names) == len(set(names)) == count:
        raise InputError(f"{name} must be {count} distinct names; found {value!r}")
    return tuple(map(str, names))


def are_names(value: Any) -> bool:
    """Whether signals are given by name, and not as a matrix."""
    is_list = isinstance(value, Collection) and getattr(value, "ndim", 1) == 1
    return isinstance(value, str) or (is_list and all(isinstance(name, str) for name in value))


def signals(value: Any, name: str) -> tuple[str, ...] | Array:
    """Distinct names, or a matrix with a row for each signal."""
    if not are_names(value):
        return frozen(matrix(value, name, None, None))
    names = (value,) if isinstance(value, str) else tuple(map(str, value))
    if not names or len(set(names)) < len(names) or isinstance(value, set | frozenset):
        raise InputError(f"{name} must list at least one signal, each once; found {value!r:.80}")
    return names


def require_memory(floats: float, what: str, advice: str) -> None:
    """Refuse a step that would hold more than `MEMORY_LIMIT`, before it allocates."""
    if 8 * floats > MEMORY_LIMIT:
        size = 8 * floats / 2**30 if floats < 1e300 else math.inf
        raise InputError(
            f"{what} is too large: it needs {size:.3g} GiB of memory, and the limit is "
            f"{MEMORY_LIMIT / 2**30:g} GiB. {advice}"
        )


def optional_module(name: str, extra: str, purpose: str) -> ModuleType:
    """Import a package that only an extra installs."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"{purpose} needs the package {name!r}: install it, or pcrobust's extra [{extra}]"
        ) from None


def frozen(array: Array) -> Array:
    """A read-only copy, so that a result cannot drift away from its proof."""
    array = np.array(array)
    array.flags.writeable = False
    return array
