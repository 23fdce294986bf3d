"""Fly the nonlinear F-16 with one designed gain, from a disturbance at each of six trims.

The disturbance is a climb of 3°. The paper's 30° holds only for the linear plant: it takes the
angle of attack far below the wind-tunnel tables, where the aircraft departs.
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.integrate import solve_ivp

import pcrobust as pr
from pcrobust.plants import f16

Array = NDArray[np.float64]
SPEEDS = range(400, 901, 100)
LOWEST, HIGHEST = [1000, -25], [19000, 25]


def fly(
    K: Array, V: float, climb: float = np.radians(3), seconds: float = 25
) -> tuple[Array, Array]:
    """Times and deviations from the trim at speed V, with the inputs within their limits."""
    trim = f16.level_flight(V)

    def rates(_: float, deviation: Array) -> list[float]:
        return f16.dynamics(trim.x + deviation, np.clip(trim.u + K @ deviation, LOWEST, HIGHEST))

    time = np.linspace(0, seconds, 501)
    flight = solve_ivp(rates, (0, seconds), [0, 0, climb, 0], t_eval=time, rtol=1e-7, atol=1e-10)
    return time, flight.y


def main(path: str = "f16-flight.png") -> None:
    problem = pr.plants.load("f16")
    K = pr.lqr(problem.plant, problem.Q, problem.R).K
    figure = Figure(layout="constrained")
    speed, path_angle = figure.subplots(2, sharex=True)
    for V in SPEEDS:
        time, (change, alpha, theta, _) = fly(K, V)
        speed.plot(time, change, label=f"{V} ft/s")
        path_angle.plot(time, np.degrees(theta - alpha))
    speed.set(ylabel="change of speed (ft/s)", title="The nonlinear F-16 under one gain")
    path_angle.set(xlabel="time (s)", ylabel="flight path angle (deg)")
    speed.legend(title="trim", ncols=2)
    figure.savefig(path)
    print(f"wrote {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
