"""What all handles on one open database share."""

import os
from contextlib import suppress
from typing import TYPE_CHECKING

from pbranch.errors import InputError, LimitError, brief
from pbranch.limits import MAX_MESSAGE
from pbranch.rowmap.cells import to_cell
from pbranch.storage.store import Store
from pbranch.storage.value_index import Indexes
from persistence import forks

if TYPE_CHECKING:
    from pbranch.merge.bases import BaseCache
    from pbranch.sql.context import SqlContext
    from pbranch.sql.guarded_writer import GuardedWriter


class OpenDatabase:
    """An open database's store, and the caches that are derived from it.

    The caches are the indexes for `find`, the combined merge bases, and the working copies for SQL.
    The parts that need SQL are imported when first used.
    """

    def __init__(self, store: Store) -> None:
        self.store = store
        self.indexes = Indexes()
        self.bases: BaseCache = {}
        self.author = store.author
        self._made: dict[str, SqlContext] = {}
        self._writer: GuardedWriter | None = None
        forks.on_fork(self, OpenDatabase._after_fork)

    def _after_fork(self) -> None:
        """Replace the indexes and the writer: another thread may have been using them."""
        forks.keep_forever((self.indexes, self._writer))
        self.indexes, self._writer = Indexes(), None
        forks.on_fork(self, OpenDatabase._after_fork)

    @property
    def sql(self) -> "SqlContext":
        if not self._made:
            from pbranch.sql.context import SqlContext

            self._made.setdefault("sql", SqlContext(self.store))  # of racing threads, one wins
        return self._made["sql"]

    @property
    def writer(self) -> "GuardedWriter":
        """The writer for guarded tables. Only the thread that has the write lock may use it."""
        if self._writer is None:
            from pbranch.sql.guarded_writer import GuardedWriter

            self._writer = GuardedWriter(lambda: self.sql)
        return self._writer

    def drop_caches(self) -> None:
        """Drop the caches, so that they keep no old snapshot alive. Needs the write lock."""
        self.indexes.clear()
        self.bases = {}  # not cleared in place: a dry run may be reading the old dict
        if self._made and not self.store.inherited:
            self.sql.forget()
        writer, self._writer = self._writer, None
        if writer:
            writer.close()


def default_author() -> str:
    """Return $PBRANCH_AUTHOR, or else the login name, or else "unknown"."""
    name = next(filter(None, map(os.environ.get, ("PBRANCH_AUTHOR", "USER", "USERNAME"))), "")
    if not name.strip():
        with suppress(ImportError, KeyError):
            import pwd

            name = pwd.getpwuid(os.getuid()).pw_name
    return name.encode(errors="replace").decode().strip() or "unknown"


def check_text(what: str, text: object) -> str:
    """Return `text` if it is a string, not blank and not too long. `what` names it in errors."""
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"the {what} must be text that is not blank, not {brief(text)}")
    if len(text) > MAX_MESSAGE:
        raise LimitError(f"the {what} is over the limit of {MAX_MESSAGE} characters")
    return str(to_cell(text))
