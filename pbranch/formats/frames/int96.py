"""Reading the INT96 timestamps of Spark and Hive as exact counts of nanoseconds.

An INT96 is a day and the nanoseconds within that day, which no unit of Arrow's can hold in full. In
nanoseconds, the common year 9999 wraps around, and in microseconds three digits are lost. So a
column is read in both units, which together give the exact moment.

pyarrow before version 23 wrote a moment before 1970 with negative nanoseconds. Every pyarrow reads
those as unsigned, which makes the moment *late* by 2**64 nanoseconds, or 584 years. A late count
can be recognised by its last digits, since 2**64 ends in 551616.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any

from pbranch.formats.frames.arrow_values import counts_of
from pbranch.formats.frames.to_arrow import arrow

Reader = Callable[[str], Iterable[Any]]
"""Reads one column's arrays from the start, with its INT96 values in the given unit."""

_WRAP = 2**64


def may_be_late(created_by: str | None) -> bool:
    """Return whether a file's `created_by` names a writer that used negative nanoseconds."""
    found = re.match(r"parquet-cpp(?:-arrow)? version (\d+)", created_by or "")
    return found is not None and int(found[1]) < 23


def counts(read: Reader) -> Iterator[int | None]:
    """Yield the count, or None, of each timestamp in a column, at any depth."""
    coarse, fine = (chain.from_iterable(map(_leaves, read(unit))) for unit in ("us", "ns"))
    for micro, nano in zip(coarse, fine):
        yield None if micro is None else micro * 1000 + (nano - micro * 1000) % _WRAP


def _lateness_test(read: Reader) -> Callable[[int], bool]:
    """Return a test of whether a count is late, for a column whose writer `may_be_late`."""
    if any(count % 1000 not in (0, 616) for count in filter(None, counts(read))):
        return lambda count: count >= _WRAP // 2  # it was written from 64 bits of nanoseconds
    return lambda count: count % 10**6 == 551616 or (count % 1000 == 616 and count >= _WRAP // 2)


def corrected_counts(read: Reader) -> Iterator[int | None]:
    """Yield the `counts` of a column whose writer `may_be_late`, with late counts corrected."""
    is_late = _lateness_test(read)
    return (count - _WRAP if count and is_late(count) else count for count in counts(read))


def _leaves(array: Any) -> Iterator[Any]:
    """Yield the stored integer, or None, of each timestamp in an array, at any depth."""
    kind, types = array.type, arrow().types
    if types.is_timestamp(kind):
        yield from counts_of(array)
    elif types.is_struct(kind):
        yield from chain.from_iterable(map(_leaves, array.flatten()))
    elif types.is_nested(kind):
        yield from _leaves(array.values)
