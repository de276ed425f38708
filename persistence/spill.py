"""A temporary database for nodes that are too many for memory, and not yet in the pbranch file.

Filling it needs no write lock on the pbranch file. It has no name, so a transaction that is rolled
back leaves nothing behind.
"""

import sqlite3
from _thread import RLock
from collections.abc import Sequence
from typing import Any

from persistence import forks, format
from persistence.batch import NodeBatch, Packed
from persistence.errors import CorruptError, StorageError
from persistence.file import File, select_nodes
from persistence.format import Blob
from persistence.self_closing import SelfClosing

_AT_ONCE = 96


class SpillFile:
    """A temporary table of nodes, which may link to the nodes of a pbranch file."""

    def __init__(self, file: File) -> None:
        self._file = file
        self._lock = RLock()
        self._sqlite = sqlite3.connect(
            "", isolation_level=None, check_same_thread=False, factory=SelfClosing
        )
        self._run("PRAGMA journal_mode = OFF")
        self._run(f"PRAGMA cache_size = -{8 << 10}")  # room for the index of names
        self._run("CREATE TABLE node (name BLOB UNIQUE, links BLOB, data BLOB)")
        forks.on_fork(self, lambda spill: forks.keep_forever(spill._sqlite))

    def _run(self, sql: str, parameters: Any = (), many: bool = False) -> list[Any]:
        if self._file.connection.inherited:  # the parent may still be writing it
            raise StorageError(forks.INHERITED)
        try:
            with self._lock:
                execute = self._sqlite.executemany if many else self._sqlite.execute
                return execute(sql, parameters).fetchall()
        except sqlite3.Error as error:
            raise StorageError(f"cannot use the temporary folder: {error}") from None

    def store(self, nodes: list[Packed]) -> None:
        self._run("SAVEPOINT batch")
        self._run("INSERT OR IGNORE INTO node VALUES (?, ?, ?)", nodes, many=True)
        self._run("RELEASE batch")

    def packed(self, names: Sequence[bytes]) -> list[Packed]:
        """Return the named nodes that the spill has, unchecked. The names must be few."""
        return self._run(select_nodes(len(names)), names)

    def nodes(self, names: Sequence[bytes]) -> list[Blob]:
        """Return the named nodes in order, from the spill or else from the pbranch file."""
        own = {name: (links, data) for name, links, data in self.packed(names)}
        return self._file.nodes_beside(own, names)

    def damaged(self, what: object) -> CorruptError:
        return self._file.damaged(what)

    def copy(self, name: bytes, batch: NodeBatch) -> None:
        """Add a node and all below it to a batch, leaving out the nodes that the spill lacks.

        Those are in the pbranch file already.
        """
        pending = [name]
        while pending:
            names, pending[-_AT_ONCE:] = pending[-_AT_ONCE:], []
            for node in self.packed(names):
                batch.add_packed(node)
                pending += format.split_links(node[1])
