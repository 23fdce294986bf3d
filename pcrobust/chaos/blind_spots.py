"""What a fit to a few samples can miss, although it predicts each sample that is left out."""

from collections.abc import Iterator

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.expansion import Expansion

_MIRRORED = 0.02
"""Samples count as symmetric about their centre if they are so to this fraction of their range."""
_PARABOLA = 0.25
"""The error of a parabola that turns back among four samples, as a fraction of its height."""
_SHARP = 4
"""A change of slope is a kink if it is this many times that beside it. A smooth one has about 2."""
_KINK = 0.16
"""The most by which a polynomial misses a kink, per change of slope and width of the interval."""
_MOST_LUCK = 30
"""The error allowed for a kink is at most this multiple of the error that was measured."""


def mirror_errors(fitted: Expansion, x: Array) -> Array:
    """Each entry's error that symmetric samples hide from leave-one-out.

    Symmetric samples hold an even part and an odd part, and each is fitted by itself. If one has
    no sample to spare, its next term is estimated from how its last two fall. A line, or a
    parabola that only rises or only falls, is taken as it is.
    """
    errors = np.zeros(fitted.coefficients.shape[1:])
    for degrees, last in _unchecked(fitted, x):
        top = _size(fitted, degrees == last, x)
        if last == 2:
            fraction = _PARABOLA * (3 * top > _size(fitted, degrees == 1, x))
        else:
            lower = np.maximum(_size(fitted, degrees == last - 2, x), top)
            fraction = np.sqrt(top / np.where(lower > 0, lower, 1))
        errors = np.maximum(errors, fraction * top)
    return errors


def _unchecked(fitted: Expansion, x: Array) -> Iterator[tuple[Array, int]]:
    """For each symmetry of the samples: the terms' degrees, and the degree with no sample spare."""
    low, high = x.min(axis=0), x.max(axis=0)
    z = (x - low) / np.where(high > low, high - low, 1)
    for column, degrees in zip(z.T, fitted.indices.T, strict=True):
        levels = np.unique(column)
        if len(levels) > 3 and np.abs(levels + levels[::-1] - 1).max() <= _MIRRORED:
            yield degrees, len(levels) - 2
    orders = fitted.indices.sum(axis=1)
    last = int(orders.max())
    is_full = np.sum(orders % 2 == last % 2) >= (len(x) + 1 - last % 2) // 2
    if x.shape[1] > 1 and last > 1 and is_full:
        gaps = np.abs(z[:, None] + z - 1).max(axis=2).min(axis=1)
        if gaps.max() <= _MIRRORED:
            yield orders, last


def kink_errors(x: Array, values: Array, errors: Array) -> Array:
    """Each entry's error from a kink between two samples, given the errors found otherwise.

    Along a line of samples, a kink shows as a turn that is far sharper than those beside it.
    """
    worst = np.zeros(errors.shape)
    for axis in range(x.shape[1]):
        others = np.delete(x, axis, axis=1)
        _, lines, counts = np.unique(others, axis=0, return_inverse=True, return_counts=True)
        for line in np.flatnonzero(counts > 4):
            steps, first = np.unique(x[lines == line, axis], return_index=True)
            if len(steps) > 4:
                worst = np.maximum(worst, _kinks(steps, values[lines == line][first]))
    return np.asarray(np.minimum(worst, _MOST_LUCK * errors))


def _kinks(steps: Array, values: Array) -> Array:
    widths = np.diff(steps)[:, None, None]
    turns = np.diff(np.diff(values, axis=0) / widths, axis=0)
    curvatures = np.abs(turns) / ((widths[1:] + widths[:-1]) / 2)
    # Interval i has turns i + 2 and i + 3 at its ends, and two more on each side.
    turns, curvatures = (np.pad(M, [(3, 3), (0, 0), (0, 0)]) for M in (turns, curvatures))
    i = np.arange(len(widths))
    beside = np.max([curvatures[i + k] for k in (0, 1, 4, 5)], axis=0)
    around = np.pad(widths, [(1, 1), (0, 0), (0, 0)], mode="edge")
    reach = (around[:-2] + 2 * widths + around[2:]) / 4
    excess = np.abs(turns[i + 2] + turns[i + 3]) - _SHARP * beside * reach
    return np.asarray((_KINK * excess * widths).max(axis=0))


def _size(fitted: Expansion, chosen: Array, x: Array) -> Array:
    return np.asarray(np.abs(fitted.part(chosen)(x)).max(axis=0))
