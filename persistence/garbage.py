"""Garbage collection: removing the blobs that nothing links to, and giving the space back.

A collection is a mark and sweep over the blobs' links. Its roots are the current checkpoint,
every checkpoint or commit on which a reader holds a lease, and the nodes that were staged for those
checkpoints. It reads the whole file, so it is due only once the file has grown by a share of its
size since the last collection.

Where a function takes `at_rest`, that says that the file is being closed, and lowers its threshold.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from persistence import leases
from persistence.errors import BusyError, CorruptError
from persistence.file import File
from persistence.format import split_links

_GROWTH = 0.5
_SLACK = 64 << 10
_LARGE = 16 << 20  # a smaller file is swept in no time
_TOLERATED = 1 / 8  # the share of a large file that garbage may keep until it has grown again
# The epoch changes whenever anyone stores nodes, by a checkpoint or by staging. It never comes back
# to an earlier value, because no sweep deletes what the current checkpoint has staged.
_EPOCH = """
    SELECT seq, (SELECT count(*) FROM staged WHERE staged.seq = checkpoint.seq)
    FROM checkpoint ORDER BY seq DESC LIMIT 1"""
STEP = 400  # nodes to read or write in one step of housekeeping


def _bytes(file: File) -> tuple[int, int]:
    """Return the bytes in use, and the bytes in free pages."""
    page, total, free = (
        file.connection.value(f"PRAGMA {name}")
        for name in ("page_size", "page_count", "freelist_count")
    )
    return (total - free) * page, free * page


def is_due(file: File, *, at_rest: bool) -> bool:
    """Tell whether the file has grown enough to be worth a collection, which reads all of it."""
    live = file.connection.value("SELECT collected FROM checkpoint ORDER BY seq DESC LIMIT 1")
    growth = _GROWTH if at_rest else 4 * _GROWTH
    return not isinstance(live, int) or _bytes(file)[0] > live * (1 + growth) + _SLACK


def is_mostly_live(file: File) -> bool:
    """Tell whether the current checkpoint leads to nearly all of a large file.

    If so, a sweep can wait. This test is several times quicker than a sweep. It deletes nothing, so
    it can follow links without checking digests.
    """
    run, used = file.connection.run, _bytes(file)[0]
    if used < _LARGE:
        return False
    unreached: dict[bytes, int] = {}  # with their sizes
    links: dict[bytes, bytes] = dict(run("SELECT name, CAST(links AS BLOB) FROM commits"))
    for rows in _list_nodes(file, "length(links) + length(data), CAST(links AS BLOB)"):
        unreached.update([row[:2] for row in rows])
        links.update([(row[0], row[2]) for row in rows if row[2]])
    pending = [run("SELECT CAST(links AS BLOB) FROM checkpoint ORDER BY seq DESC LIMIT 1")[0][0]]
    while pending:
        for name in split_links(pending.pop()):
            unreached.pop(name, None)
            if name in links:
                pending.append(links.pop(name))
    return sum(unreached.values()) < used * _TOLERATED


def _list_nodes(file: File, columns: str) -> Iterator[list[Any]]:
    """Yield the name and these columns of every node, some thousands at a time."""
    listing = f"SELECT name, {columns}, rowid FROM node WHERE rowid > ? ORDER BY rowid LIMIT ?"
    last = -1
    while rows := file.connection.run(listing, (last, 16 * STEP)):
        yield rows
        last = rows[-1][-1]


def is_worth_shrinking(file: File, *, at_rest: bool) -> bool:
    """Tell whether the file has enough free pages to be worth a `shrink`.

    The threshold is far higher for a file in use, which soon fills its free pages again.
    """
    used, free = _bytes(file)
    return free > (used / 2 + _SLACK if at_rest else used * 4 + (64 << 20))


@contextmanager
def exclusive_unless_leases_shared(file: File) -> Iterator[None]:
    """Make sure that a collection in the block can see every reader's leases.

    Where leases are shared between handles, it always can. Elsewhere this locks the file
    exclusively, and raises BusyError if another handle has it open.
    """
    if leases.SHARED:
        yield
        return
    connection = file.connection
    try:
        connection.run("PRAGMA locking_mode = EXCLUSIVE")
        try:
            with connection.without_waiting():
                file.begin()
        except BusyError:
            raise BusyError(f"{connection.path} is open elsewhere: close it there first") from None
        file.rollback()
        yield
    finally:
        try:
            _let_others_in(file)
        except BaseException:  # as from Ctrl-C: the file must not stay locked until it is closed
            _let_others_in(file)
            raise


def _let_others_in(file: File) -> None:
    """Give up the exclusive lock on the file."""
    file.rollback()
    file.connection.run("PRAGMA locking_mode = NORMAL")
    file.stamp()  # the lock goes with the next read


class Sweep:
    """Deletes all that neither the current checkpoint nor a leased checkpoint or commit leads to.

    It goes in short steps. Each must run in a write transaction, on a handle that has caught up
    with the file. Links are checked against their digests as they are followed, so damage stops the
    sweep before any deletion. A sweep may be dropped after any step, which only leaves some
    garbage.
    """

    def __init__(self, file: File) -> None:
        self._file = file
        self._run = file.connection.run
        self._commits: set[bytes] = set()
        self._has_links: dict[bytes, int] = {}
        self._reached: set[bytes] = set()
        self._epoch: object = None
        self._steps = self._all_steps()

    def step(self) -> bool:
        """Do one step, and tell whether there is more to do.

        The sweep gives up if anyone has stored nodes since its last step, because a node that it
        takes for garbage may be among them.
        """
        if self._epoch not in (None, self._run(_EPOCH)):
            return False
        more = next(self._steps, False)
        self._epoch = self._run(_EPOCH)
        return more

    def _all_steps(self) -> Iterator[bool]:
        """List the blobs, mark the live ones and delete the rest, yielding between steps."""
        run = self._run
        self._commits = {name for (name,) in run("SELECT name FROM commits")}
        for rows in _list_nodes(self._file, "links IS NOT x''"):
            self._has_links.update([row[:2] for row in rows])
            yield True
        # Leases may be taken between steps. So the last look at the roots is in the same step as
        # the deletion of checkpoints and commits.
        while True:
            kept, pending = self._roots()
            if not pending:
                break
            yield from self._mark(pending)
        for table in ("checkpoint", "staged"):
            run(f"DELETE FROM {table} WHERE seq NOT IN ({', '.join(map(str, kept))})")
        self._delete("commits", self._commits - self._reached)
        dead = [name for name in self._has_links if name not in self._reached]
        for start in range(0, len(dead), STEP):
            yield True
            self._delete("node", dead[start : start + STEP])
        count_as_collected(self._file)

    def _roots(self) -> tuple[list[int], list[bytes]]:
        """Return the numbers of the checkpoints to keep, and the roots that are not yet marked."""
        held = self._file.leases.held
        numbers = [seq for (seq,) in self._run("SELECT seq FROM checkpoint ORDER BY seq DESC")]
        kept = [seq for age, seq in enumerate(numbers) if not age or held(seq)]
        names = [name for seq in kept for name in self._file.root(seq).links]
        for seq, links in self._run("SELECT seq, CAST(links AS BLOB) FROM staged"):
            names += split_links(links) if seq in kept else ()
        names = [name for name in names if name not in self._reached]
        return kept, names or [name for name in self._commits - self._reached if held(name)]

    def _mark(self, pending: list[bytes]) -> Iterator[bool]:
        """Mark all that the `pending` names lead to, yielding after each step's worth of work."""
        work = 0
        while pending:
            found = {pending.pop() for _ in range(min(len(pending), STEP))} - self._reached
            self._reached |= found
            nodes = [n for n in found - self._commits if self._has_links.get(n, True)]
            blobs = self._file.nodes(nodes)
            blobs += map(self._file.stored_commit, found & self._commits)
            for blob in blobs:
                pending += blob.links
            work += len(blobs) + len(found) // 16
            if work >= STEP:
                work = 0
                yield True

    def _delete(self, table: str, names: Iterable[bytes]) -> None:
        self._file.connection.run_many(f"DELETE FROM {table} WHERE name = ?", zip(names))


def count_as_collected(file: File) -> None:
    """Record the bytes now in use as the size from which `is_due` measures growth."""
    file.connection.run("UPDATE checkpoint SET collected = ?", (_bytes(file)[0],))


def shrink(file: File) -> None:
    """Rewrite the file without its free pages. Runs outside any transaction."""
    try:
        file.connection.run("VACUUM")
    except CorruptError:
        # Another program's table may need its functions or collations. The free pages then stay.
        if not file.foreign_tables():
            raise
    file.connection.run("PRAGMA wal_checkpoint(TRUNCATE)")
