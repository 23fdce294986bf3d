"""A traced function's value and derivatives at a point whose entries are formulas themselves.

Where the point sits on a kink, such as that of |x| at 0, a slope is known only to be bounded. It is
then the parameter `KINK`, which drops out if it is multiplied by zero, as in x|x|.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.linalg

from pcrobust._checks import Array
from pcrobust.formulas.formula import FUNCTIONS, Formula, apply, interpret, nodes, placed, power
from pcrobust.models.tracing.tape import Tape
from pcrobust.models.tracing.terms import ROUNDING, Expander
from pcrobust.models.tracing.values import Scalar, Tensor, matrix_function, unwrap, variable, wrap

KINK = "slope at a kink"
ANY_DIRECTION = -1

_DERIVATIVES: dict[str, Callable[[Any, Any], Any]] = {
    "exp": lambda x, y: y,
    "log": lambda x, y: 1 / x,
    "tan": lambda x, y: 1 + y**2,
    "asin": lambda x, y: (1 - x**2) ** -0.5,
    "acos": lambda x, y: -((1 - x**2) ** -0.5),
    "atan": lambda x, y: 1 / (1 + x**2),
    "tanh": lambda x, y: 1 - y**2,
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * np.exp(-(x**2)),
}
"""Of y = f(x)."""


@dataclass(frozen=True, eq=False)
class Jet:
    """A value, and its derivatives that are not zero. Each is a float or a `Scalar`."""

    value: Any
    slopes: dict[int, Any] = field(default_factory=dict)


def _is_zero(value: Any) -> bool:
    return not isinstance(value, Scalar) and value == 0


class Differentiator:
    """Forward differentiation, entry by entry, in which whatever is identically zero becomes 0."""

    def __init__(self, tape: Tape, expander: Expander) -> None:
        self._tape, self._expander = tape, expander
        self._is_quadratic = True
        """Whether every function so far differs from its tangent by the square of the step."""

    def jets(self, formulas: Sequence[Formula], point: Mapping[str, Jet]) -> list[Array]:
        """Arrays of `Jet`. The parameters that `point` does not name stay as they are."""

        def rule(node: Formula, operands: list[Array]) -> Array:
            match node.operation:
                case "constant":
                    return np.frompyfunc(lambda c: Jet(float(c)), 1, 1)(node.data)
                case "parameter":
                    return np.array(
                        [[point.get(node.data) or Jet(variable(self._tape, node.data))]]
                    )
                case "take":
                    return operands[0].ravel()[node.data]
                case "assemble":
                    return placed(node, operands, np.full(node.shape, Jet(0.0)))
                case "add":
                    return np.frompyfunc(self._sum, 2, 1)(*operands)
                case "multiply":
                    return np.frompyfunc(self._product, 2, 1)(*operands)
                case "matmul":
                    return self._matmul(*operands)
                case "inverse" | "expm":
                    return self._matrix_function(node.operation, operands[0])
            return np.array([[self._function(node, *(operand.item() for operand in operands))]])

        return interpret(formulas, rule)

    def _formula(self, value: Any) -> Formula:
        return self._tape.scalar(unwrap(value))

    def _value(self, formula: Formula) -> Any:
        return wrap(self._tape, self._tape.box_scalar(formula))

    def _plus(self, a: Any, b: Any) -> Any:
        total = a + b
        if isinstance(total, Scalar):
            is_new = not (_is_zero(a) or _is_zero(b))
            return 0.0 if is_new and self._expander.is_zero(self._formula(total)) else total
        is_rounding = not isinstance(a, Scalar) and abs(total) <= float(ROUNDING) * abs(a)
        return 0.0 if is_rounding else total

    def _combined(self, value: Any, *parts: tuple[Any, Jet]) -> Jet:
        """`value`, with the sum of factor × slopes over the parts."""
        slopes: dict[int, Any] = {}
        for factor, jet in parts:
            for i, slope in () if _is_zero(factor) else jet.slopes.items():
                slopes[i] = slopes.get(i, 0.0) + factor * slope
        return Jet(value, {i: slope for i, slope in slopes.items() if not _is_zero(slope)})

    def _sum(self, a: Jet, b: Jet) -> Jet:
        return self._combined(self._plus(a.value, b.value), (1.0, a), (1.0, b))

    def _product(self, a: Jet, b: Jet) -> Jet:
        return self._combined(a.value * b.value, (b.value, a), (a.value, b))

    def _matmul(self, a: Array, b: Array) -> Array:
        is_used = np.vectorize(lambda jet: bool(jet.slopes) or not _is_zero(jet.value), [bool])
        result, used = np.full((len(a), b.shape[1]), Jet(0.0)), is_used(b)
        for i, k in np.argwhere(is_used(a)):
            for j in np.flatnonzero(used[k]):
                result[i, j] = self._sum(result[i, j], self._product(a[i, k], b[k, j]))
        return result

    def _matrix_function(self, operation: str, M: Array) -> Array:
        values = [[jet.value for jet in row] for row in M]
        boxed = np.array(unwrap(values), dtype=float)
        if any(isinstance(jet.value, Scalar) for jet in M.flat):
            result = matrix_function(operation, Tensor(self._tape, boxed)).tolist()
        else:
            result = (np.linalg.inv if operation == "inverse" else scipy.linalg.expm)(
                boxed
            ).tolist()
        W = np.array([[Jet(value) for value in row] for row in result])
        if not any(jet.slopes for jet in M.flat):
            return W
        if operation == "expm":
            self._tape.stop("the exponential of a matrix that depends on the state")
        change = np.frompyfunc(lambda jet: self._combined(0.0, (-1.0, jet)), 1, 1)(M)
        return np.frompyfunc(self._sum, 2, 1)(W, self._matmul(W, self._matmul(change, W)))

    def _function(self, node: Formula, x: Jet, *others: Jet) -> Jet:
        name = node.operation
        if name == "power":
            return self._power(x, node.data)
        if name == "select":
            return self._select(x, *others)
        if name in ("abs", "maximum", "minimum"):
            return self._extreme(name, x, *others)
        y = self._apply(name, x.value)
        if not x.slopes:
            return Jet(y)
        if name in ("sin", "cos"):
            slope = self._apply("cos", x.value) if name == "sin" else -self._apply("sin", x.value)
            return self._combined(y, (slope, x))
        return self._combined(y, (_DERIVATIVES[name](x.value, y), x))

    def _apply(self, name: str, x: Any) -> Any:
        if isinstance(x, Scalar):
            return self._value(apply(name, self._formula(x)))
        y = float(FUNCTIONS[name](x))
        # The float nearest to a multiple of π/2 is meant as that multiple.
        is_root = name in ("sin", "cos", "tan") and abs(y) <= float(ROUNDING) * min(abs(x), 8)
        return 0.0 if is_root else y

    def _raised(self, x: Any, exponent: Fraction) -> Any:
        if isinstance(x, Scalar) and exponent not in (0, 1):
            return self._value(power(self._formula(x), exponent))
        return x ** int(exponent) if exponent in (0, 1) else float(np.power(x, float(exponent)))

    def _power(self, x: Jet, exponent: Fraction) -> Jet:
        y = self._raised(x.value, exponent)
        if _is_zero(x.value) and exponent < 1:
            # A root of a sum of squares is a kink, and any other root is steeper than that.
            if x.slopes or exponent < Fraction(1, 2) or not self._is_quadratic:
                self._tape.stop("a root or a division, of what is zero at the equilibrium")
            return Jet(y, {ANY_DIRECTION: variable(self._tape, KINK)})
        self._is_quadratic &= not (_is_zero(x.value) and 1 < exponent < 2)
        slope = float(exponent) * self._raised(x.value, exponent - 1) if x.slopes else 0.0
        return self._combined(y, (slope, x))

    def _extreme(self, name: str, a: Jet, *other: Jet) -> Jet:
        b = other[0] if other else self._product(Jet(-1.0), a)
        gap = self._plus(a.value, -b.value)
        if not isinstance(gap, Scalar) and gap != 0:
            return a if (gap < 0) == (name == "minimum") else b
        share: Any
        if _is_zero(gap):
            value, share = a.value, variable(self._tape, KINK)
        else:
            value = self._value(apply(name, *(self._formula(jet.value) for jet in (a, *other))))
            share = self._step(-gap if name == "minimum" else gap)
        return self._combined(value, (share, a), (1 - share, b))

    def _step(self, test: Scalar) -> Any:
        """1 above zero and 0 below. A member on the kink itself has no derivative."""
        x = self._formula(test)
        # Without pieces of its own, the test is zero only on the border of the two sides, where
        # an enclosure covers both. With pieces, it could be zero on a whole region.
        if {node.operation for node in nodes([x])} & {"abs", "maximum", "minimum", "select"}:
            return self._value(
                apply("select", x, 1.0, apply("select", -x, 0.0, apply("log", -1.0)))
            )
        return self._value(apply("select", x, 1.0, 0.0))

    def _select(self, test: Jet, above: Jet, otherwise: Jet) -> Jet:
        if _is_zero(test.value):
            self._tape.stop("numpy.where, with its switch at the equilibrium")
        if not isinstance(test.value, Scalar):
            return above if test.value > 0 else otherwise
        x = self._formula(test.value)
        if test.slopes:
            x = self._formula(self._step(test.value) - 0.5)

        def chosen(a: Any, b: Any) -> Any:
            is_zero = _is_zero(a) and _is_zero(b)
            return 0.0 if is_zero else self._value(apply("select", x, *map(self._formula, (a, b))))

        slopes = {
            i: chosen(above.slopes.get(i, 0.0), otherwise.slopes.get(i, 0.0))
            for i in sorted(above.slopes | otherwise.slopes)
        }
        return Jet(chosen(above.value, otherwise.value), slopes)
