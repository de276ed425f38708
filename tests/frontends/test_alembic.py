"""Alembic, with the env.py that it writes itself, migrates a branch as it does a plain file."""

import re
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

pytestmark = [pytest.mark.heavy, pytest.mark.usefixtures("entry_points")]

MODELS = """
import sqlalchemy as sa
target_metadata = sa.MetaData()
sa.Table("users", target_metadata, sa.Column("id", sa.Integer, primary_key=True), {})
"""
FIRST = 'sa.Column("name", sa.String(20)), sa.Column("age", sa.Integer)'
SECOND = 'sa.Column("name", sa.Text, nullable=False), sa.Column("mail", sa.Text, index=True)'


def migrate(folder, url, connect):
    """Yield what the database holds after each step."""

    def alembic(*arguments):
        subprocess.run([sys.executable, "-Bm", "alembic", *arguments], cwd=folder, check=True)

    def edit(name, old, new):
        (folder / name).write_text(re.sub(old, new, (folder / name).read_text(), flags=re.M))

    def contents():
        with closing(connect()) as connection:
            queries = (
                "SELECT name, sql FROM sqlite_master",
                "SELECT * FROM users",
                "SELECT * FROM alembic_version",
            )
            return [sorted(connection.execute(query)) for query in queries]

    folder.mkdir()
    alembic("init", "migrations")
    edit("alembic.ini", "^sqlalchemy.url.*", f"sqlalchemy.url = {url}")
    edit("migrations/env.py", "^target_metadata = None", "from models import target_metadata")
    edit(
        "migrations/env.py",
        "connection=connection,",
        "connection=connection, render_as_batch=True,",
    )
    for revision, columns in (("one", FIRST), ("two", SECOND)):
        (folder / "models.py").write_text(MODELS.format(columns))
        alembic("revision", "--autogenerate", "--rev-id", revision)
        alembic("upgrade", "head")
        with closing(connect()) as connection, connection:
            connection.execute("INSERT INTO users (name) VALUES (?)", [revision])
        yield contents()
    alembic("check")
    alembic("downgrade", "-1")
    yield contents()


def test_migrations_match_a_plain_file_and_merge(db, path, tmp_path):
    file = tmp_path / "plain.db"
    plain = migrate(tmp_path / "a", f"sqlite:///{file}", lambda: sqlite3.connect(file))
    ours = migrate(tmp_path / "b", f"pbranch:///{path}?branch=dev", db.branch("dev").connect)
    assert next(ours) == next(plain)
    assert not db["main"]
    db.merge("dev")
    db["main"]["users"].put(9, {"name": "main"})
    assert next(ours) == next(plain)
    db.merge("dev")
    assert db["main"]["users"][9]["mail"] is None
    assert (list(db["main"]["users"]), list(db["main"]["alembic_version"])) == ([1, 2, 9], ["two"])
    assert next(ours) == next(plain)
