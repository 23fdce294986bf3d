"""A controller as plain data, apart from any plant."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.verifier.loop import Schedule


@dataclass(frozen=True, eq=False)
class Feedback:
    """A gain, and all of its `Wiring` that does not depend on the plant.

    The gain maps (y, q, ξ) to (u, ξ⁺), with a block of columns for each monomial of the schedule.
    """

    gain: Array
    integrators: Array
    states: int
    measured: tuple[str, ...] | Array | None
    """Names, or a matrix on the plant's state. None is the whole state."""
    dt: float | None
    """None fits any time base, and True any discrete one."""
    schedule: Schedule = field(default_factory=Schedule)
    sensor_names: tuple[str, ...] | None = None
    input_names: tuple[str, ...] | None = None
    integrator_names: tuple[str, ...] = ()
    sensor_table: Any = None
    """`measured` as it was given, if that was a table with labels."""
    labels: tuple[str, ...] = ()
    """What the controller's source called its measurements, if `measured` names them too."""
    claims: tuple[object, ...] = ()
    """Results on the loop that it was designed for. Their text says what is proved at the time."""

    def __deepcopy__(self, memo: Any) -> "Feedback":
        # It is immutable, and a copy would hold its claims as text, which could not follow a lapse.
        return self

    def __getstate__(self) -> dict[str, Any]:
        # A result holds its plant, and so perhaps a function that cannot be pickled.
        return vars(self) | {"claims": tuple(map(str, self.claims))}

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of the plant's inputs and of the measurements."""
        return len(self.gain) - self.states, self.integrators.shape[1]

    @property
    def state_names(self) -> tuple[str, ...]:
        return (*self.integrator_names, *(f"xi[{i}]" for i in range(self.states)))

    def system(self) -> Polynomial:
        """[D C; B A] with the state (q, ξ), as a polynomial of the schedule's coordinates."""
        (m, p), k = self.sizes, len(self.integrators)
        terms = np.stack(np.hsplit(self.gain, len(self.schedule.exponents)))
        matrices = np.insert(terms, [m] * k, 0.0, axis=1)
        matrices[0, m : m + k, : p + k] = np.hstack([self.integrators, bool(self.dt) * np.eye(k)])
        return Polynomial(self.schedule.exponents, matrices)
