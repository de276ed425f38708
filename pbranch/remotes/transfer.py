"""Fetch and push, with any kind of remote.

A fetch stores the commits that this file lacks and records where the remote's refs are, in one
transaction. It moves no local branch.

A push fetches first, and so can work out alone what the remote lacks and what it would lose. It
then asks the remote to move its refs, on condition that nobody has moved them since. If another
push came first, it starts again.
"""

import os
import random
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import NamedTuple

from msgspec.structs import replace

from pbranch.errors import BusyError, InputError, NotFoundError, StorageError
from pbranch.model.commit import CommitValue, commits_only_in
from pbranch.model.state import State
from pbranch.remotes import rewrites, tracking
from pbranch.remotes.locations import bucket_at
from pbranch.remotes.object_source import Incomplete, ObjectSource
from pbranch.remotes.peers import FilePeer, LogPeer, Peer, Progress, Sender, refs_of
from pbranch.remotes.receiving import receive, require_related
from pbranch.remotes.refs import Refs, Removal, pushed
from pbranch.remotes.tracking import Target
from pbranch.storage import journal
from pbranch.storage.disk import Disk
from pbranch.storage.draft import Draft
from pbranch.storage.store import Store

_PUSH_TRIES = 100


class Listener(NamedTuple):
    """The callbacks by which a transfer reports notices and progress."""

    note: Callable[[str], None]
    progress: Progress


class Moved(NamedTuple):
    """The result of a fetch or push."""

    refs: dict[str, tuple[bytes | None, bytes | None]]  # each changed ref's commit before and after
    commits: int  # how many were transferred
    dropped: Sequence[CommitValue] = ()  # by a forced push, newest first
    rewritten: Sequence[str] = ()  # the remote's branches that a fetch saw lose commits


def _disk(store: Store) -> Disk:
    """Return the store's file. Raises if it is closed, in memory, or inside a transaction."""
    store.read()
    if store.disk is None:
        raise InputError("a database in memory has no remotes: open a file")
    if store.depth:
        raise InputError("cannot exchange commits with a remote inside a transaction")
    return store.disk


def connect(store: Store, remote: Target) -> Peer:
    """Open a remote as the kind of peer that its location calls for. The caller closes it."""
    seen, bucket = tracking.load_cursor(store.read(), remote), bucket_at(remote.location)
    if bucket is not None:
        return LogPeer(bucket, seen)
    path = remote.location.rstrip("/")
    if store.disk is not None and os.path.samefile(path, store.disk.file.connection.real_path):
        raise InputError(f"{path} is this very file")
    return FilePeer(path, seen, store)


def require_refs(peer: Peer, location: str) -> Refs:
    """Return a remote's current refs, or raise NotFoundError if nothing was ever pushed to it."""
    refs = peer.look()
    if refs is None:
        raise NotFoundError(f"nothing has been pushed to {location}")
    return refs


def fetch(store: Store, remote: Target, listener: Listener) -> Moved:
    """Fetch all of a remote's branches and tags, wholly or not at all."""
    _disk(store)
    with closing(connect(store, remote)) as peer:
        moved = fetch_from_peer(store, remote, peer, require_refs(peer, remote.location), listener)
        for branch in peer.uncommitted():
            listener.note(f"{branch} has uncommitted changes there, which travel once committed")
    return moved


def fetch_from_peer(
    store: Store,
    remote: Target,
    peer: Peer,
    refs: Refs,
    listener: Listener,
    *,
    is_own_push: bool = False,
) -> Moved:
    """Store the commits behind `refs` that this file lacks, and record where those refs are.

    That happens wholly or not at all. `is_own_push` says that `refs` result from this file's own
    push, so any commits that they have lost were dropped by us.
    """
    disk, state = _disk(store), store.read()
    require_related(disk.first_commit(), refs.first, remote.location)
    tips = refs.tips()
    for name, id in sorted(refs.tags.items()):
        if _is_other_ref(state, remote, name) or state.tags.get(name, id) != id:
            listener.note(f"tag {name} is not fetched: here that name is for something else")
    told = [] if is_own_push else [r for r in peer.removals() if r.branch in refs.branches]

    def change(disk: Disk, draft: Draft, source: ObjectSource | None) -> Moved:
        count = 0 if source is None else receive(disk, draft, source, tips)
        seen = rewrites.seen_removals(draft.state, remote, refs.branches)
        moved = Moved(_note_refs(draft, remote, peer, refs), count)
        rewrites.remember(draft, remote, seen + told, "dropped" if is_own_push else "removed")
        return moved._replace(rewritten=[removal.branch for removal in seen])

    own = ObjectSource(disk.file, remote.location)
    if all(disk.file.has_commit(id) and own.commit(id).digest == tips[id] for id in tips):
        for id in tips:
            state.kept(id)
        if all(map(disk.file.has_commit, tips)):  # and now no collector will take them
            return store.write(lambda draft: change(disk, draft, None))
    try:
        source = peer.source(disk.file, listener.progress, everything=False)
        return store.write_as_checkpoint(lambda disk, draft: change(disk, draft, source))
    except Incomplete:  # what the new packs build on was collected here, or is in other nodes
        source = peer.source(disk.file, listener.progress, everything=True)
        return store.write_as_checkpoint(lambda disk, draft: change(disk, draft, source))


