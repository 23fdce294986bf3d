"""Arrays of exact numbers. A float stands for the rational number that it is."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

import numpy as np
from flint import fmpq, fmpq_mat, fmpz_mat
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Exact: TypeAlias = NDArray[np.object_]
"""Of Python's integers or of Fractions, on which NumPy's arithmetic is exact."""
Numbers: TypeAlias = NDArray[np.float64 | np.object_]
Stack: TypeAlias = NDArray[np.object_]
"""An integer or an `fmpz_mat` for each piece, or one for all. `*` is each one's matrix product."""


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


def fraction_of(number: fmpq) -> Fraction:
    return Fraction(int(number.p), int(number.q))


def exact_matrix(M: Numbers) -> fmpq_mat:
    return fmpq_mat(*M.shape, list(map(rational, M.ravel().tolist())))


def integers(array: object) -> tuple[Exact, int]:
    """Integers, and the positive integer that they are to be divided by to give the array."""
    values = np.array(array, dtype=object)
    ratios = [x.as_integer_ratio() if x else (0, 1) for x in values.ravel().tolist()]
    scale = math.lcm(*{bottom for _, bottom in ratios})
    whole = [top * (scale // bottom) for top, bottom in ratios]
    return np.array(whole, dtype=object).reshape(values.shape), scale


def matrices(array: Exact | Indices) -> Stack:
    """From integers shaped (pieces, rows, columns)."""
    count, rows, columns = array.shape
    flat = array.reshape(count, rows * columns).tolist()
    return np.fromiter((fmpz_mat(rows, columns, each) for each in flat), object, count)


def entries(stack: Stack, shift: int = 0) -> Exact:
    """Integers shaped (pieces, rows, columns); divided by 2^shift, and rounded down."""
    flat = [int(x >> shift if shift else x) for M in stack.tolist() for x in M.entries()]
    return np.array(flat, dtype=object).reshape(len(stack), stack[0].nrows(), stack[0].ncols())


def diagonals(stack: Stack) -> Exact:
    return np.array(
        [[int(M[i, i]) for i in range(M.nrows())] for M in stack.tolist()], dtype=object
    )


def transposed(stack: Stack) -> Stack:
    return np.fromiter(map(fmpz_mat.transpose, stack), object, len(stack))


def bit_lengths(array: Exact) -> Exact:
    return np.asarray(np.frompyfunc(int.bit_length, 1, 1)(array))
