import chaospy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pcrobust as pr
from pcrobust import lmi

from support import assert_close, legendre_rule, random_plant, random_point, rngs

FORMULAS = [
    lambda f, A, X, k, C: X + A - 2 * C,
    lambda f, A, X, k, C: C @ X @ A.T - A @ X.T / 4,
    lambda f, A, X, k, C: k * X - (1 - k**2) * C + X * k,
    lambda f, A, X, k, C: (A @ X)[1:, ::2],
    lambda f, A, X, k, C: X[0, 2] * A + f.trace(A @ X) * C,
    lambda f, A, X, k, C: f.kron(C[:2], X) + f.kron(X[:2], A),
    lambda f, A, X, k, C: f.block([[X, A], [C, -X.T @ A @ A]]),
]


def pinned(model, name, target, degree):
    """A variable that an equality ties to a known expression."""
    variable = model.matrix(name, *target.shape, degree=degree)
    model.for_all(variable == target)
    return variable


@given(rngs, st.sampled_from(FORMULAS), st.integers(1, 2))
def test_algebra_commutes_with_evaluation(rng, formula, d):
    plant, other = random_plant(rng, d=d, order=2, spread=1), random_plant(rng, d=d, spread=1)
    model, C, values = (
        lmi.Model(plant.parameters),
        rng.normal(size=(3, 3)),
        random_point(rng, plant),
    )
    X = pinned(model, "X", model.matrices(other)[0], degree=1)
    expression = formula(lmi, model.matrices(plant)[0], X, model.parameter("p0"), C)
    expected = formula(np, plant.at(**values)[0], other.at(**values)[0], values["p0"], C)
    solution = model.solve()
    assert_close(solution[expression].at(**values), expected, 1e-10)
    assert_close(solution[expression.at(**values)].at(), expected, 1e-10)


@given(rngs)
def test_expectation_matches_quadrature(rng):
    plant = random_plant(rng, d=2, order=2, spread=1)
    A, B = lmi.Model(plant.parameters).matrices(plant)
    members = ((w, *plant.at(**values)) for w, values in legendre_rule(plant.box, 4))
    assert_close(
        lmi.expectation(A.T @ A @ B).at(), sum(w * a.T @ a @ b for w, a, b in members), 1e-12
    )


def test_parameters_keep_their_units_and_laws():
    model = lmi.Model({"k": (999, 1001), "g": chaospy.Gamma(2, 3)})
    k, g = model.parameter("k"), model.parameter("g")
    assert (k * g).at(k=1000.5, g=2) == pytest.approx(2001)
    assert float(lmi.expectation(k * g**2)) == pytest.approx(1000 * 54)


def test_zero_fills_a_block_and_vectors_fit_their_side():
    model = lmi.Model()
    X = pinned(model, "X", np.array([[1.0, 2], [3, 4]]), 0)
    solution, v = model.solve(), np.array([1, 1])
    assert_close(
        solution[lmi.block([[X, 0], [0, v @ X @ v]])], [[1, 2, 0], [3, 4, 0], [0, 0, 10]], 1e-12
    )
    assert (X[0].shape, X[:, 0].shape, X[0, 0].shape) == ((1, 2), (2, 1), ())


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m, P, X: P @ X, "product of two decision variables"),
        (lambda m, P, X: P[0, 0] * X, "product of two decision variables"),
        (lambda m, P, X: X >> 0, "need symmetric matrices"),
        (lambda m, P, X: np.triu(np.ones((2, 2))) @ P >> 0, "need symmetric matrices"),
        (lambda m, P, X: P + np.eye(3), r"shapes \(2, 2\) and \(3, 3\) do not match"),
        (lambda m, P, X: P >> 1e-6, "Multiply a scalar by an identity"),
        (lambda m, P, X: P @ np.eye(3), "do not match for @"),
        (lambda m, P, X: np.eye(2) * P, "The matrix product is @"),
        (lambda m, P, X: lmi.block([[P, np.eye(3)]]), r"block \[0\]\[1\] must have shape"),
        (lambda m, P, X: P + lmi.Model().symmetric("P", 2), "two different models"),
        (lambda m, P, X: lmi.Model().for_all(P >> 0), "two different models"),
        (lambda m, P, X: P > 0, "no strict inequality"),
        (lambda m, P, X: 0 <= P[0, 0] <= 1, "chain as two constraints"),
        (lambda m, P, X: P / m.parameter("k"), "must be polynomial"),
        (lambda m, P, X: P + np.full((2, 2), np.nan), "NaN"),
        (lambda m, P, X: m.minimize(P), "must be a scalar"),
        (lambda m, P, X: m.minimize(lmi.trace(P)), "depends on the parameters"),
        (lambda m, P, X: m.for_all(P), "expected a constraint"),
        (lambda m, P, X: m.symmetric("P", 2), "name of its own"),
        (lambda m, P, X: m.scalar("t", degree={"K": 1}), "Did you mean 'k'"),
        (lambda m, P, X: np.sin(m.parameter("k")), "numpy.sin does not apply.*polynomial"),
        (lambda m, P, X: np.maximum(0, X), "numpy.maximum does not apply"),
        (lambda m, P, X: m.symmetric("Y", 40, degree=9), "8,213 unknowns.*too large.*Lower"),
        (lambda m, P, X: m.for_all(P >> 0, splits=30), "Bernstein coefficients.*too large.*Lower"),
        (lambda m, P, X: m.projected(P >> 0, order=10**6), "too large.*Lower"),
    ],
)
def test_mistakes_are_named(mistake, message):
    model = lmi.Model({"k": (1, 2)})
    P, X = model.symmetric("P", 2, degree=2), model.matrix("X", (2, 2))
    with pytest.raises(pr.InputError, match=message):
        mistake(model, P, X)
