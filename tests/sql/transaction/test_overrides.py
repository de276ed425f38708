"""A connection's own settings never commit rows that stock SQLite refuses; old ones can be mended."""

import sqlite3
from contextlib import closing

import pytest

import pbranch
from pbranch.model.table import TableValue
from tests.helpers import sql

TABLE = "CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT, k TEXT{}, v TEXT)"
PLAIN = TABLE.format("")
INSERT = "INSERT INTO t (id, k, v) VALUES (?, ?, ?)"
GOOD, BAD = (1, "a", "x"), (2, "A", "x")


def function(name, count, body):
    return lambda c: c.create_function(name, count, body, deterministic=True)


def exact_nocase(connection):
    connection.create_collation("NOCASE", lambda a, b: (a > b) - (a < b))


PARTIAL = f"{PLAIN}; CREATE UNIQUE INDEX u ON t (v) WHERE k LIKE 'a%'"
CHECKED = TABLE.format(" CHECK (k = lower(k))")
CASES = {
    "like pragma": (PARTIAL, lambda c: c.execute("PRAGMA case_sensitive_like = 1")),
    "like function": (PARTIAL, function("like", 2, lambda a, b: 0)),
    "check pragma": (CHECKED, lambda c: c.execute("PRAGMA ignore_check_constraints = 1")),
    "check function": (CHECKED, function("LOWER", 1, str)),
    "index function": (
        f"{PLAIN}; CREATE UNIQUE INDEX u ON t (lower(k))",
        function("lower", 1, str),
    ),
    "collation": (TABLE.format(" COLLATE NOCASE UNIQUE ON CONFLICT FAIL"), exact_nocase),
    "table constraint": (PLAIN[:-1] + ", UNIQUE (k COLLATE NOCASE))", exact_nocase),
    "generated": (TABLE.format(", g AS (nullif(k, 'A')) NOT NULL"), function("nullif", 2, max)),
    "failing index": (
        f"{PLAIN}; CREATE INDEX u ON t (json(replace(k, 'a', 1)))",
        function("json", 1, str),
    ),
    "failing column": (TABLE.format(", g AS (json(replace(k, 'a', 1)))"), function("json", 1, str)),
}
every_case = pytest.mark.parametrize(("schema", "bend"), CASES.values(), ids=CASES)


def force(db, rows):
    """Store rows unchecked, as earlier releases could."""

    def change(draft):
        snapshot = draft.state.branch("main").snapshot
        draft.replace("main", snapshot.with_rows(TableValue.of(snapshot.table("t").schema, rows)))

    db._opened.store.write(change)


def broken(db, schema):
    sql(
        db["main"],
        f"{schema}; CREATE TABLE log (id); CREATE TRIGGER noted AFTER DELETE ON t BEGIN INSERT INTO log VALUES (OLD.id); END",
    )
    force(db, {1: GOOD[1:], 2: BAD[1:]})
    return db["main"]


@every_case
def test_what_stock_sqlite_refuses_does_not_commit(db, schema, bend):
    sql(db["main"], schema)
    connection = db["main"].connect()
    bend(connection)
    with connection:
        connection.execute(INSERT, GOOD)
    with pytest.raises(sqlite3.IntegrityError, match="row 2 of 't'"), connection:
        connection.execute(INSERT, BAD)
    assert connection.execute("SELECT id FROM t").fetchall() == [(1,)]
    assert (list(db["main"]["t"]), db.check()) == ([1], [])


def test_a_setting_that_ended_before_the_commit(db):
    sql(db["main"], CHECKED)
    pragma = "PRAGMA ignore_check_constraints"
    with pytest.raises(sqlite3.IntegrityError, match="CHECK"):
        sql(db["main"], f"{pragma} = 1; BEGIN; INSERT INTO t VALUES {BAD}; {pragma} = 0; COMMIT")


def test_an_index_made_under_an_overridden_function(db):
    sql(db["main"], f"{PLAIN}; INSERT INTO t VALUES {GOOD}, {BAD}")
    connection = db["main"].connect()
    function("lower", 1, str)(connection)
    with pytest.raises(sqlite3.IntegrityError, match="UNIQUE"):
        connection.execute("CREATE UNIQUE INDEX u ON t (lower(k))")
    assert not connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'u'").fetchall()


