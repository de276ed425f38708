"""Work on a whole table, each step a new process: ten times the rows, in the same memory."""

import pytest

from benchmarks.measuring import LARGE, LARGE_MEMORY, SMALL
from benchmarks.processes import run

KEYS = {"integer": str, "text": lambda number: f"k{number * 2654435761 % 2**32:x}"}
SCAN = """
import sys, pbranch
print(sum(row["n"] for row in pbranch.open(sys.argv[1])["main"]["t"].values()))
"""


def steps(folder, size, key):
    """Each step's run, once its result is known to be right."""
    file, source, copy = (folder / f"{size}.{suffix}" for suffix in ("db", "csv", "copy.csv"))
    with source.open("w") as out:
        out.write("id,n\n")
        out.writelines(f"{key(number)},{number % 1000}\n" for number in range(size))
    runs = {
        "import": run("-m", "pbranch", "import", file, source, "--table", "t"),
        "export": run("-m", "pbranch", "export", file, copy),
        "check": run("-m", "pbranch", "check", file),
        "scan": run("-c", SCAN, file),
    }
    assert f"t: {size} added" in runs["import"].output
    assert copy.stat().st_size == source.stat().st_size
    assert runs["check"].output == "ok\n"
    assert int(runs["scan"].output) == sum(number % 1000 for number in range(size))
    return runs


@pytest.mark.parametrize("kind", KEYS)
def test_streaming(tmp_path, report, kind):
    small, large = (steps(tmp_path, size, KEYS[kind]) for size in (SMALL, LARGE))
    for step, found in large.items():
        work = f"{step} {LARGE:,} rows, {kind} keys"
        report(work, found.seconds, small[step].seconds, f"{SMALL:,} rows", 12)
        report(f"{work}: memory", found.peak, LARGE_MEMORY, "limit", 1, "bytes")
