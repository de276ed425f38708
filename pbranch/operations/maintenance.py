"""Collecting garbage, and checking a file."""

from pbranch.checkouts.links import drop_missing
from pbranch.operations.open_database import OpenDatabase
from pbranch.sql.constraints.broken_rows import broken_rows
from pbranch.sql.working_copy import cache_folder
from pbranch.storage.check import problems
from pbranch.storage.store import Store


def gc(opened: OpenDatabase) -> None:
    """Collect garbage and shrink the file.

    This also drops the undo log, the links to checkouts that no longer exist, and the database's
    kept copies.
    """
    store = opened.store
    disk = store.disk
    if disk is not None:
        store.write(lambda draft: drop_missing(draft, disk.file.connection.real_path))
    store.collect(opened.drop_caches)
    if disk is not None:
        cache_folder.remove_all(disk.first_commit())


def check(store: Store) -> list[str]:
    """Return the damage found in the file or, if there is none, the constraints that rows break."""
    disk, state = store.disk, store.read()
    return (problems(disk) if disk else []) or list(broken_rows(state))
