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
    """Open or create a file. Without a path the database lives in memory.

    "normal" durability survives a killed process, and "full" a power cut too. A writer waits up to
    `timeout` seconds for the write lock. `author` signs commits; it defaults to $PBRANCH_AUTHOR or
    the login name.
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
    """Make a new file of a remote's branches and tags, and open it. The remote is its `origin`."""
    from pbranch.operations import remotes

    with open(durability=durability, timeout=timeout, author=author) as checked:
        author = checked._opened.author
    remotes.clone(source, path, author, remotes.listener(on_notice, on_progress))
    return open(path, durability=durability, timeout=timeout, author=author)
