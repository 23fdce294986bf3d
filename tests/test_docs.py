"""Every example in the README, the manual and the docstrings runs, and prints what it shows."""

import doctest
import importlib
import os
import pkgutil
import re
import runpy
import shlex
import subprocess
import sys

import pytest
from matplotlib import pyplot

import pcrobust as pr
from pcrobust.cli import main

from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"-?\d+\.\d+")


def assert_shown(printed, shown):
    """The same words and numbers, but for what the processor's rounding decides."""
    texts = [
        re.sub(r"estimated error [^)]*|on \d+ box(es)?", "", text) for text in (printed, shown)
    ]
    assert NUMBER.sub("", texts[0]).split() == NUMBER.sub("", texts[1]).split()
    found, expected = ([float(x) for x in NUMBER.findall(text)] for text in texts)
    assert found == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples(page, tmp_path, monkeypatch, capsys):
    """A python block is followed by its output as text; a console block holds both."""
    monkeypatch.chdir(tmp_path)
    blocks, names = FENCE.findall(page.read_text("utf-8")), {}
    for (kind, code), (next_kind, shown) in zip(blocks, [*blocks[1:], ("", "")], strict=False):
        assert kind in ("python", "text", "console", "sh", "matlab", "math", "c")
        if kind == "python":
            exec(compile(code, page.name, "exec"), names)
            assert_shown(capsys.readouterr().out, shown if next_kind == "text" else "")
        for example in code.split("$ pcrobust ")[1:] if kind == "console" else ():
            line, _, output = example.partition("\n")
            assert main(shlex.split(line)) == ("unstable at" in output)
            printed = capsys.readouterr().out
            if output:
                assert_shown(printed, output)
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+)[)#]", FENCE.sub("", page.read_text("utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_the_whole_public_surface():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    modules = pr, pr.goals, pr.lmi, pr.plot, pr.plants
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    public -= {"pcrobust.__version__", *(module.__name__ for module in modules)}
    assert public <= set(re.findall(r"^::: (\S+)$", text, re.MULTILINE))


def test_a_script_from_the_manual_passes_a_strict_type_checker(tmp_path):
    pages = [ROOT / "docs" / f"{name}.md" for name in ("tutorial", "margins", "schedules")]
    for page in pages:
        blocks = [code for kind, code in FENCE.findall(page.read_text("utf-8")) if kind == "python"]
        (tmp_path / f"{page.stem}.py").write_text("\n".join(blocks), "utf-8")
    settings = (
        "[mypy]\nfollow_imports = silent\n[mypy-chaospy,scipy.*]\nignore_missing_imports = True"
    )
    (tmp_path / "mypy.ini").write_text(settings)
    command = [sys.executable, "-m", "mypy", "--strict", *(f"{page.stem}.py" for page in pages)]
    environment = os.environ | {"MYPYPATH": str(ROOT)}
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


@pytest.mark.parametrize(
    "name", ["buck_converter", "cart_pole", "scheduled_bicycle", "certify_pid"]
)
def test_a_script_of_the_gallery_proves_its_loop_and_draws_its_figure(name, tmp_path):
    result = runpy.run_path(ROOT / "examples" / f"{name}.py")["main"](tmp_path / "figure.png")
    assert getattr(result, "certificate", result).verify()
    assert pyplot.imread(tmp_path / "figure.png").std() > 0


def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(pr.__path__, "pcrobust.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 20
    assert sum(result.failed for result in results) == 0
