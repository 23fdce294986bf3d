"""From a user's gain or controller, and the signals that they name, to a loop."""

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
from pcrobust.models.layout import on_states, question_an_input, require_one_meaning, sensors_of
from pcrobust.models.libraries import fits_dt
from pcrobust.models.plant import Plant, family_of
from pcrobust.models.signals import Ports
from pcrobust.models.weights import weights_for
from pcrobust.systems.family import Family
from pcrobust.systems.feedback import Feedback
from pcrobust.systems.labels import axes_of, in_order, on_one_list, places
from pcrobust.systems.loop import CostLoop, Loop, cost_loop, less_a_half, whole_state
from pcrobust.systems.weights import Weights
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

    @property
    def feedback(self) -> Feedback:
        """The controller on this plant: with its period and its names, in the order given."""
        plant, names = self.plant, self.sensor_names
        if isinstance(self.given, Controller):
            own = feedback_of(self.given)
        else:
            # A matrix is a gain on the state, unless it has a transfer function's outputs.
            is_on_state = plant.is_transfer and names == plant.states
            rows = self.wiring.sensors[:, : len(plant.states)] if is_on_state else None
            own = Feedback(self.gain, self.wiring.integrators, 0, rows, None)
        if own.sensor_table is not None:
            rows = sensors_of(plant, own.sensor_table)[0][:, : len(plant.states)]
            own = replace(own, measured=rows, sensor_table=None)
        elif own.measured is None and plant.is_transfer:
            own = replace(own, measured=names)
        inputs = own.input_names if {*(own.input_names or ())} == {*plant.inputs} else plant.inputs
        return replace(
            own, dt=plant.time.dt, sensor_names=names, input_names=inputs, labels=(), claims=()
        )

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

    def cost(self, weights: Weights) -> CostLoop:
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
                require_one_meaning(family, _checks.one_of(name, "signal", targets))
                question_an_input(family, name)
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
