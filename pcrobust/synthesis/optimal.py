"""The gain with the lowest expected cost, kept stable by the prover's counterexamples."""

import contextlib
import math
import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.chaos.quadrature import Rule
from pcrobust.errors import DesignError
from pcrobust.linalg.stacks import unit_diagonal
from pcrobust.stability.certificate import Certificate, examine
from pcrobust.synthesis import obstacles
from pcrobust.synthesis.cost import Estimate, has_settled, rules
from pcrobust.synthesis.descent import Descent
from pcrobust.synthesis.galerkin import default_order, galerkin_gain
from pcrobust.synthesis.homotopy import stabilise
from pcrobust.synthesis.nominal import nominal_solution
from pcrobust.synthesis.objective import Evaluation, Members
from pcrobust.systems.plant import Plant
from pcrobust.systems.weights import Weights

_MOST_GUARDS = 150
_MOST_STATES_FOR_A_START = 120
_ROUGH, _FINE = 1e-4, 2e-7


class Optimum(NamedTuple):
    K: Array
    cost: Estimate | None
    certificate: Certificate | None


def optimal_gain(
    plant: Plant, weights: Weights, decay: float | None, prove: bool, seconds: float
) -> Optimum:
    """Descend from several starts on a coarse rule, refine the best, and prove it."""
    search = _Minimiser(plant, weights, decay)
    remaining = rules(plant)
    rule = next(remaining)
    results: list[tuple[Array, float]] = []
    failure = None
    for start in search.starts():
        try:
            results.append(search.guarded(rule, start, [K for K, _ in results]))
        except DesignError as error:
            failure = error
    if failure and not results:
        raise failure
    K, value = min(results, key=lambda result: result[1])
    for rule in remaining:
        coarse, (K, value) = value, search.minimise(rule, K, _ROUGH)
        estimate = Estimate(value, abs(value - coarse))
        if has_settled(estimate, rule, plant):
            break
    while True:
        K, value = search.minimise(rule, K, _FINE)
        start_time = time.monotonic()
        certificate, finding = examine(plant, K, decay, seconds if prove else math.inf, prove)
        seconds = max(seconds - (time.monotonic() - start_time), seconds / 2)
        if finding.point is None:
            # A singular X0 was widened for the descent, so its cost is not quite the user's.
            cost = estimate._replace(value=value) if search.weights is weights else None
            return Optimum(K, cost, certificate if prove else None)
        search.guard(finding.point, K)


