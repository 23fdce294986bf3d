import json
import os

import chaospy
import numpy as np
import pytest
import scipy.io
import scipy.stats

import pcrobust as pr

import cases
from support import ROOT, assert_close, scalar

DESIGNS = {
    "rational": lambda: pr.lqr(
        cases.two_mass_continuous(), 1, 1, decay=0.1, integral_action=[0, 1, 0, 0]
    ),
    "fitted": lambda: pr.lqr(cases.two_mass_continuous().discretize(0.1), 1, 1, N=[0.1, 0, 0, 0]),
    "galerkin": lambda: pr.lqr(
        cases.two_mass(chaospy.Beta(2, 5, 1, 9)), 1, 1, method="galerkin", order=3
    ),
    "unchecked": lambda: pr.lqr(cases.two_mass(), 1, 1, x0=[1, 0, 0, 0], certify=False),
    "certain": lambda: pr.lqr(pr.Plant.from_sympy([[2]], [1], {}, dt=1), 1, 1),
    "normal": lambda: pr.lqr(scalar("a", 1, a=chaospy.Normal(1, 0.1)), 1, 1),
    "gamma": lambda: pr.lqr(scalar("a", 1, a=scipy.stats.gamma(3, 1, 0.05)), 1, 1),
    "scipy": lambda: pr.lqr(scalar("a", 1, a=scipy.stats.lognorm(0.1)), 1, 1),
    "truncated": lambda: pr.lqr(scalar("a", 1, a=chaospy.TruncNormal(0.5, 1.2, 1, 0.2)), 1, 1),
    "nameless": lambda: pr.lqr(scalar("a", 1, a=chaospy.Triangle(0.5, 1, 1.2)), 1, 1),
    "nameless and unbounded": lambda: pr.lqr(scalar("a", 1, a=chaospy.Logistic(1, 1, 0.03)), 1, 1),
}


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "design.json"
    pr.lqr(cases.three_state(), 1, 1).save(path)
    return path


def edited(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))
    return path


@pytest.mark.parametrize("name", DESIGNS)
def test_a_design_comes_back_whole(name, tmp_path):
    design, path = DESIGNS[name](), tmp_path / "design.json"
    design.save(path)
    loaded = pr.Design.load(path)
    assert str(loaded) == str(design)
    for field in ("K", "Q", "R", "N", "x0", "cost", "lower_bound", "decay", "integral_action"):
        np.testing.assert_array_equal(getattr(loaded, field), getattr(design, field))
    assert loaded.certificate is None if name == "unchecked" else loaded.certificate.verify()
    again = pr.expected_cost(loaded.plant, loaded.K, loaded.Q, loaded.R, N=loaded.N, x0=loaded.x0)
    assert again == pytest.approx(design.cost, rel=1e-6)
    loaded.save(tmp_path / "again.json")
    first, second = (json.loads(file.read_text()) for file in (path, tmp_path / "again.json"))
    if name == "fitted":
        errors = [document["certificate"].pop("fit_error") for document in (first, second)]
        assert errors[0] == pytest.approx(errors[1], rel=1e-12)
    assert first == second


def test_an_unstable_design_keeps_its_counterexample(tmp_path):
    with pytest.warns(pr.StabilityWarning):
        design = pr.lqr(cases.three_state(), 1, 1, method="nominal")
    design.save(tmp_path / "design.json")
    loaded = pr.Design.load(tmp_path / "design.json")
    assert loaded.cost == np.inf
    assert loaded.certificate.counterexample == design.certificate.counterexample


def test_a_version_1_file_opens():
    design = pr.Design.load(ROOT / "tests" / "io" / "design-v1.json")
    case = cases.DESIGNS["two_mass_continuous"]
    assert_close(design.K, [case.K], 1e-6)
    assert (design.cost, design.lower_bound) == pytest.approx((case.cost, case.floor))
    assert_close(
        np.hstack(design.plant.at(k=1, m=0.8)), np.hstack(case.plant().at(k=1, m=0.8)), 1e-14
    )
    assert design.certificate.verify()


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.update(K=[[0, 0, 0]]),
        lambda d: d.update(decay=0.5),
        lambda d: d["plant"].update(dt=0),
        lambda d: d["certificate"]["proof"]["pieces"].pop(),
        lambda d: d["certificate"]["proof"]["pieces"][0]["P"][0].reverse(),
        lambda d: d["plant"]["numerator"]["coefficients"][1][0].reverse(),
    ],
)
def test_an_edited_file_is_not_called_stable(saved, change):
    certificate = pr.Design.load(edited(saved, change)).certificate
    assert (certificate.verdict, certificate.verify()) == ("unknown", False)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(version=2), "version 2, which is newer.*Upgrade"),
        (lambda d: d.pop("format"), "not a pcrobust design"),
        (lambda d: d.pop("weights"), "the field 'weights' is missing"),
        (lambda d: d.update(K=[[1, 2]]), "damaged: K must have shape"),
        (lambda d: d.update(plant=3), "damaged"),
        (lambda d: d.update(convention="u = -Kx"), "convention"),
        (
            lambda d: d["plant"]["denominator"].update(coefficients=["1e999999999"]),
            "number or a fraction",
        ),
    ],
)
def test_a_damaged_file_is_named(saved, change, message):
    with pytest.raises(pr.InputError, match=message):
        pr.Design.load(edited(saved, change))


@pytest.mark.parametrize("keep", [0, 1, 500, -3])
def test_a_truncated_file_is_named(saved, keep):
    saved.write_bytes(saved.read_bytes()[:keep])
    with pytest.raises(pr.InputError, match="truncated"):
        pr.Design.load(saved)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_again_opens(saved, encoding):
    saved.write_bytes(saved.read_text().replace("\n", "\r\n").encode(encoding))
    assert pr.Design.load(saved).certificate.verify()


def test_the_cost_of_an_edited_gain_is_searched_for_instability(tmp_path):
    path = tmp_path / "design.json"
    pr.lqr(scalar("1.00000001 - (z - 0.3137)**2", 1), 1, 1).save(path)
    assert pr.Design.load(edited(path, lambda d: d.update(K=[[0]]))).cost == np.inf


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before, design = saved.read_bytes(), pr.lqr(cases.two_mass(), 1, 1)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(pr.InputError, match="No space left"):
        design.save(saved)
    assert (saved.read_bytes(), list(saved.parent.iterdir())) == (before, [saved])
    with pytest.raises(pr.InputError, match="does not exist"):
        design.save(saved.parent / "nowhere" / "design.json")


def test_the_gain_is_exported_to_matlab_with_its_convention(f16, tmp_path):
    design = pr.lqr(f16.plant, f16.Q, f16.R)
    design.save(tmp_path / "gain.mat")
    variables = scipy.io.loadmat(tmp_path / "gain.mat", simplify_cells=True)
    np.testing.assert_array_equal(variables["K"], design.K)
    assert (variables["convention"], list(variables["inputs"])) == (
        "u = Kx",
        ["thrust", "elevator"],
    )
    with pytest.raises(pr.InputError, match="is a MATLAB file"):
        pr.Design.load(tmp_path / "gain.mat")
