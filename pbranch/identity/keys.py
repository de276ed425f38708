"""Matching the rows of a table by key, where the key's type or spelling may have changed.

A key that changes type names the same row if the conversion loses nothing: 2 is '2', but not '02'.
Under a NOCASE or RTRIM collation, 'ann' and 'ANN', or 'ann' and 'ann ', are two *spellings* of one
key. Row maps compare keys exactly, so the functions here find such pairs.
"""

from collections.abc import Callable, Iterable
from functools import cache
from typing import TypeAlias

from msgspec.structs import replace

from pbranch.identity.counterparts import counterparts, only_converted
from pbranch.memory.external_hash import lookup_many, parts
from pbranch.memory.spool import ABSENT, Spool, Tape, batched, tupled
from pbranch.model.table import TableValue, lookup_key
from pbranch.rowmap import bulk, rowdiff
from pbranch.rowmap.cells import Cell, Key, cast, key_cells, key_order
from pbranch.rowmap.trie import RowMap, build
from pbranch.schema import ddl
from pbranch.schema.definitions import Column, Schema
from pbranch.schema.sqltext import fold

Collate: TypeAlias = Callable[[Key], Key]
"""Maps all the keys that are equal under a table's collations to one value."""

_COLLATIONS: dict[str, Callable[[str], str]] = {
    "binary": str,
    "nocase": fold,
    "rtrim": lambda text: text.rstrip(" "),
}


def same_key_columns(a: Schema, b: Schema) -> bool:
    """Do both tables have the same key columns, of whatever types? If not, they share no row."""
    if a is b or not (a.key and b.key):
        return a.key == b.key
    matched = counterparts(a.columns, b.columns)
    return tuple(matched.get(column.id) for column in a.key_columns) == b.key_columns


def same_key_types(a: Schema, b: Schema) -> bool:
    """Do both tables store their keys alike, so that no key needs converting?"""
    return a is b or list(map(_storage, a.key_columns)) == list(map(_storage, b.key_columns))


def _storage(column: Column) -> str:
    return "INTEGER" if column.affinity == "NUMERIC" else column.affinity


def converted_key(key: Key, old: Schema, new: Schema) -> Key:
    """Convert a key of the `old` table to the key types of the `new` one.

    When the key becomes TEXT, row 1 is still row '1'. Returns None if the conversion would lose
    something, as from '01' to an integer.
    """
    if same_key_types(old, new):
        return key
    cells = []
    for cell, was, now in zip(key_cells(key), old.key_columns, new.key_columns):
        cells.append(cast(cell, now.affinity))
        if not only_converted(cell, was, cells[-1], now):
            return None
    return tuple(cells) if len(cells) > 1 else cells[0]


def keyed_as(table: TableValue, schema: Schema, spill: bulk.Spill = bulk.in_memory) -> TableValue:
    """Return the table with its keys converted to the key types of `schema`.

    A key that does not convert stays as it is, and so matches no row of the other table. O(rows) if
    the types differ.
    """
    if same_key_types(table.schema, schema):
        return table

    def rekeyed(key: Key) -> Key:
        converted = converted_key(key, table.schema, schema)
        return key if converted is None else converted

    rows = ([(rekeyed(key), row) for key, row in leaf.items()] for leaf in bulk.scan(table.rows))
    return TableValue(table.schema, bulk.built(bulk.in_position_order(rows), spill), table.sequence)


def under_key_of(table: TableValue, schema: Schema) -> TableValue | None:
    """Return the table keyed by the key columns of `schema`, a later definition of the table.

    Returns None if the table lacks those columns, or if they hold a NULL or a duplicate.
    """
    if same_key_columns(table.schema, schema):
        return table
    matched = counterparts(schema.columns, table.schema.stored_columns)
    if not (schema.key and all(column.id in matched for column in schema.key_columns)):
        return None
    columns = [matched[column.id] for column in schema.key_columns]
    places = tuple(map(table.schema.columns.index, columns))
    rekeyed = replace(table.schema, key=places, integer_key=False, autoincrement=False)
    rows = {}
    for leaf in table.rows.leaves():
        for item in leaf.items():
            cells = table.schema.named_with_key(*item)
            key = tuple(cells[column.name] for column in columns)
            if None not in key:
                rows[key if len(key) > 1 else key[0]] = tuple(map(cells.get, rekeyed.value_names))
    return TableValue(rekeyed, build(rows)) if len(rows) == table.rows.size else None


