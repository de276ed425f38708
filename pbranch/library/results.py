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
    """One point in history. Its `id`, or any unique prefix of it, is a ref."""

    id: str
    parents: tuple[str, ...]
    message: str
    author: str
    time: datetime

    def __repr__(self) -> str:
        from pbranch.render import reprs

        return reprs.of_commit(self)


class Log(list[Commit]):
    """A list that shows only its first items."""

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
    """A commit that changed a row. None stands for no row."""

    commit: Commit
    before: dict[str, Any] | None
    after: dict[str, Any] | None
    cells: dict[str, tuple[Any, Any]]  # as in a diff: what differs, if both rows exist


class ShowResult(Struct, frozen=True):
    """A commit, and what it changed from its first parent."""

    commit: Commit
    diff: Diff


class ImportResult(Struct, frozen=True):
    """What an import did. `commit` is None without a message, or if it was skipped."""

    commit: Commit | None
    counts: dict[str, list[int]]  # by table: how many rows were added, removed and modified
    schema: list[SchemaChange]
    notices: list[str]


class Blame(Struct, frozen=True, gc=False):
    """A row, and who last changed it. `commit` is None while that change is uncommitted."""

    key: Any
    row: dict[str, Any]
    commit: Commit | None
    author: str


class Transfer(Struct, frozen=True):
    """What a fetch or push did.

    `refs` has each ref that it moved, with its commit's id before and after, or None.
    `dropped` has the commits that a forced push took off the remote's branch, newest first.
    """

    refs: dict[str, tuple[str | None, str | None]]
    commits: int
    dropped: list[Commit]


def public_transfer(moved: Moved) -> Transfer:
    refs = {n: (a.hex() if a else None, b.hex() if b else None) for n, (a, b) in moved.refs.items()}
    return Transfer(refs, moved.commits, list(map(public_commit, moved.dropped)))


class Operation(Struct, frozen=True):
    """One step that can be undone.

    `refs` has each branch and tag that it changed, with a commit's id for its rows before and
    after, uncommitted ones included. None stands for no such ref. Only the result of an undo or
    redo has `set_aside`: the branches that had been written to since, with an id for those rows.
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
