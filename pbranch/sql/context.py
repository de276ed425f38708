"""What the SQL connections of one open database share."""

from weakref import WeakValueDictionary

from pbranch.sql.constraints import Checker
from pbranch.sql.sequences import Sequences
from pbranch.storage.store import Store


class SqlContext:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.checker = Checker(store)
        self.sequences = WeakValueDictionary[int, Sequences]()  # one for each connection
