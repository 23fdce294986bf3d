"""From SymPy matrices to a source: exact if the entries are rational, fitted if not."""

import functools
import re
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import point_text
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.errors import InputError
from pcrobust.models.functions import pair
from pcrobust.systems.sources import FunctionSource, Rational, RationalSource, Source

_MAX_DENOMINATOR_TERMS = 256
_MAX_DOUBTFUL_BOXES = 2000


def symbolic_source(A: Any, B: Any, box: Parameters) -> Source:
    symbols = [sympy.Dummy(name) for name in box.names]
    AB = _entries(A, B, dict(zip(box.names, symbols, strict=True)))
    formula = _Formula(AB, symbols, box)
    varying = [entry for entry in set(AB) if not entry.is_Rational]
    rational = [entry for entry in varying if _is_rational(entry, symbols)]
    ring = sympy.ring(symbols, sympy.QQ)[0]
    # The exact map from the box [−1, 1]ᵈ, which reuses the symbols for its coordinates.
    ends = [(ring(sympy.Rational(law.lower)), ring(sympy.Rational(law.upper))) for law in box.laws]
    standard = [
        (z, (lo + hi + (hi - lo) * z) / 2) for z, (lo, hi) in zip(ring.gens, ends, strict=True)
    ]

    @functools.cache
    def in_box(polynomial: sympy.Expr) -> Any:
        return ring(polynomial).compose(standard) if standard else ring(polynomial)

    divisors = {p.base for entry in varying for p in entry.atoms(sympy.Pow) if p.exp.is_negative}
    for divisor in sorted(divisors, key=str):
        if _is_rational(divisor, symbols):
            for factor, _ in sympy.factor_list(divisor.as_numer_denom()[0])[1]:
                _require_one_sign(_polynomial([in_box(factor)], ()), divisor, box)
    if len(rational) < len(varying):
        return FunctionSource(box, formula)
    fractions = {entry: [in_box(part) for part in entry.as_numer_denom()] for entry in set(AB)}
    common = ring.one
    for bottom in {bottom.monic() for _, bottom in fractions.values()}:
        common = common.lcm(bottom)
        if len(common) > _MAX_DENOMINATOR_TERMS:
            return FunctionSource(box, formula)
    common = common.quo_ground(common.const())
    cleared = {entry: top * common.exquo(bottom) for entry, (top, bottom) in fractions.items()}
    ratio = Rational(_polynomial([cleared[e] for e in AB], AB.shape), _polynomial([common], ()))
    return RationalSource(box, ratio, formula=formula)


def _entries(A: Any, B: Any, symbols: dict[str, Any]) -> sympy.Matrix:
    """[A B] in the given symbols, with every constant an exact rational."""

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
        if entry.has(sympy.nan, sympy.oo, -sympy.oo, sympy.zoo, sympy.I):
            raise InputError(f"entries must be real and finite, not complex or NaN; found {entry}")
        names = {s: _checks.one_of(str(s), "parameter", symbols) for s in entry.free_symbols}
        entry = entry.xreplace({s: symbols[name] for s, name in names.items()})
        return _with_rational_constants(entry)

    arrays = []
    for name, given in (("A", A), ("B", B)):
        try:
            array = None if given is None else np.array(given, dtype=object)
            arrays.append(array if array is None else np.vectorize(cleaned, [object])(array))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        except Exception as error:
            raise InputError(
                f"{name} must be a matrix of SymPy expressions: {error}. For a name that is no "
                "Python identifier, such as lambda, use a sympy.Symbol and not a string"
            ) from None
    n, width = pair(*(None if a is None else np.zeros(a.shape) for a in arrays)).shape
    blocks = [a.reshape(n, -1) for a in arrays if a is not None and a.size]
    return sympy.Matrix(n, width, np.hstack(blocks).ravel().tolist())


def _with_rational_constants(entry: sympy.Expr) -> sympy.Expr:
    """Floats are rationals already. A constant such as π becomes the float nearest to it."""
    if entry.is_number:
        if entry.is_Rational:
            return entry
        return sympy.Rational(_checks.number(complex(entry), f"the constant {entry}"))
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


class _Formula:
    """The entries, evaluated as they were written."""

    def __init__(self, AB: sympy.Matrix, symbols: list[Any], box: Parameters) -> None:
        self._AB, self._symbols, self._box = AB, symbols, box

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_compiled"}

    @functools.cached_property
    def _compiled(self) -> tuple[Array, list[int], Callable[..., list[Any]]]:
        """The constant entries, the places of the others, and the function that gives those."""
        entries = self._AB.flat()
        places = [i for i, entry in enumerate(entries) if not entry.is_Rational]
        constants = np.array([entry if entry.is_Rational else 0 for entry in entries], dtype=float)
        varying = [entries[i] for i in places]
        return constants, places, sympy.lambdify(self._symbols, varying, ["scipy", "numpy"])

    def __call__(self, x: Array) -> Array:
        try:
            constants, places, function = self._compiled
            values = np.tile(constants.astype(complex), (len(x), 1))
            with np.errstate(all="ignore"):
                for place, column in zip(places, function(*x.T), strict=True):
                    values[:, place] = column
        except Exception as error:
            raise InputError(f"the SymPy entries cannot be evaluated: {error}") from error
        values = values.reshape(len(x), *self._AB.shape)
        for i in np.flatnonzero((~np.isfinite(values) | (values.imag != 0)).any(axis=(1, 2))):
            _checks.real_array(values[i], f"at {point_text(self._box.named(x[i]))}: [A B]")
        return np.ascontiguousarray(values.real)
