import chaospy
import control
import numpy as np
import pytest
import scipy.signal
import sympy

import pcrobust as pr
from pcrobust.models.plant import family_of

import cases
from support import assert_close, random_point, scalar

RANGES = {"k": (1, 3), "c": (999, 1001)}


def model(k, c):
    return np.array([[0.5, k * k / 10], [(c - 1000) / 10, 0.2]]), np.array([[0], [k]])


def samples(function=model, count=4):
    k, c = (g.ravel() for g in np.meshgrid(*(np.linspace(*e, count) for e in RANGES.values())))
    return {"k": k, "c": c}, *map(np.array, zip(*map(function, k, c), strict=True))


def from_coefficients():
    points, A, B = samples()
    fit = np.linalg.pinv(pr.Basis(RANGES, 2)(**points).T)
    return pr.Plant.from_coefficients(
        np.tensordot(fit, A, 1), np.tensordot(fit, B, 1), RANGES, dt=1
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda: pr.Plant.from_function(model, RANGES, dt=1),
        lambda: pr.Plant.from_sympy(*map(sympy.Matrix, model(*sympy.symbols("k c"))), RANGES, dt=1),
        lambda: pr.Plant.from_samples(*samples(), dt=1),
        from_coefficients,
    ],
)
def test_each_constructor_gives_the_same_polynomial(build):
    plant = build()
    assert plant.fit_error == 0
    assert_close(np.hstack(plant.at(k=1.3, c=999.2)), np.hstack(model(1.3, 999.2)), 1e-11)
    reference = pr.lqr(pr.Plant.from_function(model, RANGES, dt=1), 1, 1)
    assert_close(pr.lqr(plant, 1, 1).K, reference.K, 1e-6)


def test_discretize_holds_each_member():
    plant = cases.two_mass_continuous()
    A, B = plant.at(k=0.7, m=1.1)
    expected = scipy.signal.cont2discrete((A, B, np.eye(4), np.zeros((4, 1))), 0.2)[:2]
    assert_close(np.hstack(plant.discretize(0.2).at(k=0.7, m=1.1)), np.hstack(expected), 1e-12)
    with pytest.raises(pr.InputError, match="already discrete"):
        plant.discretize(0.2).discretize(0.2)


def test_the_fit_error_is_that_of_fresh_points():
    plant = pr.Plant.from_function(lambda z: (np.exp(z), 1), {"z": (-1, 1)}, dt=1, degree=4)
    z = np.linspace(-1, 1, 200)
    worst = np.abs(family_of(plant).fit.expansion(z[:, None])[:, 0, 0] - np.exp(z)).max() / np.e
    assert plant.fit_error == pytest.approx(worst, rel=0.2)


def test_a_smooth_function_of_many_parameters_is_fitted_and_proved():
    aircraft = pr.plants.load("lateral-aircraft").plant

    def rates(**values):
        A, B = aircraft.at(**values)
        return 20 * (A - np.eye(4)), 20 * B

    plant = pr.Plant.from_function(rates, aircraft.parameters, dt=0).discretize(0.05)
    values = random_point(np.random.default_rng(0), plant)
    fitted = family_of(plant).fit.expansion(np.array([[*values.values()]]))[0, :, :4]
    assert 0 < plant.fit_error < 1e-4
    assert_close(fitted, plant.at(**values)[0], plant.fit_error)
    assert pr.certify(plant, cases.DESIGNS["aircraft"].K).verdict == "stable"


def test_a_poor_fit_warns():
    with pytest.warns(pr.AccuracyWarning, match="fit has an error"):
        pr.Plant.from_function(lambda z: (np.sign(z), 1), {"z": (-1, 1)}, dt=1)


