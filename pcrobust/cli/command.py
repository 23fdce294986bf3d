"""Arguments, messages and exit statuses."""

import argparse
import contextlib
import inspect
import io
import json
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from pcrobust._version import __version__
from pcrobust.analysis.certificate import TIME_LIMIT
from pcrobust.cli import certify, check, design
from pcrobust.cli.targets import Reply
from pcrobust.design.request import METHODS
from pcrobust.errors import Error, InputError, StabilityWarning
from pcrobust.lmi.solvers import SOLVERS
from pcrobust.plants import registry

_STATUSES = "exit status: 0 if proved stable, 1 if not or without a gain, 2 for bad input"
_CHECK_STATUSES = "exit status: 0 if every goal is proved, 1 if not, 2 for bad input"
_GAIN = "a saved design, a .mat or .npz file with K, or '[[1, 2]]'"
_TARGET = "a name from `pcrobust plants`, a .mat or .npz file, or file.py:function"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors="replace")
    arguments = _parser().parse_args(argv)
    try:
        # What a user's model prints must not end up inside the JSON.
        with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
            warnings.simplefilter("default")
            warnings.simplefilter("ignore", StabilityWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}")
            report = arguments.run(arguments)
    except Error as error:
        print(f"pcrobust: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    print(json.dumps(report.data, indent=2) if arguments.json else report.text)
    return 0 if report.is_good else 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pcrobust", description="Robust control with a proof of stability. Gains are u = Kx."
    )
    parser.add_argument("--version", action="version", version=f"pcrobust {__version__}")
    commands = parser.add_subparsers(required=True, dest="command")

    def add(name: str, run: Any, summary: str, epilog: str | None = _STATUSES) -> Any:
        # An abbreviated flag would break as soon as another flag began the same way.
        command = commands.add_parser(name, help=summary, epilog=epilog, allow_abbrev=False)
        command.set_defaults(run=run)
        return command

    listing = add("plants", _plants, "list the installed plants", epilog=None)

    designing = add("design", design.run, "design a controller and prove it stable")
    designing.add_argument("target", help=_TARGET)
    designing.add_argument("--method", choices=METHODS, default="optimal", help="default: optimal")
    designing.add_argument("--order", type=int, help="of the surrogate, for galerkin and lmi")
    designing.add_argument("--solver", choices=SOLVERS, type=str.lower, help="for lmi")
    designing.add_argument("--measured", metavar="NAME,...", help="the signals that have a sensor")
    _repeated(designing, "--schedule", "a parameter that is known on line", "NAME[=DEGREE]")
    designing.add_argument("--search-limit", type=float, metavar="SECONDS", help="for the search")
    designing.add_argument("--save", metavar="FILE", help="write the design (.json) or gain (.mat)")
    designing.add_argument("--figures", metavar="DIR", help="write the figures that apply")

    proving = add("certify", certify.run, "prove a loop stable, or refute it")
    proving.add_argument("target", help=f"{_TARGET}; or a saved design (.json) to recheck")
    proving.add_argument("--gain", metavar="K", help=f"{_GAIN}; default: the Problem's, or none")

    checking = add("check", check.run, "prove that a loop meets its goals", _CHECK_STATUSES)
    checking.add_argument("target", help=f"{_TARGET}; or a saved report (.json) to recheck")
    checking.add_argument("--gain", metavar="K", help=f"{_GAIN}; default: the Problem's controller")
    checking.add_argument("--tolerance", type=float, help="also bound each index, to this fraction")
    _repeated(checking, "--report", "write the report (.html or .json)", "FILE")

    for command in (designing, proving):
        command.add_argument("--decay", type=float, help="a stricter bound on the poles")
        command.add_argument("--margin", type=float, help="a disk margin that must be proved")
        _repeated(command, "--rate", "prove it while a parameter moves by so much a second")
    for command in (designing, checking):
        command.add_argument("--c-source", metavar="FILE", help="write a sampled controller as C99")
    for command in (designing, proving, checking):
        command.add_argument(
            "--time-limit", type=float, default=TIME_LIMIT, metavar="SECONDS", help="for a proof"
        )
        _repeated(command, "--option", "an argument of the plugin, the function or read_problem")
    for command in (listing, designing, proving, checking):
        command.add_argument("--json", action="store_true", help="print JSON")
    return parser


def _repeated(command: Any, flag: str, meaning: str, form: str = "NAME=VALUE") -> None:
    text = f"{meaning}; may be repeated"
    command.add_argument(flag, action="append", default=[], metavar=form, help=text)


def _plants(_: argparse.Namespace) -> Reply:
    summaries = {}
    for name in registry.names():
        try:
            summaries[name] = (inspect.getdoc(registry.factory(name)) or "").partition("\n")[0]
        except InputError as error:
            summaries[name] = f"broken: {error}"
    width = max(map(len, summaries), default=0)
    text = "\n".join(f"{name:{width}}  {summary}" for name, summary in summaries.items())
    return Reply(text, summaries, is_good=True)
