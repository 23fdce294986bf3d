"""From a user's gains, signals and weights, by name or by size, to what the inner layers take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._types import Matrix, Signals
from pcrobust.errors import AccuracyWarning, InputError, warn
from pcrobust.models.controller import Controller, feedback_of
from pcrobust.models.functions import fits_dt
from pcrobust.models.plant import Plant, family_of
from pcrobust.systems.family import Family
from pcrobust.systems.feedback import Feedback
from pcrobust.systems.labels import axes_of, in_order, on_one_list, places
from pcrobust.systems.loop import Cost, Loop, cost_loop, disk_loop, whole_state
from pcrobust.systems.weights import Weights, covariance
from pcrobust.verifier.formula import support
from pcrobust.verifier.loop import Wiring

Rows: TypeAlias = Signals | Mapping[str, Matrix]
"""Signals by name, the matrix that gives them from the state, or its rows by name."""


@dataclass(frozen=True, eq=False)
class Connection:
    """A plant and a controller that fit together."""

    plant: Family
    wiring: Wiring
    gain: Array
    given: Array | Controller
    """The user's K, cleaned."""
    sensor_names: tuple[str, ...]
    integrator_names: tuple[str, ...] = ()

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the plant's states, and then of the integrators."""
        return (*self.plant.states, *self.integrator_names)

    def closed(self) -> Family:
        """The closed loop, without ports."""
        return Loop.of(self.plant, self.wiring).closed(self.gain)

    def weights(
        self, Q: Any, R: Any, N: Any = None, x0: Any = None, W: Any = None, V: Any = None
    ) -> Weights:
        return weights_for(self.plant, self.integrator_names, self.sensor_names, Q, R, N, x0, W, V)

    def cost(self, weights: Weights) -> Cost:
        return cost_loop(self.plant, self.wiring, weights)

    def disk(self, inputs: Any = None) -> Loop:
        """The loop of S − I/2 at the named inputs, by default all."""
        return disk_loop(self.plant, self.wiring, self._inputs(inputs))

    def transfer(self, inputs: Any = None, outputs: Any = None) -> Loop:
        """From disturbances at the named inputs, or through a matrix into the state, to outputs.

        Those are names of states, outputs and inputs, or a matrix on the state. By default they
        are the plant's outputs, or else its states.
        """
        (n, m), (k, p) = self.plant.B.shape, self.wiring.integrators.shape
        if inputs is None or _checks.are_names(inputs):
            into = np.eye(n + k + m + p)[:, n + k + self._inputs(inputs)]
        else:
            inputs = _checks.real_array(in_order(inputs, "inputs", self.states), "inputs")
            into = on_states(self.plant, inputs.T, "inputs.T", k).T
            into = np.pad(into, [(0, m + p), (0, 0)])
        if outputs is None and self.plant.outputs:
            out_of = np.eye(n + k + m + len(self.plant.outputs))[n + k + m :]
        else:
            outputs = self.plant.states[: self.plant.own] if outputs is None else outputs
            out_of = np.array([*self.rows(outputs).values()])
        return Loop.of(self.plant, self.wiring, into, out_of)

    def rows(self, outputs: Any) -> dict[str, Array]:
        """Named rows on (x, q, u, outputs), from `Rows`. None gives the states."""
        family, k, states = self.plant, len(self.integrator_names), self.states
        rest = len(family.inputs) + len(family.outputs)
        if outputs is None or (_checks.are_names(outputs) and not isinstance(outputs, Mapping)):
            names = states if outputs is None else _checks.signals(outputs, "outputs")
            known = (*states, *family.inputs)
            chosen = range(len(states)) if outputs is None else _located(family, names, known)
            return dict(zip(names, np.eye(len(states) + rest)[chosen], strict=True))
        if not isinstance(outputs, Mapping):
            C = on_states(family, in_order(outputs, "outputs", None, states), "outputs", k)
            outputs = dict(zip(_checks.labels(None, "outputs", len(C), "y"), C, strict=True))
        if not outputs:
            raise InputError("outputs must hold at least one row")

        def padded(row: Any, name: str) -> Array:
            vector = _checks.vector(on_one_list(row, name, states), name)
            return np.pad(on_states(family, vector, name, k, rows=1)[0], (0, rest))

        return {name: padded(row, f"output {name!r}") for name, row in outputs.items()}

    def _inputs(self, inputs: Any) -> Array:
        known = self.plant.inputs
        if not known:
            raise InputError("the plant has no input (B is None)")
        if inputs is not None and not _checks.are_names(inputs):
            raise InputError(f"inputs must be names among {', '.join(known)}; found {inputs!r:.80}")
        names = known if inputs is None else _checks.signals(inputs, "inputs")
        return np.array([known.index(_checks.one_of(name, "input", known)) for name in names])


