import json
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io

import pcrobust as pr
from pcrobust.cli import certify, main
from pcrobust.numerics import budget

import cases
from support import assert_close

MODEL = """
import pcrobust as pr
from neighbour import GAIN

def problem(reach=0.5):
    print("chatter")
    return pr.Problem(pr.Plant.from_sympy([["1 + a"]], [GAIN], {"a": (-reach, reach)}, dt=1), 1, 1)
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "neighbour.py").write_text("GAIN = 1")

    def call(line):
        status = main(line.split())
        out, err = capsys.readouterr()
        return status, json.loads(out) if "--json" in line else out + err

    return call


def test_python_dash_m_works_on_a_plain_terminal():
    command = [sys.executable, "-m", "pcrobust", "certify", "two-mass-spring"]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert (result.returncode, result.stderr) == (1, "")
    assert "unstable at k = 10" in result.stdout


def test_the_papers_method(run):
    status, report = run("design f16 --method lmi --order 2 --solver QICS --json")
    assert (status, report["convention"], report["verdict"]) == (0, "u = Kx", "stable")
    np.testing.assert_allclose(report["K"], cases.AUTHORS_GAINS[2], rtol=1e-4)
    assert report["comparison"]["optimal"]["cost"] < report["cost"]


def test_the_f16_saved_as_matlab_would_gives_the_plugins_gain(run, f16):
    V = np.arange(400, 901, 100, dtype=np.uint16)
    A, B = (np.dstack(stack) for stack in zip(*(f16.plant.at(V=v) for v in V), strict=True))
    variables = {"A": A, "B": B, "V": V, "Ts": 0.01, "Q": f16.Q, "R": f16.R}
    scipy.io.savemat("f16.mat", variables, do_compression=True)
    assert_close(run("design f16.mat --json")[1]["K"], run("design f16 --json")[1]["K"], 1e-8)
    assert run("design f16.mat --save ./f16.mat")[0] == 2
    assert "A" in scipy.io.loadmat("f16.mat")


def test_a_function_in_a_file_is_designed_saved_and_rechecked(run):
    status, report = run("design model.py:problem --option reach=0.8 --save design.json --json")
    assert status == 0
    assert pr.Design.load("design.json").K.tolist() == report["K"]
    for name in ("gain.mat", "gain.npz"):
        assert run(f"design model.py:problem --save {name}")[0] == 0
    status, text = run("certify design.json")
    assert (status, "rechecked in exact arithmetic" in text) == (0, True)
    for gain in ("design.json", "gain.mat", "gain.npz", "[[-1]]"):
        assert run(f"certify model.py:problem --gain {gain}")[0] == 0
    assert run("certify design.json --decay 0.5")[0] == 1


@pytest.mark.parametrize(
    ("line", "status", "text"),
    [
        ("design model.py:problem --option reach=0.9 --method nominal", 1, "unstable at a = 0.9"),
        ("design two-mass-spring --time-limit 0", 1, "unknown"),
        ("design model.py:problem --option reach=2", 1, "no gain stabilises"),
        ("certify model.py:problem --gain [[1]]", 1, "sign convention"),
        ("design f-16", 2, "Did you mean 'f16'"),
        ("design f16 --order -1", 2, "order must be"),
        ("design f16 --option flatten", 2, "NAME=VALUE"),
        ("design f16 --save nowhere/design.json", 2, "does not exist"),
        ("design model.py:problem --save model.py", 2, "would overwrite"),
        ("design absent.mat", 2, "cannot read absent.mat"),
        ("design model.py", 2, "name the function"),
        ("design model.py:problems", 2, "Did you mean 'problem'"),
        ("certify f16 --gain [[1,2]]", 2, "K must have shape (2, 4)"),
    ],
)
def test_exit_statuses_and_messages(run, line, status, text):
    found, output = run(line)
    assert found == status
    assert text in output


@pytest.mark.parametrize(
    ("target", "absent"), [("f16", set()), ("two-mass-spring --option dt=0", {"controllability"})]
)
def test_the_figures_that_apply_are_written(run, tmp_path, target, absent):
    assert run(f"design {target} --figures out/figures")[0] == 0
    names = {"open-loop-poles", "closed-loop-poles", "controllability", "gain-norm"}
    names |= {"trajectories", "bands", "costs", "regions"}
    assert {path.stem for path in (tmp_path / "out" / "figures").iterdir()} == names - absent


NOISY = """
import pcrobust as pr

def problem():
    A, names = [[0, 1], ["k", 0]], ["angle", "rate"]
    plant = pr.Plant.from_sympy(A, [0, 1], {"k": (1, 2)}, dt=0, states=names).discretize(0.1)
    return pr.Problem(plant, {"angle": 1}, 1, measured=["angle"], W=0.1, V=0.01)
