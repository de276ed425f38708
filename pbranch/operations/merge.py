"""Merge, revert and cherry-pick on branches: one three-way merge, with different bases.

Each verb describes its merge as a `Job`, with three snapshots from `merge/sides.py`. `run` hands
those to the entry point in `merge/three_way.py`, and commits the result.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Literal, NamedTuple

from pbranch.errors import InputError, brief
from pbranch.memory.cycle_collector import paused_gc
from pbranch.merge.broken_constraints import Check
from pbranch.merge.conflict import (
    OURS,
    THEIRS,
    ConflictResolver,
    ConflictValue,
    MergeStopped,
    Renumbered,
    Resolve,
)
from pbranch.merge.policy import Policy
from pbranch.merge.sides import Sides, merge_sides, sides_of
from pbranch.merge.three_way import merge
from pbranch.model.commit import CommitValue, is_ancestor
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import TRACKING, State
from pbranch.operations.open_database import OpenDatabase, check_text
from pbranch.schema import virtual
from pbranch.storage.draft import Draft
from pbranch.storage.pinned import PinnedSnapshot

_AUTOMATIC = "Automatic commit before a merge"


class MergeOptions(NamedTuple):
    by: Literal["cell", "row"]
    resolve: Resolve
    dry_run: bool
    message: str | None
    renumber: bool = False
    their_orphans: bool = False  # those that the source has already are no conflict
    by_key: bool = False  # as in a `Policy`

    def check(self, base: str = "latest") -> None:
        """Refuse a bad option, also where no merge turns out to be needed."""
        if base not in ("latest", "fork"):
            raise InputError(f'base must be "latest" or "fork", not {brief(base)}')
        if self.by not in ("cell", "row"):
            raise InputError(f'by must be "cell" or "row", not {brief(self.by)}')
        if self.message is not None:
            check_text("message", self.message)
        ConflictResolver(self.resolve)

    def policy(self, state: State, fixed: int | None, *, may_renumber: bool = True) -> Policy:
        @cache
        def published() -> list[SnapshotValue]:
            records = state.records_under(TRACKING).values()
            return [state.commit(id).snapshot for record in records for id in record.commits[:1]]

        advises = may_renumber and not self.renumber
        return Policy(
            self.by, self.renumber, advises, fixed, self.by_key, published, state.last_key
        )


class MergeOutcome(NamedTuple):
    """What a merge did to its destination, or would do."""

    before: PinnedSnapshot
    after: SnapshotValue
    commit: CommitValue | None = None
    conflicts: Sequence[ConflictValue] = ()  # only of a dry run
    renumbered: Sequence[Renumbered] = ()


class Job(NamedTuple):
    """One merge into a branch that has nothing uncommitted."""

    sides: Sides
    policy: Policy
    message: str
    label: str
    merged: CommitValue | None = None  # the second parent
    is_news: bool = False  # the branch lacks that commit, so it is recorded even with no change
    author: str | None = None  # of the commit, if not the one who merges


def merge_branch(
    opened: OpenDatabase,
    src: str,
    dst: str,
    base: str,
    options: MergeOptions,
    pulling: bool = False,
) -> MergeOutcome:
    """Merge a ref into a branch. When `pulling`, its rows keep their numbers."""
    options.check(base)

    def job(draft: Draft) -> Job:
        is_clean = src not in draft.state.branches or draft.state.is_clean(src)
        head = draft.state.commit(draft.state.resolve(src).head)
        theirs = draft.settle(src, _AUTOMATIC)
        ours, state = draft.settle(dst, _AUTOMATIC), draft.state
        is_merged = src == dst or (is_clean and is_ancestor(state.commit, head, ours.id))
        policy = options.policy(state, THEIRS if pulling else OURS if is_merged else None)
        sides = merge_sides(state.commit, ours, theirs, policy, opened.bases, fork=base == "fork")
        words = f"{src} into {dst}"
        return Job(sides, policy, f"Merge {words}", f"merge {words}", theirs, not is_merged)

    return _write(opened, dst, job, options)


def apply_commit(
    opened: OpenDatabase, ref: str, dst: str, undo: bool, options: MergeOptions
) -> MergeOutcome:
    """Bring in, or undo, what a commit changed from its first parent."""
    options.check()

    def job(draft: Draft) -> Job:
        state = draft.state
        found = state.resolve(ref)
        commit = state.commit(found.head)
        if not commit.snapshot.equals(found.snapshot):
            raise InputError(
                f"{ref} has uncommitted changes: commit them, or name its head as {ref}~0"
            )
        if not commit.parents:
            raise InputError(f"{ref} is the first commit, which changed nothing")
        parent, ours = state.commit(commit.parents[0]), draft.settle(dst, _AUTOMATIC)
        base, theirs = (commit, parent) if undo else (parent, commit)
        sides = sides_of(state.commit, base, ours, theirs)
        policy = options.policy(state, OURS, may_renumber=False)
        if undo:
            subject = commit.info.message.strip().partition("\n")[0]
            return Job(sides, policy, f'Revert "{subject}"', f"revert {ref} on {dst}")
        label = f"cherry-pick {ref} onto {dst}"
        return Job(sides, policy, commit.info.message, label, author=commit.info.author)

    return _write(opened, dst, job, options)


def _write(
    opened: OpenDatabase, dst: str, plan: Callable[[Draft], Job], options: MergeOptions
) -> MergeOutcome:
    def change(draft: Draft) -> MergeOutcome:
        mark, before = draft.mark(), draft.state.branch(dst).snapshot
        outcome = run(opened, draft, dst, plan(draft), options)
        if outcome.commit is None:
            draft.restore(mark)  # nor is there an automatic commit
        return outcome._replace(before=PinnedSnapshot(before, outcome.before.keep))

    if options.dry_run:
        return change(Draft(opened.store.read(), 0, opened.author))
    with paused_gc():
        outcome = opened.store.write(change)
    if outcome.after.catalog.virtual:
        for text in virtual.rowid_warnings(outcome.after.catalog, outcome.before.snapshot.catalog):
            warnings.warn(text, stacklevel=1)
    return outcome


def run(
    opened: OpenDatabase, draft: Draft, dst: str, job: Job, options: MergeOptions
) -> MergeOutcome:
    """Merge a job's sides, and unless it is a dry run or changes nothing, commit the result."""
    state, resolver = draft.state, ConflictResolver(options.resolve)
    before = PinnedSnapshot(state.branch(dst).snapshot, state.archive)
    try:
        policy = job.policy._replace(spill=opened.store.spill)
        check_for = partial(_check, opened, state, options)
        merged, renumbered = merge(*job.sides, policy, resolver, check_for)
        conflicts = resolver.unsettled()
    except MergeStopped as stopped:
        if not options.dry_run:
            raise
        merged, renumbered, conflicts = before.snapshot, [], stopped.conflicts
    if options.dry_run:
        return MergeOutcome(before, merged, None, conflicts, renumbered)
    if conflicts:
        raise MergeStopped(conflicts)
    if draft.state is not state:
        raise InputError("a resolve function must not write to the database")
    if not job.is_news and merged.equals(before.snapshot):
        return MergeOutcome(before, before.snapshot)
    draft.labels.append(job.label)
    draft.replace(dst, merged)
    parents = [job.merged] if job.merged else []
    commit = draft.commit(
        dst, options.message or job.message, job.author or opened.author, *parents
    )
    return MergeOutcome(before, merged, commit, [], renumbered)


def _check(
    opened: OpenDatabase,
    state: State,
    options: MergeOptions,
    ours: SnapshotValue,
    theirs: SnapshotValue,
) -> Check:
    from pbranch.sql.constraints.conflicts import merge_check  # most tables need no SQL

    pinned = PinnedSnapshot(ours, state.archive)
    return merge_check(opened.sql.checker, pinned, theirs, their_orphans=options.their_orphans)
