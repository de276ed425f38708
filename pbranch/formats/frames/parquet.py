"""Parquet files, read and written a batch at a time."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from tempfile import TemporaryFile
from typing import Any, BinaryIO

from pbranch.errors import InputError, StorageError
from pbranch.extras import require
from pbranch.formats.frames import from_frame, parquet_footer, to_arrow, to_frame
from pbranch.formats.sheets.sheet import BATCH_BYTES, BATCH_ROWS, Progress, Sheet
from pbranch.formats.signatures import unreadable
from pbranch.model.table import TableValue

_SAMPLE = 32  # rows
_ROW_GROUP = 1 << 17  # rows, which the writer holds in memory


def _library() -> Any:
    return require("arro3.io", "arrow", "Parquet")


def read(file: BinaryIO) -> Sheet:
    _library()
    int96 = parquet_footer.int96_names(parquet_footer.read(file))
    with ExitStack() as stack:
        with unreadable("the Parquet file is damaged, or has a type that cannot be read"):
            reader = _reader(file)
            fields = list(map(reader.schema.field, range(len(reader.schema))))
            if int96:
                copy = stack.enter_context(TemporaryFile())
                reader = _unwrapped(file, fields, int96, copy)
        for field in fields:
            if to_arrow.arrow().DataType.is_interval(field.type):  # arro3 would drop the months
                raise InputError(f"column {field.name!r} is an interval: write it as text")
        return from_frame.to_sheet(reader)


def _reader(file: BinaryIO) -> Any:
    """The first rows tell how many make a batch."""
    file.seek(0)
    first = next(iter(_library().read_parquet(file, batch_size=_SAMPLE)), None)
    size = 0 if first is None else first.nbytes
    rows = BATCH_BYTES * _SAMPLE // (size + 1)
    file.seek(0)
    return _library().read_parquet(file, batch_size=min(max(rows, _SAMPLE), BATCH_ROWS))


def _unwrapped(file: BinaryIO, fields: list[Any], int96: set[str], copy: BinaryIO) -> Any:
    """A first pass finds the columns whose years do not fit in nanoseconds."""
    coarse = [parquet_footer.in_microseconds(field, int96) for field in fields]
    parquet_footer.copy_with_fields(_library(), file, coarse, copy)
    for batch in _reader(copy):
        for place, array in enumerate(batch.columns):
            if fields[place] != coarse[place] and parquet_footer.needs_microseconds(array):
                fields[place] = coarse[place]
    parquet_footer.copy_with_fields(_library(), file, fields, copy)
    return _reader(copy)


def write(path: str, table: TableValue, note: Callable[[str], None], progress: Progress) -> None:
    """It takes two passes, as the types come first."""
    library, columns = _library(), to_frame.of_table(table, progress)
    kinds = to_arrow.kinds_of(to_frame.of_table(table))
    for name, found in zip(columns.names, kinds):
        if found.is_mixed and found.kind is str:
            note(f"column {name!r} mixes types, and is written as text")
    failures: list[BaseException] = []

    def batches() -> Iterator[to_arrow.Batch]:
        try:
            yield from columns.batches
        except GeneratorExit:
            raise
        except BaseException as failure:  # arro3 would keep only its text
            failures.append(failure)

    stream = to_arrow.streamed(columns._replace(batches=batches()), kinds)
    try:
        library.write_parquet(
            stream,
            path,
            compression="zstd(3)",
            max_row_group_size=_ROW_GROUP,
            skip_arrow_metadata=True,
        )
    except Exception as error:
        raise StorageError(f"cannot write the Parquet file ({error})") from None
    if failures:
        raise failures[0]
