"""Laying each side's rows out for the columns of a merged table."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

from pbranch.errors import InputError
from pbranch.history.diff import Comparison
from pbranch.identity.keys import Collate, collator, keyed_as, keys_fit, respellings
from pbranch.merge.conflict import BASE, OURS
from pbranch.merge.schemas.names import TablePlan, Trio
from pbranch.model.origins import NO_ORIGINS, Origins
from pbranch.model.table import TableValue
from pbranch.rowmap import rowdiff
from pbranch.rowmap.cells import Cell, Key, cast, same_cell
from pbranch.rowmap.trie import EMPTY, RowMap
from pbranch.schema import ddl
from pbranch.schema.definitions import Column, Schema

Source = Column | Callable[[Key], Cell]


class Prepared(NamedTuple):
    """A table of the result, with the rows of the three sides laid out for its schema."""

    schema: Schema
    rows: Sequence[RowMap]
    sequence: int
    origins: Origins  # those of one side, until the merge has paired the rows of both
    collate: Collate | None
    only_ours: Sequence[int]
    only_theirs: Sequence[int]


def prepare(plan: TablePlan, schema: Schema) -> Prepared:
    if not all(keys_fit(table, schema) for table in plan.tables[OURS:] if table):
        raise InputError("some keys do not fit the key's type")
    origins = next((t.origins for t in plan.tables[OURS:] if t and t.origins), NO_ORIGINS)
    plan = plan._replace(tables=[table and keyed_as(table, schema) for table in plan.tables])
    by_id = {column.newest.id: column for column in plan.columns if column.name is not None}
    columns = [by_id[column.id] for column in schema.value_columns]
    sources = [_sources(*pair, plan) for pair in zip(schema.value_columns, columns)]
    rows = [
        table.projected(schema.value_columns, [found[place] for found in sources])
        if table
        else EMPTY
        for place, table in enumerate(plan.tables)
    ]
    sequence = 0
    for table in filter(None, plan.tables if schema.generates_keys else ()):
        uncounted = () if table.schema.generates_keys else table.rows.to_dict()
        sequence = max(sequence, table.sequence, *(k for k in uncounted if type(k) is int))
    return Prepared(
        schema,
        rows,
        sequence,
        origins,
        collator(schema, *(table.schema for table in plan.tables if table)),
        [place for place, column in enumerate(columns) if not column.theirs],
        [place for place, column in enumerate(columns) if not column.ours],
    )


def _sources(target: Column, column: Trio[Column], plan: TablePlan) -> list[Source]:
    """Where each side's rows get a column of the result. Lacking it is no change to its cells."""
    base = plan.tables[BASE]
    default = cache(lambda: ddl.default_of(target))  # once, as the sides must agree on it

    def filler(key: Key) -> Cell:
        row = base.rows.get(key) if base else None
        if row is None:  # a default such as random() is for each new row to draw
            return ddl.default_of(target) if "(" in (target.default or "") else default()
        if base and column.base and not column.base.generated:
            return row[base.schema.places[column.base.name][0]]
        return default()

    def source(table: TableValue | None, own: Column | None) -> Source:
        if table is None or own is None or own.generated:
            return filler
        if column.base or own.default == target.default:
            return own
        # Both added it, and this side's default lost: cells that only hold it were not written.
        lost, rows, at = ddl.default_of(own), table.rows, table.schema.places[own.name][0]

        def unless_default(key: Key) -> Cell:
            row = rows.get(key)
            return default() if row is None or same_cell(row[at], lost) else row[at]

        return unless_default

    return list(map(source, plan.tables, column.sides))


def values_changed(old: TableValue, was: Column, new: TableValue, now: Column) -> bool:
    """Did a side put anything into a column that dropping the column would lose?"""
    if was.name not in old.schema.places or now.name not in new.schema.places:
        return False
    old = keyed_as(old, new.schema)
    old_keys = {b: a for a, b in respellings(collator(new.schema, old.schema), old.rows, new.rows)}
    a, b = old.schema.places[was.name][0], new.schema.places[now.name][0]
    default = ddl.default_of(now)
    aligned = Comparison(old.schema, new.schema).aligned
    for key, _, after in rowdiff.changes(old.rows if aligned else EMPTY, new.rows):
        if after is not None:
            before = old.rows.get(old_keys.get(key, key))
            if before is None and after[b] is None:
                continue
            if not same_cell(
                default if before is None else cast(before[a], now.affinity), after[b]
            ):
                return True
    return False
