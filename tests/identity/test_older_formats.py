"""Files, a remote and a checkout that format 2 left in the middle of a renumbering.

In the sample, Lin and Ada were both added as person 1, each with a pet Rex as pet 1. A pull then
moved Ada and her pet to 2 on the main branch of a.db, which was pushed to hub/. These still have
her as 1: the checkout app.sqlite, whose import was committed afterwards, and the branch `late`,
which has given her a pay and a pet Tom without committing. The clone c.db has Bob as an
uncommitted person 1.

Apart from those, rows.db has Ada and Lin from its checkout rows.sqlite, with an edit between the
import and its commit. The branch `reused` has Bob under Lin's id. `noted` added the note y to a
keyless table, and `picked` cherry-picked that.
"""

import os
import sqlite3
from contextlib import closing
from zipfile import ZipFile

import pytest

import pbranch
from tests.helpers import sql
from tests.storage.test_released_formats import SAMPLES

PEOPLE = "SELECT name, pay FROM people ORDER BY name"
OWNERS = "SELECT people.name, pets.name FROM pets JOIN people ON people.id = owner ORDER BY 1, 2"


@pytest.fixture
def a(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ZipFile(SAMPLES / "v2-team.zip") as sample:
        sample.extractall()
    for name in ("app.sqlite", "rows.sqlite"):
        os.utime(name, (2**31 - 1,) * 2)  # no older than its import, whatever the clock says
    with pbranch.open("a.db") as db:
        db.remote("origin", "hub/")
        yield db


@pytest.mark.parametrize("into", ["main", "late"])
@pytest.mark.parametrize("edit_first", [False, True])
def test_a_branch_with_the_old_numbers(a, into, edit_first):
    for name in a if edit_first else ():
        sql(a[name], f"INSERT INTO people (name) VALUES ('of {name}')")
    a.merge("late" if into == "main" else "main", into, renumber=edit_first)
    assert sql(a[into], PEOPLE)[:2] == [("Ada", 100), ("Lin", None)]
    assert sql(a[into], OWNERS) == [("Ada", "Rex"), ("Ada", "Tom"), ("Lin", "Rex")]
    assert len(a[into]["people"]) == 2 + 2 * edit_first and a.check() == []


def test_a_checkout_with_the_old_numbers(a):
    with closing(sqlite3.connect("app.sqlite")) as program:
        program.executescript("UPDATE people SET pay = 7; INSERT INTO pets VALUES (9, 1, 'Kit')")
        a.sync("app.sqlite")
        assert program.execute(PEOPLE).fetchall() == [("Ada", 7), ("Lin", None)]
        assert program.execute(OWNERS).fetchall() == [
            ("Ada", "Kit"),
            ("Ada", "Rex"),
            ("Lin", "Rex"),
        ]


def test_clones_that_are_upgraded_apart_agree(a):
    with pbranch.open("c.db") as c:
        c.remote("origin", "hub/")
        c.pull(renumber=True)
        sql(c["main"], "UPDATE people SET name = 'Ada L' WHERE name = 'Ada'")
        c.push()
    a.merge("late")
    a.pull()
    assert sql(a["main"], PEOPLE) == [("Ada L", 100), ("Bob", None), ("Lin", None)]


def test_history_and_blame_follow_the_recorded_move(a):
    assert [r.commit.message for r in a["main"].history("people", 2)] == ["Add Ada"]
    assert [line.commit.message for line in a["main"].blame("pets")] == ["Add Lin", "Add Ada"]


def test_a_push_marks_the_remote_as_too_new_for_the_older_release(a, tmp_path):
    def newest():
        return max(tmp_path.glob("hub/log/*")).read_bytes().partition(b"\n")[0]

    assert newest() == b"pbranch remote 1"
    a.merge("late")
    a.push()
    assert newest() == b"pbranch remote 2"
    with pbranch.clone("hub/", "new.db") as clone:
        assert sql(clone["main"], PEOPLE) == [("Ada", 100), ("Lin", None)]


@pytest.fixture
def rows(a):
    with pbranch.open("rows.db") as db:
        yield db


@pytest.mark.parametrize("reused_before_the_upgrade", [True, False])
def test_an_id_that_was_used_again(rows, reused_before_the_upgrade):
    other = "reused" if reused_before_the_upgrade else "noted"
    if not reused_before_the_upgrade:
        sql(rows[other], "DELETE FROM people")
        sql(rows[other], "INSERT INTO people (name) VALUES ('Eve'), ('Bob')")
    sql(rows["main"], "UPDATE people SET pay = 100 WHERE name = 'Lin'")
    with pytest.raises(pbranch.MergeConflict, match="people:2"):
        rows.merge(other)


def test_a_keyless_row_that_was_cherry_picked(rows):
    sql(rows["noted"], "UPDATE notes SET seen = 1 WHERE text = 'y'")
    rows.merge("noted", "picked")
    assert sql(rows["picked"], "SELECT * FROM notes ORDER BY text") == [("x", 0), ("y", 1)]


def test_a_checkout_whose_import_was_edited_before_its_commit(rows):
    with closing(sqlite3.connect("rows.sqlite")) as program:
        program.executescript("INSERT INTO pets VALUES (1, 1, 'Rex')")
    rows.sync("rows.sqlite")
    assert sql(rows["main"], OWNERS) == [("Ada", "Rex")]
    assert sql(rows["main"], PEOPLE) == [("Ada", 1), ("Lin", None)]
