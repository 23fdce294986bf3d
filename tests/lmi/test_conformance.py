"""One suite for every solver."""

import functools
import sys

import chaospy
import cvxopt.solvers
import numpy as np
import picos
import pytest
import scipy.linalg
from hypothesis import given, settings

import pcrobust as pr
from pcrobust import lmi
from pcrobust.lmi import solvers

import cases
from support import assert_close, closed, growth, periods, random_plant, random_point, rngs, scalar


def lyapunov_model(plant, degree=0, margin=1.0):
    model, identity = lmi.Model(plant.parameters), margin * np.eye(len(plant.states))
    P = model.symmetric("P", len(identity), degree=degree)
    model.for_all(P >> identity)
    model.for_all(lmi.lyapunov_decrease(model.matrices(plant)[0], P, dt=plant.dt) >> identity)
    return model, P


@pytest.mark.parametrize(("degree", "bound"), [(0, 2.8429), (1, 1.0540), (2, 1.0108)])
def test_rolmips_published_bounds(solver, degree, bound):
    model = lmi.Model({"a": (2 / 3, 2), "b": (0.8, 4 / 3), "c": (1, 3)})
    a, b, c = map(model.parameter, "abc")
    A = lmi.block([[0, 0, 1, 0], [0, 0, 0, 1], [-2 * a, a, -a * c, 0], [b, -b, 0, -b * c]])
    B, C = a * np.array([0, 0, 1, 0]), np.array([[0, 1, 0, 0]])
    P, square = model.symmetric("P", 4, degree=dict.fromkeys("abc", degree)), model.scalar("square")
    model.for_all(P >> 0)
    model.for_all(lmi.block([[A.T @ P + P @ A + C.T @ C, P @ B], [B.T @ P, -square]]) << 0)
    model.minimize(square)
    solution = model.solve(solver)
    assert (solution.status, round(solution.value**0.5, 4)) == ("optimal", bound)


@pytest.mark.parametrize(("reach", "status"), [(0.427, "optimal"), (0.429, "infeasible")])
def test_the_reach_of_one_lyapunov_matrix(solver, reach, status):
    assert lyapunov_model(cases.oliveira(reach))[0].solve(solver).status == status


@pytest.mark.parametrize("margin", [1, 1e-9, 1e9])
@pytest.mark.parametrize("pole", ["1.01", "1", "0.9 + z/10", "1 + 1e-9"])
def test_a_loop_that_is_not_stable_is_never_optimal(solver, pole, margin):
    plant = pr.Plant.from_sympy([[pole, 1], [0, 0.5]], None, {"z": (-1, 1)}, dt=1)
    assert lyapunov_model(plant, margin=margin)[0].solve(solver).status != "optimal"


def test_a_tiny_margin_beside_large_terms_is_not_lost(solver):
    model, P = lyapunov_model(scalar("1.01"), margin=1e-12)
    model.for_all(P << np.eye(1))
    assert model.solve(solver).status != "optimal"


def test_a_false_claim_is_inaccurate(monkeypatch):
    model, _ = lyapunov_model(scalar("z/2"))
    monkeypatch.setattr(solvers, "solve", lambda *_: solvers.Answer("optimal", np.zeros(1)))
    solution = model.solve()
    assert (solution.claimed, solution.status) == ("optimal", "inaccurate")
    assert solution.violation > 0.5


@settings(max_examples=3)
@given(rng=rngs)
def test_a_for_all_solution_holds_at_random_points(solver, rng):
    plant = random_plant(rng, n=2, d=2, order=2, spread=0.3)
    model = lmi.Model(plant.parameters)
    A, bound = model.matrices(plant)[0], model.symmetric("bound", 2, degree=1)
    model.for_all(bound >> A.T @ A, splits=1)
    model.minimize(lmi.expectation(lmi.trace(bound)))
    solution = model.solve(solver)
    assert solution.status == "optimal"
    for values in (random_point(rng, plant) for _ in range(30)):
        member = plant.at(**values)[0]
        assert np.linalg.eigvalsh(solution[bound].at(**values) - member.T @ member)[0] > -1e-7


