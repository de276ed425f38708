"""The bounding box of a GeoPackage geometry, and the SQL functions that report it.

A GeoPackage's triggers call ST_IsEmpty, ST_MinX, ST_MaxX, ST_MinY and ST_MaxY to maintain its
spatial index. Stock SQLite has none of these functions.
"""

import sqlite3
import struct
from collections.abc import Callable, Iterator
from functools import partial

from pbranch.schema.definitions import Catalog

GEOPACKAGE = "gpkg_contents"
"""The table that every GeoPackage has."""
Box = tuple[float, float, float, float]
_EDGES = "st_minx", "st_maxx", "st_miny", "st_maxy"
# The size of a geometry's header, and two masks for the flags in its fourth byte.
_HEADER, _EMPTY, _ENVELOPE = 8, 0x10, 0x0E
# Type codes of well-known binary (WKB). A line is a list of points, and a polygon a list of rings.
# Every other type is a list of geometries.
_POINT, _LINES, _RINGS = 1, (2, 8), (3, 17)


def box(blob: object) -> Box | None:
    """Return a geometry's (min x, max x, min y, max y). None if it is empty or not a geometry."""
    if not isinstance(blob, bytes) or blob[:2] != b"GP" or len(blob) < _HEADER or blob[3] & _EMPTY:
        return None
    try:
        if blob[3] & _ENVELOPE:
            found: Box = struct.unpack_from("<4d" if blob[3] & 1 else ">4d", blob, _HEADER)
        else:
            xs, ys = zip(*_Reader(blob).points())
            found = min(xs), max(xs), min(ys), max(ys)
    except (struct.error, ValueError, RecursionError):
        return None
    return found if found[0] <= found[1] and found[2] <= found[3] else None  # NaN is empty too


class _Reader:
    """A reader of the points in well-known binary, for a geometry saved without its envelope."""

    def __init__(self, blob: bytes) -> None:
        self._blob, self._at = blob, _HEADER

    def _take(self, layout: str) -> tuple[int, ...]:
        found = struct.unpack_from(layout, self._blob, self._at)
        self._at += struct.calcsize(layout)
        return found

    def points(self) -> Iterator[tuple[float, ...]]:
        order = "<" if self._take("B")[0] else ">"
        extra, kind = divmod(self._take(order + "I")[0], 1000)  # 1 is z, 2 is m and 3 is both
        point = f"{order}{2 + extra.bit_count()}d"
        for _ in range(1 if kind == _POINT else self._take(order + "I")[0]):
            if kind == _POINT or kind in _LINES:
                yield self._take(point)[:2]
            elif kind in _RINGS:
                yield from (self._take(point)[:2] for _ in range(self._take(order + "I")[0]))
            else:
                yield from self.points()


def _edge(place: int, blob: object) -> float | None:
    found = box(blob)
    return found[place] if found else None


def _is_empty(blob: object) -> bool | None:
    return None if blob is None else box(blob) is None


def provide(connection: sqlite3.Connection, catalog: Catalog) -> None:
    """Define the ST_ functions that a connection lacks, if the catalog is a GeoPackage's."""
    if all(schema.folded != GEOPACKAGE for schema in catalog.schemas):
        return
    known = {row[0] for row in sqlite3.Cursor(connection).execute("PRAGMA function_list")}
    functions: dict[str, Callable[[object], float | None]] = {"st_isempty": _is_empty}
    functions |= {name: partial(_edge, place) for place, name in enumerate(_EDGES)}
    for name, function in functions.items():
        if name not in known and name.encode() not in known:
            sqlite3.Connection.create_function(connection, name, 1, function, deterministic=True)
