"""A semidefinite program as stacks of blocks, and its Newton equations.

The program is to minimise c · y while F(y) = Σₖ yₖFₖ ⪰ 0, where y₀ = 1. Its dual is to maximise
c₀ − ⟨F₀, Z⟩ while Z ⪰ 0 and ⟨Fₖ, Z⟩ = cₖ for k ≥ 1. If both are feasible, the optimum lies between
their objectives, which differ by ⟨F(y), Z⟩.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pcrobust._checks import Array
from pcrobust.numerics.semidefinite import diagonal, rescaled, shrinkage
from pcrobust.numerics.stacks import chunks, symmetric_part

Matrices = list[Array]
"""A stack of symmetric matrices for each `Pencils` of a program."""

_SPARSE = 0.5
"""Blocks that hold a smaller part of their stack's unknowns each get their own list of them."""
_LEAST_PIVOT = 3e-7
"""Of the Cholesky factor of a unit diagonal. Below it too few digits are left, and QR is used."""
_CACHE = 2**16
"""Numbers that are worked on at once."""


class Pencils(NamedTuple):
    """Symmetric matrices of one size: matrix i is Σₖ coefficients[i, k] · y[unknowns[k]]."""

    coefficients: Array
    unknowns: Array
    """In rising order, from 0."""

    def __call__(self, y: Array) -> Array:
        return np.asarray(np.tensordot(y[self.unknowns], self.coefficients, axes=(0, 1)))

    def terms(self, y: Array) -> Array:
        """The diagonals as they would be if nothing cancelled in them."""
        return np.asarray(np.abs(y[self.unknowns]) @ np.abs(self.coefficients.diagonal(0, 2, 3)))

    def on_all(self, width: int) -> Array:
        """The coefficients of every unknown."""
        count, _, *sides = self.coefficients.shape
        stack = np.zeros((count, width, *sides))
        stack[:, self.unknowns] = self.coefficients
        return stack


@dataclass(frozen=True, eq=False)
class Cones:
    """Minimise objective · y while every matrix of the stacks is semidefinite."""

    stacks: list[Pencils]
    objective: Array

    def __call__(self, y: Array) -> Matrices:
        return [stack(y) for stack in self.stacks]

    @cached_property
    def compressed(self) -> list[Pencils]:
        """The stacks without their constants, and where it pays with unknowns for each block."""
        result = []
        for coefficients, unknowns in self.stacks:
            coefficients, unknowns = coefficients[:, 1:], unknowns[None, 1:]
            is_used = np.asarray(coefficients.any(axis=(2, 3)))
            if (most := is_used.sum(axis=1).max()) < _SPARSE * unknowns.size:
                own = np.argsort(~is_used, axis=1, kind="stable")[:, :most]
                coefficients = coefficients[np.arange(len(own))[:, None], own]
                unknowns = unknowns[0, own]
            result.append(Pencils(np.ascontiguousarray(coefficients), unknowns))
        return result


class Iterate(NamedTuple):
    """A point y, a slack S ≻ 0 that is meant to be F(y), and a dual Z ≻ 0.

    S and Z are held in the scaling of Nesterov and Todd (SIAM J. Optim., 1998): RᵀSR and R⁻¹ZR⁻ᵀ
    are both diag(`levels`). Nothing that is computed in it depends on the user's units.
    """

    y: Array
    R: Matrices
    levels: list[Array]

    @property
    def gap(self) -> float:
        """⟨S, Z⟩."""
        return inner(self.levels, self.levels)

    @property
    def factors(self) -> Matrices:
        """L with Z = LLᵀ."""
        return [R * np.sqrt(x)[:, None] for R, x in zip(self.R, self.levels, strict=True)]

    def shrinkage(self, change: Matrices) -> float:
        return max(map(shrinkage, self.levels, change))

    def moved(self, dy: Array, dS: Matrices, dZ: Matrices, divisor: float = 1.0) -> "Iterate":
        """After a step, with S and Z then divided by a number."""
        parts = zip(self.R, map(diagonal, self.levels), dS, dZ, strict=True)
        R, levels = zip(*(rescaled(R, M + S, M + Z) for R, M, S, Z in parts), strict=True)
        return Iterate(self.y + dy, list(R), [x / divisor for x in levels])


def inner(left: Sequence[Array], right: Sequence[Array]) -> float:
    return float(sum(map(np.vdot, left, right)))


def combination(*terms: tuple[float, Matrices]) -> Matrices:
    """The sum of weight · matrices."""
    weights, parts = zip(*terms, strict=True)
    return [np.asarray(sum(map(np.multiply, weights, each))) for each in zip(*parts, strict=True)]


def congruent(coefficients: Array, R: Array) -> Array:
    """RᵀFR for each block's R and each of its symmetric F."""
    count, _, _, n = coefficients.shape
    right = (coefficients.reshape(count, -1, n) @ R).reshape(coefficients.shape)
    return np.asarray(right.mT.reshape(count, -1, n) @ R).reshape(coefficients.shape)


