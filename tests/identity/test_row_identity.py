"""Diff, merge, history and import agree on which row is the same one."""

import sqlite3
from contextlib import closing

import pytest

import pbranch
from tests.helpers import sql
from tests.migrating import load, rebuild

NOCASE = (
    "CREATE TABLE t (k TEXT PRIMARY KEY COLLATE NOCASE, n INTEGER, m INTEGER);"
    "INSERT INTO t VALUES ('ann', 1, 1)"
)
RECASE = "UPDATE t SET k = 'ANN'"


@pytest.fixture
def db():
    return pbranch.open()


@pytest.fixture(params=[("main", "other"), ("other", "main")], ids="-".join)
def names(request):
    """The branches for a first and a second change. Main is the destination."""
    return request.param


def story(branch, key):
    return [(r.commit.message, r.before, r.after, r.cells) for r in branch.history("t", key)]


@pytest.mark.parametrize("replace", [True, False])
@pytest.mark.parametrize("base", ["a,n / x,1", None])
def test_two_imports_of_the_same_rows_are_the_same_rows(db, base, replace):
    if base:
        load(db["main"], base, no_key=True)
    load(db.branch("other"), "a,n / x,1 / y,3 / y,3", no_key=True, replace=replace)
    load(db["main"], "a,n / x,1 / z,4 / y,3 / y,3 / y,3", no_key=True, replace=replace)
    found = db.diff("other", "main")
    assert (sorted(change.after["a"] for change in found.added), found.removed) == (["y", "z"], [])
    for name in db:
        sql(db[name], "INSERT INTO t VALUES ('w', 0)")
    db.merge("other")
    # Where each branch made the table, the two may have run one script, and equal rows are one.
    expected = "wwxyyyz" if base else "wxyyyz"
    assert sorted(row["a"] for row in db["main"]["t"].values()) == list(expected)


def test_rows_that_only_a_dropped_column_told_apart_are_not_guessed_at(db):
    load(db["main"], "name,paid / ann,0 / bob,0", no_key=True)
    sql(db.branch("other"), "UPDATE t SET paid = 1 WHERE name = 'ann'")
    load(db["main"], "email,paid / bob@x.org,0 / ann@x.org,0", replace=True)
    assert [conflict.kind for conflict in db.merge("other", dry_run=True).conflicts] == ["row"]


def test_two_imports_of_one_sqlite_file(db, path):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.executescript("CREATE TABLE t (a); INSERT INTO t VALUES ('x')")
        db["main"].import_file(path)
        db.branch("other")
        connection.execute("INSERT INTO t VALUES ('y')")
    for name in db:
        db[name].import_file(path, replace=True)
    assert not db.diff("main", "other")


@pytest.mark.parametrize(
    ("first", "key", "newer", "expected"),
    [
        ("id,v / 1,a / 2,b", "id", " / 2a,c", ["1", "2", "2a"]),
        ("id,p,v / 1,1,a / 2,1,b", ("id", "p"), " / 2a,1,c", [("1", 1), ("2", 1), ("2a", 1)]),
    ],
)
def test_a_key_that_becomes_text(db, names, first, key, newer, expected):
    load(db["main"], first, key=key)
    db.branch("other")
    sql(db[names[0]], "UPDATE t SET v = 'edited' WHERE id = 2")
    assert load(db[names[1]], first + newer, replace=True).counts == {"t": [1, 0, 0]}
    db.merge("other")
    assert dict(db["main"]["t"]) == {k: {"v": v} for k, v in zip(expected, ["a", "edited", "c"])}
    assert story(db["main"], expected[1])[0][3] == {"v": ("b", "edited")}


@pytest.mark.parametrize(("added", "clean"), [("3", True), ("03", False), ("x", False)])
def test_a_key_that_becomes_an_integer(db, names, added, clean):
    sql(db["main"], "CREATE TABLE t (id TEXT PRIMARY KEY, v); INSERT INTO t VALUES ('1', 'a')")
    db.branch("other")
    sql(db[names[0]], f"UPDATE t SET v = 'b'; INSERT INTO t VALUES ('{added}', 'c')")
    sql(db[names[1]], rebuild("id INTEGER PRIMARY KEY, v", "id, v"))
    assert [c.kind for c in db.merge("other", dry_run=True).conflicts] == ["schema"] * (not clean)
    if clean:
        db.merge("other")
        assert dict(db["main"]["t"]) == {1: {"v": "b"}, 3: {"v": "c"}}


def test_both_sides_take_the_same_new_key(db, names):
    load(db["main"], "a,b,s / 1,2,x / 2,1,y / 3,3,z")
    db.branch("other")
    load(db[names[0]], "a,b,s / 1,2,edited / 2,1,y / 3,3,z", replace=True, key="b")
    load(db[names[1]], "a,b,s / 1,2,x / 2,1,y", replace=True, key="b")
    db.merge("other")
    assert sql(db["main"], "SELECT * FROM t") == [(2, 1, "y"), (1, 2, "edited")]


