"""A transfer function as a user writes it, read into formulas of its variable."""

import functools
import operator
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.chaos.parameters import Parameters
from pcrobust.errors import InputError, located
from pcrobust.models.elementary import exact
from pcrobust.models.libraries import dt_of, is_state_space, names_of
from pcrobust.models.transfer.numeric import coefficients_of
from pcrobust.systems.labels import Labels
from pcrobust.verifier.formula import Formula, constant, parameter, power
from pcrobust.verifier.numbers import exact_matrix, fraction_of

VARIABLE = parameter("s or z")
"""The one node that stands for the variable. It is known by its identity, and not by its name."""

_HIGHEST_POWER = 400


class Written(NamedTuple):
    """A scalar formula for each entry, outputs by inputs."""

    rows: list[list[Formula]]
    dt: Any = None
    """0 if it is in s; its period, or True, if it is in z; and None if nothing tells."""
    labels: Labels = Labels()


def probes(dt: Any) -> Array:
    """Values of the variable at which two forms of a transfer function are compared. They are far
    from the poles of a stable one, so its expanded coefficients lose no digits there."""
    return np.array([7.3, -9.1, 19.7]) if dt else 1.37 * 64.0 ** np.arange(-3, 4)


def is_transfer(value: Any) -> bool:
    """Whether what a function returns is a transfer function, as against matrices."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return any(map(is_transfer, value))
    is_symbolic = isinstance(value, str) or bool(getattr(value, "free_symbols", None))
    return is_symbolic or isinstance(getattr(value, "written", None), Written) or _is_ratio(value)


def _is_ratio(value: Any) -> bool:
    return coefficients_of(value) is not None


def read(G: Any, box: Parameters, dt: Any = None, is_column: bool = False) -> Written:
    """From a number, a string, an expression, a library's system, or rows of these.

    A flat list is one row, unless it `is_column`. `dt` tells the variable, if it is not None.
    """
    if hasattr(G, "tolist") and len(getattr(G, "shape", ())):
        G = G.tolist()
    if not isinstance(G, list | tuple):
        return _one(G, box, dt)
    is_flat = not any(isinstance(row, list | tuple | np.ndarray) for row in G)
    rows = [[entry] for entry in G] if is_flat and is_column else [G] if is_flat else G
    lengths = {len(row) if isinstance(row, list | tuple | np.ndarray) else 0 for row in rows}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError("a transfer matrix is a list of rows, outputs by inputs, of one length")
    found = []
    for i, row in enumerate(rows):
        for j, entry in enumerate(row):
            with located(f"entry [{i}][{j}]"):
                found.append(_one(entry, box, dt))
                if sum(map(len, found[-1].rows)) != 1:
                    raise InputError("an entry must have one input and one output")
    entries = iter(each.rows[0][0] for each in found)
    period = functools.reduce(common_period, (each.dt for each in found))
    return Written([[next(entries) for _ in row] for row in rows], period)


def common_period(first: Any, second: Any) -> Any:
    """None fits any time base, and True any discrete one."""
    if first is None or (first is True and second):
        return second
    if second is None or (second is True and first) or (first is not True and first == second):
        return first
    words = (
        "in s" if dt == 0 else "in z" if dt is True else f"at dt = {dt}" for dt in (first, second)
    )
    raise InputError("one part of the transfer function is {}, and another {}".format(*words))


def _one(G: Any, box: Parameters, dt: Any) -> Written:
    if isinstance(written := getattr(G, "written", None), Written):
        return written
    if (pairs := coefficients_of(G)) is not None:
        rows = [[ratio(*map(_exactly, pair)) for pair in row] for row in pairs]
    elif is_state_space(G):
        rows = _of_matrices(*(np.atleast_2d(_checks.real_array(getattr(G, M), M)) for M in "ABCD"))
    elif isinstance(G, str) or hasattr(G, "free_symbols"):
        return _of_expression(G, box, dt)
    else:
        return Written([[exact(G) if isinstance(G, Fraction) else constant(_number(G))]])
    return Written(rows, dt_of(G), names_of(G)._replace(states=None))


def _number(G: Any) -> float:
    if np.ndim(G) or isinstance(G, bool) or not hasattr(G, "__float__"):
        raise InputError(
            "a transfer function is a number, a string or a SymPy expression in s or z, a system "
            f"of python-control or scipy.signal, or rows of these; found {G!r:.80}"
        )
    return _checks.number(G, "a gain")


def _exactly(coefficients: Any) -> list[Formula]:
    return list(map(constant, _checks.vector(coefficients, "a transfer function's coefficients")))


def ratio(numerator: Sequence[Formula], denominator: Sequence[Formula]) -> Formula:
    """Of two polynomials, by their coefficients with the highest power first."""
    top, bottom = (
        functools.reduce(lambda total, c: total * VARIABLE + c, coefficients, constant(0.0))
        for coefficients in (numerator, denominator)
    )
    return top / bottom


def _of_matrices(A: Any, B: Any, C: Any, D: Any) -> list[list[Formula]]:
    """Exactly, since c(sI − A)⁻¹b = det(sI − A + bc)/det(sI − A) − 1."""

    def polynomial(M: Any) -> list[Formula]:
        numbers = M.charpoly().coeffs()[::-1]
        return [exact(fraction_of(x)) for x in numbers]

    def entry(i: int, j: int) -> Formula:
        if not A.size:
            return constant(D[i, j])
        own, b, c = map(exact_matrix, (A, B[:, [j]], C[[i]]))
        return ratio(polynomial(own - b * c), polynomial(own)) - 1 + D[i, j]

    return [[entry(i, j) for j in range(D.shape[1])] for i in range(D.shape[0])]


def _of_expression(G: Any, box: Parameters, dt: Any) -> Written:
    import sympy

    from pcrobust.models.symbolic import real_formula

    expression = _parsed(G, box) if isinstance(G, str) else G
    if not isinstance(expression, sympy.Expr):
        raise InputError(f"{G!r:.80} is not a number or an expression")
    symbols = {symbol.name for symbol in expression.free_symbols}
    name = _variable(symbols, box, dt)

    def has_variable(part: Any) -> bool:
        return name in {symbol.name for symbol in part.free_symbols}

    for part in sympy.preorder_traversal(expression):
        if (part.is_Pow or part.func is sympy.exp) and has_variable(part.exp):
            raise InputError(
                f"{part.doit()} is a dead time, which no ratio of polynomials is. Leave it out, "
                "and pass it in seconds to plant.discretize(dt, delay=...)"
            )
    for other in sorted(symbols - {name}):
        if not box:
            raise InputError(f"unknown parameter {other!r}; there are none here, so give its value")
        _checks.one_of(other, "parameter", box.names)

    def formula(part: Any) -> Formula:
        if not has_variable(part):
            return real_formula(part.doit(), box)
        if part.is_Symbol:
            return VARIABLE
        if part.is_Add or part.is_Mul:
            combine = operator.add if part.is_Add else operator.mul
            return functools.reduce(combine, map(formula, part.args))
        if part.is_Pow and (k := part.exp.doit()).is_number and k.is_real and k == k // 1:
            if abs(k) <= _HIGHEST_POWER:
                return power(formula(part.base), Fraction(int(k)))
            raise InputError(f"the power {k} is above the limit of {_HIGHEST_POWER}")
        raise InputError(f"{part.doit()} is not a ratio of polynomials in {name}")

    return Written([[formula(expression)]], None if name not in symbols else name == "z" or 0)


def _variable(symbols: set[str], box: Parameters, dt: Any) -> str:
    """s or z. The other one may be a parameter, as z is for a damping ratio."""
    free = {"s", "z"} & symbols - {*box.names}
    name = ("z" if "z" in free else "s") if dt is None else "z" if dt else "s"
    if name in box.names:
        raise InputError(f"{name} is the variable of the transfer function; rename that parameter")
    if free == {"s", "z"}:
        raise InputError("a transfer function is in s or in z, and this one has both")
    if free - {name} and dt:
        raise InputError(
            f"with dt = {dt} the variable is z, but this is in s. Pass dt=0, and then call "
            f"discretize({dt})"
        )
    if free - {name}:
        raise InputError("with dt = 0 the variable is s, but this is in z. Pass its period as dt")
    return name


def _parsed(text: str, box: Parameters) -> Any:
    """Nothing is simplified, so a factor that cancels is still seen. A decimal is that decimal."""
    from sympy.parsing import sympy_parser as parser

    from pcrobust.models.symbolic import declared

    names = declared(text, box.names)
    steps = *parser.standard_transformations, parser.convert_xor, parser.rationalize
    try:
        return parser.parse_expr(" ".join(text.split()), names, steps, evaluate=False)
    except Exception as error:
        raise InputError(
            f"{text!r:.80} cannot be read: {error}. Write each product with *, as in 2*s*(s + 1)"
        ) from None
