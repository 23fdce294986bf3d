"""What a file says counts only where it is found again, and no file can ask for much memory."""

import json
import warnings

import h5py
import numpy as np
import pytest
import scipy.io

import pcrobust as pr
from pcrobust.cli import main
from pcrobust.io import documents

from support import ROOT, scalar

pytestmark = pytest.mark.filterwarnings("ignore::pcrobust.StabilityWarning")


def edited(design, folder, change):
    design.save(path := folder / "design.json")
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))
    return pr.Design.load(path)


@pytest.fixture(params=["formulas", "samples", "function"])
def refuted(request):
    a = np.linspace(0.2, 2.4, 5)
    plant = {
        "formulas": lambda: scalar("a", 1, a=(0.2, 2.4)),
        "samples": lambda: pr.Plant.from_samples({"a": a}, a[:, None, None], [[1]], dt=1),
        "function": lambda: pr.Plant.from_function(
            lambda a: (np.real(a), 1), {"a": (0.2, 2.4)}, dt=1
        ),
    }[request.param]()
    return pr.lqr(plant, 1, 1, method="nominal")


def test_a_counterexample_is_confirmed_for_the_loaded_gain(refuted, tmp_path):
    assert edited(refuted, tmp_path, dict).certificate.pole == pytest.approx(
        refuted.certificate.pole
    )
    loaded = edited(refuted, tmp_path, lambda file: file.update(K=[[-0.1]])).certificate
    assert (loaded.counterexample, loaded.pole) == ({"a": 2.4}, pytest.approx(2.3))
    loaded = edited(refuted, tmp_path, lambda file: file.update(K=[[-1.9]])).certificate
    assert (loaded.verdict, loaded.counterexample) == ("unknown", None)


def test_a_counterexample_lies_in_the_box(refuted, tmp_path):
    def move(file):
        file["certificate"]["counterexample"] = {"a": 2.5}

    assert edited(refuted, tmp_path, move).certificate.verdict == "unknown"


def test_a_counterexample_that_cannot_be_rechecked_says_so():
    certificate = pr.Design.load(ROOT / "tests" / "io" / "design-v1-unstable.json").certificate
    assert (certificate.verdict, certificate.reason[:13]) == ("unstable", "not rechecked")


def test_an_unknown_verdict_proves_no_probability(refuted, tmp_path):
    def claim(file):
        file["certificate"].update(verdict="unknown", proved=0.99)

    assert edited(refuted, tmp_path, claim).certificate.proved == 0


def test_a_method_is_one_of_ours(refuted, tmp_path):
    with pytest.raises(pr.InputError, match="method"):
        edited(refuted, tmp_path, lambda file: file.update(method="globally optimal"))


def test_a_files_own_error_buys_it_no_slack(tmp_path):
    design = pr.lqr(scalar("z / 2", 1), 1, 1)
    figures = {"lower_bound": {"value": 1.009 * design.lower_bound, "error": 1}}
    loaded = edited(design, tmp_path, lambda file: file.update(figures))
    assert loaded.lower_bound == pytest.approx(design.lower_bound, rel=1e-6)


def integers(data, path=()):
    """The paths to a document's integers, without those that only repeat a list's first."""
    if isinstance(data, dict):
        return [found for key, part in data.items() for found in integers(part, (*path, key))]
    if isinstance(data, list):
        return [found for i, part in enumerate(data[:2]) for found in integers(part, (*path, i))]
    return [path] * (type(data) is int)


def test_no_count_in_a_small_file_exhausts_memory(tmp_path):
    plant = scalar("-1 + sin(z)", 1, dt=0).discretize(0.1, delay=0.1)
    pr.lqg(plant, 1, 1, 1, 1, margin=0.2, schedule={"z": 1}).save(path := tmp_path / "design.json")
    text, refused = path.read_text(), []
    for *parents, last in integers(json.loads(text)):
        holder = document = json.loads(text)
        for key in parents:
            holder = holder[key]
        holder[last] = 10**9
        path.write_text(json.dumps(document))
        try:
            pr.Design.load(path)
        except pr.InputError:
            refused.append((*parents, last))
    assert ("controller", "states") in refused


