"""Sets of multi-indices, held as integer arrays shaped (terms, parameters)."""

import math
from collections.abc import Sequence

import numpy as np

from pcrobust._checks import Array
from pcrobust.verifier.numbers import distinct as distinct


def total_degree(dimension: int, degree: int, caps: Sequence[int] | Array | None = None) -> Array:
    """Indices whose sum is at most `degree`, and whose entry j is at most caps[j].

    They are sorted by sum, and then with higher powers of earlier parameters first.
    """
    indices = np.zeros((1, 0), dtype=int)
    for axis in range(dimension):
        room = degree - indices.sum(axis=1)
        rows, powers = ranges(room if caps is None else np.minimum(room, caps[axis]))
        indices = np.column_stack([indices[rows], powers])
    return indices[np.lexsort([*(-indices.T[::-1]), indices.sum(axis=1)])]


def ranges(last: Array) -> tuple[Array, Array]:
    """All pairs (i, j) with 0 ≤ j ≤ last[i], as two arrays."""
    rows = np.repeat(np.arange(len(last)), last + 1)
    return rows, np.arange(len(rows)) - (np.cumsum(last + 1) - last - 1)[rows]


def locate(rows: Array, among: Array) -> Array:
    """The position of each of `rows` in `among`, or −1."""
    union, position = distinct(np.concatenate([among, rows]))
    table = np.full(len(union), -1)
    table[position[: len(among)]] = np.arange(len(among))
    return table[position[len(among) :]]


def below(indices: Array) -> tuple[Array, Array]:
    """Every index that lies entrywise at or under a given one: which row it is under, and it."""
    source, lower = np.arange(len(indices)), indices
    for axis in range(indices.shape[1]):
        rows, powers = ranges(lower[:, axis])
        source, lower = source[rows], lower[rows]
        lower[:, axis] = powers
    return source, lower


def sums(left: Array, right: Array) -> tuple[Array, Array]:
    """The distinct sums of two sets, and the position of left[i] + right[j] among them."""
    pairs = (left[:, None] + right[None, :]).reshape(len(left) * len(right), left.shape[1])
    indices, position = distinct(pairs)
    return indices, position.reshape(len(left), len(right))


def count(dimension: int, degree: int) -> int:
    """The size of `total_degree(dimension, degree)`."""
    return math.comb(dimension + degree, degree)
