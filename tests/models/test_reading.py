"""Whatever a function is built from, it is read as its plain calls compute, or it is measured."""

import dataclasses
import decimal
import fractions
import functools
import math
import pickle
import types
import warnings
from copy import deepcopy

import control
import numpy as np
import pandas as pd
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

import pcrobust as pr
from pcrobust.chaos.parameters import Parameters
from pcrobust.formulas.values import evaluate
from pcrobust.models.tracing import library
from pcrobust.models.tracing.reading import trace_function

from support import scalar

Z, SPOT = {"z": (-1, 1)}, 0.3137
POINTS = np.r_[np.linspace(-1, 1, 9), SPOT + np.linspace(-1.5e-3, 1.5e-3, 6)]


def bump(z):
    return np.exp(-(((z - SPOT) / 1e-3) ** 2))


def dip(z):
    """Negative within 1e-3 of SPOT only, where no spot check falls."""
    return (z - SPOT) ** 2 - 1e-6


def written(array, value):
    array[0] += value
    return array.sum()


@dataclasses.dataclass
class Settings:
    peak: float = 0.0


@functools.cache
def cached_settings():
    return Settings()


cached_settings().peak = 0.7


class Doubling(float):
    def __rmul__(self, other):
        return 2 * other * float(self)


class Reversed(list):
    def __array__(self, dtype=None, copy=None):
        return np.array(self[::-1], dtype)


LISTED = """
({a} + {b})
({a} - 2 * {b})
({a} * {b})
({a} / (2 + np.sin({b})))
math.atan2(1 + {a} * {a}, {b})
np.hypot({a}, 1 + np.tanh({b}))
max({a}, {b}, 0.1)
np.clip({a}, -0.5, abs({b}))
(2 * np.where({a} > 0.123, {b}, 0.5))
np.interp({a}, [-1, -1e-7, 0, 1], [1e6, 1, 1e-6, 0])
np.log1p(1e-12 * abs({a})) * 1e12
np.arcsinh(-1e6 * abs({a}))
np.arctanh(1e-9 * np.tanh({a})) * 1e9
np.arccosh(2 + {a} ** 2)
scipy.special.erfc(6 + np.tanh({a})) * 1e12
written(np.array([{a}, 1.0]), {b})
np.linalg.solve([[3.0, np.sin({a})], [1, 2]], [{b}, 1])[0]
(np.array([{a}, 0.5]) @ [1, {b}])
({a} * cached_settings().peak)
(max(0, {a}) + 0.5)
""".strip().splitlines()
UNLISTED = """
(({a} + 0.0) ** 0.5).imag
np.real((1.0 * {a}) ** 0.5 + 0j)
np.iscomplexobj({a} ** 0.5) * 1.0
isinstance({a} ** 0.5, float) * 1.0
isinstance(max(0, {a}), int) * 1.0
written(np.array([max(0, {a}), 1]), 0.9 + 0 * {b}).real
np.diag([max(0, {a}), 1]).__setitem__((1, 1), 0.5) or {b}
np.reciprocal(max(2, 2 + {a}))
np.full_like([max(0, {a})], 2.5)[0]
np.insert([max(0, {a})], 0, 2.5)[0]
np.array([np.where({a} > 0, 1, 2), 3]).astype(np.float32)[0]
np.sum(np.multiply({a}, np.ma.masked_equal([0.7, -1.0], -1.0)))
np.sum(np.multiply({a}, pd.Series([0.7, np.nan])))
np.multiply({a}, np.matrix([[1.0, 2], [3, 4]])).__pow__(2)[0, 1]
np.array(Reversed([{a}, 1.0]))[0]
({a} * Doubling(3))
np.sum(np.float32([0.1, 0.2]) * {a})
functools.cache(np.sin)({a})
float({a} * fractions.Fraction(1, 3))
float(decimal.Decimal(float({a})))
(1.0 if {a} > 0 else {b})
round({a}, 3)
({a} % 0.3)
np.sign({a})
np.sort([{a}, {b}])[0]
""".strip().splitlines()


