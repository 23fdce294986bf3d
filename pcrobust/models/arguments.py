"""From a user's gains, signals and weights, by name or by size, to what the inner layers take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._types import Matrix, Signals
from pcrobust.errors import AccuracyWarning, InputError, warn
from pcrobust.models.controller import Controller, feedback_of
from pcrobust.models.libraries import fits_dt
from pcrobust.models.plant import Plant, family_of
from pcrobust.models.signals import Ports
from pcrobust.systems.family import Family
from pcrobust.systems.feedback import Feedback
from pcrobust.systems.labels import axes_of, in_order, on_one_list, places
from pcrobust.systems.loop import Cost, Loop, cost_loop, less_a_half, whole_state
from pcrobust.systems.weights import Weights, covariance
from pcrobust.verifier.formula import block, support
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

    @cached_property
    def ports(self) -> Ports:
        return Ports(self.plant, self.wiring.sensors, self.sensor_names, self.integrator_names)

    def loop(self, into: Array | None = None, out_of: Array | None = None) -> Loop:
        """From sources to targets, in the states that suit floats and enclosures."""
        return Loop.of(self.plant, self.wiring, into, out_of, is_unmixed=True)

    def closed(self) -> Family:
        """The closed loop, without ports."""
        return self.loop().closed(self.gain)

    def weights(
        self, Q: Any, R: Any, N: Any = None, x0: Any = None, W: Any = None, V: Any = None
    ) -> Weights:
        return weights_for(self.plant, self.integrator_names, self.sensor_names, Q, R, N, x0, W, V)

    def cost(self, weights: Weights) -> Cost:
        return cost_loop(self.plant, self.wiring, weights, is_unmixed=True)

    def disk(self, at: Any = None) -> Loop:
        """The loop of S − I/2 at the named inputs or measurements, by default all driven inputs."""
        return less_a_half(self.loop(*self.ports.cuts(at)))

    def disk_at_sensors(self, names: Sequence[str]) -> Loop:
        """The same at measurements, even if an input has the name of one."""
        return less_a_half(self.loop(*self.ports.sensor_cuts(names)))

    def transfer(self, inputs: Any = None, outputs: Any = None) -> Loop:
        """From named sources, or through a matrix into the state, to `Rows`.

        By default that is from all the inputs to the plant's outputs, or else to its states.
        """
        plant, k = self.plant, len(self.integrator_names)
        if inputs is None and not plant.all_inputs:
            raise InputError("the plant has no input (B is None)")
        if inputs is None or _checks.are_names(inputs):
            into = self.ports.columns(plant.all_inputs if inputs is None else inputs, "inputs")
        else:
            inputs = _checks.real_array(in_order(inputs, "inputs", self.states), "inputs")
            into = on_states(plant, inputs.T, "inputs.T", k).T
            into = np.pad(into, [(0, self.ports.height - len(into)), (0, 0)])
        if outputs is None:
            rows = self.output_rows() or self.rows(plant.states[: plant.own])
        else:
            rows = self.rows(outputs)
        return self.loop(into, np.array([*rows.values()]))

    def output_rows(self) -> dict[str, Array]:
        """The plant's outputs as targets, even if a state or an input has the name of one."""
        names = self.plant.outputs
        rows = np.eye(self.ports.width)[self.ports.width - len(names) :]
        return dict(zip(names, map(self.ports.target, rows), strict=True))

    def rows(self, outputs: Any) -> dict[str, Array]:
        """Named targets, from `Rows`. None gives the states."""
        family, k, states = self.plant, len(self.integrator_names), self.states
        if outputs is None:
            return dict(zip(states, map(self.ports.target, np.eye(len(states))), strict=True))
        if _checks.are_names(outputs) and not isinstance(outputs, Mapping):
            names, targets = list(_checks.signals(outputs, "outputs")), self.ports.targets
            for name in names:
                _require_one_meaning(family, _checks.one_of(name, "signal", targets))
                _question_an_input(family, name)
            return {name: targets[name] for name in names}
        if not isinstance(outputs, Mapping):
            C = on_states(family, in_order(outputs, "outputs", None, states), "outputs", k)
            outputs = dict(zip(_checks.labels(None, "outputs", len(C), "y"), C, strict=True))
        if not outputs:
            raise InputError("outputs must hold at least one row")

        def padded(row: Any, name: str) -> Array:
            vector = _checks.vector(on_one_list(row, name, states), name)
            return self.ports.target(on_states(family, vector, name, k, rows=1)[0])

        return {name: padded(row, f"output {name!r}") for name, row in outputs.items()}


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
    if family.is_transfer and not family.base and (on_outputs := _on_outputs(family, K)):
        return on_outputs
    K = in_order(K, "K", family.inputs, family.states)
    try:
        gain = _checks.frozen(np.zeros((m, n)) if K is None else on_states(family, K, "K", rows=m))
    except InputError as error:
        hint = ". For a gain on measurements, pass a Controller" * ("have shape" in str(error))
        raise InputError(f"{error}{hint}") from None
    if family.is_transfer and gain.any():
        note = "K has a column for each state of the realisation, so it is that of u = Kx"
        family = replace(family, notes=(*family.notes, note))
    return Connection(family, wiring, gain, gain, family.states)


