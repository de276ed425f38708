"""Imports point one way, with no circle, and only the front ends touch the terminal."""

import ast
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
    ["pbranch.frontends.__init__", "pbranch.frontends.protocol"],
    ["pbranch.frontends.cli", "pbranch.frontends.sqlalchemy_dialect"],
    ["pbranch.__main__"],
]
LEVELS = {folder: level for level, folders in enumerate(LAYERS) for folder in folders}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text()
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


def test_no_files_import_each_other_in_a_circle():
    require_no_circle(SOURCES)


def test_a_circle_inside_a_function_is_found():
    hidden = "\ndef later():\n    from pbranch.history import diff\n"
    with pytest.raises(CycleError):
        require_no_circle(SOURCES | {"pbranch.rowmap.cells": hidden})
