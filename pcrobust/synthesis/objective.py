"""A weighted sum of members' costs, with its gradient and a model of its curvature."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.linalg.stacks import chunks, finite
from pcrobust.systems.timebase import TimeBase
from pcrobust.systems.weights import Weights


class Evaluation(NamedTuple):
    value: float
    gradient: Array
    """With respect to K, flattened by rows."""
    curvature: Array

    def plus(self, other: "Evaluation", weight: float) -> "Evaluation":
        return Evaluation(
            self.value + weight * other.value,
            self.gradient + weight * other.gradient,
            self.curvature + weight * other.curvature,
        )


Objective = Callable[[Array], Evaluation | None]
"""Maps a gain to its evaluation, or to None if it leaves a member unstable."""


@dataclass(frozen=True, eq=False)
class Members:
    """Plants [A B] with a share each, whose poles must stay within a bound each."""

    time: TimeBase
    AB: Array
    shares: Array
    bounds: Array

    def excess(self, K: Array) -> Array:
        """How far each member's poles pass its bound."""
        n = K.shape[1]
        parts = (self.AB[part] for part in chunks(len(self.AB), n * n))
        growth = [self.time.worst_growth(AB[..., :n] + AB[..., n:] @ K) for AB in parts]
        return np.asarray(np.concatenate(growth) - self.bounds)

    @np.errstate(all="ignore")
    def evaluate(self, K: Array, weights: Weights) -> Evaluation | None:
        """Σ share · tr(P X0), whose gradient is Σ share · 2(SK + T)Y.

        The curvature is Gauss–Newton's 2S ⊗ Y, which is exact at a member's own optimum, plus
        2ggᵀ/cost, which is what remains as the member nears instability.
        """
        m, n = K.shape
        value, gradient = 0.0, np.zeros(m * n)
        blocks, spikes = np.zeros((m * m, n * n)), np.zeros((m * n, m * n))
        for part in chunks(len(self.AB), (n + m) ** 2, budget=2**18):
            AB, shares = self.AB[part], self.shares[part]
            A, B = self.time.shifted(AB[..., :n], AB[..., n:], self.bounds[part, None, None])
            P, Y = self.time.lyapunov(A + B @ K, weights.closed(K), weights.X0)
            if not finite(P).all():
                return None
            S, T = self.time.gain_terms(A, B, P, weights.R, weights.N)
            costs = np.einsum("kij,ij->k", P, weights.X0)
            slopes = (2 * (S @ K + T) @ Y).reshape(len(P), -1)
            value, gradient = value + shares @ costs, gradient + shares @ slopes
            blocks += (S.reshape(len(P), -1).T * shares) @ Y.reshape(len(P), -1)
            spikes += (slopes.T * np.where(costs > 0, shares / costs, 0)) @ slopes
        curvature = 2 * (blocks.reshape(m, m, n, n).swapaxes(1, 2).reshape(m * n, -1) + spikes)
        return Evaluation(float(value), gradient, curvature) if finite(curvature) else None
