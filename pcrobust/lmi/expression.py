"""Matrices that are polynomial in the parameters and affine in the decision variables."""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NoReturn

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.chaos.expansion import Expansion
from pcrobust.chaos.parameters import Parameters
from pcrobust.errors import IndexingError, InputError

TOO_LARGE = "Lower the degrees of the variables, the order, the elevation or the splits."


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """F(Δ) = F₀(Δ) + Σₖ xₖ Fₖ(Δ), where x are the unknowns of a `Model`.

    Combine expressions and arrays with + − @ * / ** .T and slices. `*` needs a scalar on one side.
    `>>` and `<<` compare symmetric matrices; `>=`, `<=` and `==` compare entries.
    """

    _expansion: Expansion
    """Coefficients shaped (terms, unknowns, rows, columns)."""
    _unknowns: Array
    """The model's number for each unknown, in rising order. The first, 0, is the constant one."""
    _sizes: Array
    """(unknowns, rows, columns): how large each entry was before anything cancelled in it."""
    _owner: object = None
    _is_scalar: bool = False

    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, ...]:
        """(rows, columns), or () for a scalar."""
        return () if self._is_scalar else self._sides

    @property
    def T(self) -> "Expression":
        return self._map(lambda c: c.mT, self._is_scalar)

    def at(self, /, **values: float) -> Any:
        """The value at one point: an array, or an expression if it holds variables.

        Only the parameters on which it depends need a value.
        """
        parameters, degrees = self._expansion.parameters, self._expansion.degrees
        idle = zip(parameters.names, parameters.laws, degrees, strict=True)
        point = parameters.point({n: law.centre for n, law, k in idle if k == 0} | values)
        value = self._expansion(point)[0]
        if not self._has_variables:
            return value[0, 0, 0] if self._is_scalar else value[0]
        return replace(self, _expansion=Expansion.constant(parameters, value))

    def __repr__(self) -> str:
        degree = self._expansion.indices.sum(axis=1).max()
        unknowns = len(self._unknowns) - 1
        return f"Expression(shape={self.shape}, degree={degree}, unknowns={unknowns})"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self._has_variables or self._expansion.indices.any():
            raise InputError(
                f"{self} is not an array of numbers. Use lmi.block, lmi.trace and lmi.kron in "
                "place of NumPy's, and solution[expression].at(...) for a value"
            )
        return np.array(self.at(), dtype=dtype)

    def __float__(self) -> float:
        return _checks.number(self.__array__(), "the expression")

    def __getitem__(self, key: Any) -> "Expression":
        """NumPy's indexing, except that a row stays a row and a column a column."""
        try:
            chosen = np.arange(np.prod(self._sides)).reshape(self._sides)[key]
        except (IndexError, TypeError) as error:
            raise IndexingError(f"cannot index shape {self._sides} with {key!r}: {error}") from None
        if chosen.size == 0 or chosen.ndim > 2:
            raise IndexingError(f"the index {key!r} leaves no matrix of shape {self._sides}")
        is_column = chosen.ndim == 1 and isinstance(key, tuple) and not np.isscalar(key[0])
        entries = chosen[:, None] if is_column else np.atleast_2d(chosen)
        return self._map(lambda c: c.reshape(*c.shape[:-2], -1)[..., entries], chosen.ndim == 0)

    def __neg__(self) -> "Expression":
        return self * -1

    def __pos__(self) -> "Expression":
        return self

    def __add__(self, other: Any) -> "Expression":
        other = as_expression(other, like=self)
        if other._is_zero:
            return self
        if self._sides != other._sides:
            hint = ". Multiply a scalar by an identity" if () in (self.shape, other.shape) else ""
            raise InputError(f"the shapes {self.shape} and {other.shape} do not match{hint}")
        return _flagged(combined([self, other], _sum), self._is_scalar and other._is_scalar)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Expression":
        return self + -as_expression(other, like=self)

    def __rsub__(self, other: Any) -> "Expression":
        return -self + other

    def __mul__(self, other: Any) -> "Expression":
        other = as_expression(other)
        if (1, 1) not in (self._sides, other._sides):
            raise InputError(
                f"* needs a scalar on one side; found shapes {self.shape} and {other.shape}. "
                "The matrix product is @"
            )
        return _flagged(product(self, other, np.multiply), self._is_scalar and other._is_scalar)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Expression":
        if isinstance(other, Expression) and (
            other._has_variables or other._expansion.indices.any()
        ):
            self.__rtruediv__(other)
        divisor = _checks.number(other, "a divisor")
        if divisor == 0:
            raise InputError("an expression cannot be divided by zero")
        return self * (1 / divisor)

    def __rtruediv__(self, other: Any) -> NoReturn:
        raise InputError("an expression must be polynomial: multiply through by the denominator")

    def __pow__(self, exponent: int) -> "Expression":
        if self._sides != (1, 1):
            raise InputError(f"** needs a scalar; found shape {self.shape}. Use @ for matrices")
        factors = [self] * _checks.integer(exponent, "an exponent")
        return functools.reduce(operator.mul, factors, as_expression(1))

    def __matmul__(self, other: Any) -> "Expression":
        other = as_expression(other)
        if self._sides[1] != other._sides[0]:
            raise InputError(f"the shapes {self._sides} and {other._sides} do not match for @")
        return product(self, other, np.matmul)

    def __rmatmul__(self, other: Any) -> "Expression":
        left = as_expression(other)
        return (left.T if np.ndim(other) == 1 else left) @ self

    def __rshift__(self, other: Any) -> "Constraint":
        return Constraint(_symmetrised(self - other), "semidefinite")

    def __lshift__(self, other: Any) -> "Constraint":
        return Constraint(_symmetrised(-self + other), "semidefinite")

    __rlshift__, __rrshift__ = __rshift__, __lshift__

    def __ge__(self, other: Any) -> "Constraint":
        return Constraint(self._less(other), "entrywise")

    def __le__(self, other: Any) -> "Constraint":
        return Constraint(-self._less(other), "entrywise")

    def __eq__(self, other: Any) -> "Constraint":  # type: ignore[override]
        return Constraint(self._less(other), "zero")

    def __gt__(self, other: Any) -> NoReturn:
        raise InputError("a solver has no strict inequality: write a margin, as in P >> np.eye(n)")

    __lt__ = __gt__

    @property
    def _sides(self) -> tuple[int, int]:
        return self._sizes.shape[1], self._sizes.shape[2]

    @property
    def _has_variables(self) -> bool:
        return len(self._unknowns) > 1

    @property
    def _is_zero(self) -> bool:
        """Whether this is the plain number 0, which fits any shape."""
        return self._is_scalar and self._owner is None and not self._sizes.any()

    def _less(self, other: Any) -> "Expression":
        """The difference entry by entry, where a scalar stands for every entry."""
        left, right = self, as_expression(other, like=self)
        if left._is_scalar and not right._is_scalar:
            left = left * np.ones(right._sides)
        elif right._is_scalar and not left._is_scalar:
            right = right * np.ones(left._sides)
        return left - right

    def _map(self, function: Callable[[Array], Array], is_scalar: bool = False) -> "Expression":
        """Rearrange or add up entries, by a linear function of the last two axes."""
        expansion = self._expansion.with_coefficients(function(self._expansion.coefficients))
        return Expression(expansion, self._unknowns, function(self._sizes), self._owner, is_scalar)


