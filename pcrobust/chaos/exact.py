"""The classical orthogonal polynomials and their moments, exactly, through SymPy."""

import math
import operator
from typing import Any

import numpy as np
import sympy

from pcrobust._checks import Array
from pcrobust.chaos.laws import Law
from pcrobust.chaos.parameters import Parameters
from pcrobust.errors import InputError

ONE = sympy.Integer(1)
_Z = sympy.Dummy("z")


def _decimal(value: float) -> sympy.Rational:
    """The number as the user wrote it: 0.1 is 1/10."""
    return sympy.Rational(repr(float(value)))


class ExactFamily:
    """One parameter's polynomials with rational coefficients, and the scale of each."""

    def __init__(self, law: Law, order: int, normalization: str) -> None:
        if law.family == "other":
            raise InputError(
                "exact moments need uniform, normal, beta or gamma distributions; use exact=False"
            )
        self._law = law
        self._shape = [_decimal(value) for value in law.shape or (1, 1)]
        self._powers = [ONE]
        self.polynomials = [self._classical(k) for k in range(order + 1)]
        self.scales = np.full(order + 1, ONE)
        if normalization == "orthonormal":
            for k, p in enumerate(self.polynomials):
                self.scales[k] = sympy.sign(p.LC()) / sympy.sqrt(self._mean(p * p))

    def _classical(self, k: int) -> sympy.Poly:
        if self._law.family == "normal":
            return sympy.hermite_prob_poly(k, _Z, polys=True)
        if self._law.family == "gamma":
            return sympy.laguerre_poly(k, _Z, self._shape[0] - 1, polys=True)
        a, b = self._shape
        return sympy.Poly(sympy.jacobi(k, b - 1, a - 1, _Z), _Z)

    def _mean(self, polynomial: sympy.Poly) -> sympy.Rational:
        """E[p(z)]. Integration by parts gives each E[zᵏ⁺¹] from the two before it."""
        powers = self._powers
        for k in range(len(powers) - 1, polynomial.degree()):
            earlier = k * powers[k - 1]
            if self._law.family == "normal":
                powers.append(earlier)
            elif self._law.family == "gamma":
                powers.append((self._shape[0] + k) * powers[k])
            else:
                a, b = self._shape
                powers.append(((a - b) * powers[k] + earlier) / (a + b + k))
        return sympy.Add(*(c * powers[k] for (k,), c in polynomial.terms()))

    def moments(self, degrees: Array) -> Array:
        """E[φ_a φ_b …] for each row (a, b, …)."""
        means = [self._mean(math.prod(self.polynomials[k] for k in row)) for row in degrees]
        return np.array(means, dtype=object) * self.scales[degrees].prod(axis=1)


def basis_expressions(parameters: Parameters, indices: Array, normalization: str) -> list[Any]:
    """The basis polynomials with these indices, in symbols with the parameters' names."""
    axes = zip(parameters.names, parameters.laws, indices.max(axis=0).tolist(), strict=True)
    factors = [_expressions(*axis, normalization) for axis in axes]
    return [sympy.Mul(*map(operator.getitem, factors, index)) for index in indices]


def _expressions(name: str, law: Law, order: int, normalization: str) -> list[Any]:
    """φ₀ … φ_order in the symbol `name`; with floating-point coefficients if not classical."""
    centre, scale = _decimal(law.centre), _decimal(law.scale)
    if law.bounded:
        lower, upper = _decimal(law.lower), _decimal(law.upper)
        centre, scale = (lower + upper) / 2, (upper - lower) / 2
    z = (sympy.Symbol(name) - centre) / scale
    if law.family == "other":
        return [sympy.Poly(row[::-1].tolist(), _Z).as_expr(z) for row in law.monomials(order)]
    family = ExactFamily(law, order, normalization)
    return [s * p.as_expr(z) for s, p in zip(family.scales, family.polynomials, strict=True)]
