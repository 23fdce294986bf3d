"""The one entry point for design."""

from typing import Any

from pcrobust import _checks
from pcrobust.design.design import Design
from pcrobust.errors import InputError, StabilityWarning, warn
from pcrobust.lmi import solvers
from pcrobust.models.plant import Plant, require_plant
from pcrobust.stability.certificate import TIME_LIMIT, examine
from pcrobust.synthesis.galerkin import default_order, galerkin_gain
from pcrobust.synthesis.nominal import nominal_solution
from pcrobust.synthesis.optimal import optimal_gain
from pcrobust.synthesis.paper_lmi import lmi_gain

METHODS = ("optimal", "galerkin", "lmi", "nominal")


def lqr(
    plant: Plant,
    Q: Any,
    R: Any,
    *,
    N: Any = None,
    x0: Any = None,
    method: str = "optimal",
    order: int | None = None,
    solver: str | None = None,
    certify: bool = True,
    decay: float | None = None,
    integral_action: Any = None,
    time_limit: float = TIME_LIMIT,
) -> Design:
    """One gain u = Kx for all members of the plant, for the cost E[Σ xᵀQx + uᵀRu + 2xᵀNu].

    Parameters
    ----------
    Q, R, N
        The weights. Q and R may be a scalar or a vector of diagonal entries.
    x0
        The initial state, or the matrix E[x0 x0ᵀ]. The default is the identity.
    method
        "optimal" finds a local minimum of the expected cost. "lmi" solves the two programs of
        Tadiparthi and Bhattacharya, and "galerkin" gets their gain from a Riccati solve.
        "nominal" is plain LQR at the mean.
    order
        The order of the surrogate for "galerkin" and "lmi": by default 7, or less if that is large.
    solver
        For "lmi": "cvxopt" (the default), "qics" or "mosek".
    certify, time_limit
        Whether to prove the loop stable, and the seconds that the proof may take.
    decay
        A bound on every member's spectral radius. In continuous time the poles' real parts must
        stay below −|decay|. "optimal" enforces it; the others design for the plant shifted by it.
    integral_action
        A matrix C. Integrators of Cx are appended to the state, as in python-control, and Q, N, x0
        and K include them.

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
    if not require_plant(plant).inputs:
        raise InputError("the plant has no input (B is None), so there is no gain to design")
    _checks.one_of(method, "method", METHODS)
    order = None if order is None else _checks.integer(order, "order")
    solver, seconds = solvers.choose(solver), _checks.seconds(time_limit, "time_limit")
    C, n = None, len(plant.states)
    if integral_action is not None:
        C = _checks.frozen(_checks.matrix(integral_action, "integral_action", None, n))
        if len(C) > len(plant.inputs):
            raise InputError(
                f"integral_action has {len(C)} rows, but {len(plant.inputs)} inputs cannot hold "
                "more outputs than that at their set points"
            )
        plant = plant._with_integrators(C)
    try:
        weights = plant._weights(Q, R, N, x0)
    except InputError as error:
        if C is None:
            raise
        raise InputError(f"{error} (the {n} states are followed by {len(C)} integrators)") from None
    bound, cost, certificate = plant._time.bound(decay), None, None

    if method == "optimal":
        K, cost, certificate = optimal_gain(plant, weights, decay, certify, seconds)
    else:
        # Whatever the method, this names a mode that rules out every gain.
        K = nominal_solution(plant, weights, bound)[1]
    if method == "galerkin":
        order = default_order(plant, 600) if order is None else order
        K = galerkin_gain(plant, weights, bound, order)
    elif method == "lmi":
        order = default_order(plant, 32) if order is None else order
        K = lmi_gain(plant, weights, bound, order, solver)
    else:
        order = None

    if certify:
        certificate = certificate or examine(plant, K, decay, seconds)[0]
        if certificate.verdict != "stable":
            warn(f"the {method} gain is not proved stable. It is {certificate}", StabilityWarning)
    decay = None if decay is None else bound
    known = {} if cost is None else {"cost": cost}
    return Design(plant, _checks.frozen(K), method, order, decay, C, certificate, weights, known)
