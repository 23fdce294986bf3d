"""Published control jobs, entered as their sources write them.

In `jobs.json` a plant is `G`, rows of transfer functions, or A, B, C and D. Its parameters are
uniform. `hold` is the period at which it is sampled, behind `delay`. `given` is the source's
controller, for u = C·(r − y), and `best_values` fill in a `structure`. `after` credits the source.
"""

import json
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pcrobust as pr
from benchmarks import cases
from benchmarks.harness import VERIFIED, Table, require, timed
from pcrobust.analysis.result import record_of
from pcrobust.models.arguments import connect

JOBS: dict[str, Any] = json.loads(Path(__file__).with_name("jobs.json").read_text("utf-8"))
IN_TIME = "bicycle", "buck", "car-lateral", "cart-pole", "delayed-servo", "lcl-inverter"
IN_TIME += "quadrotor", "quarter-car"
TOLERANCES = {"dc_servo": 1e-3, "two_carts": 1e-3, "qft": 1e-3, "column": 1e-3, "disk_drive": 1e-2}


def plant_of(job: dict[str, Any]) -> pr.Plant:
    names = {key: job.get(key) for key in ("inputs", "outputs", "disturbances")}
    if "G" in job:
        plant = pr.Plant.from_transfer(job["G"], job["parameters"], dt=0, **names)
    else:
        outputs = {"C": job["C"], "D": job.get("D")}
        plant = pr.Plant.from_sympy(job["A"], job["B"], job["parameters"], dt=0, **outputs, **names)
    return plant.discretize(job["hold"], delay=job["delay"]) if "hold" in job else plant


def controller_of(job: dict[str, Any]) -> pr.Controller:
    """The source's, or else the best that is known of the job's structure."""
    values = {} if "given" in job else job["structure"]["best_values"]
    rows = [
        [re.sub(r"\b[a-z]\w*", lambda word: f"({values.get(word[0], word[0])})", C) for C in row]
        for row in job.get("given", job.get("structure"))["C"]
    ]
    controller = pr.Controller.from_transfer(rows, measured=job["outputs"], sign=-1)
    is_to_sample = "hold" in job and controller.dt == 0
    return controller.discretize(job["hold"]) if is_to_sample else controller


def goals_of(job: dict[str, Any]) -> list[Any]:
    return [getattr(pr.goals, kind)(**arguments) for kind, arguments in job["goals"]]


def stability(quick: bool) -> Table:
    rows = []
    for name, job in list(JOBS.items())[: 1 if quick else None]:
        reading, (plant, controller) = timed(lambda job=job: (plant_of(job), controller_of(job)))
        seconds, certificate = timed(partial(pr.certify, plant, controller))
        is_proved = certificate.verify() and certificate.grounds != "measured"
        require(is_proved, f"{name} is proved stable from its formulas")
        sizes = len(plant.states) + len(controller.A), len(plant.box)
        form = "transfer function" if "G" in job else "state equations"
        rows.append([f"`{name}`", form, *sizes, certificate.grounds, reading, seconds])
    for name in [] if quick else ["HE4", "DIS2"]:
        rows += _static(name)
    return Table(
        "Published jobs",
        f"""Each plant of `benchmarks/jobs.json` is entered as its source writes it, and proved
        stable with the source's controller, or else with the best one known. *Reading* builds both.
        The states are the closed loop's. The last two are COMPleib's, with a gain from `lqr`.
        {VERIFIED}""",
        {"Job": "", "Given as": "", "States": "d", "Parameters": "d", "Grounds": ""}
        | {"Reading, s": ".2f", "Proof, s": ".2f"},
        rows,
    )


def _static(name: str) -> list[list[Any]]:
    """A row for a job that may not be distributed, if it is at hand."""
    try:
        job = json.loads(cases.external_file("jobs.json", "COMPleib's plants").read_text())[name]
    except cases.MissingDataError as error:
        print(f"skipped: {error}")
        return []
    reading, plant = timed(partial(plant_of, job))
    design = pr.lqr(plant, 1, 1, measured=job["measured"], certify=False)
    seconds, certificate = timed(partial(pr.certify, plant, design.controller))
    require(certificate.verify(), f"{name} is proved stable")
    size = len(plant.states)
    return [[f"`{name}`", "state equations", size, 0, certificate.grounds, reading, seconds]]


