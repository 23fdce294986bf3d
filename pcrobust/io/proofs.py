"""A proof as plain data for JSON. Reading checks its form, and not whether it holds."""

from fractions import Fraction
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array, frozen
from pcrobust.errors import InputError
from pcrobust.io import fields
from pcrobust.verifier import proofs
from pcrobust.verifier.proofs import AnyProof, Band, BandPiece, EnclosureBox, Piece

# These bound the work that a damaged file can ask for. The searches stay well below them.
_HIGHEST_ORDER = 16
_HIGHEST_POWER = 64
_MOST_BERNSTEIN_COEFFICIENTS = 2**17
_MOST_BANDS = 256
_MOST_CHANNELS = 512
_HIGHEST_POWER_OF_A_CHANNEL = 1023


def encode_proof(proof: AnyProof) -> dict[str, Any]:
    if isinstance(proof, proofs.BandProof):
        return {"kind": "bands", "pieces": list(map(_encode_band_piece, proof.pieces))}
    if isinstance(proof, proofs.FrequencyProof):
        names = "centre", "radius", "order", "scale", "centres", "radii"
        return {"kind": "frequency", "pieces": [fields.attributes(p, *names) for p in proof.pieces]}
    if isinstance(proof, proofs.TimeProof):
        parts = "centre", "radius", "order", "step", "coordinates"
        return {"kind": "time", "pieces": [fields.attributes(p, *parts) for p in proof.pieces]}
    if isinstance(proof, proofs.AxisProof):
        axes = fields.attributes(proof.axes, *proof.axes._fields)
        return {"kind": "axes", **axes, "parts": list(map(encode_proof, proof.parts))}
    if isinstance(proof, proofs.CaseProof):
        name, value, is_rising = proof.switch
        switch = {"parameter": name, "value": value.as_integer_ratio(), "rising": is_rising}
        return {"kind": "cases", **switch, "sides": list(map(encode_proof, proof.sides))}
    cells = dict.fromkeys(piece.cell for piece in proof.pieces if piece.cell)
    numbers = {cell: number for number, cell in enumerate(cells)}
    record = {
        "kind": "lyapunov",
        "coordinates": proof.coordinates.tolist(),
        "cells": [fields.attributes(cell, "centre", "radius", "order") for cell in cells],
        "pieces": [
            fields.attributes(piece, "centre", "radius", "exponents", "P", "degrees", "kept")
            | {"cell": piece.cell and numbers[piece.cell]}
            for piece in proof.pieces
        ],
    }
    if isinstance(proof, proofs.MovingProof):
        record |= {"kind": "moving", "decreases": list(map(encode_proof, proof.decreases))}
    return record


def _encode_band_piece(piece: BandPiece) -> dict[str, Any]:
    bands = [
        {
            "end": fields.finite_or_none(band.end),
            "Y_real": _encode_sparse(band.Y.real),
            "Y_imaginary": _encode_sparse(band.Y.imag),
            **fields.attributes(band, "V", "slack"),
        }
        for band in piece.bands
    ]
    record = fields.attributes(piece, "centre", "radius", "exponents", "L", "N", "sizes", "order")
    return record | {"shares": _encode_sparse(piece.shares), "bands": bands}


def _encode_sparse(matrix: Array) -> list[list[float]]:
    """[row, column, value] for each entry that is not zero."""
    return [[i, j, matrix[i, j].item()] for i, j in np.argwhere(matrix).tolist()]


def decode_proof(data: dict[str, Any]) -> AnyProof:
    """A proof of version 1 has no kind and no cells."""
    _checks.require_memory(_filled_floats(data), "the proof", "No search writes so large a one.")
    if data.get("kind") != "moving":
        return _proof_without_motion(data)
    decreases = tuple(map(_proof_without_motion, data["decreases"]))
    return proofs.MovingProof(*_coordinates_and_pieces(data), decreases)


def _filled_floats(data: dict[str, Any]) -> int:
    """How many numbers the sparse matrices have once they are filled with their zeros."""
    if data.get("kind") != "bands":
        inner = [part for key in ("sides", "decreases", "parts") for part in data.get(key, ())]
        return sum(map(_filled_floats, inner))
    sizes = ((len(p["N"]), len(p["bands"]), len(p["exponents"])) for p in data["pieces"])
    return sum(channels * (2 * bands * channels + terms) for channels, bands, terms in sizes)


def _proof_without_motion(data: dict[str, Any]) -> AnyProof:
    kinds = "lyapunov", "bands", "frequency", "time", "axes", "cases"
    kind = _checks.one_of(data.get("kind", "lyapunov"), "the proof's kind", kinds)
    if kind == "lyapunov":
        return proofs.Proof(*_coordinates_and_pieces(data))
    if kind == "bands":
        return proofs.BandProof(tuple(map(_band_piece, data["pieces"])))
    if kind == "frequency":
        return proofs.FrequencyProof(tuple(map(_frequency_piece, data["pieces"])))
    if kind == "time":
        return proofs.TimeProof(tuple(map(_time_piece, data["pieces"])))
    if kind == "axes":
        return proofs.AxisProof(_axes(data), tuple(map(_proof_without_motion, data["parts"])))
    below, above = map(_proof_without_motion, data["sides"])
    top, bottom = data["value"]
    switch = proofs.Switch(str(data["parameter"]), Fraction(top, bottom), data["rising"] is True)
    return proofs.CaseProof(switch, (below, above))


