"""A folder that holds one table as Parquet files, as Spark, Hive, pandas and DuckDB write it.

Each file is a *part*. A folder with a name such as `year=2024` is a *partition*: it gives the value
of a column for all the rows below it.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import takewhile
from pathlib import PurePath
from typing import BinaryIO, NamedTuple

from pbranch.errors import InputError, StorageError
from pbranch.formats.format_names import is_url, stem

Folder = dict[str, str]
"""The parts of a table. Maps each part's name within the folder, with `/`, to its local path."""

# Table formats that are refused, by the name of their log folder. They keep the files of earlier
# versions too, and only the log says which files are current.
_LOGS = {"_delta_log": "a Delta Lake", ".hoodie": "a Hudi", "_spark_metadata": "a Spark stream's"}


class Part(NamedTuple):
    """One of the files that hold a table."""

    name: str  # for messages, and empty if the user named just this file
    folders: Sequence[str]  # the folders on the file's path, whose names may hold partition values
    open: Callable[[], AbstractContextManager[BinaryIO]]


def is_partition(folder: str) -> bool:
    return folder.find("=") > 0


def is_part(name: str) -> bool:
    """Return whether a name within a folder may hold rows, unlike a marker or a hidden file.

    Raises `InputError` if the name shows that the folder is a Delta Lake table or the like.
    """
    steps = name.split("/")
    for step in steps:
        if step in _LOGS:
            raise InputError(
                f"the folder is {_LOGS[step]} table, whose log says which of its files count:"
                " read it with its own library, and import that frame"
            )
    return not name.endswith("_$folder$") and not any(
        step.startswith(".") or (step.startswith("_") and not is_partition(step)) for step in steps
    )


def parts_in(path: str) -> Folder:
    """Find the parts in a folder of this machine, at any depth, in the order of their names."""
    try:
        return dict(sorted(_walk(path, "", ())))
    except OSError as error:
        raise StorageError(f"{error.filename}: {error.strerror}") from None


def _walk(path: str, prefix: str, above: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    """Yield the name and path of each part. `above` has the enclosing folders, to detect a loop."""
    if (real := os.path.realpath(path)) in above:
        raise InputError(f"{prefix} is a link to a folder that contains it")
    for name in filter(is_part, os.listdir(path)):
        inner = os.path.join(path, name)
        if os.path.isdir(inner):
            yield from _walk(inner, f"{prefix}{name}/", (*above, real))
        else:
            yield prefix + name, inner


def steps_to(location: str) -> list[str]:
    """Split a path or a URL into the names that lead to it, ending with its own."""
    if is_url(location):
        return location.rstrip("/").split("/")[2:]
    return list(PurePath(os.path.abspath(location)).parts)


def partitions_at(folders: list[str], note: Callable[[str], None]) -> list[str]:
    """Return the unbroken run of partitions at the end of a path.

    A partition further up may not belong to the table, so it only gets a notice.
    """
    found = list(takewhile(is_partition, reversed(folders)))[::-1]
    for folder in filter(is_partition, folders[: len(folders) - len(found)]):
        note(f"took no column from the folder {folder!r}: import that folder if it is a partition")
    return found


def table_name(location: str) -> str:
    """Return the table name for a folder: the last name on its path that is not a partition."""
    return stem(next((s for s in reversed(steps_to(location)) if not is_partition(s)), ""))
