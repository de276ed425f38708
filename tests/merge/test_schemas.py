"""Merging definitions, and holding a merge to its constraints."""

import json

import pytest

import pbranch
from tests.helpers import dump, rows, sql

START = """
CREATE TABLE t (id INTEGER PRIMARY KEY, a INTEGER, b TEXT);
INSERT INTO t VALUES (1, 1, 'x'), (2, 2, 'y'), (3, 3, 'z');
"""
FAMILY = """
CREATE TABLE parent (id INTEGER PRIMARY KEY, code TEXT UNIQUE, note);
CREATE TABLE child (name TEXT PRIMARY KEY, parent REFERENCES parent, code REFERENCES parent (code))
    WITHOUT ROWID;
INSERT INTO parent VALUES (1, 'a', NULL), (2, 'b', NULL);
"""


def rebuilt(columns):
    return (
        f"CREATE TABLE new ({columns}); INSERT INTO new SELECT * FROM t;"
        "DROP TABLE t; ALTER TABLE new RENAME TO t;"
    )


@pytest.fixture(params=["forwards", "backwards"])
def diverge(request, db):
    """Run one script on each side. Either may be the destination: `merge(side)` picks by script."""

    def diverge(first, second, start=START):
        sql(db["main"], start)
        db.branch("other")
        names = ["main", "other"][:: 1 if request.param == "forwards" else -1]
        for name, script in zip(names, (first, second)):
            sql(db[name], script)

        def merge(prefer=None):
            resolve = prefer and ("ours" if names[prefer - 1] == "main" else "theirs")
            db.merge("other", resolve=resolve)
            assert db.check() == []
            return db["main"]

        return merge

    return diverge


def conflicts(db, merge):
    before = dump(db["main"].connect()), db["main"].log()
    with pytest.raises(pbranch.MergeConflict) as caught:
        merge()
    assert (dump(db["main"].connect()), db["main"].log()) == before
    return caught.value.conflicts


def test_each_side_adds_a_column(diverge):
    merge = diverge(
        "ALTER TABLE t ADD c DEFAULT 5; INSERT INTO t VALUES (4, 4, 'w', 6)",
        "ALTER TABLE t ADD d; UPDATE t SET a = 9, d = 1 WHERE id = 1; DELETE FROM t WHERE id = 2;"
        "INSERT INTO t VALUES (4, 4, 'w', 7)",
    )
    assert rows(merge())["t"] == {
        1: {"a": 9, "b": "x", "c": 5, "d": 1},
        3: {"a": 3, "b": "z", "c": 5, "d": None},
        4: {"a": 4, "b": "w", "c": 6, "d": 7},
    }


def test_both_add_the_same_column_and_merge_twice(db, diverge):
    add = "ALTER TABLE t ADD c; UPDATE t SET c = 7 WHERE id = "
    merge = diverge(add + "1", add + "2")
    merge()
    sql(db["other"], "UPDATE t SET c = 8 WHERE id = 3")
    assert sql(merge(), "SELECT c FROM t") == [(7,), (7,), (8,)]


def test_edits_and_new_objects_follow_renames(diverge):
    merge = diverge(
        "ALTER TABLE t RENAME a TO tmp; ALTER TABLE t RENAME b TO a; ALTER TABLE t RENAME tmp TO b;"
        "ALTER TABLE t RENAME TO u",
        "UPDATE t SET a = 9 WHERE id = 1; CREATE INDEX i ON t (a);"
        "ALTER TABLE t ADD c CHECK (c > a);"
        "CREATE VIEW v AS SELECT max(a) FROM t; PRAGMA user_version = 4",
    )
    main = merge()
    assert main["u"][1] == {"b": 9, "a": "x", "c": None}
    assert sql(main, "SELECT name FROM pragma_index_info('i')") == [("b",)]
    assert sql(main, "SELECT * FROM v, pragma_user_version") == [(9, 4)]
    with pytest.raises(pbranch.ConstraintError):
        main["u"].put(1, {"c": 8})


