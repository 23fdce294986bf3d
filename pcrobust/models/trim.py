"""Equilibria of nonlinear models, and their linearisations."""

import collections
import contextlib
import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import scipy.optimize

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable, point_text, table
from pcrobust._types import Matrix, Names
from pcrobust.chaos.parameters import by_name
from pcrobust.errors import InputError, located
from pcrobust.models.differences import Jacobian, jacobian
from pcrobust.models.functions import require_arguments
from pcrobust.models.libraries import period_of
from pcrobust.numerics.stacks import EPS
from pcrobust.systems.labels import in_order
from pcrobust.systems.timebase import TimeBase

RECORDS = 4
"""How many recent trims are kept, so that a trace can be checked without calling the model."""
_AT_REST = 1e-14
"""An equation whose error, relative to the size of its terms, is below this needs no search."""
_FAILED = 1e-9
"""A search that ends with a larger relative error has failed."""


class NonlinearSystem(Protocol):
    """A `control.NonlinearIOSystem`."""

    @property
    def updfcn(self) -> Any: ...


Dynamics: TypeAlias = Callable[..., Matrix] | NonlinearSystem
Guess: TypeAlias = Matrix | Callable[..., Matrix]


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


@dataclass(frozen=True, eq=False, repr=False)
class Linearization(OperatingPoint):
    """An operating point that knows how far each entry of [A B] may be from the derivative."""

    error: Array


class TrimRecord(NamedTuple):
    """A trim, with each point at which it called the equations, and what they gave."""

    values: dict[str, float]
    trim: Linearization
    calls: list[tuple[Array, Array]]


def trim(
    dynamics: Dynamics,
    values: Mapping[str, float],
    *,
    x: Guess,
    u: Guess,
    dt: float | None = None,
    fixed: Iterable[str] = (),
    constraints: Callable[..., Matrix] | None = None,
    limits: Mapping[str, tuple[float, float]] | None = None,
    states: Names = None,
    inputs: Names = None,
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
    values = by_name(values)
    model = Linearizer(dynamics, values, x, u, dt, fixed, constraints, limits, states, inputs)
    with located(f"at {point_text(values)}"):
        return model(**values)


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
        if hasattr(dynamics, "updfcn"):
            # python-control ignores a misspelt key, so each must be declared if any is.
            for name in names if dynamics.params else ():
                _checks.one_of(name, "key of the system's params", dynamics.params)
            states = states or dynamics.state_labels or None
            inputs = inputs or dynamics.input_labels or None
        else:
            require_arguments(dynamics, names, leading=2)
        self.dynamics, self.x, self.u, self.constraints = dynamics, x, u, constraints
        self._fixed = [fixed] if isinstance(fixed, str) else list(fixed)
        self.limits = dict(limits or {})
        self.states, self.inputs = states, inputs
        self.recent: collections.deque[TrimRecord] = collections.deque(maxlen=RECORDS)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"recent": collections.deque(maxlen=RECORDS)}

    def __call__(self, /, **values: float) -> Linearization:
        x, u = (guess(**values) if callable(guess) else guess for guess in (self.x, self.u))
        x = _checks.vector(in_order(x, "x", self.states), "x")
        u = _checks.vector(in_order(u, "u", self.inputs), "u")
        n, guess = len(x), np.concatenate([x, u])
        states = _checks.labels(self.states, "states, one for each entry of x,", n, "x")
        inputs = _checks.labels(self.inputs, "inputs, one for each entry of u,", len(u), "u")
        dynamics = _as_function(self.dynamics)

        calls = []

        def equations(point: Array) -> Array:
            result = dynamics(point[:n].copy(), point[n:].copy(), **values)
            result = in_order(result, "the result of the dynamics", self.states)
            rate = _checks.vector(result, "the result of the dynamics", n)
            if self.constraints is not None:
                extra = self.constraints(point[:n].copy(), point[n:].copy(), **values)
                rate = np.append(rate, _checks.vector(extra, "the result of the constraints"))
            calls.append((point.copy(), rate.copy()))
            return rate

        point, slopes = self._equilibrium(equations, guess, n, states + inputs)
        A, B = np.hsplit(slopes.values[:n], [n])
        found = Linearization(point[:n], point[n:], A, B, states, inputs, slopes.errors[:n])
        self.recent.append(TrimRecord(values, found, calls))
        return found

    def _equilibrium(
        self, equations: Callable[[Array], Array], guess: Array, n: int, names: tuple[str, ...]
    ) -> tuple[Array, Jacobian]:
        """The point, and the equations' Jacobian there. The first n equations are the states'.

        At rest, equations(point) = at_rest · point. The search works in units that are taken from
        the model alone, and a guess that is at rest is kept as it is.
        """
        free, lower, upper = self._freedom(guess, names)
        point = start = np.clip(guess, lower, upper)
        slopes = jacobian(equations, start)
        at_rest = TimeBase.of(self.dt).edge * np.eye(*slopes.values.shape)
        at_rest[n:] = 0
        offsets = equations(start) - at_rest @ start
        units, sizes = _scales(slopes, at_rest, n, start, np.abs(offsets))
        units = 2.0 ** np.round(np.log2(units[free]))  # So that a limit is met exactly.

        def placed(unknowns: Array) -> Array:
            moved = start.copy()
            moved[free] = units * unknowns
            return moved

        def residual(unknowns: Array) -> Array:
            with contextlib.suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
                return np.asarray((equations(moved := placed(unknowns)) - at_rest @ moved) / sizes)
            return np.full(len(sizes), np.nan)  # The solver then takes a shorter step.

        errors = offsets / sizes
        if (np.abs(errors) > _AT_REST).any() and free.any():
            first, low, high = (values[free] / units for values in (start, lower, upper))
            J = (slopes.values - at_rest)[:, free] * units / sizes[:, None]
            unknowns, errors = _root(residual, first, errors, J, low, high)
            point = placed(unknowns)
        if (np.abs(errors) > _FAILED).any():
            worst = int(np.abs(errors).argmax())
            off = abs(errors[worst]) * sizes[worst]
            pinned = [names[i] for i in np.flatnonzero((point == lower) | (point == upper))]
            raise InputError(
                f"the trim failed: equation {worst} is still off by {off:.3g}"
                + (f", with {' and '.join(pinned)} at a limit" if pinned else "")
                + ". Improve the guess for x and u, free more of them, or narrow the parameters"
            )
        return point, slopes if point is start else jacobian(equations, point)

    def _freedom(self, guess: Array, names: tuple[str, ...]) -> tuple[Array, Array, Array]:
        """Which variables may move, and their lower and upper limits."""
        free = np.ones(len(guess), dtype=bool)
        lower, upper = np.full(len(guess), -np.inf), np.full(len(guess), np.inf)
        for name in self._fixed:
            free[names.index(_checks.one_of(name, "state or input", names))] = False
        for name, (low, high) in self.limits.items():
            i = names.index(_checks.one_of(name, "state or input", names))
            if not low < high or not (free[i] or low <= guess[i] <= high):
                raise InputError(f"the limits ({low}, {high}) leave no value for {name}")
            lower[i], upper[i] = low, high
        return free, lower, upper


