"""Regulate a buck converter with a digital controller that acts one sample late.

The averaged model is after Olalla, Leyva, El Aroudi and Queinnec, "Robust LQR control for PWM
converters", 2009. The load varies 25-fold. The figure shows the return from a sag of 1 V.
"""

import sys

from matplotlib.figure import Figure

import pcrobust as pr

PERIOD = 10e-6
RANGES = {"L": (80e-6, 120e-6), "C": (160e-6, 240e-6), "load": (2, 50), "supply": (18, 32)}


def buck(L: float, C: float, load: float, supply: float) -> tuple[list, list]:
    return [[0, -1 / L], [1 / C, -1 / (load * C)]], [supply / L, 0]


def main(path: str = "buck-converter.png") -> pr.Design:
    names = {"states": ["current", "voltage"], "inputs": ["duty"]}
    plant = pr.Plant.from_function(buck, RANGES, dt=0, **names).discretize(PERIOD, delay=PERIOD)
    # A sampled integrator is a plain sum, so the weight of the true integral gets a factor dt².
    Q = {"current": 1 / 5**2, "voltage": 1 / 0.5**2, "integral[0]": (PERIOD / 2e-4) ** 2}
    design = pr.lqr(plant, Q, R=1 / 0.2**2, integral_action="voltage")
    print(design)

    shown = ["voltage", "current", "duty"]
    response = pr.simulate(plant, design.controller, [0, -1], 80, outputs=shown, tolerance=0.01)
    figure = Figure(layout="constrained")
    axes = figure.subplots(3, sharex=True)
    pr.plot.bands(response, units={"voltage": "V", "current": "A"}, ax=axes)
    figure.savefig(path)
    return design


if __name__ == "__main__":
    main(*sys.argv[1:])
