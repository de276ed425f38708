"""Finding the same rows in two or three versions of a numbered table, by their origins alone.

Where the versions' origins agree, a number names the same row in all of them, and nothing need be
done. Rows are looked at one by one only where a number names different rows, or a row has different
numbers. So the cost is that of the spans that differ, plus those rows.

A *stretch* is a range of numbers within which each version has at most one span. A span's *shift*
says how far its rows have moved: row n was inserted as number n - shift. For example, with the
origin of each row in brackets:

    old   1 (A, 1)   2 (A, 2)
    new   1 (A, 1)   2 (B, 2)   3 (A, 2)

Only numbers 2 and 3 are looked at. Old row 2 is new row 3, with a shift of 1.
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
"""The first and last number of a range, and the span that each version has there, if any."""


def numbers_between(table: TableValue, first: int, last: int) -> Iterator[int]:
    """Yield the table's row numbers from `first` to `last`, even if its key has become text."""
    if table.schema.is_numbered:
        return (number for number, _ in ordered.between(table.rows, first, last))
    if last - first <= table.rows.size:
        return (number for number in range(first, last + 1) if holds(table, number))
    numbers = (number_in(key) for leaf in bulk.scan(table.rows) for key in leaf)
    return (n for n in numbers if n is not None and first <= n <= last and holds(table, n))


def span_or_default(span: Span | None, first: int, last: int) -> Span:
    """Return a span cut to a range. For None, return a span of rows known by number alone."""
    return span.cut(first, last) if span else Span(first, last, BY_NUMBER)


def shifts_by_tag(spans: Iterable[Span | None]) -> dict[int, set[int]]:
    """Map the tag of each write to all the shifts that its rows have in these spans.

    To find a row of that write by its origin, each of the shifts must be tried.
    """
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
    """Return the number of a row of the table that has one of these origins, or None.

    `shifts` is the `shifts_by_tag` of the table's spans. `origins_of` reads a row's origins from
    its span.
    """
    for tag, born in sorted(origins):
        for number in sorted(born + shift for shift in shifts.get(tag, ())):
            span = span_or_default(table.origins.at(number), number, number)
            if (tag, born) in origins_of(span, number) and holds(table, number):
                return number
    return None


class PairedRow:
    """One row, with its number and span in each version of its table that has the row.

    `numbers` and `spans` are both keyed by side, as in `Pairing`.
    """

    __slots__ = ("numbers", "spans")

    def __init__(self, side: int, number: int, span: Span) -> None:
        self.numbers = {side: number}
        self.spans = {side: span}

    def origins(self, side: int) -> set[Origin]:
        return self.spans[side].origins(self.numbers[side])

    def possible_origins(self, side: int) -> set[Origin]:
        """Return the row's origins on one side, and those of the rows that it may be an edit of."""
        return self.spans[side].possible_origins(self.numbers[side])


class Pairing:
    """The rows that several versions of a table have in some stretches, paired by origin.

    A version is known by its index in `tables`, which is called a *side*. `by_number[side]` maps
    that version's numbers to their `PairedRow`s. A row in doubt is paired with a row that it may be
    an edit of, unless it has a surer match.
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
        """Return the row that `row` has been joined into, or else `row` itself."""
        side, number = next(iter(row.numbers.items()))
        return self.by_number[side][number]

    def _joined_if_apart(self, row: PairedRow, other: PairedRow) -> PairedRow:
        """Join two rows and return the result. If some side has both, just return `other`."""
        row = self._current(row)
        return self.join(row, other) if row.numbers.keys().isdisjoint(other.numbers) else other

    def join(self, row: PairedRow, other: PairedRow) -> PairedRow:
        """Join `other` into `row`, and return `row`. No side may have both of them."""
        row.numbers |= other.numbers
        row.spans |= other.spans
        for side, number in other.numbers.items():
            self.by_number[side][number] = row
        return row

    def split(self, row: PairedRow, side: int) -> PairedRow:
        """Detach one side's version of a row, and return it as a row of its own."""
        number = row.numbers.pop(side)
        self.by_number[side][number] = PairedRow(side, number, row.spans.pop(side))
        return self.by_number[side][number]

    def rows(self) -> list[PairedRow]:
        return list(dict.fromkeys(row for rows in self.by_number for row in rows.values()))

    def identity(self, side: int, number: int) -> object:
        """Return a value for a side's row that is equal for the same row on any other side.

        Outside the paired stretches, that is the number itself.
        """
        return self.by_number[side].get(number, number)


def moved_rows(old: TableValue, new: TableValue, strict: bool = False) -> dict[int, int | None]:
    """Map the old number of each row that moved to its new number.

    A number maps to None if a different row has it in `new`, and its old row is nowhere to be
    found. Unless `strict`, a row that may be an edit of an old row counts as that row, if neither
    has a surer match.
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
    """Return the `moved_rows` of each table that has any, by the table's id in `before`."""
    moves = {}
    for old, new in paired_tables(before, after):
        if old and new and not old.origins.shares(new.origins):
            comparable = same_key_columns(old.schema, new.schema)
            if comparable and owns_numbers(old.schema, before.catalog, after.catalog):
                moves[old.schema.id] = moved_rows(old, new, strict)
    return {id: numbers for id, numbers in moves.items() if numbers}


def with_moved_origins(table: TableValue, moves: Mapping[int, int | None]) -> TableValue:
    """Return the table with origins moved from old numbers to new ones. The rows do not move.

    The origins of a number that maps to None are dropped.
    """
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
    """Return `snapshot` with its rows under the numbers that they have in `model`.

    A row that is in the way gets an unused number. Foreign keys follow.
    """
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
    """Return the highest number that any of these tables has or has generated, and at least 0."""
    used = [0]
    for table in tables:
        used.append(table.sequence)
        if not table.schema.is_numbered:
            used += numbers_between(table, MIN_INTEGER, MAX_INTEGER)
        elif last := ordered.at_or_below(table.rows, MAX_INTEGER):
            used.append(last[0])
    return max(used)
