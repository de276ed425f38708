"""The records that the library returns: commits, revisions, imports, transfers and operations."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

from msgspec import Struct

from pbranch.model.commit import CommitValue
from pbranch.model.times import moment

if TYPE_CHECKING:
    from pbranch.history.diff import SchemaChange
    from pbranch.library.diff import Diff
    from pbranch.remotes.transfer import Moved
    from pbranch.storage.undo_log import Entry


class Commit(Struct, frozen=True):
    """One point in history.

    Attributes:
        id: Forty hexadecimal digits. The id is a ref, and so is a unique start of four digits or
            more.
        parents: The ids of the commits before it. A merge has two, with the destination's first.
        message: What the commit is about.
        author: Who made it.
        time: When it was made, in UTC.
    """

    id: str
    parents: tuple[str, ...]
    message: str
    author: str
    time: datetime

    def __repr__(self) -> str:
        from pbranch.render import reprs

        return reprs.of_commit(self)


class Log(list[Commit]):
    """A list of commits whose repr shows only the first few."""

    def __repr__(self) -> str:
        from pbranch.render import reprs

        return reprs.of_commits(self)

    def _repr_html_(self) -> str:
        from pbranch.render.html import notebook

        return notebook.of_commits(self)


def public_commit(commit: CommitValue) -> Commit:
    info = commit.info
    parents = tuple([parent.hex() for parent in commit.parents])
    return Commit(commit.id.hex(), parents, info.message, info.author, moment(info.time))


class Revision(Struct, frozen=True):
    """One change to a row, as `Branch.history` lists it.

    Attributes:
        commit: The commit that made the change.
        before: The row before it, or None if the commit added the row.
        after: The row after it, or None if the commit removed the row.
        cells: For each column that differs, its values before and after. It is empty if the row was
            added or removed.
    """

    commit: Commit
    before: dict[str, Any] | None
    after: dict[str, Any] | None
    cells: dict[str, tuple[Any, Any]]


class ShowResult(Struct, frozen=True):
    """A commit together with its changes, as `Database.show` returns it.

    Attributes:
        commit: The commit.
        diff: What it changed from its first parent.
    """

    commit: Commit
    diff: Diff


class ImportResult(Struct, frozen=True):
    """What `Branch.import_file` did.

    Attributes:
        commit: The new commit. It is None without a `message`, or if `skip_empty` left it out.
        counts: For each table, how many rows were added, removed and modified.
        schema: The definitions that were created, altered or dropped.
        notices: What was detected, assumed or left out.
    """

    commit: Commit | None
    counts: dict[str, list[int]]
    schema: list[SchemaChange]
    notices: list[str]


class Blame(Struct, frozen=True, gc=False):
    """A row, and who last changed it, as `Branch.blame` lists it.

    Attributes:
        key: The row's key.
        row: Its current values.
        commit: The last commit that changed it, or None if its last change is uncommitted.
        author: That commit's author. For an uncommitted change, all who have written to the branch
            since its last commit.
    """

    key: Any
    row: dict[str, Any]
    commit: Commit | None
    author: str


class Transfer(Struct, frozen=True):
    """What `Database.fetch` or `Database.push` did.

    Attributes:
        refs: For each ref that moved, its commit's id before and after. None means that there was
            no such ref.
        commits: How many commits were transferred.
        dropped: The commits that a forced push took off the remote's branch, newest first.
    """

    refs: dict[str, tuple[str | None, str | None]]
    commits: int
    dropped: list[Commit]


def public_transfer(moved: Moved) -> Transfer:
    refs = {n: (a.hex() if a else None, b.hex() if b else None) for n, (a, b) in moved.refs.items()}
    return Transfer(refs, moved.commits, list(map(public_commit, moved.dropped)))


class Operation(Struct, frozen=True):
    """One step that can be undone, such as an import, a commit or a merge.

    Attributes:
        number: Its place in the undo log, which counts up.
        time: When it happened, in UTC.
        author: Who did it.
        label: What it did, in words.
        refs: A pair of ids, before and after, for each branch and tag that it changed. An id is a
            ref for the rows at that moment, uncommitted ones included. None in place of an id means
            that there was no such branch or tag.
        set_aside: Only in the result of an undo or redo: for each branch that had been written to
            since the operation, an id for the rows with those writes.
    """

    number: int
    time: datetime
    author: str
    label: str
    refs: dict[str, tuple[str | None, str | None]]
    set_aside: dict[str, str] = {}


def public_operation(entry: Entry, later: Sequence[str] = ()) -> Operation:
    refs = {
        name: (before.shown.hex() if before else None, after.shown.hex() if after else None)
        for name, (before, after) in entry.refs.items()
    }
    set_aside = {name: id for name in later if name in refs and (id := refs[name][0])}
    return Operation(entry.number, moment(entry.time), entry.author, entry.label, refs, set_aside)
