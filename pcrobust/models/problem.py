"""A plant together with its cost: what a plugin or a file supplies."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._display import Readable
from pcrobust.errors import InputError
from pcrobust.models.plant import Plant, require_plant


@dataclass(frozen=True, eq=False, repr=False)
class Problem(Readable):
    """A plant, its weights, and what to show of its response.

    Attributes
    ----------
    plant, Q, R, N
        The arguments of `lqr`. The weights are stored as full matrices.
    x0
        An initial state for responses, or None. Costs use it only if it is passed to `lqr`.
    outputs
        Maps a name to the row c of an output y = cx. By default, the states.
    units
        Maps names of states, inputs, outputs and parameters to their units. "time" is in seconds
        unless it is named too.
    description
        One line that says what the plant is and where it comes from.
    """

    plant: Plant
    Q: Any
    R: Any
    _: KW_ONLY
    N: Any = None
    x0: Any = None
    outputs: Mapping[str, Any] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    description: str = ""

    def __post_init__(self) -> None:
        plant = require_plant(self.plant)
        n = len(plant.states)
        weights = plant._weights(self.Q, self.R, self.N)
        outputs = output_rows(
            plant, None if isinstance(self.outputs, Mapping) and not self.outputs else self.outputs
        )
        for name in self.units:
            known = [*plant.states, *plant.inputs, *outputs, *plant.parameters, "time"]
            _checks.one_of(name, "name in units", dict.fromkeys(known))
        x0 = None if self.x0 is None else _checks.vector(self.x0, "x0", n)
        cleaned = {"Q": weights.Q, "R": weights.R, "N": weights.N, "x0": x0, "outputs": outputs}
        for name, value in cleaned.items():
            object.__setattr__(self, name, value)

    def __str__(self) -> str:
        return f"{self.description}\n{self.plant}".strip()


def output_rows(plant: Plant, outputs: Any) -> dict[str, _checks.Array]:
    """Named rows, from named rows or a matrix C. None gives the states."""
    n = len(plant.states)
    if outputs is None:
        return {name: (np.arange(n) == i) * 1.0 for i, name in enumerate(plant.states)}
    if not isinstance(outputs, Mapping):
        C = _checks.matrix(outputs, "outputs", None, n)
        outputs = dict(zip(_checks.labels(None, "outputs", len(C), "y"), C, strict=True))
    if not outputs:
        raise InputError("outputs must hold at least one row")
    return {name: _checks.vector(row, f"output {name!r}", n) for name, row in outputs.items()}