def test_a_column_becomes_real(db, diverge):
    merge = diverge(
        rebuilt("id INTEGER PRIMARY KEY, a REAL, b TEXT") + "UPDATE t SET a = 1.1 WHERE id = 1",
        "UPDATE t SET a = 5 WHERE id = 2",
    )
    start = db["main"].head.id
    assert repr(sql(merge(), "SELECT a FROM t")) == "[(1.1,), (5.0,), (3.0,)]"
    text = db.diff(start, "main").to_json()
    assert '{"table":"t","pk":1,"before":{"a":1},"after":{"a":1.1}}' in text
    found = json.loads(text)
    assert ([m["pk"] for m in found["modified"]], found["schema"][0]["name"]) == ([1, 2], "t")


@pytest.mark.parametrize(
    "use",
    [
        "UPDATE t SET a = 9 WHERE id = 1",
        "INSERT INTO t VALUES (4, 4, 'w')",
        "CREATE INDEX i ON t (a)",
        "CREATE VIEW v AS SELECT a FROM t",
    ],
)
@pytest.mark.parametrize("drop", ["ALTER TABLE t DROP a", "DROP TABLE t"])
@pytest.mark.parametrize("prefer", [1, 2])
def test_dropping_what_the_other_side_used(db, diverge, drop, use, prefer):
    merge = diverge(drop, use)
    (found,) = conflicts(db, merge)
    assert (found.kind, found.table, found.columns) == ("schema", "t", ("a",) * ("ALTER" in drop))
    expected = next(rows(b) for b in db.values() if "t" in b and "a" in b["t"].columns)
    main = merge(prefer)
    if prefer == 2:
        assert rows(main) == expected
    else:
        assert "t" not in main if "DROP TABLE" in drop else list(main["t"].columns) == ["id", "b"]


def test_dropping_a_column_that_the_other_side_left_alone(diverge):
    merge = diverge(
        "ALTER TABLE t DROP a", "UPDATE t SET b = 'n' WHERE id = 1; DELETE FROM t WHERE id = 2"
    )
    assert rows(merge())["t"] == {1: {"b": "n"}, 3: {"b": "z"}}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("ALTER TABLE t RENAME a TO c", "ALTER TABLE t RENAME a TO d"),
        ("ALTER TABLE t RENAME a TO c", "ALTER TABLE t RENAME b TO c"),
        ("ALTER TABLE t RENAME TO u", "CREATE TABLE u (z)"),
        ("ALTER TABLE t ADD c TEXT", "ALTER TABLE t ADD c REAL"),
        ("CREATE INDEX i ON t (a)", "CREATE INDEX i ON t (b)"),
        ("CREATE TABLE u (a PRIMARY KEY, b)", "CREATE TABLE u (a, b PRIMARY KEY)"),
        (rebuilt("id, a, b TEXT PRIMARY KEY"), "UPDATE t SET a = 0"),
    ],
)
def test_definitions_that_clash(db, diverge, first, second):
    merge = diverge(first, second)
    assert {conflict.kind for conflict in conflicts(db, merge)} == {"schema"}
    stock = pbranch.open()["main"]
    sql(stock, START + first)
    assert {n: (t.columns, dict(t)) for n, t in merge(1).items()} == {
        n: (t.columns, dict(t)) for n, t in stock.items()
    }


def test_bases_that_disagree_about_a_definition(db, diverge):
    merge = diverge("ALTER TABLE t RENAME a TO c", "ALTER TABLE t RENAME a TO d")
    main, other = db["main"].commit("A").id, db["other"].commit("B").id
    db.merge(other, "main", resolve="ours")
    db.merge(main, "other", resolve="ours")
    assert [conflict.kind for conflict in conflicts(db, merge)] == ["schema"]


