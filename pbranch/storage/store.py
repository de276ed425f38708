"""The one mutable pointer to a database's current state, and the transactions that move it.

States are immutable, so every write has the same three steps: compute a new state in a `Draft`,
store it, and swap the pointer. Other threads see the old state until the swap. For example:

    store.write(lambda draft: draft.commit("main", "Fix the prices", "Ada"))

Transactions nest. They all share one draft, and each is a mark in it to roll back to. Only the
outermost commit stores anything. A transaction's `depth` is the number of transactions around it,
so `rollback(0)` ends them all.
"""

from _thread import RLock, _local, get_ident
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from typing import TYPE_CHECKING, Any, TypeVar
from weakref import finalize, ref

from msgspec.structs import replace
from pyrsistent import pmap

from pbranch.errors import BusyError, InputError, ReadOnlyError, StorageError
from pbranch.model.commit import Walk
from pbranch.model.state import State
from pbranch.storage.disk import Disk
from pbranch.storage.draft import Draft
from pbranch.storage.journal import MAX_WEIGHT
from pbranch.storage.pinned import PinnedSnapshot
from persistence import forks

if TYPE_CHECKING:
    from pbranch.rowmap.bulk import Spill
    from pbranch.rowmap.trie import RowMap

T = TypeVar("T")
# A fork waits this long for a write to end: one that it cut short could leave SQLite stuck.
_FORK_WAIT = 0.5


class _ThreadSentinel:
    """An object held only by a thread-local, so that it is finalized when its thread ends."""


def _thread_ended(store_ref: "ref[Store]", thread: int) -> None:
    """Roll back the transactions that an ending thread has left open. Runs in that thread.

    A later thread may get the same id, and must not inherit the write lock.
    """
    store = store_ref()
    if store is not None and thread == get_ident():
        store.rollback(0)


def _log(draft: Draft) -> None:
    """Add a draft to the undo log, if it is an operation."""
    if draft.labels:
        from pbranch.storage import undo_log

        undo_log.log(draft)


