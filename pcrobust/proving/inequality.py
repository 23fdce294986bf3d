"""The search for a proof that a matrix of formulas is semidefinite: a branch and bound."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.chaos.quadrature import corners
from pcrobust.formulas.enclosure import enclosure_work
from pcrobust.formulas.parts import written_out
from pcrobust.numerics.stacks import symmetric_part, unit_diagonal
from pcrobust.proving.verification import is_proved
from pcrobust.verifier import inequality
from pcrobust.verifier.claims import Semidefinite
from pcrobust.verifier.enclosure import Encloser, Enclosure
from pcrobust.verifier.formula import Formula
from pcrobust.verifier.numbers import Monomials
from pcrobust.verifier.proofs import BernsteinPiece, BernsteinProof
from pcrobust.verifier.scalars import DEGREE
from pcrobust.verifier.system import System

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class InequalitySettings:
    most_entries: float = 3e6
    """In the Bernstein coefficients of one piece. Higher terms are bounded one by one."""
    most_work: float = 10.0
    """In the units of `Budget`, for the pieces beyond those that the search starts from."""
    elevations: tuple[int, ...] = (0, 2, 6)
    """What is added in turn to the degree on a simplex, which cannot be halved."""


_SETTINGS = InequalitySettings()


def prove_semidefinite(
    matrix: Formula,
    box: Parameters,
    simplices: tuple[tuple[int, ...], ...],
    pieces: Sequence[BernsteinPiece] = (),
) -> bool:
    """Whether the verifier accepts that the matrix is semidefinite, as `Semidefinite` means it.

    The search starts from the `pieces`, or else from the whole box.
    """
    d, n = len(box), matrix.shape[0]
    claim = Semidefinite(System.static(box.ranges, written_out(matrix)), simplices)
    whole = BernsteinPiece(np.zeros(d), np.ones(d), DEGREE, np.zeros(d, dtype=int), np.ones(n))
    halver = _Halver(claim, box)
    with np.errstate(all="ignore"):
        first = tuple(map(halver.with_degrees, pieces or [whole]))
        if is_proved(claim, BernsteinProof(first)):
            return True
        found = halver.pieces(first)
    return found is not None and is_proved(claim, BernsteinProof(tuple(found)))


class _Halver:
    def __init__(self, claim: Semidefinite, box: Parameters) -> None:
        self._claim, self._box, self._encloser = claim, box, Encloser(has_room=True)
        self._is_weight = np.isin(np.arange(len(box)), sum(claim.simplices, ()))

    def pieces(self, first: Sequence[BernsteinPiece]) -> list[BernsteinPiece] | None:
        """Pieces that pass the verifier's test and fill the first ones. None if it gives up."""
        claim, is_weight = self._claim, self._is_weight
        pending, passed, work = list(first), [], 0.0
        while pending:
            piece = pending.pop()
            extras = _SETTINGS.elevations if claim.simplices else [0]
            raised = (replace(piece, degrees=piece.degrees + k * is_weight) for k in extras)
            passing = (each for each in raised if inequality.holds(claim, each, self._encloser))
            if found := next(passing, None):
                passed.append(found)
                continue
            bends, known = np.ones(len(self._box)), self._enclosure(piece)
            if known is not None:
                top, bottom = map(_rounded, (known.numerator, known.denominator))
                if _fails_at_a_corner(top, bottom, known.radius, claim.simplices):
                    return None
                bends = _bends(top) + _bends(bottom.map(lambda c: c[:, None, None]))
            # A remainder can be large along an axis on which the polynomial is straight.
            scores = (bends + 1e-3 * piece.radius * (bends.max(initial=0) or 1)) * ~is_weight
            work += 5 * self._work(piece, known)
            if work > _SETTINGS.most_work or not scores.any():
                return None
            step = piece.radius / 2 * (np.arange(len(scores)) == scores.argmax())
            halves = (piece.centre + step, piece.centre - step)
            pending += [replace(piece, centre=half, radius=piece.radius - step) for half in halves]
        _log.info("a matrix inequality took %d pieces", len(passed))
        return passed

    def _enclosure(self, piece: BernsteinPiece) -> Enclosure | None:
        system = self._claim.system
        return self._encloser.enclose(system.D, system.box, piece.centre, piece.radius, piece.order)

    def with_degrees(self, piece: BernsteinPiece) -> BernsteinPiece:
        """With those of its enclosure, as far as the Bernstein coefficients are not too many.

        Enclosing it also has a user's function fitted there, as the verifier needs it.
        """
        system = self._claim.system
        is_ready = piece.degrees.any() and self._encloser.ratio(system.D, system.box)
        if is_ready or (known := self._enclosure(piece)) is None:
            return piece
        own = np.vstack([known.numerator.exponents, known.denominator.exponents]).max(axis=0)
        for cap in range(own.max(initial=0), -1, -1):
            raised = replace(piece, degrees=np.maximum(piece.degrees, np.minimum(own, cap)))
            if self._entries(raised) <= _SETTINGS.most_entries:
                break
        return raised

    def _entries(self, piece: BernsteinPiece) -> int:
        sizes = (piece.degrees[~self._is_weight] + 1).tolist()
        return math.prod([*sizes, *self._claim.system.D.shape])

    def _work(self, piece: BernsteinPiece, known: Enclosure | None) -> float:
        """About that of one test of a piece."""
        exact = known.numerator.coefficients.size if known else 0
        enclosing = enclosure_work(self._claim.system.D, self._box, piece.order)
        return 2e-3 + 5e-6 * exact + 3e-7 * self._entries(piece) + min(enclosing, 0.5)


def _rounded(terms: Monomials) -> Polynomial:
    try:
        return Polynomial(terms.exponents, terms.coefficients.astype(float))
    except OverflowError:
        return Polynomial(terms.exponents, np.zeros(terms.coefficients.shape))


def _bends(polynomial: Polynomial) -> Array:
    """For each axis, the size of the terms that are not linear along it."""
    sizes = np.abs(polynomial.coefficients)
    roots = unit_diagonal(sizes.sum(axis=0))[1]
    relative = (sizes / np.outer(roots, roots)).max(axis=(1, 2))
    return np.asarray(relative @ (polynomial.exponents * (polynomial.exponents - 1)))


def _fails_at_a_corner(
    top: Polynomial, bottom: Polynomial, radius: Array, simplices: tuple[tuple[int, ...], ...]
) -> bool:
    """Whether a corner or the centre is indefinite beyond the enclosure's error and rounding."""
    d = top.exponents.shape[1]
    w = np.vstack([corners(d, 64), np.zeros(d)])
    for axes in map(list, simplices):
        w[:, axes] = np.eye(len(axes))[np.arange(len(w)) % len(axes)]
    roots = unit_diagonal(np.abs(top.coefficients).sum(axis=0))[1]
    values = top(w) * np.sign(bottom(w))[:, None, None] / np.outer(roots, roots)
    error = np.linalg.norm(radius / np.outer(roots, roots)) + 1e-14
    return bool(np.linalg.eigvalsh(symmetric_part(values)).min() < -error)
