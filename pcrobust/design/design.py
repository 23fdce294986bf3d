"""A designed controller with its cost, its floor and its proofs, and its way to a file and back."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import Readable
from pcrobust._types import MaybeNone, PathLike
from pcrobust.analysis.certificate import Certificate
from pcrobust.analysis.cost import warn_if_unsettled
from pcrobust.analysis.worst import Bounds, margin_bounds
from pcrobust.design import report
from pcrobust.design.request import METHODS, Request, degrees_of, request_for
from pcrobust.errors import AccuracyWarning, InputError, warn
from pcrobust.io import documents, fields, version1
from pcrobust.io.certificates import decode_certificate, encode_certificate
from pcrobust.io.controllers import variables_of
from pcrobust.io.documents import DESIGN
from pcrobust.io.files import require_writable
from pcrobust.io.plants import decode_plant, encode_plant
from pcrobust.io.proofs import decode_proof, encode_proof
from pcrobust.io.variables import write_variables
from pcrobust.models.controller import Controller, as_control, controller_of, feedback_of
from pcrobust.models.plant import Plant, family_of
from pcrobust.proving.standing import unnamed_ranges
from pcrobust.synthesis.cost import Estimate, cost_of, floor_of
from pcrobust.systems.coordinates import unmixed
from pcrobust.systems.family import Family

_AGREEMENT = 1e-5
"""How far two integrations of one cost may differ, beyond their own errors. A distribution that is
read back as a table of its quantiles needs this much."""
_COST_PER_FIT_ERROR = 20
"""A function comes back as its fit, whose cost may differ by many times the fit's error."""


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
    _saved: dict[str, Estimate] | None = None
    """A file's cost and floor. Each counts only where the rest of the file bears it out."""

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
        """The matrix E[x0 x0ᵀ] of the cost; None for `lqg`, and for impulses at the inputs."""
        weights = self._request.task.weights
        return weights.X0 if self.V is None and not weights.inputs.any() else None

    @property
    def W(self) -> Array | MaybeNone:
        """The noise on the state; a dict by name, if an input has one too. None for `lqr`."""
        return None if self.V is None else self._request.W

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
            return _borne_out(self._saved["cost"], cost, self.plant, "cost")
        warn_if_unsettled(cost)
        return cost

    @cached_property
    def _floor(self) -> Estimate:
        floor = floor_of(self._request.task)
        # The two come from different rules, and may cross by as much as their errors.
        if 0 < floor.value - self.cost <= floor.error + self.cost_error + 1e-9 * floor.value:
            floor = floor._replace(value=self.cost)
        if self._saved:
            return _borne_out(self._saved["lower_bound"], floor, self.plant, "floor")
        return floor

    def save(self, path: PathLike) -> None:
        """Write the design as JSON, whole or not at all. A .mat or .npz name exports the gain."""
        if (path := require_writable(path)).suffix.lower() in (".mat", ".npz"):
            write_variables(path, _exported(self))
        else:
            documents.write(path, DESIGN._replace(version=_version_of(self)), _document(self))

    @classmethod
    def load(cls, path: PathLike) -> "Design":
        """Read a saved design. A proof that no longer holds is dropped, and the verdict with it."""
        with documents.reading(path, DESIGN) as document:
            if document["version"] == 1:
                document, plant = version1.migrate(document)
            else:
                plant = decode_plant(document["plant"])
            return _design_in(document, _request_in(document, plant), cls)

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
        task, K = self._request.task, self._gain
        rows = report.figures(
            task, self._request.connection(K), self._cost, self.lower_bound, self.disk_margin
        )
        # The verdict is read last, since the figures call the user's function, which can undo it.
        unchecked = ["not checked", *task.plant.scope()]
        rows["verdict"] = str(self.certificate).splitlines() if self.certificate else unchecked
        return report.text(self._request.feedback(K), f"{self.method}{order}", rows)


def _exported(design: Design) -> dict[str, Any]:
    """The controller and the request, as variables of a .mat or .npz file."""
    weights, certificate = design._request.task.weights, design.certificate
    variables = {
        **variables_of(design._request.as_given(design._gain)),
        "dt": design.plant.dt,
        **fields.attributes(family_of(design.plant), "states", "inputs"),
        "Q": weights.Q,
        "R": weights.R,
        "N": weights.N,
        "verdict": certificate.verdict if certificate else "not checked",
        "grounds": family_of(design.plant).grounds,
        "certificate": str(certificate or "not checked"),
        "integral_action": design.integral_action,
        "output_weights": weights.outputs if weights.outputs.any() else None,
        "input_noises": weights.inputs if weights.inputs.any() else None,
        "W": None if design.V is None else weights.X0,
        "V": design.V,
    }
    return {name: value for name, value in variables.items() if value is not None}


def _version_of(design: Design) -> int:
    """The lowest that holds the design, so that an earlier release opens all that it can."""
    plant, weights = design._request.task.plant, design._request.task.weights
    is_new = plant.disturbances or plant.is_transfer or weights.inputs.any() or unmixed(plant)[1]
    return 3 if is_new else 2


