"""Gain and phase margins, as one disk.

See Seiler, Packard and Gahinet, "An Introduction to Disk Margins", IEEE Control Systems Magazine
40(5), 2020.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from flint import arb, ctx

from pcrobust._display import at_least
from pcrobust.errors import InputError
from pcrobust.goals.goal import (
    Criterion,
    Goal,
    Reading,
    assign,
    limit,
    listed,
    names_in,
    number_text,
)
from pcrobust.goals.norms import GainCriterion
from pcrobust.models.arguments import Connection
from pcrobust.proving.extremes import gain_and_phase
from pcrobust.proving.measures import GainMeasure
from pcrobust.verifier.scalars import BITS, hull


@dataclass(frozen=True, repr=False, kw_only=True)
class Margins(Goal):
    """The loop has the least disk margin α that holds all that is given: α‖S − I/2‖∞ ≤ 1.

    A disk covers changes of gain and phase together. So it asks for more than a classical gain
    margin and phase margin of the same size, and implies both.

    Parameters
    ----------
    disk
        α itself, as in `disk_margin`.
    gain_db, phase_deg
        The change of gain, either way, and of phase that the loop must bear.
    at
        The inputs, or the measured signals, at which the loop is broken together. By default they
        are all the inputs that the controller drives.

    Examples
    --------
    >>> Margins(gain_db=6, phase_deg=45)
    margins of 6 dB and 45 deg (disk 0.8284)
    """

    disk: float | None = None
    gain_db: float | None = None
    phase_deg: float | None = None
    at: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        given = {k: x for k in ("disk", "gain_db", "phase_deg") if (x := vars(self)[k]) is not None}
        if not given:
            raise InputError("Margins needs at least one of disk, gain_db and phase_deg")
        assign(self, **{name: limit(value, name) for name, value in given.items()})
        assign(self, at=None if self.at is None else names_in(self.at, "at"))
        if self.phase_deg and self.phase_deg >= 180:
            raise InputError(f"phase_deg must be below 180; found {self.phase_deg:g}")

    def __str__(self) -> str:
        at = "" if self.at is None else f" at {listed(self.at)}"
        pairs = (self.gain_db, "dB"), (self.phase_deg, "deg")
        disk = disk_of(self)
        if not (given := [f"{number_text(x)} {unit}" for x, unit in pairs if x]):
            return f"disk margin of {number_text(disk)} ({_allowed(disk)}){at}"
        return f"margins of {' and '.join(given)} (disk {disk:.4g}){at}"

    def criteria(self, loop: Connection) -> list[Criterion]:
        closed = loop.disk(self.at).closed(loop.gain)
        return [GainCriterion(GainMeasure.of(closed), 1 / Fraction(disk_of(self)))]

    def in_words(self, reading: Reading, part: int, digits: int) -> str:
        margin = disk_of(self) / reading.value if reading.value else math.inf
        return f"{margin:.{digits}g} ({_allowed(margin)})"


def disk_of(goal: Margins) -> float:
    """The least α that holds all that is given, rounded up."""
    with ctx.workprec(BITS):
        of_gain = 2 * (arb(goal.gain_db or 0) * arb(10).log() / 40).tanh()
        of_phase = 2 * (arb(goal.phase_deg or 0) / 360).tan_pi()
        return max(goal.disk or 0, hull(of_gain, of_phase)[1])


def _allowed(margin: float) -> str:
    """Rounded down, since they are guarantees."""
    (_, most), phase = gain_and_phase(2.0 if math.isclose(margin, 2, rel_tol=1e-12) else margin)
    return (
        f"{at_least(20 * math.log10(most), 3).replace('inf', 'any')} dB, {at_least(phase, 3)} deg"
    )
