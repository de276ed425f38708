"""Finding the same rows in two or three versions of a numbered table, by their origins alone.

Where the versions' origins agree, a number names one row in all of them, and nothing need be done.
Rows are looked at one by one only where a number names different rows, or a row has different
numbers. So this costs the spans that differ, plus those rows.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import count
from typing import TypeAlias

from pbranch.identity.counterparts import counterpart, paired_tables
from pbranch.identity.keys import same_key_columns
from pbranch.identity.references import holds, moved, number_in, owns_numbers
from pbranch.model.commit import Moves
from pbranch.model.origins import BY_NUMBER, Origin, Span, differences
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap import bulk, ordered
from pbranch.rowmap.cells import MAX_INTEGER, MIN_INTEGER

Stretch: TypeAlias = tuple[int, int, list[Span | None]]
"""A first and last number, and each version's span there."""


def numbers_between(table: TableValue, first: int, last: int) -> Iterator[int]:
    """Yield the numbers of a table's rows in a stretch, also if its key has since become text."""
    if table.schema.is_numbered:
        return (number for number, _ in ordered.between(table.rows, first, last))
    if last - first <= table.rows.size:
        return (number for number in range(first, last + 1) if holds(table, number))
    numbers = (number_in(key) for leaf in bulk.scan(table.rows) for key in leaf)
    return (n for n in numbers if n is not None and first <= n <= last and holds(table, n))


def span_or_default(span: Span | None, first: int, last: int) -> Span:
    return span.cut(first, last) if span else Span(first, last, BY_NUMBER)


def shifts_by_tag(spans: Iterable[Span | None]) -> dict[int, set[int]]:
    """For each write, how far its rows have moved in these spans. One row may be at any of them."""
    shifts = defaultdict(set)
    for span in spans:
        for tag, shift in span.sources + span.maybe if span else BY_NUMBER:
            shifts[tag].add(shift)
    return shifts


def number_of(
    table: TableValue,
    origins: set[Origin],
    shifts: dict[int, set[int]],
    origins_of: Callable[[Span, int], set[Origin]] = Span.origins,
) -> int | None:
    """Find a table's row that has one of these origins. `shifts` are the table's."""
    for tag, born in sorted(origins):
        for number in sorted(born + shift for shift in shifts.get(tag, ())):
            span = span_or_default(table.origins.at(number), number, number)
            if (tag, born) in origins_of(span, number) and holds(table, number):
                return number
    return None


class PairedRow:
    """One row, with its number and span in each version of its table that has it."""

    __slots__ = ("numbers", "spans")

    def __init__(self, side: int, number: int, span: Span) -> None:
        self.numbers = {side: number}
        self.spans = {side: span}

    def origins(self, side: int) -> set[Origin]:
        return self.spans[side].origins(self.numbers[side])

    def possible_origins(self, side: int) -> set[Origin]:
        return self.spans[side].possible_origins(self.numbers[side])


class Pairing:
    """The rows of a table's versions in some stretches of numbers, paired by origin.

    Versions go by their place in `tables`, which is called a side. A row is also paired with one
    that it *may* be, if nothing is surer.
    """

    def __init__(self, tables: Sequence[TableValue], stretches: Sequence[Stretch]) -> None:
        self.tables = tables
        self.by_number: list[dict[int, PairedRow]] = [{} for _ in tables]
        known: dict[Origin, PairedRow] = {}
        for side, table in enumerate(tables):
            for first, last, spans in stretches:
                span = span_or_default(spans[side], first, last)
                for number in numbers_between(table, first, last):
                    row = self.by_number[side][number] = PairedRow(side, number, span)
                    for origin in sorted(span.origins(number)):
                        row = self._joined_if_apart(known.setdefault(origin, row), row)
                        known[origin] = row
        for side, rows in enumerate(self.by_number):
            for number in [number for number, row in rows.items() if row.spans[side].maybe]:
                for tag, shift in rows[number].spans[side].maybe:
                    if older := known.get((tag, number - shift)):
                        self._joined_if_apart(older, rows[number])

    def _current(self, row: PairedRow) -> PairedRow:
        """The row that this one has been joined into, or else itself."""
        side, number = next(iter(row.numbers.items()))
        return self.by_number[side][number]

    def _joined_if_apart(self, row: PairedRow, other: PairedRow) -> PairedRow:
        row = self._current(row)
        return self.join(row, other) if row.numbers.keys().isdisjoint(other.numbers) else other

    def join(self, row: PairedRow, other: PairedRow) -> PairedRow:
        """Make one row of two that no side has both of."""
        row.numbers |= other.numbers
        row.spans |= other.spans
        for side, number in other.numbers.items():
            self.by_number[side][number] = row
        return row

    def split(self, row: PairedRow, side: int) -> PairedRow:
        """Make one side's version a row of its own, and return that."""
        number = row.numbers.pop(side)
        self.by_number[side][number] = PairedRow(side, number, row.spans.pop(side))
        return self.by_number[side][number]

    def rows(self) -> list[PairedRow]:
        return list(dict.fromkeys(row for rows in self.by_number for row in rows.values()))

    def identity(self, side: int, number: int) -> object:
        """Something that is equal for the same row on any side."""
        return self.by_number[side].get(number, number)


