"""The search for a proof in frequency: a branch and bound on the parameters and the frequency.

`verifier.frequency` has the test. The transfer function is expanded on one piece at a time, at
first the whole box. Where its radius is in the way, the order rises, or else the piece is halved.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from pcrobust._checks import Array, frozen
from pcrobust.formulas.enclosure import ENCLOSER, enclosure_work, radius_by_axis
from pcrobust.numerics.boxes import Boxes
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.stacks import eigenvalues
from pcrobust.proving.finding import OUT_OF_TIME, TOO_NEAR, TOO_ROUGH, Finding
from pcrobust.systems.coordinates import for_floats
from pcrobust.systems.family import Family
from pcrobust.verifier import frequency
from pcrobust.verifier.curve import NoZero
from pcrobust.verifier.frequency import Balls
from pcrobust.verifier.minors import TooLarge
from pcrobust.verifier.proofs import FrequencyPiece, FrequencyProof
from pcrobust.verifier.transfer import NoEnclosure, OutOfWork, Polynomials, Quotient

_log = logging.getLogger(__name__)
_TOO_LARGE = "the loop is too large for its transfer function to be expanded"
_NO_ZERO = (
    "the limit falls to zero at an end of the band, and the gain is not known to do so exactly. "
    "Give a band that stops short of that end"
)


@dataclass(frozen=True)
class FrequencySettings:
    """Work is in the units of `Budget`."""

    most_states: int = 24
    """A larger loop is left to Lyapunov matrices and multipliers."""
    orders: tuple[int, ...] = (4, 6, 8)
    """Of the series, in turn."""
    most_work_to_expand: float = 3.0
    """It stays below the verifier's limit."""
    work_to_expand_for_poles: float = 0.2
    """Other searches often prove stability sooner. So an expansion first gets only this much, and
    four times as much after each failure."""
    most_cuts: int = 24
    """Of one piece, each for a new expansion."""
    most_boxes: int = 2**18
    boxes_at_once: int = 256
    heavy_load: float = 0.5
    """The fraction of a member's slack that the radius may take, before it is expanded anew."""


SETTINGS = FrequencySettings()


def is_within_reach(family: Family) -> bool:
    """A measured allowance is left to Lyapunov matrices, which can be chosen to bear it."""
    return family.grounds != "measured" and len(family.states) <= SETTINGS.most_states


