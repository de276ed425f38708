"""Keeping the state in memory equal to the state in a file.

The file holds a checkpoint and the journal records after it. A small write appends one record. A
write that would take the journal's weight past `journal.MAX_WEIGHT` stores a new checkpoint
instead, which empties the journal.

`Disk` remembers the state after the last record that it has seen, and the file's *stamp*, a number
that changes whenever another connection commits. While the stamp is unchanged, the remembered state
is current. Otherwise `Disk` replays the records that it has missed.
"""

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
    """The state after journal record `seq`, and the journal's weight up to that record.

    They are one value, so that an interrupt cannot leave some updated and others not.
    """

    state: State
    seq: int
    weight: int


class Disk:
    """An open pbranch file, read and written as whole states.

    Writing is for one thread at a time, between `begin` and `save` or `abandon`.

    The stamp is forgotten while a write commits. So after any failure, the next operation asks the
    file what it holds: either all of the write, or none of it.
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
        """Open the file. A missing or empty file is created with the state `initial`."""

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
        self._first = b""  # the id of the first commit, once it has been read
        self._removed = 0  # roughly how many rows this handle has removed since it last collected
        self._grown = False  # a write went straight to a checkpoint
        self._sweep: garbage.Sweep | None = None  # a collection that is under way, in steps
        try:
            self.current()
        except BaseException:
            self.file.close()
            raise

    def current(self) -> State:
        """Return the state with everything that any process has committed."""
        with self._lock:
            stamp = self.file.stamp()
            if stamp != self._stamp:
                self._position = self._caught_up(self._position, self.nodes)
                self._stamp = stamp
            return self._position.state

    def first_commit(self) -> bytes:
        """Return the id of the first commit, which identifies this database and its copies."""
        self._first = self._first or self.file.first_commit()
        return self._first

    def reread(self) -> State:
        """Return the state as a new process would read it, sharing nothing with what is loaded."""
        with self._lock:
            start = self._position._replace(seq=0)
            return self._caught_up(start, NodeReader(self.file)).state

    def _caught_up(self, position: _Position, nodes: NodeReader) -> _Position:
        """Return a position advanced by the checkpoint and records that the file has after it."""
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
        """Take the file's write lock, and return a draft of the current state.

        If this fails, the caller must call `abandon`.
        """
        self.file.begin()
        return Draft(self.current(), self._position.weight, self._author)

    def abandon(self) -> None:
        """Roll back the file's open transaction, if any, which releases its write lock."""
        with self._lock:
            self.file.rollback()

    def try_append(self, change: Callable[[Draft], object]) -> bool:
        """Store a small change with a single INSERT, on the guess that nobody else has written.

        Returns False, with nothing stored, if the guess was wrong or the change is too large for
        the journal. It also does so if the change raised an `Error` or did nothing, since a stale
        state may be the cause. The caller then runs the change again after `begin`.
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
        """Store a draft as a journal record or a checkpoint, and end the write transaction.

        After a failure the file holds all of the draft or none of it, and `current` tells which.
        """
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
        """Forget the stamp while the block commits. If it fails, roll back and leave it unset."""
        stamp, self._stamp = self._stamp, None
        try:
            yield
        except BaseException:
            self.file.rollback()  # before another thread can read the uncommitted write
            raise
        self._stamp = stamp

    def _checkpoint(self, state: State, budget: int = -1) -> bool:
        """Store a state as a checkpoint and commit, upgrading an older file. Return True if done.

        If the state has more than `budget` new nodes, only that many are stored, as staged nodes,
        and the result is False. A later call goes on from there. A negative budget is no limit.
        """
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
        """Hold the write lock, and yield the current state. Roll back what is left uncommitted."""
        try:
            state = self.begin().state
            with self._lock:
                yield state
        finally:
            self.abandon()

    def _empty_journal(self, budget: int = -1) -> bool:
        """Write a checkpoint if the journal has records or the file is of an older format.

        Returns False if the `budget` ran out first, as in `_checkpoint`.
        """
        with self._write_transaction() as state:
            if self._position.weight or not self._upgraded:
                return self._checkpoint(state, budget)
            return True

    def empty_long_journal(self) -> None:
        """Write a checkpoint if the journal is long. Give up if the file is busy or unwritable."""
        if self._upgraded and self._position.weight > _MANY_ROWS:
            with suppress(StorageError), self.file.connection.without_waiting():
                self._empty_journal()

    def write_as_checkpoint(self, change: Callable[[Draft], T]) -> T:
        """Run a change that writes nodes and commits straight to the file, or needs them there.

        The change starts from a state whose commits are all in the file, and its draft is saved as
        a checkpoint. No other thread can use the connection meanwhile. If the change fails, or
        leaves the draft's state as it was, whatever it stored is rolled back.
        """
        while True:
            self._empty_journal()
            with self._write_transaction() as state:
                if not state.commits:  # otherwise another process has just committed: try again
                    draft = Draft(state, journal.MAX_WEIGHT + 1, self._author)
                    result = change(draft)
                    if draft.state is not state:
                        self._checkpoint(draft.state)
                    return result

    def collect(self, drop: Callable[[Draft], None] | None = None, *, shrink: bool) -> None:
        """Remove all garbage now. With `shrink`, also give the free space back to the system.

        `drop` runs first, as a write of its own, and may release more to be collected. That write
        stays even if the collection fails. The journal is emptied too, since it may hold deleted
        rows.
        """
        self._sweep = None
        with garbage.exclusive_unless_leases_shared(self.file):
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
        """Tell whether the journal is close enough to its bound to start a checkpoint in steps.

        That is never so in a file of an older format, whose upgrade must be a single transaction.
        """
        return self._upgraded and self._position.weight * 16 >= journal.MAX_WEIGHT * 15

    def do_maintenance(self) -> None:
        """Do some of the checkpointing and garbage collection that is due.

        After a large write, all of it is done at once. Small writes each do a short step, so that
        none is slow.

        The work can be put off, so this never waits for a lock and never raises StorageError. A
        full disk or damage will be reported by the first operation that it matters to.
        """
        with suppress(StorageError), self.file.connection.without_waiting():
            grown, self._grown = self._grown, False
            sweep, self._sweep = self._sweep, None  # a sweep that fails is not resumed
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
        """Collect garbage and shrink the file, if either is worth its cost.

        `at_rest` says that the file is being closed, which lowers the thresholds.
        """
        if at_rest and self._removed > _MANY_ROWS:
            self.collect(shrink=False)
        elif garbage.is_due(self.file, at_rest=at_rest):
            if garbage.is_mostly_live(self.file):
                garbage.count_as_collected(self.file)
            else:
                self.collect(shrink=False)
        if garbage.is_worth_shrinking(self.file, at_rest=at_rest):
            with self._lock:
                garbage.shrink(self.file)

    def close(self) -> None:
        """Close the file, after writing a checkpoint and tidying if that can be done at once.

        A StorageError in those steps is ignored: every saved write is already in the file.
        """
        try:
            if self._upgraded and not self._readonly:
                with suppress(StorageError), self.file.connection.without_waiting():
                    if self._position.weight:
                        self._empty_journal()
                    self._tidy(at_rest=True)
        finally:
            self.file.close()


def _record(draft: Draft) -> tuple[bytes, int]:
    """Return the draft as a journal record, and the weight that the journal would have with it."""
    record = journal.encoded(draft.effects) if draft.weight <= journal.MAX_WEIGHT else b""
    return record, draft.weight + len(record) // journal.BYTES_PER_WEIGHT
