"""Matrices that are formulas of the parameters, and affine in the decision variables."""

import functools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._types import Matrix
from pcrobust.errors import IndexingError, InputError
from pcrobust.formulas.calculus import derivative, names_in
from pcrobust.lmi.context import Context, pickled
from pcrobust.lmi.relaxations import Kind
from pcrobust.lmi.structure import Structure
from pcrobust.lmi.variables import count_in
from pcrobust.verifier import formula
from pcrobust.verifier.formula import Formula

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

    Combine expressions and arrays with + − @ * / ** .T and slices. `*` needs a scalar on one side,
    and `/` a scalar without variables that has one sign on the model's domain.
    `>>` and `<<` compare symmetric matrices; `>=`, `<=` and `==` compare entries.
    """

    _formula: Formula
    _context: Context
    _is_scalar: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """(rows, columns), or () for a scalar."""
        return () if self._is_scalar else self._formula.shape

    @property
    def T(self) -> "Expression":
        return replace(self, _formula=self._formula.T)

    mT = T

    def at(self, /, **values: "Operand | Sequence[Operand]") -> Any:
        """With numbers or expressions in place of some parameters. A simplex takes all its weights.

        Without variables, and given only numbers, it is an array or a number. Every parameter on
        which it depends then needs a value. Otherwise it is an expression in those that are left.

        Examples
        --------
        >>> from pcrobust import lmi
        >>> model = lmi.Model({"v": (0, 10), "step": (-1, 1)})
        >>> v, step = model.parameter("v"), model.parameter("step")
        >>> float((v**2).at(v=v + step).at(v=3, step=1))
        16.0
        """
        given = {name: as_expression(x) for name, x in self._scalars(values).items()}
        if not self._has_variables and not any(map(_holds_expressions, values.values())):
            value = self._context.value(self._formula, {n: float(x) for n, x in given.items()})
            return value[0, 0] if self._is_scalar else value
        for name, x in given.items():
            if x._formula.shape != (1, 1) or x._has_variables:
                raise InputError(f"{name} must be a scalar without variables; found {x}")
        context = context_of(self, *given.values())
        scalars = {name: x._formula for name, x in given.items()}
        return Expression(*context.substituted(self._formula, scalars), self._is_scalar)

    def _scalars(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """By axis, with each simplex taken apart."""
        domain, result = self._context.domain, {}
        for name, value in values.items():
            names = [domain.names[axis] for axis in domain.axes(name)]
            if name not in domain.simplices:
                result[name] = (
                    value if isinstance(value, Expression) else _checks.number(value, name)
                )
                continue
            if not _holds_expressions(value):
                value = _checks.vector(value, name, len(names))
                if abs(value.sum() - 1) > 1e-9 or value.min() < -1e-9:
                    raise InputError(
                        f"{name} needs weights from 0 to 1 whose sum is 1; found {value}"
                    )
            if not isinstance(value, list | tuple | np.ndarray) or len(value) != len(names):
                raise InputError(
                    f"{name} needs a list of {len(names)} weights; found {value!r:.80}"
                )
            result |= dict(zip(names, value, strict=True))
        return result

    def diff(self, name: str) -> "Expression":
        """The derivative with respect to a parameter, in its own units.

        A simplex's weights are named "w[0]", "w[1]" and so on. Only sums over all of them have a
        meaning, with rates that add up to zero.
        """
        domain = self._context.domain
        if domain.names or self._context.owner is not None:
            name = domain.names[domain.parameters.axis(name)]
        return replace(self, _formula=derivative(self._formula, name))

    @property
    def _has_variables(self) -> bool:
        return count_in(self._formula) > 0

    def __getstate__(self) -> dict[str, object]:
        return pickled(self, "_formula")

    def __repr__(self) -> str:
        names = list(self._context.domain.around(self._formula).names)
        unknowns = count_in(self._formula)
        return f"Expression(shape={self.shape}, parameters={names}, unknowns={unknowns})"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if not is_number(self):
            raise InputError(
                f"{self} is not an array of numbers. Use lmi.block, lmi.trace and lmi.kron in "
                "place of NumPy's, and solution[expression].at(...) for a value"
            )
        return np.array(self.at(), dtype=dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and ufunc in _REFLECTED and inputs[0] is not self and not options:
            return getattr(self, _REFLECTED[ufunc])(inputs[0])
        if "out" in options or not all(map(is_number, inputs)):
            raise InputError(
                f"numpy.{ufunc.__name__} does not apply to {self}, which must stay a ratio of "
                "polynomials in the parameters, and affine in the variables. Use the operators, "
                "and not in place; for another function, put it in a Plant and take model.matrices"
            )
        return getattr(ufunc, method)(*map(np.asarray, inputs), **options)

    def __float__(self) -> float:
        return _checks.number(self.__array__(), "the expression")

    def __getitem__(self, key: Any) -> "Expression":
        """NumPy's indexing, except that a row stays a row and a column a column."""
        sides = self._formula.shape
        try:
            chosen = np.arange(np.prod(sides)).reshape(sides)[key]
        except (IndexError, TypeError) as error:
            raise IndexingError(f"cannot index shape {sides} with {key!r}: {error}") from None
        if chosen.size == 0 or chosen.ndim > 2:
            raise IndexingError(f"the index {key!r} leaves no matrix of shape {sides}")
        is_column = chosen.ndim == 1 and isinstance(key, tuple) and not np.isscalar(key[0])
        entries = chosen[:, None] if is_column else np.atleast_2d(chosen)
        return Expression(self._formula.take(entries), self._context, chosen.ndim == 0)

    def __neg__(self) -> "Expression":
        return replace(self, _formula=-self._formula)

    def __pos__(self) -> "Expression":
        return self

    def __add__(self, other: Operand) -> "Expression":
        other = as_expression(other, like=self)
        if is_plain_zero(other):
            return self
        if self._formula.shape != other._formula.shape:
            hint = ". Multiply a scalar by an identity" if () in (self.shape, other.shape) else ""
            raise InputError(f"the shapes {self.shape} and {other.shape} do not match{hint}")
        return joined(self._formula + other._formula, self, other)

    __radd__ = __add__

    def __sub__(self, other: Operand) -> "Expression":
        return self + -as_expression(other, like=self)

    def __rsub__(self, other: Operand) -> "Expression":
        return -self + other

    def __mul__(self, other: Operand) -> "Expression":
        left, right = factors(self, other)
        if (1, 1) not in (left.shape, right.shape):
            raise InputError(
                f"* needs a scalar on one side; found shapes {self.shape} and {right.shape}. "
                "The matrix product is @"
            )
        return joined(left * right, self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Operand) -> "Expression":
        other = as_expression(other)
        divisor, context = other._formula, context_of(self, other)
        if divisor.shape != (1, 1) or other._has_variables:
            raise InputError(
                f"a divisor must be one number, or a scalar without variables; found {other}"
            )
        if names_in(divisor):
            context.domain.require_one_sign(divisor)
            reciprocal = 1 / divisor
        elif not (number := float(other)):
            raise InputError("an expression cannot be divided by zero")
        else:
            is_plain = divisor.operation == "constant"
            reciprocal = formula.constant(1 / Fraction(number)) if is_plain else 1 / divisor
        return Expression(self._formula * reciprocal, context, self._is_scalar)

    def __rtruediv__(self, other: Operand) -> "Expression":
        return as_expression(other) / self

    def __pow__(self, exponent: int) -> "Expression":
        if self._formula.shape != (1, 1):
            raise InputError(f"** needs a scalar; found shape {self.shape}. Use @ for matrices")
        if isinstance(exponent, int | np.integer) and exponent < 0:
            return (1 / self) ** -exponent
        repeated = [self] * _checks.integer(exponent, "an exponent")
        return functools.reduce(operator.mul, repeated, as_expression(1))

    def __matmul__(self, other: Operand) -> "Expression":
        left, right = factors(self, other)
        if left.shape[1] != right.shape[0]:
            raise InputError(f"the shapes {left.shape} and {right.shape} do not match for @")
        return Expression(left @ right, context_of(self, other))

    def __rmatmul__(self, other: Matrix) -> "Expression":
        left = as_expression(other)
        return (left.T if np.ndim(other) == 1 else left) @ self

    def __rshift__(self, other: Operand) -> "Constraint":
        return Constraint((self - other)._symmetric(), "semidefinite")

    def __lshift__(self, other: Operand) -> "Constraint":
        return Constraint((-self + other)._symmetric(), "semidefinite")

    __rlshift__, __rrshift__ = __rshift__, __lshift__

    def __ge__(self, other: Operand) -> "Constraint":
        return Constraint(self._less(other), "entrywise")

    def __le__(self, other: Operand) -> "Constraint":
        return Constraint(-self._less(other), "entrywise")

    def __eq__(self, other: Operand) -> "Constraint":  # type: ignore[override]
        return Constraint(self._less(other), "zero")

    def __gt__(self, other: Operand) -> NoReturn:
        raise InputError("a solver has no strict inequality: write a margin, as in P >> np.eye(n)")

    __lt__ = __gt__

    def _less(self, other: Operand) -> "Expression":
        """The difference entry by entry, where a scalar stands for every entry."""
        left, right = self, as_expression(other, like=self)
        if right.shape and not left.shape:
            left = left * np.ones(right.shape)
        elif left.shape and not right.shape:
            right = right * np.ones(left.shape)
        return left - right

    def _symmetric(self) -> "Expression":
        """Itself, if it is symmetric to rounding at some scattered points."""
        rows, columns = self._formula.shape
        if rows != columns:
            raise InputError(
                f">> and << need square, symmetric matrices; found shape {self.shape}. "
                "Use >= to compare entries"
            )
        structure = Structure(self._formula, self._context.domain)
        probed = structure.at(structure.domain.probes(2))
        coefficients, sizes = probed.coefficients, probed.sizes
        diagonal = np.sqrt(np.einsum("kii->ki", sizes))
        rounding = 1e-10 * (sizes + sizes.mT + diagonal[:, :, None] * diagonal[:, None, :])
        rounding += 1e-13 * sizes.max(axis=(1, 2), keepdims=True)
        for i, j in np.argwhere(
            (np.abs(coefficients - coefficients.mT) > rounding).any(axis=(0, 1))
        ):
            raise InputError(
                f">> and << need symmetric matrices, but the entries [{i}, {j}] and [{j}, {i}] "
                "differ. Look for a missing transpose, or write X + X.T"
            )
        return self


