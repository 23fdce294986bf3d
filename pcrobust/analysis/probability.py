"""`stability_probability`, and what it returns."""

import contextlib
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable, outwards
from pcrobust.analysis.certificate import TIME_LIMIT, budget_of
from pcrobust.chaos.quadrature import corners
from pcrobust.errors import AccuracyWarning, InputError, warn
from pcrobust.formulas.enclosure import Grounds
from pcrobust.models.arguments import Connection, connect
from pcrobust.models.controller import Gain
from pcrobust.models.plant import Plant
from pcrobust.proving.regions import Partition, partitioned
from pcrobust.proving.standing import Standing, becomes, lapse_of, lapsing
from pcrobust.systems.family import Family
from pcrobust.verifier.check import boxes_of

_ROUNDING = 1e-12
"""By how much two sums of the same boxes' probabilities may differ."""


class Regions(NamedTuple):
    """Settled boxes in the user's units: their corners, and whether each is stable."""

    lower: Array
    upper: Array
    stable: Array


@lapsing(lower=becomes(0.0), upper=becomes(1.0), notes=lambda bounds, _: (lapse_of(bounds),))
@dataclass(frozen=True, eq=False, repr=False)
class Probability(Readable):
    """Bounds on the probability that the loop is stable. They hold with no confidence level.

    Attributes
    ----------
    lower, upper
        The probability that is proved stable, and one less the probability proved unstable.
    coverage
        The probability of the box that was searched. The rest counts as undecided.
    notes
        What the bounds assume or leave out.
    grounds
        What the bounds rest on, as for a `Certificate`.
    """

    lower: float
    upper: float
    coverage: float
    notes: tuple[str, ...]
    grounds: Grounds
    _partition: Partition = field(kw_only=True)
    _standing: Standing | None = field(default=None, kw_only=True)

    @property
    def regions(self) -> Regions:
        """The boxes that were settled."""
        family, stable, unstable = self._partition
        pieces = () if lapse_of(self) else stable.pieces + unstable.pieces
        centres, radii = boxes_of(pieces, len(family.box))
        lower, upper = (family.box.physical(centres + side * radii) for side in (-1, 1))
        return Regions(lower, upper, np.arange(len(centres)) < len(stable.pieces))

    def verify(self) -> bool:
        """Whether the verifier accepts the stable and the unstable boxes, and they have the
        probabilities that the bounds need."""
        lower, upper = self._partition.limits()
        is_enough = self.lower <= lower + _ROUNDING and self.upper >= upper - _ROUNDING
        return is_enough and not lapse_of(self) and self._partition.verify()

    def __str__(self) -> str:
        lower, upper = outwards(self.lower, self.upper, 7)
        return "\n  ".join([f"probability of stability between {lower} and {upper}", *self.notes])


def stability_probability(
    plant: Plant, K: Gain | None = None, *, tolerance: float = 1e-4, time_limit: float = TIME_LIMIT
) -> Probability:
    """Enclose the probability that the loop of a gain or a controller is stable.

    If `time_limit` ends before the bounds are within `tolerance`, they still hold, with a warning.

    Examples
    --------
    >>> plant = Plant.from_sympy([["0.5 + 0.6*z"]], None, {"z": (-1, 1)}, dt=1)
    >>> bounds = stability_probability(plant)
    >>> bounds.lower <= 11 / 12 <= bounds.upper <= bounds.lower + 1e-4
    True
    """
    connection, tolerance = connect(plant, K), _checks.positive(tolerance, "tolerance")
    budget = budget_of(time_limit)
    family = _with_tails(connection, tolerance)
    tails = 1 - family.coverage
    goal = tolerance - tails if tails < tolerance / 2 else tolerance
    partition, advice = partitioned(family, goal, budget)
    lower, upper = partition.limits()
    notes = family.scope()
    if upper - lower > tails + family.coverage * goal + _ROUNDING:
        ends = ", ".join(outwards(lower, upper, 7))
        notes.append(f"the probability is enclosed only in [{ends}]: {advice}")
        warn(notes[-1], AccuracyWarning)
    fields = lower, upper, family.coverage, tuple(notes), family.grounds
    result = Probability(*fields, _partition=partition)
    return replace(result, _standing=Standing(family, result.verify).confronted(family.time.edge))


def _with_tails(connection: Connection, tolerance: float) -> Family:
    """The loop; on a wider box if the tails would use up the tolerance and it is known there."""
    plant = connection.plant
    if 1 - plant.coverage > tolerance / 4:
        box, coverage = plant.parameters.central_box(1 - max(tolerance / 4, 1e-11))
        lower, upper = plant.domain()
        if (lower <= box.lower).all() and (box.upper <= upper).all():
            wider = replace(connection, plant=replace(plant, box=box, coverage=coverage)).closed()
            with contextlib.suppress(InputError):
                wider.at(box.physical(corners(len(box), 64)))
                return wider
    return connection.closed()
