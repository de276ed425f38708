"""What the front ends need of the public classes beyond their public methods. None is exported."""

from typing import TypeAlias

from pbranch.history.diff import SchemaChange, count_diff
from pbranch.library.branch import Branch, Snapshot
from pbranch.library.database import Database
from pbranch.library.diff import Diff, diff_of
from pbranch.library.results import Commit
from pbranch.memory.cycle_collector import paused_gc
from pbranch.model.commit import is_ancestor
from pbranch.operations import compare

Counts: TypeAlias = tuple[dict[str, list[int]], list[SchemaChange]]
"""By table, how many rows were added, removed and modified. Then the schema changes."""


def diff_sides(db: Database, a: str, b: str | None, default: str) -> tuple[Snapshot, Snapshot]:
    """Return the two snapshots that a diff compares, both as of one moment."""
    state = db._store.read()
    before, after, b = compare.sides(db._opened, state, a, b, default)
    return Snapshot(db._opened, a, (state, before)), Snapshot(db._opened, b, (state, after))


def changes_between(before: Snapshot, after: Snapshot) -> Diff:
    return diff_of(before._value.snapshot, after._value.snapshot)


def commits_between(before: Snapshot, after: Snapshot) -> list[Commit]:
    """The commits that lead to `after` and not to `before`, newest first. O(commits)."""
    known = {commit.id for commit in before.log()}
    return [commit for commit in after.log() if commit.id not in known]


def diverged(a: Snapshot, b: Snapshot) -> bool:
    """Tell whether each of two snapshots has a commit that the other lacks.

    O(commits since the older head).
    """
    state, _ = a._at()
    heads = (state.commit(side._value.head) for side in (a, b))
    older, newer = sorted(heads, key=lambda head: head.info.generation)
    return not is_ancestor(state.commit, older, newer.id)


def count_changes(before: Snapshot, after: Snapshot) -> Counts:
    """Count what differs between two snapshots, without listing the rows."""
    with paused_gc():
        spill = after._opened.store.spill()
        return count_diff(before._value.snapshot, after._value.snapshot, spill)


def count_uncommitted(branch: Branch) -> Counts:
    state, at = branch._at()
    with paused_gc():
        return count_diff(state.commit(at.head).snapshot, at.snapshot, branch._opened.store.spill())


def remote_name(db: Database, remote: str) -> str:
    """Return what a remote's refs start with, given its name or its location."""
    from pbranch.remotes import tracking

    return tracking.target(db._store.read(), remote).name


def checkout_branch(db: Database, plain: str) -> str:
    """The branch that a plain file is tied to."""
    from pbranch.checkouts.read_and_apply import branch_of

    return branch_of(db._store, plain)


def uncommitted_heads(db: Database) -> dict[str, str]:
    """The id of the head of each branch that has been written to since. O(branches)."""
    state = db._store.read()
    return {
        name: at.head.hex()
        for name, at in state.branches.items()
        if not state.commit(at.head).snapshot.shares(at.snapshot)
    }


def touched_checkouts(db: Database, branch: str) -> list[str]:
    """The paths of a branch's checkouts that may have changed since they were last synced."""
    state, disk = db._store.read(), db._store.disk
    if disk is None or not state.records_under("checkout/"):
        return []
    from pbranch.checkouts import links, live_file

    found = links.of_branch(state, branch, disk.file.connection.real_path)
    return [path for path, link in found.items() if live_file.may_have_changed(path, link)]
