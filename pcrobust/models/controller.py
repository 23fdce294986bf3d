"""A linear controller, whether pcrobust designed it or not."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable, matrix_table
from pcrobust._types import Matrix, Signals
from pcrobust.chaos.parameters import Parameters
from pcrobust.errors import InputError
from pcrobust.formulas.values import evaluate
from pcrobust.models.functions import partition
from pcrobust.models.libraries import dt_of, is_state_space, names_of, period_of, unless_default
from pcrobust.models.transfer import written
from pcrobust.models.transfer.numeric import Transfer
from pcrobust.models.transfer.realisation import realised
from pcrobust.numerics.stacks import inverse
from pcrobust.systems.c_source import c_source
from pcrobust.systems.feedback import Feedback
from pcrobust.systems.labels import Labels, aligned, axes_of, places
from pcrobust.systems.timebase import TimeBase


class Controller(Readable):
    """ξ⁺ = Aξ + By and **u = Cξ + Dy**, or the same for dξ/dt.

    Whatever takes a gain `K` takes a `Controller`.

    Parameters
    ----------
    A, B, C, D
        The matrices. A static controller has no states: give None, or empty arrays, for A, B and C.
    measured
        What y is: names of the plant's states and outputs, or a matrix on its state. The default
        is the whole state.
    dt
        The sampling period, or 0 for continuous time. By default it is that of the plant.

    Examples
    --------
    >>> lag = Controller(0.9, 1, -0.2, -0.5, measured=["angle"], dt=0.01)
    >>> lag.D
    array([[-0.5]])
    """

    def __init__(
        self,
        A: Matrix | None,
        B: Matrix | None,
        C: Matrix | None,
        D: Matrix,
        *,
        measured: Signals | None = None,
        dt: float | None = None,
    ) -> None:
        sensors = None if measured is None else _checks.signals(measured, "measured")
        count = None if sensors is None else len(sensors)
        if len(axes_of(D)) == 1:
            D = D.to_frame(0) if count == 1 < D.size else D.to_frame(0).T  # type: ignore[union-attr]
        (A, B, C, D), labels = aligned(A, B, C, D)
        gain, states = _joined(A, B, C, D, count)
        period = dt if dt is None or dt is True else TimeBase.of(dt).dt
        no_integrators = np.zeros((0, gain.shape[1] - states))
        feedback = Feedback(_checks.frozen(gain), no_integrators, states, sensors, period)
        table = copy.copy(measured) if axes_of(measured) else None
        self._feedback = _labelled(replace(feedback, sensor_table=table), labels)

    @classmethod
    def from_control(
        cls, system: object, *, measured: Signals | None = None, sign: int = 1
    ) -> "Controller":
        """From a state-space system or a transfer function of python-control or scipy.signal.

        The plant's input is `sign` times the system's output. So pass `sign=-1` for a controller
        that was designed for the usual negative feedback. A transfer function, which may be a
        matrix, gets a minimal realisation. Signals that have the plant's names are matched by name.
        """
        if not (Transfer.of(system) or is_state_space(system)):
            raise InputError(
                "system must be a linear state-space system or a transfer function of "
                f"python-control or scipy.signal; found {type(system).__name__}"
            )
        return cls.from_transfer(system, measured=measured, sign=sign)

    @classmethod
    def from_transfer(
        cls, C: object, *, measured: Signals | None = None, sign: int = 1, dt: float | None = None
    ) -> "Controller":
        """From a transfer function, written as for `Plant.from_transfer`, with no parameters.

        The plant's input is `sign` times its output, so u = C·(r − y) needs `sign=-1`. One in s is
        continuous. One in z has the period `dt`, or by default the plant's.

        Examples
        --------
        >>> lag = Controller.from_transfer("4/(s + 2)", measured=["level"], sign=-1)
        >>> lag.A, lag.dt
        (array([[-2.]]), 0.0)
        """
        if isinstance(sign, bool) or not np.isscalar(sign) or sign not in (1, -1):
            raise InputError(f"sign must be 1, or -1 for negative feedback; found {sign!r}")
        dt = dt if dt is None or dt is True else TimeBase.of(dt).dt
        count = None if measured is None else len(_checks.signals(measured, "measured"))
        (A, B, output, D), own = _realised(C, dt, is_column=count == 1)
        period = own if dt is None or (dt is True and own) else period_of(own, dt)
        period = True if dt is True and own in (None, True) else period
        controller = cls(A, B, sign * output, sign * D, measured=measured, dt=period)
        _, inputs, outputs = names_of(C)
        names = Labels(None, unless_default(inputs, "u"), unless_default(outputs, "y"))
        controller._feedback = _labelled(controller._feedback, names)
        return controller

    @property
    def A(self) -> Array:
        """The state matrix. Like B, C and D, a scheduled controller has it only through `at`."""
        return self.at()[0]

    @property
    def B(self) -> Array:
        """The matrix from the measurements to the state."""
        return self.at()[1]

    @property
    def C(self) -> Array:
        """The matrix from the state to the plant's inputs."""
        return self.at()[2]

    @property
    def D(self) -> Array:
        """The direct term, from the measurements to the plant's inputs."""
        return self.at()[3]

    @property
    def measured(self) -> tuple[str, ...] | Array | None:
        """The names of the measurements, or their matrix; None for the whole state."""
        return self._feedback.measured

    @property
    def dt(self) -> float | None:
        """The sampling period; 0 in continuous time, and None if it is the plant's."""
        return self._feedback.dt

    @property
    def schedule(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter that it is scheduled on, in the order of `to_c`'s `p`."""
        return dict(self._feedback.schedule.ranges)

    def at(self, /, **values: float) -> tuple[Array, Array, Array, Array]:
        """(A, B, C, D). A scheduled controller takes its parameters, clamped to their ranges."""
        ranges, (m, p) = self.schedule, self._feedback.sizes
        if values and not ranges:
            raise InputError(
                f"the controller is not scheduled, so it takes no {next(iter(values))}"
            )
        for name in values:
            _checks.one_of(name, "scheduling parameter", ranges)
        if missing := [name for name in ranges if name not in values]:
            call = ", ".join(f"{name}=..." for name in ranges)
            raise InputError(
                f"the controller is scheduled, and the value of {', '.join(missing)} is missing. "
                f"Take its matrices from controller.at({call})"
            )
        lower, upper = np.reshape([*ranges.values()], (-1, 2)).T
        x = np.clip([_checks.number(values[name], name) for name in ranges], lower, upper)
        z = (x - (lower + upper) / 2) / ((upper - lower) / 2)
        [S] = self._feedback.system()(z[None])
        return partition(S, m, p)[::-1]

    def discretize(self, dt: float) -> "Controller":
        """The sampled controller of Tustin's rule, s = (2/dt)(z − 1)/(z + 1).

        Nothing that was proved of this one carries over, so certify it on the sampled plant.

        Examples
        --------
        >>> Controller.from_transfer("1/s").discretize(0.1).D
        array([[0.05]])
        """
        feedback, period = self._feedback, _checks.positive(_checks.number(dt, "dt"), "dt")
        if self.dt:
            raise InputError(f"the controller is already discrete, with dt = {self.dt}")
        if self.schedule:
            raise InputError("a schedule cannot be sampled; design it on plant.discretize(dt)")
        A, B, C, D = self.at()
        half = period / 2
        with np.errstate(all="ignore"):
            W = inverse(np.eye(len(A)) - half * A)
            gain = np.block(
                [[D + half * C @ W @ B, C @ W], [period * W @ B, 2 * W - np.eye(len(A))]]
            )
        if not np.isfinite(gain).all():
            raise InputError(f"the controller has a pole at 2/dt = {2 / period:g}; change dt")
        # Its integrators become plain states, since the rule gives them a direct term.
        plain = replace(feedback, integrators=feedback.integrators[:0], integrator_names=())
        sampled = replace(plain, gain=_checks.frozen(gain), states=len(A), dt=period, claims=())
        return controller_of(sampled)

    def to_control(self, /, **values: float) -> Any:
        """The controller as a `control.StateSpace`; a scheduled one, frozen at `values`.

        Its output is u itself. So close the loop by signal names with `control.interconnect`, or
        with `control.feedback(plant, controller, sign=+1)`.
        """
        return as_control(self._feedback, *self.at(**values))

    def to_c(self, name: str) -> str:
        """C99 source of a sampled controller, with no allocation and no dependency.

        It defines `void NAME_step(double *state, const double *y, const double *p, double *u)`.
        `p` holds the scheduling values, which are clamped to their ranges. The state starts at
        zero. A comment gives the sign, the order of the signals, the period and what was proved.
        """
        return c_source(self._feedback, name)

    def __str__(self) -> str:
        feedback = self._feedback
        period = f" (dt = {self.dt})" if self.dt else " (continuous time)" * (self.dt == 0)
        return f"{heading(feedback)}{period}\n{tabulated(feedback)}"


Gain: TypeAlias = Matrix | Controller
"""The matrix K of u = Kx, or a controller."""


def feedback_of(controller: Controller) -> Feedback:
    return controller._feedback


def controller_of(feedback: Feedback) -> Controller:
    controller = object.__new__(Controller)
    controller._feedback = feedback
    return controller


def heading(feedback: Feedback) -> str:
    """The controller's kind and its equations."""
    if feedback.states:
        change = "dxi/dt" if feedback.dt == 0 else "xi+"
        return f"Controller [D C; B A] for u = C xi + D y, {change} = A xi + B y"
    return f"Gain K for u = K{'x' if feedback.measured is None else 'y'}"


def tabulated(feedback: Feedback) -> str:
    """The gain with named rows and columns, and a table for each monomial of a schedule."""
    (m, p), schedule = feedback.sizes, feedback.schedule
    own = feedback.state_names[len(feedback.integrators) :]
    rows = [*_checks.labels(feedback.input_names, "inputs", m, "u"), *own]
    columns = [*_checks.labels(feedback.sensor_names, "measured", p, "y"), *feedback.state_names]
    if not schedule.ranges:
        return matrix_table(feedback.gain, rows, columns)
    lines = [
        f"  scheduled on z({name}), which runs from -1 to 1 as {name} runs from {lo:g} to {hi:g}"
        for name, (lo, hi) in schedule.ranges.items()
    ]
    terms = np.hsplit(feedback.gain, len(schedule.exponents))
    for powers, term in zip(schedule.exponents, terms, strict=True):
        pairs = zip(schedule.ranges, powers, strict=True)
        factors = [f"z({name})" + f"^{k}" * int(k > 1) for name, k in pairs if k]
        lines += [f"  plus {' '.join(factors)} times"] if factors else []
        lines.append(matrix_table(term, rows, columns))
    return "\n".join(lines)


def as_control(
    feedback: Feedback, A: Array, B: Array, C: Array, D: Array, further: tuple[str, ...] = ()
) -> Any:
    """A python-control system with the feedback's names. `further` names inputs that follow y."""
    control = _checks.optional_module("control", "control", "to_control")
    names = {
        "inputs": feedback.sensor_names and [*feedback.sensor_names, *further],
        "outputs": feedback.input_names and list(feedback.input_names),
    }
    if dotted := [name for group in names.values() for name in group or () if "." in name]:
        raise InputError(f"python-control allows no dot in a signal's name; found {dotted[0]!r}")
    given = {key: group for key, group in names.items() if group}
    return control.ss(A, B, C, D, dt=feedback.dt, states=list(feedback.state_names), **given)


def _joined(A: Any, B: Any, C: Any, D: Any, count: int | None) -> tuple[Array, int]:
    """[D C; B A] and the number of states, for `count` measurements if that is known."""
    A = np.zeros((0, 0)) if A is None else _checks.real_array(A, "A")
    states = len(A) if A.ndim == 2 and A.size else A.size
    if not states:
        if any(M is not None and np.size(M) for M in (B, C)):
            raise InputError("the controller has no states, so B and C must be empty or None")
        return _checks.matrix(D, "D", None, count), 0
    A, B = _checks.matrix(A, "A", states, states), _checks.real_array(B, "B")
    B = _checks.matrix(B, "B", states, count)
    C, D = _checks.matrix(C, "C", None, states), _checks.real_array(D, "D")
    shape = len(C), B.shape[1]
    D = np.zeros(shape) if D.size == 1 and not D.any() else _checks.matrix(D, "D", *shape)
    return np.block([[D, C], [B, A]]), states


def _labelled(feedback: Feedback, labels: Labels) -> Feedback:
    """The feedback with its signals named. If `measured` has the same names, it sets y's order."""
    columns, rows = (tuple(names) if names else None for names in labels[1:])
    if not isinstance(measured := feedback.measured, tuple):
        return replace(feedback, sensor_names=columns, input_names=rows)
    from_y, from_states = np.hsplit(feedback.gain, [len(measured)])
    order = places(measured, columns, "the measurements")
    gain = _checks.frozen(np.hstack([from_y[:, order], from_states]))
    given = tuple(columns[i] for i in order) if columns else ()
    return replace(feedback, gain=gain, sensor_names=measured, input_names=rows, labels=given)


def _realised(system: Any, dt: Any, is_column: bool) -> tuple[Sequence[Array], Any]:
    """The matrices of a system or a transfer function, and the time base that it tells."""
    if transfer := Transfer.of(system):
        return transfer.minimal(), dt_of(system)
    if is_state_space(system):
        return (system.A, system.B, system.C, system.D), dt_of(system)
    nothing = Parameters({})
    rows, own, _ = written.read(system, nothing, dt, is_column)
    matrices = realised(rows, nothing, TimeBase.of(own or 0)).matrices
    return [M for [M] in evaluate(matrices, {})], own
