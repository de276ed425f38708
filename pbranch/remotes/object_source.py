"""Commits and nodes that can be taken from somewhere, and which of them another side lacks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from msgspec.msgpack import Decoder

from pbranch.errors import CorruptError
from pbranch.model.commit import CommitInfo
from pbranch.model.state import State
from pbranch.storage import checkpoint
from pbranch.storage.decoding import Malformed, decode
from pbranch.storage.node_writer import NodeWriter
from persistence import format
from persistence.batch import NodeBatch, Packed
from persistence.file import File
from persistence.format import Blob
from persistence.spill import SpillFile

_AT_ONCE = 96
_LATEST = 253_370_764_800_000_000  # the year 9999, in microseconds
_INFO = Decoder(CommitInfo)


class Incomplete(CorruptError):
    """An object source lacks a commit or node."""


class StoredCommit(NamedTuple):
    """A commit as it is stored."""

    id: bytes
    blob: Blob
    info: CommitInfo

    @property
    def snapshot(self) -> bytes:
        return self.blob.links[0]

    @property
    def parents(self) -> list[bytes]:
        return self.blob.links[1:]

    @property
    def digest(self) -> bytes:
        return format.digest(self.blob, self.id)


class ObjectSource:
    """Serves the objects that were `put` into it, and failing those a file's. None is trusted."""

    def __init__(self, file: File, origin: str) -> None:
        self._file = file
        self.origin = origin  # for messages
        self._spill: SpillFile | None = None
        self.commits: dict[bytes, Blob] = {}

    @classmethod
    def of(cls, file: File, state: State, origin: str) -> "ObjectSource":
        """A file with the commits of its journal, without writing to it."""
        source = cls(file, origin)
        batch = NodeBatch(source.put)
        source.commits = checkpoint.write_commits(state, NodeWriter(batch))
        batch.flush()
        return source

    def put(self, nodes: list[Packed]) -> None:
        self._spill = self._spill or SpillFile(self._file)
        self._spill.store(nodes)

    def damaged(self, what: object) -> CorruptError:
        return CorruptError(f"{self.origin} is damaged: {what}")

    def _lacks(self, kind: str, name: bytes) -> Incomplete:
        return Incomplete(f"{self.origin} is incomplete: {kind} {name.hex()[:12]} is missing")

    def commit(self, id: bytes) -> StoredCommit:
        blob = self.commits.get(id)
        if blob is None:
            if not self._file.has_commit(id):
                raise self._lacks("commit", id)
            blob = self._file.stored_commit(id)
        try:
            info = decode(_INFO, blob.payload)
            fits = len(blob.payload) <= format.MAX_PAYLOAD
            if fits and blob.links and 0 <= info.time < _LATEST and 0 <= info.generation < _LATEST:
                return StoredCommit(id, blob, info)
        except Malformed:
            pass
        raise self.damaged(f"commit {id.hex()[:12]} is malformed")

    def checked(self, names: Sequence[bytes]) -> Iterator[tuple[Packed, Blob]]:
        """Nodes as they are stored and as they read, each checked against its name."""
        for start in range(0, len(names), _AT_ONCE):
            some = names[start : start + _AT_ONCE]
            found = {node[0]: node for node in self._spill.packed(some)} if self._spill else {}
            others = [name for name in some if name not in found]
            found.update({node[0]: node for node in self._file.packed(others)})
            for name in some:
                if name not in found:
                    raise self._lacks("node", name)
                try:
                    yield found[name], format.unpack(*found[name][1:], name)
                except format.Unreadable as error:
                    raise self.damaged(f"node {name.hex()[:12]} {error}") from None

    def nodes(self, names: Sequence[bytes]) -> list[Blob]:
        return [blob for _, blob in self.checked(names)]

    def history(self, heads: Iterable[bytes], known: Callable[[bytes], bool]) -> list[StoredCommit]:
        """The commits that lead to these and are not known, parents first."""
        found: dict[bytes, StoredCommit] = {}
        pending = list(heads)
        while pending:
            id = pending.pop()
            if id not in found and not known(id):
                found[id] = self.commit(id)
                pending += found[id].parents
        return sorted(found.values(), key=lambda stored: stored.info.generation)

    def beyond(
        self, snapshot: bytes, bases: Iterable[bytes], theirs: File, sent: set[bytes]
    ) -> Iterator[Packed]:
        """The nodes of a snapshot that are neither in these `bases` nor `sent`, to which it adds.

        Both go down a level at a time, and leave what they share. O(changes times depth). A node
        with one link, as a widened one or a patch, counts as being on the level of its target.
        """
        new, old = [snapshot], set(bases)
        had = set(old)
        while wanted := [name for name in dict.fromkeys(new) if not (name in had or name in sent)]:
            reached, old_nodes = set(new), _with_targets(theirs, old.difference(new))
            had.update(old_nodes)
            new = []
            while wanted := [name for name in wanted if not (name in had or name in sent)]:
                sent.update(wanted)
                targets: list[bytes] = []
                for node, blob in self.checked(wanted):
                    (targets if len(blob.links) == 1 else new).extend(blob.links)
                    yield node
                reached.update(wanted := list(dict.fromkeys(targets)))
            old = {link for name in old_nodes.keys() - reached for link in old_nodes[name]} - had
            had |= old


def _with_targets(file: File, names: set[bytes]) -> dict[bytes, list[bytes]]:
    """The links of these nodes, and of each that one of them has for its only link."""
    found: dict[bytes, list[bytes]] = {}
    while names:
        more = dict(file.links(list(names)))
        found |= {name: more.get(name, []) for name in names}
        names = {links[0] for links in more.values() if len(links) == 1} - found.keys()
    return found
