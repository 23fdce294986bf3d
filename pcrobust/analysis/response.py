"""The response from an initial state, as a polynomial chaos expansion at each time."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable, point_text, table
from pcrobust._types import Matrix
from pcrobust.chaos.basis import orthonormal_values
from pcrobust.chaos.expansion import Expansion, Projection, combine, converged, project
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.quadrature import sobol
from pcrobust.errors import AccuracyWarning, InputError, warn
from pcrobust.models.arguments import Rows, connect
from pcrobust.models.controller import Gain
from pcrobust.models.plant import Plant
from pcrobust.numerics.stacks import chunks
from pcrobust.systems.family import Family
from pcrobust.systems.labels import on_one_list
from pcrobust.systems.loop import Loop


@dataclass(frozen=True, eq=False, repr=False)
class Signals(Readable):
    """Named signals over time. Arrays are shaped (signals, steps + 1)."""

    names: tuple[str, ...]
    _rows: Array
    _states: Expansion
    _paths: Callable[[Array], Array]

    @property
    def mean(self) -> Array:
        return np.asarray(self._rows @ self._states.mean)

    @property
    def std(self) -> Array:
        return np.asarray(np.linalg.norm(self._rows @ self._states.coefficients[1:], axis=0))

    def quantile(self, q: Matrix) -> Array:
        """Quantiles at each time, from the expansion at 2048 points. Several q add a first axis."""
        levels = _checks.real_array(q, "q")
        if ((levels < 0) | (levels > 1)).any():
            raise InputError(f"q must lie between 0 and 1; found {q!r}")
        box, coefficients = self._states.parameters, self._states.coefficients
        values = orthonormal_values(box, self._states.indices, sobol(box, 2048).points).T
        parts = chunks(coefficients.shape[-1], len(values) * len(self._rows), budget=2**22)
        samples = (combine(values, self._rows @ coefficients[..., part]) for part in parts)
        return np.concatenate([np.quantile(sample, levels, axis=0) for sample in samples], axis=-1)

    def trajectory(self, /, **values: float) -> Array:
        """One member's response, from the plant and not from the expansion."""
        return np.asarray(self._rows @ self._paths(self._states.parameters.point(values))[0])

    def __str__(self) -> str:
        mean, std = self.mean, self.std
        columns = np.column_stack([abs(mean).max(axis=1), std.max(axis=1), mean[:, -1], std[:, -1]])
        rows = [[n, *(f"{x:.4g}" for x in row)] for n, row in zip(self.names, columns, strict=True)]
        return table([["", "peak |mean|", "peak std", "final mean", "final std"], *rows])


@dataclass(frozen=True, eq=False, repr=False)
class Response(Readable):
    """What `simulate` returns.

    Attributes
    ----------
    time : (steps + 1,) array
    states, inputs, outputs
        Each has `names`, `mean`, `std`, `quantile(q)` and `trajectory(**values)`.
    order, error
        The expansion's order. If it was chosen, by how much the last rise changed any signal's mean
        or spread at any time, relative to its peak.
    coverage
        The probability of the box on which the statistics are taken.
    """

    time: Array
    states: Signals
    inputs: Signals
    outputs: Signals
    order: int
    error: float | None
    coverage: float

    @property
    def mean(self) -> Array:
        """The states' mean, shaped (n, steps + 1)."""
        return self.states.mean

    @property
    def std(self) -> Array:
        """The states' standard deviation, shaped (n, steps + 1)."""
        return self.states.std

    def __str__(self) -> str:
        title = f"Response up to time {self.time[-1]:g}, at order {self.order}"
        title += "" if self.error is None else f" (estimated error {self.error:.0e})"
        title += "" if self.coverage == 1 else f", with coverage {self.coverage:.12g}"
        return f"{title}\n{self.states}"


