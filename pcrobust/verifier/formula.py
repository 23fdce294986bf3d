"""A matrix as a formula of named parameters: a graph of a few operations, which holds no code.

Every node is a matrix, and a scalar is 1 × 1. A constant means the rational number that it is, and
building a formula never rounds. So a transformation of a plant is written once, as matrix algebra,
and its values, its enclosures and its file all follow from `interpret`.

| Operation | Operands | Data | Value |
| --- | --- | --- | --- |
| constant | | `array`: floats or Fractions | the array |
| parameter | | `name` | that parameter, in the user's units |
| measured | | `part` | matrices that are known only from their values |
| polynomial | scalars | `terms` | the polynomial of the operands |
| add, multiply | two; one may be a scalar | | entry by entry |
| matmul | two | | the matrix product |
| take | one | `positions` in the flattened operand | the matrix of those entries |
| assemble | any | `corners`, the top left one of each | the operands, side by side on zeros |
| inverse, expm | one square | | the matrix function |
| power | a scalar | `exponent` | the scalar to that power |
| those of `FUNCTIONS` | a scalar | | the function |
| maximum, minimum | two scalars | | the larger or the smaller |
| select | three scalars | | the second if the first is above zero, and else the third |
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pcrobust.verifier.measured import Measured
from pcrobust.verifier.numbers import Indices, Mask, Monomials, Numbers

T = TypeVar("T")
Entry = TypeVar("Entry", bound=np.generic)
Operand: TypeAlias = "Formula | Fraction | ArrayLike"

FUNCTIONS: tuple[str, ...] = (
    "abs",
    "exp",
    "log",
    "log1p",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
)
FUNCTIONS += ("tanh", "asinh", "erf", "erfc")


@dataclass(frozen=True, eq=False, repr=False)
class Formula:
    """A node. Combine formulas and arrays with + − * / @ .T and slices that keep both axes."""

    operation: str
    shape: tuple[int, int]
    operands: tuple["Formula", ...] = ()
    data: object = None

    __array_ufunc__ = None

    def __repr__(self) -> str:
        return f"Formula({self.operation}, shape={self.shape})"

    @property
    def array(self) -> Numbers:
        return cast(Numbers, self.data)

    @property
    def name(self) -> str:
        return cast(str, self.data)

    @property
    def part(self) -> Measured:
        return cast(Measured, self.data)

    @property
    def terms(self) -> Monomials:
        return cast(Monomials, self.data)

    @property
    def positions(self) -> Indices:
        return cast(Indices, self.data)

    @property
    def corners(self) -> tuple[tuple[int, int], ...]:
        return cast(tuple[tuple[int, int], ...], self.data)

    @property
    def exponent(self) -> Fraction:
        return cast(Fraction, self.data)

    @property
    def is_zero(self) -> bool:
        return self.operation == "constant" and not self.array.any()

    @property
    def is_identity(self) -> bool:
        is_square = self.operation == "constant" and self.shape[0] == self.shape[1]
        return is_square and np.array_equal(self.array, np.eye(self.shape[0]))

    @property
    def T(self) -> "Formula":
        return self.take(self._numbered().T)

    def _numbered(self) -> Indices:
        return np.arange(self.shape[0] * self.shape[1]).reshape(self.shape)

    def __getitem__(self, key: tuple[slice | Indices, slice | Indices]) -> "Formula":
        return self.take(self._numbered()[key])

    def take(self, positions: Indices) -> "Formula":
        """The matrix of the entries at `positions`, which count row by row."""
        rows, columns = positions.shape
        if not positions.size:
            return zeros(rows, columns)
        if self.operation == "constant":
            return constant(self.array.ravel()[positions])
        if self.operation == "take":
            return self.operands[0].take(self.positions.ravel()[positions])
        if np.array_equal(positions, self._numbered()):
            return self
        return Formula("take", (rows, columns), (self,), positions)

    def __add__(self, other: Operand) -> "Formula":
        other = as_formula(other)
        shape = _broadcast(self, other)
        for zero, rest in ((self, other), (other, self)):
            if zero.is_zero and rest.shape == shape:
                return rest
        return Formula("add", shape, (self, other))

    __radd__ = __add__

    def __neg__(self) -> "Formula":
        return constant(-self.array) if self.operation == "constant" else self * -1.0

    def __sub__(self, other: Operand) -> "Formula":
        return self + -as_formula(other)

    def __rsub__(self, other: Operand) -> "Formula":
        return -self + other

    def __mul__(self, other: Operand) -> "Formula":
        other = as_formula(other)
        shape = _broadcast(self, other)
        if self.is_zero or other.is_zero:
            return zeros(*shape)
        for one, rest in ((self, other), (other, self)):
            if one.shape == (1, 1) and one.is_identity:
                return rest
        return Formula("multiply", shape, (self, other))

    __rmul__ = __mul__

    def __truediv__(self, other: Operand) -> "Formula":
        return self * power(as_formula(other), Fraction(-1))

    def __rtruediv__(self, other: Operand) -> "Formula":
        return as_formula(other) / self

    def __matmul__(self, other: Operand) -> "Formula":
        other = as_formula(other)
        if self.shape[1] != other.shape[0]:
            raise ValueError(f"the shapes {self.shape} and {other.shape} do not match for @")
        if self.is_zero or other.is_zero:
            return zeros(self.shape[0], other.shape[1])
        if self.is_identity or other.is_identity:
            return other if self.is_identity else self
        return Formula("matmul", (self.shape[0], other.shape[1]), (self, other))

    def __rmatmul__(self, other: Operand) -> "Formula":
        return as_formula(other) @ self


def _broadcast(left: Formula, right: Formula) -> tuple[int, int]:
    if left.shape != right.shape and (1, 1) not in (left.shape, right.shape):
        raise ValueError(f"the shapes {left.shape} and {right.shape} do not match")
    return right.shape if left.shape == (1, 1) else left.shape


def constant(value: Fraction | ArrayLike) -> Formula:
    """A number or a matrix, of floats or of Fractions."""
    array = np.array(value, ndmin=2)
    array = array if array.dtype == object else array.astype(float)
    array.flags.writeable = False
    return Formula("constant", (array.shape[0], array.shape[1]), data=array)


def as_formula(value: Operand) -> Formula:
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


def polynomial(terms: Monomials, variables: Sequence[Formula]) -> Formula:
    """A polynomial of scalars, with matrices of floats or Fractions as its coefficients."""
    _, rows, columns = terms.coefficients.shape
    if not terms.exponents.any():
        return constant(terms.coefficients[0])
    return Formula("polynomial", (rows, columns), tuple(variables), terms)


def power(base: Formula, exponent: Fraction) -> Formula:
    return Formula("power", (1, 1), (base,), exponent)


def apply(operation: str, *operands: Operand) -> Formula:
    """inverse, expm, maximum, minimum, select or one of `FUNCTIONS`."""
    formulas = tuple(map(as_formula, operands))
    return Formula(operation, formulas[0].shape, formulas)


def assemble(shape: tuple[int, int], parts: Iterable[tuple[int, int, Operand]]) -> Formula:
    """Zeros, but for (row, column, part) with the part's top left corner there. None overlap."""
    corners, operands = [], []
    for row, column, given in parts:
        part = as_formula(given)
        if not part.is_zero:
            corners.append((row, column))
            operands.append(part)
    if all(part.operation == "constant" for part in operands):
        is_exact = any(part.array.dtype == object for part in operands)
        background = np.zeros(shape, dtype=object if is_exact else float)
        for (row, column), part in zip(corners, operands, strict=True):
            background[row : row + part.shape[0], column : column + part.shape[1]] = part.array
        return constant(background)
    if operands[0].shape == shape:
        return operands[0]
    return Formula("assemble", shape, tuple(operands), tuple(corners))


