"""Matrices that are known only from their values: a fit on each patch, and an allowance beside it.

A proof covers every matrix within the allowance of the fit. That the true matrices are among
those is measured, and not proved.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos import fitting
from pcrobust.chaos.blind_spots import kink_errors, mirror_errors
from pcrobust.chaos.fitting import Fit
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.errors import InputError
from pcrobust.numerics.stacks import EPS, chunks
from pcrobust.verifier.measured import Patch, Patches

SAFETY = 2.5
"""The allowance, in measured errors. More makes a proof more credible, and harder to find."""
_ROUNDING = 1e-12
"""The least allowance of an entry that varies, as a fraction of its variation."""
_LOCAL_GAIN = 100.0
"""A fit on a box s times as wide is expected to miss by s³ / this. Less makes more patches."""


class Seen(NamedTuple):
    """Points, the matrices there, and the errors that the model states for them."""

    x: Array
    values: Array
    errors: Array


def _joined(*batches: Seen) -> Seen:
    return Seen(*map(np.concatenate, zip(*batches, strict=True)))


class RememberedFunction(Protocol):
    """A user's function, which remembers its values."""

    state_count: int
    most_points: int
    """How many values one survey or quadrature rule may ask for."""

    def __call__(self, x: Array) -> Array: ...

    def seen(self, start: int = 0) -> Seen:
        """What it has given so far, in order, from number `start` on."""

    def watch(self, noise: Array) -> None:
        """From now on, raise an error if it has changed by more than this."""


@dataclass(frozen=True, eq=False)
class FittedPatch(Patch):
    """A patch, with what it takes to compare it with values."""

    polynomial: Polynomial

    def holds(self, x: Array) -> Array:
        return np.asarray(((self.lower <= x) & (x <= self.upper)).all(axis=1))

    def standard(self, x: Array) -> Array:
        width = self.upper - self.lower
        return np.asarray(((x - self.lower) + (x - self.upper)) / np.where(width > 0, width, 1))

    def __call__(self, x: Array) -> Array:
        parts = chunks(len(x), len(self.polynomial.exponents))
        return np.concatenate([self.polynomial(self.standard(x[part])) for part in parts])

    def misses(self, x: Array, values: Array, stated: Array | float = 0.0) -> Array:
        """The fit's largest error in each entry, at those of the points that it holds."""
        inside = self.holds(x)
        if not inside.any():
            return np.zeros(self.allowance.shape)
        errors = np.abs(self(x[inside]) - values[inside])
        return np.asarray((errors + np.broadcast_to(stated, values.shape)[inside]).max(axis=0))


def _allowance(errors: Array, values: Array) -> Array:
    variation = np.ptp(values, axis=0)
    least = _ROUNDING * variation + 16 * EPS * np.abs(values).max(axis=0) * (variation > 0)
    return np.asarray(SAFETY * errors + least)


def _whole(box: Parameters, fit: Fit) -> FittedPatch:
    return FittedPatch(box.lower, box.upper, Polynomial(*fit.expansion.monomials()), fit.errors)


