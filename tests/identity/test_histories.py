"""Short histories of branches and clones in which a number comes to name another row.

No edit or child may follow the number.
"""

import sqlite3
from contextlib import closing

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


def test_an_edit_of_a_row_that_a_third_clone_deleted(team):
    a, b, c = team(PEOPLE.replace("KEY", "KEY AUTOINCREMENT") + NOTES)
    push(a, add("Ada"))
    commit(b, add("Lin"))
    c.pull()
    push(c, "DELETE FROM people")
    b.pull()
    push(c, "INSERT INTO notes VALUES ('other', 0)")
    b.pull()
    b.push()
    commit(a, pay("Ada"))
    with pytest.raises(pbranch.MergeConflict, match="they deleted it") as stop:
        a.pull()
    (conflict,) = stop.value.conflicts
    assert (conflict.key, conflict.ours["name"], conflict.theirs) == (1, "Ada", None)
    assert (conflict.related, conflict.related_rows[0]["theirs"]["name"]) == (
        (("people", 1),),
        "Lin",
    )
    assert a.pull(resolve="ours").renumbered == [pbranch.Renumbered("people", "ours", 1, 2)]
    assert sql(a["main"], PAY) == [("Ada", 100), ("Lin", None)]


@pytest.mark.parametrize("committed", [False, True])
def test_a_push_that_was_undone(team, committed):
    a, _, _ = team(NOTES)
    sql(a["main"], "INSERT INTO notes VALUES ('x', 0)")
    a.push()
    a.undo()
    sql(a["main"], "UPDATE notes SET seen = 1")
    if committed:
        a["main"].commit("Edit")
    a.pull()
    assert sql(a["main"], TEXTS) == [("x", 1)]


@pytest.mark.parametrize(
    "rows", ["('x', 0), ('y', 0)", "('x', 0); INSERT INTO notes VALUES ('y', 0)"]
)
def test_one_script_on_two_branches(db, rows):
    db.branch("side")
    for branch in db:
        commit(db, f"{NOTES} INSERT INTO notes VALUES {rows}", branch)
    db.merge("side")
    assert sql(db["main"], TEXTS) == [("x", 0), ("y", 0)]
    commit(db, "UPDATE notes SET seen = 1 WHERE text = 'y'", "side")
    db.merge("side")
    assert sql(db["main"], TEXTS) == [("x", 0), ("y", 1)]


REUSES = {
    "in two commits": ["DELETE FROM people WHERE id = 2", add("Lin")],
    "in two transactions": ["DELETE FROM people WHERE id = 2;" + add("Lin")],
    "in one transaction": [f"BEGIN; DELETE FROM people WHERE id = 2; {add('Lin')} COMMIT"],
    "by an update": [
        "DELETE FROM people WHERE id = 2; INSERT INTO people (id, name) VALUES (9, 'Lin')",
        "UPDATE people SET id = 2 WHERE id = 9",
    ],
}


@pytest.mark.parametrize("steps", REUSES.values(), ids=REUSES)
@pytest.mark.parametrize("deleter", ["main", "side"])
def test_a_child_of_a_row_whose_id_was_used_again(db, steps, deleter):
    commit(db, PEOPLE + PETS + add("Bob") + add("Ada"))
    db.branch("side")
    for script in steps:
        commit(db, script, deleter)
    commit(db, pet_of("Ada"), "side" if deleter == "main" else "main")
    (conflict,) = db.merge("side", dry_run=True).conflicts
    assert (conflict.kind, conflict.key, conflict.related) == (
        "constraint",
        "Rex",
        (("people", 2),),
    )
    assert "people(2), which is another row now" in conflict.reason
    db.merge("side", resolve="theirs" if deleter == "main" else "ours")
    assert sql(db["main"], OWNERS) == [("Rex", "Ada")]
    assert sql(db["main"], PAY) == [("Ada", None), ("Bob", None), ("Lin", None)]


def test_swapped_keys_are_not_edits(db):
    commit(db, PEOPLE + add("Ada") + add("Lin"))
    db.branch("side")
    commit(db, "BEGIN; UPDATE people SET id = -id; UPDATE people SET id = 3 + id; COMMIT")
    commit(db, pay("Ada"), "side")
    with pytest.raises(pbranch.MergeConflict):
        db.merge("side")


