"""Steer a bicycle by a gain that follows its speed, and prove it while the speed changes.

The matrices are the benchmark of Meijaard, Papadopoulos, Ruina and Schwab, 2007. The figure shows
the gains against the speed.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import pcrobust as pr

MASS = np.array([[80.81722, 2.31941332208709], [2.31941332208709, 0.29784188199686]])
DAMPING = np.array([[0, 33.86641391492494], [-0.85035641456978, 1.68540397397560]])
WEIGHT = 9.81 * np.array([[-80.95, -2.59951685249872], [-2.59951685249872, -0.80329488458618]])
CORNERING = np.array([[0, 76.59734589573222], [0, 2.65431523794604]])


def bicycle(speed: float) -> tuple[np.ndarray, np.ndarray]:
    torques = np.hstack([-WEIGHT - speed**2 * CORNERING, -speed * DAMPING, [[0], [1]]])
    rates = np.vstack([np.eye(2, 5, k=2), np.linalg.inv(MASS) @ torques])
    return rates[:, :4], rates[:, 4:]


def main(path: str = "scheduled-bicycle.png") -> pr.Design:
    names = {"states": ["lean", "steer", "lean rate", "steer rate"], "inputs": ["torque"]}
    plant = pr.Plant.from_function(bicycle, {"speed": (2, 10)}, dt=0, **names).discretize(0.01)
    Q, R = [100, 11, 4, 0.25], 0.04
    print(f"A fixed gain costs {pr.lqr(plant, Q, R).cost:.6g}.")
    design = pr.lqr(plant, Q, R, schedule={"speed": 3}, rates={"speed": 2})
    print(design)

    figure = Figure(layout="constrained", figsize=(8, 4.2))
    pr.plot.schedule(design.controller, units={"speed": "m/s"}, ax=figure.subplots())
    figure.savefig(path)
    return design


if __name__ == "__main__":
    main(*sys.argv[1:])
