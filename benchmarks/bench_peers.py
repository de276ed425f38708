"""On a warm handle and a table without constraints, beside doltlite and stock SQLite."""

import shutil
import subprocess
import sys
from itertools import count
from pathlib import Path

import pytest

from benchmarks.measuring import (
    CREATE,
    MILLION,
    in_own_process,
    in_own_processes,
    make_rows,
    taking_turns,
)

COMMAND = Path(sys.executable).with_name("pbranch")
VERSIONING = [
    ("load", "bulk load", 1),
    ("put", "durable put", 1.5),
    ("branch", "branch", 1.5),
    ("diff 1", "diff of 1 row", 5),
    ("diff 10000", "diff of 10,000 rows", 3),
    ("merge 1", "merge of 1 row a side", 3),
    ("merge 10000", "merge of 10,000 a side", 5),
    ("scan", "SQL scan", None),
]


@pytest.mark.parametrize("key_type", ["INTEGER", "TEXT"])
def test_against_doltlite(tmp_path, report, key_type):
    ours, peer = in_own_processes(
        *(("sides", "versioning", side, tmp_path, key_type) for side in ("pbranch", "doltlite"))
    )
    assert ours["answer"] == peer["answer"]
    for key, work, times_faster in VERSIONING:
        if key_type == "INTEGER":
            report(
                f"warm {work}", ours[key], peer[key], "doltlite", times_faster and 1 / times_faster
            )
        else:
            report(f"warm {work}, text keys", ours[key], peer[key], "doltlite")


def test_against_stock_sqlite(tmp_path, report):
    found = in_own_process("sides", "point_operations", tmp_path)
    gets = found["get"]
    report("put, checkpoints included", *found["put"], "SQLite", 2)
    report("slowest single put", found["slowest put"][0], 0.1, "limit", 1)
    report("get on a branch", gets["branch"], gets["stock"], "SQLite", 1.5)
    report("get on a snapshot", gets["snapshot"], gets["stock"], "SQLite", 1 / 3)
    report("file size", *found["size"], "SQLite", 1, "bytes")


@pytest.mark.skipif(not shutil.which("sqlite3"), reason="the sqlite3 shell is not installed")
def test_piped_puts(tmp_path, report):
    rows, serial = list(make_rows(100_000)), count()
    puts = "".join(f'PUT main t {key} name="{name}",n={n}\n' for key, name, n in rows)
    inserts = "".join(f"INSERT INTO t VALUES ({key}, '{name}', {n});\n" for key, name, n in rows)

    def ours():
        start = f"INIT {tmp_path}/{next(serial)}.db\nSCHEMA t id:INTEGER,name:TEXT,n:INTEGER\n"
        output = subprocess.check_output(
            [COMMAND], input=start + puts + "GET main t 99999", text=True
        )
        assert output.startswith("OK\n" * 100_002 + "name=")

    def shell():
        start = (
            f"PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; {CREATE.format('INTEGER')};\n"
        )
        script = start + inserts + "SELECT count(*) FROM t;"
        command = ["sqlite3", tmp_path / f"{next(serial)}.db"]
        assert subprocess.check_output(command, input=script, text=True) == "wal\n100000\n"

    report("100,000 piped PUTs, whole process", *taking_turns(ours, shell, 3), "sqlite3 shell", 1)


def test_start_up(file_of, report):
    script = f"INIT {file_of(MILLION)}\nGET main t 500000\nQUIT\n"

    def ours():
        assert subprocess.check_output([COMMAND], input=script, text=True).startswith("OK\nname=")

    times = taking_turns(
        ours, lambda: subprocess.check_call([sys.executable, "-c", "import sqlite3"]), 21
    )
    report("start, INIT, one GET, QUIT", *times, "`import sqlite3`", 5)


def test_memory(file_of, report):
    found = in_own_process("footprint", "of_rows_and_branches", file_of(MILLION))
    report("memory of a loaded row", found["row"], 350, "limit", 1, "bytes")
    report("memory of a branch with one changed row", found["branch"], 10_000, "limit", 1, "bytes")