@dataclass(frozen=True, eq=False)
class FittedMatrices:
    """[A B; C D] as fixed patches, the first for the whole box, and the values behind them."""

    box: Parameters
    state_count: int
    source: str
    """Either "samples" or "function"."""
    patches: list[FittedPatch]
    fit: Fit
    x: Array
    values: Array
    count: int
    """The number of points measured, of which a file may keep only some."""

    most_points = np.inf
    is_bounded_by_data = True

    @property
    def names(self) -> tuple[str, ...]:
        return self.box.names

    @cached_property
    def as_data(self) -> Patches:
        return Patches(self.names, tuple(self.patches))

    @property
    def support(self) -> Array:
        return np.asarray(self.values.any(axis=0) | (self.patches[0].allowance > 0))

    def __call__(self, x: Array) -> Array:
        values = self.patches[0](x)
        for patch in sorted(self.patches[1:], key=lambda p: -np.prod(p.upper - p.lower)):
            if (inside := patch.holds(x)).any():
                values[inside] = patch(x[inside])
        return values

    def observed(self) -> tuple[Array, Array]:
        inside = (np.abs(self.box.standard(self.x)) <= 1 + 16 * EPS).all(axis=1)
        inside |= self.patches[0].holds(self.x)
        return self.x[inside], self.values[inside]

    def settled(self) -> "FittedMatrices":
        """As it stands now, without the user's code."""
        return self

    def patch(self, lower: Array, upper: Array) -> FittedPatch | None:
        """The patch for a box in the user's units, if there is one."""
        index, _ = self.as_data.find(lower, upper)
        return None if index is None else self.patches[index]

    def condition(self) -> str:
        sizes = np.abs(self.values).max(axis=0)
        fraction = fitting.relative_error(self.patches[0].allowance, sizes, self.state_count)
        size = f"up to {fraction:.2g} of a matrix's largest entry"
        if self.source == "samples":
            ends = [self.box.names[j] for j in np.flatnonzero(fitting.levels(self.x) < 3)]
            guess = f"; two values of {', '.join(ends)} cannot show curvature" if ends else ""
            return (
                f"if the plant stays within an allowance of the fit to {self.count} samples: "
                f"at least twice the error measured in each entry ({size}){guess}"
            )
        if len(self.patches) > 1:
            size += f", and refitted on {len(self.patches) - 1} smaller or further boxes"
        return (
            "if the function stays within an allowance of its fit: at least twice the error "
            f"measured in each entry at {self.count} point{'s' * (self.count > 1)} ({size})"
        )


def fit_to_samples(
    x: Array, values: Array, box: Parameters, degree: int | None, state_count: int
) -> FittedMatrices:
    """The polynomial fit to `values` of [A B; C D] at the points x, with its allowance."""
    fit = fitting.fit_samples(x, values, box, degree)
    whole = _whole(box, fit)
    errors = np.maximum(whole.misses(x, values), fitting.interior_errors(fit, x, values))
    errors = np.maximum(errors, mirror_errors(fit.expansion, x))
    errors = np.maximum(errors, kink_errors(x, values, errors))
    patches = [replace(whole, allowance=_allowance(errors, values))]
    return FittedMatrices(box, state_count, "samples", patches, fit, x, values, len(x))


