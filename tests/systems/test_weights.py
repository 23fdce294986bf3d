import chaospy
import numpy as np
import pytest
import scipy.stats

import pcrobust as pr

import cases
from support import assert_close

A, B = np.array([[1, 1], [0, 1]]), np.array([[0], [1]])


def gain(Q=((2.0, 0.0), (0.0, 2.0)), R=((1.0,),), A=A * 1.0, B=B * 1.0, **options):
    plant = pr.Plant.from_function(lambda k: (A, B), {"k": (0, 1)}, dt=1)
    return pr.lqr(plant, Q, R, certify=False, **options).K


@pytest.mark.parametrize(
    "form",
    [
        {"Q": 2},
        {"Q": [2, 2]},
        {"Q": 2 * np.eye(2, dtype=np.uint8), "R": np.uint8(1)},
        {"R": 1},
        {"B": [0, 1]},
        {"A": A.tolist(), "B": B.tolist()},
        {"A": A.astype(np.uint8), "B": B.astype(np.uint8)},
        {"x0": np.eye(2, dtype=int)},
    ],
)
def test_loose_forms_give_the_clean_result(form):
    assert_close(gain(**form), gain(), 1e-12)


def test_rounding_does_not_make_q_asymmetric():
    assert_close(gain(Q=[[2, 1 + 4.5e-16], [1, 2]]), gain(Q=[[2, 1], [1, 2]]), 1e-12)


@pytest.mark.parametrize(
    ("law", "twin"),
    [
        (chaospy.Uniform(0.5, 10), scipy.stats.uniform(0.5, 9.5)),
        (chaospy.Beta(2, 5, 0.5, 10), scipy.stats.beta(2, 5, loc=0.5, scale=9.5)),
        (chaospy.TruncNormal(1, 6, 3, 1), scipy.stats.truncnorm(-2, 3, 3, 1)),
        (chaospy.Triangle(1, 2, 5), scipy.stats.triang(0.25, 1, 4)),
    ],
)
def test_scipy_laws_design_as_chaospys_do(law, twin):
    design = pr.lqr(cases.two_mass(law), 1, 1)
    assert_close(pr.lqr(cases.two_mass(twin), 1, 1).K, design.K, 1e-7)
    assert design.certificate.coverage == 1


def test_a_parameters_units_do_not_matter():
    plain = pr.Plant.from_sympy([["1 + z/2"]], [1], {"z": (-1, 1)}, dt=1)
    offset = pr.Plant.from_function(lambda z: (z / 2 - 499, 1), {"z": (999, 1001)}, dt=1)
    for method in ("optimal", "galerkin"):
        assert_close(
            pr.lqr(offset, 1, 1, method=method).K, pr.lqr(plain, 1, 1, method=method).K, 1e-8
        )


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ({"Q": [[2, 1.001], [1, 2]]}, "Q must be symmetric"),
        ({"Q": [[1, 2], [2, 1]]}, "Q must be positive semidefinite"),
        ({"Q": np.eye(3)}, r"Q must have shape \(2, 2\).*found shape \(3, 3\)"),
        ({"Q": [1, np.nan]}, "Q must be finite; found NaN"),
        ({"Q": [1, 1j]}, "Q must be real"),
        ({"R": 0}, "R must be positive definite"),
        ({"R": -1}, "R must be positive definite"),
        ({"N": [2, 0]}, "N makes the cost indefinite"),
        ({"x0": [1, 2, 3]}, "x0 must be a vector of length 2"),
        ({"method": "Galerkin"}, "Did you mean 'galerkin'"),
        ({"order": 1.5}, "order must be an integer"),
        ({"decay": 1.5}, "decay bounds the spectral radius"),
        ({"time_limit": -1}, "time_limit must be"),
        ({"integral_action": np.eye(2)}, "has 2 rows, but 1 inputs"),
        ({"integral_action": [1, 0]}, "followed by 1 integrators"),
    ],
)
def test_bad_arguments_are_named(form, message):
    with pytest.raises(pr.InputError, match=message):
        gain(**form)
