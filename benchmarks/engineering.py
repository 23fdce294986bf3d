"""Designs and proofs for engineering plants, from the functions that their users wrote."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pcrobust as pr
from benchmarks import cases
from benchmarks.harness import Table, require, timed

WITH_SENSORS = ["bicycle", "cart_pole", "car_lateral", "quarter_car", "quadrotor", "lcl_inverter"]


def state_feedback(quick: bool) -> Table:
    plants, rows = cases.engineering(), []
    jobs = [(name, is_sampled, {}) for name in plants for is_sampled in (False, True)]
    jobs += [("lcl_inverter", True, {"Lgrid": (0, top)}) for top in (2e-3, 4e-3, 8e-3)]
    for name, is_sampled, ranges in [("bicycle", True, {})] if quick else jobs:
        case = plants[name]
        reading, plant = timed(partial(cases.built, case, is_sampled, **ranges))
        label = f"`{name}`" + "".join(f", {key} to {top:g}" for key, (_, top) in ranges.items())
        row = [label, "sampled" if is_sampled else "continuous", len(plant.states), len(plant.box)]
        seconds, design = timed(partial(_attempt, pr.lqr, plant, case["Q"], case["R"]))
        if design is None or design.certificate.verdict != "stable":
            require(ranges, f"{name} is proved")
            outcome = design.certificate.verdict if design else "no gain found"
            rows.append([*row, outcome, reading, seconds, "-"])
            continue
        checking, is_valid = timed(design.certificate.verify)
        require(is_valid, f"the proof of {name} holds")
        rows.append([*row, design.certificate.grounds, reading, seconds, checking])
    return Table(
        "Engineering plants",
        """`lqr` on plants in SI units, each written as a plain NumPy function. *Reading* is
        `Plant.from_function`, and `discretize` where it applies. Each row with grounds is proved
        stable on them. The last rows widen the inverter's grid inductance from its 0.001.""",
        {
            "Plant": "",
            "Time base": "",
            "States": "d",
            "Parameters": "d",
            "Grounds": "",
            "Reading, s": ".2f",
            "Design and proof, s": ".2f",
            "`verify()`, s": ".2f",
        },
        rows,
    )


def _attempt(
    design: Callable[..., pr.Design], /, *arguments: Any, **options: Any
) -> pr.Design | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pr.StabilityWarning)
        try:
            return design(*arguments, **options)
        except pr.DesignError:
            return None


def from_sensors(quick: bool) -> Table:
    plants, rows = cases.engineering(), []
    for name in WITH_SENSORS[: 1 if quick else None]:
        case = plants[name]
        arguments = cases.built(case, is_sampled=True), *(case[key] for key in "QRWV")
        design = partial(_attempt, pr.lqg, *arguments, measured=case["C"])
        (seconds, ours), textbook = timed(design), design(method="nominal")
        checking, is_valid = timed(ours.certificate.verify)
        require(is_valid and ours.cost <= textbook.cost, f"{name} is proved, and costs no more")
        theirs = "unstable" if textbook.certificate.verdict == "unstable" else textbook.cost
        rows.append([f"`{name}`", theirs, ours.cost, ours.lower_bound, seconds, checking])
    costs = dict.fromkeys(["Textbook LQG", "Optimal", "Floor"], ".6g")
    return Table(
        "Engineering plants from their sensors",
        """`lqg` on the sampled plants, with the sensors that each really has. The noises are 1% of
        each signal's acceptable size. Every optimal controller is proved stable.""",
        {"Plant": "", **costs, "Design and proof, s": ".2f", "`verify()`, s": ".2f"},
        rows,
    )
