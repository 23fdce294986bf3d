"""The descent from one start: a quadrature rule's cost, plus one term for each goal."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.quadrature import Rule, refinements
from pcrobust.numerics.descent import Minimum, Objective, weighted_sum
from pcrobust.synthesis.constraints import Barrier, GoalConstraint, Penalty
from pcrobust.synthesis.context import SearchContext
from pcrobust.synthesis.cost import most_points
from pcrobust.synthesis.goals.goal import DesignGoal


@dataclass(frozen=True)
class MinimiserSettings:
    """Tolerances are relative, and on the gain. The cost's error is about their square."""

    draft: float = 3e-3
    """A controller's states are rescaled once more at this tolerance, which speeds up the rest."""
    same_minimum: float = 1e-4
    """A draft whose cost is so near to an earlier start's minimum is on its way to that one."""
    coarse_tolerance: float = 1e-4
    fine_tolerance: float = 2e-6
    tolerance_with_states: float = 1e-4
    """On the fine rules, for a controller with states, which has no one best gain."""
    trusted: float = 1e-6
    """In a state feedback that no goal holds back, a step that promises to save less than this
    fraction of the cost is taken without an evaluation."""
    finer: float = 2
    """The next rule has more than so many times the points of the last."""
    least_saving: float = 1e-7
    """Once a rule saves less than this fraction of the cost, a finer one would save less still."""
    least_saving_if_expensive: float = 1e-5
    expensive: int = 2**19
    """A rule is expensive if its points times the cube of the states are more than this."""


_SMALL = MinimiserSettings()
_LARGE = MinimiserSettings(
    fine_tolerance=1e-3, tolerance_with_states=1e-3, trusted=1e-4, least_saving=5e-5
)
_log = logging.getLogger(__name__)


class Minimiser:
    """It holds the free numbers `x`, the rule, and a constraint for each goal.

    The task's bound on the poles is the first goal, and has the barrier. The others have penalties.
    `known` is the lowest cost that an earlier start has reached.
    """

    def __init__(
        self,
        context: SearchContext,
        goals: Sequence[DesignGoal],
        start: Array,
        known: float = np.inf,
    ) -> None:
        self.context = context
        self._known = known
        self.x = context.parametrisation.numbers(start)
        self.barrier = Barrier(context)
        self.penalties = [Penalty(goal, context) for goal in goals]
        self.constraints: list[GoalConstraint] = [self.barrier, *self.penalties]
        self._settings = _LARGE if context.is_large else _SMALL
        self._use(context.coarse)

    @property
    def K(self) -> Array:
        return self.context.parametrisation.gain(self.x)

    def rescale(self) -> None:
        """Put the controller's states in good coordinates."""
        self.x = self.context.parametrisation.rescaled(self.x, self.context.coarse_nodes)

    def minimise(self) -> float:
        """Descend on the coarse rule, from a stabilised start if need be. Return the cost."""
        if self._rule is not self.context.coarse:
            self._use(self.context.coarse)
        found = self._follow()
        while not found:
            self.barrier.add(self._least_stable_node())
            self.x = self.barrier.stabilised(self.x)
            found = self._follow()
        self.barrier.has_changed = False
        return self._arrive(found)

    def refine(self) -> float:
        """Go on to the minimum of the expected cost, and return the cost on the last rule.

        It takes ever finer rules while that pays. A gain needs far fewer points than its cost does.
        """
        context = self.context
        if self.barrier.has_changed:
            self.minimise()
        plant = context.task.plant
        ladder = refinements(plant.box, most_points(plant, context.task.states))
        cost = None
        for rule in ladder if self._rule is context.coarse else []:
            if len(rule.points) > self._settings.finer * len(self._rule.points):
                if context.budget.is_over():
                    break
                self._use(rule)
                before = here.value if (here := self._cost(self.x)) else np.inf
                cost = self._polish()
                _log.debug("cost %.9g on %d points, from %.9g", cost, len(rule.points), before)
                if cost >= (1 - self._least_saving(rule)) * before:
                    break
        return self._polish() if cost is None else cost

    def _least_saving(self, rule: Rule) -> float:
        settings = self._settings
        is_expensive = len(rule.points) * self.context.task.states**3 > settings.expensive
        return max(settings.least_saving, is_expensive * settings.least_saving_if_expensive)

    def _use(self, rule: Rule) -> None:
        context = self.context
        self._rule = rule
        self._nodes = context.coarse_nodes if rule is context.coarse else context.nodes(rule)
        cost = partial(self._nodes.evaluate, needs_hessian=not context.task.is_state_feedback)
        self._cost = context.objective(cost, len(rule.points))

    def _follow(self) -> Minimum | None:
        """A minimum with the barrier weakened as far as it goes; None if the start is unstable."""
        self.rescale()
        if barrier := self.barrier.objective:
            return self.barrier.path.follow(self._penalised(), barrier, self.x)
        if self.context.task.wiring.states and (draft := self._descend(self._settings.draft)):
            if 0 <= draft.value - self._known <= self._settings.same_minimum * draft.value:
                return draft
            self.x = draft.x
            self.rescale()
        return self._descend(self._settings.coarse_tolerance)

    def _polish(self) -> float:
        """Descend on the present rule, from near its minimum."""
        settings = self._settings
        has_states = self.context.task.wiring.states
        tolerance = settings.tolerance_with_states if has_states else settings.fine_tolerance
        while True:
            if barrier := self.barrier.objective:
                found = self.barrier.path.polish(self._penalised(), barrier, self.x, tolerance)
            else:
                found = self._descend(tolerance)
            if found:
                return self._arrive(found)
            # This rule has a node that the gain leaves unstable.
            rule = self._rule
            self.barrier.add(self._least_stable_node())
            self.minimise()
            self._use(rule)

    def _descend(self, tolerance: float) -> Minimum | None:
        is_tame = self.context.task.is_state_feedback and not self.penalties
        trusted = self._settings.trusted if is_tame else 0
        return self.context.descent.minimise(self._penalised(), self.x, tolerance, trusted=trusted)

    def _penalised(self) -> Objective:
        total = self._cost
        for penalty in self.penalties:
            if penalty.objective:
                total = weighted_sum(total, penalty.objective, penalty.weight)
        return total

    def _arrive(self, found: Minimum) -> float:
        """Move there, and return the cost without the penalties."""
        self.x = found.x
        return found.value - sum(p.weight * p.value(self.x) for p in self.penalties)

    def _least_stable_node(self) -> Array:
        worst = self.barrier.goal.index(self._nodes.loop, self.K).argmax()
        return np.asarray(self._rule.points[worst])
