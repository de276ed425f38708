"""Where a mirror's rows live: in memory, in a temporary file, or in a copy that is kept on disk.

A kept copy is only a cache. It is checked before each statement, and one that fails gives way to an
empty database in memory, which the mirror fills again.
"""

import gc
import sqlite3
from contextlib import closing, suppress
from weakref import WeakSet

from pbranch.errors import Error
from pbranch.sql import cache_folder, manifest
from pbranch.sql.mirror import Mirror, Reflected
from pbranch.storage.store import Store
from pbranch.values.snapshot import SnapshotValue
from pbranch.values.sqltext import create_in, quote
from persistence.connection import uri

MIN_ROWS = 20_000
"""Fewer load so quickly that they are not kept."""
_CACHE_KIB = 64 << 10
_FAILURES = {
    *(sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_IOERR),
    *(sqlite3.SQLITE_FULL, sqlite3.SQLITE_CANTOPEN),
}
_BASE = sqlite3.Connection
_large: "WeakSet[Workspace]" = WeakSet()  # those in use that would leave a copy


class Workspace:
    """Connect to or attach `location`, give its mirror to `start`, and end with `leave` before the
    connection closes and `put_back` after."""

    def __init__(self, store: Store, wanted: SnapshotValue | None) -> None:
        self._disk = disk = store.disk
        self._database = disk.first_commit() if disk else b""
        self.location = ":memory:" if disk is None else ""
        self.damaged = False
        self._is_large = False
        self._entry: cache_folder.Entry | None = None
        self._stamp = 0, 0
        self._resumed: Reflected | None = None
        self._leaving: Reflected | None = None
        if wanted is not None and _rows(wanted) >= MIN_ROWS and not self._take(wanted) and _large:
            gc.collect()  # a connection that was dropped gives its copy back only then
            self._take(wanted)

    @property
    def is_kept(self) -> bool:
        return self._entry is not None

    @property
    def is_to_be_saved(self) -> bool:
        return self._is_large and self._entry is None

    def _take(self, wanted: SnapshotValue) -> bool:
        resting = cache_folder.at_rest(self._database) if self._disk else []
        while self._disk and (found := manifest.nearest(resting, wanted, self._disk)):
            resting = [other for other in resting if other[0] != found.path]
            with suppress(OSError):  # another was quicker
                entry = cache_folder.Entry(self._database, found.path, found.stamp[0])
                if entry.stamp() == found.stamp:
                    self._entry, self._stamp, self._resumed = entry, found.stamp, found.reflected
                    self.location = uri(entry.copy, "mode=rw&nolock=1")
                    return True
                entry.discard()
        return False

    def start(self, mirror: Mirror) -> None:
        self._mirror, self._name = mirror, quote(mirror.database)
        if self._disk is not None:
            prepare_temporary(mirror)
        if self._resumed is not None:
            mirror.reflected, self._resumed = self._resumed, None
        self.note_size()

    def note_size(self) -> None:
        if self._disk and _loaded_rows(self._mirror.reflected) >= MIN_ROWS:
            self._is_large = True
            _large.add(self)

    def is_sound(self) -> bool:
        """Has nobody else touched the file? One that was deleted can no longer be touched."""
        if self._entry is not None and self._entry.stamp() not in (self._stamp, None):
            self.damaged = True
        return not self.damaged

    def note_writes(self) -> None:
        """After statements of ours or the user's, which may have changed the file."""
        stamp = None if self._entry is None or self.damaged else self._entry.stamp()
        if stamp is not None and stamp != self._stamp:
            internal, least = self._mirror.internal, self._stamp[0]
            if not internal.connection.in_transaction:
                with internal.own():
                    pages, size = (f"PRAGMA {self._name}.page_{n}" for n in ("count", "size"))
                    least = internal.value(pages) * internal.value(size)
            self._stamp, self.damaged = stamp, stamp[0] < least

    def is_to_blame(self, error: BaseException) -> bool:
        """Did the kept copy cause this error? It then counts as damaged."""
        if self._entry is not None and getattr(error, "sqlite_errorcode", 0) & 0xFF in _FAILURES:
            self.damaged = True
        return self.damaged

    def replace(self, reflected: Reflected) -> None:
        """Give up a damaged copy for a database in memory, with these definitions and no rows."""
        mirror, internal = self._mirror, self._mirror.internal
        with internal.own(), internal.setting("query_only", 0):
            # SQLite would keep these attached to the tables that are gone.
            triggers = internal.run(
                "SELECT name, sql FROM temp.sqlite_master WHERE type = 'trigger'"
            )
            for name, _ in triggers:
                internal.run(f"DROP TRIGGER temp.{quote(name)}")
            with closing(sqlite3.connect(":memory:")) as empty:
                empty.execute("PRAGMA user_version = 0")
                _BASE.deserialize(internal.connection, empty.serialize(), name=mirror.database)
            internal.run("PRAGMA writable_schema = RESET")
            self.put_back()
            self.damaged, mirror.reflected = False, Reflected(SnapshotValue.of(), frozenset())
            mirror.follow(reflected.snapshot, reflected.keep)
            for _, sql in triggers:
                with suppress(sqlite3.OperationalError):  # its table is gone
                    internal.run(create_in("temp", sql))

    def leave(self) -> None:
        """Prepare to keep the rows, which the caller knows to be those that the mirror reflects."""
        mirror = self._mirror
        if self._disk is None or _loaded_rows(mirror.reflected) < MIN_ROWS or not self.is_sound():
            return
        with suppress(OSError, sqlite3.Error), mirror.internal.own():
            if mirror.schema.has_stand_ins:
                return
            if mirror.analyzed:  # statistics belong to the connection
                for table in ("sqlite_stat1", "sqlite_stat4"):
                    mirror.internal.run(f"DROP TABLE IF EXISTS {self._name}.{table}")
                self.note_writes()
            if self._entry is None:
                self._save(mirror)
            self._leaving = mirror.reflected

    def _save(self, mirror: Mirror) -> None:
        pages, size = (
            mirror.internal.value(f"PRAGMA {self._name}.page_{n}") for n in ("count", "size")
        )
        self._entry = cache_folder.Entry(self._database, None, pages * size)
        with closing(sqlite3.connect(self._entry.copy, check_same_thread=False)) as copy:
            copy.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
            _BASE.backup(mirror.internal.connection, copy, name=mirror.database)
        self._stamp = self._entry.stamp() or (0, 0)
        if self._stamp[0] != pages * size:
            raise OSError("the copy was cut short")

    def put_back(self) -> None:
        """Without a `leave` that succeeded, the copy is thrown away."""
        entry, self._entry = self._entry, None
        leaving, self._leaving = self._leaving, None
        _large.discard(self)
        if entry is not None:
            with suppress(OSError, Error):
                if leaving is not None and entry.stamp() == self._stamp and not self.damaged:
                    entry.put_back(manifest.describe(leaving, self._stamp))
            entry.discard()


def prepare_temporary(mirror: Mirror) -> None:
    """For a database on disk that nobody else uses, and that need not survive a crash."""
    for setting in (
        *("locking_mode = EXCLUSIVE", "journal_mode = MEMORY", "synchronous = OFF"),
        *("secure_delete = OFF", f"cache_size = -{_CACHE_KIB}"),
    ):
        mirror.internal.run(f"PRAGMA {quote(mirror.database)}.{setting}")


def _rows(snapshot: SnapshotValue) -> int:
    return sum(table.rows.size for table in snapshot.in_order())


def _loaded_rows(reflected: Reflected) -> int:
    return sum(reflected.snapshot.tables[name].rows.size for name in reflected.loaded)
