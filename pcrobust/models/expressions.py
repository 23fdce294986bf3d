"""From a SymPy expression to a formula. Complex parts are carried along as pairs of real ones."""

import functools
import operator
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import sympy

from pcrobust._checks import Array
from pcrobust.formulas.values import evaluate
from pcrobust.models.elementary import ELEMENTARY, exact, raised, value_of
from pcrobust.verifier.formula import Formula, apply, constant, parameter, power

_ZERO, _ONE = constant(0.0), constant(1.0)
_NAMES = {"Abs": "abs", "Max": "maximum", "Min": "minimum"}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "sech": "cosh", "csch": "sinh", "coth": "tanh"}


class NoFormula(Exception):
    """An expression that no operation covers."""


class Complex(NamedTuple):
    real: Formula
    imag: Formula = _ZERO

    def plus(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def times(self, other: "Complex") -> "Complex":
        (a, b), (c, d) = self, other
        return Complex(a * c - b * d, a * d + b * c)

    def to_the(self, n: int) -> "Complex":
        a, b = self
        if b.is_zero:
            return Complex(raised(a, constant(n)))
        if n < 0 and a.is_zero:
            return Complex(_ZERO, -(1 / b)).to_the(-n)
        if n < 0:
            scale = 1 / (a * a + b * b)
            return Complex(a * scale, -b * scale).to_the(-n)
        return functools.reduce(Complex.times, [self] * n, Complex(_ONE))


class Translator:
    """Translates each distinct subexpression once. Symbols are parameters, by name.

    A square root is taken to be real, or imaginary, as it is at `centre`. Where that is wrong the
    formula is undefined, and so never false.
    """

    def __init__(self, centre: Mapping[str, Array]) -> None:
        self._centre = centre
        self._known: dict[Any, Complex] = {}

    def __call__(self, expression: Any) -> Complex:
        if expression not in self._known:
            self._known[expression] = self._translate(expression)
        return self._known[expression]

    def _real(self, expression: Any) -> Formula:
        real, imag = self(expression)
        if not imag.is_zero:
            raise NoFormula("a function of a complex value")
        return real

    def _translate(self, expression: Any) -> Complex:
        if expression.is_Symbol:
            return Complex(parameter(expression.name))
        if expression.is_Rational:
            return Complex(exact(Fraction(expression.p, expression.q)))
        if expression.is_number:
            number = complex(expression)
            return Complex(constant(number.real), constant(number.imag))
        if expression.is_Add or expression.is_Mul:
            combine = Complex.plus if expression.is_Add else Complex.times
            return functools.reduce(combine, map(self, expression.args))
        if expression.is_Pow:
            return self._power(*expression.args)
        if isinstance(expression, sympy.Piecewise):
            result = apply("log", -1.0)  # Undefined, where no condition holds.
            for piece, condition in reversed(expression.args):
                result = self._choice(condition, self._real(piece), result)
            return Complex(result)
        name = type(expression).__name__
        if getattr(sympy, name, None) is not type(expression):
            raise NoFormula(f"the function {name}")
        if name in ("exp", "sin", "cos", "sinh", "cosh", "Abs", "re", "im", "conjugate"):
            return _of_complex(name, *self(expression.args[0]))
        return Complex(self._function(name, expression.args))

    def _power(self, base: Any, exponent: Any) -> Complex:
        if exponent.is_Integer:
            return self(base).to_the(int(exponent))
        x, y = self._real(base), self._real(exponent)
        fixed = value_of(y)
        if fixed is not None and fixed.denominator == 2 and evaluate([x], self._centre)[0] < 0:
            size = power(-x, fixed)
            return Complex(_ZERO, size if fixed.numerator % 4 == 1 else -size)
        return Complex(raised(x, y))

    def _function(self, name: str, arguments: tuple[Any, ...]) -> Formula:
        known = {*ELEMENTARY, *_NAMES, *_RECIPROCALS, "cot", "sign", "Heaviside"}
        if name not in known:
            raise NoFormula(f"the function {name}")
        x, *others = map(self._real, arguments)
        if name in ("Max", "Min"):
            return functools.reduce(ELEMENTARY[_NAMES[name]], others, x)
        if name in ("sign", "Heaviside"):
            below, at = (-1.0, 0.0) if name == "sign" else (0.0, others[0])
            return apply("select", x, 1.0, apply("select", -x, below, at))
        if name == "cot":
            return apply("cos", x) / apply("sin", x)
        if name in _RECIPROCALS:
            return 1 / ELEMENTARY[_RECIPROCALS[name]](x)
        return ELEMENTARY[name](x, *others)

    def _choice(self, condition: Any, yes: Formula, no: Formula) -> Formula:
        """`yes` where the condition holds and `no` elsewhere, which is true at the switch too."""
        if condition in (sympy.true, sympy.false):
            return yes if condition else no
        parts = condition.args
        match type(condition):
            case sympy.And:
                return functools.reduce(lambda rest, c: self._choice(c, rest, no), parts, yes)
            case sympy.Or:
                return functools.reduce(lambda rest, c: self._choice(c, yes, rest), parts, no)
            case sympy.Not:
                return self._choice(parts[0], no, yes)
            case sympy.ITE:
                return self._choice(parts[0], *(self._choice(c, yes, no) for c in parts[1:]))
        if not condition.is_Relational:
            raise NoFormula(f"the condition {type(condition).__name__}")
        difference, relation = operator.sub(*map(self._real, parts)), condition.rel_op
        if relation in ("==", "!="):
            test = apply("abs", difference)
        else:
            test = difference if relation in (">", "<=") else -difference
        return apply("select", test, *((yes, no) if relation in (">", "<", "!=") else (no, yes)))


def _of_complex(name: str, a: Formula, b: Formula) -> Complex:
    """A function of a + ib."""
    if name in ("re", "im", "conjugate"):
        return {"re": Complex(a), "im": Complex(b), "conjugate": Complex(a, -b)}[name]
    if b.is_zero:
        return Complex(ELEMENTARY[_NAMES.get(name, name)](a))

    def of(function: str, x: Formula) -> Formula:
        if x.is_zero:
            return _ZERO if function in ("sin", "sinh") else _ONE
        return ELEMENTARY[function](x)

    match name:
        case "exp":
            return Complex(of("exp", a)).times(Complex(of("cos", b), of("sin", b)))
        case "sin":
            return Complex(of("sin", a) * of("cosh", b), of("cos", a) * of("sinh", b))
        case "cos":
            return Complex(of("cos", a) * of("cosh", b), -of("sin", a) * of("sinh", b))
        case "sinh":
            return Complex(of("sinh", a) * of("cos", b), of("cosh", a) * of("sin", b))
        case "cosh":
            return Complex(of("cosh", a) * of("cos", b), of("sinh", a) * of("sin", b))
    return Complex(ELEMENTARY["hypot"](a, b))
