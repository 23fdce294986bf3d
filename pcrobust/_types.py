"""Names for what the public calls accept."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

from numpy.typing import ArrayLike


class ScipyLaw(Protocol):
    """A frozen distribution or a random variable of scipy.stats."""

    def support(self) -> Any: ...


class ChaospyLaw(Protocol):
    """A distribution of chaospy."""

    def fwd(self, x_data: Any, /) -> Any: ...


class StateSpace(Protocol):
    """A state-space system of python-control or scipy.signal."""

    @property
    def A(self) -> Any: ...

    @property
    def B(self) -> Any: ...


Distribution: TypeAlias = Sequence[float] | ScipyLaw | ChaospyLaw | ArrayLike
"""A distribution, or (lower, upper) for a uniform one."""

Laws: TypeAlias = Mapping[str, Distribution]
"""Each parameter's distribution, by name."""

Matrix: TypeAlias = ArrayLike | Sequence[Sequence[float]]

Weight: TypeAlias = Matrix | Mapping[str, float]
"""A matrix, its diagonal, a multiple of the identity, or diagonal entries by name."""

Signals: TypeAlias = str | Sequence[str] | Matrix
"""Signals by name, or the matrix that gives them."""

Names: TypeAlias = Sequence[str] | None

MaybeNone: TypeAlias = Any
"""In `X | MaybeNone`: None only if the call asks for it, so users need not check for it."""

PathLike: TypeAlias = str | os.PathLike[str]
