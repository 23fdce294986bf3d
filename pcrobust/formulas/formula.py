"""A matrix as a formula of named parameters: a graph of a few operations, which holds no code.

Every node is a matrix, and a scalar is 1 × 1. A constant means the rational number that it is, and
building a formula never rounds. So a transformation of a plant is written once, as matrix algebra,
and its values, its enclosures and its file all follow from `interpret`.

| Operation | Operands | Data | Value |
| --- | --- | --- | --- |
| constant | | floats or Fractions | the data |
| parameter | | a name | that parameter, in the user's units |
| measured | | a `Measured` | matrices that are known only from their values |
| polynomial | scalars | a `Polynomial` of matrices | the polynomial of the operands |
| add, multiply | two; one may be a scalar | | entry by entry |
| matmul | two | | the matrix product |
| take | one | positions in the flattened operand | the matrix of those entries |
| assemble | any | each operand's top left corner | the operands, side by side on zeros |
| inverse, expm | one square | | the matrix function |
| power | a scalar | a Fraction | the scalar to that power |
| those of `FUNCTIONS` | a scalar | | the function |
| maximum, minimum | two scalars | | the larger or the smaller |
| select | three scalars | | the second if the first is above zero, and else the third |
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
import scipy.linalg
import scipy.special

from pcrobust._checks import Array
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.numerics import stacks

T = TypeVar("T")

FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
}


class Measured(Protocol):
    """Matrices that are known only from their values: samples, or a function that is not read."""

    @property
    def box(self) -> Parameters:
        """The parameters that it depends on, and the ranges on which it was measured."""

    @property
    def support(self) -> Array:
        """Which entries were seen to differ from zero."""

    @property
    def most_points(self) -> float:
        """How many values one survey or quadrature rule may ask for. Infinite if they are free."""

    def __call__(self, x: Array) -> Array:
        """The matrices at points of `box`'s parameters, in the user's units."""

    def observed(self) -> tuple[Array, Array]:
        """The points at which the true matrices are at hand, and those matrices."""


@dataclass(frozen=True, eq=False, repr=False)
class Formula:
    """A node. Combine formulas and arrays with + − * / @ .T and slices that keep both axes."""

    operation: str
    shape: tuple[int, int]
    operands: tuple["Formula", ...] = ()
    data: Any = None

    __array_ufunc__ = None

    def __repr__(self) -> str:
        return f"Formula({self.operation}, shape={self.shape})"

    @property
    def is_zero(self) -> bool:
        return self.operation == "constant" and not self.data.any()

    @property
    def is_identity(self) -> bool:
        is_square = self.operation == "constant" and self.shape[0] == self.shape[1]
        return is_square and np.array_equal(self.data, np.eye(self.shape[0]))

    @cached_property
    def rounded(self) -> Any:
        """A constant's or a polynomial's data in floats. Many Fractions are slow to convert."""
        if self.operation == "constant":
            return np.asarray(self.data, dtype=float)
        return self.data.map(lambda c: np.asarray(c, dtype=float))

    @property
    def T(self) -> "Formula":
        return self.take(self._positions().T)

    def _positions(self) -> Array:
        return np.arange(self.shape[0] * self.shape[1]).reshape(self.shape)

    def __getitem__(self, key: Any) -> "Formula":
        return self.take(self._positions()[key])

    def take(self, positions: Array) -> "Formula":
        """The matrix of the entries at `positions`, which count row by row."""
        rows, columns = positions.shape
        if not positions.size:
            return zeros(rows, columns)
        if self.operation == "constant":
            return constant(self.data.ravel()[positions])
        if self.operation == "take":
            return self.operands[0].take(self.data.ravel()[positions])
        if np.array_equal(positions, self._positions()):
            return self
        return Formula("take", (rows, columns), (self,), positions)

    def __add__(self, other: Any) -> "Formula":
        other = as_formula(other)
        shape = _broadcast(self, other)
        for zero, rest in ((self, other), (other, self)):
            if zero.is_zero and rest.shape == shape:
                return rest
        return Formula("add", shape, (self, other))

    __radd__ = __add__

    def __neg__(self) -> "Formula":
        return constant(-self.data) if self.operation == "constant" else self * -1.0

    def __sub__(self, other: Any) -> "Formula":
        return self + -as_formula(other)

    def __rsub__(self, other: Any) -> "Formula":
        return -self + other

    def __mul__(self, other: Any) -> "Formula":
        other = as_formula(other)
        shape = _broadcast(self, other)
        if self.is_zero or other.is_zero:
            return zeros(*shape)
        for one, rest in ((self, other), (other, self)):
            if one.shape == (1, 1) and one.is_identity:
                return rest
        return Formula("multiply", shape, (self, other))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Formula":
        return self * power(as_formula(other), Fraction(-1))

    def __rtruediv__(self, other: Any) -> "Formula":
        return as_formula(other) / self

    def __matmul__(self, other: Any) -> "Formula":
        other = as_formula(other)
        if self.shape[1] != other.shape[0]:
            raise ValueError(f"the shapes {self.shape} and {other.shape} do not match for @")
        if self.is_zero or other.is_zero:
            return zeros(self.shape[0], other.shape[1])
        if self.is_identity or other.is_identity:
            return other if self.is_identity else self
        return Formula("matmul", (self.shape[0], other.shape[1]), (self, other))

    def __rmatmul__(self, other: Any) -> "Formula":
        return as_formula(other) @ self


def _broadcast(left: Formula, right: Formula) -> tuple[int, int]:
    if left.shape != right.shape and (1, 1) not in (left.shape, right.shape):
        raise ValueError(f"the shapes {left.shape} and {right.shape} do not match")
    return right.shape if left.shape == (1, 1) else left.shape


def constant(value: Any) -> Formula:
    """A number or a matrix, of floats or of Fractions."""
    array = np.array(value, ndmin=2)
    array = array if array.dtype == object else array.astype(float)
    array.flags.writeable = False
    return Formula("constant", (array.shape[0], array.shape[1]), data=array)


def as_formula(value: Any) -> Formula:
    return value if isinstance(value, Formula) else constant(value)


def zeros(rows: int, columns: int) -> Formula:
    return constant(np.zeros((rows, columns)))


def parameter(name: str) -> Formula:
    return Formula("parameter", (1, 1), data=name)


def standard(name: str, lower: float, upper: float) -> Formula:
    """A parameter, mapped exactly from its range to [−1, 1]."""
    low, high = Fraction(lower), Fraction(upper)
    return (parameter(name) - (low + high) / 2) * (2 / (high - low))


def measured(matrices: Measured) -> Formula:
    rows, columns = matrices.support.shape
    return Formula("measured", (rows, columns), data=matrices)


def polynomial(terms: Polynomial, variables: Sequence[Formula]) -> Formula:
    """A polynomial of scalars, with matrices of floats or Fractions as its coefficients."""
    _, rows, columns = terms.coefficients.shape
    if not terms.exponents.any():
        return constant(terms.coefficients[0])
    return Formula("polynomial", (rows, columns), tuple(variables), terms)


def power(base: Formula, exponent: Fraction) -> Formula:
    return Formula("power", (1, 1), (base,), exponent)


def apply(operation: str, *operands: Any) -> Formula:
    """inverse, expm, maximum, minimum, select or one of `FUNCTIONS`."""
    formulas = tuple(map(as_formula, operands))
    return Formula(operation, formulas[0].shape, formulas)


def assemble(shape: tuple[int, int], parts: Iterable[tuple[int, int, Any]]) -> Formula:
    """Zeros, but for (row, column, part) with the part's top left corner there. None overlap."""
    background = np.zeros(shape)
    corners, operands = [], []
    for row, column, given in parts:
        part = as_formula(given)
        if not part.is_zero:
            corners.append((row, column))
            operands.append(part)
    if all(part.operation == "constant" for part in operands):
        is_exact = any(part.data.dtype == object for part in operands)
        background = background.astype(object) if is_exact else background
        for (row, column), part in zip(corners, operands, strict=True):
            background[row : row + part.shape[0], column : column + part.shape[1]] = part.data
        return constant(background)
    if operands[0].shape == shape:
        return operands[0]
    return Formula("assemble", shape, tuple(operands), tuple(corners))


