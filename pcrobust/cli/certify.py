"""`pcrobust certify`."""

import argparse
import contextlib
import json
import warnings
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.analysis.certificate import Certificate, budget_of, certify_within
from pcrobust.analysis.worst import Bounds, disk_margin_within
from pcrobust.cli.targets import Reply, load_problem, rates_from
from pcrobust.design.design import Design
from pcrobust.design.report import weakest_sensor
from pcrobust.design.request import disk, with_integrators
from pcrobust.errors import AccuracyWarning, InputError
from pcrobust.io.certificates import summary
from pcrobust.io.controllers import Export, described, read_gain
from pcrobust.io.fields import finite_or_none
from pcrobust.models.arguments import connect
from pcrobust.models.controller import Controller
from pcrobust.models.plant import Plant, family_of
from pcrobust.systems.labels import Labels

_SECONDS_FOR_A_MARGIN = 3.0
"""What the margin may take if it is only reported, and not required."""


def run(arguments: argparse.Namespace) -> Reply:
    required = None if arguments.margin is None else disk(arguments.margin)
    K = gain_from(arguments.gain)
    decay = arguments.decay
    rates = rates_from(arguments.rate)
    certificate = margin = None
    if _is_json(arguments.target):
        if arguments.option:
            raise InputError("--option does not apply to a saved design")
        design = Design.load(arguments.target)
        plant, saved = design.plant, design.certificate
        if K is None:
            K, margin = saved.K if saved else design.controller, design.disk_margin
            required = required or design.margin
            certificate = saved if saved and _answers(saved, decay, rates) else None
        decay = design.decay if decay is None else decay
        rates = rates or (saved.rates if saved else None)
    else:
        problem = load_problem(arguments.target, arguments.option)
        plant, K = problem.plant, problem.controller if K is None else K
    if arguments.gain is not None:
        plant, K = loop_of(plant, K)
    if required and K is None:
        raise InputError("--margin is about a closed loop, so it needs --gain")

    budget = budget_of(arguments.time_limit)
    if certificate is None:
        certificate = certify_within(budget, plant, K, decay, rates)
        convention = described(certificate.K)["convention"]
        title = "open loop" if K is None else f"closed loop, {convention}"
    elif certificate.verdict == "stable":
        title = "the saved proof was rechecked in exact arithmetic"
    else:
        title = "the saved design has a counterexample"
    if certificate.verdict != "stable" or K is None or not family_of(plant).inputs:
        margin = None
    elif margin is None or margin.lower < (required or 0):
        with warnings.catch_warnings():
            # The bounds say for themselves how wide they are.
            warnings.simplefilter("ignore", AccuracyWarning)
            rest = budget if required else budget.within(_SECONDS_FOR_A_MARGIN)
            margin = disk_margin_within(rest, connect(plant, K))
    at_one_sensor = weakest_sensor(connect(plant, K)) if margin else []
    # The verdict is read last, since the margin's calls of the user's function can undo a proof.
    lines, is_good = [title, str(certificate)], certificate.verdict == "stable"
    if margin:
        lines += [str(margin), *(f"at one sensor {words}" for words in at_one_sensor[:1])]
        if required and margin.lower < required:
            lines.append(f"the required margin of {required:g} is not proved")
            is_good = False
    data = {**described(certificate.K), **summary(certificate)}
    return Reply("\n".join(lines), data | {"disk_margin": margin_summary(margin)}, is_good)


def margin_summary(margin: Bounds | None) -> dict[str, Any] | None:
    if margin is None:
        return None
    sides = {"lower": finite_or_none(margin.lower), "upper": finite_or_none(margin.upper)}
    return {**sides, "worst": margin.worst, "grounds": margin.grounds}


def _answers(saved: Certificate, decay: float | None, rates: dict[str, float] | None) -> bool:
    """Whether the saved verdict settles the question. A member that is unstable settles any."""
    is_same = decay is None and rates is None
    if saved.verdict == "unstable":
        return is_same or (saved.decay is None and not saved.rates)
    return is_same and saved.verdict == "stable"


def _is_json(name: str) -> bool:
    return name.lower().endswith(".json")


def gain_from(text: str | None) -> Any:
    if text is None:
        return None
    try:
        return json.loads(text)
    except ValueError:
        if text.lstrip().startswith("["):
            raise InputError(f"--gain must look like [[1, 2], [3, 4]]; found {text}") from None
    return Design.load(text) if _is_json(text) else read_gain(text)


def loop_of(plant: Plant, given: Any) -> tuple[Plant, Any]:
    """The plant and the gain that `--gain` means, with each integrator in just one of them.

    A saved design's plant has its integrators as states, which another controller does not share.
    """
    base = Plant(family) if (family := family_of(plant).base) else plant
    if isinstance(given, Design):
        K, names = given.controller, Labels(given.plant.states, family_of(given.plant).inputs)
        is_plain = given.V is None and K.measured is None and not K.schedule
        if is_plain and given.integral_action is not None and _has_integrators(base, given.K):
            _require_order(base, names, None)
            return base, given.K
        if isinstance(K.measured, np.ndarray):
            _require_order(base, names._replace(inputs=None), K.measured)
        given = K
    if isinstance(given, Export):
        given, measured, action, dt, names = given
        _require_order(base, names, measured)
        if action is not None and not isinstance(given, Controller):
            if measured is None and _has_integrators(base, given):
                return base, given
            return base, with_integrators(base, given, measured, action, dt)
        if measured is not None and not isinstance(given, Controller):
            given = Controller(None, None, None, given, measured=measured)
    if base is not plant and isinstance(given, Controller):
        with contextlib.suppress(InputError):
            connect(base, given)
            return base, given
    return plant, given


def _require_order(plant: Plant, names: Labels, measured: Any) -> None:
    """A matrix's rows and columns have no names, so the signals must stand where they did."""
    states = None if _checks.are_names(measured) else names.states
    Labels(plant.states, family_of(plant).inputs).require_order_of(Labels(states, names.inputs))


def _has_integrators(plant: Plant, K: Array) -> bool:
    """Whether the user has added a gain's integrators to the plant's own states."""
    return K.shape[-1] == len(plant.states) and not family_of(plant).past
