"""The one mutable pointer, and the one path by which it moves: compute, store, swap."""

from _thread import RLock, get_ident
from collections.abc import Callable
from contextlib import suppress
from types import TracebackType
from typing import TypeVar

from msgspec.structs import replace
from pyrsistent import pmap

from pbranch.errors import BusyError, InputError, ReadOnlyError, StorageError
from pbranch.library.disk import Disk
from pbranch.library.draft import Draft, Mark
from pbranch.library.journal import MAX_WEIGHT
from pbranch.values.commit import Walk
from pbranch.values.state import State

T = TypeVar("T")


class Store:
    """One thread at a time has the turn to write. The others read what is committed."""

    def __init__(self, source: Disk | State, *, readonly: bool, timeout: float) -> None:
        self.disk = source if isinstance(source, Disk) else None
        self.readonly = readonly
        self._memory = source if isinstance(source, State) else None
        self._live_commits = 0
        self._timeout = timeout
        self._turn = RLock()
        self._writer: int | None = None  # the thread that has the turn
        self._draft: Draft | None = None
        self._marks: list[Mark] = []  # one for each open transaction

    def read(self) -> State:
        draft = self._draft
        if draft is not None and self._writer == get_ident():
            return draft.state
        if self.disk is not None:
            return self.disk.current()
        if self._memory is None:
            raise StorageError("the database is closed")
        return self._memory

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

    def begin(self) -> Draft:
        """Open a transaction. If this fails, the caller rolls back."""
        if self._draft is None or self._writer != get_ident():
            self._take_turn()
            self._draft = self.disk.begin() if self.disk else Draft(self.read(), MAX_WEIGHT + 1)
        self._marks.append(self._draft.mark())
        return self._draft

    def _take_turn(self) -> None:
        if self.readonly:
            raise ReadOnlyError("the database was opened read-only")
        if not self._turn.acquire(timeout=self._timeout):
            raise BusyError(f"another thread kept the database for over {self._timeout:g} s")
        self._writer = get_ident()

    def is_open(self, depth: int, mark: Mark) -> bool:
        return depth < self.depth and self._marks[depth] is mark

    def innermost(self) -> Mark:
        return self._marks[-1]

    def commit(self, depth: int) -> None:
        """Keep and close all but `depth` transactions. If this fails, the caller rolls back."""
        if depth:
            del self._marks[depth:]
            return
        draft = self._draft
        if draft is None:
            raise StorageError("the database is closed")
        if self.disk is None:
            self._memory = draft.state
            if len(draft.state.commits) > 2 * self._live_commits + 1024:
                self._collect_in_memory(draft.state)
        elif self.disk.save(draft):
            self._marks.clear()  # these hold the old checkpoint's lease
            self._draft = draft = None
            self.disk.tidy()
        self._end_turn()

    def rollback(self, depth: int) -> None:
        """Undo and close all but `depth` transactions. Safe after an interrupt at any point."""
        if depth:
            if self._draft is not None and len(self._marks) > depth:
                self._draft.restore(self._marks[depth])
                del self._marks[depth:]
        elif self._writer == get_ident():
            try:
                if self.disk is not None:
                    self.disk.abandon()
            finally:
                self._end_turn()
        else:
            with suppress(RuntimeError):  # held only if an interrupt came as it was taken
                self._turn.release()

    def _end_turn(self) -> None:
        self._marks.clear()
        self._draft = self._writer = None
        self._turn.release()

    def collect(self) -> None:
        if self.depth:
            raise InputError("cannot collect garbage inside a transaction")
        try:
            self._take_turn()
            if self.disk is None:
                self._collect_in_memory(self.read())
            else:
                self.disk.collect(shrink=True)
            self._end_turn()
        except BaseException:
            self.rollback(0)
            raise

    def _collect_in_memory(self, state: State) -> None:
        heads = [branch.head for branch in state.branches.values()]
        walk = Walk(state.commit, [*heads, *state.tags.values()])
        live = {}
        for commit in walk:
            live[commit.id] = commit
            walk.add(commit.parents)
        self._live_commits = len(live)
        self._memory = replace(state, commits=pmap(live))

    def close(self) -> None:
        """Drop this thread's open transactions, wait for any other writer, and close."""
        self.rollback(0)
        if not self._turn.acquire(timeout=self._timeout):
            raise BusyError("cannot close the database while another thread is writing")
        try:
            disk, self.disk, self._memory = self.disk, None, None
            if disk is not None:
                disk.close()
        finally:
            self._turn.release()


class Transaction:
    """An open transaction. Use it in a `with` block, or end it with `commit` or `rollback`.

    Ending one ends those opened inside it. Only the outermost commit reaches the file.
    """

    __slots__ = ("_depth", "_mark", "_store")

    def __init__(self, store: Store) -> None:
        self._store = store
        self._depth = store.depth
        try:
            store.begin()
            self._mark = store.innermost()
        except BaseException:
            store.rollback(self._depth)
            raise

    def commit(self) -> None:
        """If the file cannot take the changes, they are rolled back and the error is raised."""
        self._require_open()
        try:
            self._store.commit(self._depth)
        except BaseException:
            self._store.rollback(self._depth)
            raise
        finally:
            del self._mark  # it holds a whole old state

    def rollback(self) -> None:
        self._require_open()
        self._store.rollback(self._depth)
        del self._mark

    def _is_open(self) -> bool:
        return hasattr(self, "_mark") and self._store.is_open(self._depth, self._mark)

    def _require_open(self) -> None:
        if not self._is_open():
            raise InputError("the transaction has ended, or belongs to another thread")

    def __enter__(self) -> "Transaction":
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if kind is None and hasattr(self, "_mark"):
            self.commit()
        elif self._is_open():
            self.rollback()

    def __del__(self) -> None:
        """One that is dropped while open must not swallow every later write."""
        if self._is_open():
            self.rollback()
