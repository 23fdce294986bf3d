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
from pcrobust.stability.ascent import survey
from pcrobust.synthesis import obstacles
from pcrobust.synthesis.descent import Descent
from pcrobust.synthesis.homotopy import stabilise
from pcrobust.synthesis.objective import EFFORT_NEAR_THE_EDGE, Evaluation, Members
from pcrobust.systems.plant import Plant
from pcrobust.systems.weights import Weights

_MOST_GUARDS = 200


class _Stage(NamedTuple):
    """The minimiser of cost + strength · barrier, and the barrier's height there."""

    strength: float
    K: Array
    height: float


class Minimiser:
    """Keeps the guards, and the path of minima along which the barrier was weakened."""

    def __init__(self, plant: Plant, weights: Weights, bound: float, P: Array, K: Array) -> None:
        """P and K are the nominal solution, which gives the problem's scales."""
        self._plant, self._bound = plant, bound
        # The share of the cost that is left to a barrier which holds the gain back. It bounds what
        # is lost in cost, and is the prover's margin; more parameters need more of it.
        self._kept = 10.0 ** -int(np.clip(7 - len(plant.parameters), 3, 5))
        self._rate = bound - plant._time.worst_growth(plant._closed_loop(K, plant._box.mean))[0]
        # The barrier must see every mode, whatever Q and X0 are and whatever the states' units.
        sizes = np.where(
            P.diagonal() > 0, P.diagonal(), min(P.diagonal()[P.diagonal() > 0], default=1)
        )
        Q, X0 = weights.Q + self._rate * np.diag(sizes), np.diag(1 / sizes)
        self._seeing = Weights(Q, weights.R, weights.N, X0)
        self.weights = weights
        if np.linalg.eigvalsh(unit_diagonal(weights.X0)[0])[0] < 1e-9:
            widened = weights.X0 + 1e-10 * (sizes @ weights.X0.diagonal()) * X0
            self.weights = replace(weights, X0=widened)
        self._points, self._guards = (
            np.zeros((0, len(plant.parameters))),
            np.zeros((0, len(P), sum(K.shape))),
        )
        self._descent = Descent()
        self._rule: Rule | None = None
        self._path: list[_Stage] = []

    def guard(self, point: Array, K: Array) -> None:
        """Add the member that K left unstable: the plant's, its fit's or a sample's."""
        source = self._plant._source
        if len(self._points) >= _MOST_GUARDS:
            raise obstacles.no_gain(self._plant, self._points[::-1], self._bound)
        options = [source(point[None])]
        if not source.exact:
            options.append(source.fit.expansion(point[None]))
        if known := source.samples():
            options.append(known[1][(known[0] == point).all(axis=1)])
        members = self._members(np.concatenate(options))
        self._add(point[None], members.AB[[members.excess(K).argmax()]])

    def minimise(self, rule: Rule, K: Array, tolerance: float) -> tuple[Array, float]:
        """The minimiser near K, or at the end of the path if there is one; and the rule's cost."""
        if rule is not self._rule:
            nodes = self._members(self._plant._source(rule.points))
            edges = np.full(len(rule.points), self._plant._time.edge)
            self._rule, self._nodes = rule, replace(nodes, shares=rule.weights, bounds=edges)
            self._cost = partial(self._nodes.evaluate, weights=self.weights)
        for is_second in (False, True):
            K = self._stabilised(rule, K) if is_second else K
            if len(self._points):
                result = self._along_barrier(K, tolerance)
            else:
                result = self._descent.minimise(self._cost, K, tolerance)
            if result:
                return result
        raise obstacles.no_gain(self._plant, self._points[::-1], self._bound)

    @property
    def is_held_back(self) -> bool:
        return len(self._path) > 3 and self._path[-1].height > 2 * self._path[-3].height

    def relax(self) -> None:
        """Give the prover a hundred times the margin."""
        self._kept *= 100
        del self._path[2:]

    def _along_barrier(self, K: Array, tolerance: float) -> tuple[Array, float] | None:
        """Weaken the barrier step by step, until its share of the cost is negligible."""
        # New guards or nodes undo the last stages, but not those that kept further from the edge.
        while self._path:
            strength, K, before = self._path.pop()
            barrier = self._barrier(K)
            if barrier and barrier.value < 3 * before and self._cost(K):
                break
        else:
            barrier, cost = self._barrier(K), self._cost(K)
            if barrier is None or cost is None:
                return None
            strength = (cost.value or 1) / barrier.value
        is_last = False
        for _ in range(60):
            objective = partial(self._total, strength)
            found = Descent().minimise(objective, K, tolerance if is_last else 1e-4)
            barrier = found and self._barrier(found[0])
            if found is None or barrier is None:
                return None
            (K, total), height = found, barrier.value
            share, is_rising = (
                strength * height / total,
                bool(self._path) and height > 1.5 * self._path[-1].height,
            )
            if is_last:
                break
            is_last = share <= 1e-9 or (share <= self._kept and is_rising)
            if not is_last:
                self._path.append(_Stage(strength, K, height))
                strength /= 10 if is_rising or share > 1e-3 else 100
        self._path.append(_Stage(strength, K, height))
        return K, total - strength * height

    def _barrier(self, K: Array) -> Evaluation | None:
        return self._members(self._guards).evaluate(K, self._seeing, EFFORT_NEAR_THE_EDGE)

    def _total(self, strength: float, K: Array) -> Evaluation | None:
        barrier = self._barrier(K)
        cost = barrier and self._cost(K)
        return cost and barrier and cost.plus(barrier, strength)

    def _stabilised(self, rule: Rule, K: Array) -> Array:
        """A gain that is stable on the guards and the nodes. The worst nodes become guards."""
        self._descent, self._path = Descent(), []
        excess = self._nodes.excess(K)
        while True:
            worst = np.argsort(-excess)[: min(np.count_nonzero(excess >= 0), 4) or 1]
            self._add(rule.points[worst], self._nodes.AB[worst])
            K, left = stabilise(self._members(self._guards), K, self._seeing, self._rate)
            if not left.max() < 0 or len(self._points) > _MOST_GUARDS:
                raise obstacles.no_gain(self._plant, self._points[np.argsort(-left)], self._bound)
            if (excess := self._nodes.excess(K)).max() < 0:
                return K

    def _add(self, points: Array, AB: Array) -> None:
        """Where one guard is needed so are others, so the first brings a spread of them along."""
        if not len(self._points):
            box, n = self._plant._box, AB.shape[1]
            spread = survey(len(box), int(np.clip(2**17 // n**3, 2, 12 * len(box) + 4)))
            self._points = box.physical(spread)
            self._guards = self._plant._source(self._points)
        self._points, self._guards = (
            np.vstack([self._points, points]),
            np.vstack([self._guards, AB]),
        )

    def _members(self, AB: Array) -> Members:
        return Members(self._plant._time, AB, np.ones(len(AB)), np.full(len(AB), self._bound))
