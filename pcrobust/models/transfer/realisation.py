"""State equations for a transfer matrix whose coefficients depend on the parameters.

Each output gets a chain of sections, one for each factor of its row's denominator:

    y = Du + (r₁u + (r₂u + …)/f₂)/f₁.

Each section is in observer form, with its states scaled to the units of y. That divides only by
leading coefficients, and keeps resonances apart, which one companion matrix would not. Modes that
several rows share are then merged by the Kalman decomposition (Kailath, Linear Systems, 1980,
section 6.2). All the algebra is exact, so no coefficient is judged by its size.
"""

import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from flint import fmpq_mpoly

from pcrobust._checks import Array
from pcrobust._display import point_text, pole_text
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.quadrature import chebyshev_points, corners
from pcrobust.errors import AccuracyWarning, InputError, warn
from pcrobust.formulas.signs import zero_of
from pcrobust.formulas.values import evaluate
from pcrobust.models.transfer.numeric import Transfer, unstable_poles
from pcrobust.models.transfer.rational import (
    Algebra,
    Rational,
    coefficients,
    common_denominator,
    factors,
    order,
)
from pcrobust.systems.timebase import TimeBase
from pcrobust.verifier.formula import Formula, assemble, constant, zeros

_MOST_STATES = 400
_MOST_STATES_TO_MERGE = 12
"""With more, a stable mode may stay twice. That does no harm, and merging is expensive."""
_MEMBERS = 8
"""At which the result is compared with a minimal realisation in floats."""
_IDLE = "the transfer function has no pole, so it has one state that is joined to nothing"


class Realised(NamedTuple):
    matrices: list[Formula]
    """A, B, C and D. A static gain has no state."""
    notes: tuple[str, ...]

    def with_a_state(self, time: TimeBase) -> "Realised":
        """A plant needs one."""
        A, _, _, D = self.matrices
        if A.shape[0]:
            return self
        idle = [constant(time.edge - 1), zeros(1, D.shape[1]), zeros(D.shape[0], 1), D]
        return Realised(idle, (*self.notes, _IDLE))


def realised(rows: Sequence[Sequence[Formula]], box: Parameters, time: TimeBase) -> Realised:
    """With no unstable mode twice. A mode that an entry cancels is left out, and named."""
    builder = _Builder(Algebra(rows), box, time)
    notes = builder.cancellations()
    matrices = builder.matrices()
    hidden = builder.hidden_pole(matrices[0])
    if hidden is not None and not box:
        # In floats, (z − 1)(z − 0.3) and (z − 1)(z − 0.4) have no common factor.
        return Realised(list(map(constant, builder.in_floats(box.mean).minimal())), notes)
    if hidden is not None and sum(map(len, rows)) > 1:
        raise InputError(
            f"entries of the transfer matrix share the pole at {pole_text(hidden)}, which is not "
            "stable, and no states were found that hold it once for every member. Write each "
            "shared factor alike, or give state equations"
        )
    if hidden is not None:
        warn(
            f"the transfer function all but cancels its pole at {pole_text(hidden)}, which is not "
            "stable. That mode is kept, so leave the factor out if it is meant to cancel",
            AccuracyWarning,
        )
    return Realised(matrices, notes)


def constant_transfer(rows: Sequence[Sequence[Formula]], time: TimeBase) -> Transfer:
    """Of entries without parameters."""
    box = Parameters({})
    return _Builder(Algebra(rows), box, time).in_floats(box.mean)


class _Section(NamedTuple):
    """One factor of a denominator, as a monic polynomial in s − `shift`, from its lowest power."""

    factor: fmpq_mpoly
    shift: int
    rates: Array
    """The sizes of its roots in that variable at the mean, the largest first."""
    speed: float


