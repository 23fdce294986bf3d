"""Gains for the descent to start from. The problem is not convex, so one is not enough."""

import contextlib
from collections.abc import Iterator

import numpy as np

from pcrobust import lmi
from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.errors import DesignError, SolverError
from pcrobust.linalg.stacks import finite
from pcrobust.models.plant import Plant
from pcrobust.stability.ascent import survey
from pcrobust.synthesis.galerkin import default_order, galerkin_gain
from pcrobust.systems.weights import Weights

_MOST_SURROGATE_STATES = 120
_MOST_STATES_FOR_AN_LMI = 12


def usual_starts(plant: Plant, weights: Weights, bound: float, nominal: Array) -> Iterator[Array]:
    """The Galerkin gain, where it is cheap, and the nominal one."""
    order = default_order(plant, _MOST_SURROGATE_STATES)
    if multi.count(len(plant.parameters), order) * len(plant.states) <= _MOST_SURROGATE_STATES:
        with contextlib.suppress(DesignError):
            yield galerkin_gain(plant, weights, bound, order)
    yield nominal


def further_starts(plant: Plant, weights: Weights, bound: float) -> Iterator[Array]:
    """For when the usual ones fail: the guaranteed-cost gain, and those of two corners."""
    time, box, n = plant._time, plant._box, len(plant.states)
    if n <= _MOST_STATES_FOR_AN_LMI:
        model = lmi.Model()
        Y, L = model.symmetric("Y", n), model.matrix("L", len(plant.inputs), n)
        X = model.symmetric("X", n)
        model.for_all(lmi.block([[X, np.eye(n)], [np.eye(n), Y]]) >> 0)
        model.minimize(lmi.trace(X))
        members = time.shifted(*plant._matrices(box.physical(survey(len(box), 32))), bound)
        for A, B in zip(*members, strict=True):
            model.for_all(lmi.guaranteed_cost(A, B, Y, L, 1, weights.R, dt=plant.dt) >> 0)
        with contextlib.suppress(SolverError):
            solution = model.solve()
            if solution.status == "optimal":
                yield solution[L].at() @ np.linalg.inv(solution[Y].at())
    ends = box.physical(np.outer([-1, 1], np.ones(len(box))))
    members = time.shifted(*plant._matrices(ends), bound)
    gains = time.riccati(*members, weights.Q, weights.R, weights.N)[1]
    yield from gains[finite(gains)]
