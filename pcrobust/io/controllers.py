"""A controller for other programs: as JSON, and in a .mat or .npz file."""

from typing import Any, NamedTuple

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._types import PathLike
from pcrobust.errors import InputError, located
from pcrobust.io import fields
from pcrobust.io.documents import CONVENTION
from pcrobust.io.files import require_readable
from pcrobust.io.variables import period_in, read_variables
from pcrobust.models.controller import Controller, controller_of, feedback_of
from pcrobust.models.functions import partition
from pcrobust.systems.family import Family
from pcrobust.systems.feedback import Feedback
from pcrobust.systems.labels import Labels
from pcrobust.verifier.loop import Schedule

_ON_SENSORS, _DYNAMIC = "u = Ky", "u = Ck xi + Dk y"
_CONVENTIONS = (CONVENTION, _ON_SENSORS, _DYNAMIC)
_MATRICES = ("Ak", "Bk", "Ck", "Dk")
_HIGHEST_DEGREE = 64


def variables_of(K: Array | Controller) -> dict[str, Any]:
    """K for a static gain. Otherwise Ak, Bk, Ck and Dk, stacked by monomial for a schedule."""
    if not isinstance(K, Controller):
        return {"convention": CONVENTION, "K": K}
    feedback = feedback_of(K)
    (m, p), schedule = feedback.sizes, feedback.schedule
    variables: dict[str, Any] = {}
    if feedback.measured is not None:
        is_named = isinstance(feedback.measured, tuple)
        variables["measured" if is_named else "sensors"] = feedback.measured
    if not (feedback.states or schedule.ranges):
        convention = _ON_SENSORS if variables else CONVENTION
        return {"convention": convention, "K": feedback.gain, **variables}
    S = feedback.system().coefficients
    matrices = partition(S if schedule.ranges else S[0], m, p)[::-1]
    variables |= dict(zip(_MATRICES, matrices, strict=True))
    if schedule.ranges:
        variables["schedule"] = tuple(schedule.ranges)
        variables["ranges"] = np.array([*schedule.ranges.values()])
        variables["exponents"] = schedule.exponents
    return {"convention": _DYNAMIC, **variables}


def described(K: Array | Controller) -> dict[str, Any]:
    """`variables_of`, with lists for arrays."""
    return {key: np.asarray(value).tolist() for key, value in variables_of(K).items()}


def encode_controller(feedback: Feedback) -> dict[str, Any]:
    """Of `Connection.feedback`, which has all its names."""
    names = "gain", "integrators", "states", "measured", "sensor_names", "input_names"
    schedule = {"ranges": feedback.schedule.ranges, "exponents": feedback.schedule.exponents}
    return {**fields.attributes(feedback, *names, "integrator_names"), "schedule": schedule}


def decode_controller(data: dict[str, Any], plant: Family) -> Controller:
    """It has the plant's period."""
    sensors, inputs, integrators = (
        _checks.labels(data[key], key, len(data[key]), "")
        for key in ("sensor_names", "input_names", "integrator_names")
    )
    states, p, k = _checks.integer(data["states"], "states"), len(sensors), len(integrators)
    ranges = {
        name: fields.floats(ends, "a range", (2,))
        for name, ends in data["schedule"]["ranges"].items()
    }
    exponents = fields.exponents(data["schedule"]["exponents"], len(ranges), _HIGHEST_DEGREE)
    if exponents[0].any() or not all(lower < upper for lower, upper in ranges.values()):
        raise InputError("a schedule needs its constant term first, and ranges that rise")
    feedback = Feedback(
        fields.floats(
            data["gain"], "gain", (len(inputs) + states, len(exponents) * (p + k + states))
        ),
        fields.floats(data["integrators"], "integrators", (k, p)),
        states,
        None if data["measured"] is None else _checks.signals(data["measured"], "measured"),
        plant.time.dt,
        Schedule({name: (float(a), float(b)) for name, (a, b) in ranges.items()}, exponents),
        sensors,
        inputs,
        integrators,
    )
    return controller_of(feedback)


class Export(NamedTuple):
    """A gain or a controller as a file holds it, with the signals that it was designed for.

    With `integral_action`, a gain's last columns are for integrators.
    """

    K: Array | Controller
    measured: Any
    integral_action: Any
    dt: float | None
    labels: Labels


def read_gain(path: PathLike) -> Export:
    """The gain K, or the controller Ak, Bk, Ck, Dk, of a .npz or .mat file."""
    path = require_readable(path)
    with located(path):
        variables = read_variables(path)
        if "schedule" in variables and "Ak" in variables:
            raise InputError("a scheduled controller loads only from a design saved as JSON")
        if "Ak" in variables and "K" in variables:
            raise InputError("it holds both a gain K and a controller Ak. Save only one of them")
        # In a whole workspace these names may mean something else.
        ours = variables if str(variables.get("convention")).startswith("u =") else {}
        _checks.one_of(ours.get("convention", CONVENTION), "convention", _CONVENTIONS)
        measured = ours.get("measured", ours.get("sensors"))
        K: Array | Controller
        if "Ak" in variables:
            A, B, C, D = (variables[_checks.one_of(n, "variable", variables)] for n in _MATRICES)
            K = Controller(A, B, C, D, measured=measured, dt=period_in(variables))
        else:
            K = _checks.real_array(variables[_checks.one_of("K", "variable", variables)], "K")
        labels = Labels(ours.get("states"), ours.get("inputs"))
        return Export(K, measured, ours.get("integral_action"), period_in(ours), labels)
