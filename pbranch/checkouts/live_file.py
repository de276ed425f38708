"""A plain SQLite file that its program may be using: locking it, and changing it in place."""

import os
import sqlite3
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from pbranch.checkouts.links import COUNTERS, STEP, Link
from pbranch.errors import BusyError, Error, InputError, StorageError
from pbranch.formats.sqlite_file import age_of
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import State
from pbranch.schema.foreign_keys import read_foreign_keys
from pbranch.schema.sqltext import create_in, fold
from pbranch.sql.working_copy.internal_cursor import OWN_PREFIX, InternalCursor
from pbranch.sql.working_copy.mirror import Mirror, MirrorState
from persistence.connection import uri

_TICK = 0.02  # seconds, and longer than any step of a clock that stamps files to the nanosecond
_VIEWS = 256  # how often `raise_counter` creates and drops a view, where the pragma is ignored
_DEFENSIVE = 1010  # SQLITE_DBCONFIG_DEFENSIVE


def fingerprint(path: str) -> tuple[int, ...]:
    """Return the inode, size and times of a database file and its logs, without opening them.

    The result changes with every commit, provided that the clock has ticked since the last one.
    """
    found: list[int] = []
    for ending in ("", "-wal", "-journal"):
        with suppress(OSError):
            stat = os.stat(os.path.realpath(path) + ending)
            if stat.st_size:
                found += stat.st_ino % (1 << 63), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
    return tuple(found)


def may_have_changed(path: str, link: Link) -> bool:
    """Return whether a checkout exists and may have changes to sync. This reads no table."""
    if not os.path.isfile(path):
        return False
    if link.fingerprint:
        return link.fingerprint != fingerprint(path)
    return link.age != age_of(path)


