"""Exclusive named locks on a database, which belong to their holder and not to a thread.

Between processes a named lock is one byte of the file, beyond the bytes of the leases, and the
system drops it when its process dies. Our descriptors are read-only, so they can take only shared
locks. A holder therefore takes a shared lock, and has the named lock if nobody else shares that
byte.

On a system without locks that belong to a descriptor, only the holders within one process exclude
each other.
"""

import os
import time
from _thread import LockType, allocate_lock
from hashlib import blake2b
from weakref import WeakValueDictionary

from persistence import forks, locks
from persistence.errors import StorageError

_FIRST_BYTE = 1 << 62
_PAUSE = 0.004


class _Process:
    """The thread locks, by database and name, that keep this process's holders apart."""

    def __init__(self) -> None:
        self._locks: WeakValueDictionary[object, LockType] = WeakValueDictionary()
        self._guard = allocate_lock()
        forks.on_fork(self, _Process.__init__)

    def lock(self, key: object) -> LockType:
        with self._guard:
            return self._locks.setdefault(key, allocate_lock())


_process = _Process()


class NamedLocks:
    """One holder's named locks on a database.

    `database` is a file's path, or any object that stands for a database in memory.
    """

    def __init__(self, database: object) -> None:
        self._held: dict[str, LockType] = {}
        self._database = database
        self._file = None
        if isinstance(database, str):
            try:
                self._database = locks.identity(database)
                self._file = locks.Descriptor(database) if locks.AVAILABLE else None
            except OSError as error:
                raise StorageError(f"cannot open {database}: {error.strerror}") from None

    def __contains__(self, name: str) -> bool:
        return name in self._held

    def take(self, name: str, timeout: float) -> bool:
        """Wait for a lock that this holder does not have, and tell whether it came in time."""
        deadline = time.monotonic() + timeout
        lock = _process.lock((self._database, name))
        if not lock.acquire(timeout=timeout):
            return False
        taken = False
        try:
            self._held[name] = lock
            while not (taken := self._claim(name)) and time.monotonic() < deadline:
                time.sleep(_PAUSE * os.urandom(1)[0] / 255)  # at random, so rivals fall out of step
        finally:
            if not taken:
                self._give_up(name)
        return taken

    def _claim(self, name: str) -> bool:
        """Try once to become the only holder of the name's byte in the file."""
        if self._file is None:
            return True
        byte = _byte(name)
        if self._file.is_locked_elsewhere(byte):
            return False
        if self._file.share(byte) and not self._file.is_locked_elsewhere(byte):
            return True
        self._file.release(byte)
        return False

    def _give_up(self, name: str) -> None:
        if self._file:
            self._file.release(_byte(name))
        self._held.pop(name).release()

    def release(self) -> None:
        """Release all of this holder's locks."""
        for name in list(self._held):
            self._give_up(name)

    def close(self) -> None:
        self.release()
        if self._file:
            self._file.close()
        self._database = self._file = None


def _byte(name: str) -> int:
    return _FIRST_BYTE | int.from_bytes(blake2b(name.encode(), digest_size=7).digest(), "big")
