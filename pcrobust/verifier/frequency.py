"""A proof in frequency: no member's polynomials come near zero at any point of the imaginary axis.

With `transfer`, a member is N(s)/d(s). The frequency is one more parameter: s = jt/(1 − t), with t
from 0 to 1. Times (1 − t)ⁿ, both d and N are polynomials in t and the parameters. On a box they are
convex combinations of their Bernstein coefficients dᵢ and Nᵢ, with the same weights. So if

    Re(ū·dᵢ) > ‖Nᵢ‖/γ for all i, with one direction u,

then |d| > ‖N‖/γ on that box. Once such boxes fill a piece, its gain is below γ, and no pole lies on
the axis or at infinity. The piece is connected, so all its members are stable if one is: Routh's
test decides that. This is zero exclusion, as in Zettler and Garloff (IEEE Trans. Autom. Control,
1998). The coefficients are balls: floats, with a radius that covers their rounding.

`curve` and `contours` have two further tests of this form.
"""

import functools
import math
from typing import NamedTuple, Protocol

import numpy as np
from flint import fmpq, fmpz_poly
from numpy.typing import NDArray

from pcrobust.verifier.enclosure import Encloser
from pcrobust.verifier.numbers import Floats, integers, rational
from pcrobust.verifier.poles import has_roots_within
from pcrobust.verifier.proofs import FrequencyPiece
from pcrobust.verifier.series import ROUNDING, TINY, above
from pcrobust.verifier.system import System
from pcrobust.verifier.transfer import Polynomials, Quotient

Complex = NDArray[np.complex128]

NUMBERS_AT_ONCE = 2**17
"""In the coefficients of the boxes that are tested together. It only bounds the memory."""
_UNITARY = 2.0**-40
"""How near a suggested basis must be to orthonormal. `above` covers what is left."""


class Balls(NamedTuple):
    """Arrays shaped (boxes, coefficients in w, coefficients in t), or broadcast to that."""

    d: Complex
    gain: Floats
    """At least ‖Nᵢ‖/γ."""
    radius: Floats
    """What the errors of both may add to that."""
    bend: Floats
    """What taking a curve for straight may add. It shrinks with the range of t."""


class Test(Protocol):
    """A claim, as a test of boxes in the parameters and in t."""

    def chosen(self, quotients: list[Quotient]) -> list[Quotient]:
        """Those that must pass."""

    def holds_at_centre(self, quotient: Quotient) -> bool:
        """Whether the roots are where they should be at w = 0."""

    def balls(self, quotient: Quotient, centres: Floats, radii: Floats) -> Balls:
        """The Bernstein coefficients on boxes of (w, 2t − 1), with a row for each."""


class AxisTest(NamedTuple):
    """That the poles are within the bound, and the gain is below the limit."""

    limit: float

    def chosen(self, quotients: list[Quotient]) -> list[Quotient]:
        return quotients

    def holds_at_centre(self, quotient: Quotient) -> bool:
        return has_roots_within(at_centre(quotient), 0, 0)

    def balls(self, quotient: Quotient, centres: Floats, radii: Floats) -> Balls:
        d, size, of_d, of_N = on_axis(quotient, centres, radii, t_ranges(centres, radii))
        return Balls(d, size / self.limit, of_d + of_N / self.limit, np.zeros((len(d), 1, 1)))


def holds(
    system: System, bound: float, test: Test, piece: FrequencyPiece, encloser: Encloser
) -> bool:
    """Whether the piece's boxes pass. That they fill it is checked by the caller."""
    for quotient in test.chosen(Polynomials(system, bound, piece, encloser).quotients):
        count = 1 + NUMBERS_AT_ONCE // quotient.coefficients.size
        parts = (slice(i, i + count) for i in range(0, len(piece.centres), count))
        found = (test.balls(quotient, piece.centres[part], piece.radii[part]) for part in parts)
        if not (test.holds_at_centre(quotient) and all(excludes(each).all() for each in found)):
            return False
    return True


def at_centre(quotient: Quotient) -> list[fmpq]:
    """The coefficients of d at w = 0."""
    middle = quotient.coefficients[0].reshape(quotient.radius.shape[1], -1)[:, 0]
    return list(map(rational, middle.tolist()))


def excludes(found: Balls) -> NDArray[np.bool_]:
    """For each box, whether it passes the test. Floating point only suggests the direction."""
    phase, room = phases(found)
    middle = ((phase - room).max(axis=(1, 2)) + (phase + room).min(axis=(1, 2))) / 2
    u = np.exp(1j * (middle + np.angle(found.d[:, 0, 0])))[:, None, None]
    reach = u.real * found.d.real + u.imag * found.d.imag
    needed = above(np.abs(u) * above(found.gain + found.radius + found.bend))
    return np.asarray((reach > needed).all(axis=(1, 2)))


