"""A proof in time: on each piece, the response is enclosed at some instants and between them.

Let Φ(t) advance the state by the time t. Stepping an enclosure through time would blow up. But
Φ(2ʲh) follows from Φ(h) by j squarings, and each instant k·h takes one product for each bit of k.

Between two instants that are H apart, a response y leaves its chord by at most H²/8 · max|ÿ|. On a
grid, the second difference stands for ÿ. So from an interval's ends to its midpoint, to those of
its halves and so on, y leaves the chord by at most half the sum of the largest second differences
of each finer grid (Faber, Jahresbericht der DMV, 1910). A difference of the state is a free
response. So at all later times, the output's is at most `reach` times its size now, where `reach`
bounds |cΦ(t)| for all t. A fast mode thus stops counting once it has died out.

Intervals are halved until they pass. The last instant T has Σ|Φ(T)|ᵏ finite. That proves the piece
stable, and bounds how far the output can still move after T.
"""

import functools
import math
from fractions import Fraction

import numpy as np

from pcrobust.verifier import matrices
from pcrobust.verifier.claims import ResponseWithin
from pcrobust.verifier.enclosure import Encloser
from pcrobust.verifier.extent import extent
from pcrobust.verifier.formula import Formula, apply, block, constant, support
from pcrobust.verifier.numbers import Floats
from pcrobust.verifier.proofs import TimePiece
from pcrobust.verifier.series import ROUNDING, TINY, Series, above, assembled, weighted_sum
from pcrobust.verifier.system import System

_SETTLED = 2.0**-30
"""The squarings end once the entries of Φ add up to less."""
_MOST_SQUARINGS = 60
_MOST_TERMS = 2000
_MOST_NUMBERS = 2**20
"""In the states at the instants of one grid. These three only bound the work."""


class TooWide(Exception):
    """The piece is too wide for the test. Its argument, if any, is the series that shows it."""


def holds(claim: ResponseWithin, piece: TimePiece, encloser: Encloser) -> bool:
    try:
        Transient(claim, piece, encloser).check()
    except TooWide:
        return False
    return True


def in_coordinates(system: System, T: Floats) -> Formula:
    """[A B; C D] for the state x̃ of x = Tx̃."""
    back = apply("inverse", constant(T))
    return block([[back @ system.A @ T, back @ system.B], [system.C @ T, system.D]])


