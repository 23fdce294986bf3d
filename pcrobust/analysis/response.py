"""The response from an initial state, as a polynomial chaos expansion at each time."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable, point_text, table
from pcrobust.chaos.expansion import Expansion, combine, orthonormal_values
from pcrobust.chaos.projection import Projection, converged, project
from pcrobust.chaos.quadrature import sobol
from pcrobust.errors import AccuracyWarning, InputError, warn
from pcrobust.linalg.stacks import chunks
from pcrobust.models.plant import Plant, require_plant
from pcrobust.models.problem import output_rows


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

    def quantile(self, q: Any) -> Array:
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
        The expansion's order. If it was chosen, by how much the last rise changed any state's mean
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
    K: Any,
    x0: Any,
    steps: int,
    *,
    order: int | None = None,
    dt: float | None = None,
    outputs: Any = None,
    tolerance: float = 1e-4,
) -> Response:
    """The mean and spread of the response of u = Kx from the state x0.

    Parameters
    ----------
    K
        None is the open loop.
    order
        The order of the expansion. By default it rises until, over the whole horizon, the mean and
        the spread change by less than `tolerance` of their peaks.
    dt
        For a continuous plant, the time between steps. By default the steps span five of the
        mean member's slowest time constants.
    outputs
        A matrix C, or a map from names to its rows. By default the states.

    Examples
    --------
    >>> plant = Plant.from_sympy([["a"]], None, {"a": (0, 1)}, dt=1)
    >>> simulate(plant, None, x0=[1], steps=3).mean.round(4)
    array([[1.    , 0.5   , 0.3333, 0.25  ]])
    """
    K, n = require_plant(plant)._gain(K), len(plant.states)
    x0, steps = _checks.vector(x0, "x0", n), _checks.integer(steps, "steps")
    rows, tolerance = output_rows(plant, outputs), _checks.positive(tolerance, "tolerance")
    period, size = _period(plant, K, steps, dt), n * (steps + 1)
    paths = functools.partial(_paths, plant, K, x0, steps, period)
    if order is None:
        most = min(2**29 / size, 5 / (plant._source.seconds_per_point + 1e-9))
        result = converged(paths, plant._box, size, _distance, tolerance, most)
        if result.change and result.change > tolerance:
            warn(
                f"the response has converged only to {result.change:.1g} of its peaks, at order "
                f"{result.order}. Take fewer steps, or pass a higher order or tolerance",
                AccuracyWarning,
            )
    else:
        order = _checks.integer(order, "order")
        result = Projection(project(paths, plant._box, order, size), order, None)
    groups = (plant.states, np.eye(n)), (plant.inputs, K), (tuple(rows), np.array([*rows.values()]))
    states, inputs, seen = (Signals(names, C, result.expansion, paths) for names, C in groups)
    time = period * np.arange(steps + 1)
    return Response(time, states, inputs, seen, result.order, result.change, plant.coverage)


def _period(plant: Plant, K: Array, steps: int, dt: float | None) -> float:
    if dt is not None:
        period = _checks.positive(_checks.number(dt, "dt"), "dt")
        if plant.dt and not np.isclose(period, plant.dt, rtol=1e-9, atol=0):
            raise InputError(f"dt = {period:g} disagrees with the plant's dt = {plant.dt:g}")
        return period
    if plant.dt:
        return plant.dt
    poles = np.linalg.eigvals(plant._closed_loop(K, plant._box.mean)[0])
    # An undamped mode has no time constant, so show a few of its periods.
    rates = np.maximum(np.abs(poles.real), np.abs(poles.imag) / 20)
    return 5 / max(steps, 1) / float(min(rates[rates > 1e-9 * rates.max()], default=1.0))


@np.errstate(all="ignore")
def _paths(plant: Plant, K: Array, x0: Array, steps: int, period: float, x: Array) -> Array:
    """The states of the members at x, (members, n, steps + 1). Each product doubles the horizon."""
    power = plant._time.transition(plant._closed_loop(K, x), period)
    states = np.empty((len(x), len(x0), steps + 1))
    states[..., 0], done = x0, 1
    while done <= steps:
        more = min(done, steps + 1 - done)
        np.matmul(power, states[..., :more], out=states[..., done : done + more])
        power, done = power @ power, done + more
    if (wild := ~(np.abs(states[..., -1]) < 1e100).all(axis=1)).any():
        where = point_text(plant._box.named(x[wild.argmax()]))
        raise InputError(f"the response overflows: the loop is unstable at {where}, or x0 is huge")
    return states


def _distance(coarse: Expansion, fine: Expansion) -> float:
    means = coarse.mean, fine.mean
    spreads = [np.linalg.norm(e.coefficients[1:], axis=0) for e in (coarse, fine)]
    # A peak that is mere rounding beside the signal's own size is not a peak to be measured by.
    floor = 1e-7 * (np.abs(means[1]) + spreads[1]).max(axis=1) + 1e-300
    changes = [abs(a - b).max(axis=1) / (abs(b).max(axis=1) + floor) for a, b in (means, spreads)]
    return float(np.max(changes))
