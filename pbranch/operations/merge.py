"""Merge, revert and cherry-pick on branches: one three-way merge, with different bases.

Each verb chooses its three snapshots with `merge/sides.py`. `_run` hands those to the merge's entry
point in `merge/three_way.py`, and commits the result.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

from pbranch.errors import InputError, brief
from pbranch.memory.cycle_collector import paused_gc
from pbranch.merge.broken_constraints import Check
from pbranch.merge.conflict import (
    ConflictResolver,
    ConflictValue,
    MergeStopped,
    Renumbered,
    Resolve,
    in_order,
)
from pbranch.merge.sides import Sides, change_sides, merge_sides, with_advice
from pbranch.merge.snapshots import Base
from pbranch.merge.three_way import merge
from pbranch.model.commit import CommitValue, is_ancestor
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import State
from pbranch.operations.open_database import OpenDatabase, check_text
from pbranch.storage.draft import Draft
from pbranch.storage.pinned import PinnedSnapshot


class MergeOptions(NamedTuple):
    by: Literal["cell", "row"]
    resolve: Resolve
    dry_run: bool
    message: str | None
    renumber: bool = False
    their_orphans: bool = False  # those that the source has already are no conflict

    def check(self, base: str = "latest") -> None:
        """Also where no merge turns out to be needed, so that a mistake shows at once."""
        if base not in ("latest", "fork"):
            raise InputError(f'base must be "latest" or "fork", not {brief(base)}')
        if self.by not in ("cell", "row"):
            raise InputError(f'by must be "cell" or "row", not {brief(self.by)}')
        if self.message is not None:
            check_text("message", self.message)
        ConflictResolver(self.resolve)


class MergeOutcome(NamedTuple):
    """What a merge did to its destination, or would do."""

    before: PinnedSnapshot
    after: SnapshotValue
    commit: CommitValue | None = None
    conflicts: Sequence[ConflictValue] = ()  # only of a dry run
    renumbered: Sequence[Renumbered] = ()


class _Job(NamedTuple):
    sides: Sides
    message: str
    label: str
    src: str | None = None  # the ref that becomes the second parent


def merge_branch(
    opened: OpenDatabase,
    src: str,
    dst: str,
    base: str,
    options: MergeOptions,
    pulling: bool = False,
) -> MergeOutcome:
    options.check(base)

    def job(state: State) -> _Job:
        ours, theirs = state.branch(dst), state.resolve(src)
        if src == dst:
            return _Job(Sides(Base(ours.snapshot), ours.snapshot, ours.snapshot), "", "")
        sides = merge_sides(
            state,
            ours,
            theirs,
            options.by,
            opened.bases,
            fork=base == "fork",
            renumber=options.renumber,
            pulling=pulling,
        )
        return _Job(sides, f"Merge {src} into {dst}", f"merge {src} into {dst}", src)

    return _run(opened, dst, job, options)


def apply_commit(
    opened: OpenDatabase, ref: str, dst: str, undo: bool, options: MergeOptions
) -> MergeOutcome:
    """Bring in, or undo, what a commit changed from its first parent."""

    def job(state: State) -> _Job:
        found = state.resolve(ref)
        commit = state.commit(found.head)
        if not commit.snapshot.equals(found.snapshot):
            raise InputError(
                f"{ref} has uncommitted changes: commit them, or name its head as {ref}~0"
            )
        if not commit.parents:
            raise InputError(f"{ref} is the first commit, which changed nothing")
        sides = change_sides(state, state.branch(dst), commit, undo)
        if undo:
            subject = commit.info.message.strip().partition("\n")[0]
            return _Job(sides, f'Revert "{subject}"', f"revert {ref} on {dst}")
        return _Job(sides, commit.info.message, f"cherry-pick {ref} onto {dst}")

    return _run(opened, dst, job, options)


def _run(
    opened: OpenDatabase, dst: str, plan: Callable[[State], _Job], options: MergeOptions
) -> MergeOutcome:
    options.check()
    message, resolver = options.message, ConflictResolver(options.resolve)

    def work_out(state: State) -> tuple[_Job, PinnedSnapshot, SnapshotValue]:
        ours = state.branch(dst).snapshot
        before, job = PinnedSnapshot(ours, state.archive), plan(state)
        sides = job.sides
        if sides.conflicts:
            resolver.open = list(sides.conflicts)
            return job, before, ours
        start = before if sides.ours is ours else PinnedSnapshot(sides.ours, state.archive)
        check = _check(opened, start, sides.theirs, options)
        try:
            merged = merge(sides.base, sides.ours, sides.theirs, options.by, resolver, check)
        except MergeStopped as stuck:
            merged, resolver.open = ours, stuck.conflicts
        if job.src and not options.renumber:
            resolver.open = [with_advice(conflict, sides) for conflict in resolver.open]
        return job, before, merged

    def change(draft: Draft) -> MergeOutcome:
        state = draft.state
        job, ours, merged = work_out(state)
        if resolver.open:
            raise MergeStopped(in_order(resolver.open))
        if draft.state is not state:
            raise InputError("a resolve function must not write to the database")
        if not _brings_history(state, job.src, dst) and merged.equals(ours.snapshot):
            return MergeOutcome(ours, ours.snapshot)
        note = "Automatic commit before a merge"
        draft.settle(dst, note)
        parents: list[CommitValue] = [draft.settle(job.src, note)] if job.src else []
        draft.labels.append(job.label)
        draft.replace(dst, merged)
        commit = draft.commit(
            dst, message or job.message, opened.author, *parents, renumbered=job.sides.moves
        )
        return MergeOutcome(ours, merged, commit, [], job.sides.renumbered)

    if options.dry_run:
        job, ours, merged = work_out(opened.store.read())
        return MergeOutcome(ours, merged, None, in_order(resolver.open), job.sides.renumbered)
    with paused_gc():
        return opened.store.write(change)


def _check(
    opened: OpenDatabase, ours: PinnedSnapshot, theirs: SnapshotValue, options: MergeOptions
) -> Check:
    if not (ours.snapshot.catalog.guarded or theirs.catalog.guarded):
        return lambda snapshot, merged: []  # and no SQL is loaded
    from pbranch.sql.constraints.conflicts import merge_check

    return merge_check(opened.sql.checker, ours, theirs, their_orphans=options.their_orphans)


def _brings_history(state: State, src: str | None, dst: str) -> bool:
    """Has the source anything that the destination has not yet recorded as merged?"""
    if src is None:
        return False
    theirs = state.resolve(src)
    head = state.commit(theirs.head)
    return not (
        head.snapshot.equals(theirs.snapshot)
        and is_ancestor(state.commit, head, state.branch(dst).head)
    )
