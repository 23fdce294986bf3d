"""The measured parts of a formula, of whichever kind: samples, a function, or a saved fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias, cast

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos import fitting
from pcrobust.chaos.expansion import Expansion
from pcrobust.chaos.fitting import Fit
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.formulas.measured import SAFETY, FittedMatrices, FunctionMatrices
from pcrobust.verifier.formula import (
    Formula,
    measured,
    measurements,
    polynomial,
    rewritten,
    standard,
)
from pcrobust.verifier.measured import Patch, Patches
from pcrobust.verifier.system import System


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
        z = [standard(*each) for each in self.box.ranges]
        bottom = self.denominator.map(lambda c: c[:, None, None])
        fit = polynomial(self.numerator, z) / polynomial(bottom, z)
        zero = Polynomial(np.zeros((1, 0), dtype=int), np.zeros((1, *fit.shape)))
        error = Patches((), (Patch(np.zeros(0), np.zeros(0), zero, self.allowance),))
        return fit + measured(error) if self.allowance.any() else fit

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
        fraction = fitting.fit_error(self.fit, self.state_count)
        if self.has_allowance:
            return (
                "if the plant stays within an allowance of the saved fit: at least twice its saved "
                f"error in each entry (up to {SAFETY * fraction:.2g} of a matrix's largest entry)"
            )
        return f"this is about the saved fit, with no allowance for its error of {fraction:.2g}"


Part: TypeAlias = FittedMatrices | FunctionMatrices | SavedFit


def parts_of(whole: Formula) -> list[Part]:
    """The measured parts of a formula, each once."""
    return list(dict.fromkeys(cast(list[Part], measurements([whole]))))


def patches_of(whole: Formula) -> frozenset[Patch]:
    """The patches of the user's functions. One that a later value contradicts is replaced, so a
    proof still holds for as long as the patches of its time are all among these."""
    parts = (part for part in parts_of(whole) if isinstance(part, FunctionMatrices))
    return frozenset(patch for part in parts for patch in part.settled().patches)


def written_out(whole: Formula) -> Formula:
    """With each fit from a design file of version 1 as its formula and its allowance."""

    def rule(node: Formula, _: list[Formula]) -> Formula | None:
        return node.data.formula if isinstance(node.data, SavedFit) else None

    is_old = any(isinstance(part, SavedFit) for part in measurements([whole]))
    return rewritten([whole], rule)[0] if is_old else whole


def without_calls(wholes: Sequence[Formula]) -> list[Formula]:
    """With each of the user's functions as the fits that it has now."""

    def rule(node: Formula, _: list[Formula]) -> Formula | None:
        return measured(node.data.settled()) if isinstance(node.data, FunctionMatrices) else None

    return rewritten(wholes, rule)


def as_fits(whole: Formula) -> Formula:
    """With each measured part as its one polynomial fit, and no allowance."""

    def rule(node: Formula, _: list[Formula]) -> Formula | None:
        if node.operation != "measured":
            return None
        fit = cast(Part, node.part).fit.expansion
        z = [standard(*each) for each in fit.parameters.ranges]
        return polynomial(Polynomial(*fit.monomials()), z)

    return rewritten([whole], rule)[0]


def as_plain_data(system: System) -> System:
    """With each measured part as it stands now, and none of the user's code."""

    def rule(node: Formula, _: list[Formula]) -> Formula | None:
        if isinstance(node.data, FittedMatrices | FunctionMatrices):
            return measured(node.data.settled().as_data)
        return node.data.formula if isinstance(node.data, SavedFit) else None

    return system.rewritten(rule) if measurements([system.matrix]) else system