def block(rows: Sequence[Sequence[Operand]]) -> Formula:
    """A block matrix of formulas and arrays, as `numpy.block` would arrange it."""
    parts, top, left = [], 0, 0
    for row in rows:
        formulas, left = list(map(as_formula, row)), 0
        for part in formulas:
            parts.append((top, left, part))
            left += part.shape[1]
        top += formulas[0].shape[0]
    return assemble((top, left), parts)


def block_diagonal(*blocks: Operand) -> Formula:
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
    return [node.part for node in nodes(formulas) if node.operation == "measured"]


def rewritten(
    formulas: Sequence[Formula], rule: Callable[[Formula, list[Formula]], Formula | None]
) -> list[Formula]:
    """The formulas, with each node replaced for which `rule`, given its new operands, has one."""

    def each(node: Formula, operands: list[Formula]) -> Formula:
        is_same = all(new is old for new, old in zip(operands, node.operands, strict=True))
        return rule(node, operands) or (
            node if is_same else replace(node, operands=tuple(operands))
        )

    return interpret(formulas, each)


def placed(
    node: Formula, values: Sequence[NDArray[Entry]], background: NDArray[Entry]
) -> NDArray[Entry]:
    """The values of an assembly's operands, written on the last two axes of `background`."""
    for (row, column), value in zip(node.corners, values, strict=True):
        background[..., row : row + value.shape[-2], column : column + value.shape[-1]] = value
    return background


def support(formula: Formula) -> Mask:
    """Which entries can differ from zero, as far as the formula's structure tells."""

    def rule(node: Formula, values: list[Mask]) -> Mask:
        match node.operation:
            case "constant":
                return np.asarray(node.array != 0)
            case "measured":
                return node.part.support
            case "polynomial":
                return np.asarray((node.terms.coefficients != 0).any(axis=0))
            case "add":
                return values[0] | values[1]
            case "multiply":
                return values[0] & values[1]
            case "matmul":
                return values[0] @ values[1]
            case "take":
                return values[0].ravel()[node.positions]
            case "assemble":
                return placed(node, values, np.zeros(node.shape, dtype=bool))
            case "expm" | "inverse":
                return reachable(values[0])
        return np.ones(node.shape, dtype=bool)

    return interpret([formula], rule)[0]


def reachable(pattern: Mask) -> Mask:
    """Which entries can differ from zero in a polynomial of a matrix with this support."""
    closure = pattern | np.eye(len(pattern), dtype=bool)
    for _ in range(len(pattern).bit_length()):
        closure = 1.0 * closure @ closure > 0
    return np.asarray(closure)
