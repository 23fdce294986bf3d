"""A limit that varies with the frequency: a scalar transfer function in s, held exactly."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from flint import fmpq_poly

from pcrobust._checks import Array
from pcrobust.chaos.parameters import Parameters
from pcrobust.errors import InputError
from pcrobust.formulas.values import evaluate
from pcrobust.models.transfer import written
from pcrobust.models.transfer.rational import Algebra, coefficients
from pcrobust.verifier.numbers import fraction_of, rational

_HIGHEST_DEGREE = 40


@dataclass(frozen=True, repr=False)
class Curve:
    """Its coefficients run from the lowest power of s."""

    numerator: tuple[Fraction, ...]
    denominator: tuple[Fraction, ...]

    def __post_init__(self) -> None:
        for p in self.numerator, self.denominator:
            if not (0 < len(p) <= _HIGHEST_DEGREE + 1 and p[-1]):
                raise InputError(
                    f"a limit must not be zero, nor of a degree above {_HIGHEST_DEGREE}"
                )
            if not all(1e-300 < abs(c) < 1e300 for c in p if c):
                raise InputError("a limit's coefficients must lie within the range of floats")

    @classmethod
    def of(cls, given: Any) -> "Curve":
        """From a transfer function as a user writes it."""
        if isinstance(given, Curve):
            return given
        rows, dt, _ = written.read(given, Parameters({}))
        if dt:
            raise InputError("a limit is a transfer function in s, also for a sampled loop")
        if sum(map(len, rows)) != 1:
            raise InputError("a limit is one transfer function, and no matrix of them")
        algebra = Algebra(rows)
        [[ratio]] = algebra.rows

        def number(c: Any) -> Fraction:
            if c.is_constant():
                return fraction_of(c.leading_coefficient())
            # It holds a constant such as π or a root.
            return Fraction(evaluate([algebra.formula(ratio.of(c))], {})[0].item())

        return cls(*(tuple(map(number, coefficients(p))) for p in (ratio.top, ratio.bottom)))

    @property
    def is_constant(self) -> bool:
        return len(self.numerator) == len(self.denominator) == 1

    @cached_property
    def _factors(self) -> list[tuple[float, list[tuple[Array, int]]]]:
        """Of each polynomial: its leading coefficient, and its monic factors with their powers."""
        found = []
        for p in self.numerator, self.denominator:
            factors = fmpq_poly(list(map(rational, p))).factor()[1]
            monic = [((f / f.leading_coefficient()).coeffs()[::-1], k) for f, k in factors]
            found.append((float(p[-1]), [(np.array(list(map(float, f))), k) for f, k in monic]))
        return found

    def size(self, frequencies: Array) -> Array:
        """|W(jω)|."""
        top, bottom = (
            abs(c) * np.prod([np.abs(np.polyval(f, 1j * frequencies)) ** k for f, k in factors], 0)
            for c, factors in self._factors
        )
        return np.broadcast_to(top / bottom, np.shape(frequencies))

    @property
    def zeros(self) -> Array:
        return _roots(self._factors[0][1])

    @property
    def poles(self) -> Array:
        return _roots(self._factors[1][1])

    @property
    def slopes(self) -> tuple[int, int]:
        """The powers of ω that it follows near 0, and near infinity."""
        top, bottom = (
            next(i for i, c in enumerate(p) if c) for p in (self.numerator, self.denominator)
        )
        return top - bottom, len(self.numerator) - len(self.denominator)

    def __repr__(self) -> str:
        return self.text(10)

    def text(self, digits: int) -> str:
        """In factors, as an expression that can be read again."""
        (above, top), (below, bottom) = self._factors
        gain = [f"{above / below:.{digits}g}"] * (above != below or not top)
        over, under = [*gain, *_factors_text(top, digits)], _factors_text(bottom, digits)
        if not under:
            return over[0][1:-1] if len(over) == 1 and over[0].endswith(")") else "*".join(over)
        return "*".join(over) + (f"/{under[0]}" if len(under) == 1 else f"/({'*'.join(under)})")


def ratio_text(A: Array, b: Array, c: Array, d: float) -> str:
    """A system's transfer function in s. It is empty if that is zero, or beyond floats."""
    try:
        return Curve.of(SimpleNamespace(A=A, B=b, C=c, D=d, dt=0)).text(6)
    except InputError:
        return ""


def _roots(factors: Sequence[tuple[Array, int]]) -> Array:
    return np.concatenate([np.zeros(0, complex), *(np.roots(f) for f, _ in factors)])


def _factors_text(factors: Sequence[tuple[Array, int]], digits: int) -> list[str]:
    texts = []
    for f, count in sorted(factors, key=lambda pair: (len(pair[0]), abs(pair[0][-1]))):
        terms = []
        for power, c in zip(range(len(f) - 1, -1, -1), f.tolist(), strict=True):
            variable = ["s" + f"**{power}" * (power > 1)] * (power > 0)
            product = "*".join([f"{abs(c):.{digits}g}"] * (abs(c) != 1 or not power) + variable)
            terms += ["+" if c > 0 else "-", product] * bool(c)
        text = " ".join(terms[1:])
        texts.append((f"({text})" if len(terms) > 2 else text) + f"**{count}" * (count > 1))
    return texts