"""


def test_a_problem_with_noises_gets_a_controller_a_margin_and_its_files(run, tmp_path):
    (tmp_path / "noisy.py").write_text(NOISY)
    status, text = run("design noisy.py:problem --margin 0.25 --save d.json --c-source 2-law.c")
    assert status == 0
    assert "textbook LQG" in text
    assert "void controller_2_law_step(" in (tmp_path / "2-law.c").read_text()
    status, report = run("certify d.json --json")
    assert (status, report["grounds"], report["disk_margin"]["lower"]) == (0, "enclosed", 0.25)
    assert run("certify d.json --margin 1.5")[0] == 1
    design = pr.Design.load("d.json")
    for name in ("d.mat", "d.npz"):
        design.save(name)
        status, report = run(f"certify noisy.py:problem --gain {name} --json")
        assert (status, report["Ak"]) == (0, design.controller.A.tolist())


def test_a_schedule_and_a_rate_are_asked_for(run):
    status, text = run("design model.py:problem --option reach=2 --schedule a=1 --rate a=inf")
    assert status == 0
    assert "plus z(a) times" in text


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ("design two-mass-spring --option dt=0 --c-source law.c", "continuous"),
        ("design model.py:problem --c-source model.py", "would overwrite"),
        ("design model.py:problem --margin 3", "between 0 and 2"),
        ("design model.py:problem --schedule b", "unknown parameter 'b'"),
        ("design model.py:problem --rate a", "NAME=VALUE"),
        ("design two-mass-spring --measured x1,x3", "unknown signal 'x3'"),
        ("certify model.py:problem --margin 0.3", "needs --gain"),
    ],
)
def test_a_bad_request_writes_nothing(run, tmp_path, line, text):
    status, output = run(line)
    assert (status, text in output) == (2, True)
    assert not (tmp_path / "law.c").exists()


@pytest.mark.parametrize(("required", "expected"), [("--margin 0.1", 1), ("", 0)])
def test_stability_and_the_margin_share_the_time_limit(required, expected, run, monkeypatch):
    line = f"certify model.py:problem --gain [[-1]] {required} --time-limit 60 --json"
    now = [0.0]
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: now[0]))
    assert run(line)[1]["disk_margin"]["lower"] > 0.1
    prove = certify.certify_within

    def prove_slowly(*arguments):
        certificate = prove(*arguments)
        now[0] += 60
        return certificate

    monkeypatch.setattr(certify, "certify_within", prove_slowly)
    status, found = run(line)
    assert (status, found["verdict"], found["disk_margin"]["lower"]) == (expected, "stable", 0)


SPECIFICATION = """
import pcrobust as pr

def problem(overshoot=0.3, dt=0.05, is_given=True):
    plant = pr.Plant.from_transfer("k/(s*(s + 2))", {"k": (1, 4)}, dt=0, outputs=["y"])
    controller = pr.Controller.from_transfer(1, sign=-1) if is_given else None
    goals = [pr.goals.Overshoot("y", overshoot)]
    return pr.Problem(plant.discretize(dt) if dt else plant, goals=goals, controller=controller)
"""


def test_check_guards_a_build(run, tmp_path):
    (tmp_path / "spec.py").write_text(SPECIFICATION)
    status, text = run("check spec.py:problem --report r.html --report r.json --c-source loop.c")
    assert status == 0 and text.startswith("met") and "report in r.html" in text
    assert "overshoot of y below 30%" in (tmp_path / "r.html").read_text("utf-8")
    assert "overshoot of y below 30%" in (tmp_path / "loop.c").read_text()
    assert run("check r.json")[0] == 0
    assert "page for people" in run("check r.html")[1]
    assert run("certify spec.py:problem")[1].startswith("closed loop")

    status, data = run("check spec.py:problem --option overshoot=0.1 --report r.json --json")
    [goal] = data["goals"]
    assert (status, data["verdict"], goal["worst"], goal["upper"]) == (
        1,
        "violated",
        {"k": 4},
        None,
    )
    assert run("check r.json")[0] == run("check spec.py:problem --time-limit 0")[0] == 1
    assert run("check spec.py:problem --option overshoot=0.1 --gain [[-0.3]]")[0] == 0
    [goal] = run("check spec.py:problem --tolerance 0.001 --json")[1]["goals"]
    assert goal["lower"] < goal["upper"] < 1.001 * goal["lower"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("check model.py:problem", "has no goals"),
        ("check spec.py:problem --option is_given=False", "has no controller"),
        ("check spec.py:problem --report r.pdf", "as .html or as .json"),
        ("check spec.py:problem --report absent/r.html", "does not exist"),
        ("check spec.py:problem --c-source spec.py", "would overwrite"),
        ("check spec.py:problem --option dt=0 --c-source a.c", "needs a sampled controller"),
        ("check r.json --gain 1", "does not apply to a saved report"),
        ("design spec.py:problem", "has no weights"),
    ],
)
def test_check_refuses_bad_input_before_it_writes(run, tmp_path, line, words):
    (tmp_path / "spec.py").write_text(SPECIFICATION)
    status, text = run(line)
    assert status == 2 and words in text
    assert not [*tmp_path.glob("*.c"), *tmp_path.glob("r.*")]
