"""Buffering nodes so that they are inserted a batch at a time."""

from collections.abc import Callable
from typing import TypeAlias

from persistence import format
from persistence.format import Blob

Packed: TypeAlias = tuple[bytes, bytes, bytes]
"""A node's name, links and data, as a table holds them."""

_BATCH_BYTES = 1 << 20


class NodeBatch:
    """A buffer of nodes, which it passes to `store` whenever it is full.

    The caller must call `flush` after the last node.
    """

    def __init__(self, store: Callable[[list[Packed]], None]) -> None:
        self._store = store
        self._nodes: list[Packed] = []
        self._bytes = 0

    def add(self, blob: Blob) -> bytes:
        """Pack a node and add it to the batch, and return its name. Equal nodes are stored once."""
        name = format.digest(blob)
        self.add_packed((name, *format.pack(blob)))
        return name

    def add_packed(self, node: Packed) -> None:
        self._nodes.append(node)
        self._bytes += len(node[2]) + 100
        if self._bytes > _BATCH_BYTES:
            self.flush()

    def flush(self) -> None:
        nodes, self._nodes, self._bytes = self._nodes, [], 0
        if nodes:
            self._store(nodes)
