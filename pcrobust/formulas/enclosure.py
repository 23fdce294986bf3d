"""What is known of a formula on a box: a ratio of polynomials, and a radius for each entry."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from pcrobust._checks import Array, real_array
from pcrobust._display import point_text
from pcrobust.chaos.expansion import Expansion
from pcrobust.chaos.fitting import Fit, check_points, fit_function
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.errors import InputError
from pcrobust.formulas.formula import Formula, Measured, evaluate, interpret, placed
from pcrobust.formulas.parts import parts_of
from pcrobust.formulas.ratios import ratio_of
from pcrobust.formulas.remainders import series_of
from pcrobust.numerics.stacks import finite

Grounds: TypeAlias = Literal["exact", "enclosed", "measured"]


@dataclass(frozen=True, eq=False)
class Enclosure:
    """|M(z) − numerator(w) / denominator(w)| ≤ radius, entry by entry, for z = centre + reach · w.

    z is each parameter, mapped exactly from its range to [−1, 1]. The bound holds for w in
    [−1, 1]ᵈ. Coefficients are floats or Fractions, and either kind is meant exactly. Each
    polynomial has its constant term first.
    """

    numerator: Polynomial
    denominator: Polynomial
    radius: Array
    grounds: Grounds


def enclose(
    formula: Formula, box: Parameters, centre: Array, reach: Array, order: int, divide: bool = False
) -> Enclosure | None:
    """An enclosure on z = centre ± reach, which may exceed the box. None if there is none so wide.

    On exact grounds the radius is zero. Otherwise the polynomial has total degree `order` at most,
    and the denominator is 1. The same arguments give the same enclosure, also from a file.
    `centre` and `reach` are floats or Fractions, and a reach may be zero. With `divide`, a ratio
    whose denominator varies is enclosed by a polynomial too.
    """
    grounds = grounds_of(formula, box)
    if ratio := ratio_of(formula, box):
        top, bottom = ratio.on(centre, reach)
        if not (divide and bottom.exponents.any()):
            return Enclosure(top, bottom, np.zeros(formula.shape), grounds)
    series = series_of(formula, box, centre, reach, order)
    if series is None:
        return None
    numerator, radius = series.in_powers()
    one = Polynomial(np.zeros((1, len(box)), dtype=int), np.ones(1))
    return Enclosure(numerator, one, radius, "enclosed" if grounds == "exact" else grounds)


def grounds_of(formula: Formula, box: Parameters) -> Grounds:
    """What the formula's enclosures rest on."""
    if parts_of(formula):
        return "measured"
    return "exact" if ratio_of(formula, box) else "enclosed"


def conditions(formula: Formula) -> list[str]:
    """In words, what a proof assumes of the measured parts, with the number of points behind it."""
    return [part.condition() for part in parts_of(formula)]


def is_bounded_by_data(formula: Formula) -> bool:
    """Whether values beyond the box would be an extrapolated fit."""
    return any(part.is_bounded_by_data for part in parts_of(formula))


def as_polynomial(formula: Formula, box: Parameters) -> Expansion | None:
    """The formula as an expansion that holds beyond the box too, if it is a polynomial."""
    if parts_of(formula) or not (ratio := ratio_of(formula, box)):
        return None
    top, bottom = ratio.on(np.zeros(len(box)), np.ones(len(box)))
    if bottom.exponents.any() or not bottom.coefficients[0]:
        return None
    try:
        return Expansion.from_monomials(
            box.uniform(), top.exponents, top.coefficients.astype(float)
        )
    except OverflowError:
        raise InputError("the plant's entries overflow on its box; change the units") from None


def fit(formula: Formula, box: Parameters, degree: int | None) -> Fit:
    """One polynomial for the whole box, for surrogates and LMIs, with its measured error."""
    exact = as_polynomial(formula, box)
    if exact and (degree is None or exact.indices.sum(axis=1).max() <= degree):
        return Fit(exact, np.zeros(formula.shape))
    parts = parts_of(formula)
    if len(parts) == 1 and (positions := _positions(formula)) is not None:
        expansion, errors = parts[0].fit
        coefficients = expansion.coefficients.reshape(len(expansion.indices), -1)[:, positions]
        expansion = expansion.with_coefficients(coefficients).trimmed()
        if expansion.parameters.names != box.names:
            expansion = expansion.over(box.uniform())
        return Fit(expansion, errors.flat[positions])
    expansion, errors = fit_function(lambda x: _values(formula, box, x), box, degree)
    # The error of a part that is itself only a fit is passed on, to first order.
    x = check_points(box)[:8]
    for part in (part for part in parts if part.is_bounded_by_data):
        moved = part(x[:, [box.axis(name) for name in part.box.names]]) + part.fit.errors
        change = _values(formula, box, x, {part: moved}) - _values(formula, box, x)
        errors = errors + np.abs(change).max(axis=0)
    return Fit(expansion, errors)


def _positions(formula: Formula) -> Array | None:
    """Where each entry stands in a measured part, if the formula only rearranges those."""

    def rule(node: Formula, values: list[Array]) -> Array:
        match node.operation:
            case "measured":
                return np.arange(node.shape[0] * node.shape[1]).reshape(node.shape)
            case "take":
                return np.asarray(values[0].ravel()[node.data])
            case "assemble":
                return placed(node, values, np.full(node.shape, -1))
        return np.full(node.shape, -1)

    positions = interpret([formula], rule)[0]
    return positions if (positions >= 0).all() else None


def _values(
    formula: Formula, box: Parameters, x: Array, known: Mapping[Measured, Array] | None = None
) -> Array:
    values = evaluate([formula], box.columns(x), known)[0]
    for i in np.flatnonzero(~finite(values)):
        real_array(values[i], f"at {point_text(box.named(x[i]))}: the plant's matrices")
    return np.broadcast_to(values, (len(x), *formula.shape))
