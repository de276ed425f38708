"""Talking to SQLite: recognising a file, waiting for locks, and translating errors."""

import os
import sqlite3
import time
from _thread import RLock
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from persistence.errors import BusyError, CorruptError, FormatError, ReadOnlyError, StorageError
from persistence.format import APPLICATION_ID, MAX_PAYLOAD, VERSION

# SQLite's own waits lengthen until a busy writer starves the others, and Ctrl-C cannot end them.
_SQLITE_WAIT = 0.005


def uri(path: str, options: str) -> str:
    raw = os.fsencode(os.path.abspath(path))
    escaped = "".join(f"%{byte:02x}" if byte > 127 or byte in b"%?#" else chr(byte) for byte in raw)
    return f"file://{'/' * (os.sep != '/')}{escaped}?{options}"


def read_header(path: str) -> tuple[int, int] | None:
    """Return an SQLite file's application id and user version, or None for any other file.

    Nothing is written or recovered. SQLite does the reading, because closing a descriptor of our
    own would drop every lock that this process holds on the file.
    """
    try:
        connection = sqlite3.connect(uri(path, "mode=ro&immutable=1"), uri=True)
    except sqlite3.Error as error:
        raise StorageError(f"cannot open {path}: {_why_unopened(path, error)}") from None
    try:
        connection.execute("PRAGMA writable_schema = ON")  # read the header of a short file too
        (application,) = connection.execute("PRAGMA application_id").fetchone()
        (version,) = connection.execute("PRAGMA user_version").fetchone()
    except sqlite3.Error:
        return None
    finally:
        connection.close()
    return (application, version) if os.path.getsize(path) > 1 else None  # SQLite ignores one byte


def require_known_version(path: str, version: int) -> None:
    if version > VERSION:
        raise FormatError(
            f"{path} has format version {version}, and this pbranch reads up to {VERSION}:"
            " upgrade pbranch"
        )


def read_only_options(path: str) -> str:
    """Choose how to open a file for reading so that nothing is left beside it."""
    if os.access(path, os.W_OK) and os.access(os.path.dirname(os.path.realpath(path)), os.W_OK):
        return "mode=rw"  # only a connection that could write removes the -wal and -shm files
    return "mode=ro" if os.path.exists(os.path.realpath(path) + "-wal") else "mode=ro&immutable=1"


def _refuse_foreign(path: str, readonly: bool) -> None:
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
    """Changes whenever someone writes the file."""
    try:
        found = os.stat(path)
    except OSError:
        return "absent"
    return found.st_mtime_ns, found.st_size, os.path.exists(path + "-wal")


def _why_unopened(path: str, error: sqlite3.Error) -> str:
    folder = os.path.dirname(os.path.abspath(path))
    if not os.path.isdir(folder):
        return f"there is no folder {folder}"
    if not os.access(*((path, os.R_OK) if os.path.exists(path) else (folder, os.W_OK))):
        return "permission denied"
    return str(error)


class Connection:
    """One SQLite connection that threads may share, and that raises only our errors."""

    def __init__(self, path: str, *, readonly: bool, durable: bool, timeout: float) -> None:
        if not path or "\0" in path or any("\ud800" <= c < "\udc80" for c in path):
            raise StorageError(f"{path!r} is not a file name")
        _refuse_foreign(path, readonly)
        self.path = path
        self.timeout = timeout
        self.reconnections = 0
        self._absolute = os.path.realpath(path)
        self._readonly, self._durable = readonly, durable
        self._lock = RLock()
        self._closed = False
        self._connect()

    def _connect(self) -> None:
        path, outline = self.path, _outline(self._absolute)
        options = read_only_options(self._absolute) if self._readonly else "mode=rwc"
        try:
            self._sqlite = sqlite3.connect(
                uri(self._absolute, options),
                uri=True,
                timeout=_SQLITE_WAIT,
                isolation_level=None,
                check_same_thread=False,
            )
        except sqlite3.Error as error:
            raise StorageError(f"cannot open {path}: {_why_unopened(path, error)}") from None
        self._sqlite.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, 2 * MAX_PAYLOAD)
        self._cursor = self._sqlite.cursor()
        self._frozen_as: object = None
        try:
            self.run(f"PRAGMA synchronous = {'FULL' if self._durable else 'NORMAL'}")
            self.run(f"PRAGMA fullfsync = {self._durable}")
            self.run(f"PRAGMA query_only = {self._readonly}")
            self.run("PRAGMA trusted_schema = OFF")
            self.run("PRAGMA secure_delete = OFF")
            self.run(f"PRAGMA journal_size_limit = {8 << 20}")
        except BaseException:
            self.close()
            raise
        self._frozen_as = outline if "immutable" in options else None

    def _thaw(self) -> None:
        """SQLite never looks at an immutable file again, but its owner may still write it."""
        if not self._closed and _outline(self._absolute) != self._frozen_as:
            self._sqlite.close()
            self.reconnections += 1
            self._connect()

    def run(self, sql: str, parameters: Sequence[object] = ()) -> list[Any]:
        """Run one statement to its end, trying again while the file is locked."""
        deadline = None
        while True:
            try:
                with self._lock:
                    if self._frozen_as:
                        self._thaw()
                    return self._cursor.execute(sql, parameters).fetchall()
            except (sqlite3.Error, UnicodeDecodeError) as error:
                translated = self._translate(error)
                deadline = deadline or time.monotonic() + self.timeout
                if not isinstance(translated, BusyError) or time.monotonic() >= deadline:
                    raise translated from None
            time.sleep(0.0005)

    def run_many(self, sql: str, rows: Iterable[Sequence[object]]) -> None:
        """Run a write for each row, inside a transaction."""
        try:
            with self._lock:
                self._sqlite.executemany(sql, rows)
        except sqlite3.Error as error:
            raise self._translate(error) from None

    @contextmanager
    def impatient(self) -> Iterator[None]:
        """Fail rather than wait for the turn to write."""
        timeout = self.timeout
        try:
            self.timeout = 0
            yield
        finally:
            self.timeout = timeout

    def value(self, sql: str) -> Any:
        return self.run(sql)[0][0]

    def rollback(self) -> None:
        """End any open transaction. SQLite ends one by itself after some errors."""
        if not self._closed and self._sqlite.in_transaction:
            self.run("ROLLBACK")

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._sqlite.close()

    def damaged(self, what: object) -> CorruptError:
        return CorruptError(f"{self.path} is damaged: {what}")

    def _translate(self, error: Exception) -> StorageError:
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
