"""A loop's system as F·right, with its gain in the constant factor.

An error E in B reaches A + BK as EK. A high gain is small along the slow modes, so a radius on B
can cost a hundred times less than the radius |E||K| on the closed loop.
"""

import numpy as np

from pcrobust.verifier.enclosure import Encloser
from pcrobust.verifier.formula import Formula, assemble, block, constant, nodes, zeros
from pcrobust.verifier.numbers import Numbers
from pcrobust.verifier.system import System


def factored(system: System, encloser: Encloser) -> tuple[Formula, Numbers | None]:
    """F and `right`, with [A B; C D] = F·right exactly. Where `right` is None, F is the system.

    Z is taken out of each block that is written X + YZ, with Y varying and Z constant.
    """
    if encloser.ratio(system.matrix, system.box):
        return system.matrix, None
    rows, columns = system.matrix.shape
    n = system.A.shape[0]
    parts = []
    gains: dict[tuple[int, Formula], list[tuple[int, int, Formula]]] = {}
    for row, column, M in (0, 0, system.A), (0, n, system.B), (n, 0, system.C), (n, n, system.D):
        X, product = M.operands if M.operation == "add" else (zeros(*M.shape), M)
        if product.operation == "matmul" and X.shape == product.shape:
            Y, Z = product.operands
            if _varies(Y) and not _varies(Z):
                gains.setdefault((row, Y), []).append((0, column, Z))
                M = X
        parts.append((row, column, M))
    right = [constant(np.eye(columns))]
    width = columns
    for (row, Y), placed in gains.items():
        parts.append((row, width, Y))
        right.append(assemble((Y.shape[1], columns), placed))
        width += Y.shape[1]
    origin = np.zeros(len(system.box))
    known = encloser.enclose(block([[part] for part in right]), system.box, origin, origin + 1, 1)
    if not gains or known is None or known.radius.any() or known.denominator.coefficients[0] != 1:
        return system.matrix, None
    return assemble((rows, width), parts), known.numerator.coefficients[0]


def _varies(formula: Formula) -> bool:
    return any(node.operation in ("parameter", "measured") for node in nodes([formula]))