class Store:
    """The owner of a database's current state, which is in a file or only in memory.

    One thread at a time has the write lock, and reads its own draft. The others read what is
    committed.
    """

    def __init__(
        self, source: Disk | State, author: str, *, readonly: bool, timeout: float
    ) -> None:
        self.disk = source if isinstance(source, Disk) else None
        self.author = author
        self.readonly = readonly
        self._memory = source if isinstance(source, State) else None
        self._live_commits = 0  # in memory: how many commits the last collection kept
        self.timeout = timeout
        self._write_lock = RLock()
        self._writer: int | None = None  # the thread that has the write lock
        self._draft: Draft | None = None
        # For each open transaction, outermost first, a tuple of the draft's mark. `begin_for` adds
        # the transaction's ticket, and the weak reference to its holder.
        self._marks: list[tuple[Any, ...]] = []
        # The depth and ticket of each open transaction whose holder was freed in another thread.
        self._dropped: list[tuple[int, object]] = []
        self._thread = _local()
        self.inherited = False  # the file was opened by a parent of this process
        forks.on_fork(self, Store._after_fork, self._write_lock, _FORK_WAIT)

    def _after_fork(self) -> None:
        """Reset the store in a forked child.

        A file stays the parent's, and the child cannot use this store. A database in memory carries
        on as the child's own copy.
        """
        if self.disk is not None:
            forks.keep_forever(self.disk)
            self.disk, self.inherited = None, True
        if self.inherited or self._writer != get_ident():
            self._marks, self._draft, self._writer, self._write_lock = [], None, None, RLock()
        forks.on_fork(self, Store._after_fork, self._write_lock, _FORK_WAIT)

    def refuse_if_inherited(self) -> None:
        """Raise StorageError if a parent process opened the file, before it forked this process."""
        if self.inherited:
            raise StorageError(forks.INHERITED)

    def read(self) -> State:
        """Return this thread's draft state if it is writing, or else the latest committed state."""
        draft = self._draft
        if draft is not None and self._writer == get_ident():
            return draft.state
        disk, memory = self.disk, self._memory  # another thread may be closing them
        if disk is not None:
            return disk.current()
        if memory is None:
            self.refuse_if_inherited()
            raise StorageError("the database is closed")
        return memory

    def pinned(self, branch: str) -> PinnedSnapshot:
        """Return a branch's current snapshot, safe from garbage collection while it is held."""
        state = self.read()
        return PinnedSnapshot(state.branch(branch).snapshot, state.archive)

    @property
    def depth(self) -> int:
        """How many transactions this thread has open."""
        return len(self._marks) if self._writer == get_ident() else 0

    def write(self, change: Callable[[Draft], T]) -> T:
        """Run a change on the draft, wholly or not at all, and return its result.

        Outside a transaction, the change is stored by the time this returns. If it raises, the
        enclosing transactions stay open, as they were before the call.
        """
        depth = self.depth
        try:
            result = change(self.begin())
            self.commit(depth)
        except BaseException:
            self.rollback(depth)
            raise
        return result

    def write_durably(self, change: Callable[[Draft], T]) -> T:
        """Make a change as `write` does, and sync it to disk whatever the durability setting.

        The change then survives a power cut. Call this outside any transaction.
        """
        if not self._write_lock.acquire(timeout=self.timeout):
            raise BusyError(f"another thread kept the database for over {self.timeout:g} s")
        try:
            with self.disk.file.connection.durably() if self.disk else nullcontext():
                return self.write(change)
        finally:
            self._write_lock.release()

    def try_write(self, change: Callable[[Draft], object]) -> bool:
        """Try a faster `write`, for a change that has no effect outside its draft.

        If this returns False, nothing was stored, and the caller must use `write`. So the change
        may run twice. Nothing is added to the undo log. See `Disk.try_append`.
        """
        if self._writer is not None or self.disk is None:
            return False
        try:
            self._acquire_write_lock()
            disk = self.disk
            done = disk is not None and disk.try_append(change)
            if done and disk.needs_maintenance:
                disk.do_maintenance()
            self._release_write_lock()
        except BaseException:
            self.rollback(0)
            raise
        return done

    def write_as_checkpoint(self, change: Callable[[Disk, Draft], T]) -> T:
        """Run `Disk.write_as_checkpoint` under the write lock, and add the change to the undo log.

        The database must be a file, and no transaction may be open.
        """

        def logged(draft: Draft) -> T:
            assert disk is not None
            result = change(disk, draft)
            _log(draft)
            return result

        try:
            self._acquire_write_lock()
            if (disk := self.disk) is None:
                raise StorageError("the database is closed")
            result = disk.write_as_checkpoint(logged)
            self._release_write_lock()
        except BaseException:
            self.rollback(0)
            raise
        return result

    def spill(self, committed: "Callable[[], Sequence[RowMap]]" = tuple) -> "Spill":
        """Make the spill for one large write. For a database in memory, the spill does nothing.

        `committed` returns the written table's rows in the last commit, for patches to lie over.
        """
        from pbranch.storage.spill import FileSpill

        disk = self.disk
        return (lambda rows: rows) if disk is None else FileSpill(disk.file, committed)

    def empty_long_journal(self) -> None:
        """Make a checkpoint now if the journal is long, unless that would mean waiting."""
        disk = self.disk
        if disk and not (self.readonly or self._writer) and self._write_lock.acquire(False):
            try:
                disk.empty_long_journal()
            finally:
                self._write_lock.release()

    def begin(self) -> Draft:
        """Open a transaction, nested if this thread has one open, and return the draft.

        If this fails, the caller must call `rollback`.
        """
        if self._draft is None or self._writer != get_ident():
            self._acquire_write_lock()
            self._draft = (
                self.disk.begin() if self.disk else Draft(self.read(), MAX_WEIGHT + 1, self.author)
            )
        elif self._dropped:
            self._end_dropped()
        self._marks.append((self._draft.mark(),))
        return self._draft

    def _acquire_write_lock(self) -> None:
        if self.readonly:
            raise ReadOnlyError("the database was opened read-only")
        if not self._write_lock.acquire(timeout=self.timeout):
            raise BusyError(f"another thread kept the database for over {self.timeout:g} s")
        self._writer = get_ident()

    def begin_for(self, holder: object) -> object:
        """Open a transaction that is rolled back if `holder` is freed or the thread ends.

        Returns a ticket, by which `is_open` tells this transaction from a later one at its depth.
        """
        if not hasattr(self._thread, "life"):
            self._thread.life = life = _ThreadSentinel()
            finalize(life, _thread_ended, ref(self), get_ident()).atexit = False
        depth, ticket = self.depth, object()
        self.begin()
        guard = ref(holder, lambda _: self._drop(depth, ticket))
        self._marks[depth] += (ticket, guard)
        return ticket

    def _drop(self, depth: int, ticket: object) -> None:
        """Roll back a transaction whose holder has been freed.

        Any thread may free the holder, but only the transaction's own thread can end it. From
        another thread, the transaction is only listed for `_end_dropped`.
        """
        if self.is_open(depth, ticket):
            self.rollback(depth)
        elif any(ticket in mark[1:] for mark in self._marks[depth : depth + 1]):
            self._dropped.append((depth, ticket))

    def _end_dropped(self) -> None:
        """Roll back a transaction whose holder another thread has freed, and raise InputError."""
        while self._dropped:
            depth, ticket = self._dropped.pop()
            if self.is_open(depth, ticket):
                self.rollback(depth)
                raise InputError("another thread dropped the open transaction: it was rolled back")

    def is_open(self, depth: int, ticket: object) -> bool:
        """Tell whether this thread still has the transaction with this ticket open."""
        return depth < self.depth and ticket is not None and ticket in self._marks[depth][1:]

    def relabel(self, depth: int, label: str) -> None:
        """Replace the labels that an open transaction's steps have added by a single label."""
        assert self._draft is not None
        self._draft.labels[self._marks[depth][0][3] :] = [label]

    def commit(self, depth: int) -> None:
        """Commit this thread's open transactions, except for the outermost `depth` of them.

        Only a depth of 0 stores the draft and releases the write lock. If this fails, the caller
        must call `rollback`.
        """
        if depth:
            del self._marks[depth:]
            return
        draft = self._draft
        if draft is None:
            self.refuse_if_inherited()
            raise StorageError("the database is closed")
        _log(draft)
        if self.disk is None:
            self._memory = draft.state
            if len(draft.state.commits) > 2 * self._live_commits + 1024:
                self._collect_in_memory(draft.state)
        else:
            self.disk.save(draft)
            if self.disk.needs_maintenance:
                self._marks.clear()  # these hold the old checkpoint's lease
                self._draft = draft = None
                self.disk.do_maintenance()
        self._release_write_lock()

    def rollback(self, depth: int) -> None:
        """Roll back this thread's open transactions, except for the outermost `depth` of them.

        It is safe to call after an interrupt at any point, and when no transaction is open.
        """
        if depth:
            if self._draft is not None and len(self._marks) > depth:
                self._draft.restore(self._marks[depth][0])
                del self._marks[depth:]
        elif self._writer == get_ident():
            try:
                if self.disk is not None:
                    self.disk.abandon()
            finally:
                self._release_write_lock()
        else:
            with suppress(RuntimeError):  # held only if an interrupt came as it was taken
                self._write_lock.release()

    def _release_write_lock(self) -> None:
        self._marks.clear()
        self._draft = self._writer = None
        self._write_lock.release()

    def collect(self, let_go: Callable[[], None]) -> None:
        """Clear the undo log, and remove all garbage.

        `let_go` runs first, under the write lock. It should drop cached objects that hold leases.
        """
        if self.depth:
            raise InputError("cannot collect garbage inside a transaction")
        from pbranch.storage import undo_log

        try:
            self._acquire_write_lock()
            let_go()
            if self.disk is None:
                draft = Draft(self.read(), MAX_WEIGHT + 1, self.author)
                undo_log.forget(draft)
                self._collect_in_memory(draft.state)
            else:
                self.disk.collect(undo_log.forget, shrink=True)
            self._release_write_lock()
        except BaseException:
            self.rollback(0)
            raise

    def _collect_in_memory(self, state: State) -> None:
        """Make `state` current, less the commits that no branch, tag or named record leads to."""
        walk = Walk(state.commit, state.roots())
        live = {}
        for commit in walk:
            live[commit.id] = commit
            walk.add(commit.parents)
        self._live_commits = len(live)
        self._memory = replace(state, commits=pmap(live))

    def close(self, let_go: Callable[[], None]) -> None:
        """Roll back this thread's open transactions, wait for any other writer, and close.

        `let_go` runs under the write lock, before the file is closed. If another thread writes for
        longer than the timeout, this raises BusyError and the database stays open.
        """
        self.rollback(0)
        if not self._write_lock.acquire(timeout=self.timeout):
            raise BusyError("cannot close the database while another thread is writing")
        try:
            let_go()
            disk, self.disk, self._memory = self.disk, None, None
            if disk is not None:
                disk.close()
        finally:
            self._write_lock.release()