def expressions(forms):
    def applied(form, a, b):
        return form.format(a=f"({a})", b=f"({b})")

    return st.recursive(
        st.sampled_from(["z", "dip(z)", "bump(z)", "(z - 2)"]),
        lambda inner: st.builds(applied, st.sampled_from(forms), inner, inner),
        max_leaves=4,
    )


def as_function(expression):
    names = {"math": math, "scipy": scipy, "pd": pd, "fractions": fractions, "decimal": decimal}
    return eval(f"lambda z: ([[{expression}]], None)", globals() | names)


def plain_values(f):
    """At those of the points where the function has a real value."""
    values = {}
    for z in POINTS.tolist():
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            try:
                value = complex(f(z)[0][0][0])
            except (TypeError, ValueError):
                continue
        if np.isfinite(value) and not value.imag:
            values[z] = value.real
    return values


def read_values(f, points):
    """What the trace alone makes of the function, with no spot check. None if it stops."""
    with warnings.catch_warnings(action="ignore"):
        traced = trace_function(f, Parameters.of(Z))
    if isinstance(traced, str):
        return None
    [values] = evaluate([traced.A], {"z": np.array(points)})
    return np.broadcast_to(values.ravel(), len(points)).tolist()


@settings(max_examples=150, derandomize=True, deadline=None)
@given(expressions(LISTED))
def test_listed_operations_are_read_as_they_compute(expression):
    values = plain_values(f := as_function(expression))
    assert len(values) == len(POINTS)
    assert read_values(f, list(values)) == pytest.approx(list(values.values()), 1e-6, 1e-9)


@pytest.mark.parametrize("form", UNLISTED)
def test_an_unlisted_operation_stops_the_trace(form):
    f = as_function(form.format(a="dip(z)", b="z"))
    assert plain_values(f)
    assert read_values(f, POINTS) is None


@settings(max_examples=150, derandomize=True, deadline=None)
@given(expressions(LISTED + UNLISTED))
def test_any_function_equals_its_plain_calls_or_is_measured(expression):
    values = plain_values(f := as_function(expression))
    if (read := read_values(f, list(values))) is not None:
        assert read == pytest.approx(list(values.values()), 1e-6, 1e-9)
    with warnings.catch_warnings(action="ignore"):
        try:
            plant = pr.Plant.from_function(f, Z, dt=1)
        except pr.InputError:
            assert len(values) < len(POINTS)
            return
        found = [plant.at(z=z)[0].item() for z in values]
    assert found == pytest.approx(list(values.values()), 1e-6, 1e-9)
    assert read is not None or "measured" in str(plant)


def test_a_cached_object_is_read_as_it_stands():
    plant = pr.Plant.from_function(lambda z: (0.5 + cached_settings().peak * bump(z), 1), Z, dt=1)
    certificate = pr.certify(plant)
    assert (certificate.verdict, certificate.grounds) == ("unstable", "enclosed")


@pytest.mark.parametrize(
    ("function", "lower", "upper"),
    [
        (scipy.special.erfc, 5, 20),
        (np.log1p, 1e-18, 1e-17),
        (np.arcsinh, -1e9, -1e8),
        (np.arcsinh, 1e-18, 1e-17),
        (np.arctanh, 1e-18, 1e-17),
        (lambda x: np.arccosh(x), 1 + 1e-12, 1 + 1e-11),
        (lambda x: np.arctan2(x, -1.0), 1e-10, 1e-9),
        (lambda x: np.interp(x, [0, 1, 2, 3], [1e-9, 1e9, 1e-9, 2e-9]), 2.1, 2.9),
    ],
)
def test_a_formula_keeps_the_functions_digits(function, lower, upper):
    plant = pr.Plant.from_function(lambda x: (function(x), None), {"x": (lower, upper)}, dt=1)
    assert "enclosed" in str(plant)
    for x in np.linspace(lower, upper, 7):
        assert plant.at(x=x)[0].item() == pytest.approx(function(x), rel=1e-13, abs=0)


