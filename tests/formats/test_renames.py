"""Which column of a newer file is which of the table: guessed, printed, or told."""

import sqlite3
from contextlib import closing

import pytest

import pbranch
from tests.helpers import sql
from tests.migrating import load

FLAGS = "id,hidden,paid / 1,0,0 / 2,0,0 / 3,0,1"
TWINS = "id,a,b / 1,x,x / 2,y,y / 3,z,z"


@pytest.fixture
def db():
    return pbranch.open()


def renamed(result):
    return dict(pair for change in result.schema for pair in change.renamed)


def test_the_best_match_is_taken_and_an_edit_to_the_dropped_column_conflicts(db):
    load(db["main"], FLAGS)
    db.branch("other")["t"].put(1, {"hidden": 1})
    done = load(db["main"], "id,is_paid / 1,0 / 2,0 / 3,1", replace=True)
    assert renamed(done) == {"paid": "is_paid"}
    assert any("'paid' as renamed to 'is_paid'" in n and "such as 1" in n for n in done.notices)
    (found,) = db.merge("other", dry_run=True).conflicts
    assert (found.kind, found.columns) == ("schema", ("hidden",))


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (TWINS, "id,c / 1,x / 2,y / 3,z", {}),
        ("id,a / 1,x / 2,y", "id,b,c / 1,x,x / 2,y,y", {}),
        ("id,a / 1,0 / 2,0", "id,b / 1,0 / 2,0", {}),
        ("id,a / 1,0 / 2,0 / 3,0 / 4,1", "id,b / 1,1 / 2,0 / 3,0 / 4,0", {}),
        ("id,a,b / 1,x,x / 2,y,y / 3,q,z", "id,c / 1,x / 2,y / 3,z", {"b": "c"}),
        ("id,a,b / 1,x,p / 2,y,q", "id,d,c / 1,p,x / 2,q,y", {"a": "c", "b": "d"}),
        ("id,a / 1,Ada", "id,b / 1,Ada", {"a": "b"}),
        ("id,a / 1,1.5 / 2,2.25", "id;b / 1;1,50 / 2;2,25", {"a": "b"}),
        ("id,a / 1,5 / 2,6 / 3,7", "id,b / 1,5 / 2,6 / 3,7 / 4,n/a", {"a": "b"}),
        ("id,v / 1,x / 2,y / 3,z", "rank,v / 1,z / 2,x / 3,y", {}),
        ("id,v / 1,x / 2,y / 3,z", "rank,no,v / 1,3,z / 2,1,x / 3,2,y", {"id": "no"}),
        ("sku,n / a,1 / b,2", "code,n / b,8 / a,9", {"sku": "code"}),
        ("a,f / x,0 / x,1 / y,0 / z,0", "b,f / w,0 / z,0 / y,0 / x,1 / x,0", {"a": "b"}),
        ("id,geonameid / 1,5", "id,Geoname ID / 1,6", {"geonameid": "Geoname ID"}),
        ("id,first_name / 1,a", "id,firstName / 1,a", {"first_name": "firstName"}),
        ("id,now / 1,5 / 2,6", "id,now,before / 1,7,5 / 2,8,6", {}),
    ],
)
def test_what_is_a_rename(db, first, second, expected):
    load(db["main"], first)
    done = load(db["main"], second, replace=True)
    assert renamed(done) == expected
    assert list(db["main"]["t"].columns) == second.split(" / ")[0].replace(";", ",").split(",")
    for old, new in expected.items():
        assert any(repr(old) in notice and repr(new) in notice for notice in done.notices)


def test_a_tie_is_printed_and_settled_by_rename(db):
    load(db["main"], TWINS)
    db.branch("other")["t"].put(1, {"b": "edited"})
    newer = "id,c / 1,x / 2,y / 3,z"
    assert "--rename b=c" in " ".join(load(db.branch("guess"), newer, replace=True).notices)
    load(db["main"], newer, replace=True, rename={"b": "c"})
    db.merge("other")
    assert db["main"]["t"][1] == {"c": "edited"}


@pytest.mark.parametrize(
    ("second", "rename", "replace", "expected"),
    [
        ("id,c,b / 1,x,p / 2,y,q", {"a": ""}, True, {}),
        ("id,b / 1,x / 2,y", {"a": "b"}, True, {"a": "b"}),
        ("id,b,a / 1,x,p / 2,y,q", {"a": "b", "b": "a"}, True, {"a": "b", "b": "a"}),
        ("id,c,a / 1,new,0", {"a": "c"}, True, {"a": "c"}),
        ("id,A,b / 1,x,p", {"a": "A"}, True, {"a": "A"}),
        ("no,c / 1,new", {"id": "no", "a": "c"}, False, {"id": "no", "a": "c"}),
    ],
)
def test_rename_overrides(db, second, rename, replace, expected):
    load(db["main"], "id,a,b / 1,x,p / 2,y,q")
    assert renamed(load(db["main"], second, rename=rename, replace=replace)) == expected
    assert db.check() == []


@pytest.mark.parametrize(
    ("rename", "replace", "message"),
    [
        ({"nope": "c"}, True, "no column 'nope'"),
        ({"a": "nope"}, True, "no column 'nope' in the file"),
        ({"a": ""}, False, "needs --replace"),
        ({"b": ""}, True, "still has"),
        ({"a": "b", "id": "c"}, False, "column 'b' already"),
    ],
)
def test_a_rename_that_cannot_be(db, rename, replace, message):
    load(db["main"], "id,a,b / 1,x,p", message="First")
    with pytest.raises(pbranch.Error, match=message):
        load(db["main"], "c,b / 1,x", rename=rename, replace=replace)
    assert not db["main"].status()


def test_constraints_indexes_and_views_follow_a_renamed_column(db):
    sql(
        db["main"],
        "CREATE TABLE t (id INTEGER PRIMARY KEY, a TEXT NOT NULL UNIQUE); CREATE INDEX i ON t (a);"
        "CREATE TABLE child (x REFERENCES t (a)); CREATE VIEW v AS SELECT max(a) FROM t;"
        "INSERT INTO t VALUES (1, '1'), (2, '2'); INSERT INTO child VALUES ('1')",
    )
    assert load(db["main"], "no,b / 1,1 / 2,2", replace=True, rename={"id": "no"}).counts == {}
    assert sql(db["main"], "SELECT * FROM v, pragma_index_info('i')") == [("2", 0, 1, "b")]
    with pytest.raises(pbranch.ConstraintError):
        db["main"]["t"].put(3, {"b": "1"})


def test_renames_in_a_newer_sqlite_file(db, path):
    def changed(script, **options):
        with closing(sqlite3.connect(path)) as connection:
            connection.executescript(script)
        return renamed(db["main"].import_file(path, replace=True, **options))

    changed(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, hidden, paid, spam);"
        "INSERT INTO t VALUES (1, 0, 0, 0), (2, 0, 0, 0), (3, 0, 1, 0)"
    )
    assert changed("ALTER TABLE t DROP hidden; ALTER TABLE t RENAME paid TO p") == {"paid": "p"}
    assert changed("ALTER TABLE t RENAME spam TO s", rename={"spam": "s"}) == {"spam": "s"}
    assert changed("ALTER TABLE t RENAME p TO q", rename={"p": ""}) == {}
    with pytest.raises(pbranch.InputError, match="'nope'"):
        changed("", rename={"nope": "q"})
