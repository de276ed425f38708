"""What the SQL connections of one open database share."""

from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

from pbranch.storage.store import Store

if TYPE_CHECKING:
    from pbranch.sql.constraints.checker import Checker
    from pbranch.sql.transaction.sequences import Sequences


class SqlContext:
    def __init__(self, store: Store) -> None:
        self.store = store
        # One for each connection.
        self.sequences: WeakValueDictionary[int, Sequences] = WeakValueDictionary()
        self._checkers: list[Checker] = []  # of racing threads, the first wins

    @property
    def checker(self) -> "Checker":
        if not self._checkers:
            from pbranch.sql.constraints.checker import Checker  # most processes never need it

            self._checkers.append(Checker(self.store))
        return self._checkers[0]

    def forget(self) -> None:
        for checker in self._checkers:
            checker.forget()
