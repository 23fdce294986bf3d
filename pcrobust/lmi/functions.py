"""Functions of expressions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pcrobust._checks import require_memory
from pcrobust.chaos import indices as multi
from pcrobust.chaos.expansion import Expansion
from pcrobust.errors import InputError
from pcrobust.linalg.stacks import stacked_kron
from pcrobust.lmi.expression import Expression, as_expression, combined, product


def block(rows: Sequence[Sequence[Any]]) -> Expression:
    """A block matrix of expressions and arrays. A plain 0 fills a block of any shape."""
    nested = isinstance(rows, list | tuple) and all(isinstance(r, list | tuple) for r in rows)
    if not nested or len({len(row) for row in rows}) != 1 or not rows[0]:
        raise InputError("block needs a list of equally long lists, one for each row of blocks")
    parts = {(i, j): as_expression(x) for i, row in enumerate(rows) for j, x in enumerate(row)}
    heights: dict[int, int] = {}
    widths: dict[int, int] = {}
    for (i, j), part in parts.items():
        if not part._is_zero:
            height, width = part._sides
            expected = heights.setdefault(i, height), widths.setdefault(j, width)
            if expected != part._sides:
                raise InputError(
                    f"block [{i}][{j}] must have shape {expected}, to match its row and column; "
                    f"found shape {part._sides}"
                )
    for (i, j), part in parts.items():
        if part._is_zero:
            if i not in heights or j not in widths:
                raise InputError(f"the shape of block [{i}][{j}] is open: write it as numpy.zeros")
            parts[i, j] = as_expression(np.zeros((heights[i], widths[j])))
    count = len(rows[0])
    return combined(
        list(parts.values()),
        lambda arrays: np.block([arrays[k : k + count] for k in range(0, len(arrays), count)]),
    )


def trace(X: Any) -> Expression:
    """The sum of the diagonal entries."""
    X = as_expression(X)
    if X._sides[0] != X._sides[1]:
        raise InputError(f"trace needs a square matrix; found shape {X.shape}")
    return X._map(lambda c: np.einsum("...ii->...", c)[..., None, None], is_scalar=True)


def kron(left: Any, right: Any) -> Expression:
    """The Kronecker product. At most one side may hold variables."""
    return product(as_expression(left), as_expression(right), stacked_kron)


def expectation(X: Any) -> Expression:
    """E[X] over the model's parameters."""
    X = as_expression(X)
    return replace(X, _expansion=Expansion.constant(X._expansion.parameters, X._expansion.mean))


def expected_congruence(G: Expansion, P: Expression, H: Expansion) -> Expression:
    """E[Gᵀ P H] for a constant P. By Parseval's identity it is Σₖ Gₖᵀ P Hₖ.

    Summing over k first avoids the expansion of GᵀPH, which has very many terms.
    """
    position = multi.locate(G.indices, H.indices)
    left, right = G.coefficients[position >= 0], H.coefficients[position[position >= 0]]
    what = f"a matrix with {len(P._unknowns) - 1:,} unknowns"
    require_memory(6.0 * P._sizes[0].size ** 2, what, "Lower the order.")
    operator = np.tensordot(left, right, axes=(0, 0))
    value = np.tensordot(P._expansion.mean, operator, axes=([1, 2], [0, 2]))
    sizes = np.tensordot(P._sizes, np.abs(operator), axes=([1, 2], [0, 2]))
    return Expression(
        Expansion.constant(P._expansion.parameters, value), P._unknowns, sizes, P._owner
    )
