"""Recognising a row by its values, where nothing else says whether it was edited or replaced."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice, takewhile

from pbranch.identity.counterparts import counterparts
from pbranch.model.table import TableValue
from pbranch.rowmap import ordered
from pbranch.rowmap.cells import MAX_INTEGER, MIN_INTEGER, Cell, Row, cast

_SAMPLE = 500


def _newest_first(table: TableValue) -> Iterator[tuple[int, Row]]:
    return ordered.between(table.rows, MIN_INTEGER, MAX_INTEGER, backwards=True)


def _plain(cell: Cell) -> Cell:
    """Return a cell as it is compared in names: text loses its case and surrounding spaces."""
    return cell.strip().casefold() if type(cell) is str else cell


class Likeness:
    """Compares the rows of a numbered table with those of a later version of the table.

    A row's *name* is its cells in the text columns that tell the table's newest rows apart, such as
    a title or an address. Letter case is ignored. An edit usually keeps a row's name, while a
    different row has a different name.
    """

    def __init__(self, old: TableValue, new: TableValue) -> None:
        self._old, self._new = old, new
        matched = counterparts(new.schema.value_columns, old.schema.value_columns)
        # For each column that both have: its index in old rows and in new ones, and its affinity.
        self._common = [
            (old.schema.places[matched[column.id].name][0], at, column.affinity)
            for at, column in enumerate(new.schema.value_columns)
            if column.id in matched
        ]

    @cached_property
    def _naming(self) -> list[tuple[int, int]]:
        """The columns that make up a name, each as its index in old rows and in new rows.

        A column qualifies if each of the newest old rows has a different, non-empty text in it.
        """
        rows = [row for _, row in islice(_newest_first(self._old), _SAMPLE)]

        def names_rows(place: int) -> bool:
            texts = {_plain(row[place]) for row in rows if type(row[place]) is str and row[place]}
            return len(texts) == len(rows)

        return [(was, now) for was, now, _ in self._common if names_rows(was)]

    @property
    def has_names(self) -> bool:
        return bool(self._naming)

    def old_name(self, row: Row) -> Row:
        """Return the name of a row of the old table. It is empty if no columns name the rows."""
        return tuple([_plain(row[at]) for at, _ in self._naming])

    def new_name(self, row: Row) -> Row:
        """Return the name of a row of the new table, to compare with an `old_name`."""
        return tuple([_plain(row[at]) for _, at in self._naming])

    def equal(self, was: Row, now: Row) -> bool:
        """Do an old row and a new row agree in every column that both have?"""
        return all(cast(was[a], affinity) == now[b] for a, b, affinity in self._common)

    def recognises(self, was: Row | None, now: Row | None) -> bool:
        """Are an old row and a new row equal, or do they have the same name?"""
        if was is None or now is None:
            return False
        return self.equal(was, now) or (self.has_names and self.old_name(was) == self.new_name(now))

    def _keep_a_column(self, numbers: list[int]) -> bool:
        """Is there a column that varies among these rows, and is unchanged in each of them?"""
        pairs = [(self._old.rows.get(n), self._new.rows.get(n)) for n in numbers[:_SAMPLE]]
        for a, b, affinity in self._common:
            cells = [
                (_plain(cast(was[a], affinity)), _plain(now[b]))
                for was, now in pairs
                if was and now
            ]
            if len(set(cells)) > 1 and all(was == now for was, now in cells):
                return True
        return False

    def kept_its_keys(self) -> bool:
        """Did the rows of a refilled table keep their keys, rather than get new ones from SQLite?

        SQLite would have generated 1, 2, 3 and so on. If the keys are exactly those, they count as
        kept only if some column still has the same values under the same keys.
        """
        numbers = [number for number, _ in islice(_newest_first(self._new), _SAMPLE)]
        lowest = ordered.at_or_above(self._new.rows, MIN_INTEGER)
        if lowest is None or (lowest[0], numbers[0]) != (1, self._new.rows.size):
            return True
        return self._keep_a_column(numbers)

    def possibly_reused_numbers(self) -> list[int]:
        """List the numbers that SQLite may have used again for different rows.

        SQLite reuses only the numbers at the end of a table. So these are the numbers that both
        tables have above the highest row that is still recognised. If rows have no names, and all
        of these rows kept some column, they count as edited and the list is empty.
        """
        lost = takewhile(
            lambda item: not self.recognises(item[1], self._new.rows.get(item[0])),
            _newest_first(self._old),
        )
        numbers = [number for number, _ in lost if self._new.rows.get(number) is not None]
        return [] if numbers and not self.has_names and self._keep_a_column(numbers) else numbers


def renamed_last_rows(old: TableValue, new: TableValue) -> list[int]:
    """List the numbers that SQLite may have reused, and whose rows now have different names.

    See `Likeness.possibly_reused_numbers`. The list is empty if the table's rows have no names.
    """
    likeness = Likeness(old, new)
    numbers = likeness.possibly_reused_numbers()
    return numbers if numbers and likeness.has_names else []
