"""The mirrors of one connection: one for its main database, and one for each attached snapshot."""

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
# Pragmas whose effect stays in the database's file, or can make writes to it fail.
_OF_THE_FILE = {
    *("auto_vacuum", "default_cache_size", "encoding"),
    *("max_page_count", "page_size", "schema_version"),
}


class MirrorSet:
    """A connection's mirrors, each in its workspace, and whether their copies can be kept.

    A write that *bypasses* the runner, such as one through `sqlite3.Cursor(connection)`, leaves
    rows that no mirror knows of, so the copy must not be kept. To detect one, call `notice_bypass`
    before each piece of work on the connection, and `note_own_work` after it. Any change between
    one piece of work and the next is a bypass.
    """

    def __init__(
        self,
        internal: InternalCursor,
        attached: Mapping[str, PinnedSnapshot],
        workspaces: Sequence[Workspace],
    ) -> None:
        """Attach the snapshots. `workspaces` has the main database's, then one per snapshot."""
        self._internal = internal
        self._workspaces = workspaces
        self.own = workspaces[0]  # the main database's workspace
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
        self._bypassed = False  # once True, no copy is kept
        self._counted = 0, 0  # `_counters` after our last piece of work

    def load(self, tables: frozenset[tuple[str, str]] | None, writes: bool = False) -> bool:
        """Load these (database, table) pairs, or all for None. Return whether any was missing.

        `writes` says that the statement writes to the main database.
        """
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
        """Whether the main database is large enough to be kept once the connection closes."""
        return self.own.is_kept or self.own.is_to_be_saved

    def note_size(self) -> None:
        self.own.note_size()

    def note_pragma(self, sql: str) -> None:
        """Mark the workspaces as customized if this pragma changes how their files are set up."""
        said = names(sql)
        if said & _OF_THE_FILE and said & {"=", "("}:
            for workspace in self._workspaces:
                workspace.is_customized = True

    def is_sound(self) -> bool:
        return all(workspace.is_sound() for workspace in self.kept)

    def has_caused(self, error: BaseException) -> bool:
        return any(workspace.has_caused(error) for workspace in self.kept)

    def survived_commit(self) -> bool:
        """Return whether the rows just read from the main database can be trusted."""
        self.own.note_writes()
        return not self.own.damaged

    def replace_damaged(self) -> None:
        for mirror, workspace in zip(self.all, self._workspaces):
            if workspace.damaged:
                workspace.replace(mirror.state)
        self.kept = [workspace for workspace in self.kept if workspace.is_kept]

    def _counters(self) -> tuple[int, int]:
        """Return two numbers by which a write shows: total_changes and the schema version.

        A backup into the connection changes only the schema version. That is read only for a copy
        that is yet to be saved, since the stamp of a kept copy shows a backup anyway.
        """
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
        """Leave a duplicate of the main kept copy for other branches, if the copy can be trusted.

        Call this before DDL or a large write, while the open transaction has written nothing.
        """
        if not (self._bypassed or overrides.affect_copy(self.main.state.snapshot.catalog)):
            self.own.before_large_change()

    def leave(self, overrides: Overrides) -> None:
        """Prepare each copy that can be trusted to be kept.

        Call this before the connection closes, and outside a transaction.
        """
        self.notice_bypass()
        for mirror, workspace in zip(self.all, self._workspaces):
            if not (self._bypassed or overrides.affect_copy(mirror.state.snapshot.catalog)):
                workspace.leave()

    def release(self) -> None:
        """Let go of the copies and snapshots, once the connection is closed."""
        for workspace in self._workspaces:
            workspace.put_back()
        for mirror in self.all:
            mirror.forget()
