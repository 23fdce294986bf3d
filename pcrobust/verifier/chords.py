"""A function of one variable on an interval, as a straight line and a radius about it."""

from collections.abc import Callable
from typing import NamedTuple

from flint import acb, acb_series, arb, arb_series, ctx

from pcrobust.verifier.scalars import BITS, hull, series_of_length


class Chord(NamedTuple):
    start: complex
    end: complex
    radius: float
    """Infinite if the function cannot be bounded."""


def chord(f: Callable[[arb_series], arb_series | acb_series], t0: float, t1: float) -> Chord:
    """By Taylor's theorem about the middle, with the second derivative bounded on the whole."""
    try:
        with ctx.workprec(BITS), series_of_length(3):
            middle, half = (arb(t0) + t1) / 2, (arb(t1) - t0) / 2
            near, whole = (f(arb_series([t, 1], prec=3)) for t in (middle, arb(t0).union(t1)))
            if min(near.prec, whole.prec) < 3:
                raise ValueError
            # Half of the quadratic term's largest value moves the line, and half is left.
            shift = acb(whole[2]).mid() * half**2 / 2
            ends = [acb(near[0] + sign * half * near[1]) + shift for sign in (-1, 1)]
            start, end = map(complex, ends)
            rest = abs(shift) + abs(whole[2] - acb(whole[2]).mid()) * half**2
            radius = hull(rest + abs(ends[0] - start), rest + abs(ends[1] - end))[1]
    except (ValueError, ZeroDivisionError):
        radius = float("inf")
    return Chord(start, end, radius) if radius < 1e300 else Chord(0, 0, float("inf"))
