"""Where a mirror's rows live: in memory, in a temporary file, or in a copy that is kept on disk.

A kept copy is only a cache. It is checked before each statement, and one that fails gives way to an
empty database in memory, which the mirror fills again.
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
"""Fewer load so quickly that they are not kept."""
_MOST_BRANCHES = 64  # to look through for one that needs a copy
_CACHE_KIB = 64 << 10
_FAILURES = {sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_IOERR}
# Once the copy is open, these are about a file that the user named.
_FAILURES_TO_OPEN = {sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_NOTADB}
_STATISTICS = {"sqlite_stat1", "sqlite_stat4"}
_BASE = sqlite3.Connection
_large: "WeakSet[Workspace]" = WeakSet()  # those in use that would leave a copy


class Workspace:
    """Connect to or attach `location`, give its mirror to `start`, and end with `leave` before the
    connection closes and `put_back` after."""

    def __init__(self, store: Store, wanted: SnapshotValue | None) -> None:
        self._store = store
        self._disk = disk = store.disk
        self._database = disk.first_commit() if disk else b""
        self.location = ":memory:" if disk is None else ""
        self.damaged = False
        self.is_customized = False  # by a setting that the next user must not inherit
        self._is_large = self._is_open = self._has_forked = self._journals_on_disk = False
        self._entry: cache_folder.Entry | None = None
        self._reserved: cache_folder.Entry | None = None  # where a new copy is to be saved
        self._stamp = 0, 0
        self._committed = 0  # the file's size outside a transaction, which nothing of ours lowers
        self._resumed: MirrorState | None = None
        self._leaving: tuple[MirrorState, tuple[int, int]] | None = None  # with its stamp
        self._give_up: WeakMethod[Callable[[], None]] | None = None
        is_wanted = wanted is not None and _rows(wanted) >= MIN_ROWS
        if wanted and is_wanted and not (self._borrow(wanted) or self._take(wanted)) and _large:
            gc.collect()  # a connection that was dropped gives its copy back only then
            self._take(wanted)

    def lend_through(self, give_up: Callable[[], None]) -> None:
        """Let others duplicate this copy. The method `give_up` puts it back, unless in use."""
        self._give_up = WeakMethod(give_up)

    def _borrow(self, wanted: SnapshotValue) -> bool:
        """Take a copy that is held idle in this process, and leave a duplicate for its holder."""
        for other in list(_large):
            give_up = other._give_up and other._give_up()
            if not (give_up and other._store is self._store and other._is_near(wanted)):
                continue
            if self._has_like_at_rest(other._mirror.state, wanted):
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
        """Should this copy be put back for the nearest one, rather than catch up with `wanted`?"""
        if not (self._entry or self._reserved) or self._is_near(wanted):
            return False
        return self.is_sound() and self._is_keepable()

    @property
    def is_kept(self) -> bool:
        return self._entry is not None

    @property
    def is_to_be_saved(self) -> bool:
        return self._reserved is not None

    def _take(self, wanted: SnapshotValue) -> bool:
        resting = cache_folder.at_rest(self._database) if self._disk else []
        while self._disk and (found := manifest.nearest(resting, wanted, self._disk)):
            resting = [other for other in resting if other[0] != found.path]
            with suppress(OSError):  # another was quicker
                entry = cache_folder.Entry(self._database, found.path)
                if entry.stamp() == found.stamp:
                    self._entry, self._stamp, self._resumed = entry, found.stamp, found.state
                    self._committed = found.stamp[0]
                    self.location = uri(entry.copy, "mode=rw&nolock=1")
                    if not found.is_near:
                        self._fork(found.state, users=1)
                    return True
                entry.discard()
        return False

    def before_large_change(self) -> None:
        """Leave a duplicate for other branches. The kept copy must have nothing uncommitted."""
        if self._entry and not self._has_forked and self._is_keepable():
            self._has_forked = True
            self._fork(self._mirror.state, users=2)  # one is our own branch

    def _fork(self, state: MirrorState, users: int) -> None:
        """Leave a duplicate of the kept copy at rest, if it suits this many branches as it is."""
        assert self._entry is not None
        with suppress(OSError, Error):
            branches = islice(self._store.read().branches.values(), _MOST_BRANCHES)
            suited = (b.snapshot for b in branches if manifest.is_near(state, b.snapshot))
            if len(found := list(islice(suited, users))) < users:
                return
            if not self._has_like_at_rest(state, found[0]):
                self._entry.duplicate(partial(manifest.describe, state))

    def _has_like_at_rest(self, state: MirrorState, wanted: SnapshotValue) -> bool:
        """Is there a free copy that is near a snapshot, and has all the tables of this state?"""
        resting = cache_folder.at_rest(self._database)
        return any(
            other.state.loaded >= state.loaded and manifest.is_near(other.state, wanted)
            for other in (manifest.copies(resting, self._disk) if self._disk else ())
        )

    def start(self, mirror: Mirror) -> None:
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
        """A place is reserved early so that `gc` can cancel it: the rows that were deleted
        meanwhile may still be in the free pages."""
        if self._is_large or not self._disk or _loaded_rows(self._mirror.state) < MIN_ROWS:
            return
        self._is_large = True
        with suppress(OSError):
            if self._entry is None:
                self._reserved = cache_folder.Entry(self._database)
            _large.add(self)

    def is_sound(self) -> bool:
        """Has nobody else touched the file? One that was deleted can no longer be touched."""
        stamp = self._stamp if self._entry is None else self._entry.stamp()
        if stamp is None and self._journals_on_disk:
            self._keep_journal_in_memory()
        elif stamp not in (self._stamp, None):
            self.damaged = True
        return not self.damaged

    def _keep_journal_in_memory(self) -> None:
        """SQLite opens no journal beside a file that was deleted."""
        with self._mirror.internal.own(), suppress(sqlite3.OperationalError):
            mode = self._mirror.internal.value(f"PRAGMA {self._name}.journal_mode = MEMORY")
            self._journals_on_disk = mode != "memory"

    def is_cut_short(self) -> bool:
        """The part of `is_sound` that is quick enough to ask for each row."""
        if self._entry is not None and self._entry.size() < self._stamp[0]:
            self.damaged = True
        return self.damaged

    def note_writes(self) -> None:
        """After statements of ours or the user's, which may have changed the file."""
        stamp = None if self._entry is None or self.damaged else self._entry.stamp()
        if stamp is not None and stamp != self._stamp:
            internal, least = self._mirror.internal, self._stamp[0]
            if not internal.connection.in_transaction:
                with internal.own():
                    pages, size = (f"PRAGMA {self._name}.page_{n}" for n in ("count", "size"))
                    least = max(internal.value(pages) * internal.value(size), self._committed)
                self._committed = least
            self._stamp, self.damaged = stamp, stamp[0] < least

    def is_to_blame(self, error: BaseException) -> bool:
        """Did the kept copy cause this error? It then counts as damaged."""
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
        """Give up a damaged copy for a database in memory, with these definitions and no rows."""
        mirror, internal = self._mirror, self._mirror.internal
        with internal.own(), internal.setting("query_only", 0):
            internal.run("PRAGMA writable_schema = ON")  # or unreadable definitions stop it all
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
        """Prepare to keep the rows, which the caller knows to be those that the mirror reflects."""
        if not (self._entry or self._reserved) or self.is_customized or not self.is_sound():
            return
        with suppress(OSError, sqlite3.Error), self._mirror.internal.own():
            for table in self._mirror.schema.listed() & _STATISTICS:  # the connection's own
                self._mirror.internal.run(f"DROP TABLE {self._name}.{table}")
                self.note_writes()
            if self._is_keepable():
                if self._reserved is not None:
                    self._save(self._reserved)
                self._leaving = self._mirror.state, self._stamp

    def _is_keepable(self) -> bool:
        """Does the database hold enough rows, and nothing but what its mirror's state says?"""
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
        """Without a `leave` that succeeded, the copy is thrown away."""
        entry, leaving = self._entry or self._reserved, self._leaving
        self._entry = self._reserved = self._leaving = None
        _large.discard(self)
        if entry is not None:
            with suppress(OSError, Error):
                if leaving is not None and entry.stamp() == leaving[1] and not self.damaged:
                    entry.put_back(manifest.describe(*leaving))
            entry.discard()


def prepare_temporary(mirror: Mirror) -> None:
    """Set up a database on disk that nobody else uses, and that need not survive a crash.

    Its journal is on disk too, as a migration makes that as large as the table.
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
