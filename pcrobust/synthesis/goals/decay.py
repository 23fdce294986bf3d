"""Every member's poles stay within a bound. Plain stability is the bound at the edge."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pcrobust._checks import Array
from pcrobust._display import at_least
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.descent import Objective
from pcrobust.proving.counterexample import unstable_suspect
from pcrobust.proving.finding import Finding
from pcrobust.proving.search import decide
from pcrobust.synthesis.goals.goal import DesignGoal, WorstMember
from pcrobust.systems.costs import MemberCosts, close
from pcrobust.systems.family import Family
from pcrobust.systems.loop import Blocks, Loop


@dataclass(frozen=True, eq=False)
class Decay(DesignGoal):
    """Its penalty is a barrier, since no other goal has a meaning for an unstable loop.

    The barrier is the members' cost on the loop that is shifted by the bound. That grows without
    limit as any pole nears the bound, if `weight` sees every mode and `noise` excites every one.
    """

    loop: Loop
    weight: Array
    noise: Array
    bound: float
    rate: float
    """A typical distance of the poles from the bound. It is the unit of the index."""
    poles: Loop
    """The same loop without ports, in which to look for an unstable member."""
    delivered: Callable[[Array], Family]
    """Maps a gain to the closed loop that a proof of stability is about."""

    def __str__(self) -> str:
        return f"a {self.loop.plant.time.measure} below {at_least(self.bound)}"

    def index(self, members: Blocks, K: Array) -> Array:
        growth = self.loop.plant.time.worst_growth(close(members, K).A)
        return 1 + (growth - self.bound) / self.rate

    def costs(self, members: Blocks, level: float) -> MemberCosts:
        """Costs that are finite where the index is below the `level`."""
        time = self.loop.plant.time
        A, B = time.shifted(members.A, members.B, self.bound + (level - 1) * self.rate)
        shifted = members._replace(A=A, B=B)
        return MemberCosts(time, shifted, self.weight, self.noise, np.ones(len(A)))

    def penalty(self, members: Blocks, places: Array, level: float) -> Objective:
        return partial(self.costs(members, level).evaluate, needs_hessian=True)

    def worst(
        self, K: Array, budget: Budget, hints: Array, is_thorough: bool
    ) -> WorstMember | None:
        budget = budget if is_thorough else budget.at_most(0)
        point = unstable_suspect(self.poles.closed(K), self.bound, budget, is_thorough)
        return None if point is None else WorstMember(point, math.inf)

    def prove(self, K: Array, budget: Budget) -> Finding:
        return decide(self.delivered(K), self.bound, budget)