def test_sparse_multipliers_cannot_ask_for_much_memory(tmp_path):
    piece = {"N": [[0]] * 512, "bands": [{}] * 256, "exponents": []}

    def inflate(file):
        file["certificate"]["proof"] = {"kind": "bands", "pieces": [piece] * 10}

    with pytest.raises(pr.InputError, match="the proof is too large"):
        edited(pr.lqr(scalar("z / 2", 1), 1, 1), tmp_path, inflate)


def test_a_file_of_short_lists_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    (path := tmp_path / "design.json").write_bytes(b"[" + b"[]," * 10**7)
    monkeypatch.setattr(json, "loads", None)
    with pytest.raises(pr.InputError, match="too large for a design file"):
        pr.Design.load(path)


def test_no_design_is_written_that_could_not_be_read(tmp_path, monkeypatch):
    monkeypatch.setattr(documents, "_MOST_BYTES_PARSED", 1000)
    with pytest.raises(pr.InputError, match="too large for a design file"):
        pr.lqr(scalar("z / 2", 1), 1, 1).save(tmp_path / "design.json")
    assert not list(tmp_path.iterdir())


SERVO = """
import pcrobust as pr
def problem():
    A = [["a", 1], [0, -5]]
    plant = pr.Plant.from_sympy(A, [0, 5], {"a": (-2, -1)}, dt=0, states=["x", "v"])
    return pr.Problem(plant.discretize(0.1, delay=DELAY), Q=1, R=1)
"""


@pytest.mark.parametrize("suffix", ["mat", "npz"])
@pytest.mark.parametrize("delay", [0, 0.1])
@pytest.mark.parametrize(
    ("noises", "options"),
    [
        ((), {"integral_action": ["x"]}),
        ((), {"integral_action": [[1, 0.5]]}),
        ((), {"integral_action": ["x"], "measured": ["x"]}),
        ((1, 1), {"integral_action": ["x"], "measured": ["x"]}),
        ((1, 1), {"integral_action": ["x"], "controller_states": 0}),
    ],
)
def test_an_export_with_integrators_reads_back(noises, options, delay, suffix, tmp_path, capsys):
    (tmp_path / "servo.py").write_text(source := SERVO.replace("DELAY", str(delay)))
    exec(source, names := {})
    design = (pr.lqg if noises else pr.lqr)(names["problem"]().plant, 1, 1, *noises, **options)
    design.save(saved := tmp_path / "design.json")
    design.save(export := tmp_path / f"gain.{suffix}")
    expected = pr.disk_margin(design.plant, design.controller).upper
    for target in str(saved), f"{tmp_path / 'servo.py'}:problem":
        assert main(["certify", target, "--gain", str(export), "--json"]) == 0
        found = json.loads(capsys.readouterr().out)["disk_margin"]["upper"]
        assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("name", ["gain.mat", "gain.json"])
def test_a_gain_keeps_the_meaning_of_its_columns(name, tmp_path, capsys):
    def design_for(plant, file, **options):
        pr.lqr(plant, 1, 1, **options).save(tmp_path / file)
        return str(tmp_path / file)

    def named(*states):
        A = [["a", 0], [0, 0.5]]
        return pr.Plant.from_sympy(A, [1, 0], {"a": (1.1, 1.2)}, dt=1, states=states)

    target, gain = design_for(named("v", "x"), "plant.json"), design_for(named("x", "v"), name)
    assert main(["certify", target, "--gain", gain]) != 0
    lag = scalar("z / 10 - 1", 1, dt=0)
    late = lag.discretize(0.1, delay=0.1)
    gain = design_for(lag.discretize(0.1), name, integral_action=[[1]])
    capsys.readouterr()
    main(["certify", design_for(late, "plant.json"), "--gain", gain, "--json"])
    controller = pr.lqr(lag.discretize(0.1), 1, 1, integral_action=[[1]]).controller
    found = json.loads(capsys.readouterr().out)["disk_margin"]["upper"]
    assert found == pytest.approx(pr.disk_margin(late, controller).upper, rel=1e-3)


def test_a_gain_of_another_sign_is_refused(tmp_path, capsys):
    scipy.io.savemat(tmp_path / "gain.mat", {"K": np.ones((1, 4)), "convention": "u = -Kx"})
    assert main(["certify", "two-mass-spring", "--gain", str(tmp_path / "gain.mat")]) == 2
    assert "convention" in capsys.readouterr().err


