"""A proof by multipliers as plain data. Only a recheck tells whether one that was read holds."""

import math
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array, frozen
from pcrobust.errors import InputError
from pcrobust.verifier.proofs import Band, BandPiece, BandProof

_HIGHEST_ORDER = 16
_HIGHEST_POWER = 1024
_MOST_BANDS = 256
_MOST_CHANNELS = 512
"""These bound the work that a damaged file can ask for. The search stays well below them."""


def encode_bands(proof: BandProof) -> dict[str, Any]:
    return {"kind": "bands", "pieces": [_encode_piece(piece) for piece in proof.pieces]}


def decode_bands(data: dict[str, Any]) -> BandProof:
    return BandProof(tuple(map(_piece, data["pieces"])))


def floats_in_bands(data: dict[str, Any]) -> int:
    """How many numbers the sparse matrices have once they are filled with their zeros."""
    sizes = ((len(p["N"]), len(p["bands"]), len(p["exponents"])) for p in data["pieces"])
    return sum(channels * (2 * bands * channels + terms) for channels, bands, terms in sizes)


def _encode_piece(piece: BandPiece) -> dict[str, Any]:
    arrays = ("centre", "radius", "exponents", "L", "N", "sizes")
    bands = [
        {
            "end": None if band.end == math.inf else band.end,
            "Y_real": _entries(band.Y.real),
            "Y_imaginary": _entries(band.Y.imag),
            "V": band.V.tolist(),
            "slack": band.slack.tolist(),
        }
        for band in piece.bands
    ]
    record = {name: getattr(piece, name).tolist() for name in arrays}
    return record | {"order": piece.order, "shares": _entries(piece.shares), "bands": bands}


def _entries(matrix: Array) -> list[list[float]]:
    """[row, column, value] for each entry that is not zero."""
    return [[i, j, matrix[i, j].item()] for i, j in np.argwhere(matrix).tolist()]


def _piece(data: dict[str, Any]) -> BandPiece:
    centre, sizes = (_checks.vector(data[name], name) for name in ("centre", "sizes"))
    radius = _checks.vector(data["radius"], "radius", len(centre))
    order = _checks.integer(data["order"], "order", least=1)
    n, p, terms = len(sizes), len(data["N"]), len(data["exponents"])
    if order > _HIGHEST_ORDER or p > _MOST_CHANNELS or len(data["bands"]) > _MOST_BANDS:
        raise InputError(
            f"a piece may have order {_HIGHEST_ORDER}, {_MOST_CHANNELS} channels "
            f"and {_MOST_BANDS} bands at most"
        )
    exponents = _rows(data["exponents"], "exponents", len(centre))
    arrays = (
        _whole(exponents, "exponents", _HIGHEST_POWER),
        _sparse(data["shares"], "shares", (terms, p)),
        _checks.matrix(data["L"], "L", n, p),
        _rows(data["N"], "N", n),
        sizes,
    )
    bands = tuple(_band(band, n, p) for band in data["bands"])
    return BandPiece(frozen(centre), frozen(radius), order, bands, *map(frozen, arrays))


def _band(data: dict[str, Any], n: int, p: int) -> Band:
    end = math.inf if data["end"] is None else _checks.number(data["end"], "a band's end")
    real, imaginary = (_sparse(data[name], name, (p, p)) for name in ("Y_real", "Y_imaginary"))
    V, slack = (_checks.vector(data[name], name, n) for name in ("V", "slack"))
    return Band(end, *map(frozen, (real + 1j * imaginary, V, slack)))


def _rows(value: Any, name: str, columns: int) -> Array:
    """A matrix that may have no rows."""
    return (
        np.zeros((0, columns)) if value == [] else _checks.matrix(value, name, len(value), columns)
    )


def _whole(values: Array, name: str, limit: Array | int) -> Array:
    if ((values < 0) | (values >= limit) | (values != np.round(values))).any():
        raise InputError(f"{name} must be whole numbers, from 0 and below {limit}")
    return values.astype(int)


def _sparse(value: Any, name: str, shape: tuple[int, int]) -> Array:
    entries, matrix = _rows(value, name, 3), np.zeros(shape)
    rows, columns = _whole(entries[:, :2], f"the places in {name}", np.array(shape)).T
    matrix[rows, columns] = entries[:, 2]
    return matrix
