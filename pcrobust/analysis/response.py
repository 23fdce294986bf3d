"""The response to an initial state or a step, as a polynomial chaos expansion at each time."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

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
from pcrobust.models.arguments import Connection, Rows, connect
from pcrobust.models.controller import Gain
from pcrobust.models.plant import Plant
from pcrobust.numerics.stacks import chunks
from pcrobust.systems.coordinates import for_floats
from pcrobust.systems.family import Family
from pcrobust.systems.labels import on_one_list

_TIME_CONSTANTS = 5
_STEPS, _FEWEST_STEPS, _MOST_STEPS = 200, 20, 5000
"""By default: in continuous time, and the range for a given period."""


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
    x0: Matrix | None = None,
    steps: int | None = None,
    *,
    order: int | None = None,
    dt: float | None = None,
    outputs: Rows | None = None,
    tolerance: float = 1e-4,
    step: Mapping[str, float] | None = None,
) -> Response:
    """The mean and spread of the response from the state x0, to a `step`, or to both.

    Parameters
    ----------
    K
        A gain for u = Kx, or a `Controller`, which starts at rest. None is the open loop.
    steps
        How many. By default 200 in continuous time, and in discrete time as many as span five of
        the mean member's slowest time constants.
    step
        Maps sources, such as an input or "reference[y]", to the values that they take from time 0.
    order
        The order of the expansion. By default it rises until, over the whole horizon, the mean and
        the spread change by less than `tolerance` of their peaks.
    dt
        For a continuous plant, the time between steps. By default the steps span five of the
        mean member's slowest time constants.
    outputs
        A matrix C, a map from names to its rows, or names of targets, as in `worst_gain`. By
        default the states; but the plant's outputs for a step, or for a transfer function.

    Examples
    --------
    >>> plant = Plant.from_sympy([["a"]], None, {"a": (0, 1)}, dt=1)
    >>> simulate(plant, None, x0=[1], steps=3).mean.round(4)
    array([[1.    , 0.5   , 0.3333, 0.25  ]])
    >>> lag = Plant.from_transfer("k/(s + 1)", {"k": (1, 3)}, dt=0, outputs=["y"])
    >>> simulate(lag, -1, step={"reference[y]": 1}).outputs.trajectory(k=3)[0, -1].round(2)
    np.float64(0.75)
    """
    loop = connect(plant, K)
    family, states, ports = loop.plant, loop.states, loop.ports
    if x0 is None and step is None:
        raise InputError("simulate needs an initial state x0, or a step such as step={'u': 1}")
    tolerance, inputs = _checks.positive(tolerance, "tolerance"), family.all_inputs
    is_for_outputs = outputs is None and family.outputs and (step or family.is_transfer)
    rows = loop.output_rows() if is_for_outputs else loop.rows(outputs)
    sources = np.column_stack([_initial(loop, x0), _stepped(loop, step)])
    groups = loop.rows(None), ports.inputs, rows
    # Only the signals that are asked for are followed, as sums of the fewest plain ones.
    seen = [np.reshape([*group.values()], (-1, ports.width + ports.height)) for group in groups]
    seen = [
        np.column_stack([M[:, : ports.width], M[:, ports.width :] @ sources[:, 1]]) for M in seen
    ]
    is_used = np.asarray(np.vstack(seen).any(axis=0))
    closed = loop.loop(sources, np.eye(ports.width)[is_used[:-1]]).closed(loop.gain)
    closed = for_floats(closed)
    period, steps = _horizon(closed, steps, dt)
    size = max(int(is_used.sum()), len(closed.states)) * (steps + 1)
    paths = functools.partial(_paths, closed, bool(is_used[-1]), steps, period)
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
    pairs = zip((states, inputs, tuple(rows)), seen, strict=True)
    x, u, y = (Signals(names, C[:, is_used], result.expansion, paths) for names, C in pairs)
    time = period * np.arange(steps + 1)
    return Response(time, x, u, y, result.order, result.change, plant.coverage)


def member_paths(signals: Signals, x: Array) -> Array:
    """As `trajectory`, for points in the user's units. They make the first axis."""
    return np.asarray(signals._rows @ signals._paths(x))


