"""Functions and pieces of a scalar series. Transcendental numbers come from ball arithmetic."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import NamedTuple

from flint import arb, arb_mat, arb_series, ctx, fmpq

from pcrobust.verifier.series import TINY, Series, weighted_sum

BITS = 80
"""Of ball arithmetic, so that its errors stay below those of floats."""
DEGREE = 8
"""Of the interpolant of a function. Its terms beyond a series' order are bounded."""
_DOMAIN_SLACK = 1e-11
"""A range may pass the end of a function's domain by this fraction, as rounding makes that of a
root at zero do. The enclosure then covers the members that are defined, and takes all to be."""
_PARTS = 8
"""A derivative is bounded on this many parts of a range, since balls overestimate on wide ones."""


class Ranged(NamedTuple):
    """A series, and bounds on its entries. For a scalar they can be tighter than its own."""

    series: Series
    lower: float = -math.inf
    upper: float = math.inf
    reciprocal: Series | None = None
    """Known if this is one over a scalar."""


def _down(x: float | arb) -> float:
    return math.nextafter(float(x), -math.inf)


def _up(x: float | arb) -> float:
    return math.nextafter(float(x), math.inf)


def ranged(series: Series, lower: float = -math.inf, upper: float = math.inf) -> Ranged:
    """With the tighter of the given bounds and the series' own."""
    if series.radius.size != 1:
        return Ranged(series)
    middle, *others = series.coefficients.ravel().tolist()
    reach = math.fsum([*map(abs, others), series.radius.item()])
    if not reach:
        return Ranged(series, middle, middle)
    return Ranged(
        series, max(lower, _down(middle - _up(reach))), min(upper, _up(middle + _up(reach)))
    )


def _flat(like: Series, lower: float, upper: float) -> Series:
    middle = lower / 2 + upper / 2
    return like.constant(middle, max(upper - middle, middle - lower))


def add(a: Ranged, b: Ranged) -> Ranged:
    return ranged(a.series + b.series, _down(a.lower + b.lower), _up(a.upper + b.upper))


def negated(a: Ranged) -> Ranged:
    return Ranged(-a.series, -a.upper, -a.lower)


def multiply(a: Ranged, b: Ranged) -> Ranged:
    product = a.series * b.series
    if product.radius.size != 1:
        return Ranged(product)
    for top, factor in ((a, b), (b, a)):
        if factor.reciprocal and len(top.series.coefficients) > 1:
            product = _quotient(top.series, factor, factor.reciprocal, product)
    ends = [x * y for x in (a.lower, a.upper) for y in (b.lower, b.upper)]
    least = _down(min(ends))
    is_positive = a is b or min(a.lower, b.lower) >= 0
    return ranged(product, max(least, 0.0) if is_positive else least, _up(max(ends)))


def _quotient(top: Series, factor: Ranged, bottom: Series, product: Series) -> Series:
    """top / bottom = q + (top − bottom · q) · factor for any q, where factor = 1 / bottom.

    Where the two rise together, this is far tighter than their product.
    """
    q = product.without_radius()
    q = (q + (top - bottom * q) * factor.series).without_radius()
    q = q.widened((top - bottom * q).size * max(-factor.lower, factor.upper, TINY))
    return q if q.radius < product.radius else product


def maximum(a: Ranged, b: Ranged) -> Ranged:
    """The larger one, or a mixture that follows the chord across the kink."""
    _, lower, upper, _ = add(a, negated(b))
    if lower >= 0 or upper <= 0:
        return a if lower >= 0 else b
    # The maximum exceeds s·a + (1 − s)·b by max((1 − s)(a − b), s(b − a)).
    fraction = round(upper / (upper - lower) * 2**30) / 2**30
    gap = _flat(a.series, 0.0, _up(max((1 - fraction) * upper, -fraction * lower)))
    mixture = weighted_sum([fraction, 1 - fraction, 1.0], [a.series, b.series, gap])
    return ranged(mixture, max(a.lower, b.lower), max(a.upper, b.upper))


