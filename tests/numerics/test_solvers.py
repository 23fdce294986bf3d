import numpy as np
import scipy.linalg
import sympy
from hypothesis import given
from hypothesis import strategies as st

from pcrobust.numerics.scaling import state_scales
from pcrobust.systems.timebase import TimeBase

from support import assert_close, periods, random_weights, rngs, scipy_gain


def stable_stack(rng, time, n):
    A = rng.normal(size=(5, n, n))
    return time.shifted(A, A, (time.worst_growth(A) + 0.05)[:, None, None])[0]


@given(rngs, periods, st.integers(1, 6))
def test_lyapunov_matches_scipy(rng, dt, n):
    time = TimeBase.of(dt)
    A, Q, X = stable_stack(rng, time, n), random_weights(rng, n, 1)[0], random_weights(rng, n, 1)[0]
    for member, P, Y in zip(A, *time.lyapunov(A, Q, X), strict=True):
        solve = (
            scipy.linalg.solve_discrete_lyapunov if dt else scipy.linalg.solve_continuous_lyapunov
        )
        sign = 1 if dt else -1
        assert_close(P, solve(member.T, sign * Q), 1e-8)
        assert_close(Y, solve(member, sign * X), 1e-8)


def test_a_companion_matrix_keeps_its_digits():
    A = scipy.linalg.companion(np.poly(np.exp(-0.01 * np.arange(1, 6))))
    exact = sympy.Matrix(A).applyfunc(sympy.Rational)
    operator = sympy.eye(25) - sympy.kronecker_product(exact.T, exact.T)
    expected = operator.to_DM().to_field().inv().to_Matrix() * sympy.eye(5).reshape(25, 1)
    assert_close(TimeBase.of(1).lyapunov(A[None], np.eye(5))[0].reshape(25, 1), expected, 1e-4)


def test_an_unstable_member_spoils_only_itself():
    P, _ = TimeBase.of(1).lyapunov(np.array([0.5, 1.0, -7.0]).reshape(3, 1, 1), np.eye(1))
    np.testing.assert_allclose(P.ravel(), [4 / 3, np.nan, np.nan])


@given(rngs, periods, st.sampled_from([1, 3, 12]))
def test_indefinite_solution_has_the_given_decrease(rng, dt, n):
    time, A = TimeBase.of(dt), rng.normal(size=(2, n, n))
    assert_close(time.decrease(A, time.indefinite_lyapunov(A, np.eye(n))), [np.eye(n)] * 2, 1e-7)


@given(rngs, periods, st.integers(1, 6), st.integers(1, 3))
def test_riccati_matches_scipy(rng, dt, n, m):
    A, B = rng.normal(size=(3, n, n)), rng.normal(size=(3, n, m))
    weights = random_weights(rng, n, m)
    for a, b, K in zip(A, B, TimeBase.of(dt).riccati(A, B, *weights)[1], strict=True):
        assert_close(K, scipy_gain(a, b, *weights, dt), 1e-6)


def test_riccati_falls_back_where_doubling_finds_the_wrong_root():
    one = np.ones((1, 1))
    P, K = TimeBase.of(1).riccati(2 * one[None], one[None], 0 * one, one, 0 * one)
    np.testing.assert_allclose([P.item(), K.item()], [3, -1.5])


@given(rngs)
def test_state_scales_remove_units_even_from_a_triangle(rng):
    A, units = np.triu(rng.uniform(0.5, 1, (4, 4))), 10.0 ** rng.uniform(-6, 6, 4)
    scaled = A * units[:, None] / units
    scales = state_scales(scaled)
    assert np.abs(scaled * scales / scales[:, None]).max() < 8
