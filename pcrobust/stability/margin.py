"""How far the box of parameters can be scaled before stability is lost."""

import contextlib
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable, point_text
from pcrobust.errors import AccuracyWarning, InputError, warn
from pcrobust.models.plant import Plant, require_plant
from pcrobust.stability.certificate import TIME_LIMIT, scope
from pcrobust.stability.search import Finding, Search, refit_limit

_LARGEST_SCALE = 2.0**20


@dataclass(frozen=True, eq=False, repr=False)
class Margin(Readable):
    """Bounds on the factor by which the plant's box can be scaled about its centre.

    Attributes
    ----------
    lower
        The box scaled by this factor is proved stable.
    upper, counterexample
        The box scaled by this factor holds this unstable point; or infinity and None.
    coverage
        The probability of the unscaled box.
    notes
        What the bounds leave out.
    """

    lower: float
    upper: float
    counterexample: dict[str, float] | None
    coverage: float
    notes: tuple[str, ...]

    def __str__(self) -> str:
        lines = [f"stability margin between {self.lower:.7g} and {self.upper:.7g} times the box"]
        if self.counterexample is not None:
            lines.append(f"unstable at {point_text(self.counterexample)}")
        return "\n  ".join([*lines, *self.notes])


def stability_margin(
    plant: Plant, K: Any = None, *, tolerance: float = 1e-4, time_limit: float = TIME_LIMIT
) -> Margin:
    """Enclose the largest scale of the box on which the loop of u = Kx is stable.

    Beyond its box a function is fitted anew, while a fit of samples is never extrapolated. If
    `time_limit` ends before the bounds are within `tolerance`, they still hold, with a warning.

    Examples
    --------
    >>> plant = Plant.from_sympy([["0.5 + 0.6*z"]], None, {"z": (-1, 1)}, dt=1)
    >>> round(stability_margin(plant).upper, 4)
    0.8333
    """
    K, tolerance = require_plant(plant)._gain(K), _checks.positive(tolerance, "tolerance")
    deadline = time.monotonic() + _checks.seconds(time_limit, "time_limit")
    box, search = plant._box, Search(plant._source, K, plant._time, plant._time.edge)
    centre, notes = np.zeros(len(box)), scope(plant, plant.coverage)
    middle = box.physical(centre[None])
    if search.excess(middle)[0] >= 0:
        return Margin(0.0, 0.0, box.named(middle[0]), plant.coverage, tuple(notes))

    # Scales in `proved` are proved, and those from `ceiling` on are refuted or out of reach.
    proved, upper, ceiling, point, scale, refuted = [0.0], math.inf, math.inf, None, 1.0, 0
    while ceiling - proved[-1] > tolerance and time.monotonic() < deadline:
        if scale > _LARGEST_SCALE or (scale > 1 and plant._source.is_fit):
            known = "the plant is known only on its box, so " if plant._source.is_fit else ""
            notes.append(f"{known}no larger scale was tried")
            break
        finding = _decide(search, scale, (time.monotonic() + deadline) / 2)
        if finding.verdict == "stable":
            proved, refuted = [*proved, scale], 0
        elif finding.verdict == "unstable" and finding.point is not None:
            z = _first_unstable(search, box.standard(finding.point[None])[0], tolerance)
            upper, point, refuted = float(np.abs(z).max()), box.physical(z[None])[0], refuted + 1
            # A function's counterexample overrules a proof about a fit that missed it.
            ceiling, proved = min(ceiling, upper), [s for s in proved if s < upper or s == 0]
        else:
            ceiling = scale
        # The counterexample is usually near the margin, so aim close to it rather than halfway.
        step = (ceiling - proved[-1]) / (16 if ceiling == upper and refuted < 3 else 2)
        scale = 2 * proved[-1] if ceiling == math.inf else ceiling - max(step, 0.9 * tolerance)
    else:
        if upper - proved[-1] > tolerance:
            is_late = time.monotonic() >= deadline
            cause = "the time ran out" if is_late else "the proof reaches no further"
            notes.append(f"the margin is enclosed only in [{proved[-1]:.7g}, {upper:.7g}]: {cause}")
            warn(notes[-1], AccuracyWarning)
    if proved[-1] > 1 and not plant._source.exact:
        limit = refit_limit(plant._source)
        notes.append(f"beyond the box they are about new fits, with errors of at most {limit:.2g}")
    counterexample = None if point is None else box.named(point)
    return Margin(proved[-1], upper, counterexample, plant.coverage, tuple(notes))


def _decide(search: Search, scale: float, deadline: float) -> Finding:
    """The finding on the scaled box; "unknown" if the model cannot be evaluated or fitted there."""
    centre = np.zeros(search.loop.dimension)
    with contextlib.suppress(InputError):
        if reach := search.reaching(centre, centre + scale):
            return reach[0].decide(*reach[1:], deadline)
    return Finding("unknown")


def _first_unstable(search: Search, z: Array, tolerance: float) -> Array:
    """The unstable point nearest to the centre that is found on the ray to the unstable z."""
    low, high = 0.0, 1.0
    while (high - low) * np.abs(z).max() > tolerance / 100 and high - low > 1e-14:
        steps = np.linspace(low, high, 9)
        try:
            unstable = search.excess(search.source.box.physical(steps[1:-1, None] * z)) >= 0
        except InputError:
            break
        first = int(np.append(unstable, True).argmax())
        low, high = steps[first], steps[first + 1]
    return high * z
