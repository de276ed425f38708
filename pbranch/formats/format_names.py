"""The names of the file formats, and what a path or URL says about a file."""

import os
from typing import TypeGuard

from pbranch.errors import InputError, brief

WORKBOOKS = ("xlsx", "xls", "ods")
FORMATS = ("csv", "tsv", "json", "jsonl", "sqlite", "parquet", *WORKBOOKS)
WRITTEN = tuple(format for format in FORMATS if format not in ("xls", "ods"))
"""The formats that an export can write."""
_ALIASES = {
    "tab": "tsv",
    "txt": "csv",
    "ndjson": "jsonl",
    "xlsm": "xlsx",
    "pq": "parquet",
} | dict.fromkeys(("db", "db3", "sqlite3"), "sqlite")


def format_of(path: str) -> str | None:
    """Return the format that a path's extension stands for, or None if the extension is unknown."""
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
    """Return the path that `file` gives, or None if `file` is an open file.

    Any object that has `method`, such as `read`, counts as an open file. Anything else is an error.
    """
    if isinstance(file, str | os.PathLike):
        path = os.fsdecode(file)
        if path and "\0" not in path:
            return path
    elif hasattr(file, method):
        return None
    raise InputError(f"expected a path or an open file, not {brief(file)}")
