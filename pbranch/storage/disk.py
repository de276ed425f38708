"""Keeping the state in memory and the state in a file the same."""

from contextlib import suppress
from typing import NamedTuple

from msgspec.msgpack import encode
from msgspec.structs import replace
from pyrsistent import pmap

from pbranch.errors import StorageError
from pbranch.storage import checkpoint, journal
from pbranch.storage.draft import Draft
from pbranch.storage.nodes import Malformed, NodeReader, NodeWriter
from pbranch.values.state import State
from persistence import garbage
from persistence.file import CheckpointWriter, File
from persistence.format import Blob

_MANY_ROWS = 1000


class _Position(NamedTuple):
    """The state after journal record `seq`. One value, so that no interrupt can tear it."""

    state: State
    seq: int
    weight: int


class Disk:
    """After any failure the stamp is forgotten, so the next operation asks the file what it holds.

    Writing is for one thread at a time, between `begin` and `save` or `abandon`.
    """

    def __init__(
        self, path: str, initial: State, *, readonly: bool, durable: bool, timeout: float
    ) -> None:
        def first(writer: CheckpointWriter) -> Blob:
            return checkpoint.write_state(initial, writer, NodeWriter(writer))

        self.file = File(path, first, readonly=readonly, durable=durable, timeout=timeout)
        self._readonly = readonly
        self._nodes = NodeReader(self.file)
        self._lock = self.file.connection.lock
        self._position = _Position(initial, 0, 0)
        self._stamp: int | None = None
        self._removed = 0
        try:
            self.current()
        except BaseException:
            self.file.close()
            raise

    def current(self) -> State:
        """The state with everything that any process has committed."""
        with self._lock:
            stamp = self.file.stamp()
            if stamp != self._stamp:
                self._position = self._caught_up(self._position, self._nodes)
                self._stamp = stamp
            return self._position.state

    def reread(self) -> State:
        """The state as a new process would read it, sharing nothing with memory."""
        with self._lock:
            start = self._position._replace(seq=0)
            return self._caught_up(start, NodeReader(self.file)).state

    def _caught_up(self, position: _Position, nodes: NodeReader) -> _Position:
        state, seq, weight = position
        tail = self.file.tail(seq)
        if tail.root is not None:
            state, weight = checkpoint.read_state(self.file, nodes, tail.root, tail.lease), 0
        try:
            state, added = journal.replay(state, tail.records)
        except (Malformed, KeyError, TypeError):
            raise self.file.connection.damaged("the journal is malformed") from None
        return _Position(state, tail.seq, weight + added)

    def begin(self) -> Draft:
        self.file.begin()
        return Draft(self.current(), self._position.weight)

    def abandon(self) -> None:
        with self._lock:
            self.file.rollback()

    def save(self, draft: Draft) -> bool:
        """Commit a draft, and tell whether that took a checkpoint."""
        with self._lock:
            if draft.state is self._position.state:
                self.file.rollback()
                return False
            self._removed += max(draft.removed, 0)
            record = encode(draft.effects) if draft.weight <= journal.MAX_WEIGHT else b""
            weight = draft.weight + len(record) // journal.BYTES_PER_WEIGHT
            if weight > journal.MAX_WEIGHT:
                self._checkpoint(draft.state)
                return True
            seq = self._position.seq + 1
            stamp, self._stamp = self._stamp, None
            try:
                self.file.append(seq, record)
                self.file.commit()
            except BaseException:
                self.file.rollback()  # before another thread can read the record back
                raise
            self._position = _Position(draft.state, seq, weight)
            self._stamp = stamp
            return False

    def _checkpoint(self, state: State, sweep: bool = False) -> None:
        written = []

        def contents(writer: CheckpointWriter) -> Blob:
            written.append(NodeWriter(writer))
            return checkpoint.write_state(state, writer, written[0])

        seq = self._position.seq + 1
        stamp, self._stamp = self._stamp, None
        try:
            self.file.write_checkpoint(seq, contents)
            if sweep:
                garbage.sweep(self.file)
            lease = self.file.leases.take(seq)
            self.file.commit()
        except BaseException:
            self.file.rollback()
            raise
        self._nodes.adopt(written[0].names)
        archive = checkpoint.StoredCommits(self.file, self._nodes, lease)
        self._position = _Position(replace(state, commits=pmap(), archive=archive), seq, 0)
        self._stamp = stamp

    def _checkpoint_now(self, sweep: bool) -> None:
        try:
            state = self.begin().state
            with self._lock:
                if sweep or self._position.weight:
                    self._checkpoint(state, sweep)
        finally:
            self.abandon()

    def collect(self, *, shrink: bool) -> None:
        """Remove the garbage. The checkpoint that is current when a sweep starts is always spared,
        so the journal goes into a checkpoint of its own first."""
        with garbage.sight_of_all_leases(self.file):
            self._checkpoint_now(sweep=False)
            self._checkpoint_now(sweep=True)
            self._removed = 0
            if shrink:
                with self._lock:
                    garbage.shrink(self.file)

    def tidy(self, *, closing: bool = False) -> None:
        """Housekeeping that can wait for another day: it never waits for a lock, and never fails.

        A full disk or damage will be reported by the first operation that it matters to.
        """
        with suppress(StorageError), self.file.connection.impatient():
            if closing and self._position.weight:
                self._checkpoint_now(sweep=False)
            emptied = closing and self._removed > _MANY_ROWS
            if emptied or garbage.is_due(self.file, at_rest=closing):
                self.collect(shrink=False)
            if garbage.is_hollow(self.file, at_rest=closing):
                with self._lock:
                    garbage.shrink(self.file)

    def close(self) -> None:
        try:
            if not self._readonly:
                self.tidy(closing=True)
        finally:
            self.file.close()