def block(rows: Sequence[Sequence[Any]]) -> Formula:
    """A block matrix of formulas and arrays, as `numpy.block` would arrange it."""
    parts, top, left = [], 0, 0
    for row in rows:
        formulas, left = list(map(as_formula, row)), 0
        for part in formulas:
            parts.append((top, left, part))
            left += part.shape[1]
        top += formulas[0].shape[0]
    return assemble((top, left), parts)


def block_diagonal(*blocks: Any) -> Formula:
    formulas = list(map(as_formula, blocks))
    corners = np.cumsum([(0, 0), *(part.shape for part in formulas)], axis=0).tolist()
    parts = [(i, j, part) for (i, j), part in zip(corners, formulas, strict=False)]
    return assemble(tuple(corners[-1]), parts)


def nodes(formulas: Iterable[Formula]) -> list[Formula]:
    """Every node once, each after its operands. A traced loop can be too deep for recursion."""
    ordered: dict[Formula, None] = {}
    pending = [(formula, False) for formula in reversed(list(formulas))]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            ordered[node] = None
        elif node not in ordered:
            pending += [(node, True), *((operand, False) for operand in reversed(node.operands))]
    return list(ordered)


def interpret(formulas: Sequence[Formula], rule: Callable[[Formula, list[T]], T]) -> list[T]:
    """The formulas' values, where `rule` gives a node's value from those of its operands."""
    values: dict[Formula, T] = {}
    ordered = nodes(formulas)
    uses = Counter([*formulas, *(operand for node in ordered for operand in node.operands)])
    for node in ordered:
        values[node] = rule(node, [values[operand] for operand in node.operands])
        # A traced graph has thousands of nodes, and a value may be a large stack.
        for operand in node.operands:
            uses[operand] -= 1
            if not uses[operand]:
                del values[operand]
    return [values[formula] for formula in formulas]


