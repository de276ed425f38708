"""A table whose rows carry the transactions that created and deleted them."""

from struct import pack
from typing import Any

from pbranch.errors import InputError
from pbranch.library.database import Database
from pbranch.library.kv import table_of
from pbranch.library.opening import open

_COLUMNS = {
    "k": "INTEGER",
    "v": "INTEGER",
    "tag": "TEXT",
    "created_at": "INTEGER",
    "deleted_at": "INTEGER",
}


class MVCCTable:
    """A table whose rows record the transactions that created and deleted them.

    A row has an integer key `k`, an integer `v`, a text `tag`, and the transaction numbers
    `created_at` and `deleted_at`. A deleted row stays as a *tombstone*, and a *live* row has 0 in
    `deleted_at`. The counter of transactions is kept in a second table, whose name ends in _txid.

    Args:
        db: The database to keep the table in. By default a new one, in memory.
        branch: The branch that has the table.
        table: The table's name. It is created if it is missing.

    Raises:
        InputError: A table of that name exists with other columns.
        NotFoundError: There is no such branch.
    """

    def __init__(
        self, db: Database | None = None, branch: str = "main", table: str = "mvcc"
    ) -> None:
        self._db = db = open() if db is None else db
        self._branch = branch
        self._rows = table_of(db, branch, table, _COLUMNS)
        self._counter = table_of(db, branch, f"{table}_txid", {"id": "INTEGER", "next": "INTEGER"})

    @property
    def next_txid(self) -> int:
        """The number that the next write will take. It starts at 1."""
        return int(self._counter.get(0, {"next": 1})["next"])

    def _take_txid(self) -> int:
        txid = self.next_txid
        self._counter.put(0, {"next": txid + 1})
        return txid

    def insert(self, k: int, v: int, tag: str) -> None:
        """Write a new live row, in place of any row or tombstone under its key.

        Args:
            k: The row's key.
            v: Its value.
            tag: Its tag.

        Raises:
            InputError: An argument is None, or has the wrong type.
        """
        with self._db.transaction():
            self._rows.put(k, {**_cells(v, tag), "created_at": self._take_txid(), "deleted_at": 0})

    def update(self, k: int, v: int, tag: str) -> bool:
        """Change a live row, and keep its `created_at`.

        Args:
            k: The row's key.
            v: Its value.
            tag: Its tag.

        Returns:
            Whether there was such a row.

        Raises:
            InputError: `v` or `tag` is None, or has the wrong type.
        """
        with self._db.transaction():
            if self.get(k) is None:
                return False
            self._take_txid()
            self._rows.put(k, _cells(v, tag))
        return True

    def delete(self, k: int) -> bool:
        """Turn a live row into a tombstone.

        Args:
            k: The row's key.

        Returns:
            Whether there was such a row.
        """
        with self._db.transaction():
            if self.get(k) is None:
                return False
            self._rows.put(k, {"deleted_at": self._take_txid()})
        return True

    def get(self, k: int) -> dict[str, Any] | None:
        """Look up a live row.

        Args:
            k: The row's key.

        Returns:
            The row as a dict, or None if it is missing or deleted.
        """
        row = self._rows.get(k)
        return None if row is None or row["deleted_at"] else row

    def find(self, tag: str) -> list[int]:
        """Find the live rows that have a tag.

        Args:
            tag: The tag to look for.

        Returns:
            Their keys, ascending.
        """
        return [k for k in self._rows.find("tag", tag) if self.get(k) is not None]

    def snapshot_bytes(self) -> bytes:
        """Serialize the whole table, for comparison with other implementations.

        Returns:
            The bytes, in the layout that docs/stores.md describes.
        """
        snapshot = self._db.at(self._branch)
        rows = snapshot[self._rows.name]
        next_txid = snapshot[self._counter.name].get(0, {"next": 1})["next"]
        parts = [b"DSESQL15", pack("<QI", next_txid, len(rows))]
        live: dict[bytes, list[int]] = {}
        for k, row in rows.items():
            tag = row["tag"].encode()
            parts += [pack("<qqI", k, row["v"], len(tag)), tag]
            parts.append(pack("<QQ", row["created_at"], row["deleted_at"]))
            if not row["deleted_at"]:
                live.setdefault(tag, []).append(k)
        parts.append(pack("<I", len(live)))
        for tag, keys in sorted(live.items()):
            parts += [pack("<I", len(tag)), tag, pack(f"<I{len(keys)}q", len(keys), *keys)]
        return b"".join(parts)


def _cells(v: int, tag: str) -> dict[str, object]:
    if v is None or tag is None:
        raise InputError("v and tag cannot be None")
    return {"v": v, "tag": tag}
