"""A user's `rates=`, cleaned and in words."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._display import at_least
from pcrobust.chaos.parameters import by_name
from pcrobust.errors import InputError
from pcrobust.formulas.calculus import names_in
from pcrobust.systems.family import Family


def clean_rates(plant: Family, rates: Any) -> dict[str, float] | None:
    """A user's `rates=`, in the order of the parameters. None if none is given."""
    if rates is None:
        return None
    if not isinstance(rates, Mapping):
        raise InputError(
            "rates must map each moving parameter to the most that it changes in a second, such "
            f"as {{'V': 20}}; found {rates!r:.80}"
        )
    box, cleaned = plant.box, {}
    for name, rate in by_name(rates).items():
        _checks.one_of(name, "parameter in rates", box.names)
        is_any = isinstance(rate, float | np.floating) and rate == math.inf
        cleaned[name] = math.inf if is_any else _checks.number(rate, f"rates[{name!r}]") + 0
        if cleaned[name] < 0:
            raise InputError(
                f"rates[{name!r}] bounds the motion in both directions, so it must not be "
                f"negative; found {rate!r}"
            )
    _require_state_equations(plant, {name for name, rate in cleaned.items() if rate})
    return {name: cleaned[name] for name in box.names if name in cleaned} or None


def _require_state_equations(plant: Family, moving: set[str]) -> None:
    """The delays that `discretize` adds lie outside a transfer function, and so may move."""
    delays = {name for name in plant.limits if plant.past and name.partition("[")[0] == "delay"}
    if plant.is_transfer and (inside := moving & names_in(plant.whole.matrix) - delays):
        raise InputError(
            f"a transfer function does not say what the plant does while {min(inside)} moves: "
            "state equations that share it can differ in stability. For rates=, give those"
        )


def motion_text(family: Family, rates: Mapping[str, float]) -> list[str]:
    """In words, the motion that a result is about."""
    moving = {name: rate for name, rate in rates.items() if rate}
    if not moving:
        return ["every parameter is constant"]
    clauses = [
        f"{name} moves "
        + ("in any way" if rate == math.inf else f"by at most {at_least(rate)} a second")
        for name, rate in moving.items()
    ]
    rest = "; the other parameters are constant" * (len(moving) < len(family.box))
    lines = [f"while {', and '.join(clauses)}{rest}"]
    if dt := family.time.dt:
        lines.append(
            "parameters are taken as constant within a sample, and step by at most "
            f"rate * {at_least(dt)}"
        )
        if "delay" in moving:
            lines.append(
                "within a sample the plant gets the held input of one delay before; messages that "
                "each have a delay of their own are not covered"
            )
    return lines
