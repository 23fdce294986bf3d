"""A report as JSON. A file's word is no proof, so every verdict in it is found again."""

import dataclasses
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

from pcrobust import _checks, goals
from pcrobust.analysis.certificate import Certificate
from pcrobust.analysis.result import GoalRecord, ProvedLevel, Result, record_of, result_of
from pcrobust.errors import InputError
from pcrobust.goals.curves import Curve
from pcrobust.goals.goal import Criterion, Goal, criteria_of
from pcrobust.io import fields
from pcrobust.io.certificates import decode_certificate, encode_certificate
from pcrobust.io.controllers import decode_controller, encode_controller
from pcrobust.io.documents import Format
from pcrobust.io.plants import decode_plant, encode_plant
from pcrobust.io.proofs import decode_proof, encode_proof
from pcrobust.models.arguments import Connection, connect
from pcrobust.models.plant import Plant
from pcrobust.models.weights import noise_of, weight_of
from pcrobust.proving.verification import is_proved
from pcrobust.systems.labels import axes_of

REPORT = Format("report", 1)
_MOST_GOALS = 1000
_NO_PROOF = "the saved proof does not hold for the saved plant, controller and goal"
_NONE_SAVED = "the file holds no proof of it"


def encode_report(certificate: Certificate, results: Sequence[Result]) -> dict[str, Any]:
    loop = connect(certificate.plant, certificate.K)
    readings = (each for result in results for each in record_of(result).readings)
    keep = [loop.plant.box.named(reading.point) for reading in readings]
    return {
        "plant": encode_plant(loop.plant, keep),
        "controller": encode_controller(loop.feedback),
        "results": [_encode_result(result, loop) for result in results],
        "certificate": encode_certificate(certificate),
    }


def result_summary(result: Result) -> dict[str, Any]:
    """For other programs. An infinite number is null."""
    numbers = {name: getattr(result, name) for name in ("lower", "upper", "frequency", "time")}
    return {
        "text": str(result.goal),
        **fields.attributes(result, "verdict", "worst", "grounds", "reason"),
        **{name: fields.finite_or_none(x) for name, x in numbers.items() if x is not None},
    }


def _encode_result(result: Result, loop: Connection) -> dict[str, Any]:
    _, readings, levels, _ = record_of(result)
    parts = [
        {
            "worst": loop.plant.box.named(reading.point),
            "level": proved and proved.level,
            "proof": proved and encode_proof(proved.proof),
        }
        for reading, proved in zip(readings, levels, strict=True)
    ]
    return {"goal": _encode_goal(result.goal, loop), **result_summary(result), "criteria": parts}


def _encode_goal(goal: Any, loop: Connection) -> dict[str, Any]:
    if getattr(goals, kind := type(goal).__name__, None) is not type(goal):
        raise InputError(f"only the goals of pcrobust.goals can be saved; found {kind}")
    given = {field.name: getattr(goal, field.name) for field in dataclasses.fields(goal)}
    if isinstance(goal, goals.Cost) and any(map(axes_of, given.values())):
        # A table's labels are not saved, so its entries go where the labels put them.
        weights = loop.weights(goal.Q, goal.R, None, goal.x0, goal.W, goal.V)
        names = loop.integrator_names
        placed = {"Q": weight_of(loop.plant, weights, names), "R": weights.R, "V": weights.V}
        placed |= {"W": noise_of(loop.plant, weights, names), "x0": weights.X0}
        given |= {name: x for name, x in placed.items() if axes_of(given[name])}
    if isinstance(curve := given.get("below"), Curve):
        given["below"] = {
            name: fields.encode_exact(p) for name, p in dataclasses.asdict(curve).items()
        }
    if band := given.get("band"):
        given["band"] = list(map(fields.finite_or_none, band))
    return {"kind": kind, **given}


def _decode_goal(data: Mapping[str, Any]) -> Goal:
    kind = getattr(goals, _checks.one_of(data["kind"], "goal", goals.__all__))
    given = {field.name: data[field.name] for field in dataclasses.fields(kind)}
    if kind is goals.Gain and isinstance(below := given["below"], dict):
        parts = (fields.exact(below[p], p, (None,)) for p in ("numerator", "denominator"))
        given["below"] = Curve(*(tuple(map(Fraction, p)) for p in parts))
    elif type(given.get("below", 1)) not in (int, float):
        # Text would be read as an expression, which is to run it.
        raise InputError(f"a goal's limit must be a number; found {given['below']!r:.60}")
    return kind(**given)


def decode_report(document: Mapping[str, Any]) -> tuple[Certificate, tuple[Result, ...]]:
    entries = document["results"]
    if not (isinstance(entries, list) and 0 < len(entries) <= _MOST_GOALS):
        raise InputError(f"a report has from 1 to {_MOST_GOALS} goals")
    wanted = [_decode_goal(entry["goal"]) for entry in entries]
    plant = Plant(family := decode_plant(document["plant"]))
    controller = decode_controller(document["controller"], family)
    loop = connect(plant, controller)
    found = [_record(entry, criteria_of(g, loop)) for entry, g in zip(entries, wanted, strict=True)]
    if document["certificate"]["rates"] is not None:
        raise InputError("a report's certificate has no rates")
    certificate = decode_certificate(document["certificate"], plant, controller, None)
    return certificate, tuple(
        result_of(*pair, certificate) for pair in zip(wanted, found, strict=True)
    )


def _record(entry: Mapping[str, Any], criteria: list[Criterion]) -> GoalRecord:
    if len(entry["criteria"]) != len(criteria):
        raise InputError(f"a goal has {len(criteria)} criteria; found {len(entry['criteria'])}")
    levels: list[ProvedLevel | None] = []
    readings, reason = [], _NONE_SAVED
    for part, criterion in zip(entry["criteria"], criteria, strict=True):
        [x] = criterion.family.box.point(part["worst"])
        if not criterion.family.box.holds(x):
            raise InputError("a worst member lies outside the plant's box")
        readings.append(criterion.at(x))
        levels.append(None)
        if part["proof"] is not None:
            level, proof = _checks.number(part["level"], "level"), decode_proof(part["proof"])
            if level > criterion.least and is_proved(criterion.claim(level), proof):
                levels[-1] = ProvedLevel.of(criterion, level, proof)
            else:
                reason = _NO_PROOF
    return GoalRecord(criteria, readings, levels, reason)
