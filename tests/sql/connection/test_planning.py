"""Tables that a statement reaches by ways that its own program does not show."""

import sqlite3

import pytest

from tests.helpers import sql

FAMILY = """CREATE TABLE p (id INTEGER PRIMARY KEY); CREATE TABLE c (id INTEGER PRIMARY KEY, p REFERENCES p ON DELETE CASCADE);
    INSERT INTO p VALUES (1), (2); INSERT INTO c VALUES (1, 1), (2, 2)"""
needs_setconfig = pytest.mark.skipif(
    not hasattr(sqlite3.Connection, "setconfig"), reason="setconfig came with Python 3.12"
)


@pytest.mark.parametrize("module", ["fts4", "fts5"])
def test_a_temporary_text_index_on_a_view_of_a_table(db, users, module):
    script = f"""CREATE TEMP VIEW v AS SELECT id AS rowid, name FROM users;
        CREATE VIRTUAL TABLE temp.f USING {module} (name, content='v');
        INSERT INTO f (f) VALUES ('rebuild'); SELECT rowid, name FROM f WHERE f MATCH 'lin'"""
    assert sql(db["main"], script) == [(2, "Lin")]


def test_a_pragma_behind_a_view(db):
    sql(db["main"], f"{FAMILY}; DELETE FROM p WHERE id = 1")
    view = "CREATE TEMP VIEW orphans AS SELECT * FROM pragma_foreign_key_check"
    assert sql(db["main"], f"{view}; SELECT count(*) FROM orphans") == [(1,)]


@needs_setconfig
@pytest.mark.parametrize("isolation_level", [None, ""])
def test_foreign_keys_turned_on_after_a_statement_was_planned(db, isolation_level):
    sql(db["main"], FAMILY)
    connection = db["main"].connect(isolation_level=isolation_level)
    connection.execute("DELETE FROM p WHERE id = ?", (9,))
    connection.setconfig(sqlite3.SQLITE_DBCONFIG_ENABLE_FKEY)
    connection.execute("DELETE FROM p WHERE id = ?", (1,))
    connection.commit()
    assert list(db["main"]["c"]) == [2]


@needs_setconfig
def test_triggers_turned_off_and_on(db):
    sql(
        db["main"],
        f"{FAMILY}; CREATE TRIGGER g AFTER DELETE ON p BEGIN DELETE FROM c WHERE p = OLD.id; END",
    )
    connection = db["main"].connect(isolation_level=None)
    for key in (1, 2):
        connection.setconfig(sqlite3.SQLITE_DBCONFIG_ENABLE_TRIGGER, key == 2)
        connection.execute("DELETE FROM p WHERE id = ?", (key,))
    assert (list(db["main"]["p"]), list(db["main"]["c"])) == ([], [1])
    with pytest.raises(sqlite3.NotSupportedError):
        connection.setconfig(sqlite3.SQLITE_DBCONFIG_WRITABLE_SCHEMA)
