"""What the searches know of a formula on a box: its enclosures, its grounds and its fit."""

import math
from collections.abc import Mapping
from typing import Literal, TypeAlias

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.expansion import Expansion
from pcrobust.chaos.fitting import Fit, check_points, fit_function
from pcrobust.chaos.parameters import Parameters
from pcrobust.errors import InputError
from pcrobust.formulas.parts import parts_of, written_out
from pcrobust.formulas.values import evaluate, values_at
from pcrobust.numerics.budget import Budget
from pcrobust.verifier.enclosure import Encloser, Enclosure
from pcrobust.verifier.formula import Formula, nodes
from pcrobust.verifier.measured import Measured

Grounds: TypeAlias = Literal["exact", "enclosed", "measured"]
"""The strongest first."""

_REARRANGING = ("measured", "take", "assemble")
_ORDER_TO_BLAME = 4

ENCLOSER = Encloser()
"""Shared by all the searches, so that another gain on a plant reuses what is known of the plant."""


def enclose(
    formula: Formula, box: Parameters, centre: Array, reach: Array, order: int, divide: bool = False
) -> Enclosure | None:
    """As `Encloser.enclose`. A function that was not read may be called, to fit it on this box."""
    return ENCLOSER.enclose(written_out(formula), box.ranges, centre, reach, order, divide)


def value_at(formula: Formula, box: Parameters, x: Array) -> tuple[Array, Array] | None:
    """As `Encloser.at_point`: Fractions, and a radius about them."""
    return ENCLOSER.at_point(written_out(formula), box.ranges, x)


def enclosure_work(formula: Formula, box: Parameters, order: int) -> float:
    """About the work of one enclosure, in the units of `Budget`."""
    if ENCLOSER.ratio(formula, box.ranges):
        return 1e-3 + 1e-6 * (1 + len(box)) * math.prod(formula.shape)
    pairs = math.comb(2 * len(box) + order, order)
    products = {"matmul": 1, "multiply": 1, "power": 8, "inverse": 10, "expm": 20}
    return sum(
        2e-5 + products.get(node.operation, 0) * (5e-5 + 1e-8 * pairs * math.prod(node.shape))
        for node in nodes([formula])
    )


def radius_by_axis(
    formula: Formula, box: Parameters, centre: Array, reach: Array, budget: Budget
) -> Array:
    """How much each parameter adds to the radius of an enclosure on z = centre ± reach.

    A kink leaves no trace in the polynomial, so each parameter is moved alone.
    """
    scores = np.zeros(len(box))
    whole = ENCLOSER.series(formula, box.ranges, centre, reach, _ORDER_TO_BLAME)
    for axis, own in enumerate(np.diag(reach)):
        budget.spend(enclosure_work(formula, box, 1))
        alone = ENCLOSER.series(formula, box.ranges, centre, own, _ORDER_TO_BLAME)
        if alone is None or whole is None:
            scores[axis] = own[axis] * (1 if alone else 1e9)
        else:
            scores[axis] = np.nansum(alone.radius / whole.radius)
    return scores


def grounds_of(formula: Formula, box: Parameters) -> Grounds:
    """What the formula's enclosures rest on."""
    if parts_of(formula):
        return "measured"
    return "exact" if ENCLOSER.ratio(formula, box.ranges) else "enclosed"


def is_bounded_by_data(formula: Formula) -> bool:
    """Whether values beyond the box would be an extrapolated fit."""
    return any(part.is_bounded_by_data for part in parts_of(formula))


def as_polynomial(formula: Formula, box: Parameters) -> Expansion | None:
    """The formula as an expansion that holds beyond the box too, if it is a polynomial."""
    if parts_of(formula) or not (ratio := ENCLOSER.ratio(formula, box.ranges)):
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
    """One polynomial for the whole box, for surrogates, with its measured error."""
    exact = as_polynomial(formula, box)
    if exact and (degree is None or exact.indices.sum(axis=1).max() <= degree):
        return Fit(exact, np.zeros(formula.shape))
    parts = parts_of(formula)
    only_rearranges = all(node.operation in _REARRANGING for node in nodes([formula]))
    if len(parts) == 1 and only_rearranges:
        expansion, errors = parts[0].fit
        [coefficients] = evaluate([formula], {}, {parts[0]: expansion.coefficients})
        [[errors]] = evaluate([formula], {}, {parts[0]: errors[None]})
        expansion = expansion.with_coefficients(coefficients).trimmed()
        if expansion.parameters.names != box.names:
            expansion = expansion.over(box.uniform())
        return Fit(expansion, errors)
    expansion, errors = fit_function(lambda x: _values(formula, box, x), box, degree)
    # The error of a part that is itself only a fit is passed on, to first order.
    x = check_points(box)[:8]
    for part in (part for part in parts if part.is_bounded_by_data):
        moved = part(x[:, [box.axis(name) for name in part.box.names]]) + part.fit.errors
        change = _values(formula, box, x, {part: moved}) - _values(formula, box, x)
        errors = errors + np.abs(change).max(axis=0)
    return Fit(expansion, errors)


def _values(
    formula: Formula, box: Parameters, x: Array, known: Mapping[Measured, Array] | None = None
) -> Array:
    return np.broadcast_to(values_at([formula], box, x, known)[0], (len(x), *formula.shape))
