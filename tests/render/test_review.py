"""What a review's page and table hold."""

import csv
import io

import pytest

import pbranch
from tests.helpers import sql


def reviewed(first, then):
    with pbranch.open() as db:
        sql(db["main"], first)
        sql(db.branch("next"), then)
        return pbranch.Review(db.diff("main", "next"))


def lines(review):
    return list(csv.reader(io.StringIO(review.to_csv(), newline="")))[1:]


def edited(old, new):
    return reviewed(
        f"CREATE TABLE t(id PRIMARY KEY, v); INSERT INTO t VALUES (1, {old})",
        f"UPDATE t SET v = {new}",
    )


@pytest.mark.parametrize(
    "old, new, shown",
    [
        ("NULL", "'NULL'", "<del><i>NULL</i></del> <ins>NULL</ins>"),
        ("1", "'1'", "<del>1<i>number</i></del> <ins>1<i>text</i></ins>"),
        ("''", "'a '", "<del><i>empty</i></del> <ins>a<u> </u></ins>"),
        ("x'00ff'", "char(97, 0, 8238)", "<i>blob</i> 00ff</del> <ins>a<i>U+0000</i><i>U+202E</i>"),
        ("9007199254740993", "9e999", "<del>9007199254740993</del> <ins>9e999</ins>"),
        (
            f"'{'a' * 5000}b'",
            f"'{'a' * 5000}c'",
            f"<i>4,960 characters left out</i>{'a' * 40}c</ins>",
        ),
    ],
    ids=["null", "type", "space", "unseen", "numbers", "long"],
)
def test_values_that_look_alike_are_told_apart(old, new, shown):
    assert shown in edited(old, new).to_html()


def test_columns_are_followed_through_a_schema_change():
    page = reviewed(
        "CREATE TABLE t(id PRIMARY KEY, a, b); INSERT INTO t VALUES (1, 'kept', 'lost')",
        "ALTER TABLE t RENAME a TO c; ALTER TABLE t DROP b; ALTER TABLE t ADD d DEFAULT 'new'",
    ).to_html()
    for heading in ("c <small>was a", "d <small>new column", "b <small>dropped column"):
        assert heading in page
    assert '<td>kept<td class="c"><ins>new</ins><td class="c"><del>lost</del>' in page


def test_a_large_table_does_not_crowd_out_a_small_one():
    review = reviewed(
        "CREATE TABLE a(v); CREATE TABLE z(v)",
        "INSERT INTO a VALUES (1), (2), (3), (4), (5), (6); INSERT INTO z VALUES ('last')",
    )
    page = review.to_html(limit=4)
    assert "<td>last" in page and "3 more left out, after the first 3" in page
    assert "7 changed rows in 2 tables" in page
    assert "left out" not in review.to_html(limit=7)


def test_the_table_runs_no_formula():
    review = reviewed(
        """CREATE TABLE "=t"(id PRIMARY KEY, "@v"); INSERT INTO "=t" VALUES ('-k', '+1')""",
        'UPDATE "=t" SET "@v" = -1',
    )
    assert lines(review) == [["'=t", "modified", "'-k", "'@v", "'+1", "-1", "", ""]]


def test_the_table_has_rows_that_are_only_a_key_and_definitions():
    review = reviewed(
        "CREATE TABLE t(a, b, PRIMARY KEY(a, b))",
        "INSERT INTO t VALUES (1, 'x'); CREATE VIEW v AS SELECT 1",
    )
    assert lines(review) == [
        ["v", "created", "", "", "", "CREATE VIEW v AS SELECT 1", "", "view"],
        ["t", "added", '[1,"x"]', "", "", "", "", ""],
    ]


def test_a_broken_constraint_shows_both_rows():
    with pbranch.open() as db:
        sql(db["main"], "CREATE TABLE t(id PRIMARY KEY, v UNIQUE)")
        db.branch("other")["t"][2] = {"v": "same"}
        db["main"]["t"][1] = {"v": "same"}
        trial = db.merge("other", dry_run=True)
    review = pbranch.Review(trial.diff, conflicts=trial.conflicts, keys={"t": ["id"]})
    found = sorted(line[2:7] for line in lines(review) if line[1] == "conflict")
    assert found == [["1", "v", "same", "", ""], ["2", "v", "", "same", ""]]
    assert all(f"id <b>{key}</b>" in review.to_html() for key in (1, 2))


def test_bad_arguments():
    with pytest.raises(pbranch.InputError, match="must be a Diff"):
        pbranch.Review("main")
    with pytest.raises(pbranch.InputError, match="limit must be a count"):
        edited(1, 2).to_html(limit=-1)
