"""The expected cost of any controller, and which parameters the cost depends on."""

from dataclasses import dataclass

import numpy as np

from pcrobust._checks import Array
from pcrobust._display import Readable, point_text, table
from pcrobust._types import Matrix, Weight
from pcrobust.chaos.expansion import Expansion, converged
from pcrobust.errors import AccuracyWarning, InputError, warn
from pcrobust.models.arguments import connect
from pcrobust.models.controller import Gain
from pcrobust.models.plant import Plant
from pcrobust.numerics.budget import Budget
from pcrobust.proving.search import decide
from pcrobust.synthesis.cost import WORK_TO_REFUTE, Estimate, cost_of, member_costs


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


@dataclass(frozen=True, eq=False, repr=False)
class SobolIndices(Readable):
    """Fractions of the cost's variance, by parameter name.

    `first` is the fraction that a parameter causes alone, and `total` adds its interactions.
    """

    first: dict[str, float]
    total: dict[str, float]

    def __str__(self) -> str:
        names = sorted(self.total, key=lambda name: -self.total[name])
        rows = [[name, f"{self.first[name]:.3f}", f"{self.total[name]:.3f}"] for name in names]
        return "Sobol indices of the cost\n" + table([["", "first", "total"], *rows])


def sobol_indices(
    plant: Plant,
    K: Gain | None,
    Q: Weight,
    R: Weight | None,
    *,
    N: Matrix | None = None,
    x0: Matrix | None = None,
    W: Weight | None = None,
    V: Weight | None = None,
) -> SobolIndices:
    """How much of the variance of the members' costs is due to each parameter.

    The arguments are those of `expected_cost`. The indices are read off the cost's polynomial chaos
    expansion, as in Sudret (2008, Reliability Engineering & System Safety 93).
    """
    loop = connect(plant, K)
    cost, closed, box = loop.cost(loop.weights(Q, R, N, x0, W, V)), loop.closed(), loop.plant.box

    def costs(x: Array) -> Array:
        values = member_costs(cost, loop.gain, x)
        if np.isinf(values).any():
            worst = x[values.argmax()]
            if closed.time.worst_growth(closed.at(worst[None]).A)[0] < closed.time.edge:
                raise InputError(
                    "the cost is infinite, since the controller's direct term passes white noise "
                    "to the input. Filter it, or leave V out"
                )
            raise _unstable(box.named(worst))
        return values

    def distance(coarse: Expansion, fine: Expansion) -> float:
        before, after = (np.linalg.norm(e.coefficients[1:]) for e in (coarse, fine))
        growth = abs(after - before) / (after + 1e-9 * abs(fine.mean) + 1e-300)
        return float(np.abs(_indices(coarse) - _indices(fine)).max(initial=growth))

    finding = decide(closed, closed.time.edge, Budget().at_most(WORK_TO_REFUTE))
    if finding.verdict == "refuted" and finding.point is not None:
        raise _unstable(box.named(finding.point))
    most = min(2**30 / len(closed.states) ** 3, closed.most_points)
    expansion, _, change = converged(costs, box, 1, distance, 2e-4, most)
    if change and change > 0.02:
        warn(f"the Sobol indices have converged only to {change:.1g}", AccuracyWarning)
    return SobolIndices(*map(box.named, _indices(expansion)))


def _unstable(point: dict[str, float]) -> InputError:
    where = point_text(point)
    return InputError(f"the cost has no variance, since the loop is unstable at {where}")


def _indices(cost: Expansion) -> Array:
    energy, involved = cost.coefficients[1:] ** 2, cost.indices[1:] > 0
    if energy.sum() <= 1e-24 * cost.mean**2:
        return np.zeros((2, involved.shape[1]))
    alone = involved & (involved.sum(axis=1, keepdims=True) == 1)
    return np.array([energy @ alone, energy @ involved]) / energy.sum()
