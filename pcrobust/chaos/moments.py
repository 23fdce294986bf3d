"""Moment tensors E[φᵢφⱼ…], from one-parameter factors.

An entry is a product over the parameters, does not depend on the order of its indices, and is
zero when one degree exceeds the sum of the others. Only the distinct non-zero factors are computed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from pcrobust._checks import Array, require_memory
from pcrobust.chaos import indices as multi
from pcrobust.chaos.laws import Law
from pcrobust.chaos.parameters import Parameters
from pcrobust.errors import IndexingError
from pcrobust.numerics.stacks import chunks

Factor = Callable[[Array], Array]
"""Maps rows of degrees to the one-parameter moments of those degrees."""


def _can_be_nonzero(law: Law, degrees: Array) -> Array:
    total = degrees.sum(axis=1)
    allowed = 2 * degrees.max(axis=1, initial=0) <= total
    return np.asarray(allowed & (total % 2 == 0) if law.symmetric else allowed)


def one_parameter(law: Law, degrees: Array) -> Array:
    """E[φ_a φ_b …] for each row (a, b, …), by a Gauss rule that is exact for it."""
    nodes, weights = law.gauss(int(degrees.sum(axis=1).max(initial=0)) // 2 + 1)
    # Each factor takes a root of the weight first, so that a far tail cannot overflow.
    values = law.polynomials(nodes, int(degrees.max(initial=0))) * weights ** (1 / degrees.shape[1])
    moments = np.empty(len(degrees))
    for part in chunks(len(degrees), degrees.shape[1] * len(nodes)):
        moments[part] = values[degrees[part]].prod(axis=1).sum(axis=1)
    # With at most two factors besides φ₀, orthonormality gives the answer without rounding.
    plain = np.count_nonzero(degrees, axis=1) <= 2
    return np.where(plain, np.round(moments), moments)


def _spread(law: Law, factor: Factor, degrees: Array, zero: Any = 0.0) -> Array:
    """`factor` on many rows of degrees, called once for each distinct non-zero moment."""
    distinct, position = multi.distinct(np.sort(degrees, axis=1))
    values = np.full(len(distinct), zero)
    allowed = _can_be_nonzero(law, distinct)
    values[allowed] = factor(distinct[allowed])
    return values[position]


class MomentTensor:
    """The tensor E[φᵢφⱼ…] of a basis, whose entries are computed when they are read.

    Index it like a NumPy array, with integers, slices or lists. `numpy.asarray` gives all of it,
    if that fits in memory.
    """

    def __init__(
        self, laws: Sequence[Law], factors: Sequence[Factor], indices: Array, ndim: int, one: Any
    ) -> None:
        self._laws, self._factors, self._indices, self._one = laws, factors, indices, one
        self.ndim = ndim
        self.shape = (len(indices),) * ndim

    def __getitem__(self, key: Any) -> Any:
        axes = np.indices(self.shape, sparse=True)
        try:
            chosen = [np.broadcast_to(axis, self.shape)[key] for axis in axes]
        except IndexError as error:
            raise IndexingError(f"cannot index a tensor of shape {self.shape}: {error}") from None
        size = chosen[0].size
        what = f"a dense part of {size:,} entries of the moment tensor"
        require_memory(size * (4.0 * self.ndim + 4), what, "Read single entries or smaller slices.")
        terms = np.stack([np.ravel(axis) for axis in chosen], axis=1)
        entries = np.full(size, self._one)
        for law, factor, degrees in zip(self._laws, self._factors, self._indices.T, strict=True):
            entries = entries * _spread(law, factor, degrees[terms], 0 * self._one)
        return entries.reshape(chosen[0].shape)[()]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype=dtype)

    def __repr__(self) -> str:
        return f"MomentTensor(shape={self.shape})"


def triple_products(
    parameters: Parameters, left: Array, right: Array
) -> tuple[Array, scipy.sparse.coo_array]:
    """Expand each product φᵢφⱼ, with i in `left` and j in `right`, in the orthonormal basis.

    Returns the indices k that occur, and the sparse tensor E[φᵢφⱼφₖ] as a matrix with row k and
    column i · len(right) + j. Every higher moment is a chain of these.
    """
    advice = "Lower the order or the degrees."
    width = 3.0 * len(parameters) + 8
    require_memory(len(left) * len(right) * width, "the table of triple products", advice)
    pair = np.arange(len(left) * len(right))
    values = np.ones(len(pair))
    result = np.zeros((len(pair), len(parameters)), dtype=int)
    for axis, law in enumerate(parameters.laws):
        a, b = left[pair // len(right), axis], right[pair % len(right), axis]
        stride = 2 if law.symmetric else 1
        choices = 2 * np.minimum(a, b) // stride
        require_memory((choices + 1).sum() * width, "the table of triple products", advice)
        rows, steps = multi.ranges(choices)
        degrees = np.column_stack([a[rows], b[rows], np.abs(a - b)[rows] + stride * steps])
        pair, result = pair[rows], result[rows]
        result[:, axis] = degrees[:, 2]
        values = values[rows] * _spread(law, functools.partial(one_parameter, law), degrees)
    indices, position = multi.distinct(result)
    shape = (len(indices), len(left) * len(right))
    return indices, scipy.sparse.coo_array((values, (position, pair)), shape=shape)
