"""Converting each side's rows to the columns of a merged table.

Rows can be merged only once all three sides have the same cells in the same order. The conversion
must not look like an edit. So a side that lacks a column gets the base's cell there, or else the
column's default. The converted row maps are views, which convert only the rows that are read.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

from msgspec import Struct

from pbranch.errors import InputError
from pbranch.history.diff import Comparison
from pbranch.identity.keys import Collate, collator, keyed_as, keys_fit, respellings
from pbranch.merge.conflict import BASE, OURS
from pbranch.merge.schemas.names import TablePlan, Trio
from pbranch.model.origins import NO_ORIGINS, Origins
from pbranch.model.table import TableValue
from pbranch.rowmap import ordered, views
from pbranch.rowmap.cells import MAX_INTEGER, Affinity, Cell, Key, Row, cast, same_cell
from pbranch.rowmap.trie import EMPTY, RowMap
from pbranch.schema import ddl
from pbranch.schema.definitions import Column, Schema


class _Constant(Struct, frozen=True, eq=False):
    """A cell that is the same in every row."""

    cell: Cell


Source = Column | _Constant | Callable[[Key], Cell]
"""What fills a result column on one side: a column, a constant, or a function of the key."""
_Reader = tuple[int | _Constant | Callable[[Key], Cell], Affinity | None]
"""A `Source`, with a column given as an index in the row, and the affinity to cast to, if any."""


class AlignedTable(NamedTuple):
    """A table of the result, with the rows of the three sides converted to its columns.

    `only_ours` and `only_theirs` are the indexes in a row of the columns that just that side has.
    """

    schema: Schema
    rows: Sequence[RowMap]
    sequence: int
    origins: Origins  # those of one side, until the merge has paired the rows of both
    collate: Collate | None
    only_ours: Sequence[int]
    only_theirs: Sequence[int]


def prepare(plan: TablePlan, schema: Schema) -> AlignedTable:
    """Convert each side's keys and rows to the merged `schema`.

    Raises InputError if a side has keys that do not fit the merged key's type.
    """
    if not all(keys_fit(table, schema) for table in plan.tables[OURS:] if table):
        raise InputError("some keys do not fit the key's type")
    origins = next((t.origins for t in plan.tables[OURS:] if t and t.origins), NO_ORIGINS)
    plan = plan._replace(tables=[table and keyed_as(table, schema) for table in plan.tables])
    by_id = {column.newest.id: column for column in plan.columns if column.name is not None}
    columns = [by_id[column.id] for column in schema.value_columns]
    sources = [_sources(*pair, plan) for pair in zip(schema.value_columns, columns)]
    # Sides with the same layout get the same function, so their views still share nodes.
    converter = cache(_converter)
    rows = [
        _laid_out(table, _readers(table, schema, [found[place] for found in sources]), converter)
        if table
        else EMPTY
        for place, table in enumerate(plan.tables)
    ]
    sequence = 0
    for table in filter(None, plan.tables if schema.generates_keys else ()):
        last = None if table.schema.generates_keys else ordered.at_or_below(table.rows, MAX_INTEGER)
        sequence = max(sequence, table.sequence, last[0] if last else 0)
    return AlignedTable(
        schema,
        rows,
        sequence,
        origins,
        collator(schema, *(table.schema for table in plan.tables if table)),
        [place for place, column in enumerate(columns) if not column.theirs],
        [place for place, column in enumerate(columns) if not column.ours],
    )


def _readers(table: TableValue, schema: Schema, sources: list[Source]) -> tuple[_Reader, ...]:
    own = table.schema.value_columns
    return tuple(
        (own.index(source), None if source.affinity == column.affinity else column.affinity)
        if isinstance(source, Column)
        else (source, None if isinstance(source, _Constant) else column.affinity)
        for column, source in zip(schema.value_columns, sources)
    )


def _laid_out(
    table: TableValue,
    readers: tuple[_Reader, ...],
    converter: Callable[[tuple[_Reader, ...]], Callable[[Key, Row], Row]],
) -> RowMap:
    """Return a view of a table's rows with the cells that the `readers` give.

    O(1): the rows are converted as they are read.
    """
    width = len(table.schema.value_columns)
    tail = tuple(source.cell for source, _ in readers[width:] if isinstance(source, _Constant))
    is_kept = readers[:width] == tuple((place, None) for place in range(width))
    if is_kept and width + len(tail) == len(readers):
        return views.widened(table.rows, tail)
    return views.converted(table.rows, converter(readers))


def _converter(readers: tuple[_Reader, ...]) -> Callable[[Key, Row], Row]:
    def convert(key: Key, row: Row) -> Row:
        cells = []
        for source, affinity in readers:
            if isinstance(source, int):
                cell = row[source]
            else:
                cell = source.cell if isinstance(source, _Constant) else source(key)
            cells.append(cell if affinity is None else cast(cell, affinity))
        return tuple(cells)

    return convert


def _sources(target: Column, column: Trio[Column], plan: TablePlan) -> list[Source]:
    """Return the `Source` of one column of the result for the base, ours and theirs.

    A side that lacks the column gets cells that do not count as a change.
    """
    base = plan.tables[BASE]
    default = cache(lambda: ddl.default_of(target))  # once, as the sides must agree on it
    is_drawn = "(" in (target.default or "")  # an expression such as random() differs for each row
    drawn = cache(lambda _key: ddl.default_of(target))
    constant = cache(lambda: _Constant(default()))
    older = column.base if base and column.base and not column.base.generated else None

    def filler(key: Key) -> Cell:
        row = base.rows.get(key) if base else None
        if base is None or row is None:
            return drawn(key) if is_drawn else default()
        return row[base.schema.places[older.name][0]] if older else default()

    def source(table: TableValue | None, own: Column | None) -> Source:
        if table is None or own is None or own.generated:
            return filler if is_drawn or older else constant()
        if column.base or own.default == target.default:
            return own
        # Both sides added the column, and the other side's default won. A cell that holds this
        # side's default counts as never written, and gets the winning default.
        lost, rows, at = ddl.default_of(own), table.rows, table.schema.places[own.name][0]

        def unless_default(key: Key) -> Cell:
            row = rows.get(key)
            return default() if row is None or same_cell(row[at], lost) else row[at]

        return unless_default

    return list(map(source, plan.tables, column.sides))


def values_changed(old: TableValue, was: Column, new: TableValue, now: Column) -> bool:
    """Did a side write anything into a column that dropping the column would lose?

    `was` is the column in the base's table `old`, and `now` is the column in the side's table
    `new`.
    """
    if was.name not in old.schema.places or now.name not in new.schema.places:
        return False
    old = keyed_as(old, new.schema)
    old_keys = {b: a for a, b in respellings(collator(new.schema, old.schema), old.rows, new.rows)}
    a, b = old.schema.places[was.name][0], new.schema.places[now.name][0]
    default = ddl.default_of(now)
    for key, before, after in Comparison(old.schema, new.schema).candidates(old.rows, new.rows):
        if after is not None:
            before = old.rows.get(old_keys[key]) if key in old_keys else before
            if before is None and after[b] is None:
                continue
            if not same_cell(
                default if before is None else cast(before[a], now.affinity), after[b]
            ):
                return True
    return False