@every_case
def test_a_broken_table_is_named_read_exported_and_mended(db, tmp_path, schema, bend):
    main = broken(db, schema)
    db.branch("before")
    assert [line.split(": ")[:2] for line in db.check()] == [["branch before, table t", "row 2"]]
    main.export(tmp_path / "out.sqlite")
    with closing(sqlite3.connect(tmp_path / "out.sqlite")) as exported:
        assert exported.execute("SELECT id, k, v FROM t").fetchall() == [GOOD, BAD]
    connection = main.connect(isolation_level=None)
    assert connection.execute("SELECT id, k, v FROM t WHERE v = 'x' ORDER BY id").fetchall() == [
        GOOD,
        BAD,
    ]
    with pytest.raises((sqlite3.IntegrityError, sqlite3.OperationalError)):
        connection.execute(INSERT, (3, *BAD[1:]))
    connection.executescript("BEGIN; DELETE FROM t WHERE id = 2; CREATE TABLE other (a); COMMIT")
    assert [change.name for change in db.diff("before", "main").schema] == ["other"]
    assert connection.execute("SELECT * FROM log").fetchall() == [(2,)]
    assert not connection.execute("SELECT 1 FROM sqlite_master WHERE instr(sql, '/*')").fetchall()
    db.delete_branch("before")
    assert (list(main["t"]), db.check()) == ([1], [])


def test_mending_row_by_row_through_the_library(db):
    table = broken(db, PARTIAL)["t"]
    force(db, {1: GOOD[1:], 2: BAD[1:], 3: BAD[1:]})
    table.put(1, {"v": "y"})
    with pytest.raises(pbranch.ConstraintError, match="UNIQUE"):
        table.put(4, {"k": "a", "v": "x"})
    assert "row 3" in db.check()[0]
    del table[3]
    assert (list(table), db.check()) == ([1, 2], [])


def test_mending_by_dropping_the_index(db):
    main = broken(db, PARTIAL)
    with pytest.raises(sqlite3.OperationalError, match="mend the rows of 't'"):
        sql(main, "ALTER TABLE t RENAME k TO key")
    sql(
        main,
        "BEGIN; SELECT * FROM t; ROLLBACK; SELECT * FROM t; DROP INDEX u; ALTER TABLE t RENAME k TO key",
    )
    assert (len(main["t"]), db.check()) == (2, [])


def test_an_open_connection_follows_a_branch_into_a_broken_state(db):
    sql(db["main"], PARTIAL)
    connection = db["main"].connect()
    assert connection.execute("SELECT * FROM t").fetchall() == []
    force(db, {1: GOOD[1:], 2: BAD[1:]})
    assert connection.execute("SELECT * FROM t").fetchall() == [GOOD, BAD]


def test_a_key_that_is_unique_only_under_an_overridden_collation(db):
    sql(db["main"], "CREATE TABLE t (k TEXT COLLATE NOCASE PRIMARY KEY, v) WITHOUT ROWID")
    force(db, {"a": (1,), "A": (2,)})
    assert sql(db["main"], "DELETE FROM t WHERE v = 2; SELECT * FROM t WHERE k = 'A'") == [("a", 1)]


def test_overriding_like_and_glob_hides_no_table(db, users):
    connection = db["main"].connect()
    for name, count in (("like", 3), ("glob", 2)):
        connection.create_function(name, count, lambda *_: 1)
    connection.executescript("CREATE TABLE t (a); INSERT INTO t VALUES (1)")
    assert (len(db["main"]["users"]), len(db["main"]["t"])) == (2, 1)


def test_a_column_that_an_authorizer_hides_keeps_its_values(db, users):
    connection = db["main"].connect(isolation_level=None)
    connection.set_authorizer(
        lambda _, table, column, *rest: sqlite3.SQLITE_IGNORE * (column == "name")
    )
    connection.execute("UPDATE users SET age = 37 WHERE id = 1")
    assert connection.execute("SELECT name FROM users").fetchall() == [(None,), (None,)]
    assert users[1] == {"name": "Ada", "age": 37}


def test_a_refused_statement_is_undone_whatever_the_journal_mode(db, users):
    connection = db["main"].connect(isolation_level=None)
    connection.executescript("SELECT * FROM users; PRAGMA journal_mode = OFF")
    with pytest.raises(sqlite3.IntegrityError):
        connection.execute("INSERT INTO users (id) VALUES (3), (1)")
    assert list(users) == [1, 2]
