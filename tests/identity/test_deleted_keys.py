"""A row that was added and deleted is not the one that another copy added under its key."""

import pytest

import pbranch


def run(db, sql):
    connection = db["main"].connect()
    connection.executescript(sql)
    connection.close()
    db["main"].commit(sql)


@pytest.fixture(params=["deleter pulls", "adder pulls"])
def copies(request, db, path, tmp_path):
    """A copy that still has Ann as user 1, and the path of one where that is Bob."""
    run(db, "CREATE TABLE users (id INTEGER PRIMARY KEY, name, age)")
    run(db, "CREATE TABLE posts (id INTEGER PRIMARY KEY, user REFERENCES users)")
    other = tmp_path / "adder.db"
    with pbranch.clone(path, other) as adder:
        run(db, "INSERT INTO users (name) VALUES ('Ann')")
        with pbranch.clone(path, tmp_path / "late.db") as late:
            run(db, "DELETE FROM users")
            run(adder, "INSERT INTO users (name) VALUES ('Bob')")
            puller, source, merged = (
                (db, other, path) if request.param == "deleter pulls" else (adder, path, other)
            )
            assert puller.pull(source).renumbered == []
            assert puller["main"]["users"][1]["name"] == "Bob"
            yield late, merged


@pytest.mark.parametrize("sql", ["INSERT INTO posts VALUES (1, 1)", "UPDATE users SET age = 36"])
def test_work_on_the_deleted_row_conflicts(copies, sql):
    late, merged = copies
    run(late, sql)
    with pytest.raises(pbranch.MergeConflict):
        late.pull(merged)


def test_other_work_merges(copies):
    late, merged = copies
    run(late, "INSERT INTO users (name) VALUES ('Cy')")
    late.pull(merged)
    assert {key: row["name"] for key, row in late["main"]["users"].items()} == {1: "Bob", 2: "Cy"}
