"""Three copies edit, insert, migrate, pull and push in any order, and no row is mistaken."""

import os
import random
from contextlib import ExitStack, closing, suppress
from itertools import count

import pytest

import pbranch

SCHEMA = """
CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT, boss INTEGER REFERENCES users,
                    boss_name TEXT, by0 TEXT, by1 TEXT, by2 TEXT);
CREATE TABLE posts (id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT,
                    user INTEGER REFERENCES users (id), user_name TEXT, by0 TEXT, by1 TEXT, by2 TEXT);
CREATE TABLE visits (name TEXT, user INTEGER REFERENCES users, user_name TEXT,
                     by0 TEXT, by1 TEXT, by2 TEXT);
CREATE TABLE likes (user INTEGER REFERENCES users, post INTEGER REFERENCES posts, name TEXT,
                    user_name TEXT, post_name TEXT, PRIMARY KEY (user, post, name));
INSERT INTO users (name) VALUES ('first');
INSERT INTO posts (name, user, user_name) VALUES ('hello', 1, 'first');
"""
LINKS = [
    ("users", "boss", "users"),
    ("posts", "user", "users"),
    ("visits", "user", "users"),
    ("likes", "user", "users"),
    ("likes", "post", "posts"),
]


class Model:
    """Rows go by their unique names. Each copy edits a column of its own, so nothing clashes."""

    def __init__(self, rng):
        self.rng, self.serial = rng, count()
        self.names = {"users": ["first"], "posts": ["hello"], "visits": [], "likes": []}
        self.edits = {}

    def pick(self, sql, table):
        return self.rng.choice(sql.execute(f"SELECT rowid, name FROM {table}").fetchall())

    def insert(self, sql, who):
        table, name = self.rng.choice(["users", *self.names]), f"row{next(self.serial)}"
        row = {"name": name}
        for child, column, parent in LINKS:
            if child == table:
                row[column], row[f"{column}_name"] = self.pick(sql, parent)
        marks = ", ".join("?" * len(row))
        sql.execute(f"INSERT INTO {table} ({', '.join(row)}) VALUES ({marks})", [*row.values()])
        self.names[table].append(name)

    def edit(self, sql, who):
        table, value = self.rng.choice(["users", "posts", "visits"]), f"v{next(self.serial)}"
        if sql.execute(f"SELECT 1 FROM {table}").fetchall():
            _, name = self.pick(sql, table)
            sql.execute(f"UPDATE {table} SET by{who} = ? WHERE name = ?", (value, name))
            self.edits[table, name, who] = value

    def migrate(self, sql, who):
        table = self.rng.choice(list(self.names))
        sql.execute(f"ALTER TABLE {table} ADD COLUMN extra{next(self.serial)} TEXT")

    def check(self, sql):
        for table, names in self.names.items():
            assert sorted(n for (n,) in sql.execute(f"SELECT name FROM {table}")) == sorted(names)
        for child, column, parent in LINKS:
            true = f"(SELECT name FROM {parent} AS p WHERE p.id = c.{column})"
            strays = f"SELECT * FROM {child} AS c WHERE {column}_name IS NOT {true}"
            assert sql.execute(strays).fetchall() == []
        found = {
            (table, name, who): value
            for table in ("users", "posts", "visits")
            for name, *values in sql.execute(f"SELECT name, by0, by1, by2 FROM {table}")
            for who, value in enumerate(values)
            if value
        }
        assert found == self.edits


@pytest.mark.parametrize("seed", range(int(os.environ.get("PBRANCH_SEEDS", "3"))))
def test_they_converge_and_every_child_keeps_its_parent(tmp_path, seed):
    rng, hub = random.Random(seed), f"{tmp_path}/hub/"
    model, paths = Model(rng), [tmp_path / f"{who}.db" for who in range(3)]
    with ExitStack() as stack:
        with pbranch.open(paths[0]) as first, closing(first["main"].connect()) as sql:
            sql.executescript(SCHEMA)
            first.remote("origin", hub)
            first.push()
        for path in paths[1:]:
            pbranch.clone(hub, path).close()
        copies = [stack.enter_context(pbranch.open(path)) for path in paths]
        for who, db in enumerate(copies):
            for other in {0, 1, 2} - {who}:
                db.remote(f"copy{other}", paths[other])
        for _ in range(45):
            who, roll = rng.randrange(3), rng.random()
            db, peer = copies[who], f"copy{(who + rng.choice([1, 2])) % 3}"
            if roll < 0.55:
                with closing(db["main"].connect()) as sql, sql:
                    for step in rng.choices(
                        [model.insert, model.edit, model.migrate], [8, 5, 1], k=2
                    ):
                        step(sql, who)
                if rng.random() < 0.8:
                    db["main"].commit("Work")
            elif roll < 0.65:
                db.pull(renumber=True)
            elif roll < 0.8:
                db.pull(peer, renumber=True)
            elif roll < 0.92:  # each merges the other: a criss-cross
                other = copies[int(peer[-1])]
                other.fetch(f"copy{who}")
                db.pull(peer, renumber=True)
                other.merge(f"copy{who}/main", renumber=True)
            else:
                with suppress(pbranch.Error):  # refused if it is behind
                    db.push()
        for db in copies:
            db.pull(renumber=True)
            db.push()
        for db in copies:
            db.pull()
            with closing(db["main"].connect()) as sql:
                model.check(sql)
        assert len({db["main"].head.id for db in copies}) == 1
        main = copies[0]["main"]
        for table in ("users", "posts", "visits"):
            for line in main.blame(table):
                revisions = main.history(table, line.key)
                assert {r.after["name"] for r in revisions} == {line.row["name"]}
                assert revisions[-1].before is None
