"""From a request to a `Design`: the method, the schedule's degree, and the proofs."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import progress
from pcrobust.analysis.certificate import certificate_of, certify
from pcrobust.analysis.worst import margin_bounds
from pcrobust.design.design import Design
from pcrobust.design.request import METHODS, Request, degrees_of
from pcrobust.errors import AccuracyWarning, DesignError, InputError, StabilityWarning, warn
from pcrobust.goals.disk_margin import DiskMargin
from pcrobust.goals.goal import Goal
from pcrobust.lmi import solvers
from pcrobust.numerics.budget import Budget
from pcrobust.paper.gain import default_order, galerkin_gain, lmi_gain
from pcrobust.proving.rates.motion import clean_rates
from pcrobust.synthesis import obstacles
from pcrobust.synthesis.cost import floor_of
from pcrobust.synthesis.modes import is_clearly_within
from pcrobust.synthesis.nominal import nominal_gain
from pcrobust.synthesis.optimal import Optimum, optimal_gain
from pcrobust.synthesis.task import Task

_MOST_SURROGATE_STATES = {"galerkin": 600, "lmi": 32}
"""The default order is as high as keeps each method within a few seconds."""
_HIGHEST_DEGREE = 6
_WORTH_A_DEGREE = 0.005
"""The fraction of the cost that a higher degree must save: each is more to prove and to store."""
_FOR_DEGREES = 1 / 3
"""The fraction of the search's budget that may go to choosing a schedule's degree."""
_log = logging.getLogger(__name__)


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
    family = request.task.plant
    method = options.method
    order = options.order if method in _MOST_SURROGATE_STATES else None
    degrees = {} if schedule is None else degrees_of(schedule, family)
    rates = clean_rates(family.box, rates)
    if method != "optimal" and (degrees or request.task.margin):
        raise InputError(f"{'schedule' if degrees else 'margin'}= needs method='optimal'")
    if rates and not options.certify:
        raise InputError("rates= asks for a proof, so it cannot go with certify=False")
    if method == "optimal" and (mode := obstacles.unexcited(request.task)):
        warn(
            f"the noise W does not excite {mode}, so the lowest cost would leave that pole on the "
            "boundary of stability. The design adds a little noise, and the pole stays slow. Give "
            "that state its noise in W, or ask for decay=",
            AccuracyWarning,
        )
    # A proof for moving parameters is of another kind, and gets half of the time.
    seconds = options.proof_seconds / (2 if rates else 1)
    with progress("designing", math.inf, bar_format="{desc}: {n} steps, {elapsed}") as bar:
        search = Budget(options.search_seconds if method == "optimal" else math.inf, bar.update)
        if degrees:
            request = request.scheduled(_chosen(request, degrees, search.share(_FOR_DEGREES)))
        task = request.task
        if method == "optimal":
            proofs = Budget(seconds)
            proofs.pause()
            optimum = optimal_gain(task, _goals(task), search, proofs if options.certify else None)
        elif method == "nominal":
            optimum = Optimum(nominal_gain(task, search))
        else:
            if order is None:
                order = default_order(task.with_integrators, _MOST_SURROGATE_STATES[method])
            optimum = Optimum(_papers_gain(task, order, options))
    if search.was_cut_short:
        warn(
            f"the search reached its limit of {options.search_seconds:g} s, so this is only the "
            "best stabilising controller so far. Raise search_limit for a lower cost",
            AccuracyWarning,
        )

    K = _checks.frozen(optimum.K)
    certificate = margin = None
    if options.certify:
        loop = request.plant, request.as_given(K), request.decay
        if not optimum.findings or rates:
            certificate = certify(*loop[:2], time_limit=seconds, decay=request.decay, rates=rates)
        else:
            certificate = certificate_of(*loop, optimum.findings[0])
        if task.margin and (proof := optimum.findings[1].proof):
            margin = margin_bounds(task.disk.closed(K), task.margin, proof)
        if certificate.verdict != "stable":
            kind = "controller" if task.wiring.states else "gain"
            warn(f"the {method} {kind} is not proved stable. It is {certificate}", StabilityWarning)
        if task.margin and not (margin and margin.proof):
            warn(f"the margin of {task.margin:g} is found, but not proved", StabilityWarning)
    return Design(request, K, method, order, certificate, margin)


def _goals(task: Task) -> list[Goal]:
    """Those besides the bound on the poles."""
    return [DiskMargin(task.disk, task.margin)] if task.margin else []


def _papers_gain(task: Task, order: int, options: Options) -> Array:
    """By "galerkin" or "lmi". A mode of the mean member that rules out every gain is named."""
    problem = task.with_integrators, task.weights, task.bound, order
    if options.method == "lmi":
        obstacles.mean_regulator(task)
        return lmi_gain(*problem, options.solver)
    [A] = task.with_integrators.at(task.plant.box.mean).A
    # A plant that needs no stabilising has no such mode, unless a cross weight moves its poles.
    if task.weights.N.any() or not is_clearly_within(task.plant.time, A, task.bound):
        obstacles.require_detectable(task)
        obstacles.require_reachable(task)
    try:
        return galerkin_gain(*problem)
    except DesignError:
        obstacles.mean_regulator(task)
        raise


def _chosen(request: Request, degrees: Mapping[str, int | None], budget: Budget) -> dict[str, int]:
    """The degrees, with one that is left open raised for as long as that pays."""

    def filled(degree: int) -> dict[str, int]:
        return {name: degree if own is None else own for name, own in degrees.items()}

    if None not in degrees.values():
        return filled(0)
    best = None
    lowest = math.inf
    enough = floor_of(request.task).value * (1 + _WORTH_A_DEGREE)
    for degree in range(1, _HIGHEST_DEGREE + 1):
        # An even or an odd plant gains only from every other degree.
        if (best and (degree > best + 2 or lowest < enough)) or budget.is_over():
            break
        try:
            task = request.scheduled(filled(degree)).task
            cost = optimal_gain(task, _goals(task), budget).cost
        except DesignError:
            continue
        except InputError:
            break
        _log.info("a schedule of degree %d costs %.6g", degree, cost)
        if cost < lowest * (1 - _WORTH_A_DEGREE):
            best, lowest = degree, cost
    return filled(best or 1)