def moved_rows(old: TableValue, new: TableValue, strict: bool = False) -> dict[int, int | None]:
    """Give the new number of each row that moved, and None for a number that another row took.

    Unless `strict`, a row that may be an edit of the old one counts as that, if neither has a surer
    match.
    """
    stretches = differences([old.origins, new.origins]) if old.origins and new.origins else []
    shifts = shifts_by_tag(span for *_, spans in stretches for span in spans)

    def successor(was: Span, number: int) -> int | None:
        found = number_of(new, was.origins(number), shifts)
        if found is not None or strict:
            return found
        found = number_of(new, was.possible_origins(number), shifts, Span.possible_origins)
        if found is None:
            return None
        origins = span_or_default(new.origins.at(found), found, found).origins(found)
        return found if number_of(old, origins, shifts) is None else None

    new_tags = shifts_by_tag(now for _, _, (_, now) in stretches).keys()
    moves: dict[int, int | None] = {}
    for first, last, (was, now) in stretches:
        if was is None or (now and was.origins(first) & now.origins(first)):
            continue
        if now and (strict or was.possible_origins(first).isdisjoint(now.possible_origins(first))):
            moves |= dict.fromkeys(numbers_between(new, first, last))
        if any(tag in new_tags for tag, _ in was.sources + was.maybe):
            for number in numbers_between(old, first, last):
                found = successor(was, number)
                if found != number and (found is not None or holds(new, number)):
                    moves[number] = found
    return moves


def moves_between(before: SnapshotValue, after: SnapshotValue, strict: bool = False) -> Moves:
    """`moved_rows` for each table, by its id in the first snapshot."""
    moves = {}
    for old, new in paired_tables(before, after):
        if old and new and not old.origins.shares(new.origins):
            comparable = same_key_columns(old.schema, new.schema)
            if comparable and owns_numbers(old.schema, before.catalog, after.catalog):
                moves[old.schema.id] = moved_rows(old, new, strict)
    return {id: numbers for id, numbers in moves.items() if numbers}


def with_moved_origins(table: TableValue, moves: Mapping[int, int | None]) -> TableValue:
    """Take the origins of some numbers to others. None drops a number's."""
    spans = {old: Span(old, old, ()) for old in moves}
    for old, new in moves.items():
        if new is not None and (span := table.origins.at(old)):
            sources, maybe = (
                tuple((tag, shift + new - old) for tag, shift in found)
                for found in (span.sources, span.maybe)
            )
            spans[new] = Span(new, new, sources, maybe)
    return table.with_origins(table.origins.assigned(sorted(spans.values())))


def numbered_as(snapshot: SnapshotValue, model: SnapshotValue) -> SnapshotValue:
    """Give a snapshot's rows the numbers that they have in another. Any in the way get new ones."""
    moves: Moves = {}
    for id, numbers in moves_between(snapshot, model).items():
        table = next(table for table in snapshot.in_order() if table.schema.id == id)
        moves[id] = {old: new for old, new in numbers.items() if new is not None}
        if in_the_way := [
            n
            for n in moves[id].values()
            if n is not None and n not in moves[id] and holds(table, n)
        ]:
            twin = counterpart(model, snapshot, table, "") or table
            moves[id] |= dict(zip(sorted(in_the_way), count(highest_number([table, twin]) + 1)))
        snapshot = snapshot.with_rows(with_moved_origins(table, moves[id]))
    return moved(snapshot, {id: found for id, found in moves.items() if found}, model.catalog)


def highest_number(tables: Iterable[TableValue]) -> int:
    """The highest number that any of these tables has or has generated, and at least 0."""
    used = [0]
    for table in tables:
        used.append(table.sequence)
        if not table.schema.is_numbered:
            used += numbers_between(table, MIN_INTEGER, MAX_INTEGER)
        elif last := ordered.at_or_below(table.rows, MAX_INTEGER):
            used.append(last[0])
    return max(used)
