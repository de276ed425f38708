"""Columns keep their identity and their order through a rebuild of the table."""

import pytest

import pbranch
from tests.helpers import sql
from tests.migrating import RECIPES, rebuild

KEY = "id INTEGER PRIMARY KEY, "
ROWS = "INSERT INTO t VALUES (1, 'Ada', 0), (2, 'Lin', 0), (3, NULL, 0)"


def merged(start, ours, theirs, **options):
    db = pbranch.open()
    sql(db["main"], start)
    sql(db.branch("other"), theirs)
    sql(db["main"], ours)
    db.merge("other", **options)
    return db["main"]


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize("key", [KEY, "id, "])
@pytest.mark.parametrize("added", ["email", "name"])
def test_an_edit_follows_a_rename_in_a_rebuild(recipe, key, added):
    start = f"CREATE TABLE t ({key} name, old); {ROWS}"
    migration = rebuild(f"{key} full_name, {added}", "id, full_name", "id, name", recipe)
    main = merged(start, "UPDATE t SET name = 'Max' WHERE id = 3", migration)
    assert sql(main, f"SELECT full_name, {added} FROM t") == [
        (n, None) for n in ("Ada", "Lin", "Max")
    ]


@pytest.mark.parametrize("recipe", RECIPES)
def test_a_rebuild_keeps_the_renames_before_it(recipe):
    start = f"CREATE TABLE t ({KEY} name, old); {ROWS}"
    migration = "ALTER TABLE t RENAME old TO flag;"
    migration += rebuild(f"{KEY} name, flag, more", "id, name, flag", recipe=recipe)
    main = merged(start, "UPDATE t SET old = 1 WHERE id = 1", migration)
    assert main["t"][1] == {"name": "Ada", "flag": 1, "more": None}


@pytest.mark.parametrize("recipe", RECIPES)
def test_a_new_column_of_zeros_is_not_the_dropped_one(recipe):
    start = f"CREATE TABLE t ({KEY} name, old); {ROWS}"
    migration = rebuild(f"{KEY} name, admin DEFAULT 0", "id, name", recipe=recipe)
    with pytest.raises(pbranch.MergeConflict, match="dropped column 'old'"):
        merged(start, "UPDATE t SET old = 1 WHERE id = 1", migration)


def test_a_rebuild_does_not_take_another_branchs_names():
    start = f"CREATE TABLE t ({KEY} a, b); INSERT INTO t VALUES (1, 0, 0), (2, 0, 0)"
    db = pbranch.open()
    sql(db["main"], start)
    db.branch("other")
    swap = "ALTER TABLE t RENAME a TO x; ALTER TABLE t RENAME b TO a; ALTER TABLE t RENAME x TO b"
    sql(db["main"], swap)
    sql(db["other"], rebuild(f"{KEY} a, b, c", "id, a, b", recipe="autocommit"))
    db["other"]["t"].put(1, {"a": 1})
    db.merge("other")
    assert db["main"]["t"][1] == {"b": 1, "a": 0, "c": None}


def laid_out(order):
    kept = ", ".join(name for name in order if name in "abc")
    return rebuild(KEY + ", ".join(order), f"id, {kept}")


THREE = f"CREATE TABLE t ({KEY} a, b, c); INSERT INTO t VALUES (1, 'a', 'b', 'c')"


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("bac", "abcd", "bacd"),
        ("cba", "abcd", "cbad"),
        ("bac", "abc", "bac"),
        ("abcz", "abcde", "abcdez"),
        ("axbc", "cab", "caxb"),
        ("bac", "acb", None),
        ("bac", "cab", "cba"),
        ("cba", "ab", "ba"),
        ("abcxy", "abcyx", "abcxy"),
    ],
)
def test_order_merges_alike_in_both_directions(first, second, expected):
    for ours, theirs in [(first, second), (second, first)]:
        scripts = THREE, laid_out(ours), laid_out(theirs)
        if expected is None:
            with pytest.raises(pbranch.MergeConflict, match="orders"):
                merged(*scripts)
        table = merged(*scripts, resolve=None if expected else "theirs")["t"]
        assert list(table[1].items()) == [
            (n, n if n in "abc" else None) for n in expected or theirs
        ]
