"""What may happen to either file while the other is not looking."""

import os
import shutil
import sqlite3
from contextlib import closing

import pytest

import pbranch


def back_up(app):
    with closing(sqlite3.connect(target := app.path.with_name("backup.sqlite"))) as copy:
        app.connection.backup(copy)
    return target


def put_in_place(app, source):
    app.connection.close()
    shutil.copy(source, app.path)
    app.open()


def restore(app, source):
    with closing(sqlite3.connect(source)) as copy:
        copy.backup(app.connection)


def assert_refused(app):
    before = app.rows(), app.branch_rows()
    for action in (app.db.sync, app.db.checkout):
        with pytest.raises(pbranch.InputError, match="replaced or restored"):
            action(app.path)
    assert (app.rows(), app.branch_rows()) == before
    app.db["main"].import_file(app.path, replace=True)
    assert app.agreed() == before[0]


@pytest.mark.parametrize(
    ("way", "change"),
    [
        (put_in_place, "DELETE FROM pets"),
        (put_in_place, "ALTER TABLE pets ADD name"),
        (restore, "DELETE FROM pets"),
    ],
)
def test_an_older_copy_is_refused(app, way, change):
    old = back_up(app)
    app.on_branch(change)
    app.sync()
    way(app, old)
    assert_refused(app)


@pytest.mark.parametrize(
    ("unadopted", "keeps_date"), [("delete", False), ("wal", True)], indirect=["unadopted"]
)
def test_a_copy_from_before_the_import_is_refused(unadopted, tmp_path, keeps_date):
    app = unadopted
    app.connection.close()
    old = shutil.copy(app.path, tmp_path / "old.sqlite")
    app.open()
    app.run("INSERT INTO pets VALUES (3, 1)")
    app.db["main"].import_file(app.path, message="Adopt")
    app.sync()
    put_in_place(app, old)
    if keeps_date:
        os.utime(app.path, (1e9, 1e9))
    assert_refused(app)


@pytest.mark.parametrize("way", [put_in_place, restore])
@pytest.mark.parametrize("tables", [1, 6, 9])
def test_another_database_is_refused(app, tmp_path, way, tables):
    with closing(sqlite3.connect(other := tmp_path / "other.sqlite")) as connection:
        connection.executescript("".join(f"CREATE TABLE t{n} (a);" for n in range(tables)))
    way(app, other)
    assert_refused(app)


@pytest.mark.parametrize("by_backup", [False, True])
def test_a_migration_may_be_taken_back(app, by_backup):
    before, old = app.rows(), back_up(app)
    app.run("ALTER TABLE pets ADD name")
    app.sync()
    if by_backup:
        restore(app, old)
    else:
        app.run("ALTER TABLE pets DROP name")
    assert app.agreed() == before


def test_a_restored_pbranch_file_is_refused(app, tmp_path):
    app.db.backup(tmp_path / "old.db")
    app.on_branch("DELETE FROM pets")
    app.sync()
    with (
        pbranch.open(tmp_path / "old.db") as old,
        pytest.raises(pbranch.InputError, match="restored"),
    ):
        old.sync(app.path)


def test_a_vacuumed_copy_takes_the_place_of_the_file(app, tmp_path):
    app.run("DELETE FROM log WHERE what = '+Ada'")
    app.sync()
    app.run(f"VACUUM INTO '{tmp_path / 'small.sqlite'}'")
    put_in_place(app, tmp_path / "small.sqlite")
    app.on_branch("UPDATE log SET what = 'x'")
    assert app.agreed()["log"] == [("x",)]


def test_a_file_follows_its_renamed_branch_and_outlives_it(app):
    app.db.checkout(app.path, app.db.branch("dev").name)
    app.db.rename_branch("dev", "next")
    assert app.sync().branch == "next"
    app.db.delete_branch("next")
    app.run("DELETE FROM pets")
    for action in (app.db.sync, app.db.checkout):
        with pytest.raises(pbranch.Error, match="pbranch branch FILE next") as refusal:
            action(app.path)
    app.db.branch("next", str(refusal.value)[-9:-1])
    assert app.agreed()["pets"] == []


def test_a_file_follows_a_rename_that_is_undone(app):
    app.db.checkout(app.path, app.db.branch("dev").name)
    app.db.rename_branch("dev", "next")
    app.db.undo()
    assert app.sync().branch == "dev"
    app.db.redo()
    assert app.sync().branch == "next"


def test_a_file_without_changes_can_leave_a_deleted_branch(app):
    app.db.branch("dev")["pets"].clear()
    app.db.checkout(app.path, "dev")
    app.db.delete_branch("dev")
    app.db.checkout(app.path)
    assert len(app.agreed()["pets"]) == 2


@pytest.mark.parametrize("go_back", [lambda db: db.undo(), lambda db: db["main"].reset("main~1")])
def test_going_back_reaches_the_file_and_keeps_its_later_changes(app, go_back):
    app.run("INSERT INTO pets VALUES (3, 1)")
    dropped = app.sync().commit
    go_back(app.db)
    app.db.gc()
    app.run("INSERT INTO pets VALUES (4, 1)")
    assert app.agreed()["pets"] == [(1, 1), (2, 2), (4, 1)]
    assert dropped not in app.db["main"].log() and app.db.check() == []


def test_undoing_the_import_does_not_empty_the_file(app):
    before = app.rows()
    app.db.undo()
    with pytest.raises(pbranch.InputError, match="would empty"):
        app.sync()
    assert app.rows() == before


def test_a_removed_file_can_be_checked_out_again(app):
    app.connection.close()
    app.path.unlink()
    with pytest.raises(pbranch.StorageError, match="no file"):
        app.sync()
    app.db.checkout(app.path)
    app.open()
    assert len(app.agreed()["users"]) == 2


def test_undoing_a_delete_beside_a_create_is_no_rename(db, users, tmp_path):
    db.branch("release")
    with db.transaction():
        db.delete_branch("release")
        db.branch("scratch")
    db.checkout(plain := tmp_path / "scratch.sqlite", "scratch")
    db.undo()
    with pytest.raises(pbranch.NotFoundError, match="'scratch', which was deleted"):
        db.sync(plain)


def test_a_checkout_follows_the_undo_and_redo_of_swapped_names(db, users, tmp_path):
    db.branch("a")["users"].put(1, {"age": 1})
    db.branch("b")
    db.checkout(plain := tmp_path / "a.sqlite", "a")
    with db.transaction():
        for old, new in [("a", "spare"), ("b", "a"), ("spare", "b")]:
            db.rename_branch(old, new)
    for step, branch in [(db.undo, "a"), (db.redo, "b"), (db.undo, "a")]:
        step()
        assert db.sync(plain).branch == branch


def test_a_new_checkout_may_be_written_by_a_slow_clock(db, users, tmp_path):
    db.checkout(plain := tmp_path / "new.sqlite")
    with closing(sqlite3.connect(plain)) as program:
        program.executescript("DELETE FROM users WHERE id = 1")
    os.utime(plain, (1e9, 1e9))
    db.sync(plain)
    assert list(users) == [2]