def simulate(
    plant: Plant,
    K: Gain | None,
    x0: Matrix,
    steps: int,
    *,
    order: int | None = None,
    dt: float | None = None,
    outputs: Rows | None = None,
    tolerance: float = 1e-4,
) -> Response:
    """The mean and spread of the response from the state x0.

    Parameters
    ----------
    K
        A gain for u = Kx, or a `Controller`, which starts at rest. None is the open loop.
    order
        The order of the expansion. By default it rises until, over the whole horizon, the mean and
        the spread change by less than `tolerance` of their peaks.
    dt
        For a continuous plant, the time between steps. By default the steps span five of the
        mean member's slowest time constants.
    outputs
        A matrix C, a map from names to its rows, or names of the plant's states, inputs and
        outputs. By default the states.

    Examples
    --------
    >>> plant = Plant.from_sympy([["a"]], None, {"a": (0, 1)}, dt=1)
    >>> simulate(plant, None, x0=[1], steps=3).mean.round(4)
    array([[1.    , 0.5   , 0.3333, 0.25  ]])
    """
    loop = connect(plant, K)
    family, steps = loop.plant, _checks.integer(steps, "steps")
    states = loop.states
    x0 = _checks.vector(on_one_list(x0, "x0", states), "x0")
    if len(x0) not in (family.own, len(family.states), len(states)):
        raise InputError(f"x0 must be a vector of length {len(states)}; found shape {x0.shape}")
    rows, tolerance = loop.rows(outputs), _checks.positive(tolerance, "tolerance")
    # The plant's outputs are followed only if they are asked for.
    seen = np.array([*rows.values()])
    count = len(states) + len(family.inputs)
    count = seen.shape[1] if seen[:, count:].any() else count
    every = np.eye(count, seen.shape[1])
    closed = Loop.of(family, loop.wiring, out_of=every).closed(loop.gain)
    period, size = _period(closed, steps, dt), max(count, len(closed.states)) * (steps + 1)
    paths = functools.partial(_paths, closed, x0, steps, period)
    if order is None:
        most = min(2**29 / size, family.most_points)
        result = converged(paths, family.box, size, _distance, tolerance, most)
        if result.change and result.change > tolerance:
            warn(
                f"the response has converged only to {result.change:.1g} of its peaks, at order "
                f"{result.order}. Take fewer steps, or pass a higher order or tolerance",
                AccuracyWarning,
            )
    else:
        order = _checks.integer(order, "order")
        result = Projection(project(paths, family.box, order, size), order, None)
    own, driving, _ = np.vsplit(np.eye(count), np.cumsum([len(states), len(family.inputs)]))
    groups = (states, own), (family.inputs, driving), (tuple(rows), seen[:, :count])
    x, u, y = (Signals(names, C, result.expansion, paths) for names, C in groups)
    time = period * np.arange(steps + 1)
    return Response(time, x, u, y, result.order, result.change, plant.coverage)


def box_of(signals: Signals) -> Parameters:
    return signals._states.parameters


def _period(closed: Family, steps: int, dt: float | None) -> float:
    own = closed.time.dt
    if dt is not None:
        period = _checks.positive(_checks.number(dt, "dt"), "dt")
        if own and not np.isclose(period, own, rtol=1e-9, atol=0):
            raise InputError(f"dt = {period:g} disagrees with the plant's dt = {own:g}")
        return period
    if own:
        return own
    poles = np.linalg.eigvals(closed.at(closed.box.mean).A[0])
    # An undamped mode has no time constant, so show a few of its periods.
    rates = np.maximum(np.abs(poles.real), np.abs(poles.imag) / 20)
    return 5 / max(steps, 1) / float(min(rates[rates > 1e-9 * rates.max()], default=1.0))


@np.errstate(all="ignore")
def _paths(closed: Family, x0: Array, steps: int, period: float, x: Array) -> Array:
    """The members' signals, (members, signals, steps + 1). Each product doubles the horizon."""
    A, _, C, _ = closed.at(x)
    power, states = closed.time.transition(A, period), np.empty((*A.shape[:2], steps + 1))
    states[..., 0], done = np.pad(x0, (0, A.shape[1] - len(x0))), 1
    while done <= steps:
        more = min(done, steps + 1 - done)
        np.matmul(power, states[..., :more], out=states[..., done : done + more])
        power, done = power @ power, done + more
    if (wild := ~(np.abs(states[..., -1]) < 1e100).all(axis=1)).any():
        where = point_text(closed.box.named(x[wild.argmax()]))
        raise InputError(f"the response overflows: the loop is unstable at {where}, or x0 is huge")
    return np.asarray(C @ states)


def _distance(coarse: Expansion, fine: Expansion) -> float:
    means = coarse.mean, fine.mean
    spreads = [np.linalg.norm(e.coefficients[1:], axis=0) for e in (coarse, fine)]
    # A peak that is mere rounding beside the signal's own size is not a peak to be measured by.
    rounding = 1e-7 * (np.abs(means[1]) + spreads[1]).max(axis=1) + 1e-300
    changes = [
        abs(a - b).max(axis=1) / (abs(b).max(axis=1) + rounding) for a, b in (means, spreads)
    ]
    return float(np.max(changes))
