"""Balance a pole from two encoders, with a sample of delay and a proved margin.

The cart and the pole are after the Michigan Control Tutorials. The figure shows each member's
sensitivity at the motor.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import pcrobust as pr

RANGES = {"cart": (0.4, 0.6), "length": (0.24, 0.36)}


def cart_pole(cart: float, length: float) -> tuple[np.ndarray, np.ndarray]:
    """`length` runs from the pivot to the pole's centre of mass."""
    pole, inertia, friction, gravity = 0.2, 0.006, 0.1, 9.81
    mass = np.array([[cart + pole, -pole * length], [-pole * length, inertia + pole * length**2]])
    forces = np.array([[0, 0, -friction, 0, 1], [0, pole * gravity * length, 0, 0, 0]])
    rates = np.vstack([np.eye(2, 5, k=2), np.linalg.solve(mass, forces)])
    return rates[:, :4], rates[:, 4:]


def main(path: str = "cart-pole.png") -> pr.Design:
    names = {"states": ["x", "angle", "v", "rate"], "inputs": ["force"]}
    plant = pr.Plant.from_function(cart_pole, RANGES, dt=0, **names).discretize(0.01, delay=0.01)
    Q, W = {"x": 25, "angle": 100, "v": 1, "rate": 0.25}, {"v": 1e-4, "rate": 4e-4}
    design = pr.lqg(plant, Q, 0.01, W, V=[4e-6, 1e-6], measured=["x", "angle"], margin=0.4)
    print(design)

    figure = Figure(layout="constrained")
    pr.plot.sensitivity(
        plant, design.controller, parameter="length", units={"length": "m"}, ax=figure.subplots()
    )
    figure.savefig(path)
    return design


if __name__ == "__main__":
    main(*sys.argv[1:])
