"""`pcrobust design`."""

import argparse
import math
import os
from typing import Any

from pcrobust._display import table
from pcrobust.cli import figures
from pcrobust.cli.targets import Report, load_problem
from pcrobust.design.design import Design
from pcrobust.design.lqr import lqr
from pcrobust.errors import Error, InputError
from pcrobust.io.certificates import summary
from pcrobust.io.designs import CONVENTION, finite_or_none
from pcrobust.io.files import require_writable


def run(arguments: argparse.Namespace) -> Report:
    problem = load_problem(arguments.target, arguments.option)
    folder = arguments.figures and figures.prepare(arguments.figures)
    if arguments.save:
        path, source = require_writable(arguments.save), arguments.target.rpartition(".py:")[0]
        inputs = [name for name in (arguments.target, f"{source}.py") if os.path.isfile(name)]
        if path.exists() and any(map(path.samefile, inputs)):
            raise InputError(
                f"--save would overwrite the plant's own file {path}; give another name"
            )
    options = {key: getattr(arguments, key) for key in ("order", "solver", "decay", "time_limit")}

    def design_by(method: str) -> Design:
        return lqr(problem.plant, problem.Q, problem.R, N=problem.N, method=method, **options)

    design = design_by(arguments.method)
    rivals: dict[str, Design | None] = {}
    for method in ("nominal", "galerkin", "optimal"):
        try:
            rivals[method] = design if method == design.method else design_by(method)
        except Error:
            rivals[method] = None
    lines = [problem.description, "", str(design), "", _comparison(rivals)]
    data = {
        "convention": CONVENTION,
        "K": design.K.tolist(),
        "states": design.plant.states,
        "inputs": design.plant.inputs,
        "dt": design.plant.dt,
        "method": design.method,
        "order": design.order,
        **_outcome(design),
        "cost_error": design.cost_error,
        "lower_bound": design.lower_bound,
        "certificate": design.certificate and summary(design.certificate),
        "comparison": {method: _outcome(rival) for method, rival in rivals.items()},
    }
    if arguments.save:
        design.save(arguments.save)
        lines += ["", f"saved to {arguments.save}"]
    if folder:
        gains = {method: rival.K for method, rival in rivals.items() if rival}
        data["figures"] = names = figures.write(folder, problem, design, gains)
        lines += ["", f"figures in {folder}: {', '.join(names)}"]
    return Report("\n".join(lines).strip("\n"), data, data["verdict"] == "stable")


def _outcome(design: Design | None) -> dict[str, Any]:
    if design is None or design.certificate is None:
        return {"cost": None, "verdict": "no gain"}
    return {"cost": finite_or_none(design.cost), "verdict": design.certificate.verdict}


def _comparison(rivals: dict[str, Design | None]) -> str:
    rows = [["method", "expected cost", "verdict"]]
    for method, rival in rivals.items():
        name = method if rival is None or rival.order is None else f"{method}, order {rival.order}"
        cost = (
            "-"
            if rival is None
            else f"{rival.cost:.6g}"
            if math.isfinite(rival.cost)
            else "infinite"
        )
        rows.append([name, cost, _outcome(rival)["verdict"]])
    return table(rows)