@pytest.mark.parametrize(
    "script",
    [
        "REPLACE INTO people VALUES (2, 'Lin Wu', NULL)",
        "BEGIN; DELETE FROM people; INSERT INTO people VALUES (1, 'Ada', 5), (2, 'Lin', NULL); COMMIT",
        "DELETE FROM people; INSERT INTO people VALUES (1, 'Ada', 5), (2, 'Lin', NULL)",
        "CREATE TABLE t (id INTEGER PRIMARY KEY, name TEXT NOT NULL, pay INTEGER);"
        "INSERT INTO t SELECT id, upper(name), pay FROM people; DROP TABLE people; ALTER TABLE t RENAME TO people",
    ],
)
def test_rows_whose_keys_are_named_stay_the_same(db, script):
    commit(db, PEOPLE + add("Ada") + add("Lin"))
    db.branch("side")
    commit(db, script)
    commit(db, pay("Lin"), "side")
    assert not db.merge("side").renumbered
    assert [row["pay"] for row in db["main"]["people"].values()][1:] == [100]


@pytest.mark.parametrize("committed", [False, True])
def test_a_put_after_a_delete(db, committed):
    commit(db, PEOPLE + add("Ada"))
    db.branch("side")["people"].put(1, {"pay": 100})
    del db["main"]["people"][1]
    if committed:
        db["main"].commit("Delete")
    db["main"]["people"].put(1, {"name": "Lin"})
    if committed:  # it may be another row by now
        (conflict,) = db.merge("side", dry_run=True).conflicts
        assert (conflict.ours["name"], conflict.theirs["name"]) == ("Lin", "Ada")
    db.merge("side", resolve="theirs")
    assert sql(db["main"], PAY) == [("Ada" if committed else "Lin", 100)]


@pytest.mark.parametrize(
    ("answer", "owners"),
    [
        ("ours", [("Tom", "Ada")]),
        ("theirs", [("Rex", "Lin")]),
        ({"name": "Ada Lin"}, [("Rex", "Ada Lin"), ("Tom", "Ada Lin")]),
    ],
)
def test_the_children_of_two_rows_under_one_key(db, answer, owners):
    commit(db, PEOPLE + PETS)
    db.branch("side")
    commit(db, add("Ada") + pet_of("Ada").replace("Rex", "Tom"))
    commit(db, add("Lin") + pet_of("Lin"), "side")
    db.merge("side", resolve=lambda conflict: answer)
    assert sql(db["main"], OWNERS) == owners


def test_an_open_transaction_does_not_edit_the_row_that_took_its_id(db):
    sql(db["main"], PEOPLE + add("Ada"))
    with closing(db["main"].connect()) as slow:
        slow.execute(pay("Ada"))
        sql(db["main"], "DELETE FROM people;" + add("Lin"))
        with pytest.raises(sqlite3.OperationalError, match="try it again"):
            slow.commit()
    assert sql(db["main"], PAY) == [("Lin", None)]


def rebuild(columns, values):
    return (
        f"CREATE TABLE new (id INTEGER PRIMARY KEY, name TEXT, pay INTEGER, born INTEGER);"
        f"INSERT INTO new ({columns}) SELECT {values} FROM people;"
        "DROP TABLE people; ALTER TABLE new RENAME TO people;"
    )


@pytest.mark.parametrize("whole", ["{}", "BEGIN; {} COMMIT"])
@pytest.mark.parametrize(
    "script",
    [
        "DELETE FROM people WHERE id = 1;" + rebuild("name, pay", "name, pay"),
        "UPDATE OR REPLACE people SET id = 2 WHERE name = 'Bob';",
    ],
)
def test_a_write_that_puts_another_row_under_a_key(db, script, whole):
    commit(db, PEOPLE + add("Ada") + add("Lin") + add("Bob"))
    sql(db.branch("side"), pay("Lin"))
    sql(db["main"], whole.format(script))
    with pytest.raises(pbranch.MergeConflict, match="people:2"):
        db.merge("side")


@pytest.mark.parametrize("values", ["id, upper(name), pay", "id, name || '!', pay"])
def test_a_migration_that_changes_every_name(db, values):
    commit(db, PEOPLE + "INSERT INTO people VALUES (1, 'Ada', 5), (2, 'Lin', 6);")
    sql(db.branch("side"), pay("Lin"))
    sql(db["main"], rebuild("id, name, pay", values))
    db.merge("side")
    assert sql(db["main"], "SELECT id, pay FROM people") == [(1, 5), (2, 100)]


