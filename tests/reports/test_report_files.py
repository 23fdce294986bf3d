"""A saved report is rechecked from its file alone."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pcrobust as pr
from pcrobust.goals import Cost, Gain, Margins, Overshoot, Peak, Poles, Settling
from pcrobust.io import documents

GOALS = [
    Overshoot("y", 0.2),
    Gain("reference[y]", "error[y]", "2*s/(s + 0.3)", band=(0, np.inf)),
    Poles(decay=0.1, damping=0.4),
    Margins(gain_db=6, at=["y"]),
    Peak("reference[y]", "u", 1.5, size=-1),
    Settling("y", 20),
    Cost({"y": 1}, 1, 5),
]


def loop():
    plant = pr.Plant.from_transfer("k/(2*s + 1)", {"k": (2, 3)}, dt=0, inputs=["u"], outputs=["y"])
    pi = pr.Controller.from_transfer("0.6 + 0.4/s", sign=-1)
    return plant.discretize(0.2, delay=(0.1, 0.3)), pi.discretize(0.2)


@pytest.fixture(scope="module")
def report():
    return pr.check(*loop(), GOALS)


@pytest.fixture
def edited(report, tmp_path):
    def load(edit):
        report.save(path := tmp_path / "report.json")
        edit(document := json.loads(path.read_text()))
        path.write_text(json.dumps(document))
        return pr.Report.load(path)

    return load


def test_a_report_comes_back_whole(report, edited):
    assert report.verdict == "met" and report.values == {}
    for same in edited(lambda _: None), pickle.loads(pickle.dumps(report)):
        assert str(same) == str(report) and same.verify()
        assert [result.goal for result in same.results] == GOALS
        assert same.controller.to_c("pi") == report.controller.to_c("pi")


def test_a_file_of_version_1_opens():
    report = pr.Report.load(Path(__file__).with_name("report-v1.json"))
    assert report.verdict == "met" and [result.goal for result in report.results] == GOALS


@pytest.mark.parametrize("form", ["gain", "design", "matrix", "table", "scheduled", "lqg", "open"])
def test_every_form_of_controller_comes_back(form, tmp_path):
    names = {"states": ["y", "v"], "inputs": ["u"]}
    plant = pr.Plant.from_sympy([[0.9, 0.1], ["-k/10", 0.8]], [0, 1], {"k": (1, 2)}, dt=1, **names)
    design = pr.lqr(plant, 1, 1, integral_action=["y"])
    sensors = pd.DataFrame([[1, 0.5], [0, 1]], columns=["v", "y"])
    plant, K = {
        "gain": lambda: (design.plant, design.K),
        "design": lambda: (design.plant, design.controller),
        "matrix": lambda: (plant, pr.Controller(None, None, None, -0.1, measured=[[1, 2]])),
        "table": lambda: (plant, pr.Controller(None, None, None, [-0.2, 0.1], measured=sensors)),
        "scheduled": lambda: (plant, pr.lqr(plant, 1, 1, schedule=["k"]).controller),
        "lqg": lambda: (plant, pr.lqg(plant, 1, 1, 1, 1, measured=["y"]).controller),
        "open": lambda: (plant, None),
    }[form]()
    report = pr.check(plant, K, [Peak("u", "y", 9), Cost(pd.Series({"v": 2, "y": 1}), 1, 1e-3)])
    report.save(tmp_path / "report.json")
    loaded = pr.Report.load(tmp_path / "report.json")
    assert [result.verdict for result in loaded.results] == ["met", "violated"]
    assert (
        str(loaded)
        == str(report)
        == str(pr.check(plant, report.controller, [r.goal for r in report.results]))
    )


def first(document):
    return document["results"][0]


@pytest.mark.parametrize(
    "edit",
    [
        lambda d: first(d)["goal"].update(below=0.01),
        lambda d: (
            first(d)["goal"].update(below=0.01)
            or first(d)["criteria"][0]["worst"].update(k=2, delay=0.1)
        ),
        lambda d: first(d)["criteria"][0].update(level=0.01),
        lambda d: first(d)["criteria"][0].update(proof=None),
        lambda d: first(d)["criteria"][0].update(proof=d["results"][1]["criteria"][0]["proof"]),
        lambda d: first(d)["criteria"][0]["proof"]["sides"][0]["pieces"].pop(),
        lambda d: d["results"][1]["goal"]["below"].update(numerator=[0, 0.1]),
        lambda d: d["results"][2]["goal"].update(damping=0.99),
        lambda d: d["results"][2]["criteria"][0].update(level=-1, proof=d["certificate"]["proof"]),
        lambda d: d["results"][2]["criteria"][1].update(level=0.4),
        lambda d: d["results"][1]["criteria"][0].update(level=-1),
        lambda d: d["controller"]["gain"][0].__setitem__(0, -3.0),
        lambda d: d["certificate"].update(verdict="unknown"),
        lambda d: d["certificate"]["proof"]["pieces"].pop(),
    ],
)
def test_an_edited_file_is_not_believed(edited, edit):
    report = edited(edit)
    assert report.verdict != "met" and report.verify()


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda d: d.update(version=2), "Upgrade pcrobust"),
        (lambda d: d.update(format="pcrobust design"), "not a pcrobust report"),
        (lambda d: d.update(results=[]), "from 1 to"),
        (lambda d: d.update(results=d["results"] * 200), "from 1 to"),
        (lambda d: d.pop("controller"), "'controller' is missing"),
        (lambda d: d["controller"].update(states=10**9), "gain must have shape"),
        (lambda d: first(d)["goal"].update(kind="__class__"), "unknown goal"),
        (lambda d: first(d)["criteria"].clear(), "criteria"),
        (lambda d: first(d)["criteria"][0]["worst"].update(k=30), "outside the plant's box"),
        (lambda d: d["results"][1]["goal"].update(below="print('ran')"), "must be a number"),
        (lambda d: d["results"][1]["goal"].update(below=["print('ran')"]), "must be a number"),
        (lambda d: d["results"][1]["goal"]["below"].update(numerator=[1] * 999), "degree above"),
        (
            lambda d: first(d)["criteria"][0]["proof"]["sides"][0]["pieces"][0].update(order=999),
            "order",
        ),
    ],
)
def test_a_damaged_file_gets_a_clear_error(edited, edit, words, capsys):
    with pytest.raises(pr.InputError, match=words):
        edited(edit)
    assert "ran" not in capsys.readouterr().out


def test_other_files_are_refused(report, tmp_path, monkeypatch):
    with pytest.raises(pr.InputError, match=r"as \.html or as \.json"):
        report.save(tmp_path / "report.pdf")
    report.save(path := tmp_path / "report.json")
    (tmp_path / "cut.json").write_bytes(path.read_bytes()[:999])
    with pytest.raises(pr.InputError, match="truncated"):
        pr.Report.load(tmp_path / "cut.json")
    monkeypatch.setattr(documents, "_MOST_BYTES_PARSED", 1000)
    with pytest.raises(pr.InputError, match="too large for a report file"):
        pr.Report.load(path)


def test_the_c_header_lists_only_the_goals_that_were_proved():
    report = pr.check(*loop(), [GOALS[0], Settling("y", 1)])
    header = report.controller.to_c("pi").partition("*/")[0]
    assert "stable: proved for every k in [2, 3]" in header and str(GOALS[0]) in header
    assert "settled" not in header and "NOT PROVED. It is violated: of 2 goals, 1 is" in header