def _coordinates_and_pieces(data: dict[str, Any]) -> tuple[Array, tuple[Piece, ...]]:
    n = len(data["coordinates"])
    coordinates = frozen(_checks.matrix(data["coordinates"], "coordinates", n, n))
    cells = [_cell(cell) for cell in data.get("cells", [])]
    return coordinates, tuple(_piece(piece, cells, n) for piece in data["pieces"])


def _box(data: dict[str, Any]) -> tuple[Array, Array]:
    centre = fields.floats(data["centre"], "centre", (None,))
    return centre, fields.floats(data["radius"], "radius", centre.shape)


def _cell(data: dict[str, Any]) -> EnclosureBox:
    centre, radius = _box(data)
    order = _checks.integer(data["order"], "order", least=1)
    if order > _HIGHEST_ORDER or (radius <= 0).any() or (np.abs(centre) + radius > 1).any():
        raise InputError(f"a cell must lie in the box, with an order of 1 to {_HIGHEST_ORDER}")
    return EnclosureBox(centre, radius, order)


def _piece(data: dict[str, Any], cells: list[EnclosureBox], n: int) -> Piece:
    centre, radius = _box(data)
    exponents = fields.exponents(data["exponents"], len(centre), _HIGHEST_POWER)
    P = _array(data, "P", len(exponents), n, n)
    degrees = _checks.vector(data["degrees"], "degrees", len(centre))
    if (degrees < 0).any() or np.prod(degrees + 1) > _MOST_BERNSTEIN_COEFFICIENTS:
        raise InputError(f"a piece's degrees are out of range; found {degrees}")
    if (cell := data.get("cell")) is not None:
        if _checks.integer(cell, "cell") >= len(cells):
            raise InputError(f"a piece names cell {cell}, but there are only {len(cells)}")
        cell = cells[cell]
    if (kept := data.get("kept")) is not None:
        kept = fields.exponents(kept, len(centre), _HIGHEST_POWER)
    return Piece(centre, radius, exponents, P, frozen(degrees.astype(int)), cell, kept)


def _axes(data: dict[str, Any]) -> proofs.Axes:
    left, right = (
        fields.floats(data[key], key, (None, len(data[key]))) for key in ("left", "right")
    )
    count = len(data["parts"])
    of_rows, of_inputs = (
        fields.integers(data[k], k, (None,), count) for k in ("of_rows", "of_inputs")
    )
    into, out_of = (fields.floats(data[key], key, (None,)) for key in ("into", "out_of"))
    return proofs.Axes(left, right, of_rows, of_inputs, into, out_of)


def _frequency_piece(data: dict[str, Any]) -> proofs.FrequencyPiece:
    cell = _cell(data)
    if type(data["scale"]) is not int:
        raise InputError(f"a piece's scale must be an integer; found {data['scale']!r:.40}")
    centres = fields.floats(data["centres"], "centres", (None, len(cell.centre) + 1))
    radii = fields.floats(data["radii"], "radii", centres.shape)
    return proofs.FrequencyPiece(
        cell.centre, cell.radius, cell.order, data["scale"], centres, radii
    )


def _time_piece(data: dict[str, Any]) -> proofs.TimePiece:
    cell, n = _cell(data), len(data["coordinates"])
    step, T = _checks.number(data["step"], "step"), _array(data, "coordinates", n, n)
    return proofs.TimePiece(cell.centre, cell.radius, cell.order, step, T)


def _band_piece(data: dict[str, Any]) -> BandPiece:
    centre, radius = _box(data)
    order = _checks.integer(data["order"], "order", least=1)
    n, p = len(data["sizes"]), len(data["N"])
    if order > _HIGHEST_ORDER or p > _MOST_CHANNELS or len(data["bands"]) > _MOST_BANDS:
        raise InputError(
            f"a piece may have order {_HIGHEST_ORDER}, {_MOST_CHANNELS} channels "
            f"and {_MOST_BANDS} bands at most"
        )
    end = _HIGHEST_POWER_OF_A_CHANNEL + 1
    exponents = fields.integers(data["exponents"], "exponents", (None, len(centre)), end)
    shares = _sparse(data, "shares", len(exponents), p)
    L, N = _array(data, "L", n, p), _array(data, "N", p, n)
    sizes = _array(data, "sizes", n)
    bands = tuple(_band(band, n, p) for band in data["bands"])
    return BandPiece(centre, radius, order, bands, exponents, shares, L, N, sizes)


def _band(data: dict[str, Any], n: int, p: int) -> Band:
    end = fields.number_or_infinity(data["end"], "a band's end")
    Y = _sparse(data, "Y_real", p, p) + 1j * _sparse(data, "Y_imaginary", p, p)
    return Band(end, frozen(Y), _array(data, "V", n), _array(data, "slack", n))


def _array(data: dict[str, Any], name: str, *shape: int) -> Array:
    """Floats of any finite size."""
    return frozen(_checks.real_array(fields.shaped(data[name], name, shape), name))


def _sparse(data: dict[str, Any], name: str, height: int, width: int) -> Array:
    rows, columns, values = fields.shaped(data[name], name, (None, 3)).T
    rows = fields.integers(rows, f"the rows in {name}", (None,), height)
    columns = fields.integers(columns, f"the columns in {name}", (None,), width)
    matrix = np.zeros((height, width))
    matrix[rows, columns] = _checks.real_array(values, name)
    return frozen(matrix)
