"""The arithmetic behind an `Expression`, on a record of plain arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.chaos.expansion import Expansion
from pcrobust.chaos.parameters import Parameters
from pcrobust.errors import InputError

TOO_LARGE = "Lower the degrees of the variables, the order, the elevation or the splits."

Kind: TypeAlias = Literal["semidefinite", "entrywise", "zero"]
"""What a constraint asks of the difference of its sides."""


@dataclass(frozen=True, eq=False)
class Affine:
    """F(Δ) = F₀(Δ) + Σₖ xₖ Fₖ(Δ), where x are the unknowns of the model `owner`."""

    expansion: Expansion
    """Coefficients shaped (terms, unknowns, rows, columns)."""
    unknowns: Array
    """The model's number for each unknown, in rising order. The first, 0, is the constant one."""
    sizes: Array
    """(unknowns, rows, columns): how large each entry was before anything cancelled in it."""
    owner: object = None
    is_scalar: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.is_scalar else self.sides

    @property
    def is_number(self) -> bool:
        """Whether it depends on neither variables nor parameters."""
        return not (self.has_variables or self.expansion.indices.any())

    @property
    def sides(self) -> tuple[int, int]:
        return self.sizes.shape[1], self.sizes.shape[2]

    @property
    def has_variables(self) -> bool:
        return len(self.unknowns) > 1

    @property
    def is_zero(self) -> bool:
        """Whether this is the plain number 0, which fits any shape."""
        return self.is_scalar and self.owner is None and not self.sizes.any()

    def map(self, function: Callable[[Array], Array], is_scalar: bool = False) -> "Affine":
        """Rearrange or add up entries, by a linear function of the last two axes."""
        expansion = self.expansion.with_coefficients(function(self.expansion.coefficients))
        return Affine(expansion, self.unknowns, function(self.sizes), self.owner, is_scalar)


def leaf(
    expansion: Expansion, owner: object = None, unknowns: Array | None = None, scalar: bool = False
) -> Affine:
    """An expression from a known expansion, or from the coefficients of the given unknowns."""
    if unknowns is None:
        unknowns = np.zeros(1, dtype=int)
        expansion = expansion.with_coefficients(expansion.coefficients[:, None])
    return Affine(expansion, unknowns, np.abs(expansion.coefficients).sum(axis=0), owner, scalar)


def constant(value: Any, like: Affine | None = None) -> Affine:
    """From an array. A vector is a column, unless it meets the row `like`."""
    array = _checks.real_array(value, "a matrix in an expression")
    if array.ndim > 2:
        raise InputError(f"a matrix in an expression must have two axes; found shape {array.shape}")
    is_row = like is not None and like.sides[0] == 1
    matrix = array if array.ndim == 2 else array.reshape((1, -1) if is_row else (-1, 1))
    return leaf(Expansion.constant(Parameters({}), matrix), scalar=array.ndim == 0)


def adopted(affine: Affine, owner: object, parameters: Parameters) -> Affine:
    """The expression as part of a model. Arrays and solved values belong to any model."""
    if affine.owner not in (None, owner):
        raise InputError(
            "the expressions belong to two different models. Take variables, parameters and "
            "matrices from one Model; only values from a solution carry over"
        )
    expansion = affine.expansion
    if not expansion.indices.any():
        expansion = Expansion.constant(parameters, expansion.mean)
    return replace(affine, expansion=expansion.over(parameters), owner=owner)


def _in_one_model(parts: Sequence[Affine]) -> list[Affine]:
    lead = max(parts, key=lambda part: (part.owner is not None, len(part.expansion.parameters)))
    return [adopted(part, lead.owner, lead.expansion.parameters) for part in parts]


def combined(parts: Sequence[Affine], join: Callable[[list[Array]], Array]) -> Affine:
    """Add or arrange expressions: `join` gets their arrays on common terms and unknowns."""
    parts = _in_one_model(parts)
    unknowns = np.unique(np.concatenate([part.unknowns for part in parts]))
    indices, _ = multi.distinct(np.vstack([part.expansion.indices for part in parts]))
    entries = sum(part.sizes[0].size for part in parts)
    what = f"an expression with {len(indices):,} terms and {len(unknowns) - 1:,} unknowns"
    _checks.require_memory(2.0 * len(indices) * len(unknowns) * entries, what, TOO_LARGE)
    coefficients, sizes = [], []
    for part in parts:
        terms = multi.locate(part.expansion.indices, indices)
        own = np.searchsorted(unknowns, part.unknowns)
        coefficients.append(np.zeros((len(indices), len(unknowns), *part.sides)))
        coefficients[-1][np.ix_(terms, own)] = part.expansion.coefficients
        sizes.append(np.zeros((len(unknowns), *part.sides)))
        sizes[-1][own] = part.sizes
    expansion = Expansion(parts[0].expansion.parameters, indices, join(coefficients))
    return Affine(expansion, unknowns, join(sizes), parts[0].owner)


def product(left: Affine, right: Affine, multiply: Callable[..., Array]) -> Affine:
    """A bilinear product, expanded through the triple products."""
    left, right = _in_one_model([left, right])
    if left.has_variables and right.has_variables:
        raise InputError(
            "a product of two decision variables is not affine, so it is no LMI. Change variables "
            "(such as L = K @ Y), take a Schur complement, or fix one factor"
        )
    unknowns = max(left.unknowns, right.unknowns, key=len)
    terms = max(len(left.expansion.indices), len(right.expansion.indices))
    entries = multiply(left.sizes[:1], right.sizes[:1]).size
    what = f"a product with {len(unknowns) - 1:,} unknowns"
    _checks.require_memory(2.0 * terms * len(unknowns) * entries, what, TOO_LARGE)
    expansion = left.expansion.product(right.expansion, multiply)
    return Affine(expansion, unknowns, multiply(left.sizes, right.sizes), left.owner)


def added(left: Affine, right: Affine) -> Affine:
    if right.is_zero:
        return left
    if left.sides != right.sides:
        hint = ". Multiply a scalar by an identity" if left.is_scalar or right.is_scalar else ""
        raise InputError(f"the shapes {left.shape} and {right.shape} do not match{hint}")
    total = combined([left, right], lambda arrays: arrays[0] + arrays[1])
    return replace(total, is_scalar=left.is_scalar and right.is_scalar)


def symmetrised(affine: Affine) -> Affine:
    rows, columns = affine.sides
    if rows != columns:
        raise InputError(
            f">> and << need square, symmetric matrices; found shape {affine.shape}. "
            "Use >= to compare entries"
        )
    coefficients, sizes = affine.expansion.coefficients, affine.sizes
    diagonal = np.sqrt(np.einsum("kii->ki", sizes))
    rounding = 1e-10 * (sizes + sizes.mT + diagonal[:, :, None] * diagonal[:, None, :])
    rounding += 1e-13 * sizes.max(axis=(1, 2), keepdims=True)
    skew = (np.abs(coefficients - coefficients.mT) > rounding).any(axis=(0, 1))
    if skew.any():
        i, j = np.argwhere(skew)[0]
        raise InputError(
            f">> and << need symmetric matrices, but the entries [{i}, {j}] and [{j}, {i}] differ. "
            "Look for a missing transpose, or write X + X.T"
        )
    return affine.map(lambda c: (c + c.mT) / 2)
