"""Sorting and matching through temporary files gives what doing it in memory would."""

import random
import tempfile
from itertools import chain, islice
from operator import itemgetter
from typing import Any

import pytest

from pbranch import StorageError
from pbranch.memory import external_hash, external_sort
from pbranch.memory.spool import ABSENT, Spool, Tape, batched
from pbranch.rowmap.cells import key_order
from tests.small_memory import small_memory

KEYS = {
    "integers": lambda n: n * 251,
    "text": "k{}".format,
    "mixed": lambda n: (n, n + 0.5, str(n), str(n).encode())[n % 4],
    "composite": lambda n: (n % 5, str(n) if n % 2 else n),
}


@pytest.fixture(autouse=True)
def lowered():
    with small_memory():
        yield


def drawn(kind, count, among):
    return list(map(KEYS[kind], random.Random(count).choices(range(among), k=count)))


@pytest.mark.parametrize("kind", KEYS)
@pytest.mark.parametrize(("count", "among"), [(0, 1), (5, 3), (900, 2), (900, 700)])
def test_a_sort_is_stable(kind, count, among):
    items = [(key, place) for place, key in enumerate(drawn(kind, count, among))]
    found = chain.from_iterable(external_sort.sort(batched(items), tuple[Any, int], key_order))
    assert list(found) == sorted(items, key=lambda item: key_order(item[0]))


@pytest.mark.parametrize("kind", KEYS)
def test_equal_items_meet_in_a_small_part(kind):
    items = [(key, (place, None)) for place, key in enumerate(drawn(kind, 900, 700))]
    parts = [(list(a), list(b)) for a, b in external_hash.parts(items, reversed(items))]
    assert sorted(chain(*(a for a, _ in parts)), key=itemgetter(1)) == items
    assert all(a == b[::-1] and len(a) < 50 for a, b in parts)
    assert sum(len(dict(a)) for a, _ in parts) == len(dict(items))


@pytest.mark.parametrize("kind", KEYS)
def test_the_first_repeat(kind):
    keys = list(map(KEYS[kind], range(500)))
    assert external_hash.first_repeat(keys) is None
    assert external_hash.first_repeat([*keys, keys[321], *keys]) == (500, 321)


@pytest.mark.parametrize("kind", KEYS)
def test_looking_up(kind):
    known = dict(zip(drawn(kind, 300, 400), drawn("composite", 300, 999)))
    names = [None, *drawn(kind, 500, 400), None]
    found = islice(external_hash.lookup_many(names, known.items()), len(names))
    assert list(found) == [known.get(name, ABSENT) for name in names]


def test_a_tape_keeps_each_kind_of_cell():
    cells = [None, ABSENT, 1, 1.0, "1", b"1", -(2**63), float("inf")]
    tape = Tape(Spool()).extend([cells] * 50)
    for _ in range(2):
        assert [(type(cell), cell) for cell in tape] == [(type(c), c) for c in cells] * 50


def test_an_unusable_temporary_folder_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(StorageError, match="cannot use the temporary folder"):
        Spool().write(bytes(1000))
