"""What pandas records of a frame in an Arrow schema or a Parquet file: its index and its types.

The record is JSON under the key `pandas`. An index is either a stored column that the record
names, or a range that exists only there. The ids 101, 102 and 103 are

    {"index_columns": [{"kind": "range", "name": "id", "start": 101, "stop": 104, "step": 1}], ...}
"""

import re
from collections.abc import Callable, Collection
from typing import Any

from pbranch.formats.frames.arrow_values import INTERVAL, PERIOD, as_extension
from pbranch.formats.frames.to_arrow import arrow
from pbranch.formats.frames.typed_sheet import Values
from pbranch.formats.signatures import as_input_error

_GENERATED_NAME = re.compile(r"__index_level_\d+__")


class PandasLayout:
    """The columns to import for an Arrow schema: the pandas index first, and then the others.

    `fields` describes the stored columns, with the types that pandas gives them. `names` lists the
    columns to import. `described` has pandas' record of each column, by stored name.

    An index is left out if it has the same name as a column, or if it holds integers and has no
    name. It is kept after all if its stored name, such as `__index_level_0__`, is in `wanted`.
    `count_rows` is called only for a named index that was saved as a range.
    """

    def __init__(
        self,
        schema: Any,
        count_rows: Callable[[], int],
        note: Callable[[str], None],
        wanted: Collection[str],
    ) -> None:
        self._stored: list[str] = schema.names
        self._note = note
        # Each level of the index: its name, and its place among the stored columns or its values.
        self._index: list[tuple[str, int | range]] = []
        self._others = dict(enumerate(self._stored))
        with as_input_error("the metadata that pandas wrote is damaged"):
            record = schema.pandas_metadata or {}
            self.described: dict[str, Any] = {
                column.get("field_name", column["name"]): column
                for column in record.get("columns", ())
            }
            self.fields = [_typed(field, self.described.get(field.name, {})) for field in schema]
            for level in record.get("index_columns", ()):
                if isinstance(level, str):
                    self._add_stored_index(level, wanted)
                elif level["name"] is not None and str(level["name"]) not in self._stored:
                    self._add_range_index(level, count_rows())
        self._columns = [*self._index, *((name, place) for place, name in self._others.items())]
        self.names = [name for name, _ in self._columns]

    def _add_stored_index(self, stored: str, wanted: Collection[str]) -> None:
        if stored not in self._stored:  # it was removed later, or is a partition
            return
        place = self._stored.index(stored)
        del self._others[place]
        is_spare = (
            arrow().types.is_integer(self.fields[place].type)
            or self.described.get(stored, {}).get("name") in self._stored
        )
        if is_spare and _GENERATED_NAME.fullmatch(stored) and stored not in wanted:
            self._note(
                f"left out the pandas index, which has no name of its own (--key {stored} keeps it)"
            )
        else:
            self._index.append((stored, place))

    def _add_range_index(self, level: dict[str, Any], rows: int) -> None:
        name, values = str(level["name"]), range(level["start"], level["stop"], level["step"])
        if len(values) == rows:
            self._index.append((name, values))
        else:
            self._note(
                f"left out the pandas index {name!r}: only its range was saved, and the rows have"
                " been split or filtered since (to_parquet(index=True) saves its values)"
            )

    def arranged(self, stored: Values, first_row: int) -> Values:
        """Turn a batch of the stored columns into a batch of the columns in `names`.

        `first_row` is the number of rows before the batch, which a range index needs.
        """
        rows = slice(first_row, first_row + max(map(len, stored), default=0))
        return [
            list(source[rows]) if isinstance(source, range) else stored[source]
            for _, source in self._columns
        ]


def _typed(field: Any, described: dict[str, Any]) -> Any:
    """Add to a field what only pandas' record may say: a period, an interval or a time zone."""
    types, dtype = arrow().types, str(described.get("numpy_type"))
    if (period := re.fullmatch(r"period\[(.+)\]", dtype)) and types.is_int64(field.type):
        return as_extension(field, PERIOD, freq=period[1])
    if (interval := re.fullmatch(r"interval\[.+, (\w+)\]", dtype)) and types.is_struct(field.type):
        return as_extension(field, INTERVAL, closed=interval[1])
    zone = (described.get("metadata") or {}).get("timezone")
    if zone and types.is_timestamp(field.type) and field.type.tz == "UTC":
        return field.with_type(arrow().timestamp(field.type.unit, zone))
    return field
