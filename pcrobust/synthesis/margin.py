"""The lowest expected cost with a disk margin α, which is ‖S − I/2‖∞ ≤ 1/α for every member.

That is a constraint for each member and frequency. A few are penalised, and more are added as the
search finds them broken.
"""

from collections.abc import Callable

import numpy as np

from pcrobust._checks import Array
from pcrobust.errors import DesignError
from pcrobust.numerics.objective import Objective, remembering
from pcrobust.proving.ascent import survey
from pcrobust.proving.extremes import GLANCE, THOROUGH, Effort, highest_gain
from pcrobust.synthesis.minimiser import Minimiser
from pcrobust.synthesis.objective import Members, close
from pcrobust.synthesis.peaks import overshoot, ports
from pcrobust.synthesis.setting import Setting
from pcrobust.systems.loop import Cost

_SPARE, _MORE_SPARE = 3e-3, 4
"""The share by which the margin found must exceed the one to be proved: the prover's room. The
penalty starts at twice that."""
_FIRST_WORK, _FIRST_EACH, _MOST_FIRST = 2**15, 8, 20
"""The first members: so many for each parameter, unless their number times n³ is too much work."""
_FREQUENCIES, _BEYOND, _AROUND = 48, 3, 0.05
"""Each member has a grid that reaches some times beyond the poles, and more near its peak."""
_FIRMER, _FIRMEST = 5, 1e5
"""The penalty's weight grows by this factor, up to so many times the cost."""
_MOST_ROUNDS = 50
_LEAST_STRIDE, _STALL = 1.001, 0.1
"""An aim out of reach trades the worst peak for the others. So after a round that comes only this
share of the way, the aim is a shorter stride above the best margin so far."""


class MarginError(DesignError):
    """The margin was not reached from one start. `reached` is the best that was."""

    def __init__(self, wanted: float, reached: float, is_cut_short: bool) -> None:
        advice = "raise search_limit" if is_cut_short else "narrow the parameters"
        super().__init__(
            f"a controller with a disk margin of {wanted:g} was not found; it is not proved that "
            f"none exists. The best margin reached was {reached:.3g}. Ask for less, or {advice}"
        )
        self.reached = reached


