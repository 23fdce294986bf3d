"""`verify`: which theorem each kind of claim rests on."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cache, partial

import numpy as np

from pcrobust.verifier import (
    axes,
    cases,
    claims,
    contours,
    curve,
    frequency,
    inequality,
    lyapunov,
    motion,
    multipliers,
    poles,
    transient,
)
from pcrobust.verifier.definite import is_definite
from pcrobust.verifier.enclosure import Encloser
from pcrobust.verifier.formula import measurements, reachable, support
from pcrobust.verifier.lyapunov import SupplyRate
from pcrobust.verifier.measured import Patches
from pcrobust.verifier.numbers import Floats, integers, matrices
from pcrobust.verifier.proofs import (
    AnyPiece,
    AnyProof,
    AxisProof,
    BandPiece,
    BandProof,
    BernsteinPiece,
    BernsteinProof,
    CaseProof,
    Evidence,
    FrequencyProof,
    MovingProof,
    Piece,
    PoleProof,
    Proof,
    TimeProof,
)
from pcrobust.verifier.series import TINY
from pcrobust.verifier.system import System, edge

_ALONG_A_PATH = claims.GainBelowCurve, claims.DampedAtLeast, claims.NoFasterThan


def verify(claim: claims.Claim, proof: Evidence) -> bool:
    """Whether the proof shows the claim. False says nothing of whether the claim is true."""
    if any(type(part) is not Patches for part in measurements([claim.system.matrix])):
        return False
    try:
        with np.errstate(all="ignore"):
            return _shows(claim, proof, Encloser(has_room=isinstance(claim, claims.Semidefinite)))
    except Exception:
        # The proof is malformed or too large, or a suggestion has failed.
        return False


def _shows(claim: claims.Claim, proof: Evidence, encloser: Encloser) -> bool:
    system = claim.system
    if system.dt and not getattr(claim, "bound", 1) > 0:
        return False
    if isinstance(proof, PoleProof):
        return isinstance(claim, claims.UnstableAt) and poles.holds(claim, proof, encloser)
    if isinstance(proof, BernsteinProof):
        return (
            isinstance(claim, claims.Semidefinite)
            and _volume(system, proof.pieces) == 1
            and all(inequality.holds(claim, piece, encloser) for piece in proof.pieces)
        )
    match claim, proof:
        case claims.Stable(), _:
            return _on_whole_box(system, claim.bound, None, proof, encloser)
        case claims.GainAtMost(), _:
            supply = SupplyRate(np.eye(system.C.shape[0]), Fraction(claim.limit) ** 2)
            return claim.limit >= 0 and _is_bounded(system, supply, proof, encloser)
        case claims.CostAtMost(), _:
            supply = SupplyRate(claim.weight, Fraction(claim.limit), claim.noise)
            return claim.limit >= 0 and _is_bounded(system, supply, proof, encloser)
        case claims.StableInMotion(), MovingProof():
            decreases = zip(motion.decreases(claim, proof), proof.decreases, strict=True)
            return _volume(system, proof.pieces) == 1 and all(
                _on_whole_box(static, 0, supply, inner, encloser)
                for (static, supply), inner in decreases
            )
        case claims.StableOn(), Proof() | BandProof():
            is_on_them = _are_the_boxes(claim, proof.pieces)
            return is_on_them and _on_pieces(system, claim.bound, None, proof, encloser)
        case claims.UnstableOn(), Proof():
            is_on_them = _are_the_boxes(claim, proof.pieces)
            return is_on_them and lyapunov.holds(system, claim.bound, proof, encloser, stable=False)
        case _, CaseProof() if isinstance(claim, (*_ALONG_A_PATH, claims.ResponseWithin)):
            sides = zip(cases.sides(system, proof.switch, encloser), proof.sides, strict=True)
            return all(_shows(replace(claim, system=side), own, encloser) for side, own in sides)
        case _, FrequencyProof() if isinstance(claim, _ALONG_A_PATH):
            has_ports = isinstance(claim, claims.GainBelowCurve)
            tests = cache(partial(path_test, claim, encloser))
            system = system if has_ports else system.without_ports()
            return _all_pass(system, edge(system.dt), tests, proof, encloser)
        case claims.ResponseWithin(), TimeProof():
            is_whole = _volume(system, proof.pieces) == 1
            return is_whole and all(transient.holds(claim, p, encloser) for p in proof.pieces)
    return False


def path_test(claim: claims.Claim, encloser: Encloser, scale: int) -> frequency.Test:
    """The test of a claim about a curve or a contour, for pieces of this scale."""
    match claim:
        case claims.GainBelowCurve() if min(claim.system.D.shape):
            return curve.CurveTest(claim, scale, encloser)
        case claims.DampedAtLeast():
            return contours.DampingTest(claim, scale)
        case claims.NoFasterThan():
            return contours.SpeedTest(claim, scale)
    raise ValueError("the claim has no such test")


def _on_whole_box(
    system: System, bound: float, supply: SupplyRate | None, proof: AnyProof, encloser: Encloser
) -> bool:
    """Whether every member has its poles within the bound, and meets the supply."""
    if isinstance(proof, CaseProof):
        sides = zip(cases.sides(system, proof.switch, encloser), proof.sides, strict=True)
        return all(_on_whole_box(side, bound, supply, own, encloser) for side, own in sides)
    if isinstance(proof, AxisProof):
        return supply is not None and _is_gain(supply) and _by_axes(system, supply, proof, encloser)
    if isinstance(proof, FrequencyProof):
        return _in_frequency(system, bound, supply, proof, encloser)
    if isinstance(proof, TimeProof) or _volume(system, proof.pieces) != 1:
        return False
    return _on_pieces(system, bound, supply, proof, encloser)


def _is_gain(supply: SupplyRate) -> bool:
    return supply.noise is None and np.array_equal(supply.weight, np.eye(len(supply.weight)))


def _by_axes(system: System, supply: SupplyRate, proof: AxisProof, encloser: Encloser) -> bool:
    """A supply comes only with plain stability."""
    level = axes.SHRINKING * supply.level
    return all(
        _on_whole_box(
            part, edge(system.dt), SupplyRate(np.eye(part.C.shape[0]), level), own, encloser
        )
        for part, own in zip(
            axes.parts(system, proof.axes, level, encloser), proof.parts, strict=True
        )
    )


def _in_frequency(
    system: System, bound: float, supply: SupplyRate | None, proof: FrequencyProof, own: Encloser
) -> bool:
    """The only supply that it can show is that of a gain."""
    if supply is None:
        system, limit = system.without_ports(), 1.0
    elif _is_gain(supply):
        limit = math.sqrt(supply.level)
    else:
        return False
    test = frequency.AxisTest(limit)
    return limit > TINY and _all_pass(system, bound, lambda _: test, proof, own)


def _all_pass(
    system: System,
    bound: float,
    test_at: Callable[[int], frequency.Test],
    proof: FrequencyProof,
    encloser: Encloser,
) -> bool:
    """Whether the pieces fill the box, and each is filled by boxes that pass its scale's test."""
    return _volume(system, proof.pieces) == 1 and all(
        piece.centres.shape == (len(piece.centres), len(system.box) + 1) == piece.radii.shape
        and volume(piece.centres, piece.radii) == 1
        and frequency.holds(system, bound, test_at(piece.scale), piece, encloser)
        for piece in proof.pieces
    )


