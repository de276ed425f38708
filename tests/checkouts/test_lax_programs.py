"""What SQLite lets a program do by default: leave orphans, and use a rowid again."""

import pytest

import pbranch


@pytest.mark.parametrize("renumber", [False, True])
def test_the_programs_orphans_are_no_conflict(app, renumber):
    app.run("PRAGMA foreign_keys = OFF; INSERT INTO pets VALUES (3, 77)")
    app.run("DELETE FROM users WHERE id = 1")
    app.on_branch("ALTER TABLE pets ADD name; UPDATE users SET age = 21 WHERE id = 2")
    rows = app.agreed(renumber=renumber)
    assert rows["pets"] == [(1, 1, None), (2, 2, None), (3, 77, None)]
    assert rows["users"] == [(2, "Lin", 21)]


def test_an_orphan_that_only_the_merge_makes_is_a_conflict(app):
    app.run("PRAGMA foreign_keys = OFF; DELETE FROM users WHERE id = 1")
    app.on_branch("INSERT INTO pets VALUES (3, 1)")
    with pytest.raises(pbranch.MergeConflict) as stop:
        app.sync()
    assert [(c.table, c.key) for c in stop.value.conflicts] == [("pets", 3)]
    assert app.agreed(resolve="theirs")["pets"] == [(1, 1), (2, 2)]


def test_an_edit_is_not_merged_into_the_row_that_took_the_rowid(app):
    app.run("CREATE TABLE jobs (what, done); INSERT INTO jobs VALUES ('a', 0), ('b', 0), ('c', 0)")
    app.sync()
    app.run("UPDATE jobs SET what = 'A' WHERE what = 'a'")
    app.run("DELETE FROM jobs WHERE what = 'c'; INSERT INTO jobs VALUES ('d', 0)")
    app.on_branch("UPDATE jobs SET done = 1")
    with pytest.raises(pbranch.MergeConflict):
        app.sync()
    assert app.agreed(resolve="theirs")["jobs"] == [("A", 1), ("b", 1), ("d", 0)]
