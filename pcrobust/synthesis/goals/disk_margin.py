"""A disk margin α at the plant's inputs, which is ‖S − I/2‖∞ ≤ 1/α for every member.

See Seiler, Packard and Gahinet, "An Introduction to Disk Margins", IEEE Control Systems Magazine
40(5), 2020. It is a constraint for each member and frequency. The penalty holds a few of these.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.descent import Curvature, Evaluation, Objective
from pcrobust.numerics.norms import largest_singular_value
from pcrobust.proving.bounds import prove_margin
from pcrobust.proving.extremes import GLANCE, THOROUGH, highest_gain
from pcrobust.proving.finding import Finding
from pcrobust.synthesis.goals.goal import DesignGoal, WorstMember
from pcrobust.systems.costs import close
from pcrobust.systems.loop import Blocks, Loop
from pcrobust.systems.timebase import TimeBase

_FREQUENCIES = 48
"""In the grid that every member starts with."""
_BEYOND = 3
"""The grid reaches this factor beyond the slowest and the fastest pole."""
_TIED = 1e-9
"""Singular values that are relatively closer than this count as equal."""


@dataclass(frozen=True, eq=False)
class DiskMargin(DesignGoal):
    """The index is α‖S − I/2‖∞, and `loop` is a `disk_loop`."""

    loop: Loop
    margin: float

    @property
    def least_index(self) -> float:
        # In continuous time S tends to I, so no margin exceeds 2.
        return self.margin / 2

    def __str__(self) -> str:
        return f"a disk margin of {self.margin:g}"

    def reached(self, index: float) -> str:
        return f"The best margin reached was {self.margin / index:.3g}"

    def index(self, members: Blocks, K: Array) -> Array:
        return self.margin * self._peaks(close(members, K))[0]

    def penalty(self, members: Blocks, places: Array, level: float) -> Objective:
        return partial(_excess_gain, self.loop.plant.time, members, places, level / self.margin)

    def places(self, members: Blocks, K: Array, earlier: Array) -> Array:
        """A grid of frequencies, and each member's peak under every gain so far."""
        closed = close(members, K)
        rows = earlier if earlier.size else self._grid(closed)[None]
        # A new member takes over the frequencies of the last one.
        rows = np.pad(rows, [(0, len(closed.A) - len(rows)), (0, 0)], mode="edge")
        peaks = self._peaks(closed)[1]
        highest = rows[0, _FREQUENCIES - 1]
        return np.column_stack([rows, np.where(np.isfinite(peaks), peaks, highest)])

    def worst(self, K: Array, budget: Budget, hints: Array, is_thorough: bool) -> WorstMember:
        effort = THOROUGH if is_thorough else GLANCE
        found = highest_gain(self.loop.closed(K), effort, budget, hints)
        return WorstMember(found.point, self.margin * found.value)

    def prove(self, K: Array, budget: Budget) -> Finding:
        return prove_margin(self.loop.closed(K), self.margin, budget)

    def _peaks(self, closed: Blocks) -> tuple[Array, Array]:
        """Each member's highest gain, and its frequency."""
        return self.loop.plant.time.peak_gain(closed.A, closed.Bw, closed.Cz, closed.Dzw)

    def _grid(self, closed: Blocks) -> Array:
        time = self.loop.plant.time
        speeds = np.abs(time.as_rates(np.linalg.eigvals(closed.A)))
        highest = np.pi / time.dt if time.dt else _BEYOND * speeds.max()
        lowest = min(speeds[speeds > 0].min(), highest) / _BEYOND
        return np.append(0, np.geomspace(lowest, highest, _FREQUENCIES - 1))


def _excess_gain(
    time: TimeBase, members: Blocks, frequencies: Array, limit: float, K: Array
) -> Evaluation | None:
    """Σ (σ/limit − 1)², over the singular values σ of the closed loop that are above the limit.

    `frequencies` has a row for each member. The sum is the squared distance of the responses from a
    convex set, so it is smooth where two peaks tie, and its curvature in the responses is a metric.
    """
    loop = close(members, K)
    gains = largest_singular_value(time.response(loop.A, loop.Bw, loop.Cz, loop.Dzw, frequencies))
    if not np.isfinite(gains).all():
        return None
    which, columns = np.nonzero(gains > limit)
    if not len(which):
        nothing = np.zeros((K.size, K.size))
        return Evaluation(0.0, nothing[0], lambda: Curvature(nothing, nothing))
    q = loop.Dzw.shape[-1]
    A, B, C, D, Bw, Dyw, Cz, Dzu, Dzw = (M[which] for M in loop)
    # From (w, u) to (z, y).
    system = A, np.block([Bw, B]), np.block([[Cz], [C]]), np.block([[Dzw, Dzu], [Dyw, D]])
    G = time.response(*system, frequencies[which, columns, None])[:, 0]
    U, sizes, Vh = np.linalg.svd(G[:, :q, :q] / limit)
    # In the bases of singular vectors, a change d of the gain changes a response by left·d·right.
    left = U.conj().mT @ G[:, :q, q:] / limit
    right = G[:, q:, :q] @ Vh.conj().mT
    excess = np.maximum(sizes - 1, 0)
    slopes = (2 * right * excess[:, None]) @ left

    def curvature() -> Curvature:
        changes = np.einsum("sia,sbj->sijab", left, right).reshape(-1, q, q, K.size)
        mirrored = changes.conj().swapaxes(1, 2)
        stretch, turn = _convex_terms(sizes, excess)
        rows = np.concatenate([stretch * (changes + mirrored), turn * (changes - mirrored)]) / 2
        rows = rows.reshape(-1, K.size)
        twice = np.tensordot(slopes, G[:, q:, q:], (0, 0)).real.transpose(1, 2, 3, 0)
        twice = twice.reshape(K.size, K.size)
        return Curvature((rows.conj().T @ rows).real, twice + twice.T)

    return Evaluation(float(np.square(excess).sum()), slopes.sum(axis=0).real.T.ravel(), curvature)


def _convex_terms(sizes: Array, excess: Array) -> tuple[Array, Array]:
    """Roots of the second derivatives in a matrix's Hermitian and skew parts, entry by entry."""
    (s, t), (e, f) = ((x[:, :, None], x[:, None, :]) for x in (sizes, excess))
    is_tied = np.abs(s - t) <= _TIED * s
    stretch = np.where(is_tied, e > 0, (e - f) / np.where(is_tied, 1, s - t))
    return np.sqrt(2 * stretch)[..., None], np.sqrt(2 * (e + f) / np.maximum(s + t, 1))[..., None]
