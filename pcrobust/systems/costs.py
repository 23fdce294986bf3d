"""A weighted sum of members' costs, with its gradient and its curvature.

A change of the gain is a second gain around the closed loop. So each formula is needed only at a
gain of zero, for the loop that `close` returns.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.descent import Curvature, Evaluation
from pcrobust.numerics.stacks import chunks, inverse, repeated
from pcrobust.systems.loop import Blocks, CostLoop
from pcrobust.systems.timebase import TimeBase


@dataclass(frozen=True)
class HessianSettings:
    """When a cost's curvature is its true Hessian, and when a cheap model of it."""

    effort: float = 2**22
    """The operations that a Hessian may take. Beyond that the cheap model is used, which serves a
    state feedback that is well inside the stable gains."""
    high_effort: float = 2**29
    """The same near the edge of the stable gains, or for output feedback. Beyond that the Hessian
    is that of a sample of the members."""
    fewest_sampled: int = 8
    """A Hessian from fewer members than this is no better than the cheap model from all of them."""
    modal_error: float = 1e-3
    """A member's modes are used if they give its cost to within this. Repeated poles do not."""
    stiffness: float = 1e-1
    """What the metric charges for changing a controller's states. More keeps steps safe, and less
    lets them go further."""
    weakest_state: float = 1e-2
    """The least fraction of the states' joint effect that this charge credits each one with."""


SETTINGS = HessianSettings()
_FLOATS_AT_ONCE = 2**19


def close(loop: Blocks, K: Array) -> Blocks:
    """The loop under u = Ky + v, with v as its new input."""
    A, B, C, D, Bw, Dyw, Cz, Dzu, Dzw = loop
    if D.any():
        C, Dyw = C + D @ K @ C, Dyw + D @ K @ Dyw
    from_x = K @ C
    A, Cz = A + B @ from_x, Cz + Dzu @ from_x
    if Dyw.any():
        Bw, Dzw = Bw + B @ (K @ Dyw), Dzw + Dzu @ (K @ Dyw)
    if D.any():
        B, Dzu = B + B @ K @ D, Dzu + Dzu @ K @ D
    return Blocks(A, B, C, D, Bw, Dyw, Cz, Dzu, Dzw)


def trace(M: Array, N: Array) -> Array:
    """tr(MᵀN) for each member."""
    return np.asarray(np.einsum("...ij,...ij->...", M, N))


def total_costs(time: TimeBase, P: Array, X: Array, D: Array, Z: Array, noise: Array) -> Array:
    """Closed loops' costs, from their cost matrices P, states' noises X and direct terms D."""
    direct = trace(Z @ D, D @ noise) if D.any() else 0.0
    # White noise in continuous time has no finite variance.
    return trace(P, X) + (direct if time.dt else np.where(direct > 0, np.inf, 0))


def work_of(members: int, states: int) -> float:
    """What the costs of so many members and their gradients count in a `Budget`."""
    return 5e-4 + members * (2e-5 + 5e-7 * states**2 + 3e-9 * states**3)


