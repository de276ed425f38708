"""Where a working copy lives: in memory, in a temporary file, or in the cache as a kept copy.

A new workspace takes the nearest kept copy, if the snapshot is large and the cache has one.
Otherwise it starts as a temporary database, which is saved to the cache at the end if it has grown
large. The working copies of a database in memory stay in memory. A copy is *near* a snapshot if
catching up with it would change only a small share of the rows.

A kept copy is only a cache, and anyone may delete or damage its file. So the file's *stamp*, its
size and modification time, is checked before each statement. A damaged copy is replaced by an empty
database in memory, which the mirror fills again.
"""

import gc
import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from itertools import islice
from weakref import WeakMethod, WeakSet

from pbranch.errors import Error
from pbranch.model.snapshot import SnapshotValue
from pbranch.schema.sqltext import create_in, quote
from pbranch.sql.working_copy import cache_folder, manifest
from pbranch.sql.working_copy.mirror import Mirror, MirrorState
from pbranch.storage.store import Store
from persistence.connection import uri

MIN_ROWS = 20_000
"""A working copy with fewer rows loads so quickly that it is not kept."""
_MOST_BRANCHES = 64  # how many branches to examine when deciding whether to duplicate a copy
_CACHE_KIB = 64 << 10
_FAILURES = {sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_IOERR}
# Once the copy is open, these errors are about some other file, which the user's SQL named.
_FAILURES_TO_OPEN = {sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_NOTADB}
_STATISTICS = {"sqlite_stat1", "sqlite_stat4"}
_BASE = sqlite3.Connection
_large: "WeakSet[Workspace]" = WeakSet()  # the open workspaces whose copies would be kept