def measurements(formulas: Iterable[Formula]) -> list[Measured]:
    """The parts that are known only from their values."""
    return [node.data for node in nodes(formulas) if node.operation == "measured"]


@np.errstate(all="ignore")
def evaluate(
    formulas: Sequence[Formula],
    columns: Mapping[str, Array],
    known: Mapping[Measured, Array] | None = None,
) -> list[Array]:
    """Stacks of values, given each parameter's values. What is constant has a stack of one.

    `known` holds matrices to take for measured parts. An undefined value is NaN or infinite.
    """

    def rule(node: Formula, values: list[Array]) -> Array:
        match node.operation:
            case "constant":
                return np.asarray(node.rounded[None])
            case "parameter":
                return columns[node.data][:, None, None]
            case "measured":
                if known and node.data in known:
                    return known[node.data]
                x = [columns[name] for name in node.data.box.names]
                return np.asarray(node.data(np.column_stack(x) if x else np.zeros((1, 0))))
            case "polynomial":
                z = np.hstack([value[:, 0] for value in np.broadcast_arrays(*values)])
                return np.asarray(node.rounded(z))
            case "take":
                return np.asarray(values[0].reshape(len(values[0]), -1)[:, node.data])
            case "assemble":
                return placed(node, values, np.zeros((max(map(len, values)), *node.shape)))
            case "power":
                return np.asarray(values[0] ** float(node.data))
        return _IN_FLOATS[node.operation](*values)

    return interpret(formulas, rule)


def placed(node: Formula, values: Sequence[Array], background: Array) -> Array:
    """The values of an assembly's operands, written on the last two axes of `background`."""
    for (row, column), value in zip(node.data, values, strict=True):
        background[..., row : row + value.shape[-2], column : column + value.shape[-1]] = value
    return background


def _exponential(M: Array) -> Array:
    good = stacks.finite(M)
    result = np.full(M.shape, np.nan)
    result[good] = scipy.linalg.expm(M[good])
    return result


_IN_FLOATS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "multiply": np.multiply,
    "matmul": np.matmul,
    "inverse": stacks.inverse,
    "expm": _exponential,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "select": lambda test, above, otherwise: np.where(test > 0, above, otherwise),
    **FUNCTIONS,
}


def support(formula: Formula) -> Array:
    """Which entries can differ from zero, as far as the formula's structure tells."""

    def rule(node: Formula, values: list[Array]) -> Array:
        match node.operation:
            case "constant":
                return np.asarray(node.data != 0)
            case "measured":
                return np.asarray(node.data.support)
            case "polynomial":
                return np.asarray((node.data.coefficients != 0).any(axis=0))
            case "add" | "multiply" | "matmul":
                return _IN_FLOATS[node.operation](*values)
            case "take":
                return np.asarray(values[0].ravel()[node.data])
            case "assemble":
                return placed(node, values, np.zeros(node.shape, dtype=bool))
            case "expm" | "inverse":
                return reachable(values[0])
        return np.ones(node.shape, dtype=bool)

    return interpret([formula], rule)[0]


def reachable(pattern: Array) -> Array:
    """Which entries can differ from zero in a polynomial of a matrix with this support."""
    closure = pattern | np.eye(len(pattern), dtype=bool)
    for _ in range(len(pattern).bit_length()):
        closure = 1.0 * closure @ closure > 0
    return np.asarray(closure)
