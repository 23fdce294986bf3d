"""The total-degree polynomial chaos basis."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._types import Laws
from pcrobust.chaos import indices as multi
from pcrobust.chaos.expansion import orthonormal_values
from pcrobust.chaos.laws import Law
from pcrobust.chaos.moments import MomentTensor, one_parameter
from pcrobust.chaos.parameters import Parameters
from pcrobust.errors import InputError

if TYPE_CHECKING:
    import sympy

MAX_ORDER = 2000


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
        self._parameters = Parameters.of(parameters)
        self.order = _checks.integer(order, "order")
        known = ("orthonormal", "classical")
        self.normalization = _checks.one_of(normalization, "normalization", known)
        dimension = len(self._parameters)
        if self.order > MAX_ORDER:
            raise InputError(f"order {order} is too large; the limit is {MAX_ORDER}. Lower it")
        what = f"a basis of order {order} in {dimension} parameters"
        floats = multi.count(dimension, self.order) * (4 * dimension + 4)
        _checks.require_memory(floats, what, "Lower the order.")
        self.indices = _checks.frozen(multi.total_degree(dimension, self.order))
        self._scales = [
            law.classical_scales(order) if normalization == "classical" else np.ones(order + 1)
            for law in self._parameters.laws
        ]

    @property
    def parameters(self) -> Parameters:
        return self._parameters

    def __len__(self) -> int:
        return len(self.indices)

    def __repr__(self) -> str:
        return f"Basis({self.parameters}, {self.order}, normalization={self.normalization!r})"

    def __call__(self, /, **values: ArrayLike) -> Array:
        """The polynomials at values in the user's units, shaped (terms, points)."""
        points = self._parameters.points(values)
        _checks.require_memory(2 * len(self) * len(points), "the table of values", "Ask in parts.")
        return norms_of(self)[:, None] * orthonormal_values(self._parameters, self.indices, points)

    def to_sympy(self) -> list["sympy.Expr"]:
        """The polynomials as SymPy expressions in symbols with the parameters' names."""
        from pcrobust.chaos.exact import basis_expressions

        return basis_expressions(self._parameters, self.indices, self.normalization)

    def moments(self, k: int, *, exact: bool = False) -> MomentTensor:
        """E[φᵢφⱼ…] with `k` factors, indexed T[i, j, …]. Entries are SymPy numbers if `exact`."""
        k = _checks.integer(k, "k", least=1)
        if len(self) ** k * 8 >= 2**63 or k > 32:
            raise InputError(
                f"a tensor with {k} sides of {len(self)} is too large; lower the order"
            )
        laws = self._parameters.laws
        if exact:
            from pcrobust.chaos.exact import ONE, ExactFamily

            families = [ExactFamily(law, self.order, self.normalization).moments for law in laws]
            return MomentTensor(laws, families, self.indices, k, ONE)
        factors = [partial(_scaled, *pair) for pair in zip(laws, self._scales, strict=True)]
        return MomentTensor(laws, factors, self.indices, k, 1.0)


def norms_of(basis: Basis) -> Array:
    """±√E[φᵢ²]: what turns the orthonormal polynomial i into the basis's."""
    norms = np.ones(len(basis))
    for scales, degrees in zip(basis._scales, basis.indices.T, strict=True):
        norms *= scales[degrees]
    return norms


def _scaled(law: Law, scales: Array, degrees: Array) -> Array:
    return np.asarray(one_parameter(law, degrees) * scales[degrees].prod(axis=1))
