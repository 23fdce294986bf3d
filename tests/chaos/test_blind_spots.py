"""A few samples must not confirm a fit that is wrong between them."""

import json

import numpy as np
import pytest

import pcrobust as pr
from pcrobust.chaos import fitting
from pcrobust.formulas import measured

pytestmark = pytest.mark.filterwarnings("ignore::pcrobust.AccuracyWarning")


def sampled(f, **points):
    return pr.Plant.from_samples(points, f(*points.values())[:, None, None], [[1]], dt=1)


def peak(a):
    return 0.4 + 0.65 / (1 + 9 * a**2)


@pytest.mark.parametrize("count", [6, 8])
@pytest.mark.parametrize("f", [peak, lambda a: 1.005 - 0.3 * abs(a) + 0.01 * a])
@pytest.mark.parametrize(("centre", "jitter"), [(0, 0), (700, 0), (0, 1e-3)])
def test_mirror_images_do_not_confirm_a_fit(f, count, centre, jitter):
    a = np.linspace(-1, 1, count) + jitter * np.sin(np.arange(count) ** 2)
    plant = sampled(lambda x: f(x - centre), a=centre + a)
    assert plant.fit_error > 0.01
    assert pr.certify(plant, time_limit=1).verdict != "stable"


def test_odd_samples_and_mirrored_points_do_not_either():
    assert sampled(lambda a: np.tanh(3 * a), a=np.linspace(-1, 1, 5)).fit_error > 0.05
    a, b = np.meshgrid(np.linspace(-1, 1, 6), [0, 1, 2])
    assert sampled(lambda a, b: peak(a) + b / 100, a=a.ravel(), b=b.ravel()).fit_error > 0.01
    a, b = np.array([[1, 0.2, 0.5, -0.3], [0.1, 1, 0.6, 0.2]])
    assert (
        sampled(lambda a, b: peak(np.hypot(a, b)), a=np.r_[a, -a], b=np.r_[b, -b]).fit_error > 0.01
    )


@pytest.mark.parametrize("count", [5, 6, 9])
def test_a_parabola_with_samples_to_spare_is_exact(count):
    plant = sampled(lambda a: 0.999999 - a**2, a=np.linspace(-1, 1, count))
    assert (plant.fit_error, pr.certify(plant).verdict) == (0, "stable")


@pytest.mark.parametrize(("count", "place"), [(7, -0.59), (8, 0.66), (9, 0.71), (10, -0.73)])
def test_a_kink_that_a_fit_passes_by_luck_is_allowed_for(count, place):
    plant = sampled(lambda a: 1.005 - 0.4 * abs(a - place), a=np.linspace(-1, 1, count))
    assert pr.certify(plant, time_limit=1).verdict != "stable"


def test_a_saved_fit_that_confirmed_itself_gets_its_allowance(tmp_path, monkeypatch):
    with monkeypatch.context() as blind:
        for module in fitting, measured:
            blind.setattr(module, "mirror_errors", lambda *_: np.zeros((1, 2)))
        design = pr.lqr(sampled(peak, a=np.linspace(-1, 1, 6)), 1, 1e6)
        design.save(path := tmp_path / "design.json")
    assert json.loads(path.read_text())["certificate"]["verdict"] == "stable"
    assert peak(0) + design.K.item() > 1
    assert pr.Design.load(path).certificate.verdict == "unknown"
