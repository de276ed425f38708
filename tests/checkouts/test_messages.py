"""Refusals and notices name the cause, and advise only what can be done."""

import pytest

import pbranch


@pytest.mark.parametrize("unadopted", ["delete"], indirect=True)
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("app.sqlite-journal", "working file"),
        ("app.sqlite-wal", "working file"),
        ("missing/new.sqlite", "no folder"),
    ],
)
def test_a_checkout_is_not_made_where_it_cannot_live(app, tmp_path, name, cause):
    with pytest.raises(pbranch.InputError, match=cause):
        app.db.checkout(tmp_path / name)
    assert not (tmp_path / name).exists()


def test_a_pbranch_file_is_not_offered_for_adoption(app, tmp_path):
    app.db.backup(tmp_path / "copy.db")
    with pytest.raises(pbranch.InputError, match="is a pbranch file"):
        app.db.sync(tmp_path / "copy.db")


def test_a_name_that_the_file_keeps_to_itself_is_in_the_way(unadopted):
    app = unadopted
    app.run("CREATE TABLE own (a); CREATE INDEX quick ON own (a)")
    app.db["main"].import_file(app.path, exclude=["own"])
    app.on_branch("CREATE INDEX quick ON users (age)")
    with pytest.raises(pbranch.InputError, match=r"index 'quick' .* rename one"):
        app.sync()


def test_a_guessed_rename_names_no_flag_that_sync_lacks(app):
    app.run("ALTER TABLE users RENAME age TO years")
    app.sync(on_notice=(notices := []).append)
    assert "renamed to 'years'" in notices[0] and "--rename" not in notices[0]


def test_an_excluded_table_does_not_lose_its_parent(unadopted):
    app = unadopted
    app.run("CREATE TABLE own (pet REFERENCES pets)")
    app.db["main"].import_file(app.path, exclude=["own"], message="Adopt")
    app.on_branch("ALTER TABLE pets RENAME TO animals")
    with pytest.raises(pbranch.InputError, match=r"'own' .* refers to 'pets'"):
        app.sync()
    app.run("ALTER TABLE pets RENAME TO animals")
    app.sync()
    app.run("INSERT INTO own VALUES (1)")
    assert app.rows()["animals"] == app.branch_rows()["animals"] == [(1, 1), (2, 2)]
