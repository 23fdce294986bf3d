"""Imports run one way, and each library is kept behind its own folder."""

import ast
import inspect
import re
import subprocess
import sys
import typing

import pytest

import pcrobust as pr

from support import ROOT

LAYERS = ["verifier", "numerics", "chaos", "formulas", "systems", "models", "proving", "lmi"]
LAYERS += ["paper", "goals", "synthesis", "analysis", "io", "reports", "design", "plants"]
LAYERS += ["plot", "cli"]
SHARED = ["_checks", "_display", "_types", "_version", "errors"]
HOMES = {
    "chaospy": {"chaos"},
    "picos": {"lmi"},
    "cvxopt": {"lmi"},
    "matplotlib": {"reports", "plot", "cli"},
    "control": set(),
    "distributed": set(),
}
MODULES = sorted(
    path.relative_to(ROOT / "pcrobust") for path in (ROOT / "pcrobust").glob("*/**/*.py")
)
NAMED_TUPLE = ("_replace", "_fields", "_asdict", "_make")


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
    pattern = re.compile(r"solve_(discrete|continuous)|\b(cayley|stein)\(")
    knowing = {
        m.as_posix() for m in MODULES if pattern.search((ROOT / "pcrobust" / m).read_text("utf-8"))
    }
    assert knowing == {"numerics/equations.py", "systems/timebase.py"}


def private_uses(path):
    """The private attributes and names that a module uses, but does not define."""
    tree, own = ast.parse(path.read_text("utf-8")), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            own.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            own.add(node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            own |= {node.attr} if ast.unparse(node.value) == "self" else set()
    for node in ast.walk(tree):
        names = [node.attr] if isinstance(node, ast.Attribute) else []
        if isinstance(node, ast.ImportFrom) and node.module != "pcrobust":
            names = [alias.name for alias in node.names]
        yield from (n for n in names if re.fullmatch(r"_(?!_)\w+", n) and n not in own)


def test_no_module_uses_what_another_keeps_private():
    package = ROOT / "pcrobust"
    found = {
        (path.relative_to(package).as_posix(), name)
        for path in package.rglob("*.py")
        for name in private_uses(path)
        if name not in NAMED_TUPLE
    }
    # chaospy has no public way to read a distribution's arguments.
    assert {use for use in found if use[0] != "chaos/distributions.py"} == set()


def test_a_private_use_would_be_noticed(tmp_path):
    (path := tmp_path / "module.py").write_text("from a import _b\nself._c = plant._d, self._c")
    assert sorted(private_uses(path)) == ["_b", "_d"]


def test_the_inner_layers_never_see_a_plant():
    inner = ("numerics", "chaos", "formulas", "systems", "synthesis")
    for module in (module for module in MODULES if module.parts[0] in inner):
        assert not any(parts[:2] == ["pcrobust", "models"] for parts in imports(module)), module


def test_the_verifier_imports_only_the_standard_library_numpy_and_flint():
    found = {
        ".".join(parts[:2]) if parts[0] == "pcrobust" else parts[0]
        for module in MODULES
        if module.parts[0] == "verifier"
        for parts in imports(module)
    }
    assert found - sys.stdlib_module_names == {"flint", "numpy", "pcrobust.verifier"}


def test_the_verifier_is_typed_without_any():
    sources = [path.read_text("utf-8") for path in (ROOT / "pcrobust" / "verifier").glob("*.py")]
    nodes = [node for source in sources for node in ast.walk(ast.parse(source))]
    names = {getattr(node, key, None) for node in nodes for key in ("id", "attr", "name")}
    assert "Fraction" in names and "Any" not in names
    assert not any("type: ignore" in source for source in sources)


def test_only_the_budget_reads_a_clock():
    call = re.compile(r"\b(monotonic|perf_counter|process_time|thread_time|time\.time|now)(_ns)?\(")
    readers = {
        m.as_posix() for m in MODULES if call.search((ROOT / "pcrobust" / m).read_text("utf-8"))
    }
    assert readers == {"numerics/budget.py"}


def test_no_two_classes_have_one_name():
    trees = [ast.parse((ROOT / "pcrobust" / module).read_text("utf-8")) for module in MODULES]
    names = [n.name.lstrip("_") for tree in trees for n in tree.body if isinstance(n, ast.ClassDef)]
    assert [name for name in set(names) if names.count(name) > 1] == []


def test_importing_the_package_leaves_logging_to_the_user():
    code = "import logging, pcrobust; assert not logging.root.handlers and logging.root.level == 30"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_importing_the_package_leaves_the_slow_libraries_alone():
    slow = "{'picos', 'cvxopt', 'sympy', 'matplotlib'}"
    code = f"import sys, pcrobust; sys.exit(sorted({slow} & set(sys.modules)) or 0)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_no_public_argument_is_typed_any():
    def functions(module):
        for item in map(module.__dict__.get, module.__all__):
            members = vars(item).items() if inspect.isclass(item) else [("", item)]
            for name, member in members:
                member = getattr(member, "__func__", member)
                if inspect.isfunction(member) and not name.startswith("_"):
                    yield member

    untyped = [
        f"{function.__qualname__}({argument.name})"
        for module in (pr, pr.goals, pr.lmi, pr.plot, pr.plants)
        for function in functions(module)
        for argument in inspect.signature(function).parameters.values()
        if argument.annotation is typing.Any and argument.kind is not argument.VAR_KEYWORD
    ]
    assert untyped == []
