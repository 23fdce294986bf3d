"""Whose code a trace has met, and so whether it is followed, trusted or refused."""

import dis
import functools
import itertools
import sys
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from pcrobust.models.tracing.tape import place

# These pass values along without looking at them, so they need no stand-in.
_TRANSPARENT = {"abc", "collections", "copy", "dataclasses", "enum", "functools", "itertools"}
_TRANSPARENT |= {"numbers", "operator", "types", "typing"}
# These give the same results each time, so they may be called with constants.
_STEADY = {"builtins", "math", "cmath", "numpy", "scipy", "control", "pandas", "sympy", "json"}
_STEADY |= {"fractions", "decimal", "statistics", "logging", "warnings", "posixpath", "ntpath"}
_STEADY |= {"pathlib", "re"}
_LIBRARIES = {*sys.stdlib_module_names, *_STEADY, "pcrobust", "chaospy", "matplotlib"}

_HEAP_TYPE = 1 << 9
_UNRELATED_ERRORS = {"ImportError", "ModuleNotFoundError", "KeyError", "FileNotFoundError"}


def name_of(function: Any) -> str:
    """Such as numpy.roots: the package, without the modules within it."""
    owner = function if hasattr(function, "__name__") else type(function)
    package = str(getattr(owner, "__module__", None) or "").partition(".")[0]
    return f"{package}.{owner.__name__}".removeprefix("builtins").lstrip(".")


def _package(module: Any) -> str:
    return str(module).partition(".")[0].lstrip("_")


def is_users(module: Any) -> bool:
    """Whether the code of the module of this name is followed. The catalogue's plants are."""
    return _package(module) not in _LIBRARIES or str(module).startswith("pcrobust.plants.")


def is_users_class(kind: type) -> bool:
    """Whether the class is copied. One made by `exec` claims to be built in, but is the user's."""
    is_python = bool(kind.__flags__ & _HEAP_TYPE)
    return is_python and (kind.__module__ == "builtins" or is_users(kind.__module__))


def is_transparent(thing: Any) -> bool:
    """Whether this part of a library can be used as it is, since it only passes values along."""
    if thing is functools.singledispatch or thing is functools.singledispatchmethod:
        return False
    if isinstance(thing, types.FunctionType):
        # A closure may hold the user's code, but not that of a named tuple's methods.
        module = _package(thing.__globals__["__name__"])
        return module == "collections" or (module in _TRANSPARENT and not thing.__closure__)
    if isinstance(thing, types.BuiltinFunctionType):
        return thing.__self__ is tuple or _package(thing.__module__) in _TRANSPARENT
    if isinstance(thing, type):
        is_basic = issubclass(thing, np.generic | BaseException) or thing.__module__ == "builtins"
        return is_basic or _package(thing.__module__) in _TRANSPARENT
    return type(thing) is object or type(thing).__module__ in ("dataclasses", "typing")


def _module_of(thing: Any) -> str:
    owner = getattr(thing, "__self__", None) if callable(thing) else None
    if owner is not None and not isinstance(owner, types.ModuleType):
        return _module_of(owner)
    has_own = callable(thing) and getattr(thing, "__module__", None)
    return str(has_own or type(thing).__module__)


def is_steady(thing: Any) -> bool:
    """Whether a library's function or iterator may be run on constants."""
    module = _module_of(thing)
    is_random = module.startswith("numpy.random") or getattr(thing, "__name__", "") == "rvs"
    is_used_up = module == "builtins" and isinstance(thing, Iterator)
    return _package(module) in _STEADY and not (is_random or is_used_up)


def hidden_branch(code: types.CodeType) -> str | None:
    """What lets this code choose a path without asking a traced value, which would notice.

    An error is such a choice: `math.sqrt` raises one for some members, but never in a trace.
    """
    if code.co_name == "__exit__":
        where = place(code.co_filename, code.co_firstlineno)
        return f"a context manager, which can hide a branch{where}"
    is_suspect = code.co_exceptiontable or "__class__" in code.co_names
    is_suspect = is_suspect or dis.opmap["MATCH_CLASS"] in code.co_code[::2]
    for before, step in itertools.pairwise(dis.get_instructions(code) if is_suspect else ()):
        where = place(code.co_filename, step.positions.lineno if step.positions else None)
        is_bare = (before.opname, step.opname) == ("PUSH_EXC_INFO", "POP_TOP")
        catches = step.opname in ("CHECK_EXC_MATCH", "CHECK_EG_MATCH")
        if is_bare or (catches and before.argval not in _UNRELATED_ERRORS):
            return f"an except clause, which can hide a branch{where}"
        if step.opname == "MATCH_CLASS" or (step.opname, step.argval) == ("LOAD_ATTR", "__class__"):
            return f"a test of a type{where}"
    inner = (hidden_branch(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return next(filter(None, inner), None)
