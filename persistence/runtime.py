"""Checking that this process's SQLite library can be used."""

import sqlite3
from _thread import allocate_lock, start_new_thread

from persistence import forks
from persistence.errors import StorageError

_OLDEST = 3, 38
_PATIENCE = 5.0


def require_usable_sqlite() -> None:
    """Raise StorageError if SQLite is too old, or a fork has left it deadlocked."""
    if sqlite3.sqlite_version_info < _OLDEST:
        found, needed = (".".join(map(str, v)) for v in (sqlite3.sqlite_version_info, _OLDEST))
        raise StorageError(
            f"pbranch needs SQLite {needed} or later, and this Python has {found}:"
            " use a Python that is built with a newer one"
        )
    if forks.among_threads:
        if not _answers():
            raise StorageError(
                "SQLite is stuck, because another thread was using it when this process was forked."
                ' Fork before starting threads, or start the process with the "spawn" method'
            )
        forks.among_threads = False


def _answers() -> bool:
    """Tell whether SQLite runs a trivial statement in time, trying it in another thread.

    A thread that a fork cut short may hold one of SQLite's global mutexes forever.
    """
    done = allocate_lock()

    def ask() -> None:
        try:
            connection = sqlite3.connect(":memory:")
            connection.execute("CREATE TABLE t AS SELECT random()")
            connection.close()
        finally:
            done.release()

    done.acquire()
    start_new_thread(ask, ())
    return done.acquire(timeout=_PATIENCE)
