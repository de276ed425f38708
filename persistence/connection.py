"""Talking to SQLite: recognising a file, waiting for locks, and translating errors."""

import os
import sqlite3
import time
from _thread import RLock, get_ident
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn
from weakref import finalize

from persistence import forks, locks
from persistence.errors import BusyError, CorruptError, FormatError, ReadOnlyError, StorageError
from persistence.format import APPLICATION_ID, MAX_PAYLOAD, VERSION
from persistence.presence import Presence, inheritance
from persistence.self_closing import SelfClosing

# SQLite waits only this long for a lock, and `Connection.run` retries. SQLite's own waits lengthen
# until a busy writer starves the others, and Ctrl-C cannot end them.
_SQLITE_WAIT = 0.005
_FORK_WAIT = 10.0
_MARK = b"SQLite format 3\0"


def uri(path: str, options: str) -> str:
    """Return the SQLite `file:` URI for a path, with `options` as its query."""
    raw = os.fsencode(os.path.abspath(path))
    escaped = "".join(f"%{byte:02x}" if byte > 127 or byte in b"%?#" else chr(byte) for byte in raw)
    return f"file://{'/' * (os.sep != '/')}{escaped}?{options}"


def read_header(path: str) -> tuple[int, int] | None:
    """Return an SQLite file's application id and user version, or None for any other file.

    Nothing is written or recovered. SQLite opens the file only after its first bytes have been
    checked through a `locks.Descriptor`. The path might name the `-shm` file of an open database,
    and if SQLite opened and closed that, this process would lose its locks on it.
    """
    header = _start_of(path)
    if not header.startswith(_MARK):
        return None
    try:
        connection = sqlite3.connect(uri(path, "mode=ro&immutable=1"), uri=True)
    except sqlite3.Error as error:
        raise StorageError(f"cannot open {path}: {_why_unopened(path, error)}") from None
    try:
        (application,) = connection.execute("PRAGMA application_id").fetchone()
        (version,) = connection.execute("PRAGMA user_version").fetchone()
    except sqlite3.Error as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_CORRUPT:
            return None
        # A WAL checkpoint writes the header first, so for a moment the header counts pages that the
        # file lacks, and SQLite calls the file corrupt. Read the two fields directly.
        application, version = (int.from_bytes(header[at : at + 4], signed=True) for at in (68, 60))
    finally:
        connection.close()
    return application, version


def change_counter(path: str) -> int:
    """Return the change counter from an SQLite file's header.

    SQLite raises it with every commit, but in WAL mode only with some.
    """
    return int.from_bytes(_start_of(path)[24:28])


def _start_of(path: str) -> bytes:
    """Return the first 72 bytes of a file, without dropping any lock that SQLite has on it."""
    try:
        file = locks.Descriptor(path)
        try:
            return file.start(72)
        finally:
            file.close()
            locks.close_spares()
    except OSError as error:
        raise StorageError(f"cannot open {path}: {_why_unopened(path, error)}") from None


def require_known_version(path: str, version: int) -> None:
    """Raise FormatError if a file's format is newer than this release can read."""
    if version > VERSION:
        raise FormatError(
            f"{path} has format version {version}, and this pbranch reads up to {VERSION}:"
            " upgrade pbranch"
        )


def read_only_options(path: str) -> str:
    """Return the URI options for reading a file so that no -wal or -shm file is left beside it."""
    if os.access(path, os.W_OK) and os.access(os.path.dirname(os.path.realpath(path)), os.W_OK):
        return "mode=rw"  # only a connection that could write removes the -wal and -shm files
    return "mode=ro" if os.path.exists(os.path.realpath(path) + "-wal") else "mode=ro&immutable=1"


def _refuse_foreign(path: str, readonly: bool) -> None:
    """Raise unless the path is a pbranch file of a known format, or one may be created there."""
    if not os.path.exists(path):
        if readonly:
            raise StorageError(f"cannot open {path}: no such file")
    elif not os.path.isfile(path):
        raise FormatError(f"{path} is not a regular file")
    elif os.path.getsize(path):
        header = read_header(path)
        if header is None:
            raise FormatError(f"{path} is not a pbranch file, or its header is damaged")
        if header[0] != APPLICATION_ID:
            raise FormatError(
                f"{path} is an SQLite file but not a pbranch file:"
                f" copy it into one with `pbranch import NEW_FILE {path}`"
            )
        require_known_version(path, header[1])
    elif readonly:
        raise FormatError(f"{path} is empty")


def _outline(path: str) -> object:
    """Return a value that changes whenever someone writes the file."""
    try:
        found = os.stat(path)
    except OSError:
        return "absent"
    return found.st_mtime_ns, found.st_size, os.path.exists(path + "-wal")


