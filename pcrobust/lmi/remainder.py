"""Data that are no ratios of polynomials: a polynomial and a radius on each piece of the box.

A smaller radius takes more pieces or higher degrees, and so more blocks. The radius is lowered for
as long as the blocks stay within a budget.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pcrobust._checks import Array
from pcrobust._display import point_text
from pcrobust.errors import InputError
from pcrobust.formulas.parts import written_out
from pcrobust.lmi.affine import Affine
from pcrobust.lmi.domain import Domain
from pcrobust.verifier.formula import Formula, block
from pcrobust.verifier.remainders import Memory, series_of
from pcrobust.verifier.scalars import DEGREE
from pcrobust.verifier.series import Degrees, Series

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RemainderSettings:
    least_error: float = 1e-7
    """The radius that is aimed at, as a part of how far its entry varies over the box."""
    step: float = 2.0
    """The factor by which that aim is lowered at a time."""
    most_pieces: int = 64
    least_gain: float = 0.8
    """A piece is halved only if that brings some radius that is too large below this part of it."""


class EnclosedPiece(NamedTuple):
    """The data on z = centre + reach · w, as polynomials in w with a radius."""

    centre: Array
    reach: Array
    degrees: Array
    data: dict[Formula, Affine]


@dataclass
class _Cell:
    centre: Array
    reach: Array
    series: Series
    """Of all the data's entries, as one column."""
    halves: "list[_Cell] | None" = None


