"""Our own descriptors on SQLite's files, and the byte-range locks that belong to them.

SQLite uses POSIX locks, which belong to the process: they are all lost when the process closes any
descriptor of the file, and a child inherits none of them. We use Linux's open file description
(OFD) locks, which are lost only with their own descriptor.

Closing one of our descriptors would still drop SQLite's locks. So a descriptor that we are done
with becomes a *spare*, and is really closed only once the process has no other on that file.
"""

import os
import struct
import sys
from _thread import RLock
from contextlib import suppress

from persistence import forks

if sys.platform == "linux":
    import fcntl

AVAILABLE = sys.platform == "linux" and struct.calcsize("P") == 8
_FLOCK = struct.Struct("hhqqq")

Identity = tuple[int, int]


def identity(file: str | int) -> Identity:
    """Return the device and inode of a file, given its path or a descriptor."""
    found = os.stat(file)
    return found.st_dev, found.st_ino


class _Spares:
    """The descriptors that hold no lock, and wait to be used again or closed."""

    def __init__(self) -> None:
        self.files: dict[int, Identity] = {}
        self._guard = RLock()
        forks.on_fork(self, _Spares._abandon)

    def _abandon(self) -> None:
        """Close all spares in a forked child, which has no lock of SQLite's to lose."""
        for number in self.files:
            os.close(number)
        _Spares.__init__(self)

    def take(self, path: str) -> int:
        """Return a read-only descriptor on a file: a spare if there is one, or else a new one."""
        with self._guard:
            wanted = identity(path)
            for number, file in self.files.copy().items():
                if file == wanted:
                    del self.files[number]
                    return number
            return os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))

    def close(self) -> None:
        """Close the spares on files that this process has no other descriptor on."""
        with self._guard:
            spares = self.files.copy()
            in_use = _open_beside(spares) if spares and os.name == "posix" else set()
            for number, file in spares.items():
                if file not in in_use:
                    del self.files[number]
                    os.close(number)


def _open_beside(spares: dict[int, Identity]) -> set[Identity]:
    """Return the files on which this process has descriptors other than the spares.

    If the descriptors cannot be listed, return the files of all the spares, so that none is closed.
    """
    numbers: set[int] = set()
    with suppress(OSError):
        numbers.update(map(int, os.listdir("/dev/fd")))
    if not numbers.issuperset(spares):
        return set(spares.values())
    found = set()
    for number in numbers.difference(spares):
        with suppress(OSError):
            found.add(identity(number))
    return found


_spares = _Spares()
close_spares = _spares.close


class Descriptor:
    """A read-only descriptor for reading and locking one file.

    Once it is closed, or in a forked child, locking does nothing.
    """

    _number: int | None = None

    def __init__(self, path: str) -> None:
        self._process = os.getpid()
        forks.on_fork(self, Descriptor.close)
        self._number = _spares.take(path)

    def start(self, size: int) -> bytes:
        """Return the first `size` bytes of the file."""
        assert self._number is not None
        os.lseek(self._number, 0, os.SEEK_SET)
        return os.read(self._number, size)

    def share(self, start: int, length: int = 1) -> bool:
        """Take a shared lock on some bytes. Return False if someone has an exclusive lock there."""
        try:
            self._set(True, start, length)
        except (BlockingIOError, PermissionError):
            return False
        return True

    def release(self, start: int, length: int = 1) -> None:
        self._set(False, start, length)

    def _set(self, held: bool, start: int, length: int) -> None:
        number = self._number
        if sys.platform == "linux" and AVAILABLE and number is not None and self._is_ours():
            kind = fcntl.F_RDLCK if held else fcntl.F_UNLCK
            fcntl.fcntl(number, fcntl.F_OFD_SETLK, _FLOCK.pack(kind, os.SEEK_SET, start, length, 0))

    def is_locked_elsewhere(self, byte: int) -> bool:
        """Tell whether a lock on this byte is held other than through this descriptor."""
        if sys.platform == "linux" and self._number is not None:
            probe = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, byte, 1, 0)
            found = _FLOCK.unpack(fcntl.fcntl(self._number, fcntl.F_OFD_GETLK, probe))
            return bool(found[0] != fcntl.F_UNLCK)
        return False

    def _is_ours(self) -> bool:
        return self._process == os.getpid()

    def close(self) -> None:
        """Release every lock, and leave the descriptor as a spare for `close_spares` to close."""
        self.release(0, 0)
        number, self._number = self._number, None
        if number is not None and self._is_ours():
            _spares.files[number] = identity(number)
        elif number is not None:
            os.close(number)  # a new child has no lock of SQLite's to lose

    __del__ = close