@pytest.mark.parametrize("prefer", [1, 2])
def test_the_same_unique_value_on_both_sides(db, diverge, prefer):
    insert = "INSERT INTO parent VALUES ({}, 'c', NULL); UPDATE parent SET note = 1 WHERE id = {}"
    merge = diverge(insert.format(11, 1), insert.format(12, 2), FAMILY)
    (found,) = conflicts(db, merge)
    assert (found.kind, found.columns) == ("constraint", ("code",))
    assert "UNIQUE constraint failed: parent.code" in found.reason
    assert {found.key, found.related[0][1]} == {11, 12}
    assert sql(merge(prefer), "SELECT id, note FROM parent") == [
        (1, 1),
        (2, 1),
        (10 + prefer, None),
    ]


@pytest.mark.parametrize("child", ["'kid', 1, NULL", "'kid', NULL, 'a'"])
@pytest.mark.parametrize("prefer", [1, 2])
def test_a_parent_deleted_while_its_child_was_added(db, diverge, child, prefer):
    merge = diverge(
        "DELETE FROM parent WHERE id = 1", f"INSERT INTO child VALUES ({child})", FAMILY
    )
    (found,) = conflicts(db, merge)
    assert (found.table, found.key, found.related) == ("child", "kid", (("parent", 1),))
    assert "FOREIGN KEY" in found.reason
    main = merge(prefer)
    assert (1 in main["parent"], "kid" in main["child"]) == (prefer == 2,) * 2


def test_old_orphans_and_swapped_unique_values_do_not_stop_a_merge(diverge):
    merge = diverge(
        "UPDATE parent SET code = NULL; UPDATE parent SET code = iif(id = 1, 'b', 'a')",
        "INSERT INTO child VALUES ('kid', 1, NULL)",
        FAMILY + "INSERT INTO child VALUES ('orphan', 404, NULL)",
    )
    assert (merge()["parent"][1]["code"], len(merge()["child"])) == ("b", 2)


def test_cells_that_break_a_check_together(db, diverge):
    start = "CREATE TABLE r (id INTEGER PRIMARY KEY, lo, hi, note, CHECK (lo < hi));"
    merge = diverge(
        "UPDATE r SET lo = 6",
        "UPDATE r SET hi = 4, note = 'kept'",
        start + "INSERT INTO r VALUES (1, 0, 9, '')",
    )
    assert conflicts(db, merge)[0].columns == ("lo", "hi")
    assert merge(1)["r"][1] == {"lo": 6, "hi": 9, "note": "kept"}


def test_a_new_constraint_meets_the_other_sides_rows(db, diverge):
    merge = diverge("CREATE UNIQUE INDEX u ON t (b)", "UPDATE t SET b = 'x' WHERE id = 2")
    assert conflicts(db, merge)[0].kind == "constraint"
    with pytest.raises(pbranch.MergeConflict):
        merge(2)
    assert merge(1)["t"][2]["b"] == "y"


def test_generated_columns_follow_merged_cells(diverge):
    merge = diverge(
        "UPDATE g SET a = 10",
        "UPDATE g SET b = 20",
        "CREATE TABLE g (id INTEGER PRIMARY KEY, a, s AS (a + b) STORED, b);"
        "INSERT INTO g VALUES (1, 1, 2)",
    )
    assert sql(merge(), "SELECT s FROM g") == [(30,)]


KEYLESS = "CREATE TABLE t (name, n); INSERT INTO t VALUES ('x', 0), ('ann', 0), ('bob', 0); DELETE FROM t WHERE name = 'x';"
WIDER = "CREATE TABLE new (name, n, c); INSERT INTO new SELECT *, NULL FROM t; DROP TABLE t; ALTER TABLE new RENAME TO t;"


@pytest.mark.parametrize(
    "remake",
    [
        WIDER,
        f"BEGIN; {WIDER} COMMIT",
        "DROP TABLE t; CREATE TABLE t (name, n); INSERT INTO t VALUES ('bob', 0), ('ann', 0)",
        "ALTER TABLE t RENAME TO o; CREATE TABLE t (n, name); INSERT INTO t SELECT n, name FROM o; DROP TABLE o",
    ],
)
def test_rows_without_a_key_keep_their_identity_when_the_table_is_remade(diverge, remake):
    merge = diverge(remake, "UPDATE t SET n = 1 WHERE name = 'ann'", KEYLESS)
    assert sorted(sql(merge(), "SELECT name, n FROM t")) == [("ann", 1), ("bob", 0)]


