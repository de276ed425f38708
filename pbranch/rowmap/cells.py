"""Cells, rows and keys, stored, compared and ordered as SQLite does."""

import re
import sqlite3
from _thread import allocate_lock
from collections.abc import Iterable
from functools import cache
from operator import index, is_
from typing import Any, Literal, TypeAlias

from pbranch.errors import InputError, LimitError, brief
from pbranch.limits import MAX_VALUE
from persistence import forks
from persistence.self_closing import SelfClosing

Cell: TypeAlias = int | float | str | bytes | None
Row: TypeAlias = tuple[Cell, ...]
"""The cells of a row outside its key, in declared order."""
Key: TypeAlias = Any
"""A cell other than NULL, or a tuple of them where the key has several columns."""
Affinity: TypeAlias = Literal["INTEGER", "REAL", "TEXT", "NUMERIC", "BLOB"]

MIN_INTEGER, MAX_INTEGER = -(1 << 63), (1 << 63) - 1

# By affinity, the types that a column stores without converting them.
_UNCHANGED = {
    "INTEGER": (int, bytes),
    "NUMERIC": (int, bytes),
    "REAL": (float, bytes),
    "TEXT": (str, bytes),
    "BLOB": (int, float, str, bytes),
}
_RANK = {int: 1, float: 1, str: 2, bytes: 3}
_MAYBE_NUMBER = re.compile(r"[\s\d.eE+-]+(\0|\Z)")
_CASTING = allocate_lock()
# A fork takes locks in order of their waits. This wait is the longest, because `_CASTING` is taken
# while other locks are held, and so must come last.
_FORK_WAIT = 11.0


def same_cell(a: object, b: object) -> bool:
    """Tell whether two cells have the same type and value.

    Python holds 1 and 1.0 equal, but SQLite stores them as different values.
    """
    return type(a) is type(b) and a == b


def same_row(a: Row | None, b: Row | None) -> bool:
    """Tell whether two rows have the same cells, types included. None stands for no row."""
    if a is b:
        return True
    return a == b and all(map(is_, map(type, a or ()), map(type, b or ())))


def key_order(key: Key) -> tuple[object, ...]:
    """Return a sort key that orders keys as SQLite does: numbers, then text, then blobs."""
    if type(key) is tuple:
        return (4, *map(key_order, key))
    return _RANK.get(type(key), 0), key


def sorted_keys(keys: Iterable[Key]) -> list[Key]:
    """Return the keys in SQLite's order, even if they are of mixed types."""
    found = list(keys)
    try:
        found.sort()
    except TypeError:
        found.sort(key=key_order)
    return found


def key_cells(key: Key) -> Row:
    """Return a key as a tuple of cells, even if it has only one column."""
    return key if type(key) is tuple else (key,)


def affinity_of(declared: str) -> Affinity:
    """Return the affinity of a declared column type, by SQLite's five rules in their order."""
    declared = declared.upper()
    if "INT" in declared:
        return "INTEGER"
    if any(word in declared for word in ("CHAR", "CLOB", "TEXT")):
        return "TEXT"
    if "BLOB" in declared or not declared:
        return "BLOB"
    return "REAL" if any(word in declared for word in ("REAL", "FLOA", "DOUB")) else "NUMERIC"


def to_cell(value: object) -> Cell:
    """Convert a Python value to one of SQLite's five storage classes.

    Raises InputError if the value cannot be stored, and LimitError if it is too large.
    """
    if value is None:
        return None
    if isinstance(value, str):
        try:
            _check_size(len(value) if value.isascii() else len(value.encode()))
        except UnicodeEncodeError:
            raise InputError(f"{brief(value)} is not valid Unicode") from None
        return str.__str__(value)
    if isinstance(value, float):
        return float(value) if value == value else None  # SQLite stores NaN as NULL
    if isinstance(value, bytes | bytearray | memoryview):
        _check_size(memoryview(value).nbytes)
        return bytes(value)
    try:
        number = int(index(value))  # type: ignore[arg-type]
    except TypeError:
        raise InputError(
            f"cannot store a {type(value).__name__}: use int, float, str, bytes or None"
        ) from None
    if not MIN_INTEGER <= number <= MAX_INTEGER:
        raise InputError(f"{brief(number)} does not fit in 64 bits")
    return number


def _check_size(size: int) -> None:
    if size > MAX_VALUE:
        raise LimitError(f"a value of {size} bytes is over the limit of {MAX_VALUE >> 20} MiB")


def cast(cell: Cell, affinity: Affinity) -> Cell:
    """Return what a column of this affinity would store for the cell."""
    if type(cell) in _UNCHANGED[affinity] or type(cell) not in _RANK:
        return cell
    if type(cell) is int:
        return str(cell) if affinity == "TEXT" else float(cell)
    if type(cell) is str and not _MAYBE_NUMBER.match(cell):
        return cell
    if type(cell) is float and affinity != "TEXT" and not cell.is_integer():
        return cell
    with _CASTING:
        _caster().execute(f'UPDATE cell SET "{affinity}" = ?', (cell,))
        stored: Cell = _caster().execute(f'SELECT "{affinity}" FROM cell').fetchall()[0][0]
    return stored


@cache
def _caster() -> sqlite3.Connection:
    """Return the in-memory database in which `cast` has SQLite convert a cell.

    The conversions between text and numbers have too many corner cases to imitate.
    """
    connection = sqlite3.connect(
        ":memory:", isolation_level=None, check_same_thread=False, factory=SelfClosing
    )
    columns = ", ".join(f'"{affinity}" {affinity}' for affinity in _UNCHANGED)
    connection.executescript(f"CREATE TABLE cell ({columns}); INSERT INTO cell DEFAULT VALUES")
    return connection


def _make_forks_wait_for_casts(_: object = None) -> None:
    """Make every fork wait for a running `cast`, here and again in each child.

    Otherwise a child would wait forever for the lock of a cast that another thread had begun.
    """
    forks.on_fork(cast, _make_forks_wait_for_casts, _CASTING, _FORK_WAIT)


_make_forks_wait_for_casts()
