"""A designed controller with its cost, its floor and its proofs."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pcrobust._checks import Array
from pcrobust._display import Readable
from pcrobust._types import MaybeNone, PathLike
from pcrobust.analysis.certificate import Certificate
from pcrobust.analysis.cost import warn_if_unsettled
from pcrobust.analysis.worst import Bounds
from pcrobust.design import report, saving
from pcrobust.design.request import Request
from pcrobust.errors import InputError
from pcrobust.io.files import require_writable
from pcrobust.models.controller import Controller, as_control, controller_of, feedback_of
from pcrobust.models.plant import Plant
from pcrobust.proving.standing import unnamed_ranges
from pcrobust.synthesis.cost import Estimate, cost_of, floor_of


@dataclass(frozen=True, eq=False, repr=False)
class Design(Readable):
    """What `lqr` and `lqg` return.

    Attributes
    ----------
    method, order
        As they were used.
    certificate
        The verdict on stability, or None with `certify=False`.
    disk_margin
        With `margin=`, the bounds on the disk margin, whose lower side is proved. Otherwise None.
    """

    _request: Request
    _gain: Array
    method: str
    order: int | None
    certificate: Certificate | MaybeNone
    disk_margin: Bounds | MaybeNone = None
    _saved: saving.Figures | None = None
    """What a file says, which counts only where the rest of the file bears it out."""

    @property
    def plant(self) -> Plant:
        """The plant that K acts on. With integral action, it includes the integrators."""
        return self._request.plant

    @property
    def K(self) -> Array:
        """The gain of u = Kx or u = Ky, with a column for each measurement and integrator."""
        wiring = self._request.task.wiring
        if wiring.states or wiring.schedule.ranges:
            kind = "scheduled" if wiring.schedule.ranges else "dynamic"
            raise InputError(f"a {kind} design has no single gain K. Use design.controller")
        return self._gain

    @cached_property
    def controller(self) -> Controller:
        """All that is deployed, integrators included."""
        family = self._request.task.plant
        verdict = self.certificate or "\n  ".join(["nothing", *family.scope()])
        claims = verdict, *unnamed_ranges(family), *[self.disk_margin] * bool(self.disk_margin)
        return controller_of(replace(self._request.feedback(self._gain), claims=claims))

    def __getstate__(self) -> dict[str, Any]:
        # A controller is pickled with its claims as text, which could not follow a lapse.
        return {name: value for name, value in vars(self).items() if name != "controller"}

    @property
    def Q(self) -> Array | Any:
        """The weight of the states; a dict by name, if it has outputs too."""
        return self._request.Q

    @property
    def R(self) -> Array:
        """The weight of the inputs."""
        return self._request.task.weights.R

    @property
    def N(self) -> Array:
        """The cross weight of states and inputs."""
        return self._request.task.weights.N

    @property
    def x0(self) -> Array | MaybeNone:
        """The matrix E[x0 x0ᵀ] of the cost; None for `lqg`."""
        return self._request.task.weights.X0 if self.V is None else None

    @property
    def W(self) -> Array | MaybeNone:
        """The noise on the state; None for `lqr`."""
        return None if self.V is None else self._request.task.weights.X0

    @property
    def V(self) -> Array | MaybeNone:
        """The noise on the measurements; None for `lqr`."""
        return self._request.task.weights.V

    @property
    def decay(self) -> float | None:
        """The bound on the poles. In continuous time it is on the real part, so negative."""
        return self._request.decay

    @property
    def integral_action(self) -> Array | tuple[str, ...] | None:
        """What is integrated: a matrix on the state, or names."""
        return self._request.integral_action

    @property
    def margin(self) -> float | None:
        """The disk margin that was asked for."""
        return self._request.task.margin

    @property
    def cost(self) -> float:
        """The plant's expected cost under the controller; infinite if a member is unstable."""
        return float(self._cost.value)

    @property
    def cost_error(self) -> float:
        """An estimate of the error in `cost`, from comparing quadrature rules. It is no proof."""
        return float(self._cost.error)

    @property
    def lower_bound(self) -> float:
        """The expected cost if each member had its own LQR or LQG, which no controller can beat."""
        return float(self._floor.value)

    @cached_property
    def _cost(self) -> Estimate:
        verdict = self.certificate.verdict if self.certificate else None
        is_plain = self.decay is None and not (self.certificate and self.certificate.rates)
        if verdict == "unstable" and is_plain:
            return Estimate(math.inf, 0.0)
        cost = cost_of(self._request.task.cost, self._gain, searched=verdict == "stable")
        if self._saved:
            return saving.borne_out(self._saved.cost, cost, self.plant, "cost")
        warn_if_unsettled(cost)
        return cost

    @cached_property
    def _floor(self) -> Estimate:
        floor = floor_of(self._request.task)
        # The two come from different rules, and may cross by as much as their errors.
        if 0 < floor.value - self.cost <= floor.error + self.cost_error + 1e-9 * floor.value:
            floor = floor._replace(value=self.cost)
        if self._saved:
            return saving.borne_out(self._saved.floor, floor, self.plant, "floor")
        return floor

    def save(self, path: PathLike) -> None:
        """Write the design as JSON, whole or not at all. A .mat or .npz name exports the gain."""
        result = self._gain, self.method, self.order, self.certificate, self.disk_margin
        record = saving.SavedDesign(self._request, *result, None)
        if (path := require_writable(path)).suffix.lower() in (".mat", ".npz"):
            saving.export(path, record)
        else:
            saving.save(path, record, saving.Figures(self._cost, self._floor))

    @classmethod
    def load(cls, path: PathLike) -> "Design":
        """Read a saved design. A proof that no longer holds is dropped, and the verdict with it."""
        return cls(*saving.load(path))

    def to_control(self, /, **values: float) -> Any:
        """The controller as a `control.StateSpace`, from the measurements to the plant's inputs.

        Its output is u itself, so close the loop by signal names with `control.interconnect`, or
        with `control.feedback(plant, controller, sign=+1)`. With integral action the set points
        r[0], r[1], … follow the measurements, and the controller integrates Cx − r. They reach the
        integrators only, so a step in r gives no jump in u. A scheduled controller is frozen at
        `values`.
        """
        (A, B, C, D), feedback = self.controller.at(**values), feedback_of(self.controller)
        count, taken = len(feedback.integrators), self._request.sensor_names + self.plant.inputs
        names = [name for i in range(count + len(taken)) if (name := f"r[{i}]") not in taken]
        B, D = np.hstack([B, -np.eye(len(B), count)]), np.pad(D, [(0, 0), (0, count)])
        return as_control(feedback, A, B, C, D, tuple(names[:count]))

    def __str__(self) -> str:
        order = "" if self.order is None else f", order {self.order}"
        figures = self._cost, self._floor, self.certificate, self.disk_margin
        return report.text(self._request, self._gain, f"{self.method}{order}", *figures)
