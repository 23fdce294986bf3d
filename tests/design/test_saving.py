import json
import os

import chaospy
import numpy as np
import pytest
import scipy.io
import scipy.stats

import pcrobust as pr
from pcrobust.cli import main

import cases
from support import ROOT, assert_close, scalar

WIDE_LAW = {"family": "uniform", "arguments": [-1, 1]}
DESIGNS = {
    "rational": lambda: pr.lqr(
        cases.two_mass_continuous(), 1, 1, decay=0.1, integral_action=[0, 1, 0, 0]
    ),
    "held": lambda: pr.lqr(cases.two_mass_continuous().discretize(0.1), 1, 1, N=[0.1, 0, 0, 0]),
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
        lambda d: d["plant"]["parameters"][0].update(box=[-1, 1], law=WIDE_LAW),
    ],
)
def test_an_edited_file_is_not_called_stable(saved, change):
    certificate = pr.Design.load(edited(saved, change)).certificate
    assert (certificate.verdict, certificate.verify()) == ("unknown", False)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(version=4), "version 4, which is newer.*Upgrade"),
        (lambda d: d.pop("format"), "not a pcrobust design"),
        (lambda d: d.pop("weights"), "the field 'weights' is missing"),
        (lambda d: d.update(K=[[1, 2]]), "damaged: K must have shape"),
        (lambda d: d.update(plant=3), "damaged"),
        (lambda d: d.update(convention="u = -Kx"), "convention"),
        (lambda d: d["plant"].update(coverage=0.5), "not a coverage of 0.5"),
        (lambda d: d["certificate"].update(coverage=0.5), "coverage contradicts"),
        (lambda d: d["plant"]["parameters"][0].update(box=[-1, 1]), "differs from the range"),
        (lambda d: d["plant"].update(states=["x"]), "do not fit its states"),
        (lambda d: d["controller"].update(structure=[[1, 0, 1]]), "not zero where"),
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


def servo(**options):
    def model(inertia, friction):
        A, B = [[0, 1], [0, -friction / inertia]], [0, 1 / inertia]
        return A, B, [A[1]], [B[1]]

    names = {"states": ["angle", "speed"], "inputs": ["torque"], "outputs": ["acceleration"]}
    laws = {"inertia": (1, 2), "friction": (0.1, 0.2)}
    return pr.Plant.from_function(model, laws, dt=0, **names, **options)


CONTROLLERS = {
    "static": lambda: pr.lqr(servo(), {"angle": 1, "acceleration": 2}, 1, measured=["angle"]),
    "matrix": lambda: pr.lqr(servo(), 1, 1, measured=[[2, 0], [1, 1]], integral_action=[1, 0]),
    "delayed": lambda: pr.lqg(
        servo().discretize(0.2, delay=(0.1, 0.25)),
        1,
        1,
        1,
        1,
        measured="angle",
        controller_states=1,
    ),
    "scheduled": lambda: pr.lqr(servo(), 1, 1, schedule={"inertia": 1}, rates={"inertia": np.inf}),
    "margin": lambda: pr.lqg(servo(), 1, 1, 1, 0.01, measured=["angle"], margin=0.8),
    "measured": lambda: pr.lqr(servo(trace=False).discretize(0.1), 1, 1),
}


@pytest.mark.parametrize("name", CONTROLLERS)
def test_any_controller_comes_back_with_its_proofs(name, tmp_path):
    design, path = CONTROLLERS[name](), tmp_path / "design.json"
    design.save(path)
    loaded, values = pr.Design.load(path), dict.fromkeys(design.controller.schedule, 1.2)
    for ours, theirs in zip(
        design.controller.at(**values), loaded.controller.at(**values), strict=True
    ):
        np.testing.assert_array_equal(ours, theirs)
    for field in ("cost", "lower_bound", "Q", "W", "V", "margin", "integral_action"):
        np.testing.assert_equal(getattr(loaded, field), getattr(design, field))
    assert loaded.certificate.verify()
    assert loaded.certificate.grounds == design.certificate.grounds
    assert loaded.certificate.rates == design.certificate.rates
    assert loaded.disk_margin.verify() if name == "margin" else loaded.disk_margin is None


