"""What the SQL connections of one open database share."""

from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

from pbranch.storage.store import Store

if TYPE_CHECKING:
    from pbranch.sql.constraints.checker import Checker
    from pbranch.sql.transaction.sequences import Sequences


class SqlContext:
    """The store, the constraint checker and the AUTOINCREMENT counters of all connections."""

    def __init__(self, store: Store) -> None:
        self.store = store
        # One for each writable connection, so that each can skip the keys that the others drew.
        self.sequences: WeakValueDictionary[int, Sequences] = WeakValueDictionary()
        # Filled on first use. If threads race to append a checker, all use the first.
        self._checkers: list[Checker] = []

    @property
    def checker(self) -> "Checker":
        if not self._checkers:
            from pbranch.sql.constraints.checker import Checker  # most processes never need it

            self._checkers.append(Checker(self.store))
        return self._checkers[0]

    def forget(self) -> None:
        """Close the checker's idle working copies, which hold on to old snapshots."""
        for checker in self._checkers:
            checker.forget()
