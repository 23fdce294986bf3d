"""How a descent is held to a goal: on a few members, the *active scenarios*.

A search of the box finds the worst member, which becomes a scenario, and the descent goes on. See
Apkarian, Dao and Noll, "Parametric Robust Structured Control Design", IEEE Transactions on
Automatic Control 60(7), 2015. The prover's counterexamples become scenarios too.
"""

import logging
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pcrobust._checks import Array
from pcrobust.errors import DesignError
from pcrobust.numerics.barrier import BarrierPath
from pcrobust.numerics.continuation import draw_in
from pcrobust.numerics.descent import Objective
from pcrobust.proving.worst import survey
from pcrobust.synthesis.context import SearchContext
from pcrobust.synthesis.goals.goal import DesignGoal, WorstMember
from pcrobust.systems.loop import Blocks, Loop
from pcrobust.verifier.formula import block


@dataclass(frozen=True)
class ConstraintSettings:
    """*Room* is what a design keeps in hand, so that its goals can be proved."""

    most_scenarios: int = 200
    """A barrier that needs more is stuck."""
    reserves: tuple[float, ...] = (1e-5, 1e-5, 1e-5, 1e-4, 1e-3)
    """A barrier's room, as the fraction of the cost that it may lose, for 0, 1, 2, … parameters. A
    controller's state counts as two parameters, since it makes poles cluster."""
    more_reserve: float = 100
    """The factor on that after a proof has failed."""
    clearance: float = 0.01
    """An unstable controller is rescaled under a bound that is so far beyond its index."""
    halvings: int = 12
    """Of the search for the widest box on which a gain is stable."""
    search_without_proof: float = 0.2
    """The last search for unstable members may add this fraction to a large design's work."""
    room: float = 3e-3
    """A penalty's room, as a fraction of the index. It aims at twice as much."""
    more_room: float = 4
    """The factor on that after a proof has failed."""
    firmer: float = 5
    """The factor on a penalty's weight in each round."""
    firmest: float = 1e5
    """The highest weight, relative to the cost."""
    most_rounds: int = 50
    stall: float = 0.1
    """A round that goes only this fraction of the way to its level shortens the stride."""
    least_stride: float = 1.001


SETTINGS = ConstraintSettings()
_log = logging.getLogger(__name__)


class StuckError(DesignError):
    """No stabilising gain was reached from one start. `points` are the members in the way."""

    def __init__(self, points: Array) -> None:
        super().__init__("a stabilising gain was not found")
        self.points = points


