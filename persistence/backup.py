"""A copy of a file as it is at one moment, page for page."""

import os
import sqlite3
import stat
from contextlib import closing

from persistence.connection import Connection, uri
from persistence.errors import StorageError


def copy_file(source: Connection, target: str) -> None:
    """Fill an empty file. It reads on a connection of its own, so that no writer waits."""
    os.chmod(target, stat.S_IMODE(os.stat(source.real_path).st_mode) | 0o600)
    reader = Connection(source.real_path, readonly=True, durable=False, timeout=source.timeout)
    try:
        with closing(reader), closing(sqlite3.connect(uri(target, "mode=rw"), uri=True)) as copy:
            copy.execute("PRAGMA journal_mode = OFF")  # a copy that fails is thrown away
            reader.copy_into(copy)
    except sqlite3.Error as error:
        raise StorageError(str(error)) from None
