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
    return cell.strip().casefold() if type(cell) is str else cell


class Likeness:
    """Compares the rows of a numbered table with those of a later version.

    A row's *name* is its cells in the text columns that tell the table's newest rows apart, such as
    a title or an address, whatever their letter case. An edit usually keeps the name, and another
    row has another.
    """

    def __init__(self, old: TableValue, new: TableValue) -> None:
        self._old, self._new = old, new
        matched = counterparts(new.schema.value_columns, old.schema.value_columns)
        self._common = [
            (old.schema.places[matched[column.id].name][0], at, column.affinity)
            for at, column in enumerate(new.schema.value_columns)
            if column.id in matched
        ]

    @cached_property
    def _naming(self) -> list[tuple[int, int]]:
        rows = [row for _, row in islice(_newest_first(self._old), _SAMPLE)]

        def names_rows(place: int) -> bool:
            texts = {_plain(row[place]) for row in rows if type(row[place]) is str and row[place]}
            return len(texts) == len(rows)

        return [(was, now) for was, now, _ in self._common if names_rows(was)]

    @property
    def has_names(self) -> bool:
        return bool(self._naming)

    def old_name(self, row: Row) -> Row:
        """Empty if the table has no columns that name its rows."""
        return tuple([_plain(row[at]) for at, _ in self._naming])

    def new_name(self, row: Row) -> Row:
        return tuple([_plain(row[at]) for _, at in self._naming])

    def equal(self, was: Row, now: Row) -> bool:
        """Do the two agree in every column that both have?"""
        return all(cast(was[a], affinity) == now[b] for a, b, affinity in self._common)

    def recognises(self, was: Row | None, now: Row | None) -> bool:
        """Are the two equal, or have they the same name?"""
        if was is None or now is None:
            return False
        return self.equal(was, now) or (self.has_names and self.old_name(was) == self.new_name(now))

    def _keep_a_column(self, numbers: list[int]) -> bool:
        """Has some column in which these rows differ come through unchanged in all of them?"""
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
        """Did the rows of a table that was filled afresh bring their keys along?

        SQLite would have drawn 1, 2, 3 and so on. If the keys are those, the values must show it.
        """
        numbers = [number for number, _ in islice(_newest_first(self._new), _SAMPLE)]
        lowest = ordered.at_or_above(self._new.rows, MIN_INTEGER)
        if lowest is None or (lowest[0], numbers[0]) != (1, self._new.rows.size):
            return True
        return self._keep_a_column(numbers)

    def replaceable(self) -> list[int]:
        """List the numbers that SQLite may have drawn again, for other rows.

        Those are the old rows above the highest one that is still recognised. Where rows have no
        names, a column that all of them kept shows that they were edited.
        """
        lost = takewhile(
            lambda item: not self.recognises(item[1], self._new.rows.get(item[0])),
            _newest_first(self._old),
        )
        numbers = [number for number, _ in lost if self._new.rows.get(number) is not None]
        return [] if numbers and not self.has_names and self._keep_a_column(numbers) else numbers


def renamed_last_rows(old: TableValue, new: TableValue) -> list[int]:
    """List the `replaceable` numbers whose rows now have other names."""
    likeness = Likeness(old, new)
    numbers = likeness.replaceable()
    return numbers if numbers and likeness.has_names else []
