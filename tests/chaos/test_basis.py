import itertools

import chaospy
import numpy as np
import pytest
import scipy.special
import scipy.stats
import sympy
from hypothesis import given

import pcrobust as pr

from support import assert_close, rngs

x = sympy.Symbol("x")
DENSITIES = {
    "uniform": ((2, 5), sympy.Rational(1, 3), (2, 5)),
    "normal": (
        chaospy.Normal(),
        sympy.exp(-(x**2) / 2) / sympy.sqrt(2 * sympy.pi),
        (-sympy.oo, sympy.oo),
    ),
    "beta": (chaospy.Beta(2, 3), 12 * x * (1 - x) ** 2, (0, 1)),
    "gamma": (chaospy.Gamma(2), x * sympy.exp(-x), (0, sympy.oo)),
}


def jacobi_rule(count):
    nodes, weights = scipy.special.roots_jacobi(count, 4, 1)
    return 2 + nodes, weights


@pytest.mark.parametrize(
    ("law", "rule"),
    [
        (chaospy.Uniform(-1, 1), scipy.special.roots_legendre),
        (
            chaospy.Uniform(999, 1001),
            lambda k: scipy.special.roots_legendre(k) + np.array([[1000], [0]]),
        ),
        (chaospy.Normal(), scipy.special.roots_hermitenorm),
        (chaospy.Beta(2, 5, 1, 3), jacobi_rule),
        (scipy.stats.gamma(2.5), lambda k: scipy.special.roots_genlaguerre(k, 1.5)),
    ],
)
def test_orthonormal_at_order_60_by_scipys_rules(law, rule):
    nodes, weights = rule(61)
    values = pr.Basis({"x": law}, 60)(x=nodes)
    assert_close((values * weights / weights.sum()) @ values.T, np.eye(61), 1e-10)


@pytest.mark.parametrize(
    ("law", "twin"),
    [
        (chaospy.TruncNormal(-1, 2), scipy.stats.truncnorm(-1, 2)),
        (chaospy.Trunc(chaospy.Normal(), -1, 1), scipy.stats.truncnorm(-1, 1)),
        (chaospy.Triangle(0, 0.3, 1), scipy.stats.triang(0.3)),
        (chaospy.LogNormal(0, 0.1), scipy.stats.lognorm(0.1)),
        (2 * chaospy.Uniform() + 1, scipy.stats.uniform(1, 2)),
        (3 - chaospy.Beta(2, 5), scipy.stats.beta(5, 2, 2)),
        (1 - chaospy.Triangle(0, 0.3, 1), scipy.stats.triang(0.7)),
        (scipy.stats.weibull_min(2), scipy.stats.weibull_min(2)),
    ],
)
def test_any_law_is_orthonormal_under_its_own_density(law, twin):
    basis = pr.Basis({"x": law}, 3)
    lower, upper = twin.ppf([1e-16, 1 - 1e-16])
    nodes, weights = scipy.special.roots_legendre(8)
    edges = np.linspace(lower, upper, 1001)
    points = (edges[:-1, None] + np.diff(edges)[:, None] * (1 + nodes) / 2).ravel()
    masses = twin.pdf(points) * np.tile(weights, 1000) * (edges[1] - edges[0]) / 2
    values = basis(x=points)
    assert_close((values * masses) @ values.T, np.eye(4), 1e-8)


@pytest.mark.parametrize("name", DENSITIES)
@pytest.mark.parametrize("normalization", ["orthonormal", "classical"])
def test_exact_tensors_equal_direct_integrals(name, normalization):
    law, density, ends = DENSITIES[name]
    basis = pr.Basis({"x": law}, 2, normalization=normalization)
    phi = basis.to_sympy()
    for index in [(1, 1, 2), (2, 2, 2), (1, 2, 2, 2), (1, 1, 1, 1, 2, 2)]:
        integrand = sympy.expand(sympy.Mul(*(phi[i] for i in index)) * density)
        integral = sympy.integrate(integrand, (x, *ends))
        assert sympy.simplify(basis.moments(len(index), exact=True)[index] - integral) == 0
        assert basis.moments(len(index))[index] == pytest.approx(float(integral), abs=1e-11)


def test_classical_polynomials_are_the_textbooks():
    z = np.linspace(0.1, 0.9, 5)
    for law, polynomial in [
        ((-1, 1), scipy.special.eval_legendre),
        (chaospy.Normal(), scipy.special.eval_hermitenorm),
        (chaospy.Gamma(3), lambda k, z: scipy.special.eval_genlaguerre(k, 2, z)),
        (chaospy.Beta(2, 4, -1, 1), lambda k, z: scipy.special.eval_jacobi(k, 3, 1, z)),
    ]:
        values = pr.Basis({"z": law}, 5, normalization="classical")(z=z)
        assert_close(values, [polynomial(k, z) for k in range(6)], 1e-12)


@given(rngs)
def test_tensors_are_symmetric_and_contract(rng):
    laws = {"a": chaospy.Beta(*rng.uniform(1, 4, 2)), "b": chaospy.Gamma(rng.uniform(1, 4))}
    basis = pr.Basis(laws, 4)
    triple, quadruple, sextuple = (basis.moments(k) for k in (3, 4, 6))
    i, j, k, m = rng.integers(0, 6, 4)
    values = [quadruple[order] for order in itertools.permutations((i, j, k, m))]
    np.testing.assert_allclose(values, values[0], rtol=1e-13)
    assert quadruple[i, j, k, m] == pytest.approx(triple[i, j, :] @ triple[:, k, m], abs=1e-9)
    first = rng.integers(0, 3, 6)
    chained = quadruple[(*first[:3], slice(None))] @ quadruple[(slice(None), *first[3:])]
    assert sextuple[tuple(first)] == pytest.approx(chained, abs=1e-9)


def test_a_large_tensor_gives_entries_but_is_never_dense():
    tensor = pr.Basis(dict.fromkeys("abcd", (-1, 1)), 5).moments(6)
    assert tensor[1, 1, 2, 2, 3, 3] == pytest.approx(1)
    with pytest.raises(pr.InputError, match="too large"):
        np.asarray(tensor)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (chaospy.Uniform(2, 1), "'k'.*lower bound must be below"),
        ((1, 1), "lower bound"),
        ((0, np.inf), "finite"),
        (chaospy.Normal(0, -1), "positive"),
        (scipy.stats.norm(0, -1), "positive"),
        (chaospy.Binomial(3, 0.5), "discrete.*Rewrite"),
        (scipy.stats.poisson(3), "discrete.*Rewrite"),
        (chaospy.Normal(chaospy.Uniform(), 1), "independent.*Rewrite"),
        (chaospy.MvNormal([0, 0], [[1, 0.5], [0.5, 1]]), "independent.*Rewrite"),
        (scipy.stats.multivariate_normal([0, 0]), "independent.*Rewrite"),
        (1.5, "expected a chaospy distribution"),
    ],
)
def test_bad_laws_are_named(law, message):
    with pytest.raises(pr.InputError, match=message):
        pr.Basis({"k": law}, 2)


def test_laws_derived_from_one_another_are_refused():
    first = chaospy.Uniform()
    with pytest.raises(pr.InputError, match="'a' and 'b' are dependent"):
        pr.Basis({"a": first, "b": first + 1}, 1)
