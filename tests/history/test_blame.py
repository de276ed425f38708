"""Who last changed each row, one commit's changes, and narrowing the log."""

import random
from datetime import timedelta

import pytest

import pbranch
from tests.helpers import sql


def credits(tables, name):
    return {found.key: found.commit and found.commit.message for found in tables.blame(name)}


def rebuilt(name, key_type, columns):
    return (
        f"BEGIN; CREATE TABLE new (id {key_type} PRIMARY KEY, {columns});"
        f"INSERT INTO new SELECT id, a, b FROM {name}; DROP TABLE {name};"
        f"ALTER TABLE new RENAME TO {name}; COMMIT"
    )


@pytest.mark.parametrize("seed", range(6))
def test_blame_agrees_with_each_rows_history(seed):
    rng, db = random.Random(seed), pbranch.open()
    table = db["main"].create_table("t", {"id": "INTEGER", "a": "INTEGER", "b": "INTEGER"})
    table.put_many((key, {"a": 0}) for key in range(80))
    names = ["main", db.branch("x").name, db.branch("y").name]
    for step in range(45):
        name, other = rng.sample(names, 2)
        (table,) = db[name].values()
        if rng.random() < 0.35:
            db.merge(other, name, resolve=rng.choice(["ours", "theirs"]))
        elif step % 9 == 8 and name == "main":
            sql(db[name], rebuilt(table.name, rng.choice(["TEXT", "INT"]), "a INTEGER, b INTEGER"))
        elif step % 9 == 4 and name == "main":
            sql(db[name], f"ALTER TABLE {table.name} RENAME TO t{step}")
        else:
            table.put_many((rng.randrange(70, 90), {rng.choice("ab"): step % 3}) for _ in range(4))
            table.pop(rng.randrange(70, 90), None)
        db[name].commit(str(step))
    for branch in db.values():
        ((name, table),) = branch.items()
        expected = [(key, row, branch.history(name, key)[0].commit) for key, row in table.items()]
        assert [(found.key, found.row, found.commit) for found in branch.blame(name)] == expected


@pytest.mark.parametrize(
    "key", [int, "k{}".format, lambda n: (n % 7, n)], ids=["int", "text", "pair"]
)
def test_stored_history_agrees_with_a_model(path, key):
    rng, expected, rows = random.Random(1), {}, {}
    with pbranch.open(path) as db:
        names = ("a", "b") if type(key(0)) is tuple else ("a",)
        table = db["main"].create_table("t", dict.fromkeys([*names, "n"], ""), names)
        for step in range(25):
            numbers = rng.sample(range(300 + 60 * step), 300 if step % 12 == 0 else 40)
            puts = {key(n): rng.choice([0, 1, 1.0]) for n in numbers}
            expected |= {k: str(step) for k, n in puts.items() if repr(rows.get(k)) != repr(n)}
            rows |= puts
            table.put_many((k, {"n": n}) for k, n in puts.items())
            del table[gone := key(numbers[0])], rows[gone], expected[gone]
            db["main"].commit(str(step))
        db.gc()
    with pbranch.open(path) as db:
        assert credits(db["main"], "t") == expected


def test_writers_get_the_credit_and_not_the_merger(db, path, users):
    db["main"].commit("Add", author="ann")
    db.branch("fix")
    with pbranch.open(path, author="bob") as bobs:
        bobs["fix"]["users"].put(2, {"age": 21})
    assert [(b.author, b.commit is None) for b in db["fix"].blame("users")] == [
        ("ann", False),
        ("bob", True),
    ]
    db.merge("fix")
    assert [found.author for found in db.at("main").blame("users")] == ["ann", "bob"]


def test_definitions(db, users):
    main = db["main"]
    main.commit("Add")
    sql(main, "ALTER TABLE users RENAME age TO years; ALTER TABLE users ADD note TEXT")
    sql(main, "UPDATE users SET note = 'x' WHERE id = 2")
    main.commit("Note")
    sql(main, "ALTER TABLE users RENAME TO people")
    assert credits(main, "people") == {1: "Add", 2: "Note"}
    main.drop_table("people")
    main.create_table("people", {"id": "INTEGER", "name": "TEXT"}, key="name").put("Ada", {"id": 1})
    main.commit("Rekey")
    assert credits(main, "people") == {"Ada": "Rekey"}
    with pytest.raises(pbranch.NotFoundError, match="users"):
        main.blame("users")


def test_blame_costs_the_changes_and_stops_early(path, loads):
    with pbranch.open(path) as db:
        table = db["main"].create_table("t", {"id": "INTEGER", "n": "INTEGER"})
        table.put_many((key, {"n": 0}) for key in range(6400))
        db["main"].commit("Fill")
        for number in reversed(range(40)):
            table.put(number * 64, {"n": 1})
            db["main"].commit(str(number))
        db.gc()
    with pbranch.open(path) as db:
        loads.clear()
        found = db["main"].blame("t")
        assert next(found).commit.message == "0"
        assert len(loads) < 50  # the path to the first row, with its siblings
        assert sum(entry.commit.message == "Fill" for entry in found) == 6360
        assert len(loads) < 100 + 40 * 8


def test_show(db, users):
    first = db["main"].head
    added = db["main"].commit("Add")
    users.put(1, {"age": 1})
    assert (db.show().commit, len(db.show().diff.added)) == (added, 2)
    assert not db.show(first.id).diff


def test_narrowing_the_log(db, users):
    def messages(*limit, **options):
        return [commit.message for commit in db["main"].log(*limit, **options)]

    main = db["main"]
    main.commit("Add")
    fix = db.branch("fix")
    fix["users"].put(3)
    fix.commit("Three")
    main.create_table("pets", {"name": "TEXT"})
    pets = main.commit("Pets")
    db.merge("fix", message="Merge")
    sql(main, "ALTER TABLE users RENAME TO people")
    main.commit("Rename")
    main.drop_table("pets")
    last = main.commit("Drop")
    assert messages(table="people") == ["Rename", "Three", "Add"]
    assert messages(table="PETS") == ["Drop", "Pets"]
    assert messages(3, table=["pets", "people"]) == ["Drop", "Rename", "Pets"]
    assert messages(since=pets.time) == ["Drop", "Rename", "Merge", "Pets"]
    assert messages(since=pets.time, table="people") == ["Rename"]
    assert messages(since=last.time + timedelta(seconds=1)) == []
    with pytest.raises(pbranch.NotFoundError, match="peple"):
        messages(table="peple", since="today")
    with pytest.raises(pbranch.InputError, match="not a time"):
        messages(since="soon")
