"""Points in parameter space. Every rule has positive weights: a minimiser would exploit others."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.stats

from pcrobust._checks import Array
from pcrobust.chaos.parameters import Parameters

_GAUSS_COUNTS = (3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256, 512)
"""Nodes for each parameter, in a ladder of tensor Gauss rules."""


class Rule(NamedTuple):
    """Points in the user's units, and weights that add up to one."""

    points: Array
    weights: Array


def grid(axes: Sequence[Array]) -> Array:
    """All combinations of one value from each axis, shaped (points, axes)."""
    if not axes:
        return np.zeros((1, 0))
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def gauss(parameters: Parameters, count: int | Sequence[int]) -> Rule:
    """The tensor Gauss rule with `count` nodes for each parameter, or with each one's own count."""
    counts = np.broadcast_to(np.array(count, dtype=int), len(parameters)).tolist()
    rules = [law.gauss(k) for law, k in zip(parameters.laws, counts, strict=True)]
    weights = grid([weights for _, weights in rules]).prod(axis=1)
    return Rule(parameters.physical(grid([nodes for nodes, _ in rules])), weights)


@functools.lru_cache(maxsize=128)
def _sobol(dimension: int, power: int, seed: int) -> Array:
    return scipy.stats.qmc.Sobol(dimension, rng=seed).random_base2(power)


def unit_points(dimension: int, count: int, seed: int = 0) -> Array:
    """The first `count` points of a fixed, scrambled Sobol sequence in the unit cube.

    See Sobol, USSR Computational Mathematics and Mathematical Physics, 1967.
    """
    if dimension == 0:
        return np.zeros((1, 0))
    return _sobol(dimension, max(count - 1, 1).bit_length(), seed)[:count].copy()


def sobol(parameters: Parameters, count: int) -> Rule:
    """Equally weighted quasi-random points of the parameters' distribution."""
    points = parameters.physical(parameters.ppf(unit_points(len(parameters), count)))
    return Rule(points, np.full(len(points), 1 / len(points)))


def chebyshev_points(dimension: int, count: int, seed: int = 0) -> Array:
    """Points in [−1, 1]ᵈ that crowd towards the faces, as a polynomial fit wants them."""
    return -np.cos(np.pi * unit_points(dimension, count, seed))


def corners(dimension: int, most: int) -> Array:
    """The corners of [−1, 1]ᵈ, or `most` of them, evenly mixed."""
    if 2**dimension <= most:
        return np.array(list(itertools.product([-1.0, 1.0], repeat=dimension)))
    mixed = np.where(unit_points(dimension, most - 2, seed=2) < 0.5, -1.0, 1.0)
    return np.vstack([-np.ones(dimension), np.ones(dimension), mixed])


def gauss_counts(dimension: int, most: int) -> list[int]:
    """Ever more nodes a side, for at most `most` points. Empty if five a side are too many."""
    if 5**dimension > most:
        return []
    counts = [k for k in _GAUSS_COUNTS if k**dimension <= most and (dimension != 1 or k >= 8)]
    return [*counts, 5] if counts[-1] == 4 else counts


def refinements(parameters: Parameters, most: int) -> Iterator[Rule]:
    """At least two ever finer rules, of at most `most` ≥ 128 points: Gauss, or Sobol if need be."""
    if counts := gauss_counts(len(parameters), most):
        return (gauss(parameters, count) for count in counts)
    return (sobol(parameters, 2**power) for power in range(6, most.bit_length()))
