import sqlite3
from contextlib import closing

import pytest

SCHEMA = """
CREATE TABLE users (id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT, age INTEGER);
CREATE TABLE pets (id INTEGER PRIMARY KEY, owner INTEGER REFERENCES users ON DELETE CASCADE);
CREATE TABLE log (what TEXT);
CREATE INDEX by_name ON users (name);
CREATE TRIGGER came AFTER INSERT ON users BEGIN INSERT INTO log VALUES ('+' || new.name); END;
CREATE TRIGGER went AFTER DELETE ON users BEGIN INSERT INTO log VALUES ('-' || old.name); END;
INSERT INTO users VALUES (1, 'Ada', 36), (2, 'Lin', 20);
INSERT INTO pets VALUES (1, 1), (2, 2);
"""


def contents(connection, tables=None):
    """Each table's rows, in an order that does not depend on rowids."""
    listing = "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%'"
    tables = tables or [name for (name,) in connection.execute(listing)]
    return {t: sorted(connection.execute(f"SELECT * FROM {t}"), key=repr) for t in tables}


class App:
    """A program that keeps its file open, and the pbranch file beside it."""

    def __init__(self, db, path):
        self.db, self.path = db, path
        self.open()

    def open(self):
        self.connection = sqlite3.connect(self.path, isolation_level=None)
        self.connection.executescript("PRAGMA foreign_keys = ON; PRAGMA synchronous = OFF")

    def run(self, script):
        self.connection.executescript(script)

    def column(self, sql):
        return [row[0] for row in self.connection.execute(sql)]

    def on_branch(self, script, branch="main"):
        with closing(self.db[branch].connect()) as connection:
            connection.executescript(f"PRAGMA foreign_keys = ON; {script}")

    def branch_rows(self, branch="main"):
        with closing(self.db[branch].connect()) as connection:
            return contents(connection, list(self.db[branch]))

    def rows(self):
        return contents(self.connection)

    def sync(self, **options):
        return self.db.sync(self.path, **options)

    def agreed(self, **options):
        """Sync, and return the rows that both sides then have. A second sync has nothing to do."""
        branch = self.sync(**options).branch
        rows, again = self.rows(), self.sync()
        assert rows == self.branch_rows(branch) == self.rows()
        assert not (again.commit or again.diff or again.file_diff)
        return rows


@pytest.fixture
def unadopted(db, tmp_path, request):
    app = App(db, tmp_path / "app.sqlite")
    app.run(f"PRAGMA journal_mode = {getattr(request, 'param', 'wal')}; {SCHEMA}")
    yield app
    app.connection.close()


@pytest.fixture
def app(unadopted):
    unadopted.db["main"].import_file(unadopted.path, message="Adopt")
    return unadopted


both_journals = pytest.mark.parametrize("unadopted", ["wal", "delete"], indirect=True)
