"""The numbers of a design file, to JSON and back. The readers refuse what a damaged file holds.

An exact number is a float, or the text of a fraction where no float equals it.
"""

import math
import re
from fractions import Fraction
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.errors import InputError
from pcrobust.verifier.numbers import Monomials

_HIGHEST_POWER = 400

Shape = tuple[int | None, ...]
"""None stands for any length of the first axis."""


def finite_or_none(value: float) -> float | None:
    """JSON has no infinity."""
    return float(value) if math.isfinite(value) else None


def number_or_infinity(data: Any, name: str) -> float:
    """The inverse of `finite_or_none`."""
    return math.inf if data is None else _checks.number(data, name)


def attributes(item: object, *names: str) -> dict[str, Any]:
    """The named attributes, with lists for arrays."""
    values = {name: getattr(item, name) for name in names}
    return {name: x.tolist() if hasattr(x, "tolist") else x for name, x in values.items()}


def encode_exact(array: Any) -> Any:
    def exactly(x: Any) -> float | str:
        return float(x) + 0 if abs(x) < 1e300 and float(x) == x else str(Fraction(x))

    return np.asarray(np.frompyfunc(exactly, 1, 1)(np.array(array))).tolist()


def encode_polynomial(polynomial: Monomials) -> dict[str, Any]:
    coefficients = encode_exact(polynomial.coefficients)
    return {"exponents": polynomial.exponents.tolist(), "coefficients": coefficients}


def shaped(data: Any, name: str, shape: Shape) -> Array:
    """The entries as they are. JSON does not keep the shape of an empty array."""
    array = np.array(data, dtype=object)
    expected = tuple(len(data) if side is None else side for side in shape)
    if array.shape != expected and not (array.size == 0 and 0 in expected):
        raise InputError(f"{name} must have shape {expected}; found {array.shape}")
    return array.reshape(expected)


def floats(data: Any, name: str, shape: Shape, least: float = -1e300) -> Array:
    array = shaped(data, name, shape)
    if not all(type(x) in (int, float) and least <= x < 1e300 for x in array.flat):
        raise InputError(f"{name} must be numbers from {least:g} to 1e300; found {data!r:.60}")
    return _checks.frozen(array.astype(float))


def integers(data: Any, name: str, shape: Shape, end: int) -> Array:
    array = shaped(data, name, shape)
    if not all(type(i) is int and 0 <= i < end for i in array.flat):
        raise InputError(f"{name} must be integers from 0 to {end - 1}; found {data!r:.60}")
    return _checks.frozen(array.astype(int))


def exact(data: Any, name: str, shape: Shape) -> Array:
    """Floats, or Fractions if any of them is no float."""

    def exactly(x: Any) -> Fraction:
        if type(x) not in (int, float) and not re.fullmatch(r"-?\d+(/\d+)?", str(x)):
            raise InputError(f"{name} must be numbers or fractions; found {x!r:.40}")
        fraction = Fraction(x)
        if abs(fraction) > np.finfo(float).max:
            raise InputError(f"{name} must lie within the range of floats")
        return fraction

    array = shaped(data, name, shape)
    if all(type(x) is float for x in array.flat):
        return _checks.frozen(_checks.real_array(array, name))
    return _checks.frozen(np.asarray(np.frompyfunc(exactly, 1, 1)(array), dtype=object))


def exponents(data: Any, dimension: int, highest: int = _HIGHEST_POWER) -> Array:
    rows = integers(data, "exponents", (None, dimension), highest + 1)
    if not 0 < len(rows) == len(multi.distinct(rows)[0]):
        raise InputError("exponents must be distinct rows, and at least one")
    return rows


def polynomial(data: dict[str, Any], dimension: int, shape: tuple[int, ...]) -> Polynomial:
    rows = exponents(data["exponents"], dimension)
    return Polynomial(rows, exact(data["coefficients"], "coefficients", (len(rows), *shape)))
