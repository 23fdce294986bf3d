"""The determinant of a sparse pencil of series, by Laplace's expansion in minors.

It never divides, and no product takes a row twice. So the remainders stay far smaller than in
elimination, or in the powers of a matrix. The price is work that is exponential in a dense pencil.
"""

import math
from typing import NamedTuple

import numpy as np

from pcrobust.verifier.numbers import Indices, Mask
from pcrobust.verifier.series import Series, assembled, weighted_sum

_MOST_MINORS = 4000
"""Of one size. It only bounds the work."""


class TooLarge(Exception):
    """The work would exceed its limit."""


class _Step(NamedTuple):
    """Adds a row. Each new minor is a sum over the row's entries, each times an old minor."""

    row: int
    columns: list[int]
    sources: Indices
    """Shaped (columns, new minors): an old minor's number, plus the count of those if its sign is
    negative, or twice that count if there is none."""


class Laplace:
    """The plan for the determinant of `constant` + s·`slope`."""

    def __init__(self, constant: Series, slope: Series) -> None:
        self._parts = constant, slope
        is_used = (constant.size > 0) | (slope.size > 0)
        terms = np.concatenate([constant.coefficients[1:], slope.coefficients[1:]])
        varies = np.asarray(terms.any(axis=(0, 2)))
        self._order = _row_order(is_used, varies)
        self._steps = _steps(is_used, self._order)
        self.products = sum(step.sources.size for step in self._steps if varies[step.row])
        """How many times an entry that varies multiplies a minor."""

    def determinant(self) -> Series:
        """A row of its coefficients, from s⁰ to sⁿ for a pencil of n rows."""
        constant, slope = self._parts
        n = len(self._order)
        minors = constant.constant(1.0)
        if not self._steps[-1].sources.size:
            return constant.constant(np.zeros((1, n + 1)))
        for row, columns, sources in self._steps:
            count, width = minors.radius.shape
            # Zeros stand on both sides, since s shifts the coefficients by one place.
            signed = assembled((2 * count + 1, width + 2), [(0, 1), (count, 1)], [minors, -minors])
            powers, terms = np.arange(width + slope.size[row].any()), []
            for column, chosen in zip(columns, sources, strict=True):
                for part, shift in (constant, 1), (slope, 0):
                    entry = part.take(np.array([[n * row + column]]))
                    if entry.size.any():
                        places = (width + 2) * chosen[:, None] + powers + shift
                        terms.append(entry * signed.take(places))
            minors = weighted_sum([1.0] * len(terms), terms)
        minors = assembled((1, n + 1), [(0, 0)], [minors])
        swaps = sum(a > b for i, a in enumerate(self._order) for b in self._order[i:])
        return -minors if swaps % 2 else minors


def _row_order(is_used: Mask, varies: Mask) -> list[int]:
    """Constant rows first, since they are cheap. Then those that leave the fewest columns open."""
    order: list[int] = []
    is_left = np.ones(len(is_used), dtype=bool)
    while is_left.any():
        opened = (is_used & ~is_used[~is_left].any(axis=0)).sum(axis=1)
        closed = (is_used & (is_used[is_left].sum(axis=0) == 1)).sum(axis=1)
        cost = opened - closed + 4 * len(is_used) * varies
        order.append(int(np.where(is_left, cost, math.inf).argmin()))
        is_left[order[-1]] = False
    return order


def _steps(is_used: Mask, order: list[int]) -> list[_Step]:
    """A minor is known by the set of its columns, as the bits of an integer."""
    entries = [np.flatnonzero(is_used[row]).tolist() for row in order]
    levels = [{0}]
    for k, columns in enumerate(entries):
        # A column that no later row has must have been taken.
        due = sum(1 << c for c in np.flatnonzero(~is_used[order[k + 1 :]].any(axis=0)).tolist())
        grown = {old | 1 << c for old in levels[-1] for c in columns if not old >> c & 1}
        levels.append({new for new in grown if new & due == due})
        if len(levels[-1]) > _MOST_MINORS:
            raise TooLarge
    steps, needed = [], sorted(levels.pop())
    for row, columns in zip(order[::-1], entries[::-1], strict=True):
        smaller = {new ^ 1 << c for new in needed for c in columns} & levels.pop()
        numbers = {old: number for number, old in enumerate(sorted(smaller))}
        sources = np.full((len(columns), len(needed)), 2 * len(numbers))
        for i, c in enumerate(columns):
            for j, new in enumerate(needed):
                if (old := new ^ 1 << c) in numbers:
                    sources[i, j] = numbers[old] + len(numbers) * ((old >> c).bit_count() % 2)
        steps.append(_Step(row, columns, sources))
        needed = list(numbers)
    return steps[::-1]
