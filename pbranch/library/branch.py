"""Branches, and read-only snapshots. Both map names to tables."""

from __future__ import annotations

import sqlite3
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from os import PathLike
from typing import TYPE_CHECKING, BinaryIO, TextIO

from pbranch.errors import InputError, brief
from pbranch.library.plain_callable import plain_callable
from pbranch.library.table import Table
from pbranch.memory.cycle_collector import paused_gc
from pbranch.model.state import BranchValue, State
from pbranch.operations import refs
from pbranch.operations.open_database import OpenDatabase, check_text
from pbranch.schema.sqltext import fold
from pbranch.storage.pinned import PinnedSnapshot

if TYPE_CHECKING:
    from datetime import date

    from pbranch.library.diff import Diff
    from pbranch.library.merge_result import By, MergeResult, Resolve
    from pbranch.library.results import Blame, Commit, ImportResult, Revision
    from pbranch.model.write_batch import Frame


class _Tables(Mapping[str, Table]):
    """What can be done with a branch and with a snapshot alike."""

    _opened: OpenDatabase
    _source: str | PinnedSnapshot
    _name: str  # the ref

    @abstractmethod
    def _at(self) -> tuple[State, BranchValue]: ...

    def _pinned(self) -> PinnedSnapshot:
        state, at = self._at()
        return PinnedSnapshot(at.snapshot, state.archive)

    def __getitem__(self, name: str) -> Table:
        _state, at = self._at()
        return Table(self._opened, self._source, self._name, at.snapshot.table(name))

    def __contains__(self, name: object) -> bool:
        _state, at = self._at()
        return isinstance(name, str) and fold(name) in at.snapshot.tables

    def __iter__(self) -> Iterator[str]:
        _state, at = self._at()
        return iter(sorted(schema.name for schema in at.snapshot.catalog.schemas))

    def __len__(self) -> int:
        _state, at = self._at()
        return len(at.snapshot.tables)

    @property
    def head(self) -> Commit:
        from pbranch.library.results import public_commit

        state, at = self._at()
        return public_commit(state.commit(at.head))

    def log(
        self,
        limit: int | None = None,
        *,
        since: str | date | None = None,
        table: str | Sequence[str] | None = None,
    ) -> list[Commit]:
        """The head and its ancestors, merged ones included. None comes before a child of it.

        `since` keeps those made from then on, and `table` those that changed it, or any of several.
        """
        from pbranch.library.results import Log, public_commit
        from pbranch.operations.log import log

        return Log(map(public_commit, log(*self._at(), limit, since, table)))

    def blame(self, table: str) -> Iterator[Blame]:
        """Each row as it is now, in key order, with who last changed it. O(rows + changes)."""
        from pbranch.library.results import Blame, public_commit
        from pbranch.operations.log import UNCOMMITTED, blame

        state, at = self._at()
        found = at.snapshot.table(table)
        batches = blame(state, at, found)
        commits: dict[bytes, Commit | None] = {UNCOMMITTED: None}
        authors = {UNCOMMITTED: ", ".join(at.authors) or "unknown"}

        def next_batch() -> list[Blame]:
            with paused_gc():
                keys, rows, ids = next(batches, ((), (), ()))
                for id in set(ids).difference(commits):
                    commits[id] = commit = public_commit(state.commit(id))
                    authors[id] = commit.author
                credits = map(commits.get, ids), map(authors.__getitem__, ids)
                return list(map(Blame, keys, map(found.schema.named, rows), *credits))

        return chain.from_iterable(iter(next_batch, []))

    def history(self, table: str, key: object) -> list[Revision]:
        """Each commit that changed a row, newest first."""
        state, at = self._at()
        if not isinstance(table, str):
            raise InputError(f"{brief(table)} is not a table name")
        from pbranch.history.row_history import row_history
        from pbranch.library.results import Revision, public_commit

        found = row_history(state.commit, at.head, at.snapshot, table, key)
        return [
            Revision(public_commit(commit), row.before, row.after, row.cells)
            for commit, row in found
        ]

    @plain_callable
    def connect(
        self,
        *,
        attach: Mapping[str, str] | None = None,
        isolation_level: str | None = "",
        detect_types: int = 0,
        check_same_thread: bool = True,
        timeout: float | None = None,
        cached_statements: int = 128,
        autocommit: bool | int = -1,
    ) -> sqlite3.Connection:
        """Open an SQL connection. What it commits is on the branch; a snapshot's is read-only.

        `attach` maps schema names to refs, which a query can then join, as they are now.
        Connections with a `timeout` lock the branch to write, and wait that many seconds. The
        other arguments are those of `sqlite3.connect`.
        """
        from pbranch.sql.connection.dbapi import connect

        self._at()
        if not isinstance(attach, Mapping | None):
            raise InputError(f"attach must map names to refs, not be {brief(attach)}")
        if timeout is not None and not (isinstance(timeout, int | float) and timeout >= 0):
            raise InputError(f"timeout must be a number of seconds, not {brief(timeout)}")
        others = {name: Snapshot(self._opened, r)._pinned() for name, r in (attach or {}).items()}
        options = isolation_level, detect_types, check_same_thread, timeout, cached_statements
        connection = connect(self._opened.sql, self._source, others, *options)
        connection.autocommit = autocommit
        return connection

    def export(
        self,
        target: str | PathLike[str] | TextIO,
        *,
        table: str | Sequence[str] | None = None,
        format: str | None = None,
        verbatim: bool = False,
        force: bool = False,
        on_notice: Callable[[str], None] = lambda notice: None,
        on_progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> int:
        """Write a table as CSV, JSON or Parquet, or all as xlsx or SQLite. Return how many rows.

        The options are those of `pbranch export`. A file is replaced only once it is whole.
        """
        from pbranch.formats.exporting import export
        from pbranch.formats.table_choice import chosen_tables

        snapshot, _keep = self._pinned()
        tables = chosen_tables(table)
        return export(snapshot, target, tables, format, verbatim, force, on_notice, on_progress)


class Snapshot(_Tables):
    """What a ref showed at one moment. It never changes, whatever happens to the ref."""

    def __init__(
        self, opened: OpenDatabase, ref: str, at: tuple[State, BranchValue] | None = None
    ) -> None:
        self._opened = opened
        self._name = ref
        self._state = state = at[0] if at else opened.store.read()
        self._value = at[1] if at else state.resolve(ref)
        self._source = PinnedSnapshot(self._value.snapshot, state.archive)

    def _at(self) -> tuple[State, BranchValue]:
        return self._state, self._value

    def __repr__(self) -> str:
        return f"<Snapshot of {self._name!r}>"


class Branch(_Tables):
    """A head commit and a current snapshot. Every write is durable at once, committed or not."""

    def __init__(self, opened: OpenDatabase, name: str) -> None:
        self._opened = opened
        self._source = self._name = name

    def _at(self) -> tuple[State, BranchValue]:
        state = self._opened.store.read()
        return state, state.branch(self._name)

    def __repr__(self) -> str:
        return f"<Branch {self._name!r}>"

    @property
    def name(self) -> str:
        return self._name

    def create_table(
        self, name: str, columns: Mapping[str, str], key: str | Sequence[str] | None = None
    ) -> Table:
        """Create a table on this branch from its columns' SQL types, constraints included.

        `key` is a column or a tuple of them, the first column by default. `()` means no key.
        """
        from pbranch.operations import tables

        tables.create_table(self._opened, self._name, name, columns, key)
        return self[name]

    def drop_table(self, name: str) -> None:
        """Drop a table from this branch, with its indexes and triggers."""
        from pbranch.operations import tables

        tables.drop_table(self._opened, self._name, name)

    def import_file(
        self,
        source: str | PathLike[str] | BinaryIO | Frame,
        *,
        table: str | Sequence[str] | None = None,
        exclude: str | Sequence[str] | None = None,
        sheet: str | None = None,
        key: str | Sequence[str] | None = None,
        no_key: bool = False,
        replace: bool = False,
        rename: Mapping[str, str] | None = None,
        message: str | None = None,
        skip_empty: bool = False,
        format: str | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        header_line: int | None = None,
        no_header: bool = False,
        skip_footer: int = 0,
        no_quotes: bool = False,
        text: bool = False,
        verbatim: bool = False,
        on_notice: Callable[[str], None] = lambda notice: None,
        on_progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> ImportResult:
        """Bring in a file of any known format, or a data frame, wholly or not at all.

        The options are those of `pbranch import`. What was detected or guessed is told to
        `on_notice` at once, and listed in the result.
        """
        from pbranch.formats.import_options import ImportOptions, chosen_key
        from pbranch.formats.sheets.sheet import Reading
        from pbranch.formats.table_choice import chosen_tables
        from pbranch.library.results import ImportResult, public_commit
        from pbranch.operations.import_file import import_into

        reading = Reading(
            encoding,
            delimiter,
            decimal,
            header_line,
            text,
            verbatim,
            no_quotes,
            no_header,
            skip_footer,
            on_notice,
            on_progress,
        )
        tables, renames = chosen_tables(table), {} if rename is None else rename
        options = ImportOptions(tables, chosen_key(key, no_key), replace, format, reading, renames)
        options = options._replace(exclude=chosen_tables(exclude or None) or (), sheet=sheet)
        done = import_into(self._opened, self._name, source, options.checked(), message, skip_empty)
        commit = public_commit(done.commit) if done.commit else None
        return ImportResult(commit, done.counts, done.schema, done.notices)

    def status(self) -> Diff:
        """What is uncommitted."""
        from pbranch.library.diff import diff_of

        state, at = self._at()
        return diff_of(state.commit(at.head).snapshot, at.snapshot)

    def ahead_behind(self) -> dict[str, tuple[int, int]]:
        """For each remote's branch of this name, as last fetched: how many commits only this
        branch has, and how many only that one."""
        from pbranch.operations.log import ahead_behind

        return ahead_behind(self._opened.store.read(), self._name)

    def commit(self, message: str, *, author: str | None = None) -> Commit:
        """Record the current snapshot in history, even if it has not changed. O(1)."""
        from pbranch.library.results import public_commit

        message = check_text("message", message)
        name = self._opened.author if author is None else check_text("author", author)
        made = self._opened.store.write(lambda draft: refs.commit(draft, self._name, message, name))
        return public_commit(made)

    def reset(self, ref: str) -> None:
        """Move the branch to a ref, dropping what is uncommitted. `name~0` drops only that."""
        self._opened.store.write(lambda draft: refs.reset(draft, self._name, ref))

    def restore(self, ref: str, table: str, keys: Iterable[object] | None = None) -> None:
        """Put a table back as a ref has it, with its indexes and triggers, or only some rows."""
        from pbranch.operations.restore import restore

        restore(self._opened, self._name, ref, table, keys)

    def revert(
        self,
        ref: str,
        *,
        by: By = "cell",
        resolve: Resolve = None,
        dry_run: bool = False,
        message: str | None = None,
    ) -> MergeResult:
        """Undo what one commit changed, in a new commit. The options are those of a merge."""
        from pbranch.library.merge_result import MergeResult, public_merge_options
        from pbranch.operations.merge import apply_commit

        with public_merge_options(by, resolve, dry_run, message) as options:
            return MergeResult(apply_commit(self._opened, ref, self._name, True, options))

    def cherry_pick(
        self,
        ref: str,
        *,
        by: By = "cell",
        resolve: Resolve = None,
        dry_run: bool = False,
        message: str | None = None,
    ) -> MergeResult:
        """Repeat what one commit changed, in a new commit. The options are those of a merge."""
        from pbranch.library.merge_result import MergeResult, public_merge_options
        from pbranch.operations.merge import apply_commit

        with public_merge_options(by, resolve, dry_run, message) as options:
            return MergeResult(apply_commit(self._opened, ref, self._name, False, options))
