"""A table's foreign keys, as SQLite reads them from its definition."""

from collections.abc import Callable, Iterable
from itertools import groupby
from typing import Any, NamedTuple


class ForeignKey(NamedTuple):
    """One REFERENCES clause, with names spelled as the clause spells them."""

    columns: tuple[str, ...]
    parent: str
    targets: tuple[str, ...]  # the parent's columns; empty means its primary key


def read_foreign_keys(
    run: Callable[[str, tuple[str]], Iterable[Any]], table: str
) -> list[ForeignKey]:
    """List the foreign keys of a table in the main database. `run` executes a query there."""
    listed = run(
        """SELECT id, "table", "from", "to" FROM pragma_foreign_key_list(?, 'main')"""
        " ORDER BY id, seq",
        (table,),
    )
    found = []
    for (_, parent), group in groupby(listed, key=lambda row: row[:2]):
        columns, targets = zip(*(row[2:] for row in group))
        found.append(ForeignKey(columns, parent, () if None in targets else targets))
    return found
