"""Finding the keys that differ between stored row maps, from the nodes' names and bytes.

A blame compares every version of a table with the version before. Loading them all as row maps
would decode each row of each patch, and keep it for as long as its commit is held, which doubles
the time. Here two patches over the same leaf are compared with their rows still encoded. Any case
that is less simple is left to `rowdiff`.
"""

from collections.abc import Iterator
from itertools import compress
from operator import ne
from typing import Any, NamedTuple

from msgspec import Raw
from msgspec.msgpack import Decoder

from pbranch.rowmap import rowdiff
from pbranch.rowmap.cells import Key
from pbranch.rowmap.positions import BITS
from pbranch.rowmap.trie import EMPTY, LEAF_SIZE, RowMap
from pbranch.storage.decoding import Malformed, decode, require
from pbranch.storage.node_reader import INNER, NodeReader
from persistence.format import Blob

_SLOTS = range(1 << BITS)
_PATCH = Decoder(dict[Any, Raw])
_Link = tuple[bytes, int, bool]
"""A node's name and size, and whether it may be anything but a plain leaf."""


class _Inner(NamedTuple):
    """A stored inner node, with its children as names and sizes."""

    frame: tuple[int, int, int]
    names: list[bytes]  # by slot, with b"" for an empty slot
    sizes: list[int]
    patches: int  # a bit for each slot that may be a patch or widened

    def link(self, slot: int) -> _Link:
        size = self.sizes[slot]
        return self.names[slot], size, size > LEAF_SIZE or self.patches >> slot & 1 == 1


_Leaf = tuple[bytes, dict[Key, Raw]]
"""The name of a plain leaf, and the encoded changes that lie over it."""


class ChangedKeys:
    """A faster `rowdiff.changed_keys` for walking back through a table's history.

    Call it with one pair of versions after another, newest first. It then reads each node once.
    """

    def __init__(self) -> None:
        # The decoded nodes of earlier calls' `before` maps, which a later call meets in `after`.
        self._older: dict[bytes, _Inner | _Leaf] = {}

    def __call__(self, before: RowMap, after: RowMap) -> set[Key]:
        reader = getattr(after, "source", None)
        if not (before.name and after.name and isinstance(reader, NodeReader)):
            return rowdiff.changed_keys(before, after)
        found: set[Key] = set()
        level = [((before.name, before.size, True), (after.name, after.size, True))]
        while level and before.name != after.name:
            level = list(self._compare(reader, level, found))
        return found

    def _compare(
        self, reader: NodeReader, pairs: list[tuple[_Link, _Link]], found: set[Key]
    ) -> Iterator[tuple[_Link, _Link]]:
        """Add the keys that differ in leaves to `found`, and yield the children that differ."""
        nodes = self._older
        names = [name for pair in pairs for name, _, closed in pair if closed and name not in nodes]
        for name, blob in zip(names, reader.blobs.nodes(names)):
            try:
                nodes[name] = _decoded(name, blob)
            except Malformed:
                raise reader.blobs.damaged(f"node {name.hex()[:12]} is malformed") from None
        for older, newer in pairs:
            old = nodes.get(older[0]) or (older[0], {})
            new = nodes.get(newer[0]) or (newer[0], {})
            if old[0] != new[0]:  # another frame, or another plain leaf
                maps = [reader.rows(n, name) if n else EMPTY for name, n, _ in (older, newer)]
                found |= rowdiff.changed_keys(*maps)
            elif isinstance(old, _Inner):
                assert isinstance(new, _Inner)
                for slot in compress(_SLOTS, map(ne, old.names, new.names)):
                    yield old.link(slot), new.link(slot)
            else:
                assert not isinstance(new, _Inner)
                was, now = old[1], new[1]
                for key, change in now.items():
                    if key not in was or was[key] != change:
                        found.add(key)
                if not was.keys() <= now.keys():
                    found |= was.keys() - now.keys()
        for _, newer in pairs:
            nodes.pop(newer[0], None)


def _decoded(name: bytes, blob: Blob) -> _Inner | _Leaf:
    """Decode an inner node or a patch. Any other node counts as a leaf with no changes over it."""
    links, payload = blob
    if payload[:1] == b"P":
        require(len(links) == 1)
        return links[0], decode(_PATCH, payload, b"P")
    if payload[:1] != b"I":
        return name, {}
    node = decode(INNER, payload, b"I")
    sizes = node.sizes
    require(len(links) == len(sizes) - sizes.count(0))
    if len(links) < len(sizes):
        rest = iter(links)
        links = [next(rest) if size else b"" for size in sizes]
    return _Inner((node.low, node.shift, len(sizes)), links, sizes, node.patches)
