import pickle

import chaospy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pcrobust as pr
from pcrobust import lmi

from support import assert_close, legendre_rule, random_plant, random_point, rngs, scalar

BOX = {"k": (1, 2), "m": (1, 4)}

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
        (lambda m, P, X: X / P[0, 0], "scalar without variables"),
        (lambda m, P, X: P / (m.parameter("k") - 1.25), "changes sign at k = 1.25"),
        (
            lambda m, P, X: P / (m.parameter("k") - 1.3) ** 2,
            "is zero, or too nearly so, at k = 1.3",
        ),
        (lambda m, P, X: P / (m.parameter("k") - 1), "is zero.* at k = 1"),
        (
            lambda m, P, X: m.for_all((P / m.parameter("k")).at(k=m.parameter("k") - 1.5) >> 0),
            "constraint 1 .*changes sign at k = 1.5",
        ),
        (lambda m, P, X: P.at(k=X[0, 0]), "scalar without variables"),
        (lambda m, P, X: (2 * m.parameter("k")).at(), "missing: k"),
        (lambda m, P, X: P.diff("K"), "Did you mean 'k'"),
        (lambda m, P, X: lmi.block([[X, 0], [0, 0]]), "is open"),
        (lambda m, P, X: lmi.root_det(X), "needs a symmetric matrix"),
        (lambda m, P, X: lmi.root_det(P), "does not depend on the parameters"),
        (lambda m, P, X: m.minimize(lmi.root_det(X + X.T)), "can only be maximised"),
        (lambda m, P, X: m.for_all(lmi.root_det(X + X.T) <= 1), "can only be maximised"),
        (lambda m, P, X: m.for_all(lmi.root_det(X + X.T) == 1), "can only be maximised"),
        (lambda m, P, X: lmi.Simplex(0), "at least 1"),
        (lambda m, P, X: P + np.full((2, 2), np.nan), "NaN"),
        (lambda m, P, X: m.minimize(P), "must be a scalar"),
        (lambda m, P, X: m.minimize(lmi.trace(P)), "depends on the parameters"),
        (lambda m, P, X: m.minimize(X[0, 0] * (1 + (m.parameter("k") - 1) ** 300)), "depends on"),
        (lambda m, P, X: m.for_all(P), "expected a constraint"),
        (lambda m, P, X: m.symmetric("P", 2), "name of its own"),
        (lambda m, P, X: m.scalar("t", degree={"K": 1}), "Did you mean 'k'"),
        (lambda m, P, X: np.sin(m.parameter("k")), "numpy.sin does not apply.*polynomial"),
        (lambda m, P, X: np.maximum(0, X), "numpy.maximum does not apply"),
        (lambda m, P, X: m.symmetric("Y", 40, degree=9), "8,213 unknowns.*too large.*Lower"),
        (
            lambda m, P, X: m.for_all(P >> 0, splits=30),
            r"constraint 1 \(for_all.*2 in k.*too large.*Lower its splits",
        ),
        (lambda m, P, X: m.projected(P >> 0, order=10**6), "too large.*Lower"),
    ],
)
def test_mistakes_are_named(mistake, message):
    model = lmi.Model({"k": (1, 2)})
    P, X = model.symmetric("P", 2, degree=2), model.matrix("X", (2, 2))
    with pytest.raises(pr.InputError, match=message):
        mistake(model, P, X)


def test_scalars_may_have_a_row_or_a_column_of_zeros():
    t = lmi.Model({"t": (-1, 1)}).parameter("t")
    assert_close(lmi.block([[0, t], [0, 0]]).at(t=0.1), [[0, 0.1], [0, 0]], 1e-15)


def test_advice_names_only_what_can_help():
    model = lmi.Model({f"p{i}": (0, 1) for i in range(15)})
    total = sum(model.parameter(f"p{i}") for i in range(15))
    model.for_all(model.scalar("x") >= 0)
    with pytest.raises(pr.InputError, match=r"constraint 2 .*32,768.*Fix the parameters") as caught:
        model.for_all(model.scalar("y") >= total, splits=2)
    assert "splits" not in str(caught.value)


