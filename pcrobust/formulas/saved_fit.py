"""The fit that a design file of version 1 kept in place of its plant."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos import fitting
from pcrobust.chaos.expansion import Expansion
from pcrobust.chaos.fitting import Fit
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.formulas.measured import SAFETY
from pcrobust.verifier import formula
from pcrobust.verifier.formula import Formula
from pcrobust.verifier.measured import Patch, Patches


@dataclass(frozen=True, eq=False)
class SavedFit:
    """[A B] = numerator(z) / denominator(z): a fit from a file of version 1.

    The denominator's coefficients are scalars. The saved proof was about the fit alone, and is
    rechecked without an allowance.
    """

    box: Parameters
    numerator: Polynomial
    denominator: Polynomial
    fit_errors: Array
    has_allowance: bool = False

    most_points = np.inf
    is_bounded_by_data = True

    @cached_property
    def formula(self) -> Formula:
        """The fit, plus anything within the allowance, wherever the parameters are."""
        z = [formula.standard(*each) for each in self.box.ranges]
        bottom = self.denominator.map(lambda c: c[:, None, None])
        fit = formula.polynomial(self.numerator, z) / formula.polynomial(bottom, z)
        zero = Polynomial(np.zeros((1, 0), dtype=int), np.zeros((1, *fit.shape)))
        error = Patches((), (Patch(np.zeros(0), np.zeros(0), zero, self.allowance),))
        return fit + formula.measured(error) if self.allowance.any() else fit

    @property
    def names(self) -> tuple[str, ...]:
        return self.box.names

    def patch(self, lower: Array, upper: Array) -> None:
        """It has none: `formula` is enclosed in its place."""

    @property
    def state_count(self) -> int:
        return len(self.fit_errors)

    @property
    def allowance(self) -> Array:
        return SAFETY * self.has_allowance * self.fit_errors

    @property
    def support(self) -> Array:
        return np.asarray((self.numerator.coefficients != 0).any(axis=0) | (self.allowance > 0))

    @cached_property
    def fit(self) -> Fit:
        top, bottom = self._rounded
        if bottom.exponents.any():
            fit = fitting.fit_function(self, self.box, None)
            return Fit(fit.expansion, fit.errors + self.fit_errors)
        terms = top.exponents, top.coefficients / bottom.coefficients[0]
        return Fit(Expansion.from_monomials(self.box.uniform(), *terms), self.fit_errors)

    @cached_property
    def _rounded(self) -> list[Polynomial]:
        return [part.map(lambda c: c.astype(float)) for part in (self.numerator, self.denominator)]

    @np.errstate(all="ignore")
    def __call__(self, x: Array) -> Array:
        top, bottom = (part(self.box.standard(x)) for part in self._rounded)
        return np.asarray(top / bottom[:, None, None])

    def observed(self) -> tuple[Array, Array]:
        return np.zeros((0, len(self.box))), np.zeros((0, *self.fit_errors.shape))

    def condition(self) -> str:
        share = fitting.fit_error(self.fit, self.state_count)
        if self.has_allowance:
            return (
                "if the plant stays within an allowance of the saved fit: at least twice its saved "
                f"error in each entry (up to {SAFETY * share:.2g} of a matrix's largest entry)"
            )
        return f"this is about the saved fit, with no allowance for its error of {share:.2g}"
