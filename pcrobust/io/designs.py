"""The file format of a design, and the export of its gain to MATLAB or NumPy."""

import io
import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.io

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._version import __version__
from pcrobust.errors import InputError
from pcrobust.io.certificates import decode_certificate, encode_certificate
from pcrobust.io.files import PathLike, as_path, require_readable, write_atomically
from pcrobust.io.plants import decode_plant, encode_plant
from pcrobust.models.plant import Plant
from pcrobust.stability.certificate import Certificate
from pcrobust.systems.weights import Weights

FORMAT = "pcrobust design"
VERSION = 1
CONVENTION = "u = Kx"


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The fields of a `Design`. `_known` maps "cost" and "lower_bound" to a value and its error."""

    plant: Plant
    K: Array
    method: str
    order: int | None
    decay: float | None
    integral_action: Array | None
    certificate: Certificate | None
    _weights: Weights
    _known: dict[str, Any]


def finite_or_none(value: float) -> float | None:
    """JSON has no infinity."""
    return float(value) if math.isfinite(value) else None


def save(path: PathLike, record: Record) -> None:
    C, weights = record.integral_action, record._weights
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"pcrobust {__version__}",
        "convention": CONVENTION,
        "K": record.K.tolist(),
        "method": record.method,
        "order": record.order,
        "decay": record.decay,
        "integral_action": None if C is None else C.tolist(),
        **{
            name: {"value": finite_or_none(value), "error": error}
            for name, (value, error) in sorted(record._known.items())
        },
        "weights": {name: getattr(weights, name).tolist() for name in ("Q", "R", "N", "X0")},
        "plant": encode_plant(record.plant),
        "certificate": record.certificate and encode_certificate(record.certificate),
    }
    lines = (f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items())
    write_atomically(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def load(path: PathLike) -> Record:
    path = require_readable(path)
    content = path.read_bytes()
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        if content.startswith(b"MATLAB"):
            raise InputError(
                f"{path} is a MATLAB file; only a design saved as JSON loads"
            ) from None
        raise InputError(f"{path} is truncated, or is not JSON: {error}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f'{path} is not a pcrobust design: it lacks "format": "{FORMAT}"')
    try:
        version = _checks.integer(document["version"], "version", least=1)
        if version <= VERSION:
            return _decode(document)
    except KeyError as error:
        raise InputError(f"{path} is damaged: the field {error} is missing") from None
    except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {error}") from error
    raise InputError(
        f"{path} has format version {version}, which is newer than the {VERSION} of pcrobust "
        f"{__version__}. Upgrade pcrobust"
    )


def _decode(document: dict[str, Any]) -> Record:
    _checks.one_of(document["convention"], "convention", [CONVENTION])
    plant = decode_plant(document["plant"])
    m, n = len(plant.inputs), len(plant.states)
    K = _checks.frozen(_checks.matrix(document["K"], "K", m, n))
    weights = plant._weights(*(document["weights"][name] for name in ("Q", "R", "N", "X0")))
    order, decay, C = document["order"], document["decay"], document["integral_action"]
    order = None if order is None else _checks.integer(order, "order")
    decay = None if decay is None else plant._time.bound(decay)
    if C is not None:
        C = _checks.frozen(_checks.matrix(C, "integral_action", len(C), n - len(C)))
    known = {name: _estimate(document[name], name) for name in ("cost", "lower_bound")}
    saved, certificate = document["certificate"], None
    if saved is not None:
        certificate = decode_certificate(saved, plant, K, decay)
        if certificate.verdict != saved["verdict"]:
            known.clear()
    return Record(plant, K, str(document["method"]), order, decay, C, certificate, weights, known)


def _estimate(data: dict[str, Any], name: str) -> tuple[float, float]:
    value = math.inf if data["value"] is None else _checks.number(data["value"], name)
    return value, _checks.number(data["error"], f"the error of {name}")


def export_gain(path: PathLike, record: Record) -> None:
    C, weights = record.integral_action, record._weights
    variables: dict[str, Any] = {
        "K": record.K,
        "convention": CONVENTION,
        "dt": record.plant.dt,
        "states": np.array(record.plant.states, dtype=object),
        "inputs": np.array(record.plant.inputs, dtype=object),
        "Q": weights.Q,
        "R": weights.R,
        "N": weights.N,
        "verdict": record.certificate.verdict if record.certificate else "not checked",
        **({} if C is None else {"integral_action": C}),
    }
    buffer = io.BytesIO()
    if as_path(path).suffix.lower() == ".npz":
        variables.update(states=record.plant.states, inputs=record.plant.inputs)
        np.savez(buffer, **variables)
    else:
        scipy.io.savemat(buffer, variables)
    write_atomically(path, buffer.getvalue())
