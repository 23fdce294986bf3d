"""Equilibria of nonlinear models, and their linearisations."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable, point_text, table
from pcrobust.errors import InputError
from pcrobust.models.functions import period_of, require_arguments
from pcrobust.systems.timebase import TimeBase

_STEP = 4e-6


@dataclass(frozen=True, eq=False, repr=False)
class OperatingPoint(Readable):
    """An equilibrium (`x`, `u`), and the matrices `A` and `B` of small deviations from it."""

    x: Array
    u: Array
    A: Array
    B: Array
    states: tuple[str, ...]
    inputs: tuple[str, ...]

    def __str__(self) -> str:
        pairs = zip(self.states + self.inputs, [*self.x, *self.u], strict=True)
        return "Operating point\n" + table([[name, f"{value:.6g}"] for name, value in pairs])


def trim(
    dynamics: Any,
    values: Mapping[str, float],
    *,
    x: Any,
    u: Any,
    dt: float | None = None,
    fixed: Iterable[str] = (),
    constraints: Callable[..., Any] | None = None,
    limits: Mapping[str, tuple[float, float]] | None = None,
    states: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
) -> OperatingPoint:
    """Find an equilibrium at one value of the parameters, and linearise there.

    Parameters
    ----------
    dynamics
        `dynamics(x, u, **values)` returns dx/dt, or the next state if `dt` > 0. Or a
        `control.NonlinearIOSystem`, whose `params` the values replace.
    x, u
        The first guess: vectors, or functions of the parameters that return them. A guess that
        is an equilibrium is kept.
    dt
        By default the system's own, or else 0 for continuous time.
    fixed
        Names of the states and inputs that stay at their guess.
    constraints
        `constraints(x, u, **values)` returns further quantities that must be zero.
    limits
        (lower, upper) for states and inputs, by name.

    Examples
    --------
    >>> tank = lambda x, u, leak: u - leak * np.sqrt(x)
    >>> point = trim(tank, {"leak": 0.5}, x=[4], u=[0], fixed=["x[0]"])
    >>> point.u.round(6), point.A.round(6)
    (array([1.]), array([[-0.125]]))
    """
    model = Linearizer(dynamics, values, x, u, dt, fixed, constraints, limits, states, inputs)
    try:
        return model(**values)
    except InputError as error:
        raise InputError(f"at {point_text(values)}: {error}") from None


class Linearizer:
    """`trim` with its options checked once, as a function of the parameters."""

    def __init__(
        self,
        dynamics: Any,
        names: Iterable[str],
        x: Any,
        u: Any,
        dt: float | None,
        fixed: Iterable[str],
        constraints: Callable[..., Any] | None,
        limits: Mapping[str, tuple[float, float]] | None,
        states: Sequence[str] | None,
        inputs: Sequence[str] | None,
    ) -> None:
        own = getattr(dynamics, "dt", None)
        self.dt = period_of(own, 0 if dt is None and own is None else dt)
        self._time = TimeBase.of(self.dt)
        self._is_system = hasattr(dynamics, "updfcn")
        if self._is_system:
            # python-control ignores a misspelt key, so each must be declared if any is.
            for name in names if dynamics.params else ():
                _checks.one_of(name, "key of the system's params", dynamics.params)
            states = states or dynamics.state_labels or None
            inputs = inputs or dynamics.input_labels or None
        else:
            require_arguments(dynamics, names, leading=2)
        self._dynamics, self._x, self._u, self._constraints = dynamics, x, u, constraints
        self._fixed = [fixed] if isinstance(fixed, str) else list(fixed)
        self._limits = dict(limits or {})
        self.states, self.inputs = states, inputs

    def __call__(self, /, **values: float) -> OperatingPoint:
        x = _checks.vector(self._x(**values) if callable(self._x) else self._x, "x")
        u = _checks.vector(self._u(**values) if callable(self._u) else self._u, "u")
        n, guess = len(x), np.concatenate([x, u])
        states = _checks.labels(self.states, "states, one for each entry of x,", n, "x")
        inputs = _checks.labels(self.inputs, "inputs, one for each entry of u,", len(u), "u")

        def rate(point: Array) -> Array:
            x, u = point[:n].copy(), point[n:].copy()
            if self._is_system:
                result = self._dynamics.updfcn(0, x, u, {**self._dynamics.params, **values})
            else:
                result = self._dynamics(x, u, **values)
            return _checks.vector(result, "the result of the dynamics", n)

        def residual(point: Array) -> Array:
            drift = rate(point) - self._time.edge * point[:n]
            if self._constraints is None:
                return drift
            extra = self._constraints(point[:n].copy(), point[n:].copy(), **values)
            return np.concatenate([drift, _checks.vector(extra, "the result of the constraints")])

        point = self._solve(residual, guess, states + inputs)
        AB = _jacobian(rate, point)
        return OperatingPoint(point[:n], point[n:], AB[:, :n], AB[:, n:], states, inputs)

    def _solve(
        self, residual: Callable[[Array], Array], guess: Array, names: tuple[str, ...]
    ) -> Array:
        free = np.ones(len(guess), dtype=bool)
        lower, upper = np.full(len(guess), -np.inf), np.full(len(guess), np.inf)
        for name in self._fixed:
            free[names.index(_checks.one_of(name, "state or input", names))] = False
        for name, (low, high) in self._limits.items():
            i = names.index(_checks.one_of(name, "state or input", names))
            if not low < high or not (free[i] or low <= guess[i] <= high):
                raise InputError(f"the limits ({low}, {high}) leave no value for {name}")
            lower[i], upper[i] = low, high
        point = np.clip(guess, lower, upper)
        typical = np.maximum(np.abs(point), 1)
        # An equation's error is measured against the size of its own terms.
        scales = np.abs(_jacobian(residual, point)) @ typical
        scales[scales == 0] = 1

        def scaled(unknowns: Array) -> Array:
            point[free] = unknowns
            return np.asarray(residual(point) / scales)

        if np.abs(scaled(point[free])).max() > 1e-14 and free.any():
            result = scipy.optimize.least_squares(
                scaled,
                point[free],
                bounds=(lower[free], upper[free]),
                method="dogbox",
                x_scale=typical[free],
                ftol=1e-15,
                xtol=1e-13,
                gtol=1e-15,
                max_nfev=200,
            )
            point[free] = result.x
        errors = np.abs(residual(point))
        if (errors / scales).max() > 1e-9:
            worst = int((errors / scales).argmax())
            pinned = [names[i] for i in np.flatnonzero((point == lower) | (point == upper))]
            raise InputError(
                f"the trim failed: equation {worst} is still off by {errors[worst]:.3g}"
                + (f", with {' and '.join(pinned)} at a limit" if pinned else "")
                + ". Improve the guess for x and u, free more of them, or narrow the parameters"
            )
        return point


def _jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    """Central differences, which keep about ten digits where forward ones keep six."""
    steps = np.diag(2.0 ** np.round(np.log2(_STEP * np.maximum(np.abs(point), 1))))
    columns = [
        (function(point + step) - function(point - step)) / (2 * step.sum()) for step in steps
    ]
    return np.column_stack(columns)