def test_history_stops_at_a_new_key(db):
    main = db["main"]
    load(main, "a,b,s / 1,2,x / 2,1,y", message="First")
    load(main, "a,b,s / 1,2,x / 2,1,y", replace=True, key="b")
    assert story(main, 2) == []
    main.commit("Rekey")
    load(main, "b,s / 2,z", message="Edit")
    assert story(main, 2) == [
        ("Edit", {"a": 1, "s": "x"}, {"a": 1, "s": "z"}, {"s": ("x", "z")}),
        ("Rekey", None, {"a": 1, "s": "x"}, {}),
    ]


def test_history_does_not_take_a_padded_key_for_a_number(db):
    load(db["main"], "id,v / 2,a", message="First")
    load(db["main"], "id,v / 2,a / 02,b", replace=True, message="Second")
    assert [entry[0] for entry in story(db["main"], "2")] == ["First"]
    assert story(db["main"], "02") == [("Second", None, {"v": "b"}, {})]


@pytest.mark.parametrize(
    ("columns", "spelled"),
    [
        ("k TEXT PRIMARY KEY COLLATE NOCASE, n INTEGER", "ANN"),
        ("k TEXT, n INTEGER, PRIMARY KEY (k COLLATE nocase)", "Ann"),
        ("k TEXT COLLATE RTRIM PRIMARY KEY, n INTEGER", "ann  "),
    ],
)
def test_an_import_finds_a_row_by_its_collation(db, columns, spelled):
    main = db["main"]
    sql(main, f"CREATE TABLE t ({columns}); INSERT INTO t VALUES ('ann', 1)")
    load(main, f"k,n / {spelled},7")
    assert dict(main["t"]) == {"ann": {"n": 7}}
    with pytest.raises(pbranch.InputError, match=r"line 3.*repeats 'ann' from line 2"):
        load(main, f"k,n / ann,1 / {spelled},2")
    assert load(main, f"k,n / {spelled},7", replace=True).counts == {"t": [0, 0, 1]}
    assert list(main["t"]) == [spelled]


def test_an_sqlite_file_updates_a_row_by_its_collation(db, path):
    sql(db["main"], NOCASE)
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(f"{NOCASE}; {RECASE}, n = 7")
    db["main"].import_file(path)
    assert dict(db["main"]["t"]) == {"ann": {"n": 7, "m": 1}}


def test_a_recased_key_is_an_edit_in_diff_and_history(db):
    main = db["main"]
    for script in (NOCASE, RECASE, "UPDATE t SET n = 2"):
        sql(main, script)
        main.commit(script)
    (change,) = db.diff("main~2", "main").modified
    assert (change.key, change.cells) == ("ANN", {"k": ("ann", "ANN"), "n": (1, 2)})
    for key in ("ann", "ANN", "Ann"):
        assert [entry[3] for entry in story(main, key)] == [
            {"n": (1, 2)},
            {"k": ("ann", "ANN")},
            {},
        ]


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (RECASE, "UPDATE t SET n = 2", [("ANN", 2, 1)]),
        (RECASE + ", m = 3", RECASE + ", n = 2", [("ANN", 2, 3)]),
        (RECASE, "ALTER TABLE t DROP m", [("ANN", 1)]),
    ],
)
def test_a_recased_key_merges(db, names, first, second, expected):
    sql(db["main"], NOCASE)
    db.branch("other")
    for name, script in zip(names, (first, second)):
        sql(db[name], script)
    db.merge("other")
    assert sql(db["main"], "SELECT * FROM t") == expected


@pytest.mark.parametrize("side", ["ours", "theirs"])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (RECASE, "DELETE FROM t"),
        (RECASE, "UPDATE t SET k = 'Ann'"),
        (RECASE + ", n = 2", RECASE + ", n = 3"),
        ("INSERT INTO t VALUES ('bob', 1, 1)", "INSERT INTO t VALUES ('BOB', 1, 1)"),
    ],
)
def test_a_recased_key_conflicts(db, names, first, second, side):
    sql(db["main"], NOCASE)
    db.branch("other")
    for name, script in zip(names, (first, second)):
        sql(db[name], script)
    assert [conflict.kind for conflict in db.merge("other", dry_run=True).conflicts] == ["row"]
    expected = dict(db["main" if side == "ours" else "other"]["t"])
    db.merge("other", resolve=side)
    assert dict(db["main"]["t"]) == expected


def test_a_recased_key_costs_only_its_changes(path, loads):
    with pbranch.open(path) as db:
        sql(db["main"], NOCASE)
        with db["main"].connect() as connection:
            connection.executemany("INSERT INTO t (k) VALUES (?)", zip(map(str, range(8000))))
        db["main"].commit("Fill")
        sql(db.branch("other"), RECASE + " WHERE k = 'ann'")
        db["other"].commit("Recase")
        db.gc()
    with pbranch.open(path) as db:
        loads.clear()
        assert len(db.diff("main", "other").modified) == 1
        few = len(loads)
        assert len(dict(db["main"]["t"])) == 8001
        assert few * 10 < len(loads)
