"""Keeping ATTACH away from pbranch's own files, which SQL could otherwise destroy."""

import os
import sqlite3
from contextlib import suppress

from pbranch.errors import StorageError
from pbranch.schema.sqltext import quote
from pbranch.sql.working_copy.internal_cursor import InternalCursor
from pbranch.storage.store import Store
from persistence.connection import read_header
from persistence.format import APPLICATION_ID

_ENDINGS = ("", "-wal", "-shm", "-journal")


def refuse_attached_database(internal: InternalCursor, store: Store) -> None:
    """Undo the ATTACH that has just run, if its file is a pbranch file or belongs to ours.

    Only SQLite knows which file it was, as the name may be an expression, a URI or a link.
    """
    *_, (_, name, file) = internal.run("PRAGMA database_list", text=bytes)
    path = os.fsdecode(file)
    if path and (_belongs_to(store, path) or _is_pbranch_file(path)):
        internal.run(f"DETACH {quote(name.decode())}")
        raise sqlite3.NotSupportedError(
            f"cannot attach {path}, which is pbranch's own: to read another ref, connect with"
            " attach= or --attach"
        )


def _belongs_to(store: Store, path: str) -> bool:
    """Return whether a path is this store's file, or one of SQLite's files beside it."""
    own = store.disk.file.connection.real_path if store.disk else None
    for ending in _ENDINGS if own else ():
        with suppress(OSError):
            if os.path.samefile(path, f"{own}{ending}"):
                return True
    return False


def _is_pbranch_file(path: str) -> bool:
    with suppress(StorageError):
        header = read_header(path)
        return header is not None and header[0] == APPLICATION_ID
    return False