def _as_function(dynamics: Any) -> Callable[..., Any]:
    """dynamics(x, u, **values), for use on one thread."""
    if not hasattr(dynamics, "updfcn"):
        return dynamics
    # An interconnection writes the parameters into its parts, and its updfcn ignores any copy.
    is_shared = hasattr(dynamics, "syslist") and not hasattr(dynamics, "A")
    update = _with_own_parts(dynamics).dynamics if is_shared else dynamics.updfcn
    return lambda x, u, /, **values: update(0, x, u, {**dynamics.params, **values})


def _with_own_parts(system: Any) -> Any:
    system = copy.copy(system)
    if hasattr(system, "syslist"):
        system.syslist = [_with_own_parts(part) for part in system.syslist]
    return system


def _root(
    residual: Callable[..., Array], first: Array, errors: Array, J: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """A root between low and high, and the residual there. `errors` and J belong to `first`.

    Broyden's method (Mathematics of Computation, 1965) takes one call a step, and ends most trims.
    If a step of it does not halve the error, a trust-region method starts afresh.
    """
    y = first
    while errors @ errors > EPS**2:
        step = np.linalg.lstsq(J, -errors)[0]
        if not ((low <= y + step) & (y + step <= high)).all():
            break
        if not (following := residual(y + step)) @ following < errors @ errors / 4:
            break
        J = J + np.outer(following - errors - J @ step, step) / (step @ step)
        y, errors = y + step, following
    if np.abs(errors).max() > _AT_REST:
        options = {"method": "dogbox", "ftol": 1e-15, "xtol": 1e-13, "gtol": 1e-15, "max_nfev": 200}
        found = scipy.optimize.least_squares(residual, first, bounds=(low, high), **options)
        y, errors = found.x, found.fun
    # What a search leaves of a zero would give x|x| a slope.
    allowed = np.maximum(np.abs(errors), _AT_REST)
    for i in np.flatnonzero((np.abs(y) < 1e-3) & (y != 0) & (low <= 0) & (high >= 0)):
        trial = np.where(np.arange(len(y)) == i, 0, y)
        y = trial if (np.abs(residual(trial)) <= allowed).all() else y
    return y, errors


def _scales(
    slopes: Jacobian, at_rest: Array, n: int, point: Array, errors: Array
) -> tuple[Array, Array]:
    """A unit for each variable and a size for each equation, taken from the model alone.

    An equation is as large as its terms. Constant terms show only in its rounding. A variable's
    unit is its value, or else what changes one of its equations by that equation's size.
    """
    J, magnitudes = np.abs(slopes.values - at_rest), np.abs(slopes.values)
    is_rounded = (100 * EPS * magnitudes < slopes.errors) & (slopes.errors < 1e-3 * magnitudes)
    rounding = (slopes.errors * slopes.steps * is_rounded).max(axis=1)
    rest = errors + 1000 * rounding / _FAILED + 1000 * EPS * at_rest @ np.abs(point) / _FAILED
    units, speed = np.abs(point), np.abs(np.linalg.eigvals(J[:n, :n])).max()
    for _ in point:
        sizes = J @ units + rest
        # An equation without terms, such as that of a position, goes by the model's own speed.
        sizes[:n] = np.where(sizes[:n] > 0, sizes[:n], speed * units[:n])
        is_known = (J > 0) & (sizes[:, None] > 0)
        reach = np.divide(sizes[:, None], J, out=np.full(J.shape, np.inf), where=is_known).min(0)
        if not (found := (units == 0) & (reach < np.inf)).any():
            break
        units[found] = reach[found]
    units = np.where(reach < np.inf, np.maximum(units, reach), units)
    # What is left is at rest, and no other variable acts on it, so any unit serves.
    units[units == 0] = 1
    sizes = J @ units + rest
    return units, np.where(sizes > 0, sizes, 1)
