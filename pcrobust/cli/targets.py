"""From the words of a command line to a `Problem`, and to the files that a command writes."""

import ast
import importlib.util
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pcrobust import _checks
from pcrobust.errors import InputError
from pcrobust.goals.problem import Problem
from pcrobust.io.files import require_readable, require_writable, write_atomically
from pcrobust.io.problems import read_problem
from pcrobust.models.controller import Controller
from pcrobust.plants import registry


class Reply(NamedTuple):
    """What a command has to say, for people and for programs."""

    text: str
    data: dict[str, Any]
    is_good: bool


def load_problem(target: str, settings: Sequence[str]) -> Problem:
    options = dict(map(_option, settings))
    if target in registry.names():
        return registry.load(target, **options)
    path, _, name = target.rpartition(":")
    if path.endswith(".py"):
        return registry.build(_function(path, name), target, options)
    if target.endswith(".py"):
        raise InputError(f"name the function that returns the Problem, as in {target}:problem")
    if os.path.isfile(target) or "." in target or os.sep in target:
        for option in options:
            _checks.one_of(option, "option", read_problem.__kwdefaults__ or ())
        return read_problem(target, **options)
    return registry.load(target)


def require_destinations(
    sources: Sequence[str | None], files: Sequence[tuple[str, str | None]]
) -> None:
    """Fail before long work if a flag's file cannot be written, or would replace a source."""
    names = (
        each
        for name in filter(None, sources)
        for each in (name, f"{name.rpartition('.py:')[0]}.py")
    )
    inputs = [name for name in names if os.path.isfile(name)]
    flags: dict[Path, str] = {}
    for flag, path in ((flag, require_writable(name)) for flag, name in files if name):
        if path.exists() and any(map(path.samefile, inputs)):
            raise InputError(
                f"{flag} would overwrite the plant's own file {path}; give another name"
            )
        if path.resolve() in flags:
            raise InputError(f"{flags[path.resolve()]} and {flag} name the same file")
        flags[path.resolve()] = flag


def write_c_source(controller: Controller, path: str) -> str:
    """The C function is named after its file. Returns a line that says where it is."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", Path(path).stem).strip("_")
    name = name if name[:1].isalpha() else f"controller_{name}".rstrip("_")
    write_atomically(path, controller.to_c(name).encode("ascii"))
    return f"C source in {path}"


def rates_from(settings: Sequence[str]) -> dict[str, float] | None:
    pairs = [setting.partition("=") for setting in settings]
    try:
        return {name: float(value) for name, _, value in pairs} or None
    except ValueError:
        raise InputError(f"--rate takes NAME=VALUE, such as V=20; found {settings}") from None


def schedule_from(settings: Sequence[str]) -> dict[str, int] | list[str] | None:
    pairs = [setting.partition("=") for setting in settings]
    if not any(equals for _, equals, _ in pairs):
        return [name for name, _, _ in pairs] or None
    try:
        return {name: int(degree) for name, _, degree in pairs}
    except ValueError:
        raise InputError(
            f"--schedule takes a whole degree for every name, such as V=2, or for none; "
            f"found {settings}"
        ) from None


def _option(setting: str) -> tuple[str, Any]:
    name, equals, text = setting.partition("=")
    if not equals:
        raise InputError(f"--option takes NAME=VALUE; found {setting!r}")
    try:
        return name, ast.literal_eval(text.capitalize() if text in ("true", "false") else text)
    except (ValueError, SyntaxError):
        return name, text


def _function(path: str, name: str) -> Any:
    """Import a file as a script would see itself: with its neighbours importable."""
    file = require_readable(path).resolve()
    module_name = f"_{file.stem}_" if file.stem in sys.modules else file.stem
    spec: Any = importlib.util.spec_from_file_location(module_name, file)
    module = sys.modules[module_name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(file.parent))
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise InputError(f"{path} cannot be run: {type(error).__name__}: {error}") from error
    functions = [key for key, value in vars(module).items() if callable(value)]
    return getattr(module, _checks.one_of(name, f"function in {path}", functions))
