"""What is known of a formula on a box: a ratio of polynomials, and a radius for each entry."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from pcrobust._checks import Array
from pcrobust.chaos.expansion import Expansion
from pcrobust.chaos.fitting import Fit
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.formulas.formula import Formula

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
    formula: Formula, box: Parameters, centre: Array, reach: Array, order: int
) -> Enclosure | None:
    """An enclosure on z = centre ± reach, which may exceed the box. None if there is none so wide.

    On exact grounds the radius is zero. Otherwise the polynomial has total degree `order` at most,
    unless a fit brings its own. The same arguments give the same enclosure, also from a file.
    """
    raise NotImplementedError


def grounds_of(formula: Formula, box: Parameters) -> Grounds:
    """What the formula's enclosures rest on."""
    raise NotImplementedError


def conditions(formula: Formula) -> list[str]:
    """In words, what a proof assumes of the measured parts, with the number of points behind it."""
    raise NotImplementedError


def is_bounded_by_data(formula: Formula) -> bool:
    """Whether values beyond the box would be an extrapolated fit."""
    raise NotImplementedError


def as_polynomial(formula: Formula, box: Parameters) -> Expansion | None:
    """The formula as an expansion that holds beyond the box too, if it is a polynomial."""
    raise NotImplementedError


def fit(formula: Formula, box: Parameters, degree: int | None) -> Fit:
    """One polynomial for the whole box, for surrogates and LMIs, with its measured error."""
    raise NotImplementedError
