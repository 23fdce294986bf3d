"""What a formula depends on; substitution in it; and its derivative."""

from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import cast

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.parameters import Parameters
from pcrobust.errors import InputError
from pcrobust.formulas.parts import Part
from pcrobust.verifier import formula
from pcrobust.verifier.enclosure import Encloser
from pcrobust.verifier.formula import (
    Formula,
    apply,
    interpret,
    nodes,
    power,
    rewritten,
    support,
    zeros,
)
from pcrobust.verifier.numbers import Monomials, fractions
from pcrobust.verifier.system import Range


def _gaussian(x: Formula) -> Formula:
    """2·exp(−x²)/√π."""
    return apply("exp", -x * x) * power(apply("atan", 1), Fraction(-1, 2))


_SLOPES: dict[str, Callable[[Formula, Formula], Formula]] = {
    "exp": lambda x, y: y,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "tan": lambda x, y: 1 + y * y,
    "asin": lambda x, y: power(1 - x * x, Fraction(-1, 2)),
    "acos": lambda x, y: -power(1 - x * x, Fraction(-1, 2)),
    "atan": lambda x, y: 1 / (1 + x * x),
    "tanh": lambda x, y: 1 - y * y,
    "asinh": lambda x, y: power(1 + x * x, Fraction(-1, 2)),
    "erf": lambda x, y: _gaussian(x),
    "erfc": lambda x, y: -_gaussian(x),
}
"""The slope of y = f(x)."""
_PIECES = ("maximum", "minimum", "select")


def names_in(whole: Formula) -> set[str]:
    """The parameters that are written in a formula. Its value need not depend on them all."""
    found = nodes([whole])
    measured = (name for node in found if node.operation == "measured" for name in node.part.names)
    return {*measured, *(node.name for node in found if node.operation == "parameter")}


def varies(whole: Formula, name: str) -> bool:
    """Whether any entry can change with a parameter, as far as the formula's structure tells.

    A measured entry does if its fit does.
    """

    def rule(node: Formula, parts: list[Array]) -> Array:
        if node.operation == "measured" and name in node.part.names:
            fit = cast(Part, node.part).fit.expansion
            return np.asarray(
                fit.coefficients[fit.indices[:, fit.parameters.axis(name)] > 0].any(0)
            )
        if not any(part.any() for part in parts):
            return np.full(node.shape, node.operation == "parameter" and node.name == name)
        match node.operation:
            case "add":
                return parts[0] | parts[1]
            case "multiply" | "matmul":
                times = np.matmul if node.operation == "matmul" else np.multiply
                left, right = (
                    np.ones((1, 1), bool) if x.shape == (1, 1) else support(x)
                    for x in node.operands
                )
                return np.asarray(times(parts[0], right) | times(left, parts[1]))
            case "take":
                return parts[0].ravel()[node.positions]
            case "assemble":
                return formula.placed(node, parts, np.zeros(node.shape, dtype=bool))
            case "expm" | "inverse":
                reached = support(node)
                return np.asarray(reached @ parts[0] @ reached)
        return np.ones(node.shape, dtype=bool)

    return bool(interpret([whole], rule)[0].any())


def substituted(whole: Formula, values: Mapping[str, Formula]) -> Formula:
    """With scalars in place of some parameters, all at once. Measured parts stay as they are."""

    def rule(node: Formula, _: list[Formula]) -> Formula | None:
        return values.get(node.name) if node.operation == "parameter" else None

    return rewritten([whole], rule)[0]


