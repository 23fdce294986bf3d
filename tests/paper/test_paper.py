import chaospy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pcrobust as pr

import cases
from support import assert_close, periods, random_plant, random_weights, rngs


@pytest.mark.parametrize(
    ("order", "method", "solver"),
    [(order, method, None) for order in range(1, 8) for method in ("galerkin", "lmi")]
    + [(order, "lmi", solver) for order in (1, 4) for solver in ("cvxopt", "qics")],
)
def test_the_authors_gains(f16, order, method, solver):
    design = pr.lqr(f16.plant, f16.Q, f16.R, method=method, order=order, solver=solver)
    np.testing.assert_allclose(design.K, cases.AUTHORS_GAINS[order], rtol=1e-4)
    assert design.certificate.verdict == "stable"


def test_the_f16s_costs(f16):
    designs = [
        pr.lqr(f16.plant, f16.Q, f16.R, method=m) for m in ("nominal", "galerkin", "optimal")
    ]
    assert [d.cost for d in designs] == pytest.approx([23843.63, 23178.99, 22851.00], rel=2e-5)
    assert designs[0].lower_bound == pytest.approx(18665.83, rel=2e-5)


@settings(max_examples=10)
@given(rngs, st.integers(1, 2), periods)
def test_both_routes_agree(rng, d, dt):
    plant, (Q, R, N) = random_plant(rng, n=2, d=d, dt=dt, spread=0.1), random_weights(rng, 2, 2)
    K = [pr.lqr(plant, Q, R, N=N, method=m, order=2, certify=False).K for m in ("lmi", "galerkin")]
    assert_close(*K, 1e-4)


def test_both_routes_agree_for_a_normal_law():
    plant = cases.two_mass(chaospy.Normal(3, 0.3))
    assert_close(*(pr.lqr(plant, 1, 1, method=m, order=3).K for m in ("lmi", "galerkin")), 1e-5)


@pytest.mark.parametrize("method", ["galerkin", "lmi", "nominal"])
def test_an_unstable_gain_comes_with_a_warning(method):
    with pytest.warns(pr.StabilityWarning, match="not proved stable.*unstable at z"):
        design = pr.lqr(cases.galerkin_fails(), 1, 1, method=method, order=7)
    assert (design.certificate.verdict, design.cost) == ("unstable", np.inf)
    unchecked = pr.lqr(cases.galerkin_fails(), 1, 1, method=method, order=7, certify=False)
    assert (unchecked.certificate, unchecked.cost) == (None, np.inf)
    assert "not checked" in str(unchecked)
