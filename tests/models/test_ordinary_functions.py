"""Checks, conversions and tables, as engineers write them in a model."""

import math

import numpy as np
import pytest
from scipy import interpolate

import pcrobust as pr
from pcrobust.models.plant import family_of

BOX = {"k": (1, 2), "m": (0, 4)}
X = np.array([0.5, 0.9, 1.3, 1.45, 1.8, 2.5])
Y = np.sin(3 * X)


def assert_read(scalar):
    plant = pr.Plant.from_function(lambda k, m: ([[scalar(k, m)]], 1), BOX, dt=0)
    assert family_of(plant).grounds != "measured", plant
    for k in [*np.linspace(1, 2, 23), 1.3, 1.45]:
        assert plant.at(k=k, m=k)[0].item() == pytest.approx(scalar(k, k), rel=1e-11, abs=1e-13)
    return plant


def checked(k, m):
    assert k > 0 and m >= 0, "both are physical"
    assert 0.5 < k <= 2
    assert np.all(np.array([k, 1 + m]) > 0) and not (np.array([k, m]) < 0).any()
    assert k != 0 and math.isfinite(m) and not np.isnan(k)
    if k * k - m * k + m * m < 0.7 or np.exp(-m) > 1.5:
        raise ValueError("out of range")
    return k if k else m


@pytest.mark.parametrize(
    "scalar",
    [
        checked,
        lambda k, m: -k if k < 3 else m,
        lambda k, m: float(k) * np.float64(m) + float("2.5"),
        lambda k, m: sum(map(float, np.array([k, m], dtype=float).astype(float))),
        lambda k, m: np.array([1, float(max(0, k - 1.5))])[1],
        lambda k, m: k * isinstance(2.0, float) * (float is float) * (X.dtype == float),
    ],
)
def test_a_check_with_one_outcome_and_a_conversion_are_read(scalar):
    assert_read(scalar)


@pytest.mark.parametrize(
    "is_odd",
    [
        lambda k, m: abs(k - 1.31371) < 1e-9,
        lambda k, m: (k - 1.31371) ** 2 + (m - 2.1) ** 2 <= 0,
        lambda k, m: np.exp(-1e14 * (k - 1.31371) ** 2) > 0.5,
        lambda k, m: k == 1.31371,
        lambda k, m: not m,
        lambda k, m: math.isnan(np.sqrt((k - 1.31371) ** 2 - 1e-18)),
    ],
)
def test_a_branch_on_a_sliver_is_not_taken_for_one_outcome(is_odd):
    plant = pr.Plant.from_function(lambda k, m: (-1 if is_odd(k, m) else -1.0, 1), BOX, dt=0)
    assert family_of(plant).grounds == "measured"


def test_a_margin_ends_where_a_branch_may_turn():
    plant = pr.Plant.from_function(lambda k: (-1 if k < 2.5 else 1, None), {"k": (1, 2)}, dt=0)
    assert 1.98 < pr.stability_margin(plant).lower <= 2


def test_nonlinear_equations_may_check_their_parameters():
    def pendulum(x, u, length):
        assert length > 0
        return [x[1], u[0] - 9.81 / float(length) * np.sin(x[0])]

    plant = pr.Plant.from_nonlinear(pendulum, {"length": (1, 2)}, x=[0, 0], u=[0], dt=0)
    assert family_of(plant).grounds == "exact"


@pytest.mark.parametrize(
    "table",
    [
        interpolate.interp1d(X, Y),
        interpolate.interp1d(X, Y, kind="cubic"),
        interpolate.interp1d(X[2:], Y[2:], kind="quadratic", fill_value="extrapolate"),
        interpolate.interp1d(X[2:5], Y[2:5], bounds_error=False, fill_value=(Y[2], Y[4])),
        interpolate.CubicSpline(X[2:5], Y[2:5], bc_type="natural"),
        interpolate.PchipInterpolator(X, Y),
        interpolate.Akima1DInterpolator(X, Y),
        interpolate.make_interp_spline(X, Y),
        interpolate.make_interp_spline(X, Y, k=1),
        interpolate.InterpolatedUnivariateSpline(X[2:], Y[2:], ext=3),
    ],
)
def test_an_interpolator_is_read(table):
    assert_read(lambda k, m: float(table(k)))


def test_a_table_of_matrices_is_read_and_its_peak_is_found():
    stack = np.array([[[y - 0.98, 1], [0, -2]] for y in -Y])
    for table in interpolate.CubicSpline(X, stack), interpolate.interp1d(X, stack, "cubic", axis=0):
        plant = pr.Plant.from_function(lambda k, table=table: (table(k), None), {"k": (1, 2)}, dt=0)
        np.testing.assert_allclose(plant.at(k=1.37)[0], table(1.37), atol=1e-13)
        certificate = pr.certify(plant)
        assert (certificate.verdict, certificate.grounds) == ("unstable", "enclosed")


@pytest.mark.filterwarnings("ignore::pcrobust.AccuracyWarning")
@pytest.mark.parametrize(
    "table",
    [
        interpolate.interp1d(X, Y, kind="nearest"),
        interpolate.interp1d(X, Y, kind="zero"),
        interpolate.CubicSpline([0, 0.7, 1.5], [1, 2, 1], bc_type="periodic"),
    ],
)
def test_any_other_interpolator_is_measured(table):
    plant = pr.Plant.from_function(lambda k: (table(k), 1), {"k": (1, 2)}, dt=0)
    assert family_of(plant).grounds == "measured"