def keys_fit(table: TableValue, schema: Schema) -> bool:
    """Can every row keep its key under `schema`, which has the same key columns?"""
    own = table.schema
    if same_key_types(own, schema) and (own.integer_key or not schema.integer_key):
        return True
    keys = (converted_key(key, own, schema) for leaf in table.rows.leaves() for key in leaf)
    return all(type(key) is int if schema.integer_key else key is not None for key in keys)


def holds_altered_key(new: TableValue, base: TableValue) -> bool:
    """Has `new` a key that may be a lossy conversion of a key of `base`, as 2 is of '02'?"""
    keys = (key for leaf in base.rows.leaves() for key in leaf)
    lossy = (key for key in keys if converted_key(key, base.schema, new.schema) is None)
    return any(new.rows.get(lookup_key(new.schema, key)) is not None for key in lossy)


def collator(*schemas: Schema) -> Collate | None:
    """Return the `Collate` function of the first of these tables whose key has a collation.

    Returns None if all of them compare their keys exactly.
    """
    for schema in schemas:
        if schema.constrained and not schema.integer_key:
            names = ddl.key_collations(schema.sql)
            if set(names) - {"binary"}:
                return _collator(names)
    return None


@cache
def _collator(names: tuple[str, ...]) -> Collate:
    def collated(cell: Cell, name: str) -> Cell:
        return _COLLATIONS[name](cell) if type(cell) is str else cell

    return lambda key: tuple(map(collated, key_cells(key), names))


def respellings(collate: Collate | None, base: RowMap, *others: RowMap) -> list[tuple[Key, ...]]:
    """List the rows whose key the maps spell differently, such as 'ann' and 'ANN'. O(changes).

    Each item has one row's key in `base` and in each of the `others`, with None where a map lacks
    the row.
    """
    if collate is None:
        return []
    changes = (change for rows in others for change in rowdiff.changes(base, rows))
    spellings: dict[Key, set[Key]] = {}
    for part, _ in parts((collate(key), key) for key, *rows in changes if None in rows):
        first: dict[Key, Key] = {}
        for collated, key in part:
            if first.setdefault(collated, key) != key:
                spellings.setdefault(collated, {first[collated]}).add(key)
    found = []
    for collated in sorted(spellings, key=key_order):
        keys = spellings[collated]
        held = [[key for key in keys if rows.get(key) is not None] for rows in (base, *others)]
        # A map from before the collation may hold two spellings, as two rows.
        if max(map(len, held)) == 1:
            found.append(tuple(own[0] if own else None for own in held))
    return found


def spelled_in(collate: Collate | None, key: Key, old: RowMap, new: RowMap) -> tuple[Key, Key]:
    """Return how the `old` and the `new` map each spell a row's key. O(changes).

    Other spellings are looked for only among the rows that differ between the maps. Where none is
    found, `key` itself is returned.
    """
    was, now = key, key
    if collate and (old.get(key) is None or new.get(key) is None):
        wanted = collate(key)
        for other, before, after in rowdiff.changes(old, new):
            if collate(other) == wanted:
                was = other if before is not None and old.get(key) is None else was
                now = other if after is not None and new.get(key) is None else now
    return was, now


def spelled_as(table: TableValue, keys: Iterable[Key]) -> Iterable[Key]:
    """Return the keys as the table spells them. A key that matches no row stays as it is.

    If the table's key has a collation, any keys that it lacks exactly cost one scan of its rows.
    `keys` must be iterable more than once, and so is the result.
    """
    collate = collator(table.schema)
    if collate is None:
        return keys
    rows = bulk.rows_at(table.rows, keys)
    lacking = (collate(key) if row is None else None for key, row in zip(keys, rows))
    known = ((collate(key), key) for leaf in bulk.scan(table.rows) for key in leaf)
    pairs = zip(keys, lookup_many(lacking, known))
    spelled = (key if own is ABSENT else own for key, own in pairs)
    return Tape(Spool()).extend(batched(spelled)).map(tupled)