def _document(design: Design) -> dict[str, Any]:
    """The fields of a design's file: the request as a user makes it, and the result."""
    figures = {"cost": design._cost, "lower_bound": design._floor}
    task, certificate = design._request.task, design.certificate
    schedule = task.wiring.schedule
    proof = design.disk_margin.proof if design.disk_margin else None
    keep = [certificate.counterexample] if certificate and certificate.counterexample else []
    return {
        "K": design._gain,
        "controller": {
            "measured": design._request.measured,
            "states": task.wiring.states,
            "structure": task.free[:, : task.free.shape[1] // len(schedule.exponents)] * 1,
            "schedule": dict(zip(schedule.ranges, schedule.exponents.max(axis=0), strict=True)),
        },
        **fields.attributes(design, "method", "order", "decay", "integral_action"),
        "margin": task.margin and {"required": task.margin, "proof": proof and encode_proof(proof)},
        **{name: _encoded(estimate) for name, estimate in figures.items()},
        "weights": {"Q": design.Q, **fields.attributes(task.weights, "R", "N")}
        | {"X0": design._request.W, "V": task.weights.V},
        "plant": encode_plant(task.plant, keep),
        "certificate": certificate and encode_certificate(certificate),
        "about_fit": bool(certificate and version1.is_about_fit(family_of(certificate.plant))),
    }


def _request_in(document: dict[str, Any], plant: Family) -> Request:
    saved, controller, margin = (document[key] for key in ("weights", "controller", "margin"))
    states = _checks.integer(controller["states"], "the controller's states")
    if len(document["K"]) != (rows := len(plant.inputs) + states):
        raise InputError(
            f"K must have shape ({rows}, ...): a row for each input and each of the controller's "
            f"states; found {len(document['K'])} rows"
        )
    weights = {name: saved[name] for name in "QRNV"}
    is_x0 = saved["V"] is None and not isinstance(saved["X0"], dict)
    weights["x0" if is_x0 else "W"] = saved["X0"]
    form = controller["measured"], controller["structure"], document["integral_action"], states
    request = request_for(Plant(plant), weights, *form)
    request = request.requiring(document["decay"], margin and margin["required"])
    is_scheduled = degrees_of(controller["schedule"], plant)
    return request.scheduled(controller["schedule"]) if is_scheduled else request


def _design_in(document: dict[str, Any], request: Request, cls: type[Design]) -> Design:
    """The result that the file holds, with every proof verified again."""
    task, saved = request.task, document["certificate"]
    K = _checks.frozen(_checks.matrix(document["K"], "K", *task.free.shape))
    if K[~task.free].any():
        raise InputError("K is not zero where its structure says so")
    figures = {name: _decoded(document[name], name) for name in ("cost", "lower_bound")}
    certificate = margin = None
    if saved is not None:
        about = request
        if document["about_fit"]:
            fit = version1.without_allowance(task.plant)
            about = replace(request, base=Plant(fit), task=replace(task, plant=fit))
        certificate = decode_certificate(saved, about.plant, request.as_given(K), request.decay)
    if task.margin and (proof := document["margin"]["proof"]) is not None:
        margin = margin_bounds(task.disk.closed(K), task.margin, decode_proof(proof))
        margin = margin if margin.verify() else None
    is_intact = certificate is None or certificate.verdict == saved["verdict"]
    order = None if document["order"] is None else _checks.integer(document["order"], "order")
    method = _checks.one_of(document["method"], "method", METHODS)
    return cls(request, K, method, order, certificate, margin, figures if is_intact else None)


def _encoded(estimate: Estimate) -> dict[str, float | None]:
    return {"value": fields.finite_or_none(estimate.value), "error": estimate.error}


def _decoded(data: dict[str, Any], name: str) -> Estimate:
    value = fields.number_or_infinity(data["value"], name)
    return Estimate(value, _checks.number(data["error"], f"the error of {name}"))


def _borne_out(saved: Estimate, found: Estimate, plant: Plant, name: str) -> Estimate:
    """The file's figure, unless the file's own plant and controller give another."""
    fraction = _AGREEMENT
    if family_of(plant).grounds == "measured":
        fraction += _COST_PER_FIT_ERROR * plant.fit_error
    is_finite = math.isfinite(found.value)
    allowed = fraction * found.value + 3 * found.error
    gap = abs(saved.value - found.value)
    # The file's estimate of its error is no more to be trusted than its value.
    if saved.value == found.value or (is_finite and gap <= allowed):
        return saved if 10 * saved.error >= found.error else saved._replace(error=found.error)
    if is_finite and gap <= allowed + min(saved.error, 0.01 * found.value):
        return found
    warn(
        f"the file gives the {name} as {saved.value:.6g}, but its own plant and controller give "
        f"{found.value:.6g}, which is used",
        AccuracyWarning,
    )
    return found
