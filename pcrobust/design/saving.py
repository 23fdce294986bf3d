"""A design to its file and back. The file holds the request as a user makes it, and the result."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._types import PathLike
from pcrobust.analysis.certificate import Certificate
from pcrobust.analysis.worst import Bounds, margin_bounds
from pcrobust.design.request import METHODS, Request, degrees_of, request_for
from pcrobust.errors import AccuracyWarning, InputError, warn
from pcrobust.io import designs, fields, version1
from pcrobust.io.certificates import decode_certificate, encode_certificate
from pcrobust.io.controllers import variables_of
from pcrobust.io.plants import decode_plant, encode_plant
from pcrobust.io.proofs import decode_proof, encode_proof
from pcrobust.io.variables import write_variables
from pcrobust.models.plant import Plant, family_of
from pcrobust.synthesis.cost import Estimate
from pcrobust.systems.family import Family

_AGREEMENT = 1e-5
"""How far two integrations of one cost may differ, beyond their own errors. A distribution that is
read back as a table of its quantiles needs this much."""
_COST_PER_FIT_ERROR = 20
"""A function comes back as its fit, whose cost may differ by many times the fit's error."""


class Figures(NamedTuple):
    cost: Estimate
    floor: Estimate


class SavedDesign(NamedTuple):
    request: Request
    gain: Array
    method: str
    order: int | None
    certificate: Certificate | None
    margin: Bounds | None
    figures: Figures | None


def save(path: PathLike, record: SavedDesign, figures: Figures) -> None:
    request, certificate = record.request, record.certificate
    task, weights = request.task, request.task.weights
    schedule, proof = task.wiring.schedule, record.margin.proof if record.margin else None
    keep = [certificate.counterexample] if certificate and certificate.counterexample else []
    document = {
        "convention": designs.CONVENTION,
        "K": record.gain,
        "controller": {
            "measured": request.measured,
            "states": task.wiring.states,
            "structure": task.free[:, : task.free.shape[1] // len(schedule.exponents)] * 1,
            "schedule": dict(zip(schedule.ranges, schedule.exponents.max(axis=0), strict=True)),
        },
        "method": record.method,
        "order": record.order,
        "decay": request.decay,
        "integral_action": request.integral_action,
        "margin": task.margin and {"required": task.margin, "proof": proof and encode_proof(proof)},
        "cost": _encoded(figures.cost),
        "lower_bound": _encoded(figures.floor),
        "weights": {
            "Q": request.Q,
            "R": weights.R,
            "N": weights.N,
            "X0": weights.X0,
            "V": weights.V,
        },
        "plant": encode_plant(task.plant, keep),
        "certificate": certificate and encode_certificate(certificate),
        "about_fit": bool(certificate and version1.is_about_fit(family_of(certificate.plant))),
    }
    designs.write(path, document)


def load(path: PathLike) -> SavedDesign:
    with designs.reading(path) as document:
        _checks.one_of(document["convention"], "convention", [designs.CONVENTION])
        if document["version"] == 1:
            return _record(*version1.migrate(document))
        return _record(document, decode_plant(document["plant"]))


def _record(document: dict[str, Any], plant: Family) -> SavedDesign:
    weights, controller, margin = (document[key] for key in ("weights", "controller", "margin"))
    has_noise = weights["V"] is not None
    states = _checks.integer(controller["states"], "the controller's states")
    if len(document["K"]) != (rows := len(plant.inputs) + states):
        raise InputError(
            f"K must have shape ({rows}, ...): a row for each input and each of the controller's "
            f"states; found {len(document['K'])} rows"
        )
    request = request_for(
        Plant(plant),
        Q=weights["Q"],
        R=weights["R"],
        N=weights["N"],
        x0=None if has_noise else weights["X0"],
        noises=(weights["X0"], weights["V"]) if has_noise else None,
        measured=controller["measured"],
        states=states,
        structure=controller["structure"],
        integral_action=document["integral_action"],
        decay=document["decay"],
        margin=margin and margin["required"],
    )
    if degrees_of(controller["schedule"], plant):
        request = request.scheduled(controller["schedule"])
    task, order, saved = request.task, document["order"], document["certificate"]
    K = _checks.frozen(_checks.matrix(document["K"], "K", *task.free.shape))
    if K[~task.free].any():
        raise InputError("K is not zero where its structure says so")
    figures = Figures(*(_decoded(document[name], name) for name in ("cost", "lower_bound")))
    certificate = bounds = None
    if saved is not None:
        about = request
        if document["about_fit"]:
            fit = version1.without_allowance(plant)
            about = replace(request, base=Plant(fit), task=replace(task, plant=fit))
        certificate = decode_certificate(saved, about.plant, request.as_given(K), request.decay)
    if task.margin and margin["proof"] is not None:
        bounds = margin_bounds(task.disk.closed(K), task.margin, decode_proof(margin["proof"]))
        bounds = bounds if bounds.verify() else None
    is_intact = certificate is None or certificate.verdict == saved["verdict"]
    order = None if order is None else _checks.integer(order, "order")
    method = _checks.one_of(document["method"], "method", METHODS)
    return SavedDesign(
        request, K, method, order, certificate, bounds, figures if is_intact else None
    )


def borne_out(saved: Estimate, found: Estimate, plant: Plant, name: str) -> Estimate:
    """The file's figure, unless the file's own plant and controller give another."""
    fraction = _AGREEMENT
    if family_of(plant).grounds == "measured":
        fraction += _COST_PER_FIT_ERROR * plant.fit_error
    is_finite = math.isfinite(found.value)
    allowed = fraction * found.value + 3 * found.error
    gap = abs(saved.value - found.value)
    # The file's estimate of its error is no more to be trusted than its value.
    if saved.value == found.value or (is_finite and gap <= allowed):
        return saved if 10 * saved.error >= found.error else saved._replace(error=found.error)
    if is_finite and gap <= allowed + min(saved.error, 0.01 * found.value):
        return found
    warn(
        f"the file gives the {name} as {saved.value:.6g}, but its own plant and controller give "
        f"{found.value:.6g}, which is used",
        AccuracyWarning,
    )
    return found


def _encoded(estimate: Estimate) -> dict[str, float | None]:
    return {"value": fields.finite_or_none(estimate.value), "error": estimate.error}


def _decoded(data: dict[str, Any], name: str) -> Estimate:
    value = math.inf if data["value"] is None else _checks.number(data["value"], name)
    return Estimate(value, _checks.number(data["error"], f"the error of {name}"))


def export(path: Path, record: SavedDesign) -> None:
    """The controller and the request, as variables of a .mat or .npz file."""
    request, weights = record.request, record.request.task.weights
    plant, certificate = request.plant, record.certificate
    variables = {
        **variables_of(request.as_given(record.gain)),
        "dt": plant.dt,
        "states": plant.states,
        "inputs": plant.inputs,
        "Q": weights.Q,
        "R": weights.R,
        "N": weights.N,
        "verdict": certificate.verdict if certificate else "not checked",
        "grounds": family_of(plant).grounds,
        "certificate": str(certificate or "not checked"),
    }
    optional = {
        "integral_action": request.integral_action,
        "output_weights": weights.outputs if weights.outputs.any() else None,
        "W": None if weights.V is None else weights.X0,
        "V": weights.V,
    }
    write_variables(path, variables | {k: v for k, v in optional.items() if v is not None})