def test_a_model_that_is_too_large_names_its_largest_constraint():
    model = lmi.Model({"k": (1, 2)})
    P = model.symmetric("P", 2, degree=2)
    for splits in (11, 12, 11, 11, 11):
        model.for_all(P >> 0, splits=splits)
    with pytest.raises(pr.InputError, match=r"too large.*constraint 2 .*Lower its splits"):
        model.solve()


@pytest.mark.parametrize(
    "entry",
    [
        "k**3/(1 + k) - 2*k",
        "exp(-k)*sin(2*k) + log(k)/cos(k/2)",
        "sqrt(k)*atan(k) + tanh(k) - tan(k/2)",
        "asin(k/3) + acos(k/4) + asinh(k) + erf(k) + erfc(2*k)",
    ],
)
@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_derivative_is_that_of_differences(entry, dt):
    plant = pr.Plant.from_sympy([[entry, 1], ["-k", "-m"]], [0, "1/m"], BOX, dt=0)
    plant = plant.discretize(dt) if dt else plant
    slope = lmi.block([list(lmi.Model(BOX).matrices(plant))]).diff("k").at(k=1.3, m=2)
    above, below = (np.hstack(plant.at(k=1.3 + step, m=2)) for step in (1e-5, -1e-5))
    assert_close(slope, (above - below) / 2e-5, 1e-8)


def test_a_kink_or_a_fit_has_no_derivative(f16):
    with pytest.raises(pr.InputError, match="kink or a jump in 'z'"):
        lmi.Model({"z": (-1, 1)}).matrices(scalar("Abs(z)"))[0].diff("z")
    with pytest.raises(pr.InputError, match="known only from its values"):
        lmi.Model(f16.plant.parameters).matrices(f16.plant)[0].diff("V")


@pytest.mark.parametrize("degree", [3, {"k": 3, "m": 1}, {"k": 12, "m": 1}])
def test_a_variable_is_differentiated_and_substituted_in_its_own_units(degree):
    model = lmi.Model(BOX)
    k, m, x = model.parameter("k"), model.parameter("m"), model.scalar("x", degree=degree)
    model.for_all(x == k**2 * m)
    solution = model.solve()
    assert solution[x.diff("k")].at(k=1.5, m=2) == pytest.approx(6)
    assert solution[x.at(k=m / 2, m=k)].at(k=1.5, m=3) == pytest.approx(1.5**3)
    assert solution[x.at(m=2)].at(k=1.5) == pytest.approx(4.5)


def test_a_step_may_not_leave_the_range_of_a_delay():
    plant = scalar("z - 2", 1, dt=0).discretize(0.1, delay=(0.02, 0.08))
    model = lmi.Model(plant.parameters)
    B, delay = model.matrices(plant)[1], model.parameter("delay")
    assert_close(B.at(delay=delay + 0.01).at(z=0, delay=0.05), plant.at(z=0, delay=0.06)[1], 1e-12)
    with pytest.raises(pr.InputError, match="reaches further"):
        B.at(delay=delay + 0.05)


def test_only_the_parameters_that_matter_need_a_value():
    plant = pr.Plant.from_sympy([["-k"]], ["m"], BOX, dt=0).discretize(0.1)
    assert lmi.Model(BOX).matrices(plant)[0].at(k=2).item() == pytest.approx(np.exp(-0.2))


def test_a_dependence_near_one_end_is_not_missed():
    model = lmi.Model({"z": (-1, 1)})
    A = model.matrices(scalar("Max(0, z - 0.9999)"))[0]
    with pytest.raises(pr.InputError, match="not an array of numbers"):
        np.array(A)
    with pytest.raises(pr.InputError, match="depends on the parameters"):
        model.minimize(model.scalar("x") + A[0, 0])


def test_the_system_is_the_plants_own():
    plant = pr.Plant.from_sympy([["-1/k"]], ["m"], BOX, dt=0, C=[["k*m"]], D=[["exp(k)"]])
    found = [M.at(k=1.5, m=3).item() for M in lmi.Model(BOX).system(plant)]
    assert found == pytest.approx([-1 / 1.5, 3, 4.5, np.exp(1.5)], rel=1e-14)


