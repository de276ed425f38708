"""The stored columns of one Parquet file, read by pyarrow a batch at a time."""

from collections.abc import Iterator, Sequence
from itertools import islice
from operator import ne
from typing import Any, BinaryIO

from pbranch.errors import InputError
from pbranch.extras import require
from pbranch.formats.frames import arrow_values, int96
from pbranch.formats.frames.to_arrow import arrow
from pbranch.formats.frames.typed_sheet import Values, check_names
from pbranch.formats.sheets.sheet import BATCH_BYTES, BATCH_ROWS
from pbranch.formats.signatures import as_input_error

_SAMPLE = 32  # how many rows are read to estimate the size of a row
_BUFFER = 1 << 16  # bytes per column. With no buffer, pyarrow reads a whole row group at once.
_DAMAGED = "the Parquet file is cut off or damaged, or has a type that cannot be read"


def library() -> Any:
    """Import and return `pyarrow.parquet`, or raise `MissingExtra`."""
    return require("pyarrow.parquet", "arrow", "Parquet")


class ParquetFile:
    """An open Parquet file. `schema` is its Arrow schema, and `rows` its number of rows."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        with as_input_error(_DAMAGED):
            self._reader = self._open(int96_unit="us")
            self.schema = self._reader.schema_arrow
            footer = self._reader.metadata
            self._sizes = [footer.row_group(n).num_rows for n in range(footer.num_row_groups)]
            leaves = list(self._reader.schema)
            intervals = [leaf.path for leaf in leaves if leaf.converted_type == "INTERVAL"]
            self._int96 = {leaf.path for leaf in leaves if leaf.physical_type == "INT96"}
        self.rows: int = sum(self._sizes)
        check_names(self.schema.names)
        if intervals:  # pyarrow would give twelve bare bytes
            raise InputError(f"column {intervals[0]!r} is an interval: write it as text")
        if footer.num_rows > self.rows:
            raise InputError(
                f"the Parquet file is damaged: it counts {footer.num_rows} rows, but its row groups"
                f" hold {self.rows}"
            )

    def _open(self, int96_unit: str) -> Any:
        return library().ParquetFile(
            self._file,
            buffer_size=_BUFFER,
            pre_buffer=False,
            coerce_int96_timestamp_unit=int96_unit,
            page_checksum_verification=True,
        )

    def batches(self, fields: Sequence[Any]) -> Iterator[Values]:
        """Yield the rows in batches. `fields` has the Arrow field to read each stored column as."""
        with as_input_error(_DAMAGED):
            size, done = self._batch_size(), 0
            special = self._int96_values(fields, size)
            for batch in self._read(self._reader, size):
                yield [
                    list(islice(special[field.name], len(batch)))
                    if field.name in special
                    else arrow_values.of_column(array, field)
                    for array, field in zip(batch.columns, fields)
                ]
                done += len(batch)
            if fields and done != self.rows:
                raise ValueError(f"its row groups count {self.rows} rows, but hold {done}")

    def _read(self, reader: Any, size: int, columns: list[str] | None = None) -> Iterator[Any]:
        for group in range(len(self._sizes)):
            yield from reader.iter_batches(size, [group], columns, use_threads=False)

    def _batch_size(self) -> int:
        """Estimate from the first rows how many rows fit in a batch."""
        first = next(self._read(self._reader, _SAMPLE), None)
        if first is None:
            return BATCH_ROWS
        rows: int = BATCH_BYTES * len(first) // (first.get_total_buffer_size() + 1)
        return min(max(rows, _SAMPLE), BATCH_ROWS)

    def _int96_reader(self, name: str, size: int) -> int96.Reader:
        return lambda unit: (batch[name] for batch in self._read(self._open(unit), size, [name]))

    def _int96_values(self, fields: Sequence[Any], size: int) -> dict[str, Iterator[Any]]:
        """Return an iterator of values for each column that has INT96 timestamps, at any depth."""
        may_be_late = int96.may_be_late(self._reader.metadata.created_by)
        values: dict[str, Iterator[Any]] = {}
        for field in fields:
            read = self._int96_reader(field.name, size)
            if field.name in self._int96 and arrow().types.is_timestamp(field.type):
                counts = int96.corrected_counts(read) if may_be_late else int96.counts(read)
                values[field.name] = _timestamp_texts(counts, field)
            elif any(path.startswith(f"{field.name}.") for path in self._int96):
                values[field.name] = _nested_values(read, field, may_be_late)
        return values


def _nested_values(read: int96.Reader, field: Any, may_be_late: bool) -> Iterator[Any]:
    """Read a list, struct or map with INT96 timestamps, in nanoseconds if 64 bits hold them all."""
    exact = int96.corrected_counts if may_be_late else int96.counts
    unit = "ns" if all(-(2**63) <= count < 2**63 for count in filter(None, exact(read))) else "us"
    if unit == "us" and any(map(ne, exact(read), int96.counts(read))):
        raise InputError(
            f"column {field.name!r} has nested INT96 timestamps before 1970, which an older pyarrow"
            " wrote wrongly, and others outside the years 1677 to 2262: write them as INT64"
        )
    for array in read(unit):
        yield from arrow_values.of_column(array, field.with_type(array.type))


def _timestamp_texts(counts: Iterator[int | None], field: Any) -> Iterator[str | None]:
    write = arrow_values.time_writer(field.type)
    return (None if count is None else write(count) for count in counts)
