"""Plants with known answers, for the benchmarks and the tests.

In `cases.json`, a plant is `A`, `B` and `dt`, with entries that are numbers or SymPy expressions in
its uniform `parameters`. `hold` is the period at which a continuous plant is sampled. `Q` and `R`
default to the identity. Each `best_cost` is a local optimum from a long search. The groups are:

- `static`: u = Ky for y = Cx. `structure` marks the free entries of K.
- `compleib`: the best cost of u = Ky for plants whose matrices may not be distributed.
- `lqg`: the noises are `W` and `V`, and no controller can beat the cost `floor`. `with_margin` is a
  disk margin, and the best cost with it.
- `scheduled`: `schedule` maps a parameter to the gain's degree in it.
- `worst`: under u = Kx, the highest `cost`, the highest `gain` from the inputs to Cx, and the
  lowest `disk_margin`.
"""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

import pcrobust as pr

Case = dict[str, Any]
KNOWN = json.loads(Path(__file__).with_suffix(".json").read_text("utf-8"))
ENGINEERING = [
    "cart-pole",
    "car-lateral",
    "quadrotor",
    "buck",
    "lcl-inverter",
    "quarter-car",
    "bicycle",
    "delayed-servo",
]


class MissingDataError(Exception):
    """A file that pcrobust may not distribute is not at hand."""


def external_file(name: str, contents: str) -> Path:
    """The file `name` in the folder PCROBUST_DATA. `contents` says what it holds."""
    folder = os.environ.get("PCROBUST_DATA")
    if folder and (path := Path(folder, name)).is_file():
        return path
    reason = f"PCROBUST_DATA={folder} does not hold it" if folder else "PCROBUST_DATA is not set"
    raise MissingDataError(
        f"{name} ({contents}) is not distributed, and {reason}; see docs/benchmarks.md"
    )


def compleib(name: str) -> Case:
    """A plant of COMPleib (Leibfritz, 2004), as a case of the group `static`."""
    path = external_file("loops.json", "COMPleib's matrices")
    plants = json.loads(path.read_text("utf-8")).get("static", {})
    if name not in plants:
        raise MissingDataError(f"loops.json in PCROBUST_DATA lacks COMPleib's {name}")
    matrices = {key: plants[name][key] for key in "ABC"}
    return {"dt": 0, "parameters": {}, **matrices, "best_cost": KNOWN["compleib"][name]}


def plant_of(case: Case) -> pr.Plant:
    ranges = {name: tuple(ends) for name, ends in case["parameters"].items()}
    plant = pr.Plant.from_sympy(case["A"], case["B"], ranges, dt=case["dt"])
    return plant.discretize(case["hold"]) if "hold" in case else plant


def textbook_servo(delay: float, gain: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """The sampled `delayed-servo`, whose last two states are u[k − 1] and u[k − 2].

    The formula is that of Åström and Wittenmark, "Computer-Controlled Systems", 1997, section 2.3.
    It branches on the delay, so pcrobust cannot read it and has to measure it.
    """

    def held(seconds: float) -> tuple[NDArray[Any], NDArray[Any]]:
        step = scipy.linalg.expm(seconds * np.array([[0, 1, 0], [0, -1, gain], [0, 0, 0]]))
        return step[:2, :2], step[:2, 2]

    period = 6e-3
    periods, remainder = divmod(delay, period)
    transition, newer = held(period - remainder)
    effects = np.zeros((2, 3))  # of u[k], u[k − 1] and u[k − 2]
    effects[:, int(periods)] = newer
    effects[:, int(periods) + 1] = transition @ held(remainder)[1]
    A = np.block([[held(period)[0], effects[:, 1:]], [np.zeros((2, 2)), np.eye(2, k=-1)]])
    return A, np.vstack([effects[:, :1], [[1], [0]]])
