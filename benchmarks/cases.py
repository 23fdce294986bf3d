"""Plants with known answers. They are read from a folder `shared` beside the checkout, since some
are under licences that do not allow a copy here. Without it, their tables are skipped."""

import json
import runpy
import warnings
from pathlib import Path
from typing import Any

import pcrobust as pr

FOLDER = Path(__file__).parents[2] / "shared"
Case = dict[str, Any]


def loops(group: str) -> dict[str, Case]:
    return json.loads((FOLDER / "loops.json").read_text("utf-8"))[group]


def plant_of(case: Case) -> pr.Plant:
    laws = {name: tuple(law[1:]) for name, law in case["parameters"].items()}
    plant = pr.Plant.from_sympy(case["A"], case["B"], laws, dt=case["dt"])
    return plant.discretize(case["hold"]) if "hold" in case else plant


def engineering() -> dict[str, Case]:
    """Each plant's description, with its noises `W` and `V`."""
    module = runpy.run_path(str(FOLDER / "real_plants.py"))
    plants = module["PLANTS"].items()
    return {n: case | dict(zip("WV", module["noise"](case), strict=True)) for n, case in plants}


def built(case: Case, is_sampled: bool, **ranges: tuple[float, float]) -> pr.Plant:
    """The plant from its own function. A sampled loop that is no plain hold has a second one."""
    own = case.get("sampled", {}) if is_sampled else {}
    f, dt = (own["f"], case["dt"]) if own else (case["f"], 0)
    names = {"states": own.get("states", case["states"]), "inputs": case["inputs"]}
    with warnings.catch_warnings():
        # A delay that crosses a sample puts a kink in the one function that cannot be read.
        warnings.simplefilter("ignore", pr.AccuracyWarning)
        plant = pr.Plant.from_function(f, case["params"] | ranges, dt=dt, **names)
    return plant.discretize(case["dt"]) if is_sampled and not own else plant
