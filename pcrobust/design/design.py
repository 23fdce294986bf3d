"""A designed gain with its cost, its floor and its certificate."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable, matrix_table
from pcrobust.errors import InputError
from pcrobust.io import designs
from pcrobust.io.files import require_writable
from pcrobust.models.plant import family_of
from pcrobust.synthesis.cost import Estimate, cost_of, expectation, member_floors


@dataclass(frozen=True, eq=False, repr=False)
class Design(designs.Record, Readable):
    """What `lqr` returns.

    Attributes
    ----------
    plant
        The plant that K acts on. With integral action, it includes the integrators.
    K
        The gain of u = Kx, shaped (inputs, states).
    method, order, decay, integral_action
        As they were used. In continuous time `decay` is the bound on the real part, so negative.
    certificate
        The verdict on stability, or None with `certify=False`.
    """

    @property
    def Q(self) -> Array:
        return self._weights.Q

    @property
    def R(self) -> Array:
        return self._weights.R

    @property
    def N(self) -> Array:
        return self._weights.N

    @property
    def x0(self) -> Array:
        """The matrix E[x0 x0ᵀ] of the cost."""
        return self._weights.X0

    @property
    def cost(self) -> float:
        """The plant's expected cost under K; infinite if a member is unstable."""
        return self._cost().value

    @property
    def cost_error(self) -> float:
        """An estimate of the error in `cost`: its change in the last refinement of the rule."""
        return self._cost().error

    @property
    def lower_bound(self) -> float:
        """The expected cost if the parameters were known, which no controller can beat."""
        if "lower_bound" not in self._known:
            floor = expectation(self.plant, lambda x: member_floors(self.plant, self._weights, x))
            # The two come from different rules, and may cross by as much as their errors.
            slack = floor.error + self.cost_error + 1e-9 * floor.value
            crosses = 0 < floor.value - self.cost <= slack
            self._known["lower_bound"] = Estimate(
                self.cost if crosses else floor.value, floor.error
            )
        return float(self._known["lower_bound"][0])

    def _cost(self) -> Estimate:
        if "cost" not in self._known:
            verdict = self.certificate.verdict if self.certificate else None
            if verdict == "unstable" and self.decay is None:
                self._known["cost"] = math.inf, 0.0
            else:
                searched = verdict == "stable"
                self._known["cost"] = cost_of(self.plant, self.K, self._weights, searched)
        return Estimate(*self._known["cost"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design as JSON, whole or not at all. A .mat or .npz name exports the gain."""
        if require_writable(path).suffix.lower() in (".mat", ".npz"):
            designs.export_gain(path, self)
        else:
            _ = self.lower_bound
            designs.save(path, self)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Design":
        """Read a saved design. A proof that no longer holds is dropped, and the verdict with it."""
        return cls(**vars(designs.load(path)))

    def to_control(self) -> Any:
        """The controller as a `control.StateSpace`, from the plant's states to its inputs.

        Its output is u = Kx itself, so close the loop by signal names with `control.interconnect`,
        or with `control.feedback(plant, controller, sign=+1)`. With integral action the inputs
        r[0], r[1], … follow the states, and the controller integrates Cx − r.
        """
        control = _checks.optional_module("control", "control", "to_control")
        states, time = self.plant.states, self.plant._time
        if dotted := [name for name in states + self.plant.inputs if "." in name]:
            raise InputError(
                f"python-control allows no dot in a signal's name; found {dotted[0]!r}"
            )
        C = np.zeros((0, len(states))) if self.integral_action is None else self.integral_action
        count, n = C.shape
        return control.ss(
            time.edge * np.eye(count),
            np.hstack([C, -np.eye(count)]),
            self.K[:, n:],
            np.hstack([self.K[:, :n], np.zeros((len(self.K), count))]),
            dt=time.dt,
            inputs=[*states[:n], *(f"r[{i}]" for i in range(count))],
            outputs=list(self.plant.inputs),
            states=list(states[n:]),
        )

    def __str__(self) -> str:
        order = "" if self.order is None else f", order {self.order}"
        cost, floor = "infinite", f"{self.lower_bound:.6g}"
        if math.isfinite(self.cost):
            cost = f"{self.cost:.6g} (estimated error {self.cost_error:.0e})"
            saving = 1 - self.lower_bound / self.cost if self.cost else 0
            floor += f" (knowing the parameters could save at most {saving:.1%})"
        unchecked = "\n  ".join(["not checked", *family_of(self.plant).scope()])
        verdict = str(self.certificate or unchecked).replace("\n", "\n" + " " * 13)
        return (
            f"Gain K for u = Kx ({self.method}{order})\n"
            f"{matrix_table(self.K, self.plant.inputs, self.plant.states)}\n"
            f"expected cost  {cost}\n"
            f"floor          {floor}\n"
            f"verdict        {verdict}"
        )
