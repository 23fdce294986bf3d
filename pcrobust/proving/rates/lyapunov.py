"""Lyapunov matrices that may bear a motion. They are found on samples, and prove nothing yet."""

from dataclasses import dataclass

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos import indices as multi
from pcrobust.chaos.polynomial import Polynomial, powers
from pcrobust.chaos.quadrature import chebyshev_points, corners, unit_points
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.scaling import state_scales
from pcrobust.numerics.semidefinite import KroneckerSum, deepest, symmetric_basis
from pcrobust.numerics.stacks import finite, inverse, whitener
from pcrobust.systems.family import Family
from pcrobust.verifier.motion import Steps, is_free


@dataclass(frozen=True)
class SampleSettings:
    degrees: tuple[tuple[int, int], ...] = ((0, 0), (1, 0), (2, 0), (2, 1), (4, 1), (4, 2), (8, 1))
    """In the moving parameters and in the constant ones. Lower degrees are quicker to check."""
    most_points: int = 4096
    flops_for_a_step: tuple[float, ...] = (2e8, 6e9)
    """Of the LMI's solver: at first, and if no matrix is found so. More would overrun a time
    limit."""
    beyond_the_allowance: float = 1.5
    """The check bounds an allowance from above, so P must bear somewhat more."""
    most_rounds: int = 12
    """Of adding samples to the LMI."""
    deep_enough: float = 0.1
    """The least eigenvalue of the decrease, over its mean, that will do. Less needs more boxes."""
    worth_more_terms: float = 2.0
    """By how much a richer P must be deeper, to pay for its slower check."""


SETTINGS = SampleSettings()


