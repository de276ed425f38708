"""The schema counter by which a sync knows its file, where SQLite or the machine gets in the way."""

import shutil
import sqlite3

import pytest

import pbranch
from pbranch.checkouts.live_file import LiveFile
from persistence.connection import Connection
from tests.checkouts.conftest import App


def write_both(app, name):
    app.run(f"INSERT INTO log VALUES ('{name} in the file')")
    app.on_branch(f"INSERT INTO log VALUES ('{name} on the branch')")


@pytest.fixture
def defensive(monkeypatch):
    """Every connection ignores the pragma that sets the counter, as it does in defensive mode."""
    connect = sqlite3.connect

    def authorize(action, name, value, *_):
        ignored = action == sqlite3.SQLITE_PRAGMA and name == "schema_version" and value
        return sqlite3.SQLITE_IGNORE if ignored else sqlite3.SQLITE_OK

    def ignoring(*arguments, **options):
        connection = connect(*arguments, **options)
        if type(connection) is sqlite3.Connection:
            connection.set_authorizer(authorize)
        return connection

    monkeypatch.setattr(sqlite3, "connect", ignoring)


@pytest.mark.parametrize("made_by", ["import", "checkout"])
def test_syncs_work_where_the_counter_cannot_be_set(defensive, app, db, tmp_path, made_by):
    if made_by == "checkout":
        db.checkout(tmp_path / "new.sqlite")
        app = App(db, tmp_path / "new.sqlite")
    before = len(app.rows()["log"])
    for round in range(3):
        write_both(app, round)
        assert len(app.agreed()["log"]) == before + 2 * round + 2
    assert app.column("SELECT name FROM sqlite_master WHERE type = 'view'") == []
    app.connection.close()


def test_an_older_copy_is_still_refused_there(defensive, app, tmp_path):
    app.connection.close()
    shutil.copy(app.path, tmp_path / "old")
    app.on_branch("DELETE FROM log")
    app.sync()
    shutil.copy(tmp_path / "old", app.path)
    with pytest.raises(pbranch.InputError, match="replaced or restored"):
        app.sync()


@pytest.mark.parametrize("lands", [False, True])
def test_a_sync_that_was_cut_off_there_is_finished(defensive, app, monkeypatch, lands):
    before, commit = len(app.rows()["log"]), LiveFile.commit

    def cut_off(file, *arguments):
        if lands:
            commit(file, *arguments)
        raise KeyboardInterrupt

    write_both(app, "first")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(LiveFile, "commit", cut_off)
        app.sync()
    app.run("CREATE TABLE later (a)")
    assert len(app.agreed()["log"]) == before + 2


def test_thousands_of_schema_changes_between_two_syncs(app):
    app.agreed()
    app.run("BEGIN;" + "CREATE TABLE scratch (a); DROP TABLE scratch;" * 5000 + "COMMIT")
    write_both(app, "later")
    assert {("later in the file",), ("later on the branch",)} <= set(app.agreed()["log"])


def test_the_pending_record_is_synced_before_the_file_commits(app, monkeypatch):
    events, run, commit = [], Connection.run, LiveFile.commit

    def noting(connection, sql, *parameters):
        if sql == "COMMIT":
            events.append(run(connection, "PRAGMA synchronous")[0][0])
        return run(connection, sql, *parameters)

    write_both(app, "first")
    monkeypatch.setattr(Connection, "run", noting)
    monkeypatch.setattr(LiveFile, "commit", lambda *given: events.append("file") or commit(*given))
    app.sync()
    full, normal = 2, 1
    assert events[-3:] == [full, "file", normal]
