"""That one member has a pole on a bound or beyond it. Eigenvalues in floats can be far off.

The poles of a block triangular matrix are those of its diagonal blocks, so one block is enough. If
it is known exactly, Routh's test decides. Otherwise an indefinite Lyapunov matrix with a definite
decrease shows it for the whole enclosure, as in `lyapunov`.
"""

from collections.abc import Sequence

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_poly

from pcrobust.verifier.claims import UnstableAt
from pcrobust.verifier.enclosure import Encloser, Enclosure
from pcrobust.verifier.formula import reachable
from pcrobust.verifier.lyapunov import PieceChecker
from pcrobust.verifier.numbers import Monomials, integers, matrices, rational
from pcrobust.verifier.proofs import PoleProof
from pcrobust.verifier.system import half_plane_map


def holds(claim: UnstableAt, proof: PoleProof, encloser: Encloser) -> bool:
    system = claim.system
    if (member := encloser.at_point(system.A, system.box, claim.point)) is None:
        return False
    A, radius = member
    reach = reachable((A != 0) | (radius > 0))
    first = proof.states[0]
    if not np.array_equal(np.flatnonzero(reach[first] & reach[:, first]), proof.states):
        return False
    block = np.ix_(proof.states, proof.states)
    A, radius = A[block], radius[block]
    if proof.inertia is None:
        whole, scale = integers(A)
        polynomial = (fmpq_mat(matrices(whole[None])[0]) / scale).charpoly().coeffs()
        return not (radius.any() or has_roots_within(polynomial, system.dt, claim.bound))
    constant = np.zeros((1, 0), dtype=int)
    enclosure = Enclosure(Monomials(constant, A[None]), Monomials(constant, np.ones(1)), radius)
    checker = PieceChecker(system.dt, proof.inertia, len(A), A.shape)
    return checker.shows(checker.systems(enclosure), proof.inertia.pieces, claim.bound, False)


def has_roots_within(coefficients: Sequence[fmpq], dt: float, bound: float) -> bool:
    """Whether all roots of a polynomial are strictly within the bound. Coefficients ascend.

    The test is Routh's (A Treatise on the Stability of a Given State of Motion, 1877).
    """
    falling = on_half_plane(coefficients, dt, bound)[::-1]
    upper, lower = falling[0::2], falling[1::2]
    while lower and upper[0] * lower[0] > 0:
        ratio = upper[0] / lower[0]
        pairs = zip(upper[1:], [*lower[1:], fmpq(0)], strict=False)
        upper, lower = lower, [x - ratio * y for x, y in pairs]
    return not lower


def on_half_plane(coefficients: Sequence[fmpq], dt: float, bound: float) -> list[fmpq]:
    """As many coefficients, with roots in Re s < 0 just if the given ones' are within the bound."""
    a, b, c, d = map(rational, half_plane_map(dt, bound))
    top, bottom = fmpq_poly([b, a]), fmpq_poly([d, c])
    degree = len(coefficients) - 1
    terms = (top**k * bottom ** (degree - k) * x for k, x in enumerate(coefficients))
    mapped = sum(terms, fmpq_poly())
    return [mapped[k] for k in range(degree + 1)]
