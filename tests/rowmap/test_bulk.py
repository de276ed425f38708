"""Row maps that are built and changed a chunk at a time, against plain dicts."""

import random

import pytest

from pbranch.rowmap import bulk, rowdiff
from pbranch.rowmap.trie import EMPTY, build
from tests.small_memory import small_memory

KEYS = [lambda n: n * 3 - 500, "k{}".format, lambda n: (n % 7, str(n))]
pytestmark = pytest.mark.parametrize("key", KEYS, ids=["integer", "text", "composite"])


@pytest.fixture
def spill(db):
    with small_memory():
        yield db._store.spill()


def drawn(key, count, seed):
    rng = random.Random(seed)
    return {key(n): (rng.choice([1, 1.0, 1, 1]), None) for n in rng.sample(range(900), count)}


def exactly(rows):
    return sorted(map(repr, rows.items()))


def test_a_built_map_holds_no_rows(key, spill):
    rows = drawn(key, 700, 1)
    built = bulk.built(bulk.placed(rows, rows.values()), spill)
    for _ in range(3):
        assert exactly(dict(bulk.in_order(built))) == exactly(rows)
    assert all(leaf.rows is None for leaf in built._leaf_nodes())
    assert all(built.get(name) == row for name, row in rows.items())


def test_the_later_of_two_edits_holds(key, spill):
    old, first, gone = drawn(key, 500, 1), drawn(key, 400, 2), dict.fromkeys(drawn(key, 300, 3))
    edits = bulk.in_position_order([[item] for item in (*first.items(), *gone.items())])
    expected = {name: row for name, row in (old | first | gone).items() if row}
    assert exactly(bulk.updated(build(dict(old)), edits, spill).to_dict()) == exactly(expected)


@pytest.mark.parametrize(("before", "after"), [(0, 300), (800, 0), (800, 3), (3, 800), (600, 600)])
def test_replacing_all_rows(key, spill, before, after):
    old, new = spill(build(drawn(key, before, 1))), drawn(key, after, 2)
    for found in (
        bulk.replaced(old, bulk.placed(new, new.values()), spill),
        bulk.sharing(old, build(dict(new)), spill),
    ):
        assert exactly(found.to_dict()) == exactly(new) and found.size == after


def test_rows_that_stay_keep_their_nodes(key, spill):
    rows = drawn(key, 800, 1)
    old = spill(build(dict(rows)))
    assert bulk.replaced(old, bulk.placed(rows, rows.values()), spill) is old
    assert bulk.updated(old, bulk.placed(rows, rows.values()), spill) is old
    rows[next(iter(rows))] = (2, 2)
    new = bulk.replaced(old, bulk.placed(rows, rows.values()), spill)
    assert len(list(rowdiff.changes_by_leaf(old, new))) == 1


def test_the_rows_under_many_keys(key, spill):
    rows = drawn(key, 600, 1)
    shuffled = [None, *map(key, random.Random(2).choices(range(1000), k=700))]
    for keys in (shuffled, [*map(key, range(1000)), None]):
        assert list(bulk.rows_at(spill(build(dict(rows))), keys)) == list(map(rows.get, keys))
        assert set(bulk.rows_at(EMPTY, keys)) == {None}
