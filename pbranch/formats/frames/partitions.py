"""The values that a partitioned table keeps in the names of its folders.

The rows of `sales/year=2024/city=New%20York/part-0.parquet` all have the year 2024 and the city
New York, and the file itself need not have those columns. A name holds only text, so its type comes
from pandas' metadata if there is any, and otherwise from all the values of the column.
"""

import re
from collections.abc import Callable, Iterable
from typing import Any
from urllib.parse import unquote

from pbranch.errors import InputError
from pbranch.formats.folders import is_partition
from pbranch.formats.frames import arrow_values
from pbranch.formats.frames.to_arrow import arrow
from pbranch.formats.signatures import as_input_error

_NULL = "__HIVE_DEFAULT_PARTITION__"
_INTEGER = re.compile(r"0|-?[1-9][0-9]*")
_REAL = re.compile(r"-?[0-9]+\.[0-9]+")


def texts_in(folders: Iterable[str]) -> dict[str, str | None]:
    """Return each column that these folders name, with its value as text."""
    found: dict[str, str | None] = {}
    for folder in filter(is_partition, folders):
        with as_input_error(f"the name of the folder {folder!r} is not UTF-8"):
            name, text = (unquote(half, errors="strict") for half in folder.split("=", 1))
        value = None if text == _NULL else text
        if found.setdefault(name, value) != value:
            raise InputError(f"the folders give column {name!r} two values")
    return found


def inferred_type(texts: Iterable[str | None]) -> Callable[[str], object]:
    """Choose int or float if all the texts would be written back as they are, and otherwise str."""
    distinct = {text for text in texts if text is not None}
    fractions = {text for text in distinct if not _INTEGER.fullmatch(text)}
    if not fractions:
        return int
    if not all(_REAL.fullmatch(text) and repr(float(text)) == text for text in fractions):
        return str
    is_exact = all(float(text) == int(text) for text in distinct - fractions)
    return float if is_exact and len(set(map(float, distinct))) == len(distinct) else str


def value_of(
    text: str | None, inferred: Callable[[str], object], described: dict[str, Any]
) -> object:
    """Convert a partition's text to a value of its column's type.

    `described` is what pandas recorded of the column, if anything. Where that does not settle the
    type, the text is converted with `inferred`, which comes from `inferred_type`.
    """
    if text is None:
        return None
    kind, dtype = str(described.get("pandas_type")), str(described.get("numpy_type"))
    if kind == "unicode" or dtype in ("str", "string"):
        return text
    if kind == "bool":
        return {"true": 1, "false": 0}.get(text.lower(), text)
    if kind.startswith("float"):
        return float(text)
    if kind in ("datetime", "datetimetz"):
        zone = (described.get("metadata") or {}).get("timezone")
        unit = "ns" if re.search(r"\.\d{7}", text) else "us"
        field = arrow().field(described["name"], arrow().timestamp(unit, zone))
        return arrow_values.of_column(arrow().array([text]).cast(field.type), field)[0]
    return inferred(text)
