"""A data frame as the (key, values) pairs that a table's `put_many` takes."""

from collections.abc import Iterator

from pbranch.errors import InputError, brief
from pbranch.formats.sheets.sheet import Sheet, listed
from pbranch.formats.sheets.widening import widener_for
from pbranch.model.table import TableValue, lookup_key
from pbranch.rowmap.cells import Cell, Key, Row, key_cells, same_cell


def pairs(sheet: Sheet, table: TableValue) -> Iterator[tuple[object, dict[str, Cell]]]:
    """Yield a (key, values) pair for each row of a frame that is new or changed.

    A frame's column has one type, so on the way out a mixed column is *widened*: the integer 1 may
    become 1.0 or "1" (see `sheets/widening.py`). A cell that comes back as it went out is not an
    edit, and is left out of the pair. A row without edits is left out altogether, so that no
    trigger fires for it. A widened key is mapped back to the table's own key.
    """
    schema = table.schema
    if not schema.key:
        raise InputError(f"table {schema.name!r} has no key: give the frame to import_file")
    columns = {schema.column(name).name: cells for name, cells in zip(sheet.names, sheet.columns)}
    if missing := [c.name for c in schema.key_columns if c.name not in columns]:
        raise InputError(f"the frame needs the key of table {schema.name!r}: {listed(missing)}")
    keys = [columns.pop(column.name) for column in schema.key_columns]
    key_forms = list(map(widener_for, keys))
    forms = {name: widener_for(cells) for name, cells in columns.items()}
    unwidened: dict[Row, Key] = {}  # the table's own keys, by their widened cells
    # The widened keys that stand for two keys of the table, as "1" does for 1 and "1", and how
    # often the frame has each.
    shared: dict[Row, int] = {}
    blobs = any(type(cell) is str and cell.startswith("x'") for part in keys for cell in part)
    if blobs or any(column.affinity in ("BLOB", "NUMERIC") for column in schema.key_columns):
        for own in (key for leaf in table.rows.leaves() for key in leaf):
            left = tuple(form(cell) for form, cell in zip(key_forms, key_cells(own)))
            if left == key_cells(own):
                continue
            if left in unwidened or table.rows.get(left if left[1:] else left[0]) is not None:
                shared[left] = 0
            else:
                unwidened[left] = own
    for row in zip(*keys, *columns.values()):
        given = row[: len(keys)]
        if given in shared:
            shared[given] += 1
            if shared[given] > 1:
                raise InputError(
                    f"the frame has the key {', '.join(map(brief, given))} twice, and the table has"
                    " it in two types: use to_pandas, which keeps them apart"
                )
        key = unwidened.get(given, given if len(keys) > 1 else given[0])
        values = dict(zip(columns, row[len(keys) :]))
        if (old := table.rows.get(lookup_key(schema, key))) is not None:
            for name, was in schema.named(old).items():
                if name in values and same_cell(forms[name](was), values[name]):
                    del values[name]
            if not values:
                continue
        yield key, values
