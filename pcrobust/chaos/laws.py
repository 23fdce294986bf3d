"""One parameter's distribution, in a standard coordinate, with its orthonormal polynomials.

The methods are those of Gautschi, Orthogonal Polynomials: Computation and Approximation, Oxford
University Press, 2004.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import chaospy
import numpy as np
import scipy.special

from pcrobust._checks import Array
from pcrobust.errors import InputError


@dataclass(frozen=True, eq=False)
class Law:
    """The distribution of x = centre + scale · z. A bounded distribution has z in [−1, 1].

    `family` is "uniform", "beta", "normal" or "gamma", with its `shape` parameters, or "other".
    `reference` has the methods cdf, pdf and ppf of x before any cut to [lower, upper].
    All the methods here work in z, so that no result depends on the parameter's units.
    """

    family: str
    shape: tuple[float, ...]
    lower: float
    upper: float
    centre: float
    scale: float
    reference: Any
    _cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def on(
        cls, lower: float, upper: float, reference: Any, family: str = "other", *shape: float
    ) -> "Law":
        """`reference` conditioned on a finite interval."""
        if not lower < upper:
            raise InputError(
                f"the lower bound must be below the upper bound; found {lower:g} and {upper:g}. "
                "Swap them, or write a known value into the model"
            )
        centre, scale = (lower + upper) / 2, (upper - lower) / 2
        return cls(family, shape, lower, upper, centre, scale, reference)

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.upper - self.lower))

    @property
    def symmetric(self) -> bool:
        """Whether odd moments of z are known to vanish."""
        return self.family in ("uniform", "normal") or (
            self.family == "beta" and self.shape[0] == self.shape[1]
        )

    @property
    def mean(self) -> float:
        return float(self.recurrence(1)[0, 0])

    def standard(self, x: Any) -> Array:
        return np.asarray((x - self.centre) / self.scale)

    def physical(self, z: Array) -> Array:
        """x for z. Finite ends are hit exactly, and never passed by rounding."""
        x = self.centre + self.scale * z
        if not self.bounded:
            return x
        x = np.where(np.abs(z) < 1, np.clip(x, self.lower, self.upper), x)
        return np.where(z == -1, self.lower, np.where(z == 1, self.upper, x))

    def central(self, probability: float) -> "Law":
        """This distribution conditioned on the central interval of the given probability."""
        lower, upper = self.physical(self.ppf(np.array([1 - probability, 1 + probability]) / 2))
        return Law.on(float(lower), float(upper), self.reference)

    @cached_property
    def _cut(self) -> tuple[float, float]:
        """The reference's probability below `lower`, and between `lower` and `upper`."""
        start, end = self.reference.cdf(np.array([self.lower, self.upper]))
        if not end > start:
            raise InputError(
                f"the distribution has no probability in [{self.lower:g}, {self.upper:g}]"
            )
        return start, end - start

    def cdf(self, z: Array) -> Array:
        if self.family == "uniform":
            return (z + 1) / 2
        start, mass = self._cut
        return np.clip((self.reference.cdf(self.physical(z)) - start) / mass, 0, 1)

    def pdf(self, z: Array) -> Array:
        return np.asarray(self.reference.pdf(self.physical(z)) * self.scale / self._cut[1])

    def ppf(self, q: Array) -> Array:
        if self.family == "uniform":
            return 2 * q - 1
        start, mass = self._cut
        return self.standard(np.clip(self.reference.ppf(start + mass * q), self.lower, self.upper))

    def recurrence(self, terms: int) -> Array:
        """Rows a and b of the monic recurrence pₖ₊₁ = (z − aₖ)pₖ − bₖpₖ₋₁, with b₀ = 1."""
        known = self._cache.get("recurrence")
        if known is None or known.shape[1] < terms:
            is_classical = self.family != "other"
            known = self._from_chaospy(terms) if is_classical else self._from_density(terms)
            known[1, 0] = 1.0
            self._cache["recurrence"] = known
        return known[:, :terms]

    def as_distribution(self) -> Any:
        """The chaospy distribution, if the family is classical. Any other stands for itself."""
        return {
            "uniform": lambda: chaospy.Uniform(self.lower, self.upper),
            "beta": lambda: chaospy.Beta(*self.shape, self.lower, self.upper),
            "normal": lambda: chaospy.Normal(self.centre, self.scale),
            "gamma": lambda: chaospy.Gamma(*self.shape, self.scale, self.centre),
            "other": lambda: self,
        }[self.family]()

    def _from_chaospy(self, terms: int) -> Array:
        standard = replace(self, lower=-1, upper=1, centre=0, scale=1).as_distribution()
        with np.errstate(all="ignore"):
            a, b = np.array(standard.ttr(np.arange(terms)), dtype=float).reshape(2, terms)
        if self.family == "beta":
            # chaospy's general formula is 0/0 for the mean when the shapes add up to 2.
            a[0] = (self.shape[0] - self.shape[1]) / sum(self.shape)
        return np.array([a, b])

    def _from_density(self, terms: int) -> Array:
        """The discretised Stieltjes procedure (Gautschi, 2004, section 2.2).

        chaospy's own version goes through monomials, which lose all accuracy at high order.
        """
        z, weights = self.discretised(terms)
        result = np.ones((2, terms))
        previous, current = np.zeros_like(z), np.sqrt(weights)
        for k in range(terms):
            result[0, k] = current @ (z * current)
            if k + 1 < terms:
                following = (z - result[0, k]) * current - np.sqrt(result[1, k]) * previous
                result[1, k + 1] = following @ following
                previous, current = current, following / np.sqrt(result[1, k + 1])
        ends = np.isinf([self.lower, self.upper])
        if not np.sum(current[[0, -1]][ends] ** 2) < 1e-6:
            raise InputError(
                f"the distribution's tails are too heavy for polynomials of degree {terms - 1}. "
                "Lower the order, or truncate the distribution with chaospy.Trunc"
            )
        return result

    @np.errstate(all="ignore")
    def discretised(self, terms: int, breaks: Sequence[float] = ()) -> tuple[Array, Array]:
        """Ascending nodes and their weights, for polynomials that may change at the `breaks`.

        They are Gauss–Legendre panels, split until each holds the probability that the cdf gives.
        """
        tails = 10.0 ** -np.arange(2, 15)
        with warnings.catch_warnings(action="ignore"):  # Inexact quantiles serve as edges too.
            edges = self.ppf(np.concatenate([tails, np.linspace(0, 1, 33)[1:-1], 1 - tails]))
        lower, upper = self.standard(np.array([self.lower, self.upper]))
        # Polynomials weigh tails far beyond the reach of the cdf, so follow the density there.
        reach = 1.1 ** np.arange(200)
        outer = np.concatenate([edges.min() * reach, edges.max() * reach])
        outer = outer[(lower < outer) & (outer < upper)]
        outer = outer[self.reference.pdf(self.physical(outer)) * self.scale > 1e-250]
        edges = np.concatenate([edges, outer, breaks, [lower, upper]])
        edges = edges[np.isfinite(edges)]
        spacing = (1 - np.cos(np.linspace(0, np.pi, 32 + terms))) / 2
        edges = np.unique(np.concatenate([edges, edges.min() + np.ptp(edges) * spacing[1:-1]]))
        nodes, weights = scipy.special.roots_legendre(12)
        for _ in range(40):
            half = np.diff(edges)[:, None] / 2
            z = edges[:-1, None] + half * (1 + nodes)
            mass = np.nan_to_num(self.pdf(z.ravel()), posinf=0).reshape(z.shape) * half * weights
            exact = np.diff(self.cdf(edges))
            rough = np.abs(mass.sum(axis=1) - exact) > 1e-13
            if not rough.any() or rough.sum() > 500:
                break
            edges = np.unique(np.concatenate([edges, (edges[:-1] + half[:, 0])[rough]]))
        mass[rough] += (exact - mass.sum(axis=1))[rough, None] * weights / 2
        mass = np.maximum(mass, 0)
        return z.ravel(), mass.ravel() / mass.sum()

    def polynomials(self, z: Array, degree: int) -> Array:
        """The orthonormal polynomials φ₀ … φ_degree at z, shaped (degree + 1, points)."""
        return self._recur(degree, np.ones(len(z)), lambda values, a: (z - a) * values)

    def monomials(self, degree: int) -> Array:
        """Row k holds the coefficients of φₖ in 1, z, z², …."""
        return self._recur(degree, np.eye(degree + 1)[0], lambda row, a: np.roll(row, 1) - a * row)

    def _recur(self, degree: int, one: Array, times_z_minus: Callable[..., Array]) -> Array:
        """φ₀ … φ_degree by the three-term recurrence, in the form in which `one` holds φ₀ = 1."""
        a, b = self.recurrence(degree + 1)
        root = np.sqrt(b)
        rows = np.zeros((degree + 2, len(one)))  # The last row stands for φ₋₁ = 0.
        rows[0] = one
        for k in range(degree):
            rows[k + 1] = (times_z_minus(rows[k], a[k]) - root[k] * rows[k - 1]) / root[k + 1]
        return rows[:-1]

    def gauss(self, count: int) -> tuple[Array, Array]:
        """Nodes and weights of the Gauss rule, which is exact up to degree 2·count − 1.

        The nodes are the eigenvalues of the Jacobi matrix (Golub and Welsch, Mathematics of
        Computation, 1969).
        """
        if count not in self._cache:
            [nodes], _ = chaospy.coefficients_to_quadrature(self.recurrence(count))
            # Christoffel's formula keeps the tiny weights of a tail accurate; eigenvectors do not.
            with np.errstate(all="ignore"):
                weights = 1 / np.sum(self.polynomials(nodes, count - 1) ** 2, axis=0)
            self._cache[count] = nodes, np.nan_to_num(weights)
        return self._cache[count]

    def classical_scales(self, degree: int) -> Array:
        """cₖ such that cₖφₖ is the textbook Legendre, Jacobi, Hermite or Laguerre polynomial."""
        k = np.arange(1, degree + 1)
        if self.family in ("uniform", "beta"):
            s = sum(self.shape or (1, 1)) - 2
            later = k[1:]
            growth = (2 * later + s) * (2 * later + s - 1) / (2 * later * (later + s))
            leading = np.concatenate([[(s + 2) / 2], growth])[:degree]
        elif self.family in ("normal", "gamma"):
            leading = np.ones(degree) if self.family == "normal" else -1 / k
        else:
            raise InputError(
                "only uniform, beta, normal and gamma distributions have a classical "
                "normalization; use 'orthonormal'"
            )
        steps = leading * np.sqrt(self.recurrence(degree + 1)[1, 1:])
        return np.concatenate([[1.0], np.cumprod(steps)])
