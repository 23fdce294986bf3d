"""Where a plant's matrices come from. A source gives [A B] at points of the parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pcrobust._checks import Array
from pcrobust.chaos.expansion import Expansion
from pcrobust.chaos.fitting import Fit, fit_function
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial, fractions
from pcrobust.chaos.quadrature import chebyshev_points, corners
from pcrobust.errors import InputError


@np.errstate(all="ignore")
def closed_loop(AB: Array, K: Array) -> Array:
    """A + BK for a stack of [A B], in floats or in Fractions."""
    n = K.shape[1]
    return np.asarray(AB[..., :n] + AB[..., n:] @ K)


class Rational(NamedTuple):
    """[A B] = numerator(z) / denominator(z) on the box [−1, 1]ᵈ: what a proof is about.

    Coefficients are floats or Fractions, and either kind is meant exactly.
    """

    numerator: Polynomial
    denominator: Polynomial

    @classmethod
    def of(cls, numerator: Polynomial) -> "Rational":
        zero = np.zeros((1, numerator.exponents.shape[1]), dtype=int)
        return cls(numerator, Polynomial(zero, np.ones(1)))

    @classmethod
    def of_expansion(cls, expansion: Expansion, box: Parameters) -> "Rational":
        return cls.of(Polynomial(*expansion.over(box.uniform()).monomials()))

    def rounded(self) -> "Rational":
        try:
            return Rational(*(part.map(lambda c: c.astype(float)) for part in self))
        except OverflowError:
            raise InputError("the plant's entries overflow on its box; change the units") from None


class Source(ABC):
    box: Parameters
    """The bounded laws on which costs and proofs are taken."""
    exact: bool = False
    """Whether `rational` is the plant itself, and not a fit of it."""
    is_fit: bool = False
    """Whether calling the source gives only a fit, which must not be extrapolated."""

    @property
    def has_function(self) -> bool:
        """Whether a call gives the true plant, of which `rational` is only a fit."""
        return not (self.exact or self.is_fit)

    @property
    def seconds_per_point(self) -> float:
        """What a call costs, where that is the user's code."""
        return 0.0

    @abstractmethod
    def __call__(self, x: Array) -> Array:
        """[A B] at points in the user's units."""

    @property
    @abstractmethod
    def fit(self) -> Fit: ...

    @cached_property
    def rational(self) -> Rational:
        return Rational.of_expansion(self.fit.expansion, self.box)

    @cached_property
    def fit_error(self) -> float:
        """The fit's largest error in A or in B, relative to that matrix's largest entry."""
        (expansion, errors), dimension = self.fit, len(self.box)
        z = np.vstack([corners(dimension, 32), chebyshev_points(dimension, 32)])
        sizes = np.maximum(np.abs(expansion(self.box.physical(z))).max(axis=0), errors)
        pairs = zip(*(np.hsplit(M, [len(M)]) for M in (errors, sizes)), strict=True)
        return max((float(e.max() / size.max()) for e, size in pairs if e.any()), default=0.0)

    def evaluated(self) -> Array:
        """Points at which a call is free, because the user's function was called there before."""
        return np.zeros((0, len(self.box)))

    def samples(self) -> tuple[Array, Array] | None:
        """Points and true matrices that are all that is known of a fitted plant."""
        return None


@dataclass(eq=False)
class ExpansionSource(Source):
    """A polynomial: given as such, or fitted to the samples `known`."""

    box: Parameters
    polynomial: Fit
    known: tuple[Array, Array] | None = None

    def __post_init__(self) -> None:
        self.exact = self.known is None
        self.is_fit = not self.exact

    def __call__(self, x: Array) -> Array:
        return self.polynomial.expansion(x)

    @property
    def fit(self) -> Fit:
        return self.polynomial

    def samples(self) -> tuple[Array, Array] | None:
        return self.known


@dataclass(eq=False)
class RationalSource(Source):
    """A ratio of polynomials. With `errors`, it stands in for a plant that is not at hand."""

    box: Parameters
    ratio: Rational
    errors: Array | None = None
    formula: Callable[[Array], Array] | None = None
    """The entries as the user wrote them, which round less than the ratio does."""

    def __post_init__(self) -> None:
        self.exact = self.errors is None
        self.is_fit = not self.exact
        self.rational = self.ratio
        self._rounded = self.ratio.rounded()

    def __call__(self, x: Array) -> Array:
        if self.formula:
            return self.formula(x)
        numerator, denominator = (part(self.box.standard(x)) for part in self._rounded)
        with np.errstate(all="ignore"):
            return np.asarray(numerator / denominator[:, None, None])

    @cached_property
    def fit(self) -> Fit:
        top, bottom = self._rounded
        if bottom.exponents.any():
            return fit_function(self, self.box, None)
        coefficients = top.coefficients / bottom.coefficients[0]
        errors = np.zeros(coefficients.shape[1:]) if self.errors is None else self.errors
        return Fit(
            Expansion.from_monomials(self.box.uniform(), top.exponents, coefficients), errors
        )


