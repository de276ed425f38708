"""Importing, exporting and querying plain SQLite files."""

import json
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from tests.helpers import dump

SCRIPT = """
CREATE TABLE "odd ""name" (id INTEGER PRIMARY KEY AUTOINCREMENT, any, "select" REAL CHECK ("select" > 0));
INSERT INTO "odd ""name" (any, "select") VALUES (1, 1), (1.0, 9e999), (x'00', NULL), ('a' || char(0), 2), (0, 2);
DELETE FROM "odd ""name" WHERE id = 5;
CREATE TABLE log (line TEXT, size AS (length(line)));
INSERT INTO log VALUES ('a'), ('a'), ('b'), ('c');
CREATE INDEX by_line ON log (lower(line)) WHERE line > 'a';
CREATE VIEW lines AS SELECT line FROM log;
CREATE TRIGGER noted AFTER INSERT ON "odd ""name" BEGIN INSERT INTO log VALUES ('new'); END;
PRAGMA user_version = 12;
PRAGMA ignore_check_constraints = ON;
UPDATE "odd ""name" SET "select" = -1 WHERE id = 4;
"""


def change(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


def contents(path):
    with closing(sqlite3.connect(f"file:{path}?immutable=1", uri=True)) as connection:
        return dump(connection), connection.execute("PRAGMA user_version").fetchall()


@pytest.mark.parametrize("mode", ["DELETE", "WAL"])
def test_a_round_trip_that_leaves_the_source_alone(cli, mode):
    change("source.db", f"PRAGMA journal_mode = {mode}; {SCRIPT}")
    before = Path("source.db").read_bytes()
    cli("import our.db source.db")
    cli("export our.db back.sqlite")
    assert cli("source.db 'SELECT count(*) FROM lines'").out == "4\n"
    assert "pbranch import" in cli("source.db 'DELETE FROM log'", status=2).err
    assert contents("back.sqlite") == contents("source.db")
    assert Path("source.db").read_bytes() == before
    assert sorted(os.listdir()) == ["back.sqlite", "our.db", "source.db"]


@pytest.mark.parametrize("name", ["chinook.sqlite", "northwind.db"])
def test_public_databases_come_back_the_same(cli, data, name):
    cli("import our.db -m First", data / name)
    cli("export our.db back.sqlite")
    assert contents("back.sqlite") == contents(data / name)
    cli("import our.db back.sqlite --replace")
    assert cli("diff our.db").out == ""


def test_the_public_sample(cli, data):
    shutil.copy(data / "sample.db", ".")
    cli("import our.db sample.db")
    for file in ("sample.db", "our.db"):
        lines = cli(f"{file} .dbinfo").out.splitlines()
        assert {"database page size: 4096", "number of tables: 3"} <= set(lines)
        assert cli(f"{file} .tables").out == "apples oranges\n"


def test_a_newer_copy_gives_just_what_changed(cli):
    change("source.db", SCRIPT + "CREATE TABLE gone (a)")
    cli("import our.db source.db -m First")
    assert "--replace" in cli("import our.db source.db", status=2).err
    change(
        "source.db",
        """DELETE FROM log WHERE rowid = 1; VACUUM; DROP TABLE gone;
        ALTER TABLE "odd ""name" RENAME any TO other; UPDATE "odd ""name" SET other = 2 WHERE id = 1""",
    )
    assert "dropped table 'gone'" in cli("import our.db source.db --replace").err
    found = json.loads(cli("diff our.db --format json").out)
    assert (found["added"], [row["row"] for row in found["removed"]]) == ([], [{"line": "a"}])
    assert [(row["before"], row["after"]) for row in found["modified"]] == [
        ({"other": 1}, {"other": 2})
    ]
    assert [item["name"] for item in found["schema"]] == ["gone", 'odd "name']


def test_what_cannot_be_carried_is_named(cli):
    change(
        "source.db",
        """CREATE TABLE notes (id INTEGER PRIMARY KEY, body); CREATE VIRTUAL TABLE words USING fts5 (body, content='');
        CREATE TRIGGER sync AFTER INSERT ON notes BEGIN INSERT INTO words VALUES (NEW.body); END""",
    )
    warnings = cli("import our.db source.db").err
    assert "'words': a contentless index" in warnings and "trigger 'sync'" in warnings
    assert cli("our.db 'INSERT INTO notes VALUES (1, 2); SELECT * FROM notes'").out == "1|2\n"


def test_a_null_key_stops_the_import(cli):
    change("source.db", "CREATE TABLE t (k TEXT PRIMARY KEY); INSERT INTO t VALUES (NULL)")
    assert "primary key is NULL" in cli("import our.db source.db", status=2).err
    assert os.listdir() == ["source.db"]


def test_export_destroys_no_database(cli):
    change("source.db", SCRIPT)
    cli("import our.db source.db --table log")
    assert "history would be lost" in cli("export our.db our.db --force", status=2).err
    assert "--force" in cli("export our.db source.db", status=2).err
    cli("export our.db source.db --force")
    assert cli("source.db .tables").out == "log\n"


def test_rows_print_with_bars_and_fifteen_digits(cli):
    change("source.db", SCRIPT)
    assert cli("source.db", "SELECT 1, NULL, 0.1 + 0.2, 'a b', 2.0").out == "1||0.3|a b|2.0\n"
    assert cli("source.db '.schema lines'").out == "CREATE VIEW lines AS SELECT line FROM log;\n"


def test_one_table_comes_without_triggers_that_need_the_others(cli):
    change("source.db", SCRIPT)
    assert "trigger 'noted'" in cli("import our.db source.db --table", 'odd "name').err
    cli("our.db", '-- a comment\nINSERT INTO "odd ""name" (any) VALUES (1)')


def test_attach_cannot_write(cli):
    change("source.db", SCRIPT)
    attach = "ATTACH 'source.db' AS again;"
    assert cli("source.db", f"{attach} SELECT count(*) FROM again.log").out == "4\n"
    assert "only for reading" in cli("source.db", f"{attach} DELETE FROM again.log", status=2).err
