"""What all the descents of one design share: its scales, its members and its clock."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.quadrature import Rule, gauss, sobol
from pcrobust.numerics.descent import Descent
from pcrobust.numerics.objective import Clock, Objective, remembering
from pcrobust.numerics.scaling import state_scales
from pcrobust.numerics.stacks import finite, unit_diagonal
from pcrobust.synthesis import coordinates, obstacles
from pcrobust.synthesis.cost import is_dear
from pcrobust.synthesis.objective import EFFORT, HIGH_EFFORT, Members, trace
from pcrobust.synthesis.task import Task
from pcrobust.synthesis.textbook import Textbook

_SINGULAR, _WIDENING = 1e-9, 1e-10
"""A singular excitation could leave the gain undetermined, so it is widened by this share."""
_DRIFT = 1e-4
"""This share is added if the noise misses a mode on the boundary. Its root is about how far the
pole then moves, and about what that costs."""
_LARGE = 2**18
"""Coarse nodes × states³."""
_NODES_ON_A_LINE, _MOST_GAUSS_NODES, _SOBOL_NODES = 8, 256, 64


def regulator(task: Task) -> Textbook:
    """The solution for the mean member, or the error that names the mode in its way."""
    obstacles.require_detectable(task)
    mean = Textbook(task, task.plant.box.mean, task.bound)
    if not finite(mean.K)[0]:
        raise obstacles.riccati_failure(task)
    obstacles.require_reachable(task)
    return mean


@dataclass(frozen=True, eq=False)
class Setting:
    """The optimiser works on the vector K[free]. The mean member's regulator gives the scales."""

    task: Task
    clock: Clock
    mean: Textbook
    rate: float
    """How far that regulator's poles are from the bound."""
    excitation: Array
    """For each state, a variance of noise that costs about as much as the task's own."""
    attention: Array
    """For each state, a weight of that kind. With both, a cost sees every mode."""

    @classmethod
    def of(cls, task: Task, clock: Clock) -> "Setting":
        mean = regulator(task)
        [A] = mean.loop.A + mean.loop.B @ mean.K
        rate = task.bound - float(task.plant.time.worst_growth(A[None])[0])
        share = float(trace(mean.P, mean.X)[0]) / len(A) or 1.0
        sizes, variances = mean.P[0].diagonal(), rate * mean.covariance[0].diagonal()
        with np.errstate(divide="ignore"):
            by_cost = np.where(sizes > 0, share / sizes, 0)
        # A state that matters only to a sensor has no cost, and is known by its variance.
        first, second = (by_cost, variances) if task.is_state_feedback else (variances, by_cost)
        excitation = np.where(first > 0, first, second)
        if not (known := excitation > 0).all():
            squares = state_scales(A - task.plant.time.edge * np.eye(len(A))) ** 2
            level = np.median(excitation[known] / squares[known]) if known.any() else 1
            excitation = np.where(known, excitation, level * squares)
        attention = rate * np.where(sizes > 0, sizes, share / excitation)
        return cls(task, clock, mean, rate, excitation, attention)

    @property
    def is_large(self) -> bool:
        """Whether the members are so dear that no accuracy is bought but what the gain needs."""
        return len(self.coarse.points) * self.task.cost.loop.A.shape[0] ** 3 >= _LARGE

    @cached_property
    def widened(self) -> Task:
        """The task, with a little noise on every state if some combination has none."""
        if obstacles.unexcited(self.task):
            return self.excited(_DRIFT)
        if np.linalg.eigvalsh(unit_diagonal(self.task.weights.X0)[0])[0] >= _SINGULAR:
            return self.task
        return self.excited(_WIDENING)

    def excited(self, share: float) -> Task:
        """The task with this much of `excitation` added to its noise."""
        X0 = self.task.weights.X0 + share * np.diag(self.excitation)
        return replace(self.task, weights=replace(self.task.weights, X0=X0))

    @cached_property
    def coarse(self) -> Rule:
        """The rule that the starts are compared on. A schedule's every degree needs a node more."""
        box, schedule = self.task.plant.box, self.task.wiring.schedule
        degree, states = int(schedule.exponents.max(initial=0)), self.task.cost.loop.A.shape[0]
        count = _NODES_ON_A_LINE if len(box) == 1 else 2 if is_dear(3 ** len(box), states) else 3
        if (count + degree) ** len(box) <= (_MOST_GAUSS_NODES if count > 2 else _SOBOL_NODES):
            return gauss(box, count + degree)
        return sobol(box, _SOBOL_NODES << (len(schedule.exponents) // 8).bit_length())

    @cached_property
    def coarse_nodes(self) -> Members:
        return self.nodes(self.coarse)

    def nodes(self, rule: Rule) -> Members:
        """Members that stand for the expected cost."""
        members = Members.of(self.task.cost, *rule)
        return replace(
            members, noise=_plus(members.noise, self.widened.weights.X0 - self.task.weights.X0)
        )

    def guards(self, members: Members, urgency: float = 1.0) -> Members:
        """Members whose cost is a barrier: it grows without limit as any pole nears the bound.

        More `urgency` makes the inputs cheaper, so that they move the poles further.
        """
        cost, Q = self.task.cost, self.task.weights.Q
        weight = _plus(cost.weight, urgency * (Q + np.diag(self.attention)) - Q)
        noise, shares = _plus(cost.noise, np.diag(self.excitation)), np.ones(len(members))
        return replace(members, weight=weight, noise=noise, shares=shares, bound=self.task.bound)

    def objective(self, members: Members, is_barrier: bool = False) -> Objective:
        effort = EFFORT if self.task.is_state_feedback and not is_barrier else HIGH_EFFORT
        return remembering(lambda x: members.evaluate(self.gain(x), self.task.free, effort))

    def descent(self) -> Descent:
        if not coordinates.can_mix(self.task):
            return Descent(self.clock)
        return Descent(self.clock, lambda x: coordinates.mixings(self.task, self.gain(x)))

    def gain(self, x: Array) -> Array:
        K = np.zeros(self.task.free.shape)
        K[self.task.free] = x
        return K

    def balanced(self, K: Array, members: Members | None = None) -> Array:
        """The same controller, in well-scaled states."""
        if not coordinates.can_mix(self.task):
            return K
        wiring = self.task.wiring
        count, monomials = wiring.states, len(wiring.schedule.exponents)
        return coordinates.balanced(members or self.coarse_nodes, K, monomials, count, count)


def _plus(M: Array, corner: Array) -> Array:
    """A cost's weight or noise, with more on the states: they come first."""
    return np.asarray(M + np.pad(corner, (0, len(M) - len(corner))))
