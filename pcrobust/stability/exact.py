"""The check of a stability proof, in exact arithmetic. It shares no code with the search.

The loop is N(z)/d(z) on the box [−1, 1]ᵈ. A proof is a matrix U and a list of pieces: smaller
boxes, each with a polynomial P. With V = UᵀPU, it is valid if the pieces cover the box and on each

    M = a·d²V + b·d(NᵀV + VN) + c·NᵀVN ≻ 0 everywhere,  and  P ≻ 0 at the centre,

where c ≤ 0. Then V ≻ 0 everywhere: where it first became singular, Vx = 0 would give xᵀMx ≤ 0.
For the same reason d never vanishes, so M/d² is the decrease of the Lyapunov function xᵀVx.

All the numbers that decide are Python integers. Floating point only suggests factors and changes
of coordinates; a bad suggestion can fail a valid proof, but cannot pass an invalid one.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

Terms = dict[tuple[int, ...], Any]
"""A polynomial: its exponents, and their coefficients as integers or arrays of integers."""


def verify(plant: Any, K: Any, form: Sequence[Any], proof: Any) -> bool:
    """Whether `proof` shows the loop of [A B] = numerator / denominator and u = Kx stable."""
    top, bottom = plant
    try:
        [AB, d], [gain, one] = _integers(top.coefficients, bottom.coefficients), _integers(K, 1)
        # SᵀMS is definite just if M is, and with S near U⁻¹ it is well conditioned.
        [U], [S] = _integers(proof.coordinates), _integers(np.linalg.inv(proof.coordinates))
        closed = U @ (AB[..., : len(U)] * one + AB[..., len(U) :] @ gain) @ S
        N = _collect(zip(top.exponents, closed, strict=True))
        denominator = _collect(zip(bottom.exponents, d * one, strict=True))
        [weights], E = _integers(form), U @ S
        return _covers(proof.pieces, top.exponents.shape[1]) and all(
            _holds(N, denominator, E, weights, piece) for piece in proof.pieces
        )
    except (ArithmeticError, ValueError, IndexError, np.linalg.LinAlgError):
        return False


def _covers(pieces: Sequence[Any], dimension: int) -> bool:
    """Whether halving [−1, 1]ᵈ again and again ends in boxes that each lie inside a piece."""
    exact = [zip(map(Fraction, p.centre), map(Fraction, p.radius), strict=True) for p in pieces]
    boxes = [[(centre - radius, centre + radius) for centre, radius in box] for box in exact]
    pending = [([(Fraction(-1), Fraction(1))] * dimension, boxes)]
    while pending:
        box, inside = pending.pop()
        if len(inside) == 1 and all(
            a <= lo and hi <= b for (lo, hi), (a, b) in zip(box, inside[0], strict=True)
        ):
            continue
        for axis, (lo, hi) in enumerate(box):
            middle = (lo + hi) / 2
            left = [other for other in inside if other[axis][1] <= middle]
            right = [other for other in inside if other[axis][0] >= middle < other[axis][1]]
            if left and right and len(left) + len(right) == len(inside):
                pending.append(([*box[:axis], (lo, middle), *box[axis + 1 :]], left))
                pending.append(([*box[:axis], (middle, hi), *box[axis + 1 :]], right))
                break
        else:
            return False
    return True


def _holds(N: Terms, d: Terms, E: Any, form: Any, piece: Any) -> bool:
    if np.min(piece.exponents, initial=0) < 0:
        return False
    for axis, ends in enumerate(zip(piece.centre, piece.radius, strict=True)):
        degree = max(exponent[axis] for exponent in [*N, *d])
        N, d = (_substitute(terms, axis, degree, *_integers(*ends, 1)) for terms in (N, d))
    [coefficients] = _integers(piece.P)
    P = _collect(zip(piece.exponents, coefficients + coefficients.mT, strict=True))
    a, b, c = form
    PN, EPE = _product(P, N, np.matmul), {e: E.T @ X @ E for e, X in P.items()}
    EPN = {e: E.T @ X for e, X in PN.items() if b}
    M = _collect(
        [
            *_product(_product(d, d, lambda x, y: a * x * y), EPE, lambda x, Y: Y * x).items(),
            *_product(d, EPN, lambda x, Y: (Y + Y.T) * (b * x)).items(),
            *_product(N if c else {}, PN, lambda X, Y: (X.T @ Y) * c).items(),
        ]
    )
    centre = (0,) * len(piece.centre)
    if c > 0 or centre not in P or centre not in M:
        return False
    at_centre = _whitened({centre: P[centre]}, centre)[centre]
    return _definite(at_centre[None]) and _definite(_lower_bounds(M, piece.degrees))


def _lower_bounds(M: Terms, degrees: Sequence[int]) -> Any:
    """Matrices such that M is definite on [−1, 1]ᵈ if they all are.

    The terms within `degrees` give Bernstein coefficients. The others are bounded one by one.
    """
    centre = (0,) * len(degrees)
    degrees = [min(int(k), max(e[axis] for e in M)) for axis, k in enumerate(degrees)]
    M, shape = _whitened(M, centre), M[centre].shape
    unit = np.abs(M[centre]).max()
    head = np.zeros((*(k + 1 for k in degrees), *shape), dtype=object)
    for exponent, matrix in M.items():
        if all(k <= most for k, most in zip(exponent, degrees, strict=True)):
            head[exponent] += matrix * 2**180
        else:
            head[centre] -= _worst(matrix, unit, is_even=not any(k % 2 for k in exponent))
    for axis, degree in enumerate(degrees):
        # With w = t − s and t + s = 1, column k holds wᵏ in the basis tⁱ s^(degree − i) ≥ 0.
        table = np.zeros((degree + 1, degree + 1), dtype=object)
        for k in range(degree + 1):
            for i, j in np.ndindex(k + 1, degree - k + 1):
                table[i + j, k] += (-1) ** (k - i) * math.comb(k, i) * math.comb(degree - k, j)
        head = np.moveaxis(np.tensordot(table, head, axes=(1, axis)), 0, axis)
    return head.reshape(-1, *shape)


def _worst(matrix: Any, unit: int, is_even: bool) -> Any:
    """E with E + 2¹⁸⁰·t·matrix ⪰ 0 for all t in [−1, 1], or in [0, 1] for an even power."""
    values, V = map(_suggestion, np.linalg.eigh((matrix / unit).astype(float)))
    residue = matrix * 2**180 - (V * values) @ V.T * unit
    sizes = np.maximum(-values, 0) if is_even else np.abs(values)
    return (V * sizes) @ V.T * unit + np.diag(np.abs(residue).sum(axis=1))


def _definite(stack: Any) -> bool:
    """Whether each symmetric matrix is LLᵀ plus a strictly diagonally dominant matrix."""
    units = np.abs(stack).max(axis=(1, 2), keepdims=True)
    rounded = (stack / units).astype(float)
    spare = np.linalg.eigvalsh(rounded)[:, :1, None] / 2 * np.eye(stack.shape[-1])
    L = _suggestion(np.linalg.cholesky(rounded - spare))
    rest = stack * 2**120 - L @ L.mT * units
    return bool((2 * np.diagonal(rest, axis1=1, axis2=2) > np.abs(rest).sum(axis=2)).all())


def _whitened(terms: Terms, centre: tuple[int, ...]) -> Terms:
    """WᵀMW, with W a guess at what makes the constant term a multiple of the identity."""
    rounded = (terms[centre] / np.abs(terms[centre]).max()).astype(float)
    W = _suggestion(np.linalg.inv(np.linalg.cholesky(rounded)).T)
    return {exponent: W.T @ matrix @ W for exponent, matrix in terms.items()}


def _suggestion(floats: Any) -> Any:
    """Integers near 2⁶⁰ times the floats."""
    return np.frompyfunc(int, 1, 1)(floats * 2.0**60)


def _integers(*arrays: Any) -> list[Any]:
    """The arrays, all multiplied by one positive number that makes them integers."""
    split = np.frompyfunc(lambda x: x.as_integer_ratio(), 1, 2)
    ratios = [split(np.array(array, dtype=object)) for array in arrays]
    scale = math.lcm(*{int(x) for _, bottom in ratios for x in np.ravel(bottom)})
    return [top * (scale // bottom) for top, bottom in ratios]


def _collect(terms: Iterable[tuple[Any, Any]]) -> Terms:
    total: Terms = defaultdict(int)
    for exponent, coefficient in terms:
        key = tuple(map(int, exponent))
        total[key] = total[key] + coefficient
    return dict(total)


def _product(left: Terms, right: Terms, multiply: Callable[[Any, Any], Any]) -> Terms:
    return _collect(
        ([i + j for i, j in zip(e, f, strict=True)], multiply(x, y))
        for e, x in left.items()
        for f, y in right.items()
    )


def _substitute(terms: Terms, axis: int, degree: int, centre: int, radius: int, one: int) -> Terms:
    """Put z = (centre + radius · w) / one on an axis, and multiply through by one^degree."""
    return _collect(
        (
            (*e[:axis], j, *e[axis + 1 :]),
            x * (math.comb(k, j) * centre ** (k - j) * radius**j * one ** (degree - k)),
        )
        for e, x in terms.items()
        for k in [e[axis]]
        for j in range(0 if centre else k, k + 1)
    )
