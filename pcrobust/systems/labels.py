"""Tables whose rows and columns have names, as those of pandas do. The names are followed."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from pcrobust import _checks
from pcrobust.errors import AccuracyWarning, InputError, warn

Axis: TypeAlias = tuple[str, ...] | None


class Labels(NamedTuple):
    """The names of a system's signals, as far as they are known."""

    states: Sequence[str] | None = None
    inputs: Sequence[str] | None = None
    outputs: Sequence[str] | None = None

    def require_order_of(self, other: "Labels") -> None:
        for kind, own, theirs in zip(self._fields, self, other, strict=True):
            require_same_order(own, theirs, f"the {kind}")


def require_same_order(first: Any, second: Any, what: str) -> None:
    """Two lists of names for the same signals may differ, but no name may stand for two signals."""
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        for place, name in enumerate(first):
            if name in second and second.index(name) != place:
                raise InputError(
                    f"{what} are named {list(first)} in one place and {list(second)} in another, "
                    f"so {name!r} could be either of two. Put them in one order"
                )


def places(names: Sequence[str], among: Sequence[str] | None, what: str) -> list[int]:
    """Where each name stands among the others. If those are other names, it keeps its place."""
    if among is not None and sorted(among) == sorted(names):
        return [among.index(name) for name in names]
    require_same_order(names, among, what)
    return list(range(len(names)))


def axes_of(value: Any) -> list[Axis]:
    """The labels on each axis of a Series or a DataFrame. An axis that is numbered has None."""
    if not (hasattr(value, "axes") and hasattr(value, "reindex")):
        return []
    return [_names(axis) for axis in value.axes]


def _names(axis: Any) -> Axis:
    """A SymPy symbol stands for its name, and a pair such as (name, unit) for its first part."""
    if all(isinstance(label, numbers.Real) for label in axis):
        return None
    return tuple(str(label[0] if isinstance(label, tuple) and label else label) for label in axis)


def in_order(
    value: Any, name: str, rows: Sequence[str] | None, columns: Sequence[str] | None = None
) -> Any:
    """A table with its rows and columns in the order of these names, and zeros for those it lacks.

    None leaves an axis as it is. A Series may run along either axis. Anything but a table is
    returned as it is.
    """
    axes, known = axes_of(value), [rows, columns]
    if len(axes) == 1:
        known = [columns if rows is None or {*(axes[0] or ())} & {*(columns or ())} else rows]
    for axis, (labels, names) in enumerate(zip(axes, known, strict=False)):
        if labels is None or names is None:
            continue
        if len(set(labels)) < len(labels):
            raise InputError(f"{name} has a label twice; found {list(labels)}")
        if {*labels} & {*names, *(rows or ()), *(columns or ())}:
            kind = "label" if len(axes) == 1 else "column" if axis else "row"
            for label in labels:
                _checks.one_of(label, f"{kind} of {name}", names)
            value = value.set_axis(list(labels), axis=axis)
            value = value.reindex(list(names), axis=axis, fill_value=0)
        elif len(labels) > 1:
            warn(
                f"the labels {list(labels)} of {name} are none of {list(names)}, so its entries "
                "are taken in the order in which they stand",
                AccuracyWarning,
            )
    return value


def on_one_list(value: Any, name: str, names: Sequence[str]) -> Any:
    """`in_order` for a vector, which may be a table of one row or column, or a square matrix."""
    if len(axes := axes_of(value)) == 2 and min(value.shape) == 1:
        value = value.squeeze(axis=0 if len(value) == 1 and axes[1] else 1)
    return in_order(value, name, names, names)


def aligned(A: Any, B: Any, C: Any, D: Any) -> tuple[list[Any], Labels]:
    """The four matrices with each signal in one place, and the labels that they have."""
    states, inputs = _side(A, 1) or _side(C, -1), _side(B, 1) or _side(D, 1)
    outputs = _side(C, -2) or _side(D, -2)
    # The rows may be named for the states, or for their derivatives.
    rates = _side(A, 0) or _side(B, 0)
    rates = states if states and rates and {*states} & {*rates} else rates
    sides = (rates, states), (rates, inputs), (outputs, states), (outputs, inputs)
    given = zip((A, B, C, D), "ABCD", sides, strict=True)
    return [in_order(M, name, *side) for M, name, side in given], Labels(
        states or rates, inputs, outputs
    )


def _side(value: Any, axis: int) -> Axis:
    axes = axes_of(value)
    return axes[axis] if -len(axes) <= axis < len(axes) else None


def as_map(value: Any, names: Sequence[str]) -> Any:
    """A pandas `Series` as a dict, if it has one of these names. Anything else stays as it is."""
    if len(axes := axes_of(value)) == 1 and {*(axes[0] or ())} & {*names}:
        return dict(zip(axes[0] or (), value, strict=True))
    return value
