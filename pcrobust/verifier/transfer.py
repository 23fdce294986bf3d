"""A system's transfer function on a box, as polynomials in s and in the parameters.

The variable is that of the half-plane: a pole λ = (as + b)/(cs + d) is within the bound just if
Re s < 0. The denominators' roots are all the poles, the hidden ones too. A rational system is
expanded exactly, so the result does not depend on its states. Any other is expanded in series.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from flint import fmpq_mpoly, fmpq_mpoly_ctx

from pcrobust.verifier.enclosure import Encloser
from pcrobust.verifier.formula import Formula, assemble, reachable, support, zeros
from pcrobust.verifier.minors import Laplace, TooLarge
from pcrobust.verifier.numbers import Exact, Floats, Indices, Monomials, Numbers, rational
from pcrobust.verifier.proofs import FrequencyPiece
from pcrobust.verifier.series import ROUNDING, TINY, Series, above, assembled
from pcrobust.verifier.system import System, half_plane_map

MOST_WORK = 6.0
"""Of one expansion, in units of about a second."""
_MOST_COEFFICIENTS = 10**6
_WIDEST_SCALE = 400
"""The exponent of two. It keeps the map to the half-plane exact in floats."""


@dataclass(frozen=True, eq=False)
class Quotient:
    """N(s, w)/d(s, w) for w in [−1, 1]ᵈ, with a radius about each coefficient of s."""

    coefficients: Floats
    """Shaped (entries, powers of s, powers of w₁, …). The entries are d, and then N's, by rows."""
    radius: Floats
    """Shaped (entries, powers of s)."""
    shape: tuple[int, int]
    """Of N. It is empty for poles that no port sees."""


class OutOfWork(TooLarge):
    """A higher `most_work` may be enough. Its argument is the work that was done."""


class NoEnclosure(TooLarge):
    """A narrower piece may have one."""


class _Map(NamedTuple):
    a: float
    b: float
    c: float
    d: float


