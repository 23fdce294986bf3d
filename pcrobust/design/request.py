"""From the arguments of `lqr` and `lqg` to a `Task`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.errors import InputError
from pcrobust.models.arguments import Connection
from pcrobust.models.controller import Controller, controller_of
from pcrobust.models.layout import feeds_through, noisy_sensors, on_states, sensors_of
from pcrobust.models.plant import Plant, family_of
from pcrobust.models.weights import noise_of, weight_of, weights_for
from pcrobust.numerics.stacks import unit_diagonal
from pcrobust.synthesis.task import Task
from pcrobust.systems.family import Family
from pcrobust.systems.feedback import Feedback
from pcrobust.systems.labels import axes_of, in_order
from pcrobust.systems.loop import Loop, integrated
from pcrobust.systems.weights import Weights, require_definite
from pcrobust.verifier.formula import nodes
from pcrobust.verifier.loop import Schedule, Wiring

METHODS = ("optimal", "nominal", "galerkin", "lmi")

_MOST_MONOMIALS = 200
_COPIES = 256
"""Of a loop's matrix that the least design holds at once: those of its members and their costs."""
_UNMEASURED = 1e-9
"""The fraction of an integrated signal that the sensors may miss by rounding."""


@dataclass(frozen=True, eq=False)
class Request:
    """A task, with the user's names for its parts."""

    base: Plant
    task: Task
    measured: tuple[str, ...] | Array | None
    sensor_names: tuple[str, ...]
    integrator_names: tuple[str, ...]
    integral_action: tuple[str, ...] | Array | None
    decay: float | None = None

    @cached_property
    def plant(self) -> Plant:
        """The plant, followed by the integrators."""
        family, names = self.task.plant, self.integrator_names
        return Plant(integrated(family, self.task.wiring, names)) if names else self.base

    @property
    def Q(self) -> Array | Any:
        return weight_of(self.task.plant, self.task.weights, self.integrator_names)

    @property
    def W(self) -> Array | Any:
        """The noise, or without V the matrix E[x0 x0ᵀ]."""
        return noise_of(self.task.plant, self.task.weights, self.integrator_names)

    def feedback(self, K: Array) -> Feedback:
        family, wiring = self.task.plant, self.task.wiring
        lacks_past_inputs = self.measured is None and self.sensor_names != family.states
        return Feedback(
            _checks.frozen(K),
            wiring.integrators,
            wiring.states,
            self.sensor_names if lacks_past_inputs else self.measured,
            family.time.dt,
            wiring.schedule,
            self.sensor_names,
            family.inputs,
            self.integrator_names,
        )

    def as_given(self, K: Array) -> Array | Controller:
        """What a user would pass as K with `plant`: the gain itself, if that is u = Kx."""
        feedback = self.feedback(K)
        is_static = not (feedback.states or feedback.schedule.ranges)
        return K if is_static and feedback.measured is None else controller_of(feedback)

    def connection(self, K: Array) -> Connection:
        """The loop with the design's own sensors and integrators."""
        names = self.sensor_names, self.integrator_names
        return Connection(self.task.plant, self.task.wiring, K, self.as_given(K), *names)

    def requiring(self, decay: Any, margin: Any) -> "Request":
        """The same request with a bound on the poles and a disk margin. Either may be None."""
        bound = self.task.plant.bound(decay)
        task = replace(self.task, bound=bound, margin=None if margin is None else disk(margin))
        return replace(self, task=task, decay=None if decay is None else bound)

    def scheduled(self, degrees: Mapping[str, int]) -> "Request":
        """The same request for a polynomial of these degrees. The request has no schedule yet."""
        task, box = self.task, self.task.plant.box
        if (count := np.prod([degree + 1.0 for degree in degrees.values()])) > _MOST_MONOMIALS:
            raise InputError(
                f"the schedule has {count:.0f} monomials, and the limit is {_MOST_MONOMIALS}. "
                "Lower its degrees"
            )
        laws = {name: box.laws[box.axis(name)] for name in degrees}
        schedule = Schedule(
            {name: (law.lower, law.upper) for name, law in laws.items()},
            multi.total_degree(len(degrees), sum(degrees.values()), list(degrees.values())),
        )
        wiring, free = replace(task.wiring, schedule=schedule), np.tile(task.free, int(count))
        return replace(self, task=replace(task, wiring=wiring, free=free))