class MarginMinimiser(Minimiser):
    """A minimiser whose minima, once that is demanded, have the margin as far as a search tells."""

    def __init__(
        self,
        setting: Setting,
        start: Array,
    ) -> None:
        super().__init__(setting, start)
        self._margin = setting.task.margin or 0.0
        self._spare, self._weight, self._best = _SPARE, 0.0, 0.0
        box, n = setting.task.plant.box, setting.task.disk.A.shape[0]
        count = np.clip(_FIRST_WORK // n**3, 2, min(_FIRST_EACH * len(box), _MOST_FIRST))
        self._places = np.unique(box.physical(survey(len(box), int(count))), axis=0)
        self._watched = self._members(self._places)
        self._frequencies = np.zeros((len(self._places), 0))

    def demand(self) -> float:
        """Go from a minimum without the margin to one with it, and return its cost."""
        self._frequencies = np.tile(self._grid(), (len(self._places), 1))
        return self.minimise()

    def minimise(self, is_draft: bool = False) -> float:
        if not self._frequencies.size:
            return super().minimise(is_draft)
        return self._enforce(super().minimise, GLANCE)

    def refine(self, tolerance: float) -> float:
        refine = super().refine
        return self._enforce(lambda: refine(tolerance), THOROUGH)

    def watch(self, point: Array) -> bool:
        """Hold the member there to the margin too. Return whether it is new."""
        if is_new := not (self._places == point).all(axis=1).any():
            added = self._members(point[None])
            _, [peak] = self._peaks(added)
            spread = np.linspace(-_AROUND, _AROUND, self._frequencies.shape[1] - _FREQUENCIES)
            row = np.append(self._frequencies[0, :_FREQUENCIES], peak * (1 + spread))
            self._places = np.vstack([self._places, point])
            self._watched = self._watched.joined(added)
            self._frequencies = np.vstack([self._frequencies, row])
        return is_new

    def widen(self) -> None:
        """Give the prover of the margin more room, at a small cost."""
        self._spare *= _MORE_SPARE

    def _enforce(self, descend: Callable[[], float], effort: Effort) -> float:
        """Descend and tighten in turn, until the search finds no member without the margin."""
        task, clock, stride, aim = self.setting.task, self.setting.clock, np.inf, 0.0
        # In continuous time S tends to I, so no margin exceeds 2.
        room = min(self._spare * self._margin, (2 - self._margin) / 3)
        enough = None
        for _ in range(_MOST_ROUNDS):
            value = descend()
            worst = highest_gain(task.disk.closed(self.K), effort, clock.deadline, self._places)
            reached, before = 1 / worst.value, self._best
            self._best = max(before, reached)
            if reached >= self._margin:
                enough = self.K, value
            if reached >= self._margin + room or stride < _LEAST_STRIDE or clock.is_over():
                break
            if not reached:
                self.guard(worst.point)
                super().minimise()
                continue
            is_slow = self._weight > value and reached < before + _STALL * (aim - before)
            self.watch(worst.point)
            gains, peaks = self._peaks(self._watched)
            # A sample can have less margin than the fit through it, which is what is penalised.
            bias = max(worst.value / gains.max(), 1)
            was_foreseen = self._foresaw(bias * (aim or self._margin), bias * reached)
            if aim > self._best and was_foreseen and (is_slow or reached < before):
                stride = np.sqrt(aim / self._best)
            aim = min(self._margin + 2 * room, stride * self._best)
            self._tighten(peaks, bias * aim, was_foreseen, value)
        if enough is None:
            raise MarginError(self._margin, self._best, clock.has_interrupted)
        self.return_to(enough[0])
        return enough[1]

    def _foresaw(self, aim: float, reached: float) -> bool:
        """Whether the penalty holds half of the shortfall. If not, it lacks a member or a peak."""
        penalty = self._penalty_for(aim)(self.K[self.setting.task.free])
        return bool(penalty and penalty.value > ((aim / reached - 1) / 2) ** 2)

    def _tighten(self, peaks: Array, aim: float, is_too_soft: bool, cost: float) -> None:
        """Penalise each member at its peak too."""
        x = self.K[self.setting.task.free]
        self._frequencies = np.column_stack([self._frequencies, peaks])
        penalty = self._penalty_for(aim)
        if not self._weight:
            self._weight = cost / max(found.value if (found := penalty(x)) else 1, 1)
        elif is_too_soft:
            self._weight = min(_FIRMER * self._weight, _FIRMEST * cost)
        self.penalise(penalty, self._weight)

    def _penalty_for(self, aim: float) -> Objective:
        setting, frequencies, members = self.setting, self._frequencies, self._watched
        return remembering(
            lambda x: overshoot(
                members.time, members.loop, frequencies, 1 / aim, setting.gain(x), setting.task.free
            )
        )

    def _members(self, x: Array) -> Members:
        nothing = np.zeros((0, 0))
        return Members.of(Cost(self.setting.task.disk, nothing, nothing), x)

    def _peaks(self, members: Members) -> tuple[Array, Array]:
        """Each member's highest gain and its frequency, or the grid's last for an infinite one."""
        gains, peaks = members.time.peak_gain(*ports(close(members.loop, self.K), len(members)))
        return gains, np.where(np.isfinite(peaks), peaks, self._frequencies[0, _FREQUENCIES - 1])

    def _grid(self) -> Array:
        time = self._watched.time
        speeds = np.abs(time.as_rates(np.linalg.eigvals(close(self._watched.loop, self.K).A)))
        highest = np.pi / time.dt if time.dt else _BEYOND * speeds.max()
        lowest = min(speeds[speeds > 0].min(), highest) / _BEYOND
        return np.append(0, np.geomspace(lowest, highest, _FREQUENCIES - 1))
