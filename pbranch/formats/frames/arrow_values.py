"""Converting an Arrow array to Python values, with dates, times and pandas' own types as text.

Most arrays need only pyarrow's `to_pylist`. For the others, its result would depend on whether
pandas is loaded: without pandas, a period would be a bare count, and nanoseconds an error.
"""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

from pbranch.extras import require
from pbranch.formats.frames import time_text
from pbranch.formats.frames.to_arrow import arrow
from pbranch.formats.frames.typed_sheet import interval_text
from pbranch.formats.signatures import as_input_error

PERIOD, INTERVAL = b"pandas.period", b"pandas.interval"
_NAME, _SETTINGS = b"ARROW:extension:name", b"ARROW:extension:metadata"


def of_column(array: Any, field: Any) -> list[Any]:
    """Return the Python values of an array that `field` describes. An error names the column."""
    with as_input_error(f"column {field.name!r} cannot be read"):
        return _values(array, field)


def as_extension(field: Any, name: bytes, **settings: str) -> Any:
    """Mark a field as holding an extension type, unless it is marked already."""
    if _extension(field)[0]:
        return field
    return field.with_metadata({_NAME: name, _SETTINGS: json.dumps(settings)})


def _extension(field: Any) -> tuple[bytes, bytes]:
    """Return the name and settings of a field's extension type, which are empty if it has none.

    They are in the type if its library is loaded, and otherwise in the field's metadata.
    """
    if isinstance(field.type, arrow().ExtensionType):
        return field.type.extension_name.encode(), field.type.__arrow_ext_serialize__()
    if isinstance(field.type, arrow().BaseExtensionType):  # one of Arrow's own, such as UUID
        return field.type.extension_name.encode(), b""
    metadata = field.metadata or {}
    return metadata.get(_NAME, b""), metadata.get(_SETTINGS, b"")


def _is_plain(field: Any) -> bool:
    """Return whether `to_pylist` gives the right values for this field, at every depth."""
    kind, types = field.type, arrow().types
    if _extension(field)[0] or types.is_temporal(kind):
        return False
    if types.is_dictionary(kind):
        return _is_plain(arrow().field("", kind.value_type))
    return all(_is_plain(kind.field(place)) for place in range(kind.num_fields))


def _values(array: Any, field: Any) -> list[Any]:
    if _is_plain(field):
        return list(array.to_pylist())
    kind, types = field.type, arrow().types
    if _extension(field)[0]:
        return _extension_values(array, field)
    if types.is_interval(kind):
        return _each(lambda parts: time_text.calendar_interval_text(*parts), array.to_pylist())
    if types.is_temporal(kind):
        return _temporal_values(array, kind)
    if types.is_dictionary(kind):
        return _values(array.dictionary_decode(), field.with_type(kind.value_type))
    if types.is_struct(kind):
        return _struct_values(array, kind)
    if types.is_union(kind) or types.is_run_end_encoded(kind):
        return [_scalar_value(cell.value) if cell.is_valid else None for cell in array]
    lists = [_values(cell.values, kind.field(0)) if cell.is_valid else None for cell in array]
    if types.is_map(kind):
        return _each(lambda entries: [tuple(entry.values()) for entry in entries], lists)
    return lists


def _each(convert: Callable[[Any], Any], values: list[Any]) -> list[Any]:
    return [None if value is None else convert(value) for value in values]


def _scalar_value(scalar: Any) -> Any:
    return _values(arrow().repeat(scalar, 1), arrow().field("", scalar.type))[0]


def _struct_values(array: Any, kind: Any) -> list[Any]:
    names = [field.name for field in kind]
    if len(set(names)) < len(names):
        raise ValueError("a struct has two fields of one name")
    rows = zip(*map(_values, array.flatten(), kind))
    return [dict(zip(names, row)) if cell.is_valid else None for cell, row in zip(array, rows)]


def counts_of(array: Any) -> list[Any]:
    """Return the integers that an array of dates, times or durations holds."""
    return list(array.view(f"int{array.type.bit_width}").to_pylist())


def time_writer(kind: Any) -> Callable[[int], str]:
    """Return the function that writes nanoseconds as the text of this temporal type."""
    types = arrow().types
    if types.is_timestamp(kind):
        return partial(time_text.timestamp_text, zone=kind.tz and time_text.zone_named(kind.tz))
    if types.is_date(kind):
        return time_text.date_text
    return time_text.time_text if types.is_time(kind) else time_text.duration_text


def _temporal_values(array: Any, kind: Any) -> list[Any]:
    write = time_writer(kind)
    is_days = arrow().types.is_date32(kind)
    unit = time_text.DAY if is_days else time_text.UNITS[getattr(kind, "unit", "ms")]
    counts = counts_of(array)
    texts = {count: write(count * unit) for count in set(counts) - {None}}
    return list(map(texts.get, counts))


def _extension_values(array: Any, field: Any) -> list[Any]:
    """Convert pandas' periods and intervals to text. Any other type is read as it is stored."""
    name, settings = _extension(field)
    storage = getattr(array, "storage", array)
    stored = _values(storage, arrow().field("", storage.type))
    if name == PERIOD:
        pandas = require("pandas", "all", f"column {field.name!r}, which holds periods,")
        frequency = pandas.PeriodDtype(json.loads(settings)["freq"]).freq
        periods = _each(lambda count: pandas.Period(ordinal=count, freq=frequency), stored)
        return _each(lambda period: None if period is pandas.NaT else str(period), periods)
    if name == INTERVAL:
        closed = json.loads(settings)["closed"]
        return _each(lambda ends: interval_text(ends["left"], ends["right"], closed), stored)
    return stored