def box_of(signals: Signals) -> Parameters:
    return signals._states.parameters


def _initial(loop: Connection, x0: Any) -> Array:
    """The initial state, as a source that adds to the state."""
    family, states = loop.plant, loop.states
    if x0 is None or (np.ndim(x0) == 0 and _checks.number(x0, "x0") == 0):
        return np.zeros(loop.ports.height)
    x0 = _checks.vector(on_one_list(x0, "x0", states), "x0")
    if len(x0) not in (family.own, len(family.states), len(states)):
        raise InputError(f"x0 must be a vector of length {len(states)}; found shape {x0.shape}")
    return np.pad(x0, (0, loop.ports.height - len(x0)))


def _stepped(loop: Connection, step: Any) -> Array:
    """The sum of the sources, each times its size."""
    if step is None:
        return np.zeros(loop.ports.height)
    if not isinstance(step, Mapping) or not step:
        raise InputError(f"step must map sources to sizes, such as {{'u': 1}}; found {step!r:.80}")
    sizes = [_checks.number(size, f"step[{name!r}]") for name, size in step.items()]
    return np.asarray(loop.ports.columns(list(step), "step") @ sizes)


def _horizon(closed: Family, steps: int | None, dt: float | None) -> tuple[float, int]:
    """The time between steps, and their number."""
    own, steps = closed.time.dt, None if steps is None else _checks.integer(steps, "steps")
    period = own if dt is None else _checks.positive(_checks.number(dt, "dt"), "dt")
    if own and not np.isclose(period, own, rtol=1e-9, atol=0):
        raise InputError(f"dt = {period:g} disagrees with the plant's dt = {own:g}")
    if period and steps is not None:
        return period, steps
    poles = closed.time.as_rates(np.linalg.eigvals(closed.at(closed.box.mean).A[0]))
    # An undamped mode has no time constant, so show a few of its periods.
    rates = np.maximum(np.abs(poles.real), np.abs(poles.imag) / 20)
    span = _TIME_CONSTANTS / float(min(rates[rates > 1e-9 * rates.max()], default=1.0))
    if period:
        return period, int(np.clip(span / period + len(poles), _FEWEST_STEPS, _MOST_STEPS))
    steps = _STEPS if steps is None else steps
    return span / max(steps, 1), steps


@np.errstate(all="ignore")
def _paths(closed: Family, with_one: bool, steps: int, period: float, x: Array) -> Array:
    """The members' signals, (members, signals, steps + 1), and `with_one` a last that is 1.

    The loop's two inputs are the initial state and the step, which is held as one more state. Each
    product doubles the horizon.
    """
    A, B, C, D = closed.at(x)
    n = A.shape[1]
    held = np.zeros((len(A), n + 1, n + 1))
    held[:, :n, :n], held[:, :n, n], held[:, n, n] = A, B[..., 1], closed.time.edge
    power, states = closed.time.transition(held, period), np.empty((len(A), n + 1, steps + 1))
    states[:, :n, 0], states[:, n, 0], done = B[..., 0], 1, 1
    while done <= steps:
        more = min(done, steps + 1 - done)
        np.matmul(power, states[..., :more], out=states[..., done : done + more])
        power, done = power @ power, done + more
    if (wild := ~(np.abs(states[..., -1]) < 1e100).all(axis=1)).any():
        where = point_text(closed.box.named(x[wild.argmax()]))
        raise InputError(f"the response overflows: the loop is unstable at {where}, or x0 is huge")
    signals = C @ states[:, :n] + D[..., 1:]
    return np.concatenate([signals, states[:, n:]], axis=1) if with_one else np.asarray(signals)


def _distance(coarse: Expansion, fine: Expansion) -> float:
    means = coarse.mean, fine.mean
    spreads = [np.linalg.norm(e.coefficients[1:], axis=0) for e in (coarse, fine)]
    # A peak that is mere rounding beside the signal's own size is not a peak to be measured by.
    rounding = 1e-7 * (np.abs(means[1]) + spreads[1]).max(axis=1) + 1e-300
    changes = [
        abs(a - b).max(axis=1) / (abs(b).max(axis=1) + rounding) for a, b in (means, spreads)
    ]
    return float(np.max(changes))