@pytest.mark.parametrize(("levels", "degree"), [(4, None), (5, None), (6, 3)])
def test_a_grid_does_not_hide_the_fits_error(levels, degree):
    a, b = (g.ravel() for g in np.meshgrid(np.linspace(0.1, 2, levels), np.linspace(1, 2, 4)))
    with pytest.warns(pr.AccuracyWarning, match="fit has an error"):
        plant = pr.Plant.from_samples({"a": a, "b": b}, -1 / a - b, None, dt=0, degree=degree)
    assert plant.fit_error > abs(plant.at(a=0.25, b=1)[0].item() + 5) / 12 / 4


def test_a_fit_is_never_extrapolated_silently():
    z = np.linspace(0, 1, 5)
    with pytest.warns(pr.AccuracyWarning, match="do not cover the support"):
        plant = pr.Plant.from_samples({"z": z}, z[:, None, None], None, {"z": (0, 2)}, dt=1)
    with pytest.warns(pr.AccuracyWarning, match="extrapolated"):
        plant.at(z=3)


def test_an_unbounded_law_is_cut_to_its_central_box():
    plant = scalar("z", z=chaospy.Normal(1, 2))
    assert plant.coverage == 0.9999
    assert plant.box["z"] == pytest.approx((1 - 2 * 3.890592, 1 + 2 * 3.890592))


def test_python_control_systems_bring_their_labels():
    def system(k):
        return control.ss([[k]], [[1]], [[1]], 0, 0.1, states=["level"], inputs=["valve"])

    stack = pr.Plant.from_samples({"k": [0, 1]}, [system(0), system(1)], None)
    for plant in (stack, pr.Plant.from_function(system, {"k": (0, 1)})):
        assert (plant.states, plant.inputs, plant.dt) == (("level",), ("valve",), 0.1)
        assert_close(np.hstack(plant.at(k=0.3)), [[0.3, 1]], 1e-12)
    for dt in (0, 0.2):
        with pytest.raises(pr.InputError, match=r"disagrees with the model's dt = 0\.1"):
            pr.Plant.from_function(system, {"k": (0, 1)}, dt=dt)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda kk: (kk, 1), r"unknown argument of the model 'k'.*Did you mean 'kk'"),
        (lambda k: (np.sqrt(k), 1), r"at k = -1: A must be finite; found NaN"),
        (lambda k: (k + 1j, 1), "must be real; found complex"),
        (lambda k: (np.ones((2, 3)), None), r"A must be square; found shape \(2, 3\)"),
        (
            lambda k: (np.eye(2), np.ones((3, 1))),
            r"B must have shape \(2, any\); found shape \(3, 1\)",
        ),
        (lambda k: np.eye(3), r"must return \(A, B\)"),
        (lambda k: (1 / k, 1), "at k = 0: the model raised ZeroDivisionError"),
    ],
)
def test_a_bad_model_is_named(function, message):
    with pytest.raises(pr.InputError, match=message):
        pr.Plant.from_function(function, {"k": (-1, 1)}, dt=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: scalar("mas", mass=(1, 2)), "unknown parameter 'mas'.*Did you mean 'mass'"),
        (lambda: scalar("z").at(Z=1), "Did you mean 'z'"),
        (lambda: scalar("1e-3*E*z"), "unknown parameter 'E'"),
        (lambda: scalar("1/z"), "denominator z vanishes"),
        (lambda: scalar("1/(z - 0.3)**2"), r"vanishes on the box, at or next to z = 0\.3"),
        (lambda: scalar("1/(z**500 - 0.5)"), "vanishes on the box"),
        (lambda: scalar("z", dt=-1), "dt must be"),
        (lambda: pr.Plant.from_function(model, RANGES), "dt must be the sampling period"),
        (lambda: pr.Plant.from_samples(*samples(count=2), dt=1, degree=2), "too few samples"),
        (lambda: pr.Plant.from_function(model, RANGES, dt=1, degree=500), "too large"),
        (lambda: pr.Plant.from_function(model, RANGES, dt=1, states=["x"]), "2 distinct names"),
        (lambda: pr.lqr(scalar("z"), 1, 1), "no input"),
    ],
)
def test_bad_descriptions_are_named(call, message):
    with pytest.raises(pr.InputError, match=message):
        call()
