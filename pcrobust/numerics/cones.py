"""A semidefinite program as stacks of blocks, and its Newton equations.

The program is to minimise c · y while F(y) = Σₖ yₖFₖ ⪰ 0, where y₀ = 1. Its dual is to maximise
c₀ − ⟨F₀, Z⟩ while Z ⪰ 0 and ⟨Fₖ, Z⟩ = cₖ for k ≥ 1. If both are feasible, the optimum lies between
their objectives, which differ by ⟨F(y), Z⟩.
"""

from collections.abc import Sequence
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
_RIDGES = (1e-15, 1e-13, 1e-11)
"""Added in turn to the Newton matrix's diagonal, in proportion. Refinement makes up for them."""
_SMALL = 55
"""Packed entries, up to which a congruence is faster as one matrix."""
_CACHE = 2**16
"""Numbers that are worked on at once."""


class Pencils(NamedTuple):
    """Symmetric matrices of one size: matrix i is Σₖ coefficients[i, k] · y[unknowns[k]]."""

    coefficients: Array
    unknowns: Array
    """In rising order, from 0."""

    def __call__(self, y: Array) -> Array:
        count, width, *sides = self.coefficients.shape
        flat = y[self.unknowns] @ self.coefficients.reshape(count, width, sides[0] * sides[1])
        return np.asarray(flat.reshape(count, *sides))

    def adjoint(self, Z: Array) -> Array:
        """⟨Fₖ, Z⟩ over all the blocks, for each of the unknowns."""
        flat = self.coefficients.reshape(len(Z), len(self.unknowns), -1)
        return np.asarray((flat @ Z.reshape(len(Z), -1, 1)).sum(axis=(0, 2)))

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
    def slopes(self) -> list["_Slopes"]:
        return list(map(_Slopes, self.stacks))


class _Slopes:
    """A stack without its constants. Where it pays, each block has its own row of `unknowns`."""

    def __init__(self, stack: Pencils) -> None:
        F, self.unknowns = stack.coefficients[:, 1:], stack.unknowns[None, 1:]
        is_used = np.asarray(F.any(axis=(2, 3)))
        if (most := is_used.sum(axis=1).max()) < _SPARSE * self.unknowns.size:
            own = np.argsort(~is_used, axis=1, kind="stable")[:, :most]
            F, self.unknowns = F[np.arange(len(own))[:, None], own], self.unknowns[0, own]
        self._size = len(_triangle(F.shape[-1]).weights)
        self._is_small = self._size <= min(F.shape[1], _SMALL)
        self._F = _packed(F) if self._is_small else np.ascontiguousarray(F)

    def scaled(self, R: Array) -> Array:
        """RᵀFR, packed, as (blocks, unknowns, entries). With shared unknowns there is one block."""
        (count, width), size = self._F.shape[:2], self._size
        is_shared = len(self.unknowns) == 1
        result = np.empty((width, count, size) if is_shared else (count, width, size))
        G = result.swapaxes(0, 1) if is_shared else result
        if self._is_small:
            # On small packed matrices, a congruence is one product.
            entries, weights, _ = _triangle(R.shape[1])
            i, j = np.divmod(entries, R.shape[1])
            upper, lower = R[:, i] * (weights[:, None] / 2), R[:, j]
            products = upper[..., i] * lower[..., j] + lower[..., i] * upper[..., j]
            np.matmul(self._F, products * weights, out=G)
        else:
            for part in chunks(count, self._F[0].size, _CACHE):
                G[part] = _packed(congruent(self._F[part], R[part]))
        return result.reshape(len(self.unknowns), width, -1)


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
        self._G = [(F.scaled(R), F.unknowns) for F, R in zip(cones.slopes, iterate.R, strict=True)]
        """For each stack: the packed matrices, and their unknowns."""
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
            step = np.append(0, scipy.linalg.lapack.dpotrs(U, wanted)[0])
            u += step
            for rest, (G, unknowns) in zip(E, self._G, strict=True):
                rest -= (step[unknowns][:, None] @ G).reshape(rest.shape)
        return u, [_unpacked(rest, each.shape[-1]) for rest, each in zip(E, M, strict=True)]

    def _adjoint(self, packed: list[Array]) -> Array:
        total = np.zeros(self._width)
        for (G, unknowns), rows in zip(self._G, packed, strict=True):
            traces = G @ rows.reshape(len(G), -1, 1)
            total += np.bincount(unknowns.ravel(), traces.ravel(), self._width)
        return total

    @cached_property
    def _factor(self) -> tuple[Array, int]:
        """The upper triangle U with UᵀU = GᵀG, and how often a solve with it is to be refined."""
        H = np.zeros((self._width - 1,) * 2)
        for G, unknowns in self._G:
            for part in chunks(len(G), unknowns.shape[1] ** 2, _CACHE):
                places = (unknowns[part, :, None] - 1) * len(H) + (unknowns[part, None] - 1)
                np.add.at(H.ravel(), places.ravel(), (G[part] @ G[part].mT).ravel())
        own = H.diagonal().copy()
        for ridge in _RIDGES:
            np.fill_diagonal(H, own * (1 + ridge))
            U, failed = scipy.linalg.lapack.dpotrf(H.T, clean=False)
            if not failed and (pivot := (U.diagonal() / np.sqrt(own)).min()) > 0:
                return U, int(-np.log10(pivot) / 2)
        raise np.linalg.LinAlgError("the Newton equations are singular")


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
