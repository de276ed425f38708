"""The cache folder, in which working copies are kept between processes.

Each entry is a folder with two files, `copy` and `manifest`. An entry is in one of two states:

- *At rest*: nobody uses it, the copy is synced to disk, and the folder is named for its database
  and the digest of its manifest.
- *Taken*: a process has renamed the folder to end in `.taken`, and holds a lock on it until it puts
  the entry back.

So no two connections use one copy, and an entry that a crash left taken is never trusted. This is
only a cache: whatever goes wrong here, the caller goes on without it. The argument `database` is
the id of a database's first commit.
"""

import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from io import BufferedWriter, FileIO

from persistence import forks

if sys.platform == "win32":
    from shutil import disk_usage
else:
    import fcntl

MAX_BYTES = 8 << 30
MAX_COPIES = 8  # of one database
_ROOM = 64 << 20  # what must stay free beside a new copy
_ENTRY = re.compile(r"[0-9a-f]{16}-[0-9a-f]{32}(\.taken)?")


def _root() -> str | None:
    """Return the path of the cache folder, or None if the cache is off."""
    chosen = os.environ.get("PBRANCH_CACHE")
    if chosen:
        return None if chosen.lower() == "off" else os.path.abspath(os.path.expanduser(chosen))
    if sys.platform == "darwin":
        caches = os.path.expanduser("~/Library/Caches")
    else:
        variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
        caches = os.environ.get(variable) or os.path.expanduser("~/.cache")
    return os.path.join(caches, "pbranch") if os.path.isabs(caches) else None


def _private_folder(create: bool) -> str:
    """Return this user's folder in the cache. Raise OSError unless it is this user's alone.

    The root above it may be shared, as /tmp is.
    """
    root, user = _root(), getattr(os, "geteuid", lambda: None)()
    if root is None:
        raise OSError("the cache is off")
    folder = os.path.join(root, "copies" if user is None else f"copies-{user}")
    if create:
        os.makedirs(folder, 0o700, exist_ok=True)
    found = os.lstat(folder)
    if user is not None and (found.st_uid != user or found.st_mode & 0o077):
        raise PermissionError("the cache folder is not private")
    return folder


def _entries(folder: str, database: bytes = b"") -> list[str]:
    """List the paths of one database's entries, or of all, the most recently used first."""
    found = []
    for name in os.listdir(folder):
        if _ENTRY.fullmatch(name) and name.startswith(database[:8].hex()):
            with suppress(OSError):
                path = os.path.join(folder, name)
                found.append((os.stat(path).st_mtime_ns, path))
    return [path for _, path in sorted(found, reverse=True)]


def _name(database: bytes, manifest: bytes) -> str:
    return f"{database[:8].hex()}-{sha256(manifest).hexdigest()[:32]}"


def at_rest(database: bytes) -> list[tuple[str, bytes]]:
    """Return the path and manifest of each of a database's copies that can be taken."""
    found = []
    with suppress(OSError):
        for path in _entries(_private_folder(create=False), database):
            with suppress(OSError), open(os.path.join(path, "manifest"), "rb") as file:
                manifest = file.read()
                if os.path.basename(path) == _name(database, manifest):
                    found.append((path, manifest))
    return found


def remove_all(database: bytes) -> None:
    """Remove all of a database's entries, including those in use.

    A process that is using one can go on reading it, but cannot put it back.
    """
    with suppress(OSError):
        for path in _entries(_private_folder(create=False), database):
            _remove(path)


def _remove(path: str) -> None:
    """Remove what can be removed of an entry. On Windows, a copy that is open stays."""
    with suppress(OSError):
        for name in os.listdir(path):
            with suppress(OSError):
                os.remove(os.path.join(path, name))
        os.rmdir(path)


class _Lock:
    """A lock on an entry, which ends with its process. Raises OSError if the entry is locked.

    On Unix it is a lock on the folder. On Windows it is an open file beside the folder, which
    nobody can remove. A file inside would keep the folder from being renamed.
    """

    def __init__(self, path: str) -> None:
        if sys.platform == "win32":
            self._file = f"{path}.lock"
            with suppress(FileNotFoundError):
                os.remove(self._file)
            self._descriptor = os.open(self._file, os.O_CREAT | os.O_EXCL)
        else:
            self._descriptor = os.open(path, os.O_RDONLY)
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                os.close(self._descriptor)
                raise

    def close(self) -> None:
        os.close(self._descriptor)
        if sys.platform == "win32":
            with suppress(OSError):
                os.remove(self._file)


def _sync(path: str) -> None:
    if sys.platform != "win32" or os.path.isfile(path):
        descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _free_bytes(folder: str) -> int:
    if sys.platform == "win32":
        return disk_usage(folder).free
    space = os.statvfs(folder)  # the same, without the start-up cost of importing shutil
    return space.f_bavail * space.f_frsize


