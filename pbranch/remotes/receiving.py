"""Taking commits into a file. All is checked inside one transaction, before any ref moves."""

from collections.abc import Iterable, Mapping

from pbranch.errors import InputError
from pbranch.memory.cycle_collector import paused_gc
from pbranch.remotes.object_source import Incomplete, Parcel, Shelf
from pbranch.remotes.validation import Inspector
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
def receive(disk: Disk, draft: Draft, shelf: Shelf, tips: Mapping[bytes, bytes]) -> int:
    """Store what the file lacks of these commits, given with their digests, and say how many.

    It runs inside `Disk.write_whole`, and the caller must name each tip in the draft.
    """
    file, own = disk.file, Shelf(disk.file, disk.file.connection.path)
    parcels = shelf.history(tips, file.has_commit)
    batch, sent = file.batch(), set[bytes]()
    for parcel in parcels:
        if not parcel.parents:
            require_related(disk.first_commit(), parcel.id, shelf.origin)
        if not all(map(file.has_commit, parcel.parents)):
            raise shelf.damaged(f"commit {parcel.id.hex()[:12]} is older than its parent")
        parents = list(map(own.commit, parcel.parents))
        if any(parent.info.generation >= parcel.info.generation for parent in parents):
            raise shelf.damaged(f"commit {parcel.id.hex()[:12]} is older than its parent")
        for node in shelf.beyond(parcel.snapshot, (p.snapshot for p in parents), file, sent):
            batch.add_packed(node)
        batch.flush()
        file.store_commits({parcel.id: parcel.blob})
    new = {parcel.id for parcel in parcels}
    edge = {parent for parcel in parcels for parent in parcel.parents} | tips.keys()
    _require_same(disk, own, shelf, edge - new, tips)
    inspector = Inspector(file, shelf)
    for parcel in parcels:
        if tips.get(parcel.id, parcel.digest) != parcel.digest:
            raise shelf.damaged(f"commit {parcel.id.hex()[:12]} does not match its digest")
        bases = [own.commit(id).snapshot for id in parcel.parents]
        for table in inspector.snapshot(parcel.snapshot, bases).in_order():
            draft.state = draft.state.with_sequence(table)  # so that no key is drawn twice
    return len(parcels)


def _require_same(
    disk: Disk, own: Shelf, shelf: Shelf, ids: Iterable[bytes], digests: Mapping[bytes, bytes]
) -> None:
    """An id is random, so it proves nothing. Two copies of a file may store one commit's rows in
    different nodes, if it was still in the journal when they parted."""
    for id in ids:
        ours, theirs = own.commit(id), shelf.commit(id)
        if digests.get(id, theirs.digest) != theirs.digest:
            raise Incomplete(f"{shelf.origin} is damaged: commit {id.hex()[:12]} is not as listed")
        if ours.digest != theirs.digest and not _same_content(disk, ours, shelf, theirs):
            raise shelf.damaged(f"its commit {id.hex()[:12]} differs from the one of that id here")


def _same_content(disk: Disk, ours: Parcel, shelf: Shelf, theirs: Parcel) -> bool:
    snapshots = disk.nodes.snapshot(ours.snapshot), NodeReader(shelf).snapshot(theirs.snapshot)
    described_alike = (ours.info, ours.parents) == (theirs.info, theirs.parents)
    return described_alike and snapshots[0].equals(snapshots[1])