def test_a_new_row_never_takes_the_place_of_a_deleted_one(db, diverge):
    swap = "BEGIN; DELETE FROM t WHERE name = 'bob'; INSERT INTO t VALUES ('new', 0); ALTER TABLE t ADD c; COMMIT"
    merge = diverge(swap, "UPDATE t SET n = 9 WHERE name = 'bob'", KEYLESS)
    assert "deleted" in conflicts(db, merge)[0].reason


def test_a_rebuilt_table_draws_from_the_same_counter(diverge):
    create = "CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT, v);"
    rebuild = f"BEGIN; ALTER TABLE t RENAME TO o; {create} INSERT INTO t SELECT * FROM o; DROP TABLE o; COMMIT;"
    merge = diverge(
        "INSERT INTO t (v) VALUES (1)", rebuild + "INSERT INTO t (v) VALUES (2)", create
    )
    assert sql(merge(), "SELECT v FROM t") == [(1,), (2,)]


@pytest.mark.parametrize(
    ("start", "first", "second"),
    [
        (
            "CREATE TABLE t (id INT PRIMARY KEY, a)",
            rebuilt("id INTEGER PRIMARY KEY, a"),
            "INSERT INTO t VALUES ('x', 1)",
        ),
        (
            START,
            "CREATE TABLE new (id INTEGER PRIMARY KEY, a INTEGER, b TEXT AS (a));"
            "INSERT INTO new SELECT id, a FROM t; DROP TABLE t; ALTER TABLE new RENAME TO t",
            "UPDATE t SET b = 'edited'",
        ),
        (
            START + "CREATE TABLE log (x)",
            "ALTER TABLE log ADD y",
            "CREATE TRIGGER g AFTER UPDATE ON t BEGIN INSERT INTO log VALUES (NEW.a); END",
        ),
        (START + "CREATE VIEW v AS SELECT 1", "DROP VIEW v", "CREATE VIEW w AS SELECT * FROM v"),
        (START, "ALTER TABLE t RENAME a TO c", "ALTER TABLE t ADD c; CREATE INDEX i ON t (c)"),
        (
            START,
            "ALTER TABLE t DROP a",
            "CREATE TRIGGER g AFTER UPDATE ON t BEGIN SELECT NEW.a; END",
        ),
        (START, "ALTER TABLE t ADD c DEFAULT 1", "ALTER TABLE t ADD c DEFAULT 2"),
    ],
)
def test_what_would_be_lost_or_broken_is_a_conflict(db, diverge, start, first, second):
    merge = diverge(first, second, start)
    assert conflicts(db, merge)[0].kind == "schema"
    alone = pbranch.open()["main"]
    sql(alone, f"{start}; {first}")
    found, expected = (dump(branch.connect()) for branch in (merge(1), alone))
    assert [row[:3] for row in found.pop("")] == [row[:3] for row in expected.pop("")]
    assert found == expected


def test_a_foreign_key_that_loses_its_index(db, diverge):
    start = START + "CREATE UNIQUE INDEX u ON t (a)"
    merge = diverge("DROP INDEX u", "CREATE TABLE child (a REFERENCES t (a))", start)
    assert "foreign key mismatch" in conflicts(db, merge)[0].reason


def test_a_default_that_differs_each_time(diverge):
    wider = (
        "CREATE TABLE new (id INTEGER PRIMARY KEY, a INTEGER, b TEXT, u DEFAULT (randomblob(9)));"
    )
    merge = diverge(
        wider
        + "INSERT INTO new (id, a, b) SELECT * FROM t; DROP TABLE t; ALTER TABLE new RENAME TO t",
        "INSERT INTO t (id) VALUES (4), (5)",
    )
    assert sql(merge(), "SELECT count(DISTINCT u) FROM t") == [(5,)]
