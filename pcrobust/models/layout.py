"""Which of a plant's signals a user means, by their names or by the size of an array."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.errors import AccuracyWarning, InputError, warn
from pcrobust.systems.family import Family
from pcrobust.systems.labels import in_order
from pcrobust.verifier.formula import support


def sensors_of(
    family: Family, measured: Any, count: int | None = None
) -> tuple[Array, tuple[str, ...]]:
    """The rows that give y from (x, outputs), and y's names.

    None is the whole state; or without the past inputs, if that makes `count` measurements. For a
    transfer function it is the outputs.
    """
    n, outputs = len(family.states), len(family.outputs)
    if measured is None and family.is_transfer:
        return np.eye(n + outputs)[n:], family.outputs
    if measured is None:
        size = family.own if count == family.own else n
        return np.eye(size, n + outputs), family.states[:size]
    if _checks.are_names(measured):
        names = tuple(_checks.signals(measured, "measured"))
        return np.eye(n + outputs)[located(family, names, family.states)], names
    C = on_states(family, in_order(measured, "measured", None, family.states), "measured")
    names = tuple(family.states[i] for i in C.argmax(axis=1))
    is_choice = len(set(names)) == len(C) and np.array_equal(C, np.eye(n)[C.argmax(axis=1)])
    names = names if is_choice else _checks.labels(None, "measured", len(C), "y")
    return np.pad(C, [(0, 0), (0, outputs)]), names


def noisy_sensors(family: Family, V: Any) -> int | None:
    """How many states V says are measured. Past inputs count only if V gives them a noise."""
    if V is None:
        return None
    size = len(V) if isinstance(V, Mapping) else max(_checks.real_array(V, "V").shape, default=1)
    return size if size == len(family.states) else family.own


def feeds_through(family: Family, sensors: Array) -> Array:
    """Which measurements can depend directly on the input."""
    return np.asarray((sensors[:, len(family.states) :] != 0) @ support(family.D).any(axis=1))


def located(family: Family, names: Any, before: Sequence[str]) -> Array:
    """The places of the names among `before` and then the outputs."""
    known = [*before, *family.outputs]
    for name in names:
        require_one_meaning(family, _checks.one_of(name, "signal", dict.fromkeys(known)))
    return np.array([known.index(name) for name in names], dtype=int)


def require_one_meaning(family: Family, name: str) -> None:
    if name in family.states and _differs(family, name, family.states.index(name)):
        raise InputError(
            f"{name!r} names both a state and an output that differs from it. Rename one, "
            "with states= or outputs="
        )


def question_an_input(family: Family, name: str) -> None:
    signals = (*family.states, *family.all_inputs)
    if name in family.all_inputs and _differs(family, name, signals.index(name)):
        warn(
            f"{name!r} names both an input and an output that differs from it. The input is "
            "taken; rename one, with inputs= or outputs=",
            AccuracyWarning,
        )


def _differs(family: Family, name: str, place: int) -> bool:
    """Whether an output has this name, and is not the entry of (x, inputs) at that place."""
    if name not in family.outputs:
        return False
    _, _, [C], [D] = family.whole.at(family.box.mean)
    row = np.append(C[i := family.outputs.index(name)], D[i])
    return not np.array_equal(row, np.eye(len(row))[place])


def layouts_of(family: Family, integrators: int) -> dict[int, Array]:
    """For each size that an array may have, the states (x, q) that its entries stand for."""
    n, own = len(family.states), np.arange(family.own)
    choices = own, np.arange(n), np.r_[own, n : n + integrators], np.arange(n + integrators)
    return {len(chosen): chosen for chosen in choices}


def on_states(
    family: Family, value: Any, name: str, integrators: int = 0, rows: int | None = None
) -> Array:
    """A matrix with a column for each state. Those of past inputs and integrators may be absent."""
    array, size = _checks.real_array(value, name), len(family.states) + integrators
    width = array.shape[-1] if array.ndim == 2 else array.size // (rows or 1)
    chosen = layouts_of(family, integrators).get(width, np.arange(size))
    array = _checks.matrix(array, name, rows, len(chosen))
    if rows is None and not len(array):
        raise InputError(f"{name} must have at least one row")
    return np.asarray(array @ np.eye(size)[chosen])
