"""det(Y)^(1/n), and the LMIs that bound it from below.

See Ben-Tal and Nemirovski, Lectures on Modern Convex Optimization, SIAM, 2001, chapters 3 and 4.
"""

from collections.abc import Callable

import numpy as np

from pcrobust._checks import Array
from pcrobust.errors import InputError
from pcrobust.formulas.calculus import names_in
from pcrobust.lmi.expression import Expression, Operand, as_expression, context_of, formula_of
from pcrobust.lmi.variables import count_in
from pcrobust.numerics.stacks import symmetric_part, unit_diagonal
from pcrobust.verifier import formula
from pcrobust.verifier.formula import Formula


def root_det(Y: Operand) -> Expression:
    """det(Y)^(1/n) for a symmetric n × n matrix, which it also requires to be semidefinite.

    It is concave, so it can be maximised, or bounded from below with `>=`. It has the same
    maximiser as log det Y, and as the volume of the ellipsoid xᵀY⁻¹x ≤ 1.
    """
    Y = as_expression(Y)
    matrix = formula_of(Y)
    try:
        _ = Y >> 0
    except InputError:
        raise InputError(f"root_det needs a symmetric matrix; found {Y}") from None
    if names_in(matrix):
        raise InputError(
            "root_det needs a matrix that does not depend on the parameters. Take it at a point "
            "with .at, or bound it from below by a constant variable with for_all"
        )
    if not count_in(matrix):
        return as_expression(root_of_determinant(Y.at().reshape(matrix.shape)))
    return Expression(Formula("root_det", (1, 1), (matrix,)), context_of(Y), True)


def root_of_determinant(Y: Array) -> float:
    """It is 0 unless Y is definite."""
    S, d = unit_diagonal(symmetric_part(Y))
    values = np.linalg.eigvalsh(S)
    return float(np.exp(np.mean(np.log(values) + 2 * np.log(d)))) if values[0] > 0 else 0.0


def hypograph(Y: Formula, new: Callable[[int], Formula]) -> tuple[Formula, list[Formula]]:
    """A scalar t, and matrices that can all be semidefinite just if Y is and t ≤ det(Y)^(1/n).

    `new` gives a row of so many new unknowns. With a triangular T, the first matrix bounds det Y
    by the product of T's diagonal. The others take square roots of it, pair by pair.
    """
    n = Y.shape[0]
    t, entries = new(1), formula.block([[formula.zeros(1, 1), new(n * (n + 1) // 2)]])
    places = np.zeros((n, n), dtype=int)
    places[np.tril_indices(n)] = 1 + np.arange(n * (n + 1) // 2)
    T, D = entries.take(places), entries.take(np.diag(places.diagonal()))
    matrices = [formula.block([[Y, T], [T.T, D]])]
    level = [D[i : i + 1, i : i + 1] for i in range(n)] + [t] * (2 ** (n - 1).bit_length() - n)
    while len(level) > 1:
        pairs, level = zip(level[::2], level[1::2], strict=True), []
        for a, b in pairs:
            level.append(a if a is b else new(1))
            if a is not b:
                matrices.append(formula.block([[a, level[-1]], [level[-1], b]]))
    return t, [*matrices, level[0] - t]
