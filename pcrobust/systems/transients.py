"""Step and impulse responses of a stack of stable members, and their peaks, in floating point.

Each member has one input and one output. An impulse is as in `verifier.claims.ResponseWithin`.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pcrobust._checks import Array
from pcrobust.numerics.scaling import state_scales
from pcrobust.numerics.stacks import chunks
from pcrobust.systems.family import Members
from pcrobust.systems.timebase import TimeBase

_DEAD, _DEAD_PER_STATE = 20.0, 2.0
"""After so many of its time constants, a mode no longer counts. Repeated poles last longer."""
_UNDERFLOW = 40
"""After so many times as long, nothing of it is left in floats."""
_RADIANS = 0.4
"""By which the fastest mode that still counts may turn between two instants of the grid."""
_POINTS = 3, 12
"""Each doubling of the time has from 2³ to 2¹² instants."""
_HALVINGS = 13
"""Of an interval that holds a peak. That leaves an error below 1e-9 of the mode's size."""
_TAYLOR_TERMS = 10
"""They reach the rounding, for a matrix whose norm is below 1/8."""
_CANDIDATES = 4
_MOST_LEVELS = 120


class Peaks(NamedTuple):
    values: Array
    times: Array
    """In seconds. Infinite where the peak is the steady state."""


class Transients:
    """The responses from the time `start` on, which in discrete time is that of a sample."""

    def __init__(self, time: TimeBase, members: Members, is_impulse: bool, start: float) -> None:
        (A, B, C, D), _ = in_schur_form(time, members)
        count, n = A.shape[:2]
        # The input is one more state. It stays, or after a sampled impulse it ends.
        M = np.zeros((count, n + 1, n + 1))
        M[:, :n, :n], M[:, :n, n:] = A, B
        M[:, n, n] = time.edge * (not is_impulse)
        self._output = np.concatenate([C, D], axis=-1)
        x = np.tile(np.eye(n + 1)[:, n:], (count, 1, 1))
        self._rates = time.rates(A).ravel()
        self._start, self._is_sampled = start, bool(time.dt)
        self._dead = _DEAD + _DEAD_PER_STATE * n
        end = max(self._dead / -self._rates.real.max(), 2 * (n + 1) * time.dt)
        if time.dt:
            self._step, change = time.dt, M - np.eye(n + 1)
            self._first = np.linalg.matrix_power(M, round(start / time.dt)) @ x
        else:
            # The input's size must not steer the exponential.
            size = np.abs(M[:, :, n]).max() / np.abs(M[:, :, :n]).max() or 1.0
            M[:, :, n] /= size
            self._output[..., n] /= size
            x = size * (M @ x if is_impulse else x)
            self._step = _RADIANS * 2.0**-_HALVINGS / np.abs(self._rates).max()
            change = _expm1(self._step * M)
            self._first = x + _expm1(min(start, _UNDERFLOW * end) * M) @ x
        changes = [change]
        for _ in range(min(math.ceil(math.log2(end / self._step)), _MOST_LEVELS)):
            changes.append(2 * changes[-1] + changes[-1] @ changes[-1])
        self._changes = np.array(changes)
        """Φ − I for 2ʲ steps, which keeps the digits of the slow modes."""

    def on_grid(self) -> tuple[Array, Array]:
        """Instants until all the members have settled, and a row of values for each member."""
        times, _, X = self._grid()
        return times, (self._output @ X)[:, 0]

    def _grid(self) -> tuple[Array, Array, Array]:
        """The instants, the level of the interval after each, and the states there."""
        top, (fewest, most) = len(self._changes) - 1, _POINTS
        # A sampled input can change the output at once, however slow the modes are.
        first = min(fewest + (0 if self._is_sampled else max(self._finest(0.0), 0)), top)
        times: list[Array] = []
        levels, states = [], []
        for span in [first, *range(first, top)]:
            begin = 2.0**span * self._step * bool(times)
            X = self._first + self._changes[span] @ self._first if times else self._first
            level = max(min(self._finest(begin), span - fewest), span - most, 0)
            for change in self._changes[level:span]:
                X = np.concatenate([X, X + change @ X], axis=-1)
            times.append(begin + 2.0**level * self._step * np.arange(X.shape[-1]))
            levels.append(np.full(X.shape[-1], level))
            states.append(X)
        times.append(np.array([2.0**top * self._step]))
        states.append(self._first + self._changes[top] @ self._first)
        return self._start + np.hstack(times), np.hstack(levels), np.concatenate(states, axis=-1)

    def _finest(self, elapsed: float) -> int:
        """The level that resolves the modes which still count."""
        alive = self._rates[self._rates.real * (self._start + elapsed) > -self._dead]
        fastest = np.abs(alive if len(alive) else self._rates).max()
        return (
            math.floor(math.log2(_RADIANS / (fastest * self._step))) if len(alive) else _MOST_LEVELS
        )

    def peaks(self, is_signed: bool) -> Peaks:
        """The highest y, or else |y|: on the grid, and then by bisection on its slope."""
        times, levels, X = self._grid()
        y, slopes = (self._output @ X)[:, 0], (self._output @ self._changes[0] @ X)[:, 0]
        signs = np.ones(y.shape) if is_signed else np.sign(np.where(y == 0, slopes, y))
        y, slopes = signs * y, signs * slopes
        has_top = (slopes[:, :-1] > 0) & (slopes[:, 1:] <= 0)
        heights = np.where(has_top, np.maximum(y[:, :-1], y[:, 1:]), -np.inf)
        chosen, rows = np.argsort(-heights, axis=1)[:, :_CANDIDATES], np.arange(len(y))[:, None]
        x, when, level = X.mT[rows, chosen][..., None], times[chosen], levels[chosen]
        output = signs[rows, chosen][..., None, None] * self._output[:, None]
        slope = output @ self._changes[0][:, None]
        values, instants = [y], [np.broadcast_to(times, y.shape)]
        for _ in range(min(level.max(), _HALVINGS + 8)):
            level = np.maximum(level - 1, 0)
            middle, later = x + self._changes[level, rows] @ x, when + 2.0**level * self._step
            values.append((output @ middle)[..., 0, 0])
            instants.append(later)
            is_rising = slope @ middle > 0
            x, when = np.where(is_rising, middle, x), np.where(is_rising[..., 0, 0], later, when)
        found = np.hstack(values)
        best = rows[:, 0], found.argmax(axis=1)
        is_final = found[best] - y[:, -1] < 1e-9 * np.ptp(y, axis=1)
        return Peaks(found[best], np.where(is_final, np.inf, np.hstack(instants)[best]))