class LiveFile:
    """An open connection to a checkout. Use `opened` to get one."""

    def __init__(self, path: str, connection: sqlite3.Connection) -> None:
        self.path = path
        if sys.version_info >= (3, 12):  # defensive mode is on by default on macOS
            connection.setconfig(_DEFENSIVE, False)
        self.internal = InternalCursor(connection).create_temp_table()
        self.is_locked = False
        self._version = 0  # SQLite's data_version when the file was read

    def begin(self, *, lock: bool) -> int:
        """Begin a transaction, so that reads are consistent, and return the file's counter.

        With `lock`, take the write lock too, which makes the file's other writers wait.
        """
        self.internal.run("BEGIN IMMEDIATE" if lock else "BEGIN")
        self.is_locked = lock
        counter = self.counter()
        self._version = self.internal.value("PRAGMA main.data_version")
        return counter

    def counter(self) -> int:
        """Return the file's `schema_version`, which `links.py` calls its counter."""
        return int(self.internal.value("PRAGMA main.schema_version")) % COUNTERS

    def end(self) -> None:
        self.is_locked = False
        if self.internal.connection.in_transaction:
            self.internal.run("ROLLBACK")

    def lock(self) -> bool:
        """Take the write lock if it is not held. Return whether the file is as it was read."""
        if self.is_locked:
            return True
        version = self._version
        self.end()
        self.begin(lock=True)
        unchanged, self._version = self._version == version, version
        return unchanged

    def write(self, old: SnapshotValue, new: SnapshotValue, state: State) -> None:
        """Change the file's contents from the snapshot `old` to `new`, in the open transaction.

        The file's triggers do not fire, since `new` already includes their effects. Raises
        InputError if the change would clash with, or lose, something that is not versioned.
        """
        listing = "SELECT name, sql FROM main.sqlite_master WHERE type IN ('index', 'trigger')"
        ours = {item.name for item in old.catalog.objects}
        others = [
            (name, sql) for name, sql in self.internal.run(listing) if sql and name not in ours
        ]
        self._refuse_taken_names(old, new)
        self._refuse_lost_parents(old, new)
        mirror = Mirror(self.internal)
        mirror.resume(MirrorState(old, frozenset(old.tables), built=frozenset(old.catalog.derived)))
        mirror.follow(new)
        mirror.load_all()
        counted = [table for table in new.in_order() if table.schema.autoincrement]
        mirror.raise_sequences({table.schema.name: state.last_key(table) for table in counted})
        left = {name for name, _ in self.internal.run(listing)}
        # An unversioned index or trigger is dropped when its table is created again. Restore it.
        for name, sql in others:
            if name not in left:
                try:
                    self.internal.run(create_in("main", sql))
                except sqlite3.OperationalError as error:
                    raise InputError(
                        f"{name!r} in {self.path} is not versioned, and would be lost ({error}):"
                        " drop it there first"
                    ) from None

    def _refuse_taken_names(self, old: SnapshotValue, new: SnapshotValue) -> None:
        """Raise if `new` brings a name that an unversioned object of the file already has."""
        before, after = (
            {*side.tables, *(fold(o.name) for o in side.catalog.objects if o.kind != "pragma")}
            for side in (old, new)
        )
        triggers = {fold(o.name) for o in new.catalog.objects if o.kind == "trigger"}
        for kind, name in self.internal.run("SELECT type, name FROM main.sqlite_master"):
            same_space = (kind == "trigger") == (fold(name) in triggers)
            if fold(name) in after and fold(name) not in before and same_space:
                raise InputError(
                    f"{kind} {name!r} in {self.path} is not versioned, and the branch now uses its"
                    " name: rename one of the two"
                )

    def _refuse_lost_parents(self, old: SnapshotValue, new: SnapshotValue) -> None:
        """Raise if an unversioned table has a foreign key to a table that `new` no longer has."""
        gone = old.tables.keys() - new.tables.keys()
        listing = "SELECT name FROM main.sqlite_master WHERE type = 'table'"
        for (child,) in self.internal.run(listing) if gone else ():
            for _, parent, _ in read_foreign_keys(self.internal.run, child):
                if fold(parent) in gone and fold(child) not in old.tables:
                    raise InputError(
                        f"table {child!r} in {self.path} is not versioned, and refers to"
                        f" {parent!r}, which the branch renamed or dropped: do the same there first"
                    )

    def raise_counter(self, start: int) -> int:
        """Raise the schema counter far above `start`, and return what it then is."""
        wanted = (start + STEP) % COUNTERS
        self.internal.run(f"PRAGMA main.schema_version = {wanted}")
        # SQLite's defensive mode ignores the pragma, but each CREATE and DROP still adds one.
        if self.counter() != wanted:
            for _ in range(_VIEWS):
                self.internal.run(f"CREATE VIEW main.{OWN_PREFIX}mark AS SELECT 1")
                self.internal.run(f"DROP VIEW main.{OWN_PREFIX}mark")
        return self.counter()

    def commit(self) -> None:
        self.internal.run("COMMIT")
        self.is_locked = False

    def quiet_fingerprint(self) -> tuple[int, ...]:
        """Return a fingerprint that proves the file to be as this connection last saw it, or ().

        This waits under the lock for the clock to tick, so that any later write changes the
        fingerprint. It gives up if the file is busy or has changed, or if its clock is too coarse.
        """
        self.end()
        self.internal.run("PRAGMA busy_timeout = 0")
        with suppress(sqlite3.OperationalError):  # its program is at work
            # Checkpoint now, or closing the connection would do it and change the fingerprint.
            self.internal.run("PRAGMA main.wal_checkpoint(TRUNCATE)")
            if self.lock():
                found = fingerprint(self.path)
                stamps = [stamp for place, stamp in enumerate(found) if place % 4 > 1]
                # A coarse clock would give a write in the next second the same time.
                tick = 2.0 if any(stamp % 10**9 == 0 for stamp in stamps) else _TICK
                wait = max(stamps, default=0) / 1e9 + tick - time.time()
                if wait <= _TICK:
                    time.sleep(max(wait, 0))
                    return found
        return ()


@contextmanager
def opened(path: str, timeout: float) -> Iterator[LiveFile]:
    """Open a checkout, and raise any SQLite error in the block as BusyError or StorageError."""
    try:
        connection = sqlite3.connect(
            uri(path, "mode=rw"), timeout=timeout, isolation_level=None, uri=True
        )
        with closing(connection):
            connection.execute("PRAGMA main.synchronous = FULL")
            connection.execute("PRAGMA main.cache_size = -16384")
            yield LiveFile(path, connection)
    except sqlite3.Error as error:
        raise _translated(error, path, timeout) from None


def _translated(error: sqlite3.Error, path: str, timeout: float) -> Error:
    if getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY:
        return BusyError(f"{path} is busy: its program kept it for over {timeout:g} s. Try again")
    return StorageError(f"cannot use {path}: {error}")
