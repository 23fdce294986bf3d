"""A loop's system as F·right, with its gain in the constant factor.

An error E in B reaches A + BK as EK. A high gain is small along the slow modes, so a radius on B
can cost a hundred times less than the radius |E||K| on the closed loop.
"""

from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.parameters import Parameters
from pcrobust.formulas.enclosure import Enclosure, enclose
from pcrobust.formulas.formula import Formula, assemble, block, constant, nodes, zeros
from pcrobust.proving.proof import Cell
from pcrobust.systems.family import Family


class Factors(NamedTuple):
    """[A B; C D] = F · right, exactly. Where `right` is None, F is the system itself."""

    F: Formula
    right: Array | None
    box: Parameters

    def enclose(self, cell: Cell) -> Enclosure | None:
        """Of F."""
        return enclose(self.F, self.box, cell.centre, cell.radius, cell.order)


def factored(family: Family) -> Factors:
    """Take Z out of each block that is written X + YZ, with Y varying and Z constant."""
    whole = Factors(family.system, None, family.box)
    if family.grounds == "exact":
        return whole
    (rows, columns), n = family.system.shape, len(family.states)
    parts = []
    gains: dict[tuple[int, Formula], list[tuple[int, int, Formula]]] = {}
    for row, column, M in (0, 0, family.A), (0, n, family.B), (n, 0, family.C), (n, n, family.D):
        X, product = M.operands if M.operation == "add" else (zeros(*M.shape), M)
        if product.operation == "matmul" and X.shape == product.shape:
            Y, Z = product.operands
            if _varies(Y) and not _varies(Z):
                gains.setdefault((row, Y), []).append((0, column, Z))
                M = X
        parts.append((row, column, M))
    right, width = [constant(np.eye(columns))], columns
    for (row, Y), placed in gains.items():
        parts.append((row, width, Y))
        right.append(assemble((Y.shape[1], columns), placed))
        width += Y.shape[1]
    origin = np.zeros(len(family.box))
    known = enclose(block([[part] for part in right]), family.box, origin, origin + 1, 1)
    if not gains or known is None or known.radius.any() or known.denominator.coefficients[0] != 1:
        return whole
    return Factors(assemble((rows, width), parts), known.numerator.coefficients[0], family.box)


def _varies(formula: Formula) -> bool:
    return any(node.operation in ("parameter", "measured") for node in nodes([formula]))
