"""Arrays that are polynomial in the parameters, in the orthonormal basis.

These are generalised polynomial chaos expansions (Xiu and Karniadakis, SIAM Journal on Scientific
Computing, 2002).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pcrobust._checks import Array, require_memory
from pcrobust.chaos import indices as multi
from pcrobust.chaos.basis import Basis, orthonormal_values, triple_products
from pcrobust.chaos.laws import Law
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.quadrature import gauss, sobol
from pcrobust.numerics.stacks import chunks

_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
"""The orders that `converged` tries in turn."""
_MOST_TERMS = 2000
"""Of an expansion whose order `converged` chooses."""


def combine(weights: Array | scipy.sparse.sparray, coefficients: Array) -> Array:
    """Σⱼ weights[i, j] · coefficients[j], for a dense or sparse matrix of weights."""
    shape = coefficients.shape[1:]
    flat = weights @ coefficients.reshape(len(coefficients), math.prod(shape))
    return np.asarray(flat).reshape(weights.shape[0], *shape)


def change_basis(indices: Array, coefficients: Array, rows: Sequence[Array]) -> tuple[Array, Array]:
    """New indices and coefficients, where rows[j][k] expands the old polynomial k of axis j."""
    source, lower = multi.below(indices)
    weights = np.ones(len(source))
    for axis, table in enumerate(rows):
        weights *= table[indices[source, axis], lower[:, axis]]
    used = (weights != 0) | ~lower.any(axis=1)
    result, position = multi.distinct(lower[used])
    shape = (len(result), len(indices))
    matrix = scipy.sparse.coo_array((weights[used], (position, source[used])), shape=shape)
    return result, combine(matrix, coefficients)


def _projection(law: Law, degree: int, polynomials: Callable[[Array], Array]) -> Array:
    """Row k expands polynomial k, a function of z, in the distribution's orthonormal ones."""
    nodes, weights = law.gauss(degree + 1)
    return np.asarray((polynomials(nodes) * weights) @ law.polynomials(nodes, degree).T)