def multiplied_out(whole: Formula, box: Parameters) -> Formula | None:
    """The same matrix as one ratio of polynomials, in which constants have cancelled exactly.

    Its variables are the parameters, and the scalars that are not rational in them. None if it
    is too large, or has a matrix that is not rational. None too if a divisor or such a scalar
    cancels, since the matrix may be undefined where the ratio is not.
    """
    variables = {name: formula.standard(name, *ends) for name, *ends in box.ranges}
    ranges = list(box.ranges)

    def rule(node: Formula, _: list[Formula]) -> Formula | None:
        is_root = node.operation == "power" and node.exponent.denominator > 1
        if not is_root and node.operation not in (*formula.FUNCTIONS, *_PIECES):
            return None
        name = f"{max(box.names, key=len, default='')} {len(ranges)}"
        variables[name] = node
        ranges.append(Range(name, -1.0, 1.0))
        return formula.parameter(name)

    [rational] = rewritten([whole], rule)
    if not (ratio := Encloser().ratio(rational, tuple(ranges))) or ratio.cancelled:
        return None
    top, bottom = ratio.on(np.zeros(len(ranges)), np.ones(len(ranges)))
    bottom = Monomials(bottom.exponents, bottom.coefficients[:, None, None])
    used = np.flatnonzero(top.exponents.any(axis=0) | bottom.exponents.any(axis=0))
    if names_in(rational) - {*box.names} - {ranges[axis].name for axis in used}:
        return None
    chosen = [list(variables.values())[axis] for axis in used]
    N, d = (Monomials(part.exponents[:, used], part.coefficients) for part in (top, bottom))
    divisor = formula.polynomial(d, chosen)
    return formula.polynomial(N, chosen) * (divisor if divisor.is_identity else 1 / divisor)


def derivative(whole: Formula, name: str) -> Formula:
    """With respect to a parameter, in the user's units."""

    def rule(node: Formula, slopes: list[Formula]) -> Formula:
        if node.operation == "parameter":
            return formula.constant(float(node.name == name))
        if node.operation == "measured" and name in node.part.names:
            raise InputError(
                f"the plant is known only from its values, so its derivative in {name!r} has no "
                "bound. Differentiate the variables alone, or give the plant as formulas"
            )
        if all(slope.is_zero for slope in slopes):
            return zeros(*node.shape)
        return _chained(node, slopes, name)

    return interpret([whole], rule)[0]


def _chained(node: Formula, slopes: list[Formula], name: str) -> Formula:
    """A node's derivative, from those of its operands."""
    x, slope = node.operands[0], slopes[0]
    match node.operation:
        case "add":
            return slope + slopes[1]
        case "multiply":
            return slope * node.operands[1] + x * slopes[1]
        case "matmul":
            return slope @ node.operands[1] + x @ slopes[1]
        case "take":
            return slope.take(node.positions)
        case "assemble":
            parts = zip(node.corners, slopes, strict=True)
            return formula.assemble(node.shape, [(i, j, part) for (i, j), part in parts])
        case "polynomial":
            terms = (_partial(node, axis) * s for axis, s in enumerate(slopes) if not s.is_zero)
            return sum(terms, zeros(*node.shape))
        case "inverse":
            return -node @ slope @ node
        case "expm":
            # Van Loan, IEEE Trans. Autom. Control, 1978.
            n = x.shape[0]
            return apply("expm", formula.block([[x, slope], [zeros(n, n), x]]))[:n, n:]
        case "power":
            return power(x, node.exponent - 1) * node.exponent * slope
        case smooth if smooth in _SLOPES:
            return _SLOPES[smooth](x, node) * slope
    raise InputError(
        f"the expression may have a kink or a jump in {name!r}, from its {node.operation!r}, so it "
        "has no derivative"
    )


def _partial(node: Formula, axis: int) -> Formula:
    """A polynomial's derivative in one of its variables."""
    exponents = node.terms.exponents
    is_used = exponents[:, axis] > 0
    if not is_used.any():
        return zeros(*node.shape)
    powers = exponents[is_used, axis, None, None].astype(object)
    lowered = exponents[is_used] - (np.arange(exponents.shape[1]) == axis)
    terms = Monomials(lowered, fractions(node.terms.coefficients[is_used]) * powers)
    return formula.polynomial(terms, node.operands)