class Polynomials:
    """The `quotients` of a system on a piece. Only the last has ports, if the system has any.

    It raises `TooLarge`, also where the formulas have no enclosure.
    """

    def __init__(
        self,
        system: System,
        bound: float,
        piece: FrequencyPiece,
        encloser: Encloser,
        most_work: float = MOST_WORK,
    ) -> None:
        a, b, c, d = half_plane_map(system.dt, bound)
        unit = 2.0**piece.scale
        if abs(piece.scale) > _WIDEST_SCALE or Fraction(a * unit) != Fraction(a) * Fraction(unit):
            raise TooLarge
        self._map = _Map(a * unit, b, c * unit, d)
        self._piece, self._encloser, self._most_work = piece, encloser, most_work
        self.work = 0.0
        self.quotients: list[Quotient] = []
        for part in [system] if min(system.D.shape) else _diagonal_blocks(system, piece, encloser):
            if ratio := encloser.ratio(part.matrix, part.box):
                self._add_exactly(*ratio.on(piece.centre, piece.radius), part.A.shape[0])
            else:
                self._add_in_series(part)

    def _spend(self, work: float, ahead: float = 0.0) -> None:
        if self.work + work + ahead > self._most_work:
            raise OutOfWork(self.work)
        self.work += work

    def _add_exactly(self, top: Monomials, bottom: Monomials, n: int) -> None:
        """The transfer function in lowest terms, after each factor that cancels."""
        ring = fmpq_mpoly_ctx.get(("w", 1 + top.exponents.shape[1]), "lex")
        G = np.empty(top.coefficients.shape[1:], dtype=object)
        for i, j in np.ndindex(G.shape):
            G[i, j] = _polynomial(ring, top.exponents, top.coefficients[:, i, j])
        divisor = _polynomial(ring, bottom.exponents, bottom.coefficients)
        d, N = self._by_leverrier(G, divisor, n, ring.gen(0))
        self._spend(2e-5 * sum(map(len, [d, *N.flat])))
        common = functools.reduce(fmpq_mpoly.gcd, N.flat, d)
        # A member exists only where the divisor is not zero, so that is tested like a pole.
        for factor, _ in (common * divisor).factor()[1]:
            self._add_rounded([factor], (0, 0))
        if N.size:
            self._add_rounded([entry / common for entry in [d, *N.flat]], N.shape)

    def _by_leverrier(
        self, G: Exact, divisor: fmpq_mpoly, n: int, pole: fmpq_mpoly
    ) -> tuple[fmpq_mpoly, Exact]:
        """d and N of the system G/divisor, by the recursion of Leverrier and Faddeev (Kailath,
        Linear Systems, 1980). X/over is each coefficient of adj(λI − A) in turn."""
        A, B, C, D = G[:n, :n], G[:n, n:], G[n:, :n], G[n:, n:]
        d = over = common = divisor**0
        N, X = D * 0, _times(np.eye(n, dtype=object), over)
        for k in range(1, n + 1):
            # No later step is cheaper, so a hopeless expansion ends early.
            self._spend(step := _work_of_product(G[:, :n], X), ahead=(n - k) * step)
            seen, X = C @ X @ B, A @ X
            coefficient = -X.trace() / k
            X += _times(np.eye(n, dtype=object), coefficient)
            over = over * divisor
            # By Horner's rule, d/common and N/(common·divisor) gain one more power.
            shared = common.gcd(over)
            old, new = pole * (over / shared), common / shared
            d, N = d * old + coefficient * new, _times(N, old) + _times(seen, new)
            common = new * over
            shared = functools.reduce(_gcd_unless_one, X.flat, over)
            X, over = X / _alone(shared), over / shared
        return d * divisor, N + _times(D, d)

    def _add_rounded(self, entries: Sequence[fmpq_mpoly], shape: tuple[int, ...]) -> None:
        """The polynomials in s, scaled alike so that their coefficients fit in floats."""
        a, b, c, d = map(rational, self._map)
        s, degree = entries[0].context().gen(0), int(entries[0].degrees()[0])
        sizes = (np.max([entry.degrees() for entry in entries], axis=0).astype(int) + 1).tolist()
        self._spend(1e-8 * len(entries) * math.prod(sizes))
        if len(entries) * math.prod(sizes) > _MOST_COEFFICIENTS:
            raise TooLarge
        mapped = []
        for entry in entries:
            total = s * 0
            for k in range(degree + 1):
                entry, rest = divmod(entry, s)
                total += rest * (a * s + b) ** k * (c * s + d) ** (degree - k)
            mapped.append(total)
        largest = max(map(abs, mapped[0].coeffs()))
        coefficients = np.zeros((len(entries), *sizes))
        radius = np.zeros((len(entries), degree + 1))
        for i, entry in enumerate(mapped):
            for exponents, number in (entry / largest).terms():
                coefficients[i, *map(int, exponents)] = int(number.p) / int(number.q)
                # Only a true zero is left without a radius, and no number that has underflowed.
                radius[i, int(exponents[0])] = TINY
        radius += ROUNDING * np.abs(coefficients).reshape(len(entries), degree + 1, -1).sum(axis=2)
        self.quotients.append(Quotient(coefficients, above(radius), (shape[0], shape[1])))

    def _add_in_series(self, system: System) -> None:
        """d is the determinant of the equations. Bordered by an output and an input, they have
        that entry of N as theirs, by the Schur complement."""
        piece, n, (p, m) = self._piece, system.A.shape[0], system.D.shape
        signals = _with_inner_signals(system)
        F = self._encloser.series(signals, system.box, piece.centre, piece.radius, piece.order)
        if F is None:
            raise NoEnclosure
        size = len(F.radius) - p
        a, b, c, d = self._map
        own = np.eye(*F.radius.shape)
        is_state, is_inner = np.arange(size + p)[:, None] < n, np.arange(size + p)[:, None] < size
        # A state's row is (as + b)x − (cs + d)F, an inner signal's v − F, and an output's −F.
        pencil = [
            F.constant(own * np.where(is_state, b, is_inner))
            - F.constant(np.where(is_state, d, 1) + 0 * own) * F,
            F.constant(own * is_state * a) - F.constant(is_state * c + 0 * own) * F,
        ]
        inner = list(range(size))
        borders = [([*inner, size + i], [*inner, size + j]) for i, j in np.ndindex(p, m)]
        varying = int(F.terms.degrees[F.coefficients.any(axis=(1, 2))].any(axis=0).sum())
        plans, pairs = [], math.comb(varying + F.terms.order, varying) ** 1.5
        for rows, columns in [(inner, inner), *borders]:
            places = (size + m) * np.array(rows)[:, None] + np.array(columns)
            plans.append(Laplace(*(part.take(places) for part in pencil)))
            self._spend(1e-3 * size + 4e-9 * plans[-1].products * size * pairs)
        first, *others = (plan.determinant().take(np.arange(n + 1)[None]) for plan in plans)
        entries = [first, *(-other for other in others)]
        joined = assembled((len(entries), n + 1), [(i, 0) for i in range(len(entries))], entries)
        if not joined.is_finite:
            raise TooLarge
        self.quotients.append(Quotient(*_dense(joined), (p, m)))


