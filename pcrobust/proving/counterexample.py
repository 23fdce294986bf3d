"""Members that break a claim: the search for one in floating point, and its confirmation."""

import time
from fractions import Fraction

import numpy as np
import scipy.sparse.csgraph
from flint import fmpq, fmpq_mat, fmpq_poly

from pcrobust._checks import Array
from pcrobust.chaos.polynomial import Polynomial, fractions
from pcrobust.formulas.enclosure import Enclosure, is_bounded_by_data
from pcrobust.numerics.scaling import state_scales
from pcrobust.numerics.stacks import EPS, chunks, eigenvalues, solve, whitener
from pcrobust.proving import exact
from pcrobust.proving.ascent import survey, worst_point
from pcrobust.proving.definite import integers, matrix
from pcrobust.proving.proof import Piece
from pcrobust.proving.supply import Supply
from pcrobust.systems.family import Family, Members
from pcrobust.systems.timebase import TimeBase

_ON_THE_BOUNDARY = 1e-12
"""Where a member is not known exactly, a pole so near the boundary, for its size, is on it."""
_OFF_CENTRE = 0.45
"""Where a bound lies between two poles. In the very middle they would mirror each other."""
_MIRRORED = 0.01
"""A pair of poles that brings Lyapunov's equation so much nearer to singular than any one pole."""
_MOST_STATES_FOR_ROUTH = 40
_LEAST_STATES_FOR_A_SLOPE = 12
"""From here on, one set of eigenvectors is cheaper than eigenvalues on both sides of each axis."""


def excess(time_base: TimeBase, bound: float, A: Array) -> Array:
    """How far each member's poles pass the bound. A pole within rounding of it counts as on it."""
    poles = eigenvalues(A)
    return np.asarray((time_base.growth(poles) + 16 * EPS * np.abs(poles)).max(axis=1) - bound)


def is_unread(family: Family) -> bool:
    """Whether members come from a function that can be called anywhere, but not enclosed."""
    return family.grounds == "measured" and not is_bounded_by_data(family.system)


