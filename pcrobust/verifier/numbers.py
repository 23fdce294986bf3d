"""Arrays of exact numbers. A float stands for the rational number that it is."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

import numpy as np
from flint import fmpq, fmpz_mat
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Exact: TypeAlias = NDArray[np.object_]
"""Of Python's integers or of Fractions, on which NumPy's arithmetic is exact."""
Numbers: TypeAlias = NDArray[np.float64 | np.object_]


@dataclass(frozen=True, eq=False)
class Monomials:
    """The polynomial Σᵢ coefficients[i] · z^exponents[i], with distinct rows of exponents."""

    exponents: Indices
    coefficients: Numbers


def distinct(rows: Indices) -> tuple[Indices, Indices]:
    """The distinct rows, a row of zeros first, and where each given row stands among them."""
    keys = np.zeros(len(rows), dtype=np.int64)
    span = 1
    for column, size in zip(rows.T, (rows.max(axis=0, initial=0) + 1).tolist(), strict=True):
        if span * size >= 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
            span = len(rows)
        keys = keys * size + column
        span *= size
    _, first, position = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first], position


def fractions(values: ArrayLike) -> Exact:
    return np.asarray(np.frompyfunc(Fraction, 1, 1)(values), dtype=object)


def rational(number: float | Fraction) -> fmpq:
    return fmpq(*number.as_integer_ratio())


def integers(array: object) -> tuple[Exact, int]:
    """Integers, and the positive integer that they are to be divided by to give the array."""
    values = np.array(array, dtype=object)
    ratios = [x.as_integer_ratio() if x else (0, 1) for x in values.ravel().tolist()]
    scale = math.lcm(*{bottom for _, bottom in ratios})
    whole = [top * (scale // bottom) for top, bottom in ratios]
    return np.array(whole, dtype=object).reshape(values.shape), scale


def matrix(array: Exact | Indices) -> fmpz_mat:
    return fmpz_mat(*array.shape, array.ravel().tolist())


def entries(M: fmpz_mat) -> Exact:
    return np.array(list(map(int, M.entries())), dtype=object).reshape(M.nrows(), M.ncols())


def diagonal(M: fmpz_mat) -> Exact:
    return np.array([int(M[i, i]) for i in range(M.nrows())], dtype=object)
