"""A proof in time: on each piece, the response is enclosed at some instants and between them.

Less its steady state, the response is a free one: y = cΦ(t)x, where Φ(t) advances the state by the
time t. Stepping an enclosure through time would blow up. But Φ(2ʲh) follows from Φ(h) by j
squarings, and each instant k·h takes one product for each bit of k.

The squarings go on until |Φ(T)| contracts, which proves the piece stable. They also give `reach`,
a bound on |cΦ(t)| for all t. So |y| ≤ reach·|x(T)| from T on, and that settles the tail.

Between two instants that are H apart, y leaves its chord by at most H²/8 · max|ÿ|. On a grid, the
same holds for the second difference. Either is a free response too, and `reach` bounds it from any
time on. So a fast mode stops counting once it has died out. Intervals are halved until they pass.
"""

import math
from fractions import Fraction

import numpy as np
from flint import fmpq_mat

from pcrobust.verifier import matrices
from pcrobust.verifier.claims import ResponseWithin
from pcrobust.verifier.enclosure import Encloser
from pcrobust.verifier.extent import extent
from pcrobust.verifier.formula import Formula, block, constant, support
from pcrobust.verifier.numbers import Floats, rational
from pcrobust.verifier.proofs import TimePiece
from pcrobust.verifier.series import ROUNDING, TINY, Series, above, assembled, weighted_sum
from pcrobust.verifier.system import System, edge

_CONTRACTION = 0.25
"""The squarings go on until the spectral radius of |Φ| is below this."""
_REFINEMENTS = 3
_STRIDE = 3
"""Second differences are taken on each third grid."""
_MOST_SQUARINGS = 60
_MOST_TERMS = 2000
_MOST_NUMBERS = 2**19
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
    inverse = fmpq_mat([list(map(rational, row)) for row in T.tolist()]).inv().tolist()
    back = constant(np.array([[Fraction(int(x.p), int(x.q)) for x in row] for row in inverse]))
    forth = constant(T)
    left, right = (constant(np.eye(count)) for count in system.D.shape)
    A, B, C, D = system.A, system.B, system.C, system.D
    return block(
        [
            [_between(back, A, forth), _between(back, B, right)],
            [_between(left, C, forth), D],
        ]
    )


