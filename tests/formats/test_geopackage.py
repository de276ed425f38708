"""A GeoPackage that GDAL made, through branches and back to GDAL."""

import sqlite3
import struct
from contextlib import closing

import pytest

from pbranch.schema import geometry

HEADER = b"GP\0\1" + struct.pack("<i", 4326)


def point(x, y):
    return struct.pack("<BIdd", 1, 1, x, y)


@pytest.mark.parametrize(
    ("blob", "box"),
    [
        (HEADER + point(1, 2), (1, 1, 2, 2)),
        (b"GP\0\2" + bytes(4) + struct.pack(">4d", 1, 2, 3, 4), (1, 2, 3, 4)),
        (HEADER + struct.pack(">BII6d", 0, 1002, 2, 5, 6, 99, 1, 8, 99), (1, 5, 6, 8)),
        (HEADER + struct.pack("<BIII6d", 1, 3, 1, 3, 0, 0, 4, 1, 0, 0), (0, 4, 0, 1)),
        (HEADER + struct.pack("<BII", 1, 4, 2) + point(1, 9) + point(3, 2), (1, 3, 2, 9)),
        (HEADER + point(float("nan"), float("nan")), None),
        (HEADER + point(1, 2)[:-1], None),
        ("text", None),
    ],
)
def test_the_box_of_a_geometry(blob, box):
    assert geometry.box(blob) == box


def write(path, places, **options):
    import numpy
    from pyogrio import raw

    shapes = numpy.array([point(*at) for at in places.values()], dtype=object)
    names = [numpy.array(list(places), dtype=object)]
    options |= {"layer": "places", "geometry_type": "Point", "crs": "EPSG:4326"}
    raw.write(path, shapes, names, ["name"], driver="GPKG", **options)


def within(path, *bbox):
    from pyogrio import raw

    return sorted(raw.read(path, bbox=bbox)[3][0])


def count(path):
    import pyogrio

    return pyogrio.read_info(path)["features"]


@pytest.mark.heavy
def test_edits_on_two_branches_reach_gdal(db, tmp_path):
    source, plain, main = tmp_path / "source.gpkg", tmp_path / "plain.gpkg", db["main"]
    write(source, {"a": (0.1, 0.1), "b": (10.1, 10.1), "c": (20.1, 20.1)})
    main.import_file(source)
    main.commit("import")
    dev = db.branch("dev")
    with closing(dev.connect(isolation_level=None)) as connection:
        connection.execute("UPDATE places SET name = 'A' WHERE name = 'a'")
        for name, x in (("d", 30.1), ("e", 31.1)):
            row = HEADER + point(x, x), name
            connection.execute("INSERT INTO places (geom, name) VALUES (?, ?)", row)
        connection.execute("UPDATE places SET geom = ? WHERE fid = 2", (HEADER + point(10.1, 70),))
    dev.commit("add")
    del main["places"][3]
    main["places"].put(2, {"geom": HEADER + point(50, 10.1)})
    main.commit("move")
    db.merge("dev", resolve="ours")
    db.checkout(plain)
    assert within(plain, 0, 0, 35, 35) == ["A", "d", "e"] and count(plain) == 4
    assert within(plain, 49, 10, 51, 11) == ["b"]

    write(plain, {"f": (60, 60)}, append=True)
    main["places"].put(90, {"geom": HEADER + point(61, 61), "name": "g"})
    db.sync(plain)
    assert within(plain, 59, 59, 62, 62) == ["f", "g"]
    assert count(plain) == len(main["places"]) == len(main["rtree_places_geom"]) == 6
    with closing(sqlite3.connect(plain)) as connection:
        assert connection.execute("SELECT rtreecheck('rtree_places_geom')").fetchone() == ("ok",)
    assert db.check() == []
