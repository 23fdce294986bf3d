"""A file that is not distributed is found through PCROBUST_DATA, or its absence is explained."""

import json

import pytest

from benchmarks import cases


def test_a_missing_file_names_itself_and_the_variable(monkeypatch, tmp_path):
    monkeypatch.delenv("PCROBUST_DATA", raising=False)
    with pytest.raises(cases.MissingDataError, match=r"loops\.json.*PCROBUST_DATA is not set"):
        cases.compleib("NN2")
    monkeypatch.setenv("PCROBUST_DATA", str(tmp_path))
    with pytest.raises(cases.MissingDataError, match=r"loops\.json.*PCROBUST_DATA=.*does not hold"):
        cases.compleib("NN2")


def test_a_file_in_the_documented_form_is_read(monkeypatch, tmp_path):
    matrices = {"A": [[-1]], "B": [[2]], "C": [[1]]}
    (tmp_path / "loops.json").write_text(json.dumps({"static": {"NN2": matrices}}))
    monkeypatch.setenv("PCROBUST_DATA", str(tmp_path))
    assert cases.plant_of(cases.compleib("NN2")).at() == ([[-1]], [[2]])
    with pytest.raises(cases.MissingDataError, match="lacks COMPleib's AC4"):
        cases.compleib("AC4")
