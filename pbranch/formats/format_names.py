"""The formats, and telling them by a file's name."""

import os
from typing import TypeGuard

from pbranch.errors import InputError, brief

WORKBOOKS = ("xlsx", "xls", "ods")
FORMATS = ("csv", "tsv", "json", "jsonl", "sqlite", "parquet", *WORKBOOKS)
WRITTEN = tuple(format for format in FORMATS if format not in ("xls", "ods"))
_ALIASES = {
    "tab": "tsv",
    "txt": "csv",
    "ndjson": "jsonl",
    "xlsm": "xlsx",
    "pq": "parquet",
} | dict.fromkeys(("db", "db3", "sqlite3"), "sqlite")


def format_of(path: str) -> str | None:
    extension = os.path.splitext(path)[1][1:].lower()
    return extension if extension in FORMATS else _ALIASES.get(extension)


def check_format(format: object) -> None:
    if format is not None and format not in FORMATS:
        raise InputError(f"the format must be one of {', '.join(FORMATS)}, not {brief(format)}")


def stem(path: str) -> str:
    return os.path.splitext(os.path.basename(path))[0]


def is_url(file: object) -> TypeGuard[str]:
    return isinstance(file, str) and file.startswith("s3://")


def path_of(file: object, method: str) -> str | None:
    """None for an open file, which is anything with that method."""
    if isinstance(file, str | os.PathLike):
        path = os.fsdecode(file)
        if path and "\0" not in path:
            return path
    elif hasattr(file, method):
        return None
    raise InputError(f"expected a path or an open file, not {brief(file)}")
