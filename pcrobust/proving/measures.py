"""A closed family's gain and its cost, as supplies for the prover.

The Lyapunov matrices offered here need not be right, since the prover tests them. They are chosen
to lie deep inside their inequalities and to vary smoothly, so that few boxes are needed.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Self

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.semidefinite import centre
from pcrobust.numerics.stacks import (
    EPS,
    chunks,
    finite,
    inverse,
    symmetric_part,
    unit_diagonal,
    whitener,
)
from pcrobust.proving import extremes
from pcrobust.proving.extremes import Effort, Extreme
from pcrobust.proving.supply import Supply
from pcrobust.systems.coordinates import for_floats
from pcrobust.systems.family import Family, Members
from pcrobust.verifier.check import paths
from pcrobust.verifier.claims import Claim, CostAtMost, GainAtMost


@dataclass(frozen=True)
class MeasureSettings:
    spread: float = 1e-3
    """The fraction of the excitation that is spread over all states, so that hidden modes get a
    Lyapunov matrix too. More wastes slack on them, and less makes their matrices ill-
    conditioned."""
    most_states_for_every_peak: int = 8
    """Exact peaks are smooth, as a climb wants them. With more states they cost it too much."""
    most_states_to_centre: int = 16
    """The work grows as their sixth power."""
    price_of_size: float = 0.15
    """Keeps the centre finite where a mode is hardly excited. More holds it nearer to its start."""
    spared: float = 0.1
    """The fraction of the slack that a reserve leaves, so that the inequalities are strict."""
    cancellation: float = 1e-9
    """The fraction of their energy down to which paths can be proved to cancel. A Lyapunov matrix
    that shows it has the inverse as its condition number."""


SETTINGS = MeasureSettings()


@dataclass(frozen=True, eq=False, kw_only=True)
class Measure(Supply):
    """A size of each member of `family`, and the claim that none exceeds a limit."""

    family: Family
    limit: Fraction = Fraction(0)

    @abstractmethod
    def at_most(self, limit: Fraction) -> Self:
        """The supply for this limit."""

    @abstractmethod
    def claim(self) -> Claim:
        """What the verifier is to check."""

    @abstractmethod
    def values(self, members: Members) -> Array:
        """The size of each member, which is infinite if it is unstable."""

    @abstractmethod
    def highest(self, effort: Effort, budget: Budget, hints: Array | None = None) -> Extreme:
        """The worst member found."""

    @abstractmethod
    def least_provable(self, x: Array) -> float:
        """About the lowest limit that can be proved if the paths through the member at x cancel."""

    @abstractmethod
    def _solutions(self, members: Members, reserve: Array | None) -> Array:
        """`solutions`, for states that are each as much excited as seen."""

    @np.errstate(all="ignore")
    def solutions(self, members: Members, reserve: Array | None = None) -> Array:
        seen, excited = self._gramians(members.select(0))
        s = _balancing(seen, excited)[:, :, None]
        A, B, C, D = members
        if reserve is not None:
            padded = np.pad(
                s, [(0, 0), (0, reserve.shape[1] - s.shape[1]), (0, 0)], constant_values=1
            )
            reserve = padded * reserve * padded.mT
        P = self._solutions(Members(A * s.mT / s, B / s, C * s.mT, D), reserve)
        return np.asarray(P / s / s.mT)

    def _gramians(self, members: Members) -> tuple[Array, Array]:
        """How much each state is seen, and how much excited. In their product units drop out."""
        A, B, C, _ = members
        excited = B @ B.mT if self.noise is None else B @ self.noise @ B.mT
        P, Y = self.family.time.lyapunov(A, C.mT @ self.weight @ C, excited)
        return np.abs(np.einsum("kii->ki", P)), np.abs(np.einsum("kii->ki", Y))

    def _cancelled_energy(self, x: Array) -> float:
        energy = np.multiply(*self._gramians(for_floats(self.family).at(x[None]))).sum()
        return SETTINGS.cancellation * (float(energy) or 1.0)

    @property
    def feeds_through(self) -> bool:
        """Whether, by the formulas' structure, an input can reach an output directly."""
        return paths(self.family.system, self.weight, self.noise)[0]

    @property
    def is_zero(self) -> bool:
        """Whether, by the formulas' structure, no input reaches an output in any member."""
        return not paths(self.family.system, self.weight, self.noise)[1]


