"""`pcrobust design`."""

import argparse
import math
from typing import Any

from pcrobust._display import table
from pcrobust.cli import figures
from pcrobust.cli.certify import margin_summary
from pcrobust.cli.targets import (
    Reply,
    load_problem,
    rates_from,
    require_destinations,
    schedule_from,
    write_c_source,
)
from pcrobust.design.design import Design
from pcrobust.design.lqr import lqg, lqr
from pcrobust.errors import Error, InputError
from pcrobust.io.certificates import summary
from pcrobust.io.controllers import described
from pcrobust.io.fields import attributes, finite_or_none
from pcrobust.models.plant import family_of
from pcrobust.systems.c_source import require_sampled


def run(arguments: argparse.Namespace) -> Reply:
    problem = load_problem(arguments.target, arguments.option)
    files = [("--save", arguments.save), ("--c-source", arguments.c_source)]
    require_destinations([arguments.target], files)
    if arguments.c_source:
        require_sampled(problem.plant.dt)
    if problem.Q is None:
        raise InputError(f"{arguments.target} has no weights. Return Problem(plant, Q, R)")
    if problem.goals:
        print("warning: the design does not use the Problem's goals. Run pcrobust check on it")
    folder = arguments.figures and figures.prepare(arguments.figures)
    measured = arguments.measured and [name.strip() for name in arguments.measured.split(",")]
    shared = attributes(arguments, "decay", "time_limit", "search_limit")
    shared["measured"] = measured or problem.measured
    wishes = {
        "margin": arguments.margin,
        "schedule": schedule_from(arguments.schedule),
        "rates": rates_from(arguments.rate),
    }

    def design_by(method: str, **options: Any) -> Design:
        options |= {"N": problem.N, "method": method, **shared}
        if problem.W is not None and problem.V is not None:
            return lqg(problem.plant, problem.Q, problem.R, problem.W, problem.V, **options)
        options |= {"order": arguments.order, "solver": arguments.solver}
        return lqr(problem.plant, problem.Q, problem.R, **options)

    design = design_by(arguments.method, **wishes)
    has_noise = problem.V is not None
    is_papers = shared["measured"] is None and not has_noise and not isinstance(problem.Q, dict)
    rivals: dict[str, Design | None] = {}
    for method in ("nominal", *["galerkin"] * is_papers, "optimal"):
        try:
            rivals[method] = design if method == design.method else design_by(method)
        except Error:
            rivals[method] = None
    first = _claims(design)
    written = _write(design, arguments)
    if folder:
        found = {method: rival for method, rival in rivals.items() if rival}
        names = figures.write(folder, problem, design, found, shared | wishes)
        written += ["", f"figures in {folder}: {', '.join(names)}"]
    comparison, report = _comparison(rivals, has_noise), str(design)
    # The costs and the figures have called the user's function, which can undo a proof.
    if _claims(design) != first:
        _write(design, arguments)
        comparison = _comparison(rivals, has_noise)
    lines = [problem.description, "", report, "", comparison, *written]
    data = {
        **described(design.controller),
        **attributes(family_of(design.plant), "states", "inputs"),
        "dt": design.plant.dt,
        **attributes(design, "method", "order"),
        **_outcome(design),
        **attributes(design, "cost_error", "lower_bound"),
        "certificate": design.certificate and summary(design.certificate),
        "disk_margin": margin_summary(design.disk_margin),
        "comparison": {method: _outcome(rival) for method, rival in rivals.items()},
        **({"figures": names} if folder else {}),
    }
    is_stable = design.certificate.verdict == "stable"
    has_margin = not design.margin or bool(design.disk_margin and design.disk_margin.proof)
    return Reply("\n".join(lines).strip("\n"), data, is_stable and has_margin)


def _claims(design: Design) -> tuple[str, str]:
    return str(design.certificate), str(design.disk_margin)


def _write(design: Design, arguments: argparse.Namespace) -> list[str]:
    """Write the design and its C source, if they are asked for, and say so."""
    lines = []
    if arguments.save:
        design.save(arguments.save)
        lines += ["", f"saved to {arguments.save}"]
    if arguments.c_source:
        lines += ["", write_c_source(design.controller, arguments.c_source)]
    return lines


def _outcome(design: Design | None) -> dict[str, Any]:
    if design is None or design.certificate is None:
        return {"cost": None, "verdict": "no gain"}
    return {"cost": finite_or_none(design.cost), "verdict": design.certificate.verdict}


def _comparison(rivals: dict[str, Design | None], has_noise: bool) -> str:
    rows = [["method", "expected cost", "verdict"]]
    for method, rival in rivals.items():
        name = f"{method} (textbook LQG)" if has_noise and method == "nominal" else method
        cost = "-"
        if rival:
            name += "" if rival.order is None else f", order {rival.order}"
            cost = f"{rival.cost:.6g}" if math.isfinite(rival.cost) else "infinite"
        rows.append([name, cost, _outcome(rival)["verdict"]])
    return table(rows)
