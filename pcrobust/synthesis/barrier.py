"""Minimising a quadrature rule's cost while chosen members, the guards, stay stable.

Quadrature nodes miss the edge of the box, and the cost can stay finite up to the loss of
stability. So the rule alone does not keep the loop stable. A guard's own cost does: it grows
without bound as a pole nears the edge, and serves as a barrier.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.quadrature import Rule
from pcrobust.linalg.stacks import unit_diagonal
from pcrobust.models.plant import Plant
from pcrobust.stability.ascent import survey
from pcrobust.synthesis import obstacles
from pcrobust.synthesis.descent import Descent
from pcrobust.synthesis.homotopy import stabilise
from pcrobust.synthesis.objective import EFFORT_NEAR_THE_EDGE, Evaluation, Members, Objective
from pcrobust.systems.weights import Weights

_MOST_GUARDS = 200
ROUGH = 1e-4


class Setting(NamedTuple):
    """What all the descents of one design share."""

    plant: Plant
    weights: Weights
    bound: float
    coarse: Rule
    seeing: Weights
    """Weights that see every mode, whatever Q and X0 are and whatever the states' units."""
    rate: float
    """How far the nominal loop's poles are from the bound."""

    @classmethod
    def of(
        cls, plant: Plant, weights: Weights, bound: float, coarse: Rule, P: Array, K: Array
    ) -> "Setting":
        """P and K are the nominal solution, which gives the problem's scales."""
        rate = bound - plant._time.worst_growth(plant._closed_loop(K, plant._box.mean))[0]
        sizes = P.diagonal()
        sizes = np.where(sizes > 0, sizes, min(sizes[sizes > 0], default=1))
        seeing = replace(weights, Q=weights.Q + rate * np.diag(sizes), X0=np.diag(1 / sizes))
        # A singular X0 could leave the gain undetermined, so it is widened a little.
        if np.linalg.eigvalsh(unit_diagonal(weights.X0)[0])[0] < 1e-9:
            widening = 1e-10 * (sizes @ weights.X0.diagonal()) * seeing.X0
            weights = replace(weights, X0=weights.X0 + widening)
        return cls(plant, weights, bound, coarse, seeing, rate)

    def nodes(self, rule: Rule) -> Members:
        time = self.plant._time
        edges = np.full(len(rule.points), time.edge)
        return Members(time, self.plant._source(rule.points), rule.weights, edges)

    def guards(self, AB: Array) -> Members:
        return Members(self.plant._time, AB, np.ones(len(AB)), np.full(len(AB), self.bound))


class _Stage(NamedTuple):
    """The minimiser of cost + strength · barrier, and the barrier's height there."""

    strength: float
    K: Array
    height: float


