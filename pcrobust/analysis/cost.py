"""The expected cost of any controller."""

from pcrobust._types import Matrix, Weight
from pcrobust.errors import AccuracyWarning, warn
from pcrobust.models.arguments import connect
from pcrobust.models.controller import Gain
from pcrobust.models.plant import Plant
from pcrobust.synthesis.cost import Estimate, cost_of


def expected_cost(
    plant: Plant,
    K: Gain | None,
    Q: Weight,
    R: Weight | None,
    *,
    N: Matrix | None = None,
    x0: Matrix | None = None,
    W: Weight | None = None,
    V: Weight | None = None,
) -> float:
    """E[Σ xᵀQx + uᵀRu + 2xᵀNu] under a gain or a `Controller`; an integral in continuous time.

    It is infinite if an unstable member is found. A finite cost is no proof that there is none:
    `certify` gives that.

    Parameters
    ----------
    Q, R, N
        The weights, as in `lqr`.
    x0
        The initial state, or the matrix E[x0 x0ᵀ], by default I. A controller starts at rest.
    W, V
        Noises on the state and on the measurements, as in `lqg`. With either, the cost is that of
        one sample, or of one unit of time, in the steady state.

    Examples
    --------
    >>> plant = Plant.from_sympy([["a"]], [1], {"a": (0, 0.5)}, dt=1)
    >>> round(expected_cost(plant, 0, Q=1, R=1), 6)  # the mean of 1 / (1 − a²) is ln 3
    1.098612
    """
    loop = connect(plant, K)
    estimate = cost_of(loop.cost(loop.weights(Q, R, N, x0, W, V)), loop.gain, searched=False)
    warn_if_unsettled(estimate)
    return float(estimate.value)


def warn_if_unsettled(cost: Estimate) -> None:
    if not cost.has_settled:
        warn(
            f"the expected cost has settled only to {cost.error / cost.value:.2%}: some member is "
            "nearly unstable, or the model is rough",
            AccuracyWarning,
        )
