"""From a request to a `Design`: the method, the schedule's degree, and the proofs."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pcrobust import _checks
from pcrobust.analysis.certificate import certificate_of, examine
from pcrobust.analysis.worst import margin_bounds
from pcrobust.design.design import Design
from pcrobust.design.request import METHODS, Request, degrees_of
from pcrobust.errors import AccuracyWarning, DesignError, InputError, StabilityWarning, warn
from pcrobust.lmi import solvers
from pcrobust.models.plant import family_of
from pcrobust.paper.galerkin import default_order, galerkin_gain
from pcrobust.paper.programs import lmi_gain
from pcrobust.proving.rates import clean_rates
from pcrobust.synthesis.cost import cost_of, floor_of
from pcrobust.synthesis.nominal import nominal_gain
from pcrobust.synthesis.obstacles import unexcited
from pcrobust.synthesis.optimal import Optimum, optimal_gain

_MOST_SURROGATE_STATES = {"galerkin": 600, "lmi": 32}
"""The default order is as high as keeps each method within a few seconds."""
_HIGHEST_DEGREE = 6
_WORTH_A_DEGREE = 0.005
"""The share of the cost that a higher degree must save: each one is more to prove and to store."""


@dataclass(frozen=True)
class Options:
    """How to design, as against what."""

    method: str
    order: int | None
    solver: str
    certify: bool
    proof_seconds: float
    search_seconds: float

    @classmethod
    def of(
        cls, method: str, order: Any, solver: Any, certify: bool, time_limit: Any, search_limit: Any
    ) -> "Options":
        return cls(
            _checks.one_of(method, "method", METHODS),
            None if order is None else _checks.integer(order, "order"),
            solvers.choose(solver),
            certify,
            _checks.seconds(time_limit, "time_limit"),
            math.inf if search_limit is None else _checks.seconds(search_limit, "search_limit"),
        )


def solved(request: Request, options: Options, schedule: Any, rates: Any) -> Design:
    family, method, order = request.task.plant, options.method, options.order
    degrees = {} if schedule is None else degrees_of(schedule, family)
    rates = clean_rates(family.box, rates)
    if method != "optimal" and (degrees or request.task.margin):
        raise InputError(f"{'schedule' if degrees else 'margin'}= needs method='optimal'")
    if rates and not options.certify:
        raise InputError("rates= asks for a proof, so it cannot go with certify=False")
    if method == "optimal" and (mode := unexcited(request.task)):
        warn(
            f"the noise W does not excite {mode}, so the lowest cost would leave that pole on the "
            "boundary of stability. The design adds a little noise, and the pole stays slow. Give "
            "that state its noise in W, or ask for decay=",
            AccuracyWarning,
        )
    deadline = time.monotonic() + options.search_seconds
    if degrees:
        request = request.scheduled(_chosen(request, degrees, deadline))
    # A proof for moving parameters is of another kind, and shares the time with the others.
    task, seconds = request.task, options.proof_seconds / (2 if rates else 1)

    if method == "optimal":
        left = max(deadline - time.monotonic(), 0)
        order, optimum = None, optimal_gain(task, options.certify, seconds, left)
    else:
        # Whatever the method, this names a mode that rules out every gain.
        K = nominal_gain(task)
        if method == "nominal":
            order = None
        elif order is None:
            order = default_order(family_of(request.plant), _MOST_SURROGATE_STATES[method])
        if order is not None:
            problem = task.with_integrators, task.weights, task.bound, order
            K = lmi_gain(*problem, options.solver) if method == "lmi" else galerkin_gain(*problem)
        optimum = Optimum(K)
    if optimum.is_cut_short:
        warn(
            f"the search reached its limit of {options.search_seconds:g} s, so this is only the "
            "best stabilising controller so far. Raise search_limit for a lower cost",
            AccuracyWarning,
        )

    K, certificate, margin = _checks.frozen(optimum.K), None, None
    if options.certify:
        loop = request.plant, request.as_given(K), request.decay
        if optimum.finding is None or rates:
            certificate = examine(*loop, seconds, rates=rates)[0]
        else:
            certificate = certificate_of(*loop, optimum.finding)
        if task.margin and optimum.margin and optimum.margin.proof:
            margin = margin_bounds(task.disk.closed(K), task.margin, optimum.margin.proof)
        if certificate.verdict != "stable":
            kind = "controller" if task.wiring.states else "gain"
            warn(f"the {method} {kind} is not proved stable. It is {certificate}", StabilityWarning)
        if task.margin and not (margin and margin.proof):
            warn(f"the margin of {task.margin:g} is found, but not proved", StabilityWarning)
    return Design(request, K, method, order, certificate, margin, None, optimum.cost)


def _chosen(request: Request, degrees: Mapping[str, int | None], deadline: float) -> dict[str, int]:
    """The degrees, with one that is left open raised for as long as that pays."""

    def filled(degree: int) -> dict[str, int]:
        return {name: degree if own is None else own for name, own in degrees.items()}

    if None not in degrees.values():
        return filled(0)
    best, lowest, floor = None, math.inf, floor_of(request.task).value
    for degree in range(1, _HIGHEST_DEGREE + 1):
        # Half of the time is kept for the design itself.
        seconds = (deadline - time.monotonic()) / 2
        # An even or an odd plant gains only from every other degree.
        if best and (degree > best + 2 or lowest < floor * (1 + _WORTH_A_DEGREE) or seconds <= 0):
            break
        try:
            task = request.scheduled(filled(degree)).task
            optimum = optimal_gain(task, False, 0, max(seconds, 0))
        except DesignError:
            continue
        except InputError:
            break
        cost = (optimum.cost or cost_of(task.cost, optimum.K, searched=True)).value
        if cost < lowest * (1 - _WORTH_A_DEGREE):
            best, lowest = degree, cost
    return filled(best or 1)