@dataclass(frozen=True, eq=False, repr=False)
class Constraint:
    """A comparison of expressions. It takes effect in `Model.for_all` or `Model.projected`."""

    _difference: Expression
    _kind: Kind

    def __repr__(self) -> str:
        return f"Constraint({self._kind}, {self._difference})"

    def __bool__(self) -> NoReturn:
        raise InputError("a constraint is not true or false: write a chain as two constraints")

    def __lshift__(self, other: object) -> NoReturn:
        self.__bool__()

    __rshift__ = __lshift__


def as_expression(value: "Operand | ArrayLike", like: Expression | None = None) -> Expression:
    """An expression as it is, or from an array. A vector is a column, unless `like` is a row."""
    if isinstance(value, Expression):
        return value
    array = _checks.real_array(value, "a matrix in an expression")
    if array.ndim > 2:
        raise InputError(f"a matrix in an expression must have two axes; found shape {array.shape}")
    is_row = like is not None and like._formula.shape[0] == 1
    matrix = array if array.ndim == 2 else array.reshape((1, -1) if is_row else (-1, 1))
    return Expression(formula.constant(matrix), Context(), array.ndim == 0)


def formula_of(value: Operand) -> Formula:
    return as_expression(value)._formula


def context_of(*operands: Operand, within: Context | None = None) -> Context:
    """The one that some operands share. Arrays and solved values belong to any model."""
    parts = [(x._formula, x._context) for x in operands if isinstance(x, Expression)]
    return Context.shared(parts if within is None else [(formula.zeros(1, 1), within), *parts])


