"""`numpy.interp` as a formula, in two forms. A height acts only up to the knots beside it."""

from fractions import Fraction

import numpy as np

from pcrobust._checks import Array
from pcrobust.models.elementary import exact
from pcrobust.models.tracing import algebra
from pcrobust.models.tracing.tape import Tape
from pcrobust.models.tracing.values import Tensor, compute, unwrap
from pcrobust.verifier.formula import Formula, apply, constant
from pcrobust.verifier.numbers import fractions


def by_weights(tape: Tape, points: Array, knots: Array, heights: Array) -> Array:
    """A weighted sum of the heights. It has few nodes, and is bounded however wide the box."""
    # The fraction of each segment that is passed. Exact widths keep a table's zero at zero.
    per_width = Tensor(tape, tape.box(constant(1 / np.diff(fractions(knots)))))
    passed = (Tensor(tape, points[:, None]) - knots[:-1]) * per_width
    passed = unwrap(compute(tape, np.minimum, compute(tape, np.maximum, passed, 0.0), 1.0))
    before = Tensor(tape, np.pad(passed, [(0, 0), (1, 0)], constant_values=1.0))
    after = Tensor(tape, np.pad(passed, [(0, 0), (0, 1)]))
    weights = compute(tape, np.subtract, before, after)
    return np.asarray(unwrap(compute(tape, np.matmul, weights, heights)))


def by_segments(tape: Tape, points: Array, knots: Array, heights: Array) -> Array:
    """A choice among the segments' lines. Across a knot, its slope lies between those of two."""
    levels = list(map(tape.scalar, heights))

    def between(x: Formula, first: int, last: int) -> Formula:
        """From knot `first` to knot `last`. Those beyond the table's ends are at infinity."""
        if last - first > 1:
            middle = (first + last) // 2
            sides = between(x, middle, last), between(x, first, middle)
            return apply("select", x - knots[middle], *sides)
        if first < 0 or last == len(knots):
            return levels[max(first, 0)]
        per_width = exact(1 / (Fraction(knots[last]) - Fraction(knots[first])))
        return levels[first] + (x - knots[first]) * ((levels[last] - levels[first]) * per_width)

    return algebra.each(tape, lambda x: between(x, -1, len(knots)), [points])