@dataclass(frozen=True, eq=False)
class Expansion:
    """M(Δ) = Σᵢ coefficients[i] φᵢ(Δ), where φᵢ is orthonormal and has degrees indices[i]."""

    parameters: Parameters
    indices: Array
    coefficients: Array

    @classmethod
    def constant(cls, parameters: Parameters, value: Array) -> "Expansion":
        return cls(parameters, np.zeros((1, len(parameters)), dtype=int), value[None])

    @classmethod
    def from_monomials(
        cls, parameters: Parameters, exponents: Array, coefficients: Array
    ) -> "Expansion":
        """From the coefficients of powers of the standard coordinates."""
        rows = []
        for law, degree in zip(parameters.laws, exponents.max(axis=0), strict=True):
            powers = np.arange(degree + 1)
            table = _projection(law, degree, lambda z: np.vander(z, increasing=True).T)
            rows.append(table * ((powers[:, None] + powers) % 2 == 0) if law.symmetric else table)
        return cls(parameters, *change_basis(exponents, coefficients, rows))

    @property
    def degrees(self) -> Array:
        """The degree in each parameter."""
        return np.asarray(self.indices.max(axis=0))

    @property
    def mean(self) -> Array:
        return np.asarray(self.coefficients[~self.indices.any(axis=1)].sum(axis=0))

    def with_coefficients(self, coefficients: Array) -> "Expansion":
        return Expansion(self.parameters, self.indices, coefficients)

    def part(self, is_kept: Array) -> "Expansion":
        """With zeros for the terms that are not kept. The coefficients must be matrices."""
        return self.with_coefficients(self.coefficients * is_kept[:, None, None])

    def trimmed(self) -> "Expansion":
        """Without the terms that are zero."""
        keep = self.coefficients.reshape(len(self.indices), -1).any(axis=1)
        if not keep.any():
            return Expansion.constant(self.parameters, self.coefficients[0])
        return Expansion(self.parameters, self.indices[keep], self.coefficients[keep])

    def __call__(self, x: Array) -> Array:
        """Values at points in the user's units, stacked on the first axis."""
        parts = chunks(len(x), len(self.indices))
        tables = (orthonormal_values(self.parameters, self.indices, x[part]) for part in parts)
        return np.concatenate([combine(table.T, self.coefficients) for table in tables])

    def monomials(self) -> tuple[Array, Array]:
        """Exponents and coefficients in powers of the standard coordinates."""
        rows = [law.monomials(k) for law, k in zip(self.parameters.laws, self.degrees, strict=True)]
        return change_basis(self.indices, self.coefficients, rows)

    def over(self, parameters: Parameters) -> "Expansion":
        """The same polynomial in the basis of other parameters, which include its own by name."""
        if parameters is self.parameters:
            return self
        indices = np.zeros((len(self.indices), len(parameters)), dtype=int)
        rows = [np.ones((1, 1))] * len(parameters)
        axes = map(parameters.axis, self.parameters.names)
        for axis, old, degrees in zip(axes, self.parameters.laws, self.indices.T, strict=True):
            indices[:, axis] = degrees
            rows[axis] = _connection(old, parameters.laws[axis], int(degrees.max()))
        return Expansion(parameters, *change_basis(indices, self.coefficients, rows))

    def product(self, other: "Expansion", multiply: Callable[[Array, Array], Array]) -> "Expansion":
        """The expansion of multiply(self(Δ), other(Δ)), for a bilinear map that broadcasts."""
        for constant, varying in ((self, other), (other, self)):
            if not constant.indices.any():
                return varying.with_coefficients(multiply(self.coefficients, other.coefficients))
        indices, triples = triple_products(self.parameters, self.indices, other.indices)
        columns, count = triples.tocsc(), len(other.indices)
        size = multiply(self.coefficients[:1], other.coefficients[:1]).size
        what = f"a product with {len(indices):,} terms of {size:,} numbers"
        require_memory(3.0 * len(indices) * size, what, "Lower the degrees.")
        total = np.zeros(())
        for i, coefficient in enumerate(self.coefficients):
            block = columns[:, i * count : (i + 1) * count]
            total = total + combine(block, multiply(coefficient[None], other.coefficients))
        return Expansion(self.parameters, indices, total)

    def galerkin(self, basis: Array) -> Array:
        """E[ΦΦᵀ ⊗ M] = Σₖ E[ΦΦᵀφₖ] ⊗ Mₖ over the indices `basis`, for M on the last two axes."""
        size = len(basis)
        *batch, rows, columns = self.coefficients.shape[1:]
        what = f"a Galerkin matrix of {size * rows} rows"
        require_memory(3.0 * size**2 * self.coefficients[0].size, what, "Lower the order.")
        products, triples = triple_products(self.parameters, basis, self.indices)
        i = multi.locate(products, basis)[triples.row]
        j, k = np.divmod(triples.col, len(self.indices))
        inside = i >= 0
        entries = triples.data[inside], ((i * size + j)[inside], k[inside])
        tensor = scipy.sparse.coo_array(entries, shape=(size * size, len(self.indices)))
        blocks = combine(tensor, self.coefficients).reshape(size, size, *batch, rows, columns)
        return np.moveaxis(blocks, (0, 1), (-4, -2)).reshape(*batch, size * rows, size * columns)


def _connection(old: Law, new: Law, degree: int) -> Array:
    """Row k expands the old distribution's φₖ in the new distribution's polynomials."""
    has_same_z = (old.centre, old.scale) == (new.centre, new.scale)
    if has_same_z and np.array_equal(old.recurrence(degree + 1), new.recurrence(degree + 1)):
        return np.eye(degree + 1)
    offset, ratio = (new.centre - old.centre) / old.scale, new.scale / old.scale
    return _projection(new, degree, lambda z: old.polynomials(offset + ratio * z, degree))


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
    """Expand a function that can only be evaluated, and whose values hold `size` numbers.

    It takes a tensor Gauss rule, or with many parameters least squares on Sobol points.
    """
    terms = multi.count(len(box), order)
    count, is_gauss = _points(len(box), order)
    what = f"an expansion of order {order}, with {terms:,} terms of {size:,} numbers,"
    require_memory(4.0 * terms * (size + count), what, "Lower the order or the steps.")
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
