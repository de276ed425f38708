"""A state as a checkpoint, and the commits stored under one.

The root links to each branch's head and snapshot, then to each tag's commit. Its payload is
[branch names, tag names, sequences]. A commit links to its snapshot, then its parents.
"""

from msgspec.msgpack import Decoder, encode
from pyrsistent import pmap

from pbranch.storage.nodes import Malformed, NodeReader, NodeWriter, decode, require
from pbranch.values.commit import CommitInfo, CommitValue
from pbranch.values.state import BranchValue, State
from persistence.file import CheckpointWriter, File
from persistence.format import NAME_SIZE, Blob
from persistence.leases import Lease

_ROOT = Decoder(tuple[list[str], list[str], dict[int, int]])
_COMMIT = Decoder(CommitInfo)
_CACHED_COMMITS = 50_000


class StoredCommits:
    """The `Archive` of one checkpoint. The next starts afresh, as commits may be collected."""

    def __init__(self, file: File, nodes: NodeReader, lease: Lease | None) -> None:
        self._file = file
        self._nodes = nodes
        self._lease = lease  # held for as long as the checkpoint may be read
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
    try:
        branches, tags, sequences = decode(_ROOT, root.payload)
        require(len(root.links) == 2 * len(branches) + len(tags))
    except Malformed:
        raise file.connection.damaged("the checkpoint is malformed") from None
    links = iter(root.links)
    return State(
        pmap({name: BranchValue(next(links), nodes.snapshot(next(links))) for name in branches}),
        pmap({name: next(links) for name in tags}),
        pmap(),
        pmap(sequences),
        StoredCommits(file, nodes, lease),
    )


def write_state(state: State, writer: CheckpointWriter, nodes: NodeWriter) -> Blob:
    """Store what the file lacks of a state, and return the root. O(that, plus branches)."""
    for commit in state.commits.values():
        links = [nodes.snapshot(commit.snapshot), *commit.parents]
        writer.commit(commit.id, Blob(links, encode(commit.info)))
    branches, tags = dict(state.branches.items()), dict(state.tags.items())
    links = [link for b in branches.values() for link in (b.head, nodes.snapshot(b.snapshot))]
    payload = encode((list(branches), list(tags), dict(state.sequences.items())))
    return Blob([*links, *tags.values()], payload)
