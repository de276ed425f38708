"""What a conflict over a constraint shows, and what settles it."""

import json
import shlex

import pytest

import pbranch
from pbranch.frontends.cli import changes
from tests.helpers import sql


def diverge(db, base, ours, theirs):
    sql(db["main"], base)
    sql(db.branch("side"), theirs)
    sql(db["main"], ours)


PARENTS = {
    "nocase key": ("k TEXT COLLATE NOCASE PRIMARY KEY", "p", "'de'", "'DE'"),
    "rtrim key": ("k TEXT COLLATE RTRIM PRIMARY KEY", "p (k)", "'de'", "'de  '"),
    "collation of the key's index": ("k TEXT, PRIMARY KEY (k COLLATE NOCASE)", "p", "'de'", "'DE'"),
    "unique column": (
        "id INTEGER PRIMARY KEY, k TEXT COLLATE NOCASE UNIQUE",
        "p (K)",
        "'de'",
        "'DE'",
    ),
    "no key": ("k TEXT COLLATE NOCASE UNIQUE", "p (k)", "'de'", "'DE'"),
    "generated": ("k TEXT PRIMARY KEY, g AS (upper(k)) UNIQUE", "p (g)", "'de'", "'DE'"),
    "text affinity": ("k TEXT PRIMARY KEY", "p", "'7'", "7"),
    "integer affinity": ("k INTEGER PRIMARY KEY", "p", "7", "'7.0'"),
}


@pytest.mark.parametrize(("columns", "target", "parent", "child"), PARENTS.values(), ids=PARENTS)
@pytest.mark.parametrize("side", ["ours", "theirs"])
def test_a_parent_is_found_as_sqlite_finds_it(db, columns, target, parent, child, side):
    base = f"CREATE TABLE p ({columns}); CREATE TABLE c (id INTEGER PRIMARY KEY, k REFERENCES {target})"
    add = f"PRAGMA foreign_keys = ON; INSERT INTO c VALUES (1, {child})"
    diverge(db, f"{base}; INSERT INTO p (k) VALUES ({parent})", "DELETE FROM p", add)
    (conflict,) = db.merge("side", dry_run=True).conflicts
    assert conflict.related == (("p", *db["side"]["p"]),)
    db.merge("side", resolve=side)
    assert len(db["main"]["p"]) == len(db["main"]["c"]) == (side == "theirs")
    assert sql(db["main"], "PRAGMA foreign_key_check") == []


def test_a_childs_own_collation_finds_no_parent(db):
    base = (
        "CREATE TABLE p (k TEXT PRIMARY KEY); CREATE TABLE c (k TEXT COLLATE NOCASE REFERENCES p)"
    )
    add = "INSERT INTO c VALUES ('DE')"
    diverge(db, f"{base}; INSERT INTO p VALUES ('de'), ('DE')", "DELETE FROM p", add)
    db.merge("side", resolve="theirs")
    assert list(db["main"]["p"]) == ["DE"]


MIGRATE = """BEGIN; CREATE TABLE new (id INTEGER PRIMARY KEY, name TEXT, n INTEGER NOT NULL, "a.b" TEXT NOT NULL);
    INSERT INTO new SELECT id, name, 1, 'old' FROM t; DROP TABLE t; ALTER TABLE new RENAME TO t; COMMIT"""


@pytest.fixture
def migrated(db):
    base = "CREATE TABLE t (id INTEGER PRIMARY KEY, name TEXT); INSERT INTO t VALUES (1, 'Ada')"
    diverge(db, base, "INSERT INTO t VALUES (2, 'Lin')", MIGRATE)
    return db


@pytest.mark.parametrize(("src", "dst"), [("side", "main"), ("main", "side")])
def test_a_row_that_needs_a_value_is_never_dropped_for_a_side(migrated, src, dst):
    for side in (None, "ours", "theirs"):
        with pytest.raises(pbranch.MergeConflict, match="needs a value for n, a") as caught:
            migrated.merge(src, dst, resolve=side)
        assert [(c.key, c.needs) for c in caught.value.conflicts] == [(2, ("n", "a.b"))]
    migrated.merge(src, dst, resolve=lambda conflict: dict.fromkeys(conflict.needs, 0))
    assert migrated[dst]["t"][2] == {"name": "Lin", "n": 0, "a.b": "0"}


def test_the_children_of_such_a_row_are_kept(migrated):
    sql(migrated["main"], "CREATE TABLE c (t REFERENCES t); INSERT INTO c VALUES (2)")
    migrated.merge("side", resolve=lambda c: dict.fromkeys(c.needs, 0) or "theirs")
    assert sql(migrated["main"], "SELECT name FROM c JOIN t ON t = id") == [("Lin",)]


def test_such_a_row_can_still_be_deleted_on_purpose(migrated):
    migrated.merge("side", resolve=lambda conflict: None)
    assert list(migrated["main"]["t"]) == [1]


def test_the_hint_for_a_missing_value_works(migrated, cli):
    hint = cli("merge test.db side", status=1).err
    assert "--resolve" not in hint
    assert "t.a.b=VALUE" in cli("merge test.db side --fill t.n=5", status=1).err
    assert "does not fit" in cli("merge test.db side --fill t.n=five", status=2).err
    assert "more than one" in cli("merge test.db side --fill t.n=1 --fill T.N=2", status=2).err
    assert "TABLE.COLUMN=VALUE" in cli("merge test.db side --fill n=5", status=2).err
    cli(shlex.join(shlex.split(hint.splitlines()[-1].replace("VALUE", "5"))[1:]))
    assert migrated["main"]["t"][2] == {"name": "Lin", "n": 5, "a.b": "5"}


def test_a_value_settles_no_other_conflict(migrated, cli):
    for branch in migrated:
        migrated[branch]["t"].put(1, {"name": branch})
    command = "merge test.db side --fill t.n=5 --fill t.a.b=x=y"
    listed = json.loads(cli(f"{command} --format json", status=1).out)["conflicts"]
    assert [conflict["key"] for conflict in listed] == [1]
    cli(f"{command} --resolve theirs")
    assert sql(migrated["main"], "SELECT * FROM t") == [(1, "side", 1, "old"), (2, "Lin", 5, "x=y")]


@pytest.mark.parametrize("is_colour_terminal", [False, True])
def test_a_unique_conflict_shows_both_whole_rows(db, cli, monkeypatch, is_colour_terminal):
    insert = "INSERT INTO m VALUES ('f', '{}')".format
    diverge(db, "CREATE TABLE m (name UNIQUE, value)", insert("png"), insert("jpg"))
    (conflict,) = db.merge("side", dry_run=True).conflicts
    assert (conflict.related_rows[0]["ours"], conflict.theirs) == (
        {"name": "f", "value": "png"},
        {"name": "f", "value": "jpg"},
    )
    monkeypatch.setattr(changes, "is_colour_terminal", lambda: is_colour_terminal)
    said = cli("merge test.db side", status=1)
    assert "png" in said.out and "jpg" in said.out
    assert "--resolve theirs  # drops 1 row" in said.err
