"""The usual functions of scalars, written in the few operations that a `Formula` has."""

import functools
import math
import operator
from collections.abc import Callable
from fractions import Fraction

from pcrobust.formulas.values import FUNCTIONS
from pcrobust.verifier.formula import Formula, apply, constant, power

_exp, _log, _tanh = (functools.partial(apply, name) for name in ("exp", "log", "tanh"))
_sqrt = functools.partial(power, exponent=Fraction(1, 2))
_square = functools.partial(power, exponent=Fraction(2))


def exact(number: Fraction) -> Formula:
    """A rational constant, held as a float if it is one, since those are cheaper."""
    is_float = abs(number) < 2**1000 and float(number) == number
    return constant(float(number) if is_float else number)


def value_of(scalar: Formula) -> Fraction | None:
    """The number that a scalar is, if it is a constant."""
    return Fraction(scalar.array.item()) if scalar.operation == "constant" else None


def raised(base: Formula, exponent: Formula) -> Formula:
    """base^exponent. Where the exponent varies, the base must be positive."""
    fixed, number = value_of(exponent), value_of(base)
    if fixed is None:
        return _exp(exponent if number == math.e else exponent * _log(base))
    if fixed in (0, 1):
        return base if fixed else constant(1.0)
    if fixed == -1 and number is not None:
        return exact(1 / number)
    return power(base, fixed)


def _reciprocal(x: Formula) -> Formula:
    return raised(x, constant(-1.0))


def _hypot(x: Formula, y: Formula) -> Formula:
    return _sqrt(_square(x) + _square(y))


def _angle(y: Formula, x: Formula, keeps_digits: bool = True) -> Formula:
    """The half-angle form is smooth wherever the angle is, and 0 / 0 on the negative x axis."""
    if y.is_zero:
        return apply("select", -x, math.pi, 0.0)
    radius = _hypot(x, y)
    # Left of the y axis, r + x would cancel. It equals y² / (r + |x|) there.
    either = apply("select", x, radius + x, _square(y) / (radius + apply("abs", x)))
    return 2 * apply("atan", y / (either if keeps_digits else radius + x))


def _cosh(x: Formula) -> Formula:
    return (_exp(x) + _exp(-x)) * 0.5


def _cbrt(x: Formula) -> Formula:
    size = power(apply("abs", x), Fraction(1, 3))
    return apply("select", x, size, -size)


ELEMENTARY: dict[str, Callable[..., Formula]] = {
    **{name: functools.partial(apply, name) for name in (*FUNCTIONS, "maximum", "minimum")},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": lambda x, y: x * _reciprocal(y),
    "negative": operator.neg,
    "positive": lambda x: x,
    "reciprocal": _reciprocal,
    "pow": raised,
    "sqrt": _sqrt,
    "square": _square,
    "cbrt": _cbrt,
    "hypot": _hypot,
    "atan2": _angle,
    "half_angle": functools.partial(_angle, keeps_digits=False),
    "radians": lambda x: x * (math.pi / 180),
    "degrees": lambda x: x * (180 / math.pi),
    "exp2": lambda x: raised(constant(2.0), x),
    "log2": lambda x: _log(x) / _log(2.0),
    "log10": lambda x: _log(x) / _log(10.0),
    "cosh": _cosh,
    # The textbook forms of these are differences, which would lose their digits.
    "sinh": lambda x: _tanh(x) * _cosh(x),
    "expm1": lambda x: _tanh(x * 0.5) * (_exp(x) + 1),
    "acosh": lambda x: apply("asinh", _sqrt(x - 1) * _sqrt(x + 1)),
    "atanh": lambda x: (apply("log1p", x) - apply("log1p", -x)) * 0.5,
    "expit": lambda x: _reciprocal(1 + _exp(-x)),
}
"""By the names that NumPy, SciPy and `math` give them."""
