"""A controller for other programs: as JSON, and in a .mat or .npz file."""

from typing import Any, NamedTuple

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._types import PathLike
from pcrobust.errors import InputError, located
from pcrobust.io.designs import CONVENTION
from pcrobust.io.files import require_readable
from pcrobust.io.variables import period_in, read_variables
from pcrobust.models.controller import Controller, feedback_of
from pcrobust.models.functions import partition
from pcrobust.systems.labels import Labels

_ON_SENSORS, _DYNAMIC = "u = Ky", "u = Ck xi + Dk y"
_CONVENTIONS = (CONVENTION, _ON_SENSORS, _DYNAMIC)
_MATRICES = ("Ak", "Bk", "Ck", "Dk")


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
