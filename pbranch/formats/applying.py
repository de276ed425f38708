"""What a snapshot becomes when a file that has been read is imported into it."""

from pbranch.errors import InputError
from pbranch.formats.import_options import ImportOptions
from pbranch.formats.sheet import Sheet
from pbranch.formats.sheet_import import SheetImport
from pbranch.values import ddl
from pbranch.values.identity.succession import succeeding
from pbranch.values.schema import Catalog
from pbranch.values.snapshot import SnapshotValue
from pbranch.values.sqltext import fold, words
from pbranch.values.state import State
from pbranch.values.table import TableValue


def with_sheet(
    sheet: Sheet, name: str, options: ImportOptions, snapshot: SnapshotValue, state: State
) -> SnapshotValue:
    key, replace, reading = options.key, options.replace, options.reading
    old = snapshot.tables.get(fold(name))
    last_key = state.last_key(old) if old else 0
    new = SheetImport(sheet, reading, name, old, key, replace, last_key).table()
    if replace or old is None:
        new = succeeding(state, snapshot, old, new)
    return _buildable(snapshot.with_table(new))


def with_database(
    source: SnapshotValue, options: ImportOptions, snapshot: SnapshotValue, state: State
) -> SnapshotValue:
    """With --replace the snapshot becomes the file, and without it gains it."""
    replace, reading = options.replace, options.reading
    whole = replace and options.table is None
    tables = {} if whole else {t.schema.folded: t for t in snapshot.in_order()}
    for new in source.in_order():
        old = snapshot.tables.get(new.schema.folded)
        if replace or old is None:
            tables[new.schema.folded] = succeeding(state, snapshot, old, new)
        elif not old.schema.key or words(old.schema.sql) != words(new.schema.sql):
            why = "another definition" if old.schema.key else "no key to update it by"
            raise InputError(f"table {old.schema.name!r} exists, with {why}: give --replace")
        else:
            rows = old.rows.update(new.rows.to_dict())
            tables[new.schema.folded] = TableValue(
                old.schema, rows, max(old.sequence, new.sequence)
            )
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


def _buildable(snapshot: SnapshotValue) -> SnapshotValue:
    try:
        with ddl.scratch(snapshot.catalog if snapshot.catalog.objects else Catalog()):
            return snapshot
    except InputError as error:
        raise InputError(
            f"an index, view or trigger on the branch is in the way ({error}): drop it first"
        ) from None
