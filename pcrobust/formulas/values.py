"""A formula's values in floating point, at many points at once."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg
import scipy.special

from pcrobust._checks import Array, real_array
from pcrobust._display import point_text
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.errors import InputError
from pcrobust.numerics import stacks
from pcrobust.verifier.formula import Formula, interpret, placed
from pcrobust.verifier.measured import Measured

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

_ROUNDED: WeakKeyDictionary[Formula, Array] = WeakKeyDictionary()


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
                return np.asarray(_rounded(node, node.array)[None])
            case "parameter":
                return columns[node.name][:, None, None]
            case "measured":
                if known and node.part in known:
                    return known[node.part]
                x = [columns[name] for name in node.part.names]
                part = cast(Callable[[Array], Array], node.part)
                return part(np.column_stack(x) if x else np.zeros((1, 0)))
            case "polynomial":
                z = np.hstack([value[:, 0] for value in np.broadcast_arrays(*values)])
                return Polynomial(node.terms.exponents, _rounded(node, node.terms.coefficients))(z)
            case "take":
                return np.asarray(values[0].reshape(len(values[0]), -1)[:, node.positions])
            case "assemble":
                return placed(node, values, np.zeros((max(map(len, values)), *node.shape)))
            case "power":
                return np.asarray(values[0] ** float(node.exponent))
        return _IN_FLOATS[node.operation](*values)

    return interpret(formulas, rule)


def values_at(
    formulas: Sequence[Formula],
    box: Parameters,
    x: Array,
    known: Mapping[Measured, Array] | None = None,
) -> list[Array]:
    """Finite stacks at the points x. What is constant has a stack of one, which broadcasts."""
    if not len(x):
        return [np.zeros((0, *formula.shape)) for formula in formulas]
    values = evaluate(formulas, box.columns(x), known)
    for stack in values:
        for i in np.flatnonzero(~stacks.finite(stack)):
            real_array(stack[i], f"at {point_text(box.named(x[i]))}: the plant's matrices")
    return values


def _rounded(node: Formula, numbers: Array) -> Array:
    """A node's numbers as floats. Many Fractions are slow to convert."""
    if numbers.dtype != object:
        return numbers
    if node not in _ROUNDED:
        try:
            _ROUNDED[node] = numbers.astype(float)
        except OverflowError:
            raise InputError("a formula holds a number beyond the range of floats") from None
    return _ROUNDED[node]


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