def peak(solver, impose, law=(-1, 1)):
    """A bound on 1 − z², whose largest value is 1."""
    model = lmi.Model({"z": law})
    bound = model.scalar("bound")
    impose(model, bound >= 1 - model.parameter("z") ** 2)
    model.minimize(bound)
    return model.solve(solver).value


def test_for_all_tightens_from_above_and_projected_from_below(solver):
    assert peak(solver, lambda m, c: m.for_all(c)) == pytest.approx(2)
    assert peak(solver, lambda m, c: m.for_all(c, elevation=8)) == pytest.approx(10 / 9)
    assert peak(solver, lambda m, c: m.for_all(c, splits=1)) == pytest.approx(1)
    assert peak(solver, lambda m, c: m.projected(c, order=0)) == pytest.approx(2 / 3)
    node = np.abs(np.polynomial.legendre.leggauss(6)[0]).min()
    assert peak(solver, lambda m, c: m.projected(c, order=4)) == pytest.approx(1 - node**2)


def test_an_unbounded_law_needs_a_stated_coverage():
    with pytest.raises(pr.InputError, match="unbounded law"):
        peak(None, lambda m, c: m.for_all(c), chaospy.Normal())
    model = lmi.Model({"z": chaospy.Normal()}, coverage=0.95)
    bound = model.scalar("bound")
    model.for_all(bound >= model.parameter("z"))
    model.minimize(bound)
    assert model.solve().value == pytest.approx(1.959964)


def test_a_fit_is_not_used_beyond_its_box(f16):
    with pytest.raises(pr.InputError, match="reaches further"):
        lmi.Model({"V": (300, 900)}).matrices(f16.plant)


def test_a_projected_equality_is_galerkins_method():
    model = lmi.Model({"z": (0, 1)})
    x = model.scalar("x", degree=8)
    model.projected((1 + model.parameter("z")) * x == 1, order=8)
    assert model.solve()[lmi.expectation(x)].at() == pytest.approx(np.log(2), abs=1e-10)


def test_statuses(solver):
    def status(*constraints, **options):
        model = lmi.Model()
        x, y = model.scalar("x"), model.scalar("y")
        for constraint in constraints:
            model.for_all(constraint(x, y))
        model.minimize(x)
        return model.solve(solver, **options).status

    cone = lambda x, y: lmi.block([[x, 1], [1, y]]) >> 0  # noqa: E731
    assert status(lambda x, y: x >= 0) == "optimal"
    assert status(lambda x, y: x <= 0) == "unbounded"
    assert status(lambda x, y: x + y >= 0) == "unbounded"
    assert status(lambda x, y: x >= 1, lambda x, y: x <= 0) == "infeasible"
    assert status(lambda x, y: x == 1, lambda x, y: x == 2) == "infeasible"
    assert status(cone, lambda x, y: y == 2, lambda x, y: 2 * y == 4) == "optimal"
    assert status(cone, lambda x, y: y <= 2, max_iterations=1) == "unknown"


def test_an_infeasible_solution_has_no_values(solver):
    model, P = lyapunov_model(scalar("2"))
    with pytest.raises(pr.SolverError, match="no values"):
        model.solve(solver)[P]


@settings(max_examples=6)
@given(rng=rngs, dt=periods)
def test_the_riccati_block_gives_scipys_solution(solver, rng, dt):
    A, B, Q, R = rng.normal(size=(3, 3)) / 2, rng.normal(size=(3, 2)), np.eye(3), np.eye(2)
    model = lmi.Model()
    P = model.symmetric("P", 3)
    model.for_all(lmi.riccati_lower_bound(A, B, P, Q, R, dt=dt) >> 0)
    model.maximize(lmi.trace(P))
    solve = scipy.linalg.solve_discrete_are if dt else scipy.linalg.solve_continuous_are
    assert_close(model.solve(solver)["P"].at(), solve(A, B, Q, R), 1e-5)