def _diagonal_blocks(system: System, piece: FrequencyPiece, encloser: Encloser) -> list[System]:
    """Systems without ports that have the poles of a block triangular A between them."""
    reach = reachable(support(system.A))
    groups = [np.flatnonzero(row) for row in np.unique(reach & reach.T, axis=0)]
    # The entries between the blocks move no pole, but a member exists only if they are defined.
    if len(groups) > 1 and not encloser.series(system.A, system.box, piece.centre, piece.radius, 1):
        groups = [np.arange(len(reach))]
    blocks = (system.A[states[:, None], states] for states in groups)
    return [
        System(system.box, system.dt, A, zeros(len(x), 0), zeros(0, len(x)), zeros(0, 0))
        for A, x in zip(blocks, groups, strict=True)
    ]


def _polynomial(ring: fmpq_mpoly_ctx, exponents: Indices, coefficients: Numbers) -> fmpq_mpoly:
    """In the ring whose first variable is the pole."""
    terms = zip(exponents.tolist(), coefficients.tolist(), strict=True)
    return ring.from_dict({(0, *powers): rational(number) for powers, number in terms if number})


def _alone(polynomial: fmpq_mpoly) -> Exact:
    """As an array of one entry. NumPy would take the polynomial itself for a list."""
    return np.fromiter([polynomial], object)


def _times(M: Exact, polynomial: fmpq_mpoly) -> Exact:
    return M * _alone(polynomial)


def _gcd_unless_one(common: fmpq_mpoly, other: fmpq_mpoly) -> fmpq_mpoly:
    return common if common.is_constant() else common.gcd(other)


def _work_of_product(left: Exact, right: Exact) -> float:
    terms = [sum(map(len, column)) for column in left.T]
    words = [
        sum(len(entry) * (1 + entry.leading_coefficient().height_bits() // 64) for entry in row)
        for row in right
    ]
    return float(1e-6 * left.size * len(right) + 8e-8 * np.dot(terms, words))


def _with_inner_signals(system: System) -> Formula:
    """The matrix from (x, v, w) to (x⁺, v, z). The v are the signals inside a product in A.

    A loop's A is X + Y₁Y₂Y₃ with sparse factors. Multiplied out it would be dense.
    """
    n, (p, m) = system.A.shape[0], system.D.shape
    X, product = system.A.operands if system.A.operation == "add" else (zeros(n, n), system.A)
    if product.operation != "matmul" or X.shape != product.shape:
        return system.matrix
    parts, row, size = [(0, 0, X)], 0, n
    while product.operation == "matmul":
        factor, product = product.operands
        parts.append((row, size, factor))
        row, size = size, size + factor.shape[1]
    parts += [(row, 0, product), (0, size, system.B), (size, 0, system.C), (size, size, system.D)]
    return assemble((size + p, size + m), parts)


def _dense(series: Series) -> tuple[Floats, Floats]:
    """A full array of coefficients, and their radius. Powers that are lost in it are left out."""
    terms, radius = series.in_powers()
    exponents, coefficients = terms.exponents, np.asarray(terms.coefficients, dtype=float)
    for axis in range(exponents.shape[1]):
        while (is_last := exponents[:, axis] == max(exponents[:, axis].max(), 1)).any():
            lost = np.abs(coefficients[is_last]).sum(axis=0)
            if (lost > radius).any():
                break
            radius = above(radius + lost)
            exponents, coefficients = exponents[~is_last], coefficients[~is_last]
    sizes = (exponents.max(axis=0) + 1).tolist()
    if radius.size * math.prod(sizes) > _MOST_COEFFICIENTS:
        raise TooLarge
    dense = np.zeros((*sizes, *radius.shape))
    dense[tuple(exponents.T)] = coefficients
    return np.moveaxis(dense, (-2, -1), (0, 1)), radius
