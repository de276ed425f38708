"""Merging rows: conflicts, resolving them, and the cases that other systems got wrong."""

import pytest

import pbranch
from tests.helpers import rows, sql


@pytest.fixture
def sides(db):
    table = db["main"].create_table("t", {"id": "INTEGER", "a": "INTEGER", "b": "INTEGER"})
    table.put_many((key, {"a": 0, "b": 0}) for key in (1, 2))
    return table, db.branch("other")["t"]


def conflicts(db, src="other", dst="main", **options):
    before = rows(db[dst]), db[dst].log(), db.at(src).log()
    with pytest.raises(pbranch.MergeConflict) as caught:
        db.merge(src, dst, **options)
    assert (rows(db[dst]), db[dst].log(), db.at(src).log()) == before
    return caught.value.conflicts


def cross(db, **options):
    """Each branch merges the other's commit."""
    main, other = db["main"].commit("A").id, db["other"].commit("B").id
    db.merge(other, "main", **options)
    db.merge(main, "other", **options)


def test_merging_again_after_another_edit(db, sides):
    for value in (1, 2):
        sides[1].put(1, {"a": value})
        db.merge("other")
    assert sides[0][1]["a"] == 2


def test_criss_cross_keeps_both_later_edits(db, sides):
    ours, theirs = sides
    ours.put(1, {"a": 1})
    theirs.put(2, {"a": 1})
    cross(db)
    ours.put(1, {"a": 0})
    theirs.put(2, {"a": 0})
    db.merge("main", "other")
    assert [row["a"] for row in theirs.values()] == [0, 0]


@pytest.mark.parametrize("their_row", [{"a": 2}, None])
@pytest.mark.parametrize("later", [None, 0])
def test_bases_that_disagree_give_the_same_conflict_every_time(db, sides, their_row, later):
    ours, theirs = sides
    ours.put(1, {"a": 1})
    theirs.put(1, their_row) if their_row else theirs.pop(1)
    cross(db, resolve="ours")
    if later is not None:
        ours.put(1, {"a": later})  # back to the oldest value, which is no excuse to guess
    (found,) = conflicts(db)
    assert (found.key, found.base) == (1, {"a": 0, "b": 0})
    assert conflicts(db) == [found]
    assert [c.key for c in conflicts(db, "main", "other")] == [1]
    theirs[1] = ours[1]
    assert db.merge("other").commit


def test_deep_criss_cross_does_not_recurse():
    db = pbranch.open()
    db["main"].create_table("t", {"id": "INTEGER"})
    db.branch("other")
    with db.transaction():
        for _ in range(1100):  # the merges themselves, without their cost
            heads = [db[name].commit("Work").id for name in ("main", "other")]
            for name, head in zip(("other", "main"), heads):
                db._store.write(lambda d: d.commit(name, "M", "me", d.commit_if_changed(head, "")))  # noqa: B023
    db["other"]["t"].put(7)
    db.merge("other")
    assert list(db["main"]["t"]) == [7]


def test_equal_content_by_different_commits_still_merges(db, sides):
    for table in sides:
        table.put(1, {"a": 5})
    heads = db["main"].commit("A").id, db["other"].commit("B").id
    assert db.merge("other").commit.parents == heads
    assert db.merge("other").commit is None


def test_a_merge_never_fast_forwards(db, sides):
    head = db["main"].head.id
    sides[1].put(3)
    assert db.merge("other").commit.parents == (head, db["other"].head.id)


def test_edit_against_delete(db, sides):
    sides[0].put(1, {"b": 1})
    del sides[1][1]
    (found,) = conflicts(db)
    assert (found.columns, found.ours, found.theirs) == (("b",), {"a": 0, "b": 1}, None)


def test_clearing_different_columns_keeps_the_row(db, sides):
    sides[0].put(1, {"a": None})
    sides[1].put(1, {"b": None})
    assert conflicts(db, by="row")[0].columns == ("a", "b")
    db.merge("other")
    assert sides[0][1] == {"a": None, "b": None}


def test_branch_names_that_differ_in_case(db, sides, path):
    db.branch("Other")["t"].put(3)
    db.close()
    with pbranch.open(path) as db:
        assert [len(db[name]["t"]) for name in ("other", "Other")] == [2, 3]


def test_both_create_a_table_and_theirs_drops_another(db, sides):
    for key, name in enumerate(("main", "other")):
        db[name].create_table("new", {"id": "INTEGER"}).put(key)
    db["other"].drop_table("t")
    db.merge("other")
    assert rows(db["main"]) == {"new": {0: {}, 1: {}}}


