"""`max_evaluations` caps the calls of a model, and a model that trims is asked for fewer points."""

import re

import numpy as np
import pytest

import pcrobust as pr
from pcrobust.models import functions
from pcrobust.models.plant import family_of

BOX = {"k": (0.5, 1.5), "m": (1.0, 2.0)}


def matrices(k, m):
    return [[1, 0.1], [-0.1 * np.exp(k) / m, 0.9]], [0, 0.1 / m]


def use(plant, path):
    design = pr.lqr(plant, 1, 1)
    certificate = pr.certify(plant, design.K)
    assert certificate.verdict == "stable"
    assert certificate.verify()
    pr.worst_cost(plant, design.K, 1, 1, tolerance=0.2)
    pr.worst_gain(plant, design.K, tolerance=0.2)
    pr.disk_margin(plant, design.K, tolerance=0.2)
    pr.stability_margin(plant, design.K)
    pr.simulate(plant, design.K, x0=[1, 0], steps=20)
    design.save(path / "design.json")
    return design


@pytest.mark.parametrize("cap", [80, 300])
def test_a_cap_bounds_all_calls_of_a_function_that_is_not_traced(cap, tmp_path):
    calls = []

    def model(k, m):
        calls.append((k, m))
        return matrices(k, m)

    plant = pr.Plant.from_function(model, BOX, dt=0.1, trace=False, max_evaluations=cap)
    design = use(plant, tmp_path)
    assert len(calls) == cap
    assert f"at {cap} points" in str(design.certificate)
    exact = pr.lqr(pr.Plant.from_function(matrices, BOX, dt=0.1), 1, 1)
    np.testing.assert_allclose(design.K, exact.K, rtol=0.01)


def test_a_cap_bounds_all_calls_of_a_traced_function(tmp_path, monkeypatch):
    calls, call = [], functions.as_member
    monkeypatch.setattr(functions, "as_member", lambda result: calls.append(1) or call(result))
    plant = pr.Plant.from_function(matrices, BOX, dt=0.1, max_evaluations=80)
    built = len(calls)
    assert use(plant, tmp_path).certificate.grounds == "enclosed"
    assert len(calls) == built < 80


def tank(x, u, leak):
    return u - leak * np.sqrt(x)


def test_a_cap_counts_the_trims_of_nonlinear_equations():
    leaks = set()

    def dynamics(x, u, leak):
        leaks.add(leak)
        return tank(x, u, leak)

    options = {"x": [4], "u": [0], "fixed": ["x[0]"], "trace": False, "max_evaluations": 70}
    plant = pr.Plant.from_nonlinear(dynamics, {"leak": (0.4, 0.6)}, **options)
    assert pr.lqr(plant, 1, 1).certificate.verdict == "stable"
    assert len(leaks) == 70


@pytest.mark.parametrize("degree", [None, 4])
def test_too_small_a_cap_names_one_that_is_enough(degree):
    def build(cap):
        return pr.Plant.from_function(matrices, BOX, dt=0.1, degree=degree, max_evaluations=cap)

    with pytest.raises(pr.InputError, match="max_evaluations = 20 is too few") as error:
        build(20)
    enough = int(re.search(r"at least (\d+)", str(error.value))[1])
    build(enough)
    with pytest.raises(pr.InputError, match="too few"):
        build(enough - 1)


@pytest.mark.parametrize("cap", [-1, 0, 100.5, "many"])
def test_a_cap_is_a_positive_integer(cap):
    with pytest.raises(pr.InputError, match="max_evaluations"):
        pr.Plant.from_function(matrices, BOX, dt=0.1, max_evaluations=cap)


def test_a_model_that_trims_is_asked_for_fewer_points():
    trimmed = pr.Plant.from_nonlinear(
        tank, {"leak": (0.4, 0.6)}, x=[4], u=[0], fixed=["x[0]"], trace=False
    )
    plain = pr.Plant.from_function(matrices, BOX, dt=0.1, trace=False)
    assert family_of(trimmed).most_points == 512
    assert family_of(plain).most_points == 4096
    assert family_of(pr.plants.load("f16-envelope").plant).most_points == 512


def test_a_cap_must_pay_for_the_check_beside_each_switch():
    def model(k):
        return 0.01 * sum(abs(k - 0.07 * i) for i in range(1, 14)), 1

    with pytest.raises(pr.InputError, match="max_evaluations = 66 is too few"):
        pr.Plant.from_function(model, {"k": (0, 1)}, dt=1, max_evaluations=66)


def test_the_last_evaluations_check_the_formulas(monkeypatch):
    """The plain calls differ on a sliver that the first points miss."""
    call = functions.as_member

    def with_a_sliver(result):
        return call((result[0] + 1e-6 * (0.300 < result[0] < 0.303), 1))

    def build(cap):
        return pr.Plant.from_function(lambda k: (k, 1), {"k": (0, 1)}, dt=1, max_evaluations=cap)

    monkeypatch.setattr(functions, "as_member", with_a_sliver)
    assert "disagree" not in str(build(None))
    assert "measured; the trace of the model stopped: its formulas disagree" in str(build(1100))


def test_the_log_says_why_a_model_was_not_traced_and_which_degree_fits(caplog):
    with caplog.at_level("INFO", logger="pcrobust"):
        pr.Plant.from_function(lambda k: (np.real(k) ** 3, 1), {"k": (0, 1)}, dt=1)
    assert "not traced: numpy.real of a value" in caplog.text
    assert "a fit of degree 3" in caplog.text