def test_a_refill_under_keys_that_sqlite_would_not_draw(db):
    commit(
        db,
        "CREATE TABLE t (year INTEGER PRIMARY KEY, a, b); INSERT INTO t VALUES (2020, 0, 0), (2021, 0, 0)",
    )
    sql(db.branch("side"), "UPDATE t SET b = 4")
    sql(db["main"], "BEGIN; DELETE FROM t; INSERT INTO t VALUES (2020, 1, 0), (2021, 0, 0); COMMIT")
    db.merge("side")
    assert sql(db["main"], "SELECT * FROM t") == [(2020, 1, 4), (2021, 0, 4)]


def test_a_full_text_row_whose_id_was_used_again(db):
    commit(
        db, "CREATE VIRTUAL TABLE t USING fts5(a, b); INSERT INTO t VALUES ('one', ''), ('two', '')"
    )
    sql(db.branch("side"), "UPDATE t SET b = 'for two' WHERE a = 'two'")
    sql(
        db["main"],
        "BEGIN; DELETE FROM t WHERE a = 'two'; INSERT INTO t VALUES ('three', ''); COMMIT",
    )
    with pytest.raises(pbranch.MergeConflict, match="t:2"):
        db.merge("side")


def test_an_open_transaction_adds_no_child_to_a_row_that_was_replaced(db):
    sql(db["main"], PEOPLE + PETS + add("Ada"))
    with closing(db["main"].connect()) as slow:
        slow.execute(pet_of("Ada"))
        sql(db["main"], "DELETE FROM people;" + add("Lin"))
        with pytest.raises(sqlite3.OperationalError, match="try it again"):
            slow.commit()
    assert sql(db["main"], OWNERS) == []


def test_the_hint_counts_no_row_that_an_answer_keeps(cli):
    with pbranch.open("a.db") as db:
        commit(db, PEOPLE + add("Ada"))
        sql(db.branch("side"), "DELETE FROM people;" + add("Lin"))
        sql(db["main"], pay("Ada"))
    printed = "".join(cli("merge", "a.db", "side", status=1))
    assert "--resolve ours\n" in printed and "--resolve theirs  # drops 1 row" in printed


@pytest.mark.parametrize("renumber", [False, True])
def test_each_side_moved_one_row_to_a_key_and_lacks_the_other(db, renumber):
    commit(db, PEOPLE)
    db.branch("ada")
    db.branch("lin")
    commit(db, add("Ada"), "ada")
    commit(db, add("Lin"), "lin")
    db.branch("ada2", "ada")
    db.merge("lin", "ada", resolve="ours")
    db.merge("ada2", "lin", resolve="ours")
    commit(db, pay("Ada"), "ada")
    (conflict,) = db.merge("lin", "ada", renumber=renumber, dry_run=True).conflicts
    assert (conflict.ours["name"], conflict.theirs["name"]) == ("Ada", "Lin")
    db.merge("lin", "ada", renumber=renumber, resolve="ours")
    assert sql(db["ada"], PAY) == [("Ada", 100)]


def test_a_row_that_replace_evicts_and_whose_id_is_drawn_again(db):
    commit(db, PEOPLE.replace("TEXT", "TEXT UNIQUE") + add("Ada") + add("Bob"))
    db.branch("side")
    commit(db, pay("Bob"), "side")
    commit(db, "BEGIN; REPLACE INTO people VALUES (1, 'Bob', 5);" + add("Lin") + "COMMIT")
    (conflict,) = db.merge("side", dry_run=True).conflicts
    assert (conflict.ours["name"], conflict.theirs["name"]) == ("Lin", "Bob")


def test_two_versions_of_a_deleted_row_that_each_side_brought_back(db):
    unpaid = commit(db, PEOPLE + add("Ada"))
    paid = commit(db, pay("Ada"))
    commit(db, "DELETE FROM people;" + add("Lin") + "DELETE FROM people")
    db.branch("side")
    for branch, version in (("main", paid), ("side", unpaid)):
        db[branch].restore(version, "people")
        db[branch].commit("Bring Ada back")
    (conflict,) = db.merge("side", dry_run=True).conflicts
    assert (conflict.ours["pay"], conflict.theirs["pay"]) == (100, None)