class MotionSamples:
    """The loop at points of the box z = centre + radius · w, each with a direction of motion.

    A row of `points` is w, and then each moving parameter's fraction of its step, in [−1, 1].
    Each decrease is measured against the inverse of the state's covariance there, so that slow
    modes are asked for no more than they have.
    """

    def __init__(
        self, family: Family, bound: float, steps: Steps, centre: Array, radius: Array
    ) -> None:
        self.family, self.bound, self.steps = family, bound, steps
        self.centre, self.radius = centre, radius
        n, size = family.A.shape[0], len(centre) + len(steps)
        each = max(2 / family.most_points, 1e-7 * n**3)
        count = int(np.clip(0.5 / each, 32, min(SETTINGS.most_points, 16 * 4**size)))
        inner = chebyshev_points(size, count // 2)
        # The hardest points are as a rule on a face, and have the full rate.
        faces = np.where(np.abs(inner) > 0.7, np.sign(inner), inner)
        faces[:, len(centre) :] = np.sign(faces[:, len(centre) :])
        mixed = np.stack([inner, faces], axis=1).reshape(-1, size)
        self.points = np.vstack([mixed, corners(size, count // 4)])
        A = self._members(self.points)
        scales = state_scales(np.abs(A - family.time.edge * np.eye(n)).max(axis=0))
        Y = self._covariances(A * scales / scales[:, None], np.eye(n))
        mean = (Y / np.einsum("kii->k", Y)[:, None, None]).mean(axis=0)
        turn = whitener(mean).T
        self.coordinates, self._back = turn / scales, scales[:, None] * inverse(turn)
        self._noise = turn @ turn.T
        self._A, self._units = self._turned(A)
        self._errors = self._allowances()
        self._active = np.zeros(len(self.points), dtype=bool)
        self._active[:32] = True
        self._was_too_large = False
        self.hardest = self.points[0]
        """The point that stood most in the way of the last matrix."""

    @property
    def scaling(self) -> Array:
        """A diagonal of powers of two that gives all states about one size."""
        return np.diag(2.0 ** -np.round(np.log2(np.linalg.norm(self._back, axis=1))))

    def add(self, point: Array) -> None:
        """Take in a point at which a matrix has failed."""
        A, units = self._turned(self._members(point[None]))
        self.points, self._active = np.vstack([self.points, point]), np.append(self._active, True)
        self._A, self._units = np.vstack([self._A, A]), np.vstack([self._units, units])
        self._errors = np.vstack([self._errors, 0 * A])

    @np.errstate(all="ignore")
    def lyapunov(self, budget: Budget) -> Polynomial | None:
        """P(w), in the `coordinates`, with a definite decrease at all the samples."""
        frozen = self.family.time.lyapunov(self._A, inverse(self._units @ self._units.mT))[0]
        best, least = None, 0.0
        for flops in SETTINGS.flops_for_a_step if finite(frozen).all() else ():
            for exponents in self._ladder():
                if least > SETTINGS.deep_enough or budget.is_over():
                    break
                P, depth = self._fitted(exponents, frozen, flops, budget)
                if depth > SETTINGS.worth_more_terms * least:
                    best, least = Polynomial(exponents, P), depth
                elif best is not None:
                    break
            if best is not None or not self._was_too_large:
                break
        return best

    def _ladder(self) -> list[Array]:
        """Ever richer sets of exponents, as far as the samples determine their polynomials."""
        is_moving = np.isin(np.arange(len(self.centre)), list(self.steps))
        may_vary = is_moving.copy()
        # In continuous time, a jump of the parameter would be a jump of the Lyapunov function.
        may_vary[list(self.steps)] = [
            bool(self.family.time.dt or step) for step in self.steps.values()
        ]
        sets: dict[bytes, Array] = {}
        for moving, constant in SETTINGS.degrees:
            if multi.count(int(may_vary.sum()), moving) > len(self.points):
                break
            exponents, _ = multi.sums(
                multi.total_degree(len(is_moving), moving, moving * may_vary),
                multi.total_degree(
                    len(is_moving), constant, constant * (~is_moving & (self.radius > 0))
                ),
            )
            if 6 * len(exponents) <= len(self.points):
                sets.setdefault(exponents.tobytes(), exponents)
        return list(sets.values())

    def _fitted(
        self, exponents: Array, frozen: Array, flops: float, budget: Budget
    ) -> tuple[Array, float]:
        """The coefficients of the best P found with these exponents, and its least depth."""
        features = self._features(exponents)
        P = np.linalg.lstsq(features[:, 0], frozen.reshape(len(frozen), -1))[0]
        P = P.reshape(-1, *frozen.shape[1:])
        depths = self._depths(features, P)
        depth, self.hardest = depths.min(), self.points[depths.argmin()]
        if depth < SETTINGS.deep_enough:
            other = self._deepened(features, P, flops, budget)
            if (deeper := self._depths(features, other).min()) > depth:
                return other, deeper
        return P, depth

    def _deepened(self, features: Array, P: Array, most_flops: float, budget: Budget) -> Array:
        """Solve the LMI on a few samples, add those at which it falls short, and repeat."""
        terms, n = len(P), P.shape[-1]
        (i, j), basis = np.triu_indices(n), symmetric_basis(n)
        self._active[: 3 * terms] = True
        start = P[:, i, j].ravel()
        for _ in range(SETTINGS.most_rounds):
            active = np.flatnonzero(self._active)
            flops = 8.0 * len(active) * len(i) ** 2 * (n**2 + terms**2) + (terms * len(i)) ** 3 / 3
            self._was_too_large |= flops > most_flops
            if flops > most_flops or budget.is_over():
                break
            images = np.stack(self._parts(active, basis, basis), axis=1)
            F = KroneckerSum(features[active], images)
            # The mean eigenvalue is held at one. More depth would give up room in other blocks.
            mean = F.adjoint(np.tile(np.eye(n), (len(active), 1, 1))) / (len(active) * n)
            solution = deepest(F, start / (mean @ start), mean, 1.5, budget, 1e-3 + 5e-11 * flops)
            self.hardest = self.points[active[solution.weights.argmax()]]
            P = np.tensordot(solution.y.reshape(terms, -1), basis, axes=1)
            depths = self._depths(features, P)
            short = np.argsort(depths)[: 16 + terms]
            if not solution.depth > 0 or depths.min() > solution.depth / 2:
                break
            self._active[short[depths[short] < solution.depth]] = True
        return P

    def _depths(self, features: Array, P: Array) -> Array:
        """The least eigenvalue of the decrease at each sample."""
        now, change = np.moveaxis(np.tensordot(features, P, axes=1)[:, :, None], 1, 0)
        M = np.add(*self._parts(slice(None), now, change))[:, 0]
        return np.where(finite(M), np.linalg.eigvalsh(np.nan_to_num(M))[:, 0], -np.inf)

    def _parts(self, samples: Array | slice, P: Array, change: Array) -> tuple[Array, Array]:
        """The decrease of P with the parameters frozen, and what a change in P adds to it."""
        A, W = self._A[samples, None] + self._errors[samples, None], self._units[samples, None]
        carried = A @ W if self.family.time.dt else W
        return W.mT @ self.family.time.decrease(A, P) @ W, -carried.mT @ change @ carried

    def _features(self, exponents: Array) -> Array:
        """Each monomial, and its change in a step or a second: (samples, 2, terms)."""
        w, fractions = np.hsplit(self.points, [len(self.centre)])
        now, ahead = powers(exponents, w), w.copy()
        change = np.zeros(now.shape)
        for (axis, step), fraction in zip(self.steps.items(), fractions.T, strict=True):
            move = float(step or 0) * fraction
            ahead[:, axis] = fraction if is_free(step) else w[:, axis] + move
            lowered = np.maximum(exponents - (np.arange(w.shape[1]) == axis), 0)
            change += move[:, None] * exponents[:, axis] * powers(lowered, w)
        return np.stack([now, powers(exponents, ahead) - now if self.family.time.dt else change], 1)

    def _members(self, points: Array) -> Array:
        """The loop at the points, with its bound moved to the edge."""
        z = self.centre + self.radius * points[:, : len(self.centre)]
        A = self.family.at(self.family.box.physical(z)).A
        return self.family.time.shifted(A, A, self.bound)[0]

    def _allowances(self) -> Array:
        """For each sample, a corner of what a measured allowance leaves open, or zero."""
        n, family = self._A.shape[-1], self.family
        known = (
            family.enclose(self.centre, self.radius / 256, 2)
            if family.grounds == "measured"
            else None
        )
        if known is None:
            return 0 * self._A
        rows, columns = np.hsplit(np.sign(unit_points(2 * n, len(self._A), seed=1) - 0.5), 2)
        errors = (
            SETTINGS.beyond_the_allowance
            * rows[:, :, None]
            * known.radius[:n, :n]
            * columns[:, None]
        )
        return np.asarray(self.coordinates @ errors @ self._back)

    def _covariances(self, A: Array, noise: Array) -> Array:
        return self.family.time.lyapunov(A.mT, noise)[0]

    def _turned(self, A: Array) -> tuple[Array, Array]:
        """The members in the `coordinates`, and a square root of the state's covariance in each."""
        A = self.coordinates @ A @ self._back
        Y = self._covariances(A, self._noise)
        return A, Y @ whitener(Y)
