"""From SymPy matrices to formulas, or to a plain function where no formula covers them."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import sympy

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import point_text
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.errors import InputError
from pcrobust.formulas.formula import Formula, assemble
from pcrobust.formulas.switches import beside_switches
from pcrobust.models.expressions import NoFormula, Translator
from pcrobust.models.functions import system_matrix
from pcrobust.models.tracing.reading import Traced, agrees, blocks, contradicted

_MAX_DOUBTFUL_BOXES = 2000
_PROBES = 64
"""Points at which a formula must give SymPy's value. More would be slower, and find a smaller
region in which it is undefined."""
_IMAGINARY_ROUND_OFF = 1e-9
"""What cancelling complex parts may leave behind, relative to the real part of a row or column."""


class Unread(NamedTuple):
    """Matrices that no formula covers, as a function for `Plant.from_function`, and why."""

    function: Callable[..., Any]
    reason: str


def from_expressions(A: Any, B: Any, C: Any, D: Any, box: Parameters) -> Traced | Unread:
    """The formulas of matrices of SymPy expressions or strings. B, C and D may be None."""
    symbols = [sympy.Dummy(name) for name in box.names]
    matrices = _entries(dict(zip(box.names, symbols, strict=True)), A, B, C, D)
    entries, function = {entry for M in matrices for entry in M.flat}, _Function(matrices, symbols)
    _require_denominators(entries, symbols, box)
    z = np.random.default_rng(0).uniform(-1.25, 1.25, (_PROBES, len(box))).clip(-1, 1)
    x = box.physical(np.vstack([np.zeros((1, len(box))), z]))
    translate = Translator(box.columns(x[:1]))

    def real_part(M: Array) -> Formula:
        places = (index for index, entry in np.ndenumerate(M) if entry is not sympy.S.Zero)
        return assemble(M.shape, [(i, j, translate(M[i, j]).real) for i, j in places])

    try:
        A, B, C, D = map(real_part, matrices)
    except NoFormula as error:
        return Unread(function, str(error))
    traced = Traced(A, B, C, D)
    if not all(_is_rational(entry, symbols) for entry in entries):
        values = np.array([function.system(point) for point in x])
        if not agrees(traced.system, box, x, values) or _differs_at_switches(
            traced, function, box, x[-1]
        ):
            return Unread(function, "an expression that is not real throughout")
    return traced


def _differs_at_switches(traced: Traced, function: "_Function", box: Parameters, x: Array) -> bool:
    """A root may be imaginary on a short range, on which the entry is real all the same."""
    points = beside_switches(traced.system, box, x)
    real = [
        (p, M) for p in points if np.isrealobj(M := function.system(p)) and np.isfinite(M).all()
    ]
    if not real:
        return False
    points, values = map(np.array, zip(*real, strict=True))
    return bool(contradicted(traced.system, box.columns(points), values).any())


def _in_box(symbols: list[Any], box: Parameters) -> Callable[[sympy.Expr], Any]:
    """The exact map of polynomials to the box [−1, 1]ᵈ, which reuses the symbols."""
    ring = sympy.ring(symbols, sympy.QQ)[0]
    ends = [(ring(sympy.Rational(law.lower)), ring(sympy.Rational(law.upper))) for law in box.laws]
    standard = [
        (z, (lo + hi + (hi - lo) * z) / 2) for z, (lo, hi) in zip(ring.gens, ends, strict=True)
    ]
    return functools.cache(lambda p: ring(p).compose(standard) if standard else ring(p))


def _divisors(expression: sympy.Expr) -> Iterator[sympy.Expr]:
    """Those in a Piecewise are left out, since they need not be defined on the whole box."""
    if expression.is_Pow and expression.exp.is_negative:
        yield expression.base
    if not isinstance(expression, sympy.Piecewise):
        for argument in expression.args:
            yield from _divisors(argument)


def _require_denominators(entries: set[sympy.Expr], symbols: list[Any], box: Parameters) -> None:
    in_box, seen = _in_box(symbols, box), set()
    for divisor in sorted({d for entry in entries for d in _divisors(entry)}, key=str):
        if _is_rational(divisor, symbols):
            for factor, _ in sympy.factor_list(divisor.as_numer_denom()[0])[1]:
                if factor not in seen:
                    _require_one_sign(_polynomial([in_box(factor)], ()), divisor, box)
                seen.add(factor)


def _entries(symbols: dict[str, Any], *matrices: Any) -> list[Array]:
    """A, B, C and D, as arrays of expressions in the given symbols, with rational constants."""

    def cleaned(value: Any) -> sympy.Expr:
        # Left to SymPy, an undeclared E would be Euler's number, and gamma a function.
        words = (
            re.findall(r"(?<![\w.])[^\W\d]\w*\b(?!\s*\()", value) if isinstance(value, str) else []
        )
        entry = sympy.sympify(
            value, locals={w: sympy.Symbol(w) for w in words if w != "pi" or w in symbols}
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
    entries = np.array(list(numbers), dtype=object)
    return [entries[M.astype(int)] for M in blocks(*system_matrix(*arrays))]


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


def _is_rational(entry: sympy.Expr, symbols: list[Any]) -> bool:
    if isinstance(entry, sympy.Pow):
        return bool(entry.exp.is_Integer) and _is_rational(entry.base, symbols)
    if isinstance(entry, sympy.Add | sympy.Mul):
        return all(_is_rational(argument, symbols) for argument in entry.args)
    return bool(entry.is_Rational) or entry in symbols


def _polynomial(elements: list[Any], shape: tuple[int, ...]) -> Polynomial:
    """Ring elements as one array-valued polynomial with Fraction coefficients."""
    dimension = elements[0].ring.ngens
    exponents = sorted({(0,) * dimension}.union(*elements))
    row = {exponent: i for i, exponent in enumerate(exponents)}
    coefficients = np.zeros((len(exponents), len(elements)), dtype=object)
    for column, element in enumerate(elements):
        for exponent, c in element.items():
            coefficients[row[exponent], column] = Fraction(int(c.numerator), int(c.denominator))
    return Polynomial(
        np.array(exponents, dtype=int).reshape(len(exponents), dimension),
        coefficients.reshape(-1, *shape),
    )


def _require_one_sign(factor: Polynomial, divisor: sympy.Expr, box: Parameters) -> None:
    """Split the box until the factor's constant term outweighs its others everywhere."""
    factor = factor.map(lambda c: (c / np.abs(c).sum()).astype(float))
    centres, radii = np.zeros((1, len(box))), np.ones((1, len(box)))
    complete = True
    for _ in range(60 * len(box)):
        local = factor.on_boxes(centres, radii)
        size = np.abs(local.coefficients)
        slack = np.sign(factor.coefficients[0]) * local.coefficients[0] - size[1:].sum(axis=0)
        doubtful = np.flatnonzero(slack <= 1e-14)
        if not len(doubtful):
            if complete:
                return
            break
        complete &= len(doubtful) <= _MAX_DOUBTFUL_BOXES
        doubtful = doubtful[np.argsort(size[0, doubtful])[:_MAX_DOUBTFUL_BOXES]]
        centres, radii, nearest = centres[doubtful], radii[doubtful], centres[doubtful[0]]
        step = np.eye(len(box))[(local.exponents.T @ size[:, doubtful]).argmax(axis=0)] * radii / 2
        centres, radii = np.vstack([centres - step, centres + step]), np.vstack([radii - step] * 2)
    where = point_text(box.named(box.physical(nearest.round(12)[None])[0]))
    plain = {symbol: sympy.Symbol(symbol.name) for symbol in divisor.free_symbols}
    plain |= {x: sympy.Float(x, 6) for x in divisor.atoms(sympy.Rational) if x.q > 1000}
    raise InputError(
        f"the denominator {divisor.xreplace(plain)} vanishes on the box, at or next to {where}. "
        "Narrow the parameters' ranges"
    )


