"""Merging a checkout and its branch, both ways.

A checkout's link remembers the base: the commit that the file and the branch last agreed on. A sync
commits what the file holds on top of that base, merges that commit into the branch, and writes the
result back to the file. Ours is the branch, and theirs is the file.

This module has the merge. The locks, and the order in which the two files commit, are in
`checkouts/read_and_apply.py`.
"""

import os
from typing import NamedTuple

from msgspec.structs import replace

from pbranch.checkouts import links, live_file
from pbranch.checkouts.identities import with_base_identities
from pbranch.checkouts.links import Link
from pbranch.checkouts.read_and_apply import (
    FileReading,
    Note,
    apply_sync,
    path_and_link_name,
    require_branch,
    same_contents,
    save_fingerprint,
    with_reading,
)
from pbranch.identity.legacy import tied_to_branch_commit
from pbranch.merge.conflict import THEIRS
from pbranch.merge.sides import sides_of
from pbranch.model.commit import CommitValue, is_ancestor
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import State
from pbranch.operations import merge
from pbranch.operations.merge import MergeOptions, MergeOutcome
from pbranch.operations.open_database import OpenDatabase
from pbranch.schema.hidden_rowids import rowid_warnings
from pbranch.storage import journal
from pbranch.storage.draft import Draft
from pbranch.storage.pinned import PinnedSnapshot


class SyncOutcome(NamedTuple):
    """What a sync did to the branch and to the checkout, or would do."""

    merged: MergeOutcome
    branch: str
    file: tuple[SnapshotValue, SnapshotValue]  # what the checkout held before, and after


def sync(opened: OpenDatabase, plain: object, options: MergeOptions, note: Note) -> SyncOutcome:
    """Merge the checkout at `plain` and its branch, so that both hold the result.

    If the file's fingerprint is unchanged and the branch has not moved, no row is read.
    """
    store = opened.store
    path, name = path_and_link_name(store, plain)
    message = f"Sync {os.path.basename(name)}" if options.message is None else options.message
    options._replace(message=message).check()
    options = options._replace(allow_their_orphans=True)  # SQLite's foreign keys are off by default

    def has_moved(state: State, link: Link) -> bool:
        """Tell whether the branch has changed, or been deleted, since the last sync."""
        now = state.branches.get(link.branch)
        return now is None or not state.commit(link.base).snapshot.equals(now.snapshot)

    def no_change(state: State, link: Link) -> SyncOutcome:
        now = state.branch(link.branch).snapshot
        merged = MergeOutcome(PinnedSnapshot(now, state.archive), now)
        return SyncOutcome(merged, link.branch, (now, now))

    def work(reading: FileReading) -> SyncOutcome:
        link, results = reading.link, []
        state = store.read()
        require_branch(state, link, path)
        base = tied_to_branch_commit(
            state.commit, state.commit(link.base), state.branch(link.branch).head
        )
        if same_contents(reading.held, link.shared(base.snapshot)) and not has_moved(state, link):
            if not options.dry_run:
                save_fingerprint(store, reading, reading.stored, replace(link, aligned=True))
            return no_change(state, link)

        def plan(draft: Draft) -> tuple[bytes, str, bytes]:
            """Merge in the draft. Return the commit of the file's rows, the branch and its head."""
            theirs = with_base_identities(
                reading.held, base.snapshot, link.at(base.id), draft.state, note, store.spill()
            )
            held, merged = _merge(opened, draft, link.branch, base, theirs, message, options)
            draft.labels[:] = [f"sync {link.branch} with {os.path.basename(name)}"]
            after = merged.after if options.dry_run else draft.state.branch(link.branch).snapshot
            results.append(
                SyncOutcome(merged, link.branch, (link.shared(theirs), link.shared(after)))
            )
            return held, link.branch, draft.state.branch(link.branch).head

        if options.dry_run:
            try:
                plan(store.begin())
            finally:
                store.rollback(0)
        else:
            apply_sync(store, reading, plan)
        before, after = results[0].merged.before.snapshot, results[0].merged.after
        for warning in rowid_warnings(after.catalog, before.catalog):
            note(warning)
        return results[0]

    state = store.read()
    link = links.find(state, name)
    quiet = link and not link.pending and link.fingerprint
    if link and quiet and quiet == live_file.fingerprint(path) and not has_moved(state, link):
        return no_change(state, link)
    return with_reading(
        store, path, name, lambda *now: not options.dry_run and has_moved(*now), work, note
    )


def _merge(
    opened: OpenDatabase,
    draft: Draft,
    branch: str,
    base: CommitValue,
    theirs: SnapshotValue,
    message: str,
    options: MergeOptions,
) -> tuple[bytes, MergeOutcome]:
    """Commit the file's snapshot `theirs` on top of the base, and merge it into the branch.

    Return the id of that commit, and the outcome of the merge.
    """
    head = draft.commit_if_changed(branch, "Automatic commit before a sync")
    before = PinnedSnapshot(head.snapshot, draft.state.archive)
    if theirs.equals(base.snapshot):
        return base.id, MergeOutcome(before, head.snapshot)
    # Only a branch can make a commit, so move this one to the base, commit there, and move it back.
    draft.move(journal.BranchSet(branch, base.id), "")
    draft.replace(branch, theirs)
    held = draft.commit(branch, message, opened.author)
    if head.id == base.id:  # the branch has no changes of its own, so there is nothing to merge
        return held.id, MergeOutcome(before, theirs, None if options.dry_run else held)
    draft.move(journal.BranchSet(branch, head.id), "")
    state = draft.state
    sides = sides_of(state.commit, base, head, held)
    job = merge.Job(sides, options.policy(state, THEIRS if options.renumber else None), message, "")
    # After a reset, or an import that was not committed, the base is not in the branch's history.
    # The file's commit must not become a parent then, or it would bring the base's history in.
    if is_ancestor(state.commit, base, head.id):
        job = job._replace(
            message=f"Merge into {branch}: {message}", merged=held, always_commit=True
        )
    return held.id, merge.run(opened, draft, branch, job, options._replace(message=None))
