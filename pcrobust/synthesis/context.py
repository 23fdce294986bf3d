"""What all the descents of one design share: its scales, its coarse rule and its budget."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.quadrature import Rule, gauss, sobol
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.descent import Descent, Evaluation, Objective
from pcrobust.numerics.scaling import state_scales
from pcrobust.numerics.stacks import unit_diagonal
from pcrobust.synthesis import obstacles
from pcrobust.synthesis.cost import is_expensive
from pcrobust.synthesis.goals.decay import Decay
from pcrobust.synthesis.parametrisation import Parametrisation
from pcrobust.synthesis.task import Task
from pcrobust.systems.costs import MemberCosts, trace, work_of


@dataclass(frozen=True)
class ContextSettings:
    """Noises are fractions of `SearchContext.excitation`."""

    singular: float = 1e-9
    """A noise with a smaller eigenvalue than this could leave the gain undetermined."""
    widening: float = 1e-10
    """The noise that is then added."""
    drift: float = 1e-4
    """The noise that is added if the task's own misses a mode on the boundary. Its root is about
    how far the pole then moves, and about what that costs."""
    large: int = 2**18
    """Coarse nodes × states³, from which on a design counts as large."""
    nodes_on_a_line: int = 8
    """The coarse rule for one parameter. More parameters get three nodes each, or two."""
    most_gauss_nodes: int = 256
    sobol_nodes: int = 64
    """The coarse rule where Gauss's would have too many nodes."""


SETTINGS = ContextSettings()


class SearchContext:
    """The mean member's regulator gives the scales, so that nothing depends on the user's units."""

    rate: float
    """How far that regulator's poles are from the bound."""
    excitation: Array
    """For each state, a variance of noise that costs about as much as the task's own."""
    attention: Array
    """For each state, a weight of that kind. With both, a cost sees every mode."""

    def __init__(self, task: Task, parametrisation: Parametrisation, budget: Budget) -> None:
        self.task = task
        self.parametrisation = parametrisation
        self.budget = budget
        self.descent = Descent(budget, parametrisation.symmetries)
        self.mean = mean = obstacles.mean_regulator(task)
        [A] = mean.loop.A + mean.loop.B @ mean.K
        self.rate = task.bound - float(task.plant.time.worst_growth(A[None])[0])
        cost_per_state = float(trace(mean.P, mean.X)[0]) / len(A) or 1.0
        sizes = mean.P[0].diagonal()
        by_cost = cost_per_state / np.where(sizes > 0, sizes, np.inf)
        # A state that matters only to a sensor has no cost, and is known by its variance.
        variances = self.rate * mean.covariance[0].diagonal()
        first, second = (by_cost, variances) if task.is_state_feedback else (variances, by_cost)
        self.excitation = np.where(first > 0, first, second)
        if not (known := self.excitation > 0).all():
            squares = state_scales(A - task.plant.time.edge * np.eye(len(A))) ** 2
            level = np.median(self.excitation[known] / squares[known]) if known.any() else 1
            self.excitation[~known] = level * squares[~known]
        self.attention = self.rate * np.where(sizes > 0, sizes, cost_per_state / self.excitation)

    @property
    def is_large(self) -> bool:
        """Whether the members are so expensive that the gain is found to fewer digits."""
        return len(self.coarse.points) * self.task.states**3 >= SETTINGS.large

    @cached_property
    def widened(self) -> Task:
        """The task, with a little noise on every state if some combination has none."""
        if obstacles.unexcited(self.task):
            return self.excited(SETTINGS.drift)
        if np.linalg.eigvalsh(unit_diagonal(self.task.weights.X0)[0])[0] >= SETTINGS.singular:
            return self.task
        return self.excited(SETTINGS.widening)

    def excited(self, fraction: float) -> Task:
        """The task with this much of `excitation` added to its noise."""
        X0 = self.task.weights.X0 + fraction * np.diag(self.excitation)
        return replace(self.task, weights=replace(self.task.weights, X0=X0))

    @cached_property
    def coarse(self) -> Rule:
        """The rule that the starts are compared on. A schedule's every degree needs a node more."""
        box = self.task.plant.box
        exponents = self.task.wiring.schedule.exponents
        count = 2 if is_expensive(3 ** len(box), self.task.states) else 3
        count = SETTINGS.nodes_on_a_line if len(box) == 1 else count
        most = SETTINGS.most_gauss_nodes if count > 2 else SETTINGS.sobol_nodes
        count += int(exponents.max(initial=0))
        if count ** len(box) <= most:
            return gauss(box, count)
        return sobol(box, SETTINGS.sobol_nodes << (len(exponents) // 8).bit_length())

    @cached_property
    def coarse_nodes(self) -> MemberCosts:
        return self.nodes(self.coarse)

    def nodes(self, rule: Rule) -> MemberCosts:
        """Members that stand for the expected cost."""
        members = MemberCosts.of(self.task.cost, *rule)
        added = self.widened.weights.X0 - self.task.weights.X0
        return replace(members, noise=_plus(members.noise, added))

    def decay(self, urgency: float = 1.0) -> Decay:
        """The task's bound as a goal. More `urgency` makes the inputs cheaper in its barrier, so
        that they move the poles further."""
        task = self.task
        Q = task.weights.Q
        weight = _plus(task.cost.weight, urgency * (Q + np.diag(self.attention)) - Q)
        noise = _plus(task.cost.noise, np.diag(self.excitation))
        delivered = task.delivered or task.loop.closed
        return Decay(task.cost.loop, weight, noise, task.bound, self.rate, task.loop, delivered)

    def objective(self, of_gain: Objective, members: int) -> Objective:
        """A function of K on so many members, as one of the free numbers that counts its work."""

        def counted(K: Array) -> Evaluation | None:
            self.budget.spend(work_of(members, self.task.states))
            return of_gain(K)

        return self.parametrisation.objective(counted)


def _plus(M: Array, corner: Array) -> Array:
    """A cost's weight or noise, with more on the states: they come first."""
    return np.asarray(M + np.pad(corner, (0, len(M) - len(corner))))
