"""The evidence for a claim, as plain data. Nothing in it is trusted.

A proof cuts the box into *pieces* z = centre + radius · w, with w in [−1, 1]ᵈ. Here z is the
standard coordinate: each parameter, mapped from its range to [−1, 1].
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pcrobust.verifier.numbers import Floats, Indices


@dataclass(frozen=True, eq=False)
class EnclosureBox:
    """Where to enclose the system, and to which order. Pieces share one, since it is expensive."""

    centre: Floats
    radius: Floats
    order: int


@dataclass(frozen=True, eq=False)
class Piece:
    """A box with its Lyapunov matrix Σᵢ P[i] w^exponents[i]."""

    centre: Floats
    radius: Floats
    exponents: Indices
    P: Floats
    degrees: Indices
    """Of the Bernstein test of the decrease. Its higher terms are bounded one by one."""
    cell: EnclosureBox | None = None
    """The box of its enclosure; by default the whole box."""
    kept: Indices | None = None
    """If given, the system's terms with other exponents count as part of its radius."""
    beyond: float | None = None
    """For a claim of instability: a bound, at least the claim's, that a pole is beyond."""


@dataclass(frozen=True, eq=False)
class Proof:
    """On each piece, yᵀPy is a Lyapunov function of y = `coordinates` · x. See `lyapunov`."""

    coordinates: Floats
    pieces: tuple[Piece, ...]


@dataclass(frozen=True, eq=False)
class Band:
    """The multipliers for the frequencies from the end of the band before, or from 0, to `end`."""

    end: float
    Y: NDArray[np.complex128]
    """The D-G scalings D + jG, shaped (channels, channels)."""
    V: Floats
    """The multiplier of each row of the residual."""
    slack: Floats
    """Only a hint for finding Z: by how much the inequality is to be strict in each state."""
    Z: NDArray[np.complex128] | None = None
    """The matrix of the KYP lemma. It follows from the rest, so a file leaves it out."""


@dataclass(frozen=True, eq=False)
class BandPiece:
    """A box on which the loop is A₀ + LΔN + E, and no pole meets any band.

    Channel i is column i of L and row i of N. It carries the fraction `shares[k, i]` of the
    monomial `exponents[k]` of the enclosure of this `order`.
    """

    centre: Floats
    radius: Floats
    order: int
    bands: tuple[Band, ...]
    exponents: Indices
    shares: Floats
    L: Floats
    N: Floats
    sizes: Floats
    """A typical size of each state."""
    P: Floats | None = None
    """A Lyapunov matrix of A₀. It follows from the rest, so a file leaves it out."""


@dataclass(frozen=True, eq=False)
class BandProof:
    """A proof by multipliers, most often on one piece. See `multipliers`."""

    pieces: tuple[BandPiece, ...]


@dataclass(frozen=True, eq=False)
class FrequencyPiece:
    """A box on which the transfer function is expanded, to this `order` if it is not rational."""

    centre: Floats
    radius: Floats
    order: int
    scale: int
    """The unit of frequency is two to this power."""
    centres: Floats
    radii: Floats
    """Of boxes in w and the frequency, one to a row, which fill [−1, 1]ᵈ⁺¹."""


@dataclass(frozen=True, eq=False)
class FrequencyProof:
    """A proof from the transfer function, with no Lyapunov matrix. See `frequency`."""

    pieces: tuple[FrequencyPiece, ...]


@dataclass(frozen=True, eq=False)
class TimePiece:
    """A box on which the response is enclosed in series of this `order`."""

    centre: Floats
    radius: Floats
    order: int
    step: float
    """Of the finest grid in continuous time, in seconds."""
    coordinates: Floats
    """T, for the state x̃ of x = Tx̃. Bounds entry by entry are tight if the modes part in x̃."""


@dataclass(frozen=True, eq=False)
class TimeProof:
    """A proof about a response. See `transient`."""

    pieces: tuple[TimePiece, ...]


class Switch(NamedTuple):
    """The value of a parameter at which the test of a `select` is zero, rising or falling."""

    name: str
    value: Fraction
    is_rising: bool


@dataclass(frozen=True, eq=False)
class CaseProof:
    """A proof for each side of a switch, about the box of that side. See `cases`."""

    switch: Switch
    sides: tuple["AnyProof", "AnyProof"]

    @property
    def pieces(self) -> tuple["AnyPiece", ...]:
        return (*self.sides[0].pieces, *self.sides[1].pieces)


class Axes(NamedTuple):
    """How a system falls into blocks, once its ports are turned by two orthogonal matrices."""

    left: Floats
    right: Floats
    of_rows: Indices
    """The axis of each state, and then of each output."""
    of_inputs: Indices
    into: Floats
    """The weight of the further input on each row of [A B; C D]."""
    out_of: Floats
    """The weight of the further output from each column."""


@dataclass(frozen=True, eq=False)
class AxisProof:
    """A proof of a gain for each axis, in their order. See `axes`."""

    axes: Axes
    parts: tuple["AnyProof", ...]

    @property
    def pieces(self) -> tuple["AnyPiece", ...]:
        return tuple(piece for part in self.parts for piece in part.pieces)


@dataclass(frozen=True, eq=False)
class MovingProof(Proof):
    """Pieces that are cut across constant parameters only, each with a proof that its Lyapunov
    function decreases along every motion. See `motion`."""

    decreases: tuple["AnyProof", ...]


@dataclass(frozen=True, eq=False)
class PoleProof:
    """The states of a diagonal block of one member that has the offending pole. See `poles`."""

    states: Indices
    inertia: Proof | None = None
    """One piece without parameters, for that block. Without it, Routh's test decides."""


@dataclass(frozen=True, eq=False)
class BernsteinPiece:
    """A box on which an enclosure of this `order` has semidefinite Bernstein coefficients."""

    centre: Floats
    radius: Floats
    order: int
    degrees: Indices
    """Of those coefficients, on each axis. For a simplex, its first axis counts."""
    sizes: Floats
    """The vector for which the bound on the enclosure's error is to be tight. It is positive."""


@dataclass(frozen=True, eq=False)
class BernsteinProof:
    """A proof of a matrix inequality. See `inequality`."""

    pieces: tuple[BernsteinPiece, ...]


AnyPiece: TypeAlias = Piece | BandPiece | FrequencyPiece | TimePiece
AnyProof: TypeAlias = Proof | BandProof | FrequencyProof | TimeProof | CaseProof | AxisProof
"""Of a claim about all the members' dynamics."""
Evidence: TypeAlias = AnyProof | PoleProof | BernsteinProof
