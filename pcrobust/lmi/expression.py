"""Matrices that are polynomial in the parameters and affine in the decision variables."""

import functools
import operator
from dataclasses import dataclass, replace
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._types import Matrix
from pcrobust.chaos.expansion import Expansion
from pcrobust.errors import IndexingError, InputError
from pcrobust.lmi.affine import Affine, Relation, added, constant, product, symmetrised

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
        return Constraint(Relation(symmetrised((self - other)._affine), "semidefinite"))

    def __lshift__(self, other: Operand) -> "Constraint":
        return Constraint(Relation(symmetrised((-self + other)._affine), "semidefinite"))

    __rlshift__, __rrshift__ = __rshift__, __lshift__

    def __ge__(self, other: Operand) -> "Constraint":
        return Constraint(Relation(self._less(other)._affine, "entrywise"))

    def __le__(self, other: Operand) -> "Constraint":
        return Constraint(Relation((-self._less(other))._affine, "entrywise"))

    def __eq__(self, other: Operand) -> "Constraint":  # type: ignore[override]
        return Constraint(Relation(self._less(other)._affine, "zero"))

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

    _relation: Relation

    def __repr__(self) -> str:
        return f"Constraint({self._relation.kind}, {Expression(self._relation.difference)})"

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


def relation_of(constraint: Constraint) -> Relation:
    if not isinstance(constraint, Constraint):
        raise InputError(f"expected a constraint, such as P >> 0; found {constraint!r:.80}")
    return constraint._relation