def _why_unopened(path: str, error: Exception) -> str:
    """Return a clearer reason than the error's for why a file did not open, if there is one."""
    folder = os.path.dirname(os.path.abspath(path))
    if not os.path.isdir(folder):
        return f"there is no folder {folder}"
    if not os.access(*((path, os.R_OK) if os.path.exists(path) else (folder, os.W_OK))):
        return "permission denied"
    return str(error)


class _Inherited:
    """Replaces the parent's connection and cursor in a forked child, and refuses every use."""

    def __getattr__(self, name: str) -> NoReturn:
        raise StorageError(forks.INHERITED)


class Connection:
    """One SQLite connection that threads may share, and that raises only our errors.

    Hold `lock` from a transaction's first write to its end, so that neither another thread nor a
    forked child finds it half done.
    """

    def __init__(self, path: str, *, readonly: bool, durable: bool, timeout: float) -> None:
        if not path or "\0" in path or any("\ud800" <= c < "\udc80" for c in path):
            raise StorageError(f"{path!r} is not a file name")
        _refuse_foreign(path, readonly)
        self.path = path
        self.timeout = timeout
        self.reconnections = 0  # how often `_thaw` has reopened the file
        self.real_path = os.path.realpath(path)
        self._readonly, self._durable = readonly, durable
        self.lock = RLock()
        self._closed = True
        self._presence: Presence | None = None
        self._impatient: int | None = None  # the thread that will not wait
        self._changes_at_begin = 0
        locks.close_spares()
        inheritance.settle(path, timeout)
        with self.lock:
            forks.on_fork(self, Connection._abandon, self.lock, _FORK_WAIT)
            self._connect()

    def _connect(self) -> None:
        path, outline = self.path, _outline(self.real_path)
        options = read_only_options(self.real_path) if self._readonly else "mode=rwc"
        try:
            self._sqlite = sqlite3.connect(
                uri(self.real_path, options),
                uri=True,
                timeout=_SQLITE_WAIT,
                isolation_level=None,
                check_same_thread=False,
                factory=SelfClosing,
            )
        except sqlite3.Error as error:
            raise StorageError(f"cannot open {path}: {_why_unopened(path, error)}") from None
        self._identity = locks.identity(self.real_path)
        self._closed = False
        self._sqlite.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, 2 * MAX_PAYLOAD)
        self._cursor = self._sqlite.cursor()
        self._frozen_as: object = None  # the file's `_outline`, if it was opened as immutable
        try:
            if locks.AVAILABLE and self._presence is None:
                self._presence = Presence(self.real_path)
                finalize(self, self._presence.leave)
            self._sync_commits(self._durable)
            self.run("PRAGMA checkpoint_fullfsync = ON")  # for macOS, against power cuts
            self.run(f"PRAGMA query_only = {self._readonly}")
            self.run(f"PRAGMA cache_size = -{8 << 10}")  # room for the index of names
            self.run("PRAGMA trusted_schema = OFF")
            self.run("PRAGMA secure_delete = OFF")
            self.run(f"PRAGMA journal_size_limit = {8 << 20}")
        except BaseException:
            self.close()
            raise
        self._frozen_as = outline if "immutable" in options else None

    def _sync_commits(self, durable: bool) -> None:
        self.run(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
        self.run(f"PRAGMA fullfsync = {durable}")

    @contextmanager
    def durably(self) -> Iterator[None]:
        """Sync every commit in the block to disk. Enter and leave it outside a transaction."""
        try:
            self._sync_commits(True)
            yield
        finally:
            self._sync_commits(self._durable)

    def announce(self) -> None:
        """Duplicate SQLite's locks with our own, if the last read found the file in WAL mode.

        presence.py explains why.
        """
        presence = self._presence
        if presence and not presence.announced and self.value("PRAGMA journal_mode") == "wal":
            presence.announce()

    def _abandon(self) -> None:
        """In a forked child, set the parent's SQLite connection aside without closing it."""
        if not self._closed:
            sqlite = self._sqlite
            at_rest = self.lock.acquire(blocking=False) and not (
                sqlite.in_transaction and sqlite.total_changes != self._changes_at_begin
            )
            forks.keep_forever(self._cursor)
            inheritance.add(self._identity, sqlite, at_rest=at_rest)
        stand_in: Any = _Inherited()
        self._sqlite = self._cursor = stand_in
        self._closed, self.lock = True, RLock()

    def _thaw(self) -> None:
        """Reopen a file that was opened as immutable, if it has changed since.

        SQLite never checks an immutable file for changes, but the file's owner may still write it.
        """
        if not self._closed and _outline(self.real_path) != self._frozen_as:
            self._sqlite.close()
            self.reconnections += 1
            self._connect()

    def run(self, sql: str, parameters: Sequence[object] = ()) -> list[Any]:
        """Run one statement and return all its rows.

        While the file is locked, it tries again until the timeout, and then raises BusyError.
        """
        deadline = None
        while True:
            try:
                with self.lock:
                    if self._frozen_as:
                        self._thaw()
                    return self._cursor.execute(sql, parameters).fetchall()
            except (sqlite3.Error, UnicodeDecodeError) as error:
                translated = self._translate(error)
                deadline = deadline or time.monotonic() + self.timeout
                waits = isinstance(translated, BusyError) and self._impatient != get_ident()
                if not waits or time.monotonic() >= deadline:
                    raise translated from None
            time.sleep(0.0005)

    def try_insert(self, sql: str, parameters: Sequence[object]) -> bool:
        """Run a write as its own transaction. Return False if it wrote no row or met a lock."""
        try:
            with self.lock:
                return self._cursor.execute(sql, parameters).rowcount > 0
        except sqlite3.Error as error:
            translated = self._translate(error)
            if isinstance(translated, BusyError):
                return False
            raise translated from None

    @property
    def inherited(self) -> bool:
        """Whether a parent process opened this connection, so that it cannot be used here."""
        return isinstance(self._sqlite, _Inherited)

    def run_many(self, sql: str, rows: Iterable[Sequence[object]]) -> None:
        """Run a write once for each row of parameters. A transaction must be open."""
        try:
            with self.lock:
                self._sqlite.executemany(sql, rows)
        except sqlite3.Error as error:
            raise self._translate(error) from None

    def copy_into(self, target: sqlite3.Connection) -> None:
        """Copy every page of the file into `target`, in one read transaction."""
        deadline = time.monotonic() + self.timeout

        def stepped(status: int, _left: int, _total: int) -> None:
            if status != sqlite3.SQLITE_DONE and time.monotonic() > deadline:
                raise BusyError(f"{self.path} is busy: it was locked for over {self.timeout:g} s")

        with self.lock:
            self._sqlite.backup(target, progress=stepped, sleep=_SQLITE_WAIT)
            if self._frozen_as and _outline(self.real_path) != self._frozen_as:
                raise BusyError(f"{self.path} was written to while it was copied: try again")

    @contextmanager
    def without_waiting(self) -> Iterator[None]:
        """Within the block, have this thread raise BusyError rather than wait for a lock."""
        before = self._impatient
        try:
            self._impatient = get_ident()
            yield
        finally:
            self._impatient = before

    def value(self, sql: str) -> Any:
        """Run a query, and return the first value of its first row."""
        return self.run(sql)[0][0]

    def begin(self) -> None:
        """Start a write transaction, waiting for the write lock until the timeout."""
        if not self._closed:
            self._changes_at_begin = self._sqlite.total_changes
        self.run("BEGIN IMMEDIATE")

    def rollback(self) -> None:
        """Roll back the open transaction, if any. After some errors SQLite has already done so."""
        if not self._closed and self._sqlite.in_transaction:
            self.run("ROLLBACK")

    def close(self) -> None:
        with self.lock:
            if self._presence:
                self._presence.leave()
            if not self.inherited:
                self._closed = True
                self._sqlite.close()
        locks.close_spares()

    def damaged(self, what: object) -> CorruptError:
        """Return an error which says that the file is damaged, and how."""
        return CorruptError(f"{self.path} is damaged: {what}")

    def _translate(self, error: Exception) -> StorageError:
        """Return our error for an error of SQLite's."""
        if isinstance(error, sqlite3.ProgrammingError):
            return StorageError(f"{self.path} is closed")
        match (getattr(error, "sqlite_errorcode", None) or sqlite3.SQLITE_CORRUPT) & 0xFF:
            case sqlite3.SQLITE_BUSY | sqlite3.SQLITE_PROTOCOL:
                return BusyError(
                    f"{self.path} is busy: another writer kept it for over {self.timeout:g} s"
                )
            case sqlite3.SQLITE_READONLY | sqlite3.SQLITE_PERM:
                return ReadOnlyError(f"cannot write {self.path}: it or its folder is read-only")
            case sqlite3.SQLITE_FULL | sqlite3.SQLITE_IOERR | sqlite3.SQLITE_CANTOPEN:
                return StorageError(f"cannot use {self.path}: {error}")
        # Our statements are fixed and right, so any other refusal means the tables are not ours.
        return self.damaged(error)