@pytest.fixture
def misreading(monkeypatch):
    """A planted fault: the trace takes numpy.heaviside for 1."""
    monkeypatch.setitem(library._RULES, np.heaviside, lambda tape, x, y: 1 + 0 * x)


def test_a_misreading_at_a_switch_is_found_when_the_plant_is_built(misreading):
    def f(z):
        return 0.5 * np.heaviside(dip(z), 0) + 0.1 * abs(dip(z)), None

    assert not isinstance(trace_function(f, Parameters.of(Z)), str)
    with warnings.catch_warnings(action="ignore", category=pr.AccuracyWarning):
        certificate = pr.certify(pr.Plant.from_function(f, Z, dt=1), time_limit=0.5)
    assert certificate.grounds == "measured"
    assert "disagree with a plain call at z = 0.31" in str(certificate)


def test_a_misreading_at_the_least_stable_member_undoes_the_proof(misreading, tmp_path):
    def f(z):
        return 1.5 - np.heaviside(dip(z), 0) * (0.6 + 0.1 * dip(z)), 1

    plant = pr.Plant.from_function(f, Z, dt=1)
    design = pr.lqr(plant, 1, 1e-6, method="nominal")
    assert design.certificate.verdict == "stable"
    certificate = pr.certify(plant)
    assert (certificate.verdict, certificate.verify()) == ("unknown", False)
    assert "at z = 0.31" in certificate.reason
    assert deepcopy(design).certificate.verdict == design.certificate.verdict == "unknown"
    design.save(tmp_path / "design.json")
    for copy in pr.Design.load(tmp_path / "design.json").plant, pickle.loads(pickle.dumps(plant)):
        assert pr.certify(copy, design.K).verdict == "unknown"


@pytest.mark.parametrize("limit", [0.9, 0.3])
def test_a_plant_that_was_read_keeps_the_function_as_it_was(limit):
    state = {"limit": 0.6}
    plant = pr.Plant.from_function(lambda z: (min(abs(z), state["limit"]) * z, None), Z, dt=1)
    state["limit"] = limit
    assert pr.certify(plant).verify()
    assert pr.stability_margin(plant).lower == pytest.approx(1 / 0.6, rel=1e-3)


def test_equations_that_were_read_stay_as_they_were():
    state = {"g": 1.0}

    def dynamics(x, u, k, c):
        return [-(state["g"] * (1 + (k - 1.3) ** 2) + c) * np.sin(x[0]) + u[0]]

    plant = pr.Plant.from_nonlinear(dynamics, {"k": (1, 2), "c": (0, 1)}, x=[0], u=[0])
    state["g"] = 2.0
    assert pr.certify(plant).verify()


def through_params():
    system = control.nlsys(lambda t, x, u, p: p["g"] * x + u, states=1, inputs=1, params={"g": 0})

    def f(z):
        system.params["g"] = np.maximum(0, -dip(z))
        return system.dynamics(0, [1.0], [0.0]), None

    return f


def through_an_attribute():
    shared = types.SimpleNamespace(g=0.0)
    scaled = np.vectorize(lambda s: shared.g * s)

    def f(z):
        shared.g = np.maximum(0, -dip(z))
        return scaled(1.0), None

    return f


def through_a_closure():
    g = 0.0
    scaled = np.vectorize(lambda s: g * s)

    def f(z):
        nonlocal g
        g = np.maximum(0, -dip(z))
        return scaled(1.0), None

    return f


@pytest.mark.parametrize("make", [through_params, through_an_attribute, through_a_closure])
def test_a_librarys_object_does_not_miss_a_parameter(make):
    assert "a library's object" in trace_function(make(), Parameters.of(Z))


def through_ravel(z):
    A = np.diag([0.5, z]) @ np.array([[1, 0.1], [0, 1]]).T
    A.ravel()[::3] += bump(z)
    return A[0, 0], None