@settings(max_examples=6)
@given(rng=rngs, dt=periods)
def test_guaranteed_cost_bounds_every_member(solver, rng, dt):
    plant = random_plant(rng, dt=dt, spread=0.02)
    model, identity = lmi.Model(plant.parameters), np.eye(3)
    Y, L, X = model.symmetric("Y", 3), model.matrix("L", 2, 3), model.symmetric("X", 3)
    model.for_all(lmi.guaranteed_cost(*model.matrices(plant), Y, L, 1, 1, dt=dt) >> 0)
    model.for_all(lmi.block([[X, identity], [identity, Y]]) >> 0)
    model.minimize(lmi.trace(X))
    solution = model.solve(solver)
    K = solution[L].at() @ np.linalg.inv(solution[Y].at())
    for values in ({"p0": -1}, {"p0": 0.2}, {"p0": 1}):
        assert growth(plant, K, values) < dt
        A, weight = closed(plant, K, values).T, identity + K.T @ K
        solve = (
            scipy.linalg.solve_discrete_lyapunov if dt else scipy.linalg.solve_continuous_lyapunov
        )
        assert 0.5 * solution.value < np.trace(solve(A, weight if dt else -weight)) < solution.value


def test_to_picos_has_the_same_optimum():
    model, P = lyapunov_model(cases.oliveira(0.3), degree=1)
    model.minimize(3 + lmi.expectation(lmi.trace(P)))
    problem = model.to_picos()
    assert isinstance(problem, picos.Problem)
    problem.solve()
    assert problem.value == pytest.approx(model.solve().value, rel=1e-6)


def test_the_callers_cvxopt_options_are_kept(monkeypatch):
    monkeypatch.setitem(cvxopt.solvers.options, "maxiters", 7)
    assert lyapunov_model(scalar("z/2"))[0].solve("cvxopt").status == "optimal"
    assert cvxopt.solvers.options["maxiters"] == 7


@pytest.mark.parametrize("is_installed", [True, False])
def test_mosek_without_a_licence_breaks_only_itself(monkeypatch, is_installed):
    attempt = solvers._attempt

    def unlicensed(problem, solver, **options):
        if solver == "mosek":
            raise RuntimeError("error 1008")
        return attempt(problem, solver=solver, **options)

    monkeypatch.setattr(solvers, "_attempt", unlicensed)
    monkeypatch.setattr(solvers, "_require_licence", solvers._require_licence.__wrapped__)
    monkeypatch.setitem(sys.modules, "mosek", picos if is_installed else None)
    model, _ = lyapunov_model(scalar("z/2"))
    with pytest.raises(pr.SolverError, match="licence"):
        model.solve("mosek")
    assert model.solve().status == "optimal"


def test_a_licence_that_comes_later_is_used(monkeypatch):
    claims = [solvers.Answer("unknown"), solvers.Answer("optimal")]
    monkeypatch.setattr(solvers, "solve", lambda *_: claims.pop(0))
    trial = functools.cache(solvers._require_licence.__wrapped__)
    monkeypatch.setattr(solvers, "_require_licence", trial)
    monkeypatch.setitem(sys.modules, "mosek", picos)
    with pytest.raises(pr.SolverError, match="licence"):
        solvers.choose("mosek")
    assert [solvers.choose("mosek"), solvers.choose("mosek")] == ["mosek", "mosek"]


@pytest.mark.parametrize(("top", "status"), [(0.999, "infeasible"), (1.001, "unbounded")])
def test_infeasible_is_not_unbounded(solver, top, status):
    model = lmi.Model()
    x, y = model.scalar("x"), model.scalar("y")
    for constraint in (x >= 1, x <= top, y >= 0):
        model.for_all(constraint)
    model.maximize(y)
    assert model.solve(solver).status == status


def strict_lyapunov(A, solver, units=1.0):
    """The least P ⪰ I whose decrease is I, with the states in the given units."""
    D, model = np.diag(np.ones(len(A)) / units), lmi.Model()
    A, P = np.linalg.solve(D, A @ D), model.symmetric("P", len(A))
    model.for_all(P >> D @ D)
    model.for_all(A.T @ P + P @ A << -D @ D)
    model.minimize(lmi.trace(np.linalg.inv(D @ D) @ P))
    return model.solve(solver)