def _between(left: Formula, M: Formula, right: Formula, depth: int = 4) -> Formula:
    """left·M·right, taken into the sums and products of a loop. A gain's large entries then cancel
    before they can multiply a radius."""
    if depth and M.operation == "add" and all(part.shape == M.shape for part in M.operands):
        first, second = (_between(left, part, right, depth - 1) for part in M.operands)
        return first + second
    if depth and M.operation == "matmul":
        first, second = M.operands
        inner = constant(np.eye(first.shape[1]))
        return _between(left, first, inner, depth - 1) @ _between(inner, second, right, depth - 1)
    return left @ M @ right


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
        if claim.is_impulse and not system.dt and support(system.D).any():
            raise ValueError("the impulse may reach the output")
        # The limits are rounded inwards.
        lower = -math.inf if claim.lower is None else math.nextafter(float(claim.lower), math.inf)
        self._limits = lower, math.nextafter(float(claim.upper), -math.inf)
        self.sizes: list[int] = []
        """The entries of each product so far, as a measure of the work."""

    def check(self) -> None:
        """Raises `TooWide` unless the claim holds on the piece."""
        claim, piece, system, n = self._claim, self._piece, self._claim.system, self._n
        formula = in_coordinates(system, piece.coordinates)
        G = self._encloser.series(formula, system.box, piece.centre, piece.radius, piece.order)
        if G is None:
            raise TooWide
        G, sides = G.with_order(piece.order), (np.s_[:n], np.s_[n:])
        A, B, self._c, D = (_part(G, (rows, columns)) for rows in sides for columns in sides)
        first = max(math.floor(claim.start / Fraction(self._step)), 0)
        if not claim.is_impulse:
            x, self._final = self._from_steady_state(A, B, D)
        else:
            x, self._final = B, D.constant(0.0)
            if system.dt and not first:
                self._room(D)
            # A sampled impulse takes one sample to bring the state to B.
            first -= bool(system.dt and first)
        maps, reach = self._squarings(A, x)
        if first < 2 ** (len(maps) - 1):
            for level, each in enumerate(maps):
                x = self._times(each, x) if first >> level & 1 else x
            self._check_intervals(A, x, maps, reach)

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

    def _squarings(self, A: Series, x: Series) -> tuple[list[Series], Floats]:
        """Φ for 2ʲ steps, up to a time from which the claim holds; and `reach`."""
        maps, reach, [room] = [A], self._c.size, self._room(self._final)
        if not self._claim.system.dt:
            rates = weighted_sum([self._step], [A])
            self.sizes += [A.radius.size] * 4
            # Within the first step, |Φ| ≤ exp|hA| ≤ Σ|hA|ᵏ.
            within = matrices.geometric_sum(rates.size)
            if within is None or (flow := matrices.exponential(rates)) is None:
                raise TooWide(A)
            maps, reach = [flow], above(reach @ within)
        while len(maps) <= _MOST_SQUARINGS and (maps[-1].radius.diagonal() < 1).all():
            size = maps[-1].size
            if np.abs(np.linalg.eigvals(size)).max() < _CONTRACTION:
                total = matrices.geometric_sum(size)
                whole = above(reach @ total) if total is not None else np.inf * reach
                if above(whole @ self._times(maps[-1], x).size).item() < room:
                    return maps, whole
            reach = np.maximum(reach, above(reach @ size))
            maps.append(self._times(maps[-1], maps[-1]))
        raise TooWide(maps[max(len(maps) - 3, 0)])

    def _check_intervals(self, A: Series, x: Series, maps: list[Series], reach: Floats) -> None:
        """Halve the intervals, from [0, T] on. X has the state at the start of each."""
        n, later = self._n, self._times(_stacked(maps), x)
        later = later.take(np.arange(n * len(maps)).reshape(-1, n).T)
        octaves = _side_by_side(x, later)
        sag = self._sag(A, octaves, maps, reach)
        left, right = self._room_at(_part(octaves, np.s_[:, [0, -1]]))[:, None]
        X, starts = x, np.zeros(1, dtype=np.int64)
        for level in reversed(range(len(maps))):
            octave = [start.bit_length() for start in starts.tolist()]
            [failing] = np.nonzero(~(np.minimum(left, right) > sag[level, octave]))
            if not len(failing):
                return
            X, starts = _part(X, np.s_[:, failing]), starts[failing]
            left, right = left[failing], right[failing]
            if not level or 2 * X.coefficients.size > _MOST_NUMBERS:
                raise TooWide(_part(X, np.s_[:, [left.argmin()]]))
            middles = self._times(maps[level - 1], X)
            room = self._room_at(middles)
            X, starts = _side_by_side(X, middles), np.append(starts, starts + 2 ** (level - 1))
            left, right = np.append(left, room), np.append(room, right)

    def _sag(self, A: Series, octaves: Series, maps: list[Series], reach: Floats) -> Floats:
        """How far the output can leave its chord on 2ʲ steps, in row j. A column holds from the
        instant of that column of `octaves` on: 0, 1, 2, 4, … steps."""
        identity, is_sampled = A.constant(np.eye(self._n)), bool(self._claim.system.dt)
        # A coarse grid's second difference is Φ(2H) − 2Φ(H) + I. The finest is h²A², or (A − I)².
        change = A - identity if is_sampled else weighted_sum([self._step], [A])
        grids = range(0, len(maps) - 1, _STRIDE)[1:]
        seconds = [weighted_sum([1.0, -2.0, 1.0], [maps[j + 1], maps[j], identity]) for j in grids]
        differences = self._times(_stacked([self._times(change, change), *seconds]), octaves)
        curvatures = reach[0] @ differences.size.reshape(1 + len(grids), self._n, -1)
        levels = np.arange(len(maps))[:, None]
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
            raise TooWide(_part(y, np.s_[:, [room.argmin()]]))
        return np.asarray(room)


def _part(M: Series, which: tuple[object, object]) -> Series:
    return M.take(np.arange(M.radius.size).reshape(M.radius.shape)[which])


def _stacked(squares: list[Series]) -> Series:
    n = len(squares[0].radius)
    return assembled((n * len(squares), n), [(n * j, 0) for j in range(len(squares))], squares)


def _side_by_side(left: Series, right: Series) -> Series:
    (n, first), second = left.radius.shape, right.radius.shape[1]
    return assembled((n, first + second), [(0, 0), (0, first)], [left, right])
