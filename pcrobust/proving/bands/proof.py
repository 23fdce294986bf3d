"""The record of a proof by multipliers. `exact` says what makes one valid."""

from dataclasses import dataclass

from pcrobust._checks import Array


@dataclass(frozen=True, eq=False)
class Band:
    """The multipliers for the frequencies from the end of the band before, or from 0, to `end`."""

    end: float
    Y: Array
    """D + jG, shaped (channels, channels): the multiplier of the parameters."""
    V: Array
    """Shaped (states,): the multiplier of each row of the residual."""
    slack: Array
    """Shaped (states,), and only a hint: by how much the inequality is to be strict in each."""


@dataclass(frozen=True, eq=False)
class BandPiece:
    """On the box z = centre ± radius, the loop is A₀ + LΔN + E, and no pole meets any band.

    Channel i is column i of L and row i of N. It carries `shares[k, i]` of the monomial
    `exponents[k]` of the enclosure of this `order`. `sizes` holds a typical size of each state.
    """

    centre: Array
    radius: Array
    order: int
    bands: tuple[Band, ...]
    exponents: Array
    shares: Array
    L: Array
    N: Array
    sizes: Array


@dataclass(frozen=True, eq=False)
class BandProof:
    """Boxes that fill the plant's. Most often there is one."""

    pieces: tuple[BandPiece, ...]
