"""Steer a bicycle by a gain that follows its speed, and prove it while the speed changes.

The bundled plant is the benchmark of Meijaard, Papadopoulos, Ruina and Schwab, 2007. The figure
shows the gains against the speed.
"""

import sys

from matplotlib.figure import Figure

import pcrobust as pr


def main(path: str = "scheduled-bicycle.png") -> pr.Design:
    bicycle = pr.plants.load("bicycle")
    plant, Q, R = bicycle.plant, bicycle.Q, bicycle.R
    print(f"A fixed gain costs {pr.lqr(plant, Q, R).cost:.6g}.")
    design = pr.lqr(plant, Q, R, schedule={"speed": 3}, rates={"speed": 2})
    print(design)

    figure = Figure(layout="constrained", figsize=(8, 4.2))
    pr.plot.schedule(design.controller, units={"speed": "m/s"}, ax=figure.subplots())
    figure.savefig(path)
    return design


if __name__ == "__main__":
    main(*sys.argv[1:])
