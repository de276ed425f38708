"""Taking commits into a file. All is checked inside one transaction, before any ref moves."""

from collections.abc import Iterable, Mapping

from pbranch.errors import InputError
from pbranch.memory.cycle_collector import paused_gc
from pbranch.remotes.object_source import Incomplete, ObjectSource, StoredCommit
from pbranch.remotes.validation import Validator
from pbranch.storage.disk import Disk
from pbranch.storage.draft import Draft
from pbranch.storage.node_reader import NodeReader


def require_related(ours: bytes, theirs: bytes, origin: str) -> None:
    """By their first commits."""
    if ours != theirs:
        raise InputError(
            f"{origin} has an unrelated history: the two were not cloned or copied from one file."
            " Start with `pbranch clone`, or bring its rows in with `export` and `import`"
        )


@paused_gc()
def receive(disk: Disk, draft: Draft, source: ObjectSource, tips: Mapping[bytes, bytes]) -> int:
    """Store what the file lacks of these commits, given with their digests, and say how many.

    It runs inside `Disk.write_whole`, and the caller must name each tip in the draft.
    """
    file, own = disk.file, ObjectSource(disk.file, disk.file.connection.path)
    arrived = source.history(tips, file.has_commit)
    batch, sent = file.batch(), set[bytes]()
    for stored in arrived:
        if not stored.parents:
            require_related(disk.first_commit(), stored.id, source.origin)
        if not all(map(file.has_commit, stored.parents)):
            raise source.damaged(f"commit {stored.id.hex()[:12]} is older than its parent")
        parents = list(map(own.commit, stored.parents))
        if any(parent.info.generation >= stored.info.generation for parent in parents):
            raise source.damaged(f"commit {stored.id.hex()[:12]} is older than its parent")
        for node in source.beyond(stored.snapshot, (p.snapshot for p in parents), file, sent):
            batch.add_packed(node)
        batch.flush()
        file.store_commits({stored.id: stored.blob})
    new = {stored.id for stored in arrived}
    edge = {parent for stored in arrived for parent in stored.parents} | tips.keys()
    _require_same(disk, own, source, edge - new, tips)
    validator = Validator(file, source)
    for stored in arrived:
        if tips.get(stored.id, stored.digest) != stored.digest:
            raise source.damaged(f"commit {stored.id.hex()[:12]} does not match its digest")
        bases = [own.commit(id).snapshot for id in stored.parents]
        for table in validator.snapshot(stored.snapshot, bases).in_order():
            draft.state = draft.state.with_sequence(table)  # so that no key is drawn twice
    return len(arrived)


def _require_same(
    disk: Disk,
    own: ObjectSource,
    source: ObjectSource,
    ids: Iterable[bytes],
    digests: Mapping[bytes, bytes],
) -> None:
    """An id is random, so it proves nothing. Two copies of a file may store one commit's rows in
    different nodes, if it was still in the journal when they parted."""
    for id in ids:
        ours, theirs = own.commit(id), source.commit(id)
        if digests.get(id, theirs.digest) != theirs.digest:
            raise Incomplete(f"{source.origin} is damaged: commit {id.hex()[:12]} is not as listed")
        if ours.digest != theirs.digest and not _same_content(disk, ours, source, theirs):
            raise source.damaged(f"its commit {id.hex()[:12]} differs from the one of that id here")


def _same_content(
    disk: Disk, ours: StoredCommit, source: ObjectSource, theirs: StoredCommit
) -> bool:
    snapshots = disk.nodes.snapshot(ours.snapshot), NodeReader(source).snapshot(theirs.snapshot)
    described_alike = (ours.info, ours.parents) == (theirs.info, theirs.parents)
    return described_alike and snapshots[0].equals(snapshots[1])
