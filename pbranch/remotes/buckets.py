"""The interface to storage that holds objects by name, and its implementation for a folder.

pbranch chooses every name, and never deletes an object.
"""

import os
import stat
from contextlib import suppress
from typing import Protocol

from pbranch.atomic_file import NoHardLinks, publish, temporary_beside
from pbranch.errors import CorruptError, StorageError


class Bucket(Protocol):
    """A store of named objects. Its failures are StorageErrors, whose text holds no credential."""

    def get(self, name: str, limit: int) -> bytes | None:
        """Return an object's bytes, or None if there is no such object.

        An object of over `limit` bytes raises CorruptError, without being read into memory whole.
        """

    def create(self, name: str, data: bytes) -> bool:
        """Store an object whole and durably, or return False if the name is taken.

        After False or an error, it may still be this very write that landed.
        """

    def replace(self, name: str, data: bytes) -> None:
        """Store an object whole, in place of any object with that name."""

    def names_after(self, name: str) -> list[str] | None:
        """List the names after `name` in its folder. Return None if the store cannot list."""


def oversized(location: str, name: str, limit: int) -> CorruptError:
    """Return the error for an object that is larger than its limit."""
    return CorruptError(f"{location} is damaged: {name} is larger than {limit:,} bytes")


class Folder:
    """A `Bucket` in a folder of the file system, with a file for each object."""

    def __init__(self, path: str) -> None:
        self._path = path

    def _inside(self, name: str) -> str:
        """Return an object's path. Raises CorruptError if a symbolic link leads it elsewhere."""
        path = os.path.join(os.path.realpath(self._path), *name.split("/"))
        if os.path.realpath(path) != path:
            raise CorruptError(f"{self._path} is not trusted: {name} is a link to somewhere else")
        return path

    def get(self, name: str, limit: int) -> bytes | None:
        path = self._inside(name)
        try:
            if not stat.S_ISREG(os.lstat(path).st_mode):
                raise CorruptError(f"{self._path} is damaged: {name} is not a file")
            with open(path, "rb") as file:
                size = os.fstat(file.fileno()).st_size
                data = None if size > limit else file.read(size)
        except FileNotFoundError:
            return None
        except CorruptError:  # which is an OSError too
            raise
        except OSError as error:
            raise StorageError(f"cannot read {path}: {error.strerror}") from None
        if data is None:
            raise oversized(self._path, name, limit)
        return data

    def names_after(self, name: str) -> list[str] | None:
        folder, _, last = name.rpartition("/")
        path = self._inside(folder)
        try:
            return [f"{folder}/{found}" for found in os.listdir(path) if found > last]
        except FileNotFoundError:
            return []
        except PermissionError:  # its files may still be readable
            return None
        except OSError as error:
            raise StorageError(f"cannot read {path}: {error.strerror}") from None

    def create(self, name: str, data: bytes) -> bool:
        return self._write(name, data, overwrite=False)

    def replace(self, name: str, data: bytes) -> None:
        self._write(name, data, overwrite=True)

    def _write(self, name: str, data: bytes, *, overwrite: bool) -> bool:
        """Write a temporary file and give it the object's name, so that no reader sees a part.

        Returns False if the name is taken and `overwrite` is not set.
        """
        path = self._inside(name)
        folder = os.path.dirname(path)
        try:
            _make_folder(folder)
            with temporary_beside(path) as temporary:
                with open(temporary, "xb") as file:
                    file.write(data)
                is_new = publish(temporary, path, overwrite=overwrite, may_race=False)
            # Sync even if the name was taken: its writer may have been killed before it synced.
            _sync_folder(folder)
        except NoHardLinks:
            cause = "its file system has no hard links: push to a pbranch file there instead"
            raise StorageError(f"cannot write {path}: {cause}") from None
        except OSError as error:
            raise StorageError(f"cannot write {path}: {error.strerror}") from None
        return is_new


def _make_folder(path: str) -> None:
    """Create a folder and any missing parents, and sync each new name to disk."""
    parent = os.path.dirname(path)
    if not os.path.isdir(path) and parent != path:
        _make_folder(parent)
        os.makedirs(path, exist_ok=True)
        _sync_folder(parent)


def _sync_folder(path: str) -> None:
    with suppress(OSError):  # not every system can
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
