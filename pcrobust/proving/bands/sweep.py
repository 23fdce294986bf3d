"""Bands that cover every frequency, each with its multipliers, for one set of matrices.

Multipliers are fitted at a few frequencies. Those where they fail are added, until the eigenvalues
of the band's Riccati equation show no more. A band whose frequencies ask for different
multipliers is cut in two. One frequency that has none ends the search.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcrobust._checks import Array
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.semidefinite import Deepest
from pcrobust.proving.bands.channels import NEGLIGIBLE_GAIN, Channels, residual_ports
from pcrobust.proving.bands.kyp import Riccati, boundary_point
from pcrobust.proving.bands.scalings import Inequality, LoopSignals, Pattern, widest_margin
from pcrobust.verifier.proofs import Band


@dataclass(frozen=True)
class SweepSettings:
    most_bands: int = 32
    """Each must be verified. Halving the box is the better cure for a loop that needs more."""
    narrowest: float = 1e-6
    """Bands narrower than this fraction of their frequency only close in on an unstable member."""
    least_margin: float = 1e-5
    """A frequency with less margin by itself leaves next to none for a band around it."""
    most_rounds: int = 12
    """After so many additions of frequencies, it is quicker to cut the band."""
    new_samples: int = 8
    """Frequencies added in a round: fewer rounds against more expensive ones."""
    stillest: float = 1e-12
    """The least squared motion that a state is credited with, against the liveliest state's."""
    most_entries: int = 2**20
    """In the samples of one fit, which needs some twenty times their memory."""
    efforts: tuple[tuple[int, float], ...] = ((256, 3e2), (1024, 1e4), (1024, 1e6))
    """The free entries of Y and the largest G against D, each pair for when the one before has
    failed. Full blocks are sharper than diagonal ones, and more expensive. A steeper G suits
    lighter damping, and costs the suggestions digits."""


SETTINGS = SweepSettings()


class _Conflict(NamedTuple):
    """Frequencies that share no multipliers, with the part that each has in that."""

    frequencies: Array
    weights: Array