def through_flat(z):
    A = np.eye(2) * z
    diagonal = A.flat[::3]
    A[0, 0] += bump(z)
    return diagonal[0], None


@pytest.mark.parametrize("f", [through_ravel, through_flat])
def test_a_view_is_not_taken_for_a_copy(f):
    assert read_values(f, [SPOT]) in (None, [f(SPOT)[0]])


def test_an_entry_that_is_all_round_off_has_not_changed():
    def f(k):
        M = np.array([[2 * np.real(k), 0.3], [0.3, 1]])
        return -np.linalg.inv(M) @ (M * k), None

    assert pr.certify(pr.Plant.from_function(f, {"k": (1, 2)}, dt=0)).verdict == "stable"


@pytest.mark.parametrize("wrap", [lambda f: f, functools.cache])
def test_a_measured_function_that_has_changed_is_refused(wrap):
    state = {"gain": 0.9}
    plant = pr.Plant.from_function(wrap(lambda z: (state["gain"] * np.real(z), 1)), Z, dt=1)
    state["gain"] = 0.3
    with pytest.raises(pr.InputError, match="has changed since the plant was built"):
        pr.expected_cost(plant, 0, 1, 1)
    state["gain"] = 0.9
    assert pr.expected_cost(plant, 0, 1, 1) == pytest.approx(np.arctanh(0.9) / 0.9, rel=1e-5)


@pytest.mark.parametrize(("centre", "noise"), [(0, 1e-4), (1e9, 0)])
def test_a_noisy_or_steep_function_has_not_changed(centre, noise):
    rng = np.random.default_rng(0)

    def f(z):
        return 0.5 + 100 * (z - centre) + noise * rng.normal(), 1

    plant = pr.Plant.from_function(f, {"z": (centre - 1e-3, centre + 1e-3)}, dt=1, trace=False)
    for z in centre + np.linspace(-1e-3, 1e-3, 500):
        assert plant.at(z=z)[0].item() == pytest.approx(0.5 + 100 * (z - centre), abs=1e-3)


@pytest.mark.parametrize(
    "switch",
    [
        lambda T: 1 / (1 + np.exp(-(T - 400) / 0.5)),
        lambda T: scipy.special.expit((T - 400) / 0.01),
        lambda T: 1 / (1 + (T / 400) ** 900),
        lambda T: np.sum(1 / (1 + np.exp(5 * (np.array([300.0, 400.0]) - T)))) / 2,
    ],
)
@pytest.mark.parametrize(("offset", "verdict"), [(-1.01, "stable"), (-0.99, "unstable")])
def test_a_steep_switch_is_enclosed(switch, offset, verdict):
    plant = pr.Plant.from_function(lambda T: (offset + switch(T), 1), {"T": (250, 500)}, dt=0)
    certificate = pr.certify(plant)
    assert (certificate.verdict, certificate.grounds) == (verdict, "enclosed")
    assert certificate.verify() == (verdict == "stable")


def test_a_sympy_root_may_be_real_on_a_short_range():
    plant = scalar("-1.5 + cosh(sqrt(1e-6 - (z - 0.3137)**2))", dt=0)
    assert plant.at(z=SPOT)[0].item() == pytest.approx(np.cosh(1e-3) - 1.5)
    assert pr.certify(plant).verdict == "stable"


def test_sympy_conjugate():
    assert scalar("-2 + conjugate(z)").at(z=0.5)[0].item() == -1.5


@pytest.mark.parametrize(
    "size",
    [
        lambda x, k: np.arccos(np.cos(x[0]) * np.cos(x[1])),
        lambda x, k: np.pi / 2 - np.arcsin(np.cos(x[0])),
        lambda x, k: np.arccosh(1 + x[0] ** 2 / 2),
        lambda x, k: np.sqrt(x[0] ** 2 + np.maximum(k - 2.5, 0)) - np.sqrt(np.maximum(k - 2.5, 0)),
    ],
)
def test_a_kink_at_the_equilibrium_is_not_taken_for_a_level_slope(size):
    def dynamics(x, u, k):
        return [-x[0] + k * size(x, k) + u[0], -x[1]]

    assert dynamics([1e-3, 0], [0], 2)[0] > 0
    with warnings.catch_warnings(action="ignore", category=pr.AccuracyWarning):
        plant = pr.Plant.from_nonlinear(dynamics, {"k": (2, 3)}, x=[0, 0], u=[0])
    assert pr.certify(plant, time_limit=0.5).verdict != "stable"


