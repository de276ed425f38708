"""Storing commits that came from another copy.

They are stored and checked inside one transaction, before any ref moves. If a check fails, the
transaction is rolled back, and the file keeps none of them.
"""

from collections.abc import Iterable, Mapping

from pbranch.errors import InputError
from pbranch.memory.cycle_collector import paused_gc
from pbranch.remotes.object_source import Incomplete, ObjectSource, StoredCommit
from pbranch.remotes.validation import Validator
from pbranch.storage.disk import Disk
from pbranch.storage.draft import Draft
from pbranch.storage.node_reader import NodeReader


def require_related(ours: bytes, theirs: bytes, origin: str) -> None:
    """Raise InputError unless two databases have the same first commit, given the ids of both."""
    if ours != theirs:
        raise InputError(
            f"{origin} has an unrelated history: the two were not cloned or copied from one file."
            " Start with `pbranch clone`, or bring its rows in with `export` and `import`"
        )


@paused_gc()
def receive(disk: Disk, draft: Draft, source: ObjectSource, tips: Mapping[bytes, bytes]) -> int:
    """Store and check the commits that the file lacks, and return how many there were.

    `tips` maps the ids of the wanted commits to their digests, and their ancestors come too. This
    must run inside `Disk.write_as_checkpoint`. The caller must then make a ref or a named record in
    the draft refer to each tip, or the commits are garbage.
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
        for node in source.missing_nodes(
            stored.snapshot, (p.snapshot for p in parents), file, sent
        ):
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
    """Raise CorruptError unless each of these commits is the same here and in `source`.

    An id is random, so equal ids prove nothing. Different digests prove nothing either: two copies
    of a file may store a commit's rows in different nodes, if the commit was still in the journal
    when the file was copied. In that case the contents are compared.
    """
    for id in ids:
        ours, theirs = own.commit(id), source.commit(id)
        if digests.get(id, theirs.digest) != theirs.digest:
            raise Incomplete(f"{source.origin} is damaged: commit {id.hex()[:12]} is not as listed")
        if ours.digest != theirs.digest and not _same_content(disk, ours, source, theirs):
            raise source.damaged(f"its commit {id.hex()[:12]} differs from the one of that id here")


def _same_content(
    disk: Disk, ours: StoredCommit, source: ObjectSource, theirs: StoredCommit
) -> bool:
    """Tell whether two stored commits have equal details, parents, definitions and rows."""
    snapshots = disk.nodes.snapshot(ours.snapshot), NodeReader(source).snapshot(theirs.snapshot)
    described_alike = (ours.info, ours.parents) == (theirs.info, theirs.parents)
    return described_alike and snapshots[0].equals(snapshots[1])
