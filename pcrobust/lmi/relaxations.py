"""From a constraint that depends on the parameters to finitely many that do not."""

import math
from typing import NamedTuple

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.chaos.basis import Basis
from pcrobust.chaos.expansion import Expansion
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.chaos.quadrature import grid
from pcrobust.errors import InputError
from pcrobust.lmi.affine import TOO_LARGE, Affine, Kind

MAX_BLOCKS = 5000
"""The most matrices that one constraint may become."""
_ROUNDING = 1e-14
"""A coefficient this small, beside the terms that were added to make it, is taken for zero."""


class Conditions(NamedTuple):
    """Matrices that must all be semidefinite, or 1 × 1 matrices that must all be zero."""

    coefficients: Array
    """(blocks, unknowns, side, side)."""
    unknowns: Array
    are_zero: bool


def bernstein(difference: Affine, kind: Kind, elevation: int, splits: int) -> Conditions:
    """Conditions that imply the constraint on the whole support.

    A polynomial's values are convex combinations of its Bernstein coefficients (Farouki, Computer
    Aided Geometric Design, 2012).
    """
    expansion = _expansion(difference)
    if kind == "zero":
        return _conditions(difference, kind, expansion.coefficients)
    parameters, degrees = expansion.parameters, expansion.degrees
    for name, law, degree in zip(parameters.names, parameters.laws, degrees, strict=True):
        if degree and not law.bounded:
            raise InputError(
                f"for_all needs a bounded support, and {name!r} has an unbounded law. Pass "
                "coverage=0.9999 to the Model to work on the central box, or use projected"
            )
    # Along an axis of degree one the two ends decide, so there is nothing to tighten.
    curved = degrees > 1
    degrees = degrees + elevation * curved
    pieces = [2 ** min(splits, 64) if is_curved else 1 for is_curved in curved]
    count = math.prod((degrees + 1).tolist()) * math.prod(pieces)
    what = f"the constraint, with {count:,} Bernstein coefficients of shape {difference.sides},"
    if count > MAX_BLOCKS:
        raise InputError(f"{what} is too large to solve; the limit is {MAX_BLOCKS:,}. {TOO_LARGE}")
    _checks.require_memory(4.0 * count * difference.sizes.size, what, TOO_LARGE)
    centres = grid([(2 * np.arange(k) + 1) / k - 1 for k in pieces])
    local = Polynomial(*expansion.monomials()).on_boxes(centres, np.ones_like(centres) / pieces)
    coefficients = local.bernstein(degrees).reshape(count, *difference.sizes.shape)
    return _conditions(difference, kind, _without_noise(coefficients, difference))


def galerkin(difference: Affine, kind: Kind, order: int) -> Conditions:
    """E[ΦΦᵀ ⊗ F] ⪰ 0 for an inequality, and E[Φ ⊗ F] = 0 for an equality."""
    expansion = _expansion(difference)
    if kind == "zero":
        is_tested = expansion.indices.sum(axis=1) <= order
        return _conditions(difference, kind, expansion.coefficients[is_tested])
    coefficients = _conditions(difference, kind, expansion.coefficients).coefficients
    coefficients = coefficients.reshape(len(expansion.indices), -1, *coefficients.shape[1:])
    side = multi.count(len(expansion.parameters), order) * coefficients.shape[-1]
    what = f"a projection with {side:,} rows and {coefficients.shape[2] - 1:,} unknowns"
    _checks.require_memory(4.0 * side**2 * math.prod(coefficients.shape[1:3]), what, TOO_LARGE)
    basis = Basis(expansion.parameters, order).indices
    projected = expansion.with_coefficients(coefficients).galerkin(basis)
    return Conditions(projected, difference.unknowns, False)


def _expansion(affine: Affine) -> Expansion:
    expansion = affine.expansion
    if not np.isfinite(affine.sizes).all():
        raise InputError("the constraint's coefficients overflow; rescale the model")
    return expansion.with_coefficients(_without_noise(expansion.coefficients, affine)).trimmed()


def _without_noise(coefficients: Array, affine: Affine) -> Array:
    """Rounding errors become zeros. Scaled up, they would pass for a stability margin."""
    return np.where(np.abs(coefficients) > _ROUNDING * affine.sizes, coefficients, 0.0)


def _conditions(difference: Affine, kind: Kind, coefficients: Array) -> Conditions:
    if kind != "semidefinite":
        coefficients = np.moveaxis(coefficients, 1, -1).reshape(-1, coefficients.shape[1], 1, 1)
    return Conditions(coefficients, difference.unknowns, kind == "zero")