class Refuter:
    """Looks for a member whose poles pass the bound, or which breaks the supply."""

    def __init__(self, family: Family, bound: float, supply: Supply | None = None) -> None:
        self.family, self.bound, self.supply = family, bound, supply
        self._centre, self._radius = np.zeros(len(family.box)), np.ones(len(family.box))

    def of_members(self, members: Members) -> Array:
        if self.supply is not None:
            return self.supply.excess(members)
        return excess(self.family.time, self.bound, members.A)

    def __call__(self, z: Array) -> Array:
        """The excess at points in standard coordinates: zero or more breaks the claim."""
        x, floats = self.family.box.physical(z), 4 * max(self.family.system.shape) ** 2
        parts = (self.family.at(x[part]) for part in chunks(len(x), floats))
        return np.concatenate([self.of_members(members) for members in parts])

    def observed(self) -> tuple[Array, Array]:
        """The points, in the user's units, where true members are at hand; and their excess."""
        x, members = self.family.observed()
        is_inside = (np.abs(self.family.box.standard(x)) <= 1 + 1e-12).all(axis=1)
        some = np.flatnonzero(is_inside)[: 2**24 // len(self.family.states) ** 3 + 64]
        if not len(some):
            return x[some], np.zeros(0)
        return x[some], self.of_members(Members(*(M[some] for M in members)))

    def worst(self, deadline: float, climbs: int = 4) -> tuple[Array, float]:
        """The worst point found on the whole box, in the user's units, and its excess."""
        family, n, dimension = self.family, len(self.family.states), len(self._centre)
        x, values = self.observed()
        if values.max(initial=-1) >= 0:
            return x[values.argmax()], float(values.max())
        count = int(np.clip(2**20 // n**3, 16, 64 * 2 ** min(dimension, 4)))
        if is_unread(family):
            # A function may have features that its fit lacks, and only a survey can find them.
            seconds = min(1.0, (deadline - time.monotonic()) / 4)
            each = max(2 / family.most_points, 1e-8 * n**3)
            count = 2 ** int(np.log2(np.clip(seconds / each, 8, 2048)))
            deadline = time.monotonic() + seconds
        elif self.supply is not None:
            count = max(count // 4, 8)
        return self.climbed(
            survey(dimension, count), deadline, climbs if n <= 32 else min(climbs, 2)
        )

    def climbed(self, starts: Array, deadline: float, climbs: int) -> tuple[Array, float]:
        is_large = self.supply is None and len(self.family.states) >= _LEAST_STATES_FOR_A_SLOPE
        nearby = self._to_first_order if is_large else None
        z, value = worst_point(self, starts, self._centre, self._radius, deadline, climbs, nearby)
        return self.family.box.physical(z[None])[0], value

    def _to_first_order(self, z: Array) -> Array:
        """The excess at points close to the first, from the eigenvectors of its worst pole."""
        A, growth = self.family.at(self.family.box.physical(z)).A, self.family.time.growth
        poles, vectors = np.linalg.eig(A[0])
        i = growth(poles).argmax()
        left = solve(vectors.T, np.eye(len(poles))[:, i : i + 1])[:, 0]
        moved = poles[i] + np.nan_to_num(left @ (A - A[0]) @ vectors[:, i])
        return np.asarray(growth(moved) + 16 * EPS * np.abs(moved) - self.bound)

    def is_suspect(self, x: Array, value: float) -> bool:
        """Whether the excess is zero or more, as far as rounding can tell."""
        if value >= 0 or self.supply is not None:
            return value >= 0
        poles = eigenvalues(self.family.at(x[None]).A)
        return bool(value >= -64 * EPS * poles.size * np.abs(poles).max())


def confirmed_pole(family: Family, bound: float, x: Array) -> complex | None:
    """The worst pole of the member at x, if it is proved to be on the bound or beyond it.

    Eigenvalues in floating point prove nothing, since they can be ill-conditioned. The member is an
    observed one, or the value of a function that cannot be read, or else its enclosure at x.
    """
    seen = list(family.observed_at(x).A)
    if is_unread(family):
        seen.append(family.at(x[None]).A[0])
    for A in seen:
        if _has_pole_beyond(family.time, bound, fractions(A), np.zeros(A.shape), is_exact=False):
            return _worst_pole(family.time, A)
    lower, upper, n = fractions(family.box.lower), fractions(family.box.upper), len(family.states)
    z = (2 * fractions(x) - lower - upper) / (upper - lower)
    enclosure = family.enclose(z, np.zeros(len(x)), 1)
    if enclosure is None or not (d := Fraction(enclosure.denominator.coefficients[0])):
        return None
    terms = enclosure.numerator.coefficients[:, :n, :n]
    A = fractions(terms[0]) if d == 1 else fractions(terms[0]) / d
    R = enclosure.radius[:n, :n] + 2 * np.abs(terms[1:] / d).sum(axis=0).astype(float)
    if _has_pole_beyond(family.time, bound, A, R, is_exact=not R.any()):
        return _worst_pole(family.time, A.astype(float))
    return None


def _worst_pole(time_base: TimeBase, A: Array) -> complex:
    [poles] = eigenvalues(A[None])
    pole = poles[time_base.growth(poles).argmax()]
    return complex(pole.real, abs(pole.imag))


def _has_pole_beyond(time_base: TimeBase, bound: float, A: Array, R: Array, is_exact: bool) -> bool:
    """Of every matrix within R of A. The blocks of a triangular structure have the poles."""
    count, labels = scipy.sparse.csgraph.connected_components(
        (A != 0) | (R > 0), connection="strong"
    )
    blocks = [np.ix_(*[np.flatnonzero(labels == k)] * 2) for k in range(count)]
    poles = [_worst_pole(time_base, A[block].astype(float)) for block in blocks]
    for k in np.argsort(-time_base.growth(np.array(poles))):
        part, radius = A[blocks[k]], R[blocks[k]]
        if _has_inertia(time_base, bound, part, radius):
            return True
        is_small = len(part) <= _MOST_STATES_FOR_ROUTH
        if is_small and not radius.any() and not _is_within(time_base, bound, part):
            return True
        near = bound - _ON_THE_BOUNDARY * abs(poles[k])
        if not (is_exact and is_small) and _has_inertia(time_base, near, part, radius):
            return True
    return False


@np.errstate(all="ignore")
def clear_bounds(time_base: TimeBase, bound: float, A: Array) -> Array:
    """Bounds, at or past the given one, that each worst pole passes and that no pole is near.

    Nor do two poles mirror each other in them, which would leave Lyapunov's equation singular.
    """
    poles = eigenvalues(A)
    growth = np.sort(np.nan_to_num(time_base.growth(poles), posinf=1e100))
    ends = np.maximum(growth, bound)
    gaps = (
        growth[:, :-1] + _OFF_CENTRE * np.diff(growth),
        ends[:, :-1] + _OFF_CENTRE * np.diff(ends),
    )
    choices = np.maximum(np.column_stack([np.full(len(A), bound), *gaps]), bound)
    clearance = np.abs(choices[:, :, None] - growth[:, None, :]).min(axis=2)
    sums, products = (op(poles[:, :, None], poles[:, None].conj()) for op in (np.add, np.multiply))
    for k, choice in enumerate(choices.T):
        a, b, c = time_base.form(choice[:, None, None])
        decreases = np.abs(a + b * sums + c * products)
        of_any_pair, of_one_pole = decreases.min(axis=(1, 2)), decreases.diagonal(0, 1, 2).min(1)
        clearance[of_any_pair < _MIRRORED * of_one_pole, k] = 0
    return np.asarray(choices[np.arange(len(A)), clearance.argmax(axis=1)])


@np.errstate(all="ignore")
def _has_inertia(time_base: TimeBase, bound: float, A: Array, R: Array) -> bool:
    """Whether an indefinite matrix with a definite decrease is found, and passes the recheck."""
    rounded, identity = A.astype(float), np.eye(len(A))
    scales = state_scales(rounded - time_base.edge * identity)
    rounded = (rounded * scales / scales[:, None])[None]
    [poles] = eigenvalues(rounded)
    if not (time_base.growth(poles) - 256 * EPS * np.abs(poles) > bound).any():
        return False
    [bound] = clear_bounds(time_base, bound, rounded).tolist()
    shifted = time_base.shifted(rounded, rounded, bound)[0]
    none = np.zeros((1, 0), dtype=int)
    enclosure = Enclosure(Polynomial(none, A[None]), Polynomial(none, np.ones(1)), R, "exact")
    U, form = np.diag(1 / scales), time_base.form(Fraction(bound))
    W = whitener(time_base.indefinite_lyapunov(shifted.mT, identity))
    for P in (time_base.indefinite_lyapunov(shifted, Q) for Q in (W @ W.mT, identity)):
        piece = Piece(none[0], none[0], none, P, none[0])
        if exact.Checker(U, P[0], A.shape).holds(enclosure, piece, form, is_stable=False):
            return True
    return False


def _is_within(time_base: TimeBase, bound: float, A: Array) -> bool:
    """Whether all poles of a rational matrix are strictly within the bound, by Routh's test."""
    whole, scale = integers(A)
    coefficients = (fmpq_mat(matrix(whole)) / scale).charpoly().coeffs()
    a, b, c, d = (fmpq(*Fraction(x).as_integer_ratio()) for x in time_base.half_plane_map(bound))
    top, bottom, n = fmpq_poly([b, a]), fmpq_poly([d, c]), len(A)
    parts = (x * top**k * bottom ** (n - k) for k, x in enumerate(coefficients))
    mapped = sum(parts, fmpq_poly())
    if mapped.degree() < n:
        return False
    falling = (mapped / mapped[n]).coeffs()[::-1]
    upper, lower = falling[0::2], falling[1::2]
    while lower:
        if lower[0] <= 0:
            return False
        ratio, rest = upper[0] / lower[0], [*lower[1:], fmpq(0)]
        upper, lower = lower, [x - ratio * y for x, y in zip(upper[1:], rest, strict=False)]
    return True
