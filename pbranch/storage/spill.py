"""Moving the rows of a large write out of memory before it commits."""

from collections.abc import Callable, Sequence
from functools import cache

from pbranch.rowmap.trie import RowMap
from pbranch.storage.node_reader import NodeReader
from pbranch.storage.node_writer import NodeWriter
from persistence.batch import NodeBatch
from persistence.file import File
from persistence.spill import SpillFile


class FileSpill:
    """A `Spill` that moves a map's new nodes to a temporary file.

    The file is made when it is first needed, and deleted once neither this object nor any map
    refers to it. Patches stay patches only over the leaves of the `committed` maps: see
    `NodeWriter`.
    """

    def __init__(self, file: File, committed: Callable[[], Sequence[RowMap]] = tuple) -> None:
        self._committed = committed
        self._file = file
        self._spill: SpillFile | None = None

    def __call__(self, rows: RowMap) -> RowMap:
        if rows.name is not None or not rows.size:
            return rows
        spill = self._spill = self._spill or SpillFile(self._file)
        batch = NodeBatch(spill.store)
        name = NodeWriter(batch, own=spill).rows(rows, cache(self._committed))
        batch.flush()
        # A large write is scanned several times, to check and count it. That must not cache it.
        return NodeReader(spill, keeps_scans=False, is_spill=True).rows(rows.size, name)
