"""`for_all` is about the plant itself, and `prove=True` ends in the verifier."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import pcrobust as pr
from benchmarks.peers import guaranteed_cost_model
from pcrobust import lmi, verifier

from support import random_point, rngs, scalar


def least_bound(function, parameters, **options):
    """The least x that is above a scalar expression everywhere."""
    model = lmi.Model(parameters)
    x = model.scalar("x")
    model.for_all(x >= function(model), **options)
    model.minimize(x)
    return model


def entry_of(plant):
    return lambda model: model.matrices(plant)[0]


@pytest.mark.parametrize(
    ("name", "sampled", "grounds"),
    [
        ("buck", False, "exact"),
        ("quarter-car", False, "exact"),
        ("car-lateral", False, "exact"),
        ("cart-pole", False, "exact"),
        ("bicycle", True, "enclosed"),
    ],
)
def test_an_engineering_plant_keeps_its_proved_cost(name, sampled, grounds):
    problem = pr.plants.load(name, sampled=sampled)
    solution = guaranteed_cost_model(problem).solve(prove=True)
    assert (solution.status, solution.grounds, solution.verify()) == ("optimal", grounds, True)
    K, rng = solution["L"].at() @ np.linalg.inv(solution["Y"].at()), np.random.default_rng(0)
    for _ in range(20):
        A, B = problem.plant.at(**random_point(rng, problem.plant))
        closed, weight = (A + B @ K).T, problem.Q + K.T @ problem.R @ K
        if sampled:
            cost = scipy.linalg.solve_discrete_lyapunov(closed, weight)
        else:
            cost = scipy.linalg.solve_continuous_lyapunov(closed, -weight)
        assert 0 < np.trace(cost) <= solution.value
    assert not replace(solution, _unknowns=solution._unknowns * (1 + 1e-3)).verify()


@pytest.mark.parametrize(
    ("entry", "ends", "highest", "grounds"),
    [
        ("1/z", (1, 1000), 1, "exact"),
        ("1/z", (-2, -1), -0.5, "exact"),
        ("z/(1 + z**2)", (-1, 3), 0.5, "exact"),
        ("exp(-z)/z", (0.05, 20), 20 * np.exp(-0.05), "enclosed"),
        ("sin(z)", (0, 3), 1, "enclosed"),
        ("2 - Abs(z - 0.3)", (-1, 1), 2, "enclosed"),
        ("1 + exp(-((z - 0.313)/0.01)**2)", (-1, 1), 2, "enclosed"),
    ],
)
def test_a_bound_is_true_tight_and_fails_when_nudged(entry, ends, highest, grounds):
    plant = scalar(entry, z=ends)
    solution = least_bound(entry_of(plant), plant.parameters, splits=2).solve(prove=True)
    assert (solution.status, solution.grounds) == ("optimal", grounds)
    assert highest <= solution.value <= highest + 0.02 * abs(highest)
    nudged = solution._unknowns.copy()
    nudged[1] = highest - 1e-9 * abs(highest)
    assert not replace(solution, _unknowns=nudged).verify()


@settings(max_examples=6)
@given(rngs, st.booleans())
def test_a_remainder_is_covered_in_products_with_variables(rng, sampled):
    a, b = rng.uniform(0.5, 2, 2)
    A = [[f"-{a}*sqrt(k)", 1], [f"-{b}/k", "-2 + cos(k)"]]
    plant = pr.Plant.from_sympy(A, None, {"k": (1, 3)}, dt=0)
    plant = plant.discretize(0.05) if sampled else plant
    model = lmi.Model(plant.parameters)
    P = model.symmetric("P", 2, degree=1)
    decrease = lmi.lyapunov_decrease(model.matrices(plant)[0], P, dt=plant.dt)
    model.for_all(decrease >> np.eye(2))
    model.minimize(lmi.expectation(lmi.trace(P)))
    solution = model.solve(prove=True)
    assert (solution.status, solution.grounds) == ("optimal", "enclosed")
    least = min(np.linalg.eigvalsh(solution[decrease].at(k=k))[0] for k in np.linspace(1, 3, 41))
    assert 1 <= least < 1.01


def test_a_higher_degree_bears_an_allowance_no_worse(f16):
    def bound(degree):
        model = lmi.Model(f16.plant.parameters)
        P = model.symmetric("P", 4, degree=degree)
        model.for_all(P >> 0)
        model.for_all(lmi.lyapunov_decrease(model.matrices(f16.plant)[0], P, dt=0.01) >> f16.Q)
        model.minimize(lmi.expectation(lmi.trace(P)))
        solution = model.solve(prove=True)
        assert solution.status == "optimal"
        return solution.value

    assert bound(0) > bound(1) > bound(3)


def test_a_plant_that_is_unstable_at_one_end_has_no_lyapunov_matrix():
    for entry in ("1/R - 0.9", "exp(1 - R) - 0.999"):
        plant = scalar(entry, dt=0, R=(1, 1000))
        model = lmi.Model(plant.parameters)
        P = model.scalar("P")
        model.for_all(P >= 1)
        model.for_all(lmi.lyapunov_decrease(model.matrices(plant)[0], P, dt=0) >> np.eye(1))
        assert model.solve().status == "infeasible"


def test_every_solver_can_end_in_a_proof(solver):
    model = least_bound(lambda m: 1 - m.parameter("z") ** 2, {"z": (-1, 1)}, elevation=8)
    solution = model.solve(solver, prove=True)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(10 / 9))
    assert solution.verify()


def test_a_verifier_that_refuses_leaves_nothing_optimal(monkeypatch):
    model = least_bound(lambda m: m.parameter("z"), {"z": (-1, 1)})
    monkeypatch.setattr(verifier, "verify", lambda claim, proof: False)
    solution = model.solve(prove=True)
    assert (solution.status, solution.grounds, solution.verify()) == ("inaccurate", None, False)
    assert "the verifier accepted no point" in str(solution)


def test_an_instability_below_rounding_is_not_proved():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    model, A = lmi.Model(), turn @ np.diag([-1e6, -1, 1e-3]) @ turn.T
    P = model.symmetric("P", 3)
    model.for_all(P >> np.eye(3))
    model.for_all(lmi.lyapunov_decrease(A, P, dt=0) >> 0)
    assert model.solve(prove=True).status != "optimal"


def test_a_matrix_that_is_singular_at_a_vertex_is_proved():
    model = lmi.Model({"t": (0, 1)})
    t, x = model.parameter("t"), model.scalar("x")
    model.for_all(lmi.block([[t * x, t], [t, 1]]) >> 0)
    model.minimize(x)
    solution = model.solve(prove=True)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(1))


def test_the_printout_says_what_is_outside_the_proof():
    model = lmi.Model({"z": scipy.stats.norm()}, coverage=0.99)
    z, x, y = model.parameter("z"), model.scalar("x", degree=1), model.scalar("y")
    model.for_all(x >= lmi.expectation(z * z))
    model.projected(x >= z, order=1)
    model.for_all(y == 1)
    model.minimize(lmi.expectation(x))
    words = str(model.solve(prove=True))
    assert "every for_all inequality" in words and "0.99 of the probability" in words
    assert "outside the proof  constraint 2 (projected, >=, scalar); constraint 3 (" in words
    assert "moments of each expectation" in words
    assert "proved" not in str(model.solve())


def test_no_proof_passes_over_the_tail_of_an_unbounded_distribution():
    parameters = {"k": (-1, 3), "z": scipy.stats.norm()}
    plant = scalar("Max(0, k - 2)", k=(-1, 3))
    for function in (
        lambda m: m.matrices(plant)[0].at(k=m.parameter("z")),
        lambda m: 1 + 1e-15 * m.parameter("z") ** 20,
    ):
        with pytest.raises(pr.InputError, match="'z' has an unbounded law"):
            least_bound(function, parameters)
    assert least_bound(lambda m: m.parameter("k"), parameters).solve(prove=True).verify()


def test_a_proof_lapses_when_the_function_contradicts_its_fit():
    def function(a):
        return a + (abs(a - 0.31234) < 1e-6), 1

    plant = pr.Plant.from_function(function, {"a": (0, 1)}, dt=0, trace=False)
    solution = least_bound(entry_of(plant), plant.parameters).solve(prove=True)
    assert (solution.grounds, solution.value) == ("measured", pytest.approx(1))
    plant.at(a=0.31234)
    assert (solution.grounds, solution.verify()) == (None, False)
    assert "NO LONGER PROVED" in str(solution)


@pytest.mark.parametrize(("vertices", "bound"), [(3, 4.951633), (9, 7.421671)])
def test_a_polytope_reaches_the_bound_of_its_pairs_of_vertices(vertices, bound):
    """The bounds are those of the same LMIs written by hand, solved by CVXPY with Clarabel."""
    corners = np.random.default_rng(3).normal(size=(vertices, 3, 3))
    corners -= (np.linalg.eigvalsh(corners + corners.mT)[:, -1:, None] / 2 + 0.1) * np.eye(3)
    model = lmi.Model({"w": lmi.Simplex(vertices)})
    A = sum(w * corner for w, corner in zip(model.parameter("w"), corners, strict=True))
    P, g = model.symmetric("P", 3, degree=1), model.scalar("g")
    model.for_all(lmi.lyapunov_decrease(A, P, dt=0) >> np.eye(3))
    model.for_all(lmi.trace(P) <= g)
    model.minimize(g)
    solution = model.solve(prove=True)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(bound, rel=1e-6))
    assert not replace(solution, _unknowns=solution._unknowns * 0.999).verify()


def test_polyas_bound_tightens_on_a_simplex():
    def ratio(model):
        w = model.parameter("w")
        return w[0] * w[1] / sum(2 * each for each in w)

    models = [least_bound(ratio, {"w": lmi.Simplex(3)}, elevation=k) for k in (0, 8)]
    assert [m.solve(prove=True).value for m in models] == pytest.approx([1 / 4, 5 / 36])


def test_a_rate_is_one_more_parameter():
    """The bound is that of the Bernstein coefficients by hand, solved by CVXPY with Clarabel."""
    model = lmi.Model({"t": (-1, 1), "rate": (-1, 1)})
    A, B = lmi.block([[0, 1], [-2 - model.parameter("t"), -0.6]]), np.array([0, 1])
    P, g = model.symmetric("P", 2, degree={"t": 2}), model.scalar("g")
    change = A.T @ P + P @ A + model.parameter("rate") * P.diff("t") + np.diag([1, 0])
    model.for_all(P >> 0, splits=4)
    model.for_all(lmi.block([[change, P @ B], [B @ P, -g]]) << 0, splits=4)
    model.minimize(g)
    solution = model.solve(prove=True)
    assert (solution.status, solution.value**0.5) == ("optimal", pytest.approx(2.604909, rel=1e-6))
