"""Where a key stands in a row map, and the frames that divide those positions.

An integer is its own position, so scans come out sorted and neighbours share a leaf. Other keys
are hashed. Positions are read from the high bits down, five at a time.

A *frame* is the range of positions that an inner node covers, divided into equal slots. For
example, the frame (low=1024, shift=5, slots=32) covers 1024 to 2047, and its slot 1 holds 1056 to
1087.
"""

from collections.abc import Collection
from typing import TypeAlias
from zlib import crc32

from msgspec.msgpack import encode

from pbranch.rowmap.cells import MAX_INTEGER, MIN_INTEGER, Key

BITS = 5

Frame: TypeAlias = tuple[int, int, int]
"""The `low`, `shift` and number of slots of an inner node."""


def position(key: Key) -> int:
    """Return a key's position in a row map: an integer itself, or else a 30-bit hash.

    The result is the same in every process, and for equal keys such as 1 and 1.0. It is part of the
    file format.
    """
    if type(key) is str:
        return crc32(key.encode()) >> 2
    key = tuple(map(_whole, key)) if type(key) is tuple else _whole(key)
    return key if type(key) is int else crc32(encode(key)) >> 2


def _whole(cell: object) -> object:
    """Convert a real to the 64-bit integer that equals it, if any. Leave other cells alone."""
    if type(cell) is float and cell.is_integer() and MIN_INTEGER <= cell <= MAX_INTEGER:
        return int(cell)
    return cell


def positions_of(keys: Collection[Key]) -> list[int]:
    """Return the `position` of each key, with fast paths for all integers and for all text."""
    types = set(map(type, keys))
    if types == {str}:
        return [checksum >> 2 for checksum in map(crc32, map(str.encode, keys))]
    return list(keys if types == {int} else map(position, keys))


def by_position(found: Collection[Key]) -> tuple[list[Key], list[int]]:
    """Return the keys sorted by position, and their positions in the same order."""
    if set(map(type, found)) == {int}:
        keys = sorted(found)
        return keys, keys
    keys, positions = list(found), positions_of(found)
    in_order = sorted(positions)
    if in_order != positions:
        keys = [keys[i] for i in sorted(range(len(keys)), key=positions.__getitem__)]
    return keys, in_order


def enclosing(first: int, last: int) -> Frame:
    """Return the smallest 32-slot frame that holds both positions."""
    first, last = first - MIN_INTEGER, last - MIN_INTEGER
    shift = max((first ^ last).bit_length() - 1, 0) // BITS * BITS
    return (first >> (shift + BITS) << (shift + BITS)) + MIN_INTEGER, shift, 1 << BITS


def is_frame(low: int, shift: int, slots: int) -> bool:
    """Tell whether an inner node may have this frame.

    A valid frame covers the same range as a frame from `enclosing`, in 2 to 32 slots.
    """
    widest = enclosing(low, low + (slots << shift) - 1)
    return 1 < slots <= 1 << BITS and (low, slots << shift) == (widest[0], widest[2] << widest[1])
