"""A matrix inequality F ⪰ 0 on a box or on simplices, checked piece by piece.

On a piece, F is N/d + E with polynomials N and d, and |E| ≤ R entry by entry. For any positive g,
E ⪰ −diag(Rg/g), by Gershgorin's theorem. So it is enough that d > 0 and N − diag(Rg/g) ⪰ 0; where
there is an E, d is 1. A polynomial is semidefinite if its Bernstein coefficients are.

The weights of a simplex add up to one, so any term may be multiplied by their sum. That brings all
terms to one degree in the weights. No monomial of weights is negative, so it is then enough that
the coefficient of each is semidefinite (Pólya, 1928; for matrices, Scherer, SIAM J. Matrix Anal.
Appl., 2005).
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pcrobust.verifier.claims import Semidefinite
from pcrobust.verifier.definite import is_semidefinite_on_box
from pcrobust.verifier.enclosure import Encloser
from pcrobust.verifier.numbers import Exact, Indices, distinct, fractions, integers
from pcrobust.verifier.proofs import BernsteinPiece

_FINE = 2**200
"""A polynomial d is positive if this multiple of it, less one, is not negative."""
_HIGHEST_ELEVATION = 64
"""It only bounds the work."""


def holds(claim: Semidefinite, piece: BernsteinPiece, encloser: Encloser) -> bool:
    """Whether the claim holds on one piece."""
    system, on_simplices = claim.system, [axis for axes in claim.simplices for axis in axes]
    is_whole = not piece.centre[on_simplices].any() and (piece.radius[on_simplices] == 1).all()
    are_weights = all(system.box[axis][1:] == (-1, 1) for axis in on_simplices)
    if not (is_whole and are_weights and len(set(on_simplices)) == len(on_simplices)):
        return False
    enclosure = encloser.enclose(system.D, system.box, piece.centre, piece.radius, piece.order)
    fits = system.D.shape == 2 * piece.sizes.shape and piece.degrees.shape == piece.centre.shape
    if enclosure is None or not (fits and (piece.sizes > 0).all()):
        return False
    top, bottom = enclosure.numerator, enclosure.denominator
    R, g = fractions(enclosure.radius), fractions(piece.sizes)
    N = fractions(top.coefficients)
    N[0] -= np.diag((R + R.T) @ g / (2 * g))
    N = integers(N)[0]
    d = integers(bottom.coefficients)[0][:, None, None] * _FINE
    for sign in (1, -1):
        strict = sign * d
        strict[0] -= 1
        if _is_semidefinite(bottom.exponents, strict, claim.simplices, piece.degrees):
            return _is_semidefinite(top.exponents, sign * N, claim.simplices, piece.degrees)
    return False


def _is_semidefinite(
    exponents: Indices, coefficients: Exact, simplices: Sequence[Sequence[int]], degrees: Indices
) -> bool:
    """Of a polynomial with integer matrices, on the box and the simplices."""
    degrees = np.minimum(degrees, _HIGHEST_ELEVATION)
    terms = dict(zip(map(tuple, exponents.tolist()), coefficients, strict=True))
    for axes in simplices:
        terms = _homogeneous(terms, axes, int(degrees[axes[0]]))
    is_weight = np.isin(np.arange(len(degrees)), [axis for axes in simplices for axis in axes])
    exponents = np.array(list(terms), dtype=int).reshape(len(terms), len(degrees))
    on_box, term = distinct(exponents[:, ~is_weight])
    on_weights, group = distinct(exponents[:, is_weight])
    stack = np.zeros((len(on_box), len(on_weights), *coefficients.shape[1:]), dtype=object)
    stack[term, group] = list(terms.values())
    return is_semidefinite_on_box(on_box, stack, degrees[~is_weight])


def _homogeneous(
    terms: dict[tuple[int, ...], Exact], axes: Sequence[int], least: int
) -> dict[tuple[int, ...], Exact]:
    """The same polynomial on a simplex, with all its terms of one degree in the weights."""

    def degree(exponent: tuple[int, ...]) -> int:
        return sum(exponent[axis] for axis in axes)

    for lowest in range(max(least, *map(degree, terms))):
        raised: dict[tuple[int, ...], list[Exact]] = defaultdict(list)
        for e, matrix in terms.items():
            times_sum = ((*e[:axis], e[axis] + 1, *e[axis + 1 :]) for axis in axes)
            for exponent in times_sum if degree(e) == lowest else [e]:
                raised[exponent].append(matrix)
        terms = {exponent: np.sum(parts, axis=0) for exponent, parts in raised.items()}
    return terms