@dataclass(eq=False)
class FunctionSource(Source):
    """A function that can be called anywhere, and is fitted for proofs and LMIs."""

    box: Parameters
    function: Callable[[Array], Array]
    degree: int | None = None

    def __call__(self, x: Array) -> Array:
        return self.function(x)[:, : getattr(self.function, "state_count", None)]

    @property
    def seconds_per_point(self) -> float:
        return getattr(self.function, "seconds_per_point", 0.0)

    def evaluated(self) -> Array:
        return getattr(self.function, "evaluated", super().evaluated)()

    @cached_property
    def fit(self) -> Fit:
        return fit_function(self, self.box, self.degree)


@dataclass(eq=False)
class _Derived(Source):
    """Another source, with each of its members transformed."""

    parent: Source

    def __post_init__(self) -> None:
        self.box, self.is_fit = self.parent.box, self.parent.is_fit

    @property
    def seconds_per_point(self) -> float:
        return self.parent.seconds_per_point

    def evaluated(self) -> Array:
        return self.parent.evaluated()

    @abstractmethod
    def _transform(self, AB: Array) -> Array: ...

    def __call__(self, x: Array) -> Array:
        return self._transform(self.parent(x))

    def samples(self) -> tuple[Array, Array] | None:
        known = self.parent.samples()
        return known and (known[0], self._transform(known[1]))


@dataclass(eq=False)
class HeldSource(_Derived):
    """The zero-order hold of a continuous plant."""

    period: float

    def _transform(self, AB: Array) -> Array:
        return zero_order_hold(AB, self.period)

    @cached_property
    def fit(self) -> Fit:
        fit = fit_function(self, self.box, None)
        # To first order, the hold passes on the error of a parent that is itself only a fit.
        inherited = self.period * self.parent.fit.errors if self.is_fit else 0.0
        return Fit(fit.expansion, fit.errors + inherited)


def zero_order_hold(AB: Array, period: float) -> Array:
    count, n, width = AB.shape
    square = np.concatenate([AB, np.zeros((count, width - n, width))], axis=1)
    with np.errstate(all="ignore"):
        held = scipy.linalg.expm(period * square)[:, :n]
    if not np.isfinite(held).all():
        raise InputError(f"the hold over dt = {period:g} overflows; take a shorter period")
    return np.asarray(held)


@dataclass(eq=False)
class IntegratedSource(_Derived):
    """A plant followed by integrators of Cx: A becomes [[A, 0], [C, pole · I]]."""

    C: Array
    pole: float
    _constant: Array = field(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.exact = self.parent.exact
        outputs, n = self.C.shape
        self._constant = self._padded(np.zeros_like(self.parent(self.box.mean)[0]))
        self._constant[n:, : n + outputs] = np.hstack([self.C, self.pole * np.eye(outputs)])

    def _padded(self, AB: Array) -> Array:
        outputs, n = self.C.shape
        padded = np.zeros((*AB.shape[:-2], n + outputs, AB.shape[-1] + outputs), dtype=AB.dtype)
        padded[..., :n, :n], padded[..., :n, n + outputs :] = AB[..., :n], AB[..., n:]
        return padded

    def _transform(self, AB: Array) -> Array:
        return np.asarray(self._padded(AB) + self._constant)

    @cached_property
    def fit(self) -> Fit:
        expansion, errors = self.parent.fit
        indices = np.vstack([np.zeros_like(expansion.indices[:1]), expansion.indices])
        varying = np.asarray(indices.any(axis=1))
        coefficients = self._padded(np.concatenate([expansion.mean[None], expansion.coefficients]))
        coefficients[0] += self._constant
        varying[0] = True
        expansion = Expansion(expansion.parameters, indices[varying], coefficients[varying])
        return Fit(expansion, self._padded(errors))

    @cached_property
    def rational(self) -> Rational:
        top, bottom = self.parent.rational
        added = bottom.map(lambda c: fractions(c)[:, None, None] * fractions(self._constant))
        return Rational(top.map(lambda c: fractions(self._padded(c))) + added, bottom)
