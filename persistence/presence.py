"""Keeping an SQLite connection from wrongly believing that it is a file's only connection.

The last connection to close deletes the write-ahead log, and the first to open resets the log's
index, the `-shm` file. SQLite learns of other connections from their shared locks. But a process
loses those locks when it closes any descriptor of the file, as it does in merely copying the file.
So we take the same locks again, on descriptors of our own (see locks.py).

A forked child has a similar problem, which `_Inheritance` deals with.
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
    """Our duplicates of one connection's shared locks.

    Call `leave` before the connection closes, or SQLite would never delete the write-ahead log.
    """

    def __init__(self, path: str) -> None:
        self._path = path
        self._file = Descriptor(path)
        self._index: Descriptor | None = None
        self.announced = False

    def announce(self) -> None:
        """Take the locks. Call this once SQLite has the log open, and so holds the same locks."""
        self._file.share(*_FILE_IN_USE)
        # The lock says that the index is valid. If SQLite cannot write the index, it may not be.
        if os.access(self._path + "-shm", os.W_OK):
            self._index = Descriptor(self._path + "-shm")
            self._index.share(_INDEX_IN_USE)
        self.announced = True

    def leave(self) -> None:
        """Release the locks."""
        if self._index:
            self._index.close()
        self._file.close()


class _Inheritance:
    """The SQLite connections that this process inherited from a parent, by file.

    SQLite keeps one record of a file's locks for all its connections in a process. While an
    inherited connection is open, a new connection would count on locks that only the parent has. So
    the inherited connections must be closed first. That is put off until the child opens the file,
    since a child that never calls SQLite cannot be hung by it.
    """

    def __init__(self) -> None:
        self._connections: dict[Identity, list[sqlite3.Connection | None]] = {}
        self._renew()

    def _renew(self) -> None:
        self._guard = RLock()
        forks.on_fork(self, _Inheritance._renew, self._guard, patience=1)

    def add(self, file: Identity, connection: sqlite3.Connection, *, at_rest: bool) -> None:
        """Register an inherited connection, and keep it from being finalized.

        It is `at_rest` if the fork came between statements, and it had no uncommitted writes. Only
        then can it be closed safely.
        """
        forks.keep_forever(connection)
        self._connections.setdefault(file, []).append(connection if at_rest else None)

    def settle(self, path: str, timeout: float) -> None:
        """Close a file's inherited connections without disturbing the parent.

        Raises StorageError if that cannot be done safely, and then this process cannot open the
        file.
        """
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
    """Close inherited connections, holding a shared lock so that none deletes the parent's log."""
    other_user, deadline = Descriptor(path), time.monotonic() + timeout
    try:
        while not other_user.share(*_FILE_IN_USE):
            if time.monotonic() >= deadline:
                raise BusyError(f"{path} is busy: another writer kept it for over {timeout:g} s")
            time.sleep(0.001)
        for connection in connections:
            # There is nothing to commit. But closing would roll back an open transaction, and a
            # rollback would change the log's index while the parent is using it.
            connection.commit()
            connection.close()
    finally:
        other_user.close()


inheritance = _Inheritance()
