"""Designs and proofs for the bundled engineering plants."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pcrobust as pr
from benchmarks import cases
from benchmarks.harness import VERIFIED, Table, require, timed

WITH_SENSORS = ["bicycle", "cart-pole", "car-lateral", "quarter-car", "quadrotor", "lcl-inverter"]
WEAKER_GRIDS = (2e-3, 4e-3, 8e-3)
"""Upper ends for the inverter's grid inductance, in H. A gain need not exist for them."""


def state_feedback(quick: bool) -> Table:
    rows = [
        _row(f"`{name}`", partial(pr.plants.load, name, sampled=sampled))
        for name in (["bicycle"] if quick else cases.ENGINEERING)
        for sampled in (False, True)
    ]
    if not quick:
        rows.append(_row("`delayed-servo`, by the textbook's formula", _measured_servo))
        for grid in WEAKER_GRIDS:
            load = partial(pr.plants.load, "lcl-inverter", grid=grid)
            rows.append(_row(f"`lcl-inverter`, `grid={grid:g}`", load, must_be_proved=False))
    return Table(
        "Engineering plants",
        f"""`lqr` on the bundled plants in SI units, each written as a plain NumPy function.
        *Reading* is `plants.load`, which reads the function and samples the plant. A row that names
        its [grounds](certificates.md) is proved stable on them. The textbook's formula for the
        servo's delay has a branch, so it is measured. The last rows widen the inverter's grid
        inductance from its 0.001 H.
        {VERIFIED}""",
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


def _row(label: str, load: Callable[[], pr.Problem], must_be_proved: bool = True) -> list[Any]:
    reading, problem = timed(load)
    plant = problem.plant
    row = [label, "sampled" if plant.dt else "continuous", len(plant.states), len(plant.box)]
    seconds, design = timed(partial(_attempt, pr.lqr, plant, problem.Q, problem.R))
    verdict = design.certificate.verdict if design else "no gain found"
    if verdict != "stable":
        require(not must_be_proved, f"{label} is proved")
        return [*row, verdict, reading, seconds, "-"]
    verifying, is_valid = timed(design.certificate.verify)
    require(is_valid, f"the proof of {label} holds")
    return [*row, design.certificate.grounds, reading, seconds, verifying]


def _measured_servo() -> pr.Problem:
    servo = pr.plants.load("delayed-servo")
    ranges = {name: servo.plant.box[name] for name in ("delay", "gain")}
    with warnings.catch_warnings():
        # The function has a kink where the delay crosses a sample, so no fit is close.
        warnings.simplefilter("ignore", pr.AccuracyWarning)
        plant = pr.Plant.from_function(cases.textbook_servo, ranges, dt=servo.plant.dt)
    return pr.Problem(plant, servo.Q, servo.R)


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
    rows = []
    for name in WITH_SENSORS[: 1 if quick else None]:
        problem = pr.plants.load(name, sensors=True)
        weights = problem.Q, problem.R, problem.W, problem.V
        design = partial(_attempt, pr.lqg, problem.plant, *weights, measured=problem.measured)
        seconds, ours = timed(design)
        textbook = design(method="nominal")
        verifying, is_valid = timed(ours.certificate.verify)
        require(is_valid and ours.cost <= textbook.cost, f"{name} is proved, and costs no more")
        theirs = "unstable" if textbook.certificate.verdict == "unstable" else textbook.cost
        rows.append([f"`{name}`", theirs, ours.cost, ours.lower_bound, seconds, verifying])
    costs = dict.fromkeys(["Textbook LQG", "Optimal", "Floor"], ".6g")
    return Table(
        "Engineering plants from their sensors",
        f"""`lqg` on the plants loaded with `sensors=True`: sampled, and with the sensors that each
        really has. The noises are 1% of each signal's acceptable size. Every optimal controller is
        proved stable. The floor is the cost that no controller can beat.
        {VERIFIED}""",
        {"Plant": "", **costs, "Design and proof, s": ".2f", "`verify()`, s": ".2f"},
        rows,
    )
