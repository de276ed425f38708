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
    """An open pbranch file, which maps each branch's name to its `Branch`.

    Get one from `pbranch.open` or `pbranch.clone`. Threads may share it, and a `with` statement
    closes it. `db[name]` raises `NotFoundError` if there is no such branch.

    Many methods take a *ref*: a branch, a tag, or a commit's id or a unique start of it. A branch's
    name stands for its current rows. `main~0` is its newest commit, `main~1` the one before, and
    `main@{2026-12-01}` its last commit by the end of that day.

    Beside the errors that it lists, any method of a database, branch or table may raise
    `InputError` for an argument that is not valid, and `StorageError` or one of its subclasses if
    the file is closed, busy, read-only or damaged. A method that raises has changed no branch.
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
        """Close the file, and roll back this thread's open transactions.

        No write is lost if a program never calls this. But only after it is the database a single
        file again, without SQLite's -wal and -shm files beside it.

        Raises:
            BusyError: Another thread went on writing for longer than the timeout.
        """
        self._store.close(self._opened.drop_caches)

    def at(self, ref: str) -> Snapshot:
        """Take a read-only snapshot of what a ref shows now.

        Args:
            ref: Any ref. A branch's name includes its uncommitted changes.

        Returns:
            The snapshot, which later writes do not change.

        Raises:
            NotFoundError: There is no such ref.
        """
        return Snapshot(self._opened, ref)

    def transaction(self, label: str | None = None) -> Transaction:
        """Make a transaction for a `with` block, in which writes take effect all together.

        It covers every branch and tag, nests inside any that this thread has open, and rolls back
        if the block raises. Other writers wait while it is open. It adds no commit to history.

        Args:
            label: A description for the undo log. With one, `undo` can take the transaction back
                even if it only writes rows.

        Returns:
            The transaction, which opens when the `with` statement enters it.
        """
        return Transaction(self._store, None if label is None else check_text("label", label))

    def begin(self) -> Transaction:
        """Open a transaction now, for use without a `with` block.

        Returns:
            The open transaction. End it with its `commit` or `rollback`. It rolls back if you drop
            it.
        """
        return Transaction(self._store).__enter__()

    def branch(self, name: str, ref: str = MAIN) -> Branch:
        """Create a branch. This takes the same short time at any size.

        Args:
            name: The new branch's name, of letters, digits and the signs _ - . /
            ref: Where it starts. If that is a branch with uncommitted changes, they are committed
                first.

        Returns:
            The new branch.

        Raises:
            InputError: The name is not valid, or a branch or tag has it.
            NotFoundError: There is no such ref.
        """
        self._store.write(lambda draft: refs.create_branch(draft, name, ref))
        return Branch(self._opened, name)

    def rename_branch(self, name: str, new_name: str) -> Branch:
        """Give a branch another name. Its checkouts follow it.

        Args:
            name: Any branch but main.
            new_name: A name that no branch or tag has.

        Returns:
            The branch under its new name. A `Branch` that you got earlier keeps the old one.

        Raises:
            NotFoundError: There is no such branch.
            InputError: The branch is main, or the new name is taken or not valid.
        """
        self._store.write(lambda draft: refs.rename_branch(draft, name, new_name))
        return Branch(self._opened, new_name)

    def delete_branch(self, name: str) -> None:
        """Delete a branch. Commits that other branches or tags lead to stay.

        Args:
            name: Any branch but main.

        Raises:
            NotFoundError: There is no such branch.
            InputError: The branch is main.
        """
        self._store.write(lambda draft: refs.delete_branch(draft, name))

    @property
    def tags(self) -> dict[str, str]:
        """A dict from each tag's name to its commit's id, in order of name."""
        return {name: id.hex() for name, id in sorted(self._store.read().tags.items())}

    def tag(self, name: str, ref: str = MAIN) -> None:
        """Give a commit a name that does not move.

        Args:
            name: The tag's name, of letters, digits and the signs _ - . /
            ref: What to name. If that is a branch with uncommitted changes, they are committed
                first.

        Raises:
            InputError: The name is not valid, or a branch or tag has it.
            NotFoundError: There is no such ref.
        """
        self._store.write(lambda draft: refs.create_tag(draft, name, ref))

    def delete_tag(self, name: str) -> None:
        """Delete a tag.

        Args:
            name: The tag's name.

        Raises:
            NotFoundError: There is no such tag.
        """
        self._store.write(lambda draft: refs.delete_tag(draft, name))

    def diff(self, a: str, b: str | None = None) -> Diff:
        """Compare two refs. The time depends on how much differs, not on the tables' size.

        Args:
            a: The older ref. Or "A...B", for what B has changed since the base from which a merge
                of A and B would start.
            b: The newer ref, by default main. Leave it out with "A...B".

        Returns:
            The changes that turn `a` into `b`.

        Raises:
            NotFoundError: There is no such ref.
        """
        from pbranch.library.diff import diff_of
        from pbranch.operations import compare

        state = self._store.read()
        before, after, _ = compare.sides(self._opened, state, a, b, MAIN)
        return diff_of(before.snapshot, after.snapshot)

    def show(self, ref: str = MAIN) -> ShowResult:
        """Look up a commit and what it changed.

        Args:
            ref: Any ref. A branch stands for its newest commit.

        Returns:
            The commit, and its diff from its first parent.

        Raises:
            NotFoundError: There is no such ref.
        """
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
        """Bring the changes of one ref into a branch, as a new commit.

        Uncommitted changes on either side are committed first.

        Args:
            src: The ref whose changes to bring in. Conflicts call it "theirs".
            dst: The branch that receives them. Conflicts call it "ours".
            base: Compare both sides with their "latest" common commit, or with the "fork" where
                they first parted.
            by: When two changes conflict: if they are to one "cell", or already if they are to one
                "row".
            resolve: How to settle conflicts: "ours", "theirs", or a function of one `Conflict`. The
                function returns one of those two words, a dict of values for the row, or None to
                delete the row.
            dry_run: Change nothing, and list the conflicts in the result instead of raising.
            message: The new commit's message. By default pbranch words one.
            renumber: Where the two sides added different rows under one integer key, keep both and
                give one of them another key.

        Returns:
            The new commit, and what changed in `dst`.

        Raises:
            MergeConflict: There are conflicts that `resolve` did not settle. Nothing has changed.
            NotFoundError: There is no such ref or branch.
        """
        from pbranch.library.merge_result import MergeResult, public_merge_options
        from pbranch.operations.merge import merge_branch

        with public_merge_options(by, resolve, dry_run, message, renumber) as options:
            return MergeResult(merge_branch(self._opened, src, dst, base, options))

    @property
    def remotes(self) -> dict[str, str]:
        """A dict from each remote's name to its location, in order of name."""
        from pbranch.remotes import tracking

        return tracking.remotes(self._store.read())

    def remote(self, name: str, location: str | os.PathLike[str]) -> None:
        """Give a remote a name, or give an existing name a new location.

        Args:
            name: The name, such as "origin".
            location: Another pbranch file, a folder, or an s3:// or https:// URL. End a folder that
                does not exist yet with a slash.

        Raises:
            InputError: The name is not valid, or the URL has a user, a password or a query.
        """
        from pbranch.operations import remotes

        remotes.add(self._store, name, location)

    def delete_remote(self, name: str) -> None:
        """Forget a remote, and the refs such as origin/main that were fetched from it.

        Args:
            name: The remote's name.

        Raises:
            NotFoundError: There is no such remote.
        """
        from pbranch.operations import remotes

        remotes.delete(self._store, name)

    def fetch(
        self,
        remote: str | os.PathLike[str] = "origin",
        *,
        on_notice: Callable[[str], None] = lambda notice: None,
        on_progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> Transfer:
        """Get a remote's new commits and tags, and change none of your branches.

        Afterwards the ref origin/main is the main branch of the remote "origin".

        Args:
            remote: A remote's name, or its location.
            on_notice: Called with the text of each notice.
            on_progress: Called now and then with how much is done, and how much there is in all.

        Returns:
            The refs that moved, and how many commits arrived.

        Raises:
            NotFoundError: There is no such remote, or nothing has been pushed to it.
            InputError: The remote's history is unrelated, the database is in memory, or a
                transaction is open.
            CorruptError: What arrived is damaged or incomplete.
        """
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
        """Fetch, then bring a branch up to date with the remote's branch of the same name.

        If only the remote's has changed, the branch moves to that commit. If both have, they are
        merged, and yours is "ours".

        Args:
            remote: A remote's name, or its location.
            branch: The branch to update. It is created if you lack it.
            base: As for `Database.merge`.
            by: As for `Database.merge`.
            resolve: As for `Database.merge`.
            dry_run: As for `Database.merge`.
            message: As for `Database.merge`.
            renumber: As for `Database.merge`. Your rows are the ones that move.
            on_notice: Called with the text of each notice.
            on_progress: Called now and then with how much is done, and how much there is in all.

        Returns:
            The branch's new commit, and what changed in it.

        Raises:
            MergeConflict: There are conflicts that `resolve` did not settle. Only the fetch has
                happened.
            NotFoundError: There is no such remote, or it has no such branch.
            InputError: Your branch has commits that a forced push removed from the remote, or as
                for `fetch`.
        """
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
        """Send a branch and the tags on its commits to a remote.

        The branch's uncommitted changes are committed first.

        Args:
            remote: A remote's name, or its location.
            branch: The branch to send.
            force: Go on even if the remote's branch has commits that yours lacks, and drop those.
            on_notice: Called with the text of each notice.
            on_progress: Called now and then with how much is done, and how much there is in all.

        Returns:
            The remote's refs that moved, how many commits were sent, and which were dropped.

        Raises:
            InputError: The remote's branch has commits that yours lacks, so pull first. Or as for
                `fetch`.
            NotFoundError: There is no such remote or branch.
            ReadOnlyError: The remote can only be read.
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
        """Write a branch's tables to a plain SQLite file that any program can use.

        The file stays tied to the branch, for `sync`. If it is a checkout already, it is switched
        to this branch in place.

        Args:
            plain: The file's path.
            branch: The branch to check out.
            on_notice: Called with the text of each notice.

        Raises:
            InputError: The file exists and is no checkout, or has changes that were not synced.
            NotFoundError: There is no such branch.
        """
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
        """Merge a checkout and its branch with each other, so that both have the changes of both.

        Conflicts call the branch "ours" and the file "theirs".

        Args:
            plain: A file that was made by `checkout`, or an SQLite file that was imported.
            by: As for `Database.merge`.
            resolve: As for `Database.merge`.
            dry_run: As for `Database.merge`.
            message: As for `Database.merge`.
            renumber: As for `Database.merge`. The branch's rows are the ones that move, as the
                program may be holding the keys of its own.
            on_notice: Called with the text of each notice.

        Returns:
            What changed on the branch, and in the file.

        Raises:
            MergeConflict: There are conflicts that `resolve` did not settle. Nothing has changed.
            InputError: The file is no checkout of this database, or has been replaced by another or
                an older copy.
        """
        from pbranch.library.merge_result import SyncResult, public_merge_options
        from pbranch.operations.sync import sync

        with public_merge_options(by, resolve, dry_run, message, renumber) as options:
            return SyncResult(*sync(self._opened, plain, options, on_notice))

    def undo(self) -> Operation:
        """Take back the last operation, such as an import, a commit or a merge.

        The branches and tags that it changed are put back, with the changes that were then
        uncommitted. Call it again to take back the operation before.

        Returns:
            The undo itself, as an operation. If a branch had been written to since, those writes
            are taken back too. `set_aside` then has a ref for them, and `redo` brings them back.

        Raises:
            NotFoundError: There is nothing to undo.
        """
        from pbranch.library.results import public_operation
        from pbranch.operations.undo import reverse

        return public_operation(*reverse(self._store, redo=False))

    def redo(self) -> Operation:
        """Take back the last undo.

        Returns:
            The redo itself, as an operation.

        Raises:
            NotFoundError: Nothing was undone, or another operation has followed the undo.
        """
        from pbranch.library.results import public_operation
        from pbranch.operations.undo import reverse

        return public_operation(*reverse(self._store, redo=True))

    def reflog(self) -> list[Operation]:
        """List the undo log.

        Returns:
            The operations that are remembered, newest first.
        """
        from pbranch.library.results import public_operation
        from pbranch.storage.undo_log import entries

        return list(map(public_operation, entries(self._store.read())))

    def backup(self, target: str | os.PathLike[str], *, force: bool = False) -> None:
        """Copy the whole database to another file, while others may go on writing.

        The copy has every branch, the uncommitted changes, history and the undo log. It appears
        only once it is complete.

        Args:
            target: The path of the copy.
            force: Replace a file that is there, unless it is in use.

        Raises:
            InputError: The target exists, and `force` was not given.
        """
        from pbranch.operations.backup import backup

        backup(self._store, target, force)

    def gc(self) -> None:
        """Remove the rows that no branch, tag or open snapshot needs, and shrink the file.

        The undo log and the kept copies go too, so that deleted rows do not linger. Nothing can
        then be undone.

        Raises:
            InputError: A transaction is open.
            BusyError: On systems other than 64-bit Linux, the file is also open elsewhere.
        """
        from pbranch.operations import maintenance

        maintenance.gc(self._opened)

    def check(self) -> list[str]:
        """Read everything that a branch or tag leads to, and verify it.

        Returns:
            A line for each damaged part. If none is, a line for each table whose rows break its own
            constraints. The list is empty if all is well.
        """
        from pbranch.operations import maintenance

        return maintenance.check(self._store)

    @property
    def unversioned_tables(self) -> list[str]:
        """The names of the tables and views that other programs made in the pbranch file.

        They are on no branch, and are never exported.
        """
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