def _on_outputs(family: Family, K: Any) -> Connection | None:
    """The loop of u = Ky, if the gain has that size."""
    shape = len(family.inputs), len(family.outputs)
    if any(label in family.states for axis in axes_of(K) for label in axis or ()):
        return None
    K = np.zeros(shape) if K is None else in_order(K, "K", family.inputs, family.outputs)
    if _checks.real_array(K, "K").size != shape[0] * shape[1]:
        return None
    gain = _checks.frozen(_checks.matrix(K, "K", *shape))
    feedback = Feedback(gain, np.zeros((0, shape[1])), 0, None, None)
    return _connected(family, feedback, gain)


def _connected(family: Family, feedback: Feedback, given: Array | Controller) -> Connection:
    _require_period(feedback.dt, family.time.dt)
    integrators, (m, p) = feedback.integrator_names, feedback.sizes
    # A design's own plant lists the integrators too, and they must not be counted twice.
    if family.base and family.states == (*family.base.states, *integrators):
        family = family.base
    table = feedback.sensor_table
    sensors, names = sensors_of(family, feedback.measured if table is None else table, p)
    if m != len(family.inputs):
        besides = ", besides its disturbances" * bool(family.disturbances)
        raise InputError(
            f"the controller drives {m} inputs, but the plant has {len(family.inputs)}{besides}"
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
    # `verifier.loop.closed` needs (KD)²K = 0, for the signals that pass through a direct term.
    K = (np.stack(np.hsplit(gain, len(feedback.schedule.exponents))) != 0).any(axis=0)
    D = (sensors[:, len(family.states) :] != 0) @ support(family.D)
    if (tied := (D @ K[:m]).any(axis=1) & _reaches(K[:, :p], D)).any():
        raise InputError(
            f"{names[tied.argmax()]} depends directly on the input (D is not 0), and the "
            "controller has a direct term from it. That is an algebraic loop: filter or delay it"
        )
    wiring = Wiring(sensors, feedback.integrators, feedback.states, feedback.schedule)
    return Connection(family, wiring, gain, given, names, integrators)


def _reaches(K: Array, D: Array) -> Array:
    """Which measurements reach the gain again at once, by its direct term and the plant's."""
    return np.asarray((K @ D @ K[: D.shape[1]]).any(axis=0))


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

    None is the whole state; or without the past inputs, if that makes `count` measurements. For a
    transfer function it is the outputs.
    """
    n, outputs = len(family.states), len(family.outputs)
    if measured is None and family.is_transfer:
        return np.eye(n + outputs)[n:], family.outputs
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
        _require_one_meaning(family, _checks.one_of(name, "signal", dict.fromkeys(known)))
    return np.array([known.index(name) for name in names], dtype=int)


def _require_one_meaning(family: Family, name: str) -> None:
    if name in family.states and _differs(family, name, family.states.index(name)):
        raise InputError(
            f"{name!r} names both a state and an output that differs from it. Rename one, "
            "with states= or outputs="
        )


def _question_an_input(family: Family, name: str) -> None:
    signals = (*family.states, *family.all_inputs)
    if name in family.all_inputs and _differs(family, name, signals.index(name)):
        warn(
            f"{name!r} names both an input and an output that differs from it. The input is "
            "taken; rename one, with inputs= or outputs=",
            AccuracyWarning,
        )


def _differs(family: Family, name: str, place: int) -> bool:
    """Whether an output has this name, and is not the entry of (x, inputs) at that place."""
    if name not in family.outputs:
        return False
    _, _, [C], [D] = family.whole.at(family.box.mean)
    row = np.append(C[i := family.outputs.index(name)], D[i])
    return not np.array_equal(row, np.eye(len(row))[place])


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
    noisy = (*inputs, *family.disturbance_names)
    if family.is_transfer:
        if x0 is None and W is None and V is None:
            # A unit impulse at each input stands in for the states, and has the cost of this noise.
            W = dict.fromkeys((*noisy, *integrators), 1.0)
        Q = _for_signals(Q, (*family.outputs, *integrators), n)
        W = _for_signals(W, family.all_inputs, n)
    if len(axes := axes_of(W)) == 1 and {*(axes[0] or ())} & {*noisy}:
        W = dict(zip(axes[0] or (), W, strict=True))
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
    at_inputs = np.zeros(len(noisy))
    if isinstance(W, Mapping):
        W, at_inputs = np.split(_by_name(W, "W", "state or input", (*states, *noisy)), [n])
    D = support(block([[family.D, family.disturbance_matrices[1]]]))
    if not family.time.dt and (is_direct := (outputs > 0) & (D @ at_inputs > 0)).any():
        raise InputError(
            f"a noise or an impulse at an input reaches {family.outputs[is_direct.argmax()]} "
            "directly, and in continuous time its cost is infinite. Filter it, or sample the plant"
        )
    W = _padded(0 if W is None else W, "W", layouts, n, own)
    V = None if V is None else covariance(_by_name(V, "V", "signal", sensors), "V", len(sensors))
    return replace(weights, X0=covariance(W, "W", n), V=V, inputs=_checks.frozen(at_inputs))


def _for_signals(value: Any, names: Sequence[str], states: int) -> Any:
    """A number or a diagonal as a map from these names, if it fits them. A full matrix of the
    states' size stays one."""
    if value is None or isinstance(value, Mapping) or any(axes_of(value)):
        return value
    array = _checks.real_array(value, "a weight")
    if array.shape == (len(names),) * 2 != (states,) * 2 and not np.triu(array + array.T, 1).any():
        array = array.diagonal()
    if array.ndim > 1 or array.size not in (1, len(names)):
        return value
    return dict(zip(names, np.broadcast_to(array, len(names)).tolist(), strict=True))


def weight_of(family: Family, weights: Weights, integrators: Sequence[str] = ()) -> Array | Any:
    """Q as a user gives it: a matrix, or a map from names if an output has a weight."""
    if not weights.outputs.any():
        return weights.Q
    names = (*family.states, *integrators, *family.outputs)
    return _named(names, [*weights.Q.diagonal(), *weights.outputs])


def noise_of(family: Family, weights: Weights, integrators: Sequence[str] = ()) -> Array | Any:
    """W as a user gives it: a matrix, or a map from names if an input has a noise."""
    if not weights.inputs.any():
        return weights.X0
    names = (*family.states, *integrators, *family.inputs, *family.disturbance_names)
    return _named(names, [*weights.X0.diagonal(), *weights.inputs])


def _named(names: Sequence[str], entries: Sequence[float]) -> dict[str, float]:
    return {name: float(entry) for name, entry in zip(names, entries, strict=True) if entry}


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
