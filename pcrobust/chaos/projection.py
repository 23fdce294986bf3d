"""The chaos expansion of a function that can only be evaluated."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.chaos.basis import Basis
from pcrobust.chaos.expansion import Expansion, combine, orthonormal_values
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.quadrature import gauss, sobol
from pcrobust.numerics.stacks import chunks

_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
"""The orders that `converged` tries in turn."""
_MOST_TERMS = 2000
"""Of an expansion whose order is chosen here."""


class Projection(NamedTuple):
    expansion: Expansion
    order: int
    change: float | None
    """How much the last rise in order changed the result."""


def _points(dimension: int, order: int) -> tuple[int, bool]:
    """How many points an order takes, and whether they are a Gauss rule."""
    scattered = 2 ** max(4 * multi.count(dimension, order) - 1, 511).bit_length()
    return min((order + 1) ** dimension, scattered), (order + 1) ** dimension <= scattered


def project(
    function: Callable[[Array], Array], box: Parameters, order: int, size: int
) -> Expansion:
    """Expand a function whose values hold `size` numbers.

    It takes a tensor Gauss rule, or with many parameters least squares on Sobol points.
    """
    terms = multi.count(len(box), order)
    count, is_gauss = _points(len(box), order)
    what = f"an expansion of order {order}, with {terms:,} terms of {size:,} numbers,"
    _checks.require_memory(4.0 * terms * (size + count), what, "Lower the order or the steps.")
    indices = Basis(box, order).indices
    rule = gauss(box, order + 1) if is_gauss else sobol(box, count)
    values = orthonormal_values(box, indices, rule.points)
    weights = values * rule.weights if is_gauss else np.linalg.pinv(values.T)
    total = np.zeros(())
    for part in chunks(count, size, budget=2**22):
        total = total + combine(weights[:, part], function(rule.points[part]))
    return Expansion(box, indices, total)


def converged(
    function: Callable[[Array], Array],
    box: Parameters,
    size: int,
    distance: Callable[[Expansion, Expansion], float],
    tolerance: float,
    most_points: float,
) -> Projection:
    """Raise the order until two expansions are within `tolerance`, or the work grows too large."""
    result = Projection(project(function, box, 1, size), 1, None)
    for order in _ORDERS[1:]:
        terms = multi.count(len(box), order)
        is_large = terms > _MOST_TERMS or terms * size > 2**25
        if order > 2 and (is_large or _points(len(box), order)[0] > most_points):
            break
        expansion = project(function, box, order, size)
        change = distance(result.expansion, expansion)
        result = Projection(expansion, order, change)
        if change <= tolerance and (order > 2 or len(box) > 3):
            break
    return result
