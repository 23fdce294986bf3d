"""The recheck of a proof against a family.

It trusts `cases`, `factors`, `exact` and `definite`, and for a proof by multipliers `bands.exact`.
"""

from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from pcrobust.formulas.enclosure import Enclosure
from pcrobust.proving import cases, exact
from pcrobust.proving.bands import exact as bands
from pcrobust.proving.bands.proof import BandPiece, BandProof
from pcrobust.proving.factors import factored
from pcrobust.proving.proof import AnyProof, CaseProof, Cell, Piece, Proof
from pcrobust.proving.supply import Supply
from pcrobust.systems.family import Family


def verify(family: Family, bound: float, proof: AnyProof, supply: Supply | None = None) -> bool:
    """Whether the proof shows that every member is within the bound, and meets the supply."""
    if isinstance(proof, CaseProof):
        sides = cases.sides(family, proof.switch)
        pairs = zip(sides, proof.sides, strict=True)
        return bool(sides) and all(verify(side, bound, own, supply) for side, own in pairs)
    if share(family, proof.pieces) != 1:
        return False
    if isinstance(proof, BandProof):
        return supply is None and all(bands.holds(family, bound, piece) for piece in proof.pieces)
    return holds(family, proof, [bound] * len(proof.pieces), True, supply)


def share(family: Family, pieces: Sequence[Piece | BandPiece]) -> Fraction | None:
    """The share of the box's volume that the pieces fill. None if they overlap or are amiss."""
    shape = len(pieces), len(family.box)
    parts = [part for p in pieces for part in (p.centre, p.radius)]
    parts += [p.degrees for p in pieces if isinstance(p, Piece)]
    if any(np.shape(part) != shape[1:] for part in parts):
        return None
    centres, radii = [p.centre for p in pieces], [p.radius for p in pieces]
    return exact.volume(np.reshape(centres, shape), np.reshape(radii, shape))


def holds(
    family: Family,
    proof: Proof,
    bounds: Iterable[float],
    is_stable: bool,
    supply: Supply | None = None,
) -> bool:
    """Whether on each piece all poles are within its bound; or else, a pole is beyond it."""
    n, dimension = len(family.states), len(family.box)
    if proof.coordinates.shape != (n, n) or not np.isfinite(proof.coordinates).all():
        return False
    if any(np.shape(piece.P)[1:] != (n, n) or not len(piece.P) for piece in proof.pieces):
        return False
    factors, typical = factored(family), proof.pieces[0].P[0] if proof.pieces else np.eye(n)
    checker = exact.Checker(proof.coordinates, typical, family.system.shape, factors.right, supply)
    whole = Cell(np.zeros(dimension), np.ones(dimension), 1)
    enclosures: dict[Cell, Enclosure | None] = {}
    for piece, bound in zip(proof.pieces, bounds, strict=True):
        cell, form = piece.cell or whole, family.time.form(Fraction(bound))
        if not np.shape(cell.centre) == np.shape(cell.radius) == (dimension,):
            return False
        if cell not in enclosures:
            enclosures[cell] = factors.enclose(cell)
        if not (enclosures[cell] and checker.holds(enclosures[cell], piece, form, is_stable)):
            return False
    return True
