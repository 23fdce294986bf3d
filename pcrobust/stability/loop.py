"""The closed loop as the search sees it: a ratio of polynomials in balanced coordinates."""

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.polynomial import Polynomial, fractions
from pcrobust.chaos.quadrature import chebyshev_points
from pcrobust.linalg.stacks import (
    EPS,
    chunks,
    eigenvalues,
    finite,
    state_scales,
    unit_diagonal,
    whitener,
)
from pcrobust.systems.sources import Rational, closed_loop
from pcrobust.systems.timebase import TimeBase

_MOST_STATES_TO_TURN = 24


def excess(time: TimeBase, bound: float, A: Array) -> Array:
    """How far each member's poles pass the bound. A pole within rounding of it counts as on it."""
    poles = eigenvalues(A)
    # Uncapped, the rounding of a very fast pole could swallow a slow one that is plainly stable.
    rounding = 16 * EPS * np.minimum(np.abs(poles).max(axis=1), 1e3)
    return np.asarray(time.growth(poles).max(axis=1) - bound + rounding)


class Loop:
    """U(A + BK)U⁻¹ = numerator(z) / denominator(z), whose poles must stay within `bound`.

    U is `coordinates`. As a rule it is a diagonal of powers of two that removes the states' units.
    `rounding` times `magnitude` bounds the numerator's rounding errors.
    """

    @np.errstate(all="ignore")
    def __init__(self, plant: Rational, K: Array, time: TimeBase, bound: float) -> None:
        self.time, self.bound = time, bound
        self.n = n = K.shape[1]
        top, self.denominator = plant.rounded()
        self.dimension = top.exponents.shape[1]
        sizes = closed_loop(np.abs(top.coefficients), np.abs(K))
        used = sizes.any(axis=(1, 2)) | ~top.exponents.any(axis=1)
        AB, exponents = top.coefficients[used], top.exponents[used]
        self.numerator = Polynomial(exponents, closed_loop(AB, K))
        self.active = (self.numerator.degrees + self.denominator.degrees) > 0
        terms = len(exponents) + len(self.denominator.exponents)
        self.rounding = EPS * (16 + 2 * n + len(K) + 3 * terms)

        z = np.vstack([np.zeros(self.dimension), chebyshev_points(self.dimension, 8)])
        rates = self(z) - time.edge * np.eye(n)
        scales = state_scales(np.abs(rates[finite(rates)]).max(axis=0, initial=0))
        self.coordinates = np.diag(1 / scales)
        self.numerator = self.numerator.map(lambda c: c * scales / scales[:, None])
        self.magnitude = Polynomial(exponents, sizes[used] * scales / scales[:, None])
        self.is_turned = False
        for _ in range(4 if n <= _MOST_STATES_TO_TURN else 0):
            Y = time.lyapunov(self(z).mT, np.eye(n))[0]
            Y = Y[finite(Y)]
            if not len(Y) or np.linalg.eigvalsh(unit_diagonal(Y[0])[0])[0] > 1e-7:
                break
            mean = (Y / np.einsum("kii->k", Y)[:, None, None]).mean(axis=0)
            self._turn(whitener(mean).T @ self.coordinates, plant.numerator.coefficients[used], K)

    def _turn(self, U: Array, AB: Array, K: Array) -> None:
        """Change to coordinates that mix the states.

        A high-gain loop works by cancellation between huge entries, which no scaling undoes. So
        the change is made exactly, and only its result is rounded.
        """
        left, right = fractions(U), fractions(np.linalg.inv(U))
        turned = (left @ closed_loop(fractions(AB), fractions(K)) @ right).astype(float)
        correction = np.linalg.inv((left @ right).astype(float))
        self.coordinates, self.is_turned = U, True
        self.numerator = Polynomial(self.numerator.exponents, turned @ correction)
        self.magnitude = Polynomial(self.numerator.exponents, 4 * abs(turned) @ abs(correction))

    @np.errstate(all="ignore")
    def __call__(self, z: Array) -> Array:
        return np.asarray(self.numerator(z) / self.denominator(z)[:, None, None])

    def excess(self, z: Array) -> Array:
        parts = chunks(len(z), self.n**2 + len(self.numerator.exponents))
        return np.concatenate([excess(self.time, self.bound, self(z[part])) for part in parts])
