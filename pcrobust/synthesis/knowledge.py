"""Which parameter a controller would gain most from knowing."""

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.quadrature import gauss, sobol
from pcrobust.numerics.stacks import finite, whitener
from pcrobust.synthesis.task import Task
from pcrobust.systems.costs import CostSolution, MemberCosts

_DEGREE = 2
_MOST_WORK, _FEWEST_NODES, _MOST_NODES = 2**20, 32, 256
"""Nodes × states³: this is for a printout, which must not keep the user waiting."""


def most_worth_knowing(task: Task, K: Array) -> str | None:
    """The parameter in which a schedule would save most. None if there is none, or K is unstable.

    Adding φ(z)·d to the gain, for an orthonormal polynomial φ, saves about gᵀH⁻¹g/2 at best, where
    g = E[φ·gradient] and H is the curvature.
    """
    box = task.plant.box
    unknown = [name for name in box.names if name not in task.wiring.schedule.ranges]
    if len(unknown) < 2:
        return next(iter(unknown), None)
    most = int(np.clip(_MOST_WORK // task.states**3, _FEWEST_NODES, _MOST_NODES))
    is_few = (_DEGREE + 1) ** len(box) <= most
    x, weights = gauss(box, _DEGREE + 1) if is_few else sobol(box, 1 << most.bit_length() - 1)
    solution = CostSolution(MemberCosts.of(task.cost, x, weights), K)
    free = task.free.ravel()
    if not finite(solution.P).all():
        return None
    metric = solution.curvature(with_modes=bool(task.wiring.states)).metric[np.ix_(free, free)]
    slopes = solution.slopes[:, task.free] @ whitener(metric)
    slopes -= weights @ slopes

    def saving(name: str) -> float:
        axis = box.axis(name)
        basis = box.laws[axis].polynomials(box.standard(x)[:, axis], _DEGREE)
        return float(np.square((basis * weights) @ slopes).sum())

    return max(unknown, key=saving)