def request_for(
    plant: Plant,
    weights: Mapping[str, Any],
    measured: Any = None,
    structure: Any = None,
    integral_action: Any = None,
    states: int | None = 0,
) -> Request:
    """A request for plain stability, without a schedule.

    `weights` holds Q and R, and may hold N, and x0 or the noises W and V. `states` counts the
    controller's; None means as many as the plant's.
    """
    family = family_of(plant)
    if not family.inputs:
        cause = "but its disturbances" if family.disturbances else "(B is None)"
        raise InputError(f"the plant has no input {cause}, so there is no gain to design")
    measured = family.outputs if measured is None and family.is_transfer else measured
    count = noisy_sensors(family, weights.get("V"))
    sensors, names = sensors_of(family, measured, count)
    action = None if integral_action is None else _action(family, integral_action)
    T = _integrators(family, sensors, names, action)
    added = (f"integral[{i}]" for i in range(len(family.states) + len(T)))
    integrators = tuple(name for name in added if name not in family.states)[: len(T)]
    cleaned = _weights(family, integrators, names, weights)
    wiring = Wiring(sensors, T, len(family.states) if states is None else states)
    floats = _COPIES * float(wiring.states) ** 2
    _checks.require_memory(floats, "the controller", "Give it fewer states.")
    own = _checks.labels(None, "", wiring.states, "xi")
    columns = (*names, *integrators, *own)
    structure = in_order(structure, "structure", (*family.inputs, *own), columns)
    free = _free(family, wiring, names, structure, has_noise=cleaned.V is not None)
    if measured is not None:
        measured = names if _checks.are_names(measured) else sensors[:, : len(family.states)]
    task = Task(family, wiring, cleaned, free, family.time.edge)
    return Request(plant, task, measured, names, integrators, action)


def _weights(
    family: Family, integrators: tuple[str, ...], sensors: tuple[str, ...], given: Mapping[str, Any]
) -> Weights:
    Q, k = given["Q"], len(integrators)
    is_named = isinstance(Q, Mapping) or any(axes_of(Q))
    try:
        weights = weights_for(family, integrators, sensors, **given)
        if (
            k
            and not (is_named or weights.outputs.any())
            and np.shape(Q)[-1:] == (family.own,) != (1,)
        ):
            raise InputError("Q has no entries for the integrators")
    except InputError as error:
        remark = f" (the {len(family.states)} states are followed by {k} integrators)" if k else ""
        raise InputError(f"{error}{remark}") from None
    if weights.V is not None:
        require_definite(weights.V, "V", "Give every measurement some noise, however small")
        if not (weights.X0.any() or weights.inputs.any()):
            raise InputError("W must not be zero: give some state a noise")
    return weights


def with_integrators(
    plant: Plant, K: Array, measured: Any, action: Any, dt: float | None
) -> Controller:
    """The controller u = K(y, q), whose states q integrate the signals of `action`."""
    family, action = family_of(plant), _action(family_of(plant), action)
    sensors, names = sensors_of(family, measured, K.shape[-1] - len(action))
    T = _integrators(family, sensors, names, action)
    gain = _checks.matrix(K, "K", len(family.inputs), len(sensors) + len(T))
    added = _checks.labels(None, "", len(T), "integral")
    return controller_of(Feedback(gain, T, 0, measured, dt, integrator_names=added))


def disk(margin: Any) -> float:
    """A required disk margin."""
    if isinstance(margin, bool) or not 0 < _checks.number(margin, "margin") < 2:
        raise InputError(
            f"margin is a disk margin, and must lie between 0 and 2; found {margin!r}. "
            "0.3 allows a factor of 1.35 on the gain, or 17 degrees of phase"
        )
    return _checks.number(margin, "margin")


def degrees_of(schedule: Any, family: Family) -> dict[str, int | None]:
    """Each scheduling parameter's degree, or None where it is to be chosen."""
    if not isinstance(schedule, Mapping | Sequence):
        raise InputError(
            "schedule must map parameters to degrees, such as {'V': 2}, or list them; "
            f"found {schedule!r:.80}"
        )
    given = [schedule] if isinstance(schedule, str) else list(schedule)
    names = [family.box.names[family.box.axis(name)] for name in given]
    if not isinstance(schedule, Mapping):
        return dict.fromkeys(names)
    pairs = zip(names, schedule.values(), strict=True)
    return {name: _checks.integer(degree, f"the degree in {name}") for name, degree in pairs}


