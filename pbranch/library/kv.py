"""A key-value store with nested transactions, on an ordinary table."""

from _thread import _local
from collections.abc import Iterator, MutableMapping

from pbranch.errors import InputError, brief
from pbranch.library.database import Database
from pbranch.library.opening import open
from pbranch.library.table import Table
from pbranch.library.transaction import Transaction


def table_of(db: Database, branch: str, name: str, columns: dict[str, str]) -> Table:
    """Find or create a table, and refuse one that was declared differently."""
    if not isinstance(db, Database):
        raise InputError(f"expected a database from pbranch.open, not {brief(db)}")
    if name not in db[branch]:
        with db.transaction():
            if name not in db[branch]:  # or another process got there first
                db[branch].create_table(name, columns)
    table = db[branch][name]
    if table.columns != columns or table.key != (next(iter(columns)),):
        wanted = ", ".join(f"{column} {type}" for column, type in columns.items())
        raise InputError(f"table {name!r} exists, but not as ({wanted}) keyed by its first column")
    return table


class TransactionStack(_local):
    """BEGIN, ROLLBACK and COMMIT as the line protocols have them. Each thread has its own."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self._open: list[Transaction] = []

    def __len__(self) -> int:
        return len(self._open)

    def begin(self) -> None:
        self._open.append(self._db.begin())

    def rollback(self) -> None:
        if not self._open:
            raise InputError("no transaction is open")
        self._open.pop().rollback()

    def commit(self) -> None:
        transactions, self._open = self._open, []
        if transactions:
            transactions[0].commit()


class KeyValueStore(MutableMapping[str, str]):
    """A dict from strings to strings with nested transactions, kept in an ordinary table.

    The table has the columns `name` and `value`, and can be branched and merged like any other.

    Args:
        db: The database to keep the table in. By default a new one, in memory.
        branch: The branch that has the table.
        table: The table's name. It is created if it is missing.

    Raises:
        InputError: A table of that name exists with other columns.
        NotFoundError: There is no such branch.
    """

    def __init__(self, db: Database | None = None, branch: str = "main", table: str = "kv") -> None:
        db = open() if db is None else db
        self._table = table_of(db, branch, table, {"name": "TEXT", "value": "TEXT"})
        self._transactions = TransactionStack(db)

    def __getitem__(self, name: str) -> str:
        value: str = self._table[name]["value"]
        return value

    def __setitem__(self, name: str, value: str) -> None:
        if not isinstance(value, str):
            raise InputError(f"a value must be a string, not {brief(value)}")
        self._table.put(name, {"value": value})

    def __delitem__(self, name: str) -> None:
        del self._table[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._table)

    def __len__(self) -> int:
        return len(self._table)

    def clear(self) -> None:
        """Remove every name."""
        self._table.clear()

    def find(self, value: str) -> list[str]:
        """Find the names that hold a value.

        Args:
            value: The value to look for.

        Returns:
            The names, sorted.
        """
        return self._table.find("value", value)

    @property
    def depth(self) -> int:
        """How many transactions this thread has open."""
        return len(self._transactions)

    def begin(self) -> None:
        """Open a transaction, inside any that is open."""
        self._transactions.begin()

    def rollback(self) -> None:
        """Drop the writes of the innermost transaction, and end it.

        Raises:
            InputError: No transaction is open.
        """
        self._transactions.rollback()

    def commit(self) -> None:
        """Keep the writes of all open transactions, and end them. With none open, do nothing."""
        self._transactions.commit()
