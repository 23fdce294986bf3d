"""The weights of the quadratic cost."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.errors import InputError
from pcrobust.numerics.stacks import symmetric_part, unit_diagonal

# Both are relative to a matrix's own diagonal, so that they do not depend on units.
_ROUNDING, _SINGULAR = 1e-10, 1e-14


@dataclass(frozen=True, eq=False)
class Weights:
    """The stage cost xᵀQx + uᵀRu + 2xᵀNu + Σ outputs[i]·yᵢ², and what excites the loop.

    x includes any integrators. Without V, X0 is E[x0 x0ᵀ]. With V, the covariance of the noise on
    the measurements, X0 is that of the noise on the state.
    """

    Q: Array
    R: Array
    N: Array
    X0: Array
    outputs: Array = field(default_factory=lambda: np.zeros(0))
    V: Array | None = None
    inputs: Array = field(default_factory=lambda: np.zeros(0))
    """The variance of a noise at each input that is driven, and then at each disturbance."""

    @classmethod
    def of(cls, n: int, m: int, Q: Any, R: Any, N: Any = None, x0: Any = None) -> "Weights":
        """Clean and check what a user gave, for n states and m inputs."""
        Q, R = _symmetric(Q, "Q", n), _symmetric(1 if R is None and not m else R, "R", m)
        _require_semidefinite(
            Q, "Q must be positive semidefinite, but it is indefinite or negative"
        )
        require_definite(R, "R", "Give every input a weight above zero")
        N = np.zeros((n, m)) if N is None else _checks.matrix(N, "N", n, m)
        weights = cls(*map(_checks.frozen, (Q, R, N, _second_moment(x0, n))))
        _require_semidefinite(
            weights.joint, "N makes the cost indefinite: [[Q, N], [N', R]] must be semidefinite"
        )
        return weights

    @property
    def joint(self) -> Array:
        """The weight of the stacked vector (x, u)."""
        return np.block([[self.Q, self.N], [self.N.T, self.R]])


def covariance(value: Any, name: str, size: int) -> Array:
    """A noise's covariance, from a matrix, its diagonal or a multiple of the identity."""
    matrix = _symmetric(value, name, size)
    _require_semidefinite(matrix, f"{name} is a covariance, and must be positive semidefinite")
    return _checks.frozen(matrix)


def require_definite(M: Array, name: str, advice: str) -> None:
    if len(M) and not _least_eigenvalue(M) > _SINGULAR:
        raise InputError(
            f"{name} must be positive definite; its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(M)[0]:.3g}. {advice}"
        )


def _symmetric(value: Any, name: str, size: int) -> Array:
    """From a matrix, a vector of diagonal entries or a multiple of the identity."""
    array = _checks.real_array(value, name)
    if array.shape in ((), (1,), (1, 1)):
        return np.asarray(array.item() * np.eye(size))
    if array.shape in ((size,), (1, size), (size, 1)):
        return np.diag(array.ravel())
    if array.shape != (size, size):
        raise InputError(
            f"{name} must have shape ({size}, {size}), or be a scalar or {size} diagonal entries; "
            f"found shape {array.shape}"
        )
    scale = np.sqrt(np.abs(np.outer(array.diagonal(), array.diagonal())))
    skew = np.abs(array - array.T) - _ROUNDING * scale - 1e-15 * np.abs(array).max(initial=0)
    if (skew > 0).any():
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise InputError(
            f"{name} must be symmetric, but {name}[{i}, {j}] = {array[i, j]:.12g} and "
            f"{name}[{j}, {i}] = {array[j, i]:.12g}. Use ({name} + {name}.T) / 2 if that is meant"
        )
    return symmetric_part(array)


def _least_eigenvalue(M: Array) -> float:
    return float(np.linalg.eigvalsh(unit_diagonal(M)[0])[0])


def _require_semidefinite(M: Array, complaint: str) -> None:
    # A row that should be zero has no scale of its own. It may hold the largest entry's rounding.
    rounding = 1e-15 * np.abs(M).max() * np.eye(len(M))
    if _least_eigenvalue(M + rounding) < -_ROUNDING:
        raise InputError(f"{complaint}; its smallest eigenvalue is {np.linalg.eigvalsh(M)[0]:.3g}")


def _second_moment(x0: Any, n: int) -> Array:
    if x0 is None:
        return np.eye(n)
    array = _checks.real_array(x0, "x0")
    if np.abs(array).max(initial=0) > 1e150:
        raise InputError("x0 is too large to square; change the states' units")
    if not array.any():
        raise InputError("x0 must not be zero: every stabilising gain would cost nothing")
    # For one state, only a 1 × 1 matrix means the second moment.
    if array.shape == (n, n):
        moment = _symmetric(array, "x0", n)
        _require_semidefinite(moment, "as a matrix, x0 is E[x0 x0'] and must be semidefinite")
        return moment
    if array.shape not in ((n,), (n, 1), (1, n)) and array.size * n != 1:
        raise InputError(
            f"x0 must be a vector of length {n} or a matrix of shape ({n}, {n}); "
            f"found shape {array.shape}"
        )
    return np.outer(array, array)
