"""`lqr` and `lqg`: the choice of the method and of a schedule's degree, and the proofs."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust._display import progress
from pcrobust._types import Matrix, Signals, Weight
from pcrobust.analysis.certificate import TIME_LIMIT, Certificate, certificate_of, certify_within
from pcrobust.analysis.worst import Bounds, margin_bounds
from pcrobust.design.design import Design
from pcrobust.design.request import METHODS, Request, degrees_of, request_for
from pcrobust.errors import AccuracyWarning, DesignError, InputError, StabilityWarning, warn
from pcrobust.lmi import solvers
from pcrobust.models.arguments import connect
from pcrobust.models.plant import Plant
from pcrobust.numerics.budget import Budget
from pcrobust.paper.gain import default_order, galerkin_gain, lmi_gain
from pcrobust.proving.rates.motion import clean_rates
from pcrobust.synthesis import obstacles
from pcrobust.synthesis.cost import floor_of
from pcrobust.synthesis.goals.disk_margin import DiskMargin
from pcrobust.synthesis.goals.goal import DesignGoal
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


def lqr(
    plant: Plant,
    Q: Weight,
    R: Weight,
    *,
    N: Matrix | None = None,
    x0: Matrix | None = None,
    method: str = "optimal",
    order: int | None = None,
    solver: str | None = None,
    certify: bool = True,
    decay: float | None = None,
    integral_action: Signals | None = None,
    time_limit: float = TIME_LIMIT,
    measured: Signals | None = None,
    structure: Matrix | None = None,
    margin: float | None = None,
    schedule: Mapping[str, int] | Sequence[str] | None = None,
    rates: Mapping[str, float] | None = None,
    search_limit: float | None = None,
) -> Design:
    """One gain u = Kx, or u = Ky, for all members, for the cost E[Σ xᵀQx + uᵀRu + 2xᵀNu].

    Parameters
    ----------
    Q, R, N
        The weights. Q and R may be a scalar, a vector of diagonal entries, or a map from names to
        diagonal entries. Q may name outputs too, which brings their C and D into the cost.
    x0
        The initial state, or the matrix E[x0 x0ᵀ]. The default is the identity.
    method
        "optimal" finds a local minimum of the expected cost. "nominal" is the optimum for the mean
        member. "lmi" solves the two programs of Tadiparthi and Bhattacharya, and "galerkin" gets
        their gain from a Riccati solve. Those two need the whole state.
    order
        The order of the surrogate for "galerkin" and "lmi": by default 7, or less if that is large.
    solver
        For "lmi": "builtin" (the default), "cvxopt", "qics" or "mosek".
    certify, time_limit
        Whether to prove the loop stable, and the seconds that proofs may take.
    decay
        A bound on every member's spectral radius. In continuous time the poles' real parts must
        stay below −|decay|. "optimal" enforces it; the others design for the plant shifted by it.
    integral_action
        Names of measured signals, or a matrix C on the state. Their integrators are appended to the
        state, as in python-control, and Q, N, x0 and K include them. A sampled integrator is the
        plain sum q⁺ = q + Cx, without dt: multiply the weight of the true integral by dt².
    measured
        Names of states and outputs, or a matrix on the state. The default is the whole state.
    structure
        A matrix of K's shape. K is zero where it is 0.
    margin
        A disk margin between 0 and 2 that every member must have, at all inputs together. It is
        proved. 0.3 allows a factor of 1.35 on the gain, or 17 degrees of phase.
    schedule
        Maps parameters that are known on line to the controller's degree in each. A list of names
        leaves the degree to be chosen. The other parameters stay uncertain.
    rates
        Asks for the proof to hold while these parameters move, as in `certify`.
    search_limit
        Seconds for the search. At the limit the best stabilising controller so far comes with an
        `AccuracyWarning`.

    Raises
    ------
    DesignError
        If no gain is found. A gain that is not proved stable comes with a `StabilityWarning`.

    Examples
    --------
    >>> plant = Plant.from_sympy([["a"]], [1], {"a": (0.8, 1.6)}, dt=1)
    >>> design = lqr(plant, Q=1, R=1)
    >>> design.K.round(3), design.certificate.verdict
    (array([[-0.898]]), 'stable')
    """
    weights = {"Q": Q, "R": R, "N": N, "x0": x0}
    request = request_for(plant, weights, measured, structure, integral_action)
    options = method, schedule, rates, certify, time_limit, search_limit, order, solver
    return _solved(request.requiring(decay, margin), *options)


def lqg(
    plant: Plant,
    Q: Weight,
    R: Weight,
    W: Weight,
    V: Weight,
    *,
    measured: Signals | None = None,
    controller_states: int | None = None,
    N: Matrix | None = None,
    method: str = "optimal",
    certify: bool = True,
    decay: float | None = None,
    integral_action: Signals | None = None,
    time_limit: float = TIME_LIMIT,
    structure: Matrix | None = None,
    margin: float | None = None,
    schedule: Mapping[str, int] | Sequence[str] | None = None,
    rates: Mapping[str, float] | None = None,
    search_limit: float | None = None,
) -> Design:
    """The controller with the lowest expected steady E[xᵀQx + uᵀRu + 2xᵀNu], from noisy sensors.

    It is ξ⁺ = Aξ + By and u = Cξ + Dy, so it uses the current sample. D is zero in continuous time,
    and where a measured output depends directly on the input. The options that are not listed here
    are those of `lqr`.

    Parameters
    ----------
    W, V
        White noises on the state and on y: covariances for each sample, or intensities in
        continuous time. They may be given as Q is. V must be positive definite.
    controller_states
        By default as many as the plant has. Integrators come on top, and sum the noisy y.
    method
        "optimal", or "nominal" for textbook LQG at the mean.
    structure
        A matrix of the shape of [D C; B A], which is zero where this is 0. The integrators have
        columns, between y's and ξ's, but no rows.

    Examples
    --------
    >>> plant = Plant.from_sympy([["a"]], [1], {"a": (0.8, 1.6)}, dt=1)
    >>> design = lqg(plant, Q=1, R=1, W=1, V=0.1)
    >>> design.controller.A.shape, design.certificate.verdict
    ((1, 1), 'stable')
    """
    if W is None or V is None:
        raise InputError("lqg needs both noises, W and V. Without noise on y, use lqr")
    states = controller_states
    states = None if states is None else _checks.integer(states, "controller_states")
    weights = {"Q": Q, "R": R, "N": N, "W": W, "V": V}
    request = request_for(plant, weights, measured, structure, integral_action, states)
    _checks.one_of(method, "method", METHODS[:2])
    options = method, schedule, rates, certify, time_limit, search_limit
    return _solved(request.requiring(decay, margin), *options)


def _solved(
    request: Request,
    method: str,
    schedule: Any,
    rates: Any,
    certify: bool,
    time_limit: float,
    search_limit: float | None,
    order: int | None = None,
    solver: str | None = None,
) -> Design:
    """Check how the request is to be met, find the gain, and prove what was asked."""
    task = request.task
    _checks.one_of(method, "method", METHODS)
    order = None if order is None else _checks.integer(order, "order")
    solver = solvers.choose(solver)
    seconds = _checks.seconds(time_limit, "time_limit")
    limit = math.inf if search_limit is None else _checks.seconds(search_limit, "search_limit")
    is_papers = method in _MOST_SURROGATE_STATES
    if is_papers and (not task.is_state_feedback or task.weights.outputs.any()):
        raise InputError(
            f"method={method!r} designs a full gain on the whole state, with weights on states and "
            "inputs. For measured=, structure=, weights on outputs or a transfer function, use "
            "'optimal' or 'nominal'"
        )
    degrees = {} if schedule is None else degrees_of(schedule, task.plant)
    rates = clean_rates(task.plant, rates)
    if method != "optimal" and (degrees or task.margin):
        raise InputError(f"{'schedule' if degrees else 'margin'}= needs method='optimal'")
    if rates and not certify:
        raise InputError("rates= asks for a proof, so it cannot go with certify=False")
    if method == "optimal" and (mode := obstacles.unexcited(task)):
        warn(
            f"the noise W does not excite {mode}, so the lowest cost would leave that pole on the "
            "boundary of stability. The design adds a little noise, and the pole stays slow. Give "
            "that state its noise in W, or ask for decay=",
            AccuracyWarning,
        )

    # A proof for moving parameters is of another kind, and gets half of the time.
    seconds /= 2 if rates else 1
    with progress("designing", math.inf, bar_format="{desc}: {n} steps, {elapsed}") as bar:
        search = Budget(limit if method == "optimal" else math.inf, bar.update)
        if degrees:
            request = request.scheduled(_chosen(request, degrees, search.share(_FOR_DEGREES)))
            task = request.task
        if method == "optimal":
            proofs = Budget(seconds)
            proofs.pause()
            task = replace(
                task, delivered=lambda K: connect(request.plant, request.as_given(K)).closed()
            )
            optimum = optimal_gain(
                task, [*_goals(task).values()], search, proofs if certify else None
            )
        elif method == "nominal":
            optimum = Optimum(nominal_gain(task, search))
        else:
            if order is None:
                order = default_order(task.with_integrators, _MOST_SURROGATE_STATES[method])
            optimum = Optimum(_papers_gain(task, method, order, solver))
    if search.was_cut_short:
        warn(
            f"the search reached its limit of {limit:g} s, so this is only the "
            "best stabilising controller so far. Raise search_limit for a lower cost",
            AccuracyWarning,
        )
    claims = _claims(request, optimum, method, rates, seconds) if certify else (None, None)
    return Design(request, _checks.frozen(optimum.K), method, order if is_papers else None, *claims)


def _claims(
    request: Request, optimum: Optimum, method: str, rates: Any, seconds: float
) -> tuple[Certificate, Bounds | None]:
    """The certificate and the disk margin, with a warning for each that is not proved."""
    task, K = request.task, _checks.frozen(optimum.K)
    loop = request.plant, request.as_given(K), request.decay
    if optimum.findings and not rates:
        certificate = certificate_of(*loop, optimum.findings[0])
    else:
        certificate = certify_within(Budget(seconds), *loop, rates)
    if certificate.verdict != "stable":
        kind = "controller" if task.wiring.states else "gain"
        warn(f"the {method} {kind} is not proved stable. It is {certificate}", StabilityWarning)
    goals = _goals(task)
    proofs = {name: f.proof for name, f in zip(goals, optimum.findings[1:], strict=True)}
    margin = None
    if task.margin and proofs["margin"]:
        margin = margin_bounds(task.disk.closed(K), task.margin, proofs["margin"])
        proofs["margin"] = margin.proof
    for name in (name for name, proof in proofs.items() if proof is None):
        warn(f"{goals[name]} is found, but not proved", StabilityWarning)
    return certificate, margin


def _goals(task: Task) -> dict[str, DesignGoal]:
    """Those besides the bound on the poles, by their keywords."""
    return {"margin": DiskMargin(task.disk, task.margin)} if task.margin else {}


def _papers_gain(task: Task, method: str, order: int, solver: str) -> Array:
    """By "galerkin" or "lmi". A mode of the mean member that rules out every gain is named."""
    problem = task.with_integrators, task.weights, task.bound, order
    if method == "lmi":
        obstacles.mean_regulator(task)
        return lmi_gain(*problem, solver)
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
            cost = optimal_gain(task, [*_goals(task).values()], budget).cost
        except DesignError:
            continue
        except InputError:
            break
        _log.info("a schedule of degree %d costs %.6g", degree, cost)
        if cost < lowest * (1 - _WORTH_A_DEGREE):
            best, lowest = degree, cost
    return filled(best or 1)
