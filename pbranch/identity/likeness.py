"""Recognising a row by its values, where nothing else says whether it was edited or replaced."""

from functools import cached_property
from itertools import islice

from pbranch.identity.counterparts import counterparts
from pbranch.model.table import TableValue
from pbranch.rowmap import ordered
from pbranch.rowmap.cells import MAX_INTEGER, MIN_INTEGER, Row, cast
from pbranch.schema.definitions import Schema

_SAMPLE = 500


class Likeness:
    """Compares the rows of a numbered table with those of a later version.

    A row's *name* is its cells in the text columns that tell the table's newest rows apart, such as
    a title or an address. An edit usually keeps the name, and another row has another.
    """

    def __init__(self, old: TableValue, new: Schema) -> None:
        self._old = old
        matched = counterparts(new.value_columns, old.schema.value_columns)
        self._common = [
            (old.schema.places[matched[column.id].name][0], at, column.affinity)
            for at, column in enumerate(new.value_columns)
            if column.id in matched
        ]

    @cached_property
    def _naming(self) -> list[tuple[int, int]]:
        newest = ordered.between(self._old.rows, MIN_INTEGER, MAX_INTEGER, backwards=True)
        rows = [row for _, row in islice(newest, _SAMPLE)]

        def names_rows(place: int) -> bool:
            texts = {row[place] for row in rows if type(row[place]) is str and row[place]}
            return len(texts) == len(rows)

        return [(was, now) for was, now, _ in self._common if names_rows(was)]

    def equal(self, was: Row, now: Row) -> bool:
        """Do the two agree in every column that both have?"""
        return all(cast(was[a], affinity) == now[b] for a, b, affinity in self._common)

    def old_name(self, row: Row) -> Row:
        """Empty if the table has no columns that name its rows."""
        return tuple([row[at] for at, _ in self._naming])

    def new_name(self, row: Row) -> Row:
        return tuple([row[at] for _, at in self._naming])

    def same_name(self, was: Row, now: Row) -> bool:
        return bool(self._naming) and self.old_name(was) == self.new_name(now)
