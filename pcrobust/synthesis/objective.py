"""A weighted sum of members' costs, with its gradient and its curvature."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.linalg.stacks import chunks, finite
from pcrobust.systems.sources import closed_loop
from pcrobust.systems.timebase import TimeBase
from pcrobust.systems.weights import Weights

EFFORT_NEAR_THE_EDGE = 2**24
"""Close to instability the Hessian's model is poor, and the true one is worth much more work."""


class Evaluation(NamedTuple):
    """Derivatives are with respect to K, flattened by rows."""

    value: float
    gradient: Array
    metric: Array
    """A semidefinite model of the Hessian."""
    correction: Array
    """What the model lacks, as far as that was worked out."""
    is_exact: bool

    def plus(self, other: "Evaluation", weight: float) -> "Evaluation":
        return Evaluation(
            self.value + weight * other.value,
            self.gradient + weight * other.gradient,
            self.metric + weight * other.metric,
            self.correction + weight * other.correction,
            self.is_exact and other.is_exact,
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
        parts = chunks(len(self.AB), K.shape[1] ** 2)
        growth = [self.time.worst_growth(closed_loop(self.AB[part], K)) for part in parts]
        return np.asarray(np.concatenate(growth) - self.bounds)

    @np.errstate(all="ignore")
    def evaluate(self, K: Array, weights: Weights, effort: float = 2**18) -> Evaluation | None:
        """Σ share · tr(P X0), whose gradient is Σ share · 2(SK + T)Y.

        The metric is Gauss–Newton's 2S ⊗ Y, which is exact at a member's own optimum, plus
        2ggᵀ/cost, which is what remains as the member nears instability. The whole Hessian takes a
        Lyapunov solve for each entry of K, and is found if that is within `effort` operations.
        """
        m, n = K.shape
        is_exact = len(self.AB) * m * n * (n**3 + 50) <= effort
        value, gradient, blocks = 0.0, np.zeros(m * n), np.zeros((m * m, n * n))
        spikes, cross = np.zeros((2, m * n, m * n))
        for part in chunks(len(self.AB), (n + m) ** 2, budget=2**18):
            AB, shares = self.AB[part], self.shares[part]
            A, B = self.time.shifted(AB[..., :n], AB[..., n:], self.bounds[part, None, None])
            closed = A + B @ K
            P, Y = self.time.lyapunov(closed, weights.closed(K), weights.X0)
            costs = np.einsum("kij,ij->k", P, weights.X0)
            if not (costs >= 0).all():
                return None
            S, T = self.time.gain_terms(A, B, P, weights.R, weights.N)
            G = S @ K + T
            slopes = (2 * G @ Y).reshape(len(P), -1)
            value, gradient = value + shares @ costs, gradient + shares @ slopes
            blocks += (S.reshape(len(P), -1).T * shares) @ Y.reshape(len(P), -1)
            spikes += 2 * (slopes.T * np.where(costs > 0, shares / costs, 0)) @ slopes
            if is_exact:
                cross += np.tensordot(self._through_cost_to_go(closed, B, G, Y), shares, (1, 0))
        metric = 2 * blocks.reshape(m, m, n, n).swapaxes(1, 2).reshape(m * n, -1) + spikes
        correction = cross + cross.T - spikes if is_exact else cross
        if not finite(metric + correction):
            return None
        return Evaluation(float(value), gradient, metric, correction, is_exact)

    def _through_cost_to_go(self, closed: Array, B: Array, G: Array, Y: Array) -> Array:
        """How each entry of K changes the gradient through P: (entries, members, entries)."""
        count, m, n = G.shape
        sources = np.eye(m * n).reshape(-1, 1, m, n).mT @ G
        stack = np.broadcast_to(closed, sources.shape).reshape(-1, n, n)
        change = self.time.lyapunov(stack, (sources + sources.mT).reshape(-1, n, n))[0]
        zero = np.zeros((1, 1))
        _, T = self.time.gain_terms(closed, B, change.reshape(sources.shape), zero, zero)
        return np.asarray(2 * T @ Y).reshape(m * n, count, m * n)
