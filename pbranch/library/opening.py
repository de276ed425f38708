"""The two ways to get a database: open a file, or clone a remote into a new one."""

import os
from collections.abc import Callable
from typing import Literal

from pbranch.errors import InputError, brief
from pbranch.library.database import Database
from pbranch.model.state import State
from pbranch.operations.open_database import OpenDatabase, check_text, default_author
from pbranch.storage.disk import Disk
from pbranch.storage.store import Store
from persistence.runtime import require_usable_sqlite


def open(
    path: str | os.PathLike[str] | None = None,
    *,
    durability: Literal["normal", "full"] = "normal",
    readonly: bool = False,
    timeout: float = 10.0,
    author: str | None = None,
) -> Database:
    """Open a pbranch file, and create it if it is missing.

    Args:
        path: The file. Without one, or with ":memory:", the database lives only in memory.
        durability: With "normal", a write survives a killed process. With "full", it also survives
            a power cut, and is slower.
        readonly: Refuse every write. The file must then exist.
        timeout: How many seconds a write waits for another writer before it raises `BusyError`.
        author: The author of commits. The default is $PBRANCH_AUTHOR, or else the login name.

    Returns:
        The database. Close it, or use it in a `with` statement.

    Raises:
        FormatError: The file belongs to another program, or to a newer pbranch.
        StorageError: The file cannot be opened or created.
        InputError: An argument is not valid.
    """
    if durability not in ("normal", "full"):
        raise InputError(f'durability must be "normal" or "full", not {brief(durability)}')
    if not isinstance(timeout, int | float) or not timeout >= 0:
        raise InputError(f"timeout must be a number of seconds, not {brief(timeout)}")
    if not (path is None or isinstance(path, str | os.PathLike)):
        raise InputError(f"{brief(path)} is not a path")
    require_usable_sqlite()
    timeout, readonly = min(timeout, 1e6), bool(readonly)
    author = default_author() if author is None else check_text("author", author)
    initial = State.new(author)
    source: Disk | State = initial
    if path is not None and path != ":memory:":
        durable = durability == "full"
        source = Disk(
            os.fsdecode(path), initial, author, readonly=readonly, durable=durable, timeout=timeout
        )
    return Database(OpenDatabase(Store(source, author, readonly=readonly, timeout=timeout)))


def clone(
    source: str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    durability: Literal["normal", "full"] = "normal",
    timeout: float = 10.0,
    author: str | None = None,
    on_notice: Callable[[str], None] = lambda notice: None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> Database:
    """Make a new pbranch file with a remote's branches, tags and history, and open it.

    Args:
        source: Another pbranch file, a folder, or an s3:// or https:// URL. It becomes the new
            file's remote "origin".
        path: The file to make, which must not exist.
        durability: As for `open`.
        timeout: As for `open`.
        author: As for `open`.
        on_notice: Called with the text of each notice.
        on_progress: Called now and then with how much is done, and how much there is in all.

    Returns:
        The new database.

    Raises:
        InputError: `path` exists already.
        NotFoundError: Nothing has been pushed to `source`.
        CorruptError: What arrived is damaged or incomplete. No file is left behind.
        StorageError: The remote cannot be read, or the file cannot be written.
    """
    from pbranch.operations import remotes

    with open(durability=durability, timeout=timeout, author=author) as checked:
        author = checked._opened.author
    remotes.clone(source, path, author, remotes.listener(on_notice, on_progress))
    return open(path, durability=durability, timeout=timeout, author=author)
