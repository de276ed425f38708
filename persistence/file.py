"""A pbranch file: append to the journal, write a checkpoint, read blobs back."""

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


class Checkpoint(NamedTuple):
    """A root, and the commits that are new under it, by name. Its nodes are stored already."""

    root: Blob
    commits: dict[bytes, Blob]


@cache
def select_nodes(count: int) -> str:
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
        """Open the file. A missing or empty one is created, with `first` as its checkpoint."""
        self.connection = Connection(path, readonly=readonly, durable=durable, timeout=timeout)
        try:
            if not self.connection.value("PRAGMA application_id"):
                with self.connection.lock:
                    self._create(first)
            self.is_current_format()
            if not readonly:
                self.connection.run("PRAGMA journal_mode = WAL")
            self.stamp()  # the first read opens the log, which the leases need
            self.leases = Leases(path)
        except BaseException:
            self.connection.close()
            raise

    def _create(self, first: Callable[[NodeBatch], Checkpoint]) -> None:
        """Runs before the switch to WAL, so that the mark is in the file's own header."""
        self.begin()
        if not self.connection.value("PRAGMA application_id"):  # or another process won the race
            # A deleted file of this name may still be open, and its log's index is not ours.
            with suppress(OSError):
                os.remove(f"{self.connection.real_path}-shm")
            self.connection.run(f"PRAGMA application_id = {format.APPLICATION_ID}")
            self.connection.run(f"PRAGMA user_version = {format.VERSION}")
            for definition in format.DEFINITIONS:
                self.connection.run(definition)
            self.write_checkpoint(1, first(self.batch()))
        self.commit()

    def is_current_format(self) -> bool:
        """An older file is read as it is, and any process may upgrade it at any time."""
        version = self.connection.value("PRAGMA user_version")
        require_known_version(self.connection.path, version)
        return bool(version == format.VERSION)

    def upgrade(self) -> None:
        """Mark the file as of the current format. The transaction must go on to a checkpoint."""
        if self.connection.value("PRAGMA user_version") == 1:
            self._upgrade_tables()
        self.connection.run(f"PRAGMA user_version = {format.VERSION}")

    def _upgrade_tables(self) -> None:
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

    def nodes(self, names: Sequence[bytes]) -> list[Blob]:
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
        """Those of a few nodes that are there, as they are stored and unchecked."""
        return self.connection.run(select_nodes(len(names)), names) if names else []

    def links(self, names: Sequence[bytes]) -> Iterator[tuple[bytes, list[bytes]]]:
        """Yield those of these nodes that are there, each with what it links to, unchecked."""
        for start in range(0, len(names), _AT_ONCE):
            part = names[start : start + _AT_ONCE]
            marks = ", ".join("?" * len(part))
            sql = f"SELECT name, CAST(links AS BLOB) FROM node WHERE name IN ({marks})"
            for name, links in self.connection.run(sql, part):
                yield name, format.split_links(links)

    def has_commit(self, name: bytes) -> bool:
        """If so, it has all that the commit needs."""
        return bool(self.connection.run("SELECT 1 FROM commits WHERE name = ?", (name,)))

    def store_commits(self, commits: Mapping[bytes, Blob]) -> None:
        rows = ((n, *format.pack(blob), format.digest(blob, n)) for n, blob in commits.items())
        self.connection.run_many("INSERT INTO commits VALUES (?, ?, ?, ?)", rows)

    def nodes_beside(
        self, own: Mapping[bytes, tuple[bytes, bytes]], names: Sequence[bytes]
    ) -> list[Blob]:
        """Read nodes from the caller's own links and data, or else from the file."""
        others = iter(self.nodes([name for name in names if name not in own]))
        return [format.unpack(*own[name], name) if name in own else next(others) for name in names]

    def damaged(self, what: object) -> CorruptError:
        return self.connection.damaged(what)

    def first_commit(self) -> bytes:
        """The one without parents. Copies of a file share it, and no other files do."""
        sql = f"SELECT name FROM commits WHERE length(links) = {format.NAME_SIZE} LIMIT 1"
        for (name,) in self.connection.run(sql):
            if type(name) is bytes:
                return name
        raise self.damaged("the first commit is missing")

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
        """Wait for the write lock."""
        self.connection.begin()

    def commit(self) -> None:
        self.connection.run("COMMIT")

    def rollback(self) -> None:
        self.connection.rollback()

    def append(self, seq: int, record: bytes) -> None:
        row = (seq, record, format.crc(seq, record))
        self.connection.run("INSERT INTO journal VALUES (?, ?, ?)", row)

    def try_append(self, seq: int, record: bytes) -> bool:
        """Append and commit in one step, if `seq` is the next record and nobody is writing."""
        row = (seq, record, format.crc(seq, record), seq - 1)
        return self.connection.try_insert(_APPEND_IF_NEXT, row)

    def batch(self) -> NodeBatch:
        """For nodes that reach the file with the open transaction, once it is flushed."""
        return NodeBatch(lambda nodes: self.connection.run_many(_STORE_NODE, nodes))

    def stage(self, names: list[bytes]) -> None:
        """Keep nodes that were stored early, for as long as the current checkpoint is kept."""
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
