"""Functions of expressions: block matrices, the trace, Kronecker products and expectations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcrobust.errors import InputError
from pcrobust.formulas.calculus import names_in
from pcrobust.lmi.expression import (
    Expression,
    Operand,
    as_expression,
    context_of,
    factors,
    formula_of,
    is_plain_zero,
)
from pcrobust.lmi.moments import expected
from pcrobust.lmi.structure import Structure
from pcrobust.lmi.variables import numbers
from pcrobust.verifier import formula


def block(rows: Sequence[Sequence[Operand]]) -> Expression:
    """A block matrix of expressions and arrays. A plain 0 fills a block of any shape."""
    nested = isinstance(rows, list | tuple) and all(isinstance(r, list | tuple) for r in rows)
    if not nested or len({len(row) for row in rows}) != 1 or not rows[0]:
        raise InputError("block needs a list of equally long lists, one for each row of blocks")
    given = {(i, j): as_expression(x) for i, row in enumerate(rows) for j, x in enumerate(row)}
    parts = {place: formula_of(x) for place, x in given.items() if not is_plain_zero(x)}
    heights: dict[int, int] = {}
    widths: dict[int, int] = {}
    for (i, j), part in parts.items():
        wanted = heights.setdefault(i, part.shape[0]), widths.setdefault(j, part.shape[1])
        if wanted != part.shape:
            raise InputError(
                f"block [{i}][{j}] must have shape {wanted}, to match its row and column; "
                f"found shape {part.shape}"
            )
    # Among scalars, a row or a column of zeros is one entry thick.
    if any(part.shape != (1, 1) for part in parts.values()):
        for i, j in given:
            if i not in heights or j not in widths:
                raise InputError(f"the shape of block [{i}][{j}] is open: write it as numpy.zeros")
    tops = np.cumsum([0, *(heights.get(i, 1) for i in range(len(rows)))]).tolist()
    lefts = np.cumsum([0, *(widths.get(j, 1) for j in range(len(rows[0])))]).tolist()
    placed = [(tops[i], lefts[j], part) for (i, j), part in parts.items()]
    return Expression(formula.assemble((tops[-1], lefts[-1]), placed), context_of(*given.values()))


def block_diagonal(*blocks: Operand) -> Expression:
    return Expression(formula.block_diagonal(*map(formula_of, blocks)), context_of(*blocks))


def trace(X: Operand) -> Expression:
    """The sum of the diagonal entries."""
    square = formula_of(X)
    rows, columns = square.shape
    if rows != columns:
        raise InputError(f"trace needs a square matrix; found shape {square.shape}")
    diagonal = square.take((rows + 1) * np.arange(rows)[None])
    return Expression(diagonal @ np.ones((rows, 1)), context_of(X), True)


def kron(left: Operand, right: Operand) -> Expression:
    """The Kronecker product. At most one side may hold variables."""
    a, b = factors(left, right)
    i, j = (np.arange(np.prod(part.shape)).reshape(part.shape) for part in (a, b))
    product = a.take(np.kron(i, np.ones_like(j))) * b.take(np.kron(np.ones_like(i), j))
    return Expression(product, context_of(left, right))


def expectation(X: Operand) -> Expression:
    """E[X] over the model's parameters."""
    X, whole, context = as_expression(X), formula_of(X), context_of(X)
    if not names_in(whole):
        return X
    structure = Structure(whole, context.domain)
    [[mean]], unknowns = expected(structure, 0, 0)
    total = formula.constant(mean[0])
    for leaf in structure.unknown_leaves:
        slopes = mean[np.searchsorted(unknowns, numbers(leaf).ravel())]
        total += linear_map(leaf, slopes)
    return Expression(total, replace(context, has_expectation=True), not X.shape)


def linear_map(X: formula.Formula, images: np.ndarray) -> formula.Formula:
    """The sum of X's entries, row by row, each times its own matrix among the `images`."""
    flat = X.take(np.arange(len(images))[None]) @ images.reshape(len(images), -1)
    return flat.take(np.arange(images[0].size).reshape(images.shape[1:]))