def _action(family: Family, given: Any) -> tuple[str, ...] | Array:
    if _checks.are_names(given):
        action = _checks.signals(given, "integral_action")
    else:
        rows = in_order(given, "integral_action", None, family.states)
        action = _checks.frozen(on_states(family, rows, "integral_action"))
    if len(action) > len(family.inputs):
        raise InputError(
            f"integral_action has {len(action)} rows, but {len(family.inputs)} inputs cannot hold "
            "more outputs than that at their set points"
        )
    return action


def _integrators(
    family: Family, sensors: Array, names: tuple[str, ...], action: tuple[str, ...] | Array | None
) -> Array:
    """T such that Ty is what is integrated."""
    if action is None:
        return np.zeros((0, len(sensors)))
    if isinstance(action, tuple) and set(action) <= set(names):
        return np.eye(len(names))[[names.index(name) for name in action]]
    wanted, labels = sensors_of(family, action)
    if np.array_equal(sensors, np.eye(*sensors.shape)) and not wanted[:, len(sensors) :].any():
        return wanted[:, : len(sensors)]
    rows, wanted = _in_states(family, sensors), _in_states(family, wanted)
    # Each state and each sensor is measured in its own units.
    sizes = np.abs(np.vstack([rows, wanted])).max(axis=0)
    rows, wanted = (M / np.where(sizes > 0, sizes, 1) for M in (rows, wanted))
    gram, norms = unit_diagonal(rows @ rows.T)
    T = wanted @ rows.T / norms @ np.linalg.pinv(gram) / norms
    missed = np.abs(T @ rows - wanted).max(axis=1) > _UNMEASURED * np.abs(wanted).max(axis=1)
    if missed.any():
        raise InputError(
            f"integrators act on measured signals only, and {labels[missed.argmax()]} of "
            f"integral_action is no fixed combination of them ({', '.join(names)}). "
            "Add it to measured="
        )
    return np.asarray(T)


def _in_states(family: Family, sensors: Array) -> Array:
    """The rows, with each output that is a constant combination of the states written as one."""
    rows, n = sensors.copy(), len(family.states)
    for i in np.flatnonzero(sensors[:, n:].any(axis=0)):
        output = np.eye(sensors.shape[1])[[n + i]]
        loop = Loop.of(family, Wiring(output, np.zeros((0, 1))))
        is_fixed = all(node.operation not in ("parameter", "measured") for node in nodes([loop.C]))
        if is_fixed and not feeds_through(family, output).any():
            rows[:, :n] += rows[:, n + i, None] * loop.at(family.box.mean).C[0]
            rows[:, n + i] = 0
    return rows


def _free(
    family: Family, wiring: Wiring, names: tuple[str, ...], structure: Any, has_noise: bool
) -> Array:
    """Which entries of the gain are to be designed."""
    m, (k, p), states = len(family.inputs), wiring.integrators.shape, wiring.states
    free = np.ones((m + states, p + k + states), dtype=bool)
    if structure is not None:
        given = _checks.real_array(structure, "structure")
        if p == len(family.states) and not states and not k:
            given = on_states(family, given, "structure", rows=m)
        given = _checks.matrix(given, "structure", *free.shape)
        if not np.isin(given, (0, 1)).all():
            raise InputError("structure must hold 1 for a free entry and 0 for a fixed one")
        free = given == 1
    if (tied := feeds_through(family, wiring.sensors)).any() and not has_noise:
        raise InputError(
            f"{names[tied.argmax()]} depends directly on the input (D is not 0), so a static gain "
            "on it would be an algebraic loop, with u computed from u. Use lqg, whose controller "
            "then has no direct term, or sample the plant with a delay"
        )
    # In continuous time a direct term would pass white noise to the input, at an infinite cost.
    if tied.any() or (has_noise and not family.time.dt):
        free[:m, :p] = False
    if not free[:m].any():
        raise InputError(
            "no entry that drives the plant is left free. Free one in structure=, or give the "
            "controller a state if it can have no direct term"
        )
    return free