class _Builder:
    """Its matrices are arrays of `Rational`."""

    def __init__(self, algebra: Algebra, box: Parameters, time: TimeBase) -> None:
        self._algebra, self._box, self._time = algebra, box, time
        self._G = np.array(algebra.rows, dtype=object)
        self._points = box.physical(chebyshev_points(len(box), _MEMBERS, seed=5))
        for entry in self._G.flat:
            if order(entry.top) > order(entry.bottom):
                raise InputError(
                    "the transfer function has no state-space form, since it is not proper. Give "
                    "a derivative its filter, as in s / (1 + T*s)"
                )
        written = {str(f): f for p in algebra.divisors for f in factors(p)}
        # A factor that is inverted twice is a numerator's, whose degree may well drop.
        poles = {str(f): f for entry in self._G.flat for f in factors(entry.bottom)}
        for f in (poles | {key: f for key, f in written.items() if not order(f)}).values():
            if (zero := self._zero(coefficients(f)[-1])) is not None:
                what = "the leading coefficient of a denominator" if order(f) else "a denominator"
                raise InputError(
                    f"{what} vanishes on the box, at or next to {point_text(box.named(zero))}. "
                    "Narrow the parameters' ranges"
                )

    def _zero(self, p: fmpq_mpoly) -> Array | None:
        found = (zero_of(self._algebra.formula(Rational.of(f)), self._box) for f in factors(p))
        return next((point for point in found if point is not None), None)

    def _rough_values(self, entries: Iterable[Rational], x: Array) -> Array:
        """Shaped (points, entries). They need not be finite."""
        values = evaluate(list(map(self._algebra.formula, entries)), self._box.columns(x))
        return np.column_stack([np.broadcast_to(v[:, 0, 0], len(x)) for v in values])

    def _values(self, entries: Iterable[Rational], x: Array) -> Array:
        table = self._rough_values(entries, x)
        if not np.isfinite(table).all():
            where = point_text(self._box.named(x[np.isfinite(table).all(axis=1).argmin()]))
            raise InputError(f"the transfer function's coefficients are not finite at {where}")
        return table

    def _monic(self, f: fmpq_mpoly, shift: int = 0) -> list[Rational]:
        """Its coefficients in s − shift over the leading one, from the lowest power."""
        found = coefficients(self._shifted(f, shift))
        return [Rational.of(c, found[-1]) for c in found]

    def _shifted(self, p: fmpq_mpoly, shift: int) -> fmpq_mpoly:
        s, *atoms = self._algebra.ring.gens()
        return p.compose(s + shift, *atoms)

    def _roots(self, f: fmpq_mpoly, x: Array, shift: int = 0) -> Array:
        """Less the shift, shaped (points, roots)."""
        return np.array([np.roots(row[::-1]) for row in self._values(self._monic(f, shift), x)])

    def cancellations(self) -> tuple[str, ...]:
        """A note on each mode that an entry cancels, and a warning if it may be unstable."""
        box, notes = self._box, []
        x = np.vstack([box.mean, box.physical(corners(len(box), _MEMBERS)), self._points])
        for f in self._algebra.cancelled:
            if self._zero(coefficients(f)[-1]) is not None:
                notes.append("the transfer function cancels a pole. That factor is left out")
                continue
            poles = self._roots(f, x).ravel()
            unstable = unstable_poles(poles, self._time)
            pole = pole_text((unstable or [complex(poles[0].real, abs(poles[0].imag))])[0])
            words = f"the transfer function cancels its pole at {pole}"
            notes.append(
                f"{words}{', which is not stable' * bool(unstable)}. That factor is left out"
            )
            if unstable:
                warn(f"{notes[-1]}, so build the system without it too", AccuracyWarning)
        return tuple(notes)

    def matrices(self) -> list[Formula]:
        by_rows, by_columns = (list(map(common_denominator, G)) for G in (self._G, self._G.T))
        counts = [sum(map(order, denominators)) for denominators in (by_rows, by_columns)]
        if min(counts) > _MOST_STATES:
            raise InputError(f"the transfer function needs over {_MOST_STATES} states")
        is_dual = counts[1] < counts[0]
        G = self._G.T if is_dual else self._G
        chains = list(map(self._chain, G, by_columns if is_dual else by_rows))
        As, Bs, Cs, Ds = zip(*chains, strict=True)
        A, B, C, D = self._diagonal(As), np.vstack(Bs), self._diagonal(Cs), np.vstack(Ds)
        if len(G) > 1 and len(A):
            [poles] = evaluate([self._formula(A)], self._box.columns(self._points))
            is_stable = not unstable_poles(np.linalg.eigvals(poles).ravel(), self._time)
            if len(A) <= _MOST_STATES_TO_MERGE or not is_stable:
                A, B, C = self._reachable(A, B, C)
        return list(map(self._formula, (A.T, C.T, B.T, D.T) if is_dual else (A, B, C, D)))

    def _diagonal(self, blocks: Sequence[Array]) -> Array:
        places = scipy.linalg.block_diag(*(np.ones(M.shape, dtype=bool) for M in blocks))
        M = np.full(places.shape, self._algebra.zero, dtype=object)
        M[places] = [entry for block in blocks for entry in block.flat]
        return M

    def _formula(self, M: Array) -> Formula:
        entries = np.ndenumerate(M)
        return assemble(M.shape, [(i, j, self._algebra.formula(x)) for (i, j), x in entries if x])

    def _section(self, f: fmpq_mpoly) -> _Section:
        """Poles near z = 1 differ only in their last digits, unless they are taken from there."""
        mean = self._box.mean
        shift = int(bool(self._time.dt) and self._roots(f, mean).real.mean() > 0.5)
        roots = self._roots(f, mean, shift)[0]
        from_edge = np.abs(roots + shift - self._time.edge)
        rates = np.sort(from_edge if len(roots) == 1 else np.abs(roots))[::-1]
        return _Section(f, shift, rates, float(from_edge.max()))

    def _chain(self, row: Array, denominator: fmpq_mpoly) -> tuple[Array, Array, Array, Array]:
        """The fastest section is at the output. So the numerators are divided by the slowest
        factor first, which is the order in which no digits cancel."""
        algebra, n = self._algebra, order(denominator)
        sections = sorted(map(self._section, filter(order, factors(denominator))), key=_slowness)
        A, B = (np.full((n, k), algebra.zero, dtype=object) for k in (n, len(row)))
        lead = Rational.of(coefficients(denominator)[-1])
        tops = [Rational.of(entry.top * (denominator / entry.bottom)) / lead for entry in row]
        end = n
        for f, shift, _, _ in sections[::-1]:
            states = np.arange(end - order(f), end)[::-1]
            A[states, states] = algebra.number(shift)
            A[states, states[-1]] -= self._monic(f, shift)[:-1]
            divided = [self._divided(top, f, shift) for top in tops]
            tops = [quotient for quotient, _ in divided]
            B[states] = np.array([remainder for _, remainder in divided], dtype=object).T
            end -= order(f)
        A[np.arange(n - 1), np.arange(1, n)] = algebra.one
        rates = np.concatenate([np.zeros(0), *(section.rates for section in sections)])
        # An integrator has no rate of its own.
        slowest = rates[rates > 0].min() if rates.any() else self._crossover(row, n)
        steps = np.round(np.log2(np.where(rates > 0, rates, slowest)))
        scales = np.array([algebra.number(2.0**k) for k in (steps.cumsum() - steps).tolist()])
        C = np.array([[algebra.number(int(k == 0)) for k in range(n)]], dtype=object)
        return A * scales / scales[:, None], B / scales[:, None], C, np.array([tops], dtype=object)

    def _crossover(self, row: Array, n: int) -> float:
        """The frequency at which n integrators alone have a gain of about one."""
        gains = [Rational.of(coefficients(g.top)[0], coefficients(g.bottom)[-1]) for g in row if g]
        size = np.abs(self._values(gains, self._points)).max() if n else 1.0
        return float(size or 1.0) ** (1 / max(n, 1))

    def _divided(self, top: Rational, f: fmpq_mpoly, shift: int) -> tuple[Rational, list[Rational]]:
        """The quotient by the monic f, and the remainder's coefficients in s − shift."""
        algebra, divisor = self._algebra, self._monic(f, shift)
        rest = [Rational.of(c, top.bottom) for c in coefficients(self._shifted(top.top, shift))]
        rest += [algebra.zero] * (order(f) - len(rest))
        quotient, variable = algebra.zero, Rational.of(algebra.ring.gen(0) - shift)
        while len(rest) > order(f):
            leading = rest.pop()
            quotient = quotient * variable + leading
            for k in range(1, order(f) + 1):
                rest[-k] -= leading * divisor[-1 - k]
        return quotient, rest

    def _reachable(self, A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
        """The part that the inputs reach. Its states are some of the system's own.

        It stays whole if that would divide by something that vanishes on the box.
        """
        basis: dict[int, Array] = {}
        pending = list(B.T)
        while pending and len(basis) < len(A):
            vector = pending.pop(0)
            for pivot, known in basis.items():
                vector = vector - known * vector[pivot]
            if any(vector):
                vector = vector / vector[pivot := self._pivot(vector)]
                basis = {k: known - vector * known[pivot] for k, known in basis.items()}
                basis[pivot] = vector
                pending.append(A @ vector)
        kept = sorted(basis)
        if not 0 < len(kept) < len(A):
            return A, B, C
        V = np.array([basis[k] for k in kept]).T
        if any(self._zero(entry.bottom) is not None for entry in V.flat):
            return A, B, C
        return A[kept] @ V, B[kept], C @ V

    def _pivot(self, vector: Array) -> int:
        """The entry that is largest where it is least, among those that do not vanish if any."""
        sizes = np.abs(np.nan_to_num(self._rough_values(vector, self._points))).min(axis=0)
        ranked = [int(i) for i in np.argsort(-sizes, kind="stable") if vector[i]]
        return next((i for i in ranked if self._zero(vector[i].top) is None), ranked[0])

    def in_floats(self, x: Array) -> Transfer:
        """The member at one point."""

        def numbers(p: fmpq_mpoly, lead: fmpq_mpoly) -> Array:
            entries = [Rational.of(c, lead) for c in coefficients(p)] or [self._algebra.zero]
            return np.asarray(self._values(entries, x)[0, ::-1])

        pairs = [
            [[numbers(p, coefficients(g.bottom)[-1]) for p in (g.top, g.bottom)] for g in row]
            for row in self._G
        ]
        return Transfer.from_coefficients(pairs, self._time)

    def hidden_pole(self, A: Formula) -> complex | None:
        """A pole that is not stable, and that a minimal realisation of some member lacks."""
        [members] = evaluate([A], self._box.columns(self._points))
        for x, member in zip(self._points, members if A.shape[0] else (), strict=False):
            if not (poles := unstable_poles(np.linalg.eigvals(member), self._time)):
                continue
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", AccuracyWarning)
                least = self.in_floats(x[None]).minimal().A
            kept = unstable_poles(np.linalg.eigvals(least), self._time)
            for pole in kept[: len(poles)] if len(least) < len(member) else list(poles):
                poles.remove(min(poles, key=lambda other: abs(other - pole)))
            if poles:
                return poles[0]
        return None


def _slowness(section: _Section) -> float:
    return -section.speed