class GoalConstraint(ABC):
    """One goal in one descent. It has no `objective` until a member is found that misses it."""

    def __init__(self, goal: DesignGoal, context: SearchContext) -> None:
        self.goal = goal
        self.objective: Objective | None = None
        self._context = context
        self._points = context.coarse.points[:0]
        self._members = goal.loop.at(self._points)
        self._has_relaxed = False

    def worst(self, K: Array, is_thorough: bool) -> WorstMember | None:
        return self.goal.worst(K, self._context.budget, self._points, is_thorough)

    @abstractmethod
    def add(self, point: Array) -> bool:
        """Make the member there a scenario. Return whether another descent could now differ."""

    @property
    def can_relax(self) -> bool:
        return not self._has_relaxed

    @abstractmethod
    def relax(self) -> None:
        """Give the prover more room, at a small cost."""

    def _activate(self, point: Array) -> None:
        """Add the member at a point, and any sample there, which a fit need not pass through."""
        _log.debug("a new scenario for %s, at %s", self.goal, point)
        samples = _samples_at(self.goal.loop, point)
        self._append(np.tile(point, (len(samples.A), 1)), samples)
        self._append(point[None], self._members_at(point[None]))

    def _members_at(self, x: Array) -> Blocks:
        return Blocks(*(np.broadcast_to(M, (len(x), *M.shape[1:])) for M in self.goal.loop.at(x)))

    def _append(self, x: Array, members: Blocks) -> None:
        self._members = Blocks(*map(np.concatenate, zip(self._members, members, strict=True)))
        self._points = np.vstack([self._points, x])

    def _spread(self, most: int, work: int) -> None:
        """Add up to `most` scenarios all over the box, or fewer if they take more than so many
        operations. Where one scenario is needed so are others, and this saves rounds."""
        box = self.goal.loop.plant.box
        count = int(np.clip(work // self._context.task.states**3, 2, most))
        x = np.unique(box.physical(survey(len(box), count)), axis=0)
        self._append(x, self._members_at(x))


class Barrier(GoalConstraint):
    """Keeps the scenarios' poles within the bound, at every step.

    The cost alone does not: a rule's nodes miss the edge of the box, and the expected cost can stay
    finite up to the loss of stability.
    """

    def __init__(self, context: SearchContext) -> None:
        super().__init__(context.decay(), context)
        task = context.task
        size = min(len(task.plant.box) + 2 * task.wiring.states, len(SETTINGS.reserves) - 1)
        self.path = BarrierPath(context.descent, SETTINGS.reserves[size])
        self.has_changed = False
        """Whether `path` must be followed again."""

    def worst(self, K: Array, is_thorough: bool) -> WorstMember | None:
        budget = self._context.budget
        if self._context.is_large and not self.objective:
            budget = budget.at_most(SETTINGS.search_without_proof * budget.work)
        return self.goal.worst(K, budget, self._points, is_thorough)

    def add(self, point: Array) -> bool:
        if len(self._points) >= SETTINGS.most_scenarios:
            raise StuckError(self._points[::-1])
        if not self.objective:
            self._spread(most=min(12 * len(point) + 4, 80), work=2**17)
        self._activate(point)
        self.objective = self._barrier(self._members)
        self.has_changed = True
        return True

    @property
    def can_relax(self) -> bool:
        return self.path.is_held_back and not self._has_relaxed

    def relax(self) -> None:
        self.path.retreat(SETTINGS.more_reserve)
        self.has_changed = self._has_relaxed = True

    def stabilised(self, start: Array) -> Array:
        """Numbers that keep the scenarios within the bound, from some that may not.

        The bound is loosened and then drawn in again. That is a discount in discrete time, and a
        shift in continuous time.
        """
        context = self._context
        excess = partial(self._excess, self._members)
        self.path.forget()
        x = start
        if np.isfinite(slack := max(2 * excess(x), 0) + SETTINGS.clearance):
            x = context.parametrisation.rescaled(x, context.decay().costs(self._members, 1 + slack))
        x = draw_in(excess, partial(self._barrier, self._members), x, context.descent)
        indices = self.goal.index(self._members, context.parametrisation.gain(x))
        if excess(x) >= 0 and not context.task.is_state_feedback:
            x = self._by_widening(start)
        if excess(x) >= 0:
            raise StuckError(self._points[np.argsort(-indices)])
        return x

    def _by_widening(self, start: Array) -> Array:
        """From a start that suits the mean member, as the scenarios move out from the mean.

        A loosened bound can lead an output feedback to give up a mode that it must hold.
        """
        mean = self.goal.loop.plant.box.mean

        def members(scale: float) -> Blocks:
            return self._members_at(mean + scale * (self._points - mean))

        def way_to_go(x: Array) -> float:
            if self._excess(members(1), x) < 0:
                return -1.0
            scale = 0.0
            for step in 0.5 ** np.arange(1, SETTINGS.halvings + 1):
                scale += step * (self._excess(members(scale + step), x) < 0)
            return 1 - scale if scale else np.inf

        def barrier(slack: float, urgency: float) -> Objective:
            return self._barrier(members(max(1 - slack, 0)), 0, urgency)

        return draw_in(way_to_go, barrier, start, self._context.descent)

    def _excess(self, members: Blocks, x: Array) -> float:
        return float(self.goal.index(members, self._context.parametrisation.gain(x)).max() - 1)

    def _barrier(self, members: Blocks, slack: float = 0, urgency: float = 1) -> Objective:
        barrier = self._context.decay(urgency).penalty(members, np.zeros(0), 1 + slack)
        return self._context.objective(barrier, len(self._points))


class Penalty(GoalConstraint):
    """Charges for the scenarios' indices above a level just under 1, ever more firmly.

    A level that is out of reach would trade the worst index for the others. So once progress
    stalls, the level is only a *stride* below the best index so far, and the stride shrinks.
    """

    def __init__(self, goal: DesignGoal, context: SearchContext) -> None:
        super().__init__(goal, context)
        self.weight = 0.0
        self._level = 1.0
        self.best = math.inf
        """The lowest index of a worst member so far."""
        self._room = SETTINGS.room
        self._places = np.zeros((0, 0))
        self._added: set[tuple[float, ...]] = set()
        self._spread(most=min(8 * len(goal.loop.plant.box), 20), work=2**15)
        self.restart()

    def restart(self) -> None:
        """Begin a new series of rounds, at the full stride."""
        self._rounds = 0
        self._stride = math.inf

    def add(self, point: Array) -> bool:
        if is_new := tuple(point) not in self._added:
            self._added.add(tuple(point))
            self._activate(point)
        return is_new

    def relax(self) -> None:
        self._room *= SETTINGS.more_room
        self._has_relaxed = True

    def tighten(self, worst: WorstMember, x: Array, cost: float) -> bool:
        """Charge more for a worst member that lacks room. Return False if it has it, or if another
        round is of no use."""
        before = self.best
        self.best = min(before, worst.index)
        self._rounds += 1
        # The room must be within reach, too.
        room = min(self._room, (1 / max(self.goal.least_index, 1e-9) - 1) / 3)
        is_spent = self._stride < SETTINGS.least_stride or self._rounds >= SETTINGS.most_rounds
        if worst.index * (1 + room) <= 1 or is_spent or self._context.budget.is_over():
            return False
        # Unless the penalty held half of the shortfall, it lacked a member or a place.
        was_foreseen = self.value(x) > ((worst.index / self._level - 1) / 2) ** 2
        if self._level < self.best and was_foreseen:
            is_slow = before - worst.index < SETTINGS.stall * (before - self._level)
            if worst.index > before or (is_slow and self.weight > cost):
                self._stride = math.sqrt(self.best / self._level)
        self._level = max(1 / (1 + 2 * room), self.best / self._stride)
        self.add(worst.point)
        K = self._context.parametrisation.gain(x)
        self._places = self.goal.places(self._members, K, self._places)
        penalty = self.goal.penalty(self._members, self._places, self._level)
        self.objective = self._context.objective(penalty, len(self._points))
        self.weight = min(SETTINGS.firmer * self.weight, SETTINGS.firmest * cost) or cost
        if not was_foreseen and self.weight * self.value(x) > cost:
            # A firm penalty that starts far from its minimum would make the descent crawl.
            self.weight = cost / self.value(x)
        _log.debug("%s: index %.5g, level %.5g", self.goal, worst.index, self._level)
        return True

    def value(self, x: Array) -> float:
        return found.value if self.objective and (found := self.objective(x)) else 0.0


def _samples_at(loop: Loop, point: Array) -> Blocks:
    """The open loops of the true matrices, if any, that a measured plant has at a point."""
    B, C = block([[loop.B, loop.Bw]]), block([[loop.C], [loop.Cz]])
    D = block([[loop.D, loop.Dyw], [loop.Dzu, loop.Dzw]])
    found = replace(loop.plant, A=loop.A, B=B, C=C, D=D).observed_at(point)
    p, m = loop.D.shape
    (Bu, Bw), (Cy, Cz) = np.dsplit(found.B, [m]), np.hsplit(found.C, [p])
    (Dyu, Dyw), (Dzu, Dzw) = (np.dsplit(rows, [m]) for rows in np.hsplit(found.D, [p]))
    return Blocks(found.A, Bu, Cy, Dyu, Bw, Dyw, Cz, Dzu, Dzw)
