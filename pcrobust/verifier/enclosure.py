"""What is known of a formula on a box: a ratio of polynomials, and a radius for each entry."""

from dataclasses import dataclass
from fractions import Fraction
from weakref import WeakKeyDictionary

import numpy as np

from pcrobust.verifier import ratios, remainders
from pcrobust.verifier.formula import Formula
from pcrobust.verifier.numbers import Exact, Floats, Monomials, Numbers, fractions
from pcrobust.verifier.series import Series, above
from pcrobust.verifier.system import Box


@dataclass(frozen=True, eq=False)
class Enclosure:
    """|M(z) − numerator(w) / denominator(w)| ≤ radius, entry by entry, for z = centre + reach · w.

    The bound holds for w in [−1, 1]ᵈ. Each polynomial has its constant term first.
    """

    numerator: Monomials
    denominator: Monomials
    radius: Floats


class Encloser:
    """Encloses formulas, and remembers what it has found of their parts.

    `verify` makes a new one for each call, so it relies on nothing that a search has touched.
    One that `has_room` takes larger ratios.
    """

    def __init__(self, has_room: bool = False) -> None:
        self._room = ratios.MOST_ROOM if has_room else 1
        self._ratios: WeakKeyDictionary[Formula, dict[Box, ratios.Ratio | None]]
        self._ratios = WeakKeyDictionary()
        self._entries: ratios.Memory = WeakKeyDictionary()
        self._series: remainders.Memory = WeakKeyDictionary()

    def ratio(self, formula: Formula, box: Box) -> ratios.Ratio | None:
        """The formula as a ratio, which holds beyond the box too. None if it has no small one."""
        known = self._ratios.setdefault(formula, {})
        if box not in known:
            known[box] = ratios.ratio_of(formula, box, self._entries, self._room)
        return known[box]

    def enclose(
        self,
        formula: Formula,
        box: Box,
        centre: Numbers,
        reach: Numbers,
        order: int,
        divide: bool = False,
    ) -> Enclosure | None:
        """An enclosure on z = centre ± reach, or None if there is none so wide.

        That may exceed the box, and a reach may be zero. A ratio has no radius. Any other formula
        gets a polynomial of total degree `order` at most, and with `divide` so does a ratio whose
        denominator varies.
        """
        if ratio := self.ratio(formula, box):
            top, bottom = ratio.on(centre, reach)
            if not (divide and bottom.exponents.any()):
                return Enclosure(top, bottom, np.zeros(formula.shape))
        if (series := self.series(formula, box, centre, reach, order)) is None:
            return None
        numerator, radius = series.in_powers()
        return Enclosure(numerator, Monomials(np.zeros((1, len(box)), int), np.ones(1)), radius)

    def series(
        self, formula: Formula, box: Box, centre: Numbers, reach: Numbers, order: int
    ) -> Series | None:
        """The formula as a Chebyshev model on that box, even if it is a ratio."""
        return remainders.series_of(formula, box, centre, reach, order, self._series)

    def at_point(self, formula: Formula, box: Box, x: Floats) -> tuple[Exact, Floats] | None:
        """The value at a point in the user's units, and a radius about it. None if undefined."""
        lower = fractions([each.lower for each in box])
        upper = fractions([each.upper for each in box])
        z = (2 * fractions(x) - lower - upper) / (upper - lower)
        known = self.enclose(formula, box, z, np.zeros(len(box)), 1)
        if known is None or not (divisor := Fraction(known.denominator.coefficients[0])):
            return None
        # Only a series has further terms, and its divisor is 1.
        value, rest = known.numerator.coefficients[0], known.numerator.coefficients[1:]
        radius = above(known.radius + np.abs(rest).sum(axis=0).astype(float))
        return fractions(value) if divisor == 1 else fractions(value) / divisor, radius