@dataclass(frozen=True, eq=False, kw_only=True)
class GainMeasure(Measure):
    """The H∞ norm, whose square is the level of the bounded real lemma."""

    @classmethod
    def of(cls, family: Family) -> "GainMeasure":
        return cls(weight=np.eye(family.C.shape[0]), level=math.inf, family=family)

    def at_most(self, limit: Fraction) -> Self:
        return replace(self, level=_rounded(limit**2), limit=limit)

    def claim(self) -> Claim:
        return GainAtMost(self.family.system, self.limit)

    def values(self, members: Members) -> Array:
        return self.family.time.peak_gain(*members)[0]

    def highest(self, effort: Effort, budget: Budget, hints: Array | None = None) -> Extreme:
        return extremes.highest_gain(for_floats(self.family), effort, budget, hints)

    def least_provable(self, x: Array) -> float:
        return math.sqrt(self._cancelled_energy(x))

    def excess(self, members: Members) -> Array:
        if members.A.shape[-1] <= SETTINGS.most_states_for_every_peak:
            gains = self.values(members)
        else:
            gains = self._screened(members.select(np.s_[:, None]))[:, 0]
        return np.asarray(gains / math.sqrt(self.level) - 1)

    def _screened(self, members: Members) -> Array:
        """Rough peaks, shaped (points, boxes). That which is highest in each box is made exact."""
        gains, _ = self.family.time.peak_gain(*_flat(members), rough=True)
        gains = gains.reshape(members.A.shape[:2])
        top = gains.argmax(axis=0), np.arange(members.A.shape[1])
        gains[top] = self.values(members.select(top))
        return gains

    def _solutions(self, members: Members, reserve: Array | None) -> Array:
        """The geometric mean of the least solution and the greatest, which is a solution too.

        Near the peak those two have square roots of the slack with opposite signs. The mean is
        free of them, and is a start for the centre. What a radius needs grows with P, so a reserve
        gets the least solution.
        """
        limit, (A, B, C, D) = math.sqrt(self.level), members
        members = Members(A, B / math.sqrt(limit), C / math.sqrt(limit), D / limit)
        slack = 1 - self._screened(members).max(axis=0) ** 2
        P, boxes = np.full(A.shape, np.nan), slack > 0
        if not boxes.any():
            return P
        members, slack = members.select(np.s_[:, boxes]), slack[boxes]
        if reserve is None:
            A, B, C, D = members
            inverse_of_greatest = self._least(Members(A.mT, C.mT, B.mT, D.mT), slack)
            mean = _geometric_mean(self._least(members, slack), inverse_of_greatest)
            P[:, boxes] = self._centred(_flat(members), mean.reshape(-1, *A.shape[2:])).reshape(
                A.shape
            )
        else:
            scales = np.where(np.arange(reserve.shape[1]) < A.shape[-1], 1, 1 / math.sqrt(limit))
            rows = (reserve @ whitener(reserve)).mT[boxes] * scales
            P[:, boxes] = self._least(
                self._filled(members, rows, slack), SETTINGS.spared * slack / 2
            )
        return limit * P

    def _centred(self, members: Members, P: Array) -> Array:
        """From solutions for a gain below one, to near the analytic centre of their inequality.

        The decrease is then of like size in all directions, and stays definite on far wider boxes.
        """
        n, size = P.shape[-1], P.shape[-1] + members.B.shape[-1]
        if n > SETTINGS.most_states_to_centre:
            return P
        (a, b, c), good = self.family.time.form(self.family.time.edge), np.flatnonzero(finite(P))
        # In discrete time the state's change stands for its next value, or digits would cancel.
        state, h = np.eye(n, size), float(bool(self.family.time.dt))
        form = np.array([[a + 2 * b * h + c * h, b + c * h], [b + c * h, c]], dtype=float)
        for part in chunks(len(good), n**4, 2**18):
            k = good[part]
            (A, B, C, D), W = (M[k] for M in members), whitener(P[k])
            back = W.mT @ P[k]
            F = back @ np.concatenate([A @ W, B], axis=-1)
            G = np.stack(np.broadcast_arrays(state, F - h * state), axis=1)
            Z = np.concatenate([C @ W, D], axis=-1)
            fall = (G.mT @ np.einsum("pq,kqia->kpia", form, G)).sum(axis=1)
            start = fall + np.diag(np.arange(size) >= n) - Z.mT @ Z
            P[k] += back.mT @ centre(start, G, form, SETTINGS.price_of_size) @ back
        return P

    def _filled(self, members: Members, rows: Array, slack: Array) -> Members:
        """With further outputs, rows · (x, w), as large as uses all but a little of the slack."""

        def joined(fraction: Array, own: float = 1.0) -> Members:
            A, B, C, D = members
            added = np.broadcast_to(np.sqrt(fraction)[:, None, None] * rows, (len(A), *rows.shape))
            both = np.concatenate([own * np.concatenate([C, D], axis=-1), added], axis=-2)
            return Members(A, B, both[..., : A.shape[-1]], both[..., A.shape[-1] :])

        def squared(members: Members) -> Array:
            gains, _ = self.family.time.peak_gain(*_flat(members), rough=True)
            return np.asarray(gains.reshape(members.A.shape[:2]).max(axis=0) ** 2)

        # The squared gain is at least that of the rows alone, and at most the sum of the two.
        high = 1 / squared(joined(np.ones(len(rows)), own=0.0))
        low = (1 - SETTINGS.spared) * slack * high
        for _ in range(4):
            middle = np.sqrt(low * high)
            fits = squared(joined(middle)) < 1 - SETTINGS.spared * slack
            low, high = np.where(fits, middle, low), np.where(fits, high, middle)
        return joined(low)

    def _least(self, members: Members, slack: Array) -> Array:
        """The Riccati solution for a gain below one. A third of each box's slack goes to a weight
        on the state, and a third to a lower level."""
        A, B, C, D = members
        Y = _mean_covariance(self.family, A, B @ B.mT)
        W = whitener(Y)
        # Twice the sum of the Hankel singular values bounds the gain from w to Wᵀx.
        seen = (Y @ W).mT @ _lyapunov(self.family, A, W @ W.mT) @ (Y @ W)
        hankel = np.sqrt(np.abs(np.linalg.eigvalsh(np.nan_to_num(seen))))
        fraction, reach = slack[:, None, None] / 3, 2 * hankel.sum(axis=-1).max(axis=0)
        Q = C.mT @ C + fraction * W @ W.mT / reach[:, None, None] ** 2
        R = D.mT @ D - (1 - fraction) * np.eye(D.shape[-1])
        stacks = (M.reshape(-1, *M.shape[2:]) for M in (A, B, Q, R, C.mT @ D))
        return self.family.time.riccati(*stacks)[0].reshape(A.shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class CostMeasure(Measure):
    """The cost of `systems.loop.CostLoop`, which is the level itself."""

    noise: Array

    @classmethod
    def of(cls, family: Family, weight: Array, noise: Array) -> "CostMeasure":
        return cls(weight=weight, level=math.inf, noise=noise, family=family)

    def at_most(self, limit: Fraction) -> Self:
        weight, noise = _semidefinite(self.weight), _semidefinite(self.noise)
        return replace(self, weight=weight, noise=noise, level=_rounded(limit), limit=limit)

    def claim(self) -> Claim:
        return CostAtMost(self.family.system, self.weight, self.noise, self.limit)

    def values(self, members: Members) -> Array:
        return extremes.costs(self.family.time, members, self.weight, self.noise)

    def highest(self, effort: Effort, budget: Budget, hints: Array | None = None) -> Extreme:
        return extremes.highest_cost(self.family, self.weight, self.noise, effort, budget, hints)

    def least_provable(self, x: Array) -> float:
        return self._cancelled_energy(x)

    def excess(self, members: Members) -> Array:
        return np.asarray(self.values(members) / self.level - 1)

    def _solutions(self, members: Members, reserve: Array | None) -> Array:
        """The cost matrix, with half of each member's slack spent on a weight on the state, or
        nearly all on the reserve."""
        A, B, C, _ = members
        excited = B @ self.noise @ B.mT
        if reserve is None:
            extra = _lyapunov(self.family, A, inverse(_mean_covariance(self.family, A, excited)))
            price = 2 * np.einsum("pkij,pkji->pk", extra, _stirred(excited))
        else:
            extra = _lyapunov(self.family, A, reserve[:, :-1, :-1])
            price = np.einsum("pkij,pkji->pk", extra, excited) + reserve[:, -1, -1]
            price /= 1 - SETTINGS.spared
        slack = self.level - self.values(_flat(members)).reshape(price.shape)
        fraction = np.where(slack > 0, slack / price, np.nan)[:, :, None, None]
        return _lyapunov(self.family, A, C.mT @ self.weight @ C) + fraction * extra


def _rounded(level: Fraction) -> float:
    return float(min(level, Fraction(np.finfo(float).max)))


def _semidefinite(M: Array) -> Array:
    """M, raised by as much as rounding may have left it indefinite, which the verifier refuses."""
    least = np.linalg.eigvalsh(unit_diagonal(M)[0]).min(initial=1)
    is_coupled = np.count_nonzero(M, axis=1) > 1
    return np.asarray(M + max(8 * len(M) * EPS - least, 0) * np.diag(M.diagonal() * is_coupled))


def _flat(members: Members) -> Members:
    """Stacks shaped (points, boxes, ·, ·) as plain ones."""
    return Members(*(M.reshape(M.shape[0] * M.shape[1], *M.shape[2:]) for M in members))


def _lyapunov(family: Family, A: Array, Q: Array) -> Array:
    flat = (M.reshape(-1, *A.shape[2:]) for M in np.broadcast_arrays(A, Q))
    return family.time.lyapunov(*flat)[0].reshape(A.shape)


def _balancing(seen: Array, excited: Array) -> Array:
    """Scales that make each state as much excited as seen, shaped (boxes, n).

    A state that is only one of the two is given the strength of the strongest.
    """
    strongest = np.sqrt((seen * excited).max(axis=1, keepdims=True))
    strongest = np.where(strongest > 0, strongest, 1.0)
    choices = np.sqrt(excited / seen), excited / strongest, strongest / seen
    return np.sqrt(np.select([(x > 0) & (x < np.inf) for x in choices], choices, 1.0))


def _stirred(excited: Array) -> Array:
    """The excitation of the state, with a little added in every direction."""
    size = np.einsum("pkii->k", excited)[:, None, None] / excited[:, 0, 0].size
    return np.asarray(
        excited + SETTINGS.spread * np.where(size > 0, size, 1) * np.eye(excited.shape[-1])
    )


def _mean_covariance(family: Family, A: Array, excited: Array) -> Array:
    """The state's covariance in each box. Its inverse weighs all modes as they are excited."""
    return np.asarray(_lyapunov(family, A.mT, _stirred(excited)).mean(axis=0))


def _geometric_mean(P: Array, Y: Array) -> Array:
    """The geometric mean of the positive definite P and Y⁻¹."""
    W = whitener(Y)
    between = (Y @ W).mT @ P @ (Y @ W)
    good = finite(between)[..., None, None]
    values, vectors = np.linalg.eigh(np.where(good, between, 0))
    root = (vectors * np.sqrt(np.abs(values))[..., None, :]) @ vectors.mT
    return np.where(good, symmetric_part(W @ root @ W.mT), np.nan)
