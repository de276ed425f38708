"""Imports point one way, and only the front ends touch the terminal."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    ("persistence",),
    ("pbranch.errors", "pbranch.limits", "pbranch.cycle_collector"),
    ("pbranch.values",),
    ("pbranch.merge", "pbranch.storage", "pbranch.sql", "pbranch.library"),
    ("pbranch.formats", "pbranch.frontends.protocol"),
    ("pbranch.frontends", "pbranch.__main__"),
]
LIBRARY = 3
SOURCES = sorted(p for top in ("pbranch", "persistence") for p in (ROOT / top).rglob("*.py"))


def layer(module):
    found = (n for n, names in enumerate(LAYERS) if module.startswith(names))
    return next(found, LIBRARY + 0.5)  # the package itself exports the library


@pytest.mark.parametrize("source", SOURCES, ids=lambda p: str(p.relative_to(ROOT)))
def test_imports_point_down(source):
    own = layer(".".join(source.relative_to(ROOT).with_suffix("").parts))
    for node in ast.walk(ast.parse(source.read_text())):
        modules = []
        if isinstance(node, ast.Import):
            modules = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            modules = [f"{node.module}.{alias.name}" for alias in node.names]
        for module in modules:
            top = module.partition(".")[0]
            assert top not in ("pickle", "marshal")
            assert top not in ("pbranch", "persistence") or layer(module) <= own, module
            assert top not in ("click", "rich") or own == len(LAYERS) - 1, module
        if own <= LIBRARY and isinstance(node, ast.Name):
            assert node.id not in ("print", "input")
