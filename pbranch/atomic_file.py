"""Making a file appear whole or not at all: write it under a temporary name, then publish that."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pbranch.errors import InputError, StorageError

_NO_LINKS = errno.EPERM, errno.ENOTSUP, errno.ENOSYS


class NoHardLinks(OSError):
    """The file system cannot create a name in one step that fails if the name is taken."""


@contextmanager
def temporary_beside(path: str) -> Iterator[str]:
    """Give an unused path in the same folder. What is left there, SQLite's logs included, goes."""
    temporary = os.path.join(os.path.dirname(path), f".pbranch-{os.urandom(8).hex()}")
    try:
        yield temporary
    finally:
        for ending in ("", "-wal", "-shm", "-journal"):
            with suppress(OSError):
                os.remove(temporary + ending)


def publish(temporary: str, path: str, *, overwrite: bool, may_race: bool = True) -> bool:
    """Make a finished file durable and give it its name. False if that is taken and must stay.

    Only a hard link claims a name in one step. Where there are none, the name is tested and then
    taken if the caller `may_race`, and otherwise `NoHardLinks` is raised.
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
    """Give the path of an empty file to write, which takes the target's place once it is whole."""
    path = os.path.realpath(path)
    with temporary_beside(path) as temporary:
        try:
            open(temporary, "x").close()
        except OSError as error:
            raise StorageError(error.errno, error.strerror, path) from None
        yield temporary
        if not publish(temporary, path, overwrite=overwrite):
            raise InputError(f"{path} exists: give --force to overwrite it")
