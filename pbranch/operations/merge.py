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
from pbranch.schema.hidden_rowids import rowid_warnings
from pbranch.storage.draft import Draft
from pbranch.storage.pinned import PinnedSnapshot

_AUTOMATIC = "Automatic commit before a merge"


class MergeOptions(NamedTuple):
    """The caller's options for a merge, revert, cherry-pick, pull or sync."""

    by: Literal["cell", "row"]
    resolve: Resolve
    dry_run: bool
    message: str | None
    renumber: bool = False
    allow_their_orphans: bool = False  # accept broken foreign keys that the source already has
    by_key: bool = False  # rows under one key are the same row, as in the line protocol

    def check(self, base: str = "latest") -> None:
        """Raise `InputError` for a bad option, up front, since a merge may turn out not to run."""
        if base not in ("latest", "fork"):
            raise InputError(f'base must be "latest" or "fork", not {brief(base)}')
        if self.by not in ("cell", "row"):
            raise InputError(f'by must be "cell" or "row", not {brief(self.by)}')
        if self.message is not None:
            check_text("message", self.message)
        ConflictResolver(self.resolve)

    def policy(self, state: State, fixed: int | None, *, may_renumber: bool = True) -> Policy:
        """Return these options as the `Policy` that the merge takes.

        `fixed` is the side, OURS or THEIRS, whose rows must all keep their integer keys.
        `may_renumber` is False for a verb that has no --renumber, so its conflicts do not suggest
        that option.
        """

        @cache
        def published() -> list[SnapshotValue]:
            """Return the snapshots of the remotes' branches, as of the last fetch."""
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
    """The plan for one merge into a branch that has nothing uncommitted."""

    sides: Sides
    policy: Policy
    message: str  # for the new commit, unless the options give a message
    label: str  # for the undo log
    merged: CommitValue | None = None  # the new commit's second parent
    always_commit: bool = False  # the branch lacks `merged`, so commit even if nothing changes
    author: str | None = None  # of the new commit, if that is not the user who merges
    is_foreign: bool = False  # the changes come from a commit that will not be an ancestor


def merge_branch(
    opened: OpenDatabase,
    src: str,
    dst: str,
    base: str,
    options: MergeOptions,
    pulling: bool = False,
) -> MergeOutcome:
    """Merge the ref `src` into the branch `dst`.

    Uncommitted changes on either side are committed first. When `pulling`, the rows of `src` keep
    their integer keys, and only our rows may be renumbered.
    """
    options.check(base)

    def job(draft: Draft) -> Job:
        is_clean = src not in draft.state.branches or draft.state.is_clean(src)
        head = draft.state.commit(draft.state.resolve(src).head)
        theirs = draft.commit_if_changed(src, _AUTOMATIC)
        ours, state = draft.commit_if_changed(dst, _AUTOMATIC), draft.state
        is_merged = src == dst or (is_clean and is_ancestor(state.commit, head, ours.id))
        policy = options.policy(state, THEIRS if pulling else OURS if is_merged else None)
        sides = merge_sides(state.commit, ours, theirs, policy, opened.bases, fork=base == "fork")
        words = f"{src} into {dst}"
        return Job(sides, policy, f"Merge {words}", f"merge {words}", theirs, not is_merged)

    return _write(opened, dst, job, options)


def apply_commit(
    opened: OpenDatabase, ref: str, dst: str, undo: bool, options: MergeOptions
) -> MergeOutcome:
    """Cherry-pick a commit onto the branch `dst`, or with `undo` revert it.

    Both are merges. A cherry-pick has the commit's first parent as its base and the commit as
    theirs. A revert swaps the two.
    """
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
        parent, ours = state.commit(commit.parents[0]), draft.commit_if_changed(dst, _AUTOMATIC)
        base, theirs = (commit, parent) if undo else (parent, commit)
        sides = sides_of(state.commit, base, ours, theirs)
        policy = options.policy(state, OURS, may_renumber=False)
        is_foreign = not is_ancestor(draft.state.commit, commit, ours.id)
        if undo:
            subject = commit.info.message.strip().partition("\n")[0]
            message, label = f'Revert "{subject}"', f"revert {ref} on {dst}"
            return Job(sides, policy, message, label, is_foreign=is_foreign)
        label = f"cherry-pick {ref} onto {dst}"
        message, author = commit.info.message, commit.info.author
        return Job(sides, policy, message, label, author=author, is_foreign=is_foreign)

    return _write(opened, dst, job, options)


def _write(
    opened: OpenDatabase, dst: str, plan: Callable[[Draft], Job], options: MergeOptions
) -> MergeOutcome:
    """Plan and run a job in one write, or for a dry run on a draft that is thrown away.

    The outcome's `before` is the branch as it was before any automatic commit.
    """

    def change(draft: Draft) -> MergeOutcome:
        mark, before = draft.mark(), draft.state.branch(dst).snapshot
        outcome = run(opened, draft, dst, plan(draft), options)
        if outcome.commit is None:
            draft.restore(mark)  # with no merge commit, take back the automatic commits too
        return outcome._replace(before=PinnedSnapshot(before, outcome.before.keep))

    if options.dry_run:
        return change(Draft(opened.store.read(), 0, opened.author))
    with paused_gc():
        outcome = opened.store.write(change)
    if outcome.after.catalog.virtual:
        for text in rowid_warnings(outcome.after.catalog, outcome.before.snapshot.catalog):
            warnings.warn(text, stacklevel=1)
    return outcome


def run(
    opened: OpenDatabase, draft: Draft, dst: str, job: Job, options: MergeOptions
) -> MergeOutcome:
    """Merge a job's sides, and commit the result to the branch `dst`.

    A dry run commits nothing, and returns its conflicts. A real merge raises `MergeStopped` for
    conflicts. A merge that changes nothing is committed only if `job.always_commit`.
    """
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
    if not job.always_commit and merged.equals(before.snapshot):
        return MergeOutcome(before, before.snapshot)
    if job.is_foreign:
        from pbranch.identity.table_replacement import in_own_nodes

        merged = in_own_nodes(before.snapshot, merged, opened.store.spill())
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
    """Return the check that finds the constraints which a merged snapshot breaks."""
    from pbranch.sql.constraints.conflicts import merge_check  # most tables need no SQL

    pinned = PinnedSnapshot(ours, state.archive)
    return merge_check(
        opened.sql.checker, pinned, theirs, allow_their_orphans=options.allow_their_orphans
    )
