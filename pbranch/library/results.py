"""What the library's history, merge and import operations return."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any

from msgspec import Struct

from pbranch.model.commit import CommitValue
from pbranch.model.presenting import as_html, as_text
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.times import moment
from pbranch.storage.pinned import PinnedSnapshot

if TYPE_CHECKING:
    from pbranch.history.diff import Diff, SchemaChange
    from pbranch.merge.conflict import Conflict, Renumbered


class Commit(Struct, frozen=True):
    """One point in history. Its `id`, or any unique prefix of it, is a ref."""

    id: str
    parents: tuple[str, ...]
    message: str
    author: str
    time: datetime

    def __repr__(self) -> str:
        return as_text("commit", self)


class Log(list[Commit]):
    def __repr__(self) -> str:
        return as_text("commits", self)

    def _repr_html_(self) -> str:
        return as_html("commits", self)


def public(commit: CommitValue) -> Commit:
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


class MergeResult:
    """What a merge, revert or cherry-pick did, or with `dry_run` would do.

    `commit` is None if there was nothing to do, and in a dry run. Only a dry run has `conflicts`.
    `renumbered` lists the rows that got another key.
    """

    def __init__(
        self,
        before: PinnedSnapshot,
        after: SnapshotValue,
        commit: Commit | None,
        conflicts: list[Conflict],
        renumbered: Sequence[Renumbered] = (),
    ) -> None:
        self._before = before
        self._after = after
        self.commit = commit
        self.conflicts = conflicts
        self.renumbered = list(renumbered)

    @cached_property
    def diff(self) -> Diff:
        """The changes to the destination, without those in conflict. Worked out on first use."""
        from pbranch.history.diff import diff

        return diff(self._before.snapshot, self._after)

    def __repr__(self) -> str:
        return f"<MergeResult commit={self.commit and self.commit.id} conflicts={self.conflicts}>"
