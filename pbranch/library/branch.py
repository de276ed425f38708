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
        """The newest commit. It lacks any changes that are uncommitted."""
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
        """List the commits that lead to this branch or snapshot, merged ones included.

        Args:
            limit: The most commits to list.
            since: List only commits from this time on: a date, a datetime, or text such as
                "2026-12-01" or "3 days ago".
            table: List only commits that changed this table, or any of these tables.

        Returns:
            The commits, newest first. A commit always comes before its parents.

        Raises:
            NotFoundError: No commit has had such a table.
        """
        from pbranch.library.results import Log, public_commit
        from pbranch.operations.log import log

        return Log(map(public_commit, log(*self._at(), limit, since, table)))

    def blame(self, table: str) -> Iterator[Blame]:
        """Find who last changed each row of a table.

        Args:
            table: The table's name.

        Returns:
            An iterator with a `Blame` for each row, in key order. It reads history only as far back
            as those rows need.

        Raises:
            NotFoundError: There is no such table.
        """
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
        """List the commits that changed one row, through renames and renumberings.

        Args:
            table: The table's name.
            key: The row's key, which is a tuple if the key has several columns.

        Returns:
            A `Revision` for each such commit, newest first. The list is empty if the row never
            existed.

        Raises:
            NotFoundError: No commit has had such a table.
        """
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
        """Open an SQL connection to these tables.

        On a branch, what the connection commits becomes the branch's current rows, and
        `Branch.commit` then records those in history. On a snapshot it is read-only. Its own errors
        are those of `sqlite3`.

        Args:
            attach: Other refs to read, each under a schema name: {"old": "v1"} lets a query use
                old.prices. They stay as they are now.
            isolation_level: As for `sqlite3.connect`.
            detect_types: As for `sqlite3.connect`.
            check_same_thread: As for `sqlite3.connect`.
            timeout: With a number, a transaction locks the branch to write, and waits this many
                seconds for the lock. Without one, transactions run side by side and are merged as
                they commit.
            cached_statements: As for `sqlite3.connect`.
            autocommit: As for `sqlite3.connect` from Python 3.12 on. It works on 3.11 too.

        Returns:
            A `sqlite3.Connection`.

        Raises:
            NotFoundError: A ref in `attach` does not exist.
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
        """Write a table as CSV, TSV, JSON or Parquet, or several as a workbook or an SQLite file.

        An existing file is replaced only once the new one is complete.

        Args:
            target: A path, or a text file that was opened with newline="".
            table: The table or tables to write. By default all, so name one for a format that holds
                only one.
            format: Such as "csv" or "xlsx". By default the target's extension tells.
            verbatim: In CSV and TSV, put no apostrophe before text that a spreadsheet would run as
                a formula.
            force: Replace an existing SQLite database.
            on_notice: Called with the text of each notice.
            on_progress: Called now and then with how much is done, and how much there is in all.

        Returns:
            The number of rows that were written.

        Raises:
            NotFoundError: There is no such table.
            InputError: The format is unknown or cannot hold these tables, or the target may not be
                replaced.
        """
        from pbranch.formats.exporting import export
        from pbranch.formats.table_choice import chosen_tables

        snapshot, _keep = self._pinned()
        tables = chosen_tables(table)
        return export(snapshot, target, tables, format, verbatim, force, on_notice, on_progress)


class Snapshot(_Tables):
    """A read-only view of what a ref showed at one moment, which maps names to tables.

    Get one from `Database.at`. It never changes, whatever happens to the ref. `snapshot[name]`
    gives a `Table`, and raises `NotFoundError` if there is none.
    """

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
    """A line of work that you can read and write, which maps names to tables.

    Get one as `db["main"]` or from `Database.branch`. `branch[name]` gives a `Table`, and raises
    `NotFoundError` if there is none. Every write is in the file at once, and `commit` records the
    current rows in history.
    """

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
        """The branch's name."""
        return self._name

    def create_table(
        self, name: str, columns: Mapping[str, str], key: str | Sequence[str] | None = None
    ) -> Table:
        """Create an empty table on this branch.

        Args:
            name: The table's name.
            columns: Each column's SQL type by its name, with any constraints: {"id": "INTEGER",
                "name": "TEXT NOT NULL"}.
            key: The primary key's column, or a tuple of columns, or () for no key. The default is
                the first column.

        Returns:
            The new table.

        Raises:
            InputError: The name is taken, or SQLite refuses the definition.
        """
        from pbranch.operations import tables

        tables.create_table(self._opened, self._name, name, columns, key)
        return self[name]

    def drop_table(self, name: str) -> None:
        """Drop a table from this branch, with its indexes and triggers.

        Args:
            name: The table's name.

        Raises:
            NotFoundError: There is no such table.
            ConstraintError: Rows of another table still refer to it.
        """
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
        """Read a file or a data frame into this branch, wholly or not at all.

        It reads CSV, TSV, JSON, JSON Lines, Parquet, workbooks and SQLite databases. A missing
        table is created, and in an existing one rows are added or updated by key. What an option
        leaves open is detected, and reported in a notice.

        Args:
            source: A path, a folder of Parquet files, a file that is open for binary reading, or a
                pandas, Polars or Arrow frame.
            table: The table's name, by default the file's. From a database or workbook, the tables
                to take.
            exclude: From an SQLite database, the tables to leave out, now and in every sync.
            sheet: From a workbook, the one sheet to read.
            key: The column or columns of the table's key.
            no_key: Give the table no primary key, instead of looking for one. Rows are then matched
                by their content.
            replace: Make the table equal to the file, and so drop the rows and columns that the
                file lacks.
            rename: The new name of each renamed column by its old one. An empty name says that the
                column was dropped.
            message: Also commit, with this message.
            skip_empty: With `message`, make no commit if nothing changed.
            format: Such as "csv" or "xlsx". By default the file's extension or content tells.
            encoding: The text's encoding, such as "cp1252".
            delimiter: The character between columns.
            decimal: The decimal mark, "." or ",".
            header_line: The number of the line that has the columns' names, counting from 1.
            no_header: The file has no line of names.
            skip_footer: How many rows to leave out at the end, such as a total.
            no_quotes: Read double quotes as ordinary characters.
            text: Keep every value as text.
            verbatim: Keep an apostrophe before text that looks like a formula, and take the file's
                numbers even where a spreadsheet seems to have rounded them.
            on_notice: Called with the text of each notice.
            on_progress: Called now and then with how much is done, and how much there is in all.

        Returns:
            How many rows changed in each table, any commit, and the notices.

        Raises:
            InputError: The file is malformed or ambiguous, or does not fit the table. The message
                names the line, and the option that settles it.
            ConstraintError: The rows would break a constraint.
            LimitError: The file has a line, a value or more columns than the limits allow.
        """
        from pbranch.formats.import_options import ImportOptions, chosen_key
        from pbranch.formats.sheets.sheet import ReadOptions
        from pbranch.formats.table_choice import chosen_tables
        from pbranch.library.results import ImportResult, public_commit
        from pbranch.operations.import_file import import_into

        reading = ReadOptions(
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
        """Compare the current rows with the branch's newest commit.

        Returns:
            The uncommitted changes.
        """
        from pbranch.library.diff import diff_of

        state, at = self._at()
        return diff_of(state.commit(at.head).snapshot, at.snapshot)

    def ahead_behind(self) -> dict[str, tuple[int, int]]:
        """Count how far this branch has moved apart from each remote's, as last fetched.

        Returns:
            For each ref such as "origin/main", the number of commits that only this branch has, and
            the number that only the remote's has.
        """
        from pbranch.operations.log import ahead_behind

        return ahead_behind(self._opened.store.read(), self._name)

    def commit(self, message: str, *, author: str | None = None) -> Commit:
        """Record the current rows in history, even if nothing has changed.

        Args:
            message: What the commit is about.
            author: Who made it. The default is the author that `open` was given.

        Returns:
            The new commit.

        Raises:
            InputError: The message or the author is blank.
        """
        from pbranch.library.results import public_commit

        message = check_text("message", message)
        name = self._opened.author if author is None else check_text("author", author)
        made = self._opened.store.write(lambda draft: refs.commit(draft, self._name, message, name))
        return public_commit(made)

    def reset(self, ref: str) -> None:
        """Move the branch to another commit, and drop its uncommitted changes.

        `Database.undo` takes this back.

        Args:
            ref: Where to move. The branch's own name drops only what is uncommitted.

        Raises:
            NotFoundError: There is no such ref.
        """
        self._opened.store.write(lambda draft: refs.reset(draft, self._name, ref))

    def restore(self, ref: str, table: str, keys: Iterable[object] | None = None) -> None:
        """Put one table, or some of its rows, back as a ref has them.

        The result is uncommitted, and the other tables stay as they are.

        Args:
            ref: Where to take the rows from.
            table: The table's name.
            keys: The keys of the rows to put back. By default the whole table is, with its
                definition, indexes and triggers.

        Raises:
            NotFoundError: There is no such ref or table.
            ConstraintError: The result would break a constraint, or a restored foreign key would
                refer to another row, which has since been given the original parent's key.
        """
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
        """Reverse what one commit changed, in a new commit on this branch.

        Args:
            ref: The commit to reverse.
            by: As for `Database.merge`.
            resolve: As for `Database.merge`.
            dry_run: As for `Database.merge`.
            message: As for `Database.merge`.

        Returns:
            The new commit, and what changed.

        Raises:
            MergeConflict: There are conflicts that `resolve` did not settle. Nothing has changed.
            NotFoundError: There is no such ref.
        """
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
        """Repeat what one commit changed, in a new commit on this branch with the same author.

        Args:
            ref: The commit to repeat.
            by: As for `Database.merge`.
            resolve: As for `Database.merge`.
            dry_run: As for `Database.merge`.
            message: As for `Database.merge`.

        Returns:
            The new commit, and what changed.

        Raises:
            MergeConflict: There are conflicts that `resolve` did not settle. Nothing has changed.
            NotFoundError: There is no such ref.
        """
        from pbranch.library.merge_result import MergeResult, public_merge_options
        from pbranch.operations.merge import apply_commit

        with public_merge_options(by, resolve, dry_run, message) as options:
            return MergeResult(apply_commit(self._opened, ref, self._name, False, options))
