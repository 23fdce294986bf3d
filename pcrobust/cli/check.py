"""`pcrobust check`."""

import argparse

from pcrobust.cli.certify import gain_from, loop_of
from pcrobust.cli.targets import Reply, load_problem, require_destinations, write_c_source
from pcrobust.errors import InputError
from pcrobust.io.certificates import summary
from pcrobust.io.controllers import described
from pcrobust.io.reports import result_summary
from pcrobust.reports.report import Report, check, require_report_name
from pcrobust.systems.c_source import require_sampled


def run(arguments: argparse.Namespace) -> Reply:
    files = [("--report", name) for name in arguments.report] + [("--c-source", arguments.c_source)]
    for name in arguments.report:
        require_report_name(name)
    require_destinations([arguments.target, arguments.gain], files)
    is_saved = arguments.target.lower().endswith((".json", ".html"))
    report = _rechecked(arguments) if is_saved else _checked(arguments)
    if arguments.c_source:
        require_sampled(report.plant.dt)
    # Printing and drawing call the user's function, which can undo a proof. Files must follow that.
    text = str(report)
    written = _write(report, arguments)
    if str(report) != text:
        _write(report, arguments)
    data = {
        "verdict": report.verdict,
        "goals": [result_summary(r) | {"probability": r.probability} for r in report.results],
        "certificate": summary(report.certificate),
        **described(report.controller),
    }
    return Reply("\n".join([str(report), *written]), data, report.verdict == "met")


def _rechecked(arguments: argparse.Namespace) -> Report:
    for flag in "option", "gain", "tolerance":
        if getattr(arguments, flag) not in (None, []):
            raise InputError(f"--{flag} does not apply to a saved report")
    return Report.load(arguments.target)


def _checked(arguments: argparse.Namespace) -> Report:
    problem = load_problem(arguments.target, arguments.option)
    if not problem.goals:
        raise InputError(f"{arguments.target} has no goals. Return Problem(plant, goals=[...])")
    plant, controller = problem.plant, problem.controller
    if arguments.gain is not None:
        plant, controller = loop_of(plant, gain_from(arguments.gain))
    elif controller is None:
        raise InputError(f"{arguments.target} has no controller. Give the Problem one, or --gain")
    if arguments.c_source:
        require_sampled(plant.dt)
    limits = {"tolerance": arguments.tolerance, "time_limit": arguments.time_limit}
    return check(plant, controller, problem.goals, **limits)


def _write(report: Report, arguments: argparse.Namespace) -> list[str]:
    lines = []
    for name in arguments.report:
        report.save(name)
        lines.append(f"report in {name}")
    if arguments.c_source:
        lines.append(write_c_source(report.controller, arguments.c_source))
    return [""] * bool(lines) + lines
