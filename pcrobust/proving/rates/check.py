"""What a proof for moving parameters is, and its recheck, which is that of any other proof.

Let V(z) be one polynomial across the moving parameters' whole ranges, and ρ in [−1, 1] each one's
share of its greatest step. With F = A − edge·I, the function xᵀV(z)x falls along every motion if

    xᵀ(kV − Δ)x − 2(Tx)ᵀFx − (Fx)ᵀTFx > 0.

In discrete time T = V(z⁺), Δ = T − V and k = bound² − 1. In continuous time T = V, Δ = dV/dt,
k = 2·bound, and the last term is absent. That term is the least of uᵀTu + 2(Tu)ᵀFx over all u. So
the form is a sum of products of two rows of one matrix G(z, ρ), applied to (x, u). That is a
supply on a static family, and the prover treats a radius on A with the care that it gives any.
Standing still is a motion, so V ≻ 0 at the centre gives V ≻ 0 everywhere, as in `exact`.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pcrobust._checks import Array
from pcrobust.chaos.parameters import Parameters
from pcrobust.chaos.polynomial import Polynomial, fractions
from pcrobust.formulas import formula
from pcrobust.formulas.formula import block, block_diagonal, constant, zeros
from pcrobust.numerics.stacks import unit_diagonal
from pcrobust.proving import recheck
from pcrobust.proving.definite import integers, is_definite, matrix
from pcrobust.proving.proof import AnyProof, Piece, Proof
from pcrobust.proving.rates.motion import Motion
from pcrobust.proving.supply import Supply
from pcrobust.systems.family import Family, Members
from pcrobust.systems.timebase import TimeBase


@dataclass(frozen=True, eq=False)
class MovingProof(Proof):
    """Pieces that are cut across constant parameters only, each with a proof of its `decrease`."""

    decreases: tuple[AnyProof, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Decrease(Supply):
    """The claim −Gᵀ·weight·G ≻ 0, for the direct term G of `family`."""

    family: Family

    def excess(self, members: Members) -> Array:
        form, _ = unit_diagonal(-members.D.mT @ self.weight @ members.D)
        return np.asarray(-np.linalg.eigvalsh(form)[:, 0])

    def solutions(self, members: Members, reserve: Array | None = None) -> Array:
        return np.ones(members.A.shape)


def verify(
    family: Family, bound: float, rates: Mapping[str, float] | None, proof: AnyProof
) -> bool:
    """Whether the proof shows that the loop keeps the bound along every motion within the rates."""
    motion = Motion.of(family, rates)
    if not motion.steps:
        return recheck.verify(family, bound, proof)
    if not isinstance(proof, MovingProof) or recheck.share(family, proof.pieces) != 1:
        return False
    try:
        return all(
            (piece.radius[motion.axes] == 1).all()
            and holds(decrease(family, bound, motion, proof.coordinates, piece), piece, inner)
            for piece, inner in zip(proof.pieces, proof.decreases, strict=True)
        )
    except (ArithmeticError, ValueError, LookupError):
        return False


def holds(decrease: Decrease, piece: Piece, proof: AnyProof) -> bool:
    """Whether P is a polynomial that is definite at the centre, and its decrease is proved so."""
    exponents = piece.exponents
    is_plain = exponents.min() >= 0 and len(np.unique(exponents, axis=0)) == len(exponents)
    is_positive = not exponents[0].any() and is_definite(matrix(integers(piece.P[0])[0]))
    return is_plain and is_positive and recheck.verify(decrease.family, 0.0, proof, decrease)


def decrease(family: Family, bound: float, motion: Motion, U: Array, piece: Piece) -> Decrease:
    """The claim for a piece, in the coordinates Ux. U is diagonal."""
    box, time_base, n = _extended(family.box, motion, piece), family.time, len(U)
    if not family.A.shape == U.shape == piece.P.shape[1:] or np.count_nonzero(U) != n:
        raise ValueError("the coordinates are not a scaling of the states")
    variables = [
        formula.standard(name, law.lower, law.upper)
        for name, law in zip(box.names, box.laws, strict=True)
    ]
    both = fractions(piece.P) + fractions(piece.P.mT)
    P = Polynomial(np.pad(piece.exponents, [(0, 0), (0, len(motion.steps))]), both / 2)
    change, scales = _change(P, motion, time_base), fractions(U.diagonal())
    (a, b, c), edge = time_base.form(Fraction(bound)), int(time_base.edge)
    rest = P.map(lambda X: X * (a + 2 * b * edge + c * edge**2)) + change.map(np.negative)
    T, K = (formula.polynomial(X, variables) for X in (P + change if c else P, rest))
    F, identity = (family.A - edge * np.eye(n)) * (scales[:, None] / scales), np.eye(n)
    left, right = block([[identity], [F]]), block([[K * 0.5], [-T]])
    if c:
        left = block_diagonal(left, identity)
        right = block([[block([[right], [zeros(n, n)]]), block([[zeros(n, n)], [T], [T * 0.5]])]])
    G = block([[left], [right]])
    rows, columns = G.shape
    # A family has a state, so it gets one that nothing reaches.
    static = Family(
        *(box, box, 1.0, TimeBase.of(0)),
        *(constant(-1), zeros(1, columns), zeros(rows, 1), G),
        *(("idle",), ("v",) * columns, ("row",) * rows),
    )
    return Decrease(-np.kron([[0, 1], [1, 0]], np.eye(rows // 2)), 0.0, family=static)


def _extended(box: Parameters, motion: Motion, piece: Piece) -> Parameters:
    """The piece's ranges, and then ρ. Neighbours round their common end alike, and leave no gap."""
    z = np.array([piece.centre - piece.radius, piece.centre + piece.radius])
    ends = np.where(z == -1, box.lower, np.where(z == 1, box.upper, box.physical(z)))
    ranges = dict(zip(box.names, map(tuple, ends.T.tolist()), strict=True))
    for axis in motion.steps:
        name = f"the rate of {box.names[axis]}"
        while name in ranges:
            name += "'"
        ranges[name] = (-1.0, 1.0)
    return Parameters(ranges)


def _change(P: Polynomial, motion: Motion, time_base: TimeBase) -> Polynomial:
    """Δ as a polynomial in (w, ρ). The derivative is the part of a step that is linear in ρ."""
    terms = {(0,) * P.exponents.shape[1]: 0 * P.coefficients[0]}
    for exponent, X in zip(P.exponents, P.coefficients, strict=True):
        choices = [_stepped(motion, time_base, axis, int(exponent[axis])) for axis in motion.steps]
        for choice in itertools.product(*choices):
            powers, factors = zip(*choice, strict=True)
            if time_base.dt or sum(powers) == 1:
                moved = np.append(exponent[: -len(powers)], powers)
                moved[motion.axes] -= powers
                terms[tuple(moved)] = terms.get(tuple(moved), 0) + X * math.prod(factors)
    stepped = Polynomial(np.array(list(terms)), np.array(list(terms.values())))
    return stepped + P.map(np.negative) if time_base.dt else stepped


def _stepped(motion: Motion, time_base: TimeBase, axis: int, k: int) -> list[tuple[int, Fraction]]:
    """The pairs (j, factor) with which wᵏ becomes Σ factor·wᵏ⁻ʲρʲ after a step."""
    step = motion.steps[axis]
    if not k or (time_base.dt and motion.is_free(axis)):
        return [(k, Fraction(1))]
    if step is None:
        raise ValueError("P depends on a parameter that may jump")
    return [(j, math.comb(k, j) * step**j) for j in range(k + 1)]
