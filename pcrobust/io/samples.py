"""The matrices of each sample, from stacks whose axes are in NumPy's order or in MATLAB's."""

from typing import Any

import numpy as np

from pcrobust.errors import InputError


def state_matrices(
    A: Any, B: Any, axis: int | None
) -> tuple[list[Any], list[Any] | None, int | None]:
    """The matrices of each sample, from the one reading of the axes that makes A and B agree.

    With them comes the samples' axis, if A and B show it.
    """
    if axis not in (None, 0, -1, 2):
        raise InputError(f"sample_axis must be 0 or -1; found {axis}")
    readings = []
    for option in (0, -1) if axis is None else (axis,):
        As, Bs = _members(A, option), None if B is None else _members(B, option)
        shape = np.shape(As[0]) if As else (0, 1)
        n = shape[0] if shape else 1
        if shape not in ((n, n), (), (1,)):
            continue
        if Bs is not None and len(Bs) == 1 and np.shape(Bs[0]) == (len(As), n) != (n, n):
            Bs = list(Bs[0])
        count = max(len(As), len(Bs or ()))
        # A single matrix, unlike a stack of one, serves every sample.
        As = As * count if _is_single(A, As) else As
        Bs = Bs * count if Bs and _is_single(B, Bs) else Bs
        if len(As) == count and (Bs is None or (len(Bs) == count and _fits(Bs[0], n))):
            # A file cannot tell a vector from a row. Rows in a stack are another matter: A is
            # then likely to be transposed too.
            if Bs and getattr(B, "ndim", 0) < 3:
                Bs = [np.reshape(M, (n, 1)) if np.shape(M) == (1, n) else M for M in Bs]
            readings.append((As, Bs, option))
    shapes = f"A has shape {_shape(A)}" + ("" if B is None else f" and B has shape {_shape(B)}")
    if not readings:
        raise InputError(f"{shapes}; expected k x n x n and k x n x m, or n x n x k and n x m x k")
    if len(readings) == 2 and any(getattr(M, "ndim", 0) == 3 and M.size > 1 for M in (A, B)):
        raise InputError(
            f"the axes are ambiguous: {shapes}, so the samples may run along the first or the "
            "last. Pass or save sample_axis=0 for k x n x n, or sample_axis=-1 for n x n x k"
        )
    return readings[0] if len(readings) == 1 else (*readings[0][:2], None)


def output_matrices(value: Any, name: str, count: int, columns: int, axis: int | None) -> Any:
    """C or D: one matrix for all the samples, or one for each."""
    if getattr(value, "ndim", 0) < 3:
        return value
    readings = [_members(value, option) for option in ((0, -1) if axis is None else (axis,))]
    readings = [Ms for Ms in readings if len(Ms) == count and Ms[0].shape[1] == columns]
    if len(readings) != 1 and value.size > 1:
        raise InputError(
            f"{name} has shape {value.shape}; expected {count} x p x {columns} or "
            f"p x {columns} x {count}, with sample_axis=0 or -1 if it could be either"
        )
    return readings[0]


def square_matrices(value: Any, n: int, count: int, axis: int | None) -> list[Any]:
    """An n × n matrix for each sample. Empty if `value` is neither one such, nor a stack."""
    if not isinstance(value, np.ndarray | list):
        return []
    if axis is None and getattr(value, "shape", ()) == (n, n, n) and n == count > 1:
        raise InputError("the axes of E are ambiguous. Pass or save sample_axis=0 or -1")
    for option in (-1, 0) if axis else (0, -1):
        # MATLAB's empty E is the identity.
        Ms = [M if getattr(M, "size", 1) else np.eye(n) for M in _members(value, option)]
        is_square = all(isinstance(M, np.ndarray) and np.atleast_2d(M).shape == (n, n) for M in Ms)
        if is_square and len(Ms) in (1, count):
            return [np.atleast_2d(M) for M in Ms] * (count // len(Ms))
    return []


def _members(value: Any, axis: int) -> list[Any]:
    if isinstance(value, list):
        return value or [np.zeros((0, 1))]
    array = np.asarray(value)
    if array.ndim > 3:
        # An array of models over a grid has several trailing axes, in MATLAB's order.
        array = array.reshape(*array.shape[:2], -1, order="F") if axis else array[:0]
    return list(np.moveaxis(array, axis, 0)) or [np.zeros((0, 1))] if array.ndim >= 3 else [array]


def _is_single(value: Any, members: list[Any]) -> bool:
    return len(members) == 1 and getattr(value, "ndim", 0) < 3


def _fits(B: Any, n: int) -> bool:
    return np.shape(B)[:1] == (n,) or (np.size(B) == n and np.ndim(B) < 3)


def _shape(value: Any) -> str:
    return f"{len(value)} cells" if isinstance(value, list) else str(np.shape(value))
