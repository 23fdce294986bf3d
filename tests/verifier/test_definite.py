"""The integer tests against eigenvalues, and the bound on a radius against its corners."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pcrobust.chaos.indices import total_degree
from pcrobust.chaos.polynomial import Polynomial
from pcrobust.verifier.check import volume
from pcrobust.verifier.definite import Terms, is_definite, is_definite_on_box
from pcrobust.verifier.dissipation import IntegerSystem, dissipates
from pcrobust.verifier.numbers import entries, matrices

from support import rngs


def matrix(M):
    return matrices(M[None])


@given(rngs, st.integers(1, 6), st.sampled_from([4, 30, 60]))
def test_one_unit_decides_definiteness(rng, n, bits):
    X = rng.integers(-(2**bits), 2**bits, (n, n - 1)).astype(object)
    singular = X @ X.T + np.zeros((n, n), dtype=object)
    identity = np.eye(n, dtype=int)
    assert is_definite(matrix(singular + identity))
    assert not is_definite(matrix(singular))
    assert not is_definite(matrix(singular - identity))


@settings(max_examples=40)
@given(rngs, st.integers(0, 4), st.sampled_from([2**10, 2**40]))
def test_a_polynomial_passes_only_above_its_least_eigenvalue(rng, degree, size):
    exponents = total_degree(2, 3)
    stack = rng.integers(-size, size, (len(exponents), 3, 3))
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 21), repeat=2)))
    values = Polynomial(exponents, (stack + stack.mT) / 2)(grid)

    def passes(shift):
        shifted = stack.copy()
        shifted[0] += int(shift) * np.eye(3, dtype=int)
        return is_definite_on_box(Terms.of(exponents, shifted[:, None]), [degree, degree])

    assert not passes(-np.linalg.eigvalsh(values).min() - 1)
    assert passes(40 * size)


@settings(max_examples=30)
@given(rngs, st.sampled_from([(0, 1), (1, 0), (1, 1)]))
def test_no_error_within_the_radius_breaks_a_form_that_passes(rng, uses):
    def constant(M):
        return Terms({0: matrix(M.astype(object) * 2**40)})

    exponents, root = np.arange(2)[:, None], rng.integers(-3, 4, (2, 2))
    N, R, S = (
        rng.integers(-9, 9, (2, 2, 2)),
        rng.integers(0, 9, (2, 3)),
        rng.integers(-3, 4, (3, 2)),
    )
    cross, curvature = uses[0] * rng.integers(-9, 9, (2, 2)), uses[1] * root @ root.T
    G = IntegerSystem(
        Terms.of(exponents, N[:, None]),
        Terms({0: np.array([2], object)}),
        R[None].astype(object),
        S.astype(object),
        3,
        1,
    )
    errors = R * np.reshape(list(itertools.product([-1, 1], repeat=6)), (-1, 2, 3)) @ S / 3
    members = np.concatenate([(N[0] + w * N[1] + errors) / 2 for w in (-1, 1)])
    form = cross @ members + (cross @ members).mT - members.mT @ curvature @ members
    needed = -np.linalg.eigvalsh(form).min()

    def passes(level):
        first = constant(int(level) * np.eye(2, dtype=int))
        return dissipates(G, first, constant(cross), constant(curvature), [2])

    assert not passes(needed - 1)
    assert passes(20 * abs(needed) + 1000)


def test_terms_are_substituted_exactly():
    terms = Terms.of(np.array([[0, 0], [1, 2]]), np.array([[[[5]]], [[[7]]]]))
    moved = terms.substituted(
        1, centre=np.array([1], object), radius=np.array([3], object), one=4, degree=2
    )
    found = dict(zip(map(tuple, moved.exponents(2)), map(entries, moved.values()), strict=True))
    assert found == {(0, 0): 80, (1, 0): 7, (1, 1): 42, (1, 2): 63}


@pytest.mark.parametrize(
    ("boxes", "share"),
    [
        ([(-0.5, 0.5), (0.5, 0.5)], 1),
        ([(-0.5, 0.5), (0.75, 0.25)], 0.75),
        ([], 0),
        ([(0.5, 0.5), (0.5, 0.5)], None),
        ([(0.5, 0.5), (0.75, 0.25)], None),
        ([(-0.5, 0.5), (1.5, 0.5)], None),
        ([(0, 0)], None),
    ],
)
def test_the_volume_of_boxes(boxes, share):
    assert volume(*np.reshape(boxes, (-1, 2)).T[:, :, None]) == share
