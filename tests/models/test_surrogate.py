"""The Kronecker identities that the paper's method rests on."""

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import pcrobust as pr
from pcrobust import lmi
from pcrobust.chaos.expansion import Expansion

from support import (
    assert_close,
    authors_file,
    legendre_rule,
    periods,
    random_plant,
    random_point,
    random_weights,
    rngs,
)

dimensions, orders = st.integers(1, 2), st.integers(0, 3)
scalings = st.sampled_from(["orthonormal", "classical"])


def mean(plant, basis, function):
    """E[function(Φ, A, B)] by NumPy's Gauss rule."""
    return sum(w * function(basis(**v), *plant.at(**v)) for w, v in legendre_rule(plant.box, 6))


@given(rngs, dimensions, orders)
def test_vec_of_an_expansion(rng, d, order):
    plant = random_plant(rng, d=d)
    basis, values = pr.Basis(plant.parameters, order), random_point(rng, plant)
    X = rng.normal(size=(3, len(basis)))
    state = Expansion(basis.parameters, basis.indices, X.T)(np.array([[*values.values()]]))[0]
    assert_close(state, np.kron(basis(**values), np.eye(3)).T @ X.ravel(order="F"), 1e-12)


@given(rngs, dimensions, orders)
def test_the_gain_factors_out_of_the_projection(rng, d, order):
    plant, K = random_plant(rng, d=d, order=2), rng.normal(size=(2, 3))
    model = pr.surrogate(plant, 1, 1, order=order)
    expected = mean(plant, model.basis, lambda phi, A, B: np.kron(phi @ phi.T, B @ K))
    assert_close(model.closed_loop(K) - model.A_pc, expected, 1e-12)


@given(rngs, dimensions, orders, scalings)
def test_weights_are_kronecker_products(rng, d, order, normalization):
    plant, (Q, R, N) = random_plant(rng, d=d), random_weights(rng, 3, 2)
    model = pr.surrogate(plant, Q, R, N=N, order=order, normalization=normalization)
    gram = mean(plant, model.basis, lambda phi, A, B: phi @ phi.T)
    for found, weight in [(model.Q_pc, Q), (model.R_pc, R), (model.N_pc, N)]:
        assert_close(found, np.kron(gram, weight), 1e-12)


@given(rngs, dimensions, orders, scalings)
def test_the_residual_is_orthogonal_to_the_basis(rng, d, order, normalization):
    plant, K = random_plant(rng, d=d, order=2), rng.normal(size=(2, 3))
    model = pr.surrogate(plant, 1, 1, order=order, normalization=normalization)
    now = rng.normal(size=len(model.A_pc))
    X, following = now.reshape(-1, 3).T, (model.closed_loop(K) @ now).reshape(-1, 3).T
    moments = mean(
        plant, model.basis, lambda phi, A, B: (following - (A + B @ K) @ X) @ phi @ phi.T
    )
    assert np.abs(moments).max() < 1e-11


@given(rngs, orders, periods)
def test_completion_of_squares(rng, order, dt):
    (Q, R, N), K = random_weights(rng, 3, 2), rng.normal(size=(2, 3))
    model = pr.surrogate(random_plant(rng, dt=dt), Q, R, N=N, order=order)
    size, K_pc = len(model.A_pc), np.kron(np.eye(order + 1), K)
    P = random_weights(rng, size, 1)[0]
    matrices = model.A_pc, model.B_pc, P, model.Q_pc, model.R_pc
    blocks = lmi.riccati_lower_bound(*matrices, N=model.N_pc, dt=dt).at()
    corner, T, S = blocks[:size, :size], blocks[size:, :size], blocks[size:, size:]
    A, cross = model.closed_loop(K), model.N_pc @ K_pc
    change = A.T @ P @ A - P if dt else A.T @ P + P @ A
    offset = K_pc + np.linalg.solve(S, T)
    assert_close(
        corner - T.T @ np.linalg.solve(S, T) + offset.T @ S @ offset,
        change + model.Q_pc + K_pc.T @ model.R_pc @ K_pc + cross + cross.T,
        1e-10,
    )


@given(rngs, dimensions)
def test_the_surrogate_contracts_the_triple_tensor(rng, d):
    basis = pr.Basis({f"p{i}": (0, 1 + i) for i in range(d)}, 2)
    A = rng.normal(size=(len(basis), 2, 2))
    plant = pr.Plant.from_coefficients(A, A[:, :, :1], basis.parameters, dt=1)
    expected = np.einsum("ijk,kab->iajb", np.asarray(basis.moments(3)), A)
    assert_close(pr.surrogate(plant, 1, 1, order=2).A_pc, expected.reshape(2 * len(A), -1), 1e-12)


def test_the_f16_surrogate_is_the_authors(f16):
    theirs = scipy.io.loadmat(authors_file("redOrdSyn.mat"))
    model = pr.surrogate(f16.plant, f16.Q, f16.R, order=7, normalization="classical")
    assert_close(model.A_pc, theirs["Apc"], 1e-5)
    assert_close(model.B_pc, theirs["Bpc"], 1e-5)


@pytest.mark.parametrize("method", ["galerkin", "lmi"])
def test_an_order_that_would_not_fit_is_refused(f16, method):
    with pytest.raises(pr.InputError, match=r"too large.*Lower the order"):
        pr.lqr(f16.plant, f16.Q, f16.R, method=method, order=100_000)


@pytest.mark.parametrize("sampled", [False, True])
def test_a_plant_that_is_no_polynomial_is_projected_itself(sampled):
    box = {"R": (2, 50), "C": (160e-6, 240e-6)}
    plant = pr.Plant.from_sympy([["-1/(R*C)"]], ["1/C"], box, dt=0)
    plant = plant.discretize(1e-4) if sampled else plant
    model, rule = pr.surrogate(plant, 1, 1, order=3), list(legendre_rule(plant.box, 40))
    phi = np.hstack([model.basis(**values) for _, values in rule])
    for found, k in ((model.A_pc, 0), (model.B_pc, 1)):
        weighted = [weight * plant.at(**values)[k].item() for weight, values in rule]
        assert_close(found, phi * weighted @ phi.T, 1e-9)


@pytest.mark.parametrize(
    "call",
    [
        lambda plant: pr.surrogate(plant, 1, 1, order=2),
        lambda plant: pr.mean_square_test(plant, order=1),
        lambda plant: pr.lqr(plant, 1, 1, method="galerkin", order=2, certify=False),
        lambda plant: pr.lqr(plant, 1, 1, method="lmi", order=2, certify=False),
    ],
)
def test_a_fit_that_stands_for_the_plant_comes_with_its_error(call):
    """The entry is small beside the others, so the plant's own `fit_error` does not show it."""
    plant = pr.Plant.from_function(
        lambda R: ([[-1 / R, 0], [0, -1e3]], [1, 1]), {"R": (1, 3)}, dt=0, degree=2
    )
    with pytest.warns(pr.AccuracyWarning, match=r"fit stands for it, and is off by [23]\.\d%"):
        call(plant)
