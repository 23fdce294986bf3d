"""How often a few samples hide an unstable member, and how often they suffice for a proof."""

import warnings
from collections.abc import Callable

import numpy as np

import pcrobust as pr
from benchmarks.harness import Table, require

Shape = Callable[[np.ndarray], np.ndarray]
_COUNTS = range(5, 12)
_FINE = np.linspace(-1, 1, 20_001)


def _kink(rng: np.random.Generator) -> Shape:
    place = rng.uniform(-0.9, 0.9)
    left, right = rng.uniform(0.1, 0.6, 2)
    return lambda a: -np.maximum(left * (place - a), right * (a - place))


def _kink_on_a_curve(rng: np.random.Generator) -> Shape:
    kink = _kink(rng)
    c = 0.1 * rng.standard_normal(3)
    return lambda a: kink(a) + c[0] * a + c[1] * a**2 + c[2] * np.sin(2 * a)


def _symmetric_kink(rng: np.random.Generator) -> Shape:
    slope = rng.uniform(0.1, 0.6)
    return lambda a: -slope * np.abs(a)


def _table(rng: np.random.Generator) -> Shape:
    knots = np.r_[-1, np.sort(rng.uniform(-1, 1, 3)), 1]
    heights = rng.uniform(0, 0.5, 5)
    return lambda a: np.interp(a, knots, heights)


def _smooth(rng: np.random.Generator) -> Shape:
    place = rng.uniform(-0.9, 0.9)
    height, rate = rng.uniform(0.1, 0.6, 2)
    c = rng.normal(0, 0.1)
    return lambda a: height * np.cos(3 * rate * (a - place)) + c * np.exp(a)


_SHAPES = {
    "One kink": _kink,
    "One kink on a curve": _kink_on_a_curve,
    "A kink at the centre": _symmetric_kink,
    "A table with three knots at random": _table,
    "Smooth": _smooth,
}


def _is_called_stable(shape: Shape, count: int, radius: float) -> bool:
    a = np.linspace(-1, 1, count)
    A = radius + shape(a) - shape(_FINE).max()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pr.AccuracyWarning)
        plant = pr.Plant.from_samples({"a": a}, A[:, None, None], None, dt=1)
    return pr.certify(plant, time_limit=2).verdict == "stable"


def false_verdicts(quick: bool) -> Table:
    rows = []
    for name, draw in _SHAPES.items():
        rng = np.random.default_rng(2026)
        plants = [(draw(rng), count) for count in _COUNTS for _ in range(1 if quick else 100)]
        false, proved = (
            np.mean([_is_called_stable(*plant, radius) for plant in plants])
            for radius in (1.005, 0.9)
        )
        require(name != "Smooth" or not false, "no smooth plant is falsely called stable")
        rows.append([name, len(plants), false, proved])
    return Table(
        "Verdicts from a few samples",
        """x⁺ = A(a)x is known from 5 to 11 evenly spaced samples, with as many plants of each
        count. A is shifted until its largest value is 1.005, where "stable" is false, and then 0.9,
        where it is true.""",
        {"A(a)": "", "Plants": ",d", '"Stable" at 1.005': ".1%", '"Stable" at 0.9': ".1%"},
        rows,
    )