class _Minimiser:
    """Minimises a rule's cost, plus a barrier at each point where a gain was found unstable.

    Quadrature nodes miss the edge of the box, and the cost can stay finite up to the loss of
    stability. So the rule alone does not keep the loop stable.
    """

    def __init__(self, plant: Plant, weights: Weights, decay: float | None) -> None:
        self._plant, self._decay, self._bound = plant, decay, plant._time.bound(decay)
        _checks.require_memory(
            8.0 * weights.N.size**2,
            f"a gain with {weights.N.size:,} entries",
            "Use method='nominal', or fewer states or inputs.",
        )
        P, self._nominal = nominal_solution(plant, weights, self._bound)
        closed = plant._closed_loop(self._nominal, plant._box.mean)
        self._rate = float(self._bound - plant._time.worst_growth(closed)[0])
        # The barrier must see every mode, whatever Q and X0 are and whatever the states' units.
        sizes = P.diagonal()
        sizes = np.where(sizes > 0, sizes, min(sizes[sizes > 0], default=1.0))
        Q, X0 = weights.Q + self._rate * np.diag(sizes), np.diag(1 / sizes)
        self._barrier = Weights(Q, weights.R, weights.N, X0)
        self.weights = weights
        if np.linalg.eigvalsh(unit_diagonal(weights.X0)[0])[0] < 1e-9:
            widened = weights.X0 + 1e-10 * (sizes @ weights.X0.diagonal()) * X0
            self.weights = replace(weights, X0=widened)
        self._points = np.zeros((0, len(plant.parameters)))
        self._guards = self._members(np.zeros((0, *np.hstack([P, weights.N]).shape)), self._bound)
        self._descent = Descent()
        self._nodes: tuple[Rule, Members] | None = None
        self._strength: float | None = None

    def starts(self) -> list[Array]:
        plant, gains = self._plant, [self._nominal]
        order = default_order(plant, _MOST_STATES_FOR_A_START)
        if (
            multi.count(len(plant.parameters), order) * len(plant.states)
            <= _MOST_STATES_FOR_A_START
        ):
            with contextlib.suppress(DesignError):
                gains.insert(0, galerkin_gain(plant, self.weights, self._bound, order))
        return gains

    def guarded(self, rule: Rule, K: Array, known: list[Array]) -> tuple[Array, float]:
        """A minimum at which a quick search finds no unstable member, unless it is a known one."""
        self._descent, self._strength = Descent(), None
        while True:
            K, value = self.minimise(rule, K, _ROUGH)
            if any(np.linalg.norm(K - other) <= 1e-2 * np.linalg.norm(K) for other in known):
                return known[0], math.inf
            point = examine(self._plant, K, self._decay, math.inf, prove=False)[1].point
            if point is None:
                return K, value
            self.guard(point, K)

    def guard(self, point: Array, K: Array) -> None:
        """Add the member that K left unstable: the plant's, its fit's or a sample's."""
        source = self._plant._source
        if len(self._points) >= _MOST_GUARDS:
            raise obstacles.no_gain(self._plant, point[None], self._bound)
        options = [source(point[None])]
        if not source.exact:
            options.append(source.fit.expansion(point[None]))
        if known := source.samples():
            options.append(known[1][(known[0] == point).all(axis=1)])
        members = self._members(np.concatenate(options), self._bound)
        worst = members.AB[[members.excess(K).argmax()]]
        self._guards = self._members(np.concatenate([self._guards.AB, worst]), self._bound)
        self._points, self._strength = np.vstack([self._points, point]), None

    def minimise(self, rule: Rule, K: Array, tolerance: float) -> tuple[Array, float]:
        """The minimiser near K, and the rule's cost there."""
        if self._nodes is None or self._nodes[0] is not rule:
            nodes = self._members(self._plant._source(rule.points), self._plant._time.edge)
            self._nodes = rule, replace(nodes, shares=rule.weights)
        nodes = self._nodes[1]
        for attempt in range(2):
            if attempt:
                K, self._descent, self._strength = self._stabilised(rule, nodes, K), Descent(), None
            if len(self._points):
                result = self._along_barrier(nodes, K, tolerance)
            else:
                found = self._descent.minimise(
                    partial(nodes.evaluate, weights=self.weights), K, tolerance
                )
                result = found and (found[0], found[1].value)
            if result:
                return result
        raise obstacles.no_gain(
            self._plant, np.vstack([self._points, rule.points[:2]]), self._bound
        )

    def _along_barrier(
        self, nodes: Members, K: Array, tolerance: float
    ) -> tuple[Array, float] | None:
        """Weaken the barrier until its share of the cost, which bounds the loss, is negligible.

        Where a guard holds the gain back, a small share is kept: it is the prover's margin, and
        more parameters need more of it.
        """
        kept = 10.0 ** -int(np.clip(7 - len(self._plant.parameters), 3, 5))
        cost, barrier = nodes.evaluate(K, self.weights), self._guards.evaluate(K, self._barrier)
        if cost is None or barrier is None:
            return None
        is_final = self._strength is not None
        strength = self._strength or 1e-2 * (cost.value or 1) / barrier.value

        def objective(K: Array) -> Evaluation | None:
            barrier = self._guards.evaluate(K, self._barrier)
            cost = barrier and nodes.evaluate(K, self.weights)
            return cost and barrier and cost.plus(barrier, strength)

        height = math.inf
        for _ in range(40):
            K, total = Descent().minimise(objective, K, tolerance if is_final else _ROUGH / 10) or (
                K,
                cost,
            )
            before, height = height, (self._guards.evaluate(K, self._barrier) or barrier).value
            value = total.value - strength * height
            share = strength * height / total.value
            if is_final:
                break
            is_final = share <= 1e-9 or (share <= kept and height > 1.5 * before)
            strength /= 1 if is_final else 10
        self._strength = strength
        return K, value

    def _stabilised(self, rule: Rule, nodes: Members, K: Array) -> Array:
        guards = self._guards
        members = self._members(np.concatenate([guards.AB, nodes.AB]), self._bound)
        K, excess = stabilise(members, K, self._barrier, self._rate)
        if not excess.max() < 0:
            points = np.vstack([self._points, rule.points])[np.argsort(-excess)]
            raise obstacles.no_gain(self._plant, points, self._bound)
        return K

    def _members(self, AB: Array, bound: float) -> Members:
        return Members(self._plant._time, AB, np.ones(len(AB)), np.full(len(AB), bound))
