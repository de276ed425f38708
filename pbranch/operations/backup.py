"""Copying a whole database, which may be in use, into a file."""

import os

from pbranch.atomic_file import replacing
from pbranch.errors import InputError, StorageError, brief
from pbranch.formats.exporting import is_stream
from pbranch.storage.disk import Disk
from pbranch.storage.store import Store
from persistence.backup import copy_file


def backup(store: Store, target: object, force: bool) -> None:
    """Copy the database to the path `target`, where the copy appears only once it is complete.

    A database in memory is written out as a new file. Only `force` overwrites an existing file.
    """
    path = os.fsdecode(target) if isinstance(target, str | os.PathLike) else ""
    if not path or "\0" in path:
        raise InputError(f"{brief(target)} is not a path")
    if store.depth:
        raise InputError("cannot back up inside a transaction")
    state, disk = store.read(), store.disk
    _check_target(path, disk.file.connection.real_path if disk else None, force)
    try:
        with replacing(path, overwrite=force) as written:
            if disk is None:
                Disk(written, state, store.author, readonly=False, durable=False, timeout=1).close()
            else:
                copy_file(disk.file.connection, written)
    except OSError as error:
        raise StorageError(f"cannot back up to {path}: {error.strerror or error}") from None


def _check_target(path: str, source: str | None, force: bool) -> None:
    """Refuse a target that is the `source` database, is no regular file, or may not be replaced."""
    real = os.path.realpath(path)
    if source and real in (source + suffix for suffix in ("", "-wal", "-shm", "-journal")):
        raise InputError(f"{path} is the database itself: give another name")
    if is_stream(path) or path.endswith(("/", os.sep)):
        raise InputError(f"{path} is not a regular file: give the name of the backup")
    if os.path.lexists(path) and not force:
        raise InputError(f"{path} exists: give --force to overwrite it")
    for log in (real + "-wal", real + "-journal"):  # SQLite would apply this log to the backup
        if os.path.exists(log):
            raise InputError(f"{path} is in use, or was not closed: {log} exists")
