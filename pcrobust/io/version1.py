"""The plant of a design file of version 1: one ratio of polynomials, with the integrators in it."""

from dataclasses import replace
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust.formulas.parts import SavedFit
from pcrobust.io import fields
from pcrobust.io.plants import decode_support
from pcrobust.models.functions import partition
from pcrobust.models.readers import assembled, on_box
from pcrobust.systems.family import Family
from pcrobust.systems.labels import Labels
from pcrobust.verifier import formula
from pcrobust.verifier.formula import Formula


def migrate(document: dict[str, Any]) -> tuple[dict[str, Any], Family]:
    """The document with the fields of the current version, and its plant."""
    data, action = document["plant"], document["integral_action"]
    support, whole = decode_support(data), len(data["states"])
    n, width = whole - len(action or ()), whole + len(data["inputs"])
    top = fields.polynomial(data["numerator"], len(support.box), (whole, width))
    bottom = fields.polynomial(data["denominator"], len(support.box), ())
    own = np.r_[:n, whole:width]
    top = top.map(lambda c: c[:, :n, own])

    if is_fit := data["fit_errors"] is not None:
        errors = _checks.matrix(data["fit_errors"], "fit_errors", whole, width)[:n, own]
        system = formula.measured(SavedFit(support.box, top, bottom, errors, has_allowance=True))
    else:
        divisor = on_box(bottom.map(lambda c: c[:, None, None]), support.box)
        system = on_box(top, support.box) / divisor
    labels = Labels(data["states"][:n], data["inputs"])
    if certificate := document["certificate"]:
        reason = str(certificate["reason"]).replace("\N{MINUS SIGN}", "-")
        certificate = {**certificate, "reason": reason, "rates": None}
    added = {
        "weights": {**document["weights"], "V": None},
        "controller": {"measured": None, "states": 0, "structure": None, "schedule": {}},
        "margin": None,
        "about_fit": is_fit,
        "certificate": certificate,
    }
    return document | added, assembled(partition(system, n), support, data["dt"], labels)


def without_allowance(family: Family) -> Family:
    """What a version 1 proof is about: the fit alone. A new proof needs the allowance."""

    def rule(node: Formula, _: list[Formula]) -> Formula | None:
        if isinstance(node.data, SavedFit):
            return formula.measured(replace(node.data, has_allowance=False))
        return None

    A, B, C, D = formula.rewritten([family.A, family.B, family.C, family.D], rule)
    return replace(family, A=A, B=B, C=C, D=D)


def is_about_fit(family: Family) -> bool:
    parts = formula.measurements([family.matrix])
    return any(isinstance(part, SavedFit) and not part.has_allowance for part in parts)