def connect(plant: Plant, K: Any) -> Connection:
    """Check that a gain or a controller fits the plant. None is the open loop."""
    family = family_of(plant)
    if isinstance(K, Controller):
        return _connected(family, feedback_of(K), K)
    if not axes_of(K) and (hasattr(K, "controller") or hasattr(K, "dt")):
        raise InputError(
            f"K must be a matrix or a Controller; found {type(K).__name__}. Pass "
            "design.controller, or Controller.from_control(system)"
        )
    (n, m), wiring = family.B.shape, whole_state(family)
    K = in_order(K, "K", family.inputs, family.states)
    try:
        gain = _checks.frozen(np.zeros((m, n)) if K is None else on_states(family, K, "K", rows=m))
    except InputError as error:
        hint = ". For a gain on measurements, pass a Controller" * ("have shape" in str(error))
        raise InputError(f"{error}{hint}") from None
    return Connection(family, wiring, gain, gain, family.states)


def _connected(family: Family, feedback: Feedback, given: Controller) -> Connection:
    _require_period(feedback.dt, family.time.dt)
    integrators, (m, p) = feedback.integrator_names, feedback.sizes
    # A design's own plant lists the integrators too, and they must not be counted twice.
    if family.base and family.states == (*family.base.states, *integrators):
        family = family.base
    table = feedback.sensor_table
    sensors, names = sensors_of(family, feedback.measured if table is None else table, p)
    if m != len(family.inputs):
        raise InputError(
            f"the controller drives {m} inputs, but the plant has {len(family.inputs)}"
        )
    if p != len(sensors):
        raise InputError(
            f"the controller takes {p} measurements, but {len(sensors)} are measured "
            f"({', '.join(names)}). Say what it measures with measured="
        )
    for label, name in zip(feedback.labels, names, strict=False):
        if label != name and label in (*family.states, *family.outputs):
            warn(
                f"the controller calls a measurement {label!r}, which is a signal of the plant, "
                f"but it is given {name!r} there, as measured= says",
                AccuracyWarning,
            )
    # A controller that knows its signals' names follows them to their places in this plant.
    order = places(feedback.sensor_names or names, names, "the measurements")
    sensors, names = sensors[order], tuple(names[i] for i in order)
    rows = places(family.inputs, feedback.input_names, "the inputs")
    gain = _checks.frozen(np.vstack([feedback.gain[rows], feedback.gain[m:]]))
    for name in feedback.schedule.ranges:
        _checks.one_of(name, "scheduling parameter", family.box.names)
    terms = np.stack(np.hsplit(feedback.gain[:m], len(feedback.schedule.exponents)))
    if (tied := terms[..., :p].any(axis=(0, 1)) & feeds_through(family, sensors)).any():
        raise InputError(
            f"{names[tied.argmax()]} depends directly on the input (D is not 0), and the "
            "controller has a direct term from it. That is an algebraic loop: filter or delay it"
        )
    wiring = Wiring(sensors, feedback.integrators, feedback.states, feedback.schedule)
    return Connection(family, wiring, gain, given, names, integrators)


def _require_period(own: float | None, dt: float) -> None:
    if fits_dt(own, dt):
        return
    advice = "Sample the controller" if dt else "Sample the plant, with plant.discretize(dt)"
    advice = "They must have one period" if own and dt else advice
    raise InputError(f"the controller's dt = {own} differs from the plant's dt = {dt:g}. {advice}")


def sensors_of(
    family: Family, measured: Any, count: int | None = None
) -> tuple[Array, tuple[str, ...]]:
    """The rows that give y from (x, outputs), and y's names.

    None is the whole state; or without the past inputs, if that makes `count` measurements.
    """
    n, outputs = len(family.states), len(family.outputs)
    if measured is None:
        size = family.own if count == family.own else n
        return np.eye(size, n + outputs), family.states[:size]
    if _checks.are_names(measured):
        names = tuple(_checks.signals(measured, "measured"))
        return np.eye(n + outputs)[_located(family, names, family.states)], names
    C = on_states(family, in_order(measured, "measured", None, family.states), "measured")
    names = tuple(family.states[i] for i in C.argmax(axis=1))
    is_choice = len(set(names)) == len(C) and np.array_equal(C, np.eye(n)[C.argmax(axis=1)])
    names = names if is_choice else _checks.labels(None, "measured", len(C), "y")
    return np.pad(C, [(0, 0), (0, outputs)]), names


def noisy_sensors(family: Family, V: Any) -> int | None:
    """How many states V says are measured. Past inputs count only if V gives them a noise."""
    if V is None:
        return None
    size = len(V) if isinstance(V, Mapping) else max(_checks.real_array(V, "V").shape, default=1)
    return size if size == len(family.states) else family.own


def feeds_through(family: Family, sensors: Array) -> Array:
    """Which measurements can depend directly on the input."""
    return np.asarray((sensors[:, len(family.states) :] != 0) @ support(family.D).any(axis=1))