def _is_other_ref(state: State, remote: Target, tag: str) -> bool:
    """Tell whether a fetched tag's name belongs to a local branch, or to a remote's branches.

    A tag such as origin/main would hide the remote's branch.
    """
    start, slash, _ = tag.partition("/")
    return tag in state.branches or (
        bool(slash) and start in (remote.name, *tracking.remotes(state))
    )


def _note_refs(
    draft: Draft, remote: Target, peer: Peer, refs: Refs
) -> dict[str, tuple[bytes | None, bytes | None]]:
    """Record a remote's branches and cursor, and add its new tags. Return the refs that moved."""
    state = draft.state
    old = tracking.tracked(state, remote.name)
    moved = {
        f"{remote.name}/{name}": (old.get(name), refs.branches.get(name))
        for name in sorted(old.keys() | refs.branches.keys())
        if old.get(name) != refs.branches.get(name)
    }
    if not tracking.is_last_fetched(state, remote):
        tracking.track(draft, remote.name, {})  # forgets what was removed at the other location
    tracking.track(draft, remote.name, refs.branches)
    tracking.save_cursor(draft, remote.name, peer.seen)
    tags = [
        n for n in sorted(refs.tags) if not (n in state.tags or _is_other_ref(state, remote, n))
    ]
    for name in tags:
        draft.move(journal.TagSet(name, refs.tags[name]), "")
        moved[name] = None, refs.tags[name]
    if tags:
        draft.labels[:] = [f"fetch tag {', '.join(tags)}"]
    return moved


def push(store: Store, remote: Target, branch: str, force: bool, listener: Listener) -> Moved:
    """Push a branch and its tags, first committing any uncommitted changes.

    The remote's refs move wholly or not at all. After a failure, what the push fetched stays in
    this file, and so may its automatic commit.
    """
    _disk(store)
    store.read().branch(branch)
    with closing(connect(store, remote)) as peer:
        for attempt in range(_PUSH_TRIES):
            quiet = listener._replace(note=lambda notice: None)
            old = peer.look()
            if old is not None:
                rewritten = fetch_from_peer(store, remote, peer, old, quiet).rewritten
                for notice in rewrites.notices(store.read(), remote, rewritten, but=branch):
                    listener.note(notice)
            heard = quiet if attempt else listener
            moved = _try_push(store, remote, peer, old, branch, force, heard)
            if moved is not None:
                new, result = moved
                if old and (back := rewrites.returned(store.read(), remote, branch, old, new)):
                    listener.note(back)
                try:
                    fetch_from_peer(store, remote, peer, new, quiet, is_own_push=True)
                except StorageError as error:
                    listener.note(f"the push landed, but could not be noted here: {error}")
                return result
            time.sleep(random.uniform(0, 0.002 * 2 ** min(attempt, 7)))
    raise BusyError(f"{remote.location} is busy: other pushes kept coming first")


def _try_push(
    store: Store,
    remote: Target,
    peer: Peer,
    old: Refs | None,
    branch: str,
    force: bool,
    listener: Listener,
) -> tuple[Refs, Moved] | None:
    """Make one attempt to push, against the refs `old`, which have been fetched.

    Returns the remote's new refs and what moved, or None if another push came first.
    """
    disk = _disk(store)
    source, first = ObjectSource(disk.file, disk.file.connection.path), disk.first_commit()
    old = old or refs_of(source, first, {}, {})

    def settle(_: Disk, draft: Draft) -> tuple[dict[str, bytes], dict[str, bytes]]:
        """Commit the branch if need be, and return the refs that the remote should have.

        If the push is refused here, the automatic commit is rolled back.
        """
        if branch in old.branches and not force:
            rewrites.require_followed(draft.state, remote, branch)
        if not draft.state.is_clean(branch):
            draft.labels.append(f"commit on {branch} before pushing")
            draft.commit_if_changed(branch, f"Automatic commit before pushing {branch}")
        state = draft.state
        head, tags = state.branch(branch).head, dict(state.tags.items())
        return pushed(old, branch, head, tags, force, state.commit, listener.note)

    if not store.read().is_clean(branch):
        peer.require_pushable(branch)
    branches, tags = store.write_as_checkpoint(settle)
    if (branches, tags) == (old.branches, old.tags):
        return old, Moved({}, 0)
    state = store.read()
    for id in {*branches.values(), *tags.values()}:
        state.kept(id)
    new = refs_of(source, first, branches, tags)
    new = replace(new, digests={id: old.digests.get(id, own) for id, own in new.digests.items()})
    was = [old.branches[branch]] if branch in old.branches else []
    dropped = commits_only_in(state.commit, was, [branches[branch]])
    removal = Removal(branch, [commit.id for commit in dropped]) if dropped else None
    if not peer.accept(Sender(source, state, disk.file), old, new, removal, listener.progress):
        return None
    before = old.branches | old.tags
    refs = {n: (before.get(n), id) for n, id in (branches | tags).items() if before.get(n) != id}
    count = len(commits_only_in(state.commit, new.tips().keys() - old.tips().keys(), old.tips()))
    return new, Moved(dict(refs), count, dropped)
