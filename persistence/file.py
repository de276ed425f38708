"""A pbranch file: append to the journal, write a checkpoint, read blobs back.

Checkpoints and journal records share one series of numbers, `seq`. Writing a checkpoint replaces
the whole journal by an empty record with the checkpoint's number. So a reader needs only one query
to catch up, for the records after the last that it has seen: if the first of those is empty, the
reader must start again from that checkpoint.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from persistence import format, leases
from persistence.batch import NodeBatch, Packed
from persistence.connection import Connection, require_known_version
from persistence.errors import CorruptError, StorageError
from persistence.format import Blob
from persistence.leases import Lease, Leases

_AT_ONCE = 96
# If the record before is gone or the number is taken, a constraint fails and no row is written.
_APPEND_IF_NEXT = (
    "INSERT OR IGNORE INTO journal VALUES (?, ?, (SELECT ? FROM journal WHERE seq = ?))"
)
# Overwrite a stored node of the same name if its bytes differ. It may be damaged, and new rows must
# not depend on a damaged node.
_STORE_NODE = """
    INSERT INTO node VALUES (?, ?, ?)
    ON CONFLICT (name) DO UPDATE SET links = excluded.links, data = excluded.data
    WHERE links IS NOT excluded.links OR data IS NOT excluded.data"""


class Tail(NamedTuple):
    """The journal records that a reader has missed, up to number `seq`.

    If `root` is set, the reader must start again from that checkpoint, which `lease` protects.
    """

    seq: int
    records: list[bytes]
    root: Blob | None = None
    lease: Lease | None = None


class Checkpoint(NamedTuple):
    """A checkpoint to write: its root blob, and its new commits by name.

    The nodes that they link to must be stored already.
    """

    root: Blob
    commits: dict[bytes, Blob]


@cache
def select_nodes(count: int) -> str:
    """Return the SQL that reads `count` nodes by name."""
    return f"SELECT name, links, data FROM node WHERE name IN ({', '.join('?' * count)})"


class File:
    """An open file. Writes go between `begin` and `commit`, and take effect wholly or not at all.

    After any error the caller calls `rollback`, and learns from `tail` what the file now holds.
    """

    def __init__(
        self,
        path: str,
        first: Callable[[NodeBatch], Checkpoint],
        *,
        readonly: bool,
        durable: bool,
        timeout: float,
    ) -> None:
        """Open the file. A missing or empty file is created, with the checkpoint from `first`."""
        self.connection = Connection(path, readonly=readonly, durable=durable, timeout=timeout)
        try:
            if not self.connection.value("PRAGMA application_id"):
                with self.connection.lock:
                    self._create(first)
            self.is_current_format()
            if not readonly:
                self.connection.run("PRAGMA journal_mode = WAL")
            self.stamp()  # the first read opens the -wal file, which the leases need
            self.leases = Leases(path)
        except BaseException:
            self.connection.close()
            raise

    def _create(self, first: Callable[[NodeBatch], Checkpoint]) -> None:
        """Create the tables and the first checkpoint, in one transaction.

        This runs before the switch to WAL mode, so that the application id is written to the file's
        own header, where `read_header` looks for it.
        """
        self.begin()
        if not self.connection.value("PRAGMA application_id"):  # else another process was first
            # A deleted file of this name may still be open somewhere. We must not share its -shm.
            with suppress(OSError):
                os.remove(f"{self.connection.real_path}-shm")
            self.connection.run(f"PRAGMA application_id = {format.APPLICATION_ID}")
            self.connection.run(f"PRAGMA user_version = {format.VERSION}")
            for definition in format.DEFINITIONS:
                self.connection.run(definition)
            self.write_checkpoint(1, first(self.batch()))
        self.commit()

    def is_current_format(self) -> bool:
        """Tell whether the file has the current format. Raises FormatError if it has a newer one.

        An older file is read as it is, and any process may upgrade it at any time.
        """
        version = self.connection.value("PRAGMA user_version")
        require_known_version(self.connection.path, version)
        return bool(version == format.VERSION)

    def upgrade(self) -> None:
        """Upgrade the file to the current format, in the open transaction.

        The same transaction must go on to write a checkpoint.
        """
        if self.connection.value("PRAGMA user_version") == 1:
            self._upgrade_tables()
        self.connection.run(f"PRAGMA user_version = {format.VERSION}")

    def _upgrade_tables(self) -> None:
        """Change the tables of format 1 to those of the later formats."""
        run = self.connection.run
        if run("SELECT 1 FROM sqlite_master WHERE lower(name) IN ('staged', 'first_commit')"):
            raise StorageError(
                f"cannot upgrade {self.connection.path}: another program has taken the name"
                " staged or first_commit in it, which must be renamed first"
            )
        try:
            run("PRAGMA writable_schema = ON")  # another program's broken view must not stop us
            for statement in format.UPGRADE_FROM_1:
                run(statement)
        finally:
            run("PRAGMA writable_schema = OFF")

    def close(self) -> None:
        self.leases.close()
        self.connection.close()

    def foreign_tables(self) -> list[str]:
        """Return the names of the tables and views that other programs have put in the file."""
        rows = self.connection.run(
            "SELECT CAST(name AS BLOB) FROM sqlite_master WHERE type IN ('table', 'view')"
            " AND name NOT LIKE 'sqlite!_%' ESCAPE '!' ORDER BY name"
        )
        names = [name.decode(errors="replace") for (name,) in rows]
        return [name for name in names if name not in format.TABLE_NAMES]

    def stamp(self) -> int:
        """Return a number that changes whenever another connection commits."""
        version: int = self.connection.run("PRAGMA data_version")[0][0]
        return version + (self.connection.reconnections << 32)

    def tail(self, after: int) -> Tail:
        """Read what follows journal record `after`. Zero asks for the checkpoint and all records.

        Raises CorruptError if a record is missing or fails its checksum.
        """
        self.leases.attach()
        if leases.SHARED:  # otherwise a collection needs the file to itself
            self.connection.announce()
        while True:
            rows = self.connection.run("SELECT * FROM journal WHERE seq > ? ORDER BY seq", (after,))
            if not rows and after:
                return Tail(after, [])
            restarts = bool(rows) and rows[0][1] == b""
            if not (restarts or after):
                raise self.connection.damaged("the journal has lost its start")
            start = rows[0][0] if restarts else after + 1
            for expected, (seq, data, crc) in enumerate(rows, start):
                if seq != expected or type(data) is not bytes or crc != format.crc(seq, data):
                    raise self.connection.damaged(f"journal record {expected} is missing or wrong")
            records = [row[1] for row in rows[restarts:]]
            if not restarts:
                return Tail(rows[-1][0], records)
            # A collector spares the current checkpoint. So if this one is still current once the
            # lease is taken, every collector that could remove it will see the lease.
            lease = self.leases.take(start)
            if self.connection.run("SELECT seq FROM journal ORDER BY seq LIMIT 1") == [(start,)]:
                return Tail(rows[-1][0], records, self.root(start), lease)

    def root(self, seq: int) -> Blob:
        """Return the root blob of checkpoint `seq`, checked against its digest."""
        rows = self.connection.run(
            "SELECT links, data, digest FROM checkpoint WHERE seq = ?", (seq,)
        )
        return self._unpack("checkpoint", seq, rows, seq.to_bytes(8, "big"))

    def nodes(self, names: Sequence[bytes]) -> list[Blob]:
        """Return the named nodes in order. Raises CorruptError if any is missing or damaged."""
        found, name = {}, b""
        try:
            for start in range(0, len(names), _AT_ONCE):
                part = names[start : start + _AT_ONCE]
                for name, links, data in self.connection.run(select_nodes(len(part)), part):
                    found[name] = format.unpack(links, data, name)
            return [found[name] for name in names]
        except KeyError as error:
            raise self.damaged(f"node {error.args[0].hex()[:12]} is missing") from None
        except format.Unreadable as error:
            raise self.damaged(f"node {name.hex()[:12]} {error}") from None

    def packed(self, names: Sequence[bytes]) -> list[Packed]:
        """Return the named nodes as they are stored, unchecked and in any order.

        Missing nodes are left out. This is a single query, so the names must be few.
        """
        return self.connection.run(select_nodes(len(names)), names) if names else []

    def links(self, names: Sequence[bytes]) -> Iterator[tuple[bytes, list[bytes]]]:
        """Yield the name and links of each of these nodes that the file has, unchecked."""
        for start in range(0, len(names), _AT_ONCE):
            part = names[start : start + _AT_ONCE]
            marks = ", ".join("?" * len(part))
            sql = f"SELECT name, CAST(links AS BLOB) FROM node WHERE name IN ({marks})"
            for name, links in self.connection.run(sql, part):
                yield name, format.split_links(links)

    def has_commit(self, name: bytes) -> bool:
        """Tell whether a commit is stored. If it is, so are its ancestors and all their nodes."""
        return bool(self.connection.run("SELECT 1 FROM commits WHERE name = ?", (name,)))

    def store_commits(self, commits: Mapping[bytes, Blob]) -> None:
        rows = ((n, *format.pack(blob), format.digest(blob, n)) for n, blob in commits.items())
        self.connection.run_many("INSERT INTO commits VALUES (?, ?, ?, ?)", rows)

    def nodes_beside(
        self, own: Mapping[bytes, tuple[bytes, bytes]], names: Sequence[bytes]
    ) -> list[Blob]:
        """Return the named nodes, from `own` if they are there and otherwise from the file.

        `own` maps a node's name to its packed links and data.
        """
        others = iter(self.nodes([name for name in names if name not in own]))
        return [format.unpack(*own[name], name) if name in own else next(others) for name in names]

    def damaged(self, what: object) -> CorruptError:
        return self.connection.damaged(what)

    def first_commit(self) -> bytes:
        """Return the name of the commit without parents, which only copies of this file share."""
        sql = f"SELECT name FROM commits WHERE length(links) = {format.NAME_SIZE} LIMIT 1"
        for (name,) in self.connection.run(sql):
            if type(name) is bytes:
                return name
        raise self.damaged("the first commit is missing")

    def stored_commit(self, name: bytes) -> Blob:
        """Return a commit's blob. Raises CorruptError if it is missing or damaged."""
        rows = self.connection.run(
            "SELECT links, data, digest FROM commits WHERE name = ?", (name,)
        )
        return self._unpack("commit", name, rows, name)

    def commits_between(self, low: bytes, high: bytes, limit: int) -> list[bytes]:
        """Return up to `limit` names of commits, from `low` to `high` inclusive."""
        sql = "SELECT name FROM commits WHERE name BETWEEN ? AND ? LIMIT ?"
        return [name for (name,) in self.connection.run(sql, (low, high, limit))]

    def _unpack(
        self, kind: str, name: bytes | int, rows: Iterable[tuple[object, ...]], label: bytes
    ) -> Blob:
        """Unpack the one row that a query found, or raise a CorruptError that names the blob."""
        try:
            for links, data, digest in rows:
                return format.unpack(links, data, digest, label)
            raise CorruptError("is missing")
        except CorruptError as error:
            shown = name.hex()[:12] if isinstance(name, bytes) else name
            raise self.connection.damaged(f"{kind} {shown} {error}") from None

    def begin(self) -> None:
        """Start a write transaction, waiting for the write lock until the timeout."""
        self.connection.begin()

    def commit(self) -> None:
        self.connection.run("COMMIT")

    def rollback(self) -> None:
        self.connection.rollback()

    def append(self, seq: int, record: bytes) -> None:
        """Add a record to the journal, in the open transaction."""
        row = (seq, record, format.crc(seq, record))
        self.connection.run("INSERT INTO journal VALUES (?, ?, ?)", row)

    def try_append(self, seq: int, record: bytes) -> bool:
        """Append a record and commit, in one statement.

        Returns False, with nothing written, if `seq` is not the next number or someone is writing.
        """
        row = (seq, record, format.crc(seq, record), seq - 1)
        return self.connection.try_insert(_APPEND_IF_NEXT, row)

    def batch(self) -> NodeBatch:
        """Return a batch that stores nodes in the open transaction. Flush it before the commit."""
        return NodeBatch(lambda nodes: self.connection.run_many(_STORE_NODE, nodes))

    def stage(self, names: list[bytes]) -> None:
        """Protect nodes that were stored ahead of the next checkpoint from garbage collection.

        They are kept for as long as the current checkpoint is.
        """
        sql = "INSERT INTO staged SELECT max(seq), ? FROM checkpoint"
        self.connection.run(sql, (b"".join(names),))

    def write_checkpoint(self, seq: int, checkpoint: Checkpoint) -> None:
        """Store a checkpoint, and cut the journal down to the empty record that names it."""
        root, commits = checkpoint
        self.store_commits(commits)
        self.connection.run(
            "INSERT INTO checkpoint SELECT ?, ?, ?, ?,"
            " coalesce((SELECT collected FROM checkpoint ORDER BY seq DESC LIMIT 1), 0)",
            (seq, *format.pack(root), format.digest(root, seq.to_bytes(8, "big"))),
        )
        self.connection.run("DELETE FROM journal")
        self.append(seq, b"")
