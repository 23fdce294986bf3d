"""The total-degree polynomial chaos basis, and its moments E[φᵢφⱼ…].

A moment is a product of one-parameter factors, does not depend on the order of its indices, and is
zero when one degree exceeds the sum of the others. Only the distinct non-zero factors are computed.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from pcrobust import _checks
from pcrobust._checks import Array, require_memory
from pcrobust._types import Laws
from pcrobust.chaos import indices as multi
from pcrobust.chaos.laws import Law
from pcrobust.chaos.parameters import Parameters
from pcrobust.errors import IndexingError, InputError
from pcrobust.numerics.stacks import chunks

if TYPE_CHECKING:
    import sympy

MAX_ORDER = 2000

Factor = Callable[[Array], Array]
"""Maps rows of degrees to the one-parameter moments of those degrees."""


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


class Basis:
    """The orthogonal polynomials of total degree at most `order` in independent parameters.

    Parameters
    ----------
    parameters
        Maps each name to a chaospy or scipy.stats distribution, or to (lower, upper).
    order
        The highest total degree.
    normalization
        "orthonormal" gives E[φᵢφⱼ] = δᵢⱼ. "classical" gives the textbook Legendre, Jacobi,
        Hermite (Heₙ) and Laguerre polynomials.

    Attributes
    ----------
    indices : (terms, parameters) array
        Each term's degree in each parameter. Terms are sorted by total degree, and then with
        higher powers of earlier parameters first.

    Examples
    --------
    >>> basis = Basis({"z": (-1, 1)}, 2, normalization="classical")
    >>> basis.to_sympy()
    [1, z, 3*z**2/2 - 1/2]
    >>> basis.moments(3, exact=True)[1, 1, 2]
    2/15
    """

    def __init__(self, parameters: Laws, order: int, *, normalization: str = "orthonormal") -> None:
        self.parameters = Parameters.of(parameters)
        self.order = _checks.integer(order, "order")
        known = ("orthonormal", "classical")
        self.normalization = _checks.one_of(normalization, "normalization", known)
        dimension = len(self.parameters)
        if self.order > MAX_ORDER:
            raise InputError(f"order {order} is too large; the limit is {MAX_ORDER}. Lower it")
        what = f"a basis of order {order} in {dimension} parameters"
        floats = multi.count(dimension, self.order) * (4 * dimension + 4)
        _checks.require_memory(floats, what, "Lower the order.")
        self.indices = _checks.frozen(multi.total_degree(dimension, self.order))
        self._scales = [
            law.classical_scales(order) if normalization == "classical" else np.ones(order + 1)
            for law in self.parameters.laws
        ]

    def __len__(self) -> int:
        return len(self.indices)

    def __repr__(self) -> str:
        return f"Basis({self.parameters}, {self.order}, normalization={self.normalization!r})"

    def __call__(self, /, **values: ArrayLike) -> Array:
        """The polynomials at values in the user's units, shaped (terms, points)."""
        points = self.parameters.points(values)
        _checks.require_memory(2 * len(self) * len(points), "the table of values", "Ask in parts.")
        return norms_of(self)[:, None] * orthonormal_values(self.parameters, self.indices, points)

    def to_sympy(self) -> list["sympy.Expr"]:
        """The polynomials as SymPy expressions in symbols with the parameters' names."""
        from pcrobust.chaos.exact import basis_expressions

        return basis_expressions(self.parameters, self.indices, self.normalization)

    def moments(self, k: int, *, exact: bool = False) -> MomentTensor:
        """E[φᵢφⱼ…] with `k` factors, indexed T[i, j, …]. Entries are SymPy numbers if `exact`."""
        k = _checks.integer(k, "k", least=1)
        if len(self) ** k * 8 >= 2**63 or k > 32:
            raise InputError(
                f"a tensor with {k} sides of {len(self)} is too large; lower the order"
            )
        laws = self.parameters.laws
        if exact:
            from pcrobust.chaos.exact import ONE, ExactFamily

            families = [ExactFamily(law, self.order, self.normalization).moments for law in laws]
            return MomentTensor(laws, families, self.indices, k, ONE)
        factors = [partial(_scaled, *pair) for pair in zip(laws, self._scales, strict=True)]
        return MomentTensor(laws, factors, self.indices, k, 1.0)


def orthonormal_values(parameters: Parameters, indices: Array, x: Array) -> Array:
    """φᵢ(x) for each index i, shaped (terms, points)."""
    values = np.ones((len(indices), len(x)))
    for law, degrees, column in zip(parameters.laws, indices.T, x.T, strict=True):
        values *= law.polynomials(law.standard(column), int(degrees.max()))[degrees]
    return values


def norms_of(basis: Basis) -> Array:
    """±√E[φᵢ²]: what turns the orthonormal polynomial i into the basis's."""
    norms = np.ones(len(basis))
    for scales, degrees in zip(basis._scales, basis.indices.T, strict=True):
        norms *= scales[degrees]
    return norms


def _scaled(law: Law, scales: Array, degrees: Array) -> Array:
    return np.asarray(_one_parameter(law, degrees) * scales[degrees].prod(axis=1))


def _one_parameter(law: Law, degrees: Array) -> Array:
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
    total = distinct.sum(axis=1)
    allowed = 2 * distinct.max(axis=1, initial=0) <= total
    if law.symmetric:
        allowed &= total % 2 == 0
    values[allowed] = factor(distinct[allowed])
    return values[position]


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
        values = values[rows] * _spread(law, partial(_one_parameter, law), degrees)
    indices, position = multi.distinct(result)
    shape = (len(indices), len(left) * len(right))
    return indices, scipy.sparse.coo_array((values, (position, pair)), shape=shape)