class FunctionMatrices:
    """A function that can be called anywhere. Where it is rough, each small box gets its own fit.

    Every value seen in a patch counts against its fit. An allowance then stays as it is, unless a
    later value contradicts it.
    """

    is_bounded_by_data = False

    def __init__(
        self,
        function: RememberedFunction,
        box: Parameters,
        degree: int | None,
        fit_points: float = np.inf,
    ) -> None:
        self.most_points = function.most_points
        self._fit_points = fit_points
        self.box, self.names = box, box.names
        self.state_count = function.state_count
        self._function, self._degree = function, degree
        function(fitting.check_points(box))
        self._seen = function.seen()
        self._audited: dict[int, int] = {}

    @property
    def support(self) -> Array:
        return np.asarray(self._caught_up().values.any(axis=0))

    @cached_property
    def fit(self) -> Fit:
        """One polynomial for the whole box."""
        fit = fitting.fit_function(self._function, self.box, self._degree, self._fit_points)
        stated = self._caught_up().errors.max(axis=0)
        self._function.watch(SAFETY * (fit.errors + stated))
        return fit

    def __call__(self, x: Array) -> Array:
        return self._function(x)

    def observed(self) -> tuple[Array, Array]:
        x, values, _ = self._caught_up()
        inside = self.box.holds(x)
        return x[inside], values[inside]

    def condition(self) -> str:
        return self.settled().condition()

    def settled(self) -> FittedMatrices:
        """As it stands now, without the user's code."""
        for index in range(len(self._patches)):
            self._audit(index)
        x, values, _ = self._caught_up()
        known = list(self._patches), self.fit, x, values, len(x)
        return FittedMatrices(self.box, self.state_count, "function", *known)

    def patch(self, lower: Array, upper: Array) -> FittedPatch | None:
        """The patch for a box in the user's units. None if the function fails beyond its box."""
        index, serves = self._plain.find(lower, upper)
        while index is not None and self._audit(index):
            index, serves = self._plain.find(lower, upper)
        around = None if index is None else self._patches[index]
        if serves:
            return around
        try:
            self._put(len(self._patches), self._fresh(lower, upper, around))
        except InputError:
            if self.box.holds(np.array([lower, upper])).all():
                raise
            return None
        return self._patches[-1]

    @cached_property
    def _patches(self) -> list[FittedPatch]:
        """At first only that of the whole box."""
        whole = self._measured(_whole(self.box, self.fit), [])
        return [replace(whole, allowance=np.maximum(whole.allowance, SAFETY * self.fit.errors))]

    @cached_property
    def _plain(self) -> Patches:
        return Patches(self.names, tuple(self._patches))

    def _put(self, index: int, patch: FittedPatch) -> None:
        """Replace a patch, or append one. So a box that was served keeps its place."""
        self._patches[index : index + 1] = [patch]
        self._plain = Patches(self.names, tuple(self._patches))

    def _caught_up(self) -> Seen:
        news = self._function.seen(len(self._seen.x))
        if len(news.x):
            self._seen = _joined(self._seen, news)
        return self._seen

    def _measured(self, patch: FittedPatch, own: list[Seen]) -> FittedPatch:
        """The patch with the allowance that all values seen so far call for.

        `own` are the values that it was fitted to, which a full memory may not have kept.
        """
        seen = self._caught_up()
        inside = patch.holds(seen.x)
        x, values, stated = _joined(Seen(*(part[inside] for part in seen)), *own)
        errors = patch.misses(x, values, stated)
        # A smaller box cannot mend rounding, nor the model's own error.
        excess = errors - SAFETY * stated.max(axis=0) - 8 * _allowance(0 * errors, values)
        variation = np.ptp(values, axis=0)
        roughness = (excess / np.where(variation > 0, variation, np.inf)).max(initial=0)
        finest = min(0.45, float(_LOCAL_GAIN * roughness) ** (1 / 3))
        return replace(patch, allowance=_allowance(errors, values), finest=finest)

    def _audit(self, index: int) -> bool:
        """Widen a patch's allowance if a new value contradicts it, and say whether one did."""
        patch = self._patches[index]
        seen = self._caught_up()
        news = [part[self._audited.get(index, 0) :] for part in seen]
        self._audited[index] = len(seen.x)
        if (patch.misses(*news) <= patch.allowance).all():
            return False
        wider = self._measured(patch, [])
        allowance = np.maximum(wider.allowance, patch.allowance)
        self._put(index, replace(wider, allowance=allowance))
        return True

    def _fresh(self, lower: Array, upper: Array, around: FittedPatch | None) -> FittedPatch:
        """For each entry the best of a new fit, a constant (for a jump) and the fit around it."""
        own: list[Seen] = []

        def function(w: Array) -> Array:
            x = np.clip((lower * (1 - w) + upper * (1 + w)) / 2, lower, upper)
            values = self._function(x)
            own.append(Seen(x, values, 0 * values))
            return values

        def measured(polynomial: Polynomial) -> FittedPatch:
            return self._measured(FittedPatch(lower, upper, polynomial, 0 * self.fit.errors), own)

        if around is None:
            cube = Parameters(dict.fromkeys(self.box.names, (-1.0, 1.0)))
            fit = fitting.fit_function(function, cube, None)
            return measured(Polynomial(*fit.expansion.monomials()))
        fitted = fitting.fit_locally(function, len(lower))
        middle = (own[0].values.min(axis=0) + own[0].values.max(axis=0)) / 2
        low, high = around.standard(np.array([lower, upper]))
        kept = around.polynomial.on_boxes((low + high)[None] / 2, (high - low)[None] / 2)
        fits = [Polynomial(fitted.exponents[:1], middle[None]), fitted, kept.map(lambda c: c[:, 0])]
        best = np.argmin([measured(each).allowance for each in fits], axis=0)
        parts = [Polynomial(f.exponents, f.coefficients * (best == k)) for k, f in enumerate(fits)]
        return measured(sum(parts[1 : best.max() + 1], parts[0]))
