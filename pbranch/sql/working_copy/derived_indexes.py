"""Building and updating the derived tables of a working copy.

These are mostly full-text indexes over another table, their *content*. A mirror builds such an
index when it is first needed. The index is then *exact*: it is known to match its content, so a
catch-up can update just the changed rows.

The user's own statements treat the index as plain SQLite does, since a program may feed it by hand.
Once they have written to the index or its content, it no longer counts as exact, and the next
change that comes from elsewhere builds it again.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice

from pbranch.errors import CorruptError, FormatError
from pbranch.model.snapshot import SnapshotValue
from pbranch.rowmap import rowdiff
from pbranch.rowmap.cells import Key
from pbranch.schema import ddl, virtual
from pbranch.schema.definitions import Catalog, SchemaObject
from pbranch.schema.sqltext import fold, quote
from pbranch.sql.working_copy.internal_cursor import InternalCursor

_FEW = 5000  # with this many changed rows, an index is built again rather than updated


def needed(catalog: Catalog, names: Collection[str]) -> set[str]:
    """Return these folded names, plus the sources of the derived tables among them."""
    behind = virtual.sources(catalog)
    return set(names).union(*(behind[name] for name in behind if name in names))


def reached(catalog: Catalog, names: Collection[str]) -> set[str]:
    """Return the derived tables that a write to these tables may affect."""
    behind = virtual.sources(catalog)
    return {name for name in behind if not (behind[name] | {name}).isdisjoint(names)}


def build(internal: InternalCursor, database: str, item: SchemaObject) -> None:
    """Fill a full-text index from its content. Other derived tables need no building."""
    if virtual.parsed(item.sql).content:
        name = quote(item.name)
        internal.run(f"INSERT INTO {quote(database)}.{name} ({name}) VALUES ('rebuild')")


def unbuildable(item: SchemaObject) -> FormatError:
    content = virtual.parsed(item.sql).content
    return FormatError(f"the index {item.name!r} cannot read its columns from {content!r}")


def _changed_keys(item: SchemaObject, old: SnapshotValue, new: SnapshotValue) -> list[Key] | None:
    """Return the rowids that an index must index again, or None if it must be rebuilt.

    It must be rebuilt if many rows changed, or if its rowids are not the keys of its content.
    """
    index = virtual.parsed(item.sql)
    table = new.tables.get(index.content or "")
    if table is None or not table.schema.integer_key or index.option("languageid"):
        return None
    key = ddl.key_sql(table.schema)[0].strip('"')
    hidden = {"rowid"} - {fold(column.name) for column in table.schema.columns}
    if (index.option("content_rowid") or "rowid") not in {fold(key), *hidden}:
        return None
    changes = rowdiff.changes(old.tables[table.schema.folded].rows, table.rows)
    try:
        keys = [key for key, _, _ in islice(changes, _FEW)]
    except CorruptError:  # the rows of a kept copy may have been collected
        return None
    return keys if len(keys) < _FEW else None


@contextmanager
def updating(
    internal: InternalCursor,
    database: str,
    exact: Collection[str],
    old: SnapshotValue,
    new: SnapshotValue,
) -> Iterator[set[str]]:
    """Update the indexes named in `exact`, around a block that changes their content.

    Yields the names of the indexes that are being updated. The others must be built again.
    """
    items = new.catalog.derived
    found = {name: _changed_keys(items[name], old, new) for name in exact}
    rowids = {name: [(key,) for key in keys] for name, keys in found.items() if keys is not None}
    # Delete before the content changes, because FTS reads the words to remove from the content.
    for name, keys in rowids.items():
        sql = f"DELETE FROM {quote(database)}.{quote(name)} WHERE rowid = ?"
        internal.cursor.executemany(sql, keys)
    yield set(rowids)
    for name, keys in rowids.items():
        index = f"{quote(database)}.{quote(name)}"
        listed = internal.run(f"PRAGMA {quote(database)}.table_info({quote(name)})")
        columns = ", ".join(quote(row[1]) for row in listed)
        content = quote(virtual.parsed(items[name].sql).content or "")
        rowid = quote(virtual.parsed(items[name].sql).option("content_rowid") or "rowid")
        internal.cursor.executemany(
            f"INSERT INTO {index} (rowid, {columns}) SELECT {rowid}, {columns}"
            f" FROM {quote(database)}.{content} WHERE {rowid} = ?",
            keys,
        )
