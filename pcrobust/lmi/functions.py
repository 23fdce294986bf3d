"""Functions of expressions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcrobust._checks import require_memory
from pcrobust.chaos import indices as multi
from pcrobust.chaos.expansion import Expansion
from pcrobust.errors import InputError
from pcrobust.lmi.affine import Affine, combined, product
from pcrobust.lmi.expression import Expression, Operand, affine_of
from pcrobust.numerics.stacks import stacked_kron


def block(rows: Sequence[Sequence[Operand]]) -> Expression:
    """A block matrix of expressions and arrays. A plain 0 fills a block of any shape."""
    nested = isinstance(rows, list | tuple) and all(isinstance(r, list | tuple) for r in rows)
    if not nested or len({len(row) for row in rows}) != 1 or not rows[0]:
        raise InputError("block needs a list of equally long lists, one for each row of blocks")
    parts = {(i, j): affine_of(x) for i, row in enumerate(rows) for j, x in enumerate(row)}
    heights: dict[int, int] = {}
    widths: dict[int, int] = {}
    for (i, j), part in parts.items():
        if not part.is_zero:
            height, width = part.sides
            expected = heights.setdefault(i, height), widths.setdefault(j, width)
            if expected != part.sides:
                raise InputError(
                    f"block [{i}][{j}] must have shape {expected}, to match its row and column; "
                    f"found shape {part.sides}"
                )
    for (i, j), part in parts.items():
        if part.is_zero:
            if i not in heights or j not in widths:
                raise InputError(f"the shape of block [{i}][{j}] is open: write it as numpy.zeros")
            parts[i, j] = affine_of(np.zeros((heights[i], widths[j])))
    count = len(rows[0])
    starts = range(0, len(parts), count)
    joined = combined([*parts.values()], lambda M: np.block([M[k : k + count] for k in starts]))
    return Expression(joined)


def trace(X: Operand) -> Expression:
    """The sum of the diagonal entries."""
    square = affine_of(X)
    if square.sides[0] != square.sides[1]:
        raise InputError(f"trace needs a square matrix; found shape {square.shape}")
    return Expression(square.map(lambda c: np.linalg.trace(c)[..., None, None], is_scalar=True))


def kron(left: Operand, right: Operand) -> Expression:
    """The Kronecker product. At most one side may hold variables."""
    return Expression(product(affine_of(left), affine_of(right), stacked_kron))


def expectation(X: Operand) -> Expression:
    """E[X] over the model's parameters."""
    affine = affine_of(X)
    mean = Expansion.constant(affine.expansion.parameters, affine.expansion.mean)
    return Expression(replace(affine, expansion=mean))


def expected_congruence(G: Expansion, P: Expression, H: Expansion) -> Expression:
    """E[Gᵀ P H] for a constant P. By Parseval's identity it is Σₖ Gₖᵀ P Hₖ.

    Summing over k first avoids the expansion of GᵀPH, which has very many terms.
    """
    inner, position = affine_of(P), multi.locate(G.indices, H.indices)
    left, right = G.coefficients[position >= 0], H.coefficients[position[position >= 0]]
    what = f"a matrix with {len(inner.unknowns) - 1:,} unknowns"
    require_memory(6.0 * inner.sizes[0].size ** 2, what, "Lower the order.")
    operator = np.tensordot(left, right, axes=(0, 0))
    value = np.tensordot(inner.expansion.mean, operator, axes=([1, 2], [0, 2]))
    sizes = np.tensordot(inner.sizes, np.abs(operator), axes=([1, 2], [0, 2]))
    expansion = Expansion.constant(inner.expansion.parameters, value)
    return Expression(Affine(expansion, inner.unknowns, sizes, inner.owner))