@pytest.mark.parametrize("pole", [-1e-2, -2e-3, -5e-4, -1e-4])
def test_hard_is_not_infeasible(solver, pole):
    U = np.array([[np.cos(0.6), np.sin(0.6)], [-np.sin(0.6), np.cos(0.6)]])
    assert strict_lyapunov(U @ [[pole, 1], [0, pole]] @ U.T, solver).status != "infeasible"


@pytest.mark.parametrize("worst", [1.0, 1e-2, 1e-4])
@pytest.mark.parametrize("size", [1, 3, 8])
@pytest.mark.parametrize("solver", ["builtin", "cvxopt"])
def test_one_unstable_pole_is_infeasible(solver, worst, size):
    A = np.random.default_rng(size).normal(size=(size, size))
    A += (worst - np.linalg.eigvals(A).real.max()) * np.eye(size)
    assert strict_lyapunov(A, solver).status == "infeasible"


@pytest.mark.parametrize("units", [(1e9, 1, 1e-9), (1e-9, 1e-9, 1e-9), (1, 1e9, 1e9)])
def test_units_change_no_answer(solver, units):
    A = np.array([[0, 1, 0], [-2, -0.3, 1], [0, 0, -4]])
    plain, scaled = strict_lyapunov(A, solver), strict_lyapunov(A, solver, np.array(units))
    assert (scaled.status, scaled.value) == ("optimal", pytest.approx(plain.value, rel=1e-5))
    assert strict_lyapunov(A + np.eye(3), solver, np.array(units)).status == "infeasible"


def test_a_variable_in_one_constraint_of_many_is_still_held_to_it(solver):
    model, identity = lmi.Model(), np.eye(2)
    X, Y = model.symmetric("X", 2), model.symmetric("Y", 2)
    for size in np.linspace(0.5, 2, 150):
        model.for_all(Y << size * np.diag([1, 4]))
    model.for_all(lmi.block([[X, identity], [identity, Y]]) >> 0)
    model.minimize(lmi.trace(X))
    solution = model.solve(solver)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(2.5, rel=1e-5))


def test_picos_solves_a_problem_with_a_large_objective(f16):
    pc, model = pr.surrogate(f16.plant, f16.Q, f16.R, order=4), lmi.Model()
    P, matrices = model.symmetric("P", len(pc.A_pc)), (pc.Q_pc, pc.R_pc)
    model.for_all(lmi.riccati_lower_bound(pc.A_pc, pc.B_pc, P, *matrices, dt=0.01) >> 0)
    model.maximize(lmi.trace(P))
    problem = model.to_picos()
    problem.solve()
    expected = np.trace(scipy.linalg.solve_discrete_are(pc.A_pc, pc.B_pc, *matrices))
    assert (problem.value, model.solve().value) == pytest.approx((expected, expected), rel=1e-5)


def test_the_f16_has_a_guaranteed_cost_that_its_members_keep(f16):
    plant, model, identity = f16.plant, lmi.Model(f16.plant.parameters), np.eye(4)
    Y, X, L = model.symmetric("Y", 4), model.symmetric("X", 4), model.matrix("L", 2, 4)
    block = lmi.guaranteed_cost(*model.matrices(plant), Y, L, f16.Q, f16.R, dt=plant.dt)
    model.for_all(block >> 0)
    model.for_all(lmi.block([[X, identity], [identity, Y]]) >> 0)
    model.minimize(lmi.trace(X))
    solution = model.solve(prove=True)
    assert (solution.status, solution.grounds) == ("optimal", "measured")
    assert "allowance" in str(solution)
    K = solution[L].at() @ np.linalg.inv(solution[Y].at())
    ((name, ends),) = plant.box.items()
    for value in np.linspace(*ends, 5):
        A, B = plant.at(**{name: value})
        P = scipy.linalg.solve_discrete_lyapunov((A + B @ K).T, f16.Q + K.T @ f16.R @ K)
        assert 0 < np.trace(P) <= solution.value
