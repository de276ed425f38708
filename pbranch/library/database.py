"""A database: its branches, and the operations that span them."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Literal

from pbranch.library.branch import Branch, Snapshot
from pbranch.library.transaction import Transaction
from pbranch.model.state import MAIN
from pbranch.operations import refs
from pbranch.operations.open_database import OpenDatabase, check_text

if TYPE_CHECKING:
    from pbranch.library.diff import Diff
    from pbranch.library.merge_result import By, MergeResult, Resolve, SyncResult
    from pbranch.library.results import Operation, ShowResult, Transfer


class Database(Mapping[str, Branch]):
    """Maps names to branches. Get one from `pbranch.open`. Threads may share it.

    A *ref* is a branch, a tag, a commit's id or a unique prefix of it, or any of them with `~N`.
    """

    def __init__(self, opened: OpenDatabase) -> None:
        self._opened = opened
        self._store = opened.store

    def __getitem__(self, name: str) -> Branch:
        self._store.read().branch(name)
        return Branch(self._opened, name)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._store.read().branches

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(self._store.read().branches))

    def __len__(self) -> int:
        return len(self._store.read().branches)

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __enter__(self) -> Database:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Drop open transactions and leave one tidy file. Nothing is lost without it."""
        self._store.close(self._opened.forget_derived)

    def at(self, ref: str) -> Snapshot:
        """A read-only snapshot. That of a branch includes what is uncommitted."""
        return Snapshot(self._opened, ref)

    def transaction(self, label: str | None = None) -> Transaction:
        """For a `with` block: one transaction over all branches, rolled back on an exception.

        It nests inside any that this thread has open. O(1). With a `label` it is an operation,
        which `undo` can take back even if it only writes rows.
        """
        return Transaction(self._store, None if label is None else check_text("label", label))

    def begin(self) -> Transaction:
        """Open such a transaction now, to be ended by its `commit` or `rollback`."""
        return Transaction(self._store).__enter__()

    def branch(self, name: str, ref: str = MAIN) -> Branch:
        """Create a branch from a ref, first committing what is uncommitted there. O(1)."""
        self._store.write(lambda draft: refs.create_branch(draft, name, ref))
        return Branch(self._opened, name)

    def rename_branch(self, name: str, new_name: str) -> Branch:
        self._store.write(lambda draft: refs.rename_branch(draft, name, new_name))
        return Branch(self._opened, new_name)

    def delete_branch(self, name: str) -> None:
        """Delete a branch. Commits that other branches or tags lead to stay."""
        self._store.write(lambda draft: refs.delete_branch(draft, name))

    @property
    def tags(self) -> dict[str, str]:
        """Each tag's commit id, in order of name."""
        return {name: id.hex() for name, id in sorted(self._store.read().tags.items())}

    def tag(self, name: str, ref: str = MAIN) -> None:
        """Name what a ref shows, first committing what is uncommitted there."""
        self._store.write(lambda draft: refs.create_tag(draft, name, ref))

    def delete_tag(self, name: str) -> None:
        self._store.write(lambda draft: refs.delete_tag(draft, name))

    def diff(self, a: str, b: str | None = None) -> Diff:
        """What turns ref `a` into ref `b`, which is main by default. O(changes).

        `diff("A...B")` is what B changed since the base from which a merge of the two would start.
        """
        from pbranch.library.diff import diff_of
        from pbranch.operations import compare

        state = self._store.read()
        before, after, _ = compare.sides(self._opened, state, a, b, MAIN)
        return diff_of(before.snapshot, after.snapshot)

    def show(self, ref: str = MAIN) -> ShowResult:
        """A commit, or a branch's head, with what it changed from its first parent."""
        from pbranch.library.results import ShowResult

        commit = self.at(ref).head
        return ShowResult(commit, self.diff((*commit.parents, commit.id)[0], commit.id))

    def merge(
        self,
        src: str,
        dst: str = MAIN,
        *,
        base: Literal["latest", "fork"] = "latest",
        by: By = "cell",
        resolve: Resolve = None,
        dry_run: bool = False,
        message: str | None = None,
        renumber: bool = False,
    ) -> MergeResult:
        """Merge a ref into a branch, or raise `MergeConflict` and change nothing.

        `resolve` is "ours" (dst), "theirs", or a function from a `Conflict` to one of those, a
        row, or None for no row. A dry run changes nothing, and lists conflicts in its result.
        `renumber` keeps both rows where the sides added different ones under one integer key.
        """
        from pbranch.library.merge_result import MergeResult, public_merge_options
        from pbranch.operations.merge import merge_branch

        with public_merge_options(by, resolve, dry_run, message, renumber) as options:
            return MergeResult(merge_branch(self._opened, src, dst, base, options))

    @property
    def remotes(self) -> dict[str, str]:
        """Each remote's location, in order of name."""
        from pbranch.remotes import tracking

        return tracking.remotes(self._store.read())

    def remote(self, name: str, location: str | os.PathLike[str]) -> None:
        """Name another pbranch file, a folder or a URL, or give a name a new location."""
        from pbranch.operations import remotes

        remotes.add(self._store, name, location)

    def delete_remote(self, name: str) -> None:
        """Forget a remote, and the refs that were fetched from it."""
        from pbranch.operations import remotes

        remotes.delete(self._store, name)

    def fetch(
        self,
        remote: str | os.PathLike[str] = "origin",
        *,
        on_notice: Callable[[str], None] = lambda notice: None,
        on_progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> Transfer:
        """Bring in a remote's new commits and tags. Its `main` becomes the ref `origin/main`."""
        from pbranch.library.results import public_transfer
        from pbranch.operations import remotes

        listener = remotes.listener(on_notice, on_progress)
        return public_transfer(remotes.fetch(self._store, remote, listener))

    def pull(
        self,
        remote: str | os.PathLike[str] = "origin",
        branch: str = MAIN,
        *,
        base: Literal["latest", "fork"] = "latest",
        by: By = "cell",
        resolve: Resolve = None,
        dry_run: bool = False,
        message: str | None = None,
        renumber: bool = False,
        on_notice: Callable[[str], None] = lambda notice: None,
        on_progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> MergeResult:
        """Fetch, and move a branch up to the remote's. If both have changed, merge the two."""
        from pbranch.library.merge_result import MergeResult, public_merge_options
        from pbranch.operations import remotes

        listener = remotes.listener(on_notice, on_progress)
        with public_merge_options(by, resolve, dry_run, message, renumber) as options:
            return MergeResult(remotes.pull(self._opened, remote, branch, base, options, listener))

    def push(
        self,
        remote: str | os.PathLike[str] = "origin",
        branch: str = MAIN,
        *,
        force: bool = False,
        on_notice: Callable[[str], None] = lambda notice: None,
        on_progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> Transfer:
        """Send a branch and its tags, first committing what is uncommitted there.

        It is refused if the remote's branch would lose commits, unless `force` is given.
        """
        from pbranch.library.results import public_transfer
        from pbranch.operations import remotes

        listener = remotes.listener(on_notice, on_progress)
        return public_transfer(remotes.push(self._store, remote, branch, force, listener))

    def checkout(
        self,
        plain: str | os.PathLike[str],
        branch: str = MAIN,
        *,
        on_notice: Callable[[str], None] = lambda notice: None,
    ) -> None:
        """Make an ordinary SQLite file of a branch, or switch one that has no unsynced changes."""
        from pbranch.operations.checkout import checkout

        checkout(self._store, plain, branch, on_notice)

    def sync(
        self,
        plain: str | os.PathLike[str],
        *,
        by: By = "cell",
        resolve: Resolve = None,
        dry_run: bool = False,
        message: str | None = None,
        renumber: bool = False,
        on_notice: Callable[[str], None] = lambda notice: None,
    ) -> SyncResult:
        """Merge a checkout or an imported database with its branch, both ways.

        Ours is the branch. A conflict changes neither. With `renumber`, the rows of the file keep
        their keys, which its program may be holding.
        """
        from pbranch.library.merge_result import SyncResult, public_merge_options
        from pbranch.operations.sync import sync

        with public_merge_options(by, resolve, dry_run, message, renumber) as options:
            return SyncResult(*sync(self._opened, plain, options, on_notice))

    def undo(self) -> Operation:
        """Put the refs that the last operation changed, and their uncommitted rows, back as they
        were. Again, and the one before goes. The result is the undo's own operation."""
        from pbranch.library.results import public_operation
        from pbranch.operations.undo import reverse

        return public_operation(*reverse(self._store, redo=False))

    def redo(self) -> Operation:
        """Take back the last undo, unless another operation has followed it."""
        from pbranch.library.results import public_operation
        from pbranch.operations.undo import reverse

        return public_operation(*reverse(self._store, redo=True))

    def reflog(self) -> list[Operation]:
        """The operations that are remembered, newest first."""
        from pbranch.library.results import public_operation
        from pbranch.storage.undo_log import entries

        return list(map(public_operation, entries(self._store.read())))

    def backup(self, target: str | os.PathLike[str], *, force: bool = False) -> None:
        """Copy the whole database to a file, wholly or not at all. Others may go on writing."""
        from pbranch.operations.backup import backup

        backup(self._store, target, force)

    def gc(self) -> None:
        """Remove what no branch, tag or live snapshot leads to, and shrink the file.

        The undo history and the kept working copies go too, so that deleted rows do not linger.
        """
        from pbranch.operations import maintenance

        maintenance.gc(self._opened)

    def check(self) -> list[str]:
        """Verify every reachable node, commit and ref in the file, and describe what is damaged.

        If nothing is, name the tables on branches whose rows break their own constraints.
        """
        from pbranch.operations import maintenance

        return maintenance.check(self._store)

    @property
    def unversioned_tables(self) -> list[str]:
        """The tables and views that other programs made in the file itself, on no branch."""
        disk = self._store.disk
        self._store.read()
        return disk.file.foreign_tables() if disk else []


def merge_by_key(
    db: Database,
    src: str,
    dst: str,
    *,
    base: str,
    by: By,
    resolve: Resolve = None,
    dry_run: bool = False,
) -> MergeResult:
    """Merge as the line protocol does, to which two rows that were put under one key are one."""
    from pbranch.library.merge_result import MergeResult, public_merge_options
    from pbranch.operations.merge import merge_branch

    with public_merge_options(by, resolve, dry_run, None) as options:
        return MergeResult(merge_branch(db._opened, src, dst, base, options._replace(by_key=True)))
