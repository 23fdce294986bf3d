"""Arithmetic on boxed arrays. It records few nodes, since an enclosure pays for each."""

import functools
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from pcrobust._checks import Array
from pcrobust.models.elementary import ELEMENTARY, exact
from pcrobust.models.tracing.tape import Tape, varying
from pcrobust.verifier.formula import Formula, apply, constant, reachable
from pcrobust.verifier.numbers import fractions

_ALIASES = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **dict.fromkeys(["absolute", "fabs"], "abs"),
    **dict.fromkeys(["power", "float_power"], "pow"),
    "deg2rad": "radians",
    "rad2deg": "degrees",
}


def operation_of(tape: Tape, ufunc: Any) -> str:
    """The name that a ufunc has in `ELEMENTARY`, if it is there."""
    name = str(_ALIASES.get(ufunc.__name__, ufunc.__name__))
    # The choice that keeps an angle's digits would give its slopes a jump that the angle lacks.
    return "half_angle" if name == "atan2" and tape.is_for_slopes else name


def _distinct(columns: list[Array]) -> tuple[Array, Array]:
    """The distinct rows of a table of boxed floats, and which of them each row is."""
    rows, inverse = np.unique(np.column_stack(columns).view(np.int64), axis=0, return_inverse=True)
    return rows.view(float), inverse.ravel()


def each(tape: Tape, rule: Callable[..., Formula], operands: list[Array]) -> Array:
    """A rule for scalars, applied once to each distinct row of the operands."""
    rows, inverse = _distinct(operands)
    return np.array([tape.box_scalar(rule(*map(tape.scalar, row))) for row in rows])[inverse]


def _add_or_multiply(tape: Tape, name: str, a: Array, b: Array) -> Array:
    """For two vectors, in one node."""
    neutral = 0 if name == "add" else 1
    result = np.where(a == neutral, b, a)
    is_new = (a != neutral) & (b != neutral)
    if name == "multiply":
        is_zero = (a == 0) | (b == 0)
        result[is_zero], is_new = 0, is_new & ~is_zero
    if is_new.any():
        pairs, inverse = _distinct([a[is_new], b[is_new]])
        rows = [c[:1] if len(np.unique(c.view(np.int64))) == 1 else c for c in pairs.T]
        result[is_new] = tape.box(ELEMENTARY[name](*map(tape.formula, rows)))[0, inverse]
    return result


def entrywise(tape: Tape, ufunc: Any, *operands: Any) -> Array:
    """An elementary function, with broadcasting."""
    name = operation_of(tape, ufunc)
    result = np.array(ufunc(*operands))
    if result.dtype != float:
        tape.stop(f"arithmetic in {result.dtype} on a parameter")
    arrays = np.broadcast_arrays(*(np.asarray(operand, dtype=float) for operand in operands))
    is_varying = functools.reduce(np.logical_or, map(varying, arrays))
    if not is_varying.any():
        return result
    parts = [array[is_varying] for array in arrays]
    if name == "negative":
        name, parts = "multiply", [parts[0], np.full(len(parts[0]), -1.0)]
    elif name == "subtract":
        name, parts[1] = "add", entrywise(tape, np.negative, parts[1])
    elif name == "divide":
        name, parts[1] = "multiply", each(tape, ELEMENTARY["reciprocal"], parts[1:])
    if name in ("add", "multiply"):
        result[is_varying] = _add_or_multiply(tape, name, *parts)
    else:
        result[is_varying] = each(tape, ELEMENTARY[name], parts)
    return result


def _is_diagonal(M: Array) -> bool:
    return M.shape[0] == M.shape[1] and np.count_nonzero(M) == np.count_nonzero(M.diagonal())


def matmul(tape: Tape, a: Any, b: Any) -> Array:
    """a @ b, for matrices and vectors."""
    product = np.asarray(a) @ np.asarray(b)
    if product.dtype != float or max(np.ndim(a), np.ndim(b)) > 2:
        tape.stop("a product of arrays that are not real matrices or vectors")
    left = np.array(a, dtype=float, ndmin=2)
    right = np.array(b, dtype=float).reshape(left.shape[1], -1)
    if _is_diagonal(left):
        result = entrywise(tape, np.multiply, left.diagonal()[:, None], right)
    elif _is_diagonal(right):
        result = entrywise(tape, np.multiply, left, right.diagonal())
    else:
        in_left, in_right = varying(left), varying(right)
        is_fixed = 1.0 * in_left @ (right != 0) + 1.0 * (left != 0) @ in_right == 0
        fixed = np.where(in_left, 0, left) @ np.where(in_right, 0, right)
        result = tape.box(tape.formula(left) @ tape.formula(right), is_fixed, fixed)
    return result.reshape(product.shape)


def matrix_function(tape: Tape, operation: str, M: Any) -> Array:
    """The inverse or the exponential. Either is zero where no power of M has an entry."""
    M = np.asarray(M)
    if M.ndim != 2 or M.shape[0] != M.shape[1] or M.dtype not in (float, int):
        tape.stop(f"the {operation} of an array that is not one real square matrix")
    M = M.astype(float)
    if _is_diagonal(M):
        rule = ELEMENTARY["reciprocal" if operation == "inverse" else "exp"]
        return np.diag(each(tape, rule, [M.diagonal()]))
    return tape.box(apply(operation, tape.formula(M)), ~reachable(M != 0))


def table_by_weights(tape: Tape, points: Array, knots: Array, heights: Array) -> Array:
    """`numpy.interp` as a weighted sum. It has few nodes, and is bounded however wide the box."""
    # The fraction of each segment that is passed. Exact widths keep a table's zero at zero.
    per_width = tape.box(constant(1 / np.diff(fractions(knots))))
    passed = entrywise(tape, np.subtract, points[:, None], knots[:-1])
    passed = entrywise(tape, np.multiply, passed, per_width)
    passed = entrywise(tape, np.minimum, entrywise(tape, np.maximum, passed, 0.0), 1.0)
    before = np.pad(passed, [(0, 0), (1, 0)], constant_values=1.0)
    after = np.pad(passed, [(0, 0), (0, 1)])
    return matmul(tape, entrywise(tape, np.subtract, before, after), heights)


def table_by_segments(tape: Tape, points: Array, knots: Array, heights: Array) -> Array:
    """`numpy.interp` as a choice of line. Across a knot, its slope lies between those of two."""
    levels = list(map(tape.scalar, heights))

    def between(x: Formula, first: int, last: int) -> Formula:
        """From knot `first` to knot `last`. Those beyond the table's ends are at infinity."""
        if last - first > 1:
            middle = (first + last) // 2
            sides = between(x, middle, last), between(x, first, middle)
            return apply("select", x - knots[middle], *sides)
        if first < 0 or last == len(knots):
            return levels[max(first, 0)]
        per_width = exact(1 / (Fraction(knots[last]) - Fraction(knots[first])))
        return levels[first] + (x - knots[first]) * ((levels[last] - levels[first]) * per_width)

    return each(tape, lambda x: between(x, -1, len(knots)), [points])
