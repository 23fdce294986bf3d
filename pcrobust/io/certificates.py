"""A certificate as JSON. Its plant, gain and bound are the design's, and are not stored twice."""

from dataclasses import replace
from typing import Any

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.io.proofs import decode_proof, encode_proof
from pcrobust.models.plant import Plant
from pcrobust.stability.certificate import Certificate


def summary(certificate: Certificate) -> dict[str, Any]:
    """All but the proof."""
    pole = certificate.pole
    return {
        "verdict": certificate.verdict,
        "counterexample": certificate.counterexample,
        "pole": None if pole is None else [pole.real, pole.imag],
        "proved": certificate.proved,
        "coverage": certificate.coverage,
        "fit_error": certificate.fit_error,
        "reason": certificate.reason,
    }


def encode_certificate(certificate: Certificate) -> dict[str, Any]:
    proof = certificate.proof and encode_proof(certificate.proof)
    return {**summary(certificate), "proof": proof}


def decode_certificate(
    data: dict[str, Any], plant: Plant, K: Array, decay: float | None
) -> Certificate:
    """A file's word is not a proof either, so "stable" is verified again."""
    verdict = _checks.one_of(data["verdict"], "verdict", ("stable", "unstable", "unknown"))
    proved, reason = _checks.number(data["proved"], "proved"), str(data["reason"])
    certificate = Certificate(plant, K, verdict, decay, proved=proved, reason=reason)
    if verdict == "unstable":
        point = plant._box.named(plant._box.point(data["counterexample"])[0])
        pole = complex(*_checks.vector(data["pole"], "pole", 2))
        return replace(certificate, counterexample=point, pole=pole)
    if verdict == "stable":
        certificate = replace(certificate, proof=decode_proof(data["proof"]))
        if not certificate.verify():
            reason = "the saved proof does not hold for the saved plant and gain"
            return Certificate(plant, K, "unknown", decay, reason=reason)
    return certificate
