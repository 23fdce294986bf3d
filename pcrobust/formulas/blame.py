"""Why a loop cannot bear an allowance: which entry is to blame, and where. No proof rests on it.

`excess` maps a stack of the formula's values to numbers that must stay below zero, such as the
largest real part of their poles.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.spatial

from pcrobust._checks import Array
from pcrobust._display import point_text
from pcrobust.chaos.parameters import Parameters
from pcrobust.formulas.measured import SAFETY, FittedPatch, FunctionMatrices
from pcrobust.formulas.parts import Part, SavedFit, parts_of
from pcrobust.formulas.values import evaluate
from pcrobust.verifier.formula import Formula

Excess: TypeAlias = Callable[[Array], Array]

_MOST_SUSPECTS = 200
"""Entries that are tried, each at the cost of two eigenvalue problems."""
_NEIGHBOURS = 3
_SEARCHES = 4
_HALVINGS = 12
"""A jump is sought between near points, in this many pairs. It is what the halvings leave."""
_ROUGH = 1e-3
"""An entry whose allowance is a smaller fraction of its variation is not searched for jumps."""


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
    for part in (part for part in parts_of(formula) if isinstance(part, FunctionMatrices)):
        x, axes = box.mean, [box.axis(name) for name in part.box.names]
        whole = part.settled().patches[0]
        everywhere = _Doubt(part, x, whole(x[:, axes])[0], whole.allowance)
        suspect = _worst_entry(formula, box, everywhere, excess)[0]
        for ends in [] if suspect is None else _jumps(part, whole, suspect):
            x[:, axes], (below, above) = ends[0], part(ends)
            doubt = _Doubt(part, x, (below + above) / 2, SAFETY * np.abs(above - below) / 2)
            entry, at_worst = _worst_entry(formula, box, doubt, excess)
            if entry is not None and at_worst >= 0:
                return _words(box, doubt, entry, "the model jumps, so smooth it, or trace it,")
    return None


def _jumps(part: FunctionMatrices, whole: FittedPatch, entry: int) -> Iterator[Array]:
    """Pairs of points across a jump in one entry, by bisection where the fit's error changes."""
    x, values = part.observed()
    if whole.allowance.flat[entry] <= _ROUGH * np.ptp(values, axis=0).flat[entry]:
        return

    def misses(points: Array) -> Array:
        return np.asarray((part(points) - whole(points)).reshape(len(points), -1)[:, entry])

    z = whole.standard(x)
    near = scipy.spatial.KDTree(z).query(z, range(1, min(_NEIGHBOURS + 1, len(x)) + 1))[1]
    pairs = np.unique(np.sort([(i, j) for i, row in enumerate(near) for j in row]), axis=0)
    changes = np.ptp(misses(x)[pairs], axis=1)
    for ends in x[pairs[np.argsort(-changes)[:_SEARCHES]]]:
        largest = []
        for _ in range(_HALVINGS):
            three = np.array([ends[0], ends.mean(axis=0), ends[1]])
            steps = np.abs(np.diff(misses(three)))
            ends = three[steps.argmax() :][:2]
            largest.append(steps.max())
        if largest[-1] > 0.9 * largest[-3]:
            yield ends


def _worst_entry(
    formula: Formula, box: Parameters, doubt: _Doubt, excess: Excess
) -> tuple[int | None, float]:
    """The entry that raises `excess` most, and the highest excess found within the allowance."""

    def moved_by(steps: Array) -> Array:
        columns = box.columns(np.repeat(doubt.x, len(steps), axis=0))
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
    digits = 2 - np.floor(np.log10(box.upper - box.lower)).astype(int)
    places = zip(box.names, doubt.x[0].tolist(), digits.tolist(), strict=True)
    point = {key: round(x, kept) for key, x, kept in places if key in doubt.part.box.names}
    return (
        f"the loop cannot bear the allowance of {doubt.allowance[i, j]:.2g} on {name}: "
        f"{advice} near {point_text(point)}"
    )
