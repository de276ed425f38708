"""Emptying a table, and counting changes, without going through a list of the rows."""

import pytest

import pbranch
from pbranch.library.for_frontends import count_changes, count_uncommitted
from tests.helpers import sql

FILL = "WITH n(i) AS (SELECT 1 UNION SELECT i + 1 FROM n WHERE i < 3000) INSERT INTO t SELECT i, i FROM n"


@pytest.mark.parametrize("key", ["", "PRIMARY KEY", "PRIMARY KEY AUTOINCREMENT"])
def test_a_cleared_table_stays_empty_and_is_counted_unread(path, loads, key):
    with pbranch.open(path) as db:
        sql(db["main"], f"CREATE TABLE t (id INTEGER {key}, v NOT NULL); {FILL}")
        db["main"].commit("Fill")
        db["main"]["t"].clear()
    with pbranch.open(path) as db:
        assert len(db["main"]["t"]) == 0
        loads.clear()
        assert count_uncommitted(db["main"]) == ({"t": [0, 3000, 0]}, [])
        assert count_changes(db.at("main"), db.at("main~0")) == ({"t": [3000, 0, 0]}, [])
        assert len(loads) < 10
        sql(db["main"], "INSERT INTO t (v) VALUES (0)")
        assert list(db["main"]["t"]) == [1 if key == "PRIMARY KEY" else 3001]


def test_triggers_and_foreign_keys_see_a_clearing(db):
    main = db["main"]
    sql(
        main,
        "CREATE TABLE t (id INTEGER PRIMARY KEY); CREATE TABLE c (t REFERENCES t);"
        "CREATE TABLE log (t); INSERT INTO t VALUES (1), (2); INSERT INTO c VALUES (2);"
        "CREATE TRIGGER gone AFTER DELETE ON c BEGIN INSERT INTO log VALUES (old.t); END",
    )
    with pytest.raises(pbranch.ConstraintError):
        main["t"].clear()
    main["c"].clear()
    main["t"].clear()
    assert sql(main, "SELECT t, (SELECT count(*) FROM t) FROM log") == [(2, 0)]