def bounds(quick: bool) -> Table:
    rows = []
    for name, tolerance in list(TOLERANCES.items())[: 1 if quick else None]:
        job = JOBS[name]
        references = [f"reference[{y}]" for y in job["outputs"]]
        errors = [f"error[{y}]" for y in job["outputs"]]
        calls = {
            "disk margin": pr.disk_margin,
            "peak of S": partial(pr.worst_gain, inputs=references, outputs=errors),
            "peak of T": partial(pr.worst_gain, inputs=references, outputs=job["outputs"]),
        }
        for figure, call in calls.items():
            loop = plant_of(job), controller_of(job)
            rows.append(_row(f"`{name}`", figure, partial(call, *loop), tolerance))
    for sampled in [] if quick else [False, True]:
        problem = pr.plants.load("quadrotor", sampled=sampled)
        K = pr.lqr(problem.plant, problem.Q, problem.R, certify=False).K
        label = "`quadrotor`" + ", sampled" * sampled
        rows.append(_row(label, "disk margin", partial(pr.disk_margin, problem.plant, K), 1e-3))
    return Table(
        "Margins and peaks of published jobs",
        f"""S and T are taken at the outputs, and the disk margin at the inputs. The quadrotor has
        the gain of `lqr`. Each call starts from a new plant, so it shares no work with another.
        {VERIFIED}""",
        {"Job": "", "Figure": "", "Lower": ".6g", "Upper": ".6g", "Tolerance": ".1%"}
        | {"Time, s": ".2f", "`verify()`, s": ".2f"},
        rows,
    )


def _row(label: str, figure: str, call: Any, tolerance: float) -> list[Any]:
    seconds, found = timed(partial(call, tolerance=tolerance))
    verifying, is_valid = timed(found.verify)
    is_tight = np.divide(found.upper, found.lower) <= 1 + tolerance
    require(is_valid and is_tight, f"the {figure} of {label} is enclosed")
    return [label, figure, found.lower, found.upper, tolerance, seconds, verifying]


def specifications(quick: bool) -> Table:
    rows = []
    for name, job in list(JOBS.items())[: 1 if quick else None]:
        wanted = goals_of(job)
        seconds, report = timed(partial(pr.check, plant_of(job), controller_of(job), wanted))
        highest = max(result.lower for result in report.results)
        stated = max(job["given"]["indices"]) if "given" in job else job["structure"]["best_index"]
        require(abs(highest / stated - 1) < 0.02, f"{name} has its stated index")
        verdicts = [result.verdict for result in report.results]
        require("unknown" not in verdicts and report.verify(), f"each goal of {name} is decided")
        sampling, sampled = timed(partial(_sampled, job, 100 if quick else 10_000))
        counts = verdicts.count("met"), verdicts.count("violated")
        rows.append([f"`{name}`", *counts, stated, highest, seconds, sampled, sampling])
    return Table(
        "Specifications of published jobs",
        f"""`check` decides each job's goals. *Stated* is the highest index in its file, which
        comes from grids, and *found* is the highest `lower`. Beside it, 10,000 random members get
        their indices from the same floating-point code, in stacks. That proves nothing, and can
        miss a violation. {VERIFIED}""",
        {"Job": "", "Met": "d", "Violated": "d", "Stated": ".4g", "Found": ".4g"}
        | {"`check`, s": ".2f", "Sampled": ".4g", "10,000 samples, s": ".2f"},
        rows,
    )


def _sampled(job: dict[str, Any], count: int) -> float:
    """The highest index among random members."""
    loop = connect(plant_of(job), controller_of(job))
    box = loop.plant.box
    x = np.random.default_rng(0).uniform(box.lower, box.upper, (count, len(box)))
    criteria = [each for goal in goals_of(job) for each in goal.criteria(loop)]
    parts = np.array_split(x, max(count // 250, 1))
    return max(each.indices(each.floats.at(part))[0].max() for each in criteria for part in parts)


def responses(quick: bool) -> Table:
    rows = []
    for name in ["bicycle"] if quick else IN_TIME:
        for sampled in False, True:
            problem = pr.plants.load(name, sampled=sampled)
            plant, K = problem.plant, pr.lqr(problem.plant, problem.Q, problem.R, certify=False).K
            peak = partial(pr.goals.Peak, plant.inputs[0], plant.states[0])
            rows.append(_proved_in_time(f"`{name}`" + ", sampled" * sampled, plant, K, peak))
    for name in [] if quick else ["dead_time", "positioning", "dc_motor", "dc_servo"]:
        loop = plant_of(JOBS[name]), controller_of(JOBS[name])
        rows.append(_proved_in_time(f"`{name}`", *loop, partial(pr.goals.Overshoot, "y")))
    return Table(
        "Proofs in time",
        f"""Each limit is 5% above the worst value found. For an engineering plant under `lqr`, it
        is on the first state after a step at the first input. For a published job it is on the
        overshoot. The time limit is 60 s. {VERIFIED}""",
        {"Loop": "", "Parameters": "d", "Verdict": "", "Boxes": "d", "Time, s": ".2f"},
        rows,
    )


def _proved_in_time(label: str, plant: pr.Plant, K: Any, goal_below: Any) -> list[Any]:
    # So low a limit is violated at once, and needs no proof.
    worst = 1e-12 * pr.check(plant, K, goal_below(1e-12)).results[0].lower
    seconds, report = timed(partial(pr.check, plant, K, goal_below(1.05 * worst), time_limit=60))
    require(report.verdict != "violated" and report.verify(), f"{label} has no worse member")
    [proved] = record_of(report.results[0]).levels
    boxes = len(proved.proof.pieces) if proved else "-"
    return [label, len(plant.box), report.verdict, boxes, seconds]
