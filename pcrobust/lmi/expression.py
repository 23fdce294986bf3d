"""Matrices that are polynomial in the parameters and affine in the decision variables."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from pcrobust import _checks
from pcrobust._checks import Array, require_memory
from pcrobust._types import Matrix
from pcrobust.chaos import indices as multi
from pcrobust.chaos.expansion import Expansion
from pcrobust.errors import IndexingError, InputError
from pcrobust.lmi.affine import Affine, Kind, added, combined, constant, product, symmetrised
from pcrobust.numerics.stacks import stacked_kron

Operand: TypeAlias = "Expression | Matrix"

_REFLECTED = {
    np.add: "__radd__",
    np.subtract: "__rsub__",
    np.multiply: "__rmul__",
    np.divide: "__rtruediv__",
    np.matmul: "__rmatmul__",
    np.right_shift: "__lshift__",
    np.left_shift: "__rshift__",
    np.greater_equal: "__le__",
    np.less_equal: "__ge__",
    np.equal: "__eq__",
    np.greater: "__lt__",
    np.less: "__gt__",
}
"""What an operator means when an array stands on its left."""


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """F(Δ) = F₀(Δ) + Σₖ xₖ Fₖ(Δ), where x are the unknowns of a `Model`.

    Combine expressions and arrays with + − @ * / ** .T and slices. `*` needs a scalar on one side.
    `>>` and `<<` compare symmetric matrices; `>=`, `<=` and `==` compare entries.
    """

    _affine: Affine

    @property
    def shape(self) -> tuple[int, ...]:
        """(rows, columns), or () for a scalar."""
        return self._affine.shape

    @property
    def T(self) -> "Expression":
        return Expression(self._affine.map(lambda c: c.mT, self._affine.is_scalar))

    mT = T

    def at(self, /, **values: float) -> Any:
        """The value at one point: an array or a number, or an expression if it holds variables.

        Only the parameters on which it depends need a value.
        """
        expansion = self._affine.expansion
        parameters = expansion.parameters
        idle = zip(parameters.names, parameters.laws, expansion.degrees, strict=True)
        point = parameters.point({n: law.centre for n, law, k in idle if k == 0} | values)
        value = expansion(point)[0]
        if not self._affine.has_variables:
            return value[0, 0, 0] if self._affine.is_scalar else value[0]
        return Expression(replace(self._affine, expansion=Expansion.constant(parameters, value)))

    def __repr__(self) -> str:
        degree = self._affine.expansion.indices.sum(axis=1).max()
        unknowns = len(self._affine.unknowns) - 1
        return f"Expression(shape={self.shape}, degree={degree}, unknowns={unknowns})"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if not self._affine.is_number:
            raise InputError(
                f"{self} is not an array of numbers. Use lmi.block, lmi.trace and lmi.kron in "
                "place of NumPy's, and solution[expression].at(...) for a value"
            )
        return np.array(self.at(), dtype=dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and ufunc in _REFLECTED and inputs[0] is not self and not options:
            return getattr(self, _REFLECTED[ufunc])(inputs[0])
        if "out" in options or not all(affine_of(x).is_number for x in inputs):
            raise InputError(
                f"numpy.{ufunc.__name__} does not apply to {self}, which must stay polynomial in "
                "the parameters and affine in the variables. Use the operators, and not in place; "
                "for another function of the parameters, put it in a Plant and take model.matrices"
            )
        return getattr(ufunc, method)(*map(np.asarray, inputs), **options)

    def __float__(self) -> float:
        return _checks.number(self.__array__(), "the expression")

    def __getitem__(self, key: Any) -> "Expression":
        """NumPy's indexing, except that a row stays a row and a column a column."""
        sides = self._affine.sides
        try:
            chosen = np.arange(np.prod(sides)).reshape(sides)[key]
        except (IndexError, TypeError) as error:
            raise IndexingError(f"cannot index shape {sides} with {key!r}: {error}") from None
        if chosen.size == 0 or chosen.ndim > 2:
            raise IndexingError(f"the index {key!r} leaves no matrix of shape {sides}")
        is_column = chosen.ndim == 1 and isinstance(key, tuple) and not np.isscalar(key[0])
        entries = chosen[:, None] if is_column else np.atleast_2d(chosen)
        rows, columns = np.divmod(entries, sides[1])
        return Expression(self._affine.map(lambda c: c[..., rows, columns], chosen.ndim == 0))

    def __neg__(self) -> "Expression":
        return self * -1

    def __pos__(self) -> "Expression":
        return self

    def __add__(self, other: Operand) -> "Expression":
        return Expression(added(self._affine, affine_of(other, like=self._affine)))

    __radd__ = __add__

    def __sub__(self, other: Operand) -> "Expression":
        return self + -Expression(affine_of(other, like=self._affine))

    def __rsub__(self, other: Operand) -> "Expression":
        return -self + other

    def __mul__(self, other: Operand) -> "Expression":
        left, right = self._affine, affine_of(other)
        if (1, 1) not in (left.sides, right.sides):
            raise InputError(
                f"* needs a scalar on one side; found shapes {left.shape} and {right.shape}. "
                "The matrix product is @"
            )
        is_scalar = left.is_scalar and right.is_scalar
        return Expression(replace(product(left, right, np.multiply), is_scalar=is_scalar))

    __rmul__ = __mul__

    def __truediv__(self, other: Operand) -> "Expression":
        if isinstance(other, Expression) and not other._affine.is_number:
            self.__rtruediv__(other)
        divisor = _checks.number(other, "a divisor")
        if divisor == 0:
            raise InputError("an expression cannot be divided by zero")
        return self * (1 / divisor)

    def __rtruediv__(self, other: Operand) -> NoReturn:
        raise InputError("an expression must be polynomial: multiply through by the denominator")

    def __pow__(self, exponent: int) -> "Expression":
        if self._affine.sides != (1, 1):
            raise InputError(f"** needs a scalar; found shape {self.shape}. Use @ for matrices")
        factors = [self] * _checks.integer(exponent, "an exponent")
        return functools.reduce(operator.mul, factors, as_expression(1))

    def __matmul__(self, other: Operand) -> "Expression":
        left, right = self._affine, affine_of(other)
        if left.sides[1] != right.sides[0]:
            raise InputError(f"the shapes {left.sides} and {right.sides} do not match for @")
        return Expression(product(left, right, np.matmul))

    def __rmatmul__(self, other: Matrix) -> "Expression":
        left = as_expression(other)
        return (left.T if np.ndim(other) == 1 else left) @ self

    def __rshift__(self, other: Operand) -> "Constraint":
        return Constraint(symmetrised((self - other)._affine), "semidefinite")

    def __lshift__(self, other: Operand) -> "Constraint":
        return Constraint(symmetrised((-self + other)._affine), "semidefinite")

    __rlshift__, __rrshift__ = __rshift__, __lshift__

    def __ge__(self, other: Operand) -> "Constraint":
        return Constraint(self._less(other)._affine, "entrywise")

    def __le__(self, other: Operand) -> "Constraint":
        return Constraint((-self._less(other))._affine, "entrywise")

    def __eq__(self, other: Operand) -> "Constraint":  # type: ignore[override]
        return Constraint(self._less(other)._affine, "zero")

    def __gt__(self, other: Operand) -> NoReturn:
        raise InputError("a solver has no strict inequality: write a margin, as in P >> np.eye(n)")

    __lt__ = __gt__

    def _less(self, other: Operand) -> "Expression":
        """The difference entry by entry, where a scalar stands for every entry."""
        left, right = self, Expression(affine_of(other, like=self._affine))
        if right.shape and not left.shape:
            left = left * np.ones(right.shape)
        elif left.shape and not right.shape:
            right = right * np.ones(left.shape)
        return left - right


@dataclass(frozen=True, eq=False, repr=False)
class Constraint:
    """A comparison of expressions. It takes effect in `Model.for_all` or `Model.projected`."""

    _difference: Affine
    _kind: Kind

    def __repr__(self) -> str:
        return f"Constraint({self._kind}, {Expression(self._difference)})"

    def __bool__(self) -> NoReturn:
        raise InputError("a constraint is not true or false: write a chain as two constraints")

    def __lshift__(self, other: object) -> NoReturn:
        self.__bool__()

    __rshift__ = __lshift__


def affine_of(value: Operand, like: Affine | None = None) -> Affine:
    """The record behind an expression or an array."""
    return value._affine if isinstance(value, Expression) else constant(value, like)


def as_expression(value: Operand) -> Expression:
    return Expression(affine_of(value))


def relation_of(constraint: Constraint) -> tuple[Affine, Kind]:
    if not isinstance(constraint, Constraint):
        raise InputError(f"expected a constraint, such as P >> 0; found {constraint!r:.80}")
    return constraint._difference, constraint._kind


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
