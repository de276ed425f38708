import sqlite3
from contextlib import ExitStack, closing

import pytest

import pbranch
from tests.identity.people import (
    push,
)


@pytest.fixture
def team(db, tmp_path):
    """Gives the database and two clones of it, once it has pushed these definitions."""
    with ExitStack() as stack:

        def make(script):
            db.remote("origin", hub := f"{tmp_path}/hub/")
            push(db, script)
            return db, *(stack.enter_context(pbranch.clone(hub, tmp_path / n)) for n in "bc")

        yield make


@pytest.fixture
def plain(tmp_path):
    return tmp_path / "app.sqlite"


@pytest.fixture
def program(plain):
    """Runs statements on the checkout, and returns the rows of the last."""

    def run(script, query="SELECT 1"):
        with closing(sqlite3.connect(plain)) as connection:
            connection.executescript(script)
            return connection.execute(query).fetchall()

    return run
