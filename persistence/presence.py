"""Keeping every connection from wrongly taking itself for a file's only one.

The last to close deletes the log, and the first to open resets its index. SQLite knows of the
others by shared locks, which a process loses when it so much as copies the file. So we take the
same locks again, on descriptors of our own.
"""

import os
import sqlite3
import time
from _thread import RLock

from persistence import forks, locks
from persistence.errors import BusyError, StorageError
from persistence.locks import Descriptor, Identity

# SQLite's file format fixes these: the bytes that readers share in the file, and in its index.
_FILE_IN_USE = 0x40000002, 510
_INDEX_IN_USE = 128


class Presence:
    """One connection's locks. It must leave before that closes, or the log would always stay."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._file = Descriptor(path)
        self._index: Descriptor | None = None
        self.announced = False

    def announce(self) -> None:
        """Call this once SQLite has the log open, and so holds the same locks."""
        self._file.share(*_FILE_IN_USE)
        if os.access(self._path + "-shm", os.W_OK):  # or SQLite may not be vouching for the index
            self._index = Descriptor(self._path + "-shm")
            self._index.share(_INDEX_IN_USE)
        self.announced = True

    def leave(self) -> None:
        if self._index:
            self._index.close()
        self._file.close()


class _Inheritance:
    """The connections that came from a parent, by file.

    SQLite keeps one record of a file's locks for all its connections in a process. While one of
    these is open, a new one would count on locks that only the parent has. They are closed no
    sooner than needed, since a child that never calls SQLite cannot be hung by it.
    """

    def __init__(self) -> None:
        self._connections: dict[Identity, list[sqlite3.Connection | None]] = {}
        self._renew()

    def _renew(self) -> None:
        self._guard = RLock()
        forks.on_fork(self, _Inheritance._renew, self._guard, patience=1)

    def add(self, file: Identity, connection: sqlite3.Connection, *, at_rest: bool) -> None:
        """One is at rest between statements, if it has written nothing that is uncommitted."""
        forks.keep_forever(connection)
        self._connections.setdefault(file, []).append(connection if at_rest else None)

    def settle(self, path: str, timeout: float) -> None:
        """Close a file's inherited connections, in such a way that they touch nothing."""
        if not self._connections or not os.path.exists(path):
            return
        with self._guard:
            file = locks.identity(path)
            found = self._connections.get(file, [])
            if None in found or (found and not locks.AVAILABLE):
                raise StorageError(
                    f"cannot open {path}: it was in use when this process was forked. Close it"
                    ' before the fork, or start the process with the "spawn" method'
                )
            if found:
                _close(path, list(filter(None, found)), timeout)
                del self._connections[file]


def _close(path: str, connections: list[sqlite3.Connection], timeout: float) -> None:
    other_user, deadline = Descriptor(path), time.monotonic() + timeout
    try:
        while not other_user.share(*_FILE_IN_USE):
            if time.monotonic() >= deadline:
                raise BusyError(f"{path} is busy: another writer kept it for over {timeout:g} s")
            time.sleep(0.001)
        for connection in connections:
            connection.commit()  # of nothing. A rollback would tidy the index under the parent.
            connection.close()
    finally:
        other_user.close()


inheritance = _Inheritance()
