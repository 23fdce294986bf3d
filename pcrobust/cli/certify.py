"""`pcrobust certify`."""

import argparse
import json
from typing import Any

from pcrobust.cli.targets import Report, load_problem
from pcrobust.design.design import Design
from pcrobust.errors import InputError
from pcrobust.io.certificates import summary
from pcrobust.io.designs import CONVENTION
from pcrobust.io.problems import read_gain
from pcrobust.stability.certificate import Certificate, certify


def run(arguments: argparse.Namespace) -> Report:
    K, decay = _gain(arguments.gain), arguments.decay
    if _is_json(arguments.target):
        if arguments.option:
            raise InputError("--option does not apply to a saved design")
        design = Design.load(arguments.target)
        saved = design.certificate
        if saved and K is None and decay is None and saved.verdict == "stable":
            return _report(saved, "the saved proof was rechecked in exact arithmetic")
        plant, K = design.plant, design.K if K is None else K
        decay = design.decay if decay is None else decay
    else:
        plant = load_problem(arguments.target, arguments.option).plant
    certificate = certify(plant, K, time_limit=arguments.time_limit, decay=decay)
    return _report(certificate, "open loop" if K is None else f"closed loop, {CONVENTION}")


def _report(certificate: Certificate, title: str) -> Report:
    data = {"convention": CONVENTION, "K": certificate.K.tolist(), **summary(certificate)}
    return Report(f"{title}\n{certificate}", data, certificate.verdict == "stable")


def _is_json(name: str) -> bool:
    return name.lower().endswith(".json")


def _gain(text: str | None) -> Any:
    if text is None:
        return None
    try:
        return json.loads(text)
    except ValueError:
        if text.lstrip().startswith("["):
            raise InputError(f"--gain must look like [[1, 2], [3, 4]]; found {text}") from None
    return Design.load(text).K if _is_json(text) else read_gain(text)