def _trim(folder: str) -> None:
    """Remove the entries that crashes left, and the least recently used ones beyond the limits."""
    total, counts = 0, dict[str, int]()
    for path in _entries(folder):
        with suppress(OSError):
            database, taken, size = os.path.basename(path)[:16], path.endswith(".taken"), 0
            with suppress(FileNotFoundError):
                size = os.path.getsize(os.path.join(path, "copy"))
            total += size
            counts[database] = counts.get(database, 0) + (not taken)
            if taken or total > MAX_BYTES or counts[database] > MAX_COPIES:
                lock = _Lock(path)
                _remove(path)
                total -= size
                lock.close()


class Entry:
    """A cache entry that this process has taken or is making. The constructor may raise OSError."""

    def __init__(self, database: bytes, resting: str | None = None) -> None:
        """Take the entry at the path `resting`, or without a path reserve one for a new copy."""
        self._lock: _Lock | None = None
        self._reader: int | None = None
        self._folder = os.path.dirname(resting) if resting else _private_folder(create=True)
        self._database, self._resting = database, resting
        self._path = os.path.join(self._folder, f"{_name(database, os.urandom(16))}.taken")
        self.copy = os.path.join(self._path, "copy")
        if resting is None:
            _trim(self._folder)
            os.mkdir(self._path, 0o700)
        # On Unix the lock follows the folder through its rename. On Windows it stays with a name.
        self._lock = _Lock(resting if resting and sys.platform != "win32" else self._path)
        forks.on_fork(self, Entry._abandon)
        try:
            if resting is not None:
                os.rename(resting, self._path)
                # Without this, a power cut might leave a half-written copy under its old name.
                _sync(self._folder)
                self._reader = os.open(self.copy, os.O_RDONLY)
        except OSError:
            self.discard()
            raise

    def require_room(self, size: int) -> None:
        if size > MAX_BYTES:
            raise OSError("the copy is larger than the cache")
        if _free_bytes(self._folder) < size + _ROOM:
            raise OSError("the cache folder is nearly full")

    def _abandon(self) -> None:
        """Let go of the entry in a forked child, and leave it to the parent."""
        self._unlock()  # the parent's descriptor still holds the lock
        self._path = self.copy = ""

    def _unlock(self) -> None:
        self._close_reader()
        lock, self._lock = self._lock, None
        if lock is not None:
            lock.close()

    def _close_reader(self) -> None:
        reader, self._reader = self._reader, None
        if reader is not None:
            os.close(reader)

    def size(self) -> int:
        """Return the size of a taken copy, even if its file has been deleted. 0 for a new copy."""
        return 0 if self._reader is None else os.lseek(self._reader, 0, os.SEEK_END)

    def stamp(self) -> tuple[int, int] | None:
        """Return the copy's size and modification time, or None if its file is gone.

        A changed stamp shows that the copy was truncated or edited.
        """
        try:
            found = os.stat(self.copy)
        except OSError:
            return None
        return found.st_size, found.st_mtime_ns

    def duplicate(self, manifest: Callable[[tuple[int, int]], bytes]) -> None:
        """Put a duplicate of this copy at rest. Raises OSError if that fails.

        `manifest` is given the duplicate's stamp, and returns its manifest.
        """
        from shutil import copyfile

        before, twin = self.stamp(), Entry(self._database)
        try:
            twin.require_room(self.size())
            copyfile(self.copy, twin.copy)
            stamp = twin.stamp()
            if before and stamp and self.stamp() == before and stamp[0] == before[0]:
                twin.put_back(manifest(stamp))
        finally:
            twin.discard()

    def put_back(self, manifest: bytes) -> None:
        """Put the entry at rest with this manifest. The copy's database must be closed.

        Raises OSError if that fails, and the caller must then `discard` the entry.
        """
        self._close_reader()
        if self._resting and not os.path.exists(os.path.join(self._path, "manifest")):
            raise OSError("the entry was removed while it was in use")
        with suppress(FileNotFoundError):
            os.remove(f"{self.copy}-journal")
        target = os.path.join(self._folder, _name(self._database, manifest))
        if target != self._resting:
            _sync(self.copy)
            # The built-in `open` is gone by the time that an exit closes a connection.
            with BufferedWriter(FileIO(os.path.join(self._path, "manifest"), "w")) as file:
                file.write(manifest)  # needs no sync: the entry's name is its digest
        os.utime(self._path)
        os.rename(self._path, target)
        self._unlock()
        # Trim even if the copy is unchanged: while taken, it did not count towards MAX_COPIES.
        _trim(self._folder)

    def discard(self) -> None:
        self._close_reader()
        if self._path:
            _remove(self._path)
        self._unlock()
