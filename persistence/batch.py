"""Nodes on their way into a table, a batch at a time."""

from collections.abc import Callable
from typing import TypeAlias

from persistence import format
from persistence.format import Blob

Packed: TypeAlias = tuple[bytes, bytes, bytes]
"""A node's name, links and data, as a table holds them."""

_BATCH_BYTES = 1 << 20


class NodeBatch:
    def __init__(self, store: Callable[[list[Packed]], None]) -> None:
        self._store = store
        self._nodes: list[Packed] = []
        self._bytes = 0

    def add(self, blob: Blob) -> bytes:
        """Store a node, unless an equal one is there, and return its name."""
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