@dataclass(frozen=True, eq=False)
class MemberCosts:
    """The members of a `CostLoop` at some points, each with a quadrature weight in `weights`."""

    time: TimeBase
    loop: Blocks
    Z: Array
    """The weight of z in the cost."""
    noise: Array
    weights: Array

    @classmethod
    def of(cls, cost: CostLoop, x: Array, weights: Array | None = None) -> "MemberCosts":
        weights = np.ones(len(x)) if weights is None else weights
        return cls(cost.loop.plant.time, cost.loop.at(x), cost.weight, cost.noise, weights)

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, which: slice | Array) -> "MemberCosts":
        loop = Blocks(*(M if len(M) == 1 else M[which] for M in self.loop))
        return replace(self, loop=loop, weights=self.weights[which])

    @np.errstate(all="ignore")
    def evaluate(self, K: Array, needs_hessian: bool = False) -> Evaluation | None:
        """Σ weight · cost, as a function of the entries of K; None if a member is unstable."""
        n = self.loop.A.shape[-1]
        parts = [self[part] for part in chunks(len(self), n * n, _FLOATS_AT_ONCE)]
        gradient = np.zeros(K.shape)
        costs = []
        for part in parts:
            solution = CostSolution(part, K)
            if not ((solution.costs >= 0) & (solution.costs < np.inf)).all():
                return None
            gradient += np.tensordot(part.weights, solution.slopes, 1)
            costs.append(solution.costs)
        terms = self.weights * np.concatenate(costs)
        effort = SETTINGS.high_effort if needs_hessian else SETTINGS.effort
        affordable = int(effort // (50 * n**3 + 4 * n * K.size**2 + 2e4))
        with_modes = needs_hessian or affordable >= min(len(self), SETTINGS.fewest_sampled)
        count = min(len(parts[0]), max(affordable, SETTINGS.fewest_sampled))
        count = count if with_modes else len(parts[0])

        def curvature() -> Curvature:
            source = solution if count == len(self) else CostSolution(self._sample(terms, count), K)
            return source.curvature(with_modes)

        return Evaluation(float(terms.sum()), gradient.ravel(), curvature)

    def _sample(self, terms: Array, count: int) -> "MemberCosts":
        """At most `count` members that stand for all, by importance sampling on their `terms`."""
        chances = terms / terms.sum() if terms.any() else self.weights / self.weights.sum()
        # Shuffled, since even steps through a tensor rule could stay on one of its faces.
        order = np.random.default_rng(0).permutation(len(self))
        drawn = np.searchsorted(chances[order].cumsum(), (np.arange(count) + 0.5) / count)
        which, times = np.unique(order[drawn], return_counts=True)
        return replace(self[which], weights=self.weights[which] * times / (count * chances[which]))


class CostSolution:
    """Each member's cost matrix P and covariance Y under a gain, and what follows from them.

    NaN where the loop is unstable. The gradient is that of Levine and Athans (1970, IEEE
    Transactions on Automatic Control 15).
    """

    @np.errstate(all="ignore")
    def __init__(self, members: MemberCosts, K: Array, with_Y: bool = True) -> None:
        self.members = members
        self.loop = loop = close(members.loop, K)
        self.Q = loop.Cz.mT @ members.Z @ loop.Cz
        self.X = loop.Bw @ members.noise @ loop.Bw.mT
        A = repeated(loop.A, len(members))
        self.P, self.Y = members.time.lyapunov(A, self.Q, self.X if with_Y else None)
        self.costs = total_costs(members.time, self.P, self.X, loop.Dzw, members.Z, members.noise)

    @cached_property
    def _regulator(self) -> tuple[Array, Array]:
        """S and G, with which −S⁻¹G would be the best further gain from the whole state."""
        loop = self.loop
        on_input = self.members.Z @ loop.Dzu
        R, N = loop.Dzu.mT @ on_input, loop.Cz.mT @ on_input
        return self.members.time.gain_terms(loop.A, loop.B, self.P, R, N)

    @cached_property
    def slopes(self) -> Array:
        """Each cost's gradient: 2GYCᵀ, and more if the measurements are noisy."""
        loop = self.loop
        half = self._regulator[1] @ self.Y @ loop.C.mT
        if loop.Dyw.any():
            from_noise = loop.B.mT @ self.P @ loop.Bw + loop.Dzu.mT @ self.members.Z @ loop.Dzw
            half = half + from_noise @ (self.members.noise @ loop.Dyw.mT)
        return np.asarray(2 * half)

    @np.errstate(all="ignore")
    def curvature(self, with_modes: bool) -> Curvature:
        """For all entries of K, by rows.

        The metric is 2S ⊗ CYCᵀ, which is exact at a member's own optimal state feedback, plus
        2ggᵀ/cost, which is what remains as the member nears instability. The terms through the
        modes complete the Hessian, and make the metric Gauss–Newton's.
        """
        loop, members = self.loop, self.members
        weights = members.weights
        metric = 2 * _kronecker_sum(weights, self._regulator[0], loop.C @ self.Y @ loop.C.mT)
        R = loop.Dzu.mT @ members.Z @ loop.Dzu
        if loop.Dyw.any():
            V = loop.Dyw @ members.noise @ loop.Dyw.mT
            metric += 2 * _kronecker_sum(weights, R + loop.B.mT @ self.P @ loop.B, V)
        slopes = self.slopes.reshape(len(members), -1)
        spikes = 2 * (slopes.T * np.where(self.costs > 0, weights / self.costs, 0)) @ slopes
        if not with_modes:
            return Curvature(metric + spikes, np.zeros(metric.shape))
        apart, around, rates = self._through_modes()
        if loop.D.any():
            D = repeated(loop.D, len(members))
            through = np.einsum("s,sil,sjk->ijkl", weights, self.slopes, D, optimize=True)
            around += through.reshape(around.shape)
        added = spikes + self._stiffness(R, rates)
        return Curvature(metric + apart + apart.T + added, around + around.T - added)

    def _stiffness(self, R: Array, rates: Array) -> Array | float:
        """A metric on the entries of a controller's states, which must be balanced.

        Gauss–Newton's alone would let a state that the cost hardly sees change without limit. The
        states are the last, and their rows of the gain are those without a weight in R.
        """
        if not (count := int((~R.any(axis=(0, 1))).sum())):
            return 0.0
        P, Y = self.P.copy(), self.Y.copy()
        for M in P[:, -count:, -count:], Y[:, -count:, -count:]:
            M += SETTINGS.weakest_state * np.einsum("kii->k", M)[:, None, None] * np.eye(count)
        rows = repeated(self._regulator[0], len(P)).copy()
        rows[:, :-count, -count:] = rows[:, -count:, :-count] = 0
        rows[:, -count:, -count:] = P[:, -count:, -count:] / rates[:, None, None]
        signals = self.loop.C @ Y @ self.loop.C.mT
        return SETTINGS.stiffness * _kronecker_sum(self.members.weights, rows, signals)

    def _through_modes(self) -> tuple[Array, Array, Array]:
        """The Hessian's terms in which one entry changes P and another changes Y.

        In the basis of eigenvectors a Lyapunov equation is a division, so all entries take one
        eigendecomposition. Also each member's typical rate. A member with a poor basis is left out.
        """
        loop, members = self.loop, self.members
        time = members.time
        A = np.broadcast_to(loop.A, self.P.shape)
        poles, V = (M.astype(complex) for M in np.linalg.eig(A))
        W = inverse(V)
        a, b, c = time.form(time.edge)
        left, right = poles[:, :, None], poles[:, None, :]
        kernel = 1 / (a + b * (left + right) + c * left * right)
        true = trace(self.P, self.X)
        modal = trace(kernel * (V.mT @ self.Q @ V), W @ self.X @ W.mT)
        is_good = np.abs(modal - true) <= SETTINGS.modal_error * true
        V[~is_good] = W[~is_good] = kernel[~is_good] = 0
        kernel *= 2 * members.weights[:, None, None]
        on_sensors = members.noise @ loop.Dyw.mT
        noises = loop.Dyw @ on_sensors, loop.Bw @ on_sensors
        Z = time.gain_terms(A.mT, loop.C.mT, self.Y, *noises)[1] @ W.mT
        G, B, C = self._regulator[1] @ V, (W @ loop.B).mT, loop.C @ V
        size = G.shape[1] * C.shape[1]
        apart = _paired(G, B, kernel, C, Z).transpose(0, 2, 1, 3).reshape(size, size)
        around = _paired(C, B, kernel, G, Z).transpose(2, 0, 1, 3).reshape(size, size)
        rates = np.exp(np.log(np.abs(time.edge - time.growth(poles))).mean(axis=1))
        return apart, around, rates


def _kronecker_sum(weights: Array, left: Array, right: Array) -> Array:
    """Σ weight · left ⊗ right."""
    m, p = left.shape[-1], right.shape[-1]
    rights = repeated(right, len(weights)).reshape(-1, p * p)
    blocks = (left.reshape(-1, m * m).T * weights) @ rights
    return np.asarray(blocks.reshape(m, m, p, p).swapaxes(1, 2).reshape(m * p, -1))


def _paired(first: Array, second: Array, kernel: Array, third: Array, fourth: Array) -> Array:
    """Re Σ first[i, a] second[j, a] kernel[a, b] third[k, b] fourth[l, b], also over members."""
    count, n = kernel.shape[:2]
    left = kernel.mT @ (first.mT[..., None] * second.mT[:, :, None]).reshape(count, n, -1)
    right = (third.mT[..., None] * fourth.mT[:, :, None]).reshape(count * n, -1)
    left = left.reshape(count * n, -1)
    total = np.vstack([left.real, -left.imag]).T @ np.vstack([right.real, right.imag])
    return np.asarray(total.reshape([M.shape[1] for M in (first, second, third, fourth)]))
