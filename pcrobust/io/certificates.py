"""A certificate as JSON. Its plant, gain and bound are the design's, and are not stored twice."""

from dataclasses import replace
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array, frozen
from pcrobust.errors import InputError
from pcrobust.io.plants import decode_exponents
from pcrobust.models.plant import Plant
from pcrobust.stability.certificate import Certificate
from pcrobust.stability.prover import Piece, Proof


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
    proof = certificate.proof and {
        "coordinates": certificate.proof.coordinates.tolist(),
        "pieces": [{k: v.tolist() for k, v in vars(p).items()} for p in certificate.proof.pieces],
    }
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
        n = len(plant.states)
        coordinates = frozen(_checks.matrix(data["proof"]["coordinates"], "coordinates", n, n))
        pieces = tuple(_piece(piece, len(plant.parameters), n) for piece in data["proof"]["pieces"])
        certificate = replace(certificate, proof=Proof(coordinates, pieces))
        if not certificate.verify():
            reason = "the saved proof does not hold for the saved plant and gain"
            return Certificate(plant, K, "unknown", decay, reason=reason)
    return certificate


def _piece(data: dict[str, Any], dimension: int, n: int) -> Piece:
    centre, radius, degrees = (
        _checks.vector(data[k], k, dimension) for k in ("centre", "radius", "degrees")
    )
    exponents, P = (
        decode_exponents(data["exponents"], dimension),
        _checks.real_array(data["P"], "P"),
    )
    if P.shape != (len(exponents), n, n):
        raise InputError(f"P must have shape {(len(exponents), n, n)}; found shape {P.shape}")
    if (degrees < 0).any() or np.prod(degrees + 1) > 2**17:
        raise InputError(f"a piece's degrees are out of range; found {degrees}")
    return Piece(*map(frozen, (centre, radius, exponents, P, degrees.astype(int))))
