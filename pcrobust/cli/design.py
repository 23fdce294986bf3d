"""`pcrobust design`."""

import argparse
import math
import os
import re
from pathlib import Path
from typing import Any

from pcrobust._display import table
from pcrobust.cli import figures
from pcrobust.cli.certify import margin_summary
from pcrobust.cli.targets import Reply, load_problem, rates_from, schedule_from
from pcrobust.design.design import Design
from pcrobust.design.lqr import lqg, lqr
from pcrobust.errors import Error, InputError
from pcrobust.goals.problem import Problem
from pcrobust.io.certificates import summary
from pcrobust.io.controllers import described
from pcrobust.io.fields import attributes, finite_or_none
from pcrobust.io.files import require_writable, write_atomically
from pcrobust.models.plant import family_of
from pcrobust.systems.c_source import require_sampled


def run(arguments: argparse.Namespace) -> Reply:
    problem = load_problem(arguments.target, arguments.option)
    _require_destinations(arguments, problem)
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
        source = design.controller.to_c(_identifier(arguments.c_source))
        write_atomically(arguments.c_source, source.encode("ascii"))
        lines += ["", f"C source in {arguments.c_source}"]
    return lines


def _require_destinations(arguments: argparse.Namespace, problem: Problem) -> None:
    """Fail before the design if its files cannot be written, or would replace the plant's."""
    source = arguments.target.rpartition(".py:")[0]
    inputs = [name for name in (arguments.target, f"{source}.py") if os.path.isfile(name)]
    files = {"--save": arguments.save, "--c-source": arguments.c_source}
    paths = {flag: require_writable(name) for flag, name in files.items() if name}
    for flag, path in paths.items():
        if path.exists() and any(map(path.samefile, inputs)):
            raise InputError(
                f"{flag} would overwrite the plant's own file {path}; give another name"
            )
    if len({path.resolve() for path in paths.values()}) < len(paths):
        raise InputError("--save and --c-source name the same file")
    if arguments.c_source:
        require_sampled(problem.plant.dt)


def _identifier(path: str) -> str:
    """The C function is named after its file."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", Path(path).stem).strip("_")
    return name if name[:1].isalpha() else f"controller_{name}".rstrip("_")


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
