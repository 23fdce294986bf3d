"""A certificate as JSON. Its plant, gain and bound are the design's, and are not stored twice."""

import math
from dataclasses import replace
from typing import Any

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.analysis.certificate import Certificate, certificate_of, certify
from pcrobust.errors import InputError
from pcrobust.io.fields import attributes, finite_or_none
from pcrobust.io.proofs import decode_proof, encode_proof
from pcrobust.io.version1 import is_about_fit
from pcrobust.models.controller import Controller
from pcrobust.models.plant import Plant, family_of
from pcrobust.proving.finding import Finding
from pcrobust.proving.rates.motion import clean_rates

_NO_PROOF = "the saved proof does not hold for the saved plant and gain"
_NO_COUNTEREXAMPLE = "the saved counterexample could not be confirmed"
_UNCHECKED = "not rechecked: a file of version 1 does not hold the plant's matrices at that point"


def summary(certificate: Certificate) -> dict[str, Any]:
    """All but the proof. A rate of null is any motion."""
    pole, rates = certificate.pole, certificate.rates
    return {
        **attributes(certificate, "verdict", "grounds", "counterexample"),
        "pole": None if pole is None else [pole.real, pole.imag],
        **attributes(certificate, "proved", "coverage", "fit_error", "reason"),
        "rates": rates and {name: finite_or_none(rate) for name, rate in rates.items()},
    }


def encode_certificate(certificate: Certificate) -> dict[str, Any]:
    return {**summary(certificate), "proof": certificate.proof and encode_proof(certificate.proof)}


def decode_certificate(
    data: dict[str, Any], plant: Plant, K: Array | Controller, decay: float | None
) -> Certificate:
    """A file's word is not a proof either, so all that the certificate claims is found again."""
    verdict = _checks.one_of(data["verdict"], "verdict", ("stable", "unstable", "unknown"))
    box, proved = family_of(plant).box, _checks.number(data["proved"], "proved")
    if data["coverage"] != plant.coverage or not 0 <= proved <= plant.coverage:
        raise InputError("the certificate's coverage contradicts the plant's")
    rates = data["rates"] and {k: math.inf if v is None else v for k, v in data["rates"].items()}
    rates = clean_rates(family_of(plant), rates)

    def found(finding: Finding) -> Certificate:
        return certificate_of(plant, K, decay, finding, rates, is_fresh=True)

    if verdict == "unknown":
        # The parts of the box that were proved are not saved, so none of them counts.
        return found(Finding("unknown", reason=str(data["reason"])))
    if verdict == "stable":
        certificate = found(Finding("proved", proof=decode_proof(data["proof"]), proved=1.0))
        return certificate if certificate.verify() else found(Finding("unknown", reason=_NO_PROOF))
    if rates and data["counterexample"] is None:
        # A motion is saved in words only, so it must be found again.
        return certify(plant, K, decay=decay, rates=rates)
    [x] = box.point(data["counterexample"])
    if box.holds(x):
        certificate = found(Finding("refuted", x))
        if certificate.verdict == "unstable":
            return certificate
        if is_about_fit(family_of(plant)):
            pole = complex(*_checks.vector(data["pole"], "pole", 2))
            return replace(found(Finding("refuted", x, pole=pole)), reason=_UNCHECKED)
    return found(Finding("unknown", reason=_NO_COUNTEREXAMPLE))
