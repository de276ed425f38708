"""Atomic file writes: a file is written under a temporary name, and then given its real name."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pbranch.errors import InputError, StorageError

_NO_LINKS = errno.EPERM, errno.ENOTSUP, errno.ENOSYS


class NoHardLinks(OSError):
    """Raised when a file system has no hard links, and so cannot claim a name atomically."""


@contextmanager
def temporary_beside(path: str) -> Iterator[str]:
    """Yield an unused path in the same folder as `path`.

    On exit, any file left at the temporary path is removed, along with SQLite's logs for that file.
    """
    temporary = os.path.join(os.path.dirname(path), f".pbranch-{os.urandom(8).hex()}")
    try:
        yield temporary
    finally:
        for ending in ("", "-wal", "-shm", "-journal"):
            with suppress(OSError):
                os.remove(temporary + ending)


def publish(temporary: str, path: str, *, overwrite: bool, may_race: bool = True) -> bool:
    """Flush the finished file `temporary` to disk, and give it the name `path`.

    Returns False if `path` exists and `overwrite` is false. An overwritten file's permissions are
    kept.

    Only a hard link claims an unused name atomically. Where the link fails and `may_race` is true,
    the name is tested and then taken, so a file that appears in between is overwritten. If
    `may_race` is false, a file system without hard links raises `NoHardLinks`.
    """
    with open(temporary, "rb+") as file:
        os.fsync(file.fileno())
    if not overwrite:
        try:
            os.link(temporary, path)
            return True
        except FileExistsError:
            return False
        except OSError as error:
            if not may_race:
                raise NoHardLinks(*error.args) if error.errno in _NO_LINKS else error from None
        if os.path.lexists(path):
            return False
    elif os.path.exists(path):
        os.chmod(temporary, stat.S_IMODE(os.stat(path).st_mode))
    os.replace(temporary, path)
    return True


@contextmanager
def replacing(path: str, *, overwrite: bool = True) -> Iterator[str]:
    """Yield the path of an empty temporary file, which replaces `path` if the block succeeds."""
    path = os.path.realpath(path)
    with temporary_beside(path) as temporary:
        try:
            open(temporary, "x").close()
        except OSError as error:
            raise StorageError(error.errno, error.strerror, path) from None
        yield temporary
        if not publish(temporary, path, overwrite=overwrite):
            raise InputError(f"{path} exists: give --force to overwrite it")