def _on_pieces(
    system: System, bound: float, supply: SupplyRate | None, proof: Proof | BandProof, own: Encloser
) -> bool:
    if isinstance(proof, BandProof):
        return not supply and all(multipliers.holds(system, bound, p, own) for p in proof.pieces)
    return lyapunov.holds(system, bound, proof, own, supply)


def _is_bounded(system: System, supply: SupplyRate, proof: AnyProof, encloser: Encloser) -> bool:
    """Whether every member is stable, with a squared gain or a cost of at most the level."""
    if not all(_is_semidefinite(M) for M in (supply.weight, supply.noise) if M is not None):
        return False
    is_direct, is_reached = paths(system, supply.weight, supply.noise)
    if is_direct and supply.noise is not None and not system.dt:
        # White noise in continuous time has no finite variance.
        return False
    if not is_reached and _on_whole_box(system, edge(system.dt), None, proof, encloser):
        return True
    return _on_whole_box(system, edge(system.dt), supply, proof, encloser)


def paths(system: System, weight: Floats, noise: Floats | None) -> tuple[bool, bool]:
    """Whether, by the formulas' structure, an excited input can reach a weighted output: through D
    alone, and in any way."""
    A, B, C, D = map(support, (system.A, system.B, system.C, system.D))
    used = weight.any(axis=0) | weight.any(axis=1)
    excited = np.full(D.shape[1], True) if noise is None else noise.any(axis=0) | noise.any(axis=1)
    is_direct = bool(D[used][:, excited].any())
    return is_direct, is_direct or bool((C[used] @ reachable(A) @ B[:, excited]).any())


