"""Syncs and switches that are killed part of the way.

Each runs in a fork of a process that has no file open, so the test keeps its own connections.
"""

import json
import os
import signal
import sqlite3
import sys
from itertools import count

import pbranch
import pbranch.merge.three_way
import pbranch.operations.checkout
import pbranch.operations.sync

WRITES = ("BEGIN I", "COMMIT", "INSERT", "DELETE", "DROP", "CREATE", "ALTER", "PRAGMA main.wal_")


def die_at(point, plain):
    """Points are the statements that write the plain file, and each side of any file's commit."""
    points, connect = count(), sqlite3.connect

    def traced(name, *arguments, **options):
        is_plain = os.path.basename(plain) in str(name)
        connection = connect(name, *arguments, **options)

        def trace(sql):
            counts = sql.startswith(WRITES if is_plain else ("BEGIN I", "COMMIT"))
            if counts and "pbranch_base" not in sql and next(points) == point:
                os.kill(os.getpid(), signal.SIGKILL)

        if name != ":memory:":
            connection.set_trace_callback(trace)
        return connection

    sqlite3.connect = traced


if __name__ == "__main__":
    for line in sys.stdin:
        point, path, verb, plain, *more = json.loads(line)
        if not (child := os.fork()):
            die_at(point, plain)
            getattr(pbranch.open(path), verb)(plain, *more)
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
