"""The mirrors of one connection, each in its workspace, and whether those can be trusted."""

import sqlite3
from collections.abc import Callable, Mapping, Sequence

from pbranch.schema.sqltext import names, quote
from pbranch.sql.transaction.overrides import Overrides
from pbranch.sql.working_copy.internal_cursor import InternalCursor
from pbranch.sql.working_copy.mirror import Mirror
from pbranch.sql.working_copy.workspace import Workspace
from pbranch.storage.pinned import PinnedSnapshot

_total_changes: Callable[[sqlite3.Connection], int] = vars(sqlite3.Connection)[
    "total_changes"
].__get__
# The settings that stay in a file, or make it fail.
_OF_THE_FILE = {
    *("auto_vacuum", "default_cache_size", "encoding"),
    *("max_page_count", "page_size", "schema_version"),
}


class MirrorSet:
    """Call `notice_bypass` before each piece of work on the connection, and `note_own_work` after.
    What changes between the two was written around us."""

    def __init__(
        self,
        internal: InternalCursor,
        attached: Mapping[str, PinnedSnapshot],
        workspaces: Sequence[Workspace],
    ) -> None:
        """The workspaces are the connection's own, then one for each attached snapshot."""
        self._internal = internal
        self._workspaces = workspaces
        self.own = workspaces[0]  # that of the main database
        self.main = Mirror(internal, lenient=True)
        self.all = [self.main]
        workspaces[0].start(self.main)
        for (name, other), workspace in zip(attached.items(), workspaces[1:]):
            internal.run(f"ATTACH ? AS {quote(name)}", (workspace.location,))
            mirror = Mirror(internal, name, lenient=True)
            self.all.append(mirror)
            workspace.start(mirror)
            mirror.follow(*other)
            if workspace.is_kept:
                mirror.restart_sequences()
        self.kept = [workspace for workspace in workspaces if workspace.is_kept]
        self._bypassed = False  # the rows are then not to be kept
        self._counted = 0, 0

    def load(self, tables: frozenset[tuple[str, str]] | None, writes: bool = False) -> bool:
        """Load these tables, given by database, or all. Tell whether any was missing."""
        loaded = False
        for mirror, workspace in zip(self.all, self._workspaces):
            wanted = [name for database, name in tables or () if database == mirror.database]
            filled = mirror.load_all() if tables is None else mirror.load(wanted)
            if writes and mirror is self.main and mirror.state.snapshot.catalog.derived:
                every = mirror.state.snapshot.catalog.derived
                filled |= mirror.before_write(every if tables is None else wanted)
            if filled:
                loaded = True
                workspace.note_size()
        return loaded

    @property
    def will_keep(self) -> bool:
        """Is the main database large enough to be kept once the connection closes?"""
        return self.own.is_kept or self.own.is_to_be_saved

    def note_size(self) -> None:
        self.own.note_size()

    def note_pragma(self, sql: str) -> None:
        said = names(sql)
        if said & _OF_THE_FILE and said & {"=", "("}:
            for workspace in self._workspaces:
                workspace.is_customized = True

    def is_sound(self) -> bool:
        return all(workspace.is_sound() for workspace in self.kept)

    def is_to_blame(self, error: BaseException) -> bool:
        return any(workspace.is_to_blame(error) for workspace in self.kept)

    def survived_commit(self) -> bool:
        """Can the rows that were just read from the main database be trusted?"""
        self.own.note_writes()
        return not self.own.damaged

    def replace_damaged(self) -> None:
        for mirror, workspace in zip(self.all, self._workspaces):
            if workspace.damaged:
                workspace.replace(mirror.state)
        self.kept = [workspace for workspace in self.kept if workspace.is_kept]

    def _counters(self) -> tuple[int, int]:
        """What shows a write. A backup into the connection shows only in the schema's version,
        unless the copy is kept already."""
        internal = self._internal
        changes = _total_changes(internal.connection)
        if internal.connection.in_transaction or not self.own.is_to_be_saved:
            return changes, self._counted[1]
        with internal.own():
            return changes, internal.value("PRAGMA schema_version")

    def notice_bypass(self) -> None:
        self._bypassed = self._bypassed or self._counters() != self._counted

    def note_own_work(self) -> None:
        for workspace in self.kept:
            workspace.note_writes()
        self._counted = self._counters()

    def before_large_change(self, overrides: Overrides) -> None:
        """Before DDL or a large write, while the main database has nothing uncommitted."""
        if not (self._bypassed or overrides.reach_copy(self.main.state.snapshot.catalog)):
            self.own.before_large_change()

    def leave(self, overrides: Overrides) -> None:
        """Before the connection closes, and outside a transaction."""
        self.notice_bypass()
        for mirror, workspace in zip(self.all, self._workspaces):
            if not (self._bypassed or overrides.reach_copy(mirror.state.snapshot.catalog)):
                workspace.leave()

    def release(self) -> None:
        """Let go of the copies and snapshots, once the connection is closed."""
        for workspace in self._workspaces:
            workspace.put_back()
        for mirror in self.all:
            mirror.forget()
