"""A proof as plain data for JSON. Reading checks its form, and not whether it holds."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array, frozen
from pcrobust.chaos import indices as multi
from pcrobust.errors import InputError
from pcrobust.io.bands import decode_bands, encode_bands, floats_in_bands
from pcrobust.verifier.proofs import (
    AnyProof,
    BandProof,
    CaseProof,
    EnclosureBox,
    MovingProof,
    Piece,
    Proof,
    Switch,
)

_HIGHEST_POWER = 64
_HIGHEST_ORDER = 16
_MOST_COEFFICIENTS = 2**17
"""Of a piece's Bernstein form, so that a damaged file cannot ask for endless work."""


def encode_proof(proof: AnyProof) -> dict[str, Any]:
    if isinstance(proof, BandProof):
        return encode_bands(proof)
    if isinstance(proof, CaseProof):
        name, value, is_rising = proof.switch
        switch = {"parameter": name, "value": value.as_integer_ratio(), "rising": is_rising}
        return {"kind": "cases", **switch, "sides": list(map(encode_proof, proof.sides))}
    if isinstance(proof, MovingProof):
        outer = encode_proof(Proof(proof.coordinates, proof.pieces))
        return outer | {"kind": "moving", "decreases": list(map(encode_proof, proof.decreases))}
    cells = dict.fromkeys(piece.cell for piece in proof.pieces if piece.cell)
    numbers = {cell: number for number, cell in enumerate(cells)}
    return {
        "kind": "lyapunov",
        "coordinates": proof.coordinates.tolist(),
        "cells": [
            {"centre": cell.centre.tolist(), "radius": cell.radius.tolist(), "order": cell.order}
            for cell in cells
        ],
        "pieces": [
            {
                "centre": piece.centre.tolist(),
                "radius": piece.radius.tolist(),
                "exponents": piece.exponents.tolist(),
                "P": piece.P.tolist(),
                "degrees": piece.degrees.tolist(),
                "cell": piece.cell and numbers[piece.cell],
                "kept": None if piece.kept is None else piece.kept.tolist(),
            }
            for piece in proof.pieces
        ],
    }


def decode_proof(data: dict[str, Any]) -> AnyProof:
    """A proof of version 1 has no kind and no cells."""
    _checks.require_memory(_filled_floats(data), "the proof", "No search writes so large a one.")
    if data.get("kind") != "moving":
        return _frozen_proof(data)
    outer = _lyapunov_proof(data)
    return MovingProof(
        outer.coordinates, outer.pieces, tuple(map(_frozen_proof, data["decreases"]))
    )


def _filled_floats(data: dict[str, Any]) -> int:
    if data.get("kind") == "bands":
        return floats_in_bands(data)
    return sum(map(_filled_floats, [*data.get("sides", ()), *data.get("decreases", ())]))


def _frozen_proof(data: dict[str, Any]) -> AnyProof:
    kinds: dict[str, Callable[[Any], AnyProof]]
    kinds = {"lyapunov": _lyapunov_proof, "bands": decode_bands, "cases": _case_proof}
    return kinds[_checks.one_of(data.get("kind", "lyapunov"), "the proof's kind", kinds)](data)


def _case_proof(data: dict[str, Any]) -> CaseProof:
    below, above = map(_frozen_proof, data["sides"])
    top, bottom = data["value"]
    switch = Switch(str(data["parameter"]), Fraction(top, bottom), data["rising"] is True)
    return CaseProof(switch, (below, above))


def _lyapunov_proof(data: dict[str, Any]) -> Proof:
    n = len(data["coordinates"])
    coordinates = frozen(_checks.matrix(data["coordinates"], "coordinates", n, n))
    cells = [_cell(cell) for cell in data.get("cells", [])]
    return Proof(coordinates, tuple(_piece(piece, cells, n) for piece in data["pieces"]))


def _box(data: dict[str, Any]) -> tuple[Array, Array]:
    centre = _checks.vector(data["centre"], "centre")
    radius = _checks.vector(data["radius"], "radius", len(centre))
    return frozen(centre), frozen(radius)


def _cell(data: dict[str, Any]) -> EnclosureBox:
    (centre, radius), order = _box(data), _checks.integer(data["order"], "order", least=1)
    if order > _HIGHEST_ORDER or (radius <= 0).any() or (np.abs(centre) + radius > 1).any():
        raise InputError(f"a cell must lie in the box, with an order of 1 to {_HIGHEST_ORDER}")
    return EnclosureBox(centre, radius, order)


def _exponents(data: Any, dimension: int) -> Array:
    given = _checks.matrix(data, "exponents", len(data), dimension)
    exponents = np.clip(given, 0, _HIGHEST_POWER).astype(int)
    if (exponents != given).any() or len(multi.distinct(exponents)[0]) != len(exponents):
        raise InputError(f"exponents must be distinct rows of 0 to {_HIGHEST_POWER}")
    return frozen(exponents)


def _piece(data: dict[str, Any], cells: list[EnclosureBox], n: int) -> Piece:
    centre, radius = _box(data)
    P, exponents = _checks.real_array(data["P"], "P"), _exponents(data["exponents"], len(centre))
    degrees = _checks.vector(data["degrees"], "degrees", len(centre))
    if P.shape != (len(exponents), n, n):
        raise InputError(f"P must have shape {(len(exponents), n, n)}; found shape {P.shape}")
    if (degrees < 0).any() or np.prod(degrees + 1) > _MOST_COEFFICIENTS:
        raise InputError(f"a piece's degrees are out of range; found {degrees}")
    cell = None if data.get("cell") is None else _checks.integer(data["cell"], "cell")
    kept = None if data.get("kept") is None else _exponents(data["kept"], len(centre))
    if cell is not None and cell >= len(cells):
        raise InputError(f"a piece names cell {cell}, but there are only {len(cells)}")
    arrays = exponents, frozen(P), frozen(degrees.astype(int))
    return Piece(centre, radius, *arrays, None if cell is None else cells[cell], kept)
