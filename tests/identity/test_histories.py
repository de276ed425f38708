"""Short histories in which a number comes to name another row. No edit or child may follow it."""

import sqlite3
from contextlib import ExitStack, closing

import pytest

import pbranch
from tests.helpers import sql

PEOPLE = "CREATE TABLE people (id INTEGER PRIMARY KEY, name TEXT, pay INTEGER);"
PETS = "CREATE TABLE pets (name TEXT PRIMARY KEY, owner INTEGER REFERENCES people);"
NOTES = "CREATE TABLE notes (text TEXT, seen INTEGER);"
PAY = "SELECT name, pay FROM people ORDER BY name"
OWNERS = "SELECT pets.name, people.name FROM pets LEFT JOIN people ON id = owner ORDER BY 1"
TEXTS = "SELECT * FROM notes ORDER BY text"


def add(name):
    return f"INSERT INTO people (name) VALUES ('{name}');"


def pay(name):
    return f"UPDATE people SET pay = 100 WHERE name = '{name}';"


def pet_of(name):
    return f"INSERT INTO pets SELECT 'Rex', id FROM people WHERE name = '{name}';"


def commit(db, script, branch="main"):
    sql(db[branch], script)
    return db[branch].commit(script).id


def push(db, script):
    commit(db, script)
    db.push()


@pytest.fixture
def team(db, tmp_path):
    """Gives the database and two clones of it, once it has pushed these definitions."""
    with ExitStack() as stack:

        def make(script):
            db.remote("origin", hub := f"{tmp_path}/hub/")
            push(db, script)
            return db, *(stack.enter_context(pbranch.clone(hub, tmp_path / n)) for n in "bc")

        yield make


@pytest.fixture
def plain(tmp_path):
    return tmp_path / "app.sqlite"


@pytest.fixture
def program(plain):
    """Runs statements on the checkout, and returns the rows of the last."""

    def run(script, query="SELECT 1"):
        with closing(sqlite3.connect(plain)) as connection:
            connection.executescript(script)
            return connection.execute(query).fetchall()

    return run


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


def test_an_open_transaction_does_not_edit_the_row_that_took_its_id(db):
    sql(db["main"], PEOPLE + add("Ada"))
    with closing(db["main"].connect()) as slow:
        slow.execute(pay("Ada"))
        sql(db["main"], "DELETE FROM people;" + add("Lin"))
        with pytest.raises(sqlite3.OperationalError, match="try it again"):
            slow.commit()
    assert sql(db["main"], PAY) == [("Lin", None)]


def test_history_and_blame_start_where_an_id_was_used_again(db):
    commit(db, PEOPLE + add("Ada"))
    lin = commit(db, "DELETE FROM people;" + add("Lin"))
    assert [(r.commit.id, r.before) for r in db["main"].history("people", 1)] == [(lin, None)]
    assert [line.commit.id for line in db["main"].blame("people")] == [lin]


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


def test_the_hint_counts_no_row_that_an_answer_keeps(cli):
    with pbranch.open("a.db") as db:
        commit(db, PEOPLE + add("Ada"))
        sql(db.branch("side"), "DELETE FROM people;" + add("Lin"))
        sql(db["main"], pay("Ada"))
    printed = "".join(cli("merge", "a.db", "side", status=1))
    assert "--resolve ours\n" in printed and "--resolve theirs  # drops 1 row" in printed


def test_restore_gives_no_child_another_parent_across_a_migration(db):
    before = commit(db, PEOPLE + PETS + add("Ada") + pet_of("Ada"))
    commit(db, "DELETE FROM pets; DELETE FROM people; ALTER TABLE pets ADD legs;" + add("Lin"))
    with pytest.raises(pbranch.ConstraintError, match="may then name another row"):
        db["main"].restore(before, "pets", ["Rex"])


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


def test_a_row_that_replace_evicts_and_whose_id_is_drawn_again(db):
    commit(db, PEOPLE.replace("TEXT", "TEXT UNIQUE") + add("Ada") + add("Bob"))
    db.branch("side")
    commit(db, pay("Bob"), "side")
    commit(db, "BEGIN; REPLACE INTO people VALUES (1, 'Bob', 5);" + add("Lin") + "COMMIT")
    (conflict,) = db.merge("side", dry_run=True).conflicts
    assert (conflict.ours["name"], conflict.theirs["name"]) == ("Lin", "Bob")


def test_restore_prefers_the_row_itself_to_one_that_may_be_it(db, plain, program):
    before = commit(db, PEOPLE + PETS + add("Ada"))
    db.checkout(plain)
    program("DELETE FROM people;" + add("Lin"))
    commit(db, pet_of("Ada") + pay("Ada"))
    db.sync(plain, renumber=True, resolve="ours")
    db["main"].restore(before, "people", [2])
    assert sql(db["main"], PAY) == [("Ada", None), ("Lin", None)]