class Expansions:
    """A family's quotients on pieces of its box. They serve every limit that is tried."""

    def __init__(self, family: Family, bound: float, has_ports: bool) -> None:
        self.family, self._bound = family, bound
        self._system = family.system if has_ports else family.system.without_ports()
        self._known: dict[tuple[bytes, bytes, int], list[Quotient] | None] = {}
        self._unenclosed: set[tuple[bytes, bytes, int]] = set()
        self._work = (
            SETTINGS.most_work_to_expand if has_ports else SETTINGS.work_to_expand_for_poles
        )
        origin = np.zeros(len(family.box))
        order = SETTINGS.orders[-1 if family.grounds == "exact" else 0]
        empty = np.zeros((0, len(origin) + 1))
        self.whole = FrequencyPiece(origin, origin + 1, order, self._scale(), empty, empty)

    @np.errstate(all="ignore")
    def _scale(self) -> int:
        """The exponent of two that is nearest to the mean member's poles, in the half-plane."""
        a, b, c, d = self.family.time.half_plane_map(self._bound)
        poles = eigenvalues(for_floats(self.family).at(self.family.box.mean).A)
        logs = np.log2(np.abs((d * poles - b) / (a - c * poles)))
        return round(float(np.nan_to_num(logs, nan=0, posinf=0, neginf=0).mean()))

    def work_for(self, piece: FrequencyPiece) -> float:
        """The most that the next attempt on the piece may take."""
        return 0.0 if _key(piece) in self._known else self._work

    def attempt(self, piece: FrequencyPiece, budget: Budget) -> bool:
        """Try to expand on the piece. False if another attempt would be given more work."""
        if _key(piece) in self._known:
            return True
        budget.spend(enclosure_work(self._system.matrix, self.family.box, piece.order))
        quotients = None
        try:
            expansion = Polynomials(self._system, self._bound, piece, ENCLOSER, self._work)
            budget.spend(expansion.work)
            quotients = expansion.quotients
        except OutOfWork as stop:
            budget.spend(*stop.args)
            if self._work < SETTINGS.most_work_to_expand:
                self._work = min(4 * self._work, SETTINGS.most_work_to_expand)
                return False
        except NoEnclosure:
            self._unenclosed.add(_key(piece))
        except (TooLarge, OverflowError):
            pass
        self._known[_key(piece)] = quotients
        return True

    def on(self, piece: FrequencyPiece, budget: Budget) -> list[Quotient] | None:
        """None if they are too much work, or if the formulas have no enclosure there."""
        while not self.attempt(piece, budget):
            pass
        return self._known[_key(piece)]

    def is_unenclosed(self, piece: FrequencyPiece) -> bool:
        return _key(piece) in self._unenclosed

    def blame(self, piece: FrequencyPiece, quotient: Quotient | None, budget: Budget) -> Array:
        """How much each parameter adds to the radius."""
        matrix, box = self._system.matrix, self.family.box
        if quotient and self.family.grounds == "exact":
            # The radius is then rounding, of terms that are far larger than their sum.
            sizes = np.abs(quotient.coefficients[0]).T
            sizes = (sizes / sizes.reshape(-1, sizes.shape[-1]).sum(axis=0)).sum(axis=-1).T
            return np.asarray(np.indices(sizes.shape).reshape(len(box), sizes.size) @ sizes.ravel())
        return radius_by_axis(matrix, box, piece.centre, piece.radius, budget)


def _key(piece: FrequencyPiece) -> tuple[bytes, bytes, int]:
    return piece.centre.tobytes(), piece.radius.tobytes(), piece.order


Beyond: TypeAlias = Callable[[Array], Array | None]
"""Seeks a member that breaks the claim, from a point in the user's units. A pole that is merely
outside its region leaves no trace on the edge, so the test cannot see it."""


class _Obstacle(NamedTuple):
    """What the open boxes show at their corners, where a coefficient is a member's own value."""

    corner: Array
    """In the piece's coordinates."""
    is_violated: bool
    """Whether the member there breaks the limit. Otherwise the radius is in the way."""


