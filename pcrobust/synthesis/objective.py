"""A weighted sum of members' costs, with its gradient and its curvature.

A change of the gain is a second gain around the closed loop. So each formula is needed only at a
gain of zero, for the loop that `close` returns.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.objective import Curvature, Evaluation
from pcrobust.numerics.stacks import chunks, inverse
from pcrobust.systems.loop import Blocks, Cost
from pcrobust.systems.timebase import TimeBase

EFFORT, HIGH_EFFORT = 2**22, 2**29
"""The operations that a Hessian may take. Its cheap model serves a state feedback that is well
inside the stable gains. Near their edge, or for output feedback, the true one is worth more."""
_FEWEST_SAMPLED = 8
"""A Hessian from fewer members than this is no better than the model from all of them."""
_FLOATS_AT_ONCE = 2**19
_SPLITTING, _TRUSTED = 1e-4, 1e-3
"""Repeated poles are split by this share of their distance from the edge. A member's modes are
used if they then give its cost to within that."""
_STIFFNESS, _WEAKEST = 1e-1, 1e-2
"""What the metric charges for changing a controller's states, and the least share of their joint
effect that it credits each with. More keeps steps safe, and less lets them go further."""


def close(loop: Blocks, K: Array) -> Blocks:
    """The loop under u = Ky + v, with v as its new input. K may be a stack."""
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


@dataclass(frozen=True, eq=False)
class Members:
    """Members of a `Cost`, with a share each, whose poles must stay within `bound`."""

    time: TimeBase
    loop: Blocks
    weight: Array
    noise: Array
    shares: Array
    bound: float

    @classmethod
    def of(cls, cost: Cost, x: Array, shares: Array | None = None) -> "Members":
        time, shares = cost.loop.plant.time, np.ones(len(x)) if shares is None else shares
        return cls(time, cost.loop.at(x), cost.weight, cost.noise, shares, time.edge)

    def __len__(self) -> int:
        return len(self.shares)

    def __getitem__(self, which: slice | Array) -> "Members":
        loop = Blocks(*(M if len(M) == 1 else M[which] for M in self.loop))
        return replace(self, loop=loop, shares=self.shares[which])

    def joined(self, other: "Members") -> "Members":
        """These members and the other's, each with a share of one."""

        def join(M: Array, N: Array) -> Array:
            if len(M) == len(N) == 1 and np.array_equal(M, N):
                return M
            pairs = (M, len(self)), (N, len(other))
            return np.concatenate([np.broadcast_to(X, (k, *X.shape[1:])) for X, k in pairs])

        loop = Blocks(*map(join, self.loop, other.loop))
        return replace(self, loop=loop, shares=np.ones(len(self) + len(other)))

    def parts(self) -> list["Members"]:
        """Pieces that fit in memory."""
        slices = list(chunks(len(self), self.loop.A[0].size, _FLOATS_AT_ONCE))
        return [self] if len(slices) == 1 else [self[part] for part in slices]

    def excess(self, K: Array) -> Array:
        """How far each member's poles pass the bound."""
        growth = [
            np.broadcast_to(self.time.worst_growth(close(part.loop, K).A), len(part))
            for part in self.parts()
        ]
        return np.concatenate(growth) - self.bound

    def costs(self, K: Array) -> Array:
        """Infinite where the loop is unstable."""
        costs = np.concatenate([Solution(part, K, with_Y=False).costs for part in self.parts()])
        return np.where(np.isnan(costs), np.inf, costs)

    @np.errstate(all="ignore")
    def evaluate(self, K: Array, free: Array, effort: float = EFFORT) -> Evaluation | None:
        """Σ share · cost, as a function of K[free]; None if a member is unstable."""
        gradient, costs = np.zeros(K.shape), []
        for part in self.parts():
            solution = Solution(part, K)
            if not ((solution.costs >= 0) & (solution.costs < np.inf)).all():
                return None
            gradient += np.tensordot(part.shares, solution.slopes, 1)
            costs.append(solution.costs)
        burdens, n = self.shares * np.concatenate(costs), self.loop.A.shape[-1]
        affordable = int(effort // (50 * n**3 + 4 * n * K.size**2 + 2e4))
        if effort >= HIGH_EFFORT:
            affordable = max(affordable, _FEWEST_SAMPLED)
        with_modes = affordable >= min(len(self), _FEWEST_SAMPLED)
        count = min(affordable if with_modes else len(self), len(self.parts()[0]))

        def curvature() -> Curvature:
            source = solution if count == len(self) else Solution(self._sample(burdens, count), K)
            metric, correction, is_exact = source.curvature(with_modes)
            kept = np.ix_(free.ravel(), free.ravel())
            return Curvature(metric[kept], correction[kept], is_exact and count == len(self))

        return Evaluation(float(burdens.sum()), gradient[free], curvature)

    def _sample(self, burdens: Array, count: int) -> "Members":
        """At most `count` members that stand for all. The dearer are the likelier to be taken."""
        chances = burdens / burdens.sum() if burdens.any() else self.shares / self.shares.sum()
        # Shuffled, since even steps through a tensor rule could stay on one of its faces.
        order = np.random.default_rng(0).permutation(len(self))
        drawn = np.searchsorted(chances[order].cumsum(), (np.arange(count) + 0.5) / count)
        which, times = np.unique(order[drawn], return_counts=True)
        return replace(self[which], shares=self.shares[which] * times / (count * chances[which]))


class Solution:
    """Each member's cost matrix P and covariance Y under a gain, and what follows from them.

    NaN where the loop is unstable.
    """

    @np.errstate(all="ignore")
    def __init__(self, members: Members, K: Array, with_Y: bool = True) -> None:
        self.members, time, weight, noise = members, members.time, members.weight, members.noise
        loop = members.loop
        if members.bound != time.edge:
            A, B = time.shifted(loop.A, loop.B, members.bound)
            loop = loop._replace(A=A, B=B)
        self.loop = loop = close(loop, K)
        self.Q, self.X = loop.Cz.mT @ weight @ loop.Cz, loop.Bw @ noise @ loop.Bw.mT
        A = np.broadcast_to(loop.A, (len(members), *loop.A.shape[1:]))
        self.P, self.Y = time.lyapunov(A, self.Q, self.X if with_Y else None)
        direct = trace(weight @ loop.Dzw, loop.Dzw @ noise) if loop.Dzw.any() else 0.0
        # White noise in continuous time has no finite variance.
        self.costs = trace(self.P, self.X) + (direct if time.dt else np.where(direct, np.inf, 0))

    @cached_property
    def _regulator(self) -> tuple[Array, Array]:
        """S and G, with which −S⁻¹G would be the best further gain from the whole state."""
        loop, on_input = self.loop, self.members.weight @ self.loop.Dzu
        R, N = loop.Dzu.mT @ on_input, loop.Cz.mT @ on_input
        return self.members.time.gain_terms(loop.A, loop.B, self.P, R, N)

    @cached_property
    def slopes(self) -> Array:
        """Each cost's gradient: 2GYCᵀ, and more if the measurements are noisy."""
        loop, G = self.loop, self._regulator[1]
        half = G @ self.Y @ loop.C.mT
        if loop.Dyw.any():
            from_noise = loop.B.mT @ self.P @ loop.Bw + loop.Dzu.mT @ self.members.weight @ loop.Dzw
            half = half + from_noise @ (self.members.noise @ loop.Dyw.mT)
        return np.asarray(2 * half)

    @np.errstate(all="ignore")
    def curvature(self, with_modes: bool) -> Curvature:
        """For all entries of K, by rows.

        The metric is 2S ⊗ CYCᵀ, which is exact at a member's own optimal state feedback, plus
        2ggᵀ/cost, which is what remains as the member nears instability. The terms through the
        modes complete the Hessian, and make the metric Gauss–Newton's.
        """
        loop, members, (S, _) = self.loop, self.members, self._regulator
        shares, slopes = members.shares, self.slopes.reshape(len(members), -1)
        signals = loop.C @ self.Y @ loop.C.mT
        metric = 2 * _kronecker_sum(shares, S, signals)
        R, reach = loop.Dzu.mT @ members.weight @ loop.Dzu, loop.B.mT @ self.P @ loop.B
        if loop.Dyw.any():
            metric += 2 * _kronecker_sum(shares, R + reach, loop.Dyw @ members.noise @ loop.Dyw.mT)
        spikes = 2 * (slopes.T * np.where(self.costs > 0, shares / self.costs, 0)) @ slopes
        if not with_modes:
            return Curvature(metric + spikes, np.zeros(metric.shape), False)
        apart, around, rates, is_exact = self._through_modes()
        if loop.D.any():
            D = np.broadcast_to(loop.D, (len(members), *loop.D.shape[1:]))
            around += np.einsum("s,sil,sjk->ijkl", shares, self.slopes, D, optimize=True).reshape(
                around.shape
            )
        added = spikes + self._stiffness(R, rates)
        return Curvature(metric + apart + apart.T + added, around + around.T - added, is_exact)

    def _stiffness(self, R: Array, rates: Array) -> Array | float:
        """A metric on the entries of a controller's states, which must be balanced.

        Gauss–Newton's alone would let a state that the cost hardly sees change without limit. The
        states are the last, and their rows of the gain are those without a weight in R.
        """
        if not (count := int((~R.any(axis=(0, 1))).sum())):
            return 0.0
        loop, P, Y = self.loop, self.P.copy(), self.Y.copy()
        for M in P[:, -count:, -count:], Y[:, -count:, -count:]:
            M += _WEAKEST * np.einsum("kii->k", M)[:, None, None] * np.eye(count)
        rows = np.broadcast_to(self._regulator[0], (len(P), *R.shape[1:])).copy()
        rows[:, :-count, -count:] = rows[:, -count:, :-count] = 0
        rows[:, -count:, -count:] = P[:, -count:, -count:] / rates[:, None, None]
        return _STIFFNESS * _kronecker_sum(self.members.shares, rows, loop.C @ Y @ loop.C.mT)

    def _through_modes(self) -> tuple[Array, Array, Array, bool]:
        """The Hessian's terms in which one entry changes P and another changes Y.

        In the basis of eigenvectors a Lyapunov equation is a division, so all entries take one
        eigendecomposition. Also each member's typical rate, and whether all had a good basis.
        """
        loop, members, time = self.loop, self.members, self.members.time
        A = np.broadcast_to(loop.A, self.P.shape)
        poles, V, W, kernel, is_good = self._modes(A, slice(None))
        gaps = time.edge - time.growth(poles)
        if (again := np.flatnonzero(~is_good)).size:
            split = _SPLITTING * np.diag(np.cos(np.arange(A.shape[-1])))
            found = self._modes(A[again] + gaps[again].min(axis=1)[:, None, None] * split, again)
            V[again], W[again], kernel[again], is_good[again] = found[1:]
        V[~is_good] = W[~is_good] = kernel[~is_good] = 0
        kernel *= 2 * members.shares[:, None, None]
        on_sensors = members.noise @ loop.Dyw.mT
        noises = loop.Dyw @ on_sensors, loop.Bw @ on_sensors
        Z = time.gain_terms(A.mT, loop.C.mT, self.Y, *noises)[1] @ W.mT
        G, B, C = self._regulator[1] @ V, (W @ loop.B).mT, loop.C @ V
        size = G.shape[1] * C.shape[1]
        apart = _paired(G, B, kernel, C, Z).transpose(0, 2, 1, 3).reshape(size, size)
        around = _paired(C, B, kernel, G, Z).transpose(2, 0, 1, 3).reshape(size, size)
        return apart, around, np.exp(np.log(np.abs(gaps)).mean(axis=1)), bool(is_good.all())

    def _modes(self, A: Array, which: slice | Array) -> tuple[Array, ...]:
        """Poles, eigenvectors V, W = V⁻¹, the divisors' inverses, and whether they can be used."""
        time = self.members.time
        poles, V = (M.astype(complex) for M in np.linalg.eig(A))
        W, (a, b, c) = inverse(V), time.form(time.edge)
        left, right = poles[:, :, None], poles[:, None, :]
        kernel = 1 / (a + b * (left + right) + c * left * right)
        Q, X = (np.broadcast_to(M, self.P.shape)[which] for M in (self.Q, self.X))
        found, true = trace(kernel * (V.mT @ Q @ V), W @ X @ W.mT), trace(self.P[which], X)
        return poles, V, W, kernel, np.abs(found - true) <= _TRUSTED * true


def _kronecker_sum(shares: Array, left: Array, right: Array) -> Array:
    """Σ share · left ⊗ right."""
    m, p = left.shape[-1], right.shape[-1]
    rights = np.broadcast_to(right, (len(shares), p, p)).reshape(-1, p * p)
    blocks = (left.reshape(-1, m * m).T * shares) @ rights
    return np.asarray(blocks.reshape(m, m, p, p).swapaxes(1, 2).reshape(m * p, -1))


def _paired(first: Array, second: Array, kernel: Array, third: Array, fourth: Array) -> Array:
    """Re Σ first[i, a] second[j, a] kernel[a, b] third[k, b] fourth[l, b], also over members."""
    count, n = kernel.shape[:2]
    left = kernel.mT @ (first.mT[..., None] * second.mT[:, :, None]).reshape(count, n, -1)
    right = (third.mT[..., None] * fourth.mT[:, :, None]).reshape(count * n, -1)
    left = left.reshape(count * n, -1)
    total = np.vstack([left.real, -left.imag]).T @ np.vstack([right.real, right.imag])
    return np.asarray(total.reshape([M.shape[1] for M in (first, second, third, fourth)]))