def test_expectations_of_ratios_functions_and_steps():
    model = lmi.Model({"R": (1, 1000), "z": (-1, 1)})
    R, A = model.parameter("R"), model.matrices(scalar("exp(z)"))[0]
    assert float(lmi.expectation(A / R)) == pytest.approx(np.sinh(1) * np.log(1000) / 999, rel=1e-9)
    step = model.matrices(scalar("Piecewise((1, z > 0.9), (0, True))"))[0]
    with pytest.warns(pr.AccuracyWarning, match="expectation is inexact"):
        assert float(lmi.expectation(step)) == pytest.approx(0.05, rel=0.1)


def test_a_projection_of_high_order_keeps_its_digits():
    model = lmi.Model({"z": (0, 1)})
    x = model.scalar("x", degree=30)
    model.projected((0.01 + model.parameter("z")) * x == 1, order=30)
    nodes, weights = np.polynomial.legendre.leggauss(31)
    expected = weights @ (1 / (1.02 + nodes))
    assert model.solve()[lmi.expectation(x)].at() == pytest.approx(expected, rel=1e-10)


def test_a_simplex_is_uniform():
    model = lmi.Model({"w": lmi.Simplex(4), "k": (0, 2)})
    w, k = model.parameter("w"), model.parameter("k")
    assert float(lmi.expectation(k * w[0] * w[3] + w[1] ** 2)) == pytest.approx(1 / 20 + 1 / 10)
    assert float(lmi.expectation(1 / (1 + w[3]))) == pytest.approx(12 * np.log(2) - 7.5)
    assert (w[0] - w[2]).at(w=[0.5, 0, 0.2, 0.3]) == pytest.approx(0.3)
    with pytest.raises(pr.InputError, match="whose sum is 1"):
        w[0].at(w=[2, -1, 0, 0])


@pytest.mark.parametrize("degree", [2, {"w": 1, "k": 1}])
def test_a_variable_on_a_simplex_meets_an_identity(degree):
    model = lmi.Model({"w": lmi.Simplex(3), "v": lmi.Simplex(3), "k": (0, 2)})
    w, x = model.parameter("w"), model.scalar("x", degree=degree)
    model.for_all(x == 1 + model.parameter("k") * w[2])
    following = model.solve()[x.at(w=model.parameter("v"))]
    assert following.at(v=[0.2, 0.3, 0.5], w=[1, 0, 0], k=2) == pytest.approx(2)


def test_samples_can_be_matched_exactly():
    k = np.linspace(0, 1, 7)
    plant = pr.Plant.from_samples({"k": k}, k[:, None, None] ** 2, np.ones((7, 1, 1)), dt=0)
    model = lmi.Model(plant.parameters)
    X = pinned(model, "X", model.matrices(plant)[0], degree=2)
    assert model.solve()[lmi.expectation(X)].at().item() == pytest.approx(1 / 3)


def test_a_solution_with_a_long_sum_and_a_black_box_can_be_pickled():
    plant = pr.Plant.from_function(lambda a: (a * a, 1), {"a": (0, 1)}, dt=0, trace=False)
    model = lmi.Model(plant.parameters)
    A, x = model.matrices(plant)[0], model.scalar("x")
    model.for_all(sum(x - A for _ in range(400)) >= 0)
    model.minimize(x)
    copy = pickle.loads(pickle.dumps(model.solve(prove=True)))
    assert (float(copy["x"]), copy.grounds) == (pytest.approx(1), "measured")


def test_a_copy_of_a_measured_plant_stays_measured_when_another_parameter_is_fixed():
    plant = pr.Plant.from_function(lambda a: (a * a, 1), {"a": (0, 1)}, dt=0, trace=False)
    model = lmi.Model({"a": (0, 1), "b": (0, 1)})
    x = model.scalar("x")
    model, x, room = pickle.loads(pickle.dumps((model, x, x - model.matrices(plant)[0])))
    model.for_all(room.at(b=0.5) >= 0)
    model.minimize(x)
    assert model.solve(prove=True).grounds == "measured"
