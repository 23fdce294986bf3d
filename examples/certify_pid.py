"""Certify a PID controller that already exists, on a servo with an uncertain gain and delay.

The servo is after Cervin and others, "How does control timing affect performance?", 2003. The
figure shows how far the delay could grow before the loop fails.
"""

import sys

import control
from matplotlib.figure import Figure

import pcrobust as pr

PERIOD = 0.006


def servo(longest_delay: float) -> pr.Plant:
    plant = pr.Plant.from_sympy(
        [[0, 1], [0, -1]], [0, "gain"], {"gain": (800, 1200)}, dt=0, states=["angle", "speed"]
    )
    return plant.discretize(PERIOD, delay=(0.001, longest_delay))


def main(path: str = "certify-pid.png") -> pr.Bounds:
    s = control.tf("s")
    tuned = (0.96 * (1 + 1 / (0.12 * s) + 0.049 * s / (1 + 0.0049 * s))).sample(PERIOD, "tustin")
    pid = pr.Controller.from_control(tuned, measured=["angle"], sign=-1)
    print(pr.certify(servo(0.005), pid))
    margin = pr.disk_margin(servo(0.005), pid, tolerance=0.01)
    print(margin)

    figure = Figure(layout="constrained")
    pr.plot.regions(servo(0.018), pid, units={"delay": "s"}, ax=figure.subplots())
    figure.savefig(path)
    return margin


if __name__ == "__main__":
    main(*sys.argv[1:])