@dataclass(frozen=True, eq=False, repr=False)
class Constraint:
    """A comparison of expressions. It takes effect in `Model.for_all` or `Model.projected`."""

    _difference: Expression
    _kind: Literal["semidefinite", "entrywise", "zero"]

    def __repr__(self) -> str:
        return f"Constraint({self._kind}, {self._difference})"

    def __bool__(self) -> NoReturn:
        raise InputError("a constraint is not true or false: write a chain as two constraints")

    def __lshift__(self, other: Any) -> NoReturn:
        self.__bool__()

    __rshift__ = __lshift__


def leaf(
    expansion: Expansion, owner: object = None, unknowns: Array | None = None, scalar: bool = False
) -> Expression:
    """An expression from a known expansion, or from the coefficients of the given unknowns."""
    if unknowns is None:
        unknowns = np.zeros(1, dtype=int)
        expansion = expansion.with_coefficients(expansion.coefficients[:, None])
    return Expression(
        expansion, unknowns, np.abs(expansion.coefficients).sum(axis=0), owner, scalar
    )


def as_expression(value: Any, like: Expression | None = None) -> Expression:
    """An array as an expression. A vector is a column, unless it meets the row `like`."""
    if isinstance(value, Expression):
        return value
    array = _checks.real_array(value, "a matrix in an expression")
    if array.ndim > 2:
        raise InputError(f"a matrix in an expression must have two axes; found shape {array.shape}")
    is_row = like is not None and like._sides[0] == 1
    matrix = array if array.ndim == 2 else array.reshape((1, -1) if is_row else (-1, 1))
    return leaf(Expansion.constant(Parameters({}), matrix), scalar=array.ndim == 0)


