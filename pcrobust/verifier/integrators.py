"""That a gain is exactly zero at ω = 0, which no enclosure with a radius can show.

Let F be A less the pole of an integrator. If a constant L has L[F B] = [C D], the output is the
rate of change of Lx: it feeds an integrator. If a constant V has [F; C]V = [B; D], an integrator
can hold the input. Either way G is (λ − pole) times a system with the same A, and the argument may
be repeated. The identities are checked exactly, with an unknown for each entry that is no
polynomial. The integrator may have an uncertain gain, so G may first be multiplied by an entry of C
or of B. That moves no zero, since a product of polynomials is zero only if a factor is.
"""

import itertools

import numpy as np
from flint import fmpq_mat

from pcrobust.verifier.enclosure import Encloser
from pcrobust.verifier.formula import (
    Formula,
    assemble,
    block,
    nodes,
    parameter,
    reachable,
    rewritten,
    support,
)
from pcrobust.verifier.numbers import Exact, fractions, rational
from pcrobust.verifier.system import Box, Range, System, edge

_POLYNOMIAL = ("constant", "polynomial", "add", "multiply", "matmul", "take", "assemble")
_MOST_UNKNOWNS = 2000
"""It only bounds the work."""


def order_of_zero(system: System, most: int, encloser: Encloser) -> int:
    """An order, up to `most`, to which every member's transfer function is zero at ω = 0."""
    n, G = system.A.shape[0], _with_unknowns(system.matrix)
    names = (node.name for node in nodes([G]) if node.operation == "parameter")
    box = tuple(Range(name, -1, 1) for name in names)
    if len(box) > _MOST_UNKNOWNS:
        return 0
    multiples = (
        block([[M[:, :n], M[:, n:] * M[n : n + 1, i : i + 1]]]) for M in (G, G.T) for i in range(n)
    )
    order = 0
    for M in itertools.chain([G], multiples):
        if (order := max(order, _order(M, n, edge(system.dt), most, box, encloser))) == most:
            break
    return order


def _order(G: Formula, n: int, pole: int, most: int, box: Box, encloser: Encloser) -> int:
    if not (ratio := encloser.ratio(G, box)):
        return 0
    top, bottom = ratio.on(np.zeros(len(box)), np.ones(len(box)))
    if bottom.coefficients.tolist() != [1] or not top.coefficients[:, :, n:].any():
        return 0
    M = fractions(top.coefficients)
    M[0, range(n), range(n)] -= pole
    for order in range(most):
        if not (_divide(M, n) or _divide(M.transpose(0, 2, 1), n)):
            return order
    return most


def _divide(M: Exact, n: int) -> bool:
    """Find V for the terms M of [F B; C D], constant first. If found, [V; 0] replaces [B; D]."""
    rows = [row for row in M.reshape(-1, M.shape[2]).tolist() if any(row)]
    reduced, rank = fmpq_mat(len(rows), M.shape[2], [*map(rational, itertools.chain(*rows))]).rref()
    V = np.zeros((n, M.shape[2] - n), dtype=object)
    for row in reduced.tolist()[:rank]:
        pivot = next(i for i, x in enumerate(row) if x)
        if pivot >= n:
            return False
        V[pivot] = fractions([int(x.p) for x in row[n:]]) / fractions([int(x.q) for x in row[n:]])
    M[:, :, n:] = 0
    M[0, :n, n:] = V
    return True


def _with_unknowns(formula: Formula) -> Formula:
    """A polynomial in new parameters, some values of which give any value of the formula."""
    names = map(str, itertools.count())
    known: dict[str, Formula] = {}

    def rule(node: Formula, operands: list[Formula]) -> Formula | None:
        if node.operation == "parameter":
            return known.setdefault(node.name, parameter(next(names)))
        is_whole = node.operation == "power" and node.exponent.denominator == 1
        is_fixed = all(operand.operation == "constant" for operand in operands)
        if node.operation in _POLYNOMIAL or (
            is_fixed and (is_whole or node.operation == "inverse")
        ):
            return None
        is_one = np.zeros(node.shape, dtype=bool)
        if node.operation == "expm":
            # No power of a matrix has a diagonal entry for a state that lies on no cycle.
            links = support(node.operands[0])
            is_one = np.diag(~(links @ reachable(links)).diagonal())
        places = np.argwhere(support(node)).tolist()
        entries = [(i, j, 1.0 if is_one[i, j] else parameter(next(names))) for i, j in places]
        return assemble(node.shape, entries)

    return rewritten([formula], rule)[0]