def test_a_margin_that_was_raised_in_the_file_is_not_proved(tmp_path):
    CONTROLLERS["margin"]().save(path := tmp_path / "design.json")
    loaded = pr.Design.load(edited(path, lambda d: d["margin"].update(required=1.2)))
    assert loaded.disk_margin is None
    assert main(["certify", str(path), "--time-limit", "1"]) == 1


@pytest.mark.parametrize("name", ["cost", "lower_bound"])
def test_a_figure_that_the_file_contradicts_is_worked_out_again(saved, name):
    true = getattr(pr.Design.load(saved), name)
    loaded = pr.Design.load(edited(saved, lambda d: d[name].update(value=0.9 * true, error=true)))
    with pytest.warns(pr.AccuracyWarning, match="its own plant and controller give"):
        assert getattr(loaded, name) == pytest.approx(true)


def test_a_box_that_contradicts_an_unbounded_law_is_refused(tmp_path):
    DESIGNS["normal"]().save(path := tmp_path / "design.json")
    with pytest.raises(pr.InputError, match="holds 1 of the probability"):
        pr.Design.load(edited(path, lambda d: d["plant"]["parameters"][0].update(box=[-5, 5])))


def test_a_counterexample_that_is_none_is_dropped(saved):
    forged = {"verdict": "unstable", "counterexample": {"p": 0}, "pole": [2, 0]}
    loaded = pr.Design.load(edited(saved, lambda d: d["certificate"].update(forged)))
    assert loaded.certificate.verdict == "unknown"


def test_a_version_1_fit_keeps_its_verdict_and_says_what_it_is_about(tmp_path):
    first = pr.Design.load(ROOT / "tests" / "io" / "design-v1-fit.json")
    first.save(tmp_path / "again.json")
    plant = pr.Plant.from_sympy([[0, 1], ["-k", -0.1]], [0, 1], {"k": (1, 2)}, dt=0)
    fresh = pr.lqr(plant.discretize(0.2), 1, 1, integral_action=[1, 0])
    for design in (first, pr.Design.load(tmp_path / "again.json")):
        assert design.plant.states == ("x", "v", "integral[0]")
        assert_close(design.K, fresh.K, 1e-5)
        assert design.cost == pytest.approx(fresh.cost, rel=1e-7)
        assert design.certificate.verify()
        assert "about the saved fit" in str(design)
        assert "within an allowance" in str(pr.certify(design.plant, design.K))


@pytest.mark.parametrize("options", [[], ["--decay", "0.001"]])
def test_a_design_saved_as_unstable_stays_so(options, tmp_path, capsys):
    old = ROOT / "tests" / "io" / "design-v1-unstable.json"
    pr.Design.load(old).save(tmp_path / "again.json")
    for path in (old, tmp_path / "again.json"):
        assert main(["certify", str(path), *options]) == 1
        assert "unstable at v = 0.57" in capsys.readouterr().out
    assert main(["certify", str(old), "--gain", str(old), "--time-limit", "1"]) == 1


def test_a_version_2_file_opens():
    design = pr.Design.load(ROOT / "tests" / "io" / "design-v2.json")
    assert (design.certificate.grounds, design.certificate.verify()) == ("enclosed", True)
    assert design.disk_margin.verify()
    assert design.plant.states == ("angle", "speed", "torque[k-1]", "integral[0]")
    assert design.controller.schedule == {"inertia": (1, 2)}


def test_a_version_3_file_opens():
    """Its plant is a transfer function with a disturbance. Its margin is proved in frequency."""
    design = pr.Design.load(ROOT / "tests" / "io" / "design-v3.json")
    assert design.certificate.verify() and design.disk_margin.verify()
    assert (design.plant.inputs, design.plant.disturbances) == (("load", "u"), ("load",))
    assert (design.W, design.cost) == ({"load": 1}, pytest.approx(0.443039))