def adopted(expression: Expression, owner: object, parameters: Parameters) -> Expression:
    """The expression as part of a model. Arrays and solved values belong to any model."""
    if expression._owner not in (None, owner):
        raise InputError(
            "the expressions belong to two different models. Take variables, parameters and "
            "matrices from one Model; only values from a solution carry over"
        )
    expansion = expression._expansion
    if not expansion.indices.any():
        expansion = Expansion.constant(parameters, expansion.mean)
    return replace(expression, _expansion=expansion.over(parameters), _owner=owner)


def _in_one_model(parts: Sequence[Expression]) -> list[Expression]:
    lead = max(parts, key=lambda part: (part._owner is not None, len(part._expansion.parameters)))
    return [adopted(part, lead._owner, lead._expansion.parameters) for part in parts]


def combined(parts: Sequence[Expression], join: Callable[[list[Array]], Array]) -> Expression:
    """Add or arrange expressions: `join` gets their arrays on common terms and unknowns."""
    parts = _in_one_model(parts)
    unknowns = np.unique(np.concatenate([part._unknowns for part in parts]))
    indices, _ = multi.distinct(np.vstack([part._expansion.indices for part in parts]))
    _checks.require_memory(
        2.0 * len(indices) * len(unknowns) * sum(part._sizes[0].size for part in parts),
        f"an expression with {len(indices):,} terms and {len(unknowns) - 1:,} unknowns",
        TOO_LARGE,
    )
    coefficients, sizes = [], []
    for part in parts:
        terms = multi.locate(part._expansion.indices, indices)
        own = np.searchsorted(unknowns, part._unknowns)
        coefficients.append(np.zeros((len(indices), len(unknowns), *part._sides)))
        coefficients[-1][np.ix_(terms, own)] = part._expansion.coefficients
        sizes.append(np.zeros((len(unknowns), *part._sides)))
        sizes[-1][own] = part._sizes
    expansion = Expansion(parts[0]._expansion.parameters, indices, join(coefficients))
    return Expression(expansion, unknowns, join(sizes), parts[0]._owner)


def product(left: Expression, right: Expression, multiply: Callable[..., Array]) -> Expression:
    """A bilinear product, expanded through the triple products."""
    left, right = _in_one_model([left, right])
    if left._has_variables and right._has_variables:
        raise InputError(
            "a product of two decision variables is not affine, so it is no LMI. Change variables "
            "(such as L = K @ Y), take a Schur complement, or fix one factor"
        )
    unknowns = max(left._unknowns, right._unknowns, key=len)
    terms = max(len(left._expansion.indices), len(right._expansion.indices))
    _checks.require_memory(
        2.0 * terms * len(unknowns) * multiply(left._sizes[:1], right._sizes[:1]).size,
        f"a product with {len(unknowns) - 1:,} unknowns",
        TOO_LARGE,
    )
    expansion = left._expansion.product(right._expansion, multiply)
    return Expression(expansion, unknowns, multiply(left._sizes, right._sizes), left._owner)


def _sum(arrays: list[Array]) -> Array:
    return np.asarray(arrays[0] + arrays[1])


def _flagged(expression: Expression, is_scalar: bool) -> Expression:
    return replace(expression, _is_scalar=is_scalar)


def _symmetrised(expression: Expression) -> Expression:
    rows, columns = expression._sides
    if rows != columns:
        raise InputError(
            f">> and << need square, symmetric matrices; found shape {expression.shape}. "
            "Use >= to compare entries"
        )
    coefficients, sizes = expression._expansion.coefficients, expression._sizes
    diagonal = np.sqrt(np.einsum("kii->ki", sizes))
    room = 1e-10 * (sizes + sizes.mT + diagonal[:, :, None] * diagonal[:, None, :])
    room += 1e-13 * sizes.max(axis=(1, 2), keepdims=True)
    skew = (np.abs(coefficients - coefficients.mT) > room).any(axis=(0, 1))
    if skew.any():
        i, j = np.argwhere(skew)[0]
        raise InputError(
            f">> and << need symmetric matrices, but the entries [{i}, {j}] and [{j}, {i}] differ. "
            "Look for a missing transpose, or write X + X.T"
        )
    return expression._map(lambda c: (c + c.mT) / 2)
