"""Parquet files, read and written a batch at a time."""

from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

from pbranch.errors import InputError, StorageError
from pbranch.extras import require
from pbranch.formats.frames import giving, taking, to_arrow
from pbranch.formats.sheet import BATCH_ROWS, Progress, Sheet
from pbranch.formats.signatures import unreadable
from pbranch.values.table import TableValue

_ROW_GROUP = 1 << 17  # rows, which the writer holds in memory


def _library() -> Any:
    return require("arro3.io", "arrow", "Parquet")


def read(file: BinaryIO) -> Sheet:
    library = _library()
    file.seek(-4, 2)
    if file.read() != b"PAR1":  # arro3 would panic, and print that it did
        raise InputError("the Parquet file is cut off or damaged")
    file.seek(0)
    with unreadable("the Parquet file is damaged"):
        reader = library.read_parquet(file, batch_size=BATCH_ROWS)
    return taking.to_sheet(reader)


def write(path: str, table: TableValue, note: Callable[[str], None], progress: Progress) -> None:
    """It takes two passes, as the types come first."""
    library, columns = _library(), giving.of_table(table, progress)
    kinds = to_arrow.kinds_of(giving.of_table(table))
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