def test_conflicts_come_in_order_with_their_rows(db, sides):
    for value, name in enumerate(("main", "other"), 1):
        db[name]["t"].put_many((key, {"a": value}) for key in (10, 2, -3))
        db[name].create_table("Z", {"k": "TEXT", "v": "INTEGER"}).put("x", {"v": value})
    found = conflicts(db)
    assert [(c.table, c.key) for c in found] == [("Z", "x"), ("t", -3), ("t", 2), ("t", 10)]
    assert (found[2].columns, found[2].base, found[2].ours, found[2].theirs) == (
        *(("a",), {"a": 0, "b": 0}, {"a": 1, "b": 0}, {"a": 2, "b": 0}),
    )
    assert db.merge("other", dry_run=True).conflicts == found


@pytest.mark.parametrize(
    ("resolve", "row"),
    [
        ("ours", {"a": 1, "b": 7}),
        ("theirs", {"a": 2, "b": 7}),
        (lambda c: "theirs", {"a": 2, "b": 7}),
        (lambda c: c.ours, {"a": 1, "b": 7}),
        (lambda c: {"a": c.ours["a"] + c.theirs["a"]}, {"a": 3, "b": 7}),
        (lambda c: None, None),
    ],
)
def test_resolve_touches_only_what_clashed(db, sides, resolve, row):
    sides[0].put_many({1: {"a": 1}, 2: {"a": 8}})
    sides[1].put_many({1: {"a": 2, "b": 7}, 2: {"b": 9}})
    db.merge("other", resolve=resolve)
    assert (sides[0].get(1), sides[0][2]) == (row, {"a": 8, "b": 9})


@pytest.mark.parametrize("answer", ["mine", {"b": 1}, {"a": "text"}, 5])
def test_a_bad_answer_changes_nothing(db, sides, answer):
    sides[0].put(1, {"a": 1})
    sides[1].put(1, {"a": 2})
    log = db["main"].log()
    with pytest.raises(pbranch.InputError):
        db.merge("other", resolve=lambda conflict: answer)
    assert (db["main"].log(), sides[0][1]["a"]) == (log, 1)


def test_a_dry_run_tells_what_would_happen(db, sides):
    sides[1].put(3)
    log = db["main"].log()
    dry = db.merge("other", dry_run=True)
    assert (dry.commit, dry.conflicts, db["main"].log(), 3 in sides[0]) == (None, [], log, False)
    assert dry.diff == db.merge("other").diff
    assert [change.key for change in dry.diff.added] == [3]


@pytest.mark.parametrize("columns", ["id INTEGER PRIMARY KEY AUTOINCREMENT, v", "v"])
def test_generated_keys_never_collide(db, path, columns):
    sql(db["main"], f"CREATE TABLE g ({columns}); INSERT INTO g (v) VALUES ('base')")
    db.branch("other")
    sql(db["main"], "INSERT INTO g (v) VALUES ('same')")
    with pbranch.open(path) as second:
        sql(second["other"], "DELETE FROM g; INSERT INTO g (v) VALUES ('same')")
    first, last = db["main"].connect(), db["other"].connect()
    for connection in (first, last):  # both transactions are open at once
        connection.execute("INSERT INTO g (v) VALUES ('open')")
    last.commit()
    first.commit()
    db.merge("other")
    assert sorted(sql(db["main"], "SELECT v FROM g")) == [("open",)] * 2 + [("same",)] * 2


@pytest.mark.parametrize("columns", ["id INTEGER PRIMARY KEY AUTOINCREMENT, v", "v"])
def test_generated_keys_of_a_table_that_both_sides_create(db, columns):
    db.branch("other")
    for name in db:
        sql(db[name], f"CREATE TABLE g ({columns}); INSERT INTO g (v) VALUES ('{name}')")
    db.merge("other")
    assert sql(db["main"], "SELECT v FROM g") == [("main",), ("other",)]


def test_a_key_drawn_by_another_process_fails_the_commit(db, path):
    sql(db["main"], "CREATE TABLE g (id INTEGER PRIMARY KEY AUTOINCREMENT)")
    slow = db.branch("other").connect()
    slow.execute("INSERT INTO g DEFAULT VALUES")
    with pbranch.open(path) as second:
        sql(second["main"], "INSERT INTO g DEFAULT VALUES")
    with pytest.raises(slow.OperationalError, match="try it again"):
        slow.commit()
    with slow:
        slow.execute("INSERT INTO g DEFAULT VALUES")
    assert (list(db["main"]["g"]), list(db["other"]["g"])) == ([1], [2])
