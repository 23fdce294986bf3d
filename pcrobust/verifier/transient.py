"""A proof in time: on each piece, the response is enclosed at some instants and between them.

Less its steady state, the response is a free one: y = cΦ(t)x, where Φ(t) advances the state by the
time t. Stepping an enclosure through time would blow up. But Φ(2ʲh) follows from Φ(h) by j
squarings, and each instant k·h takes one product for each bit of k.

The squarings go on until |Φ| contracts, which proves the piece stable. They also give `influence`,
a bound on |cΦ(t)| for all t. So |y| ≤ influence·|x(T)| from any time T on. T is doubled until that
is within the limits, which settles the tail.

Between two instants that are H apart, y leaves its chord by at most H²/8 · max|ÿ|. Likewise, over N
steps of a grid, its values on the grid leave their chord by at most N²/8 times their largest second
difference. The bound on a coarse grid and that within one of its steps add up. ÿ and the
differences are free responses too, so `influence` bounds them from any time on, and a fast mode
stops counting once it has died out. Intervals are halved until they pass.
"""

import math
from fractions import Fraction
from typing import TypeAlias

import numpy as np

from pcrobust.verifier import matrices
from pcrobust.verifier.claims import ResponseWithin
from pcrobust.verifier.enclosure import Encloser
from pcrobust.verifier.extent import extent
from pcrobust.verifier.formula import support
from pcrobust.verifier.numbers import Floats, Indices
from pcrobust.verifier.proofs import TimePiece
from pcrobust.verifier.series import ROUNDING, TINY, Series, above, assembled, weighted_sum
from pcrobust.verifier.states import in_states
from pcrobust.verifier.system import edge

_CONTRACTION = 0.25
"""The squarings go on at least until the spectral radius of |Φ| is below this."""
_BEYOND = 6
"""So many squarings after that, all has died out. A later start is taken to be there."""
_REFINEMENTS = 3
"""Of the guess of the steady state."""
_STRIDE, _MUCH = 3, 0.9
"""Second differences are taken on each third grid, if one step changes a state by so much.
These settings bear only on how tight the bounds are."""
_MOST_SQUARINGS = 60
_MOST_TERMS = 2000
_MOST_NUMBERS = 2**19
"""In the states at the instants of one grid. These three only bound the work."""


_Index: TypeAlias = slice | Indices | list[int]


class TooWide(Exception):
    """The piece is too wide for the test. Its argument, if any, is the series that shows it."""


class TooCoarse(TooWide):
    """The instants pass, but the finest step is too long for the intervals between them."""


def holds(claim: ResponseWithin, piece: TimePiece, encloser: Encloser) -> bool:
    try:
        Transient(claim, piece, encloser).check()
    except TooWide:
        return False
    return True


