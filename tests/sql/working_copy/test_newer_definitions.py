"""A definition that needs a newer SQLite fails only what depends on it."""

import re
import sqlite3

import pytest

import pbranch
from tests.helpers import sql

TABLE = "CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT, a{})"
CASES = {
    "check": ("table", "t", TABLE.format(" CHECK (newer(a))")),
    "generated": ("table", "t", TABLE.format(", b AS (newer(a))")),
    "index": ("index", "i", TABLE.format("") + "; CREATE INDEX i ON t (newer(a))"),
}


def written_by_newer_sqlite(path, script):
    connect = sqlite3.connect

    def newer(*arguments, **options):
        connection = connect(*arguments, **options)
        sqlite3.Connection.create_function(connection, "newer", 1, bool, deterministic=True)
        return connection

    with pytest.MonkeyPatch.context() as patch, pbranch.open(path) as db:
        patch.setattr(sqlite3, "connect", newer)
        sql(db["main"], f"{script}; INSERT INTO t (a) VALUES ('x')")


@pytest.mark.parametrize(("kind", "name", "script"), CASES.values(), ids=CASES)
def test_only_its_table_fails_and_it_can_be_dropped(db, path, tmp_path, kind, name, script):
    written_by_newer_sqlite(
        path, f"{script}; CREATE TABLE other (id INTEGER PRIMARY KEY, u UNIQUE)"
    )
    main = db["main"]
    db.tag("v1")
    named = rf"{re.escape(sqlite3.sqlite_version)} .* {kind} '{name}'.*newer\(a\)"
    for statement in ("SELECT * FROM t", "DELETE FROM t", "ALTER TABLE t ADD c"):
        with pytest.raises(sqlite3.OperationalError, match=named):
            sql(main, statement)
    with pytest.raises(pbranch.FormatError, match=named):
        main["t"].put(2, {"a": "y"})
    with pytest.raises(pbranch.FormatError, match=named):
        main.export(tmp_path / "out.sqlite")
    assert re.search(named, db.check()[0])

    db.branch("side")["other"].put(1, {"u": 1})
    sql(main, "INSERT INTO other VALUES (2, 2)")
    db.merge("side")
    assert sql(main, "ALTER TABLE other RENAME u TO w; SELECT w FROM other") == [(1,), (2,)]
    assert [change.name for change in db.diff("v1", "main").schema] == ["other"]
    assert dict(main["t"]) == {1: {"a": "x"}}

    left = sql(main, f"DROP {kind} {name}; SELECT name FROM sqlite_master WHERE name IN ('t', 'i')")
    assert left == ([("t",)] if kind == "index" else [])
    if left:
        assert sql(main, "SELECT * FROM t") == [(1, "x")]


def test_a_view_or_trigger_in_a_newer_syntax(db, users):
    sql(
        db["main"],
        "CREATE VIEW v AS SELECT 1; CREATE TABLE t (a); CREATE TRIGGER g AFTER DELETE ON t BEGIN SELECT 1; END",
    )

    def change(draft):
        snapshot = draft.state.branch("main").snapshot
        objects = [
            type(o)(o.kind, o.name, o.table, o.sql.replace("1", "1 ?! 2"))
            for o in snapshot.catalog.objects
        ]
        draft.replace("main", snapshot.of(snapshot.in_order(), objects))

    db._opened.store.write(change)
    for statement, named in (("SELECT * FROM v", "view 'v'"), ("DELETE FROM t", "trigger 'g'")):
        with pytest.raises(sqlite3.OperationalError, match=named):
            sql(db["main"], statement)
    assert sql(db["main"], "DROP VIEW v; DROP TRIGGER g; SELECT count(*) FROM users, t") == [(0,)]
