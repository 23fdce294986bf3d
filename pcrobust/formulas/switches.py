"""Points beside a formula's switches: where it changes its piece, or leaves a function's domain.

A formula that was read wrongly may be wrong on a sliver alone, and a sliver begins at a switch.
"""

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.parameters import Parameters
from pcrobust.formulas.values import evaluate
from pcrobust.verifier.formula import Formula, block, nodes

_MOST_LINES = 32
_FIRST_GRID, _GRID = 257, 17
_ZOOMS = 9
"""Each narrows the search to an eighth, so these find a switch to 1e-10 of a range."""
_BESIDE = 2.0**-29
"""How far from a switch the points lie, in half-widths of the box."""
_NEARLY_ZERO = 1e-6
"""A test that comes so near to zero, for its size on the line, is taken to reach it."""


def beside_switches(formula: Formula, box: Parameters, through: Array) -> Array:
    """A point on each side of the switches that lie on the axes through the point `through`.

    Each test is followed to one zero on each axis. Of too many, an even choice is taken.
    """
    tests = [test for node in nodes([formula]) if (test := _test(node)) is not None]
    if not (tests and box):
        return np.zeros((0, len(box)))
    [start], row = box.standard(through[None]), block([tests])

    def sizes(axes: Array, z: Array) -> Array:
        """|test| by line, point and test, where line i runs along axes[i] through z[i]."""
        points = np.where(np.eye(len(box))[axes][:, None] > 0, z[..., None], start)
        x = box.physical(points.reshape(-1, len(box)))
        [values] = evaluate([row], box.columns(x))
        values = np.broadcast_to(values, (len(x), 1, len(tests))).reshape(*z.shape, -1)
        return np.where(np.isfinite(values), np.abs(values), np.inf)

    grid = np.linspace(-1, 1, _FIRST_GRID)
    first = sizes(np.arange(len(box)), np.tile(grid, (len(box), 1)))
    least, most = first.min(axis=1), np.where(first < np.inf, first, 0).max(axis=1)
    # A test that is far from zero beside its variation has no zero between the points.
    axes, chosen = np.nonzero(least < most / 2)
    if not len(axes):
        return np.zeros((0, len(box)))
    lines = np.unique(np.linspace(0, len(axes), _MOST_LINES, endpoint=False).astype(int))
    axes, chosen, each = axes[lines], chosen[lines], np.arange(len(lines))
    z, step = grid[first[axes, :, chosen].argmin(axis=1)], grid[1] - grid[0]
    for _ in range(_ZOOMS):
        near = np.clip(z[:, None] + step * np.linspace(-1, 1, _GRID), -1, 1)
        values = sizes(axes, near)[each, :, chosen]
        z, step = near[each, values.argmin(axis=1)], 2 * step / (_GRID - 1)
    is_zero = values.min(axis=1) <= _NEARLY_ZERO * most[axes, chosen]
    sides = np.clip(z[is_zero, None] + [-_BESIDE, _BESIDE], -1, 1)
    points = np.where(np.eye(len(box))[axes[is_zero]][:, None] > 0, sides[..., None], start)
    return np.unique(box.physical(points.reshape(-1, len(box))), axis=0)


def _test(node: Formula) -> Formula | None:
    """What is zero where the node switches."""
    match node.operation:
        case "select" | "abs" | "log":
            return node.operands[0]
        case "power" if node.exponent.denominator > 1:
            return node.operands[0]
        case "maximum" | "minimum":
            return node.operands[0] - node.operands[1]
        case "asin" | "acos" | "log1p":
            return 1 - node.operands[0] * node.operands[0]
    return None