class Transient:
    """The test of one piece."""

    def __init__(self, claim: ResponseWithin, piece: TimePiece, encloser: Encloser) -> None:
        system = claim.system
        self._claim, self._piece, self._encloser = claim, piece, encloser
        self._step, self._n = system.dt or piece.step, system.A.shape[0]
        is_shaped = system.D.shape == (1, 1) and piece.coordinates.shape == (self._n,) * 2
        terms = math.comb(len(system.box) + piece.order, piece.order)
        if not (is_shaped and self._step > TINY and piece.order > 0 and terms <= _MOST_TERMS):
            raise ValueError("the piece does not fit the system")
        if claim.start < 0 or (claim.is_impulse and not system.dt and support(system.D).any()):
            raise ValueError("the claim starts too early, or its impulse may reach the output")
        # The limits are rounded inwards.
        lower = -math.inf if claim.lower is None else math.nextafter(float(claim.lower), math.inf)
        self._limits = lower, math.nextafter(float(claim.upper), -math.inf)
        self._maps: list[Series] = []
        """Φ for 1, 2, 4, … steps."""
        self.sizes: list[int] = []
        """The entries of each product so far, as a measure of the work."""

    def check(self) -> None:
        """Raises `TooWide` unless the claim holds on the piece."""
        claim, piece, system, n = self._claim, self._piece, self._claim.system, self._n
        formula = in_states(system, piece.coordinates)
        G = self._encloser.series(formula, system.box, piece.centre, piece.radius, piece.order)
        if G is None:
            raise TooWide
        G, sides = G.with_order(piece.order), (np.s_[:n], np.s_[n:])
        A, B, self._c, D = (_part(G, (rows, columns)) for rows in sides for columns in sides)
        first = math.floor(Fraction(claim.start) / Fraction(self._step))
        if not claim.is_impulse:
            x, self._final = self._from_steady_state(A, B, D)
        else:
            x, self._final = B, D.constant(0.0)
            if system.dt and not first:
                self._room(D)
            # A sampled impulse takes one sample to bring the state to B.
            first -= bool(system.dt and first)
        influence = self._influence(A)
        # An earlier start claims more.
        first = min(first, 2 ** (len(self._maps) + _BEYOND))
        for level in range(first.bit_length()):
            x = self._times(self._map(level), x) if first >> level & 1 else x
        octaves, [room] = [x], self._room(self._final)
        while not above(influence @ octaves[-1].size).item() < room:
            octaves.append(self._times(self._map(max(len(octaves) - 2, 0)), octaves[-1]))
        if len(octaves) > 1:
            # A step's first value is D. As a difference from the steady state, it has a radius.
            is_at_rest = not (claim.is_impulse or first)
            left = self._room(D) if is_at_rest else self._room_at(x)
            self._check_intervals(A, octaves, influence, left)

    def _from_steady_state(self, A: Series, B: Series, D: Series) -> tuple[Series, Series]:
        """The state at rest less the steady state, and the steady output."""
        F = A - A.constant(edge(self._claim.system.dt) * np.eye(self._n))
        self.sizes += [F.radius.size] * 8
        if (inverse := matrices.inverse(F)) is None or not inverse.is_finite:
            raise TooWide(F)
        guess, residual = B.constant(np.zeros((self._n, 1))), B
        for _ in range(_REFINEMENTS):
            guess = (guess - self._times(inverse, residual)).without_radius()
            residual = self._times(F, guess) + B
        error = self._times(self._times(self._c, inverse), residual)
        return self._times(inverse, residual) - guess, D + self._times(self._c, guess) - error

    def _map(self, level: int) -> Series:
        """Φ for 2^level steps."""
        while len(self._maps) <= level:
            last = self._maps[-1]
            if len(self._maps) > _MOST_SQUARINGS or not (last.radius.diagonal() < 1).all():
                raise TooWide(self._maps[max(len(self._maps) - 3, 0)])
            self._maps.append(self._times(last, last))
        return self._maps[level]

    def _influence(self, A: Series) -> Floats:
        """A bound on |cΦ(t)| for all t. `within` is one on |Φ(t)|, until the last map's time."""
        within: Floats | None = np.eye(self._n)
        flow: Series | None = A
        if not self._claim.system.dt:
            rates = weighted_sum([self._step], [A])
            self.sizes += [A.radius.size] * 4
            # Within the first step, |Φ| ≤ exp|hA| ≤ Σ|hA|ᵏ.
            within, flow = matrices.geometric_sum(rates.size), matrices.exponential(rates)
        if within is None or flow is None or not flow.is_finite:
            raise TooWide(A)
        self._maps, influence = [flow], above(self._c.size @ within)
        while not np.abs(np.linalg.eigvals(size := flow.size)).max() < _CONTRACTION:
            later = np.minimum(influence @ size, self._times(self._c, flow).size @ within)
            influence = np.maximum(influence, above(later))
            within = np.maximum(within, above(np.minimum(within @ size, size @ within)))
            flow = self._map(len(self._maps))
        if (repeated := matrices.geometric_sum(size)) is None:
            raise TooWide(flow)
        return np.maximum(influence, above(influence @ size @ repeated))

    def _check_intervals(
        self, A: Series, states: list[Series], influence: Floats, left: Floats
    ) -> None:
        """Halve the intervals, from [0, T] on. The `states` are at 0, 1, 2, 4, … steps, up to T.
        X has the state at the start of each interval, and `left` the room there."""
        x, top = states[0], len(states) - 2
        octaves = assembled((self._n, len(states)), [(0, j) for j in range(len(states))], states)
        sag = self._sag(A, octaves, top, influence)
        right = self._room_at(states[-1])
        X, starts = x, np.zeros(1, dtype=np.int64)
        for level in range(top, -1, -1):
            octave = [start.bit_length() for start in starts.tolist()]
            [failing] = np.nonzero(~(np.minimum(left, right) > sag[level, octave]))
            if not len(failing):
                return
            X, starts = _part(X, np.s_[:, failing]), starts[failing]
            left, right = left[failing], right[failing]
            if not level or 2 * X.coefficients.size > _MOST_NUMBERS:
                raise (TooWide if level else TooCoarse)(_part(X, np.s_[:, [int(left.argmin())]]))
            middles = self._times(self._maps[level - 1], X)
            room = self._room_at(middles)
            X, starts = _side_by_side(X, middles), np.append(starts, starts + 2 ** (level - 1))
            left, right = np.append(left, room), np.append(room, right)

    def _sag(self, A: Series, octaves: Series, top: int, influence: Floats) -> Floats:
        """How far the output can leave its chord on 2ʲ steps, in row j. A column holds from the
        instant of that column of `octaves` on: 0, 1, 2, 4, … steps."""
        identity, is_sampled = A.constant(np.eye(self._n)), bool(self._claim.system.dt)
        # A coarse grid's second difference is Φ(2H) − 2Φ(H) + I. The finest is h²A², or (A − I)².
        change = A - identity if is_sampled else weighted_sum([self._step], [A])
        maps, coarse = self._maps, range(top - _STRIDE - 1, 0, -_STRIDE)
        grids = [j for j in reversed(coarse) if (maps[j] - identity).size.diagonal().max() > _MUCH]
        seconds = [weighted_sum([1.0, -2.0, 1.0], [maps[j + 1], maps[j], identity]) for j in grids]
        differences = self._times(_stacked([self._times(change, change), *seconds]), octaves)
        curvatures = influence[0] @ differences.size.reshape(1 + len(grids), self._n, -1)
        levels = np.arange(top + 1)[:, None]
        sag = above(4.0**levels / 8 * curvatures[0])
        sag[0] *= not is_sampled
        for j, curvature in zip(grids, curvatures[1:], strict=True):
            on_grid = above(sag[j] + 4.0 ** (levels[j + 1 :] - j) / 8 * curvature)
            sag[j + 1 :] = np.minimum(sag[j + 1 :], on_grid)
        return sag

    def _times(self, left: Series, right: Series) -> Series:
        product = left @ right
        if min(len(left.coefficients), len(right.coefficients)) > 1:
            self.sizes.append(product.radius.size)
        if not product.is_finite:
            raise TooWide(right)
        return product

    def _room_at(self, X: Series) -> Floats:
        return self._room(self._final + self._times(self._c, X))

    def _room(self, y: Series) -> Floats:
        """For each entry of a row, a positive bound below its distance from the limits."""
        lower, upper = self._limits
        least, most = extent(y, lower, upper)
        room = np.minimum(upper - most, least - lower) * (1 - 4 * ROUNDING)
        if not (room > TINY).all():
            raise TooWide(_part(y, np.s_[:, [int(room.argmin())]]))
        return np.asarray(room)


def _part(M: Series, which: tuple[_Index, _Index]) -> Series:
    return M.take(np.arange(M.radius.size).reshape(M.radius.shape)[which])


def _stacked(squares: list[Series]) -> Series:
    n = len(squares[0].radius)
    return assembled((n * len(squares), n), [(n * j, 0) for j in range(len(squares))], squares)


def _side_by_side(left: Series, right: Series) -> Series:
    (n, first), second = left.radius.shape, right.radius.shape[1]
    return assembled((n, first + second), [(0, 0), (0, first)], [left, right])
