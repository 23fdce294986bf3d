"""Stability while parameters move, as a claim about a static system that `lyapunov` can check.

Let V(z) be one polynomial across the moving parameters' whole ranges, and ρ in [−1, 1] each one's
fraction of its greatest step. With F = A − edge·I, the function xᵀV(z)x falls along every motion if

    xᵀ(kV − Δ)x − 2(Tx)ᵀFx − (Fx)ᵀTFx > 0.

In discrete time T = V(z⁺), Δ = T − V and k = bound² − 1. In continuous time T = V, Δ = dV/dt,
k = 2·bound, and the last term is absent. That term is the least of uᵀTu + 2(Tu)ᵀFx over all u. So
the form is a sum of products of two rows of one matrix G(z, ρ), applied to (x, u), which is a
supply on a static system. Standing still is a motion, so V ≻ 0 at the centre gives V ≻ 0
everywhere. The method is that of Gahinet, Apkarian and Chilali (IEEE Trans. Autom. Control, 1996).
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from fractions import Fraction

import numpy as np

from pcrobust.verifier import formula
from pcrobust.verifier.claims import StableInMotion
from pcrobust.verifier.definite import is_definite
from pcrobust.verifier.formula import Formula, block, block_diagonal, constant, zeros
from pcrobust.verifier.lyapunov import SupplyRate
from pcrobust.verifier.numbers import Exact, Floats, Monomials, fractions, integers, matrices
from pcrobust.verifier.proofs import Piece, Proof
from pcrobust.verifier.system import Box, Range, System, edge, form

Steps = dict[int, Fraction | None]
"""For the axis of each moving parameter, the most that its z changes: in a sample, or in
continuous time in a second. None allows any change."""


def steps_of(system: System, rates: Mapping[str, float]) -> Steps:
    steps: Steps = {}
    for name, rate in rates.items():
        axis = [each.name for each in system.box].index(name)
        width = Fraction(system.box[axis].upper) - Fraction(system.box[axis].lower)
        if rate == math.inf:
            steps[axis] = None
        elif rate:
            steps[axis] = 2 * Fraction(abs(rate)) * Fraction(system.dt or 1) / width
    return steps


def is_free(step: Fraction | None) -> bool:
    """Whether a parameter's next sample is taken as anywhere in its range.

    From a step of half the range on, that is a smaller set than z ± step, which leaves it.
    """
    return step is None or step >= 1


def decreases(claim: StableInMotion, proof: Proof) -> Iterator[tuple[System, SupplyRate]]:
    """For each piece, what is left to prove."""
    for piece in proof.pieces:
        yield decrease(claim, proof.coordinates, piece)


def decrease(claim: StableInMotion, U: Floats, piece: Piece) -> tuple[System, SupplyRate]:
    """The static system G(z, ρ) of a piece in the coordinates Ux, and its supply."""
    system = claim.system
    steps = steps_of(system, claim.rates)
    n = system.A.shape[0]
    if not (piece.radius[list(steps)] == 1).all():
        raise ValueError("the piece is cut across a moving parameter")
    if not U.shape == piece.P.shape[1:] == (n, n) or not np.count_nonzero(U.diagonal()) == n:
        raise ValueError("the coordinates are not a scaling of the states")
    if np.count_nonzero(U) != n or piece.exponents.min() < 0:
        raise ValueError("the coordinates are not diagonal, or P is no polynomial")
    P = (fractions(piece.P) + fractions(piece.P.mT)) / 2
    at_centre = P[~piece.exponents.any(axis=1)].sum(axis=0)
    if not is_definite(matrices(integers(at_centre)[0][None])):
        raise ValueError("P is not definite at the centre")

    box = _extended(system.box, steps, piece)
    now = [((*e, *[0] * len(steps)), X) for e, X in zip(piece.exponents.tolist(), P, strict=True)]
    ahead = [term for each in now for term in _stepped(*each, steps, bool(system.dt))]
    a, b, c = form(system.dt, Fraction(claim.bound))
    k = a + 2 * b * edge(system.dt) + c * edge(system.dt) ** 2
    # In discrete time `ahead` is T, so kV − Δ = (k + 1)V − T. In continuous time it is Δ.
    K = _polynomial([*((e, X * (k - c)) for e, X in now), *((e, -X) for e, X in ahead)], box)
    T = _polynomial(ahead if system.dt else now, box)
    scales = fractions(U.diagonal())
    F = (system.A - edge(system.dt) * np.eye(n)) * (scales[:, None] / scales)
    left = block([[np.eye(n)], [F]])
    right = block([[K * 0.5], [-T]])
    if system.dt:
        left = block_diagonal(left, np.eye(n))
        right = block([[block([[right], [zeros(n, n)]]), block([[zeros(n, n)], [T], [T * 0.5]])]])
    G = block([[left], [right]])
    rows, columns = G.shape
    # A system has a state, so it gets one that nothing reaches.
    static = System(box, 0, constant(-1), zeros(1, columns), zeros(rows, 1), G)
    return static, SupplyRate(-np.eye(rows, k=rows // 2) - np.eye(rows, k=-rows // 2), Fraction(0))


def _extended(box: Box, steps: Steps, piece: Piece) -> Box:
    """The piece's ranges, and then ρ. Neighbours round their common end alike, and leave no gap."""
    ranges = []
    for each, c, r in zip(box, fractions(piece.centre), fractions(piece.radius), strict=True):
        ranges.append(Range(each.name, float(each.at(c - r)), float(each.at(c + r))))
    for axis in steps:
        name = f"the rate of {box[axis].name}"
        while any(name == each.name for each in ranges):
            name += "'"
        ranges.append(Range(name, -1.0, 1.0))
    return tuple(ranges)


def _stepped(
    exponent: tuple[int, ...], X: Exact, steps: Steps, is_discrete: bool
) -> Iterator[tuple[tuple[int, ...], Exact]]:
    """A term after a step, as terms in (w, ρ). In continuous time, those that are linear in ρ."""
    choices: list[list[tuple[int, Fraction]]] = []
    for axis, step in steps.items():
        k = exponent[axis]
        # The pairs (j, factor) with which wᵏ becomes Σ factor·wᵏ⁻ʲρʲ.
        if not k or (is_discrete and is_free(step)):
            choices.append([(k, Fraction(1))])
        elif step is None:
            raise ValueError("P depends on a parameter that may jump")
        else:
            choices.append([(j, math.comb(k, j) * step**j) for j in range(k + 1)])
    for choice in itertools.product(*choices):
        powers = dict(zip(steps, (j for j, _ in choice), strict=True))
        if is_discrete or sum(powers.values()) == 1:
            in_w = exponent[: len(exponent) - len(steps)]
            lowered = (k - powers.get(axis, 0) for axis, k in enumerate(in_w))
            yield (*lowered, *powers.values()), X * math.prod(factor for _, factor in choice)


def _polynomial(terms: list[tuple[tuple[int, ...], Exact]], box: Box) -> Formula:
    """The sum of terms in the standard coordinates of the box."""
    total = {(0,) * len(box): 0 * terms[0][1]}
    for exponent, X in terms:
        total[exponent] = total.get(exponent, 0) + X
    exponents = sorted(total)
    monomials = Monomials(np.array(exponents), np.array([total[each] for each in exponents]))
    return formula.polynomial(monomials, [formula.standard(*each) for each in box])
