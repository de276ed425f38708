"""Reading a pandas frame, a Polars frame or an Arrow stream as a sheet."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

from pbranch.errors import InputError, brief
from pbranch.formats.frames import arrow_values
from pbranch.formats.frames.pandas_metadata import PandasLayout
from pbranch.formats.frames.to_arrow import arrow
from pbranch.formats.frames.typed_sheet import Values, sheet_of
from pbranch.formats.sheets.sheet import BATCH_ROWS, Sheet
from pbranch.formats.signatures import as_input_error


def to_sheet(
    frame: Any, note: Callable[[str], None] = lambda notice: None, wanted: Collection[str] = ()
) -> Sheet:
    """Read a frame of any kind. `wanted` is as for `PandasLayout`."""
    if hasattr(frame, "iloc"):
        return sheet_of(*_from_pandas(frame, note))
    if hasattr(frame, "iter_slices"):
        return sheet_of(frame.columns, _from_polars(frame))
    return sheet_of(*_from_arrow(frame, note, wanted))


def _from_pandas(frame: Any, note: Callable[[str], None]) -> tuple[list[str], Iterable[Values]]:
    """Return the column names and the batches of a pandas frame or series.

    Named levels of the index become columns. Arrow is not used, as it refuses a column of mixed
    types.
    """
    if frame.ndim != 2:
        frame = frame.to_frame()
    if None in frame.index.names and frame.index.dtype.kind != "i" and len(frame):
        note("left out the frame's index, which has no name (reset_index() keeps it)")
    if named := [n for n in frame.index.names if n is not None and n not in frame.columns]:
        frame = frame.reset_index(level=named)

    def batches() -> Iterator[Values]:
        for start in range(0, len(frame), BATCH_ROWS):
            columns = (column for _, column in frame.iloc[start : start + BATCH_ROWS].items())
            yield [
                [None if gone else value for value, gone in zip(c.tolist(), c.isna().tolist())]
                for c in columns
            ]

    return [str(name) if isinstance(name, int) else name for name in frame.columns], batches()


def _from_polars(frame: Any) -> Iterator[Values]:
    """Yield the batches of a Polars frame, converting each column separately.

    The Arrow stream of the whole frame cannot be used. It is invalid for the types Null, Int128 and
    UInt128, and has only memory addresses for the type Object.
    """
    for part in frame.iter_slices(BATCH_ROWS):
        yield list(map(_polars_values, part.get_columns()))


def _polars_values(column: Any) -> list[Any]:
    if re.search(r"\b(Null|Object|U?Int128)\b(?!')", str(column.dtype)):
        return list(column.to_list())
    with as_input_error(f"column {column.name!r} cannot be read"):
        batches = arrow().RecordBatchReader.from_stream(column.to_frame())
        field = batches.schema.field(0)
        return [value for batch in batches for value in arrow_values.of_column(batch[0], field)]


def _from_arrow(
    stream: Any, note: Callable[[str], None], wanted: Collection[str]
) -> tuple[list[str], Iterable[Values]]:
    """Return the column names and the batches of any object that offers an Arrow stream."""
    library, damaged = arrow(), "a column is damaged, or cannot be read"
    try:
        reader = library.RecordBatchReader.from_stream(stream)
    except (TypeError, ValueError, library.ArrowException) as error:
        raise InputError(f"expected a data frame, not {brief(stream)} ({error})") from None
    held: list[Any] = []  # a stream can be read only once, so counting its rows keeps its batches

    def count_rows() -> int:
        with as_input_error(damaged):
            held.extend(reader)
        return sum(map(len, held))

    layout = PandasLayout(reader.schema, count_rows, note, wanted)

    def batches() -> Iterator[Values]:
        done = 0
        with as_input_error(damaged):
            for batch in held or reader:
                for start in range(0, len(batch), BATCH_ROWS):
                    part = batch.slice(start, BATCH_ROWS)
                    columns = list(map(arrow_values.of_column, part.columns, layout.fields))
                    yield layout.arranged(columns, done)
                    done += len(part)

    return layout.names, batches()