class Coverer:
    """Encloses some formulas on ever more pieces of a domain. A simplex is never cut."""

    def __init__(
        self,
        data: Sequence[Formula],
        domain: Domain,
        settings: RemainderSettings = RemainderSettings(),
    ) -> None:
        box, self._can_cut = domain.box, ~domain.is_weight
        self._data, self._box, self._settings = data, box, settings
        entries = (part.take(np.arange(np.prod(part.shape))[:, None]) for part in data)
        self._column = written_out(block([[each] for each in entries]))
        self._memory: Memory = WeakKeyDictionary()
        self._cells = self._enclosed(np.zeros(len(box)), np.ones(len(box)))
        middles = np.array([cell.series.coefficients[0] for cell in self._cells])
        swings = [np.abs(cell.series.coefficients[1:]).sum(axis=0) for cell in self._cells]
        variation = np.ptp(middles, axis=0) / 2 + np.max(swings, axis=0)
        # An entry that varies only by rounding sets no aim.
        self._scales = np.where(variation > 1e-11 * np.abs(middles).max(axis=0), variation, np.inf)

    def covers(
        self, cost: Callable[[Array], float], budget: float
    ) -> tuple[list[EnclosedPiece], float]:
        """The finest pieces whose costs, given their degrees, add up to the budget at most; and
        the largest radius, as a part of how far its entry varies."""
        cells, aim = self._cells, 1.0
        chosen = [(cell, np.zeros(len(self._box), dtype=int)) for cell in cells]
        while (aim := aim / self._settings.step) > self._settings.least_error:
            cells = self._refined(cells, aim * self._scales)
            # Terms far below a radius that cannot be lowered are not worth their blocks.
            stuck = np.max([cell.series.radius for cell in cells], axis=0)
            allowed = np.maximum(aim * self._scales, stuck / 20)
            trial = [(cell, _degrees(cell.series, allowed)) for cell in cells]
            if sum(cost(degrees) for _, degrees in trial) > budget:
                break
            chosen = trial
        short = [_truncated(cell.series, degrees) for cell, degrees in chosen]
        error = float(max((series.radius / self._scales).max() for series in short))
        _log.info("enclosed the data on %d pieces, to %.1g of their variation", len(chosen), error)
        pieces = zip(chosen, short, strict=True)
        found = [EnclosedPiece(c.centre, c.reach, k, self._parts(s)) for (c, k), s in pieces]
        return found, error

    def whole(self) -> tuple[dict[Formula, Affine], float] | None:
        """The data on the whole box, and their largest radius as a part of its entry's size."""
        if len(self._cells) > 1:
            return None
        series = self._cells[0].series
        return self._parts(series), float((series.radius / np.maximum(series.size, 1e-300)).max())

    def _enclosed(self, centre: Array, reach: Array) -> list[_Cell]:
        """A box, cut as often as it takes for each piece to have an enclosure."""
        pending, cells = [(centre, reach)], []
        while pending:
            centre, reach = pending.pop()
            if cell := self._cell(centre, reach):
                cells.append(cell)
                continue
            if len(cells) + len(pending) >= self._settings.most_pieces or not self._can_cut.any():
                if not self._can_cut.all():
                    raise InputError(
                        "no bound was found on a function that is no ratio of polynomials. Beside "
                        "a simplex, it must be defined for all weights from -1 to 1, and so must "
                        "every denominator. Multiply through by those"
                    )
                place = point_text(self._box.named(self._box.physical(centre[None])[0]), 6)
                raise InputError(
                    f"no bound was found on the plant's matrices near {place}. They may be "
                    "undefined or infinite there. Narrow the ranges"
                )
            pending += _halves(centre, reach, self._axis_at_fault(centre, reach))
        return cells

    def _axis_at_fault(self, centre: Array, reach: Array) -> int:
        """The widest axis without which there would be an enclosure; or else the widest of all."""
        axes = sorted(np.flatnonzero(self._can_cut).tolist(), key=lambda axis: -reach[axis])
        flattened = ((axis, reach * (np.arange(len(reach)) != axis)) for axis in axes)
        return int(next((axis for axis, flat in flattened if self._cell(centre, flat)), axes[0]))

    def _cell(self, centre: Array, reach: Array) -> _Cell | None:
        series = series_of(self._column, self._box.ranges, centre, reach, DEGREE, self._memory)
        return None if series is None else _Cell(centre, reach, series)

    def _refined(self, cells: list[_Cell], allowed: Array) -> list[_Cell]:
        pending, done = list(cells), list[_Cell]()
        while pending:
            cell = pending.pop()
            is_large = cell.series.radius > allowed
            if is_large.any() and len(done) + len(pending) < self._settings.most_pieces:
                halves = self._halved(cell)
                radius = np.max([half.series.radius for half in halves or [cell]], axis=0)
                if (radius < self._settings.least_gain * cell.series.radius)[is_large].any():
                    pending += halves
                    continue
            done.append(cell)
        return done

    def _halved(self, cell: _Cell) -> list[_Cell]:
        """Across the axis on which the coefficients decay most slowly."""
        if cell.halves is None:
            sizes = (np.abs(cell.series.coefficients) / self._scales).max(axis=(1, 2))
            scores = (sizes @ (4.0**cell.series.terms.degrees - 1)) * self._can_cut
            halves = [
                self._cell(*half) for half in _halves(cell.centre, cell.reach, scores.argmax())
            ]
            cell.halves = [half for half in halves if half] if all(halves) and scores.any() else []
        return cell.halves

    def _parts(self, series: Series) -> dict[Formula, Affine]:
        parts, start = {}, 0
        for part in self._data:
            size = int(np.prod(part.shape))
            terms, radius = series.take(
                np.arange(start, start + size).reshape(part.shape)
            ).in_powers()
            parts[part] = Affine.known(terms.coefficients, terms.exponents, radius)
            start += size
        return parts


def _halves(centre: Array, reach: Array, axis: int | np.integer) -> list[tuple[Array, Array]]:
    step = reach / 2 * (np.arange(len(reach)) == axis)
    return [(centre + step, reach - step), (centre - step, reach - step)]


def _degrees(series: Series, allowed: Array) -> Array:
    """On each axis, the least degree beyond which the terms add up to no more than is allowed."""
    sizes = np.abs(series.coefficients[..., 0]) / allowed[:, 0]
    is_beyond = series.terms.degrees.T[:, None] > np.arange(DEGREE)[:, None]
    return np.asarray(((is_beyond @ sizes).max(axis=-1) > 1).sum(axis=1))


def _truncated(series: Series, degrees: Array) -> Series:
    is_kept = (series.terms.degrees <= degrees).all(axis=1)
    terms = Degrees.of(series.terms.degrees[is_kept], series.terms.order)
    short = Series(terms, series.coefficients[is_kept], series.radius)
    return short.widened(np.abs(series.coefficients[~is_kept]).sum(axis=0))
