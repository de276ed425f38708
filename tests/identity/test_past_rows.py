"""Restore, history and blame, where a number has named several rows."""

import pytest

import pbranch
from tests.helpers import sql
from tests.identity.people import NOTES, OWNERS, PAY, PEOPLE, PETS, add, commit, pay, pet_of, push


def test_restore_follows_a_renumbering(team):
    a, b, _ = team(PEOPLE + PETS)
    push(b, add("Lin"))
    before = commit(a, add("Ada") + pet_of("Ada"))
    a.pull(renumber=True)
    commit(a, "DELETE FROM pets;" + pay("Ada"))
    a["main"].restore(before, "pets")
    a["main"].restore(before, "people", [2])
    assert sql(a["main"], OWNERS) == [("Rex", "Ada")]
    assert sql(a["main"], PAY) == [("Ada", None), ("Lin", None)]


@pytest.mark.parametrize("table", ["people", "pets"])
def test_restore_gives_no_child_another_parent(db, table):
    before = commit(db, PEOPLE + PETS + add("Ada") + pet_of("Ada"))
    commit(
        db,
        "DELETE FROM pets; DELETE FROM people;" + add("Lin") + pet_of("Lin").replace("Rex", "Tom"),
    )
    with pytest.raises(pbranch.ConstraintError, match="may then name another row"):
        db["main"].restore(before, table)
    assert sql(db["main"], OWNERS) == [("Tom", "Lin")]


def test_history_and_blame_start_where_an_id_was_used_again(db):
    commit(db, PEOPLE + add("Ada"))
    lin = commit(db, "DELETE FROM people;" + add("Lin"))
    assert [(r.commit.id, r.before) for r in db["main"].history("people", 1)] == [(lin, None)]
    assert [line.commit.id for line in db["main"].blame("people")] == [lin]


def test_restore_gives_no_child_another_parent_across_a_migration(db):
    before = commit(db, PEOPLE + PETS + add("Ada") + pet_of("Ada"))
    commit(db, "DELETE FROM pets; DELETE FROM people; ALTER TABLE pets ADD legs;" + add("Lin"))
    with pytest.raises(pbranch.ConstraintError, match="may then name another row"):
        db["main"].restore(before, "pets", ["Rex"])


def names_in_history(branch, key):
    revisions = branch.history("people", key)
    return {row["name"] for each in revisions for row in (each.before, each.after) if row}


def test_the_history_of_a_restored_row_lacks_the_one_that_had_its_key(db):
    ada = commit(db, PEOPLE + add("Ada"))
    commit(db, "DELETE FROM people")
    db["main"]["people"].put(1, {"name": "Lin"})
    db["main"].commit("Lin")
    db["main"].restore(ada, "people")
    db["main"].commit("Ada again")
    assert names_in_history(db["main"], 1) == {"Ada"}


def test_history_finds_no_other_row_beyond_a_table_that_was_made_again(db):
    ada = commit(db, PEOPLE + add("Ada"))
    commit(db, "DELETE FROM people;" + add("Lin"))
    commit(db, "DROP TABLE people")
    db["main"].restore(ada, "people")
    db["main"].commit("Ada again")
    assert names_in_history(db["main"], 1) == {"Ada"}


def test_restore_prefers_the_row_itself_to_one_that_may_be_it(db, plain, program):
    before = commit(db, PEOPLE + PETS + add("Ada"))
    db.checkout(plain)
    program("DELETE FROM people;" + add("Lin"))
    commit(db, pet_of("Ada") + pay("Ada"))
    db.sync(plain, renumber=True, resolve="ours")
    db["main"].restore(before, "people", [2])
    assert sql(db["main"], PAY) == [("Ada", None), ("Lin", None)]


def test_the_history_of_a_restored_keyless_row_lacks_the_one_that_had_its_number(db):
    first = commit(db, NOTES + "INSERT INTO notes VALUES ('x', 0)")
    commit(db, "DELETE FROM notes")
    db["main"]["notes"].put(1, {"text": "y"})
    db["main"].commit("Another note")
    db["main"].restore(first, "notes")
    db["main"].commit("The first note again")
    revisions = db["main"].history("notes", 1)
    assert {row["text"] for r in revisions for row in (r.before, r.after) if row} == {"x"}
