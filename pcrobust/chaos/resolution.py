"""How many polynomials a function needs along each axis, and its expansion in so many."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.expansion import Expansion, combine
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.quadrature import gauss, grid, unit_points
from pcrobust.numerics.stacks import chunks

NOTABLE_ERROR = 1e-3
"""An error above this part of an entry's size deserves a warning."""
_TOLERANCES = 10.0 ** -np.arange(12, 1.5, -0.5)
_NODES = (128, 512)
"""On a line. More are taken only while the last coefficients have not died away."""
_UNBOUNDED_NODES = 24
"""Only polynomials are functions of such a parameter, and far nodes would overflow."""


class Resolution(NamedTuple):
    degrees: Array
    error: float
    """An estimate of what the terms beyond those degrees add, relative to an entry's size."""


def resolution(
    function: Callable[[Array], Array], box: Parameters, is_affordable: Callable[[Array], bool]
) -> Resolution | None:
    """The degrees for the least error that can be afforded. None if even 1% cannot.

    They are read from the decay of the chaos coefficients, on three lines along each axis.
    """
    tails = [_tails(function, box, axis) for axis in range(len(box))]
    for tolerance in _TOLERANCES:
        degrees = np.array([np.count_nonzero(t[:-1] > tolerance) for t in tails], dtype=int)
        if is_affordable(degrees):
            errors = (float(tail[k]) for tail, k in zip(tails, degrees, strict=True))
            return Resolution(degrees, max(errors, default=0.0))
    return None


def _tails(function: Callable[[Array], Array], box: Parameters, axis: int) -> Array:
    """For each degree, the root mean square of the terms beyond it, in the worst entry."""
    law, d = box.laws[axis], len(box)
    quantiles = np.vstack([np.full(d, 0.01), np.full(d, 0.99), unit_points(d, 1)])
    for count in _NODES if law.bounded else [_UNBOUNDED_NODES]:
        nodes, weights = law.gauss(count)
        transform = law.polynomials(nodes, count - 1) * weights
        squares = np.zeros(())
        for anchor in box.ppf(quantiles):
            z = np.where(np.arange(d) == axis, nodes[:, None], anchor)
            squares = squares + (transform @ function(box.physical(z)).reshape(count, -1)) ** 2
        rest = np.sqrt(np.cumsum(squares[::-1], axis=0)[::-1])
        # An entry that is tiny, and whose coefficients do not decay at all, is round-off.
        is_noise = (rest[count // 2] >= 0.1 * rest[0]) & (rest[0] <= 1e-10 * rest[0].max())
        tails = (rest[1 : 3 * count // 4, ~is_noise] / rest[0, ~is_noise]).max(axis=1, initial=0)
        if tails[-1] <= _TOLERANCES[0]:
            break
    return np.asarray(tails)


def projection(
    function: Callable[[Array], Array], box: Parameters, degree: float, most_points: float
) -> tuple[Expansion, float] | None:
    """A matrix function's chaos terms up to a total degree, and an estimate of their error.

    None if a tensor Gauss rule would need too many points.
    """

    def counts(degrees: Array) -> list[int]:
        return [int(k + min(k, degree)) // 2 + 1 for k in degrees]

    found = resolution(function, box, lambda degrees: math.prod(counts(degrees)) <= most_points)
    if found is None:
        return None
    nodes = counts(found.degrees)
    points = gauss(box, nodes).points
    values = np.concatenate([function(points[part]) for part in chunks(len(points), 1, 2**12)])
    values = values.reshape(*nodes, *values.shape[1:])
    for axis, (law, count, k) in enumerate(zip(box.laws, nodes, found.degrees, strict=True)):
        z, weights = law.gauss(count)
        transform = law.polynomials(z, int(min(k, degree))) * weights
        values = np.moveaxis(combine(transform, np.moveaxis(values, axis, 0)), 0, axis)
    indices = grid([np.arange(k) for k in values.shape[: len(box)]]).astype(int)
    terms = values.reshape(len(indices), *values.shape[len(box) :])
    least = max(1e-14, found.error / 100) * np.linalg.norm(terms, axis=0)
    terms = terms * (np.abs(terms) > least) * (indices.sum(axis=1) <= degree)[:, None, None]
    return Expansion(box, indices, terms).trimmed(), found.error
