"""The one mutable pointer, and the one path by which it moves: compute, store, swap."""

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
    """Lives as long as one thread does."""


def _thread_ended(store_ref: "ref[Store]", thread: int) -> None:
    """Runs in the thread. A later one may get the same id, and must not inherit its lock."""
    store = store_ref()
    if store is not None and thread == get_ident():
        store.rollback(0)


def _log(draft: Draft) -> None:
    if draft.labels:
        from pbranch.storage import undo_log

        undo_log.log(draft)


class Store:
    """One thread at a time has the write lock. The others read what is committed."""

    def __init__(
        self, source: Disk | State, author: str, *, readonly: bool, timeout: float
    ) -> None:
        self.disk = source if isinstance(source, Disk) else None
        self.author = author
        self.readonly = readonly
        self._memory = source if isinstance(source, State) else None
        self._live_commits = 0
        self.timeout = timeout
        self._write_lock = RLock()
        self._writer: int | None = None  # the thread that has the write lock
        self._draft: Draft | None = None
        # For each open transaction, the draft's mark. A user's also has its ticket and guard.
        self._marks: list[tuple[Any, ...]] = []
        self._dropped: list[tuple[int, object]] = []  # depths and tickets, by other threads
        self._thread = _local()
        self.inherited = False  # the file was opened by a parent of this process
        forks.on_fork(self, Store._after_fork, self._write_lock, _FORK_WAIT)

    def _after_fork(self) -> None:
        """A file stays the parent's. Of a database in memory, the child has a copy of its own."""
        if self.disk is not None:
            forks.keep_forever(self.disk)
            self.disk, self.inherited = None, True
        if self.inherited or self._writer != get_ident():
            self._marks, self._draft, self._writer, self._write_lock = [], None, None, RLock()
        forks.on_fork(self, Store._after_fork, self._write_lock, _FORK_WAIT)

    def refuse_if_inherited(self) -> None:
        if self.inherited:
            raise StorageError(forks.INHERITED)

    def read(self) -> State:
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
        state = self.read()
        return PinnedSnapshot(state.branch(branch).snapshot, state.archive)

    @property
    def depth(self) -> int:
        """How many transactions this thread has open."""
        return len(self._marks) if self._writer == get_ident() else 0

    def write(self, change: Callable[[Draft], T]) -> T:
        """Make a change wholly or not at all. Outside a transaction it is stored on return."""
        depth = self.depth
        try:
            result = change(self.begin())
            self.commit(depth)
        except BaseException:
            self.rollback(depth)
            raise
        return result

    def write_durably(self, change: Callable[[Draft], T]) -> T:
        """As `write`, outside any transaction, and safe from a power cut at any durability."""
        if not self._write_lock.acquire(timeout=self.timeout):
            raise BusyError(f"another thread kept the database for over {self.timeout:g} s")
        try:
            with self.disk.file.connection.durably() if self.disk else nullcontext():
                return self.write(change)
        finally:
            self._write_lock.release()

    def try_write(self, change: Callable[[Draft], object]) -> bool:
        """A quicker way to make a change that touches only its draft. If False, use `write`."""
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

    def write_whole(self, change: Callable[[Disk, Draft], T]) -> T:
        """As `Disk.write_whole`, for a file and outside any transaction."""

        def logged(draft: Draft) -> T:
            assert disk is not None
            result = change(disk, draft)
            _log(draft)
            return result

        try:
            self._acquire_write_lock()
            if (disk := self.disk) is None:
                raise StorageError("the database is closed")
            result = disk.write_whole(logged)
            self._release_write_lock()
        except BaseException:
            self.rollback(0)
            raise
        return result

    def spill(self, committed: "Callable[[], Sequence[RowMap]]" = tuple) -> "Spill":
        """Make the spill for one large write. A database in memory has nowhere else for its rows.

        `committed` gives the written table's rows in the last commit, for patches to lie over.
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
        """Open a transaction. If this fails, the caller rolls back."""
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
        """Open a transaction that ends with `holder` or the thread, and return its ticket."""
        if not hasattr(self._thread, "life"):
            self._thread.life = life = _ThreadSentinel()
            finalize(life, _thread_ended, ref(self), get_ident()).atexit = False
        depth, ticket = self.depth, object()
        self.begin()
        guard = ref(holder, lambda _: self._drop(depth, ticket))
        self._marks[depth] += (ticket, guard)
        return ticket

    def _drop(self, depth: int, ticket: object) -> None:
        """Only its own thread can end a transaction, but any may be the last to let go of it."""
        if self.is_open(depth, ticket):
            self.rollback(depth)
        elif any(ticket in mark[1:] for mark in self._marks[depth : depth + 1]):
            self._dropped.append((depth, ticket))

    def _end_dropped(self) -> None:
        while self._dropped:
            depth, ticket = self._dropped.pop()
            if self.is_open(depth, ticket):
                self.rollback(depth)
                raise InputError("another thread dropped the open transaction: it was rolled back")

    def is_open(self, depth: int, ticket: object) -> bool:
        return depth < self.depth and ticket is not None and ticket in self._marks[depth][1:]

    def relabel(self, depth: int, label: str) -> None:
        """Give an open transaction one label in place of those of its steps."""
        assert self._draft is not None
        self._draft.labels[self._marks[depth][0][3] :] = [label]

    def commit(self, depth: int) -> None:
        """Keep and close all but `depth` transactions. If this fails, the caller rolls back."""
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
        """Undo and close all but `depth` transactions. Safe after an interrupt at any point."""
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
        """`let_go` runs first, under the write lock, to drop what writers use."""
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
        walk = Walk(state.commit, state.roots())
        live = {}
        for commit in walk:
            live[commit.id] = commit
            walk.add(commit.parents)
        self._live_commits = len(live)
        self._memory = replace(state, commits=pmap(live))

    def close(self, let_go: Callable[[], None]) -> None:
        """Drop this thread's open transactions, wait for any other writer, and close."""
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
