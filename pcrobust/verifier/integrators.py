"""That a gain is exactly zero at ω = 0. An enclosure can only show that it is small there.

Let F be A − pI, where p is the pole of an integrator. If a constant V has FV = B and CV = D, an
integrator can hold the input, and G(λ) = (λ − p)·C(λI − A)⁻¹V. If a constant L has LF = C and
LB = D, the output feeds an integrator, and G(λ) = (λ − p)·L(λI − A)⁻¹B. What is left has the same
A, so the argument may be repeated. Failing that, a small system's Taylor coefficients at p are
worked out as ratios. All of it is exact, with an unknown for each entry that is no polynomial.
"""

import itertools

import numpy as np

from pcrobust.verifier.enclosure import Encloser
from pcrobust.verifier.formula import (
    Formula,
    apply,
    assemble,
    nodes,
    parameter,
    reachable,
    rewritten,
    support,
    zeros,
)
from pcrobust.verifier.numbers import Exact, exact_matrix, fraction_of, fractions
from pcrobust.verifier.system import Range, System, edge

_POLYNOMIAL = ("constant", "polynomial", "add", "multiply", "matmul", "take", "assemble")
_MOST_UNKNOWNS = 2000
"""It only bounds the work."""


def has_zero(system: System, order: int, encloser: Encloser) -> bool:
    """Whether every member's transfer function is shown to have a zero of this order at ω = 0."""
    n = system.A.shape[0]
    G = _with_unknowns(system.matrix)
    G -= edge(system.dt) * np.eye(*G.shape) * (np.arange(G.shape[1]) < n)
    names = (node.name for node in nodes([G]) if node.operation == "parameter")
    box = tuple(Range(name, -1, 1) for name in names)
    if len(box) > _MOST_UNKNOWNS or not (ratio := encloser.ratio(G, box)):
        return False
    top, bottom = ratio.on(np.zeros(len(box)), np.ones(len(box)))
    M = fractions(top.coefficients)
    steps = (_divide(M, n) or _divide(M.transpose(0, 2, 1), n) for _ in range(order))
    if bottom.coefficients.tolist() == [1] and all(steps):
        return True
    inverse, x, D = apply("inverse", G[:n, :n]), G[:n, n:], G[n:, n:]
    for _ in range(order):
        x = inverse @ x
        if not ((term := encloser.ratio(D - G[n:, :n] @ x, box)) and term.is_zero):
            return False
        D = zeros(*D.shape)
    return True


def _divide(M: Exact, n: int) -> bool:
    """Find V for the terms M of [F B; C D], constant first. If found, [V; 0] replaces [B; D]."""
    rows = M.reshape(-1, M.shape[2])
    reduced, rank = exact_matrix(rows[(rows != 0).any(axis=1)]).rref()
    V = np.zeros((n, M.shape[2] - n), dtype=object)
    for row in reduced.tolist()[:rank]:
        pivot = next(i for i, x in enumerate(row) if x)
        if pivot >= n:
            return False
        V[pivot] = list(map(fraction_of, row[n:]))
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