class FrequencySearch:
    """A proof in the making. Call `step` until it gives a finding."""

    def __init__(
        self, expansions: Expansions, test: frequency.Test, beyond: Beyond = lambda _: None
    ) -> None:
        self._beyond = beyond
        self.work = 0.0
        """That its steps have counted."""
        self.progress = 0.0
        """The probability of the pieces that have passed."""
        self._expansions, self._test = expansions, test
        self._box = expansions.family.box
        self._waiting = [expansions.whole]
        self._pieces: list[FrequencyPiece] = []
        self._count = 0
        self._begin()

    @property
    def next_step(self) -> float:
        """The most work that an expansion may take in the next step."""
        return self._expansions.work_for(self._waiting[-1]) if self._waiting else 0.0

    def _begin(self) -> None:
        """On the last piece that waits. The smallest boxes go first, to meet any trouble early."""
        self._boxes = Boxes(len(self._box) + 1, lambda _, radii: -np.log2(radii).sum(axis=1))
        self._passed: list[tuple[Array, Array]] = []

    def step(self, budget: Budget) -> Finding | None:
        """Test some boxes, and split those that fail. None if the search is to go on."""
        if not self._waiting:
            _log.debug("%d boxes on %d pieces", self._count, len(self._pieces))
            return Finding("guessed", guess=FrequencyProof(tuple(self._pieces)))
        if budget.is_over():
            return Finding("unknown", reason=OUT_OF_TIME)
        if self._count > SETTINGS.most_boxes:
            return Finding("unknown", reason="the proof outgrew its memory")
        before = budget.work
        with np.errstate(all="ignore"):
            finding = self._test_some(self._waiting[-1], budget)
        self.work += budget.work - before
        return finding

    def guess(self, budget: Budget) -> Finding:
        """Step until there is a finding. Asked again, it goes on where it was."""
        while (finding := self.step(budget)) is None:
            pass
        return finding

    def _test_some(self, piece: FrequencyPiece, budget: Budget) -> Finding | None:
        if not self._expansions.attempt(piece, budget):
            return None
        if (quotients := self._expansions.on(piece, budget)) is None:
            if not self._expansions.is_unenclosed(piece):
                return Finding("unknown", reason=_TOO_LARGE)
            if isinstance(self._test, frequency.AxisTest):
                # Lyapunov matrices can show the same, and find the cuts sooner.
                return Finding("unknown", reason=TOO_ROUGH)
            return self._halved(None, piece.radius, TOO_ROUGH, budget)
        try:
            quotients = self._test.chosen(quotients)
        except NoZero:
            return Finding("unknown", reason=_NO_ZERO)
        if not self._passed and not all(map(self._test.holds_at_centre, quotients)):
            point = self._beyond(self._box.physical(piece.centre[None])[0])
            return Finding("unknown" if point is None else "refuted", point, reason=TOO_NEAR)
        size = sum(quotient.coefficients.size for quotient in quotients)
        count = min(1 + 4 * frequency.NUMBERS_AT_ONCE // size, SETTINGS.boxes_at_once)
        centres, radii = self._boxes.take(count)
        # Half of the boxes pass, and the verifier tests those once more.
        budget.spend(1.5 * sum(_work(quotient, len(centres)) for quotient in quotients))
        scores = np.zeros(radii.shape)
        for quotient in quotients:
            try:
                found = self._test.balls(quotient, centres, radii)
            except OverflowError:
                return Finding("unknown", reason=TOO_ROUGH)
            if (is_open := ~frequency.excludes(found)).any():
                found = Balls._make(part[is_open] for part in found)
                sizes = quotient.coefficients.shape[2:]
                if obstacle := _obstacle(found, sizes, centres[is_open], radii[is_open]):
                    return self._resolved(piece, obstacle, quotient, budget)
                scores[is_open] = _scores(found, sizes, centres[is_open], radii[is_open])
        is_open = np.asarray(scores.any(axis=1))
        self._passed.append((centres[~is_open], radii[~is_open]))
        self._count += int((~is_open).sum())
        self._boxes.split(centres[is_open], radii[is_open], scores[is_open])
        if not self._boxes.is_whole:
            return Finding("unknown", reason=TOO_NEAR)
        if not len(self._boxes):
            centres, radii = (frozen(np.vstack(part)) for part in zip(*self._passed, strict=True))
            self._pieces.append(replace(self._waiting.pop(), centres=centres, radii=radii))
            self.progress += float(self._box.mass(piece.centre[None], piece.radius[None])[0])
            self._begin()
        return None

    def _resolved(
        self, piece: FrequencyPiece, obstacle: _Obstacle, quotient: Quotient, budget: Budget
    ) -> Finding | None:
        """Give the member that breaks the limit, or begin again on a better expansion."""
        [x] = self._box.physical((piece.centre + piece.radius * obstacle.corner)[None])
        if (point := x if obstacle.is_violated else self._beyond(x)) is not None:
            return Finding("refuted", point)
        _log.debug("the radius of order %d is in the way on ± %s", piece.order, piece.radius)
        higher = [replace(piece, order=k) for k in SETTINGS.orders if k > piece.order][:1]
        if higher and self._expansions.on(higher[0], budget):
            self._waiting[-1:] = higher
            self._begin()
            return None
        return self._halved(quotient, obstacle.corner, TOO_NEAR, budget)

    def _halved(
        self, quotient: Quotient | None, corner: Array, reason: str, budget: Budget
    ) -> Finding | None:
        """Cut the piece in two, or give up for this reason. The half with the corner goes first."""
        piece = self._waiting[-1]
        scores = self._expansions.blame(piece, quotient, budget)
        if not scores.any() or piece.radius.prod() <= 2.0**-SETTINGS.most_cuts:
            return Finding("unknown", reason=reason)
        step = piece.radius / 2 * np.eye(len(scores))[scores.argmax()]
        step *= 1 if corner[scores.argmax()] > 0 else -1
        halves = piece.centre - step, piece.centre + step
        radius = frozen(piece.radius - np.abs(step))
        self._waiting[-1:] = [replace(piece, centre=frozen(x), radius=radius) for x in halves]
        self._begin()
        return None


def _work(quotient: Quotient, boxes: int) -> float:
    """Of testing so many boxes. A matrix needs eigenvectors, which cost the most."""
    each = 3e-8 if min(quotient.shape) <= 1 else 3e-7
    return 5e-4 + boxes * (1e-5 + each * quotient.coefficients.size)


def _obstacle(
    found: Balls, sizes: tuple[int, ...], centres: Array, radii: Array
) -> _Obstacle | None:
    corners = np.s_[:, *(slice(None, None, max(k - 1, 1)) for k in (*sizes, found.d.shape[2]))]
    d, gain, radius, bend = (
        np.broadcast_to(part, found.d.shape).reshape(len(centres), *sizes, -1)[corners]
        for part in found
    )
    room = (np.abs(d) - gain + bend) / radius
    box, *place = np.unravel_index(np.nan_to_num(room).argmin(), room.shape)
    if (least := room[box, *place]) * SETTINGS.heavy_load > 1:
        return None
    corner = centres[box] + radii[box] * (2 * np.array(place) - 1)
    return _Obstacle(corner[:-1], bool(least < -1))


def _scores(found: Balls, sizes: tuple[int, ...], centres: Array, radii: Array) -> Array:
    """How much each axis stands in the way: by the turn of d, and the bend of the gain, along the
    lines through the two coefficients that leave no direction between them."""
    count, shape = len(radii), (*sizes, found.d.shape[2])
    phase, room = (part.reshape(count, -1) for part in frequency.phases(found))
    d, gain = found.d.reshape(count, -1), found.gain.reshape(count, -1)
    ratio = gain / np.abs(d)
    is_above = ratio.max(axis=1) >= 1
    conflicts = (phase - room).argmax(axis=1), (phase + room).argmin(axis=1)
    scores, rows = np.zeros(radii.shape), np.arange(count)[:, None]
    for conflict in conflicts:
        chosen = np.where(is_above, ratio.argmax(axis=1), conflict)
        for axis, (size, place) in enumerate(
            zip(shape, np.unravel_index(chosen, shape), strict=True)
        ):
            stride = math.prod(shape[axis + 1 :])
            line = chosen[:, None] + stride * (np.arange(size) - place[:, None])
            turn = np.ptp(np.angle(d[rows, line] / d[rows, chosen[:, None]]), axis=1)
            along = ratio[rows, line]
            chord = np.linspace(along[:, 0], along[:, -1], size, axis=1)
            scores[:, axis] += turn**2 / 8 + np.abs(along - chord).max(axis=1)
    scores[:, -1] += 2 * (found.bend / np.abs(found.d)).max(axis=(1, 2))
    scores = np.nan_to_num(scores, nan=1.0, posinf=1e3)
    # An axis that is left wide for long is cut at last, since the lines may miss its part. A range
    # of frequency is wide by its ratio.
    widths = np.column_stack([radii[:, :-1], radii[:, -1] / (1 - np.abs(centres[:, -1]))])
    floor = 1e-3 * scores.max(axis=1, keepdims=True) + 1e-300
    scores += floor * widths / widths.min(axis=1, keepdims=True)
    return np.asarray(scores * (np.array(shape) > 1))
