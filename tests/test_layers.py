"""Imports point one way, with no circle, and only the front ends touch the terminal."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# From the bottom up. Folders that share a line do not import each other.
LAYERS = [
    ["persistence"],
    ["pbranch.errors", "pbranch.limits"],
    ["pbranch.extras", "pbranch.atomic_file"],
    ["pbranch.s3"],
    ["pbranch.memory"],
    ["pbranch.rowmap"],
    ["pbranch.schema"],
    ["pbranch.model"],
    ["pbranch.identity"],
    ["pbranch.history"],
    ["pbranch.storage"],
    ["pbranch.merge"],
    ["pbranch.sql"],
    ["pbranch.remotes"],
    ["pbranch.formats"],
    ["pbranch.render"],
    ["pbranch.checkouts"],
    ["pbranch.operations"],
    ["pbranch.library"],
    ["pbranch.__init__"],
    ["pbranch.frontends.__init__", "pbranch.frontends.closed_pipe"],
    ["pbranch.frontends.protocol"],
    ["pbranch.frontends.cli", "pbranch.frontends.sqlalchemy_dialect"],
    ["pbranch.__main__"],
]
LEVELS = {folder: level for level, folders in enumerate(LAYERS) for folder in folders}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8")
    for top in ("pbranch", "persistence")
    for path in sorted((ROOT / top).rglob("*.py"))
}


def imports(module, sources=SOURCES):
    """All that a module imports, inside functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(sources[module])):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            for alias in node.names:
                package = getattr(node, "module", alias.name)
                candidates = (f"{package}.{alias.name}", package, f"{package}.__init__")
                yield next((name for name in candidates if name in sources), package)


def folder(module):
    (found,) = (name for name in LEVELS if f"{module}.".startswith(f"{name}."))
    return found


def require_no_circle(sources):
    TopologicalSorter({module: set(imports(module, sources)) for module in sources}).prepare()


@pytest.mark.parametrize("module", SOURCES)
def test_imports_point_down(module):
    own = folder(module)
    for name in imports(module):
        assert name not in ("pickle", "marshal")
        assert name.partition(".")[0] not in ("click", "rich") or own == "pbranch.frontends.cli"
        if name in SOURCES:
            assert folder(name) == own or LEVELS[folder(name)] < LEVELS[own], name
    if LEVELS[own] <= LEVELS["pbranch.library"]:
        used = {getattr(node, "id", "") for node in ast.walk(ast.parse(SOURCES[module]))}
        assert used.isdisjoint({"print", "input"})


def test_front_ends_leave_storage_to_the_library():
    for module in (module for module in SOURCES if module.startswith("pbranch.frontends")):
        assert not [n for n in imports(module) if n.startswith(("pbranch.storage", "persistence"))]


def imports_by_name(source):
    """The calls that import a module given as text, and so hide it from `imports`."""
    calls = (node.func for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call))
    named = (getattr(call, "id", None) or getattr(call, "attr", None) for call in calls)
    aliases = (node.name for node in ast.walk(ast.parse(source)) if isinstance(node, ast.alias))
    return {*named, *aliases} & {"import_module", "__import__"}


def test_only_optional_libraries_are_imported_by_name():
    assert [module for module in SOURCES if imports_by_name(SOURCES[module])] == ["pbranch.extras"]
    for source in SOURCES.values():
        assert not re.search(r"""require\(\s*f?["'](pbranch|persistence)""", source)


@pytest.mark.parametrize(
    "source",
    [
        "import importlib; importlib.import_module('pbranch.library.diff')",
        "from importlib import import_module as load",
        "def later(name): return __import__(name)",
    ],
)
def test_an_import_by_name_is_found(source):
    assert imports_by_name(source)


def private_attributes(prefix):
    trees = [ast.parse(source) for name, source in SOURCES.items() if name.startswith(prefix)]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    return [n for n in nodes if isinstance(n, ast.Attribute) and re.fullmatch(r"_[a-z]\w*", n.attr)]


def test_front_ends_use_no_private_attribute_of_the_library():
    private = {node.attr for node in private_attributes("pbranch.library")}
    assert {"_opened", "_store"} <= private
    used = private_attributes("pbranch.frontends")
    assert private.isdisjoint(n.attr for n in used if getattr(n.value, "id", "") != "self")


def test_each_package_says_where_to_start_reading():
    for name, source in SOURCES.items():
        if name.endswith(".__init__"):
            assert "Start with" in " ".join(ast.get_docstring(ast.parse(source)).split()), name


def test_no_files_import_each_other_in_a_circle():
    require_no_circle(SOURCES)


def test_a_circle_inside_a_function_is_found():
    hidden = "\ndef later():\n    from pbranch.history import diff\n"
    with pytest.raises(CycleError):
        require_no_circle(SOURCES | {"pbranch.rowmap.cells": hidden})
