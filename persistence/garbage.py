"""Finding and removing what nothing links to, and giving the space back."""

from collections.abc import Iterator
from contextlib import contextmanager

from persistence import leases
from persistence.errors import BusyError, CorruptError
from persistence.file import File

_GROWTH = 0.5
_SLACK = 64 << 10


def _bytes(file: File) -> tuple[int, int]:
    """The bytes in use, and the bytes in free pages."""
    page, total, free = (
        file.connection.value(f"PRAGMA {name}")
        for name in ("page_size", "page_count", "freelist_count")
    )
    return (total - free) * page, free * page


def is_due(file: File, *, at_rest: bool) -> bool:
    """Has the file grown enough to pay for a collection, which reads all of it?"""
    live = file.connection.value("SELECT live FROM checkpoint ORDER BY seq DESC LIMIT 1")
    growth = _GROWTH if at_rest else 4 * _GROWTH
    return not isinstance(live, int) or _bytes(file)[0] > live * (1 + growth) + _SLACK


def is_hollow(file: File, *, at_rest: bool) -> bool:
    """Is it worth rewriting? A file in use soon fills its free pages again."""
    used, free = _bytes(file)
    return free > (used / 2 + _SLACK if at_rest else used * 4 + (64 << 20))


@contextmanager
def sight_of_all_leases(file: File) -> Iterator[None]:
    """Where leases are not shared between handles, make sure that this is the only one."""
    if leases.SHARED:
        yield
        return
    connection = file.connection
    try:
        connection.run("PRAGMA locking_mode = EXCLUSIVE")
        try:
            with connection.impatient():
                file.begin()
        except BusyError:
            raise BusyError(f"{connection.path} is open elsewhere: close it there first") from None
        file.rollback()
        yield
    finally:
        file.rollback()
        connection.run("PRAGMA locking_mode = NORMAL")
        file.stamp()  # the lock goes with the next read


def sweep(file: File) -> None:
    """Delete all that no leased checkpoint or commit links to.

    Runs in the transaction that wrote a checkpoint. That one is spared, and so is the one before,
    which readers still see as current. Links are checked against their digests as they are
    followed, so damage stops the sweep before it can delete anything.
    """
    run = file.connection.run
    commits = {name for (name,) in run("SELECT name FROM commits")}
    has_links = dict(run("SELECT name, links IS NOT x'' FROM node"))
    reached: set[bytes] = set()

    def reach(pending: list[bytes]) -> None:
        while pending:
            name = pending.pop()
            if name in reached:
                continue
            reached.add(name)
            if name in commits:
                pending += file.stored_commit(name).links
            elif has_links.get(name, True):
                pending += file.node(name).links

    for age, (seq,) in enumerate(run("SELECT seq FROM checkpoint ORDER BY seq DESC")):
        if age < 2 or file.leases.held(seq):
            reach(file.root(seq).links)
        else:
            run("DELETE FROM checkpoint WHERE seq = ?", (seq,))
    reach([name for name in commits - reached if file.leases.held(name)])
    for table, names in (("commits", commits), ("node", has_links)):
        dead = ((name,) for name in names if name not in reached)
        file.connection.run_many(f"DELETE FROM {table} WHERE name = ?", dead)
    run("UPDATE checkpoint SET live = ?", (_bytes(file)[0],))


def shrink(file: File) -> None:
    """Rewrite the file without its free pages. Runs outside any transaction."""
    try:
        file.connection.run("VACUUM")
    except CorruptError:
        # Another program's table may need its functions or collations. The free pages then stay.
        if not file.foreign_tables():
            raise
    file.connection.run("PRAGMA wal_checkpoint(TRUNCATE)")
