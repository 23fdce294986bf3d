"""A certificate as JSON. Its plant, gain and bound are the design's, and are not stored twice."""

import math
from dataclasses import replace
from typing import Any

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.errors import InputError
from pcrobust.io.designs import finite_or_none
from pcrobust.io.proofs import decode_proof, encode_proof
from pcrobust.models.arguments import connect
from pcrobust.models.controller import Controller
from pcrobust.models.plant import Plant
from pcrobust.stability.certificate import TIME_LIMIT, Certificate, examine
from pcrobust.stability.counterexample import confirmed_pole
from pcrobust.stability.rates import clean_rates


def summary(certificate: Certificate) -> dict[str, Any]:
    """All but the proof. A rate of null is any motion."""
    pole, rates = certificate.pole, certificate.rates
    return {
        "verdict": certificate.verdict,
        "grounds": certificate.grounds,
        "counterexample": certificate.counterexample,
        "pole": None if pole is None else [pole.real, pole.imag],
        "proved": certificate.proved,
        "coverage": certificate.coverage,
        "fit_error": certificate.fit_error,
        "reason": certificate.reason,
        "rates": rates and {name: finite_or_none(rate) for name, rate in rates.items()},
    }


def encode_certificate(certificate: Certificate) -> dict[str, Any]:
    return {**summary(certificate), "proof": certificate.proof and encode_proof(certificate.proof)}


def decode_certificate(
    data: dict[str, Any], plant: Plant, K: Array | Controller, decay: float | None
) -> Certificate:
    """A file's word is not a proof either, so a proof or a counterexample is checked again."""
    verdict = _checks.one_of(data["verdict"], "verdict", ("stable", "unstable", "unknown"))
    closed, proved = connect(plant, K).closed(), _checks.number(data["proved"], "proved")
    if data["coverage"] != plant.coverage or not 0 <= proved <= plant.coverage:
        raise InputError("the certificate's coverage contradicts the plant's")
    rates = data["rates"] and {k: math.inf if v is None else v for k, v in data["rates"].items()}
    unknown = Certificate(plant, K, "unknown", decay, rates=clean_rates(closed.box, rates))
    certificate = replace(unknown, verdict=verdict, proved=proved, reason=str(data["reason"]))
    if verdict == "stable":
        certificate = replace(certificate, proof=decode_proof(data["proof"]), proved=plant.coverage)
        if not certificate.verify():
            reason = "the saved proof does not hold for the saved plant and gain"
            return replace(unknown, reason=reason)
    if verdict == "unstable" and unknown.rates and data["counterexample"] is None:
        # A motion is saved in words only, so it must be found again.
        return examine(plant, K, decay, TIME_LIMIT, rates=unknown.rates)[0]
    if verdict == "unstable":
        [x], pole = (
            closed.box.point(data["counterexample"]),
            _checks.vector(data["pole"], "pole", 2),
        )
        # A file need not hold the value of the user's function that was unstable.
        is_checkable = closed.grounds != "measured"
        if is_checkable and confirmed_pole(closed, closed.time.bound(decay), x) is None:
            return replace(unknown, reason="the saved counterexample could not be confirmed")
        return replace(certificate, counterexample=closed.box.named(x), pole=complex(*pole))
    return certificate
