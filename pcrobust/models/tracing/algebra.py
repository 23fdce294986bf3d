"""Arithmetic on boxed arrays. It records few nodes, since an enclosure pays for each."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse.csgraph

from pcrobust._checks import Array
from pcrobust.models.elementary import ELEMENTARY
from pcrobust.models.tracing.tape import Tape, varying
from pcrobust.verifier.formula import Formula, apply


def _distinct(columns: list[Array]) -> tuple[list[Array], Array]:
    """The distinct rows of a table of boxed floats, by column, and which of them each row is."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        values, ranks = np.unique(column.view(np.int64), return_inverse=True)
        codes = codes * len(values) + ranks
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return [column[first] for column in columns], inverse


def each(tape: Tape, rule: Callable[..., Formula], operands: list[Array]) -> Array:
    """A rule for scalars, applied once to each distinct row of the operands."""
    columns, inverse = _distinct(operands)
    rows = zip(*columns, strict=True)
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
        columns, inverse = _distinct([a[is_new], b[is_new]])
        rows = [c[:1] if len(np.unique(c.view(np.int64))) == 1 else c for c in columns]
        result[is_new] = tape.box(ELEMENTARY[name](*map(tape.formula, rows)))[0, inverse]
    return result


def entrywise(tape: Tape, name: str, function: Callable[..., Any], *operands: Any) -> Array:
    """The elementary function of this name, which is `function` on floats, with broadcasting."""
    result = np.array(function(*operands))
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
        name, parts[1] = "add", entrywise(tape, "negative", np.negative, parts[1])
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
        result = entrywise(tape, "multiply", np.multiply, left.diagonal()[:, None], right)
    elif _is_diagonal(right):
        result = entrywise(tape, "multiply", np.multiply, left, right.diagonal())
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
        return np.diag(each(tape, rule, [M.diagonal().copy()]))
    is_zero = np.isinf(scipy.sparse.csgraph.shortest_path(1.0 * (M != 0), unweighted=True))
    return tape.box(apply(operation, tape.formula(M)), is_zero)