def minimum(a: Ranged, b: Ranged) -> Ranged:
    return negated(maximum(negated(a), negated(b)))


def absolute(a: Ranged) -> Ranged:
    series, lower, upper, _ = maximum(a, negated(a))
    return Ranged(series, max(lower, 0.0), upper)


def select(test: Ranged | None, a: Ranged | None, b: Ranged | None) -> Ranged | None:
    """a where test > 0, and else b. A side that is never taken may be undefined."""
    if test and (test.lower > 0 or test.upper <= 0):
        return a if test.lower > 0 else b
    if not (test and a and b):
        return None
    _, lower, upper, _ = add(a, negated(b))
    mean = weighted_sum([0.5, 0.5], [a.series, b.series]).widened(_up(max(-lower, upper) / 2))
    return ranged(mean, min(a.lower, b.lower), max(a.upper, b.upper))


def power(base: Ranged, exponent: Fraction) -> Ranged | None:
    if exponent.denominator == 1 and exponent >= 0:
        result = ranged(base.series.constant(1.0)) if exponent == 0 else base
        for digit in bin(int(exponent))[3:]:
            result = multiply(result, result)
            result = multiply(result, base) if digit == "1" else result
            if not result.series.is_finite:
                return None
        return result
    root = _root_or_reciprocal(base, exponent)
    return root._replace(reciprocal=base.series) if root and exponent == -1 else root


def _root_or_reciprocal(base: Ranged, exponent: Fraction) -> Ranged | None:
    if exponent.denominator == 1 and base.upper < 0:
        mirrored = _root_or_reciprocal(negated(base), exponent)
        return negated(mirrored) if mirrored and exponent % 2 else mirrored
    inside = _within(base, 0.0, math.inf)
    if not inside or (exponent < 0 and inside.lower == 0):
        return None
    p = fmpq(exponent.numerator, exponent.denominator)

    def f(x: arb) -> arb:
        return arb(0) if x.is_zero() else x**p

    return _composed(f, None, inside, 0.0, *hull(f(arb(inside.lower)), f(arb(inside.upper))))


def _within(u: Ranged, lower: float, upper: float) -> Ranged | None:
    slack = _DOMAIN_SLACK * max(-u.lower, u.upper)
    if u.lower < lower - slack or u.upper > upper + slack or u.upper < lower or u.lower > upper:
        return None
    return Ranged(u.series, max(u.lower, lower), min(u.upper, upper))


def hull(*balls: arb) -> tuple[float, float]:
    """The nearest floats around the balls."""
    if not all(ball.is_finite() for ball in balls):
        return -math.inf, math.inf
    return min(_down(ball.lower()) for ball in balls), max(_up(ball.upper()) for ball in balls)


def _series_of_tanh(x: arb_series) -> arb_series:
    sign = 1 if x[0].mid() > 0 else -1
    return sign * (2 / (1 + (-2 * sign * x).exp()) - 1)


_SERIES: dict[str, Callable[[arb_series], arb_series] | None] = {
    **dict.fromkeys(["exp", "log", "log1p"]),
    **{name: getattr(arb_series, name) for name in ("sin", "cos", "tan", "erf", "erfc")},
    **{name: getattr(arb_series, name) for name in ("asin", "acos", "atan")},
    "tanh": _series_of_tanh,
    "asinh": lambda x: (1 + x * x).rsqrt().integral(),
}
"""Each function's Taylor series, but for its constant term, as `_composed` takes it."""


def function(name: str, u: Ranged) -> Ranged | None:
    """One of `formula.FUNCTIONS`, by the name that it has in ball arithmetic too."""
    if name == "abs":
        return absolute(u)
    inside = _within(u, -1.0, 1.0) if name in ("asin", "acos") else u
    if not inside:
        return None
    f, ends = getattr(arb, name), (arb(inside.lower), arb(inside.upper))
    whole = ends[0].union(ends[1])
    if name == "tan" and whole.cos().contains(0):
        return None
    is_monotone = name not in ("sin", "cos") or not (
        whole.cos() if name == "sin" else whole.sin()
    ).contains(0)
    lower, upper = hull(*map(f, ends)) if is_monotone else hull(f(whole))
    if name in ("sin", "cos", "tanh", "erf"):
        lower, upper = max(lower, -1.0), min(upper, 1.0)
    least = 0.0 if name in ("exp", "acos", "erfc") else -math.inf
    return _composed(f, _SERIES[name], inside, least, lower, upper)


