"""Reading the commits and nodes of a transfer, and working out which the receiver lacks.

The receiver is never asked about single nodes. A side that has a commit has all its nodes, so a new
commit needs only the nodes in which its snapshot differs from its parents' snapshots.
`ObjectSource.missing_nodes` finds them by walking the new and the old trees together. It guesses
which old node each new node replaced, and a wrong guess only sends a node that was not needed.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from msgspec.msgpack import Decoder

from pbranch.errors import CorruptError
from pbranch.limits import MAX_COLUMNS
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
_FEW = 8
_LATEST = 253_370_764_800_000_000  # the year 9999, in microseconds
_INFO = Decoder(CommitInfo)


class Incomplete(CorruptError):
    """Raised when a commit, a node or a log entry that a transfer needs is missing."""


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
    """The commits and nodes that were put into it, and failing those, a file's own.

    Nothing in it is trusted: each node is checked against its name as it is read.
    """

    def __init__(self, file: File, origin: str) -> None:
        self._file = file
        self.origin = origin  # for messages
        self._spill: SpillFile | None = None
        self.commits: dict[bytes, Blob] = {}

    @classmethod
    def of(cls, file: File, state: State, origin: str) -> "ObjectSource":
        """Return a source of all of a file's commits, without writing to the file.

        The commits that are only in the journal are encoded into the source.
        """
        source = cls(file, origin)
        batch = NodeBatch(source.put)
        source.commits = checkpoint.write_commits(state, NodeWriter(batch))
        batch.flush()
        return source

    def put(self, nodes: list[Packed]) -> None:
        """Add nodes, which are held in a temporary file."""
        self._spill = self._spill or SpillFile(self._file)
        self._spill.store(nodes)

    def damaged(self, what: object) -> CorruptError:
        return CorruptError(f"{self.origin} is damaged: {what}")

    def _lacks(self, kind: str, name: bytes) -> Incomplete:
        return Incomplete(f"{self.origin} is incomplete: {kind} {name.hex()[:12]} is missing")

    def commit(self, id: bytes) -> StoredCommit:
        """Return a commit. Raises Incomplete if it is missing, and CorruptError if malformed."""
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
        """Yield each named node both packed and unpacked, after checking it against its name."""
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
        """Return `heads` and their ancestors, parents first, stopping at `known` commits."""
        found: dict[bytes, StoredCommit] = {}
        pending = list(heads)
        while pending:
            id = pending.pop()
            if id not in found and not known(id):
                found[id] = self.commit(id)
                pending += found[id].parents
        return sorted(found.values(), key=lambda stored: stored.info.generation)

    def missing_nodes(
        self, snapshot: bytes, bases: Iterable[bytes], theirs: File, sent: set[bytes]
    ) -> Iterator[Packed]:
        """Yield the nodes of a snapshot that are neither in the snapshots `bases` nor in `sent`.

        Their names are added to `sent`. `theirs` is a file that has the bases. The walk goes down a
        level at a time, and compares each node with the old nodes in its place, so a node that has
        moved may be yielded needlessly. O(changes times depth).
        """
        had = set(bases)
        level = {snapshot: set(had)}  # each node, with the old ones that may stand in its place
        while level := {name: olds for name, olds in level.items() if name not in sent}:
            old_links = _with_targets(theirs, set().union(*level.values()))
            had.update(old_links, *old_links.values())  # a map may have lost a level
            wanted = [name for name in level if name not in had]
            sent.update(wanted)
            below: dict[bytes, set[bytes]] = defaultdict(set)
            for node, blob in self.checked(wanted):
                yield node
                olds = level[node[0]]
                if len(blob.links) == 1:  # it is widened or a patch, and so not a level
                    below[blob.links[0]] |= olds
                    continue
                for link in blob.links:
                    below.setdefault(link, set())
                olds = {_below_wrappers(old, old_links) for old in olds if blob.links}
                if len(olds) > 1 and len(blob.links) > _FEW:  # or guesses multiply at each level
                    alike = {old for old in olds if _look_alike(blob.links, old_links[old])}
                    olds = olds if not alike and len(wanted) <= _FEW else alike
                for old in olds:
                    _pair_children(blob, old, old_links[old], below)
            level = {name: olds for name, olds in below.items() if name not in had}


def _below_wrappers(name: bytes, links: dict[bytes, list[bytes]]) -> bytes:
    """Follow patches and widened nodes, which have one link each, down to another kind."""
    for _ in range(MAX_COLUMNS):  # the links are unchecked, and might form a loop
        if len(links[name]) != 1:
            break
        name = links[name][0]
    return name


def _look_alike(links: list[bytes], old_links: list[bytes]) -> bool:
    """Tell whether an old node may be a new node's predecessor: as many links, or a shared link."""
    return len(links) == len(old_links) or not set(links).isdisjoint(old_links)


def _pair_children(
    new: Blob, old: bytes, old_links: list[bytes], places: dict[bytes, set[bytes]]
) -> None:
    """Add to `places` the old nodes that each child of a new node may have replaced."""
    gone = set(old_links).difference(new.links)
    if new.payload[:1] == b"I" and len(old_links) == len(new.links) and len(gone) > 2:
        for link, old_link in zip(new.links, old_links):  # an inner node with the same slots
            places[link].add(old_link)
    else:  # slots or tables have come or gone, or the map has grown by a level
        for link in set(new.links).difference(old_links):
            places[link] |= gone if len(old_links) == len(new.links) else gone | {old}


def _with_targets(file: File, names: set[bytes]) -> dict[bytes, list[bytes]]:
    """Return the links of these nodes by name, following any link that is its node's only link."""
    found: dict[bytes, list[bytes]] = {}
    while names:
        more = dict(file.links(list(names)))
        found |= {name: more.get(name, []) for name in names}
        names = {links[0] for links in more.values() if len(links) == 1} - found.keys()
    return found
