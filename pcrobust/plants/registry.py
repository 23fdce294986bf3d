"""Finding, loading and checking plugins. Only the one asked for is imported."""

import inspect
from collections.abc import Callable
from importlib.metadata import entry_points
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust.errors import InputError
from pcrobust.goals.problem import Problem
from pcrobust.models.plant import family_of

_GROUP = "pcrobust.plants"


def names() -> list[str]:
    """The names of the installed plugins."""
    return sorted(entry_points(group=_GROUP).names)


def load(name: str, /, **options: Any) -> Problem:
    """Build the `Problem` of the plugin `name`, which receives the options."""
    return build(factory(name), f"plugin {name!r}", options)


def check(plugin: str | Callable[..., Problem], /, **options: Any) -> Problem:
    """Check a plugin, by name or as its function, and return its `Problem`.

    Raises `InputError` with every rule that it breaks.
    """
    function = factory(plugin) if isinstance(plugin, str) else plugin
    first, second = (build(function, "the plugin", options) for _ in range(2))
    is_repeatable = np.array_equal(_fingerprint(first), _fingerprint(second))
    rules = {
        "it needs a docstring, whose first line `pcrobust plants` shows": inspect.getdoc(function),
        "its Problem needs a description that names the source": first.description,
        "its plant needs an input": family_of(first.plant).inputs,
        "two calls must give the same problem": is_repeatable,
    }
    if broken := [rule for rule, kept in rules.items() if not kept]:
        raise InputError("the plugin does not conform: " + "; ".join(broken))
    return first


def _fingerprint(problem: Problem) -> _checks.Array:
    """Numbers that tell problems apart: the weights, the box, and A and B at two of its corners."""
    plant = problem.plant
    ends = [plant.at(**{name: box[end] for name, box in plant.box.items()}) for end in (0, 1)]
    Q, W = (list(M.values()) if isinstance(M, dict) else M for M in (problem.Q, problem.W))
    noises = [] if problem.V is None else [W, problem.V]
    parts: list[Any] = [Q, problem.R, problem.N, *noises, *plant.box.values(), *ends[0], *ends[1]]
    return np.concatenate([np.ravel(part) for part in parts])


def factory(name: str) -> Callable[..., Problem]:
    """Import a plugin's function."""
    _checks.one_of(name, "plant", names())
    found = list(entry_points(group=_GROUP, name=name))
    # Another package cannot take over the name of a bundled plant.
    found = [entry for entry in found if entry.module.startswith("pcrobust.")] or found
    if len(targets := sorted({entry.value for entry in found})) > 1:
        raise InputError(f"plugin {name!r} is claimed by {' and '.join(targets)}; uninstall one")
    try:
        return found[0].load()
    except (Exception, SystemExit) as error:
        raise InputError(
            f"plugin {name!r} ({targets[0]}) cannot be imported: {type(error).__name__}: {error}"
        ) from error


def build(function: Callable[..., Any], what: str, options: dict[str, Any]) -> Problem:
    """Call a function that should return a `Problem`."""
    try:
        arguments = inspect.signature(function).parameters
        if not any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values()):
            for option in options:
                _checks.one_of(option, "option", arguments)
        problem = function(**options)
    except InputError as error:
        raise InputError(f"{what}: {error}") from error
    except (Exception, SystemExit) as error:
        raise InputError(f"{what} failed: {type(error).__name__}: {error}") from error
    if not isinstance(problem, Problem):
        raise InputError(
            f"{what} must return pcrobust.Problem(plant, Q, R); found {type(problem).__name__}"
        )
    return problem
