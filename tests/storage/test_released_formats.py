"""A file of each released format opens, whole."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import pbranch
from persistence import format
from tests.helpers import rows, sql

SAMPLES = Path(__file__).parents[1] / "formats"
V1 = {
    "numbers": {n: {"square": n * n} for n in [*range(-3, 70), 2**31]},
    "words": {f"wörd{n}": {"size": n} for n in range(80)},
    "pairs": {(n, "x"): {} for n in range(70)},
    "big": {n: {"data": bytes(600_000)} for n in (1, 2)},
    "things": {
        n: {"value": value, "note": "none"}
        for n, value in enumerate([1, 2.0, "three", b"\4", None], 1)
    },
    "log": {n: {"thing": n} for n in range(1, 6)},
}


def test_the_current_format_has_a_sample():
    assert (SAMPLES / f"v{format.VERSION}.sql").exists()


def restore(path, version):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript((SAMPLES / f"v{version}.sql").read_text(encoding="utf-8"))
        assert version > 1 or connection.execute("SELECT count(*) FROM journal").fetchone()[0] > 5
        connection.execute("PRAGMA journal_mode = WAL")


@pytest.mark.parametrize("version", range(1, format.VERSION + 1))
def test_a_sample_opens_whole(path, version):
    restore(path, version)
    v2 = V1 | {
        "numbers": V1["numbers"] | {0: {"square": -1}},
        "words": {word: row for word, row in V1["words"].items() if word != "wörd0"},
        "pairs": V1["pairs"] | {(99, "y"): {}},
    }
    expected = {
        "v1": V1,
        "v2": v2,
        "new": v2,
        "main": v2 | {"numbers": v2["numbers"] | {1: {"square": None}}},
        "side": V1
        | {
            "things": V1["things"] | {9: {"value": 9, "note": "none"}},
            "log": V1["log"] | {6: {"thing": 9}},
        },
    }
    if version >= 2:
        expected["patched"] = V1 | {"numbers": V1["numbers"] | {5: {"square": -5}}}
    for _ in range(2):  # as it is, then from a checkpoint of ours
        with pbranch.open(path) as db:
            assert (list(db), list(db.tags), db.check()) == (
                sorted(
                    [
                        *expected.keys() - {"v1", "v2"},
                        *["extras", "late"] * (version >= 2),
                        *["wide"] * (version >= 3),
                    ]
                ),
                ["v1", "v2"],
                [],
            )
            for ref, tables in expected.items():
                assert rows(db.at(ref)) == tables
                assert all(
                    db.at(ref)[name][key] == row
                    for name in tables
                    for key, row in tables[name].items()
                )
            assert [
                (c.message, c.author, len(c.parents), c.time.year) for c in db["main"].log()
            ] == [
                ("Merge new into main", "sample", 2, 2026),
                ("In the journal", "sample", 1, 2026),
                ("Automatic commit before branching old", "sample", 1, 2026),
                ("Stored", "sample", 1, 2026),
                ("Create the database", "sample", 0, 2026),
            ]
            kinds = "integer real text blob null".split()  # noqa: SIM905
            assert [kind for (kind,) in sql(db["main"], "SELECT * FROM kinds")] == kinds
            assert sql(
                db["main"],
                "SELECT name, user_version FROM pragma_index_list('things'), pragma_user_version",
            )[0] == ("by_note", 7)
            db.gc()
    with pbranch.open(path) as db:
        sql(db["main"], "INSERT INTO things (value) VALUES ('new')")
        db.merge("side")
        assert [row["thing"] for row in db["main"]["log"].values()][-2:] == [9, 10]


def test_what_version_2_added_still_works(path):
    restore(path, 2)
    with pbranch.open(path) as db:
        extras = db["extras"]
        assert db.remotes == {"origin": "https://example.invalid/shop/"}
        db.undo()  # a reset, which is only in the journal
        assert extras["users"][9] == {"name": "Max"}
        assert [found.author for found in extras.blame("users")] == ["sample", "sample", "other"]
        db.merge("late", "extras")  # its row 1 has been renumbered
        assert sql(extras, "SELECT * FROM users") == [(1, "Ada"), (2, "Lin W"), (9, "Max")]
        assert sql(extras, "SELECT rowid FROM names('w')") == [(2,)]
        assert sql(extras, "SELECT * FROM notes('fox'), boxes") == [("red fox", 1, 0.5, 2.0)]
        path.with_name("plain.sqlite").write_text("another file")
        with pytest.raises(pbranch.InputError, match="not the file that was last synced"):
            db.sync(path.with_name("plain.sqlite"))


def test_what_version_3_added_still_works(path):
    restore(path, 3)
    with pbranch.open(path) as db:
        widened = [row["n"] for row in db["wide"]["many"].values()]
        assert widened == [7, 7, 0, *[7] * 99]
        sql(db["late"], "UPDATE people SET pay = id WHERE id > 2")
        db.merge("late", "extras")  # Bob has been renumbered, and Max is only in the journal
        expected = [(3, "Eve", 3), (4, "Lin", None), (5, "Bob", 4), (6, "Max", 5)]
        assert sql(db["extras"], "SELECT * FROM people WHERE id > 2") == expected
        sql(db["late"], "UPDATE people SET pay = 1 WHERE name = 'Old'")
        with pytest.raises(pbranch.MergeConflict, match="may have replaced the row"):
            db.merge("late", "extras")
