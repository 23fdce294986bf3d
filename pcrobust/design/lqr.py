"""`lqr` and `lqg`."""

from collections.abc import Mapping, Sequence

from pcrobust import _checks
from pcrobust._types import Matrix, Signals, Weight
from pcrobust.analysis.certificate import TIME_LIMIT
from pcrobust.design.design import Design
from pcrobust.design.request import METHODS, Request, request_for
from pcrobust.design.solving import Options, solved
from pcrobust.errors import InputError
from pcrobust.models.plant import Plant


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
        For "lmi": "cvxopt" (the default), "qics" or "mosek".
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
    request = request_for(
        plant, Q, R, N, x0, None, measured, 0, structure, integral_action, decay, margin
    )
    options = Options.of(method, order, solver, certify, time_limit, search_limit)
    if method in METHODS[2:]:
        _require_state_feedback(request, method)
    return solved(request, options, schedule, rates)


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
    request = request_for(
        plant, Q, R, N, None, (W, V), measured, states, structure, integral_action, decay, margin
    )
    _checks.one_of(method, "method", METHODS[:2])
    options = Options.of(method, None, None, certify, time_limit, search_limit)
    return solved(request, options, schedule, rates)


def _require_state_feedback(request: Request, method: str) -> None:
    task = request.task
    if not task.is_state_feedback or task.weights.outputs.any():
        raise InputError(
            f"method={method!r} designs a full gain on the whole state, with weights on states and "
            "inputs. For measured=, structure= or weights on outputs, use 'optimal' or 'nominal'"
        )
