"""Every example in the README, the manual and the docstrings runs, and prints what it shows."""

import doctest
import importlib
import pkgutil
import re
import shlex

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
        assert kind in ("python", "text", "console", "sh", "matlab", "math")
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


def test_the_reference_names_the_whole_public_surface():
    text = "".join((ROOT / "docs" / name).read_text("utf-8") for name in ("reference.md", "lmi.md"))
    public = [name for module in (pr, pr.lmi, pr.plot, pr.plants) for name in module.__all__]
    assert [name for name in public if not re.search(rf"[`.]{name}\b", text)] == []


def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(pr.__path__, "pcrobust.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 20
    assert sum(result.failed for result in results) == 0
