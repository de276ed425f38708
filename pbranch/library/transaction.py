"""Transactions that the user opens.

One that stayed open by accident would swallow every later write. So each is rolled back if its
object is dropped, if its `with` block is left without `__exit__` having run, or if its thread ends.
"""

from collections.abc import Callable
from functools import partial
from types import TracebackType
from typing import TYPE_CHECKING, Any
from weakref import ref

from pbranch.errors import InputError
from pbranch.storage.store import Store

_ENDED = "the transaction has ended, was never opened, or belongs to another thread"


class _Exit:
    """Gives each `with` statement an `__exit__` of its own, which only that statement refers to.

    Ctrl-C can strike just as `__exit__` starts, before any `try`, and would leave the transaction
    open. But the statement then drops its `__exit__`. The store holds a weak reference to that
    object, and rolls the transaction back when it goes.
    """

    def __get__(self, transaction: "Transaction | None", _: type) -> Callable[..., None]:
        if transaction is None:
            return Transaction._leave
        leave = partial(Transaction._leave, transaction)
        transaction._block = ref(leave)
        return leave


class Transaction:
    """A group of writes, on any branches, that take effect together or not at all.

    Get one from `Database.transaction` or `Database.begin`. Transactions nest: ending one ends
    those that were opened inside it, and only the outermost commit reaches the file. A transaction
    belongs to the thread that opened it.
    """

    __slots__ = ("__weakref__", "_block", "_depth", "_label", "_store", "_ticket")

    def __init__(self, store: Store, label: str | None = None) -> None:
        self._label = label
        self._store = store
        self._depth = 0
        self._ticket: object = None  # while it is open
        self._block: Callable[[], Any] = lambda: None

    def _open(self) -> "Transaction":
        if self._ticket is not None:  # `with db.begin():`
            return self
        self._depth = depth = self._store.depth
        try:
            self._ticket = self._store.begin_for(self._block() or self)
        except BaseException:
            self._store.rollback(depth)
            raise
        return self

    def _require_open(self) -> None:
        if not self._store.is_open(self._depth, self._ticket):
            self._store.refuse_if_inherited()
            raise InputError(_ENDED)

    def commit(self) -> None:
        """Keep the transaction's writes, and end it.

        Raises:
            InputError: The transaction is not open, or belongs to another thread.
            StorageError: The file could not take the writes. They have been rolled back.
        """
        self._require_open()
        try:
            if self._label is not None:
                self._store.relabel(self._depth, self._label)
            self._store.commit(self._depth)
        except BaseException:
            self._store.rollback(self._depth)
            raise
        finally:
            self._ticket = None

    def rollback(self) -> None:
        """Drop the transaction's writes, and end it.

        Raises:
            InputError: The transaction is not open, or belongs to another thread.
        """
        self._require_open()
        self._store.rollback(self._depth)
        self._ticket = None

    def _leave(
        self,
        kind: type[BaseException] | None,
        _error: BaseException | None,
        _traceback: TracebackType | None,
    ) -> None:
        if kind is None and self._ticket is not None:
            self.commit()
        elif self._store.is_open(self._depth, self._ticket):
            self.rollback()

    if TYPE_CHECKING:
        __exit__ = _leave
    else:
        __exit__ = _Exit()
    __enter__ = _open
