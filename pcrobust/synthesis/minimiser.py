"""Minimising a quadrature rule's cost while chosen members, the guards, stay stable.

Quadrature nodes miss the edge of the box, and the cost can stay finite up to the loss of
stability. So the rule alone does not keep the loop stable. A guard's own cost does: it grows
without bound as a pole nears the edge, and serves as a barrier.
"""

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.quadrature import Rule
from pcrobust.errors import DesignError
from pcrobust.numerics.barrier import BarrierPath
from pcrobust.numerics.objective import Minimum, Objective, weighted_sum
from pcrobust.proving.ascent import survey
from pcrobust.synthesis.objective import Members
from pcrobust.synthesis.setting import Setting
from pcrobust.synthesis.stabilising import by_loosening, by_widening

_DRAFT, _ROUGH = 3e-3, 1e-4
"""Relative accuracies of the gain."""
_DRAFT_SHARE, _NEGLIGIBLE_SHARE = 1e-2, 1e-9
"""How much of the total a barrier may keep if it holds nothing back."""
_RESERVES = (1e-5, 1e-5, 1e-5, 1e-4, 1e-3)
"""And if it does, by the number of parameters; a controller state counts as two. It bounds what is
lost in cost, and is the prover's room: more parameters need more, and so do poles that cluster."""
_TRUSTED = 1e-4
"""A large state feedback that needs no guard takes a step that saves less than this unseen."""
_MORE_ROOM = 100
_POLISHING_STEPS = 30
_MOST_GUARDS = 200
_FIRST_GUARDS_WORK, _FIRST_GUARDS_EACH, _MOST_FIRST_GUARDS = 2**17, 12, 80
"""The first guards: so many for each parameter, unless their number times n³ is too much work."""


class StuckError(DesignError):
    """No stabilising gain was reached from one start. `points` are the members in the way."""

    def __init__(self, points: Array) -> None:
        super().__init__("a stabilising gain was not found")
        self.points = points


class Minimiser:
    """The descent from one start: its gain `K`, its `rule`, its guards and its barrier."""

    def __init__(self, setting: Setting, start: Array) -> None:
        self.setting, self._x = setting, start[setting.task.free]
        self._anchors = [self._x]
        self._descent = setting.descent()
        self._coarse = self._fine = setting.objective(setting.coarse_nodes)
        self.rule, self._nodes = setting.coarse, setting.coarse_nodes
        self._points = setting.coarse.points[:0]
        self._guards: Members | None = None
        self._barrier: Objective | None = None
        self._penalty: tuple[Objective, float] | None = None
        is_tame = setting.is_large and setting.task.is_state_feedback and not setting.task.margin
        self._trusted = _TRUSTED if is_tame else 0.0
        level = len(setting.task.plant.box) + 2 * setting.task.wiring.states
        reserve = _RESERVES[min(level, len(_RESERVES) - 1)]
        self._path = BarrierPath(self._descent, reserve)

    @property
    def K(self) -> Array:
        return self.setting.gain(self._x)

    @property
    def is_guarded(self) -> bool:
        return self._guards is not None

    @property
    def is_held_back(self) -> bool:
        return self._path.is_held_back

    def minimise(self, is_draft: bool = False) -> float:
        """Descend on the coarse rule, and return its cost.

        A draft stops early. That is enough to show which guards are still missing.
        """
        cost = self._penalised(self._coarse)
        for needs_stabilising in (False, True):
            if needs_stabilising:
                self._stabilise()
            self._x = self.setting.balanced(self.K)[self.setting.task.free]
            if self._barrier:
                share = _DRAFT_SHARE if is_draft else _NEGLIGIBLE_SHARE
                found = self._path.follow(cost, self._barrier, self._x, share)
            else:
                found = self._descent.minimise(
                    cost, self._x, _DRAFT if is_draft else _ROUGH, trusted=self._trusted
                )
            if found:
                return self._arrive(found)
        raise StuckError(self._points[::-1])

    def use(self, rule: Rule) -> float:
        """Take a finer rule for `refine`, and return its cost."""
        self.rule, self._nodes = rule, self.setting.nodes(rule)
        self._fine = self.setting.objective(self._nodes)
        return here.value if (here := self._fine(self._x)) else np.inf

    def refine(self, tolerance: float) -> float:
        """Move from a minimum of the coarse rule to that of the finest, and return its cost."""
        while True:
            cost = self._penalised(self._fine)
            if self._barrier:
                found = self._path.polish(cost, self._barrier, self._x, tolerance, _POLISHING_STEPS)
            else:
                found = self._descent.minimise(cost, self._x, tolerance, trusted=self._trusted)
            if found:
                return self._arrive(found)
            self._guard_worst(self.rule.points, self._nodes)
            self.minimise()

    def guard(self, point: Array) -> None:
        """Add the member that K leaves unstable there: the plant's, or the sample behind it."""
        task = self.setting.task
        members = Members.of(task.cost, point[None])
        known, samples = task.plant.observed()
        for i in np.flatnonzero((known == point).all(axis=1))[:1]:
            members = members.joined(Members.of(task.for_member(samples, i).cost, point[None]))
        self._guard_worst(np.tile(point, (len(members), 1)), members)

    def penalise(self, penalty: Objective, weight: float) -> None:
        """Minimise the cost plus weight · penalty from now on. Values returned stay the cost's."""
        self._penalty = penalty, weight

    def return_to(self, K: Array) -> None:
        self._x = K[self.setting.task.free]

    def relax(self) -> None:
        """Give the prover far more room, at a small cost."""
        self._path.retreat(_MORE_ROOM)

    def _penalised(self, cost: Objective) -> Objective:
        return weighted_sum(cost, *self._penalty) if self._penalty else cost

    def _arrive(self, found: Minimum) -> float:
        self._x = found.x
        if self._penalty and (there := self._penalty[0](found.x)):
            return found.value - self._penalty[1] * there.value
        return found.value

    def _stabilise(self) -> None:
        """Find a gain that is stable on the guards and the coarse nodes."""
        setting = self.setting
        self._path.forget()
        while True:
            guards = self._guard_worst(setting.coarse.points, setting.coarse_nodes)
            self._x = by_loosening(setting, guards, [self._x, *self._anchors])
            stuck = StuckError(self._points[np.argsort(-(excess := guards.excess(self.K)))])
            if excess.max() >= 0 and not setting.task.is_state_feedback:
                self._x = by_widening(setting, self._points, self._anchors[0])
                excess = guards.excess(self.K)
            if excess.max() >= 0:
                raise stuck
            self._anchors.append(self._x)
            if setting.coarse_nodes.excess(self.K).max() < 0:
                return

    def _guard_worst(self, points: Array, members: Members) -> Members:
        """Where one guard is needed so are others, so the first brings a spread of them along."""
        setting, worst = self.setting, np.array([members.excess(self.K).argmax()])
        if len(self._points) >= _MOST_GUARDS:
            raise StuckError(self._points[::-1])
        if self._guards is None:
            box, n = setting.task.plant.box, members.loop.A.shape[-1]
            most = min(_FIRST_GUARDS_EACH * len(box) + 4, _MOST_FIRST_GUARDS)
            spread = survey(len(box), int(np.clip(_FIRST_GUARDS_WORK // n**3, 2, most)))
            self._points = box.physical(spread)
            self._guards = Members.of(setting.task.cost, self._points)
        self._points = np.vstack([self._points, points[worst]])
        self._guards = setting.guards(self._guards.joined(members[worst]))
        self._barrier = setting.objective(self._guards, is_barrier=True)
        return self._guards
