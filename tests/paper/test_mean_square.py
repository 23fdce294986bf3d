import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pcrobust as pr
from pcrobust import lmi
from pcrobust.models.plant import family_of
from pcrobust.paper.mean_square import projected_decrease
from pcrobust.systems.surrogate import chaos_expansion

import cases
from support import assert_close, closed, legendre_rule, periods, random_plant, rngs, scalar


def by_quadrature(plant, K, P, order):
    """−E[W_pc] of the paper."""
    basis, identity, total = pr.Basis(plant.parameters, order), np.eye(len(plant.states)), 0
    for weight, values in legendre_rule(plant.box, 2 * order + 6):
        phi, A = np.kron(basis(**values), identity), closed(plant, K, values)
        V = phi.T @ P @ phi
        total += weight * phi @ (V - A.T @ V @ A if plant.dt else -A.T @ V - V @ A) @ phi.T
    return total


def from_the_layer(plant, P, order):
    AB = chaos_expansion(family_of(plant))
    A = AB.with_coefficients(AB.coefficients[..., : len(plant.states)])
    model = lmi.Model()
    variable = model.symmetric("P", len(P))
    model.for_all(variable == P)
    return model.solve()[projected_decrease(A, variable, order, family_of(plant).time)].at()


@given(rngs, st.integers(1, 2), st.integers(0, 2), periods)
def test_the_blocks_equal_those_from_quadrature(rng, d, order, dt):
    plant = random_plant(rng, n=2, d=d, order=2, dt=dt, spread=0.5)
    root = rng.normal(size=(2 * len(pr.Basis(plant.parameters, order)),) * 2)
    P = root + root.T
    assert_close(from_the_layer(plant, P, order), by_quadrature(plant, None, P, order), 1e-10)


@given(rngs)
def test_the_blocks_are_the_papers_sums_over_moments(rng):
    basis, A, P = pr.Basis({"z": (-1, 1)}, 2), rng.normal(size=(3, 2, 2)), rng.normal(size=(6, 6))
    P += P.T
    sextuple, quadruple, blocks = (
        np.asarray(basis.moments(6)),
        np.asarray(basis.moments(4)),
        P.reshape(3, 2, 3, 2),
    )
    W = np.einsum("ijkmnl,mca,jckd,ndb->ialb", sextuple, A, blocks, A)
    W -= np.einsum("ijkl,jakb->ialb", quadruple, blocks)
    plant = pr.Plant.from_coefficients(A, None, basis.parameters, dt=1)
    assert_close(from_the_layer(plant, P, 2), -W.reshape(6, 6), 1e-10)


@pytest.mark.parametrize(
    ("solver", "order"), [*((None, order) for order in range(1, 6)), ("cvxopt", 3), ("qics", 3)]
)
@pytest.mark.parametrize("K", [cases.PAPERS_GAIN, None], ids=["closed", "open"])
def test_the_f16_passes(f16, solver, K, order):
    result = pr.mean_square_test(f16.plant, K, order=order, solver=solver)
    assert result.feasible is True
    for matrix in (result.P, by_quadrature(f16.plant, K, result.P, order)):
        scales = np.sqrt(matrix.diagonal())
        assert np.linalg.eigvalsh(matrix / scales / scales[:, None])[0] > 0


@pytest.mark.parametrize("order", range(9))
def test_it_passes_an_unstable_plant_and_says_so(order):
    result = pr.mean_square_test(scalar("0.5 + 0.6*z"), order=order)
    assert result.feasible is True
    assert "not a proof" in str(result)


def test_it_fails_plants_that_are_unstable_throughout(solver):
    for plant in (scalar("2 + z/2"), scalar("2 + z", dt=0), scalar("1")):
        assert pr.mean_square_test(plant, order=2, solver=solver).feasible is False


def test_several_parameters_in_continuous_time():
    K = cases.DESIGNS["two_mass_continuous"].K
    assert pr.mean_square_test(cases.two_mass_continuous(), K, order=1).feasible


def test_the_blocks_of_a_rational_plant_are_its_own():
    plant, P = scalar("1/z", z=(1, 30)), np.array([[2.0, 1], [1, 3]])
    rule, basis, expected = legendre_rule(plant.box, 80), pr.Basis(plant.parameters, 1), 0
    for weight, values in rule:
        phi = basis(**values)
        expected += weight * phi @ phi.T @ P @ phi @ phi.T * (1 - values["z"] ** -2)
    assert_close(from_the_layer(plant, P, 1), expected, 1e-9)
