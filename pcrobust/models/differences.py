"""Jacobians by central differences, with an error for each entry, whatever the variables' units.

Each step gives two differences, which Richardson extrapolation takes to step zero. A first step,
small beside the variable, settles most entries. For the others the steps are tried from tiny to
large, and each entry takes the first at which its error stops falling: below that step rounding
rules, and above it the function's curvature.

The steps form a ladder, and a *rung* is one step on it. A term that is rounded coarsely, as in
single precision, makes the function a *staircase*. A small step then sees only the false slope of
one *tread*, and the true slope needs a step that spans many.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.stacks import EPS

_FIRST_STEP = 2.0**-14
"""Relative to the variable, or to 1 if that is zero."""
_BITS = 6
"""The powers of two from one rung to the next. Fewer gain digits, and cost calls."""
_FINE = -6
"""The rung, near 1e-15, that shows whether the first step of a variable at zero was too large."""
_FAR = 7
"""The rung, near 1e8, that shows whether it was too small."""
_INNER = (math.sqrt(5) - 1) / 2
"""The second pair of points is this much nearer. No rounding grid fits both."""
_SETTLED = 1e-7
"""A slope with this relative error needs no other step."""
_EXACT = 1000 * EPS
"""One with this relative error belongs to a straight line."""
_NEARLY_ZERO = 2.0**-20
"""A smaller value may be a rounded zero, which tells no scale, so more steps are tried for it."""
_WIDE = 1.5
"""The rung that checks every first step for a term in single precision: 3% of the variable."""
_TREAD_BITS = -1
"""Treads wider than 2 to this power, times the variable or 1, are part of the model and not
rounding. A wrapped angle has such treads."""
_FRACTIONS = (1, _INNER, math.sqrt(0.5))
"""The fractions of a step at which a staircase is sought. No period fits all three."""
_LEVEL = 1e-3
"""How near a tread's slope is to the small step's, as a fraction of what the large step adds."""


class Jacobian(NamedTuple):
    """Derivatives, how far each may be off, and the step behind each.

    At a kink the error spans the slopes on both sides.
    """

    values: Array
    errors: Array
    steps: Array


def jacobian(function: Callable[[Array], Array], point: Array) -> Jacobian:
    """The derivatives of a vector function. It may fail away from the point."""
    centre = function(point)
    columns = [_Column(function, point, centre, j) for j in range(len(point))]
    first = np.nan_to_num(np.column_stack([column.rung(0)[0] for column in columns]))
    rounding = 100 * EPS * (np.abs(first) @ np.abs(point) + np.abs(centre))
    return Jacobian(*np.stack([column.settled(rounding) for column in columns], axis=-1))


class _Column:
    """Differences in one variable. Rung k has the first step times 2 to the power `_BITS` · k."""

    def __init__(
        self, function: Callable[[Array], Array], point: Array, centre: Array, index: int
    ) -> None:
        self._function, self._point, self._centre, self._index = function, point, centre, index
        self._value = abs(float(point[index]))
        self._first = max(_FIRST_STEP * (self._value or 1.0), 2.0**-1000)
        self._lowest = -4 if self._value else -11
        self._highest = max(8, math.ceil(8 - math.log2(self._value or 1.0) / _BITS))
        self._widest_tread = math.ldexp(max(self._value, 1.0), _TREAD_BITS)
        self._failure: Exception | None = None
        self.rung, self._change = functools.cache(self._rung), functools.cache(self._evaluate)

    def _step(self, k: float) -> float:
        return math.ldexp(self._first, round(_BITS * k))

    def _evaluate(self, offset: float) -> Array:
        point = self._point.copy()
        point[self._index] += offset
        try:
            with np.errstate(all="ignore"):
                return np.asarray(self._function(point) - self._centre)
        except Exception as error:
            self._failure = self._failure or error
            return np.full(len(self._centre), np.nan)

    def _representable(self, offset: float) -> float:
        return (self._value + offset) - self._value

    @np.errstate(all="ignore")
    def _rung(self, k: float) -> Array:
        """Slopes and their errors, from two pairs of points. Both are extrapolated to step zero."""
        steps = np.array([[self._representable(self._step(k) * c)] for c in (1, _INNER)])
        above = np.array([self._change(h) for h in steps[:, 0]])
        below = np.array([self._change(-h) for h in steps[:, 0]])
        outer, inner = (above - below) / (2 * steps)
        bends = (above + below) / (2 * steps)
        slopes = inner + (inner - outer) * _INNER**2 / (1 - _INNER**2)
        drift = 4 * np.abs(outer - inner) + 4 * EPS * np.abs(slopes)
        kink = 2 * np.abs(bends[1] - _INNER * bends[0]) / (1 - _INNER)
        # A slope that shrinks with the step, as that of x|x| does, is zero.
        is_zero = np.abs(slopes) <= drift
        errors = drift + kink + np.abs(slopes) * is_zero
        return np.array([np.where(is_zero, 0, slopes), np.where(errors < np.inf, errors, np.inf)])

    def settled(self, rounding: Array) -> Array:
        """Rows of slopes, errors and steps. `rounding` is what each equation's terms explain."""
        slopes, errors = self.rung(0)
        result = np.array([slopes, errors, np.full(len(slopes), self._first)])
        is_rounding = errors * self._first <= rounding
        is_open = ~(errors <= _SETTLED * np.abs(slopes)) & ~(is_rounding & (slopes == 0))
        is_line = np.zeros(len(slopes), dtype=bool)
        if self._value == 0:
            # The first step was a guess. It may pass over a narrow feature, or be lost in a sum.
            fine, far = self.rung(_FINE), self._step(_FAR)
            gap = np.abs(fine[0] - slopes) - errors
            is_rounding &= gap <= rounding / self._step(_FINE)
            is_straight = errors <= _EXACT * np.abs(slopes)
            bends = ~(np.abs(self._change(far) / far - slopes) <= _SETTLED * np.abs(slopes))
            is_open |= ~(gap <= rounding / self._step(_FINE)) | (is_straight & bends)
            is_line = ~bends & ~is_open
            is_finer = (gap <= 0) & (fine[1] < errors) & (fine[0] != 0)
            result[:2, is_finer], result[2, is_finer] = fine[:, is_finer], self._step(_FINE)
        elif self._value < _NEARLY_ZERO:
            is_open[:] = True
        for row in np.flatnonzero(~is_line).tolist():
            k, start = 0, 0 if is_rounding[row] else self._lowest
            if is_open[row]:
                k = self._best_rung(row, start, rounding[row])
                result[:, row] = self._chosen(row, k, [k - 1] * (k > start))
            if stairs := self._stairs(row, k, is_open[row], rounding[row]):
                j = min(stairs, key=lambda j: self.rung(j)[1, row])
                slope, error, step = self._chosen(row, j, [i for i in stairs if i < j])
                # Treads that are wider than the first step may be a quantiser's, and meant.
                doubt = abs(slope - result[0, row]) / 2 if stairs[0] > 0 else 0
                result[:, row] = slope, max(error, doubt), step
        if self._failure and not np.isfinite(result).all():
            raise self._failure
        return result

    def _chosen(self, row: int, k: float, lower: Sequence[float]) -> tuple[float, float, float]:
        """Rung k's slope, error and step.

        The least of several errors is too low by luck. The lower rungs show the rounding too.
        """
        slope, error = self.rung(k)[:, row]
        scaled = (self.rung(j)[1, row] * self._step(j) / self._step(k) for j in lower)
        return slope, max([error, *filter(math.isfinite, scaled)]), self._step(k)

    def _best_rung(self, row: int, k: int, rounding: float) -> int:
        def error(k: int) -> float:
            return float(self.rung(k)[1, row]) if k <= self._highest else math.inf

        if error(k) < math.inf and abs(4**_BITS * error(k + 2) - error(k)) < 1e-6 * error(k):
            return k  # The function jumps at the point itself.
        while True:
            # One rung alone can be lucky, so look past the next.
            while ahead := next((j for j in (1, 2) if error(k + j) < error(k) / 2), 0):
                k += ahead
            if (beyond := self._past_rounding(row, k, rounding)) is None:
                return k
            k = beyond

    def _stairs(self, row: int, k: int, is_thorough: bool, rounding: float) -> list[float]:
        """The rungs that span a staircase, on one tread of which all of rung k lies."""
        first: float | None = _WIDE if self._is_staircase(row, k, _WIDE, rounding) else None
        slope, is_bent = self.rung(k)[0, row], False
        for j in range(k + 1, self._highest + 1) if is_thorough else ():
            if self._step(j) > self._widest_tread:
                break
            if self._is_staircase(row, k, j, rounding):
                first = j
            # The first rung that leaves the line may span too few treads to show them.
            if first == j or is_bent:
                break
            far = self._representable(self._step(j))
            off = abs(self._change(far)[row] - slope * far)
            is_bent = not off <= abs(slope) * far / 8 + rounding
        if first is None:
            return []
        higher = (first + half / 2 for half in itertools.count(1))
        spanning = itertools.takewhile(lambda j: self._is_staircase(row, k, j, rounding), higher)
        return [first, *spanning]

    @np.errstate(all="ignore")
    def _is_staircase(self, row: int, k: int, j: float, rounding: float) -> bool:
        """Whether rung k's slope holds at each of rung j's points, which yet drift off its line.

        A term that is rounded coarsely does that. A smooth one, or a dead zone, has another slope
        where it has left the line. A single jump leaves the line once, and does not drift.
        """
        (slope, error), near = self.rung(k)[:, row], self._step(max(k - 1, j - 4))

        def off(x: float) -> float:
            return float(self._change(x)[row] - slope * x)

        def is_on_tread(far: float, side: int) -> bool:
            added, step = abs(off(side * far)) / far, self._representable(far + near) - far
            allowed = (_LEVEL * added + error) * step + rounding / 16
            rise = abs(off(side * (far + step)) - off(side * far))
            if rise > 8 * added * step:  # That was a riser, so the tread lies behind.
                rise = abs(off(side * (far - step)) - off(side * far))
            return bool(rise <= allowed < added * step / 4)

        def climbs(side: int) -> bool:
            """Whether each point is on a tread off the line, and the treads drift from it."""
            for x in points:
                if not (abs(off(side * x)) > 10 * (error * x + rounding) and is_on_tread(x, side)):
                    return False
            outer, inner = off(side * points[0]), off(side * points[1])
            return abs(outer - inner) > abs(outer) / 5

        points = [self._representable(part * self._step(j)) for part in _FRACTIONS]
        h = self._representable(self._step(k))
        ratio, even, odd = np.float64(points[0]) / h, (off(h) + off(-h)) / 2, (off(h) - off(-h)) / 2
        cubic = even * ratio**2 + odd * ratio**3
        is_curvature = abs(off(points[0]) - cubic) < abs(off(points[0])) / 100
        return j > k and not is_curvature and climbs(1) and climbs(-1)

    def _past_rounding(self, row: int, k: int, rounding: float) -> int | None:
        """The next rung that disagrees with rung k, if that is because k's step is lost in a sum.

        Rounding makes a staircase, whose treads all have the same false slope. Past a true bend,
        such as the end of a dead zone, the slope is another.
        """
        slope, error = self.rung(k)[:, row]
        is_straight = error <= _EXACT * abs(slope)
        # Only a variable that is a rounded zero has steps too small for a slope to show at all.
        if not (is_straight or 0 < self._value < _NEARLY_ZERO):
            return None
        same = (_SETTLED if is_straight else 1) * abs(slope)
        for j in range(k + 1, self._highest + 1):
            if (gap := abs(self.rung(j)[0, row] - slope)) > same:
                if (is_lost := gap * self._step(j - 1) <= rounding) or not is_straight:
                    return j if is_lost else None
                if self._step(j) > self._widest_tread / 32:
                    return None  # Such wide treads may be meant, which `_stairs` weighs.
                far, near = self._representable(self._step(j)), self._step(j - 3)
                if not (near := self._representable(far + near) - far):
                    return None
                changes = [self._change(s * (far + near)) - self._change(s * far) for s in (1, -1)]
                is_tread = np.abs(np.array(changes)[:, row] / [near, -near] - slope) < gap / 100
                return j if is_tread.all() else None
        return None
