"""Writing a table as a Parquet file, a row group at a time."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from pbranch.errors import StorageError
from pbranch.formats.frames import to_arrow, to_frame
from pbranch.formats.frames.parquet_file import library
from pbranch.formats.sheets.sheet import Progress
from pbranch.model.table import TableValue

# A row group is held in memory, and ends at either bound.
_GROUP_ROWS = 1 << 17
_GROUP_BYTES = 32 << 20


def write(path: str, table: TableValue, note: Callable[[str], None], progress: Progress) -> None:
    """Write a table to the Parquet file at `path`.

    The table is read twice, because the columns' types must be known before any row is written.
    """
    parquet, columns = library(), to_frame.of_table(table, progress)
    kinds = to_arrow.kinds_of(to_frame.of_table(table))
    for name, found in zip(columns.names, kinds):
        if found.is_mixed and found.kind is str:
            note(f"column {name!r} mixes types, and is written as text")
    schema = to_arrow.schema_of(columns.names, kinds)
    key = {column.name for column in table.schema.key_columns}
    large = [n for n, k in zip(columns.names, kinds) if k.has_large_integers and n not in key]
    settings = {"compression": "zstd", "compression_level": 3, "store_schema": False}
    try:
        with open(path, "wb") as file, parquet.ParquetWriter(file, schema, **settings) as writer:
            for group in _row_groups(to_arrow.record_batches(columns, kinds)):
                writer.write_table(to_arrow.arrow().Table.from_batches(group))
            if large:
                writer.add_key_value_metadata({"pandas": _pandas_record(large)})
    except (OSError, to_arrow.arrow().ArrowException) as error:
        raise StorageError(f"cannot write the Parquet file ({error})") from None


def _row_groups(batches: Iterable[Any]) -> Iterator[list[Any]]:
    """Group Arrow record batches into lists that each make one row group."""
    group, rows, size = [], 0, 0
    for batch in batches:
        group.append(batch)
        rows, size = rows + len(batch), size + batch.nbytes
        if rows >= _GROUP_ROWS or size >= _GROUP_BYTES:
            yield group
            group, rows, size = [], 0, 0
    if group:
        yield group


def _pandas_record(nullable: Sequence[str]) -> str:
    """Make the metadata that has pandas read these columns as its nullable integers.

    Otherwise one NULL makes pandas round a whole column to reals.
    """
    typed = {"pandas_type": "int64", "numpy_type": "Int64", "metadata": None}
    columns = [{"name": name, "field_name": name, **typed} for name in nullable]
    return json.dumps({"index_columns": [], "column_indexes": [], "columns": columns})