def joined(result: Formula, *operands: Operand) -> Expression:
    """A result that is a scalar if all its operands are."""
    is_scalar = not any(as_expression(x).shape for x in operands)
    return Expression(result, context_of(*operands), is_scalar)


def factors(left: Operand, right: Operand) -> tuple[Formula, Formula]:
    """The two sides of a product."""
    left, right = as_expression(left), as_expression(right)
    if left._has_variables and right._has_variables:
        raise InputError(
            "a product of two decision variables is not affine, so it is no LMI. Change variables "
            "(such as L = K @ Y), take a Schur complement, or fix one factor"
        )
    return left._formula, right._formula


def is_number(value: Operand) -> bool:
    """Whether it depends on neither variables nor parameters."""
    X = as_expression(value)
    return not (X._has_variables or X._context.domain.dependence(X._formula))


def is_plain_zero(X: Expression) -> bool:
    """Whether this is the number 0, which fits any shape."""
    return X._is_scalar and X._context.owner is None and X._formula.is_zero


def relation_of(constraint: Constraint) -> tuple[Expression, Kind]:
    if not isinstance(constraint, Constraint):
        raise InputError(f"expected a constraint, such as P >> 0; found {constraint!r:.80}")
    return constraint._difference, constraint._kind


def _holds_expressions(value: object) -> bool:
    parts = value if isinstance(value, list | tuple) else [value]
    return any(isinstance(part, Expression) and names_in(part._formula) for part in parts)