def _is_semidefinite(M: Floats) -> bool:
    """Whether M is definite on the rows that couple, and not negative on the rest."""
    off_diagonal = (M != 0) & ~np.eye(len(M), dtype=bool)
    couples = off_diagonal.any(axis=0) | off_diagonal.any(axis=1)
    coupled = integers(M[couples][:, couples])[0]
    is_coupled_definite = not couples.any() or is_definite(matrices(coupled[None]))
    return is_coupled_definite and bool((M.diagonal() >= 0).all())


def _are_the_boxes(
    claim: claims.StableOn | claims.UnstableOn, pieces: Sequence[Piece | BandPiece]
) -> bool:
    centres, radii = boxes_of(pieces, len(claim.system.box))
    is_same = np.array_equal(centres, claim.centres) and np.array_equal(radii, claim.radii)
    return is_same and _volume(claim.system, pieces) is not None


def boxes_of(pieces: Sequence[AnyPiece | BernsteinPiece], dimension: int) -> tuple[Floats, Floats]:
    """The pieces' centres and radii, one to a row."""
    if any(np.shape(part) != (dimension,) for p in pieces for part in (p.centre, p.radius)):
        raise ValueError("a piece has the wrong number of parameters")
    shape = len(pieces), dimension
    centres = np.reshape([piece.centre for piece in pieces], shape)
    return centres, np.reshape([piece.radius for piece in pieces], shape)


def _volume(system: System, pieces: Sequence[AnyPiece | BernsteinPiece]) -> Fraction | None:
    return volume(*boxes_of(pieces, len(system.box)))


def volume(centres: Floats, radii: Floats) -> Fraction | None:
    """The fraction of [−1, 1]ᵈ that some boxes fill.

    None unless they come from halving it again and again, without overlap. Halving is exact in
    floats, down to a radius of 2⁻⁵⁰.
    """
    # Each box is followed down the tree of halves. Those in one node form a group.
    centre, radius = np.zeros(centres.shape), np.ones(centres.shape)
    group = np.zeros(len(centres), dtype=int)
    while True:
        is_blocked = np.zeros(centres.shape, dtype=bool)
        np.logical_or.at(is_blocked, group, ~((radii < radius) & (radius > 2.0**-50)))
        may_halve = ~is_blocked[group]
        step = radius / 2 * (may_halve & (may_halve.cumsum(axis=1) == 1))
        if not step.any():
            break
        is_left = ((centres < centre) & (step > 0)).any(axis=1, keepdims=True)
        centre, radius = centre + np.where(is_left, -step, step), radius - step
        group = np.unique(2 * group + np.ravel(is_left), return_inverse=True)[1]
    is_alone = len(set(group.tolist())) == len(group)
    if not (is_alone and (centre == centres).all() and (radius == radii).all()):
        return None
    halvings = Counter((1 - np.frexp(radius)[1]).sum(axis=1).tolist())
    return sum((Fraction(count, 2**depth) for depth, count in halvings.items()), Fraction(0))
