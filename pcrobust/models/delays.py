"""From a user's `delay=` to each input's delay: seconds, or the name of a new parameter."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from pcrobust import _checks
from pcrobust._types import Distribution
from pcrobust.chaos.parameters import Parameters
from pcrobust.errors import AccuracyWarning, InputError, warn
from pcrobust.models.readers import COVERAGE, Support
from pcrobust.systems.family import Family
from pcrobust.systems.labels import as_map

Delays: TypeAlias = Distribution | Mapping[str, Distribution]
"""Seconds, a range or a distribution; or one of those for each input, by name."""

_MOST_PERIODS = 200


def with_delays(family: Family, delay: Any, period: float) -> tuple[Family, dict[str, float | str]]:
    """The family with a parameter for each uncertain delay, on which it does not depend yet."""
    delay = as_map(delay, family.all_inputs)
    if not isinstance(delay, Mapping):
        _question_a_list(delay, family.inputs if len(family.inputs) > 1 else family.all_inputs)
        family, late = _with_delay(family, delay, "delay", period)
        return family, dict.fromkeys(family.inputs, late)
    delays = {}
    for name, own in delay.items():
        _checks.one_of(name, "input", family.all_inputs)
        family, delays[name] = _with_delay(family, own, f"delay[{name}]", period)
    return family, delays


def _question_a_list(delay: Any, inputs: tuple[str, ...]) -> None:
    """For several inputs, two numbers may be meant as a range or as a delay for each."""
    is_sequence = isinstance(delay, list | tuple) or getattr(delay, "ndim", 0) > 0
    if len(inputs) < 2 or not is_sequence:
        return
    advice = f"For a delay on each input, pass delay={{{inputs[0]!r}: ..., {inputs[1]!r}: ...}}"
    ends = [end for end in delay if np.isscalar(end)]
    if len(delay) != 2 or len(ends) != 2 or not _checks.vector(ends, "delay").argmax():
        raise InputError(
            f"delay={delay!r:.60} is no range from a shorter to a longer one. {advice}"
        )
    if not isinstance(delay, tuple):
        warn(
            f"delay={delay!r:.60} is taken as one range, of a delay that the inputs share. Write "
            f"it as a tuple if that is meant. {advice}",
            AccuracyWarning,
        )


def _with_delay(family: Family, delay: Any, name: str, period: float) -> tuple[Family, float | str]:
    late: float | str = name
    if np.isscalar(delay) or (isinstance(delay, np.ndarray) and not delay.ndim):
        late = shortest = longest = _checks.number(delay, name)
    elif name in family.box:
        raise InputError(f"the plant has a parameter named {name!r} already; rename that one")
    else:
        added = Support.of({name: delay}, COVERAGE)
        [shortest], [longest] = added.box.lower, added.box.upper
        family = replace(
            family,
            parameters=Parameters({**family.parameters, **added.parameters}),
            box=Parameters({**family.box, **added.box}),
            coverage=family.coverage * added.coverage,
        )
    if shortest < 0 or longest > _MOST_PERIODS * period:
        raise InputError(
            f"a delay is in seconds, from 0 to {_MOST_PERIODS} periods; found "
            f"{shortest if shortest < 0 else longest:g} with dt = {period:g}"
        )
    return family, late
