"""Cells, keys and rows as compact JSON.

JSON has no blobs and no infinity, so a blob is written as `{"hex":"00ff"}` and infinity as `9e999`.
"""

from collections.abc import Mapping
from math import isinf

from msgspec.json import encode


def real_text(number: float) -> str:
    """Return the shortest text that SQLite and JSON parsers read back as the same number."""
    return ("9e999" if number > 0 else "-9e999") if isinf(number) else repr(number)


def to_json(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ",".join([f"{to_json(k)}:{to_json(v)}" for k, v in value.items()]) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(to_json, value)) + "]"
    if isinstance(value, float):
        return real_text(value)
    if isinstance(value, bytes):
        return f'{{"hex":"{value.hex()}"}}'
    return encode(value).decode()