def _located(family: Family, names: Any, before: Sequence[str]) -> Array:
    """The places of the names among `before` and then the outputs."""
    known = [*before, *family.outputs]
    for name in names:
        _checks.one_of(name, "signal", dict.fromkeys(known))
        if name in family.states and name in family.outputs:
            _, _, [C], [D] = family.at(family.box.mean)
            row = np.append(C[i := family.outputs.index(name)], D[i])
            if not np.array_equal(row, np.eye(len(row))[family.states.index(name)]):
                raise InputError(
                    f"{name!r} names both a state and an output that differs from it. Rename one, "
                    "with states= or outputs="
                )
    return np.array([known.index(name) for name in names], dtype=int)


def _layouts(family: Family, integrators: int) -> dict[int, Array]:
    """For each size that an array may have, the states (x, q) that its entries stand for."""
    n, own = len(family.states), np.arange(family.own)
    choices = own, np.arange(n), np.r_[own, n : n + integrators], np.arange(n + integrators)
    return {len(chosen): chosen for chosen in choices}


def on_states(
    family: Family, value: Any, name: str, integrators: int = 0, rows: int | None = None
) -> Array:
    """A matrix with a column for each state. Those of past inputs and integrators may be absent."""
    array, size = _checks.real_array(value, name), len(family.states) + integrators
    width = array.shape[-1] if array.ndim == 2 else array.size // (rows or 1)
    chosen = _layouts(family, integrators).get(width, np.arange(size))
    array = _checks.matrix(array, name, rows, len(chosen))
    if rows is None and not len(array):
        raise InputError(f"{name} must have at least one row")
    return np.asarray(array @ np.eye(size)[chosen])


def weights_for(
    family: Family,
    integrators: tuple[str, ...],
    sensors: tuple[str, ...],
    Q: Any,
    R: Any,
    N: Any = None,
    x0: Any = None,
    W: Any = None,
    V: Any = None,
) -> Weights:
    """Weights by name or by size, for the plant's states and then the named integrators."""
    states, k, m = (*family.states, *integrators), len(integrators), len(family.inputs)
    layouts, n, own = _layouts(family, k), len(states), np.arange(family.own)
    outputs, inputs = np.zeros(len(family.outputs)), family.inputs
    is_series = len(axes := axes_of(Q)) == 1
    names_outputs = is_series and {*(axes[0] or ())} & {*family.outputs}
    Q = dict(zip(axes[0] or (), Q, strict=True)) if names_outputs else on_one_list(Q, "Q", states)
    R, V = on_one_list(R, "R", inputs), on_one_list(V, "V", sensors)
    W, N = on_one_list(W, "W", states), in_order(N, "N", states, inputs)
    x0 = on_one_list(x0, "x0", states)
    if isinstance(Q, Mapping):
        diagonal = np.zeros(n + len(outputs))
        diagonal[_located(family, Q, states)] = _entries(Q, "Q")
        Q, outputs = np.split(diagonal, [n])
    else:
        Q = _padded(Q, "Q", layouts, n, everywhere=np.r_[own, n - k : n])
    if N is not None and k + family.past:
        N = on_states(family, _checks.real_array(N, "N").T, "N.T", k, rows=m).T
    if x0 is not None:
        if W is not None or V is not None:
            raise InputError("give either x0, for a cost from an initial state, or noises W and V")
        x0 = _padded(x0, "x0", layouts, n, everywhere=own if len(own) == 1 else None)
    weights = Weights.of(n, m, Q, _by_name(R, "R", "input", inputs), N, x0)
    weights = replace(weights, outputs=_checks.frozen(outputs))
    if W is None and V is None:
        return weights
    W = _padded(_by_name(0 if W is None else W, "W", "state", states), "W", layouts, n, own)
    V = None if V is None else covariance(_by_name(V, "V", "signal", sensors), "V", len(sensors))
    return replace(weights, X0=covariance(W, "W", n), V=V)


def _entries(given: Mapping[str, Any], name: str) -> Array:
    values = np.array([_checks.number(x, f"{name}[{key!r}]") for key, x in given.items()])
    if (values < 0).any():
        raise InputError(f"{name}[{list(given)[values.argmin()]!r}] must not be negative")
    return values


def _by_name(value: Any, name: str, kind: str, known: Sequence[str]) -> Any:
    """The diagonal of a weight that is given by name, and any other as it is."""
    if not isinstance(value, Mapping):
        return value
    chosen = [known.index(_checks.one_of(key, kind, known)) for key in value]
    return _entries(value, name) @ np.eye(len(known))[chosen]


def _padded(
    value: Any, name: str, layouts: dict[int, Array], size: int, everywhere: Array | None
) -> Any:
    """A vector or a square matrix on all the states. A number stands for those of `everywhere`."""
    array = _checks.real_array(value, name)
    if array.size == 1:
        if everywhere is None or len(everywhere) == size:
            return array
        diagonal = array.item() * np.eye(size)[everywhere].sum(axis=0)
        return np.diag(diagonal) if array.ndim == 2 else diagonal
    if array.ndim > 2 or max(array.shape) not in layouts:
        return array
    spread = np.eye(size)[layouts[max(array.shape)]]
    if array.size == len(spread):
        return array.ravel() @ spread
    return spread.T @ array @ spread if array.shape == (len(spread),) * 2 else array