def test_an_export_says_u_equals_kx_only_with_a_column_for_each_state(tmp_path):
    plant = scalar("z - 2", 1, dt=0).discretize(0.1, delay=0.1)
    pr.lqg(plant, 1, 1, 1, 0.1, controller_states=0).save(tmp_path / "gain.mat")
    saved = scipy.io.loadmat(tmp_path / "gain.mat")
    assert (saved["convention"].item(), saved["measured"].size) == ("u = Ky", saved["K"].size)


def workspace(folder, **variables):
    A = np.dstack([[[0, 1], [-v, -1]] for v in (1, 2, 3)])
    scipy.io.savemat(folder / "p.mat", {"A": A, "B": [[0.0], [1]], "v": [1.0, 2, 3], **variables})
    return folder / "p.mat"


def test_two_periods_must_agree(tmp_path):
    with pytest.raises(pr.InputError, match=r"dt = 0\.01 and Ts = 0 disagree"):
        pr.read_problem(workspace(tmp_path, Ts=0, dt=0.01))
    assert pr.read_problem(workspace(tmp_path, Ts=0, dt=0.01), dt=0).plant.dt == 0
    assert pr.read_problem(workspace(tmp_path, Ts=0.1, dt=0.1)).plant.dt == 0.1


def test_a_descriptor_matrix_is_not_passed_over(tmp_path):
    path = workspace(tmp_path, Ts=0, E=np.diag([1.0, -2]))
    with pytest.raises(pr.InputError, match="descriptor"):
        pr.read_problem(path)
    A, B = pr.read_problem(path, descriptor=True).plant.at(v=2)
    assert (A[1].tolist(), B[1].item()) == (pytest.approx([1, 0.5]), pytest.approx(-0.5))
    assert pr.certify(pr.read_problem(path, descriptor=False).plant).verdict == "stable"


def test_a_descriptor_matrix_has_the_axes_of_a_and_b(tmp_path):
    A, E = np.random.default_rng(0).normal(size=(2, 3, 3, 3))
    variables = {"A": A, "E": E, "B": np.ones((3, 2, 3)), "v": [1.0, 2, 3], "Ts": 0}
    scipy.io.savemat(tmp_path / "p.mat", variables)
    with warnings.catch_warnings(action="ignore", category=pr.AccuracyWarning):
        plant = pr.read_problem(tmp_path / "p.mat", descriptor=True, degree=2).plant
    assert plant.at(v=2)[0] == pytest.approx(np.linalg.solve(E[..., 1], A[..., 1]))


def test_an_e_that_cannot_be_read_is_not_passed_over(tmp_path):
    np.savez(tmp_path / "p.npz", A=[[-1.0]], B=[[1.0]], dt=0, E=np.array([None], dtype=object))
    with pytest.raises(pr.InputError, match="descriptor=False"):
        pr.read_problem(tmp_path / "p.npz")
    assert pr.read_problem(tmp_path / "p.npz", descriptor=False).plant.dt == 0


def test_a_delay_in_a_workspace_is_not_passed_over(tmp_path):
    with pytest.raises(pr.InputError, match="InputDelay"):
        pr.read_problem(workspace(tmp_path, Ts=0, InputDelay=0.2))
    assert pr.read_problem(workspace(tmp_path, Ts=0, InputDelay=0)).plant.dt == 0


def test_a_c_that_does_not_fit_is_something_else(tmp_path):
    assert pr.read_problem(workspace(tmp_path, Ts=0, C=np.eye(5))).plant.outputs == ()


@pytest.mark.parametrize("block", [512, 1024, 4096])
def test_hdf5_may_follow_any_user_block_and_hold_any_text(block, tmp_path):
    with h5py.File(tmp_path / "p.h5", "w", userblock_size=block) as file:
        file["A"], file["B"], file["dt"] = [[0.5]], [[1.0]], 0.1
        file["labels"] = np.full((2, 4, 3), ord("a"), np.uint16)
        file["labels"].attrs["MATLAB_class"] = np.bytes_("char")
    assert pr.read_problem(tmp_path / "p.h5").plant.at()[0].item() == 0.5
