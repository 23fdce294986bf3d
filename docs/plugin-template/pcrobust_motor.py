"""A plant plugin for pcrobust. Copy this folder, and change the names and the plant."""

import pcrobust as pr


def motor(*, heaviest: float = 3.0) -> pr.Problem:
    """A position servo with an uncertain load."""
    plant = pr.Plant.from_sympy(
        [[0, 1], [0, "-friction/inertia"]],
        [0, "1/inertia"],
        {"inertia": (1, heaviest), "friction": (0.05, 0.2)},
        dt=0,
        states=["angle", "speed"],
        inputs=["torque"],
    )
    return pr.Problem(
        plant,
        Q=[10, 1],
        R=1,
        x0=[1, 0],
        units={"angle": "rad", "speed": "rad/s", "torque": "N m"},
        description="A rigid servo; the example of pcrobust's plugin template",
    )
