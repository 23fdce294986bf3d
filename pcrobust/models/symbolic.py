"""From SymPy matrices to formulas, or to a plain function where no formula covers them."""

import contextlib
import functools
import operator
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import sympy

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import point_text
from pcrobust.chaos.parameters import Parameters
from pcrobust.errors import InputError
from pcrobust.formulas.signs import probes, zero_of
from pcrobust.formulas.switches import beside_switches
from pcrobust.formulas.values import evaluate
from pcrobust.models.elementary import ELEMENTARY, exact, raised, value_of
from pcrobust.models.functions import partition, system_matrix
from pcrobust.models.tracing.reading import Traced, agrees, contradicted
from pcrobust.verifier.formula import Formula, apply, assemble, constant, parameter, power

_IMAGINARY_ROUND_OFF = 1e-9
"""What cancelling complex parts may leave behind, relative to the real part of a row or column."""
_ZERO = constant(0.0)
_NAMES = {"Abs": "abs", "Max": "maximum", "Min": "minimum"}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_PARTS = {"re", "im", "conjugate"}
_OF_COMPLEX = {"exp", "sin", "cos", "sinh", "cosh", "Abs"}
"""The functions whose argument may be complex, beside `_PARTS`."""


@dataclass(frozen=True, eq=False)
class _Matrices:
    """[A B; C D] of SymPy expressions, which can be called as a plant's function."""

    symbols: tuple[Any, ...]
    entries: tuple[Any, ...]
    """The distinct expressions, with zero first."""
    places: Array
    """For each entry of the matrix, its place among them."""
    state_count: int

    def __call__(self, /, **values: float) -> tuple[Array, ...]:
        M = self.at(np.array([values[symbol.name] for symbol in self.symbols], dtype=float))
        matrices = partition(M, self.state_count)
        return matrices if len(M) > self.state_count else matrices[:2]

    @np.errstate(all="ignore")
    def at(self, point: Array) -> Array:
        """[A B; C D], which is complex or NaN where the expressions are not real."""
        try:
            M = self._evaluated("scipy", point)
        except Exception as error:
            raise InputError(f"the SymPy entries cannot be evaluated: {error}") from error
        if np.isnan(M).any():
            # Unlike NumPy, mpmath goes on through complex values, which may cancel in the end.
            with contextlib.suppress(Exception):
                other = self._evaluated("mpmath", point)
                M = M if np.iscomplexobj(other) else other
        return M

    def _evaluated(self, library: str, point: Array) -> Array:
        values = _compiled(self.symbols, self.entries, library)(*point)
        M = np.array([complex(value) for value in values])[self.places]
        size = np.nan_to_num(np.abs(M.real))
        scale = np.minimum(size.max(axis=1, keepdims=True), size.max(axis=0))
        M = np.where(np.abs(M.imag) <= _IMAGINARY_ROUND_OFF * scale, M.real, M)
        return M if M.imag.any() else M.real


@functools.lru_cache(maxsize=16)
def _compiled(symbols: tuple[Any, ...], entries: tuple[Any, ...], library: str) -> Any:
    return sympy.lambdify(symbols, entries, [{"conjugate": np.conj}, library])


def from_expressions(A: Any, B: Any, C: Any, D: Any, box: Parameters) -> tuple[Any, Traced | str]:
    """Matrices of SymPy expressions or strings as a function; and their formulas, or why none.

    B, C and D may be None.
    """
    matrices = _cleaned({name: sympy.Dummy(name) for name in box.names}, A, B, C, D)
    x = probes(box)
    translate = Translator(box.columns(x[:1]))
    symbols = set(matrices.symbols)
    divisors = sorted({d for entry in matrices.entries for d in _divisors(entry)}, key=str)
    # A divisor inside an integral may hold the variable of integration.
    for divisor in (d for d in divisors if _is_rational(d) and d.free_symbols <= symbols):
        _require_no_zero(divisor, translate, box)
    try:
        formulas = [translate(entry).real for entry in matrices.entries]
    except NoFormula as error:
        return matrices, str(error)
    A, B, C, D = (
        assemble(M.shape, [(i, j, formulas[k]) for (i, j), k in np.ndenumerate(M) if k])
        for M in partition(matrices.places, matrices.state_count)
    )
    traced = Traced(A, B, C, D)
    if all(map(_is_rational, matrices.entries)) or _agrees(traced.system, matrices, box, x):
        return matrices, traced
    return matrices, "an expression that is not real throughout"


def real_formula(expression: sympy.Expr, box: Parameters) -> Formula:
    """Of one expression, whose symbols are parameters by name."""
    if expression.has(sympy.I, sympy.nan, sympy.oo, -sympy.oo, sympy.zoo):
        raise InputError(f"coefficients must be real and finite; found {expression}")
    try:
        real, imag = Translator(box.columns(box.mean))(_with_rational_constants(expression))
    except NoFormula as error:
        raise InputError(f"no formula covers {error}. Use Plant.from_function") from None
    if not imag.is_zero:
        raise InputError(f"coefficients must be real, and {expression} is not")
    return real


def _agrees(system: Formula, matrices: _Matrices, box: Parameters, x: Array) -> bool:
    """Whether the formula gives SymPy's values at the points x, and beside its switches.

    A root may be imaginary on a short range, on which the entry is real all the same.
    """
    if not agrees(system, box, x, np.array([matrices.at(point) for point in x])):
        return False
    for point in beside_switches(system, box, x[-1]):
        is_real = np.isrealobj(M := matrices.at(point)) and np.isfinite(M).all()
        if is_real and contradicted(system, box.columns(point[None]), M[None]).any():
            return False
    return True


