"""Writing a state as a checkpoint, and reading the state and its commits back.

A checkpoint's root blob links to each branch's head and snapshot, then to each tag's commit, then
to the commits of each named record. A commit links to its snapshot, then its parents.
"""

from collections.abc import Iterable
from functools import partial
from itertools import islice

from msgspec import Struct
from msgspec.msgpack import Decoder, encode
from pyrsistent import pmap

from pbranch.model.commit import CommitInfo, CommitValue
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import BranchValue, Record, State
from pbranch.storage.decoding import Malformed, decode, require
from pbranch.storage.node_reader import NodeReader
from pbranch.storage.node_writer import NodeWriter
from persistence.file import Checkpoint, File
from persistence.format import NAME_SIZE, Blob
from persistence.leases import Lease


class _Root(Struct, array_like=True):
    """The payload of a checkpoint's root blob. Its names are in the order of the blob's links."""

    branches: list[str]
    tags: list[str]
    sequences: dict[int, int]
    # Each named record's number of commits, and its data. Format 1 has no named records, and its
    # release refuses a checkpoint with this field.
    records: dict[str, tuple[int, bytes]] = {}
    authors: dict[str, tuple[str, ...]] = {}  # by branch, of its uncommitted changes


_ROOT = Decoder(_Root)
_COMMIT = Decoder(CommitInfo)
_CACHED_COMMITS = 50_000


class CheckpointArchive:
    """The `CommitArchive` of one checkpoint, which reads commits from the file and caches them.

    Each checkpoint gets a new archive, because cached commits may since have been collected.
    """

    def __init__(self, file: File, nodes: NodeReader, lease: Lease | None) -> None:
        self._file = file
        self._nodes = nodes
        self._lease = lease  # held for as long as the checkpoint may be read
        # The lease on the next checkpoint. That checkpoint stores the nodes made by this one's
        # journal, so states with this archive may unload those nodes and need them from the file.
        self.next_lease: Lease | None = None
        self._kept: dict[bytes, Lease | None] = {}
        self._cache: dict[bytes, CommitValue] = {}

    def commit(self, id: bytes) -> CommitValue:
        commit = self._cache.get(id)
        if commit is None:
            links, payload = self._file.stored_commit(id)
            try:
                require(links)
                info = decode(_COMMIT, payload)
            except Malformed:
                raise self._file.connection.damaged(
                    f"commit {id.hex()[:12]} is malformed"
                ) from None
            commit = CommitValue(id, tuple(links[1:]), self._nodes.snapshot(links[0]), info)
            if len(self._cache) > _CACHED_COMMITS:
                self._cache.clear()
            self._cache[id] = commit
        return commit

    def matching(self, prefix: str) -> list[bytes]:
        if len(prefix) > 2 * NAME_SIZE:
            return []
        low, high = (bytes.fromhex(prefix.ljust(2 * NAME_SIZE, digit)) for digit in "0f")
        return self._file.commits_between(low, high, limit=2)

    def keep(self, id: bytes) -> None:
        if id not in self._kept:
            self._kept[id] = self._file.leases.take(id)


def read_state(file: File, nodes: NodeReader, root: Blob, lease: Lease | None) -> State:
    """Make a state from a checkpoint's root blob. Its snapshots and commits load on demand."""
    try:
        found = decode(_ROOT, root.payload)
        counts = [count for count, _ in found.records.values()]
        require(len(root.links) == 2 * len(found.branches) + len(found.tags) + sum(counts))
        require(min(counts, default=0) >= 0)
    except Malformed:
        raise file.damaged("the checkpoint is malformed") from None
    links = iter(root.links)
    branches = {
        name: BranchValue(next(links), nodes.snapshot(next(links)), found.authors.get(name, ()))
        for name in found.branches
    }
    tags = {name: next(links) for name in found.tags}
    records = {
        name: Record(tuple(islice(links, count)), data)
        for name, (count, data) in found.records.items()
    }
    archive = CheckpointArchive(file, nodes, lease)
    return State(pmap(branches), pmap(tags), pmap(), pmap(found.sequences), pmap(records), archive)


def _snapshots(state: State, ids: Iterable[bytes]) -> list[SnapshotValue]:
    return [state.commit(id).snapshot for id in ids]


def write_commits(state: State, nodes: NodeWriter) -> dict[bytes, Blob]:
    """Store the nodes of the commits that the archive lacks, and return those commits as blobs."""
    commits = {}
    for commit in sorted(state.commits.values(), key=lambda commit: commit.info.generation):
        name = nodes.snapshot(commit.snapshot, partial(_snapshots, state, commit.parents))
        commits[commit.id] = Blob([name, *commit.parents], encode(commit.info.stored()))
    return commits


def write_state(state: State, nodes: NodeWriter) -> Checkpoint:
    """Store the nodes of a state that the file lacks, and return the checkpoint to write.

    O(new nodes + branches).
    """
    commits = write_commits(state, nodes)
    links: list[bytes] = []
    for branch in state.branches.values():
        links += (
            branch.head,
            nodes.snapshot(branch.snapshot, partial(_snapshots, state, [branch.head])),
        )
    links += [*state.tags.values(), *(id for r in state.records.values() for id in r.commits)]
    root = _Root(
        list(state.branches),
        list(state.tags),
        dict(state.sequences.items()),
        {name: (len(record.commits), record.data) for name, record in state.records.items()},
        {name: branch.authors for name, branch in state.branches.items() if branch.authors},
    )
    return Checkpoint(Blob(links, encode(root)), commits)
