"""What a proof for moving parameters is, and its recheck, which is that of any other proof.

Let V(z) be one polynomial across the moving parameters' whole ranges, and ρ in [−1, 1] each one's
share of its greatest step. The function xᵀV(z)x falls along every motion if its decrease

    M(z, ρ) = aV + b(AᵀV + VA) + cAᵀVA − GᵀΔG

is positive definite. In continuous time Δ = dV/dt and G = I; in discrete time Δ = V(z⁺) − V(z) and
G = A. A symmetric M is definite just if ẋ = −Mx is stable, so that is a claim about a family with
the further parameters ρ. Since standing still is a motion, V ≻ 0 at the centre gives V ≻ 0
everywhere, as in `exact`.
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
from pcrobust.formulas.formula import constant, zeros
from pcrobust.stability import recheck
from pcrobust.stability.definite import entries, integers, is_definite, matrix
from pcrobust.stability.proof import AnyProof, Piece, Proof
from pcrobust.stability.rates.motion import Motion
from pcrobust.systems.family import Family
from pcrobust.systems.timebase import TimeBase


@dataclass(frozen=True, eq=False)
class MovingProof(Proof):
    """Pieces that are cut across constant parameters only, each with a proof of its `decrease`."""

    decreases: tuple[AnyProof, ...]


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


def holds(decrease: Family, piece: Piece, proof: AnyProof) -> bool:
    """Whether P is a polynomial that is definite at the centre, and its decrease is proved so."""
    exponents = piece.exponents
    is_plain = exponents.min() >= 0 and len(np.unique(exponents, axis=0)) == len(exponents)
    is_positive = not exponents[0].any() and is_definite(matrix(integers(piece.P[0])[0]))
    return is_plain and is_positive and recheck.verify(decrease, 0.0, proof)


def decrease(family: Family, bound: float, motion: Motion, U: Array, piece: Piece) -> Family:
    """The family ẋ = −SᵀM(z, ρ)Sx on a piece, with V = UᵀPU and S near U⁻¹.

    It is written in A − edge·I, since terms that nearly cancel would each bring a remainder.
    """
    box, time_base, S = _extended(family.box, motion, piece), family.time, np.linalg.inv(U)
    variables = [
        formula.standard(name, law.lower, law.upper)
        for name, law in zip(box.names, box.laws, strict=True)
    ]
    both = fractions(piece.P) + fractions(piece.P.mT)
    P = Polynomial(np.pad(piece.exponents, [(0, 0), (0, len(motion.steps))]), both / 2)
    V, change = (formula.polynomial(X, variables) for X in (P, _change(P, motion, time_base)))
    (a, b, c), edge = time_base.form(Fraction(bound)), int(time_base.edge)
    (left, over), (right, under) = integers(U), integers(S)
    E = constant(entries(matrix(left) * matrix(right)) * Fraction(1, over * under))
    F = U @ (family.A - edge * np.eye(len(U))) @ S
    G, cross = E + F if time_base.dt else E, F.T @ (V @ E) * (b + c * edge)
    M = E.T @ V @ E * (a + 2 * b * edge + c * edge**2) + cross + cross.T + F.T @ V @ F * c
    n = len(U)
    return Family(
        *(box, box, 1.0, TimeBase.of(0)),
        *(G.T @ change @ G - M, zeros(n, 0), zeros(0, n), zeros(0, 0)),
        *(family.states, (), ()),
    )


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
