"""The best controller for the member at the mean of the parameters."""

from dataclasses import replace

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.parameters import Parameters
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.stacks import finite
from pcrobust.synthesis import obstacles
from pcrobust.synthesis.optimal import optimal_gain
from pcrobust.synthesis.task import Task
from pcrobust.verifier.formula import constant


def nominal_gain(task: Task, budget: Budget) -> Array:
    """Textbook LQR, or LQG with ξ the predicted state, for the mean member shifted by the bound.

    No textbook has a controller with fixed entries or of another order, nor a static one on a few
    sensors. Those are found by descent, on that one member.
    """
    plant = task.plant
    mean = obstacles.mean_regulator(task)
    if task.is_state_feedback:
        return np.asarray(mean.K[0])
    if task.weights.V is not None and task.wiring.states == len(plant.states):
        if not finite(K := mean.controllers())[0]:
            raise obstacles.riccati_failure(task)
        if not K[0][~task.free].any():
            return np.asarray(K[0])
    A, B, C, D = (constant(stack[0]) for stack in plant.whole.at(plant.box.mean))
    nothing = Parameters({})
    member = replace(plant.whole, A=A, B=B, C=C, D=D, parameters=nothing, box=nothing)
    member = member.disturbed_at(plant.disturbance_names)
    return optimal_gain(replace(task, plant=member), [], budget).K