class Transient:
    """The test of one piece. A map is [F g], which takes the state x to Fx + g."""

    def __init__(self, claim: ResponseWithin, piece: TimePiece, encloser: Encloser) -> None:
        self._claim, self._piece, self._encloser = claim, piece, encloser
        self._n = claim.system.A.shape[0]
        self.entries = 0
        """How many entries the products have had, as a measure of the work."""
        self.products = 0

    def check(self) -> None:
        """Raises `TooWide` unless the claim holds on the piece."""
        claim, piece, system, n = self._claim, self._piece, self._claim.system, self._n
        step = system.dt or piece.step
        if system.D.shape != (1, 1) or piece.coordinates.shape != (n, n) or not step > TINY:
            raise ValueError("the piece does not fit the system")
        if claim.is_impulse and not system.dt and support(system.D).any():
            raise ValueError("the impulse may reach the output")
        G = self._enclosure()
        first = max(math.floor(claim.start / Fraction(step)), 0)
        x = G.constant(np.zeros((n, 1)))
        if claim.is_impulse:
            # It leaves the state at B, and no input. In discrete time that takes one sample.
            x = _part(G, np.s_[:n, n:])
            if system.dt and not first:
                self._room(_part(G, np.s_[n:, n:]))
            first -= bool(system.dt and first)
            G = assembled((n + 1, n + 1), [(0, 0)], [_part(G, np.s_[:, :n])])
        self._output, dynamics = _part(G, np.s_[n:]), _part(G, np.s_[:n])
        maps, reach, bend = self._maps(dynamics, step)
        # An earlier start claims more.
        first = min(first, 2 ** (len(maps) - 1))
        for level, each in enumerate(maps):
            x = self._applied(each, x) if first >> level & 1 else x
        self._check_from(x, maps, reach, bend)

    def _enclosure(self) -> Series:
        piece, system = self._piece, self._claim.system
        if not 0 < math.comb(len(system.box) + piece.order, piece.order) <= _MOST_TERMS:
            raise ValueError("the order is out of range")
        formula = in_coordinates(system, piece.coordinates)
        G = self._encloser.series(formula, system.box, piece.centre, piece.radius, piece.order)
        if G is None:
            raise TooWide
        return G.with_order(piece.order)

    def _applied(self, maps: Series, X: Series, last: Floats | None = None) -> Series:
        """`maps` times X, below which stands a row of ones, or the row `last`."""
        count = X.radius.shape[1]
        below = X.constant(np.ones((1, count)) if last is None else last)
        result = maps @ assembled((self._n + 1, count), [(0, 0), (self._n, 0)], [X, below])
        self.entries += result.radius.size
        self.products += 1
        if not result.is_finite:
            raise TooWide(X)
        return result

    def _maps(self, dynamics: Series, step: float) -> tuple[list[Series], Floats, Series]:
        """The maps for 2ʲ steps until the state has settled; `reach`; and the map from a state to
        h²ẍ, which in discrete time is zero, since nothing lies between two samples."""
        n = self._n
        reach, bend = self._output.size[:, :n], dynamics.constant(np.zeros((n, n + 1)))
        maps = [dynamics]
        if not self._claim.system.dt:
            rates = weighted_sum([step], [dynamics])
            flow = matrices.exponential(assembled((n + 1, n + 1), [(0, 0)], [rates]))
            # Within the first step, |Φ| ≤ exp|hA| ≤ Σ|hA|ᵏ.
            within = matrices.geometric_sum(rates.size[:, :n])
            if flow is None or within is None:
                raise TooWide(dynamics)
            maps, reach = [_part(flow, np.s_[:n])], above(reach @ within)
            bend = self._applied(rates, rates, np.zeros((1, n + 1)))
        while (size := maps[-1].size[:, :n]).sum() > _SETTLED:
            if len(maps) > _MOST_SQUARINGS or (maps[-1].radius.diagonal() > 1).any():
                raise TooWide(maps[max(len(maps) - 3, 0)])
            reach = np.maximum(reach, above(reach @ size))
            maps.append(self._applied(maps[-1], maps[-1], np.eye(1, n + 1, n)))
        return maps, above(reach @ self._repeated(maps[-1])), bend

    def _repeated(self, last: Series) -> Floats:
        """A bound on Σ|Φ(T)|ᵏ."""
        if (total := matrices.geometric_sum(last.size[:, : self._n])) is None:
            raise TooWide(last)
        return total

    def _check_from(self, x: Series, maps: list[Series], reach: Floats, bend: Series) -> None:
        """Halve the intervals, from [0, T] on. X has the state at the start of each."""
        n, top = self._n, len(maps) - 1
        stack = assembled((n * len(maps), n + 1), [(n * j, 0) for j in range(len(maps))], maps)
        later = self._applied(stack, x)
        later = later.take(np.arange(n * len(maps)).reshape(-1, n).T)
        octaves = assembled((n, 1 + len(maps)), [(0, 0), (0, 1)], [x, later])
        sag = self._sag(octaves, stack, reach, bend)

        ends = self._applied(self._output, _part(octaves, np.s_[:, [0, -1]]))
        left, right = self._room(ends)[:, None]
        # With x∞ the steady state, x(T + t) − x(T) = (Φ(t) − I)Φ(T)(x − x∞).
        Phi, g = np.hsplit(maps[-1].size, [n])
        if not right > above(2 * reach @ Phi @ (x.size + self._repeated(maps[-1]) @ g)):
            raise TooWide(_part(ends, np.s_[:, 1:]))

        X, starts = x, np.zeros(1, dtype=np.int64)
        for level in range(top, -1, -1):
            octave = [start.bit_length() for start in starts.tolist()]
            [unsettled] = np.nonzero(~(np.minimum(left, right) > sag[level, octave]))
            if not len(unsettled):
                return
            X, starts = _part(X, np.s_[:, unsettled]), starts[unsettled]
            left, right = left[unsettled], right[unsettled]
            if not level or 2 * X.coefficients.size > _MOST_NUMBERS:
                raise TooWide(self._applied(self._output, _part(X, np.s_[:, [left.argmin()]])))
            middles = self._applied(maps[level - 1], X)
            room = self._room(self._applied(self._output, middles))
            X = assembled((n, 2 * len(starts)), [(0, 0), (0, len(starts))], [X, middles])
            starts = np.append(starts, starts + 2 ** (level - 1))
            left, right = np.append(left, room), np.append(room, right)

    def _sag(self, octaves: Series, stack: Series, reach: Floats, bend: Series) -> Floats:
        """How far the output leaves its chord on 2ʲ steps, in row j. Each column holds from the
        instant of that column of `octaves` on: 0, 1, 2, 4, … steps."""
        n, count = octaves.radius.shape
        rows = np.arange(len(stack.radius) - n)
        identity = stack.constant(np.tile(np.eye(n, n + 1), (count - 2, 1)))
        parts = [_part(stack, rows + n), _part(stack, rows), identity]
        seconds = weighted_sum([0.5, -1.0, 0.5], parts)
        parts = [weighted_sum([1 / 8], [bend]), seconds]
        differences = assembled((len(stack.radius), n + 1), [(0, 0), (n, 0)], parts)
        sizes = self._applied(differences, octaves).size.reshape(-1, n, count)
        return above(np.cumsum(reach[0] @ sizes, axis=0))

    def _room(self, y: Series) -> Floats:
        """For each entry of a row, at most its least distance from the limits, which is positive."""
        lower, upper = self._limits
        least, most = extent(y, lower, upper)
        room = np.minimum(upper - most, least - lower) * (1 - 4 * ROUNDING)
        if not (room > TINY).all():
            raise TooWide(_part(y, np.s_[:, [room.argmin()]]))
        return np.asarray(room)

    @functools.cached_property
    def _limits(self) -> tuple[float, float]:
        """As floats, rounded inwards."""
        lower, upper = self._claim.lower, self._claim.upper
        least = -math.inf if lower is None else math.nextafter(float(lower), math.inf)
        return least, math.nextafter(float(upper), -math.inf)


def _part(M: Series, which: object) -> Series:
    return M.take(np.arange(M.radius.size).reshape(M.radius.shape)[which])
