"""A proof by Lyapunov matrices, as plain data."""

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, TypeAlias

from pcrobust._checks import Array
from pcrobust.proving.bands.proof import BandPiece, BandProof


@dataclass(frozen=True, eq=False)
class Cell:
    """The box and the order of an enclosure. Pieces share a cell, since an enclosure is costly."""

    centre: Array
    radius: Array
    order: int


@dataclass(frozen=True, eq=False)
class Piece:
    """The box z = centre + radius · w, with w in [−1, 1]ᵈ, and its matrix Σᵢ P[i] w^exponents[i].

    z is each parameter, mapped from its range to [−1, 1]. The decrease is checked through its
    Bernstein coefficients of the given `degrees`, with its higher terms bounded one by one. The
    system is the enclosure on `cell`, by default the whole box. If the exponents `kept` are
    given, its other terms count as part of its radius.
    """

    centre: Array
    radius: Array
    exponents: Array
    P: Array
    degrees: Array
    cell: Cell | None = None
    kept: Array | None = None


@dataclass(frozen=True, eq=False)
class Proof:
    """On each piece, yᵀPy is a Lyapunov function of y = `coordinates` · x."""

    coordinates: Array
    pieces: tuple[Piece, ...]


class Switch(NamedTuple):
    """The value of a parameter at which the test of a `select` is zero, rising or falling."""

    name: str
    value: Fraction
    is_rising: bool


@dataclass(frozen=True, eq=False)
class CaseProof:
    """A proof for each side of a switch. Each is about the box of its own side."""

    switch: Switch
    sides: tuple["AnyProof", "AnyProof"]

    @property
    def pieces(self) -> tuple[Piece | BandPiece, ...]:
        return (*self.sides[0].pieces, *self.sides[1].pieces)


AnyProof: TypeAlias = Proof | BandProof | CaseProof
"""By Lyapunov matrices, by multipliers on bands of frequency, or by cases."""
