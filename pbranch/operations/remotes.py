"""Naming remotes, and clone, fetch, pull and push."""

import os
from collections.abc import Callable
from contextlib import closing

from msgspec.msgpack import Decoder

from pbranch.atomic_file import publish, temporary_beside
from pbranch.errors import CorruptError, InputError, StorageError, brief, not_found
from pbranch.model.commit import CommitInfo, CommitValue, is_ancestor
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import State
from pbranch.operations import merge
from pbranch.operations.merge import MergeOptions, MergeOutcome
from pbranch.operations.open_database import OpenDatabase
from pbranch.remotes import rewrites, tracking, transfer
from pbranch.remotes.locations import normalized, refuse_credentials
from pbranch.remotes.refs import Refs
from pbranch.remotes.transfer import Listener, Moved
from pbranch.schema.hidden_rowids import rowid_warnings
from pbranch.storage import journal, undo_log
from pbranch.storage.decoding import Malformed, decode
from pbranch.storage.disk import Disk
from pbranch.storage.draft import Draft
from pbranch.storage.pinned import PinnedSnapshot
from pbranch.storage.store import Store
from persistence import garbage


def listener(note: Callable[[str], None], progress: Callable[[int, int], None]) -> Listener:
    """Check the caller's `on_notice` and `on_progress`, and return them as a `Listener`."""
    if not (callable(note) and callable(progress)):
        raise InputError("on_notice and on_progress must be functions")
    return Listener(note, progress)


def add(store: Store, name: str, location: object) -> None:
    store.write(lambda draft: tracking.add(draft, name, normalized(location)))


def delete(store: Store, name: str) -> None:
    store.write(lambda draft: tracking.remove(draft, name))


def fetch(store: Store, remote: object, listener: Listener) -> Moved:
    """Fetch a remote's commits and tags, with a notice for each branch that was rewritten there."""
    target = tracking.target(store.read(), remote)
    moved = transfer.fetch(store, target, listener)
    for notice in rewrites.notices(store.read(), target, moved.rewritten):
        listener.note(notice)
    return moved


def push(store: Store, remote: object, branch: str, force: bool, listener: Listener) -> Moved:
    target = tracking.target(store.read(), remote)
    return transfer.push(store, target, branch, force, listener)


def pull(
    opened: OpenDatabase,
    remote: object,
    branch: str,
    base: str,
    options: MergeOptions,
    listener: Listener,
) -> MergeOutcome:
    """Fetch, then bring a branch up to date with the remote's branch of the same name.

    The branch is created if it is missing, fast-forwarded if it has no changes of its own, and
    merged otherwise. The fetch is a write of its own, so it stays after a conflict or a dry run.
    """
    options.check(base)
    store = opened.store
    target = tracking.target(store.read(), remote)
    rewritten = transfer.fetch(store, target, listener).rewritten
    for notice in rewrites.notices(store.read(), target, rewritten, but=branch):
        listener.note(notice)
    ref = f"{target.name}/{branch}"
    arrived: list[str] = []  # warnings about a fast-forward's definitions; a merge gives its own

    def change(draft: Draft) -> MergeOutcome:
        state = draft.state
        known = tracking.tracked(state, target.name)
        if not isinstance(branch, str) or branch not in known:
            raise not_found("branch", branch, known, f" at {target.location}")
        if branch in state.tags or ref in state.branches or ref in state.tags:
            raise InputError(
                f"{branch if branch in state.tags else ref!r} is in the way: delete it"
            )
        rewrites.require_followed(state, target, branch)
        theirs, ours = state.commit(known[branch]), state.branches.get(branch)
        before = PinnedSnapshot(ours.snapshot if ours else SnapshotValue.of(), state.archive)
        if ours and is_ancestor(state.commit, theirs, ours.head):
            return MergeOutcome(before, before.snapshot)
        if ours and not (
            state.is_clean(branch) and is_ancestor(state.commit, state.commit(ours.head), theirs.id)
        ):
            result = merge.merge_branch(opened, ref, branch, base, options, pulling=True)
        elif options.dry_run:
            return MergeOutcome(before, theirs.snapshot)
        else:
            draft.move(journal.BranchSet(branch, theirs.id), "")
            result = MergeOutcome(before, theirs.snapshot, theirs)
            arrived.extend(rowid_warnings(theirs.snapshot.catalog, before.snapshot.catalog))
        draft.labels[:] = [f"pull {ref} into {branch}"]
        return result

    if options.dry_run:
        return change(Draft(store.read(), 0, store.author))
    outcome = store.write(change)
    for warning in arrived:
        listener.note(warning)
    return outcome


def clone(source: object, path: object, author: str, listener: Listener) -> None:
    """Create a pbranch file at `path` from the remote `source`, which becomes its `origin`.

    The file appears whole, or not at all.
    """
    refuse_credentials(path)
    given, path = path, os.fsdecode(path) if isinstance(path, str | os.PathLike) else ""
    if path in ("", ":memory:") or "\0" in path:
        raise InputError(f"{brief(given)} is not a path for a new file")
    remote = tracking.Target("origin", normalized(source))
    for taken in (path, f"{path}-wal"):
        if os.path.lexists(taken):
            raise InputError(
                f"{taken} exists already: clone into a new file, or pull into that one"
            )
    if not os.path.isdir(folder := os.path.dirname(path) or "."):
        raise StorageError(f"cannot create {path}: there is no folder {folder}")
    if not os.access(folder, os.W_OK):
        raise StorageError(f"cannot create {path}: its folder is read-only")
    blank = Store(State.new(author), author, readonly=False, timeout=10)
    with closing(transfer.connect(blank, remote)) as peer, temporary_beside(path) as temporary:
        refs = transfer.require_refs(peer, remote.location)
        initial = State.starting_at(_first_commit(refs, remote.location))
        disk = Disk(temporary, initial, author, readonly=False, durable=True, timeout=10)
        store = Store(disk, author, readonly=False, timeout=10)
        try:
            store.write(lambda draft: tracking.add(draft, *remote))
            transfer.fetch_from_peer(store, remote, peer, refs, listener)
            store.write(lambda draft: _start_branches(draft, refs))
            garbage.count_as_collected(disk.file)
            catalogs = {branch.snapshot.catalog for branch in store.read().branches.values()}
        finally:
            store.close(lambda: None)
        _publish(temporary, path)
        for warning in sorted({text for catalog in catalogs for text in rowid_warnings(catalog)}):
            listener.note(warning)
        for branch in peer.uncommitted():
            listener.note(f"{branch} has uncommitted changes there, which travel once committed")


def _first_commit(refs: Refs, origin: str) -> CommitValue:
    """Rebuild the remote's first commit, which has no tables and from which a clone starts."""
    try:
        info = decode(Decoder(CommitInfo), refs.first_info)
    except Malformed:
        raise CorruptError(f"{origin} is damaged: its first commit is malformed") from None
    return CommitValue(refs.first, (), SnapshotValue.of(), info)


def _start_branches(draft: Draft, refs: Refs) -> None:
    """Give a new clone the remote's branches, and an empty undo log."""
    undo_log.forget(draft)
    for name, id in refs.branches.items():
        if name not in draft.state.tags:
            draft.apply(journal.BranchSet(name, id))


def _publish(temporary: str, path: str) -> None:
    """Move a finished clone into place, unless another file has appeared at `path` meanwhile."""
    try:
        if not publish(temporary, path, overwrite=False):
            raise FileExistsError(0, "it has been made meanwhile")
    except OSError as error:
        raise StorageError(f"cannot create {path}: {error.strerror}") from None