class _Function:
    """The matrices, evaluated as they were written, at the parameters' values."""

    def __init__(self, matrices: list[Array], symbols: list[Any]) -> None:
        self._system, self._symbols = np.block([matrices[:2], matrices[2:]]), symbols
        self._states = len(matrices[0])
        self._compiled: dict[str, Callable[..., list[Any]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": {}}

    @functools.cached_property
    def _parts(self) -> tuple[Array, Array]:
        """The constant entries, and the places of the others."""
        places = np.vectorize(lambda entry: not entry.is_Rational)(self._system)
        return np.where(places, 0, self._system).astype(complex), places

    def _entries(self, library: str, point: Array) -> Array:
        constants, places = self._parts
        if library not in self._compiled:
            entries = list(self._system[places])
            self._compiled[library] = sympy.lambdify(
                self._symbols, entries, [{"conjugate": np.conj}, library]
            )
        M = constants.copy()
        M[places] = [complex(entry) for entry in self._compiled[library](*point)]
        return _without_round_off(M)

    def __call__(self, /, **values: float) -> tuple[Array, ...]:
        M = self.system(np.array([values[symbol.name] for symbol in self._symbols], dtype=float))
        matrices = tuple(blocks(M, self._states))
        return matrices if len(M) > self._states else matrices[:2]

    @np.errstate(all="ignore")
    def system(self, point: Array) -> Array:
        """[A B; C D], which is complex or NaN where the expressions are not real."""
        try:
            M = self._entries("scipy", point)
        except Exception as error:
            raise InputError(f"the SymPy entries cannot be evaluated: {error}") from error
        if np.isnan(M).any():
            # Unlike NumPy, mpmath goes on through complex values, which may cancel in the end.
            with contextlib.suppress(Exception):
                other = self._entries("mpmath", point)
                M = M if np.iscomplexobj(other) else other
        return M


def _without_round_off(M: Array) -> Array:
    size = np.nan_to_num(np.abs(M.real))
    scale = np.minimum(size.max(axis=1, keepdims=True), size.max(axis=0))
    M = np.where(np.abs(M.imag) <= _IMAGINARY_ROUND_OFF * scale, M.real, M)
    return M if M.imag.any() else M.real