class Newton:
    """The linear equations at an iterate. In its scaling, the map u ↦ Σₖ uₖFₖ over k ≥ 1 is G."""

    def __init__(self, cones: Cones, iterate: Iterate) -> None:
        self._width = len(cones.objective)
        self._G = []
        """For each stack: the packed matrices, and their unknowns."""
        for (F, unknowns), R in zip(cones.compressed, iterate.R, strict=True):
            G = np.empty((*F.shape[:2], len(_triangle(F.shape[-1]).weights)))
            for part in chunks(len(F), F[0].size, _CACHE):
                G[part] = _packed(congruent(F[part], R[part]))
            self._G.append((G, unknowns))
        self.middle = list(map(diagonal, iterate.levels))
        """Both S and Z."""
        values = (R.mT @ F @ R for F, R in zip(cones(iterate.y), iterate.R, strict=True))
        self.primal_residual = list(map(np.subtract, map(symmetric_part, values), self.middle))
        """F(y) − S."""
        traces = self._adjoint(list(map(_packed, self.middle)))
        self.dual_residual = traces - np.append(0, cones.objective[1:])
        """⟨Fₖ, Z⟩ − cₖ, and 0 for k = 0."""

    def split(self, M: Matrices, traces: Array) -> tuple[Array, Matrices]:
        """u and E with M = G(u) + E and Gᵀ(E) = traces. That E is the least in size."""
        U, refinements = self._factor
        u, E = np.zeros(self._width), list(map(_packed, M))
        for _ in range(1 + refinements):
            wanted = (self._adjoint(E) - traces)[1:]
            step = np.append(0, scipy.linalg.cho_solve((U, False), wanted, check_finite=False))
            u += step
            for rest, (G, unknowns) in zip(E, self._G, strict=True):
                rest -= (step[unknowns][:, None] @ G)[:, 0]
        return u, [_unpacked(rest, each.shape[-1]) for rest, each in zip(E, M, strict=True)]

    def _adjoint(self, packed: list[Array]) -> Array:
        total = np.zeros(self._width)
        for (G, unknowns), rows in zip(self._G, packed, strict=True):
            traces = (G @ rows[..., None])[..., 0]
            traces = traces.sum(axis=0) if len(unknowns) == 1 else traces
            total += np.bincount(unknowns.ravel(), traces.ravel(), self._width)
        return total

    @cached_property
    def _factor(self) -> tuple[Array, int]:
        """The upper triangle U with UᵀU = GᵀG, and how often a solve with it is to be refined."""
        width = self._width
        H = np.zeros((width, width))
        for G, unknowns in self._G:
            if len(unknowns) == 1:
                H[np.ix_(unknowns[0], unknowns[0])] += sum(rows @ rows.T for rows in _by_unknown(G))
                continue
            for part in chunks(len(G), unknowns.shape[1] ** 2, 2**22):
                places = unknowns[part, :, None] * width + unknowns[part, None]
                products = G[part] @ G[part].mT
                H += np.bincount(places.ravel(), products.ravel(), H.size).reshape(H.shape)
        sizes = np.sqrt(H.diagonal()[1:])
        U, failed = scipy.linalg.lapack.dpotrf(H[1:, 1:] / sizes / sizes[:, None])
        pivot = 0 if failed else U.diagonal().min()
        if not pivot > _LEAST_PIVOT:
            return triangular_factor(((G, own - 1) for G, own in self._G), width - 1), 2
        return np.asfortranarray(U * sizes), int(-np.log10(pivot) // 2)


def triangular_factor(stacks: Iterable[tuple[Array, Array]], width: int) -> Array:
    """R with RᵀR = GᵀG, by QR. Each stack has a row of G's transpose for each block and unknown."""
    triangles = [np.zeros((width, width))]
    for G, unknowns in stacks:
        used, places = np.unique(unknowns, return_inverse=True)
        if len(unknowns) > 1:
            dense = np.zeros((len(G), len(used), G.shape[-1]))
            dense[np.arange(len(G))[:, None], places.reshape(unknowns.shape)] = G
            G = dense
        own = np.vstack([np.linalg.qr(rows.T, mode="r") for rows in _by_unknown(G)])
        own = np.linalg.qr(own, mode="r")
        triangles.append(np.zeros((len(own), width)))
        triangles[-1][:, used] = own
    return np.asfortranarray(np.linalg.qr(np.vstack(triangles), mode="r"))


def _by_unknown(G: Array) -> Iterator[Array]:
    """For some blocks at a time, a matrix with a row for each unknown."""
    for part in chunks(len(G), G[0].size, max(8 * _CACHE, 10 * G.shape[1] ** 2)):
        yield G[part].swapaxes(0, 1).reshape(G.shape[1], -1)


class _Triangle(NamedTuple):
    """A symmetric matrix is packed as its upper triangle, weighted to keep inner products."""

    entries: Array
    weights: Array
    places: Array
    """Where each entry of the matrix is among the packed ones."""


@cache
def _triangle(n: int) -> _Triangle:
    i, j = np.triu_indices(n)
    places = np.zeros((n, n), dtype=int)
    places[i, j] = places[j, i] = np.arange(len(i))
    return _Triangle(i * n + j, np.where(i == j, 1, np.sqrt(2)), places)


def _packed(M: Array) -> Array:
    entries, weights, _ = _triangle(M.shape[-1])
    return np.asarray(M.reshape(*M.shape[:-2], -1).take(entries, axis=-1) * weights)


def _unpacked(rows: Array, n: int) -> Array:
    _, weights, places = _triangle(n)
    return np.asarray((rows / weights).take(places, axis=-1))
