"""A family as JSON: its distributions, and the formulas that proofs are about. No code is saved."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.stats

from pcrobust import _checks
from pcrobust.chaos import distributions
from pcrobust.chaos.distributions import NamedReference, TabulatedReference
from pcrobust.chaos.laws import Law
from pcrobust.chaos.parameters import Parameters
from pcrobust.errors import InputError
from pcrobust.io import fields
from pcrobust.io.formulas import decode_formulas, encode_formulas
from pcrobust.models.readers import Support, assembled
from pcrobust.systems.family import Contradiction, Disturbances, Family
from pcrobust.systems.labels import Labels

_CLASSICAL = ("uniform", "beta", "normal", "gamma")
"""The families that are saved as the arguments of their function in `distributions`."""
_TAILS = 0.05
"""The relative error in the tails' probability, for a distribution that is saved as a table."""
_TABLE_RESOLUTION = 1e-6
"""The absolute error that is allowed beside it."""


def encode_plant(family: Family, keep: Sequence[dict[str, float]] = ()) -> dict[str, Any]:
    """`keep` lists points whose measured values the file must hold, such as a counterexample."""
    laws = zip(family.box.names, family.parameters.laws, family.box.laws, strict=True)
    extra = family.disturbance_matrices if family.disturbances else ()
    return {
        "dt": family.time.dt,
        **fields.attributes(family, "states", "inputs", "outputs", "coverage"),
        "parameters": [
            {"name": name, "box": [cut.lower, cut.upper], "law": _encode_law(law)}
            for name, law, cut in laws
        ],
        **fields.attributes(family, "past", "limits", "degree", "notes"),
        **({"disagreement": family.disagreement} if family.disagreement else {}),
        **({"transfer": True} if family.is_transfer else {}),
        **({"disturbances": family.disturbance_names, "order": family.all_inputs} if extra else {}),
        "formulas": encode_formulas([family.A, family.B, family.C, family.D, *extra], keep=keep),
    }


def decode_plant(data: dict[str, Any]) -> Family:
    support = decode_support(data)
    matrices = decode_formulas(data["formulas"], support.box)
    n, m, p = (len(data[key]) for key in Labels._fields)
    k = len(data.get("disturbances", ()))
    if [M.shape for M in matrices] != [(n, n), (n, m), (p, n), (p, m), *[(n, k), (p, k)] * bool(k)]:
        raise InputError("the plant's matrices do not fit its states, inputs and outputs")
    family = replace(
        assembled(
            matrices[:4], support, data["dt"], Labels(*(data[key] for key in Labels._fields))
        ),
        past=_checks.integer(data["past"], "past"),
        limits={name: _range(ends, "a limit") for name, ends in data["limits"].items()},
        degree=None if data["degree"] is None else _checks.integer(data["degree"], "degree"),
        notes=tuple(map(str, data["notes"])),
        source=Contradiction(str(data["disagreement"])) if data.get("disagreement") else None,
        is_transfer=data.get("transfer") is True,
    )
    if k:
        names = _checks.labels(data["disturbances"], "disturbances", k, "d")
        order = _checks.labels(data["order"], "the inputs' order", m + k, "u")
        if {*order} != {*family.inputs, *names}:
            raise InputError("the order of the inputs must list each input and each disturbance")
        family = replace(family, disturbances=Disturbances(names, matrices[4], matrices[5], order))
    lower, upper = family.domain()
    if family.own < 1 or (lower > family.box.lower).any() or (upper < family.box.upper).any():
        raise InputError("the plant's delay contradicts its states or its box")
    return family


def decode_support(data: dict[str, Any]) -> Support:
    """The distributions and their box, which must have the probability that the file claims."""
    entries, coverage = data["parameters"], _checks.number(data["coverage"], "coverage")
    parameters = Parameters({entry["name"]: _decode_law(entry["law"]) for entry in entries})
    ranges = [_range(entry["box"], "a box") for entry in entries]
    box = parameters.with_laws(
        law if law.bounded else Law.on(lower, upper, law.reference)
        for law, (lower, upper) in zip(parameters.laws, ranges, strict=True)
    )
    is_inside = (parameters.lower <= box.lower).all() and (box.upper <= parameters.upper).all()
    if list(zip(box.lower, box.upper, strict=True)) != ranges or not is_inside:
        raise InputError("a parameter's box differs from the range of its distribution")
    pairs = zip(parameters.laws, np.array(ranges), strict=True)
    masses = [np.ptp(law.cdf(law.standard(ends))) for law, ends in pairs if not law.bounded]
    mass = math.prod(masses)
    if abs(mass - coverage) > (_TAILS * (1 - coverage) + _TABLE_RESOLUTION) * bool(masses):
        raise InputError(
            f"the box holds {mass:.9g} of the probability, not a coverage of {coverage}"
        )
    return Support(parameters, box, coverage)


def _range(ends: Any, name: str) -> tuple[float, float]:
    lower, upper = _checks.vector(ends, name, 2).tolist()
    return lower, upper


def _encode_law(law: Law) -> dict[str, Any]:
    if law.family in ("uniform", "beta"):
        return {"family": law.family, "arguments": [*law.shape, law.lower, law.upper]}
    if law.family in ("normal", "gamma"):
        return {"family": law.family, "arguments": [*law.shape, law.centre, law.scale]}
    reference = law.reference
    support = [fields.finite_or_none(end) for end in (law.lower, law.upper)]
    if isinstance(reference, NamedReference):
        arguments = [*reference.shapes, reference.loc, reference.scale]
        named = {"family": "scipy", "name": reference.name, "arguments": arguments}
        return named | {"support": support}
    if not isinstance(reference, TabulatedReference):
        # Without pickle, a distribution with no name can only be kept as a table of quantiles.
        levels = (1 - np.cos(np.linspace(0, np.pi, 4097))) / 2
        values = law.physical(law.ppf(np.clip(levels, 1e-13, 1 - 1e-13)))
        ends = [law.lower, law.upper]
        values[[0, -1]] = np.where(np.isfinite(ends), ends, values[[0, -1]])
        values, first = np.unique(values, return_index=True)
        reference = TabulatedReference(values, levels[first])
    return {
        "family": "table",
        "support": support,
        **fields.attributes(reference, "values", "levels"),
    }


def _decode_law(data: dict[str, Any]) -> Law:
    family = _checks.one_of(data["family"], "family", [*_CLASSICAL, "scipy", "table"])
    if family == "table":
        values = _checks.vector(data["values"], "values", len(data["values"]))
        levels = _checks.vector(data["levels"], "levels", len(values))
        reference: Any = TabulatedReference(values, levels)
    else:
        arguments = _checks.vector(data["arguments"], "a distribution's arguments").tolist()
        if family in _CLASSICAL:
            return getattr(distributions, family)(*arguments)
        if not isinstance(getattr(scipy.stats, data["name"], None), scipy.stats.rv_continuous):
            raise InputError(f"scipy.stats has no continuous distribution {data['name']!r}")
        reference = NamedReference(data["name"], tuple(arguments[:-2]), *arguments[-2:])
    ends = zip(data["support"], (-math.inf, math.inf), strict=True)
    lower, upper = (far if end is None else float(end) for end, far in ends)
    return distributions.other(reference, lower, upper)