class Sweep:
    """The search for the bands of one set of channels."""

    def __init__(self, channels: Channels, budget: Budget) -> None:
        self.channels = channels
        self._budget = budget
        self._efforts = [
            (_pattern(channels, most), steepest) for most, steepest in SETTINGS.efforts
        ]
        self._pattern, self._steepest = self._efforts.pop(0)
        self._has_residual = channels.residual_gain > NEGLIGIBLE_GAIN or not channels.L.size
        self._cache: dict[float, tuple[Array, Array, Array, Array]] = {}

    def bands(self) -> Generator[float, None, list[Band] | None]:
        """The bands in rising order, or None. Before each fit, its usual cost is yielded."""
        pending, found = [(0.0, math.inf, np.zeros(0))], list[Band]()
        while pending:
            if (
                len(found) + len(pending) > SETTINGS.most_bands
                or 4 * self._size**2 > SETTINGS.most_entries
            ):
                return None
            start, end, hard = pending.pop()
            if start > (1 - SETTINGS.narrowest) * end:
                return None
            yield 0.05 + 1e-5 * self._size**3
            outcome = self._fit(start, end, hard)
            if isinstance(outcome, Band):
                found.append(outcome)
                self._cache.clear()
                continue
            frequencies, weights = outcome
            worst, hard = frequencies[weights.argmax()], frequencies[weights > 0.1 * weights.mean()]
            if self._has_margin(worst):
                cut = _cut(frequencies, weights)
                halves = [(start, cut, hard), (cut, end, hard)]
                # The harder half goes first, so that a hopeless search ends early.
                pending += halves if worst > cut else halves[::-1]
            elif self._try_harder(worst):
                pending.append((start, end, hard))
            else:
                return None
        return sorted(found, key=lambda band: band.end)

    @property
    def _size(self) -> int:
        """The number of inputs, which is the size of the inequality at each frequency."""
        n, p = self.channels.L.shape
        return int(p + n * self._has_residual)

    @np.errstate(all="ignore")
    def _fit(self, start: float, end: float, hard: Array) -> Band | _Conflict:
        def inside(frequencies: Array) -> Array:
            return frequencies[(start < frequencies) & (frequencies < end)]

        resonances = inside(self.channels.resonances)
        chosen = np.union1d([start, end], [*inside(hard), *resonances[:: len(resonances) // 4 + 1]])
        known, y = np.union1d(chosen, resonances), self._pattern.trace
        conflict = _Conflict(chosen, np.ones(len(chosen)))
        for _ in range(SETTINGS.most_rounds):
            if len(chosen) * self._size**2 > SETTINGS.most_entries:
                break
            y, margin, weights = self._solve(chosen, y)
            conflict = _Conflict(chosen, weights)
            if margin <= 0:
                break
            failures = self._failures(known, y, margin / 2)
            if not len(failures):
                band = self._band(end, known, y, margin)
                suspects = inside(self._crossings(start, band))
                if not len(suspects):
                    return band
                known = np.union1d(known, suspects)
                failures = self._failures(known, y, margin / 2)
                # Unless the suspects ask for less slack, what fails there was left out of the fit.
                if not len(failures) and all(
                    self._band(end, known, y, margin).slack > band.slack / 2
                ):
                    if self._has_residual:
                        break
                    self._has_residual = True
                    self._cache.clear()
            chosen = np.union1d(chosen, failures)
        return conflict

    def _try_harder(self, frequency: float) -> bool:
        while self._efforts:
            self._pattern, self._steepest = self._efforts.pop(0)
            if self._has_margin(frequency):
                return True
        return False

    @np.errstate(all="ignore")
    def _has_margin(self, frequency: float) -> bool:
        return self._solve(np.array([frequency]), self._pattern.trace).depth > SETTINGS.least_margin

    def _solve(self, frequencies: Array, y: Array) -> Deepest:
        # Two made-up frequencies with z = ±jw/steepest keep D positive and G bounded.
        w = np.array([np.eye(len(self.channels.N), self._size, dtype=complex)] * 2)
        z = w * np.array([1j, -1j])[:, None, None] / self._steepest
        parts = zip(
            (z + w, w - z, np.eye(self._size) - w.mT @ w), self._samples(frequencies), strict=True
        )
        samples = LoopSignals(*map(np.concatenate, parts))
        y, margin, weights = widest_margin(self._pattern, samples, y, self._budget)
        return Deepest(y, margin, weights[2:])

    def _samples(self, frequencies: Array) -> LoopSignals:
        samples = [self._sample(frequency)[:3] for frequency in frequencies]
        return LoopSignals(*map(np.array, zip(*samples, strict=True)))

    def _sample(self, frequency: float) -> tuple[Array, Array, Array, Array]:
        """One frequency's `LoopSignals`, and how far the basis moves each state, squared."""
        if frequency not in self._cache:
            B, C = self.channels.L, self.channels.N
            n, p = B.shape
            if self._has_residual:
                b, c = residual_ports(self.channels.r, self.channels.leverage)
                B, C = np.hstack([B, np.diag(b)]), np.vstack([C, np.diag(c)])
            self._budget.require(2e-4 + 1e-9 * n**3 + 5e-9 * len(C) ** 3)
            [x] = self.channels.response(np.array([frequency]), B)
            inputs, outputs = np.vsplit(np.linalg.qr(np.vstack([np.eye(len(C)), C @ x]))[0], 2)
            residual = inputs[p:].conj().T @ inputs[p:] - outputs[p:].conj().T @ outputs[p:]
            motion = (np.abs(x @ inputs) ** 2).sum(axis=1)
            z, w = outputs[:p], inputs[:p]
            self._cache[frequency] = z + w, w - z, residual, motion
        return self._cache[frequency]

    def _failures(self, frequencies: Array, y: Array, margin: float) -> Array:
        """Some of the rising frequencies at which y lacks the margin: the worst of each stretch."""
        margins = np.zeros(len(frequencies))
        for i in range(len(frequencies)):
            [F] = Inequality(self._pattern, self._samples(frequencies[i : i + 1]))(y)
            self._budget.require(1e-4 + 2e-9 * len(F) ** 3)
            margins[i] = np.linalg.eigvalsh(F)[0]
        failing = np.flatnonzero(margins < margin)
        stretches = [i for i in np.array_split(failing, SETTINGS.new_samples) if len(i)]
        return frequencies[[i[margins[i].argmin()] for i in stretches]]

    def _band(self, end: float, frequencies: Array, y: Array, margin: float) -> Band:
        """The band that spends an eighth of the margin on slack, and on a negligible residual."""
        b, c = residual_ports(self.channels.r, self.channels.leverage)
        motions = np.array([self._sample(frequency)[3] for frequency in frequencies])
        motions += SETTINGS.stillest * (motions.max() or 1.0)
        slack = 1 / motions.max(axis=0)
        slack *= margin / 8 / (motions @ slack).max()
        weight = y[-1] if self._has_residual else (slack / c**2).min()
        return Band(end, self._pattern.matrix(y), weight / b**2, slack)

    def _crossings(self, start: float, band: Band) -> Array:
        """The frequencies at which the multipliers begin or cease to fail, and those between."""
        channels = self.channels
        ends = [boundary_point(channels.time, channels.bound, f) for f in (start, band.end)]
        W = (band.V * channels.r.sum(axis=1)) @ channels.r + band.slack
        self._budget.require(1e-3 + 1e-7 * len(W) ** 3)
        try:
            equation = Riccati.of(channels.A, channels.L, channels.N, band.Y, band.V, W, *ends)
        except np.linalg.LinAlgError:
            return np.array([_between(start, band.end, channels.resonances[-1])])
        values = np.diag(equation.T)
        t = -values.real[np.abs(values.imag) < -1e-6 * values.real]
        found = np.sort(start + t if band.end == math.inf else (start + t * band.end) / (1 + t))
        return np.append(found, (found[1:] + found[:-1]) / 2)


def _pattern(channels: Channels, most_entries: int) -> Pattern:
    """A full block for each term of low rank, as far as the entries go. The rest is diagonal."""
    changes = np.flatnonzero(np.diff(channels.shares, axis=1).any(axis=0)) + 1
    ranks = np.diff([0, *changes, len(channels.N)])
    limit = max((r for r in ranks if (ranks[ranks <= r] ** 2).sum() <= most_entries), default=1)
    return Pattern([size for r in ranks.tolist() for size in ([r] if 0 < r <= limit else [1] * r)])


def _cut(frequencies: Array, weights: Array) -> float:
    """A frequency between those in conflict, in a gap that parts their weights well."""
    below = np.cumsum(weights)[:-1]
    parted = below * (weights.sum() - below)
    good = np.flatnonzero(parted >= parted.max() / 2)
    gap = good[len(good) // 2]
    return _between(frequencies[gap], frequencies[gap + 1], 1.0)


def _between(low: float, high: float, typical: float) -> float:
    if high == math.inf:
        return float(2 * low or typical)
    return float(math.sqrt(low) * math.sqrt(high) or high / 2)
