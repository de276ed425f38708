import json
import os
import sqlite3
from contextlib import closing

import pytest

import pbranch
from tests.checkouts.conftest import both_journals, contents

DEFINITIONS = "SELECT type, name, sql FROM sqlite_master ORDER BY name"


def test_a_checkout_has_the_branch_and_nothing_of_ours(app, tmp_path):
    app.db.branch("dev")["users"].put(1, {"age": 37})
    app.db.checkout(tmp_path / "new.sqlite", "dev")
    with closing(sqlite3.connect(tmp_path / "new.sqlite")) as made:
        assert contents(made) == app.branch_rows("dev") != app.rows()
        assert list(made.execute(DEFINITIONS)) == list(app.connection.execute(DEFINITIONS))


@both_journals
def test_a_switch_is_in_place_and_writes_only_the_difference(app):
    app.db.branch("dev")
    app.on_branch("UPDATE users SET age = 37 WHERE id = 1; CREATE TABLE more (a)", "dev")
    app.run("ANALYZE")  # a table that is made anew loses its statistics
    main, statistics = app.rows(), app.column("SELECT tbl FROM sqlite_stat1")
    app.db.checkout(app.path, "dev")
    assert app.rows() == app.branch_rows("dev") and app.sync().branch == "dev"
    app.db.checkout(app.path)
    assert app.rows() == main
    assert app.column("SELECT tbl FROM sqlite_stat1") == statistics != []


@pytest.mark.parametrize(
    "change", ["DELETE FROM log", "UPDATE users SET age = 1", "DROP INDEX by_name"]
)
def test_no_switch_over_changes_that_were_not_synced(app, change):
    app.db.branch("dev")["users"].put(1, {"age": 37})
    app.run(change)
    before = list(app.connection.iterdump())
    with pytest.raises(pbranch.InputError, match="sync"):
        app.db.checkout(app.path, "dev")
    assert list(app.connection.iterdump()) == before
    app.sync()
    app.db.checkout(app.path, "dev")
    assert app.rows() == app.branch_rows("dev")


@pytest.mark.parametrize("name", ["app.sqlite", "notes.txt", "empty", "test.db"])
def test_an_unknown_file_is_never_overwritten(unadopted, tmp_path, name):
    unadopted.connection.close()
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "empty").touch()
    before = (tmp_path / name).read_bytes()
    for action in (unadopted.db.checkout, unadopted.db.sync):
        with pytest.raises(pbranch.InputError, match="not a checkout"):
            action(tmp_path / name)
    assert (tmp_path / name).read_bytes() == before


def test_bad_arguments_leave_no_file(app, tmp_path):
    app.db.tag("v1")
    for name, branch in [("new.sqlite", "nowhere"), ("new.sqlite", "v1"), ("no/folder", "main")]:
        with pytest.raises(pbranch.Error):
            app.db.checkout(tmp_path / name, branch)
        assert not (tmp_path / name).exists()
    with pytest.raises(pbranch.StorageError, match="no file"):
        app.db.sync(tmp_path / "new.sqlite")


def test_the_commands(app, cli):
    assert cli("checkout test.db new.sqlite").out == "new.sqlite is on main.\n"
    assert "stdout" in cli("checkout test.db -", status=2).err
    assert "--branch main" in cli("checkout test.db main", status=2).err
    assert cli("sync test.db app.sqlite").out == "main has nothing to change.\n"
    app.run("UPDATE users SET age = 37 WHERE id = 1")
    app.on_branch("UPDATE users SET age = 38 WHERE id = 1; DELETE FROM pets WHERE id = 2")
    assert "--resolve theirs" in cli("sync test.db app.sqlite", status=1).err
    dry = cli("sync test.db app.sqlite --resolve theirs --dry-run --diff").out
    assert dry.endswith("age: 38 -> 37\napp.sqlite would change:\n- pets 2 owner=2\n")
    done = json.loads(cli("sync test.db app.sqlite --resolve theirs -m Age --format json").out)
    assert (done["branch"], done["commit"]["id"]) == ("main", app.db["main"].head.id)
    assert done["file"]["tables"] == [{"table": "pets", "added": 0, "removed": 1, "modified": 0}]
    cli("import other.db app.sqlite --exclude pets")
    assert cli("other.db .tables").out.split() == ["log", "users"]
    assert "pest" in cli("import other.db app.sqlite --exclude pest", status=2).err


def test_a_gc_just_before_the_file_appears_does_not_disown_it(db, users, tmp_path, monkeypatch):
    link = os.link

    def after_a_gc(source, target):
        db.gc()
        link(source, target)

    monkeypatch.setattr(os, "link", after_a_gc)
    db.checkout(tmp_path / "late.sqlite")
    monkeypatch.setattr(os, "link", link)
    users.put(9, {"name": "Max"})
    assert [row.key for row in db.sync(tmp_path / "late.sqlite").file_diff.added] == [9]
