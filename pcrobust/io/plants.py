"""A plant as JSON: its laws, and exactly the ratio of polynomials that proofs are about."""

import math
import re
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.stats

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.chaos import distributions
from pcrobust.chaos import indices as multi
from pcrobust.chaos.laws import Law
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.errors import InputError
from pcrobust.models.plant import Plant
from pcrobust.systems.sources import Rational, RationalSource

MAX_DEGREE = 400


def encode_plant(plant: Plant) -> dict[str, Any]:
    source = plant._source
    laws = zip(plant._parameters.names, plant._parameters.laws, strict=True)
    return {
        "dt": plant.dt,
        "states": plant.states,
        "inputs": plant.inputs,
        "coverage": plant.coverage,
        "parameters": [
            {"name": n, "box": plant.box[n], "law": _encode_law(law)} for n, law in laws
        ],
        "numerator": _encode_polynomial(source.rational.numerator),
        "denominator": _encode_polynomial(source.rational.denominator),
        "fit_errors": None if source.exact else source.fit.errors.tolist(),
    }


def decode_plant(data: dict[str, Any]) -> Plant:
    parameters = Parameters(
        {entry["name"]: _decode_law(entry["law"]) for entry in data["parameters"]}
    )
    ranges = [_checks.vector(entry["box"], "a box", 2).tolist() for entry in data["parameters"]]
    box = parameters.with_laws(
        law if law.bounded else Law.on(lower, upper, law.reference)
        for law, (lower, upper) in zip(parameters.laws, ranges, strict=True)
    )
    if np.column_stack([box.lower, box.upper]).tolist() != ranges:
        raise InputError("a parameter's box differs from the range of its law")
    n = len(data["states"])
    shape = n, n + len(data["inputs"])
    ratio = Rational(
        _decode_polynomial(data["numerator"], len(box), shape),
        _decode_polynomial(data["denominator"], len(box), ()),
    )
    errors = data["fit_errors"] and _checks.matrix(data["fit_errors"], "fit_errors", *shape)
    source, coverage = (
        RationalSource(box, ratio, errors),
        _checks.number(data["coverage"], "coverage"),
    )
    return Plant(source, parameters, coverage, data["dt"], data["states"], data["inputs"])


def decode_exponents(data: Any, dimension: int) -> Array:
    exponents = _checks.matrix(data, "exponents", len(data), dimension)
    whole = np.clip(exponents, 0, MAX_DEGREE).astype(int)
    if (whole != exponents).any() or len(multi.distinct(whole)[0]) != len(whole) or whole[0].any():
        raise InputError(f"exponents must be distinct rows of 0 to {MAX_DEGREE}, with zeros first")
    return whole


def _encode_polynomial(polynomial: Polynomial) -> dict[str, Any]:
    def exactly(x: Any) -> float | str:
        return float(x) + 0 if abs(x) < 1e300 and float(x) == x else str(x)

    coefficients = np.frompyfunc(exactly, 1, 1)(polynomial.coefficients)
    return {
        "exponents": polynomial.exponents.tolist(),
        "coefficients": np.asarray(coefficients).tolist(),
    }


def _decode_polynomial(data: dict[str, Any], dimension: int, shape: tuple[int, ...]) -> Polynomial:
    def exactly(x: Any) -> Fraction:
        if isinstance(x, str) and not re.fullmatch(r"-?\d+(/\d+)?", x):
            raise InputError(f"a coefficient must be a number or a fraction; found {x!r:.40}")
        return Fraction(x)

    exponents = decode_exponents(data["exponents"], dimension)
    coefficients = np.array(data["coefficients"], dtype=object)
    if coefficients.shape != (len(exponents), *shape):
        raise InputError(f"expected coefficients of shape {shape}; found {coefficients.shape[1:]}")
    return Polynomial(exponents, np.asarray(np.frompyfunc(exactly, 1, 1)(coefficients)))


def _encode_law(law: Law) -> dict[str, Any]:
    if law.family in ("uniform", "beta"):
        return {"family": law.family, "arguments": [*law.shape, law.lower, law.upper]}
    if law.family in ("normal", "gamma"):
        return {"family": law.family, "arguments": [*law.shape, law.centre, law.scale]}
    reference = law.reference
    support = [end if math.isfinite(end) else None for end in (law.lower, law.upper)]
    if isinstance(reference, distributions.NamedReference):
        arguments = [*reference.shapes, reference.loc, reference.scale]
        return {
            "family": "scipy",
            "name": reference.name,
            "arguments": arguments,
            "support": support,
        }
    if not isinstance(reference, distributions.TabulatedReference):
        # Without pickle, a law that has no name can only be kept as a table of its quantiles.
        levels = (1 - np.cos(np.linspace(0, np.pi, 4097))) / 2
        values = law.physical(law.ppf(np.clip(levels, 1e-13, 1 - 1e-13)))
        values[[0, -1]] = np.where(
            np.isfinite([law.lower, law.upper]), [law.lower, law.upper], values[[0, -1]]
        )
        values, first = np.unique(values, return_index=True)
        reference = distributions.TabulatedReference(values, levels[first])
    table = {"values": reference.values.tolist(), "levels": reference.levels.tolist()}
    return {"family": "table", "support": support, **table}


def _decode_law(data: dict[str, Any]) -> Law:
    classical: dict[str, Any] = {
        "uniform": distributions.uniform,
        "beta": distributions.beta,
        "normal": distributions.normal,
        "gamma": distributions.gamma,
    }
    family = _checks.one_of(data["family"], "family", [*classical, "scipy", "table"])
    if family == "table":
        columns = (
            _checks.vector(data[key], key, len(data["values"])) for key in ("values", "levels")
        )
        reference: Any = distributions.TabulatedReference(*columns)
    else:
        arguments = _checks.vector(data["arguments"], "a law's arguments").tolist()
        if family in classical:
            return classical[family](*arguments)
        if not isinstance(getattr(scipy.stats, data["name"], None), scipy.stats.rv_continuous):
            raise InputError(f"scipy.stats has no continuous law {data['name']!r}")
        reference = distributions.NamedReference(
            data["name"], tuple(arguments[:-2]), *arguments[-2:]
        )
    ends = zip(data["support"], (-math.inf, math.inf), strict=True)
    return distributions.other(
        reference, *(far if end is None else float(end) for end, far in ends)
    )
