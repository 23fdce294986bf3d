"""Imports run one way, and each library is kept behind its own folder."""

import ast
import re

import pytest

from support import ROOT

LAYERS = ["linalg", "optimize", "chaos", "formulas", "systems", "models", "lmi", "stability"]
LAYERS += ["synthesis", "analysis", "io", "design", "plants", "plot", "cli"]
SHARED = ["_checks", "_display", "_types", "_version", "errors"]
HOMES = {
    "chaospy": {"chaos"},
    "picos": {"lmi"},
    "cvxopt": {"lmi"},
    "matplotlib": {"plot", "cli"},
    "control": set(),
    "distributed": set(),
}
MODULES = sorted(path.relative_to(ROOT / "pcrobust") for path in (ROOT / "pcrobust").glob("*/*.py"))


def imports(module):
    for node in ast.walk(ast.parse((ROOT / "pcrobust" / module).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_before_it(layer):
    allowed = SHARED + LAYERS[: LAYERS.index(layer) + 1]
    modules = [module for module in MODULES if module.parts[0] == layer]
    assert modules
    for module in modules:
        is_plugin = layer == "plants" and module.stem not in ("registry", "__init__")
        for package, *inner in imports(module):
            assert layer in HOMES.get(package, {layer}), f"{module} imports {package}"
            if package == "pcrobust" and is_plugin:
                assert inner[:1] in ([], ["plants"]), f"{module} goes behind the public API"
            elif package == "pcrobust":
                assert inner and inner[0] in allowed, f"{module} imports {inner}"


def test_every_folder_has_its_place():
    assert {module.parts[0] for module in MODULES} == set(LAYERS)


def test_only_the_time_base_knows_discrete_from_continuous_equations():
    pattern = re.compile(r"solve_(discrete|continuous)|_Discrete|_Continuous|\b(cayley|stein)\(")
    knowing = {
        m.as_posix() for m in MODULES if pattern.search((ROOT / "pcrobust" / m).read_text("utf-8"))
    }
    assert knowing == {"linalg/lyapunov.py", "systems/timebase.py"}