@functools.cache
def _transform() -> tuple[list[arb], arb_mat]:
    """Chebyshev's nodes, and the matrix from values there to the interpolant's coefficients."""
    count = DEGREE + 1
    angles = [fmpq(2 * j + 1, 2 * count) for j in range(count)]
    rows = [
        [arb.cos_pi_fmpq(k * a) * (2 if k else 1) / count for a in angles] for k in range(count)
    ]
    return [arb.cos_pi_fmpq(angle) for angle in angles], arb_mat(rows)


def _composed(
    f: Callable[[arb], arb],
    expand: Callable[[arb_series], arb_series] | None,
    u: Ranged,
    least: float,
    lower: float,
    upper: float,
) -> Ranged | None:
    """f(u), whose values lie between `lower` and `upper`: by interpolation, or just as that range.

    `expand` gives f's Taylor series. It is None if each of f's derivatives keeps its sign. The
    interpolation error is then a monotone function times T₉, and so is largest at an end.
    """
    lower = max(lower, least)
    flat = _flat(u.series, lower, upper)
    if not flat.is_finite:
        return None
    if len(u.series.coefficients) == 1 or u.lower == u.upper:
        return Ranged(flat, lower, upper)
    ends = arb(u.lower), arb(u.upper)
    middle, half = (ends[0] + ends[1]) / 2, (ends[1] - ends[0]) / 2
    nodes, transform = _transform()
    c = (transform * arb_mat([[f(middle + half * node)] for node in nodes])).entries()
    if expand is None:
        misses = [f(ends[0]) - sum(c[::2]) + sum(c[1::2]), f(ends[1]) - sum(c)]
    else:
        cuts = [middle + half * fmpq(2 * k - _PARTS, _PARTS) for k in range(_PARTS + 1)]
        parts = map(arb.union, cuts, cuts[1:])
        misses = [_taylor_term(expand, part) * 2 * (half / 2) ** (DEGREE + 1) for part in parts]
    order = u.series.terms.order
    rest = sum(map(abs, c[order + 1 :])) + sum(abs(ck - float(ck)) for ck in c[: order + 1])
    error = hull(*(abs(miss) + rest for miss in misses))[1]
    if not error < flat.radius.item():
        return Ranged(flat, lower, upper)
    t = (u.series - _ball(u.series, middle)) * _ball(u.series, 1 / half)
    T = [t.constant(1.0), t]
    for k in range(2, order + 1):
        T.append(weighted_sum([2.0, -1.0], [T[k // 2] * T[k - k // 2], T[k % 2]]))
    series = weighted_sum([float(ck) for ck in c[: len(T)]], T).widened(error)
    return ranged(series if series.radius < flat.radius else flat, lower, upper)


def _ball(like: Series, ball: arb) -> Series:
    return _flat(like, *hull(ball))


@contextmanager
def series_of_length(terms: int) -> Iterator[None]:
    """python-flint cuts every series at a global length, which its user may have lowered."""
    cap, ctx.cap = ctx.cap, terms
    try:
        yield
    finally:
        ctx.cap = cap


def _taylor_term(expand: Callable[[arb_series], arb_series], x: arb) -> arb:
    """f⁽⁹⁾ / 9! on a ball."""
    try:
        with series_of_length(DEGREE + 2):
            series = expand(arb_series([x, 1], prec=DEGREE + 2))
    except (ValueError, ZeroDivisionError):
        return arb.nan()
    return series[DEGREE + 1] if series.prec > DEGREE + 1 else arb.nan()
