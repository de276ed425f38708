"""Leases tell a collector in any process which checkpoints and commits readers still use.

A lease is a shared lock on one byte of the file, far past its end. Taking a lease writes nothing
and never waits, and the system drops it when its process dies. The release that wrote format 1
keeps its leases on the write-ahead log, so we take and look for leases there too.

That needs locks that belong to a descriptor (see locks.py). On a system without them, a handle
knows only its own leases, and may collect only while no other handle has the file open.
"""

import os
from _thread import RLock

from persistence import locks
from persistence.errors import StorageError
from persistence.locks import Descriptor

SHARED = locks.AVAILABLE
"""Whether a handle can see the leases of other handles and processes."""
_FIRST_BYTE = {"": 1 << 61, "-wal": 0}  # by the ending of the file's name


class Lease:
    """A lease, which is held for as long as this object is referenced and its file is open."""

    __slots__ = ("_byte", "_leases")

    def __init__(self, leases: "Leases", byte: int) -> None:
        self._leases = leases
        self._byte = byte

    def __del__(self) -> None:
        self._leases.release(self._byte)


class Leases:
    """The leases of one open file, each on a checkpoint's number or a commit's name."""

    def __init__(self, path: str) -> None:
        self._holders: dict[int, int] = {}  # by byte, the number of `Lease` objects
        self._guard = RLock()
        self._files: dict[str, Descriptor] = {}
        self._path = os.path.realpath(path)
        self._process = os.getpid()
        self.attach()

    def attach(self) -> None:
        """Open the file and its write-ahead log, unless they are open, and take our leases there.

        This is called repeatedly, because a reader may find no log until a writer comes.
        """
        with self._guard:
            for ending, first in _FIRST_BYTE.items():
                if SHARED and ending not in self._files:
                    try:
                        file = self._files[ending] = Descriptor(self._path + ending)
                    except FileNotFoundError:
                        continue
                    except OSError as error:
                        raise StorageError(
                            f"cannot open {error.filename}: {error.strerror}"
                        ) from None
                    for byte in list(self._holders):
                        file.share(first + byte)

    def take(self, subject: int | bytes) -> Lease:
        byte = _byte(subject)
        with self._guard:
            self._holders[byte] = self._holders.get(byte, 0) + 1
            for file, first in self._places():
                file.share(first + byte)
        return Lease(self, byte)

    def release(self, byte: int) -> None:
        if self._process != os.getpid():  # the lease is the parent's
            return
        with self._guard:
            self._holders[byte] -= 1
            if not self._holders[byte]:
                del self._holders[byte]
                for file, first in self._places():
                    file.release(first + byte)

    def held(self, subject: int | bytes) -> bool:
        """Tell whether this handle, or any other that it can see, has a lease on the subject."""
        byte = _byte(subject)
        return byte in self._holders or any(
            file.is_locked_elsewhere(first + byte) for file, first in self._places()
        )

    def close(self) -> None:
        with self._guard:
            for file in self._files.values():
                file.close()

    def _places(self) -> list[tuple[Descriptor, int]]:
        """Return each file that leases are taken on, with the offset of the leases in it."""
        return [(file, _FIRST_BYTE[ending]) for ending, file in self._files.items()]


def _byte(subject: int | bytes) -> int:
    """Return which byte stands for a checkpoint or commit, counted from the leases' offset."""
    return subject if isinstance(subject, int) else 1 << 60 | int.from_bytes(subject[:7], "big")
