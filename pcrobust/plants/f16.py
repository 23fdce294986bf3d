"""The F-16 in level flight: the plant of the paper, and a wider envelope.

The paper is Tadiparthi and Bhattacharya, "Robust LQR for Uncertain Discrete-Time Systems using
Polynomial Chaos". Its authors' code is at github.com/isrlab/LqrDiscPC.
"""

import warnings
from typing import Any

import numpy as np
import scipy.signal
from numpy.typing import NDArray

import pcrobust as pr
from pcrobust.plants.f16_model import dynamics

__all__ = ["dynamics", "level_flight"]

_PERIOD = 0.01
_STATES = ("V", "alpha", "theta", "q")
_INPUTS = ("thrust", "elevator")
_UNITS = {"V": "ft/s", "alpha": "rad", "theta": "rad", "gamma": "rad", "q": "rad/s"}


def level_flight(V: float, altitude: float = 10_000.0, xcg: float = 0.30) -> pr.OperatingPoint:
    """Trim for level flight at speed `V`, within the paper's limits, and linearise."""
    return pr.trim(
        lambda x, u, V, altitude, xcg: dynamics(x, u, altitude, xcg),
        {"V": V, "altitude": altitude, "xcg": xcg},
        x=[V, 0.05, 0.05, 0],
        u=[3000, -2],
        fixed=["V", "q"],
        constraints=lambda x, u, **_: x[2] - x[1],
        limits={
            "alpha": (np.radians(-20), np.radians(40)),
            "thrust": (1000, 19000),
            "elevator": (-25, 25),
        },
        states=_STATES,
        inputs=_INPUTS,
    )


def _held(point: pr.OperatingPoint) -> tuple[NDArray[Any], NDArray[Any]]:
    return scipy.signal.cont2discrete((point.A, point.B, np.eye(4), np.zeros((4, 2))), _PERIOD)[:2]


def _sampled(**condition: float) -> pr.OperatingPoint:
    """As an operating point, which tells the toolbox that each call costs a trim."""
    point = level_flight(**condition)
    return pr.OperatingPoint(point.x, point.u, *_held(point), point.states, point.inputs)


def _flattened(stack: NDArray[Any]) -> NDArray[Any]:
    """Round the trims' matrices as the authors' code does.

    An entry that hardly varies over the trims takes its mean, and then a tiny entry becomes 0.
    """
    stack = np.where(stack.var(axis=0, ddof=1) < 1e-6, stack.mean(axis=0), stack)
    return np.where(np.abs(stack) < 1e-6, 0.0, stack)


def _problem(plant: pr.Plant, description: str, **units: str) -> pr.Problem:
    outputs = {"V": [1, 0, 0, 0], "alpha": [0, 1, 0, 0], "gamma": [0, -1, 1, 0]}
    C = np.array(list(outputs.values()))
    return pr.Problem(
        plant,
        Q=C.T @ np.diag([0.1, 10, 10]) @ C,
        R=[1e-4, 0.1],
        x0=[0, 0, np.radians(30), 0],
        outputs=outputs,
        units={**_UNITS, "thrust": "lb", "elevator": "deg", **units},
        description=description,
    )


def f16(*, flatten: bool = True) -> pr.Problem:
    """The paper's longitudinal F-16, with its trim speed uniform on 400 to 900 ft/s.

    Six trims are linearised, held at 0.01 s and interpolated. `flatten=False` leaves out the step
    of the authors' code that replaces nearly constant entries by their means.
    """
    speeds = np.linspace(400, 900, 6)
    A, B = map(np.array, zip(*(_held(level_flight(V)) for V in speeds), strict=True))
    if flatten:
        A, B = _flattened(A), _flattened(B)
    plant = pr.Plant.from_samples(
        {"V": speeds}, A, B, dt=_PERIOD, degree=5, states=_STATES, inputs=_INPUTS
    )
    return _problem(plant, "The F-16 of Tadiparthi and Bhattacharya, after Stevens and Lewis")


def f16_envelope() -> pr.Problem:
    """The F-16 over speed, altitude and centre of gravity; unstable in open loop."""
    envelope = {"V": (400, 900), "altitude": (0, 20_000), "xcg": (0.25, 0.38)}
    with warnings.catch_warnings():
        # The Jacobian jumps at the tables' breakpoints, so no degree makes the fit error small.
        # Every certificate states the bound on that error which it allows for.
        warnings.simplefilter("ignore", pr.AccuracyWarning)
        plant = pr.Plant.from_function(
            _sampled, envelope, dt=_PERIOD, degree=4, states=_STATES, inputs=_INPUTS, trace=False
        )
    description = "The F-16 of Stevens and Lewis over speed, altitude and centre of gravity"
    return _problem(plant, description, altitude="ft", xcg="chords")
