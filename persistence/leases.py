"""Leases tell a collector in any process which checkpoints and commits readers still use.

A lease is a shared lock on one byte of the write-ahead log. Taking one writes nothing and never
waits, and the system drops it when its process dies. SQLite locks nothing in that file, so closing
our descriptor cannot harm SQLite's own locks.

Locks that belong to a descriptor are a feature of Linux. Elsewhere a handle knows only its own
leases, and may collect only while no other has the file open.
"""

import os
import struct
import sys
from _thread import RLock
from io import FileIO

from persistence.errors import StorageError

if sys.platform == "linux":
    import fcntl

SHARED = sys.platform == "linux" and struct.calcsize("P") == 8
_FLOCK = struct.Struct("hhqqq")


class Lease:
    """Held for as long as it is referenced, or until its file is closed."""

    __slots__ = ("_byte", "_leases")

    def __init__(self, leases: "Leases", byte: int) -> None:
        self._leases = leases
        self._byte = byte

    def __del__(self) -> None:
        self._leases.release(self._byte)


class Leases:
    """One handle's leases. Their subject is a checkpoint's number or a commit's name."""

    def __init__(self, path: str) -> None:
        self._holders: dict[int, int] = {}
        self._guard = RLock()
        self._log: FileIO | None = None
        self._path = path
        self.attach()

    def attach(self) -> None:
        """Find the log. A file opened as immutable has none until a writer comes."""
        with self._guard:
            try:
                if SHARED and self._log is None:
                    self._log = FileIO(os.path.realpath(self._path) + "-wal")
            except FileNotFoundError:
                return
            except OSError as error:
                raise StorageError(f"cannot open {error.filename}: {error.strerror}") from None
            for byte in list(self._holders):
                self._lock(byte, True)

    def take(self, subject: int | bytes) -> Lease:
        byte = _byte(subject)
        with self._guard:
            self._holders[byte] = self._holders.get(byte, 0) + 1
            self._lock(byte, True)
        return Lease(self, byte)

    def release(self, byte: int) -> None:
        with self._guard:
            self._holders[byte] -= 1
            if not self._holders[byte]:
                del self._holders[byte]
                self._lock(byte, False)

    def held(self, subject: int | bytes) -> bool:
        """Does this handle, or any other that it can know of, hold the lease?"""
        byte = _byte(subject)
        if sys.platform == "linux" and self._log and byte not in self._holders:
            probe = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, byte, 1, 0)
            found = _FLOCK.unpack(fcntl.fcntl(self._log, fcntl.F_OFD_GETLK, probe))
            return bool(found[0] != fcntl.F_UNLCK)
        return byte in self._holders

    def close(self) -> None:
        with self._guard:
            log, self._log = self._log, None
            if log:
                log.close()

    def _lock(self, byte: int, held: bool) -> None:
        if sys.platform == "linux" and self._log and not self._log.closed:
            kind = fcntl.F_RDLCK if held else fcntl.F_UNLCK
            fcntl.fcntl(self._log, fcntl.F_OFD_SETLK, _FLOCK.pack(kind, os.SEEK_SET, byte, 1, 0))


def _byte(subject: int | bytes) -> int:
    return subject if isinstance(subject, int) else 1 << 60 | int.from_bytes(subject[:7], "big")
