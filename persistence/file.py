"""A pbranch file: append to the journal, write a checkpoint, read blobs back."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from persistence import format, leases
from persistence.connection import Connection, require_known_version
from persistence.errors import CorruptError
from persistence.format import Blob
from persistence.leases import Lease, Leases

_BATCH_BYTES = 1 << 20
# A stored node of the same name may be damaged, and new rows must not depend on that.
_STORE_NODE = """
    INSERT INTO node VALUES (?, ?, ?)
    ON CONFLICT (name) DO UPDATE SET links = excluded.links, data = excluded.data
    WHERE links IS NOT excluded.links OR data IS NOT excluded.data"""


class Tail(NamedTuple):
    """What a reader has missed. With a `root`, it must start again from that checkpoint."""

    seq: int
    records: list[bytes]
    root: Blob | None = None
    lease: Lease | None = None


class CheckpointWriter:
    """Takes the blobs of one checkpoint. They reach the file with the open transaction."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._nodes: list[tuple[bytes, bytes, bytes]] = []
        self._bytes = 0

    def node(self, blob: Blob) -> bytes:
        """Store a node, unless an equal one is there, and return its name."""
        name = format.digest(blob)
        self._nodes.append((name, *format.pack(blob)))
        self._bytes += len(blob.payload)
        if self._bytes > _BATCH_BYTES:
            self.flush()
        return name

    def commit(self, name: bytes, blob: Blob) -> None:
        row = (name, *format.pack(blob), format.digest(blob, name))
        self._connection.run("INSERT INTO commits VALUES (?, ?, ?, ?)", row)

    def flush(self) -> None:
        self._connection.run_many(_STORE_NODE, self._nodes)
        self._nodes.clear()
        self._bytes = 0


Contents = Callable[[CheckpointWriter], Blob]
"""Hands a checkpoint's new nodes and commits to the writer, and returns its root."""


class File:
    """An open file. Writes go between `begin` and `commit`, and take effect wholly or not at all.

    After any error the caller calls `rollback`, and learns from `tail` what the file now holds.
    """

    def __init__(
        self, path: str, first: Contents, *, readonly: bool, durable: bool, timeout: float
    ) -> None:
        """Open the file. A missing or empty one is created, with `first` as its checkpoint."""
        self.connection = Connection(path, readonly=readonly, durable=durable, timeout=timeout)
        try:
            if not self.connection.value("PRAGMA application_id"):
                with self.connection.lock:
                    self._create(first)
            require_known_version(path, self.connection.value("PRAGMA user_version"))
            if not readonly:
                self.connection.run("PRAGMA journal_mode = WAL")
            self.stamp()  # the first read opens the log, which the leases need
            self.leases = Leases(path)
        except BaseException:
            self.connection.close()
            raise

    def _create(self, first: Contents) -> None:
        """Runs before the switch to WAL, so that the mark is in the file's own header."""
        self.begin()
        if not self.connection.value("PRAGMA application_id"):  # or another process won the race
            self.connection.run(f"PRAGMA application_id = {format.APPLICATION_ID}")
            self.connection.run(f"PRAGMA user_version = {format.VERSION}")
            for table in format.TABLES:
                self.connection.run(table)
            self.write_checkpoint(1, first)
        self.commit()

    def close(self) -> None:
        self.leases.close()
        self.connection.close()

    def foreign_tables(self) -> list[str]:
        """The tables and views that other programs have put in the file."""
        rows = self.connection.run(
            "SELECT CAST(name AS BLOB) FROM sqlite_master WHERE type IN ('table', 'view')"
            " AND name NOT LIKE 'sqlite!_%' ESCAPE '!' ORDER BY name"
        )
        names = [name.decode(errors="replace") for (name,) in rows]
        return [name for name in names if name not in format.TABLE_NAMES]

    def stamp(self) -> int:
        """A number that changes whenever another connection commits."""
        version: int = self.connection.run("PRAGMA data_version")[0][0]
        return version + (self.connection.reconnections << 32)

    def tail(self, after: int) -> Tail:
        """Read what follows record `after`. Zero asks for everything."""
        self.leases.attach()
        if leases.SHARED:  # or a collection needs the file to itself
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
        rows = self.connection.run(
            "SELECT links, data, digest FROM checkpoint WHERE seq = ?", (seq,)
        )
        return self._unpack("checkpoint", seq, rows, seq.to_bytes(8, "big"))

    def node(self, name: bytes) -> Blob:
        rows = self.connection.run("SELECT links, data, ? FROM node WHERE name = ?", (name, name))
        return self._unpack("node", name, rows, b"")

    def stored_commit(self, name: bytes) -> Blob:
        rows = self.connection.run(
            "SELECT links, data, digest FROM commits WHERE name = ?", (name,)
        )
        return self._unpack("commit", name, rows, name)

    def commits_between(self, low: bytes, high: bytes, limit: int) -> list[bytes]:
        sql = "SELECT name FROM commits WHERE name BETWEEN ? AND ? LIMIT ?"
        return [name for (name,) in self.connection.run(sql, (low, high, limit))]

    def _unpack(
        self, kind: str, name: bytes | int, rows: Iterable[tuple[object, ...]], label: bytes
    ) -> Blob:
        try:
            for links, data, digest in rows:
                return format.unpack(links, data, digest, label)
            raise CorruptError("is missing")
        except CorruptError as error:
            shown = name.hex()[:12] if isinstance(name, bytes) else name
            raise self.connection.damaged(f"{kind} {shown} {error}") from None

    def begin(self) -> None:
        """Wait for the turn to write."""
        self.connection.begin()

    def commit(self) -> None:
        self.connection.run("COMMIT")

    def rollback(self) -> None:
        self.connection.rollback()

    def append(self, seq: int, record: bytes) -> None:
        row = (seq, record, format.crc(seq, record))
        self.connection.run("INSERT INTO journal VALUES (?, ?, ?)", row)

    def write_checkpoint(self, seq: int, contents: Contents) -> None:
        """Store a checkpoint, and cut the journal down to the empty record that names it."""
        writer = CheckpointWriter(self.connection)
        root = contents(writer)
        writer.flush()
        self.connection.run(
            "INSERT INTO checkpoint SELECT ?, ?, ?, ?,"
            " coalesce((SELECT live FROM checkpoint ORDER BY seq DESC LIMIT 1), 0)",
            (seq, *format.pack(root), format.digest(root, seq.to_bytes(8, "big"))),
        )
        self.connection.run("DELETE FROM journal")
        self.append(seq, b"")
