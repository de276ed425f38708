"""Storage that holds immutable objects by name. We choose every name, and never delete one."""

import os
from contextlib import suppress
from typing import Protocol

from pbranch.errors import CorruptError, StorageError


class Bucket(Protocol):
    """Failures are StorageErrors, whose text holds no credential."""

    def get(self, name: str, limit: int) -> bytes | None:
        """None if there is no such object. One over the limit is refused without being held."""

    def create(self, name: str, data: bytes) -> bool:
        """Store an object whole and durably, or return False if the name is taken.

        After False or an error, it may still be this very write that landed.
        """


def oversized(location: str, name: str, limit: int) -> CorruptError:
    return CorruptError(f"{location} is damaged: {name} is larger than {limit:,} bytes")


class Folder:
    def __init__(self, path: str) -> None:
        self._path = path

    def _inside(self, name: str) -> str:
        path = os.path.join(os.path.realpath(self._path), *name.split("/"))
        if os.path.realpath(path) != path:
            raise CorruptError(f"{self._path} is not trusted: {name} is a link to somewhere else")
        return path

    def get(self, name: str, limit: int) -> bytes | None:
        path = self._inside(name)
        if not os.path.lexists(path):
            return None
        if not os.path.isfile(path):
            raise CorruptError(f"{self._path} is damaged: {name} is not a file")
        try:
            with open(path, "rb") as file:
                size = os.fstat(file.fileno()).st_size
                data = None if size > limit else file.read(size)
        except OSError as error:
            raise StorageError(f"cannot read {path}: {error.strerror}") from None
        if data is None:
            raise oversized(self._path, name, limit)
        return data

    def create(self, name: str, data: bytes) -> bool:
        path = self._inside(name)
        folder = os.path.dirname(path)
        temporary = os.path.join(folder, f".{os.urandom(8).hex()}.part")
        try:
            if not os.path.isdir(folder):
                os.makedirs(folder, exist_ok=True)
                _sync_folder(os.path.dirname(folder))
            with open(temporary, "xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            os.link(temporary, path)  # unlike a rename, it never replaces
            _sync_folder(folder)
        except OSError as error:
            if isinstance(error, FileExistsError) and os.path.lexists(path):
                return False
            raise StorageError(f"cannot write {path}: {error.strerror}") from None
        finally:
            with suppress(OSError):
                os.remove(temporary)
        return True


def _sync_folder(path: str) -> None:
    with suppress(OSError):  # not every system can
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