def in_schur_form(time: TimeBase, members: Members) -> tuple[Members, Array]:
    """Each member in its own scaled Schur vectors T. Powers of a matrix that is far from normal
    lose all their digits, unless it is triangular."""
    A, B, C, D = members
    shift = time.edge * np.eye(A.shape[-1])
    scales = state_scales(np.abs(A - shift).max(axis=0))
    pairs = [scipy.linalg.schur(M) for M in (A - shift) * scales / scales[:, None]]
    R, U = map(np.array, zip(*pairs, strict=True))
    return Members(R + shift, U.mT @ (B / scales[:, None]), C * scales @ U, D), scales[:, None] * U


def highest_values(
    time: TimeBase, members: Members, is_impulse: bool, start: float, is_signed: bool
) -> Peaks:
    """`Transients.peaks`, for so few members at a time that their grid fits the memory."""
    parts = chunks(len(members.A), members.A.shape[-1], 256)
    found = [Transients(time, members.select(p), is_impulse, start).peaks(is_signed) for p in parts]
    return Peaks(*map(np.concatenate, zip(*found, strict=True)))


def _expm1(M: Array) -> Array:
    """exp(M) − I, by Taylor's series and doubling, so that no digits cancel.

    SciPy's exponential of a triangular matrix is inaccurate where two poles nearly meet.
    """
    doublings = max(math.frexp(np.abs(M).sum(axis=-1).max())[1] + 3, 0)
    small, change = M * 2.0**-doublings, np.zeros(M.shape)
    for k in range(_TAYLOR_TERMS, 0, -1):
        change = (small + small @ change) / k
    for _ in range(doublings):
        change = 2 * change + change @ change
    return change
