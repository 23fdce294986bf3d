"""A traced function's value and derivatives at a point whose entries are formulas themselves.

Where the point sits on a kink, such as that of |x| at 0, a slope is known only to be bounded. It is
then the parameter `KINK`, which drops out if it is multiplied by zero, as in x|x|.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.linalg

from pcrobust._checks import Array
from pcrobust.formulas.values import FUNCTIONS
from pcrobust.models.tracing.tape import Tape
from pcrobust.models.tracing.terms import ROUNDING, Expander
from pcrobust.models.tracing.values import Scalar, matrix_function, unwrap, variable, wrap
from pcrobust.verifier.formula import Formula, apply, interpret, placed, power

KINK = "slope at a kink"
ANY_DIRECTION = -1
"""The key of a slope that applies to all directions, as at the tip of a cone."""

_DERIVATIVES: dict[str, Callable[[Any, Any], Any]] = {
    "exp": lambda x, y: y,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "tan": lambda x, y: 1 + y**2,
    "asin": lambda x, y: (1 - x**2) ** -0.5,
    "acos": lambda x, y: -((1 - x**2) ** -0.5),
    "atan": lambda x, y: 1 / (1 + x**2),
    "tanh": lambda x, y: 1 - y**2,
    "asinh": lambda x, y: (1 + x**2) ** -0.5,
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * np.exp(-(x**2)),
    "erfc": lambda x, y: -2 / math.sqrt(math.pi) * np.exp(-(x**2)),
}
"""The derivative of y = f(x), given x and y."""
_MOST_PIECES = 64
"""The most smooth pieces into which the test of a switch is taken apart."""
_STEEP = "a root or a division, of what is zero at the equilibrium"
_UNDEFINED = apply("log", -1.0)


@dataclass(frozen=True, eq=False)
class Jet:
    """A value, and its derivatives that are not zero. Each is a float or a `Scalar`."""

    value: Any
    slopes: dict[int, Any] = field(default_factory=dict)
    curved: frozenset[int] = frozenset()
    """Directions without a slope, in which the value may change all the same."""

    @property
    def directions(self) -> frozenset[int]:
        return self.curved.union(self.slopes)


def _is_zero(value: Any) -> bool:
    return not isinstance(value, Scalar) and value == 0


class Differentiator:
    """Forward-mode differentiation, entry by entry. Whatever is identically zero becomes 0.

    See Griewank and Walther, Evaluating Derivatives, SIAM, 2008.
    """

    def __init__(self, tape: Tape, expander: Expander) -> None:
        self._tape, self._expander = tape, expander
        self._is_quadratic = True
        """Whether every function so far differs from its tangent by the square of the step."""

    def jets(self, formulas: Sequence[Formula], point: Mapping[str, Jet]) -> list[Array]:
        """Arrays of `Jet`. The parameters that `point` does not name stay as they are."""

        def rule(node: Formula, operands: list[Array]) -> Array:
            match node.operation:
                case "constant":
                    return np.frompyfunc(lambda c: Jet(float(c)), 1, 1)(node.array)
                case "parameter":
                    return np.full((1, 1), point.get(node.name) or Jet(self._value(node)))
                case "take":
                    return operands[0].ravel()[node.positions]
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
        slopes = {i: slope for i, slope in slopes.items() if not _is_zero(slope)}
        directions = frozenset[int]().union(*(jet.directions for _, jet in parts))
        return Jet(value, slopes, directions.difference(slopes))

    def _sum(self, a: Jet, b: Jet) -> Jet:
        return self._combined(self._plus(a.value, b.value), (1.0, a), (1.0, b))

    def _product(self, a: Jet, b: Jet) -> Jet:
        return self._combined(a.value * b.value, (b.value, a), (a.value, b))

    def _matmul(self, a: Array, b: Array) -> Array:
        is_used = np.vectorize(lambda jet: bool(jet.directions) or not _is_zero(jet.value), [bool])
        result, used = np.full((len(a), b.shape[1]), Jet(0.0)), is_used(b)
        for i, k in np.argwhere(is_used(a)):
            for j in np.flatnonzero(used[k]):
                result[i, j] = self._sum(result[i, j], self._product(a[i, k], b[k, j]))
        return result

    def _matrix_function(self, operation: str, M: Array) -> Array:
        boxed = np.array([[unwrap(jet.value) for jet in row] for row in M], dtype=float)
        if any(isinstance(jet.value, Scalar) for jet in M.flat):
            result = matrix_function(self._tape, operation, boxed)
        else:
            result = np.linalg.inv(boxed) if operation == "inverse" else scipy.linalg.expm(boxed)
        W = np.array([[Jet(value) for value in row] for row in result.tolist()])
        if not any(jet.slopes for jet in M.flat):
            curved = frozenset[int]().union(*(jet.curved for jet in M.flat))
            return np.frompyfunc(lambda jet: Jet(jet.value, {}, curved), 1, 1)(W)
        if operation == "expm":
            self._tape.stop("the exponential of a matrix that depends on the state")
        change = np.frompyfunc(lambda jet: self._combined(0.0, (-1.0, jet)), 1, 1)(M)
        return np.frompyfunc(self._sum, 2, 1)(W, self._matmul(W, self._matmul(change, W)))

    def _function(self, node: Formula, x: Jet, *others: Jet) -> Jet:
        name = node.operation
        if name == "power":
            return self._power(x, node.exponent)
        if name == "select":
            return self._select(x, *others)
        if name in ("abs", "maximum", "minimum"):
            return self._extreme(name, x, *others)
        y = self._apply(name, x.value)
        if name in ("asin", "acos"):
            # At ±1 these behave as the square root of the distance from there.
            radicand = self._plus(1.0, x.value) * self._plus(1.0, -x.value)
            if root := self._root(y, x, radicand):
                return root
        if not x.slopes:
            return Jet(y, {}, x.curved)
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
        if _is_zero(x.value) and exponent < Fraction(1, 2):
            self._tape.stop(_STEEP)
        if 0 < exponent < 1 and (root := self._root(y, x, x.value)):
            return root
        self._is_quadratic &= not (_is_zero(x.value) and 1 < exponent < 2)
        slope = float(exponent) * self._raised(x.value, exponent - 1) if x.slopes else 0.0
        return self._combined(y, (slope, x))

    def _root(self, y: Any, x: Jet, radicand: Any) -> Jet | None:
        """y = f(x), where f is like a root of `radicand`. None if the chain rule says all there is.

        The root of a sum of squares has a kink where that is zero, although the sum has no slope.
        """
        if _is_zero(radicand):
            if x.slopes or not self._is_quadratic:
                self._tape.stop(_STEEP)
            return Jet(y, {ANY_DIRECTION: variable(self._tape, KINK)})
        if x.slopes or not isinstance(radicand, Scalar):
            return None
        zero_unless_kinked = self._value(apply("select", self._formula(radicand), 0.0, _UNDEFINED))
        return Jet(y, dict.fromkeys(sorted(x.curved), zero_unless_kinked))

    def _extreme(self, name: str, a: Jet, *other: Jet) -> Jet:
        b = other[0] if other else self._product(Jet(-1.0), a)
        gap = self._plus(a.value, -b.value)
        if not isinstance(gap, Scalar) and gap != 0:
            return a if (gap < 0) == (name == "minimum") else b
        weight: Any
        if _is_zero(gap):
            value, weight = a.value, variable(self._tape, KINK)
        else:
            value = self._value(apply(name, *(self._formula(jet.value) for jet in (a, *other))))
            weight = self._step(-gap if name == "minimum" else gap)
        return self._combined(value, (weight, a), (1 - weight, b))

    def _step(self, test: Scalar) -> Any:
        """1 above zero and 0 below. A member on the kink itself has no derivative."""
        x = self._formula(test)
        # Unless a piece of the test is zero throughout, the test is zero only on the border of the
        # two sides, where an enclosure covers both.
        pieces = _pieces(x)
        if pieces is None or any(map(self._expander.is_zero, pieces)):
            return self._value(apply("select", x, 1.0, apply("select", -x, 0.0, _UNDEFINED)))
        return self._value(apply("select", x, 1.0, 0.0))

    def _select(self, test: Jet, above: Jet, otherwise: Jet) -> Jet:
        if _is_zero(test.value):
            if not _is_zero(self._plus(above.value, -otherwise.value)):
                self._tape.stop("numpy.where, with its switch at the equilibrium")
            weight: Any = variable(self._tape, KINK)
            return self._combined(above.value, (weight, above), (1 - weight, otherwise))
        if not isinstance(test.value, Scalar):
            return above if test.value > 0 else otherwise
        x = self._formula(test.value)
        if test.directions:
            x = self._formula(self._step(test.value) - 0.5)

        def chosen(a: Any, b: Any) -> Any:
            is_zero = _is_zero(a) and _is_zero(b)
            return 0.0 if is_zero else self._value(apply("select", x, *map(self._formula, (a, b))))

        slopes = {
            i: chosen(above.slopes.get(i, 0.0), otherwise.slopes.get(i, 0.0))
            for i in sorted(above.slopes | otherwise.slopes)
        }
        curved = (above.curved | otherwise.curved).difference(slopes)
        return Jet(chosen(above.value, otherwise.value), slopes, curved)


def _pieces(scalar: Formula) -> list[Formula] | None:
    """Smooth formulas, one of which the scalar equals at each point. None if they are too many."""

    def rule(node: Formula, operands: list[list[Formula]]) -> list[Formula]:
        if node.operation == "abs":
            pieces = operands[0] + [-piece for piece in operands[0]]
        elif node.operation in ("maximum", "minimum", "select"):
            pieces = operands[-2] + operands[-1]
        else:
            choices = itertools.islice(itertools.product(*operands), _MOST_PIECES + 1)
            pieces = [node if c == node.operands else replace(node, operands=c) for c in choices]
        if len(pieces) > _MOST_PIECES:
            raise OverflowError
        return pieces

    try:
        return interpret([scalar], rule)[0]
    except OverflowError:
        return None