class Workspace:
    """The place of one working copy, from its opening until it goes back to the cache.

    Use it in this order:

    1. Connect to `location`, or attach it.
    2. Call `start` with the mirror of that database.
    3. Call `leave` before the connection closes, and `put_back` after.
    """

    def __init__(self, store: Store, wanted: SnapshotValue | None) -> None:
        """Choose a location for a copy of `wanted`. With None, no kept copy is taken."""
        self._store = store
        self._disk = disk = store.disk
        self._database = disk.first_commit() if disk else b""
        self.location = ":memory:" if disk is None else ""
        self.damaged = False
        self.is_customized = False  # True after a pragma that the next user must not inherit
        self._is_large = self._is_open = self._has_duplicated = self._journals_on_disk = False
        self._entry: cache_folder.Entry | None = None  # the kept copy that was taken
        self._reserved: cache_folder.Entry | None = None  # where a new copy is to be saved
        self._stamp = 0, 0  # the file's stamp after our last write
        self._committed = 0  # the file's size outside a transaction, which nothing of ours lowers
        self._resumed: MirrorState | None = None  # what the kept copy holds, until `start`
        # The state and stamp that `leave` found, for the manifest that `put_back` writes.
        self._leaving: tuple[MirrorState, tuple[int, int]] | None = None
        self._give_up: WeakMethod[Callable[[], None]] | None = None
        is_wanted = wanted is not None and _rows(wanted) >= MIN_ROWS
        if wanted and is_wanted and not (self._borrow(wanted) or self._take(wanted)) and _large:
            gc.collect()  # a connection that was dropped gives its copy back only then
            self._take(wanted)

    def lend_through(self, give_up: Callable[[], None]) -> None:
        """Let other workspaces of this process borrow this copy while it is idle.

        `give_up` is a bound method that puts the copy back in the cache, unless it is in use.
        """
        self._give_up = WeakMethod(give_up)

    def _borrow(self, wanted: SnapshotValue) -> bool:
        """Take a copy that is held idle in this process, and leave a duplicate for its holder."""
        for other in list(_large):
            give_up = other._give_up and other._give_up()
            if not (give_up and other._store is self._store and other._is_near(wanted)):
                continue
            if self._has_equivalent_at_rest(other._mirror.state, wanted):
                return False
            give_up()
            if other not in _large and self._take(wanted):
                assert self._entry is not None and self._resumed is not None
                with suppress(OSError, Error):
                    self._entry.duplicate(partial(manifest.describe, self._resumed))
                return True
        return False

    def _is_near(self, wanted: SnapshotValue) -> bool:
        state = self._mirror.state
        return state.snapshot.shares(wanted) or manifest.is_near(state, wanted)

    def is_worth_exchanging(self, wanted: SnapshotValue) -> bool:
        """Return whether to put this copy back and take the nearest, rather than catch up."""
        if not (self._entry or self._reserved) or self._is_near(wanted):
            return False
        return self.is_sound() and self._is_keepable()

    @property
    def is_kept(self) -> bool:
        """Whether the database is a kept copy that was taken from the cache."""
        return self._entry is not None

    @property
    def is_to_be_saved(self) -> bool:
        """Whether the database is a temporary one that has a place reserved in the cache."""
        return self._reserved is not None

    def _take(self, wanted: SnapshotValue) -> bool:
        """Take the nearest kept copy that is free, and return whether there was one."""
        resting = cache_folder.at_rest(self._database) if self._disk else []
        while self._disk and (found := manifest.nearest(resting, wanted, self._disk)):
            resting = [other for other in resting if other[0] != found.path]
            with suppress(OSError):  # another process took it first
                entry = cache_folder.Entry(self._database, found.path)
                if entry.stamp() == found.stamp:
                    self._entry, self._stamp, self._resumed = entry, found.stamp, found.state
                    self._committed = found.stamp[0]
                    self.location = uri(entry.copy, "mode=rw&nolock=1")
                    if not found.is_near:
                        self._leave_duplicate(found.state, users=1)
                    return True
                entry.discard()
        return False

    def before_large_change(self) -> None:
        """Leave a duplicate of the kept copy in the cache, if another branch needs it as it is.

        This happens at most once. The copy must have no open transaction's writes in it.
        """
        if self._entry and not self._has_duplicated and self._is_keepable():
            self._has_duplicated = True
            self._leave_duplicate(self._mirror.state, users=2)  # one is our own branch

    def _leave_duplicate(self, state: MirrorState, users: int) -> None:
        """Put a duplicate of the kept copy at rest, if it is near at least `users` branches."""
        assert self._entry is not None
        with suppress(OSError, Error):
            branches = islice(self._store.read().branches.values(), _MOST_BRANCHES)
            suited = (b.snapshot for b in branches if manifest.is_near(state, b.snapshot))
            if len(found := list(islice(suited, users))) < users:
                return
            if not self._has_equivalent_at_rest(state, found[0]):
                self._entry.duplicate(partial(manifest.describe, state))

    def _has_equivalent_at_rest(self, state: MirrorState, wanted: SnapshotValue) -> bool:
        """Return whether a free copy is near `wanted`, and has loaded every table of `state`."""
        resting = cache_folder.at_rest(self._database)
        return any(
            other.state.loaded >= state.loaded and manifest.is_near(other.state, wanted)
            for other in (manifest.copies(resting, self._disk) if self._disk else ())
        )

    def start(self, mirror: Mirror) -> None:
        """Set up the opened database, and tell its mirror what a kept copy already holds."""
        self._mirror, self._name = mirror, quote(mirror.database)
        if self._disk is not None:
            self._journals_on_disk = True
            prepare_temporary(mirror)
        if self._resumed is not None:
            mirror.resume(self._resumed)
            self._resumed = None
        self._is_open = self.is_sound()
        self.note_size()

    def note_size(self) -> None:
        """Reserve a place in the cache, once the loaded rows are enough to be worth keeping.

        `gc` promises that deleted rows are gone from the cache, but a working copy that is open
        meanwhile may still have them in its free pages. `gc` removes this reservation, and a copy
        without one is not kept.
        """
        if self._is_large or not self._disk or _loaded_rows(self._mirror.state) < MIN_ROWS:
            return
        self._is_large = True
        with suppress(OSError):
            if self._entry is None:
                self._reserved = cache_folder.Entry(self._database)
            _large.add(self)

    def is_sound(self) -> bool:
        """Return whether nobody else has changed the kept copy's file.

        A deleted file counts as sound: we still have it open, and nobody else can reach it.
        """
        stamp = self._stamp if self._entry is None else self._entry.stamp()
        if stamp is None and self._journals_on_disk:
            self._keep_journal_in_memory()
        elif stamp not in (self._stamp, None):
            self.damaged = True
        return not self.damaged

    def _keep_journal_in_memory(self) -> None:
        """Move SQLite's journal to memory, since SQLite opens none beside a deleted file."""
        with self._mirror.internal.own(), suppress(sqlite3.OperationalError):
            mode = self._mirror.internal.value(f"PRAGMA {self._name}.journal_mode = MEMORY")
            self._journals_on_disk = mode != "memory"

    def is_cut_short(self) -> bool:
        """Return whether the copy is truncated, or already known to be damaged.

        This is the part of `is_sound` that is quick enough to run for each fetched row.
        """
        if self._entry is not None and self._entry.size() < self._stamp[0]:
            self.damaged = True
        return self.damaged

    def note_writes(self) -> None:
        """Record the file's stamp after statements, ours or the user's, that may have written.

        A file that is shorter than it must be is marked as damaged.
        """
        stamp = None if self._entry is None or self.damaged else self._entry.stamp()
        if stamp is not None and stamp != self._stamp:
            internal, least = self._mirror.internal, self._stamp[0]
            if not internal.connection.in_transaction:
                with internal.own():
                    pages, size = (f"PRAGMA {self._name}.page_{n}" for n in ("count", "size"))
                    least = max(internal.value(pages) * internal.value(size), self._committed)
                self._committed = least
            self._stamp, self.damaged = stamp, stamp[0] < least

    def has_caused(self, error: BaseException) -> bool:
        """Return whether a damaged kept copy caused this error, and if so mark it as damaged."""
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if self._entry is not None and (
            code in _FAILURES
            or self._entry.size() < self._committed
            or (code in _FAILURES_TO_OPEN and not (self._is_open and self.is_sound()))
            or (code == sqlite3.SQLITE_FULL and not self.is_customized)
        ):
            self.damaged = True
        return self.damaged

    def replace(self, state: MirrorState) -> None:
        """Replace a damaged copy with a database in memory, with these definitions and no rows."""
        mirror, internal = self._mirror, self._mirror.internal
        with internal.own(), internal.setting("query_only", 0):
            internal.run("PRAGMA writable_schema = ON")  # so that corrupt definitions are ignored
            if internal.is_reading():  # SQLite would free the pages under the reader
                raise sqlite3.OperationalError(
                    "the kept working copy was damaged: close the cursors"
                )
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
            self.damaged = False
            mirror.forget()
            mirror.follow(state.snapshot, state.keep)
            for _, sql in triggers:
                with suppress(sqlite3.OperationalError):  # its table is gone
                    internal.run(create_in("temp", sql))

    def leave(self) -> None:
        """Prepare the copy to be kept, while its connection is still open.

        The caller must know that the database holds exactly what the mirror's state says.
        """
        if not (self._entry or self._reserved) or self.is_customized or not self.is_sound():
            return
        with suppress(OSError, sqlite3.Error), self._mirror.internal.own():
            for table in self._mirror.schema.listed() & _STATISTICS:  # ANALYZE is not passed on
                self._mirror.internal.run(f"DROP TABLE {self._name}.{table}")
                self.note_writes()
            if self._is_keepable():
                if self._reserved is not None:
                    self._save(self._reserved)
                self._leaving = self._mirror.state, self._stamp

    def _is_keepable(self) -> bool:
        """Return whether the database has enough rows, and only what its mirror's state says."""
        mirror = self._mirror
        if (
            self.is_customized
            or mirror.schema.has_stand_ins
            or not mirror.is_exact
            or _loaded_rows(mirror.state) < MIN_ROWS
        ):
            return False
        catalog = mirror.state.snapshot.catalog
        declared = {schema.name for schema in catalog.schemas}
        declared.update(o.name for o in catalog.objects if o.kind not in ("pragma", "setting"))
        with mirror.internal.own():
            return mirror.schema.listed() - {"sqlite_sequence"} == declared

    def _save(self, entry: cache_folder.Entry) -> None:
        """Copy the temporary database into the cache entry that was reserved for it."""
        internal = self._mirror.internal
        pages, size = (internal.value(f"PRAGMA {self._name}.page_{n}") for n in ("count", "size"))
        entry.require_room(pages * size)
        with closing(sqlite3.connect(entry.copy, check_same_thread=False)) as copy:
            copy.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
            _BASE.backup(internal.connection, copy, name=self._mirror.database)
        self._stamp = entry.stamp() or (0, 0)
        if self._stamp[0] != pages * size:
            raise OSError("the copy was cut short")

    def put_back(self) -> None:
        """Put the copy at rest in the cache. Unless `leave` succeeded, throw it away instead."""
        entry, leaving = self._entry or self._reserved, self._leaving
        self._entry = self._reserved = self._leaving = None
        _large.discard(self)
        if entry is not None:
            with suppress(OSError, Error):
                if leaving is not None and entry.stamp() == leaving[1] and not self.damaged:
                    entry.put_back(manifest.describe(*leaving))
            entry.discard()


def prepare_temporary(mirror: Mirror) -> None:
    """Set the pragmas for a private database on disk that need not survive a crash.

    Its journal is on disk too, because a migration makes the journal as large as the table.
    """
    for setting in (
        *("locking_mode = EXCLUSIVE", "journal_mode = PERSIST", "synchronous = OFF"),
        *("secure_delete = OFF", "journal_size_limit = 1000000", f"cache_size = -{_CACHE_KIB}"),
    ):
        mirror.internal.run(f"PRAGMA {quote(mirror.database)}.{setting}")


def _rows(snapshot: SnapshotValue) -> int:
    return sum(table.rows.size for table in snapshot.in_order())


def _loaded_rows(state: MirrorState) -> int:
    return sum(t.rows.size for t in state.snapshot.in_order() if t.schema.folded in state.loaded)
