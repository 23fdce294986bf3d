"""Nothing that is printed, saved or exported says more than is proved at the time."""

import pickle
import re
import warnings
from copy import deepcopy
from decimal import Decimal

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import pcrobust as pr
from pcrobust._display import at_least, at_most, inwards

from support import scalar

NEEDLE = 1.23456


def numbers(pattern, result):
    found = re.search(pattern.replace("#", r"(-?[\d.]+(?:e[-+]?\d+)?)"), str(result))
    return [float(x) for x in found.groups()]


@pytest.fixture
def needle():
    """A function that is not read, with an unstable member that only a call at NEEDLE shows."""

    def model(a):
        return a + 50 * np.exp(-(((a - NEEDLE) / 1e-7) ** 2)), 1

    return pr.Plant.from_function(model, {"a": (0.8, 1.6)}, dt=1, trace=False)


def test_a_lapsed_design_claims_nothing_anywhere(needle, tmp_path):
    design = pr.lqr(needle, 1, 1, margin=0.2)
    controller = deepcopy(design.controller)
    assert "stable: proved" in controller.to_c("gain")
    needle.at(a=NEEDLE)
    certificate = design.certificate
    assert (certificate.verdict, certificate.proof, certificate.proved) == ("unknown", None, 0)
    assert (design.disk_margin.lower, design.disk_margin.proof) == (0, None)
    copy = pickle.loads(pickle.dumps(controller))
    with warnings.catch_warnings(action="ignore", category=pr.AccuracyWarning):
        texts = controller.to_c("gain"), copy.to_c("gain"), str(design)
        design.save(tmp_path / "design.json")
    for text in texts:
        assert "NO LONGER PROVED" in text
        assert not re.search("stable: proved|bound is proved|, proved", text)
    design.save(tmp_path / "gain.mat")
    assert scipy.io.loadmat(tmp_path / "gain.mat")["verdict"].item() == "unknown"
    assert pr.Design.load(tmp_path / "design.json").certificate.verdict == "unknown"


@pytest.mark.parametrize(
    ("analysis", "side", "lapsed"),
    [
        (lambda plant: pr.disk_margin(plant, -0.9), "lower", 0),
        (lambda plant: pr.worst_cost(plant, -0.9, 1, 1), "upper", np.inf),
        (lambda plant: pr.worst_gain(plant, -0.9), "upper", np.inf),
        (lambda plant: pr.stability_margin(plant, -0.9), "lower", 0),
        (lambda plant: pr.stability_probability(plant, -0.9), "lower", 0),
    ],
)
def test_a_lapsed_bound_loses_its_proved_side(needle, analysis, side, lapsed):
    result = analysis(needle)
    assert result.verify()
    assert getattr(result, side) != lapsed
    needle.at(a=NEEDLE)
    assert (getattr(result, side), result.verify()) == (lapsed, False)
    assert "NO LONGER PROVED" in str(result)


def test_a_harmless_value_leaves_a_proof_standing(needle):
    certificate = pr.certify(needle, -0.9)
    needle.at(a=1.1111)
    assert (certificate.verdict, certificate.verify()) == ("stable", True)


@settings(max_examples=300, derandomize=True)
@given(st.floats(-1e300, 1e300), st.integers(1, 12))
def test_a_printed_bound_is_a_bound(value, digits):
    low, high = float(at_least(value, digits)), float(at_most(value, digits))
    assert low <= value <= high
    assert high - low <= 1.001 * 10.0 ** (1 - digits) * abs(value) + 1e-320


@pytest.mark.parametrize("ends", [(0.5, 0.9999996), (1 / 3, 2 / 3), (1e6 + 1e-4 / 3, 1e6 + 2e-4)])
def test_a_printed_range_lies_within_the_proved_one(ends):
    low, high = map(Decimal, inwards(*ends))
    assert Decimal(repr(ends[0])) <= low < high <= Decimal(repr(ends[1]))
    assert float(high - low) > 0.99 * (ends[1] - ends[0])


def test_printed_results_are_rounded_to_the_safe_side():
    plant = pr.Plant.from_sympy([["a", 0], [0, 0.5]], [0, 1], {"a": (0.5, 0.9999996)}, dt=1)
    header = pr.lqr(plant, 1, 1).controller.to_c("gain")
    assert numbers(r"every a in \[#, #\]", header) == [0.5, 0.999999]
    bounds = pr.stability_probability(scalar("a", a=(0, 1.00000002)), tolerance=1e-9)
    assert numbers("between # and #", bounds) == [0.9999999, 1]
    design = pr.lqr(scalar("a", 1, a=(0.8, 1.2)), 1, 1, margin=0.4996)
    assert numbers("at least #, proved", design) == [0.499]
    certificate = pr.certify(scalar("z / 2"), decay=0.50000049, rates={"z": 0.19999996})
    assert numbers("below #", certificate) == [0.500001]
    assert numbers("at most # a second", certificate) == [0.199999]


def test_the_header_gives_a_fixed_delay():
    plant = scalar("z - 2", 1, dt=0).discretize(0.1, delay=0.04)
    assert "fixed delay of 0.04 s" in pr.lqr(plant, 1, 1).controller.to_c("gain")