class Minimiser:
    """The descent from one start: its gain `K`, its guards, and its path as the barrier weakens."""

    def __init__(self, setting: Setting, start: Array) -> None:
        self._setting, self.K, self._anchors = setting, start, [start]
        self._nodes = setting.nodes(setting.coarse)
        self._cost = partial(self._nodes.evaluate, weights=setting.weights)
        self._points, self._guards = setting.coarse.points[:0], self._nodes.AB[:0]
        self._descent = Descent()
        self._path: list[_Stage] = []
        self._fine: tuple[Rule, Members, Objective] | None = None
        # The share of the cost that is left to a barrier which holds the gain back. It bounds what
        # is lost in cost, and is the prover's margin; more parameters need more of it.
        self._kept = 10.0 ** -int(np.clip(7 - len(setting.plant.parameters), 3, 5))

    @property
    def is_guarded(self) -> bool:
        return len(self._points) > 0

    @property
    def is_held_back(self) -> bool:
        return len(self._path) > 3 and self._path[-1].height > 2 * self._path[-3].height

    def minimise(self, is_draft: bool = False) -> float:
        """Descend on the coarse rule, and return its cost.

        A draft stops early. That is enough to show which guards are still missing.
        """
        for is_second in (False, True):
            if is_second:
                self._stabilise()
            if self.is_guarded:
                result = self._along_barrier(1e-2 if is_draft else 1e-9)
            else:
                result = self._descent.minimise(self._cost, self.K, 3e-3 if is_draft else ROUGH)
            if result:
                self.K = result[0]
                return result[1]
        raise self._failure(self._points[::-1])

    def refine(self, rule: Rule, tolerance: float) -> float:
        """Move from a minimum to that of a finer rule, and return its cost."""
        if self._fine is None or self._fine[0] is not rule:
            nodes = self._setting.nodes(rule)
            self._fine = rule, nodes, partial(nodes.evaluate, weights=self._setting.weights)
        _, nodes, cost = self._fine
        while True:
            if self.is_guarded:
                stage = self._stage(cost, self._path[-1].strength, self.K, tolerance, steps=12)
                result = stage and stage[:2]
            else:
                result = self._descent.minimise(cost, self.K, tolerance)
            if result:
                self.K = result[0]
                return result[1]
            self._guard_worst(rule.points, nodes)
            self.minimise()

    def guard(self, point: Array) -> None:
        """Add the member that K leaves unstable there: the plant's, its fit's or a sample's."""
        source = self._setting.plant._source
        options = [source(point[None])]
        if not source.exact:
            options.append(source.fit.expansion(point[None]))
        if known := source.samples():
            options.append(known[1][(known[0] == point).all(axis=1)])
        members = self._setting.guards(np.concatenate(options))
        self._guard_worst(np.tile(point, (len(members.AB), 1)), members)

    def relax(self) -> None:
        """Give the prover a hundred times the margin."""
        self._kept *= 100
        del self._path[2:]

    def _along_barrier(self, negligible: float) -> tuple[Array, float] | None:
        """Weaken the barrier step by step, until its share of the cost is negligible."""
        K = self.K
        # A new guard undoes the last stages, but not those that kept further from the edge.
        while self._path:
            strength, K, before = self._path.pop()
            if (barrier := self._barrier(K)) and barrier.value < 3 * before:
                break
        else:
            barrier, cost = self._barrier(K), self._cost(K)
            if barrier is None or cost is None:
                return None
            strength = (cost.value or 1) / barrier.value
        while result := self._stage(self._cost, strength, K, ROUGH):
            K, value, height = result
            share = strength * height / (value + strength * height)
            is_rising = bool(self._path) and height > 1.5 * self._path[-1].height
            self._path.append(_Stage(strength, K, height))
            if share <= (max(self._kept, negligible) if is_rising else negligible):
                break
            if len(self._path) > 40:
                break
            strength /= 10 if is_rising or share > 1e-3 else 100
        return result and result[:2]

    def _stage(
        self, cost: Objective, strength: float, K: Array, tolerance: float, steps: int = 80
    ) -> tuple[Array, float, float] | None:
        """The minimiser of cost + strength · barrier, with its cost and the barrier's height."""

        def total(K: Array) -> Evaluation | None:
            barrier = self._barrier(K)
            plain = barrier and cost(K)
            return plain and barrier and plain.plus(barrier, strength)

        found = Descent().minimise(total, K, tolerance, steps)
        barrier = found and self._barrier(found[0])
        return found and barrier and (found[0], found[1] - strength * barrier.value, barrier.value)

    def _barrier(self, K: Array) -> Evaluation | None:
        guards = self._setting.guards(self._guards)
        return guards.evaluate(K, self._setting.seeing, EFFORT_NEAR_THE_EDGE)

    def _stabilise(self) -> None:
        """Find a gain that is stable on the guards and the nodes."""
        setting, self._path = self._setting, []
        while True:
            self._guard_worst(setting.coarse.points, self._nodes)
            guards = setting.guards(self._guards)
            K = min([self.K, *self._anchors], key=lambda gain: guards.excess(gain).max())
            self.K, excess = stabilise(guards, K, setting.seeing, setting.rate)
            self._anchors.append(self.K)
            if not excess.max() < 0:
                raise self._failure(self._points[np.argsort(-excess)])
            if self._nodes.excess(self.K).max() < 0:
                return

    def _guard_worst(self, points: Array, members: Members) -> None:
        """Where one guard is needed so are others, so the first brings a spread of them along."""
        plant, worst = self._setting.plant, [members.excess(self.K).argmax()]
        if len(self._points) >= _MOST_GUARDS:
            raise self._failure(self._points[::-1])
        if not self.is_guarded:
            dimension, n = len(plant.parameters), len(plant.states)
            count = int(np.clip(2**17 // n**3, 2, min(12 * dimension + 4, 80)))
            self._points = plant._box.physical(survey(dimension, count))
            self._guards = plant._source(self._points)
        self._points = np.vstack([self._points, points[worst]])
        self._guards = np.vstack([self._guards, members.AB[worst]])

    def _failure(self, points: Array) -> Exception:
        return obstacles.no_gain(self._setting.plant, points, self._setting.bound)
