"""Limiting how much memory the loaded rows of stored leaves may take."""

from _thread import RLock
from weakref import ref

from pbranch.memory.footprint import footprint
from pbranch.rowmap.trie import RowMap, Rows

MAX_BYTES = 320 << 20
_TIDY_FROM = 4096


class LeafCache:
    """Tracks loaded leaves, and unloads those loaded longest ago once they exceed `MAX_BYTES`.

    The rows live in the leaves themselves. The cache has only weak references, so it keeps no leaf
    alive.
    """

    def __init__(self) -> None:
        self._leaves: list[tuple[ref[RowMap], int]] = []  # with their bytes, oldest first
        self._by_name: dict[bytes | None, ref[RowMap]] = {}
        self._bytes = 0  # leaves that have been freed still count until the next `_tidy`
        self._tidy_at = _TIDY_FROM
        self._lock = RLock()

    def get(self, name: bytes) -> Rows | None:
        """Return the rows of a loaded leaf with this name, or None."""
        found = self._by_name.get(name)
        leaf = found and found()
        return leaf.rows if leaf else None

    def add(self, leaf: RowMap, rows: Rows) -> None:
        size = len(rows) * footprint(next(iter(rows.items()), None))
        with self._lock:
            self._by_name[leaf.name] = found = ref(leaf)
            self._leaves.append((found, size))
            self._bytes += size
            if self._bytes > MAX_BYTES * 9 // 8 or len(self._leaves) > self._tidy_at:
                self._tidy()

    def _tidy(self) -> None:
        """Forget the leaves that have been freed, and unload the oldest that are over the limit."""
        leaves, by_name, total = [], {}, 0
        for entry in reversed(self._leaves):
            leaf = entry[0]()
            if leaf is not None and total > MAX_BYTES:
                leaf.rows = None
            elif leaf is not None:
                leaves.append(entry)
                by_name[leaf.name] = entry[0]
                total += entry[1]
        self._leaves, self._by_name, self._bytes = leaves[::-1], by_name, total
        self._tidy_at = 2 * len(leaves) + _TIDY_FROM
