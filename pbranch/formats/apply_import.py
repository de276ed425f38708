"""The second step of an import: applying a source that has been read to a snapshot."""

from collections.abc import Callable, Mapping

from msgspec import structs

from pbranch.errors import InputError
from pbranch.formats.import_options import ImportOptions
from pbranch.formats.sheets.column_matching import match_sheet, match_table, renames_for
from pbranch.formats.sheets.flags import with_flags_as_digits
from pbranch.formats.sheets.sheet import Sheet
from pbranch.formats.sheets.sheet_import import SheetImport
from pbranch.identity.keyless import RowMatcher
from pbranch.identity.renaming import with_renamed_columns
from pbranch.identity.table_replacement import (
    as_replacement_of,
    extended,
    refilled,
    renumbered,
    updated,
    updated_from,
    with_columns_of,
)
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import State
from pbranch.model.table import TableValue
from pbranch.rowmap import bulk
from pbranch.schema import ddl
from pbranch.schema.definitions import Catalog
from pbranch.schema.sqltext import fold, words


def with_sheet(
    sheet: Sheet,
    name: str,
    options: ImportOptions,
    spill: bulk.Spill,
    snapshot: SnapshotValue,
    state: State,
) -> SnapshotValue:
    """Return `snapshot` with `sheet` imported into the table `name`, which is created if need be.

    With --replace, the sheet's rows replace the table's rows. Otherwise they are added or updated
    by key. A keyless table gains the rows that it does not have yet.
    """
    old = snapshot.tables.get(fold(name))
    if old is None and options.rename:
        raise InputError(f"there is no table {name!r} yet, so --rename has no column to rename")
    if not sheet.names:  # JSON without rows names no columns
        if old is None:
            raise InputError("the file has no rows, so it names no columns")
        for column in old.schema.stored_columns:
            sheet.add_column(column.name)
    existing, renames = {}, {}
    if old:
        matched = match_sheet(sheet, old, options)
        renames = {was: now for was, now in matched.values() if was != now}
        snapshot = with_renamed_columns(snapshot, old.schema, renames, evict=options.replace)
        old = snapshot.table(name)
        existing = {place: old.schema.column(now) for place, (_, now) in matched.items()}
    if not options.reading.text:
        sheet = with_flags_as_digits(sheet, old, existing, options.reading.note)
    schema, keys, rows, found = SheetImport(sheet, name, old, existing, options).read(bool(renames))
    if old and old.schema.is_virtual and not schema.is_virtual:
        raise InputError(f"{name!r} is a virtual table: the file needs its key and its columns")
    if old is None or options.replace:
        schema = (
            schema.identified_as(old.schema)
            if old
            else state.identified(schema, snapshot.catalog.ids)
        )
        if schema.key:
            new = refilled(old, schema, bulk.placed(keys, rows), spill)
        else:
            new = renumbered(state, old, schema, rows, found, spill)
    elif schema.key:
        new = updated(old, bulk.placed(keys, rows), spill)
    else:
        lacking = {column.name for column in schema.columns if column not in existing.values()}
        new = extended(state, old, rows, found, lacking, spill)
    return _buildable(snapshot.with_table(new))


def with_database(
    source: SnapshotValue,
    options: ImportOptions,
    spill: bulk.Spill,
    snapshot: SnapshotValue,
    state: State,
) -> SnapshotValue:
    """Return `snapshot` with the tables and other definitions of an SQLite file imported.

    With --replace, the file's contents replace the whole snapshot, or with --table only those
    tables. Without --replace, new tables are added, and tables of the same definition are updated
    by key.
    """
    replace, reading = options.replace, options.reading
    whole = replace and options.table is None
    tables = {} if whole else {t.schema.folded: t for t in snapshot.in_order()}
    unused = dict(options.rename)
    if unused and not replace:
        raise InputError("--rename needs --replace for an SQLite file")
    for new in source.in_order():
        old = snapshot.tables.get(new.schema.folded)
        if replace or old is None:
            told = renames_for(old.schema, new.schema, options.rename) if old else {}
            unused = {was: now for was, now in unused.items() if was not in told}
            tables[new.schema.folded] = as_successor(
                state, snapshot, old, new, told, reading.note, spill
            )
        elif not old.schema.key or words(old.schema.sql) != words(new.schema.sql):
            why = "another definition" if old.schema.key else "no key to update it by"
            raise InputError(f"table {old.schema.name!r} exists, with {why}: give --replace")
        else:
            tables[new.schema.folded] = updated_from(old, new, spill)
    for was, now in unused.items():
        change = f"renamed to {now!r}" if now else "dropped"
        raise InputError(f"no table of the file has a column {was!r} that was {change}")
    for gone in snapshot.by_name():
        if gone.schema.folded not in tables:
            reading.note(f"dropped table {gone.schema.name!r}, which the file lacks")
    objects = {
        item.id: item
        for item in snapshot.catalog.objects
        if not whole and not (replace and item.table in source.tables)
    }
    for item in source.catalog.objects:
        if words(objects.setdefault(item.id, item).sql) != words(item.sql):
            raise InputError(f"{item.kind} {item.name!r} exists, with another definition")
    return _buildable(SnapshotValue.of(tables.values(), objects.values()))


def as_successor(
    state: State,
    snapshot: SnapshotValue,
    old: TableValue | None,
    new: TableValue,
    told: Mapping[str, str] | None,
    note: Callable[[str], None],
    spill: bulk.Spill,
) -> TableValue:
    """Return `new`, a table read from an SQLite file, as the next version of the table `old`.

    The result keeps the ids of `old` and of its matching columns and rows, so that a diff shows
    only what changed. If `old` is None, the table gets an id of its own. `told` is as for
    `match_table`.
    """
    found = RowMatcher(0 if new.schema.key else new.rows.size)
    if old is None:
        schema = state.identified(new.schema, snapshot.catalog.ids)
    else:
        kept = match_table(new, old, told, note)
        schema = with_columns_of(old.schema, structs.replace(new.schema, id=old.schema.id), kept)
        if not schema.key and len(kept) < len(schema.value_columns):
            found.rule_out_lookalikes(old, kept)
    return as_replacement_of(state, old, TableValue(schema, new.rows, new.sequence), spill, found)


def _buildable(snapshot: SnapshotValue) -> SnapshotValue:
    """Return `snapshot`, after checking that SQLite can still create all of its definitions."""
    try:
        with ddl.scratch(snapshot.catalog if snapshot.catalog.objects else Catalog()):
            return snapshot
    except InputError as error:
        raise InputError(
            f"an index, view or trigger on the branch is in the way ({error}): drop it first"
        ) from None
