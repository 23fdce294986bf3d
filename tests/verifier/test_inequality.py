"""The verifier's test of a matrix inequality, on proofs that are built by hand."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from pcrobust.verifier import formula, verify
from pcrobust.verifier.claims import Semidefinite, Stable
from pcrobust.verifier.proofs import BernsteinPiece, BernsteinProof
from pcrobust.verifier.system import Range, System

z, w = formula.parameter("z"), formula.parameter("w")
BOX = (Range("z", -1, 1), Range("w", -1, 1))
WHOLE = BernsteinPiece(np.zeros(2), np.ones(2), 8, np.array([8, 8]), np.ones(1))
HALVES = [replace(WHOLE, centre=np.array([c, 0]), radius=np.array([0.5, 1])) for c in (-0.5, 0.5)]
TINY = Fraction(1, 10**40)


def accepts(matrix, pieces=(WHOLE,), simplices=(), box=BOX):
    return verify(
        Semidefinite(System.static(box, matrix), simplices), BernsteinProof(tuple(pieces))
    )


def test_a_singular_matrix_passes_and_the_least_step_beyond_fails():
    matrix = formula.block([[1 + z, 1 + z], [1 + z, 2]])
    pieces = [replace(WHOLE, sizes=np.ones(2))]
    assert accepts(matrix, pieces)
    assert not accepts(matrix - formula.constant(np.eye(2)) * TINY, pieces)


def test_the_pieces_must_fill_the_box():
    assert accepts(z * z, HALVES) and not accepts(z * z)
    assert not accepts(z, HALVES[1:]) and not accepts(z, HALVES[1:] * 2)


def test_a_denominator_must_not_vanish():
    assert accepts(-1 / (z - 2))
    assert not any(accepts(M, HALVES) for M in (1 / (z * z), 1 / (z + 1), z / z, 1 / (z - 2)))


def test_a_remainder_counts_against_the_claim():
    matrix = 2.5 - formula.apply("exp", z)
    assert accepts(matrix + 0.22)
    assert not any(accepts(matrix, [replace(WHOLE, order=order)]) for order in (1, 2, 8))


@pytest.mark.parametrize("sizes", [np.ones((2, 1)), [1.0], [1.0, -1], [1.0, 0], [1, np.inf]])
def test_no_scaling_hides_a_remainder(sizes):
    matrix = formula.block_diagonal(1, 2.5 - formula.apply("exp", z))
    assert not accepts(matrix, [replace(WHOLE, order=1, sizes=np.array(sizes))])


def test_a_simplex_has_weights_that_add_up_to_one():
    simplex = ((0, 1),)
    assert accepts(z + w - 1, simplices=simplex) and accepts(z * w, simplices=simplex)
    assert not accepts(z + w - 1 - TINY, simplices=simplex) and not accepts(z * w)
    assert not accepts(z + w - 1, HALVES, simplex)
    assert not accepts(z * w, simplices=simplex, box=(Range("z", 0, 1), BOX[1]))
    assert not accepts(2 * z - 1.5, simplices=((0, 0),))


def test_it_proves_no_other_claim():
    system = System(BOX, 1, formula.constant(2), *[formula.constant(1)] * 3)
    assert not verify(Stable(system, 1), BernsteinProof((WHOLE,)))
