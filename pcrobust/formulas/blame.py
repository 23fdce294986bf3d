"""Why a loop cannot bear an allowance: which entry is to blame, and where. No proof rests on it.

`excess` maps a stack of the formula's values to numbers that must stay below zero, such as the
largest real part of their poles.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from pcrobust._checks import Array
from pcrobust._display import point_text
from pcrobust.chaos.parameters import Parameters
from pcrobust.formulas.formula import Formula, evaluate
from pcrobust.formulas.measured import SAFETY, FunctionMatrices, Part, SavedFit, parts_of

Excess: TypeAlias = Callable[[Array], Array]

_MOST_SUSPECTS = 200
"""Entries that are tried, each at the cost of two eigenvalue problems."""
_SEARCHES = 3
_HALVINGS = 12
"""A jump is sought from this many points, and is what remains after this many halvings."""
_ROUGH = 1e-3
"""An entry whose allowance is a smaller share of its variation is not searched for jumps."""


class _Doubt(NamedTuple):
    """At the point x of the formula's box, a part may be anywhere within `allowance` of `value`."""

    part: Part
    x: Array
    value: Array
    allowance: Array


def blame(
    formula: Formula, box: Parameters, centre: Array, reach: Array, excess: Excess
) -> str | None:
    """In words, the entry whose allowance raises `excess` most near z = centre, if any does."""
    x, ends = box.physical(centre[None]), box.physical(centre + np.outer([-1, 1], reach))
    for part in parts_of(formula):
        axes = [box.axis(name) for name in part.box.names]
        if isinstance(part, SavedFit):
            doubt = _Doubt(part, x, part(x[:, axes])[0], part.allowance)
        elif patch := part.patch(*ends[:, axes]):
            doubt = _Doubt(part, x, patch(x[:, axes])[0], patch.allowance)
        else:
            continue
        if (entry := _worst_entry(formula, box, doubt, excess)[0]) is not None:
            advice = "add samples" if part.is_bounded_by_data else "smooth the model, or trace it,"
            return _words(box, doubt, entry, advice)
    return None


def unbearable_jump(formula: Formula, box: Parameters, excess: Excess) -> str | None:
    """In words, a jump in a function that rules out any proof, if one is found.

    However the box is split, some fit spans the jump, and misses by half of it or more.
    """
    for part in parts_of(formula):
        for own, below, above in _jumps(part) if isinstance(part, FunctionMatrices) else []:
            x = box.mean
            x[:, [box.axis(name) for name in part.box.names]] = own
            doubt = _Doubt(part, x, (below + above) / 2, SAFETY * np.abs(above - below) / 2)
            entry, at_worst = _worst_entry(formula, box, doubt, excess)
            if entry is not None and at_worst >= 0:
                return _words(box, doubt, entry, "the model jumps, so smooth it, or trace it,")
    return None


def _jumps(part: FunctionMatrices) -> list[tuple[Array, Array, Array]]:
    """Points with the values on either side, by bisection where the fit's error changes fastest."""
    whole, (x, values) = part.settled().patches[0], part.observed()
    scales = np.where(whole.allowance > _ROUGH * np.ptp(values, axis=0), whole.allowance, np.inf)
    z, misses = whole.standard(x), ((values - whole(x)) / scales).reshape(len(x), -1)
    found = []
    for i in np.argsort(-np.abs(misses).max(axis=1))[: _SEARCHES if misses.any() else 0]:
        slopes = np.abs(misses - misses[i]).max(axis=1) / (np.abs(z - z[i]).sum(axis=1) + 1e-3)
        ends, changes = x[[i, slopes.argmax()]], []
        for _ in range(_HALVINGS):
            three = np.array([ends[0], ends.mean(axis=0), ends[1]])
            steps = np.abs(np.diff(part(three), axis=0) / scales).max(axis=(1, 2))
            ends = three[steps.argmax() :][:2]
            changes.append(steps.max())
        if changes[-1] > 0.9 * changes[-3]:
            found.append((ends[0], *part(ends)))
    return found


def _worst_entry(
    formula: Formula, box: Parameters, doubt: _Doubt, excess: Excess
) -> tuple[int | None, float]:
    """The entry that raises `excess` most, and the highest excess found within the allowance."""

    def moved_by(steps: Array) -> Array:
        columns = dict(zip(box.names, np.repeat(doubt.x, len(steps), axis=0).T, strict=True))
        matrices = doubt.value + steps.reshape(-1, *doubt.value.shape)
        return np.nan_to_num(excess(evaluate([formula], columns, {doubt.part: matrices})[0]))

    allowance = doubt.allowance.ravel()
    uncertain = np.flatnonzero(allowance)
    if not len(uncertain):
        return None, -np.inf
    certainty = np.abs(doubt.value.ravel()[uncertain]) / allowance[uncertain]
    suspects = uncertain[np.argsort(certainty)[:_MOST_SUSPECTS]]
    steps = (suspects[:, None] == np.arange(len(allowance))) * allowance
    up, down = moved_by(steps), moved_by(-steps)
    at_rest, together = moved_by(np.array([0 * allowance, np.where(up > down, 1, -1) @ steps]))
    alone = np.maximum(up, down)
    entry = int(suspects[alone.argmax()]) if alone.max() > at_rest else None
    return entry, float(max(together, alone.max()))


def _words(box: Parameters, doubt: _Doubt, entry: int, advice: str) -> str:
    n, (i, j) = doubt.part.state_count, divmod(entry, doubt.value.shape[1])
    name = f"{'ABCD'[2 * (i >= n) + (j >= n)]}[{i - n * (i >= n)}, {j - n * (j >= n)}]"
    point = {key: x for key, x in box.named(doubt.x[0]).items() if key in doubt.part.box.names}
    return (
        f"the loop cannot bear the allowance of {doubt.allowance[i, j]:.2g} on {name}: "
        f"{advice} near {point_text(point)}"
    )