def _divisors(expression: sympy.Expr) -> Iterator[sympy.Expr]:
    """Those in a Piecewise are left out, since they need not be defined on the whole box."""
    if expression.is_Pow and expression.exp.is_negative:
        yield expression.base
    if not isinstance(expression, sympy.Piecewise):
        for argument in expression.args:
            yield from _divisors(argument)


def declared(text: str, parameters: Collection[str]) -> dict[str, Any]:
    """A symbol for each name in a string that is not called as a function, but for π.

    Left to SymPy, an undeclared E would be Euler's number, and gamma a function.
    """
    words = re.findall(r"(?<![\w.])[^\W\d]\w*\b(?!\s*\()", text)
    return {word: sympy.Symbol(word) for word in words if word != "pi" or word in parameters}


def _cleaned(symbols: dict[str, Any], *matrices: Any) -> _Matrices:
    """A, B, C and D, as expressions in the given symbols, with rational constants."""

    def cleaned(value: Any) -> sympy.Expr:
        entry = sympy.sympify(
            value, locals=declared(value, symbols) if isinstance(value, str) else {}
        )
        if not isinstance(entry, sympy.Expr):
            raise TypeError(f"{value!r} is not a number or an expression")
        if entry.is_Rational:
            return entry
        is_complex = entry.is_number and entry.has(sympy.I) and not entry.is_real
        if is_complex or entry.has(sympy.nan, sympy.oo, -sympy.oo, sympy.zoo):
            raise InputError(f"entries must be real and finite, not complex or NaN; found {entry}")
        names = {s: _checks.one_of(str(s), "parameter", symbols) for s in entry.free_symbols}
        entry = entry.xreplace({s: symbols[name] for s, name in names.items()})
        return _with_rational_constants(entry)

    # The shapes are checked on arrays of the entries' numbers, in which zero is zero.
    numbers = {sympy.S.Zero: 0}
    number = np.vectorize(lambda value: numbers.setdefault(cleaned(value), len(numbers)), [float])
    arrays = []
    for name, given in zip("ABCD", matrices, strict=False):
        try:
            arrays.append(None if given is None else number(np.array(given, dtype=object)))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        except Exception as error:
            raise InputError(
                f"{name} must be a matrix of SymPy expressions: {error}. For a name that is no "
                "Python identifier, such as lambda, use a sympy.Symbol and not a string"
            ) from None
    places, state_count = system_matrix(*arrays)
    return _Matrices(tuple(symbols.values()), tuple(numbers), places.astype(int), state_count)


def _with_rational_constants(entry: sympy.Expr) -> sympy.Expr:
    """Floats are rationals already. A constant such as π becomes the float nearest to it."""
    if entry.is_number:
        if entry.is_Rational:
            return entry
        value = complex(entry)
        real, imag = (_checks.number(v, f"the constant {entry}") for v in (value.real, value.imag))
        return sympy.Rational(real) + sympy.I * sympy.Rational(imag)
    if isinstance(entry, sympy.Add | sympy.Mul | sympy.Pow):
        return entry.func(*map(_with_rational_constants, entry.args))
    return entry.xreplace({x: sympy.Rational(x) for x in entry.atoms(sympy.Float)})


def _is_rational(entry: sympy.Expr) -> bool:
    if isinstance(entry, sympy.Pow):
        return bool(entry.exp.is_Integer) and _is_rational(entry.base)
    if isinstance(entry, sympy.Add | sympy.Mul):
        return all(map(_is_rational, entry.args))
    return bool(entry.is_Rational or entry.is_Symbol)


def _require_no_zero(divisor: sympy.Expr, translate: Any, box: Parameters) -> None:
    for factor, _ in sympy.factor_list(divisor.as_numer_denom()[0])[1]:
        if (zero := zero_of(translate(factor).real, box)) is not None:
            plain = {symbol: sympy.Symbol(symbol.name) for symbol in divisor.free_symbols}
            plain |= {x: sympy.Float(x, 6) for x in divisor.atoms(sympy.Rational) if x.q > 1000}
            raise InputError(
                f"the denominator {divisor.xreplace(plain)} vanishes on the box, at or next to "
                f"{point_text(box.named(zero))}. Narrow the parameters' ranges"
            )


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


class Translator:
    """From expressions to formulas, each distinct one once. Symbols are parameters, by name.

    Complex values are carried along as pairs of real formulas. A square root is taken to be real,
    or imaginary, as it is at `centre`. Where that is wrong the formula is undefined, and so never
    false.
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
        if name in _PARTS or (name in _OF_COMPLEX and not self(expression.args[0]).imag.is_zero):
            return self._of_complex(expression.func, expression.args[0])
        return Complex(self._function(name, expression.args))

    def _of_complex(self, function: Callable[[Any], Any], argument: Any) -> Complex:
        """SymPy splits f(a + ib) into two real expressions, where symbols stand for a and b."""
        a, b = (0 if part.is_zero else self._symbol(part) for part in self(argument))
        return Complex(*map(self._real, function(a + sympy.I * b).as_real_imag()))

    def _symbol(self, formula: Formula) -> Any:
        symbol = sympy.Dummy(f"part {len(self._known)}", real=True)
        self._known[symbol] = Complex(formula)
        return symbol

    def _power(self, base: Any, exponent: Any) -> Complex:
        if exponent.is_Integer and not self(base).imag.is_zero:
            return self._of_complex(lambda z: z**exponent, base)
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
        return ELEMENTARY[_NAMES.get(name, name)](x, *others)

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