@pytest.mark.parametrize(
    "force",
    [
        lambda x: np.interp(x, [0, 1, 2, 3, 4], [0, 1, 2.5, 4.5, 7]),
        lambda x: np.interp(x, np.linspace(0, 4, 60), np.linspace(0, 4, 60) ** 2),
        lambda x: x + np.clip(x, 1, 2),
    ],
)
@pytest.mark.parametrize("ends", [(0.37, 2.71), (1, 3)])
def test_a_trim_may_cross_the_knots_of_a_table(force, ends):
    plant = pr.Plant.from_nonlinear(
        lambda x, u, v: [u[0] - force(x[0])],
        {"v": ends},
        x=lambda v: [v],
        u=[0],
        fixed=["x[0]"],
    )
    assert plant.at(v=1.5)[0].item() == pytest.approx((force(1.5) - force(1.5001)) / 1e-4)
    certificate = pr.certify(plant)
    assert (certificate.verify(), certificate.grounds) == (True, "enclosed")


@pytest.mark.parametrize("at", [0, 1])
@pytest.mark.parametrize(("gain", "offset"), [(1, 9.81), (1e-3, 9.81), (1, 101_325)])
def test_a_term_in_single_precision_keeps_its_slope(gain, offset, at):
    def dynamics(x, u, k):
        return [float(np.float32(k * gain * x[0] + offset)) - 0.1 * gain * x[0] + u[0]]

    for k in np.linspace(1, 2, 11):
        point = pr.trim(dynamics, {"k": k}, x=[at], u=[0], fixed=["x[0]"])
        assert point.A.item() == pytest.approx(gain * (k - 0.1), rel=2e-3)


@pytest.mark.parametrize("at", [0, 1])
def test_a_quantiser_has_either_slope(at):
    def dynamics(x, u, k):
        return [0.1 * x[0] - k * np.round(x[0], 2) + u[0]]

    plant = pr.Plant.from_nonlinear(dynamics, {"k": (1, 2)}, x=[at], u=[0], fixed=["x[0]"])
    assert pr.certify(plant, time_limit=0.5).verdict != "stable"


@pytest.mark.parametrize("turn", [2 * math.pi, 360, 1])
def test_a_wrapped_angle_keeps_its_slope(turn):
    def dynamics(x, u):
        return [2 * ((x[0] + turn / 2) % turn - turn / 2) - 0.1 * x[0] + u[0]]

    assert pr.trim(dynamics, {}, x=[0], u=[0]).A.item() == pytest.approx(1.9, rel=1e-8)


def test_an_angle_is_smooth_across_the_y_axis():
    plant = pr.Plant.from_nonlinear(
        lambda x, u, k, a: [np.arctan2(k, x[0] + a) + u[0]],
        {"k": (1, 2), "a": (-1, 1)},
        x=[0],
        u=[0],
        fixed=["x[0]"],
    )
    assert pr.certify(plant).verify()


def test_a_dead_zone_or_a_fast_wave_is_no_staircase():
    def dynamics(x, u, k):
        dead = np.clip(x[0] - np.clip(x[0], -1e-4 * k, 1e-4 * k), -3e-4, 3e-4)
        return [dead - x[0] + u[0], np.sin(1e4 * k * x[1])]

    for k in np.linspace(1, 2, 50):
        A = pr.trim(dynamics, {"k": k}, x=[0, 0], u=[0]).A
        assert A.diagonal() == pytest.approx([-1, 1e4 * k], rel=1e-6)
