"""Collects the ratios, and prints them as one table. A missed target is reported, not failed."""

import compileall
import json
import shutil

import pytest

import pbranch
from benchmarks.measuring import MILLION, RATIOS, ROOT, fill
from benchmarks.processes import Side, on_each

RESULTS = {}  # by the name of the benchmark's file
UNITS = {
    "time": [(1, "s"), (1e-3, "ms"), (1e-6, "µs")],
    "bytes": [(1e9, "GB"), (1e6, "MB"), (1e3, "KB"), (1, "B")],
    "count": [(1, "")],
}


def shown(value, unit):
    scale, name = next((step for step in UNITS[unit] if value >= step[0]), UNITS[unit][-1])
    return f"{value / scale:.3g} {name}".rstrip()


@pytest.fixture
def report(request):
    def report(work, ours, other, against, at_most=None, unit="time"):
        ratio = ours / other
        verdict = "" if at_most is None else f"≤ {at_most:.2g}" + " **missed**" * (ratio > at_most)
        row = [
            work,
            shown(ours, unit),
            f"{against}: {shown(other, unit)}",
            f"{ratio:.{2 if ratio >= 0.01 else 4}f}",
            verdict,
        ]
        result = {"work": work, "against": against, "ratio": ratio, "target": at_most, "row": row}
        RESULTS.setdefault(request.path.stem, []).append(result)

    return report


@pytest.fixture(scope="session", autouse=True)
def compiled():
    """An installed package has its bytecode, and start-up times should be those of one."""
    for package in ("pbranch", "persistence"):
        compileall.compile_dir(ROOT / package, quiet=1)


@pytest.fixture(scope="session", autouse=True)
def cache(tmp_path_factory):
    """The folder for kept working copies, which is not the user's."""
    folder = tmp_path_factory.mktemp("cache")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PBRANCH_CACHE", str(folder))
        yield folder
    shutil.rmtree(folder, ignore_errors=True)


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    """An empty folder for kept copies, so that other benchmarks' copies neither help nor crowd."""
    monkeypatch.setenv("PBRANCH_CACHE", str(tmp_path / "cache"))


@pytest.fixture(scope="session")
def originals(tmp_path_factory):
    paths = {size: tmp_path_factory.mktemp("rows") / "rows.db" for size in (10_000, MILLION)}
    for size, path in paths.items():
        with pbranch.open(path) as db:
            fill(db, size)
    return paths


@pytest.fixture(scope="session")
def filled(tmp_path_factory):
    """Us and doltlite at a million orders, then us at 10,000, and what filling the two took."""
    folder = tmp_path_factory.mktemp("shop")
    sides = [Side(name, folder / f"{name}.db") for name in ("pbranch", "doltlite")]
    fills = on_each(sides, "fill", MILLION)
    small = Side("pbranch", folder / "small.db")
    small("fill", 10_000)
    yield [*sides, small], fills
    shutil.rmtree(folder)


@pytest.fixture
def file_of(originals, tmp_path):
    """Gives a fresh copy of a file with this many rows."""
    return lambda size: shutil.copy(originals[size], tmp_path / f"{size}.db")


@pytest.fixture(autouse=True)
def emptied(tmp_path):
    yield
    shutil.rmtree(tmp_path)


def pytest_terminal_summary(terminalreporter):
    if RESULTS:
        terminalreporter.section("ratios (lower is better)")
        head = [["Work", "pbranch", "Against", "Ratio", "Target"], ["---"] * 5]
        for row in [*head, *(result["row"] for part in RESULTS.values() for result in part)]:
            terminalreporter.line(f"| {' | '.join(row)} |")
        RATIOS.mkdir(exist_ok=True)
        for name, part in RESULTS.items():
            (RATIOS / f"{name}.json").write_text(json.dumps(part))
