"""Short histories in which a number in a checkout comes to name another row."""

import pytest

import pbranch
from tests.helpers import sql
from tests.identity.people import (
    NOTES,
    OWNERS,
    PAY,
    PEOPLE,
    PETS,
    TEXTS,
    add,
    commit,
    pay,
    pet_of,
    push,
)


def test_a_checkout_whose_branch_was_reset(team, plain, program):
    a, b, _ = team(PEOPLE)
    push(b, add("Lin"))
    commit(a, add("Ada"))
    a.checkout(plain)
    a.fetch()
    a["main"].reset("origin/main")
    program(pay("Ada"))
    with pytest.raises(pbranch.MergeConflict):
        a.sync(plain)
    a.sync(plain, resolve="theirs")
    assert program("", PAY) == sql(a["main"], PAY) == [("Ada", 100), ("Lin", None)]


def test_an_import_that_was_committed_later(team, plain, program):
    a, b, _ = team(PEOPLE)
    push(b, add("Lin"))
    program(PEOPLE + add("Ada"))
    a["main"].import_file(plain, replace=True)
    a["main"].commit("Import")
    a.pull(renumber=True)
    program(pay("Ada"))
    a.sync(plain)
    assert program("", PAY) == sql(a["main"], PAY) == [("Ada", 100), ("Lin", None)]


@pytest.mark.parametrize("renumber", [False, True])
def test_a_renumbering_sync_that_was_undone(db, plain, program, renumber):
    commit(db, PEOPLE + PETS)
    db.checkout(plain)
    program(add("Ada"))
    commit(db, add("Lin"))
    db.sync(plain, renumber=True)
    db.undo()
    program(pet_of("Lin"))
    commit(db, add("Bob"))
    db.sync(plain, renumber=renumber)
    assert program("", OWNERS) == sql(db["main"], OWNERS) == [("Rex", "Lin")]
    assert program("", PAY) == [("Bob", None), ("Lin", None)]


@pytest.fixture
def excluding(team, plain, program):
    """Ada is row 1 in a checkout that keeps her pet to itself. On the remote, row 1 is Lin."""
    a, b, _ = team(PEOPLE)
    push(b, add("Lin"))
    program(PEOPLE + PETS + add("Ada") + pet_of("Ada"))
    a["main"].import_file(plain, replace=True, exclude="pets", message="Import")
    return a


def test_a_child_that_the_checkout_excludes_follows(excluding, plain, program):
    excluding.pull(renumber=True)
    excluding.sync(plain)
    assert program("", OWNERS) == [("Rex", "Ada")]
    assert program("", "SELECT id FROM people WHERE name = 'Ada'") == [(2,)]


def test_a_child_that_the_checkout_excludes_stops_a_sync_that_replaces_its_parent(
    excluding, plain, program
):
    excluding.fetch()
    excluding["main"].reset("origin/main")
    with pytest.raises(pbranch.InputError, match=r"'pets'.*not versioned.*key 1"):
        excluding.sync(plain)
    assert program("", OWNERS) == [("Rex", "Ada")]
    program("DELETE FROM pets")
    excluding.sync(plain)
    assert program("", PAY) == [("Lin", None)]


@pytest.fixture
def notes(db, plain):
    commit(db, PEOPLE + NOTES + "INSERT INTO notes VALUES ('x', 0), ('y', 0), ('z', 0)")
    db.checkout(plain)
    return db


def test_a_keyless_table_that_the_program_refills(notes, plain, program):
    commit(notes, "UPDATE notes SET seen = 1 WHERE text = 'x'")
    program("DELETE FROM notes; INSERT INTO notes VALUES ('y', 0), ('x', 0), ('z', 0)")
    notes.sync(plain)
    assert program("", TEXTS) == sql(notes["main"], TEXTS) == [("x", 1), ("y", 0), ("z", 0)]


