"""A file that is larger than memory gives the rows, notices and errors that a small one does."""

import csv
import io
import json
import random
import sqlite3
from contextlib import closing

import pytest

import pbranch
from pbranch.history.diff import counts_by_table
from tests.helpers import rows, sql
from tests.migrating import load, rebuild
from tests.small_memory import small_memory

KEYS = {
    "integer": ("id INTEGER PRIMARY KEY", lambda n: {"id": n}),
    "text": ("id TEXT PRIMARY KEY", lambda n: {"id": f"{'=k'[n % 2]}{n}"}),
    "nocase": ("id TEXT COLLATE NOCASE PRIMARY KEY", lambda n: {"id": f"k{n}"}),
    "composite": ("id REAL, b TEXT", lambda n: {"id": n % 9 / 2, "b": f"b{n}"}),
    "none": ("id INTEGER", lambda n: {"id": n % 40}),
}


def version(kind, rng):
    """Some 150 rows, which mostly agree with those of another version."""
    numbers = rng.sample(range(170), 150)
    found = []
    for n in sorted(numbers) if rng.random() < 0.5 else numbers:
        row = KEYS[kind][1](n) | {"v": n % 4 + (rng.random() < 0.1), "w": [None, "a", ""][n % 3]}
        if kind == "nocase" and rng.random() < 0.1:
            row["id"] = row["id"].upper()
        found.append(row)
    return found


def saved(found, format):
    if format == "jsonl":
        return "".join(json.dumps(row) + "\n" for row in found).encode()
    text = io.StringIO()
    writer = csv.DictWriter(text, list(found[-1]))
    writer.writeheader()
    writer.writerows(found)
    return text.getvalue().encode()


def story(path, kind, format, seed):
    """All that a series of imports says and leaves."""
    rng, told = random.Random(seed), []
    with pbranch.open(path) as db:
        main = db["main"]
        rule = ", PRIMARY KEY (id, b)" if kind == "composite" else ""
        sql(main, f"CREATE TABLE t ({KEYS[kind][0]}, v INTEGER, w TEXT{rule})")
        other = db.branch("other")

        def bring(branch, found, table="t", **options):
            before = db.branch(f"before{len(told)}", branch.name)
            try:
                source = io.BytesIO(saved(found, format))
                done = branch.import_file(
                    source, table=table, format=format, message="m", **options
                )
            except pbranch.InputError as error:
                told.append(str(error))
                return
            assert done.counts == counts_by_table(db.diff(before.name, branch.name))
            told.append((done.counts, done.schema, done.notices, repr(rows(branch))))

        bring(main, version(kind, rng))
        bring(other, version(kind, rng))
        bring(main, version(kind, rng))
        bring(main, version(kind, rng), replace=True)
        bring(main, [{n: row[n] for n in row if n != "w"} for row in version(kind, rng)])
        late = version(kind, rng)
        bring(main, late, table="new", no_key=kind in ("none", "composite"))
        for flawed in (late[60], late[0] | {"id": None}, KEYS[kind][1](999) | {"v": "x", "w": ""}):
            bring(main, [*late, flawed])
        bring(main, [*late[1:], late[0] | {"v": 1.25, "extra": "e"}], replace=True)
        renamed = [{"u" if n == "v" else n: row[n] for n in row} for row in version(kind, rng)]
        bring(main, renamed, replace=True)
        bring(main, renamed, replace=True, text=True)
        assert db.check() == []
    assert 0 < sum(type(said) is str for said in told) <= 3
    return told


@pytest.mark.parametrize("format", ["csv", "jsonl"])
@pytest.mark.parametrize("kind", KEYS)
def test_imports_in_little_memory(tmp_path, kind, format):
    expected = story(tmp_path / "whole.db", kind, format, 1)
    with small_memory():
        assert story(tmp_path / "chunked.db", kind, format, 1) == expected


@pytest.fixture
def main(db):
    with small_memory():
        yield db["main"]


def test_a_repeated_key_names_both_lines(main):
    lines = [f"k{n},{n}" for n in range(300)]
    with pytest.raises(
        pbranch.InputError, match="line 303: the key 'id' repeats 'k70' from line 72"
    ):
        load(main, " / ".join(["id,v", *lines, "", "k70,a", "k3,b"]))


@pytest.mark.parametrize(
    ("last", "declared"), [("1.5", "REAL"), ("007", "TEXT"), ('"1\n2"', "TEXT"), ("", "INTEGER")]
)
def test_the_last_row_counts_for_a_type(main, last, declared):
    load(main, " / ".join(["id,v", *(f"{n},{n}" for n in range(99)), f"99,{last}"]))
    assert main["t"].columns["v"] == declared and len(main["t"]) == 100


@pytest.mark.parametrize("format", ["csv", "tsv", "json", "jsonl", "sqlite"])
@pytest.mark.parametrize("key", ["id TEXT COLLATE NOCASE PRIMARY KEY", "id"])
def test_an_export_reads_back_unchanged(main, tmp_path, format, key):
    sql(main, f'CREATE TABLE t ({key}, "100%s" REAL, v)')
    odd = [None, "", "=1", "a,\n", b"\0", 2, 2.5]
    with closing(main.connect()) as connection, connection:
        cells = [(f"k{n}", n or float("inf"), odd[n % 7]) for n in range(200)]
        connection.executemany("INSERT INTO t VALUES (?, ?, ?)", cells)
    assert main.export(tmp_path / f"t.{format}") == 200
    assert main.import_file(tmp_path / f"t.{format}", replace=True).counts == {}


@pytest.mark.parametrize("key", ["TEXT PRIMARY KEY", "TEXT COLLATE NOCASE PRIMARY KEY", "TEXT"])
@pytest.mark.parametrize("replace", [False, True])
def test_a_newer_database(main, tmp_path, key, replace):
    replace = replace or key == "TEXT"
    with closing(sqlite3.connect(tmp_path / "plain.db", isolation_level=None)) as plain:
        plain.execute(f"CREATE TABLE t (id {key}, v)")
        plain.execute("PRAGMA synchronous = OFF")
        plain.executemany("INSERT INTO t VALUES (?, ?)", [(f"k{n}", n) for n in range(300)])
        main.import_file(tmp_path / "plain.db")
        plain.executescript(
            "DELETE FROM t WHERE v < 10; UPDATE t SET v = -v WHERE v >= 100;"
            "INSERT INTO t VALUES ('new', 0)"
        )
    counts = main.import_file(tmp_path / "plain.db", replace=replace).counts
    assert counts == {"t": [201, 210, 0] if key == "TEXT" else [1, 10 * replace, 200]}


def test_a_rebuilt_table_without_a_key_keeps_its_rows(main):
    load(main, " / ".join(["a,b", *(f"{n % 90},x" for n in range(300))]), no_key=True, message="m")
    script = rebuild("a INTEGER, b TEXT NOT NULL", "a, b").replace("FROM t", "FROM t WHERE a")
    sql(main, script)
    assert counts_by_table(main.status()) == {"t": [0, 4, 0]}
