import shutil
import subprocess
import sys

import pytest

import pcrobust as pr
from pcrobust.cli import main

from support import ROOT, scalar


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The template, with two broken plugins added, really installed by pip."""
    folder = tmp_path_factory.mktemp("plugin")
    source = shutil.copytree(ROOT / "docs" / "plugin-template", folder / "source")
    config = source / "pyproject.toml"
    broken = 'missing = "no_such_module:plant"\nf16 = "os:getcwd"\nwrong = "os:getcwd"\nmotor ='
    config.write_text(config.read_text().replace("motor =", broken))
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    command = [
        sys.executable,
        "-m",
        "pip",
        "install",
        *offline,
        "--target",
        folder / "site",
        source,
    ]
    subprocess.run(command, check=True, capture_output=True)
    return folder / "site"


@pytest.fixture
def installed(site, monkeypatch):
    monkeypatch.syspath_prepend(site)


def test_the_template_conforms_and_designs(installed, capsys):
    assert pr.plants.check("motor", heaviest=5).plant.box["inertia"] == (1, 5)
    assert main(["design", "motor"]) == 0
    assert "torque" in capsys.readouterr().out


def test_a_broken_plugin_spoils_only_itself(installed, capsys):
    with pytest.raises(pr.InputError, match=r"'missing'.*cannot be imported"):
        pr.plants.load("missing")
    with pytest.raises(pr.InputError, match=r"must return pcrobust\.Problem"):
        pr.plants.load("wrong")
    assert pr.plants.load("f16").plant.dt == 0.01
    assert main(["plants"]) == 0
    listing = capsys.readouterr().out
    assert "broken: plugin 'missing'" in listing
    assert "A position servo" in listing


def test_the_conformance_check_lists_every_fault():
    counter = iter(range(1, 9))

    def plugin():
        return pr.Problem(scalar("z", 1), next(counter), 1)

    with pytest.raises(pr.InputError, match=r"docstring.*description.*same problem"):
        pr.plants.check(plugin)


def test_misspellings_get_a_suggestion():
    with pytest.raises(pr.InputError, match="Did you mean 'f16'"):
        pr.plants.load("F-16")
    with pytest.raises(pr.InputError, match="Did you mean 'masses'"):
        pr.plants.load("spring-chain", mass=3)