@pytest.mark.parametrize("edit", ["seen = 1", "text = 'X'"])
def test_a_keyless_edit_beside_a_new_index(notes, plain, program, edit):
    commit(notes, "DELETE FROM notes WHERE text = 'x'")
    program(f"UPDATE notes SET {edit} WHERE text = 'x'; CREATE INDEX by_name ON people (name)")
    with pytest.raises(pbranch.MergeConflict, match="we deleted the row"):
        notes.sync(plain)


@pytest.mark.parametrize("answer", ["ours", "theirs"])
def test_a_row_that_the_program_may_have_replaced(db, plain, program, answer):
    commit(db, PEOPLE + PETS + add("Ada") + pet_of("Ada"))
    db.branch("side")
    db.checkout(plain)
    program("UPDATE people SET name = 'Lin'")
    db.sync(plain)
    commit(db, pay("Ada"), "side")
    (conflict,) = db.merge("side", dry_run=True).conflicts
    assert [row["name"] for row in (conflict.base, conflict.ours, conflict.theirs)] == [
        "Ada",
        "Lin",
        "Ada",
    ]
    db.merge("side", resolve=answer)
    assert sql(db["main"], PAY) == [("Lin", None) if answer == "ours" else ("Ada", 100)]
    assert sql(db["main"], OWNERS) == [("Rex", "Lin" if answer == "ours" else "Ada")]


def test_an_edit_that_keeps_the_name_is_not_in_doubt(db, plain, program):
    commit(db, PEOPLE + add("Ada"))
    db.checkout(plain)
    program(pay("Ada"))
    commit(db, "UPDATE people SET name = 'Ada L'")
    db.sync(plain)
    assert program("", PAY) == [("Ada L", 100)]


def test_a_program_that_resets_autoincrement(db, plain, program):
    commit(db, PEOPLE.replace("KEY", "KEY AUTOINCREMENT") + add("Ada") + add("Lin"))
    db.checkout(plain)
    sql(db["main"], pay("Ada"))
    program("DELETE FROM people; DELETE FROM sqlite_sequence;" + add("Bob") + add("Eve"))
    with pytest.raises(pbranch.MergeConflict, match="they may have replaced the row"):
        db.sync(plain)


def test_a_program_that_updates_every_row_of_a_table_without_names(db, plain, program):
    commit(
        db,
        "CREATE TABLE t (id INTEGER PRIMARY KEY, a, b); INSERT INTO t VALUES (1, 1, 5), (2, 2, 6)",
    )
    db.checkout(plain)
    sql(db["main"], "UPDATE t SET b = 0")
    program("UPDATE t SET a = a * 10")
    db.sync(plain)
    assert sql(db["main"], "SELECT * FROM t") == [(1, 10, 0), (2, 20, 0)]


def test_an_edit_of_a_grandchild_uses_a_row_in_doubt(db, plain, program):
    toys = "CREATE TABLE toys (pet TEXT REFERENCES pets, colour TEXT);"
    commit(
        db,
        PEOPLE + PETS + toys + add("Ada") + pet_of("Ada") + "INSERT INTO toys VALUES ('Rex', '')",
    )
    db.checkout(plain)
    sql(db["main"], "UPDATE toys SET colour = 'red'")
    program("DELETE FROM toys; DELETE FROM pets; DELETE FROM people;" + add("Lin"))
    db.sync(plain, resolve="ours")
    assert sql(db["main"], OWNERS) == [("Rex", "Ada")]


def test_a_grandchild_that_the_checkout_excludes_follows(db, plain, program):
    program(
        PEOPLE + "CREATE TABLE logins (id INTEGER PRIMARY KEY REFERENCES people);"
        "CREATE TABLE visits (login INTEGER REFERENCES logins);"
    )
    db["main"].import_file(plain, exclude=["logins", "visits"])
    db["main"].commit("Start")
    db.branch("side")
    program(add("Ada") + "INSERT INTO logins VALUES (1); INSERT INTO visits VALUES (1)")
    db.sync(plain)
    commit(db, add("Lin"), "side")
    db.merge("main", "side", renumber=True)
    db["main"].reset("side")
    db.sync(plain)
    assert program("", "SELECT id, name FROM visits JOIN people ON id = login") == [(2, "Ada")]
