"""A system in other states, written so that it encloses tightly.

A gain's large entries cancel in its product with the state. So the change is taken into the sums
and products of a loop, and constants are multiplied exactly, before they can meet a radius.
"""

import numpy as np
from flint import fmpq_mat

from pcrobust.verifier.formula import Formula, block, constant
from pcrobust.verifier.numbers import Floats, exact_matrix, fraction_of
from pcrobust.verifier.system import System

_DEPTH = 4
"""A closed loop has no more sums and products above its plant's matrices."""


def in_states(system: System, T: Floats) -> Formula:
    """[A B; C D] for the state x̃ of x = Tx̃."""
    back, forth = _constant(exact_matrix(T).inv()), constant(T)
    outputs, inputs = (constant(np.eye(count)) for count in system.D.shape)
    dynamics = [_between(back, system.A, forth), _between(back, system.B, inputs)]
    return block([dynamics, [_between(outputs, system.C, forth), system.D]])


def _between(left: Formula, M: Formula, right: Formula, depth: int = _DEPTH) -> Formula:
    """left·M·right."""
    if depth and M.operation == "add" and all(part.shape == M.shape for part in M.operands):
        first, second = (_between(left, part, right, depth - 1) for part in M.operands)
        return first + second
    if depth and M.operation == "matmul":
        first, second = M.operands
        inner = constant(np.eye(first.shape[1]))
        halves = _between(left, first, inner, depth - 1), _between(inner, second, right, depth - 1)
        return _product(*halves)
    return _product(_product(left, M), right)


def _product(left: Formula, right: Formula) -> Formula:
    product = left @ right
    if product.operation == "matmul" and left.operation == right.operation == "constant":
        return _constant(exact_matrix(left.array) * exact_matrix(right.array))
    return product


def _constant(M: fmpq_mat) -> Formula:
    return constant(np.array([list(map(fraction_of, row)) for row in M.tolist()]))
