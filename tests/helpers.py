import sqlite3
import subprocess
import sys
from contextlib import closing

from pbranch.frontends.protocol.branches import BranchProtocol
from pbranch.schema.sqltext import statements
from persistence import format

COMMAND = [sys.executable, "-m", "pbranch"]


def rows(tables):
    """Everything in a branch or snapshot, as plain dicts."""
    return {name: dict(table.items()) for name, table in tables.items()}


def sql(tables, script):
    """Run statements in autocommit mode, and return the rows of the last."""
    with closing(tables.connect(isolation_level=None)) as connection:
        return [connection.execute(part).fetchall() for part in statements(script)][-1]


def dump(connection):
    """Definitions and rows, in a form that tells 1 from 1.0."""
    listed = connection.execute("SELECT type, name, tbl_name, sql FROM sqlite_master").fetchall()
    found = {"": sorted((row for row in listed if row[1] != "sqlite_sequence"), key=repr)}
    for kind, name, _, _ in listed:
        quoted = name.replace('"', '""')
        if kind == "table" and (stored := list(connection.execute(f'SELECT * FROM "{quoted}"'))):
            found[name] = sorted(map(repr, stored))
    return found


def run(*arguments, stdin=b"", **options):
    """Run the real command in a process of its own."""
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, input=stdin, capture_output=True, timeout=120, **options)


class Client:
    """Talks to the branch protocol in this process."""

    def __init__(self, path=None):
        self.shell = BranchProtocol()
        if path is not None:
            self.ok(f"INIT {path}")

    def send(self, *lines):
        return list(self.shell.replies(lines))

    def ok(self, *lines):
        assert self.send(*lines) == ["OK"] * len(lines)


def everything_stored(path):
    """The bytes of a closed file, and then its nodes uncompressed."""
    with closing(sqlite3.connect(path)) as connection:
        nodes = connection.execute("SELECT links, data, name FROM node").fetchall()
    return path.read_bytes() + b"".join(format.unpack(*node).payload for node in nodes)
