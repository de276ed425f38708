"""Keeping the state in memory and the state in a file the same."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple, TypeVar

from msgspec.structs import replace
from pyrsistent import pmap

from pbranch.errors import Error, StorageError
from pbranch.model.state import State
from pbranch.storage import checkpoint, journal
from pbranch.storage.decoding import Malformed
from pbranch.storage.draft import Draft
from pbranch.storage.node_reader import NodeReader
from pbranch.storage.node_writer import NodeWriter, OutOfBudget
from persistence import garbage, leases
from persistence.batch import NodeBatch
from persistence.file import Checkpoint, File

T = TypeVar("T")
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
        self,
        path: str,
        initial: State,
        author: str,
        *,
        readonly: bool,
        durable: bool,
        timeout: float,
    ) -> None:
        def first(batch: NodeBatch) -> Checkpoint:
            contents = checkpoint.write_state(initial, NodeWriter(batch))
            batch.flush()
            return contents

        self.file = File(path, first, readonly=readonly, durable=durable, timeout=timeout)
        self._author = author
        self._readonly = readonly
        self.nodes = NodeReader(self.file)
        self._lock = self.file.connection.lock
        self._position = _Position(initial, 0, 0)
        self._stamp: int | None = None
        self._upgraded = False  # the file is known to be of the current format
        self._first = b""
        self._removed = 0
        self._grown = False  # a write went straight to a checkpoint
        self._sweep: garbage.Sweep | None = None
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
                self._position = self._caught_up(self._position, self.nodes)
                self._stamp = stamp
            return self._position.state

    def first_commit(self) -> bytes:
        """What tells this database, and its copies, from all others."""
        self._first = self._first or self.file.first_commit()
        return self._first

    def reread(self) -> State:
        """The state as a new process would read it, sharing nothing with memory."""
        with self._lock:
            start = self._position._replace(seq=0)
            return self._caught_up(start, NodeReader(self.file)).state

    def _caught_up(self, position: _Position, nodes: NodeReader) -> _Position:
        state, seq, weight = position
        tail = self.file.tail(seq)
        if tail.root is not None:
            self._upgraded = self.file.is_current_format()
            state, weight = checkpoint.read_state(self.file, nodes, tail.root, tail.lease), 0
        try:
            state, added = journal.replay(state, tail.records)
        except (Malformed, KeyError, TypeError):
            raise self.file.connection.damaged("the journal is malformed") from None
        return _Position(state, tail.seq, weight + added)

    def begin(self) -> Draft:
        self.file.begin()
        return Draft(self.current(), self._position.weight, self._author)

    def abandon(self) -> None:
        with self._lock:
            self.file.rollback()

    def try_append(self, change: Callable[[Draft], object]) -> bool:
        """Make a small change in one statement, on the guess that nobody else has written.

        False if the guess was wrong, or the change failed or did nothing, which may be for the
        same reason. Nothing has then happened.
        """
        with self._lock:
            state, seq, weight = self._position
            stamp, draft = self._stamp, Draft(state, weight, self._author)
            if stamp is None or not self._upgraded:
                return False
            try:
                change(draft)
            except Error:
                return False
            record, weight = _record(draft)
            if draft.state is state or weight > journal.MAX_WEIGHT:
                return False
            self._stamp = None
            if not self.file.try_append(seq + 1, record):
                return False
            self._position, self._stamp = _Position(draft.state, seq + 1, weight), stamp
            return True

    def save(self, draft: Draft) -> None:
        """Commit a draft."""
        with self._lock:
            if draft.state is self._position.state:
                self.file.rollback()
                return
            self._removed += max(draft.removed, 0)
            record, weight = _record(draft)
            if weight > journal.MAX_WEIGHT or not self._upgraded:
                self._checkpoint(draft.state)
                self._grown = True
                return
            seq = self._position.seq + 1
            with self._committing():
                self.file.append(seq, record)
                self.file.commit()
                self._position = _Position(draft.state, seq, weight)

    @contextmanager
    def _committing(self) -> Iterator[None]:
        stamp, self._stamp = self._stamp, None
        try:
            yield
        except BaseException:
            self.file.rollback()  # before another thread can read it back
            raise
        self._stamp = stamp

    def _checkpoint(self, state: State, budget: int = -1) -> bool:
        """If more nodes than the budget are new, store only that many, and return False."""
        file, batch, seq = self.file, self.file.batch(), self._position.seq + 1
        nodes = NodeWriter(batch, budget)
        with self._committing():
            if not self._upgraded:
                file.upgrade()
            try:
                contents = checkpoint.write_state(state, nodes)
            except OutOfBudget:
                batch.flush()
                file.stage(nodes.names())
                file.commit()
                nodes.hand_over(self.nodes)
                return False
            batch.flush()
            file.write_checkpoint(seq, contents)
            lease = file.leases.take(seq)
            if isinstance(state.archive, checkpoint.CheckpointArchive):
                state.archive.next_lease = lease
            file.commit()
            nodes.hand_over(self.nodes)
            archive = checkpoint.CheckpointArchive(file, self.nodes, lease)
            self._position = _Position(replace(state, commits=pmap(), archive=archive), seq, 0)
            self._upgraded = True
        return True

    @contextmanager
    def _write_transaction(self) -> Iterator[State]:
        try:
            state = self.begin().state
            with self._lock:
                yield state
        finally:
            self.abandon()

    def _empty_journal(self, budget: int = -1) -> bool:
        with self._write_transaction() as state:
            if self._position.weight or not self._upgraded:
                return self._checkpoint(state, budget)
            return True

    def empty_long_journal(self) -> None:
        if self._upgraded and self._position.weight > _MANY_ROWS:
            with suppress(StorageError), self.file.connection.impatient():
                self._empty_journal()

    def write_whole(self, change: Callable[[Draft], T]) -> T:
        """Make a change that may store nodes and commits itself, or needs all of them stored.

        It starts from a checkpoint and ends in one, and the connection is its alone meanwhile.
        """
        while True:
            self._empty_journal()
            with self._write_transaction() as state:
                if not state.commits:  # or another process has been quicker
                    draft = Draft(state, journal.MAX_WEIGHT + 1, self._author)
                    result = change(draft)
                    if draft.state is not state:
                        self._checkpoint(draft.state)
                    return result

    def collect(self, drop: Callable[[Draft], None] | None = None, *, shrink: bool) -> None:
        """Remove the garbage, which the journal may hold too, and which `drop` may add to."""
        self._sweep = None
        with garbage.sight_of_all_leases(self.file):
            if drop is not None:
                draft = self.begin()
                drop(draft)
                self.save(draft)
                del draft  # it holds the lease of the checkpoint that is to go
            self._empty_journal()
            with self._write_transaction():
                sweep = garbage.Sweep(self.file)
                while sweep.step():
                    pass
                self.file.commit()
            self._removed = 0
            if shrink:
                with self._lock:
                    garbage.shrink(self.file)

    @property
    def needs_maintenance(self) -> bool:
        return self._grown or self._sweep is not None or self._is_nearly_full()

    def _is_nearly_full(self) -> bool:
        """An older file's journal is left to the upgrade, which must not go in steps."""
        return self._upgraded and self._position.weight * 16 >= journal.MAX_WEIGHT * 15

    def do_maintenance(self) -> None:
        """Housekeeping that can wait for another day: it never waits for a lock, and never fails.

        After a large write it is done at once. Small writes each do a short step of it, so that
        none is slow. A full disk or damage will be reported by the first operation it matters to.
        """
        with suppress(StorageError), self.file.connection.impatient():
            grown, self._grown = self._grown, False
            sweep, self._sweep = self._sweep, None  # one that fails is not taken up again
            if sweep is not None and not grown:
                with self._write_transaction():
                    more = sweep.step()
                    self.file.commit()
                self._sweep = sweep if more else None
            elif grown:
                self._tidy(at_rest=False)
            elif self._empty_journal(garbage.STEP) and garbage.is_due(self.file, at_rest=False):
                self._sweep = garbage.Sweep(self.file) if leases.SHARED else None
                self._grown = not leases.SHARED

    def _tidy(self, *, at_rest: bool) -> None:
        if at_rest and self._removed > _MANY_ROWS:
            self.collect(shrink=False)
        elif garbage.is_due(self.file, at_rest=at_rest):
            if garbage.is_mostly_live(self.file):
                garbage.count_as_collected(self.file)
            else:
                self.collect(shrink=False)
        if garbage.is_hollow(self.file, at_rest=at_rest):
            with self._lock:
                garbage.shrink(self.file)

    def close(self) -> None:
        try:
            if self._upgraded and not self._readonly:
                with suppress(StorageError), self.file.connection.impatient():
                    if self._position.weight:
                        self._empty_journal()
                    self._tidy(at_rest=True)
        finally:
            self.file.close()


def _record(draft: Draft) -> tuple[bytes, int]:
    """The draft as a journal record, and the journal's weight with it."""
    record = journal.encoded(draft.effects) if draft.weight <= journal.MAX_WEIGHT else b""
    return record, draft.weight + len(record) // journal.BYTES_PER_WEIGHT
