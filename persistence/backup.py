"""Copying a file page for page, as it is at one moment."""

import os
import sqlite3
import stat
from contextlib import closing

from persistence.connection import Connection, uri
from persistence.errors import StorageError


def copy_file(source: Connection, target: str) -> None:
    """Copy the source's file into `target`, which must be an existing, empty file.

    The copy is read on a connection of its own, so that no writer waits. After a failure, `target`
    may be partly written, and the caller must remove it.
    """
    os.chmod(target, stat.S_IMODE(os.stat(source.real_path).st_mode) | 0o600)
    reader = Connection(source.real_path, readonly=True, durable=False, timeout=source.timeout)
    try:
        with closing(reader), closing(sqlite3.connect(uri(target, "mode=rw"), uri=True)) as copy:
            copy.execute("PRAGMA journal_mode = OFF")  # a copy that fails is thrown away
            reader.copy_into(copy)
    except sqlite3.Error as error:
        raise StorageError(str(error)) from None
