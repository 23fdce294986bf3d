"""The criteria that `worst_gain` and `worst_cost` bound too: an H∞ norm, and a quadratic cost."""

from fractions import Fraction
from functools import cached_property, partial

import numpy as np

from pcrobust._checks import Array
from pcrobust.goals.goal import Criterion, Reading
from pcrobust.numerics.budget import Budget
from pcrobust.proving.cases import middle_jump_or_kink
from pcrobust.proving.extremes import Effort
from pcrobust.proving.finding import Attempt
from pcrobust.proving.measures import CostMeasure, Measure
from pcrobust.proving.search import Search
from pcrobust.systems.family import Family, Members
from pcrobust.verifier.claims import Claim


class _NormCriterion(Criterion):
    """The index is a measure over its `limit`."""

    def __init__(self, measure: Measure, limit: Fraction) -> None:
        self.family, self.measure, self.limit = measure.family, measure, limit

    def worst(self, effort: Effort, budget: Budget, hints: Array | None = None) -> Reading:
        return self.at(self.measure.highest(effort, budget, hints).point)

    def claim_at(self, level: Fraction) -> Claim:
        return self.measure.at_most(level * self.limit).claim()

    def prover(self, level: float, found: float) -> Attempt:
        measure = self.measure.at_most(Fraction(level) * self.limit)
        return partial(self._search.decide, measure=measure)

    @cached_property
    def _search(self) -> Search:
        """All levels share its enclosures."""
        return Search(self.family, self.family.time.edge, middle_jump_or_kink)


class GainCriterion(_NormCriterion):
    place_kind = "frequency"

    def of_stable(self, members: Members) -> tuple[Array, Array]:
        gains, frequencies = self.family.time.peak_gain(*members)
        return gains / float(self.limit), frequencies


class CostCriterion(_NormCriterion):
    measure: CostMeasure

    @property
    def floats(self) -> Family:
        """`for_a_cost` has already chosen the states."""
        return self.family

    def of_stable(self, members: Members) -> tuple[Array, Array]:
        # A stable member's cost is infinite only if continuous white noise reaches it directly.
        costs, (_, _, _, D) = self.measure.values(members), members
        is_direct = (self.measure.weight @ D @ self.measure.noise).any(axis=(1, 2))
        is_known = (costs < np.inf) | (is_direct & (not self.family.time.dt))
        return costs / float(self.limit), np.where(is_known, 0, np.nan)