def phases(found: Balls) -> tuple[Floats, Floats]:
    """The phase of each dᵢ beside the box's first, and how far from it the direction may be."""
    cosine = np.minimum((found.gain + found.radius + found.bend) / np.abs(found.d), 1)
    return np.angle(found.d * found.d[:, :1, :1].conj()), np.arccos(cosine)


def t_ranges(centres: Floats, radii: Floats) -> Floats:
    """The ends of each box in t."""
    return np.asarray((1 + centres[:, -1:] + radii[:, -1:] * [-1, 1]) / 2)


def on_axis(
    quotient: Quotient, centres: Floats, radii: Floats, t: Floats
) -> tuple[Complex, Floats, Floats, Floats]:
    """`on_path` for s = jt/(1 − t), between the ends t."""
    powers = quotient.radius.shape[1]
    tables = np.array([_table(powers, *row) for row in np.hstack([t, 1 - t]).tolist()]).mT
    return on_path(quotient, centres, radii, tables * np.resize([1, 1j, -1, -1j], powers)[:, None])


def on_path(
    quotient: Quotient, centres: Floats, radii: Floats, tables: Complex
) -> tuple[Complex, Floats, Floats, Floats]:
    """The Bernstein coefficients dᵢ on some boxes, bounds on ‖Nᵢ‖, and the errors of each.

    Row k of a box's table has the coefficients in t that stand for sᵏ.
    """
    entries, powers, *sizes = quotient.coefficients.shape
    ends = np.stack([centres - radii, centres + radii], axis=-1)
    values = quotient.coefficients[None]
    for axis, size in reversed(list(enumerate(sizes))):
        if size > 1:
            own = np.array([_table(size, *pair, 1.0, 1.0) for pair in ends[:, axis].tolist()])
            # Each product takes the last axis, and puts its result first.
            values = own @ values.reshape(len(values), -1, size).mT
    values = values.reshape(len(values), -1, powers) @ np.ascontiguousarray(tables).view(float)
    found = values.view(complex).reshape(len(centres), -1, entries, powers)

    # No table of a parameter has an entry above 1 in size.
    norms = np.abs(quotient.coefficients).reshape(entries, powers, -1).sum(axis=2)
    rounding = (sum(sizes) + len(sizes) + powers + 4) * ROUNDING * norms
    errors = (quotient.radius + rounding) @ np.abs(tables) + TINY
    if not norms.sum() < 1 / TINY:
        raise OverflowError
    N = np.moveaxis(found[:, :, 1:], 2, -1).reshape(*found[:, :, 0].shape, *quotient.shape)
    of_N = errors[:, 1:].sum(axis=1, keepdims=True)
    return found[:, :, 0], _spectral_norms(N), errors[:, :1], of_N


@functools.lru_cache(maxsize=2**14)
def _table(size: int, a0: float, a1: float, b0: float, b1: float) -> Floats:
    """Column k holds the Bernstein coefficients of aᵏbⁿ⁻ᵏ, rounded once, for n = size − 1.

    Across the interval, a runs from a0 to a1 and b from b0 to b1.
    """
    whole, scale = integers([a0, a1, b0, b1])
    a, b, n = fmpz_poly(whole[:2].tolist()), fmpz_poly(whole[2:].tolist()), size - 1
    products = [a**k * b ** (n - k) for k in range(size)]
    divisors = [math.comb(n, i) * scale**n for i in range(size)]
    return np.array([[int(p[i]) / over for p in products] for i, over in enumerate(divisors)])


def _spectral_norms(N: Complex) -> Floats:
    """Bounds, but for a rounding that `above` covers. For a unitary V, ‖N‖² is the largest
    eigenvalue of (NV)*(NV), which Gershgorin's theorem bounds."""
    if min(N.shape[-2:]) <= 1:
        return np.asarray(np.sqrt((N.real**2 + N.imag**2).sum(axis=(-2, -1))))
    N = N if N.shape[-2] >= N.shape[-1] else N.mT
    V = np.linalg.eigh(N.conj().mT @ N)[1]
    W = N @ V
    skew = np.abs(V.conj().mT @ V - np.eye(N.shape[-1])).sum(axis=-1).max(axis=-1)
    squares = np.abs(W.conj().mT @ W).sum(axis=-1).max(axis=-1)
    return np.where(skew <= _UNITARY, np.sqrt(squares), np.inf)
